import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

from graduant.actuarial.experience import Experience
from graduant.actuarial.population.models import fit_population


@pytest.fixture(scope="session")
def hmd(shared):
    """One sex of a country, read without Graduant's own readers."""

    @cache
    def read(country, name):
        path = shared / "data" / "hmd" / country / f"{name}_1x1.txt"
        rows = pd.read_csv(path, skiprows=2, sep=r"\s+", na_values=".", dtype={"Age": str})
        return rows.assign(Age=rows["Age"].str.rstrip("+").astype(int)).set_index(["Age", "Year"])

    def experience(country, sex, ages, years):
        deaths, exposure = (
            read(country, name)[sex.title()].unstack().loc[slice(*ages), slice(*years)]
            for name in ("Deaths", "Exposures")
        )
        return Experience(deaths.index, deaths.columns, deaths.to_numpy(), exposure.to_numpy(), sex=sex)

    return experience


@pytest.fixture(scope="session")
def reference(shared):
    return json.loads((shared / "reference" / "population.json").read_bytes())


class Synthetic:
    """Lee-Carter mortality with known parameters, and deaths drawn from it or from any other hazards."""

    ages, years = np.arange(60, 85), np.arange(1981, 2021)

    def __init__(self, seed=1):
        self.a = -4.6 + 0.1 * (self.ages - 60)
        shape = np.linspace(1.5, 0.5, len(self.ages)) + 0.15 * np.sin(self.ages / 3)
        self.b = shape / shape.sum()
        walk = np.cumsum(np.random.default_rng(seed).normal(-0.45, 0.5, len(self.years)))
        self.k = walk - walk.mean()
        self.log_mu = self.a[:, None] + np.outer(self.b, self.k)

    def drawn(self, log_mu=None, exposure=1e5, seed=2):
        expected = exposure * np.exp(self.log_mu if log_mu is None else log_mu)
        return self._experience(np.random.default_rng(seed).poisson(expected), exposure, "central")

    def exact(self, rates, exposure=1e5, kind="central"):
        """Deaths without chance, from which a right estimator returns the truth to rounding."""
        return self._experience(exposure * rates, exposure, kind)

    def _experience(self, deaths, exposure, kind):
        return Experience(self.ages, self.years, deaths, np.full(deaths.shape, exposure), kind, "male")


@pytest.fixture(scope="session")
def synthetic():
    return Synthetic


@pytest.fixture(scope="session")
def truth():
    return Synthetic()


@pytest.fixture(scope="session")
def lee_carter(truth):
    return fit_population(truth.drawn())


@pytest.fixture(scope="session")
def effect():
    """One effect's estimates, or another column, from a fit's coefficients."""

    def values(fit, name, column="estimate"):
        rows = fit.coefficients
        return rows.filter(rows["term"].str.starts_with(f"{name}["))[column].to_numpy()

    return values
