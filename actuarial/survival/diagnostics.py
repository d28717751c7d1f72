"""How well a fitted hazard describes the lives: residuals, the battery of tests, and the financial test."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from scipy import special

from ..arrays import Floats
from ..fit_tests import (
    SIGNIFICANCE,
    chi_squared,
    deviance_residuals,
    pools,
    resampled_ratios,
    residual_tests,
    verdict_frame,
)
from ..lives import Lives
from ..optimising import poisson_deviances
from .fit import Z95, SurvivalFit
from .fitted_portfolio import FittedPortfolio, LawPart
from .ratios import poisson_interval
from .tally import (
    ACTUAL,
    ACTUAL_AMOUNT,
    DECILE,
    EXPECTED,
    EXPECTED_AMOUNT,
    EXPECTED_SQUARE,
    EXPOSURE,
    Tally,
    tally,
)


def spent_parameters(fit: SurvivalFit, by: Sequence[str] = ()) -> dict[str, float]:
    """The parameters that were fitted to each dimension, and so come off its degrees of freedom."""
    model = fit.model

    def reading(*columns: str) -> int:
        """The level's terms that depend on these columns alone."""
        variables = model.level.variables
        return sum(
            all(set(variables[k].needs) <= set(columns) for k, _ in term) for term in model.level.columns
        )

    curve = 1 + len(model.law.age_terms) + len(model.law.own_terms)
    by_sex = sum(term.startswith(("sex[", "age:sex[")) and term.count("[") == 1 for term in model.terms)
    sexes = 2 if by_sex else 1
    return {
        **{factor: reading(factor) for factor in by},
        "age": curve,
        "age of one sex": (curve + by_sex) / sexes,
        "year": 1 + model.trend + (len(model.spline.terms) if model.spline else 0),
        "duration": 1 + (1 if model.fading else model.selection),
        DECILE: reading("amount", "amount_band"),
    }


def spent_by_portfolio_fit(fit: FittedPortfolio, by: Sequence[str] = ()) -> dict[str, float]:
    """The same for a portfolio's whole fit. Where each sex has its own fit, they are averaged."""
    each = []
    for part in fit.parts:
        if isinstance(part, LawPart):
            each.append(spent_parameters(part.fit, by))
            continue
        # A surface's effective dimension has no exact division; this one gives the years the smaller share.
        years = part.table.mu.shape[1]
        calendar = 1 if years == 1 else min(years, np.sqrt(part.parameters))
        curve = part.parameters / calendar
        each.append({"age": curve, "age of one sex": curve, "year": calendar})
    spent = {key: float(np.mean([part[key] for part in each])) for key in each[0]}
    return spent | ({"sex": len(each)} if len(each) > 1 else {})


def crude_and_fitted(counted: Tally, fit: FittedPortfolio) -> pl.DataFrame:
    """By sex and age: deaths, exposure, and the crude and the fitted hazard, each with its 95% interval."""
    labels, sums = counted.by("age")
    frames = []
    for code, sex in enumerate(counted.sexes):
        seen = sums[EXPOSURE, code] > 0
        ages = np.array(labels)[seen]
        (deaths, expected, exposure) = sums[:, code][:, seen]
        spread = np.exp(np.minimum(Z95 * fit.part(sex).log_errors(sex or "", ages), 50))
        lower, upper = poisson_interval(deaths)
        numerators = {
            **{"crude": deaths, "crude_lower": lower, "crude_upper": upper},
            **{"fitted": expected, "fitted_lower": expected / spread, "fitted_upper": expected * spread},
        }
        counts = {"sex": sex, "age": ages, "deaths": deaths, "exposure": exposure}
        frames.append(pl.DataFrame(counts | {name: values / exposure for name, values in numerators.items()}))
    return pl.concat(frames)


