"""Tests of fit: the residual battery, information criteria, nested models, trend and the financial test."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy import special

from .arrays import Floats, Ints
from .errors import InputError
from .optimising import poisson_deviances

SIGNIFICANCE = 0.05
FEWEST_RESIDUALS = 4


@dataclass(frozen=True)
class FitTest:
    """The outcome of one test. `passed` is judged at 5%, and is None where the test does not apply."""

    test: str
    statistic: float | None
    p_value: float | None
    passed: bool | None
    degrees: float | None = None
    critical: float | None = None


def _verdict(test: str, statistic: float, p: float, degrees: float | None = None) -> FitTest:
    return FitTest(test, float(statistic), float(p), bool(p >= SIGNIFICANCE), degrees)


def _series(values: ArrayLike, fewest: int = 1) -> Floats:
    series = np.asarray(values, dtype=float)
    if series.ndim != 1 or len(series) < fewest or not np.isfinite(series).all():
        raise InputError(f"The test needs a series of at least {fewest} numbers, with none missing.")
    return series


def deviance_residuals(actual: ArrayLike, expected: ArrayLike) -> Floats:
    """Signed square roots of each cell's Poisson deviance. A cell without deaths is taken as it is."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    return np.sign(actual - expected) * np.sqrt(poisson_deviances(actual, expected))


def pools(expected: ArrayLike, minimum: float = 5.0) -> Ints:
    """Number consecutive cells so that each pool expects `minimum` deaths. A thin tail joins the last pool."""
    numbers = []
    pool = 0
    total = 0.0
    for value in _series(expected, 0):
        numbers.append(pool)
        total += value
        if total >= minimum:
            pool = pool + 1
            total = 0.0
    return np.minimum(np.array(numbers, dtype=np.int64), max(pool - 1, 0))


def pooled_residuals(
    cells: ArrayLike, actual: ArrayLike, expected: ArrayLike, minimum: float = 5.0
) -> pl.DataFrame:
    """Columns first, last, actual, expected and residual, for cells given in order and pooled where thin."""
    frame = pl.DataFrame(
        {
            "cell": np.asarray(cells),
            "actual": _series(actual, 0),
            "expected": _series(expected, 0),
            "pool": pools(expected, minimum),
        }
    )
    pooled = frame.group_by("pool", maintain_order=True).agg(
        pl.first("cell").alias("first"), pl.last("cell").alias("last"), pl.sum("actual", "expected")
    )
    return pooled.drop("pool").with_columns(residual=deviance_residuals(pooled["actual"], pooled["expected"]))


def chi_squared(residuals: ArrayLike, parameters: float = 0) -> FitTest:
    """The sum of squared residuals, on their number less the parameters fitted to them."""
    r = _series(residuals)
    degrees = len(r) - parameters
    if degrees <= 0:
        return FitTest("chi-squared", float(r @ r), None, None)
    return _verdict("chi-squared", float(r @ r), special.chdtrc(degrees, r @ r), degrees)


def standardised_deviations(residuals: ArrayLike) -> FitTest:
    """Whether residuals spread as a standard normal does, over floor(sqrt n) equally likely classes."""
    r = _series(residuals, FEWEST_RESIDUALS)
    classes = math.isqrt(len(r))
    counts = np.bincount(np.digitize(r, special.ndtri(np.arange(1, classes) / classes)), minlength=classes)
    statistic = float(np.sum((counts - len(r) / classes) ** 2)) * classes / len(r)
    return _verdict("standardised deviations", statistic, special.chdtrc(classes - 1, statistic), classes - 1)


def signs(residuals: ArrayLike) -> FitTest:
    """The number of residuals that are not negative, with P[N <= n]. It fails in either tail."""
    r = _series(residuals)
    count = int(np.sum(r >= 0))
    lower = special.bdtr(count, len(r), 0.5)
    upper = special.bdtr(len(r) - count, len(r), 0.5)
    return FitTest("signs", count, float(lower), bool(min(lower, upper) >= SIGNIFICANCE / 2))


