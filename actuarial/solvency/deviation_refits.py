"""Refit Li-Lee's second stage to many versions of one added year at once.

A deviation is weakly determined, and one year can turn its b far, so steps with the first fit's information do not
settle as they do for a trend. Each version takes its own Newton steps instead. Those are cheap, because a and b can
be solved out age by age, which leaves a system with a row for each year.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bools, Floats, tiles
from ..population.grid import FamilyGrid
from ..population.refits import refit_one
from ..population.solver import Solution, lapack
from .refits import TILE_CELLS

# The length of the last step, in standard errors. The error that is left is about a tenth of its square.
TOLERANCE = 6e-2
ROUNDS = 30
Singles = NDArray[np.float32]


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
        self.springs = (stiffness * (held @ held.T + np.diag(~has_weight))).astype(np.float32)
        # Single precision halves the time. Its rounding is far below what the last step leaves.
        exposed = self.weights * self.exposure
        self.weighted_deaths = (self.weights * self.deaths).astype(np.float32)
        self.level = np.log((self.weights * self.deaths).sum(axis=1) / exposed.sum(axis=1))
        self.expected_at_level = (exposed * np.exp(self.level)[:, None]).astype(np.float32)

    def solve(self, added: Floats, group: LeeCarters) -> tuple[LeeCarters, Bools]:
        """The deviations from each version of the group's fit, given the added year's deaths [version, age]."""
        found = self.start[np.zeros(len(added), dtype=int)]
        with np.errstate(all="ignore"):
            self._place_added_year(found, group, added)
            settled = self._iterate(found, group, added)
        for version in np.flatnonzero(~settled):
            own = slice(version, version + 1)
            if alone := self._alone(added[version], group[own]):
                found[own] = alone
                settled[version] = True
        return found, settled

    def _place_added_year(self, own: LeeCarters, group: LeeCarters, added: Floats) -> None:
        """Its k alone, which has the furthest to go."""
        level = group.a + own.a + group.b * group.k[:, -1:]
        weights = self.weights[:, -1]
        b = self.start.b[0]
        for _ in range(2):
            expected = self.exposure[:, -1] * np.exp(level + b * own.k[:, -1:])
            own.k[:, -1] += ((added - expected) @ (weights * b)) / (expected @ (weights * b**2))

    def _iterate(self, found: LeeCarters, group: LeeCarters, added: Floats) -> Bools:
        """Move `found` to each version's maximum, and say which arrived."""
        lengths = np.full(len(added), np.inf)
        for _ in range(ROUNDS):
            active = np.flatnonzero(lengths >= TOLERANCE)
            if not active.size:
                break
            for part in tiles(len(active), max(2 * TILE_CELLS // self.deaths.size, 1)):
                versions = active[part]
                own = found[versions]
                lengths[versions] = self._step(own, *self._cells(group[versions], own, added[versions]))
                found[versions] = own
        return lengths < TOLERANCE

    def _cells(self, group: LeeCarters, own: LeeCarters, added: Floats) -> tuple[Singles, Singles]:
        """The weighted expected deaths [version, age, year], and the actual ones less those."""
        columns, rows = joined(group, own)
        # About its usual level log mu is small, and so keeps its digits in single precision.
        columns[..., 0] -= self.level
        expected = columns.astype(np.float32) @ rows.astype(np.float32)
        np.exp(expected, out=expected)
        expected *= self.expected_at_level
        residuals = self.weighted_deaths - expected
        residuals[..., -1] = self.weights[:, -1] * added - expected[..., -1]
        return expected, residuals

    def _step(self, own: LeeCarters, expected: Singles, residuals: Singles) -> Floats:
        """Take a Newton step, and give its length: infinite where the likelihood was not concave."""
        b, k = own.b.astype(np.float32), own.k.astype(np.float32)
        count, ages = b.shape
        powers = np.ones((count, 3, k.shape[1]), np.float32)
        powers[:, 1] = k
        powers[:, 2] = k * k
        mass, first, second = (powers @ expected.swapaxes(1, 2)).swapaxes(0, 1)
        level_score, slope_score = (powers[:, :2] @ residuals.swapaxes(1, 2)).swapaxes(0, 1)
        # About each age's own mean of k, its a and b are uncorrelated. Both are scaled to unit information.
        mean_k = first / mass
        level_unit = 1 / np.sqrt(mass)
        slope_unit = 1 / np.sqrt(second - first * mean_k)
        age_scores = np.hstack([level_score * level_unit, (slope_score - mean_k * level_score) * slope_unit])

        # Products of matrices spread figures by age over the years faster than broadcasting does.
        by_age = np.zeros((count, 2, 3, ages), np.float32)
        by_age[:, 0, 0] = b * level_unit
        by_age[:, 1, 1] = b * slope_unit
        by_age[:, 1, 0] = -mean_k * by_age[:, 1, 1]
        crossed = by_age.swapaxes(2, 3) @ powers[:, None]
        crossed *= expected[:, None]
        crossed[:, 1] -= residuals * slope_unit[..., None]
        crossed = crossed.reshape(count, 2 * ages, -1)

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


def _solved(matrices: Singles, vectors: np.ndarray) -> tuple[Singles, Bools]:
    """Each system's solution, and whether its matrix was positive. If not, a ridge turns the step uphill."""
    solutions = np.empty_like(vectors)
    positive = np.ones(len(vectors), dtype=bool)
    for place, (matrix, vector) in enumerate(zip(matrices, vectors, strict=True)):
        _, solution, failed = lapack.sposv(matrix.T, vector, lower=True)
        if failed and np.isfinite(matrix).all():
            positive[place] = False
            sizes, axes = np.linalg.eigh(matrix)
            solution = axes @ (vector @ axes / (sizes - 2 * sizes[0]))
        solutions[place] = solution
    return solutions, positive
