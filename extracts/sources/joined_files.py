"""The files of a join, typed so that a query compares dates as dates and numbers as numbers."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import polars as pl

from ..columns.dates import LOOKS_DATED, NO_DATE, dates
from ..columns.numbers import numbers
from ..files.table import TextTable
from ..questions import Questions

_LOOKS_NUMERIC = r"^\D{0,4}\d[\d\s.,'’]*\D{0,4}$"
# A leading zero or a great length marks a code, which must keep every digit.
_CODE = r"^0\d|^\d{16}"


@dataclass
class QueryTable:
    """A file as a query sees it. `row_numbers` has the file's own row for each of its rows."""

    table: TextTable
    cells: pl.DataFrame
    row_numbers: pl.Series
    left_as_text: dict[str, int] = field(default_factory=dict)
    """The columns of dates or numbers that have an unreadable cell, with the first such row."""


def query_table(table: TextTable, query: str) -> QueryTable:
    """A column that could be read in two ways is refused if the query names it, and is otherwise left as text."""
    frame = table.frame.collect()
    table.frame = frame.lazy()
    typed = QueryTable(table, frame.drop("row"), frame["row"])
    questions = Questions()
    for column in table.columns:
        named = re.search(rf"(?i)(?<!\w){re.escape(column)}(?!\w)", query)
        with (questions if named else Questions()).collecting():
            typed.cells = typed.cells.with_columns(_typed(typed, column))
    questions.refuse()
    return typed


def _typed(typed: QueryTable, column: str) -> pl.Series:
    table = typed.table
    text = typed.cells[column]
    filled = text.filter(~text.str.contains(NO_DATE))
    if filled.is_empty():
        return text
    # Figures alone, such as 19380314, may be a date or a member's number, and sort rightly as either.
    dated = filled.str.contains(LOOKS_DATED) & filled.str.contains(r"^(?:\D|\d+\D+\d*\D)")
    if dated.sum() * 2 > len(filled):
        cells = dates(table, column)
    elif filled.str.contains(_LOOKS_NUMERIC).sum() * 2 > len(filled) and not filled.str.contains(_CODE).any():
        cells = numbers(table, column)
    else:
        return text
    values, unreadable = table.frame.select(cells.value.alias(column), cells.unreadable.alias("")).collect()
    if unreadable.sum() * 2 > len(filled):
        return text
    if unreadable.any():
        # The cell stays as it came, so that the quality rules can name its row.
        typed.left_as_text[column] = typed.row_numbers.filter(unreadable)[0]
        return values.cast(pl.String).zip_with(~unreadable, text) if values.dtype == pl.Date else text
    is_whole = (
        values.dtype == pl.Float64 and filled.str.contains(r"^-?\d+$").all() and (values % 1 == 0).all()
    )
    return values.cast(pl.Int64) if is_whole else values
