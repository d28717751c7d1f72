"""Poisson fits of the closures' curves, for every year and simulation at once.

Rates and exposure are arrays [..., age, year]; ages are a column, and parameters come back as [..., 1, year].
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import xlogy

from ..arrays import Floats
from ..errors import FitError

Curve = Callable[[Sequence[Floats]], tuple[Floats, Sequence[Floats | float]]]
"""Parameters to hazards, and their derivatives in each parameter."""


def logit(mu: Floats) -> Floats:
    return np.log(mu / (1 - mu))


def _product(matrix: Floats, cells: Floats) -> Floats:
    """matrix @ cells. BLAS rounds a column by its position, and a table's rates must not follow its first year."""
    return matrix @ cells if cells.ndim > 2 else sum(map(np.multiply.outer, matrix.T, cells), np.zeros(1))


def stationary_exposure(mu: Floats) -> Floats:
    """The years lived at each age by one life that enters at the first: the weights where no counts exist."""
    alive = np.exp(_product(np.triu(-np.ones((mu.shape[-2], mu.shape[-2] + 1)), 1).T, mu))
    return (alive[..., :-1, :] - alive[..., 1:, :]) / mu


def kannisto_slope(x: Floats, rates: Floats, exposure: Floats) -> Floats:
    """The slope of logit mu = level + slope x."""

    def curve(p: Sequence[Floats]) -> tuple[Floats, Sequence[Floats]]:
        mu = 1 / (1 + np.exp(-p[0] - p[1] * x))
        change = mu * (1 - mu)
        return mu, (change, change * x)

    # Capital simulations close every table, so the usual case is scored here, with its sums as matrix products.
    powers = (x ** np.arange(3)).T

    def solved(weights: Floats, scores: Floats) -> Floats:
        w0, w1, w2 = np.moveaxis(_product(powers, weights), -2, 0)
        s0, s1 = np.moveaxis(_product(powers[:2], scores), -2, 0)
        return np.stack([w2 * s0 - w1 * s1, w0 * s1 - w1 * s0], axis=-2) / (w0 * w2 - w1**2)[..., None, :]

    bounded = np.clip(rates, 1e-9, 0.9)
    weights = exposure * rates * (1 - bounded) ** 2
    with np.errstate(all="ignore"):
        at = start = solved(weights, weights * logit(bounded))
        settled = np.False_
        for _ in range(6):
            spare = 1 / (1 + np.exp(_product(powers[:2].T, at)))
            mu = 1 - spare
            held = exposure * spare
            step = solved(held * spare * mu, held * (rates - mu))
            at = np.where(settled, at, at + step)
            settled = settled | (np.abs(step[..., 1:, :]) < 1e-7)
            if settled.all():
                return at[..., 1:, :]
    return _maximise(curve, [start[..., :1, :], start[..., 1:, :]], rates, exposure)[1]


def fit_makeham(x: Floats, rates: Floats, exposure: Floats) -> list[Floats]:
    """a, b and the slope of mu = a + b exp(slope x). The constant a may be negative."""

    def curve(p: Sequence[Floats]) -> tuple[Floats, Sequence[Floats | float]]:
        growth = np.exp(p[2] * x)
        return p[0] + p[1] * growth, (1.0, growth, p[1] * growth * x)

    level, slope = _line(x, np.log(rates), exposure * rates)
    return _maximise(curve, [np.zeros_like(level), np.exp(level), slope], rates, exposure)


def _total(cells: Floats) -> Floats:
    return cells.sum(axis=-2, keepdims=True)


@np.errstate(all="ignore")
def _line(x: Floats, y: Floats, weights: Floats) -> list[Floats]:
    weights = weights / _total(weights)
    centre = _total(weights * x)
    slope = _total(weights * (x - centre) * y) / _total(weights * (x - centre) ** 2)
    return [_total(weights * y) - slope * centre, slope]


def _solve(matrix: list[list[Floats]], right: list[Floats]) -> list[Floats]:
    """Elimination on the lower triangles of many small symmetric systems, far quicker than LAPACK on each."""
    *rows, last = matrix
    if not rows:
        return [right[0] / last[0]]
    ratios = [entry / last[-1] for entry in last[:-1]]
    reduced = [[entry - ratios[i] * last[j] for j, entry in enumerate(row)] for i, row in enumerate(rows)]
    found = _solve(reduced, [value - ratio * right[-1] for value, ratio in zip(right, ratios, strict=False)])
    return [*found, right[-1] / last[-1] - sum(r * value for r, value in zip(ratios, found, strict=True))]


def _maximise(curve: Curve, point: list[Floats], rates: Floats, exposure: Floats) -> list[Floats]:
    """Fisher scoring. The first rounds take whole steps; a fit that needs more halves those that do not help."""
    with np.errstate(all="ignore"):
        for careful, rounds in ((False, 8), (True, 200)):
            at = point
            for _ in range(rounds):
                mu, slopes = curve(at)
                weighted = [exposure / mu * slope for slope in slopes]
                misfit = rates - mu
                information = [[_total(w * s) for s in slopes[: i + 1]] for i, w in enumerate(weighted)]
                step = _solve(information, [_total(w * misfit) for w in weighted])
                if all(np.all(np.abs(each) < 1e-9) for each in step) and np.all(mu > 0):
                    return [value + each for value, each in zip(at, step, strict=True)]
                share = _helpful_share(curve, at, step, rates, exposure) if careful else 1.0
                at = [value + share * each for value, each in zip(at, step, strict=True)]
    raise FitError(
        "The closure's curve does not fit the rates of every year. Check that the projection stays plausible, "
        "or choose other fit_ages or another closure."
    )


def _helpful_share(
    curve: Curve, at: list[Floats], step: list[Floats], rates: Floats, exposure: Floats
) -> Floats:
    def likelihood(share: Floats | float) -> Floats:
        mu = curve([value + share * each for value, each in zip(at, step, strict=True)])[0]
        return _total(exposure * (xlogy(rates, mu) - mu))

    before = likelihood(0.0)
    share = np.ones(step[0].shape)
    for _ in range(20):
        if not (worse := ~(likelihood(share) >= before - 1e-13 * np.abs(before))).any():
            break
        share[worse] /= 2
    return share
