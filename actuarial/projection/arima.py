"""ARIMA models of a weighted series. The random walk with drift is ARIMA(0,1,0).

A value of weight w is read as the underlying series plus passing noise of variance s^2 (1/w - 1). Its
one-step error then has variance s^2 / w; weight 1 is an exact observation and weight 0 a missing one.
Library ARIMA routines take no such weights, so the exact Gaussian likelihood is written out here.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, toeplitz

from ..arrays import Floats

Order = tuple[int, int, int]
# Partial autocorrelations stay within tanh(3) = 0.995 of zero: stationary and invertible.
BOUND = 3.0


@dataclass(frozen=True, eq=False)
class Process:
    """An ARIMA process of unit variance, observed with `weights` and followed for `horizon` more steps.

    Everything here depends on the weights and the coefficients but not on the values, so one process
    serves any number of series: the last axis of `values` is time.
    """

    weights: Floats
    differences: int = 1
    ar: tuple[float, ...] = ()
    ma: tuple[float, ...] = ()
    constant: bool = True
    horizon: int = 0
    estimated: bool = True
    """Whether `ar` and `ma` came from the series, and so cost degrees of freedom."""

    @cached_property
    def _seen(self) -> np.ndarray:
        return np.flatnonzero(self.weights > 0)

    @cached_property
    def _prior(self) -> tuple[Floats, Floats, Floats]:
        """The covariance of the levels, the path of a unit constant, and the paths of unknown starting values."""
        length = len(self.weights) + self.horizon
        covariance = toeplitz(autocovariances(self.ar, self.ma, length))
        path = np.ones(length)
        for _ in range(self.differences):
            covariance = covariance.cumsum(axis=0).cumsum(axis=1)
            path = path.cumsum()
        return covariance, path, np.vander(np.arange(length, dtype=float), self.differences)

    @cached_property
    def _observed(self) -> tuple[Floats, Floats, Floats, float]:
        """Precision without the starting values, their estimator, its covariance, and the log determinant."""
        covariance, _, starts = self._prior
        seen = self._seen
        factor = cho_factor(
            covariance[np.ix_(seen, seen)] + np.diag(1 / self.weights[seen] - 1), check_finite=False
        )
        inverse = cho_solve(factor, np.eye(len(seen)), check_finite=False)
        pulled = inverse @ starts[seen]
        spread = np.linalg.inv(starts[seen].T @ pulled)
        determinant = 2 * np.log(factor[0].diagonal()).sum() - np.linalg.slogdet(spread)[1]
        # The last term makes the likelihood continuous as a weight falls to 0.
        determinant += np.log(self.weights[seen]).sum()
        return inverse - pulled @ spread @ pulled.T, spread @ pulled.T, spread, float(determinant)

    @cached_property
    def _smoother(self) -> Floats:
        covariance, _, starts = self._prior
        precision, estimator = self._observed[:2]
        return covariance[:, self._seen] @ precision + starts @ estimator

    @property
    def count(self) -> float:
        """The number of differences, each year counted by its weight."""
        return float(self.weights.sum()) - self.differences

    @property
    def freedom(self) -> float:
        """`count`, less the coefficients estimated."""
        return self.count - self.constant - self.estimated * (len(self.ar) + len(self.ma))

    @cached_property
    def information(self) -> float:
        """The drift's variance is s^2 over this: the number of differences, for a plain random walk."""
        path = self._prior[1][self._seen]
        return float(path @ self._observed[0] @ path)

    def drift(self, values: Floats) -> Floats:
        """The generalised least squares estimate of the constant: the mean of the differenced series."""
        contrast = self._observed[0] @ self._prior[1][self._seen] / self.information
        return values[..., self._seen] @ contrast * self.constant

    def squares(self, values: Floats) -> Floats:
        """Sums of squares and products [..., series, series] of the innovations of values [..., series, time]."""
        errors = values[..., self._seen] - self.drift(values)[..., None] * self._prior[1][self._seen]
        return errors @ self._observed[0] @ np.swapaxes(errors, -1, -2)

    def log_likelihood(self, values: Floats) -> float:
        """The exact likelihood of one differenced series, at the best constant and variance."""
        variance = max(float(self.squares(values[None])[0, 0]) / self.count, 1e-300)
        return -(self.count * (np.log(2 * np.pi * variance) + 1) + self._observed[3]) / 2

    def expected(self, values: Floats, drift: Floats) -> Floats:
        """The underlying series given the values, over the observed steps and the horizon."""
        return values[..., self._seen] @ self._smoother.T + drift[..., None] * self.ramp

    @cached_property
    def ramp(self) -> Floats:
        """What a unit of drift adds to `expected`: h after h steps, for a plain random walk."""
        path = self._prior[1]
        return path - self._smoother @ path[self._seen]

    @cached_property
    def noise(self) -> Floats:
        """Turns independent unit shocks into process error [step, shock], from the last step of full weight on."""
        covariance = self._prior[0]
        seen = self._seen
        first = int(np.flatnonzero(self.weights == 1).max(initial=-1)) + 1
        errors = np.eye(len(covariance))[first:]
        errors[:, seen] -= self._smoother[first:]
        passing = self._smoother[first:] * np.sqrt(1 / self.weights[seen] - 1)
        result = np.zeros((len(covariance), len(errors)))
        result[first:] = np.linalg.cholesky(errors @ covariance @ errors.T + passing @ passing.T)
        return result

    def innovations(self, values: Floats) -> Floats:
        """Standardised one-step errors of one series, from the first that the differencing leaves."""
        lost = self.differences
        errors = (values - self.drift(values) * self._prior[1][: len(values)])[self._seen]
        # Factorising the precision from its last row back gives each value's error given those before it.
        factor = np.linalg.cholesky(self._observed[0][lost:, lost:][::-1, ::-1])[::-1, ::-1]
        return np.linalg.solve(factor, (self._observed[0] @ errors)[lost:]).astype(float)


