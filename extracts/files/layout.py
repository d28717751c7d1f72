"""Where a table starts and ends among title rows, blank rows and footers."""

from __future__ import annotations

import difflib
import re
import statistics
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import polars as pl

from ...actuarial.errors import InputError
from . import limits

Cells = list[str]
PADDING = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\ufeff\x1a"
THREE_DECIMALS = r"^[-+]?[1-9]\d{0,2}\.\d{3}$"
"""Unless it is a stored number, the point could also group thousands."""
HEAD_ROWS = 30
"""The rows from which a further row of headings is told from a record."""

_STRUCK = str.maketrans("łøđ", "lod")  # Unicode does not take a stroke for an accent
_FIGURE = re.compile(r"[-+\d\s.,/:'%£$€]*\d[\s%£$€]*")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totaal|totale|sum|summe|gesamt|insgesamt|celkem)\b", re.I)
_NOTE = re.compile(
    r"[#*©]|[-=`_]{3}|\(?\d[\d,]* (rows?|records?)\b|(sources?|notes?|footnotes?|quelle|stand|end of|eof|trailer|trl|"
    r"generated|exported|printed|extracted|created|page|count|rows|records)\b",
    re.I,
)
_UNIT = re.compile(
    r"[(\[].+[)\]]|[%‰£$€]|(.* )?(per|pour|je|in|x) ?([%‰]|cent|mille|thousands?|1[ ,.0]*00).*|'000s?|"
    r"(in )?(person[- ])?(years?|yrs|months|weeks|days|jahre|ans|persons|lives|number|count|anzahl|thousands|"
    r"percent|eur|gbp|usd|chf)( p\.? ?a\.?| ?/ ?\w+)?|[dmyjt]{2,4}([-/. ]?[dmyjt]{2,4}){2}",
    re.I,
)


# The search for a header asks about each cell once for every wanted name.
@lru_cache(maxsize=8192)
def fold(text: str) -> str:
    """Text without its letter case, padding and differences of Unicode form, for comparing labels."""
    return " ".join(unicodedata.normalize("NFKC", text).strip(PADDING).casefold().split())


@lru_cache(maxsize=8192)
def plain(text: str) -> str:
    """Folded text without accents, and with spaces for punctuation, for looking words up."""
    letters = unicodedata.normalize("NFKD", fold(text))
    if not letters.isascii():
        letters = "".join(letter for letter in letters if not unicodedata.combining(letter))
        letters = letters.translate(_STRUCK)
    return " ".join(re.findall(r"[^\W_]+", letters))


def filled(cells: Sequence[str | None]) -> Cells:
    return [cell for cell in cells if cell]


def used_width(cells: Cells) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def places(header: Sequence[str], wanted: str) -> list[int]:
    """Where a name stands in a header: as written, else whatever its case, padding or punctuation."""
    for key in (str, fold, lambda text: plain(text).replace(" ", "")):
        target = key(wanted)
        if target and (found := [place for place, cell in enumerate(header) if key(cell) == target]):
            return found
    return []


