"""The shock layer: the deaths that a population had in unusual years, beyond those of its model's rates.

A model that down-weights a pandemic, or smooths over it, has rates without it, while a portfolio's deaths keep it.
Unless both sides of a fit or a rating have that excess, it is taken for the portfolio's lasting level.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from ..arrays import Floats
from ..experience import Experience
from ..finishing.adjustments import times_hazard
from ..population.single_ages import group_shares
from ..survival.offset import Offset
from ..table import MortalityTable

# A year is unusual if its deaths are this many Poisson standard deviations from the model's, and it is either
# down-weighted or this far from them as a share.
SIGNIFICANT = 3.0
MATERIAL = 0.03
# In years of age: the excess is smoothed, since it is applied to other lives than those that it was measured on.
BANDWIDTH = 6.0
SCHEMA = {"sex": pl.String, "age": pl.Int64, "year": pl.Int64, "factor": pl.Float64, "excess": pl.Float64}


def population_shocks(experience: Experience, year_weights: Floats, rates: MortalityTable) -> pl.DataFrame:
    """For each unusual year: sex, age, year, the `factor` on the hazard, and the year's `excess` at all ages."""
    if rates.years is None:
        return pl.DataFrame(schema=SCHEMA)
    data = experience.as_kind("central")
    # A group's rate is the mean of those of its ages. An open group has none, and is left out.
    single_ages, shares = group_shares(data)
    ages = np.clip(single_ages, rates.ages[0], rates.ages[-1])
    years = np.clip(data.years, rates.years[0], rates.years[-1])
    counted = data.observed & shares.any(axis=1, keepdims=True)
    deaths = np.where(counted, data.deaths, 0)
    expected = np.where(counted, data.exposure * (shares @ rates.hazard(ages[:, None], years[None, :])), 0)
    gap = deaths.sum(axis=0) - expected.sum(axis=0)
    excess = gap / np.maximum(expected.sum(axis=0), 1e-300)
    down_weighted = year_weights < year_weights.max()
    unusual = (np.abs(gap) > SIGNIFICANT * np.sqrt(expected.sum(axis=0))) & (
        down_weighted | (np.abs(excess) > MATERIAL)
    )
    nearness = np.exp(-(((rates.ages[:, None] - data.centres) / BANDWIDTH) ** 2) / 2)
    # Ages with few deaths nearby lean on the excess at all ages, as if they had a few more.
    prior = 10.0
    factors = (nearness @ deaths + prior * (1 + excess)) / (nearness @ expected + prior)
    rows = [
        (data.sex, int(age), int(data.years[column]), factors[row, column], excess[column])
        for column in np.flatnonzero(unusual)
        for row, age in enumerate(rates.ages)
    ]
    return pl.DataFrame(rows, schema=SCHEMA, orient="row")


def shock_factors(shocks: pl.DataFrame, sex: str | None, ages: np.ndarray, years: np.ndarray) -> Floats:
    """The factors by age and year: 1 in ordinary years. An age that the population lacks follows the nearest."""
    factors = np.ones((len(ages), len(years)))
    for (year,), rows in shocks.filter(sex=sex).partition_by("year", as_dict=True).items():
        factors[:, years == year] = np.interp(ages, rows["age"], rows["factor"])[:, None]
    return factors


def with_shocks(table: MortalityTable, shocks: pl.DataFrame) -> MortalityTable:
    """The table with the excess in its unusual years."""
    if table.years is None:
        return table
    return times_hazard(table, shock_factors(shocks, table.sex, table.ages, table.years))


def shocked_offset(offset: Offset, shocks: pl.DataFrame) -> Offset:
    """The same for the offset of a fit."""
    factors = np.stack([shock_factors(shocks, sex, offset.ages, offset.years) for sex in offset.sexes])
    return Offset(offset.sexes, offset.ages, offset.years, offset.factors * factors)
