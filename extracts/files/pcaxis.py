"""PC-Axis (PX) files, as Statistics Sweden's specification of 2013 defines them."""

from __future__ import annotations

import re
from pathlib import Path

import polars as pl

from ...actuarial.errors import InputError
from .cubes import Cube, Dimension, cell_count
from .decoding import first_text, whole_text
from .layout import Cells

_FIRST_KEYWORD = re.compile(r'\s*[A-Z][A-Z-]+\s*=\s*("[^"]*"|\d+)\s*;\s*[A-Z][A-Z-]+\s*[=\[(]')
_KEYWORD = re.compile(
    r'\s*(?P<word>[\w-]+)(?:\[(?P<language>[^\]]*)\])?\s*(?:\((?P<of>(?:"[^"]*"|[^")])*+)\))?\s*='
)
_VALUE = re.compile(r'((?:"[^"]*"|[^";])*+);')
_DATA_CELL = re.compile(r'"[^"]*"|[^\s,;"]+')

Keywords = dict[tuple[str, str, str], Cells]
"""The values of each keyword, by its word, its language and what it is said of."""


def is_pcaxis(path: Path, name: str) -> bool:
    return bool(_FIRST_KEYWORD.match(first_text(path, name)))


def read_pcaxis(path: Path, name: str, encoding: str | None) -> Cube:
    keywords, data = _keywords(name, whole_text(path, name, encoding or _code_page(path, name)))
    # Graduant knows more of the English words for ages and sexes than of any others.
    language = "en" if any(key[0] == "VALUES" and key[1] == "en" for key in keywords) else ""
    stub = _dimensions(name, keywords, "STUB", language)
    heading = _dimensions(name, keywords, "HEADING", language)
    if not stub and not heading:
        raise InputError(f"{name}: this PC-Axis file has no STUB or HEADING. Download it again.")
    cells = _DATA_CELL.findall(data)
    if any(word == "KEYS" for word, _, _ in keywords):
        cells = _with_rows_of_zeros(name, keywords, cells, heading)
    figures = pl.Series(cells, dtype=pl.String).str.strip_chars('"')
    # One to six dots are the ways of saying that a figure is missing.
    figures = figures.set(figures.str.contains(r"^\.*$"), None)  # pyright: ignore[reportArgumentType]

    def said(word: str) -> str:
        return " ".join(keywords.get((word, language, ""), []))

    title = said("TITLE") or said("DESCRIPTION") or said("CONTENTS")
    notes = ["Of its languages, English was read."] if language else []
    return Cube(title, [*stub, *heading], figures, said("UNITS"), notes)


def _code_page(path: Path, name: str) -> str | None:
    """A declared code page, unless it is a Western one: editors save those as UTF-8 and leave the keyword."""
    declared = re.search(
        r'CODEPAGE\s*=\s*"(windows-125[013-8]|iso-8859-[2-9])"', first_text(path, name), re.I
    )
    return declared[1] if declared else None


def _keywords(name: str, text: str) -> tuple[Keywords, str]:
    """The keywords, and the text after DATA."""
    keywords: Keywords = {}
    position = 0
    while keyword := _KEYWORD.match(text, position):
        word = keyword["word"].upper()
        if word == "DATA":
            data = text[keyword.end() :].rstrip()
            if not data.rstrip("\x1a").endswith(";"):
                break
            return keywords, data.rstrip("\x1a")
        if not (value := _VALUE.match(text, keyword.end())):
            break
        subject = "".join(_texts(keyword["of"] or ""))
        keywords[word, (keyword["language"] or "").lower(), subject] = _texts(value[1])
        position = value.end()
    line = text.count("\n", 0, position) + 2
    raise InputError(f"{name}, line {line}: this PC-Axis file is cut short or damaged. Download it again.")


def _texts(value: str) -> Cells:
    """Commas part the quoted texts of a list. Without a comma, a text runs on from the line before."""
    texts = [""]
    between = value.split('"')
    for place, piece in enumerate(between):
        if place % 2:
            texts[-1] += piece
        elif "," in piece:
            texts.append("")
    return texts if len(between) > 1 else [value.strip()]


def _dimensions(name: str, keywords: Keywords, side: str, language: str) -> list[Dimension]:
    dimensions = []
    for variable in keywords.get((side, language, ""), []):
        labels = keywords.get(("VALUES", language, variable))
        if not labels:
            raise InputError(f"{name}: lists no VALUES for {variable[:40]!r}. Download it again.")
        is_contents = [variable] == keywords.get(("CONTVARIABLE", language, ""))
        units = [" ".join(keywords.get(("UNITS", language, label), [])) for label in labels if is_contents]
        dimension = Dimension(
            variable,
            labels,
            codes=keywords.get(("CODES", language, variable), []),
            units=units,
            is_time=("TIMEVAL", language, variable) in keywords,
        )
        dimensions.append(dimension)
    return dimensions


def _with_rows_of_zeros(name: str, keywords: Keywords, cells: Cells, heading: list[Dimension]) -> Cells:
    """With KEYS, each row starts with its labels or codes, and a row of zeros is left out."""
    stub = _dimensions(name, keywords, "STUB", "")
    positions = []
    for dimension in stub:
        by_code = keywords.get(("KEYS", "", dimension.name)) == ["CODES"]
        keys = dimension.codes if by_code else dimension.labels
        positions.append({key: position for position, key in enumerate(keys)})
    width = cell_count(name, heading)
    figures = ["0"] * cell_count(name, [*stub, *heading])
    for start in range(0, len(cells), len(stub) + width):
        keys = [cell.strip('"') for cell in cells[start : start + len(stub)]]
        row = cells[start + len(stub) : start + len(stub) + width]
        if len(row) < width or any(key not in known for key, known in zip(keys, positions, strict=True)):
            raise InputError(
                f"{name}: the row of DATA that starts with {keys[0][:40]!r} does not match the file's VALUES "
                "and CODES. Download it again."
            )
        index = 0
        for key, known, dimension in zip(keys, positions, stub, strict=True):
            index = index * len(dimension.labels) + known[key]
        figures[index * width : (index + 1) * width] = row
    return figures