def runs(residuals: ArrayLike) -> FitTest:
    """The number of runs of one sign, with the exact P[U <= u]: few runs mean a misshapen fit."""
    positive = _series(residuals) >= 0
    count = 1 + int(np.sum(positive[1:] != positive[:-1]))
    above, below = int(positive.sum()), int((~positive).sum())
    if not above or not below:
        return FitTest("runs", count, None, None)
    # Whole numbers keep the tail exact where the binomial coefficients overflow a float.
    ways = sum(
        math.comb(above - 1, first - 1) * math.comb(below - 1, u - first - 1)
        for u in range(2, count + 1)
        for first in (u // 2, (u + 1) // 2)
    )
    return _verdict("runs", count, ways / math.comb(above + below, above))


def autocorrelation(residuals: ArrayLike) -> FitTest:
    """Z = c1 sqrt(n - 1) for the correlation of neighbours, with its upper tail."""
    r = _series(residuals, 3)
    if not np.ptp(r[1:]) or not np.ptp(r[:-1]):
        return FitTest("lag-1 autocorrelation", None, None, None)
    z = np.corrcoef(r[:-1], r[1:])[0, 1] * math.sqrt(len(r) - 1)
    return _verdict("lag-1 autocorrelation", z, special.ndtr(-z))


def von_neumann(series: ArrayLike) -> FitTest:
    """Mean squared successive difference over variance. A ratio under `critical` shows a trend."""
    x = _series(series, FEWEST_RESIDUALS)
    if not np.ptp(x):
        return FitTest("von Neumann", None, None, None)
    ratio = float(np.mean(np.diff(x) ** 2) / np.var(x, ddof=1))
    spread = 2 / math.sqrt(len(x) + 1)
    critical = float(2 + special.ndtri(SIGNIFICANCE) * spread)
    p = float(special.ndtr((ratio - 2) / spread))
    return FitTest("von Neumann", ratio, p, ratio >= critical, critical=critical)


def cox_stuart(series: ArrayLike) -> FitTest:
    """z for the rarer sign of the last third less the first, two-sided. A tie counts half to each sign."""
    x = _series(series, FEWEST_RESIDUALS)
    n = len(x)
    third = math.ceil(len(x) / 3)
    rarer = (third - abs(np.sign(x[-third:] - x[:third]).sum())) / 2
    z = max(n / 6 - rarer - (0.5 if n < 30 else 0), 0) / math.sqrt(n / 12)
    return _verdict("Cox-Stuart", z, 2 * special.ndtr(-z))


def verdict_frame(verdicts: list[FitTest]) -> pl.DataFrame:
    """One row a test: test, statistic, degrees, critical, p_value, passed."""
    numbers = dict.fromkeys(["statistic", "degrees", "critical", "p_value"], pl.Float64)
    return pl.DataFrame(
        [asdict(verdict) for verdict in verdicts], schema={"test": pl.String, **numbers, "passed": pl.Boolean}
    )


def residual_tests(residuals: ArrayLike, parameters: float = 0, *, trend: bool = False) -> pl.DataFrame:
    """The battery on residuals in order, with the tests of trend if asked. Under four get chi-squared only.

    Args:
        residuals: Standardised or deviance residuals, in order of age or time.
        parameters: The parameters that were fitted.
        trend: Add the tests of trend.

    Examples:
        >>> from graduant.actuarial import residual_tests
        >>> residual_tests([0.5, -1.2, 0.3, 1.1, -0.4, -0.2], parameters=2)["test"][0]
        'chi-squared'
    """
    r = _series(residuals)
    tests = [standardised_deviations, signs, runs, autocorrelation]
    tests += [von_neumann, cox_stuart] if trend else []
    rest = [test(r) for test in tests] if len(r) >= FEWEST_RESIDUALS else []
    return verdict_frame([chi_squared(r, parameters), *rest])


def information_criteria(
    log_likelihood: float, parameters: float, observations: int
) -> dict[str, float | None]:
    """aic, aicc, bic and hqic; lower is better. `parameters` may be an effective dimension."""
    misfit = -2 * log_likelihood
    spare = observations - parameters - 1
    aic = misfit + 2 * parameters
    return {
        "aic": aic,
        "aicc": aic + 2 * parameters * (parameters + 1) / spare if spare > 0 else None,
        "bic": misfit + parameters * math.log(observations),
        "hqic": misfit + 2 * parameters * math.log(math.log(observations)) if observations > 2 else None,
    }


def _improvement(simpler: float, fuller: float, extra: float) -> float:
    if extra <= 0 or simpler - fuller < -1e-6 * max(1, abs(fuller)):
        raise InputError(
            "The models are not nested: the fuller one must have more parameters and fit at least as well."
        )
    return max(simpler - fuller, 0)


def likelihood_ratio(simpler: float, fuller: float, extra: float) -> FitTest:
    """Two nested models' log-likelihoods, `extra` parameters apart. Passing means the simpler will do."""
    statistic = _improvement(-2 * simpler, -2 * fuller, extra)
    return _verdict("likelihood ratio", statistic, special.chdtrc(extra, statistic), extra)


def f_test(simpler: float, fuller: float, extra: float, residual_degrees: float) -> FitTest:
    """Two nested models' deviances or sums of squares, with dispersion estimated from the fuller one."""
    gain = _improvement(simpler, fuller, extra)
    if residual_degrees <= 0 or fuller <= 0:
        return FitTest("F", None, None, None, extra)
    statistic = (gain / extra) / (fuller / residual_degrees)
    return _verdict("F", statistic, special.fdtrc(extra, residual_degrees, statistic), extra)


def resampled_ratios(
    actual: ArrayLike, expected: ArrayLike, *, seed: int, resamples: int = 10_000, size: int = 1_000
) -> Floats:
    """Actual over expected in each resample of `size` lives, drawn with replacement.

    The last axis runs over lives. Leading axes, such as by lives and by amounts, share the same draws.
    """
    both = np.stack([np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)])
    # A life's figures lie side by side, so that one fetch from memory brings them all.
    by_life = np.ascontiguousarray(both.reshape(-1, both.shape[-1]).T)
    generator = np.random.default_rng(seed)
    sums = np.empty((by_life.shape[1], resamples))
    block = max(100_000 // size, 1)
    for start in range(0, resamples, block):
        drawn = generator.integers(both.shape[-1], size=(min(block, resamples - start), size))
        sums[:, start : start + block] = (np.ones(size) @ by_life.take(drawn, axis=0)).T
    died, due = sums.reshape(*both.shape[:-1], resamples)
    if not (due > 0).all():
        raise InputError("A resample of lives expects no deaths. Resample more lives at a time.")
    return died / due