def residuals(counted: Tally, by: Sequence[str] = ()) -> pl.DataFrame:
    """Columns dimension, sex (null for both), cell, position, actual, expected and residual.

    Along age, year, duration and amount decile, neighbours are pooled until they expect five deaths, and
    `position` is the middle of the pool. The levels of a factor have no order, and so no position.
    """
    lives = counted.lives
    frames = []
    ordered = [*lives.clocks, *[DECILE] * lives.has("amount")]
    for dimension in dict.fromkeys([*ordered, *by]):
        labels, sums = counted.by(dimension)
        parts: list[tuple[str | None, Floats]] = [(None, sums.sum(axis=1))]
        if dimension == "age" and len(counted.sexes) > 1:
            parts += zip(counted.sexes, np.moveaxis(sums, 1, 0), strict=True)
        for sex, part in parts:
            seen = np.flatnonzero(part[EXPOSURE] > 0)
            pool = pools(part[EXPECTED, seen]) if dimension in ordered else np.arange(len(seen))
            actual, expected = (np.bincount(pool, part[measure, seen]) for measure in (ACTUAL, EXPECTED))
            ends = [(labels[seen[pool == k][0]], labels[seen[pool == k][-1]]) for k in range(len(actual))]
            frames.append(
                pl.DataFrame(
                    {
                        "dimension": dimension,
                        "sex": sex,
                        "cell": [str(first) if first == last else f"{first}-{last}" for first, last in ends],
                        "position": np.mean(ends, axis=1) if dimension in ordered else None,
                        "actual": actual,
                        "expected": expected,
                        "residual": deviance_residuals(actual, expected),
                    },
                    schema_overrides={"sex": pl.String, "position": pl.Float64},
                )
            )
    return pl.concat(frames)


def battery(cells: pl.DataFrame, spent: Mapping[str, float]) -> pl.DataFrame:
    """The tests of each series of `residuals`: dimension, sex, cells, and the columns of a verdict."""
    frames = []
    for (dimension, sex), rows in cells.group_by("dimension", "sex", maintain_order=True):
        parameters = spent.get("age of one sex" if sex else str(dimension), 1)
        if rows["position"].null_count():
            verdicts = verdict_frame([chi_squared(rows["residual"], parameters)])
        else:
            verdicts = residual_tests(rows["residual"], parameters, trend=dimension == "year")
        labels = {
            "dimension": pl.lit(dimension),
            "sex": pl.lit(sex, pl.String),
            "cells": pl.lit(rows.height, pl.Int64),
        }
        frames.append(verdicts.with_columns(**labels).select(*labels, *verdicts.columns))
    return pl.concat(frames)


def financial_test(
    counted: Tally, *, seed: int = 0, resamples: int = 10_000, size: int = 1_000
) -> pl.DataFrame:
    """Actual over expected in resampled portfolios of `size` lives, by lives and by amounts.

    Columns: basis, ratio (in the data), median, lower and upper (the central 95%), and whether the ratio is 1
    within chance (p_value, passed).
    """
    sums = counted.by_life()
    bases = {"lives": (ACTUAL, EXPECTED)}
    # Where nearly all amounts are blank or zero, a resample could hold none.
    if counted.lives.has("amount") and np.mean(sums[EXPECTED_AMOUNT] > 0) * size > 50:
        bases["amounts"] = (ACTUAL_AMOUNT, EXPECTED_AMOUNT)
    actual, expected = (sums[list(measures)] for measures in zip(*bases.values(), strict=True))
    ratios = resampled_ratios(actual, expected, seed=seed, resamples=resamples, size=size)
    lower, median, upper = np.quantile(ratios, [0.025, 0.5, 0.975], axis=1)
    died, due = actual.sum(axis=1), expected.sum(axis=1)
    variance = sums[[EXPECTED, EXPECTED_SQUARE][: len(bases)]].sum(axis=1)
    p = 2 * special.ndtr(-np.abs(died - due) / np.sqrt(variance))
    spread = {"median": median, "lower": lower, "upper": upper}
    return pl.DataFrame(
        {"basis": list(bases), "ratio": died / due, **spread, "p_value": p, "passed": p >= SIGNIFICANCE}
    )


def deviances(counted: Tally) -> Floats:
    """Each sex's Poisson deviance over single ages."""
    sums = counted.by("age")[1]
    return poisson_deviances(sums[ACTUAL], sums[EXPECTED]).sum(axis=1)


def goodness_of_fit(fit: SurvivalFit, lives: Lives, *, by: Sequence[str] = ()) -> pl.DataFrame:
    """The battery of tests on a fit's residuals by age, year, duration, amount decile and the factors `by`.

    Args:
        fit: A fitted law.
        lives: The spells to test it on.
        by: Further factors.

    Examples:
        >>> from graduant.actuarial import fit_law, goodness_of_fit, synthetic_lives
        >>> lives = synthetic_lives()
        >>> "p_value" in goodness_of_fit(fit_law(lives, level="sex"), lives).columns
        True
    """
    counted = tally(lives, lambda _, own: fit.integrator(own))
    return battery(residuals(counted, by), spent_parameters(fit, by))
