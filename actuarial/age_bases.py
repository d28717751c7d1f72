"""Age nearest, last and next birthday: what a whole age means, on records and on tables."""

from __future__ import annotations

from typing import Literal

import numpy as np
import polars as pl

from .arrays import Floats

AgeBasis = Literal["exact", "nearest", "last", "next"]
MEAN_EXCESS: dict[AgeBasis, float] = {"exact": 0.0, "nearest": 0.0, "last": 0.5, "next": -0.5}
"""By how much the exact age exceeds the whole age, on average."""


def in_words(basis: AgeBasis) -> str:
    return "exact age" if basis == "exact" else f"age {basis} birthday"


def whole_age(exact_age: Floats, basis: AgeBasis) -> Floats:
    """The age nearest, last or next birthday. An `exact` age is shown as the age last birthday."""
    rounding = {"exact": 0.0, "last": 0.0, "nearest": 0.5, "next": 1.0}[basis]
    return np.floor(exact_age + rounding)


def convertible(records: AgeBasis, table: AgeBasis) -> bool:
    """Whether a whole age on the records says which row of the table applies.

    Age next birthday is age last birthday plus one, but an age nearest birthday may be either of two.
    """
    return "exact" in (records, table) or (records == "nearest") == (table == "nearest")


def on_exact_ages(rates: pl.DataFrame, basis: AgeBasis) -> pl.DataFrame:
    """A table's rows (sex, age, year, duration, mu, q) for years that start at exact ages.

    The rate of age x last birthday applies from exact age x + 1/2 to x + 3/2, so a year of exact age takes half
    the hazard of each of two rows. Survival from one whole age to another is then unchanged. The first row of a
    table, or of a select duration, also stands for the half year before it.
    """
    if not MEAN_EXCESS[basis]:
        return rates
    if basis == "next":
        rates = rates.with_columns(pl.col("age") - 1)
    line = ("sex", "year", "duration")
    hazard = pl.col("mu").fill_null(np.inf)
    follows = pl.col("age").diff().over(line) == 1
    earlier = pl.when(follows).then(hazard.shift().over(line)).otherwise(hazard)
    mean = (earlier + hazard) / 2
    converted = rates.sort("sex", "age", "year", "duration").with_columns(
        mu=pl.when(mean.is_finite()).then(mean), q=1 - (-mean).exp()
    )
    return converted.filter(pl.col("age") >= 0)
