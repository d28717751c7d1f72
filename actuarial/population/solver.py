"""One solver for every age-period-cohort model: Newton's method under linear constraints.

A predictor is a sum of terms. A term is an effect by age, year, cohort or group, times either a known
value in each cell or a second effect. All parameters move together, with exact second derivatives.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import linalg

from ..arrays import Floats
from ..errors import FitError
from ..optimising import halved_step
from .cells import Axis, Cells
from .likelihood import to_predictor, to_rate

# Its routines are generated, and have no type stubs.
lapack: Any = linalg.lapack

MAX_STEPS = 200
# A Newton step squares the error, so the estimates are good to about the square of this.
TOLERANCE = 1e-5
SINGULAR_PIVOT = 1e-6
NEAR = 0.2

Loss = Literal["likelihood", "squares", "squares_by_deaths"]


@dataclass(eq=False)
class Effect:
    """A parameter for each level of an axis, or for each column of `basis`.

    `constraints` has a row for each weighted sum of the levels that must stay as it is at `start`.
    `penalty` is the matrix of a quadratic form in the parameters that is added to the deviance.
    """

    name: str
    axis: Axis
    start: Floats | None = None
    constraints: Floats | None = None
    basis: Floats | None = None
    penalty: Floats | None = None


@dataclass(eq=False)
class Term:
    """An effect, times an estimated loading or times known values by age or by year."""

    effect: Effect
    loading: Effect | None = None
    by_age: Floats | None = None
    by_year: Floats | None = None

    def factor(self, cells: Cells) -> Effect | Floats | float:
        """What multiplies the effect in each cell."""
        if self.by_age is not None:
            return self.by_age[cells.places["age"]][cells.index["age"]]
        if self.by_year is not None:
            return self.by_year[cells.of("year") - cells.years[0]]
        return self.loading or 1.0


def free_of_polynomial(levels: Floats, degree: int) -> Floats:
    """Constraints that leave an effect without a level (0), a trend (1) or a quadratic (2)."""
    return np.vander((levels - levels.mean()) / max(np.ptp(levels), 1), degree + 1).T


class _Metric:
    """A curvature matrix, factorised on the directions that the constraints allow."""

    def __init__(self, curvature: Floats, constraints: Floats, ridge: float = 0.0) -> None:
        self.scale = 1 / np.sqrt(np.maximum(curvature.diagonal(), 1e-200))
        matrix = curvature * self.scale
        matrix *= self.scale[:, None]
        matrix.flat[:: len(matrix) + 1] += ridge
        self.barred = barred = np.zeros((len(matrix), 0))
        if len(constraints):
            # Project the barred directions out and give them curvature 1, so that Cholesky succeeds
            # exactly when the curvature is positive in every allowed direction.
            self.barred = barred = lapack.dorgqr(*lapack.dgeqrf((constraints * self.scale).T)[:2])[0]
            pulled = matrix @ barred
            pulled -= barred @ (barred.T @ pulled + np.eye(len(constraints))) / 2
            matrix -= np.hstack([barred, pulled]) @ np.hstack([pulled, barred]).T
        self.factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        self.positive = not failed and self.factor.diagonal().min() > SINGULAR_PIVOT

    def step(self, score: Floats) -> Floats:
        scaled = self.scale * score
        scaled -= self.barred @ (self.barred.T @ scaled)
        return self.scale * lapack.dpotrs(self.factor, scaled, lower=True)[0]

    def variances(self) -> Floats:
        """The diagonal of `inverse`, at a third of its cost."""
        root = lapack.dtrtri(self.factor, lower=True)[0]
        return (np.einsum("ij,ij->j", root, root) - (self.barred**2).sum(axis=1)) * self.scale**2

    def inverse(self) -> Floats:
        lower = lapack.dpotri(self.factor, lower=True)[0]
        result = lower + lower.T - self.barred @ self.barred.T
        result.flat[:: len(result) + 1] -= lower.diagonal()
        result *= self.scale
        result *= self.scale[:, None]
        return result


@dataclass(eq=False)
class Solution:
    """Where the solver stopped. `objective` is half the penalised deviance, less a constant."""

    problem: Problem
    theta: Floats
    converged: bool
    steps: int
    objective: float
    metric: _Metric

    def values(self, effect: Effect) -> Floats:
        """An effect's estimate at each level of its axis."""
        return self.problem.values(effect, self.theta)

    def covariance(self) -> Floats:
        """The inverse of the observed (and penalised) information, under the constraints."""
        return self.metric.inverse()

    def standard_errors(self) -> dict[Effect, Floats]:
        """Each effect's standard error at each level of its axis."""
        variances = self.metric.variances()
        errors = {}
        for effect, slot in self.problem.slots.items():
            own = variances[slot]
            basis = effect.basis
            if basis is not None:
                own = ((basis @ self.covariance()[slot, slot]) * basis).sum(axis=1)
            errors[effect] = np.sqrt(np.abs(own))
        return errors

    def dimension(self, share: Floats | None = None) -> float:
        """Free parameters, or the trace of the hat matrix if penalised or over a `share` of the cells."""
        problem = self.problem
        if problem.penalty is None and share is None:
            return float(problem.size - len(problem.constraints))
        variance = problem.moments(problem.predictor(self.theta))[2]
        whole = problem.penalised(problem.information(self.theta, variance))
        part = problem.information(self.theta, variance if share is None else variance * share)
        return float(np.sum(problem.damped(whole, problem.constraints).inverse() * part))


