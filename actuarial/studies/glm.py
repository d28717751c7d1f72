"""A Poisson GLM of factors with the expected deaths as offset: each factor's effect with the others held fixed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl
from scipy import special

from ..arrays import Floats, Ints
from ..errors import FitError, InputError
from .cells import numbered, summed
from .expected import MEASURES
from .levels import Dimension, Levels, name_of

BASE = "base"
"""The factor and level of the row that holds A/E where every factor is at its base level."""
MOST_PARAMETERS = 300
_NORMAL_95 = float(special.ndtri(0.975))
_UNBOUNDED = 15  # An effect of exp(15) is an estimate on its way to infinity.


@dataclass(frozen=True, eq=False)
class FactorEffects:
    """A cell's A/E is the effect of `BASE` times that of each of its levels.

    `effects`: factor, level, deaths, actual, expected, ratio (the level's own A/E), one_way (that ratio over the
    base level's), effect and its 95% interval (lower, upper). A base level has the effect 1 and no interval.
    `tests`: factor, and Wald's statistic, degrees and p_value for the hypothesis that its levels are alike.
    `fitted`: the modelled A/E of each cell.
    `leverage`: the weight that the deaths of each cell's own combination of levels have in that figure.
    `dispersion`: Pearson's statistic over its degrees of freedom, which is near 1 if the effects multiply.
    """

    effects: pl.DataFrame
    tests: pl.DataFrame
    fitted: Floats
    leverage: Floats
    dispersion: float | None


@dataclass(frozen=True, eq=False)
class _Factor:
    """`place` is the level of each combination. `free` are the levels with deaths, other than the `base`."""

    name: str
    levels: list[str]
    place: Ints
    sums: dict[str, Floats]
    base: int
    free: Ints

    @classmethod
    def of(cls, name: str, levels: list[str], combinations: pl.DataFrame) -> _Factor:
        place = combinations[name].to_numpy()
        sums = {
            column: np.bincount(place, combinations[f"sum of {column}"].to_numpy(), len(levels)).astype(float)
            for column in ("deaths", "actual", "expected")
        }
        dying = (sums["actual"] > 0) & (sums["expected"] > 0)
        base = int(np.argmax(sums["expected"] * dying))
        dying[base] = False
        return cls(name, levels, place, sums, base, np.flatnonzero(dying))


def fit_factors(
    cells: pl.DataFrame,
    dimensions: Sequence[Dimension],
    levels: Levels | None = None,
    weight: Literal["lives", "amounts"] = "lives",
) -> FactorEffects:
    """Fit to cells with expected deaths. A factor's base level is the one that expects the most.

    A level without deaths has the effect 0 and no interval. By amounts, the variance is that of a sum of
    unequal claims, as for the intervals of A/E.
    """
    levels = levels or Levels()
    coded = {name_of(dimension): levels.of(cells, dimension) for dimension in dict.fromkeys(dimensions)}
    actual, expected, variance, _ = MEASURES[weight]
    measures = {"deaths": "deaths", "actual": actual, "expected": expected, "variance": variance}
    sums = {f"sum of {name}": cells[column] for name, column in measures.items()}
    places = {name: place for name, (_, place) in coded.items()}
    combinations = summed(pl.DataFrame(places | sums), list(coded), list(sums))
    if not (combinations["sum of actual"] > 0).any():
        raise FitError("There are no deaths, so no factor has an effect to estimate.")
    factors = [_Factor.of(name, names, combinations) for name, (names, _) in coded.items()]
    estimates, covariance, leverage, dispersion = _fit(factors, combinations)

    errors = np.sqrt(np.diag(covariance))
    rows = [_base_row(estimates[0], errors[0])]
    tests = []
    fitted = np.full(cells.height, np.exp(estimates[0]))
    first = 1
    for factor in factors:
        own = slice(first, first + len(factor.free))
        first = own.stop
        rows.append(_level_rows(factor, estimates[own], errors[own]))
        fitted *= rows[-1]["effect"].to_numpy()[places[factor.name]]
        if len(factor.free):
            statistic = float(estimates[own] @ np.linalg.solve(covariance[own, own], estimates[own]))
            degrees = len(factor.free)
            tests.append((factor.name, statistic, degrees, float(special.chdtrc(degrees, statistic))))
    schema = {"factor": pl.String, "statistic": pl.Float64, "degrees": pl.Int64, "p_value": pl.Float64}
    effects = pl.concat(rows, how="diagonal").select(rows[-1].columns).fill_nan(None)
    _, combination_of = numbered(pl.DataFrame(places))
    return FactorEffects(
        effects, pl.DataFrame(tests, schema, orient="row"), fitted, leverage[combination_of], dispersion
    )


def _fit(factors: list[_Factor], combinations: pl.DataFrame) -> tuple[Floats, Floats, Floats, float | None]:
    """The intercept and the free levels' log effects, their covariance, each combination's leverage, the dispersion."""
    from statsmodels.genmod.families import Poisson
    from statsmodels.genmod.generalized_linear_model import GLM

    if (parameters := 1 + sum(len(factor.free) for factor in factors)) > MOST_PARAMETERS:
        raise InputError(
            f"The factors have {parameters} effects, over the limit of {MOST_PARAMETERS}. Use bands."
        )
    used = combinations["sum of expected"].to_numpy() > 0
    for factor in factors:
        used &= factor.sums["actual"][factor.place] > 0
    actual, expected, variance = (
        combinations[f"sum of {name}"].to_numpy()[used] for name in ("actual", "expected", "variance")
    )
    design = _design(factors, used)
    # In units of a typical claim, amounts converge as counts do.
    unit = variance.sum() / expected.sum()
    if len(actual) == parameters:
        # A saturated model has its exact answer, and statsmodels would warn of perfect prediction.
        estimates = np.linalg.solve(design, np.log(np.maximum(actual / expected, 1e-300)))
    else:
        result = GLM(actual / unit, design, Poisson(), offset=np.log(expected / unit)).fit(tol=1e-10)
        estimates = np.asarray(result.params)
    if not np.all(np.abs(estimates) < _UNBOUNDED):
        raise FitError(
            "Too few deaths fall in some combinations of levels. Use fewer factors, or wider bands."
        )
    ratio = np.exp(design @ estimates)
    inverse_information = np.linalg.inv(design.T * (ratio * expected) @ design)
    covariance = inverse_information @ (design.T * (ratio * variance) @ design) @ inverse_information
    leverage = np.zeros(combinations.height)
    leverage[used] = ratio * expected * np.sum(design @ inverse_information * design, axis=1)
    degrees = len(actual) - parameters
    pearson = float(np.sum((actual - ratio * expected) ** 2 / (ratio * variance)))
    return np.asarray(estimates, float), covariance, leverage, pearson / degrees if degrees else None


def _design(factors: list[_Factor], used: np.ndarray) -> Floats:
    design = np.ones((int(used.sum()), 1))
    for factor in factors:
        design = np.hstack([design, factor.place[used, None] == factor.free])
        if np.linalg.matrix_rank(design.T @ design) < design.shape[1]:
            raise InputError(
                f"The effect of {factor.name} cannot be told from those of the factors before it. Remove one of "
                "them; a pair already holds the effects of its two factors."
            )
    return design


def _base_row(estimate: float, error: float) -> pl.DataFrame:
    return pl.DataFrame(
        {"factor": BASE, "level": BASE} | _with_interval(np.array([estimate]), np.array([error]))
    )


def _level_rows(factor: _Factor, estimates: Floats, errors: Floats) -> pl.DataFrame:
    log_effects, log_errors = np.full(len(factor.levels), -np.inf), np.full(len(factor.levels), np.nan)
    log_effects[factor.base] = 0
    log_effects[factor.free] = estimates
    log_errors[factor.free] = errors
    sums = factor.sums
    ratio = sums["actual"] / np.where(sums["expected"] > 0, sums["expected"], np.nan)
    observed = {
        "factor": factor.name,
        "level": factor.levels,
        "deaths": sums["deaths"].round().astype(np.int64),
        "actual": sums["actual"],
        "expected": sums["expected"],
        "ratio": ratio,
        "one_way": ratio / ratio[factor.base],
    }
    return pl.DataFrame(observed | _with_interval(log_effects, log_errors))


def _with_interval(estimates: Floats, errors: Floats) -> dict[str, Floats]:
    margin = _NORMAL_95 * errors
    return {
        "effect": np.exp(estimates),
        "lower": np.exp(estimates - margin),
        "upper": np.exp(estimates + margin),
    }
