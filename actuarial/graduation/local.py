"""Graduation by neighbouring ages: weighted moving averages, and Van Broekhoven's local quadratic."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..errors import FitError, InputError
from .objective import Objective
from .result import Curve, normal_draws

# A summation formula is a product of running sums and one short kernel.
SUMMATIONS = {
    "wittstein": ([5, 5], [1]),
    "spencer_15": ([4, 4, 5], [-3, 3, 4, 3, -3]),
    "spencer_21": ([5, 5, 7], [-1, 0, 1, 2, 1, 0, -1]),
}


def average_weights(formula: str | Sequence[float], window: int | None = None) -> Floats:
    """The weights of a named formula, or given ones scaled to add to 1."""
    if window is not None and formula != "henderson":
        raise InputError("Only Henderson's formula takes a window; the others have their own. Remove it.")
    if not isinstance(formula, str):
        weights = np.asarray(formula, dtype=float)
    elif formula == "henderson":
        half = _half(13 if window is None else window)
        j = np.arange(-half, half + 1) ** 2.0
        m = half + 2
        weights = ((m - 1) ** 2 - j) * (m**2 - j) * ((m + 1) ** 2 - j) * (3 * m**2 - 16 - 11 * j)
    elif formula in SUMMATIONS:
        sums, kernel = SUMMATIONS[formula]
        weights = np.array(kernel, dtype=float)
        for length in sums:
            weights = np.convolve(weights, np.ones(length))
    else:
        raise InputError(
            f"The formula is henderson, {', '.join(SUMMATIONS)} or a list of weights, not {formula!r}."
        )
    if (
        len(weights) < 3
        or len(weights) % 2 == 0
        or not np.allclose(weights, weights[::-1])
        or weights.sum() <= 0
    ):
        raise InputError("A moving average needs an odd number of symmetric weights with a positive sum.")
    return weights / weights.sum()


def _half(window: int) -> int:
    if window < 5 or window % 2 == 0:
        raise InputError(f"A window is an odd number of ages, 5 or more, not {window}.")
    return window // 2


def moving_average(
    objective: Objective,
    ages: Ints,
    *,
    formula: str | Sequence[float] = "henderson",
    window: int | None = None,
) -> Curve:
    """Where the window is incomplete, a local polynomial of the degree that the average keeps stands in."""
    weights = average_weights(formula, window)
    half = len(weights) // 2
    used = objective.used[:, 0]
    degree = 3 if abs(weights @ np.arange(-half, half + 1) ** 2) < 1e-3 else 1
    hat = np.zeros((len(ages), len(ages)))
    replaced = 0
    for row in range(len(ages)):
        if half <= row < len(ages) - half and used[row - half : row + half + 1].all():
            hat[row, row - half : row + half + 1] = weights
        else:
            hat[row] = _local_polynomial(ages, used, row, half, degree)
            replaced = replaced + 1
    kind = "cubic" if degree == 3 else "line"
    return _curve(objective, hat, [f"{replaced} ages lack a full window, and take a local {kind} instead."])


def van_broekhoven(objective: Objective, ages: Ints, *, window: int = 11) -> Curve:
    """A quadratic through log(-log(1 - q)), which is log mu, at the nearest ages."""
    used = objective.used[:, 0]
    half = _half(window)
    return _curve(
        objective, np.array([_local_polynomial(ages, used, row, half, 2) for row in range(len(ages))]), []
    )


def _local_polynomial(ages: Ints, used: Bools, row: int, half: int, degree: int) -> Floats:
    """The weights that give a least-squares polynomial's value at one age. The window stops at the ends."""
    if len(ages) <= 2 * half:
        raise InputError(
            f"A window of {2 * half + 1} ages is wider than the {len(ages)} ages given. Shorten it."
        )
    first = min(max(row - half, 0), len(ages) - 2 * half - 1)
    near = first + np.flatnonzero(used[first : first + 2 * half + 1])
    if len(near) <= degree + 1:
        raise FitError(
            f"Too few deaths near age {ages[row]}: only {len(near)} ages of its window have a usable rate. "
            "Narrow the ages, pool the years or choose a likelihood method."
        )
    weights = np.zeros(len(ages))
    weights[near] = np.linalg.pinv(np.vander((near - row) / half, degree + 1, increasing=True))[0]
    return weights


def _curve(objective: Objective, hat: Floats, notes: list[str]) -> Curve:
    """The variance is that of Poisson counts at the graduated rates, carried through the weights."""
    eta = hat @ objective.response
    variance = objective.crude_variance(eta)
    draw = partial(normal_draws, eta, hat * np.sqrt(variance).ravel())
    return Curve(eta, hat**2 @ variance, float(np.trace(hat)), notes=notes, draw=draw)
