"""Refit one age-period-cohort model to many sets of deaths at once."""

from __future__ import annotations

from copy import copy

import numpy as np

from ..arrays import Bools, Floats
from ..errors import FitError
from .likelihood import to_rate
from .solver import Effect, Solution

ROUNDS = 25
# In standard errors: far below anything that a bootstrap can resolve.
TOLERANCE = 1e-4
BLOCK = 32


def refit_many(solution: Solution, deaths: Floats) -> tuple[Floats, Bools]:
    """Parameters [replicate, parameter] for deaths [replicate, cell], and which fits converged.

    New deaths barely change the curvature, so every replicate steps with the original fit's inverse
    information and nothing is factorised again. One that does not settle goes to the full solver.
    """
    problem, rounds = solution.problem, _Rounds(solution)
    blocks = [rounds.run(deaths[first : first + BLOCK]) for first in range(0, len(deaths), BLOCK)]
    theta, settled = (np.concatenate(part) for part in zip(*blocks, strict=True))
    for replicate in np.flatnonzero(~settled):
        single = copy(problem)
        single.deaths = deaths[replicate]
        try:
            solved = single.solve(solution.theta)
        except FitError:
            continue
        theta[replicate], settled[replicate] = solved.theta, solved.converged
    return theta, settled


class _Rounds:
    """The iteration, with replicates on the last axis."""

    def __init__(self, solution: Solution) -> None:
        from scipy.sparse import csr_array

        self.problem = problem = solution.problem
        self.start, self.inverse = solution.theta, solution.covariance()
        cells = problem.cells
        self.spread, self.gather = {}, {}
        rows = np.arange(len(cells.deaths))
        for effect, factor in problem.factors.items():
            known = np.broadcast_to(1.0 if isinstance(factor, Effect) else factor, rows.shape)
            shape = (len(rows), len(cells.levels[effect.axis]))
            self.spread[effect] = csr_array((known, (rows, cells.index[effect.axis])), shape)
            self.gather[effect] = csr_array(
                (known * cells.weights, (cells.index[effect.axis], rows)), shape[::-1]
            )

    def _score(self, theta: Floats, deaths: Floats) -> Floats:
        problem, cells = self.problem, self.problem.cells
        spread = {effect: matrix @ problem.values(effect, theta) for effect, matrix in self.spread.items()}
        predictor = np.zeros(deaths.shape)
        for term in problem.terms:
            predictor += spread[term.effect] * spread[term.loading] if term.loading else spread[term.effect]
        residual = to_rate(predictor, cells.scale)
        residual *= -cells.exposure[:, None]
        residual += deaths
        score = np.empty(theta.shape)
        for effect, factor in problem.factors.items():
            sums = self.gather[effect] @ (
                residual * spread[factor] if isinstance(factor, Effect) else residual
            )
            score[problem.slots[effect]] = sums if effect.basis is None else effect.basis.T @ sums
        return score if problem.penalty is None else score - problem.penalty @ theta

    def run(self, deaths: Floats) -> tuple[Floats, Bools]:
        theta = np.repeat(self.start[:, None], len(deaths), axis=1)
        settled, active = np.zeros(len(deaths), dtype=bool), np.arange(len(deaths))
        counts, previous = np.ascontiguousarray(deaths.T), np.full(len(deaths), np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(ROUNDS):
                score = self._score(theta[:, active], counts)
                step = self.inverse @ score
                theta[:, active] += step
                size = np.sqrt(np.abs(np.einsum("pr,pr->r", step, score)))
                # The next step will be about this one times the rate at which they have been shrinking.
                done = size * np.where(np.isfinite(previous), np.minimum(size / previous, 1), 1) < TOLERANCE
                settled[active[done]] = True
                going = ~done & (size < 4 * previous)
                if not going.all():
                    active, counts = active[going], np.ascontiguousarray(counts[:, going])
                if not active.size:
                    break
                previous = size[going]
        return theta.T, settled
