"""Penalised regression on a grid of ages by years, with one basis and one penalty an axis.

The design matrix, a Kronecker product, is never formed. The normal equations are banded, and are built
from products of neighbouring basis functions; only the same band of their inverse is ever needed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded, solve_banded, solve_triangular

from ..arrays import Floats
from ..errors import FitError
from ..optimising import halved_step
from .objective import Objective

UNDETERMINED = (
    "The deaths are too few, or lie in too few ages or years, to fix the curve. "
    "Narrow the ages, pool the years, use fewer intervals or smooth more."
)


@dataclass(frozen=True, eq=False)
class Axis:
    """Basis functions of limited `reach`, with a penalty on differences of their coefficients."""

    basis: Floats
    reach: int = 0
    order: int = 0

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def differences(self) -> Floats:
        """The matrix D of the penalty D'D; it has no rows where there is no penalty."""
        return np.diff(np.eye(self.size), self.order, axis=0) if self.order else np.zeros((0, self.size))


@dataclass(frozen=True, eq=False)
class SmoothFit:
    """The optimum at given smoothing. `factor` is the banded Cholesky factor of its normal equations."""

    coefficients: Floats
    eta: Floats
    lambdas: tuple[float, float]
    loss: float
    penalty: float
    information: Floats
    factor: Floats