class Problem:
    """A predictor to be fitted to some cells, by likelihood or by least squares on the crude rates."""

    def __init__(self, cells: Cells, terms: Sequence[Term], loss: Loss = "likelihood") -> None:
        self.cells = cells
        self.terms = terms
        self.loss = loss
        self.deaths = cells.deaths
        self.factors: dict[Effect, Effect | Floats | float] = {
            term.effect: term.factor(cells) for term in terms
        }
        self.loadings = {term.loading: term.effect for term in terms if term.loading}
        self.factors |= self.loadings
        self.slots: dict[Effect, slice] = {}
        self.size = 0
        for effect in self.factors:
            count = len(cells.levels[effect.axis]) if effect.basis is None else effect.basis.shape[1]
            self.slots[effect] = slice(self.size, self.size + count)
            self.size += count
        self.start = np.zeros(self.size)
        self.penalty: Floats | None = None
        rows = [np.zeros((0, self.size))]
        for effect, slot in self.slots.items():
            self.start[slot] = 0 if effect.start is None else effect.start
            if (sums := effect.constraints) is not None:
                rows.append(np.zeros((len(sums), self.size)))
                rows[-1][:, slot] = sums if effect.basis is None else sums @ effect.basis
            if effect.penalty is not None:
                self.penalty = np.zeros((self.size, self.size)) if self.penalty is None else self.penalty
                self.penalty[slot, slot] = effect.penalty
        self.constraints = np.vstack(rows)

    def values(self, effect: Effect, theta: Floats) -> Floats:
        """An effect at each level of its axis."""
        own = theta[self.slots[effect]]
        return own if effect.basis is None else effect.basis @ own

    def _in_cells(self, factor: Effect | Floats | float, theta: Floats) -> Floats | float:
        if isinstance(factor, Effect):
            return self.values(factor, theta)[self.cells.index[factor.axis]]
        return factor

    def predictor(self, theta: Floats) -> Floats:
        """The predictor in each cell."""
        effects = (term.effect for term in self.terms)
        return np.asarray(
            sum(self._in_cells(e, theta) * self._in_cells(self.factors[e], theta) for e in effects)
        )

    def moments(self, predictor: Floats) -> tuple[float, Floats, Floats]:
        """The loss, and in each cell its first derivative (negated) and its second."""
        cells, deaths = self.cells, self.deaths
        if self.loss != "likelihood":
            weights = cells.weights * (deaths if self.loss == "squares_by_deaths" else 1)
            error = to_predictor(deaths / cells.exposure, cells.scale) - predictor
            return float(weights @ error**2) / 2, weights * error, weights
        rate = to_rate(predictor, cells.scale)
        cumulant = variance = expected = cells.exposure * rate
        if cells.scale == "logit_q":
            cumulant = -cells.exposure * np.log1p(-rate)
            variance = expected * (1 - rate)
        loss = float(cells.weights @ (cumulant - deaths * predictor))
        return loss, cells.weights * (deaths - expected), cells.weights * variance

    def _evaluate(self, theta: Floats) -> tuple[float, Floats, Floats, Floats]:
        predictor = self.predictor(theta)
        loss, residual, variance = self.moments(predictor)
        if self.penalty is not None:
            loss += float(theta @ self.penalty @ theta) / 2
        return loss, residual, variance, predictor

    def _score(self, theta: Floats, residual: Floats) -> Floats:
        score = np.empty(self.size)
        for effect, factor in self.factors.items():
            sums = self.cells.total(effect.axis, residual * self._in_cells(factor, theta))
            score[self.slots[effect]] = sums if effect.basis is None else sums @ effect.basis
        return score if self.penalty is None else score - self.penalty @ theta

    def information(self, theta: Floats, variance: Floats, residual: Floats | None = None) -> Floats:
        """Expected information, or observed information if given the residuals."""
        cells = self.cells
        matrix = np.empty((self.size, self.size))
        slopes = [(effect, self._in_cells(factor, theta)) for effect, factor in self.factors.items()]
        for place, (row, row_slope) in enumerate(slopes):
            weighted = variance * row_slope
            for column, slope in slopes[place:]:
                products = weighted * slope
                if residual is not None and self.loadings.get(column) is row:
                    products -= residual
                if row.axis == column.axis:
                    block = np.diag(cells.total(row.axis, products))
                else:
                    block = cells.crossed(row.axis, column.axis, products)
                block = block if row.basis is None else row.basis.T @ block
                block = block if column.basis is None else block @ column.basis
                matrix[self.slots[row], self.slots[column]] = block
                matrix[self.slots[column], self.slots[row]] = block.T
        return matrix

    def penalised(self, information: Floats) -> Floats:
        """Information with the penalty's curvature added."""
        return information if self.penalty is None else information + self.penalty

    def damped(self, curvature: Floats, constraints: Floats) -> _Metric:
        """Factorise expected information, with the least ridge that makes it positive."""
        for ridge in (0.0, 1e-9, 1e-6, 1e-3):
            if (metric := _Metric(curvature, constraints, ridge)).positive:
                return metric
        raise FitError("The estimates ran out of bounds. Use a simpler model, or ages with more deaths.")

    def _linear_start(self) -> Floats:
        """Least squares on the crude rates, which also shows whether the cells identify the model."""
        crude, precision = self.cells.rough()
        metric = _Metric(self.penalised(self.information(self.start, precision)), self.constraints)
        if not metric.positive:
            raise FitError(
                f"The {len(crude)} cells with weight do not identify the model's "
                f"{self.size - len(self.constraints)} parameters. Fit more ages and years, or a simpler model."
            )
        return self.start + metric.step(
            self._score(self.start, precision * (crude - self.predictor(self.start)))
        )

    def _settle(self, theta: Floats, residual: Floats, variance: Floats) -> Floats:
        """A step with the loadings held. It returns to the floor of a curved ridge that a straight step left."""
        free = np.ones(self.size, dtype=bool)
        for loading in self.loadings:
            free[self.slots[loading]] = False
        curvature = self.penalised(self.information(theta, variance))[np.ix_(free, free)]
        constraints = self.constraints[:, free]
        metric = _Metric(curvature, constraints[constraints.any(axis=1)])
        settled = theta.copy()
        if metric.positive:
            settled[free] += metric.step(self._score(theta, residual)[free])
        return settled

    def solve(self, start: Floats | None = None) -> Solution:
        """Iterate until a full Newton step, at a point of positive curvature, changes nothing."""
        theta = start if start is not None else self.start if self.loadings else self._linear_start()
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            objective, residual, variance, predictor = self._evaluate(theta)
            steps = 0
            while True:
                steps += 1
                metric = _Metric(
                    self.penalised(self.information(theta, variance, residual)), self.constraints
                )
                if not (exact := metric.positive):
                    metric = self.damped(self.penalised(self.information(theta, variance)), self.constraints)
                step = metric.step(self._score(theta, residual))
                found = self._search(theta, step, objective)
                if found is None or steps == MAX_STEPS:
                    return Solution(self, theta, False, steps, objective, metric)
                theta = found[0]
                before = predictor
                full = found[1]
                objective, residual, variance, predictor = found[2]
                # On a flat ridge the rates stand still while the parameters travel, so both must rest.
                resting = np.abs(step).max() < 10 * TOLERANCE * max(1, np.abs(theta).max())
                moved = np.abs(predictor - before).max()
                if full and resting and moved < TOLERANCE:
                    return Solution(self, theta, exact, steps, objective, metric)
                if exact and full and moved < NEAR:
                    # The curvature has hardly changed, so one more step with it comes almost free.
                    again = theta + metric.step(self._score(theta, residual))
                    if (state := self._evaluate(again))[0] < objective:
                        theta = again
                        (objective, residual, variance, predictor) = state

    def _search(
        self, theta: Floats, step: Floats, objective: float
    ) -> tuple[Floats, bool, tuple[float, Floats, Floats, Floats]] | None:
        """Halve a step until it does no harm, beyond rounding."""
        # A heavy penalty is a small difference of large terms, and is rounded as they are.
        terms = 0.0 if self.penalty is None else float(np.abs(theta) @ np.abs(self.penalty) @ np.abs(theta))
        ceiling = objective + 1e-14 * abs(objective) + 1e-15 * terms + 1e-20

        def evaluate(point: Floats) -> tuple[float, tuple[Floats, tuple[float, Floats, Floats, Floats]]]:
            state = self._evaluate(point)
            if self.loadings and ceiling < state[0] < np.inf:
                point = self._settle(point, state[1], state[2])
                state = self._evaluate(point)
            return state[0], (point, state)

        trial = halved_step(evaluate, theta, step, ceiling)
        if trial is None:
            return None
        reached, state = trial.state
        return reached, trial.share == 1, state
