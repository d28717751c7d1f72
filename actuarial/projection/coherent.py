"""Li-Lee's time series: a random walk with drift for the group, and an AR(1) for each deviation from it.

    K(t+1) = K(t) + theta + e        k(t+1) = c + phi k(t) + d

The errors of all the series, of both sexes where both are known, are jointly normal. The coefficients are then
those of seemingly unrelated regressions, which differ from those of separate ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from ..arrays import Bools, Floats, Ints
from ..errors import FitError, GraduantError
from ..population.fit import PopulationFit
from ..population.li_lee import INDICES, LiLee
from ..population.models import fit_population
from ..population.weights import year_weights
from .arima import Arima
from .indices import Errors, Indices, square_root, unit_errors

FEWEST_CHANGES = 10
CLEARLY_REVERTING = 0.99
GAP_ROUNDS = 3
MOST_ROUNDS = 1000


@dataclass(frozen=True, eq=False)
class System:
    """The series that are estimated together, in an order that is the same for either sex.

    `values` is [series, year]. `reverts` marks the deviations. `own` has the places of this sex's two indices, and
    `other` those of the other sex's.
    """

    values: Floats
    reverts: Bools
    own: list[int]
    other: list[int]

    @classmethod
    def of(cls, surface: LiLee, sex: str | None) -> System:
        if surface.other_sex is None:
            return cls(surface.period, np.array([False, True]), [0, 1], [])
        first = surface.period
        second = surface.other_sex.period
        if sex == "female":
            first, second = second, first
        if surface.sexes_are_group:
            values = np.vstack([first, second[1:]])
            places = [[0, 1], [0, 2]]
        else:
            values = np.vstack([first, second])
            places = [[0, 1], [2, 3]]
        reverts = np.isin(np.arange(len(values)), [deviation for _, deviation in places])
        own, other = places[::-1] if sex == "female" else places
        return cls(values, reverts, own, other)

    def changes(self, weights: Floats, slopes: Floats | None = None) -> Changes:
        """Between years with these weights. `slopes` say how each series carries over a gap; by default in full."""
        weights = np.where(np.isfinite(self.values).all(axis=0), weights, 0)
        pairs = []
        for earlier in np.flatnonzero(weights):
            between = 0.0
            for later in range(earlier + 1, len(weights)):
                if (weight := min(weights[earlier], weights[later]) - between) > 0:
                    pairs.append((earlier, later, weight))
                between = max(between, weights[later])
                if between >= weights[earlier]:
                    break
        earlier, later, counted = np.reshape(pairs, (-1, 3)).T
        lags = np.arange(len(weights))
        slopes = np.ones(len(self.values)) if slopes is None else np.clip(slopes, -1, 1)
        carried = slopes[:, None] ** lags
        gaps = (later - earlier - 1).astype(int)
        reach = carried.cumsum(axis=1)[:, gaps]
        spread = np.sqrt((carried**2).cumsum(axis=1)[:, gaps])
        return Changes(earlier.astype(int), later.astype(int), counted, reach, spread)


@dataclass(frozen=True, eq=False)
class Changes:
    """The changes from `earlier` to `later` years that the regressions explain, and their `weights`.

    A change counts by the lesser weight of its ends, less the greatest of any year between them. So a year of weight
    0 is passed over, and one of weight w is passed over by the share 1 - w. Over a gap, a series moves `reach` times
    as far as in one year, with `spread` times the error; both are [series, change].
    """

    earlier: Ints
    later: Ints
    weights: Floats
    reach: Floats
    spread: Floats

    def columns(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """What multiplies the constant, what multiplies the slope less 1, and the change: each of one variance."""
        before = values[..., self.earlier]
        scale = np.broadcast_to(self.reach / self.spread, before.shape)
        return scale, scale * before, (values[..., self.later] - before) / self.spread


@dataclass(frozen=True, eq=False)
class Regressions:
    """Each series' next value is its constant plus its slope times this one. Arrays are [..., series].

    `error_covariance` [..., coefficient, coefficient] is that of the constants and then of the deviations' slopes.
    """

    constants: Floats
    slopes: Floats
    covariance: Floats
    error_covariance: Floats
    settled: Bools


def joint_regressions(
    values: Floats, reverts: Bools, changes: Changes, start: Floats | None = None, tolerance: float = 1e-10
) -> Regressions:
    """Maximum likelihood for values [..., series, year].

    Generalised least squares alternates with the residuals' covariance, from `start` if that is known.
    """
    size = len(reverts)
    constants, lagged, moves = changes.columns(values)
    rows = np.concatenate([constants, lagged[..., reverts, :], moves], axis=-2)
    moments = (rows * changes.weights) @ np.swapaxes(rows, -1, -2)
    # Versions run along the last axis from here on, so that each operation serves them all.
    batch = moments.shape[:-2]
    moments = np.ascontiguousarray(np.moveaxis(moments.reshape(-1, *moments.shape[-2:]), 0, -1))
    equation = np.append(np.arange(size), np.flatnonzero(reverts))
    count = len(equation)
    squares = moments[:count, :count]
    products = moments[:count, count:]
    totals = moments[count:, count:]

    def by_series(terms: Floats) -> Floats:
        """Add the rows of each series' coefficients."""
        sums = terms[:size].copy()
        sums[reverts] += terms[size:]
        return sums

    covariance = np.broadcast_to((np.eye(size) if start is None else start)[..., None], totals.shape)
    coefficients = np.full((count, moments.shape[-1]), np.inf)
    for _ in range(MOST_ROUNDS):
        precision = _inverses(covariance)[equation]
        errors = _inverses(precision[:, equation] * squares)
        previous = coefficients
        coefficients = (errors * (precision * products).sum(axis=1)).sum(axis=1)
        explained = by_series(coefficients[:, None] * products)
        fitted = by_series(by_series(coefficients[:, None] * squares * coefficients).swapaxes(0, 1))
        covariance = (totals - explained - explained.swapaxes(0, 1) + fitted) / changes.weights.sum()
        moved = np.abs(coefficients - previous).max(axis=0)
        if not (moved >= tolerance).any():
            break
    slopes = np.ones(coefficients[:size].shape)
    slopes[reverts] += coefficients[size:]

    def by_version(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, -1, 0).reshape((*batch, *values.shape[:-1]))

    found = (coefficients[:size], slopes, covariance, errors, np.less(moved, tolerance))  # pyright: ignore[reportPossiblyUnboundVariable]
    return Regressions(*map(by_version, found))


