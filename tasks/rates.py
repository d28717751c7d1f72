"""The rows of a table file, cut up as published formats need them."""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl

from ..actuarial.errors import InputError
from ..warehouse.store import Stored

LABELS = ("sex", "group", "duration")
CELL = ["sex", "group", "age", "year"]


def labelled(table: Stored) -> pl.DataFrame:
    """A table file's rows, with every column of a cell."""
    rows = table.frame()
    group = pl.col("group") if "group" in rows.columns else pl.lit(None)
    return rows.with_columns(pl.col("age", "year").cast(pl.Int64), group=group.cast(pl.String))


def beside(rows: pl.DataFrame, other: pl.DataFrame, on: list[str]) -> pl.DataFrame:
    """The cells that both have. A side without years holds in every year; the other's columns end in `_then`."""
    dated = all(side["year"].null_count() < side.height for side in (rows, other))
    keys = on if dated else [key for key in on if key != "year"]
    joined = rows.join(other, on=keys, nulls_equal=True, suffix="_then", maintain_order="left_right")
    return joined if dated else joined.with_columns(year=pl.coalesce("year", "year_then")).drop("year_then")


def parts(rows: pl.DataFrame) -> Iterator[tuple[str, pl.DataFrame]]:
    """Each sex, risk group and select duration, with its name."""
    labels = [name for name in LABELS if name in rows.columns]
    for values, part in rows.group_by(labels, maintain_order=True):
        named = [
            f"duration {v}" if k == "duration" else str(v)
            for k, v in zip(labels, values, strict=True)
            if v is not None
        ]
        yield ", ".join(named) or "all", part.sort("age", "year")


def years_of(rows: pl.DataFrame) -> list[int]:
    """Empty for a table that holds in every year."""
    return rows["year"].drop_nulls().unique().sort().to_list()


def nearest_year(rows: pl.DataFrame, year: int) -> int | None:
    return min(years_of(rows), key=lambda held: abs(held - year), default=None)


def one_line(part: pl.DataFrame, year: int | None, cohort: int | None) -> pl.DataFrame:
    """Rates by age: down one year, or along the diagonal of those who turn each age on 1 January."""
    if not (years := years_of(part)):
        return part
    line = part.filter(pl.col("year") == (year if cohort is None else pl.col("age") + cohort))
    if line.is_empty():
        asked = f"the year {year}" if cohort is None else f"those born in {cohort}"
        raise InputError(
            f"The table has no rates for {asked}: it covers {years[0]}-{years[-1]}, at ages "
            f"{part['age'].min()}-{part['age'].max()}. Ask for another."
        )
    return line
