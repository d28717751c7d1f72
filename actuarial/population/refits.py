"""Refit one age-period-cohort model to many sets of deaths at once."""

from __future__ import annotations

from copy import copy

import numpy as np

from ..arrays import Bools, Floats, tiles
from ..errors import FitError
from .grid import FamilyGrid
from .solver import Solution

ROUNDS = 25
# In standard errors: far below anything that a bootstrap can resolve.
TOLERANCE = 1e-4
BLOCK = 32


def refit_many(solution: Solution, deaths: Floats) -> tuple[Floats, Bools]:
    """Parameters [replicate, parameter] for deaths [replicate, cell], and which fits converged.

    New deaths barely change the curvature, so every replicate steps with the original fit's inverse
    information and nothing is factorised again. One that does not settle goes to the full solver.
    """
    grid = FamilyGrid(solution.problem)
    inverse = solution.covariance()
    cells = solution.problem.cells
    theta = np.tile(solution.theta, (len(deaths), 1))
    settled = np.zeros(len(deaths), dtype=bool)
    for block in tiles(len(deaths), BLOCK):
        settled[block] = _iterate(grid, inverse, theta[block], grid.laid(deaths[block] * cells.weights))
    for replicate in np.flatnonzero(~settled):
        if (found := refit_one(solution, deaths[replicate])) is not None:
            theta[replicate] = found
            settled[replicate] = True
    return theta, settled


def refit_one(solution: Solution, deaths: Floats) -> Floats | None:
    """The full solver's parameters for other deaths by cell; None if they have no estimate."""
    problem = copy(solution.problem)
    cells = problem.cells = copy(problem.cells)
    problem.deaths = cells.deaths = deaths
    try:
        for effect in problem.slots:
            if effect.basis is None:
                cells.require_deaths(effect.axis)
        found = problem.solve(solution.theta)
    except FitError:
        return None
    return found.theta if found.converged else None


def _iterate(grid: FamilyGrid, inverse: Floats, theta: Floats, deaths: Floats) -> Bools:
    """Move each row of `theta` to its root of the score, and say which settled."""
    cells, penalty = grid.problem.cells, grid.problem.penalty
    years = slice(0, len(cells.years))
    exposure = grid.laid(cells.exposure * cells.weights)
    settled = np.zeros(len(deaths), dtype=bool)
    active = np.arange(len(deaths))
    previous = np.full(len(deaths), np.inf)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(ROUNDS):
            score = grid.score(theta[active], years, deaths, exposure)
            if penalty is not None:
                score -= theta[active] @ penalty
            step = score @ inverse
            theta[active] += step
            size = np.sqrt(np.abs(np.einsum("rp,rp->r", step, score)))
            # The next step will be about this one times the rate at which they have been shrinking.
            done = size * np.where(np.isfinite(previous), np.minimum(size / previous, 1), 1) < TOLERANCE
            settled[active[done]] = True
            going = ~done & (size < 4 * previous)
            if not going.all():
                active, deaths = active[going], deaths[going]
            if not active.size:
                break
            previous = size[going]
    return settled
