"""Projections that carry one year's death probabilities forward by reduction factors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..arrays import Floats, Frame, Ints, as_polars, grid, whole_numbers
from ..errors import InputError
from ..population.surface import Surface
from ..table import MortalityTable

ByAge = float | Mapping[int, float]
"""One number, or points by age that are joined by lines."""


@dataclass(frozen=True, eq=False)
class History:
    """Fitted q by age and year up to the base year, the years' weights, and the base year's starting rates."""

    ages: Ints
    years: Ints
    q: Floats
    weights: Floats
    start: Floats
    surface: Surface | None = None

    def improvement(self, span: int) -> Floats:
        """The yearly fall in log q at each age: a weighted regression over the last `span` years."""
        weights = self.weights[-span:]
        if span > len(self.years) or np.count_nonzero(weights) < 2:
            raise InputError(
                f"The recent trend needs {span} years up to {self.years[-1]}, two of them with weight, but the "
                f"fit starts in {self.years[0]}. Change `trend_years`, or fit more years."
            )
        recent = self.years[-span:] - self.years[-1]
        return -np.polyfit(recent, np.log(self.q[:, -span:]).T, 1, w=np.sqrt(weights))[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class Improvement(ABC):
    """A rule for q(x, base year + h) / q(x, base year). The base defaults to the last year of full weight."""

    title: ClassVar[str]
    base_year: int | None = None

    @abstractmethod
    def factors(self, history: History, steps: Ints) -> Floats:
        """The factors by age, for `steps` = 1, 2, ... years after the base year."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Exponential(Improvement):
    """exp(-rate h). `rate` is one number, or points by age joined by lines; by default the recent trend."""

    title = "exponential reduction"
    rate: float | Mapping[int, float] | None = None
    trend_years: int = 10

    def factors(self, history: History, steps: Ints) -> Floats:
        rates = (
            history.improvement(self.trend_years) if self.rate is None else rates_at(self.rate, history.ages)
        )
        return np.exp(-np.outer(rates, steps))


@dataclass(frozen=True, eq=False, kw_only=True)
class ReductionFactors(Improvement):
    """A + (1 - A)(1 - F)^(h/20). From age 60 to 110, A runs from `floor` to 1 and F through `fall`."""

    title = "reduction factors"
    floor: float = 0.13
    fall: tuple[float, float] = (0.55, 0.29)

    def factors(self, history: History, steps: Ints) -> Floats:
        limit = np.interp(history.ages, [60, 110], [self.floor, 1])[:, None]
        fall = np.interp(history.ages, [60, 110], self.fall)[:, None]
        return limit + (1 - limit) * (1 - fall) ** (steps / 20)


@dataclass(frozen=True, eq=False, kw_only=True)
class ImprovementScale(Improvement):
    """Published yearly rates, with columns age, improvement and optionally year.

    The rate of year t multiplies the q of t - 1 by 1 - improvement. The last year's rates continue.
    """

    title = "an improvement scale"
    rates: Frame

    def factors(self, history: History, steps: Ints) -> Floats:
        rows = as_polars(self.rates, ["age", "improvement"])
        dated = "year" in rows.columns and rows["year"].null_count() < rows.height
        wanted = {"age": history.ages, **({"year": history.years[-1] + steps} if dated else {})}
        axes = {name: np.unique(whole_numbers(rows[name].to_numpy(), f"{name}s")) for name in wanted}
        if dated:
            wanted["year"] = np.minimum(wanted["year"], axes["year"][-1])
        for name, values in wanted.items():
            if (missing := np.setdiff1d(values, axes[name])).size:
                raise InputError(
                    f"The improvement scale has no rate for {name} {missing[0]}. Use a scale that covers it, "
                    f"or narrow the fitted {name}s."
                )
        rates = grid(rows, "improvement", axes)[
            np.ix_(*(np.searchsorted(axes[name], wanted[name]) for name in axes))
        ]
        if not np.all(np.abs(rates) < 0.5):
            raise InputError("The improvement scale has a blank or implausible rate. Write 1.5% as 0.015.")
        yearly = 1 - rates.reshape(len(rates), -1)
        return np.cumprod(np.broadcast_to(yearly, (len(rates), len(steps))), axis=1, dtype=float)


@dataclass(frozen=True, eq=False, kw_only=True)
class GoalTable(Improvement):
    """f^h exp(u h (h + 1) / 2), with f the recent trend and u such that q meets `table` in `year` and stays."""

    title = "a goal table"
    table: MortalityTable
    year: int
    trend_years: int = 10

    def factors(self, history: History, steps: Ints) -> Floats:
        if (span := self.year - history.years[-1]) < 1:
            raise InputError(
                f"The goal's year {self.year} must come after the base year {history.years[-1]}."
            )
        goal = -np.expm1(-self.table.hazard(history.ages, self.year))
        if (wrong := (goal <= 0) | (goal >= 1)).any():
            raise InputError(
                f"The goal table's q is 0 or 1 at age {history.ages[wrong][0]}. Narrow the ages."
            )
        trend = -history.improvement(self.trend_years)
        bend = (np.log(goal / history.start) - span * trend) / (span * (span + 1) / 2)
        steps = np.minimum(steps, span)
        return np.exp(np.outer(trend, steps) + np.outer(bend, steps * (steps + 1) / 2))


@dataclass(frozen=True, eq=False, kw_only=True)
class LongTermRate(Improvement):
    """Yearly improvements in q move in a line from the recent trend to `rate`, one number or points by age."""

    title = "a long-term rate"
    rate: float | Mapping[int, float]
    convergence_years: int = 20
    trend_years: int = 10

    def factors(self, history: History, steps: Ints) -> Floats:
        current = -np.expm1(-history.improvement(self.trend_years))
        share = np.minimum(steps / self.convergence_years, 1)
        rates = np.outer(current, 1 - share) + np.outer(rates_at(self.rate, history.ages), share)
        return np.cumprod(1 - rates, axis=1, dtype=float)


@dataclass(frozen=True, eq=False, kw_only=True)
class Constant(Improvement):
    """No improvement: the base year's rates hold for ever."""

    title = "constant rates"

    def factors(self, history: History, steps: Ints) -> Floats:
        return np.ones((len(history.ages), len(steps)))


def rates_at(rate: ByAge, ages: Ints) -> Floats:
    """A yearly improvement at these ages."""
    values = list(rate.values()) if isinstance(rate, Mapping) else [rate]
    if not values or any(not abs(value) < 0.5 for value in values):
        raise InputError("An improvement rate is missing or implausible. Write 1.5% as 0.015.")
    return points_at(rate, ages)


def points_at(setting: ByAge, ages: Ints) -> Floats:
    """A setting at these ages. The first and the last point hold beyond them."""
    points = sorted(setting.items()) if isinstance(setting, Mapping) else [(0, setting)]
    return np.interp(ages, [age for age, _ in points], [value for _, value in points])
