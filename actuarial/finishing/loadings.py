"""First-order rates, and the error of next year's rates."""

from __future__ import annotations

from collections.abc import Mapping
from statistics import NormalDist
from typing import Literal

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..table import MortalityTable
from .adjustments import times_q


def relative_loadings(table: MortalityTable, lives: Mapping[int, float], level: float = 0.99) -> Floats:
    """z (s / l) sqrt(sum s^2) / sum s over q, by age and year, where s^2 = l q (1 - q).

    An age without lives takes the relative loading of the nearest that has some, or one between two such.
    """
    if not 0.5 < level < 1:
        raise InputError(f"The level of a loading lies between 0.5 and 1, such as 0.99, not {level:g}.")
    counts = np.array([lives.get(int(age), 0.0) for age in table.ages], dtype=float)
    if not np.all((counts >= 0) & (counts < np.inf)):
        raise InputError("A number of lives is missing or negative.")
    held = (counts > 0) & ((table.mu > 0) & (table.mu < np.inf)).all(axis=1)
    if not held.any():
        raise InputError(
            f"The portfolio has no lives at the ages {table.ages[0]}-{table.ages[-1]} of the table. Give some."
        )
    q = table.q[held]
    counts = counts[held, None]
    s = np.sqrt(counts * q * (1 - q))
    shares = NormalDist().inv_cdf(level) * s / counts * np.sqrt((s**2).sum(axis=0)) / s.sum(axis=0) / q
    return np.column_stack([np.interp(table.ages, table.ages[held], column) for column in shares.T])


def first_order(
    table: MortalityTable,
    lives: Mapping[int, float],
    *,
    level: float = 0.99,
    cover: Literal["annuity", "death"] = "annuity",
) -> MortalityTable:
    """Load a table so that a year's deaths among `lives`, by age, are on its safe side with probability `level`.

    Each year is loaded on its own rates. Select rates take the relative loading of the ultimate ones.
    For death cover, a loaded q stops at 1.

    Args:
        table: The best-estimate table.
        lives: The portfolio's lives at some ages, joined by lines.
        level: The probability of staying on the safe side.
        cover: `annuity` lowers the rates, and `death` raises them.

    Examples:
        >>> from graduant.actuarial import first_order, synthetic_table
        >>> table = synthetic_table()
        >>> loaded = first_order(table, {60: 1_000, 90: 200})
        >>> loaded.life_expectancy(65) > table.life_expectancy(65)
        True
    """
    if cover not in ("annuity", "death"):
        raise InputError(f"The cover is annuity or death, not {cover!r}.")
    loadings = relative_loadings(table, lives, level)
    if (wrong := loadings >= 1).any():
        column, row = np.argwhere(wrong.T)[0]
        when = "" if table.years is None else f" in {table.years[column]}"
        raise InputError(
            f"The loading reaches q itself at age {table.ages[row]}{when}{f' for {table.sex}s' if table.sex else ''}: "
            "too few deaths are expected there. Count only the ages that have many deaths, give more lives, or "
            "lower the level."
        )
    return times_q(table, 1 - loadings if cover == "annuity" else 1 + loadings)


def prediction_error(q: Floats, simulated: Floats, lives: Floats) -> dict[str, float]:
    """Standard deviations of next year's sum of q over the ages that have lives.

    `simulated` holds q by simulation and age. The residual part is that of deaths about known rates; the
    parameter part is that of the rates themselves.
    """
    held = lives > 0
    residual = float((q * (1 - q))[held] @ (1 / lives[held]))
    parameter = float(simulated[:, held].sum(axis=1).var(ddof=1))
    return {
        "sum_of_q": float(q[held].sum()),
        "residual": residual**0.5,
        "parameter": parameter**0.5,
        "total": (residual + parameter) ** 0.5,
    }
