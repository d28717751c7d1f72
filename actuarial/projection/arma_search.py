"""Maximise an ARIMA likelihood for many versions of a series, or from many starting points, at once."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space, toeplitz

from ..arrays import Bools, Floats, tiles
from .arima import BOUND, Arima, from_partial

# For each coefficient: the fixed points that are tried, and the best of them from which a search starts.
TRIED, STARTS = 40, 2
NUDGE = 1e-7
ROUNDS = 80
# What is left to gain, in log-likelihood.
TOLERANCE = 1e-10


class ArmaSearch:
    """The likelihood is that of `Process`, on contrasts of the series that its unknown start does not move."""

    def __init__(self, model: Arima) -> None:

        self.model = model
        length = len(model.weights)
        differences = model.order[1]
        seen = np.flatnonzero(model.weights > 0)
        contrasts = np.eye(length)[seen]
        if differences:
            contrasts = null_space(np.vander(seen / length, differences).T).T @ contrasts
        summed = contrasts @ np.linalg.matrix_power(np.tri(length), differences)
        noise = (contrasts[:, seen] * (1 / model.weights[seen] - 1)) @ contrasts[:, seen].T
        # Scaled so that the fitted covariance is the identity, which keeps differences of the loss accurate.
        fitted = summed @ toeplitz(self._autocovariances(model.free[None])[0]) @ summed.T + noise
        scale = np.linalg.inv(np.linalg.cholesky(fitted))
        self.contrasts = scale @ contrasts
        summed = scale @ summed
        self.noise = scale @ noise @ scale.T
        self.path = summed.sum(axis=1)
        lagged = np.array([summed[:, : length - lag] @ summed[:, lag:].T for lag in range(length)])
        lagged[1:] += lagged[1:].swapaxes(1, 2)
        self.lagged = lagged.reshape(length, -1)

        steps = 1e-3 * np.eye(len(model.free))
        own = np.tile(self.contrasts @ np.nan_to_num(model.values), (len(steps), 1))
        up, down = (self._slopes(model.free + sign * steps, own)[1] for sign in (1, -1))
        sizes, axes = np.linalg.eigh((up - down + (up - down).T) / 4e-3)
        self.curvature = (axes * np.maximum(sizes, 0.1)) @ axes.T

    def _autocovariances(self, free: Floats) -> Floats:
        """From the stationary covariance of the process in state-space form."""
        lags, _, moving = self.model.order
        count = len(free)
        size = max(lags, moving + 1)
        transition = np.tile(np.eye(size, k=1), (count, 1, 1))
        shock = np.zeros((count, size))
        transition[:, :lags, 0] = from_partial(np.tanh(free[:, :lags]))
        shock[:, 0], shock[:, 1 : moving + 1] = 1, -from_partial(np.tanh(free[:, lags:]))
        twice = np.einsum("sij,skl->sikjl", transition, transition).reshape(count, size**2, size**2)
        products = (shock[:, :, None] * shock[:, None]).reshape(count, -1, 1)
        state = np.linalg.solve(np.eye(size**2) - twice, products)[:, :size]
        found = []
        for _ in self.model.weights:
            found.append(state[:, 0, 0])
            state = transition @ state
        return np.column_stack(found)

    def _losses(self, free: Floats, values: Floats) -> Floats:
        """Minus the log-likelihood at the best drift and variance, less a constant."""
        size = len(self.path)
        autocovariances = self._autocovariances(free)
        losses = np.empty(len(free))
        for part in tiles(len(free), 32):
            # With two more rows, the Cholesky factor also holds the standardised series and path.
            matrix = np.zeros((part.stop - part.start, size + 2, size + 2))
            matrix[:, :size, :size] = (autocovariances[part] @ self.lagged).reshape(
                -1, size, size
            ) + self.noise
            matrix[:, -2, :size], matrix[:, -1, :size] = self.path, values[part]
            matrix[:, -2, -2] = matrix[:, -1, -1] = 1e100
            factor = np.linalg.cholesky(matrix)
            path, errors = factor[:, -2, :size], factor[:, -1, :size]
            if self.model.constant:
                errors = errors - path * ((path * errors).sum(axis=1) / (path**2).sum(axis=1))[:, None]
            determinant = np.log(factor.diagonal(axis1=1, axis2=2)[:, :size]).sum(axis=1)
            losses[part] = self.model.fitted.count / 2 * np.log((errors**2).sum(axis=1)) + determinant
        return losses

    def _slopes(self, free: Floats, values: Floats) -> tuple[Floats, Floats]:
        points = free[:, None] + NUDGE * np.eye(free.shape[1] + 1, free.shape[1], k=-1)
        losses = self._losses(np.concatenate(points), values.repeat(points.shape[1], axis=0)).reshape(
            len(free), -1
        )
        return losses[:, 0], (losses[:, 1:] - losses[:, :1]) / NUDGE

    def coefficients(self, series: Floats) -> tuple[Floats, Bools]:
        """Each version's `free` coefficients, from the model's own, and which searches reached a maximum."""
        return self._search(np.tile(self.model.free, (len(series), 1)), series @ self.contrasts.T, TOLERANCE)

    def highest(self) -> Floats:
        """Near the highest maximum for the model's own series, searched for from fixed points all around."""
        size = len(self.model.free)
        around = np.random.default_rng(0).uniform(-2, 2, (TRIED * size, size))
        values = np.tile(self.contrasts @ np.nan_to_num(self.model.values), (len(around), 1))
        starts = np.vstack([self.model.free, around[self._losses(around, values).argsort()[: STARTS * size]]])
        free, _ = self._search(starts, values[: len(starts)], 1e-5)
        return free[self._losses(free, values[: len(starts)]).argsort()[0]]

    def _search(self, free: Floats, values: Floats, tolerance: float) -> tuple[Floats, Bools]:
        """Bounded BFGS, for each row."""
        count = len(free)
        curvature = np.tile(self.curvature, (count, 1, 1))
        loss, slope = self._slopes(free, values)
        reach = np.ones(count)
        active = np.arange(count)
        settled = np.zeros(count, dtype=bool)
        for _ in range(ROUNDS):
            loose = (np.abs(free[active]) < BOUND) | (free[active] * slope[active] > 0)
            bend = np.where(loose[:, None] & loose[..., None], curvature[active], np.eye(free.shape[1]))
            step = -np.linalg.solve(bend, (slope[active] * loose)[..., None])[..., 0]
            done = -(step * slope[active]).sum(axis=1) < tolerance
            settled[active[done]] = True
            active, step = active[~done], step[~done]
            if not active.size:
                break
            step *= (reach[active] / np.maximum(np.abs(step).max(axis=1) / 0.5, 1))[:, None]
            trial = np.clip(free[active] + step, -BOUND, BOUND)
            new_loss, new_slope = self._slopes(trial, values[active])
            moved = trial - free[active]
            turned = new_slope - slope[active]
            curvature[active] = _updated(curvature[active], moved, turned)
            better = new_loss <= loss[active] + 1e-12
            reach[active] = np.where(better, 1, reach[active] / 3)
            kept = active[better]
            free[kept] = trial[better]
            loss[kept] = new_loss[better]
            slope[kept] = new_slope[better]
        return free, settled


def _updated(curvature: Floats, moved: Floats, turned: Floats) -> Floats:
    """The BFGS update, with Powell's damping to keep the curvature positive."""
    pulled = np.einsum("sij,sj->si", curvature, moved)
    before = (moved * pulled).sum(axis=1) + 1e-300
    seen = (moved * turned).sum(axis=1)
    share = np.minimum(0.8 * before / np.maximum(before - seen, 1e-300), 1)[:, None]
    turned = share * turned + (1 - share) * pulled
    after = (moved * turned).sum(axis=1) + 1e-300
    added = turned / np.sqrt(after)[:, None]
    removed = pulled / np.sqrt(before)[:, None]
    return curvature + added[:, None] * added[..., None] - removed[:, None] * removed[..., None]
