"""What a column typer returns."""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from ...actuarial.errors import InputError
from ..files.table import TextTable

NOTHING = ("na", "n/a", "n.a.", "null", "(null)", "<na>", "nan", "nat", "none", "\\n", ".")
"""How statistical packages and databases write a blank, in lower case."""


@dataclass(frozen=True)
class Typed:
    """Expressions over a table's frame. `value` is null where the cell is blank or unreadable."""

    column: str
    value: pl.Expr
    blank: pl.Expr

    @property
    def unreadable(self) -> pl.Expr:
        return self.value.is_null() & ~self.blank

    def required(self, table: TextTable, what: str, *, allow_blank: bool = False) -> pl.Expr:
        """The value, after refusing any cell that lacks one. Quotes the cell: not for personal data."""
        wrong = self.unreadable if allow_blank else self.value.is_null()
        found = table.frame.filter(wrong).select("row", self.column).head(1).collect()
        if found.height:
            row, text = found.row(0)
            fault = "is blank" if text is None else f"has {text[:40]!r}"
            raise InputError(
                f"{table.name}, row {row}: the column {self.column!r} {fault}, where {what} is needed. "
                "Correct the cell or delete the row."
            )
        return self.value


def distinct(table: TextTable, text: pl.Expr) -> pl.DataFrame:
    """Each different `text`, with its `count` and the first `row` that has it."""
    cells = table.frame.select("row", text=text).drop_nulls("text")
    counted = cells.group_by("text").agg(pl.col("row").min(), count=pl.len().cast(pl.Int64))
    return counted.collect(engine="streaming").sort("row")


def looked_up(text: pl.Expr, keys: pl.Series, values: pl.Series) -> pl.Expr:
    """Columns repeat themselves, so each different text is parsed once and then looked up."""
    return text.replace_strict(keys, values, default=None, return_dtype=values.dtype)


def is_blank(text: pl.Expr, seen: pl.Series, *extra: str) -> pl.Expr:
    words = seen.filter(seen.str.to_lowercase().is_in([*NOTHING, *extra])).to_list()
    return text.is_null() | text.is_in(words) if words else text.is_null()
