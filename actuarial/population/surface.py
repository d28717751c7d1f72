"""Fitted surfaces: how a model turns its indices into hazards, in fitted and in future years."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..experience import Experience
from .likelihood import Scale, to_hazard
from .weights import birth_years


@dataclass(frozen=True, eq=False, kw_only=True)
class Surface(ABC):
    """The estimates of a model. A projection knows only this much of any of them.

    `period` holds the indices by fitted year, one row for each of `index_names`; a model with a trend of
    its own has none. `cohort` holds effects by year of birth, oldest first. NaN marks a year or cohort
    that had no weight.
    """

    ages: Ints
    years: Ints
    scale: Scale
    period: Floats
    index_names: tuple[str, ...] = ()
    cohort: Floats | None = None

    @property
    def cohorts(self) -> Ints:
        """The years of birth that the fitted cells hold."""
        return np.arange(self.years[0] - self.ages[-1], self.years[-1] - self.ages[0] + 1)

    @property
    def extrapolates(self) -> bool:
        """Whether the model says anything of later years."""
        return True

    @abstractmethod
    def predictor(self, years: Ints, period: Floats, cohort: Floats | None, clock: Floats) -> Floats:
        """The predictor [..., age, year], given indices [..., index, year].

        `cohort` [..., birth year] starts at the oldest fitted cohort. `clock` is the time that any trend in
        calendar years sees: the year itself, or less when the trend is damped.
        """

    def extended(self, experience: Experience, weights: Floats, last_year: int) -> Surface:
        """A surface whose `predictor` reaches `last_year`. Only a penalised one has to be fitted again."""
        return self

    def draw_errors(self, clock: Floats, count: int, rng: np.random.Generator) -> Floats | None:
        """Parameter errors [draw, age, year] of a predictor that has no indices, if it has a covariance."""
        return None

    def folded(self, period: Floats) -> tuple[Floats, Floats | float]:
        """Indices at which the predictor exists, and the sign by year that their rates then take in a mean."""
        return period, 1.0

    def fitted_predictor(self) -> Floats:
        """The predictor in the fitted years. A year or cohort without weight lies between its neighbours."""
        period = np.reshape([_bridged(index) for index in self.period], self.period.shape)
        cohort = None if self.cohort is None else _bridged(self.cohort)
        return self.predictor(self.years, period, cohort, self.years.astype(float))

    def hazards(self, years: Ints, period: Floats, cohort: Floats | None = None) -> Floats:
        """Hazards [..., age, year] for these indices, without damping."""
        return to_hazard(self.predictor(years, period, cohort, years.astype(float)), self.scale)


@dataclass(frozen=True, eq=False, kw_only=True)
class AgePeriodCohort(Surface):
    """level_x + slope_x (t - mean t) + sum over i of loadings_xi period_it + cohort_loading_x cohort_(t-x)."""

    level: Floats
    loadings: Floats
    slope: Floats | None = None
    cohort_loading: Floats | None = None
    cohort_degree: int = 0
    """The degree of the polynomial that the constraints have taken out of the cohort effects."""

    def predictor(self, years: Ints, period: Floats, cohort: Floats | None, clock: Floats) -> Floats:
        result = self.level[:, None] + self.loadings @ period
        if self.slope is not None:
            result = result + self.slope[:, None] * (clock - self.years.mean())
        if cohort is not None:
            effects = cohort[..., birth_years(self.ages, years) - self.cohorts[0]]
            result = result + (
                effects if self.cohort_loading is None else self.cohort_loading[:, None] * effects
            )
        return result


def _bridged(series: Floats) -> Floats:
    known = np.flatnonzero(np.isfinite(series))
    return np.interp(np.arange(len(series)), known, series[known])
