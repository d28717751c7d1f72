"""Tail measures of simulated values, with their standard errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy.special import betainc, ndtri

from ..arrays import Floats
from ..errors import FitError, InputError

# With fewer values beyond the quantile, the estimate and its standard error are both unreliable.
TAIL_VALUES = 25
# Failures are seldom a fair sample, so beyond this share the rest say too little about the tail.
MOST_FAILED = 0.02


class Subject(NamedTuple):
    """What a column of simulated values stands for: a specimen's sex and age, or else the portfolio."""

    horizon: str | None
    sex: str | None
    age: int | None
    best_estimate: float


def harrell_davis(values: ArrayLike, level: float) -> tuple[float, float]:
    """The Harrell-Davis quantile and its jackknife standard error.

    Args:
        values: The simulated values.
        level: The probability, such as 0.995.

    Examples:
        >>> from graduant.actuarial import harrell_davis
        >>> quantile, error = harrell_davis(range(1, 1002), 0.5)
        >>> round(quantile)
        501
    """
    ordered = _ordered(values, level)
    count = len(ordered)
    # Leaving out each value in turn moves the estimate by a running sum of weighted gaps.
    left_out = np.append(0, np.cumsum(_weights(count - 1, level) * np.diff(ordered)))
    return float((_weights(count, level) * ordered).sum()), math.sqrt((count - 1) * left_out.var())


def tail_expectation(values: ArrayLike, level: float) -> tuple[float, float]:
    """The mean of the highest 1 - level of the values, and its standard error."""
    ordered = _ordered(values, level)
    threshold = ordered[max(math.ceil(level * len(ordered) - 1e-9) - 1, 0)]
    excess = np.maximum(ordered - threshold, 0) / (1 - level)
    return float(threshold + excess.mean()), float(excess.std(ddof=1) / math.sqrt(len(ordered)))


def simulations_needed(level: float) -> int:
    """How many simulations leave enough values beyond this quantile."""
    return math.ceil(TAIL_VALUES / (1 - level) - 1e-6)


@dataclass(frozen=True)
class Capital:
    """Capital from simulated values. `capital`, `cte_capital` and their errors are fractions of the best estimate.

    `normal_quantile` is that of a normal distribution with the simulated mean and standard deviation, and
    `normal_capital` the capital that it would give. Such a distribution has no skewness and no excess kurtosis.
    The fractions are NaN unless the best estimate is above zero, so the errors are given in money too.
    """

    best_estimate: float
    quantile: float
    capital: float
    standard_error: float
    sample_quantile: float
    cte: float
    cte_capital: float
    cte_standard_error: float
    mean: float
    standard_deviation: float
    simulations: int
    failed: int
    skewness: float
    excess_kurtosis: float
    normal_quantile: float
    normal_capital: float
    amount_standard_error: float
    cte_amount_standard_error: float


def capital(
    values: ArrayLike, best_estimate: float, *, level: float = 0.995, cte_level: float = 0.99
) -> Capital:
    """Value at risk and tail expectation over the best estimate. A NaN is counted as a failed simulation."""
    whole = best_estimate if best_estimate > 0 else np.nan
    every = np.asarray(values, dtype=float).ravel()
    kept = every[~np.isnan(every)]
    quantile, error = harrell_davis(kept, level)
    cte, cte_error = tail_expectation(kept, cte_level)
    spread = float(kept.std(ddof=1))
    standardised = (kept - kept.mean()) / (kept.std() or np.nan)
    normal_quantile = float(kept.mean() + ndtri(level) * spread)
    return Capital(
        best_estimate=best_estimate,
        quantile=quantile,
        capital=quantile / whole - 1,
        standard_error=error / whole,
        sample_quantile=float(np.quantile(kept, level)),
        cte=cte,
        cte_capital=cte / whole - 1,
        cte_standard_error=cte_error / whole,
        mean=float(kept.mean()),
        standard_deviation=spread,
        simulations=len(every),
        failed=len(every) - len(kept),
        skewness=float(np.mean(standardised**3)),
        excess_kurtosis=float(np.mean(standardised**4) - 3),
        normal_quantile=normal_quantile,
        normal_capital=normal_quantile / whole - 1,
        amount_standard_error=error,
        cte_amount_standard_error=cte_error,
    )


def require_enough_successes(failed: int, simulations: int) -> None:
    if failed > MOST_FAILED * simulations:
        raise FitError(
            f"{failed:,} of {simulations:,} simulations failed, more than {MOST_FAILED:.0%}, so the rest would "
            "misstate the tail. Use a simpler model or closure, leave out thin cohorts, or narrow the ages."
        )


def capital_rows(subjects: Sequence[Subject], values: Floats, level: float, cte_level: float) -> pl.DataFrame:
    """One row for each subject, from its column of simulated values."""
    require_enough_successes(int(np.isnan(values).sum(axis=0).max()), len(values))
    labels = {"horizon": pl.String, "sex": pl.String, "age": pl.Int64}
    rows = [
        subject._asdict() | asdict(capital(column, subject.best_estimate, level=level, cte_level=cte_level))
        for subject, column in zip(subjects, values.T, strict=True)
    ]
    return pl.DataFrame(rows, schema_overrides=labels).fill_nan(None)


def settling(values: Floats, best_estimate: float, level: float, points: int = 20) -> pl.DataFrame:
    """The capital and its standard error after more and more of the simulations, in the order drawn.

    They are fractions of a best estimate that is above zero, and otherwise amounts.
    """
    kept = values[~np.isnan(values)]
    counts = np.unique(np.maximum(np.arange(1, points + 1) * len(kept) // points, 2))
    quantile, error = np.array([harrell_davis(kept[:count], level) for count in counts]).T
    unit = best_estimate if best_estimate > 0 else 1.0
    return pl.DataFrame(
        {"simulations": counts, "capital": (quantile - best_estimate) / unit, "standard_error": error / unit}
    )


@lru_cache(maxsize=48)
def _weights(count: int, level: float) -> Floats:
    """Kept, since every subject asks for the same ones as its capital settles."""
    return np.diff(betainc((count + 1) * level, (count + 1) * (1 - level), np.arange(count + 1) / count))


def _ordered(values: ArrayLike, level: float) -> Floats:
    if not 0 < level < 1:
        raise InputError(f"A level lies between 0 and 1, and {level:g} does not. Write 99.5% as 0.995.")
    ordered = np.sort(np.asarray(values, dtype=float).ravel())
    if len(ordered) < 2 or not np.isfinite(ordered).all():
        raise InputError("A quantile needs at least two values, all finite.")
    return ordered
