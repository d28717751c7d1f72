"""Newton's method for the multinomial logit on grouped counts, and its Poisson and least-squares kin.

A design has a row for each cell and cause. It is sparse, so a fit costs little more than its few factorings.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.special import xlogy

from ..arrays import Bools, Floats, Ints
from ..errors import FitError
from ..optimising import halved_step, poisson_deviances

ROUNDS = 80


@dataclass(frozen=True)
class Counts:
    """Deaths for each row, the cell of each row, and each cell's trials, or exposure if `poisson`."""

    deaths: Floats
    cell: Ints
    size: Floats
    poisson: bool = False

    def by_cell(self, values: Floats) -> Floats:
        return np.bincount(self.cell, values, len(self.size)).astype(float)

    @property
    def survivors(self) -> Floats:
        return np.maximum(self.size - self.by_cell(self.deaths), 0)

    def expected(self, predictor: Floats) -> tuple[Floats, Floats]:
        """Expected deaths by row, and expected survivors by cell."""
        odds = np.exp(np.minimum(predictor, 300))
        surviving = self.size if self.poisson else self.size / (1 + self.by_cell(odds))
        return odds * surviving[self.cell], surviving

    def deviance(self, predictor: Floats) -> float:
        dying, surviving = self.expected(predictor)
        return float(
            poisson_deviances(self.deaths, dying).sum()
            + (0 if self.poisson else poisson_deviances(self.survivors, surviving).sum())
        )

    def log_likelihood(self, predictor: Floats) -> float:
        """That of the individual lives, without the constant that grouping adds."""
        dying, surviving = self.expected(predictor)
        if self.poisson:
            return float(self.deaths @ predictor - dying.sum())
        return float(self.deaths @ predictor + xlogy(self.size, surviving / self.size).sum())


@dataclass(frozen=True)
class LogitEstimates:
    """Estimates for the `kept` columns; the others repeat them, as `aliases` says.

    `drift` is the direction in which the likelihood rises for ever, as it does when a class has no deaths.
    """

    kept: Bools
    aliases: Floats
    estimates: Floats
    covariance: Floats
    drift: Floats
    misfit: float
    """The deviance, or the residual sum of squares."""
    rows: int

    def predict(self, matrix: sparse.csr_array) -> Floats:
        return matrix[:, np.flatnonzero(self.kept)] @ self.estimates

    def determines(self, matrix: sparse.csr_array) -> Bools:
        """Whether the data settle the prediction for each new row."""
        known, dropped = (matrix[:, np.flatnonzero(columns)] for columns in (self.kept, ~self.kept))
        gap = np.abs(known @ self.aliases - dropped.toarray()).max(axis=1, initial=0)
        return (gap < 1e-5) & (known @ self.drift < 0.01)


def independent_columns(matrix: sparse.csr_array) -> tuple[Bools, Floats]:
    """The columns that are not combinations of earlier ones, and the others in terms of them."""
    gram = (matrix.T @ matrix).toarray()
    factor = np.zeros(gram.shape)
    kept = np.zeros(len(gram), dtype=bool)
    for at in range(len(gram)):
        left = gram[at:, at] - factor[at:, :at] @ factor[at, :at]
        if left[0] > 1e-11 * gram[at, at] > 0:
            kept[at] = True
            factor[at:, at] = left / np.sqrt(left[0])
    if not kept.any():
        raise FitError("No term of the formula varies over the cells that have deaths. Add an intercept.")
    return kept, linalg.cho_solve((factor[np.ix_(kept, kept)], True), gram[np.ix_(kept, ~kept)])


def maximise(matrix: sparse.csr_array, counts: Counts) -> LogitEstimates:
    """Maximum likelihood. The likelihood is concave, so halving a step that overshoots is enough."""
    kept, aliases = independent_columns(matrix)
    x = matrix[:, np.flatnonzero(kept)]
    rows = np.arange(len(counts.cell))
    # Half a death is added for the starting values only.
    weights = counts.deaths + 0.5
    start = np.log(weights / (counts.size if counts.poisson else counts.survivors + 0.5)[counts.cell])
    estimates = _solve(_weighted(x, weights), x.T @ (weights * start))
    deviance = counts.deviance(x @ estimates)

    def evaluate(point: Floats) -> tuple[float, None]:
        return counts.deviance(x @ point), None

    for _ in range(ROUNDS):
        dying, _ = counts.expected(x @ estimates)
        information = _weighted(x, dying)
        if not counts.poisson:
            sums = sparse.csr_array((dying, (counts.cell, rows)), shape=(len(counts.size), len(rows))) @ x
            information -= _weighted(sums, 1 / counts.size)
        score = x.T @ (counts.deaths - dying)
        move = _solve(information, score)
        if score @ move < 1e-8:
            drift = move if np.abs(x @ move).max() > 0.1 else np.zeros(len(move))
            covariance = _solve(information, np.eye(len(move)))
            estimates = estimates + move
            return LogitEstimates(
                kept, aliases, estimates, covariance, drift, counts.deviance(x @ estimates), len(rows)
            )
        trial = halved_step(evaluate, estimates, move, deviance + 1e-9 * (1 + deviance))
        if trial is None:
            break
        estimates, deviance = trial.point, trial.loss
    raise FitError(f"The likelihood did not settle in {ROUNDS} rounds. Use fewer terms or wider age groups.")


def least_squares(matrix: sparse.csr_array, counts: Counts) -> LogitEstimates:
    """Ordinary least squares on the observed log odds. A row without deaths or survivors has none."""
    survivors = counts.survivors[counts.cell]
    seen = np.flatnonzero((counts.deaths > 0) & (survivors > 0))
    log_odds = np.log(counts.deaths[seen] / survivors[seen])
    kept, aliases = independent_columns(matrix[seen])
    x = matrix[seen][:, np.flatnonzero(kept)]
    inverse = _solve((x.T @ x).toarray(), np.eye(kept.sum()))
    estimates = inverse @ (x.T @ log_odds)
    squares = float(((log_odds - x @ estimates) ** 2).sum())
    freedom = len(seen) - len(estimates)
    covariance = inverse * (squares / freedom if freedom else np.nan)
    return LogitEstimates(kept, aliases, estimates, covariance, np.zeros(len(estimates)), squares, len(seen))


def _weighted(x: sparse.csr_array, weights: Floats) -> Floats:
    return (x.T @ (sparse.diags_array(weights) @ x)).toarray()


def _solve(information: Floats, right: Floats) -> Floats:
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    scaled = information / np.outer(scale, scale)
    # A class without deaths has next to no information, and rounding can make that negative.
    for ridge in (0, 1e-14, 1e-12):
        try:
            factor = linalg.cho_factor(scaled + ridge * np.eye(len(scale)))
        except (linalg.LinAlgError, ValueError):
            continue
        return (linalg.cho_solve(factor, (right.T / scale).T).T / scale).T
    raise FitError("The deaths cannot tell some terms of the formula apart. Use fewer terms.")
