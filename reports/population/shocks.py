"""The report on shock years: which were found, how they are treated, and the results both ways."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from ...actuarial.projection.outliers import FEWEST_YEARS, runs_of
from ...config.population import Shocks
from ...tasks.population.shocks import BothWays, FoundShocks
from ..layout.blocks import Block, Note, ReportTable, Section, Text, Verdict, section, shown
from ..layout.words import people

MEASURES = {
    "life_expectancy": ("Cohort life expectancy", ".2f"),
    "best_estimate": ("Best estimate", ",.0f"),
    "trend": ("One-year trend capital", ".2%"),
    "trend_run_off": ("Run-off trend capital", ".2%"),
}
OTHER_WAY = {
    "exclude": "Without those years",
    "fade": "With those years fading",
    "keep": "With those years kept",
}
# Without a comparison, a shock is taken to matter about as much as the pandemic did.
USUAL_STAKE = 0.05


@section("reports.shocks.shocks_section")
def shocks_section(
    found: Sequence[FoundShocks],
    names: Sequence[str],
    untreated: Sequence[int],
    settings: Shocks,
    compared: BothWays | str | None,
) -> Section:
    """`names` are the models that matter most, and `untreated` the years that they find and the study does not list."""
    shocks = pl.concat([each.shocks.frame() for each in found])
    searched = sorted({year for each in found for year in each.searched.json()})
    figures = compared.figures.frame() if isinstance(compared, BothWays) else pl.DataFrame()
    blocks: list[Block] = [Text(_treatment(settings, searched))] if settings.years else []
    attention = []
    if untreated:
        own = shocks.filter(pl.col("name").is_in(list(names)), pl.col("year").is_in(list(untreated)))
        sentences = [_finding(own, searched), *_in_words(figures), _advice(settings, untreated)]
        attention.append(Note(" ".join(sentences), _stake(figures)))
        blocks.append(Verdict(attention[0].text, "warn"))
    elif len(searched) <= FEWEST_YEARS:
        blocks.append(Text("Too few years are fitted to tell a shock from the trend."))
    elif shocks.is_empty():
        blocks.append(Verdict("No year of full weight stands far off the trend.", "pass"))
    if shocks.height:
        formats = {"excess": "+.1%", "distance": ".1f"}
        labels = {"name": "Model", "excess": "Deaths beside the trend", "distance": "Standard errors"}
        blocks.append(ReportTable("Years far off the trend", shocks.drop("source"), formats, labels))
    if figures.height:
        blocks.append(_comparison(figures))
    if isinstance(compared, str):
        blocks.append(Verdict(f"The study could not be carried through the other way. {compared}", "warn"))
    return Section("projection", "Shock years", blocks, attention=attention)


def _spans(years: Sequence[int]) -> str:
    runs = runs_of(np.unique(years))
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _treatment(settings: Shocks, searched: Sequence[int]) -> str:
    listed = f"The study lists {_spans(settings.years)} as shock years"
    if settings.treatment == "keep":
        return f"{listed}, and keeps them in the trend like any other."
    if settings.treatment == "exclude":
        return f"{listed}. They have no weight, and the rates follow the trend through them."
    added = f"{listed}. They have no weight in the trend, and their excess is added to it."
    if searched and searched[-1] > max(settings.years):
        return f"{added} Later years are fitted in full and hold whatever is left, so the overlay ends with the shock."
    return (
        f"{added} Of the last year's excess {settings.lasting:.0%} lasts, and the rest is multiplied by "
        f"{settings.fade:g} each year. The overlay has no error of its own in the fans or the capital."
    )


def _finding(shocks: pl.DataFrame, searched: Sequence[int]) -> str:
    by_year = shocks.group_by("year").agg(pl.mean("excess")).sort("year")
    years = by_year["year"].to_list()
    sizes = ", ".join(f"{excess:+.0%} in {year}" for year, excess in by_year.tail(5).rows())
    if years[-1] == searched[-1]:
        resting = "jump-off, drift and volatility rest"
    else:
        resting = "drift and volatility rest" if years[0] == searched[0] else "volatility rests"
    return (
        f"Mortality in {_spans(years)} is far off the population's trend (deaths {sizes}), and the projection's "
        f"{resting} on {'those years' if len(years) > 1 else 'that year'}."
    )


def _in_words(figures: pl.DataFrame) -> list[str]:
    """Each measure of its first model: the portfolio's if there is one, and otherwise that of the first age."""
    if figures.is_empty():
        return []
    parts = []
    for (measure,), rows in figures.drop_nulls(["value", "other_value"]).group_by(
        "measure", maintain_order=True
    ):
        title, form = MEASURES[str(measure)]
        rows = rows.filter(pl.col("name").eq_missing(rows["name"][0]))
        age = None if rows["age"].has_nulls() else rows["age"][0]
        pairs = [
            f"{shown(other, form)} instead of {shown(value, form)}"
            + (f" for {people(sex)}" if age is not None else "")
            for sex, value, other in rows.filter(pl.col("age").eq_missing(age))
            .select("sex", "value", "other_value")
            .rows()
        ]
        where = ("" if age is None else f" at {age}") + (
            f" under {rows['name'][0]}" if rows["name"][0] else ""
        )
        parts.append(f"{title.lower()}{where} is {' and '.join(pairs)}")
    return [f"{OTHER_WAY[figures['other_treatment'][0]]}, {'; '.join(parts)}."]


def _advice(settings: Shocks, untreated: Sequence[int]) -> str:
    years = sorted({*settings.years, *untreated})
    if settings.years:
        return f"To treat them as the study's other shock years, set population.shocks.years to {years}."
    return (
        f"If the shock is passing, set population.shocks: {{years: {years}}}; add treatment: fade to let it fade, "
        "or treatment: keep if it is lasting."
    )


def _stake(figures: pl.DataFrame) -> float:
    """The greatest change in a value as a share of it, or in a capital, which is such a share already."""
    if figures.is_empty():
        return USUAL_STAKE
    change = (pl.col("other_value") - pl.col("value")).abs()
    is_capital = pl.col("measure").str.starts_with("trend")
    share = pl.when(is_capital).then(change).otherwise(change / pl.col("value").abs())
    return figures.select(share.fill_nan(None).max()).item() or 0.0


def _comparison(figures: pl.DataFrame) -> ReportTable:
    rows = [
        {
            "figure": MEASURES[row["measure"]][0],
            "model": row["name"],
            "sex": row["sex"],
            "age": row["age"],
            "as_set": shown(row["value"], MEASURES[row["measure"]][1]),
            "other": shown(row["other_value"], MEASURES[row["measure"]][1]),
        }
        for row in figures.iter_rows(named=True)
    ]
    labels = {"other": OTHER_WAY[figures["other_treatment"][0]]}
    return ReportTable("The results both ways", pl.DataFrame(rows, infer_schema_length=None), labels=labels)
