"""Complete and abridged life tables from central death rates."""

from __future__ import annotations

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from .arrays import Floats
from .errors import InputError


def default_fractions(ages: Floats) -> Floats:
    """The share of each age group that its dying live: a half, and a tenth in the first year of life."""
    return np.where((ages == 0) & (np.diff(ages, append=np.inf) == 1), 0.1, 0.5)


def life_table(
    ages: ArrayLike, m: ArrayLike, *, fractions: ArrayLike | None = None, radix: float = 100_000
) -> pl.DataFrame:
    """A life table with columns age, width, m, a, q, l, d, L, T and e.

    `ages` are the lower ends of the groups, and the last group is open. While the last rate is zero or
    missing, the open group starts one group lower.
    """
    ages, m = np.asarray(ages, dtype=float), np.asarray(m, dtype=float)
    if ages.ndim != 1 or ages.shape != m.shape or np.any(np.diff(ages) <= 0):
        raise InputError("A life table needs rising ages, and one death rate for each.")
    if not (m > 0).any():
        raise InputError("A life table needs at least one positive death rate.")
    a = (
        default_fractions(ages)
        if fractions is None
        else np.broadcast_to(np.asarray(fractions, float), m.shape)
    )
    groups = np.flatnonzero(m > 0)[-1] + 1
    ages, m, a = ages[:groups], m[:groups], a[: groups - 1]
    if (wrong := ~(np.isfinite(m) & (m >= 0))).any():
        raise InputError(
            f"The death rate at age {ages[wrong][0]:g} is missing or negative. Start the open group below it."
        )
    if not np.all((a >= 0) & (a <= 1)):
        raise InputError("The fraction of an age group lived by those who die in it lies between 0 and 1.")
    n = np.diff(ages)
    q = np.append(np.minimum(n * m[:-1] / (1 + (1 - a) * n * m[:-1]), 1), 1)
    alive = radix * np.cumprod(np.append(1, 1 - q[:-1]))
    dying = alive * q
    lived = np.append(n * (alive[:-1] - (1 - a) * dying[:-1]), alive[-1] / m[-1])
    to_live = np.cumsum(lived[::-1])[::-1]
    return pl.DataFrame(
        {
            "age": ages.astype(np.int64) if np.all(ages % 1 == 0) else ages,
            "width": np.append(n, np.nan),
            "m": m,
            "a": np.append(a, np.nan),
            "q": q,
            "l": alive,
            "d": dying,
            "L": lived,
            "T": to_live,
            "e": np.divide(to_live, alive, out=np.full(groups, np.nan), where=alive > 0),
        }
    ).fill_nan(None)