def looks_like_record(cells: Sequence[str]) -> bool:
    """A row with a date or a long number is no header. It may be personal, so it is never quoted."""
    return any(re.search(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2}|^\d{5,}|\d[A-Za-z]{3}\d{2}", cell) for cell in cells)


def no_such_column(name: str, header: Sequence[str], *wanted: str) -> InputError:
    names = filled(header)
    missing = " or ".join(map(repr, wanted))
    if looks_like_record(names):
        return InputError(f"{name}: no header row names the column {missing}. Add a row of column names.")
    spellings = {fold(cell): cell for cell in reversed(names)}
    close = [match for each in wanted for match in difflib.get_close_matches(fold(each), spellings, n=1)]
    hint = f" Did you mean {' and '.join(repr(spellings[match]) for match in close)}?" if close else ""
    listed = ", ".join(cell[:40] for cell in names[:40]) + (", ..." if len(names) > 40 else "")
    return InputError(
        f"{name}: there is no column {missing}; the columns are {listed or 'unnamed'}.{hint} "
        "Correct the name under `columns`, or set `format.header_row`."
    )


@dataclass(frozen=True)
class HeaderSearch:
    """What marks the header: its row number, the names that it holds, or a test of its cells."""

    row: int | None = None
    names: Sequence[str] = ()
    test: Callable[[Cells], bool] | None = None

    def matches(self, cells: Cells) -> bool:
        return all(places(cells, name) for name in self.names) and (self.test is None or self.test(cells))

    def find(self, rows: list[Cells]) -> int | None:
        """The header's index among the first rows. Without a match, the row that comes nearest."""
        if self.row is not None:
            return self.row - 1 if self.row <= len(rows) and any(rows[self.row - 1]) else None
        rows = rows[: limits.HEADER_ROWS]
        counts = [len(filled(cells)) for cells in rows]
        if not any(counts):
            return None
        usual = statistics.median_high(count for count in counts if count > 1 or max(counts) == 1)
        full = [index for index, count in enumerate(counts) if count > usual / 2]
        if self.names or self.test:
            for index in [*full, *range(len(rows))]:
                if self.matches(rows[index]):
                    return index
            hits = [sum(bool(places(rows[index], name)) for name in self.names) for index in full]
            if max(hits):
                return full[hits.index(max(hits))]
        # A title cut up by commas can look full, but it is narrower than the row after it.
        return next((i for i in full[:5] if used_width(rows[i]) >= usual), full[0])


@dataclass
class Grid:
    """A file's cells below its header, as text columns named by position, with `row`."""

    top: list[Cells]
    """The rows down to the header, which is the last."""
    body: pl.LazyFrame
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None
    sheet: str | None = None
    overlong: list[int] = field(default_factory=list)
    """Rows with more cells than the header."""
    short: list[int] = field(default_factory=list)
    ends_mid_line: bool = False
    from_1904: bool = False
    """The workbook counts its days from 1904."""
    stored_points: frozenset[int] = frozenset()
    """The places of the columns in which a workbook stores a number that has `THREE_DECIMALS`."""


def tidy(cells: pl.DataFrame, first_row: int, *, trimmed: bool = False) -> pl.DataFrame:
    """Number the rows, trim the cells, make empty ones null, and drop blank rows."""
    cells.columns = [str(place) for place in range(cells.width)]
    text = pl.all() if trimmed else pl.all().str.strip_chars(PADDING)
    cells = cells.select(text.replace("", None))
    numbered = cells.with_columns(row=pl.int_range(first_row, first_row + cells.height, dtype=pl.Int64))
    return numbered.filter(pl.any_horizontal(pl.exclude("row").is_not_null()))


def over_figures(head: pl.DataFrame) -> dict[int, str]:
    """By place, the words in the first row that stand over columns of figures; none if it could be a record."""
    if head.height < 2:
        return {}
    words = {}
    for place, column in enumerate(head):
        cell = column[0]
        below = column.slice(1).drop_nulls().to_list()
        if cell in (None, "-", "–", "—"):
            continue
        if _FIGURE.fullmatch(cell) or cell in below or not re.search(r"[^\W\d_]|[%‰£$€]", cell):
            return {}
        if sum(bool(re.match(r"\W*\d", text)) for text in below) > len(below) / 2:
            words[place] = cell
    return words


def row_of_units(head: pl.DataFrame) -> dict[int, str]:
    """By place, the units in the first of some rows, if that is a row of units."""
    words = over_figures(head)
    if not any(_UNIT.fullmatch(word) for word in words.values()):
        return {}
    return {place: word.strip("()[]") for place, word in words.items()}


def footer_start(tail: pl.DataFrame, width: int) -> int | None:
    """The first of the rows of notes and totals that end a table, if it has any."""
    rows = [filled(cells) for cells in tail.drop("row").rows()]
    leading = next((column for column in tail if column.count()), tail["row"])
    start = None
    ruled_off = _ruled_off(rows)
    for index in reversed(range(len(rows))):
        is_closing = index >= ruled_off or _is_note(rows[index], width) or _is_total(rows, index, width)
        first = rows[index][0]
        is_sum = leading[index] is None and len(rows[index]) == 1 and width >= 4 and _FIGURE.fullmatch(first)
        if width < 2 or not (is_closing or is_sum):
            break
        start = tail["row"][index]
    return start


def _ruled_off(rows: list[Cells]) -> int:
    """The place of a line of dashes under which no row has a second cell; else the number of rows."""
    start = len(rows)
    for index in reversed(range(len(rows))):
        if len(rows[index]) > 1:
            break
        if re.fullmatch("[-=_]{3,}", rows[index][0]):
            start = index
    return start


def _figures_after_first(cells: Cells) -> int:
    return sum(bool(_FIGURE.fullmatch(cell)) for cell in cells[1:])


def _is_sparse(cells: Cells, width: int) -> bool:
    return len(cells) <= max(width / 2, 1)


def _is_note(cells: Cells, width: int) -> bool:
    first = cells[0]
    sparse = _is_sparse(cells, width)
    has_figures = _figures_after_first(cells) > 0
    if _NOTE.match(first) and (sparse or (":" in first and not has_figures) or len(cells) == 2):
        return True
    words = len(re.findall(r"[^\W\d_]{2,}", first))
    return (words >= 2 and len(cells) == 1) or (words >= 3 and sparse and not has_figures)


def _is_total(rows: list[Cells], index: int, width: int) -> bool:
    """A label that other rows share is a value of its column, such as the sex "Total"."""
    cells = rows[index]
    return (
        bool(_TOTAL.match(cells[0]))
        and (_is_sparse(cells, width) or _figures_after_first(cells) == len(cells) - 1)
        and sum(other[0] == cells[0] for other in rows) == 1
    )
