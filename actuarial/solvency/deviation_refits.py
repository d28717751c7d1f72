"""Refit Li-Lee's second stage to many versions of one added year at once.

A deviation is weakly determined, and one year can turn its b far, so steps with the first fit's information do not
settle as they do for a trend. Each version takes its own Newton steps instead. Those are cheap, because a and b can
be solved out age by age, which leaves a system with a row for each year.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, tiles
from ..population.grid import FamilyGrid
from ..population.refits import refit_one
from ..population.solver import Solution, lapack
from .refits import TILE_CELLS

# The length of the last step, in standard errors. The error that is left is some tenths of its square.
TOLERANCE = 2e-2
ROUNDS = 30


@dataclass(eq=False)
class LeeCarters:
    """a and b [version, age], and k [version, year], which is 0 in a year without weight."""

    a: Floats
    b: Floats
    k: Floats

    @classmethod
    def of(cls, grid: FamilyGrid, theta: Floats) -> LeeCarters:
        effects = {effect.name: effect for effect in grid.problem.slots}
        return cls(*(grid.on(effects[name], theta) for name in ("alpha", "beta", "kappa")))

    def __getitem__(self, versions: slice | np.ndarray) -> LeeCarters:
        return LeeCarters(self.a[versions], self.b[versions], self.k[versions])

    def __setitem__(self, versions: slice | np.ndarray, other: LeeCarters) -> None:
        self.a[versions], self.b[versions], self.k[versions] = other.a, other.b, other.k


def joined(group: LeeCarters, own: LeeCarters) -> tuple[Floats, Floats]:
    """Columns [version, age, 3] and rows [version, 3, year] whose product is log mu."""
    columns = np.stack([group.a + own.a, group.b, own.b], axis=-1)
    return columns, np.stack([np.ones(own.k.shape), group.k, own.k], axis=1)


class DeviationRefits:
    """`solution` is the fit to the expected deaths, and `exposure` [age, year] the population's own."""

    def __init__(self, solution: Solution, exposure: Floats) -> None:
        self.solution = solution
        self.grid = FamilyGrid(solution.problem)
        cells = solution.problem.cells
        self.weights = self.grid.laid(cells.weights)
        self.deaths = self.grid.laid(cells.deaths)
        self.exposure = np.where(self.weights > 0, exposure, 0)
        self.start = LeeCarters.of(self.grid, solution.theta[None])
        # The level and the scale of k change no rate, and a year without weight has no k: stiff springs hold them.
        has_weight = self.weights.any(axis=0)
        held = np.linalg.qr(np.column_stack([has_weight, self.start.k[0]]))[0]
        stiffness = 100 * (self.start.b[0] ** 2 @ self.deaths).max()
        self.springs = stiffness * (held @ held.T + np.diag(~has_weight))

    def solve(self, added: Floats, group: LeeCarters) -> tuple[LeeCarters, Bools]:
        """The deviations from each version of the group's fit, given the added year's deaths [version, age]."""
        found = self.start[np.zeros(len(added), dtype=int)]
        settled = np.zeros(len(added), dtype=bool)
        with np.errstate(all="ignore"):
            self._place_added_year(found, group, added)
            for part in tiles(len(added), max(TILE_CELLS // self.deaths.size, 1)):
                settled[part] = self._iterate(found[part], group[part], added[part])
        for version in np.flatnonzero(~settled):
            own = slice(version, version + 1)
            if alone := self._alone(added[version], group[own]):
                found[own], settled[version] = alone, True
        return found, settled

    def _place_added_year(self, own: LeeCarters, group: LeeCarters, added: Floats) -> None:
        """Its k alone, which has the furthest to go."""
        level = group.a + own.a + group.b * group.k[:, -1:]
        weights, b = self.weights[:, -1], self.start.b[0]
        for _ in range(2):
            expected = self.exposure[:, -1] * np.exp(level + b * own.k[:, -1:])
            own.k[:, -1] += ((added - expected) @ (weights * b)) / (expected @ (weights * b**2))

    def _iterate(self, found: LeeCarters, group: LeeCarters, added: Floats) -> Bools:
        """Move `found` to each version's maximum, and say which arrived."""
        deaths = np.repeat((self.weights * self.deaths)[None], len(added), axis=0)
        deaths[..., -1] = self.weights[:, -1] * added
        exposure = self.weights * self.exposure
        settled = np.zeros(len(added), dtype=bool)
        active = np.arange(len(added))
        for _ in range(ROUNDS):
            own = found[active]
            expected = np.matmul(*joined(group[active], own))
            np.exp(expected, out=expected)
            expected *= exposure
            length = self._step(own, expected, deaths - expected)
            found[active] = own
            settled[active[length < TOLERANCE]] = True
            going = length >= TOLERANCE
            if not going.all():
                active, deaths = active[going], deaths[going]
            if not active.size:
                break
        return settled

    def _step(self, own: LeeCarters, expected: Floats, residuals: Floats) -> Floats:
        """Take a Newton step, and give its length: infinite where the likelihood was not concave."""
        b, k = own.b, own.k
        powers = np.stack([np.ones(k.shape), k, k * k], axis=-1)
        mass, first, second = np.moveaxis(expected @ powers, -1, 0)
        level_score, slope_score = np.moveaxis(residuals @ powers[..., :2], -1, 0)
        # About each age's own mean of k, its a and b are uncorrelated. Both are scaled to unit information.
        mean_k = first / mass
        level_unit = 1 / np.sqrt(mass)
        slope_unit = 1 / np.sqrt(second - first * mean_k)
        age_scores = np.hstack([level_score * level_unit, (slope_score - mean_k * level_score) * slope_unit])

        ages = b.shape[1]
        crossed = np.empty((len(b), 2 * ages, k.shape[1]))
        np.multiply(expected, (b * level_unit)[..., None], out=crossed[:, :ages])
        slope_rows = crossed[:, ages:]
        np.matmul(np.stack([-b * mean_k, b], axis=-1), np.swapaxes(powers[..., :2], 1, 2), out=slope_rows)
        slope_rows *= expected
        slope_rows -= residuals
        slope_rows *= slope_unit[..., None]

        year_score = (b[:, None] @ residuals)[:, 0]
        information = self.springs - np.swapaxes(crossed, 1, 2) @ crossed
        np.einsum("vtt->vt", information)[:] += ((b * b)[:, None] @ expected)[:, 0]
        k_step, concave = _solved(information, year_score - (age_scores[:, None] @ crossed)[:, 0])
        age_steps = age_scores - (crossed @ k_step[..., None])[..., 0]
        b_step = age_steps[:, ages:] * slope_unit
        own.a += age_steps[:, :ages] * level_unit - mean_k * b_step
        own.b += b_step
        own.k += k_step
        gain = (age_steps * age_scores).sum(axis=1) + (k_step * year_score).sum(axis=1)
        return np.where(concave, np.sqrt(np.abs(gain)), np.inf)

    def _alone(self, added: Floats, group: LeeCarters) -> LeeCarters | None:
        """One version by the model's own solver; None if it has no estimate."""
        used = self.weights > 0
        solution = copy(self.solution)
        problem = solution.problem = copy(solution.problem)
        cells = problem.cells = copy(problem.cells)
        cells.exposure = (self.exposure * np.exp(group.a.T + group.b.T * group.k))[used]
        theta = refit_one(solution, np.column_stack([self.deaths[:, :-1], added])[used])
        return None if theta is None else LeeCarters.of(self.grid, theta[None])


def _solved(matrices: Floats, vectors: Floats) -> tuple[Floats, Bools]:
    """Each system's solution, and whether its matrix was positive. If not, a ridge turns the step uphill."""
    solutions = np.full(vectors.shape, np.nan)
    positive = np.ones(len(vectors), dtype=bool)
    for place, (matrix, vector) in enumerate(zip(matrices, vectors, strict=True)):
        _, solution, failed = lapack.dposv(matrix, vector)
        if failed and np.isfinite(matrix).all():
            positive[place] = False
            sizes, axes = np.linalg.eigh(matrix)
            solution = axes @ (vector @ axes / (sizes - 2 * sizes[0]))
        solutions[place] = solution
    return solutions, positive
