"""Set a portfolio's candidates side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

from ...actuarial.fit_tests import information_criteria
from ...actuarial.survival.comparison import Form, Standing, nested_tests
from ..step import Failure, OptionalOut, Out, Result, Stored, step
from .diagnostics import JudgedFit
from .fit import FitSummary, PortfolioFit, labelled

_MODELS = {
    **dict.fromkeys(("name", "sex", "model"), pl.String),
    **dict.fromkeys(("deviance", "log_likelihood", "parameters", "aic", "bic"), pl.Float64),
    **{"converged": pl.Boolean, "rank": pl.Int64, "chosen": pl.Boolean, "note": pl.String},
}
_SCORES = {
    "tests": pl.Int64,
    "failed": pl.Int64,
    "median_by_lives": pl.Float64,
    "median_by_amounts": pl.Float64,
}


class ComparedFits(Result):
    """The rows of the exported files, with the candidates in order of rank. Only fits that stand have tests."""

    models: Out[pl.DataFrame]
    comparison: Out[pl.DataFrame]
    nested: OptionalOut[pl.DataFrame]
    coefficients: OptionalOut[pl.DataFrame]
    residuals: OptionalOut[pl.DataFrame]
    tests: OptionalOut[pl.DataFrame]
    financial: OptionalOut[pl.DataFrame]
    hazards: OptionalOut[pl.DataFrame]


@step("portfolio_checks.compare_fits")
def compare_fits(
    ranking: Stored,
    kinds: Mapping[str, str],
    fits: Mapping[str, PortfolioFit | Failure],
    judged: Mapping[str, JudgedFit],
) -> ComparedFits:
    ranked = ranking.frame()
    standing = {name: fit for name in ranked["name"] if isinstance(fit := fits[name], PortfolioFit)}
    models: list[dict[str, Any]] = []
    standings: dict[str, Standing] = {}
    for row in ranked.iter_rows(named=True):
        name = row["name"]
        labels = {"model": kinds[name]} | {
            key: row[key] for key in ("name", "converged", "rank", "chosen", "note")
        }
        if name not in standing:
            models.append(labels)
            continue
        summary = standing[name].summary.json()
        models += [labels | figures for figures in _figures(summary, judged[name].deviances.json())]
        if summary["form"]:
            maximised = summary.get("maximised", row["log_likelihood"])
            dispersion, degrees = _dispersion_by_age(judged[name].tests.frame())
            standings[name] = Standing(
                Form(**summary["form"]), maximised, row["parameters"], dispersion, degrees
            )

    def stacked(output: Callable[[str], Stored]) -> pl.DataFrame | None:
        frames = [labelled(output(name).frame(), name=name) for name in standing]
        return pl.concat(frames, how="diagonal_relaxed") if frames else None

    nested = nested_tests(standings)
    return ComparedFits(
        models=pl.DataFrame(models, schema=_MODELS),
        comparison=_comparison(ranked, kinds, judged),
        nested=nested if nested.height else None,
        coefficients=stacked(lambda name: standing[name].coefficients),
        residuals=stacked(lambda name: judged[name].residuals),
        tests=stacked(lambda name: judged[name].tests),
        financial=stacked(lambda name: judged[name].financial),
        hazards=stacked(lambda name: judged[name].hazards),
    )


def _figures(summary: FitSummary, deviances: Mapping[str | None, float]) -> list[dict[str, Any]]:
    """A row of models.csv for each part of a candidate."""
    rows = []
    for sex, likelihood, parameters in summary["parts"]:
        # Criteria belong to the whole candidate, and do not add up over its sexes.
        criteria = {} if sex else information_criteria(likelihood, parameters, summary["lives"])
        deviance = deviances[sex] if sex else sum(deviances.values())
        rows.append(
            {
                "sex": sex,
                "deviance": deviance,
                "log_likelihood": likelihood,
                "parameters": parameters,
                **criteria,
            }
        )
    return rows


def _dispersion_by_age(tests: pl.DataFrame) -> tuple[float, float]:
    """Chi-squared by age over its degrees of freedom, and those degrees."""
    by_age = tests.filter(dimension="age", test="chi-squared")
    if by_age.height > 1:
        by_age = by_age.drop_nulls("sex")
    degrees = float(by_age["degrees"].sum())
    return float(by_age["statistic"].sum()) / degrees if degrees else 0.0, degrees


def _scores(judged: JudgedFit) -> dict[str, Any]:
    passed = judged.tests.frame()["passed"]
    medians = judged.financial.frame().select("basis", "median").rows()
    return {"tests": passed.count(), "failed": (~passed).sum()} | {
        f"median_by_{basis}": median for basis, median in medians
    }


def _comparison(
    ranked: pl.DataFrame, kinds: Mapping[str, str], judged: Mapping[str, JudgedFit]
) -> pl.DataFrame:
    scores = [_scores(judged[name]) if name in judged else {} for name in ranked["name"]]
    rows = ranked.with_columns(
        *(pl.Series(key, [score.get(key) for score in scores], kind) for key, kind in _SCORES.items()),
        model=pl.Series([kinds[name] for name in ranked["name"]]),
    )
    return rows.select("rank", "name", "model", pl.exclude("rank", "name", "model", "note"), "note")
