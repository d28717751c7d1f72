"""How much paper a report's HTML takes, so that the opening and the main report can be kept to their pages.

The sizes are those of `report.css` in millimetres, in a wide font, on the width of A4 and the height of Letter.
"""

from __future__ import annotations

import base64
import html as entities
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

PAGE_HEIGHT = 246
PAGE_WIDTH = 178
CHART_WIDTH = 140
USUAL_CHART_HEIGHT = 62
LINE = 4.5
LETTERS_A_LINE = 98
TABLE_LINE = 3.8
LETTERS_A_TABLE_LINE = 112

_PIECE = re.compile(
    r'<(?P<tag>figure|p|li|h[1-4])\b.*?</(?P=tag)>|<div class="table.*?</table></div>|</?details>', re.DOTALL
)
_TAG = re.compile(r"<[^>]*>")


@dataclass(frozen=True)
class Piece:
    """What is not broken over pages. A heading `leads`: it stays with what follows."""

    height: float
    leads: bool = False


def _printed(html: str) -> Iterator[re.Match[str]]:
    """The blocks that are not folded away."""
    depth = 0
    for found in _PIECE.finditer(html):
        if found[0] in ("<details>", "</details>"):
            depth += 1 if found[0] == "<details>" else -1
        elif not depth:
            yield found


def after_first_chart(html: str) -> tuple[str, str]:
    """The HTML up to the end of its first chart, and the rest."""
    end = next((found.end() for found in _printed(html) if found["tag"] == "figure"), len(html))
    return html[:end], html[end:].strip()


def pieces(html: str) -> list[Piece]:
    return [piece for found in _printed(html) for piece in _measured(found["tag"], found[0])]


def pages(content: Iterable[Piece]) -> int:
    count = 1
    used = waiting = 0.0
    for piece in content:
        waiting += piece.height
        if piece.leads:
            continue
        if used and used + waiting > PAGE_HEIGHT:
            count += 1
            used = 0.0
        used += waiting
        waiting = 0.0
        while used > PAGE_HEIGHT:
            count += 1
            used -= PAGE_HEIGHT
    return count


def _measured(tag: str | None, html: str) -> list[Piece]:
    if tag is None:
        return _table(html)
    if tag == "figure":
        words = re.findall(r"<(?:figcaption|p)\b.*?</(?:figcaption|p)>", html, re.DOTALL)
        return [Piece(_picture(html) + sum(LINE * _lines(each) for each in words) + 5)]
    if tag == "p":
        boxed = html.startswith('<p class="verdict')
        return [Piece(LINE * _lines(html, LETTERS_A_LINE - 4 * boxed) + 1.6 + 2.4 * boxed)]
    if tag == "li":
        return [Piece(LINE * _lines(html, LETTERS_A_LINE - 6) + 1)]
    letters, line, margins = {"h1": (42, 8, 2), "h2": (60, 7, 8), "h3": (74, 5.4, 6), "h4": (84, 4.8, 4)}[tag]
    return [Piece(line * _lines(html, letters) + margins, leads=True)]


def _text(html: str) -> str:
    return entities.unescape(_TAG.sub("", html))


def _lines(html: str, letters: int = LETTERS_A_LINE) -> int:
    return max(math.ceil(len(_text(html)) / letters), 1)


def _picture(html: str) -> float:
    image = re.search(r"base64,([\w+/]{600})", html)
    start = base64.b64decode(image[1]).decode(errors="replace") if image else html
    box = re.search(r'viewBox="0 0 ([\d.]+) ([\d.]+)"', start)
    return (
        (CHART_WIDTH if image else PAGE_WIDTH) * float(box[2]) / float(box[1]) if box else USUAL_CHART_HEIGHT
    )


def _table(html: str) -> list[Piece]:
    """Where a table is too wide, its columns of words are taken to narrow in proportion."""
    caption, _, body = html.partition("</caption>")
    rows = [[_text(cell) for cell in re.split(r"</t[dh]>", row)[:-1]] for row in body.split("</tr>")[:-1]]
    columns = list(zip(*rows, strict=True))
    full = [max(map(len, column)) for column in columns]
    least = [max((len(word) for cell in column for word in cell.split()), default=0) for column in columns]
    room = LETTERS_A_TABLE_LINE - 2 * len(columns) - sum(least)
    share = min(max(room, 0) / max(sum(full) - sum(least), 1), 1)
    widths = [max(low + share * (high - low), 1) for low, high in zip(least, full, strict=True)]
    heights = [
        TABLE_LINE * max(math.ceil(len(cell) / width) for cell, width in zip(row, widths, strict=True)) + 1
        for row in rows
        if row
    ]
    top = LINE * _lines(caption) + 5
    if html.startswith('<div class="table short'):
        return [Piece(top + sum(heights))]
    return [Piece(top + sum(heights[:3])), *map(Piece, heights[3:])]