def _inverses(matrices: Floats) -> Floats:
    """Of small positive definite matrices [row, column, version], by Gauss-Jordan; NaN for any other matrix.

    LAPACK would take them one at a time, at several times the cost.
    """
    swept = matrices.copy()
    for place in range(len(swept)):
        pivot = np.where(swept[place, place] > 0, swept[place, place], np.nan)
        column = swept[:, place].copy()
        swept[:, place] = 0
        swept[place, place] = 1
        row = swept[place] / pivot
        swept -= column[:, None] * row
        swept[place] = row
    return swept


def estimated(system: System, drift_weights: Floats) -> Regressions:
    """The regressions of one system, or the reason why it has none."""
    changes = system.changes(drift_weights)
    if changes.weights.sum() < FEWEST_CHANGES:
        raise FitError(
            f"Li-Lee's time series need {FEWEST_CHANGES} yearly changes of full weight, but there are "
            f"{changes.weights.sum():g}. Fit more years."
        )
    found = joint_regressions(system.values, system.reverts, changes)
    # How far a deviation returns over a gap depends on the slope that is being estimated.
    for _ in range(GAP_ROUNDS if found.settled and (changes.reach > 1).any() else 0):
        changes = system.changes(drift_weights, found.slopes)
        found = joint_regressions(system.values, system.reverts, changes, found.covariance)
    if found.settled:
        return found
    raise FitError(
        "The errors of Li-Lee's time series cannot be told apart. Fit more years, or another group."
    )


def require_reverting(fit: PopulationFit, phi: float) -> None:
    """Refuse a deviation that does not die away, and name a first year from which it does, if there is one."""
    if abs(phi) < 1:
        return
    years = fit.surface.years
    later_starts = [year for year in years[1 : -2 * FEWEST_CHANGES + 1].tolist() if year % 5 == 0]
    found = ((year, _persistence_from(fit, year)) for year in later_starts)
    first_year, then = next(
        ((year, each) for year, each in found if abs(each) < CLEARLY_REVERTING), (None, phi)
    )
    fix = (
        f"Try another first year: phi is {then:.4f} when fitted from {first_year}."
        if first_year
        else "Try another first year, other ages or another group, or fit lee_carter."
    )
    raise FitError(
        f"Li-Lee's phi is {phi:.4f}, so the deviation from the group would grow without limit instead of dying "
        f"away. {fix}"
    )


