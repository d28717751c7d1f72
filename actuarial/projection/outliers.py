"""Find the years in which one or more series stand far off their own course.

The course is a random walk whose drift may bend, seen through passing noise such as winters and chance. Without
the noise a small population would be full of outliers, and without the bends a change of pace would be one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc, ndtr, softmax

from ..arrays import Bools, Floats, Ints

THRESHOLD = 3.5
FEWEST_YEARS = 10
LONGEST_RUN = 7
# There are many more runs of years than single years, so each must be this much less likely.
RUN_HANDICAP = 20
# The courses that are weighed: variances of the passing noise and of the drift's steps, for each unit of the walk's.
COURSES = ((0, 0), (0.5, 0), (2, 0), (8, 0), (256, 0), (0, 0.05), (1, 0.1), (8, 0.2), (8, 2))
# Outliers inflate the variance and so hide one another. The search looks this far past one that fails.
LOOK_AHEAD = 2
# In standard errors: the year after a shock joins it beyond the first, and its ends leave it within the second.
JOINS, LEAVES = 2.0, 1.0


@dataclass(frozen=True, eq=False)
class Outliers:
    """`gaps` [series, outlying year] are the distances from the course, and `distances` the same in standard errors.

    `shifts` are the years in which the series stepped to a new level and stayed there.
    """

    years: Ints
    gaps: Floats
    distances: Floats
    shifts: tuple[int, ...] = ()


@dataclass(frozen=True)
class _Departure:
    """A run of years at one distance from the course. Without a `last` year it is a lasting shift."""

    first: int
    last: int | None

    def holds(self, years: Ints) -> Bools:
        return (years >= self.first) & (years <= (years[-1] if self.last is None else self.last))


def find_outliers(years: Ints, values: Floats, threshold: float = THRESHOLD) -> Outliers:
    """The outliers of values [series, year]. The years rise, and may have gaps.

    Several series are judged together by their Mahalanobis distance. `threshold` is in standard errors of one
    series of known variance; the test is as rare as that for any number of series and of years.
    """
    if len(years) < FEWEST_YEARS + len(values):
        return Outliers(years[:0], values[:, :0], np.zeros(0))
    series = _Series(years, values)
    departures = _search(series, 2 * float(ndtr(-threshold)))
    outlying, shifts = _marked(years, departures)
    outlying = _with_true_ends(series, outlying, shifts)
    gaps, distances = series.gaps(outlying, shifts)
    return Outliers(years[outlying], gaps, distances, shifts)


def runs_of(years: Ints) -> list[Ints]:
    """The years, split wherever one is skipped."""
    return np.split(years, np.flatnonzero(np.diff(years) > 1) + 1) if len(years) else []


def _search(series: _Series, rarity: float) -> list[_Departure]:
    """Take out the least likely departure, again and again, and keep all up to the last that was rare enough."""
    years = series.years
    taken: list[_Departure] = []
    kept = 0
    while len(taken) <= kept + LOOK_AHEAD:
        outlying, shifts = _marked(years, taken)
        room = len(years) // 3 - int(outlying.sum()) - len(shifts)
        candidates = _candidates(years[~outlying], shifts, min(LONGEST_RUN, room))
        if not candidates:
            break
        columns = np.column_stack([each.holds(years) for each in candidates])
        handicaps = [_handicap(each, int(years[-1])) for each in candidates]
        chances = series.chances(outlying, shifts, columns) * handicaps
        taken.append(candidates[int(chances.argmin())])
        # What is left after a failure has been trimmed of its extremes, which flatters the next.
        if chances.min() < rarity / RUN_HANDICAP ** (len(taken) - kept - 1):
            kept = len(taken)
    return taken[:kept]


def _candidates(years: Ints, shifts: tuple[int, ...], longest: int) -> list[_Departure]:
    """Every short run, and every shift that has lasted too long to be one."""
    if longest < 1:
        return []
    listed = years.tolist()
    runs = [_Departure(first, last) for first in listed for last in listed if 0 <= last - first < longest]
    return runs + [_Departure(first, None) for first in listed[longest + 1 : -longest] if first not in shifts]


def _handicap(departure: _Departure, last_year: int) -> float:
    if departure.last == departure.first:
        return 1
    # Few runs end the series, and those are the ones that a projection starts from.
    return last_year - departure.first if departure.last == last_year else RUN_HANDICAP


def _marked(years: Ints, departures: list[_Departure]) -> tuple[Bools, tuple[int, ...]]:
    """The years of the runs, each of which then has a distance of its own, and the first years of the shifts."""
    outlying = np.zeros(len(years), dtype=bool)
    for run in departures:
        if run.last is not None:
            outlying |= run.holds(years)
    return outlying, tuple(sorted(each.first for each in departures if each.last is None))


def _with_true_ends(series: _Series, outlying: Bools, shifts: tuple[int, ...]) -> Bools:
    """A shock fades, so its later years would not be found on their own, and a run may overshoot its end."""
    outlying = outlying.copy()
    for place in range(1, len(outlying)):
        follows = outlying[place - 1] and series.years[place] - series.years[place - 1] == 1
        if follows and not outlying[place] and outlying.sum() < len(outlying) // 3:
            trial = outlying | (np.arange(len(outlying)) == place)
            gaps, distances = series.gaps(trial, shifts)
            own = int(trial[:place].sum())
            same_side = series.standardised(gaps[:, own]) @ series.standardised(gaps[:, own - 1]) > 0
            outlying[place] = distances[own] > JOINS and same_side
    while outlying.any():
        places = np.flatnonzero(outlying)
        inner = np.isin(places - 1, places) & np.isin(places + 1, places)
        distances = np.where(inner, np.inf, series.gaps(outlying, shifts)[1])
        if distances.min() >= LEAVES:
            break
        outlying[places[distances.argmin()]] = False
    return outlying


class _Series:
    """Generalised least squares on a level, a drift, and a term for each outlying year and each shift."""

    def __init__(self, years: Ints, values: Floats) -> None:
        self.years = years
        self.spread = np.maximum(np.diff(values).std(axis=1), 1e-12)
        self.values = self.standardised((values - values[:, :1]).T)
        time = years - years[0] + 1.0
        self.trend = np.column_stack([np.ones(len(years)), time - time.mean()])
        earlier, later = np.minimum.outer(time, time), np.maximum.outer(time, time)
        bends = earlier**2 * (3 * later - earlier) / 6
        covariances = np.array(
            [earlier + noise * np.eye(len(years)) + bend * bends for noise, bend in COURSES]
        )
        self.precisions = np.linalg.inv(covariances)
        self.log_determinants = np.linalg.slogdet(covariances)[1]

    def standardised(self, values: Floats) -> Floats:
        """Values [..., series] in units of their yearly changes."""
        return values / self.spread

    def _regression(self, outlying: Bools, shifts: tuple[int, ...]) -> _Regression:
        steps = self.years[:, None] >= np.array(shifts)
        terms = np.hstack([np.eye(len(self.years))[:, outlying], steps, self.trend])
        pulled = self.precisions @ terms
        information = terms.T @ pulled
        # Two shifts around a run of outlying years can be the same term.
        information += 1e-12 * np.eye(terms.shape[1])
        covariance = np.linalg.inv(information).astype(float)
        left = self.precisions - pulled @ covariance @ pulled.swapaxes(1, 2)
        # The ridge is for series that have no noise, or that repeat one another.
        squares = self.values.T @ left @ self.values + 1e-9 * np.eye(len(self.spread))
        freedom = len(self.years) - terms.shape[1]
        determinants = len(self.spread) * (self.log_determinants + np.linalg.slogdet(information)[1])
        estimates = covariance @ pulled.swapaxes(1, 2) @ self.values
        return _Regression(estimates, covariance, left, squares, freedom, determinants)

    def chances(self, outlying: Bools, shifts: tuple[int, ...], columns: Bools) -> Floats:
        """The p-value of Hotelling's test for each of these terms, averaged over the courses by their likelihood."""
        fit = self._regression(outlying, shifts)
        count = len(self.spread)
        pulled = fit.left @ columns
        information = np.maximum((pulled * columns).sum(axis=1), 1e-9)
        scores = self.values.T @ pulled
        explained = (scores * np.linalg.solve(fit.squares, scores)).sum(axis=1) / information
        unexplained = np.clip(1 - explained, 1e-12, 1)
        squares = np.linalg.slogdet(fit.squares)[1][:, None] + np.log(unexplained)
        deviances = (fit.freedom - 1) * squares + fit.determinants[:, None] + count * np.log(information)
        freedom = fit.freedom - count
        p_values = fdtrc(count, freedom, (1 / unexplained - 1) * freedom / count)
        return (softmax(-deviances / 2, axis=0) * p_values).sum(axis=0)

    def gaps(self, outlying: Bools, shifts: tuple[int, ...]) -> tuple[Floats, Floats]:
        """The gaps [series, outlying year] and their Mahalanobis distances, on the likeliest course."""
        fit = self._regression(outlying, shifts)
        count = int(outlying.sum())
        best = int((fit.freedom * np.linalg.slogdet(fit.squares)[1] + fit.determinants).argmin())
        gaps = fit.estimates[best, :count].T
        squared = (gaps * np.linalg.solve(fit.squares[best] / fit.freedom, gaps)).sum(axis=0)
        return gaps * self.spread[:, None], np.sqrt(squared / fit.covariance[best].diagonal()[:count])


@dataclass(frozen=True, eq=False)
class _Regression:
    """Each array starts with an axis of the courses. `left` is the precision that the terms leave."""

    estimates: Floats
    covariance: Floats
    left: Floats
    squares: Floats
    freedom: int
    determinants: Floats
