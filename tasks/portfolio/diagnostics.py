"""Judge a portfolio's fits, and describe its experience without a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import polars as pl

from ...actuarial.errors import InputError
from ...actuarial.fit_tests import information_criteria
from ...actuarial.lives import Lives
from ...actuarial.survival import diagnostics
from ...actuarial.survival.comparison import Form, Standing, nested_tests
from ...actuarial.survival.cox import fit_cox
from ...actuarial.survival.curves import smoothed_hazard, starting_age, survival_curve
from ...actuarial.survival.ratios import actual_to_expected
from ...actuarial.survival.tally import factor_levels, tally
from ...actuarial.table import MortalityTable
from ...config.portfolio import Curves, FinancialTest, Reference
from ..step import Outputs, Result, Stored, fallible, step
from .fit import labelled, load_basis, load_lives


@step("portfolio_checks.judge_fit")
@fallible
def judge_fit(spells: Stored, fit: Stored, by: Sequence[str], financial: FinancialTest, seed: int) -> Outputs:
    """Residuals, their tests, the financial test, crude against fitted hazards, and each sex's deviance."""

    lives, basis = load_lives(spells), load_basis(fit)
    counted = tally(lives, lambda sex, own: basis.part(sex).integrator(own))
    factors = [name for name in dict.fromkeys(["sex", *by]) if lives.frame[name].n_unique() > 1]
    residuals = diagnostics.residuals(counted, factors)
    return {
        "residuals": residuals,
        "tests": diagnostics.battery(residuals, diagnostics.spent_by_basis(basis, factors)),
        "financial": diagnostics.financial_test(
            counted, seed=seed, resamples=financial.resamples, size=financial.lives
        ),
        "hazards": diagnostics.crude_and_fitted(counted, basis),
        "deviances": dict(zip(counted.sexes, diagnostics.deviances(counted), strict=True)),
    }


@step("portfolio_checks.compare_fits")
def compare_fits(
    ranking: Stored, kinds: Mapping[str, str], fits: Mapping[str, Result], judged: Mapping[str, Result]
) -> Outputs:
    """The rows of the exported files, with the candidates in order of rank."""

    ranked, models, standings, scores = ranking.frame(), [], {}, []
    for row in ranked.iter_rows(named=True):
        name = row["name"]
        shared = {"model": kinds[name]} | {
            key: row[key] for key in ("name", "converged", "rank", "chosen", "note")
        }
        if name not in judged:
            models.append(shared)
            scores.append({})
            continue
        summary, deviances = fits[name].json("summary"), judged[name].json("deviances")
        for sex, likelihood, parameters in summary["parts"]:
            # Criteria belong to the whole candidate, and do not add up over its sexes.
            criteria = {} if sex else information_criteria(likelihood, parameters, summary["lives"])
            deviance = deviances[sex] if sex else sum(deviances.values())
            figures = {
                "sex": sex,
                "deviance": deviance,
                "log_likelihood": likelihood,
                "parameters": parameters,
            }
            models.append(shared | figures | criteria)
        tests, financial = judged[name]["tests"].frame(), judged[name]["financial"].frame()
        medians = {
            f"median_by_{basis}": median for basis, median in financial.select("basis", "median").rows()
        }
        scores.append({"tests": tests["passed"].count(), "failed": (~tests["passed"]).sum()} | medians)
        if summary["form"]:
            by_age = tests.filter(dimension="age", test="chi-squared")
            by_age = by_age.drop_nulls("sex") if by_age.height > 1 else by_age
            degrees = float(by_age["degrees"].sum())
            dispersion = float(by_age["statistic"].sum()) / degrees if degrees else 0.0
            maximised = summary.get("maximised", row["log_likelihood"])
            standings[name] = Standing(
                Form(**summary["form"]), maximised, row["parameters"], dispersion, degrees
            )
    schema = {
        **dict.fromkeys(("name", "sex", "model"), pl.String),
        **dict.fromkeys(("deviance", "log_likelihood", "parameters", "aic", "bic"), pl.Float64),
        **{"converged": pl.Boolean, "rank": pl.Int64, "chosen": pl.Boolean, "note": pl.String},
    }
    counts = {
        "tests": pl.Int64,
        "failed": pl.Int64,
        "median_by_lives": pl.Float64,
        "median_by_amounts": pl.Float64,
    }
    comparison = ranked.with_columns(
        *(pl.Series(key, [score.get(key) for score in scores], kind) for key, kind in counts.items()),
        model=pl.Series([kinds[name] for name in ranked["name"]]),
    )
    outputs = {
        "models": pl.DataFrame(models, schema=schema),
        "comparison": comparison.select(
            "rank", "name", "model", pl.exclude("rank", "name", "model", "note"), "note"
        ),
    }
    if (nested := nested_tests(standings)).height:
        outputs["nested"] = nested
    names = [name for name in ranked["name"] if name in judged]
    for key in ("coefficients", "residuals", "tests", "financial", "hazards") if names else ():
        results = fits if key == "coefficients" else judged
        frames = [labelled(results[name][key].frame(), name=name) for name in names]
        outputs[key] = pl.concat(frames, how="diagonal_relaxed")
    return outputs


@step("portfolio_checks.estimate_curves")
@fallible
def estimate_curves(spells: Stored, by: Sequence[str], settings: Curves) -> Outputs:
    """At whole ages only, so that no row gives away one person's age at death."""

    lives, frames = load_lives(spells), []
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
    return {"curves": pl.concat(frames)}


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


@step("portfolio_checks.fit_cox_check")
@fallible
def fit_cox_check(spells: Stored, formula: str) -> Outputs:

    return {"coefficients": fit_cox(load_lives(spells), formula).coefficients()}


@step("portfolio_checks.measure_ratios")
@fallible
def measure_ratios(
    spells: Stored, rates: Mapping[str, Stored], by: Sequence[str], settings: Reference
) -> Outputs:
    """Actual against expected on each sex's table."""

    lives = load_lives(spells)
    tables = {
        sex: MortalityTable.from_frame(stored.frame(), sex=sex, name=settings.source_of(sex) or "")
        for sex, stored in rates.items()
        if sex in lives.frame["sex"]
    }
    standard = settings.credibility.model_dump()
    return {"ratios": actual_to_expected(lives, tables, by=by, year=settings.year, **standard)}