def _persistence_from(fit: PopulationFit, first_year: int) -> float:
    years = fit.surface.years
    weights = fit.weights[:, years >= first_year]
    try:
        later = fit_population(
            fit.experience.subset(years=(first_year, years[-1])), fit.model, weights=weights, **fit.options
        )
        later.require_converged()
        assert isinstance(later.surface, LiLee)
        system = System.of(later.surface, fit.experience.sex)
        return float(estimated(system, year_weights(weights)).slopes[system.own[1]])
    except GraduantError:
        return np.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class CoherentIndices(Indices):
    """The joint forecast of a Li-Lee system, of which one sex takes its two indices.

    Both sexes draw the whole system, so with the same normals their paths are those of one future. A slope that
    a draw or a refit takes beyond 1 is held there: the deviation then stays, but does not explode.
    """

    system: System
    weights: Floats
    regressions: Regressions

    @classmethod
    def of(
        cls,
        system: System,
        weights: Floats,
        horizon: int,
        windows: tuple[Floats, Floats],
        lost: Floats | float,
    ) -> CoherentIndices:
        """`windows` are the years' weights in the coefficients and in the covariance."""
        found = estimated(system, windows[0])
        group, deviation = system.values[system.own]
        slope = np.clip(found.slopes[system.own[1]], -1 + 1e-9, 1 - 1e-9)
        models = [
            Arima(group, weights, (0, 1, 0), True, np.zeros(0)),
            Arima(deviation, weights, (1, 0, 0), True, np.arctanh([slope])),
        ]
        return cls(models, horizon, *windows, lost, system=system, weights=weights, regressions=found)

    def on(self, values: Floats) -> CoherentIndices:
        """With other values of this sex's indices. A refit may have turned the sign of its deviation."""
        changed = self.system.values.copy()
        changed[self.system.own] = values
        windows = self.drift_weights, self.volatility_weights
        return self.of(replace(self.system, values=changed), self.weights, self.horizon, windows, self.lost)

    @property
    def persistence(self) -> float:
        """phi: the share of this sex's deviation that is left after a year."""
        return float(self.regressions.slopes[self.system.own[1]])

    @cached_property
    def drift(self) -> Floats:
        """The group's drift, and the level to which the deviation returns."""
        theta, constant = self.regressions.constants[self.system.own]
        return np.array([theta, constant / (1 - self.persistence)])

    @property
    def drift_errors(self) -> Floats:
        group, deviation = self.system.own
        errors = self.regressions.error_covariance
        places = [deviation, self._slope_place(deviation)]
        gradient = np.array([1, self.drift[1]]) / (1 - self.persistence)
        return np.sqrt([errors[group, group], gradient @ errors[np.ix_(places, places)] @ gradient])

    def _slope_place(self, series: int) -> int:
        return len(self.system.reverts) + int(self.system.reverts[:series].sum())

    @cached_property
    def system_covariance(self) -> Floats:
        """Residual cross-products over the number of yearly changes, in the window of the volatility."""
        found = self.regressions
        changes = self.system.changes(self.volatility_weights, found.slopes)
        if changes.weights.sum() <= len(found.slopes):
            raise FitError("The window of the volatility has too few years. Widen it.")
        constants, lagged, moves = changes.columns(self.system.values)
        residuals = moves - found.constants[:, None] * constants - (found.slopes[:, None] - 1) * lagged
        return (residuals * changes.weights) @ residuals.T / changes.weights.sum()

    @cached_property
    def covariance(self) -> Floats:
        return self.system_covariance[np.ix_(self.system.own, self.system.own)]

    @cached_property
    def _origin(self) -> int:
        """The last year of full weight, from which the forecast runs."""
        return int(np.flatnonzero((self.weights == 1) & np.isfinite(self.system.values).all(axis=0))[-1])

    @cached_property
    def _gains(self) -> Floats:
        """How far each later year's own value [series, step] corrects the forecast: a Kalman filter's gain."""
        weights = np.append(self.weights, np.zeros(self.horizon))[self._origin + 1 :]
        gains = np.zeros((len(self.system.values), len(weights)))
        variance = np.zeros(len(gains))
        for step, weight in enumerate(weights):
            variance = self._held(self.regressions.slopes) ** 2 * variance + 1
            gains[:, step] = weight * variance / (weight * variance + 1 - weight)
            variance = variance * (1 - gains[:, step])
        return gains

    @staticmethod
    def _held(slopes: Floats) -> Floats:
        return np.clip(slopes, -1, 1)

    @cached_property
    def central(self) -> Floats:
        return self.system_central[self.system.own]

    @cached_property
    def system_central(self) -> Floats:
        """Every series of the system over the fitted years and the horizon."""
        return self.system_paths(np.zeros((1, len(self._gains), 2 + self._gains.shape[1])))[0]

    def process_covariance(self) -> Floats:
        own = self.system.own
        slopes = self._held(self.regressions.slopes[own])
        result = np.zeros((self.central.shape[1], 2, 2))
        for step, gains in enumerate(self._gains[own].T, self._origin + 1):
            ahead = result[step - 1] * np.outer(slopes, slopes) + self.covariance
            result[step] = ahead * np.sqrt(np.outer(1 - gains, 1 - gains))
        return result * self._unknown[:, None, None]

    def normals(self, count: int, rng: np.random.Generator, errors: Errors = "both") -> Floats:
        """Unit errors [simulation, series, place]: those of the constant and the slope, and then each step's."""
        size, steps = self._gains.shape
        return unit_errors(rng, errors, count, size, parameters=2, steps=steps)

    def simulate(
        self,
        count: int,
        rng: np.random.Generator,
        errors: Errors = "both",
        bayesian: bool = False,
        normals: Floats | None = None,
    ) -> Floats:
        normals = self.normals(count, rng, errors) if normals is None else normals
        return self.system_paths(normals)[:, self.system.own]

    def system_paths(self, normals: Floats) -> Floats:
        """Paths [simulation, series, year] of the whole system."""
        system = self.system
        found = self.regressions
        size = len(self.system.values)
        unit_errors = np.hstack([normals[:, :, 0], normals[:, system.reverts, 1]])
        errors = unit_errors @ square_root(found.error_covariance).T
        constants = found.constants + errors[:, :size]
        slopes = np.tile(found.slopes, (len(normals), 1))
        slopes[:, system.reverts] += errors[:, size:]
        slopes = self._held(slopes)
        shocks = square_root(self.system_covariance) @ normals[..., 2:]

        known = np.pad(system.values, ((0, 0), (0, self.horizon)), constant_values=np.nan)
        paths = np.empty((len(normals), *known.shape))
        paths[..., : self._origin + 1] = [_bridged(series) for series in known[:, : self._origin + 1]]
        noise = np.zeros(slopes.shape)
        expected = paths[..., self._origin]
        for step, gains in enumerate(self._gains.T):
            year = self._origin + 1 + step
            expected = (1 - gains) * (constants + slopes * expected) + gains * np.nan_to_num(known[:, year])
            noise = np.sqrt(1 - gains) * (slopes * noise + shocks[..., step])
            paths[..., year] = expected + noise
        paths -= (constants * ~system.reverts)[..., None] * self.lost
        # A year that was only down-weighted keeps its own value.
        return np.where(self._unknown | np.isnan(known), paths, known)

    def to_frame(self, sex: str | None) -> pl.DataFrame:
        """A row for each of this sex's indices: its coefficients, and its errors' covariance with every series."""
        system, found = self.system, self.regressions
        errors = np.sqrt(found.error_covariance.diagonal())
        group, deviation = system.own
        other_sex = "male" if sex == "female" else "female"
        columns = {
            "series": INDICES,
            "constant": found.constants[system.own],
            "constant_error": errors[system.own],
            "phi": [None, self.persistence],
            "phi_error": [None, float(errors[self._slope_place(deviation)])],
        }
        for whose, places in ((sex or "total", system.own), (other_sex, system.other)):
            for name, place in zip(INDICES, places, strict=False):
                columns[f"covariance_{whose}_{name}"] = self.system_covariance[[group, deviation], place]
        return pl.DataFrame(columns)


def _bridged(series: Floats) -> Floats:
    known = np.flatnonzero(np.isfinite(series))
    return np.interp(np.arange(len(series)), known, series[known])
