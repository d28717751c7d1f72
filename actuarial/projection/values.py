"""What a projection means for life expectancies and annuities, and how it stands beside another population's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..contingencies import Timing, annuity_value
from ..errors import InputError
from ..finishing.closures import Closure
from ..interest import Interest
from ..table import MortalityTable
from .forecast import Projection

ADULT = 30
PACE_YEARS = 20
# 5% in mortality is about 0.4 years of life expectancy at 65.
MISFIT = 0.05
VALUES = ("period_expectancy", "cohort_expectancy", "curtate_expectancy", "annuity")


def closed_from(projection: Projection, closure: Closure, first_year: int) -> MortalityTable:
    """The closed table from a year on."""
    if not projection.years[0] <= first_year <= projection.years[-1]:
        raise InputError(
            f"Values are asked for in {first_year}, but the rates start in {projection.years[0]}. Choose a later year."
        )
    table = projection.table()
    kept = projection.years >= first_year
    return closure.close(replace(table, years=projection.years[kept], mu=table.mu[:, kept]))


def values(
    table: MortalityTable, ages: Sequence[int], year: int, interest: Interest, timing: Timing = "continuous"
) -> pl.DataFrame:
    """By age: the complete life expectancy of the period and of the cohort, the cohort's curtate, and its annuity."""
    rows = [
        (
            age,
            table.life_expectancy(age, year, basis="period"),
            table.life_expectancy(age, year),
            table.life_expectancy(age, year, curtate=True),
            table.annuity(age, year, interest=interest, timing=timing),
        )
        for age in ages
    ]
    return pl.DataFrame(rows, schema={"age": pl.Int64, **dict.fromkeys(VALUES, pl.Float64)}, orient="row")


def period_expectancies(table: MortalityTable, age: int) -> Floats:
    """The complete life expectancy at an age in each year of a closed table."""
    return annuity_value(table.mu[table.ages >= age].T, 0.0)


def catching_up(projection: Projection, expectancies: Floats, target: float) -> int | None:
    """The first year, from the base year on, in which a period life expectancy reaches a target."""
    reached = projection.years[(expectancies >= target) & (projection.years >= projection.base_year)]
    return int(reached[0]) if reached.size else None


def first_crossing(projection: Projection) -> tuple[int, int] | None:
    """The first year, and the adult age, at which q falls below that of the age before, though it started above."""
    adults = projection.ages[1:] > ADULT
    rising = np.diff(projection.mu, axis=0)[adults][:, projection.years >= projection.base_year] >= 0
    crossed = np.argwhere((rising[:, :1] & ~rising).T)
    if not crossed.size:
        return None
    return projection.base_year + int(crossed[0, 0]), int(projection.ages[1:][adults][crossed[0, 1]])


def paces(projection: Projection, from_age: int) -> tuple[list[float], float, int] | None:
    """The yearly fall in log mu from an age on: as observed in all the fitted years and in their last 20 and last 10;
    in the first projected years; and how many those are. None if either stretch is too short to tell.
    """
    fitted = projection.fit.surface.years
    level = np.log(projection.mu[projection.ages >= from_age]).mean(axis=0)
    ahead = np.flatnonzero(projection.years > fitted[-1])[:PACE_YEARS]
    actual, expected = _deaths(projection, from_age)
    known = np.flatnonzero((projection.weights == 1) & (actual > 0))
    # A model with a trend of its own would only be compared with itself.
    level[known] += np.log(actual[known] / expected[known])
    if min(len(ahead), len(known)) < 10:
        return None

    def fall(columns: Ints) -> float:
        return -float(np.polyfit(columns, level[columns], 1)[0])

    return [fall(known), fall(known[-20:]), fall(known[-10:])], fall(ahead), len(ahead)


def misfit(projection: Projection, from_age: int) -> float | None:
    """Actual over fitted deaths from an age on, in the three years to the base year, where that is far from 1."""
    years = projection.fit.surface.years
    recent = np.flatnonzero((projection.weights == 1) & (years <= projection.base_year))[-3:]
    actual, expected = (deaths[recent].sum() for deaths in _deaths(projection, from_age))
    far = abs(actual - expected) > max(MISFIT * expected, 3 * np.sqrt(expected))
    return float(actual / expected) if far and projection.assumptions.jump_off == "fitted" else None


def _deaths(projection: Projection, from_age: int) -> tuple[Floats, Floats]:
    """Actual and fitted deaths by year, in the cells with weight from an age on."""
    fit = projection.fit
    counted = fit.used & (projection.ages >= from_age)[:, None]
    actual, expected = (
        np.where(counted, each, 0).sum(axis=0) for each in (fit.experience.deaths, fit.expected)
    )
    return actual, expected
