"""Refit one age-period-cohort model to many sets of deaths at once."""

from __future__ import annotations

from copy import copy

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Bools, Floats
from ..errors import FitError
from .cells import Axis
from .likelihood import to_rate
from .solver import Effect, Solution

Factor = Effect | Floats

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
    """The iteration on the whole grid [replicate, age, year], where cells without weight have no exposure.

    A term by age or by year is a column times a row, so all of them together are one product of matrices.
    """

    def __init__(self, solution: Solution) -> None:
        self.problem = problem = solution.problem
        self.start, self.inverse = solution.theta, solution.covariance()
        cells = problem.cells
        self.used = np.flatnonzero(cells.used[0])
        self.shape = ages, years = cells.used[0].shape
        self.exposure = self._on_grid(cells.exposure[None])
        firsts: dict[Axis, int] = {
            "age": cells.ages[0],
            "year": cells.years[0],
            "cohort": cells.years[0] - cells.ages[-1],
        }
        self.lengths = {"age": ages, "year": years, "cohort": ages + years - 1}
        self.places = {axis: cells.levels[axis] - first for axis, first in firsts.items()}
        # Each term as a factor by age, times one by year or by cohort.
        self.products: list[tuple[Factor, Factor]] = []
        self.cohorts: list[tuple[Factor, Factor]] = []
        for term in problem.terms:
            if term.effect.axis == "age":
                self.products.append((term.effect, np.ones(years) if term.by_year is None else term.by_year))
            else:
                by_age = term.loading or (np.ones(ages) if term.by_age is None else term.by_age)
                (self.products if term.effect.axis == "year" else self.cohorts).append((by_age, term.effect))

    def _on_grid(self, counts: Floats) -> Floats:
        """Weighted counts [replicate, cell], by age and year."""
        grid = weighted = counts * self.problem.cells.weights
        if len(self.used) < self.shape[0] * self.shape[1]:
            grid = np.zeros((len(counts), self.shape[0] * self.shape[1]))
            grid[:, self.used] = weighted
        return grid.reshape(-1, *self.shape)

    def _values(self, factor: Factor, theta: Floats) -> Floats:
        if not isinstance(factor, Effect):
            return factor[None].repeat(len(theta), axis=0)
        values = np.zeros((len(theta), self.lengths[factor.axis]))
        values[:, self.places[factor.axis]] = self.problem.values(factor, theta.T).T
        return values

    def _score(self, theta: Floats, deaths: Floats) -> Floats:
        problem, (ages, years) = self.problem, self.shape
        columns, rows = (
            np.stack([self._values(pair[side], theta) for pair in self.products], axis=1) for side in (0, 1)
        )
        predictor = columns.mT @ rows
        diagonals = []
        for loading, effect in self.cohorts:
            by_cell = sliding_window_view(self._values(effect, theta), years, axis=1)[:, ::-1]
            diagonals.append((self._values(loading, theta), by_cell))
            predictor += diagonals[-1][0][..., None] * by_cell
        residual = to_rate(predictor, problem.cells.scale)
        residual *= self.exposure
        np.subtract(deaths, residual, out=residual)

        sums, by_age, by_year = [], rows @ residual.mT, columns @ residual
        for place, (column, row) in enumerate(self.products):
            sums += [(column, by_age[:, place]), (row, by_year[:, place])]
        for (loading, effect), (loads, by_cell) in zip(self.cohorts, diagonals, strict=True):
            # Read back in rows one shorter, each row moves one place further right, which lines the cohorts up.
            padded = np.zeros((len(theta), ages, ages + years))
            padded[..., :years] = residual[:, ::-1]
            lined = padded.reshape(len(theta), -1)[:, :-ages].reshape(len(theta), ages, -1)
            sums.append((effect, (np.ascontiguousarray(loads[:, None, ::-1]) @ lined)[:, 0]))
            if isinstance(loading, Effect):
                sums.append((loading, np.einsum("ray,ray->ra", residual, by_cell)))
        score = np.empty(theta.shape)
        for effect, total in sums:
            if isinstance(effect, Effect):
                own = total[:, self.places[effect.axis]]
                score[:, problem.slots[effect]] = own if effect.basis is None else own @ effect.basis
        return score if problem.penalty is None else score - theta @ problem.penalty

    def run(self, deaths: Floats) -> tuple[Floats, Bools]:
        theta = np.repeat(self.start[None], len(deaths), axis=0)
        settled, active = np.zeros(len(deaths), dtype=bool), np.arange(len(deaths))
        counts, previous = self._on_grid(deaths), np.full(len(deaths), np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(ROUNDS):
                score = self._score(theta[active], counts)
                step = score @ self.inverse
                theta[active] += step
                size = np.sqrt(np.abs(np.einsum("rp,rp->r", step, score)))
                # The next step will be about this one times the rate at which they have been shrinking.
                done = size * np.where(np.isfinite(previous), np.minimum(size / previous, 1), 1) < TOLERANCE
                settled[active[done]] = True
                going = ~done & (size < 4 * previous)
                if not going.all():
                    active, counts = active[going], counts[going]
                if not active.size:
                    break
                previous = size[going]
        return theta, settled
