"""Choose the weights of the penalties on effects that are smooth across ages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from ..arrays import Floats
from ..errors import InputError
from ..graduation.splines import spline_axis
from .family import estimate
from .fit import Estimate, coefficient_frame
from .solver import Effect, Problem, Solution, Term

Criterion = Literal["bic", "aic"]
# Powers of ten, relative to the information in the data for one coefficient.
POWERS = np.arange(-4.0, 6.5)


def smoothed(
    plain: Solution,
    names: Sequence[str],
    intervals: int | None,
    lambdas: float | Sequence[float] | None,
    criterion: Criterion,
) -> Estimate:
    """The `plain` model again, with its effects of these names as cubic B-splines under a second-order penalty.

    `lambdas` has the weight of each penalty; without it, `criterion` chooses them.
    """
    cells = plain.problem.cells
    axis = spline_axis(cells.centres, intervals)
    roughness = axis.differences.T @ axis.differences

    def solve(weights: Floats) -> Solution:
        penalties = dict(zip(names, weights, strict=True))

        def restarted(effect: Effect) -> Effect:
            start = plain.values(effect)
            if effect.name not in penalties:
                return replace(effect, start=start)
            # The basis holds the constants, so least squares keeps a constraint on the sum.
            start = np.linalg.lstsq(axis.basis, start)[0]
            return replace(effect, start=start, basis=axis.basis, penalty=penalties[effect.name] * roughness)

        terms = [
            Term(restarted(term.effect), term.loading and restarted(term.loading))
            for term in plain.problem.terms
        ]
        return Problem(cells, terms).solve()

    if lambdas is None:
        cost = 2.0 if criterion == "aic" else float(np.log(cells.weights.sum()))
        chosen = _chosen(solve, _information(plain, names) / axis.size, cost)
    else:
        chosen = np.atleast_1d(np.asarray(lambdas, dtype=float))
        if (
            chosen.shape != (len(names),)
            or not np.all((chosen >= 0) & np.isfinite(chosen))
            or criterion != "bic"
        ):
            raise InputError(
                f"Give `lambdas` as one number for each smoothed effect ({', '.join(names)}); none negative, and "
                "without a `criterion`."
            )
    result = estimate(solve(chosen))
    used = coefficient_frame(
        (f"lambda_{name}", None, value, None) for name, value in zip(names, chosen, strict=True)
    )
    return replace(result, terms=pl.concat([result.coefficients, used]))


def _information(plain: Solution, names: Sequence[str]) -> Floats:
    """The total information on each of these effects."""
    problem = plain.problem
    variance = problem.moments(problem.predictor(plain.theta))[2]
    information = problem.information(plain.theta, variance).diagonal()
    totals = {effect.name: information[slot].sum() for effect, slot in problem.slots.items()}
    return np.array([totals[name] for name in names])


def _chosen(solve: Callable[[Floats], Solution], units: Floats, cost: float) -> Floats:
    """Each lambda in turn: a grid of powers of ten, then halving steps about the best."""
    scores: dict[tuple[float, ...], float] = {}

    def score(powers: Floats) -> float:
        if (key := tuple(powers)) not in scores:
            found = solve(units * 10**powers)
            loss = found.problem.moments(found.problem.predictor(found.theta))[0]
            scores[key] = 2 * loss + cost * found.dimension() if found.converged else np.inf
        return scores[key]

    best = np.zeros(len(units))
    axes = np.eye(len(units))
    for axis in axes:
        best = min((best * (1 - axis) + power * axis for power in POWERS), key=score)
    for step in 0.5 ** np.arange(1, 6):
        for axis in axes:
            best = min((best, best - step * axis, best + step * axis), key=score)
    return units * 10**best
