"""Lee-Carter with P-splines for b, or for a and b, so that neighbouring ages move together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from ..arrays import Floats
from ..errors import InputError
from ..experience import Experience
from ..graduation.splines import spline_axis
from . import lee_carter
from .cells import Cells
from .description import population_model
from .family import estimate, period_effect
from .fit import Estimate, coefficient_frame
from .likelihood import Link, scale_of
from .solver import Effect, Problem, Solution, Term

# Powers of ten, relative to the information in the data for one coefficient.
POWERS = np.arange(-4.0, 6.5)


@population_model("Lee-Carter with P-splines across ages", lee_carter.FORMULA)
def smoothed_lee_carter(
    experience: Experience,
    weights: Floats,
    *,
    link: Link = "log",
    smooth: Literal["b", "a_and_b"] = "b",
    intervals: int | None = None,
    lambdas: float | Sequence[float] | None = None,
    criterion: Literal["bic", "aic"] = "bic",
) -> Estimate:
    """Cubic B-splines with a second-order penalty. `lambdas` is one number for b, or [a, b]; else it is chosen."""
    cells = Cells([experience], weights, scale_of(link))
    cells.require_deaths("age")
    names = ["beta"] if smooth == "b" else ["alpha", "beta"]
    fits = _Fits(cells, names, intervals)
    if lambdas is None:
        chosen = fits.choose(2.0 if criterion == "aic" else float(np.log(cells.weights.sum())))
    else:
        chosen = np.atleast_1d(np.asarray(lambdas, dtype=float))
        if (
            chosen.shape != (len(names),)
            or not np.all((chosen >= 0) & np.isfinite(chosen))
            or criterion != "bic"
        ):
            raise InputError(
                "Give `lambdas` as one number for smooth: b, or as [a, b] for smooth: a_and_b; none negative, "
                "and without a `criterion`."
            )
    result = estimate(fits.solve(chosen))
    used = coefficient_frame(
        (f"lambda_{name}", None, value, None) for name, value in zip(names, chosen, strict=True)
    )
    return replace(result, terms=pl.concat([result.coefficients, used]))


class _Fits:
    """The model at any smoothing, always started from the plain Lee-Carter fit."""

    def __init__(self, cells: Cells, names: list[str], intervals: int | None) -> None:
        self.cells, self.names = cells, names
        axis = spline_axis(cells.ages, intervals)
        self.basis, self.roughness = axis.basis, axis.differences.T @ axis.differences
        problem = Problem(cells, lee_carter.terms(cells, lee_carter.starting_values(cells)))
        plain = problem.solve()
        self.start = {effect.name: plain.values(effect) for effect in problem.slots}
        information = problem.information(
            plain.theta, problem.moments(problem.predictor(plain.theta))[2]
        ).diagonal()
        totals = {effect.name: information[slot].sum() for effect, slot in problem.slots.items()}
        self.units = np.array([totals[name] / axis.size for name in names])

    def solve(self, lambdas: Floats) -> Solution:
        effects = {name: Effect(name, "age", self.start[name]) for name in ("alpha", "beta")}
        effects["beta"].constraints = np.ones((1, len(self.cells.ages)))
        for name, weight in zip(self.names, lambdas, strict=True):
            # The basis holds the constants, so least squares keeps sum b = 1.
            start = np.linalg.lstsq(self.basis, self.start[name])[0]
            effects[name] = replace(
                effects[name], start=start, basis=self.basis, penalty=weight * self.roughness
            )
        kappa = period_effect(self.cells, "kappa", 0, self.start["kappa"])
        return Problem(self.cells, [Term(effects["alpha"]), Term(kappa, effects["beta"])]).solve()

    def choose(self, cost: float) -> Floats:
        """Each lambda in turn: a grid of powers of ten, then halving steps about the best."""
        scores: dict[tuple[float, ...], float] = {}

        def score(powers: Floats) -> float:
            if (key := tuple(powers)) not in scores:
                found = self.solve(self.units * 10**powers)
                loss = found.problem.moments(found.problem.predictor(found.theta))[0]
                scores[key] = 2 * loss + cost * found.dimension() if found.converged else np.inf
            return scores[key]

        best, axes = np.zeros(len(self.names)), np.eye(len(self.names))
        for axis in axes:
            best = min((best * (1 - axis) + power * axis for power in POWERS), key=score)
        for step in 0.5 ** np.arange(1, 6):
            for axis in axes:
                best = min((best, best - step * axis, best + step * axis), key=score)
        return self.units * 10**best
