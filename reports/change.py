"""The report's opening table, and what has changed since the last release."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, TypedDict

import polars as pl

from ..tasks.change import ReleaseRatios
from ..tasks.rates import CELL, beside, labelled, nearest_year
from ..warehouse.store import Stored
from .layout.blocks import (
    Block,
    Drawing,
    Headline,
    Note,
    ReportTable,
    Section,
    Text,
    Verdict,
    figure,
    section,
    shown,
)
from .layout.charts import Line, Points, chart
from .layout.drawings import waterfall
from .layout.words import scale_of

UNATTRIBUTED = "all causes"


class AttributedMeasure(TypedDict):
    """`effects` go by cause, and add up to the `total` change."""

    measure: str
    before: float
    after: float
    total: float
    effects: dict[str, float]


class Attribution(TypedDict):
    """Life expectancies and annuities are those of a cohort at `age`, on the first day of `year`."""

    age: int
    year: int | None
    measures: list[AttributedMeasure]


def _whole(table: Stored) -> pl.DataFrame:
    rows = labelled(table)
    return rows.filter(pl.col("group").is_null()) if rows["group"].null_count() else rows


def _name() -> pl.Expr:
    return pl.concat_str("sex", "group", separator=", ", ignore_nulls=True).replace("", "all")


@section("reports.change.table_summary")
def table_summary(table: Stored, year: int | None, opens: bool) -> Section:
    """It `opens` the report where no basis is stated."""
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
    listing = ReportTable(
        "One-year death probabilities",
        wide.drop("year") if first is None else wide,
        {str(age): ".5f" for age in tens},
        {str(age): f"Age {age}" for age in tens},
        limit=12,
    )
    return Section("summary" if opens else "table", "The table at selected ages", [listing])


@section("reports.change.waterfall_section")
def waterfall_section(release: str, attribution: Attribution, currency: str | None) -> Section:
    moved = [measure for measure in attribution["measures"] if moving_causes(measure)]
    blocks: list[Block] = [
        waterfall_of(measure, attribution, (release, "This run"), currency) for measure in moved[:2]
    ]
    if not moved:
        subject = measure_in_words(attribution["measures"][0]["measure"].partition(".")[0])
        blocks.append(Text(f"The {subject.lower()} is the same as in {release}."))
    elif UNATTRIBUTED in moved[0]["effects"]:
        blocks.append(
            Text("The release cannot be rerun, so the causes are not told apart. graduant diff says why.")
        )
    return Section("summary", f"The change since {release}", blocks)


def moving_causes(measure: AttributedMeasure) -> dict[str, float]:
    """Without the differences in the last digits that a new version of a library makes."""
    least = 1e-9 * abs(measure["before"])
    return {cause: effect for cause, effect in measure["effects"].items() if abs(effect) > least}


def measure_in_words(measure: str) -> str:
    return measure.replace("_", " ").replace(".", ", ").capitalize()


def waterfall_of(
    measure: AttributedMeasure, attribution: Attribution, ends: tuple[str, str], currency: str | None
) -> Drawing:
    """The causes that moved a measure, in units and decimals that show the largest of them to three digits."""
    effects = {cause.capitalize(): effect for cause, effect in moving_causes(measure).items()}
    title = measure_in_words(measure["measure"])
    size = 1.0
    largest = max(map(abs, effects.values()), default=0) or abs(measure["before"]) or 1
    if measure["measure"] == "best_estimate":
        size, word = scale_of(largest * 10)
        unit = f"{currency or ''}{word}".strip()
        title += f", {unit if currency else f'in {unit}s'}" if unit else ""
        decimals = min(max(2 - math.floor(math.log10(largest / size)), 0), 3) if word else 0
    else:
        title += f", at {attribution['age']}"
        title += f", on a cohort basis from 1 January {attribution['year']}" if attribution["year"] else ""
        decimals = 2 if min(map(abs, effects.values()), default=0) > 0.02 else 3
    reading = "Each cause is measured on top of those above it. The scale does not start at zero."
    scaled = {cause: effect / size for cause, effect in effects.items()}
    return waterfall(title, reading, ends, measure["before"] / size, scaled, f",.{decimals}f")


@section("reports.change.change_section")
def change_section(
    release: str,
    compared: ReleaseRatios | None,
    tables: tuple[Stored, Stored] | None,
    year: int | None,
    figures: list[tuple[dict[str, Any], dict[str, Any]]],
) -> Section:
    """`tables` and each of `figures` are pairs: the release's, and this run's."""
    blocks: list[Block] = [
        Text(f"The command graduant diff lists the inputs and settings that have changed since {release}.")
    ]
    if figures:
        blocks.append(_figures(release, figures))
    headlines = _changed_headlines(figures)
    if tables is not None:
        blocks += _rates(*tables, year)
    if compared is None or compared.ratios.frame().is_empty():
        blocks.append(
            Text("The release has no rates for this run's ages and years, so no deaths are compared.")
        )
        return Section("change", f"Compared with {release}", blocks, headlines)
    ratios = compared.ratios.frame()
    weight = ratios["weight"][0]
    blocks += _deaths(ratios, weight)
    attention = []
    for (source, sex), sums in compared.sums.frame().partition_by("source", "sex", as_dict=True).items():
        who = ", ".join(str(name) for name in (source, sex) if name)
        fresh = sums.filter("new")
        years = "new years" if fresh.height else "years already seen"
        tests = _tests(fresh if fresh.height else sums, weight)
        label = f"Actual over expected deaths{tests[0].by} in {years}: {who}"
        headlines.append(Headline(f"change.actual_to_expected.{source}.{sex}", label, tests[0].ratio, ".1%"))
        blocks += [
            Verdict(test.text(years, who, release), "warn" if test.apart else "pass") for test in tests
        ]
        missed = [Note(test.text(years, who, release), test.stake) for test in tests if test.apart]
        attention += missed[:1]
    return Section("change", f"Compared with {release}", blocks, headlines, attention)


@dataclass(frozen=True)
class _DeathsTest:
    """Actual against expected deaths. `by` is empty by lives."""

    by: str
    actual: float
    expected: float
    variance: float

    @property
    def ratio(self) -> float:
        return self.actual / self.expected

    @property
    def apart(self) -> bool:
        """Three standard deviations, since a year's deaths vary more than Poisson's law allows."""
        return abs(self.actual - self.expected) > 3 * self.variance**0.5

    @property
    def stake(self) -> float:
        """An annuity moves by about a third of the change in the hazard."""
        return abs(self.ratio - 1) / 3

    def text(self, years: str, who: str, release: str) -> str:
        verdict = (
            "more than three Poisson standard deviations away" if self.apart else "which chance can explain"
        )
        found = f"the deaths{self.by} ({who}) were {self.ratio:.1%} of those that {release} expected"
        return f"In {years}, {found}, {verdict}."


def _tests(sums: pl.DataFrame, weight: str) -> list[_DeathsTest]:
    """A release that was rated by amounts does not claim to expect the number of deaths."""
    total = {
        name: float(sums[name].to_numpy().sum())
        for name in sums.columns
        if name.startswith(("deaths", "exp"))
    }
    by_lives = _DeathsTest("", total["deaths"], total["expected"], total["expected"])
    if not total.get("expected_square"):
        return [by_lives]
    by_amounts = _DeathsTest(
        " by amounts", total["deaths_amount"], total["expected_amount"], total["expected_square"]
    )
    return [by_amounts] if weight == "amounts" else [by_lives, by_amounts]


def _figures(release: str, figures: list[tuple[dict[str, Any], dict[str, Any]]]) -> ReportTable:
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
    return ReportTable(f"Headline figures beside those of {release}", listing, figures=listing.columns[1:])


def _changed_headlines(figures: list[tuple[dict[str, Any], dict[str, Any]]]) -> list[Headline]:
    return [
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


def _signed(form: str) -> str:
    return "+" + form.lstrip("+")


def _rates(then: Stored, now: Stored, year: int | None) -> list[Block]:
    both = beside(_whole(now), _whole(then), CELL).with_columns(name=_name())
    both = both.filter(pl.col("q") < 1, pl.col("q_then") < 1)
    if both.is_empty():
        return [Text("The two tables have no cell in common.")]
    if (both["q"] == both["q_then"]).all():
        return [Text("The rates are those of the release.")]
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


def _deaths(rows: pl.DataFrame, weight: str) -> list[Block]:
    formats = dict.fromkeys(["ratio", "lower", "upper"], ".1%") | dict.fromkeys(
        ["deaths", "expected", "left_out"], ",.0f"
    )
    rows = rows.drop("weight", "ratio_by_lives", "ratio_by_amounts")
    labels = {"ratio": f"A/E by {weight}", "new": "New year", "left_out": "Deaths outside the release's ages"}
    recent = rows.sort("year", descending=True, maintain_order=True)
    blocks: list[Block] = [
        ReportTable("Deaths against those that the release expected", recent, formats, labels, limit=12)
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
