"""The report's opening table, and what has changed since the last release."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from ..tasks.rates import CELL, beside, labelled, nearest_year
from ..warehouse.store import Stored
from .layout.blocks import Block, Headline, Section, Table, Text, Verdict, figure, section, shown
from .layout.charts import Line, Points, chart


def _whole(table: Stored) -> pl.DataFrame:
    rows = labelled(table)
    return rows.filter(pl.col("group").is_null()) if rows["group"].null_count() else rows


def _name() -> pl.Expr:
    return pl.concat_str("sex", "group", separator=", ", ignore_nulls=True).replace("", "all")


@section("reports.change.table_summary")
def table_summary(table: Stored, year: int | None) -> Section:
    rows = _whole(table)
    first = nearest_year(rows, year or 9999)
    years = {first, nearest_year(rows, (first or 0) + 20)}
    ages = rows.filter(pl.col("q") < 1)["age"].unique().sort()
    tens = [age for age in ages if age % 10 == 0 and age <= 100][-6:] or ages.head(6).to_list()
    chosen = rows.filter(
        pl.col("age").is_in(tens), pl.col("year").is_in(list(years - {None})) | pl.lit(first is None)
    )
    wide = chosen.select(_name().alias("sex"), "year", "age", "q").pivot(
        "age", index=["sex", "year"], values="q"
    )
    listing = Table(
        "The table: one-year death probabilities at selected ages",
        wide.drop("year") if first is None else wide,
        {str(age): ".5f" for age in tens},
        {str(age): f"Age {age}" for age in tens},
        limit=12,
    )
    return Section("summary", "The table", [listing])


@section("reports.change.change_section")
def change_section(
    release: str,
    ratios: Stored | None,
    tables: tuple[Stored, Stored] | None,
    year: int | None,
    figures: list[tuple[dict[str, Any], dict[str, Any]]],
) -> Section:
    """`tables` and each of `figures` are pairs: the release's, and this run's."""
    blocks: list[Block] = [
        Text(f"The command graduant diff attributes the changes since {release} to their causes.")
    ]
    headlines, attention = [], []
    if figures:
        changes = [
            (
                now["label"] + (f" (in the release: {then['label']})" * (then["label"] != now["label"])),
                figure(then),
                figure(now),
                shown(now["value"] - then["value"], _signed(now["format"])),
            )
            for then, now in figures
        ]
        listing = pl.DataFrame(changes, ["figure", "release", "this_run", "change"], orient="row")
        blocks.append(Table(f"Headline figures beside those of {release}", listing))
        headlines += [
            Headline(
                f"change.{now['key']}",
                f"Change: {now['label']}",
                now["value"] - then["value"],
                _signed(now["format"]),
                now["unit"],
            )
            for then, now in figures
            if now["key"].startswith(("life_expectancy.cohort", "best_estimate"))
        ][:3]
    if tables is not None:
        blocks += _rates(*tables, year)
    rows = ratios.frame() if ratios else pl.DataFrame()
    if rows.is_empty():
        blocks.append(
            Text("The release has no rates for this run's ages and years, so no deaths are compared.")
        )
        return Section("change", f"Compared with {release}", blocks, headlines)
    blocks += _deaths(rows)
    for (source, sex), part in rows.partition_by("source", "sex", as_dict=True).items():
        fresh = part.filter("new")
        used, years = (fresh, "new years") if fresh.height else (part, "years already seen")
        actual, expected = float(used["deaths"].sum()), float(used["expected"].sum())
        who = ", ".join(str(name) for name in (source, sex) if name)
        label = f"Actual over expected deaths in {years}: {who}"
        headlines.append(
            Headline(f"change.actual_to_expected.{source}.{sex}", label, actual / expected, ".1%")
        )
        # Three standard deviations, since a year's deaths vary more than Poisson's law allows.
        apart = abs(actual - expected) > 3 * np.sqrt(expected)
        text = f"In {years}, the deaths ({who}) were {actual / expected:.1%} of those that {release} expected"
        text += (
            ", more than three Poisson standard deviations away." if apart else ", which chance can explain."
        )
        blocks.append(Verdict(text, "warn" if apart else "pass"))
        attention += [text] * bool(apart)
    return Section("change", f"Compared with {release}", blocks, headlines, attention)


def _signed(form: str) -> str:
    return "+" + form.lstrip("+")


def _rates(then: Stored, now: Stored, year: int | None) -> list[Block]:
    both = beside(_whole(now), _whole(then), CELL).with_columns(name=_name())
    both = both.filter(pl.col("q") < 1, pl.col("q_then") < 1)
    if both.is_empty():
        return [Text("The two tables have no cell in common.")]
    year = nearest_year(both, year or 9999)
    parts = both.filter(pl.col("year").eq_missing(year)).sort("age").partition_by("name", as_dict=True)
    lines = [Line(str(name), part["age"], part["q"] / part["q_then"] - 1) for (name,), part in parts.items()]
    return [
        chart(
            f"Change in the death probabilities{f' of {year}' if year else ''}",
            "Below zero, this run's mortality is lighter than the release's, so annuities cost more.",
            lines[:8],
            x="Age (years)",
            y="Change in q (% of the release's)",
            percent_y=True,
            levels=[0],
        )
    ]


def _deaths(rows: pl.DataFrame) -> list[Block]:
    formats = dict.fromkeys(["ratio", "lower", "upper"], ".1%") | dict.fromkeys(
        ["deaths", "expected", "left_out"], ",.0f"
    )
    labels = {"new": "New year", "left_out": "Deaths outside the release's ages"}
    recent = rows.sort("year", descending=True, maintain_order=True)
    blocks: list[Block] = [
        Table("Deaths against those that the release expected", recent, formats, labels, limit=12)
    ]
    if rows["year"].null_count():
        return blocks
    points = [
        Points(f"{source}, {sex}", part["year"], part["ratio"], low=part["lower"], high=part["upper"])
        for (source, sex), part in rows.partition_by("source", "sex", as_dict=True).items()
    ]
    reading = (
        "At 100% the release was right. Bars are 95% intervals; years after the dotted line are new to it."
    )
    last_seen = rows.filter(~pl.col("new"))["year"].to_list()
    drawn = chart(
        "Actual over expected deaths, by year",
        reading,
        points,
        x="Calendar year",
        y="Actual over expected (%)",
        percent_y=True,
        levels=[1],
        dividers=[max(last_seen) + 0.5] if last_seen else [],
    )
    return [drawn, *blocks]
