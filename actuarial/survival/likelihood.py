"""The log-likelihood of lifetimes with late entry and censoring, and Newton's method for it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Floats
from ..lives import Spans
from ..optimising import halved_step
from .jets import Jet
from .model import Block, Placed

# Matrices are kept between iterations up to this many numbers, and beyond it are built again each time.
KEPT = 40_000_000
MOST_ITERATIONS = 150
# So many tiny steps in a row mean a wall, such as a hazard of zero.
MOST_STALLS = 6
SINGULAR = 1e-12


@dataclass(frozen=True, eq=False)
class Point:
    """A log-likelihood with its gradient and its observed information."""

    value: float
    gradient: Floats
    information: Floats

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum() + self.information.sum()))


class Likelihood:
    """The sum over spells of d log mu(exit) - H(entry, exit)."""

    def __init__(self, placed: Placed, spans: Spans) -> None:
        self.placed = placed
        self.spans = spans
        self.deaths = list(placed.deaths(spans))
        self.kept: list[Block] | None = None

    def exposure(self) -> Iterator[Block]:
        if self.kept is not None:
            yield from self.kept
            return
        blocks = []
        size = 0
        for block in self.placed.exposure(self.spans):
            size += block.size
            blocks = [*blocks, block] if size <= KEPT else []
            yield block
        self.kept = blocks or None

    def __call__(self, parameters: Floats) -> Point:
        size = len(parameters)
        value = 0.0
        gradient = np.zeros(size)
        hessian = np.zeros((size, size))
        with np.errstate(all="ignore"):
            for block in self.deaths:
                value += _add(block, block.log_jet(parameters), 1, gradient, hessian)
            for block in self.exposure():
                value += _add(block, block.jet(parameters), -1, gradient, hessian)
        return Point(value, gradient, -hessian)

    def scales(self) -> Floats:
        """The most by which a unit of each parameter moves a predictor."""
        scales = np.zeros(len(self.placed.model.terms))
        for block in self.exposure():
            for at, matrix in block.predictors:
                scales[at] = np.maximum(scales[at], 1 if matrix is None else np.abs(matrix).max(axis=1))
        return scales


def _add(block: Block, jet: Jet, sign: int, gradient: Floats, hessian: Floats) -> float:
    """Carry derivatives by predictors over to the parameters, and add them to the totals."""
    # An exponential is its own derivative, so one array often stands in several places.
    distinct = {id(values): values for values in (jet.value, *jet.first.values(), *jet.second.values())}
    weighted = {key: block.weighted(values) for key, values in distinct.items()}

    def total(left: Floats | None, values: Floats, right: Floats | None = None) -> Floats:
        values = weighted[id(values)]
        if left is None:
            return (values.sum(keepdims=True) if right is None else right @ values)[None]
        return (left @ values)[:, None] if right is None else left @ (right * values).T

    for i, derivative in jet.first.items():
        at, matrix = block.predictors[i]
        gradient[at] += sign * total(matrix, derivative).ravel()
    for (i, j), derivative in jet.second.items():
        (rows, left), (columns, right) = block.predictors[i], block.predictors[j]
        part = sign * total(left, derivative, right)
        hessian[rows[:, None], columns] += part
        if i != j:
            hessian[columns[:, None], rows] += part.T
    return sign * total(None, jet.value).item()


@dataclass(frozen=True, eq=False)
class NewtonResult:
    """Where Newton's method stopped. On a `plateau` the likelihood rises ever less while `step` may stay long."""

    status: Literal["converged", "plateau", "stuck"]
    parameters: Floats
    value: float
    information: Floats
    step: Floats
    iterations: int


def spectrum(information: Floats) -> tuple[Floats, Floats, Floats]:
    """Eigenvalues and eigenvectors once scaled to a unit diagonal, so that units do not matter; and the scale."""
    diagonal = np.abs(np.diag(information))
    scale = 1 / np.sqrt(np.where(diagonal > 1e-300, diagonal, 1))
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    return values, vectors, scale


def newton_maximise(
    function: Callable[[Floats], Point], start: Floats, limits: Floats | None = None
) -> NewtonResult:
    """Maximise by Newton steps, halved until they gain. No step moves a parameter by more than its limit."""

    def evaluate(point: Floats) -> tuple[float, Point]:
        there = function(point)
        return -there.value if there.finite else np.inf, there

    parameters = start
    here = function(start)
    previous_gain = np.inf
    step = np.zeros_like(start)
    iteration = stalls = 0
    while here.finite and iteration < MOST_ITERATIONS and stalls < MOST_STALLS:
        iteration += 1
        values, vectors, scale = spectrum(here.information)
        # Where the surface is not concave, the size of the curvature still gives a step uphill.
        step = scale * (
            vectors @ (vectors.T @ (scale * here.gradient) / np.maximum(np.abs(values), SINGULAR))
        )
        gain = float(step @ here.gradient) / 2
        if gain < 1e-7 and gain < 1e-3 * previous_gain and iteration > 1 and values[0] > SINGULAR:
            return NewtonResult(
                "converged", parameters + step, here.value + gain, here.information, step, iteration
            )
        if gain < 1e-9:
            return NewtonResult("plateau", parameters, here.value, here.information, step, iteration)
        allowed = 1.0 if limits is None else 1 / max(1.0, float(np.max(np.abs(step) / limits)))
        trial = halved_step(evaluate, parameters, allowed * step, -here.value + 1e-13 * abs(here.value))
        if trial is None:
            break
        parameters, here = trial.point, trial.state
        previous_gain = gain
        stalls = stalls + 1 if allowed * trial.share < 1e-3 else 0
    return NewtonResult("stuck", parameters, here.value, here.information, step, iteration)
