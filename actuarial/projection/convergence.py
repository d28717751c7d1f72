"""Improvements that converge to a long-term rate, by age and period and along each cohort."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..errors import InputError
from ..finishing.adjustments import scale_index
from ..lives import OLDEST
from ..population.penalised_apci import PenalisedApci
from .improvements import ByAge, History, Improvement, points_at, rates_at


def converged_share(steps: Ints, years: Floats | float) -> Floats:
    """The cubic that starts at 0 and reaches 1 after so many years, flat at both ends."""
    gone = np.minimum(steps / np.maximum(years, 1e-9), 1)
    return gone**2 * (3 - 2 * gone)


@dataclass(frozen=True, eq=False, kw_only=True)
class Convergence:
    """The method of the Society of Actuaries' Scale MP, on yearly improvements in q.

    Improvements up to `from_year` are kept. Later ones are the mean of two cubics that end in the long-term `rate`
    (a number, or points by age): one at each age over `period_years`, and one along each cohort over
    `cohort_years`. In a projection, `from_year` defaults to two years after the base year.
    """

    rate: ByAge
    from_year: int | None = None
    period_years: int = 10
    cohort_years: int = 20

    def __post_init__(self) -> None:
        if min(self.period_years, self.cohort_years) < 1:
            raise InputError("Convergence takes at least one year, by period and by cohort.")

    def after(self, ages: Ints, latest: Floats, steps: Ints) -> Floats:
        """Improvements [age, step] in the years after one whose own are `latest`, by age."""
        long_term = rates_at(self.rate, ages)[:, None]
        by_period = latest[:, None] + (long_term - latest[:, None]) * converged_share(
            steps, self.period_years
        )
        starting_ages = ages[:, None] - steps
        start = np.interp(starting_ages, ages, latest)
        # A cohort aims at the rate of the age at which it will have converged, and then follows its own age's.
        target = rates_at(self.rate, starting_ages + np.maximum(steps, self.cohort_years))
        by_cohort = start + (target - start) * converged_share(steps, self.cohort_years)
        return (by_period + by_cohort) / 2

    def scale(self, rows: pl.DataFrame) -> pl.DataFrame:
        """A scale's age, year and improvement: its own up to `from_year`, and then converging.

        It runs to the oldest ages, and to the year from which the long-term rate holds for good.
        """
        if self.from_year is None:
            raise InputError("Say up to which year the scale is kept. Add `from_year`.")
        dated = "year" in rows.columns and rows["year"].null_count() < rows.height
        first = min(rows["year"].drop_nulls()) if dated else self.from_year - OLDEST
        if self.from_year < first:
            raise InputError(f"The scale starts in {first}, after `from_year`. Choose a year that it has.")
        ages = np.arange(min(rows["age"]), OLDEST)
        index = scale_index(rows, ages, np.arange(first - 1, self.from_year + 1))
        kept = 1 - index[:, 1:] / index[:, :-1]
        steps = np.arange(1, max(self.period_years, self.cohort_years) + 1)
        rates = np.hstack([kept, self.after(ages, kept[:, -1], steps)])
        age, column = np.indices(rates.shape).reshape(2, -1)
        return pl.DataFrame({"age": ages[age], "year": first + column, "improvement": rates.ravel()})

    def carried_on(self, ages: Ints, mu: Floats, last_two: Floats, horizon: int) -> Floats:
        """Hazards [age, year] with `horizon` more years, which converge from the improvement between two years."""
        before, after = -np.expm1(-last_two.T)
        improvements = self.after(ages, 1 - after / before, np.arange(1, horizon + 1))
        q = -np.expm1(-mu[:, -1:]) * np.cumprod(1 - improvements, axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.hstack([mu, -np.log1p(-q)])


USUAL_PERIOD_YEARS = {50: 10, 60: 20, 80: 20, 95: 5}
USUAL_COHORT_YEARS = {20: 10, 50: 40, 60: 40, 95: 5, 105: 5, 110: 0}


@dataclass(frozen=True, eq=False, kw_only=True)
class CmiStyle(Improvement):
    """Convergence from a penalised APCI fit, in the style of the CMI's model. Improvements are falls in log mu.

    The age-period part moves to `rate`, which falls in a line to zero over the ages of `taper`. The cohort part
    moves to zero. The years that each takes are a number, or points by age in the base year.
    """

    title = "convergence to a long-term rate, in the style of the CMI model"
    rate: ByAge
    taper: tuple[int, int] = (85, 110)
    period_years: ByAge | None = None
    cohort_years: ByAge | None = None

    def factors(self, history: History, steps: Ints) -> Floats:
        surface, ages = history.surface, history.ages
        if not isinstance(surface, PenalisedApci):
            raise InputError(
                "Convergence in the style of the CMI model starts from the model penalised_apci."
            )
        by_period, by_cohort = surface.improvements(int(history.years[-1]))
        long_term = rates_at(self.rate, ages) * np.interp(ages, self.taper, [1, 0])
        period_years = points_at(USUAL_PERIOD_YEARS if self.period_years is None else self.period_years, ages)
        falls = by_period[:, None] + (long_term - by_period)[:, None] * converged_share(
            steps, period_years[:, None]
        )
        starting_ages = ages[:, None] - steps
        cohort_years = points_at(
            USUAL_COHORT_YEARS if self.cohort_years is None else self.cohort_years, starting_ages
        )
        # Cohorts too young to have been fitted have no improvement of their own.
        falls += np.interp(starting_ages, ages, by_cohort, left=0) * (
            1 - converged_share(steps, cohort_years)
        )
        start = history.start[:, None]
        return -np.expm1(np.log1p(-start) * np.exp(-falls.cumsum(axis=1))) / start
