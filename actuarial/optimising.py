"""What the fits by likelihood share: the Poisson deviance, and the halving of a step that overshoots."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from .arrays import Floats

State = TypeVar("State")
MOST_HALVINGS = 30


def poisson_deviances(actual: Floats, expected: Floats) -> Floats:
    """Each cell's 2 (a log(a / e) - a + e). Zero and fractional deaths are taken as they are.

    A binomial deviance is this for the deaths plus this for the survivors.
    """
    expected = np.maximum(expected, 1e-300)
    excess = actual - expected
    # With millions of survivors, log(actual / expected) would lose the digits that matter.
    with np.errstate(over="ignore", invalid="ignore"):
        log_ratio = np.log1p(excess / expected, out=np.zeros(excess.shape), where=actual > 1e-15 * expected)
    return np.maximum(2 * (actual * log_ratio - excess), 0)


@dataclass(frozen=True, eq=False)
class Trial(Generic[State]):
    """Where a `share` of a step led, the loss there, and whatever else was computed with that loss."""

    share: float
    point: Floats
    loss: float
    state: State


def halved_step(
    evaluate: Callable[[Floats], tuple[float, State]], point: Floats, step: Floats, ceiling: float
) -> Trial[State] | None:
    """The longest of a step, its half, its quarter and so on that keeps the loss within `ceiling`, if any does."""
    for halvings in range(MOST_HALVINGS):
        share = 0.5**halvings
        reached = point + share * step
        loss, state = evaluate(reached)
        if loss <= ceiling:
            return Trial(share, reached, loss, state)
    return None