def autocovariances(ar: tuple[float, ...], ma: tuple[float, ...], length: int) -> Floats:
    """The autocovariances at lags 0, 1, ... of a stationary ARMA process with unit innovations."""
    theta = np.array([1, *ma], dtype=float)
    size = max(len(ar), len(ma)) + 1
    psi = theta.copy()
    for lag in range(1, len(psi)):
        psi[lag] += sum(phi * psi[lag - back] for back, phi in enumerate(ar[:lag], 1))
    system, moving = np.eye(size), np.zeros(size)
    for lag in range(size):
        moving[lag] = theta[lag:] @ psi[: max(len(psi) - lag, 0)]
        for back, phi in enumerate(ar, 1):
            system[lag, abs(lag - back)] -= phi
    result = np.linalg.solve(system, moving).tolist()
    for _ in range(size, length):
        result.append(sum(phi * result[-back] for back, phi in enumerate(ar, 1)))
    return np.array(result[:length], dtype=float)


def from_partial(partial: Floats) -> Floats:
    """Autoregressive coefficients from partial autocorrelations (Durbin-Levinson), along the last axis."""
    found = partial.copy()
    for lag in range(1, partial.shape[-1]):
        found[..., :lag] -= partial[..., lag, None] * found[..., lag - 1 :: -1]
    return found


@dataclass(frozen=True, eq=False, repr=False)
class Arima:
    """An ARIMA model fitted to one series. `free` holds its coefficients on an unbounded scale.

    `held` gives the autoregressive and the moving-average coefficients instead, where none is estimated.
    """

    values: Floats
    weights: Floats
    order: Order
    constant: bool
    free: Floats
    held: tuple[tuple[float, ...], tuple[float, ...]] | None = None

    def process(self, horizon: int = 0, free: Floats | None = None, weights: Floats | None = None) -> Process:
        """The fitted process, or the one with other coefficients or weights."""
        weights = self.weights if weights is None else weights
        if self.held:
            return Process(weights, self.order[1], *self.held, self.constant, horizon, estimated=False)
        partial = np.tanh(self.free if free is None else free)
        lags = self.order[0]
        ar = from_partial(partial[:lags])
        ma = -from_partial(partial[lags:])
        return Process(weights, self.order[1], tuple(ar.tolist()), tuple(ma.tolist()), self.constant, horizon)

    @cached_property
    def fitted(self) -> Process:
        """The fitted process, with its `ar` and `ma`."""
        return self.process()

    @property
    def drift(self) -> float:
        """The mean of the differenced series."""
        return float(self.fitted.drift(self.values))

    @property
    def variance(self) -> float:
        """The innovations' variance, on their residual degrees of freedom."""
        return float(self.fitted.squares(self.values[None])[0, 0]) / self.fitted.freedom

    @property
    def log_likelihood(self) -> float:
        """The exact Gaussian likelihood of the differences."""
        return self.fitted.log_likelihood(self.values)

    @property
    def aicc(self) -> float:
        """Akaike's criterion corrected for a short series; the variance counts as a parameter."""
        size = len(self.free) + self.constant + 1
        count = self.fitted.count
        return 2 * size * count / (count - size - 1) - 2 * self.log_likelihood if count > size + 1 else np.inf

    @property
    def near_unit_root(self) -> bool:
        """Chance often puts a maximum there, and a moving average's unit root stops the fan from widening."""
        sides = [-np.array(self.fitted.ar), np.array(self.fitted.ma)]
        return any(np.abs(np.roots([1, *side])).max(initial=0) > 0.99 for side in sides)

    def forecast(self, horizon: int) -> Floats:
        """The expected values of the next steps."""
        return self.process(horizon).expected(self.values, np.asarray(self.drift))[len(self.values) :]

    def updated(self, values: Floats, weights: Floats) -> Arima:
        """The same order on a longer series, with its coefficients searched for from these."""
        return maximised(replace(self, values=values, weights=np.where(np.isfinite(values), weights, 0.0)))

    def draw_coefficients(self, count: int, rng: np.random.Generator) -> Floats:
        """Antithetic draws of `free` from its normal approximation, with a unit prior for flat directions."""
        size = len(self.free)
        step = 1e-3
        if not size:
            return np.zeros((count, 0))
        shifts = np.eye(size) * step

        def loss(shift: Floats) -> float:
            return -self.process(free=self.free + shift).log_likelihood(self.values)

        curvature = [[loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b) for a in shifts] for b in shifts]
        sizes, axes = np.linalg.eigh(np.reshape(curvature, (size, size)) / (2 * step) ** 2)
        normals = rng.standard_normal((count // 2, size))
        draws = (
            np.vstack([normals, -normals]) / normals.std(axis=0) / np.sqrt(np.maximum(sizes, 0) + 1) @ axes.T
        )
        return np.clip(self.free + draws, -BOUND, BOUND)

    def __repr__(self) -> str:
        return (
            f"Arima({self.order}, drift {self.drift:.4g}, variance {self.variance:.4g}, AICc {self.aicc:.2f})"
        )


def maximised(start: Arima) -> Arima:
    if not len(start.free):
        return start
    from scipy.optimize import minimize

    def loss(free: Floats) -> float:
        try:
            return -start.process(free=free).log_likelihood(start.values)
        except np.linalg.LinAlgError:
            return 1e12

    bounds = [(-BOUND, BOUND)] * len(start.free)
    best = minimize(loss, start.free, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-12, "eps": 1e-6})
    return replace(start, free=best.x)
