"""The finished table's improvements, as a scale that another study can read."""

from __future__ import annotations

import polars as pl

from ..step import OptionalOut, Result, Stored, step

# No reader takes a greater change in a year for an improvement.
PLAUSIBLE = 0.5


class DerivedScale(Result):
    """`scale` has sex, age, year and improvement. A table that never changes has none."""

    scale: OptionalOut[pl.DataFrame]


@step("table.derive_scale")
def derive_scale(table: Stored[pl.DataFrame]) -> DerivedScale:
    """1 - q(x, t) / q(x, t - 1) of each sex's whole table, or of its first class if it has only classes."""
    rows = table.frame().sort("sex", "group", "age", "year")
    rows = rows.filter(pl.col("group").eq_missing(pl.col("group").first().over("sex")))
    improvement = (1 - pl.col("q") / pl.col("q").shift().over("sex", "age")).fill_nan(0)
    scale = rows.select("sex", "age", "year", improvement=improvement).drop_nulls(["year", "improvement"])
    wild_years = scale.filter(pl.col("improvement").abs() >= PLAUSIBLE)["year"]
    scale = scale.filter(pl.col("year") > max(wild_years, default=0))
    return DerivedScale(scale=scale if (scale["improvement"] != 0).any() else None)
