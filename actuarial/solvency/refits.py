"""Refit a population model to many versions of one added year at once.

Every version starts from the fit to the expected deaths and steps with that fit's inverse information. The
added year is cheap and far from linear, so it is solved out first; the other years are dear and nearly linear,
so they are visited only once or twice. The answer is the root of the exact score on all cells.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import cho_solve_banded

from ..arrays import Bools, Floats, tiles
from ..errors import FitError
from ..graduation.objective import Objective
from ..graduation.smoother import Smoother
from ..population.grid import FamilyGrid, excess_deaths
from ..population.refits import refit_one
from ..population.solver import Solution

# The error that is left, in standard errors of the parameters. It moves a projected hazard by a few millionths.
TOLERANCE = 2e-4
# The added year's last move. That year sets the jump-off and the drift, so its errors weigh most.
ADDED_YEAR_TOLERANCE = 1e-4
ROUNDS, ADDED_YEAR_ROUNDS = 12, 40
TILE_CELLS = 45_000


class Refits(ABC):
    """Grids run by age and year, and their last year is the added one. Parameters are [version, parameter]."""

    start: Floats
    inverse: Floats
    penalty: Floats | None
    weights: Floats
    deaths: Floats
    exposure: Floats
    tolerance = TOLERANCE

    @abstractmethod
    def _score(self, theta: Floats, years: slice, deaths: Floats) -> Floats:
        """The score of the cells in these years, whose weighted deaths are given."""

    @abstractmethod
    def _alone(self, deaths: Floats) -> Floats | None:
        """One version by the model's own solver, for a whole grid of deaths; None if it has no estimate."""

    @cached_property
    def _past(self) -> slice:
        return slice(0, self.weights.shape[1] - 1)

    @cached_property
    def _added(self) -> slice:
        return slice(self._past.stop, self._past.stop + 1)

    @cached_property
    def _exposed(self) -> dict[int, Floats]:
        return {
            part.start: (self.weights * self.exposure)[:, part].copy() for part in (self._past, self._added)
        }

    def _past_score(self, theta: Floats) -> Floats:
        deaths = (self.weights * self.deaths)[:, self._past].copy()
        parts = tiles(len(theta), max(TILE_CELLS // deaths.size, 1))
        score = np.concatenate([self._score(theta[part], self._past, deaths) for part in parts])
        return score if self.penalty is None else score - theta @ self.penalty

    @cached_property
    def _local(self) -> tuple[np.ndarray, Floats, Floats, Floats]:
        """The parameters that the added year touches, its information on them, and their inverse information."""
        deaths = (self.weights * self.deaths)[:, self._added]
        nudges = 1e-4 * np.sqrt(np.abs(self.inverse.diagonal())) + 1e-12
        up, down = (self._score(self.start + sign * np.diag(nudges), self._added, deaths) for sign in (1, -1))
        information = (down - up) / (2 * nudges[:, None])
        touched = np.flatnonzero(information.any(axis=1))
        square = np.ix_(touched, touched)
        return touched, information[square], self.inverse[square], self.inverse[touched]

    @cached_property
    def _runs(self) -> list[tuple[slice, slice]]:
        """The touched parameters as a few slices, of all parameters and of their own, which copy faster."""
        touched = self._local[0]
        cuts = [0, *np.flatnonzero(np.diff(touched) > 1) + 1, len(touched)]
        return [
            (slice(touched[low], touched[high - 1] + 1), slice(low, high)) for low, high in pairwise(cuts)
        ]

    def _step(self, theta: Floats, pull: Floats, deaths: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """The step that solves the added year exactly and the past to first order, and its length."""
        touched, information, inverse, spread = self._local
        step = pull @ self.inverse
        trial = theta.copy()
        held = theta.take(touched, axis=1)
        base = step.take(touched, axis=1)
        force = move = np.zeros(held.shape)
        left = np.zeros(len(theta))
        for _ in range(ADDED_YEAR_ROUNDS):
            before = force
            moved = move
            force = self._score(trial, self._added, deaths).take(touched, axis=1) + move @ information
            move = base + force @ inverse
            left = np.abs(np.einsum("sp,sp->s", move - moved, force - before))
            for run, own in self._runs:
                np.add(held[:, own], move[:, own], out=trial[:, run])
            # A few slow versions are not waited for: they get another round, or the full solver.
            if np.count_nonzero(left > tolerance**2) <= len(left) // 50:
                break
        step = step + force @ spread
        size = np.einsum("sp,sp->s", step, pull) + np.einsum("sp,sp->s", move, force)
        return step, np.sqrt(np.abs(size))

    def solve(self, added: Floats) -> tuple[Floats, Bools]:
        """Parameters for each version of the added year's deaths [version, age], and which fits converged."""
        deaths = (added * self.weights[:, -1])[..., None]
        theta = np.repeat(self.start[None], len(added), axis=0)
        settled = np.zeros(len(added), dtype=bool)
        active = np.arange(len(added))
        with np.errstate(over="ignore", invalid="ignore"):
            theta += self._step(theta, self._opening, deaths, 3e-2)[0]
            previous = np.ones(len(added))
            for _ in range(ROUNDS):
                own = theta[active]
                step, size = self._step(own, self._past_score(own), deaths[active], ADDED_YEAR_TOLERANCE)
                theta[active] = own + step
                # The next step will be about this one times the rate at which they have been shrinking.
                done = size * np.minimum(size / previous, 1) < self.tolerance
                settled[active[done]] = True
                going = ~done & (size < 4 * previous)
                active, previous = active[going], size[going]
                if not active.size:
                    break
        for version in np.flatnonzero(~settled):
            found = self._alone(np.column_stack([self.deaths[:, :-1], added[version]]))
            theta[version], settled[version] = (self.start, False) if found is None else (found, True)
        return theta, settled

    @cached_property
    def _opening(self) -> Floats:
        return self._past_score(self.start[None])


class FamilyRefits(Refits):
    """Any age-period-cohort model."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.grid = FamilyGrid(solution.problem)
        cells = solution.problem.cells
        self.start = solution.theta
        self.inverse = solution.covariance()
        self.penalty = solution.problem.penalty
        self.weights, self.deaths, self.exposure = map(
            self.grid.laid, (cells.weights, cells.deaths, cells.exposure)
        )

    def _score(self, theta: Floats, years: slice, deaths: Floats) -> Floats:
        return self.grid.score(theta, years, deaths, self._exposed[years.start])

    def _alone(self, deaths: Floats) -> Floats | None:
        return refit_one(self.solution, deaths[self.solution.problem.cells.used[0]])


class SplineRefits(Refits):
    """A Poisson P-spline whose basis already runs over the future: the added year is simply given weight."""

    # Its forecast continues the last coefficients, and magnifies their errors.
    tolerance = TOLERANCE / 20

    def __init__(self, smoother: Smoother, lambdas: tuple[float, float], grids: tuple[Floats, ...]) -> None:
        self.smoother = smoother
        self.lambdas = lambdas
        self.deaths, self.exposure, self.weights = grids
        age, year = smoother.axes
        self.shape = (age.size, year.size)
        fit = smoother.fit(self._objective(self.deaths), lambdas)
        self.start = fit.coefficients.ravel()
        down, across = (axis.differences.T @ axis.differences for axis in smoother.axes)
        by_age = np.kron(down, np.eye(year.size))
        by_year = np.kron(np.eye(age.size), across)
        self.penalty = np.asarray(lambdas[0] * by_age + lambdas[1] * by_year, dtype=float)
        self.inverse = _banded_inverse(fit.factor)

    def _objective(self, deaths: Floats) -> Objective:
        future = ((0, 0), (0, len(self.smoother.axes[1].basis) - deaths.shape[1]))
        return Objective(np.pad(deaths, future), np.pad(self.exposure, future), np.pad(self.weights, future))

    def _surface(self, theta: Floats, years: slice) -> Floats:
        age, year = self.smoother.axes
        by_year = theta.reshape(-1, year.size) @ year.basis[years].T
        if by_year.shape[1] == 1:
            return (by_year.reshape(len(theta), -1) @ age.basis.T)[..., None]
        return age.basis @ by_year.reshape(len(theta), age.size, -1)

    def _score(self, theta: Floats, years: slice, deaths: Floats) -> Floats:
        age, year = self.smoother.axes
        residuals = excess_deaths(self._surface(theta, years), deaths, self._exposed[years.start])
        width = residuals.shape[-1]
        by_year = residuals[..., 0] @ age.basis if width == 1 else age.basis.T @ residuals
        return (by_year.reshape(-1, width) @ year.basis[years]).reshape(theta.shape)

    def _alone(self, deaths: Floats) -> Floats | None:
        try:
            fit = self.smoother.fit(self._objective(deaths), self.lambdas, self.start.reshape(self.shape))
        except FitError:
            return None
        return fit.coefficients.ravel()

    def forecast(self, theta: Floats, places: Floats) -> Floats:
        """The predictor [version, age, year] at places along the years, which a damped trend makes fractional."""
        age, year = self.smoother.axes
        basis = np.array([np.interp(places, np.arange(len(year.basis)), each) for each in year.basis.T])
        return age.basis @ (theta.reshape(-1, year.size) @ basis).reshape(len(theta), age.size, -1)


def _banded_inverse(factor: Floats) -> Floats:

    return cho_solve_banded((factor, True), np.eye(factor.shape[1]))
