"""Small synthetic data with a known hazard, for examples. Those of whole studies are in `extracts/synthetic`."""

from __future__ import annotations

import numpy as np
import polars as pl

from .arrays import Floats, Ints
from .errors import InputError
from .experience import Experience
from .lives import Lives
from .table import MortalityTable

_LEVEL = {"male": -11.0, "female": -11.4}
_SLOPE = 0.1


def _hazard(sex: str, ages: Floats | Ints) -> Floats:
    if sex not in _LEVEL:
        raise InputError(f"The sex is 'male' or 'female', not {sex!r}.")
    return np.exp(_LEVEL[sex] + _SLOPE * ages)


def synthetic_table(sex: str = "male") -> MortalityTable:
    """A closed synthetic table for ages 20-120: Gompertz's law, with log mu = -11 + 0.1 x, and 0.4 less for females.

    Args:
        sex: `male` or `female`.

    Examples:
        >>> from graduant.actuarial import synthetic_table
        >>> synthetic_table("female")
        MortalityTable(synthetic, female, ages 20-120, every year)
    """
    ages = np.arange(20, 121)
    mu = _hazard(sex, ages) * np.expm1(_SLOPE) / _SLOPE
    mu[-1] = np.inf
    return MortalityTable(ages, None, mu, sex, "synthetic")


def synthetic_experience(sex: str = "male", *, seed: int = 0) -> Experience:
    """Synthetic counts for ages 60-99 and years 1990-2019, whose mortality falls by about 2% a year.

    Args:
        sex: `male` or `female`. The rates of 2019 are those of its `synthetic_table`.
        seed: The seed of the period index and of the deaths.

    Examples:
        >>> from graduant.actuarial import synthetic_experience
        >>> synthetic_experience().deaths.shape
        (40, 30)
    """
    rng = np.random.default_rng(seed)
    ages = np.arange(60, 100)
    years = np.arange(1990, 2020)
    index = np.cumsum(rng.normal(-0.02, 0.015, len(years)))
    mu = synthetic_table(sex).hazard(ages)[:, None] * np.exp(index - index[-1])
    exposure = np.full(mu.shape, 20_000.0)
    return Experience(ages, years, rng.poisson(exposure * mu).astype(float), exposure, sex=sex)


def synthetic_lives(count: int = 5_000, *, seed: int = 0) -> Lives:
    """Synthetic pensioners with a sex and an amount, who die as in `synthetic_table` over five years from 2020.

    Args:
        count: How many lives.
        seed: The seed of their ages, amounts and deaths.

    Examples:
        >>> from graduant.actuarial import synthetic_lives
        >>> synthetic_lives(100).count
        100
    """
    rng = np.random.default_rng(seed)
    entry = rng.uniform(60, 90, count)
    male = rng.random(count) < 0.5
    at_entry = np.where(male, _hazard("male", entry), _hazard("female", entry))
    lifetime = np.log1p(_SLOPE * rng.exponential(size=count) / at_entry) / _SLOPE
    observed = np.minimum(lifetime, 5)
    spells = {
        "sex": np.where(male, "male", "female"),
        "entry_age": entry,
        "exit_age": entry + observed,
        "died": lifetime < 5,
        "entry_time": np.full(count, 2020.0),
        "exit_time": 2020 + observed,
        "amount": np.round(rng.lognormal(9, 0.7, count), 2),
    }
    return Lives.from_frame(pl.DataFrame(spells))
