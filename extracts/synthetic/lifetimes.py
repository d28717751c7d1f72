"""Deaths drawn from any hazard, and the standard table that the guides' synthetic books are set against."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import polars as pl

from ...actuarial.arrays import Bools, Floats, Ints

FIRST_YEAR = 2015
END = 2025
"""The extracts are taken as this year starts."""
FINAL_AGE = 120
_STEP = 1 / 24


def standard_q(male: Bools, age: Floats | Ints) -> Floats:
    """A synthetic standard table: logistic in age, with a constant."""
    logit = np.where(male, -11.6 + 0.108 * age, -12.15 + 0.108 * age)
    return np.where(age >= FINAL_AGE, 1.0, -np.expm1(-3e-4 - 1 / (1 + np.exp(-logit))))


def standard_table(ages: Ints) -> pl.DataFrame:
    male = np.repeat([True, False], len(ages))
    age = np.tile(ages, 2)
    return pl.DataFrame({"sex": np.where(male, "male", "female"), "age": age, "q": standard_q(male, age)})


def death_times(rng: np.random.Generator, entry: Floats, hazard: Callable[[float], Floats]) -> Floats:
    """In decimal years, and infinite for a survivor. `hazard` gives every life's at a time from `FIRST_YEAR` on."""
    left = rng.exponential(size=len(entry))
    deaths = np.full(len(entry), np.inf)
    for stop in np.arange(FIRST_YEAR + _STEP, END + _STEP / 2, _STEP):
        mu = hazard(stop - _STEP / 2)
        left -= mu * np.clip(stop - entry, 0, _STEP)
        dying = (left < 0) & np.isinf(deaths)
        deaths[dying] = stop + left[dying] / mu[dying]
    return deaths


def dates(times: Floats) -> pl.Series:
    """Decimal years as dates, and null from `END` on."""
    days = np.floor((np.minimum(times, END) - END) * 365.242).astype(np.int64)
    return pl.Series(np.where(times < END, np.datetime64(f"{END}-01-01") + days, np.datetime64("NaT", "D")))
