"""An experience study's rates by policy year, and the effects of its factors."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from ...actuarial.studies.glm import BASE
from ...tasks.portfolio.experience import FittedEffects
from ...tasks.step import Stored
from ..disclosure import reportable
from ..layout.blocks import Block, Headline, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Points, chart
from ..sources.lives import words

_SIGNIFICANT = 0.05
_OVERDISPERSED = 2


@section("reports.portfolio_experience.policy_years_section")
def policy_years_section(rates: Stored, decrement: Sequence[str] | None) -> Section:
    rows = reportable("policy_years.csv", rates.frame())
    exits = f"Exits by {' or '.join(decrement)}" if decrement else "Deaths"
    initial = rows["exposure_kind"][0] == "initial"
    method = (
        "Exposure is initial, by the annual method: the share of each policy year's own days, and to the next "
        "anniversary for an exit that is studied. Expected deaths are q times this exposure."
        if initial
        else "Exposure is central, and q is 1 - exp(-exits / exposure)."
    )
    known = rows.drop_nulls("q")
    blocks: list[Block] = [
        Text(f"A policy year runs from one anniversary to the next. {method}"),
        ReportTable(
            f"{exits} by policy year, both sexes",
            rows.drop("exposure_kind"),
            {"deaths": ",.0f", "exposure": ",.1f", "q": ".3%"},
            {"deaths": exits, "exposure": "Exposure (years)", "q": "Yearly rate"},
        ),
    ]
    if decrement and known.height:
        marks = [Points(None, known["policy_year"], known["q"])]
        reading = "Crude yearly rates, all ages together."
        blocks.append(
            chart(f"{exits} by policy year", reading, marks, x="Policy year", y="Yearly rate", percent_y=True)
        )
    total = float(rates.frame()["exposure"].to_numpy().sum())
    headline = Headline(
        "portfolio.initial_exposure", "Initial exposure, by the annual method", total, ",.0f", "years"
    )
    return Section("fit", "Experience by policy year", blocks, [headline] if initial else [])


@section("reports.portfolio_experience.effects_section")
def effects_section(fitted: FittedEffects, reference: str) -> Section:
    effects = fitted.effects.frame()
    base = effects.filter(factor=BASE).row(0, named=True)
    blocks: list[Block] = [
        Text(
            f"A Poisson GLM by {base['basis']}, with the deaths expected on {reference} as offset. Where every "
            f"factor is at its base level, A/E is {base['effect']:.1%} (95% interval {base['lower']:.1%} to "
            f"{base['upper']:.1%}). Each other level multiplies that by its effect. The one-way figure is the "
            "level's A/E over the base level's; it differs from the effect where factors go together."
        ),
        *effect_tables(effects),
    ]
    for test in fitted.tests.frame().iter_rows(named=True):
        finding = "matters" if test["p_value"] < _SIGNIFICANT else "shows no clear effect"
        p_value = "under 0.001" if test["p_value"] < 0.001 else f"{test['p_value']:.3f}"
        blocks.append(
            Text(
                f"With the others held fixed, {words(test['factor'])} {finding}: Wald's chi-squared is "
                f"{test['statistic']:.1f} on {test['degrees']} degrees of freedom, p {p_value}."
            )
        )
    if (dispersion := fitted.dispersion.json()) is not None and dispersion > _OVERDISPERSED:
        text = (
            f"The deaths scatter {dispersion:.1f} times as much as the model allows, so its intervals are too "
            "narrow. The effects may not simply multiply: try a pair of factors."
        )
        blocks.append(Verdict(text, "warn"))
    return Section("fit", "The effect of each factor, with the others held fixed", blocks)


def effect_tables(effects: pl.DataFrame) -> list[Block]:
    shares = ("ratio", "one_way", "effect", "lower", "upper")
    levels = reportable("glm.csv", effects).filter(pl.col("factor") != BASE)
    rows = levels.select(pl.col("factor").str.replace_all("_", " "), "label", "deaths", *shares)
    labels = {"label": "Level", "ratio": "A/E", "one_way": "One-way"}
    return [ReportTable("Effects on A/E, with 95% intervals", rows, dict.fromkeys(shares, ".1%"), labels)]
