"""CSV at full precision, in which text stays text."""

from __future__ import annotations

import polars as pl


def to_csv(rows: pl.DataFrame) -> bytes:
    """A spreadsheet runs a cell that starts like a formula, so such text gets a leading apostrophe."""
    rows = rows.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    safe = rows.with_columns(_as_text(pl.col(pl.String)))
    safe.columns = pl.select(_as_text(pl.lit(pl.Series(rows.columns)))).to_series().to_list()
    return safe.write_csv().encode()


def _as_text(text: pl.Expr) -> pl.Expr:
    return text.str.replace(r"^(\s*[=+\-@]|[\t\r])", "'${1}")