class Smoother:
    """Fits one surface. An axis of one cell and one basis function makes it a curve."""

    def __init__(self, age: Axis, year: Axis) -> None:
        self.axes = (age, year)
        spans = [min(max(axis.reach, axis.order), axis.size - 1) for axis in self.axes]
        self._pairs = [_neighbours(axis.basis, span) for axis, span in zip(self.axes, spans, strict=True)]
        self._differences = [axis.differences for axis in self.axes]
        self._roots = [np.linalg.svd(d, compute_uv=False) ** 2 for d in self._differences]
        j, d, k, e = np.meshgrid(
            np.arange(age.size),
            np.arange(-spans[0], spans[0] + 1),
            np.arange(year.size),
            np.arange(-spans[1], spans[1] + 1),
            indexing="ij",
        )
        inside = (j + d >= 0) & (j + d < age.size) & (k + e >= 0) & (k + e < year.size)
        # Pairs beyond both the bases' reach and the penalties' are zero, and would only widen the band.
        inside &= ((abs(d) <= age.reach) & (abs(e) <= year.reach)) | (d == 0) | (e == 0)
        first = j * year.size + k
        second = (j + d) * year.size + k + e
        self._layout = (j.shape[0] * j.shape[1], j.shape[2] * j.shape[3])
        self._cells = np.flatnonzero(inside)
        self._places = (abs(first - second)[inside], np.minimum(first, second)[inside])
        self._band = (int(self._places[0].max()) + 1, age.size * year.size)
        rough = [_neighbours(d, span).sum(axis=0) for d, span in zip(self._differences, spans, strict=True)]
        same = [_neighbours(np.eye(a.size), s).sum(axis=0) for a, s in zip(self.axes, spans, strict=True)]
        self._penalties = (
            self._banded(np.outer(rough[0], same[1])),
            self._banded(np.outer(same[0], rough[1])),
        )

    def _banded(self, products: Floats) -> Floats:
        band = np.zeros(self._band)
        band[self._places] = products.ravel()[self._cells]
        return band

    def surface(self, coefficients: Floats) -> Floats:
        """The predictor on the grid, for one set of coefficients or a batch."""
        return self.axes[0].basis @ coefficients @ self.axes[1].basis.T

    def _roughness(self, coefficients: Floats, lambdas: Sequence[float]) -> tuple[float, Floats]:
        """The penalty and half its gradient, from differences, which stay exact under heavy smoothing."""
        down = self._differences[0] @ coefficients
        across = coefficients @ self._differences[1].T
        slope = lambdas[0] * self._differences[0].T @ down + lambdas[1] * across @ self._differences[1]
        return float(lambdas[0] * (down**2).sum() + lambdas[1] * (across**2).sum()), slope

    def _solve(
        self, weights: Floats, penalty: Floats, cells: Floats, pull: Floats | float
    ) -> tuple[Floats, Floats]:
        right = self.axes[0].basis.T @ cells @ self.axes[1].basis - pull
        normal = self._banded(self._pairs[0].T @ weights @ self._pairs[1]) + penalty
        try:
            factor = cholesky_banded(normal, lower=True)
        except (LinAlgError, ValueError):
            raise FitError(UNDETERMINED) from None
        if np.any(factor[0] ** 2 < 1e-14 * normal[0]):
            raise FitError(UNDETERMINED)
        return cho_solve_banded((factor, True), right.ravel(), check_finite=False).reshape(
            right.shape
        ), factor

    def regress(self, values: Floats, weights: Floats, lambdas: Sequence[float]) -> Floats:
        """The coefficients (B'WB + P)^-1 B'Wy."""
        penalty = lambdas[0] * self._penalties[0] + lambdas[1] * self._penalties[1]
        return self._solve(weights, penalty, weights * values, 0.0)[0]

    def fit(self, objective: Objective, lambdas: Sequence[float], start: Floats | None = None) -> SmoothFit:
        """Penalised Fisher scoring, halving any step that does not improve."""
        penalty = lambdas[0] * self._penalties[0] + lambdas[1] * self._penalties[1]
        coefficients = self.regress(*objective.start(), lambdas) if start is None else start

        def evaluate(point: Floats) -> tuple[float, tuple[Floats, float, float]]:
            eta = self.surface(point)
            loss = objective.loss(eta)
            roughness = self._roughness(point, lambdas)[0]
            return loss + roughness, (eta, loss, roughness)

        value, (eta, loss, roughness) = evaluate(coefficients)
        for _ in range(100):
            score, information = objective.working(eta)
            step, factor = self._solve(information, penalty, score, self._roughness(coefficients, lambdas)[1])
            trial = halved_step(evaluate, coefficients, step, value + 1e-9 * (abs(value) + 1))
            if trial is None:
                break
            coefficients, value = trial.point, trial.loss
            eta, loss, roughness = trial.state
            if np.abs(step).max() < 1e-7:
                pair = (float(lambdas[0]), float(lambdas[1]))
                return SmoothFit(coefficients, eta, pair, loss, roughness, information, factor)
        raise FitError(f"The smoothing did not converge. {UNDETERMINED}")

    def variance(self, fit: SmoothFit) -> Floats:
        """The variance of the predictor in each cell, at a dispersion of 1."""
        products = np.zeros(self._layout)
        products.ravel()[self._cells] = _inverse_band(fit.factor)[self._places]
        return self._pairs[0] @ products @ self._pairs[1].T

    def dimension(self, fit: SmoothFit) -> float:
        """The effective dimension: the trace of the hat matrix."""
        return float((self.variance(fit) * fit.information).sum())

    def log_determinants(self, fit: SmoothFit) -> float:
        """log |B'WB + P| - log |P|, the latter over the penalty's positive eigenvalues, as REML needs."""
        age, year = (
            np.pad(smoothing * roots, (0, axis.size - len(roots)))
            for smoothing, roots, axis in zip(fit.lambdas, self._roots, self.axes, strict=True)
        )
        values = age[:, None] + year
        return float(2 * np.log(fit.factor[0]).sum() - np.log(values[values > 0]).sum())

    def draw(self, fit: SmoothFit, rng: np.random.Generator, count: int, dispersion: float = 1.0) -> Floats:
        """Predictors [draw, age, year] from the normal approximation to the coefficients' posterior."""
        width, size = fit.factor.shape
        upper = np.zeros_like(fit.factor)
        for offset in range(width):
            upper[width - 1 - offset, offset:] = fit.factor[offset, : size - offset]
        noise = solve_banded((0, width - 1), upper, rng.standard_normal((count, size)).T).T
        return self.surface(
            fit.coefficients + np.sqrt(dispersion) * noise.reshape(-1, *fit.coefficients.shape)
        )


def _neighbours(matrix: Floats, span: int) -> Floats:
    """Row by row, the product of each column with those up to `span` either side of it."""
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(matrix, ((0, 0), (span, span))), 2 * span + 1, 1
    )
    return (matrix[:, :, None] * windows).reshape(len(matrix), matrix.shape[1] * (2 * span + 1))


def _inverse_band(factor: Floats) -> Floats:
    """The band of a matrix's inverse from its Cholesky factor, by Takahashi's recursion in blocks."""
    width, size = factor.shape
    block = max(width, 32)
    result = np.zeros_like(factor)
    later = np.zeros((0, 0))
    for first in reversed(range(0, size, block)):
        count = min(block, size - first)
        columns = np.arange(count)
        rows = np.arange(width)[:, None] + columns
        panel = np.zeros((count + block, count))
        panel[rows, columns] = factor[:, first : first + count]
        inverse = solve_triangular(panel[:count], np.eye(count), lower=True, check_finite=False)
        carried = panel[count : count + len(later)] @ inverse
        below = -later @ carried
        later = inverse.T @ inverse - carried.T @ below
        panel[:count], panel[count : count + len(below)] = later, below
        result[:, first : first + count] = panel[rows, columns]
    return result
