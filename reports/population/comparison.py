"""The population models side by side: their fit, their values and their backtests."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import polars as pl

from ...actuarial.projection.backtest import summarised
from ...config.population import Backtest
from ...tasks.population.comparison import Backtested, ModelValues, RankedModels
from ...tasks.population.projection import Forecast
from ...tasks.step import Result, among
from ...warehouse.store import Stored
from ..layout.blocks import Block, Chart, Details, Headline, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Line, chart
from ..layout.words import people

R = TypeVar("R", bound=Result)
ByName = Mapping[str, Mapping[str, Result]]
VALUE_LABELS = {
    "period_expectancy": "Period e",
    "cohort_expectancy": "Cohort e",
    "curtate_expectancy": "Cohort e, curtate",
    "annuity": "Annuity",
}
# With 5% expected by chance, a trend at more ages than this is taken as the model's fault.
MOST_TRENDING_AGES = 0.2
# Cells of one year err together, so coverage scatters far more than a binomial count would.
COVERAGE_MARGIN = 0.1


@section("reports.model_choice.ranking_section")
def ranking_section(models: Sequence[Stored], ranking: RankedModels | None) -> Section:
    """Every fit, failed ones included; the ranking by BIC; and the tests of trend."""
    rows = pl.concat([each.frame() for each in models])
    failed = rows.filter(~pl.col("converged")).select("name", "sex", "note")
    failures = [f"The fit of {name}, {people(sex)}, failed. {note}" for name, sex, note in failed.iter_rows()]
    formats = dict.fromkeys(("deviance", "log_likelihood", "aic", "bic", "bic_gap", "parameters"), ",.1f")
    formats |= {"dispersion": ".2f", "cells": ",.0f"}
    labels = {"aic": "AIC", "bic": "BIC", "bic_gap": "Above the best", "parameters": "Effective dimension"}
    blocks: list[Block] = [Verdict(text, "fail") for text in failures]
    blocks.append(
        ReportTable(
            "Each fit on its own cells and likelihood", rows.drop("source", "model", "note"), formats, labels
        )
    )
    if ranking is None:
        return Section("fit", "Population models", blocks, attention=failures)
    group = ("source", "sex", "ages", "years")
    ranked = ranking.ranking.frame().filter(pl.len().over(group) > 1)
    if ranked.height:
        blocks.append(
            Text(
                "Those figures cannot be compared where weights or likelihoods differ. Below, models of the same ages "
                "and years are measured alike: by the Poisson deviance on the cells that all of them weight, and by "
                "BIC, which adds log(cells) for each parameter. A close fit to the past need not forecast well."
            )
        )
        for (source, sex, ages, years), own in ranked.drop_nulls("bic").group_by(group, maintain_order=True):
            ahead = f", {own['bic_gap'][1]:,.0f} below that of {own['name'][1]}" if own.height > 1 else ""
            blocks.append(
                Text(
                    f"{source}, {people(sex)} aged {ages} in {years}: {own['name'][0]} has the lowest BIC{ahead}."
                )
            )
        blocks.append(
            ReportTable("The models on the cells that they share", ranked.drop("source"), formats, labels)
        )
    return Section(
        "fit", "Population models", [*blocks, *_trends(ranking.trends.frame())], attention=failures
    )


def _trends(tests: pl.DataFrame) -> list[Block]:
    if tests.is_empty():
        return []
    by_age = pl.col("series") == "residuals"
    share = pl.col("rejected") / pl.col("tested")
    verdict = (
        pl.when(by_age & (share > MOST_TRENDING_AGES))
        .then(pl.format("a trend is missed at {} of {} ages", "rejected", "tested"))
        .when(by_age)
        .then(pl.format("little or no trend is missed ({} of {} ages)", "rejected", "tested"))
        .when(pl.col("rejected") > 0)
        .then(pl.lit("the drift is not constant"))
        .otherwise(pl.lit("no sign that the drift changes"))
    )
    rows = tests.select("name", "sex", "series", "test", "statistic", "p_value", verdict=verdict)
    text = (
        "At 5%, on the years of full weight. A constant drift leaves no trend in an index's yearly changes, and a "
        "model that follows every age leaves none in that age's residuals over the years."
    )
    table = ReportTable(
        "Tests of trend", rows, {"statistic": ".3f", "p_value": ".3f"}, {"p_value": "p"}, limit=1000
    )
    return [Details("Tests of trend", [Text(text), table])]


def _each(results: ByName, kind: type[R]) -> Iterator[tuple[str, str, R]]:
    return ((name, sex, one) for name, own in results.items() for sex, one in among(own, kind).items())


@section("reports.model_choice.values_section")
def values_section(
    values: ByName, forecasts: ByName, closure: str, interest: float, timing: str, with_headlines: bool
) -> Section:
    """Life expectancies and annuities under each model, and what damping and straightening do to them."""

    blocks: list[Block] = [
        Verdict(f"No value for {name}, {people(sex)}. {gap}", "warn")
        for name, sex, result in _each(values, ModelValues)
        for gap in result.gaps.json()
    ]
    title = "Life expectancies and annuities by model"
    frames = [one.values.frame() for *_, one in _each(values, ModelValues) if one.values]
    if not frames:
        return Section("projection", title, blocks)
    rows = pl.concat(frames)
    main = rows.filter(pl.col("variant") == "as_set").sort(
        "sex", "age", descending=[True, False], maintain_order=True
    )
    paid = "continuously" if timing == "continuous" else f"yearly in {timing}"
    blocks += [
        Text(
            f"Values on 1 January {rows['year'][0]}, with the old ages closed by the method {closure}. Life "
            f"expectancies (e) are in years; the annuity of 1 a year is paid {paid}, at {interest:.2%} interest."
        ),
        ReportTable(
            title,
            main.select("sex", "age", "name", *VALUE_LABELS),
            dict.fromkeys(VALUE_LABELS, ".3f"),
            VALUE_LABELS,
        ),
    ]
    spreads = []
    for (source, sex, age), own in main.group_by("source", "sex", "age", maintain_order=True):
        if own.height > 1:
            (low, least), (high, most) = (
                own.sort("annuity").select("name", "annuity").row(n) for n in (0, -1)
            )
            blocks.append(
                Text(
                    f"{source}, {people(sex)} aged {age}: the choice of model moves the annuity by "
                    f"{most / least - 1:.1%}, from {least:.3f} ({low}) to {most:.3f} ({high})."
                )
            )
            if age == main["age"].max():
                label = f"Dearest annuity of {own.height} models over the cheapest, at {age}, {sex}, {source}"
                spreads.append(
                    Headline(f"model_spread.{source}.{sex}.{age}", label, most / least - 1, "+.1%")
                )
    blocks += [*_effects(rows, main), *_overlays(forecasts)]
    first = main.filter(pl.col("name") == rows["name"][0]).filter(pl.col("age") == pl.col("age").max())
    headlines = [
        Headline(f"{key}.{name}.{sex}.{age}", f"{label} at {age}, {sex}, {name}", value, ".2f", unit)
        for name, sex, age, *figures in first.select(
            "name", "sex", "age", "cohort_expectancy", "annuity"
        ).iter_rows()
        for (key, label, unit), value in zip(
            [("model_life_expectancy", "Cohort life expectancy", "years"), ("model_annuity", "Annuity", "")],
            figures,
            strict=True,
        )
    ]
    return Section("projection", title, blocks, [*headlines, *spreads] if with_headlines else ())


def _effects(rows: pl.DataFrame, main: pl.DataFrame) -> list[Block]:
    keys = ["name", "sex", "age"]
    without = rows.filter(pl.col("variant") != "as_set").join(
        main, on=keys, suffix="_set", maintain_order="left"
    )
    effects = without.select(
        *keys,
        adjustment=pl.col("variant").str.strip_prefix("without_"),
        expectancy=pl.col("cohort_expectancy_set") - pl.col("cohort_expectancy"),
        annuity=pl.col("annuity_set") / pl.col("annuity") - 1,
    )
    formats = {"expectancy": "+.3f", "annuity": "+.2%"}
    labels = {"expectancy": "Cohort e, years"}
    return [ReportTable("What each adjustment changes", effects, formats, labels)] if effects.height else []


def _overlays(forecasts: ByName) -> list[Chart]:

    lines: dict[tuple[str, int, int], list[Line]] = {}
    for name, sex, result in _each(forecasts, Forecast):
        rows = result.years_lived.frame()
        low, high = result.summary.json()["lived_ages"]
        lines.setdefault((sex, low, high), []).append(Line(name, rows["year"], rows["central"]))
    reading = (
        "Central period life expectancies, cut off where the fitted ages end. Their spread is model risk."
    )
    return [
        chart(f"Years lived from {low} to {high}, {people(sex)}", reading, marks, x="Year", y="Years")
        for (sex, low, high), marks in lines.items()
        if len(marks) > 1
    ]


@section("reports.model_choice.backtest_section")
def backtest_section(tests: ByName, settings: Backtest, for_capital: Sequence[str]) -> Section:
    """How far each model's earlier forecasts missed, and how often their intervals held."""

    blocks: list[Block] = [
        Verdict(f"The backtest of {name}, {people(sex)}, from {origin} failed. {reason}", "warn")
        for name, sex, result in _each(tests, Backtested)
        for origin, reason in result.failures.json().items()
    ]
    scores = pl.concat(
        [
            result.scores.frame().with_columns(ages=pl.lit(result.ages.json()))
            for *_, result in _each(tests, Backtested)
        ]
    )
    if scores.is_empty():
        short = (
            f"No backtest: it needs ten years to fit and {settings.horizon} to score. Shorten its horizon."
        )
        return Section("projection", "Backtests", blocks or [Text(short)])
    level = settings.level
    coverage = pl.col("coverage")
    verdict = (
        pl.when(coverage.is_null())
        .then(pl.lit("no intervals"))
        .when(coverage < level - COVERAGE_MARGIN)
        .then(pl.lit("intervals too narrow"))
        .when(coverage > level + (1 - level) * 0.8)
        .then(pl.lit("intervals wider than needed"))
        .otherwise(pl.lit("intervals about right"))
    )
    totals = summarised(scores, ["sex", "ages", "name"]).with_columns(verdict=verdict)
    short = pl.col("origins") < pl.col("origins").max()
    totals = totals.with_columns(
        verdict=pl.when(short)
        .then(pl.col("verdict") + "; fewer origins, so not comparable")
        .otherwise("verdict")
    ).sort(
        "sex",
        "ages",
        short,
        "rmse",
        descending=[True, False, False, False],
        nulls_last=True,
        maintain_order=True,
    )
    formats = {
        "bias": "+.3f",
        "rmse": ".3f",
        "coverage": ".0%",
        "expectancy_error": "+.2f",
        "expectancy_covered": ".0%",
        "expectancy_score": ".2f",
    }
    labels = {"bias": "Bias of log mu", "rmse": "RMSE of log mu", "coverage": "Cells covered"}
    labels |= {
        "expectancy_error": "Error of e, years",
        "expectancy_covered": "e covered",
        "expectancy_score": "Interval score of e",
    }
    several = totals["ages"].n_unique() > 1
    missed = totals.filter(pl.col("name").is_in(for_capital), pl.col("expectancy_covered") < level / 2)
    attention = [
        f"In backtests, the {level:.0%} intervals of {name} held the life expectancy of {people(sex)} in only "
        f"{share:.0%} of the years. Its trend capital may be too low. Of the projection methods, wandering_drift "
        "covers best."
        for name, sex, share in missed.select("name", "sex", "expectancy_covered").rows()
    ]
    blocks += [
        *(Verdict(note, "warn") for note in attention),
        Text(
            f"Each model was refitted up to {', '.join(map(str, scores['origin'].unique().sort()))}, and projected "
            f"for up to {settings.horizon} years. Errors are forecast less observed, so a positive bias means that "
            f"fewer died than forecast. The {level:.0%} intervals include the chance in a year's deaths. e is the "
            "period life expectancy at 65 (or at the lowest age, where 65 is not fitted) within the fitted ages. "
            "Its interval score is the width in years plus a penalty for each miss; lower is better."
        ),
        ReportTable(
            f"Backtests, the smallest error first{' for each range of ages' * several}",
            totals if several else totals.drop("ages"),
            formats,
            labels,
        ),
    ]
    by_horizon = summarised(scores, ["sex", "ages", "name", "horizon"])
    for (sex, ages), own in by_horizon.group_by("sex", "ages", maintain_order=True):
        lines = [
            Line(str(name), rows["horizon"], rows["rmse"].to_numpy())
            for (name,), rows in own.sort("horizon", maintain_order=True).group_by(
                "name", maintain_order=True
            )
        ]
        if len(lines) > 1:
            reading = "Lower is better; 0.1 is an error of about 10% in the death rate."
            blocks.append(
                chart(
                    f"Forecast error, {people(sex)} aged {ages}",
                    reading,
                    lines,
                    x="Years ahead",
                    y="RMSE of log mu",
                )
            )
    return Section("projection", "Backtests", blocks, attention=attention)
