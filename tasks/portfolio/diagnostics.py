"""Judge a portfolio's fits, and describe its experience without a model."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from ...actuarial.errors import InputError
from ...actuarial.formulas import formula_columns
from ...actuarial.lives import Lives
from ...actuarial.survival import diagnostics
from ...actuarial.survival.cox import fit_cox
from ...actuarial.survival.curves import smoothed_hazard, starting_age, survival_curve
from ...actuarial.survival.tally import factor_levels, tally
from ...config.portfolio import Curves, FinancialTest
from ..sources.experience import load_lives
from ..step import Out, Result, Stored, fallible, step
from .fit import labelled, load_portfolio_fit


class JudgedFit(Result):
    residuals: Out[pl.DataFrame]
    tests: Out[pl.DataFrame]
    financial: Out[pl.DataFrame]
    hazards: Out[pl.DataFrame]
    deviances: Out[dict[str | None, float]]


@step("portfolio_checks.judge_fit")
@fallible
def judge_fit(
    spells: Stored, fit: Stored, by: Sequence[str], financial: FinancialTest, seed: int
) -> JudgedFit:
    """Residuals, their tests, the financial test, crude against fitted hazards, and each sex's deviance."""
    fitted = load_portfolio_fit(fit)
    lives = load_lives(spells, [*by, *(name for part in fitted.laws for name in part.fit.model.needs)])
    counted = tally(lives, fitted.integrator)
    factors = [name for name in dict.fromkeys(["sex", *by]) if len(lives.levels(name)[0]) > 1]
    residuals = diagnostics.residuals(counted, factors)
    return JudgedFit(
        residuals=residuals,
        tests=diagnostics.battery(residuals, diagnostics.spent_by_portfolio_fit(fitted, factors)),
        financial=diagnostics.financial_test(
            counted, seed=seed, resamples=financial.resamples, size=financial.lives
        ),
        hazards=diagnostics.crude_and_fitted(counted, fitted),
        deviances=dict(zip(counted.sexes, diagnostics.deviances(counted), strict=True)),
    )


class SurvivalCurves(Result):
    curves: Out[pl.DataFrame]


@step("portfolio_checks.estimate_curves")
@fallible
def estimate_curves(spells: Stored, by: Sequence[str], settings: Curves) -> SurvivalCurves:
    """At whole ages only, so that no row gives away one person's age at death."""
    loaded = load_lives(spells, by).frame
    # Each level gets a copy of its spells, so they keep only what a curve reads.
    read = {"entry_age", "exit_age", "died", "amount", "sex", *by}
    lives = Lives(loaded.select(name for name in loaded.columns if name in read))
    frames = []
    youngest, oldest = lives.ages
    if settings.from_age is not None and not youngest <= settings.from_age <= oldest:
        raise InputError(
            f"from_age is {settings.from_age}, but lives are observed at ages {youngest}-{oldest}. Choose one of those."
        )
    for factor in dict.fromkeys(["all", "sex", *by]):
        if factor != "all":
            factor_levels(lives, factor)
        levels = {"all": lives} if factor == "all" else lives.by(factor)
        starts = {level: starting_age(own) for level, own in levels.items()}
        # Curves can be compared only from one age, but levels such as birth years may have none in common.
        common = max(starts.values()) if settings.from_age is None else settings.from_age
        for level, own in levels.items():
            start = common if own.ages[0] <= common <= own.ages[1] else starts[level]
            for basis in ("lives", "amounts") if own.has("amount") and own.amount.any() else ("lives",):
                curve = _curve(own, start, settings.bandwidth, basis == "amounts")
                frames.append(labelled(curve, factor=factor, level=level, basis=basis))
    return SurvivalCurves(curves=pl.concat(frames))


def _curve(lives: Lives, start: int, bandwidth: float, amounts: bool) -> pl.DataFrame:
    ages = range(lives.ages[0], lives.ages[1] + 2)
    survival = survival_curve(lives, from_age=start, ages=ages, amounts=amounts)
    hazard = smoothed_hazard(lives, bandwidth=bandwidth, amounts=amounts)
    hazard = hazard.rename({"lower": "hazard_lower", "upper": "hazard_upper"})
    return (
        survival.join(hazard, on="age", how="full", coalesce=True)
        .sort("age")
        .select(
            pl.lit(start, pl.Int64).alias("from_age"),
            pl.col("age", "at_risk").cast(pl.Int64),
            pl.exclude("age", "at_risk"),
        )
    )


class CoxCheck(Result):
    coefficients: Out[pl.DataFrame]


@step("portfolio_checks.fit_cox_check")
@fallible
def fit_cox_check(spells: Stored, formula: str) -> CoxCheck:
    lives = load_lives(spells, formula_columns(formula))
    return CoxCheck(coefficients=fit_cox(lives, formula).coefficients())
