"""Factors on a law's whole hazard that depend on calendar time: a spline, and deaths not yet reported."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .jets import Jet

LATE_TERM = "late_reporting"
TO_EXTRACT = "years_to_extract"
"""The column of observed lives that holds the years from each spell's end to the date of the extract."""
# Years before the extract at which spans are cut, since the share reported changes fastest at the end.
LATE_MARKS = (4, 1, 1 / 4, 1 / 16, 1 / 64)
# Years between knots, among which BIC chooses.
SPACINGS = (math.inf, 10, 5, 3, 2, 1.5, 1, 0.5, 0.25)
DEATHS_A_COEFFICIENT = 30
# In years. A death's half day, and rounding, may reach this far beyond the knots.
SLACK = 0.01


@dataclass(frozen=True)
class TimeSpline:
    """A cubic B-spline that is added to log mu, on equal intervals from `start` to `end`. It is 0 at the start.

    A table takes its mean over `table_years`. Once `held`, it is that mean at any time.
    """

    start: float
    end: float
    intervals: int
    table_years: tuple[int, int]
    held: bool = False

    @classmethod
    def spaced(cls, start: float, end: float, knot_years: float, table_years: Sequence[int]) -> TimeSpline:
        """With knots at most this many years apart."""
        first, last = table_years
        if not start - 1 + SLACK < first <= last < end - SLACK:
            raise InputError(
                f"The spline is never extrapolated, so table_years must lie within the observed years, "
                f"{math.floor(start + SLACK)}-{math.floor(end - SLACK)}. Choose among those."
            )
        return cls(start, end, max(math.ceil((end - start - SLACK) / knot_years), 1), (first, last))

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> TimeSpline:
        return cls(saved["start"], saved["end"], saved["intervals"], tuple(saved["table_years"]))

    @property
    def terms(self) -> list[str]:
        """The count is part of each name, since splines on other knots share no term."""
        count = self.intervals + 2
        return [f"time[{place + 1} of {count}]" for place in range(count)]

    @property
    def spacing(self) -> float:
        """The years between knots."""
        return (self.end - self.start) / self.intervals

    @cached_property
    def knots(self) -> Floats:
        return np.linspace(self.start, self.end, self.intervals + 1)

    def columns(self, time: Floats) -> Floats:
        """Each term's value at these times."""
        if self.held:
            return np.broadcast_to(self.table_mean[:, None], (len(self.table_mean), len(time)))
        if time.size and not self.start - SLACK <= time.min() <= time.max() <= self.end + SLACK:
            raise InputError(
                f"The spline in calendar time runs from {self.start:.2f} to {self.end:.2f}, and is never "
                "extrapolated. Leave out the year, to get the level of the table."
            )
        from scipy.interpolate import BSpline

        knots = np.pad(self.knots, 3, mode="edge")
        # The slack alone is extrapolated. SciPy's own check of the bounds is most of its time.
        return BSpline.design_matrix(time, knots, 3, extrapolate=True).T.toarray()[1:]

    @cached_property
    def table_mean(self) -> Floats:
        """Each term's mean over the observed part of `table_years`, by the midpoint rule."""
        first, last = self.table_years
        edges = np.linspace(max(first, self.start), min(last + 1, self.end), 2001)
        return replace(self, held=False).columns((edges[1:] + edges[:-1]) / 2).mean(axis=1)


def spline_by_bic(edges: Floats, deaths: Floats, expected: Floats, table_years: Sequence[int]) -> TimeSpline:
    """The knots that best explain the deaths between these times, beside those of a fit without a spline."""
    observed = expected > 0
    middles = ((edges[1:] + edges[:-1]) / 2)[observed]
    deaths, expected = deaths[observed], expected[observed]

    def bic(spline: TimeSpline) -> float:
        design = np.vstack([np.ones(len(middles)), spline.columns(middles)]).T
        log_ratios = np.log((deaths + 0.5) / (expected + 0.5))
        for _ in range(8):
            fitted = expected * np.exp(log_ratios)
            roots = np.sqrt(fitted)
            working = log_ratios + deaths / fitted - 1
            log_ratios = np.clip(
                design @ np.linalg.lstsq(design * roots[:, None], working * roots)[0], -10, 10
            )
        log_likelihood = deaths @ log_ratios - expected @ np.exp(log_ratios)
        return float(np.log(deaths.sum()) * len(spline.terms) - 2 * log_likelihood)

    fewest, *others = dict.fromkeys(
        TimeSpline.spaced(edges[0], edges[-1], each, table_years) for each in SPACINGS
    )
    affordable = [each for each in others if DEATHS_A_COEFFICIENT * len(each.terms) <= deaths.sum()]
    return min([fewest, *affordable], key=bic)


def reported_share(time_left: Floats, log_pace: Floats, predictor: int, derivatives: bool) -> Jet:
    """1 - exp(-s e^l), with s the years left to the extract. Delays are exponential, with a mean of e^-l years."""
    reach = time_left * np.exp(log_pace)
    share = -np.expm1(-reach)
    if not derivatives:
        return Jet(share)
    slope = reach * np.exp(-reach)
    return Jet(share, {predictor: slope}, {(predictor, predictor): slope * (1 - reach)})


def spline_factor(log_factor: Floats, predictor: int, derivatives: bool) -> Jet:
    """The spline as a factor on the hazard."""
    factor = np.exp(log_factor)
    return Jet(factor, {predictor: factor}, {(predictor, predictor): factor}) if derivatives else Jet(factor)
