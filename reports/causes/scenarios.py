"""The report on multiple decrements, scenarios and dependent causes."""

from __future__ import annotations

from typing import Any

import polars as pl

from ...config.causes import CENTRAL, OBSERVED
from ...tasks.causes.scenarios import Decrements
from ...warehouse.store import Stored
from ..layout.blocks import Block, Details, Headline, ReportTable, Section, Text, Verdict, section, spread
from ..layout.charts import Bars, Line, chart
from ..layout.words import people
from .deaths import AGE_GROUP


def _rates_of(basis: str, year: int | None) -> str:
    return (
        f"the {'observed rates' if basis == OBSERVED else f'rates of {basis}'}{f' in {year}' if year else ''}"
    )


def _expectancy(rows: pl.DataFrame) -> str:
    end = rows["to_age"][0]
    return "life expectancy" if end is None else f"life expectancy (to age {end})"


@section("reports.cause_scenarios.decrements_section")
def decrements_section(tables: Decrements, year: int | None, remove: list[str]) -> Section:
    in_year = pl.col("year").eq_missing(year)
    table = tables.table.frame().filter(in_year)
    gains = tables.elimination.frame().filter(in_year)
    blocks: list[Block] = [
        Text(
            f"These figures rest on {_rates_of(table['basis'][0], year)}. The gain is the {_expectancy(gains)} added "
            "if the cause vanished and the others stayed as they are. Gains do not add up across causes."
        ),
    ]
    if gains["to_age"][0] is None:
        blocks.append(
            Text(
                f"From age {table['age'].max()} each hazard is taken as constant, which overstates the gain from a "
                "cause that claims most of the oldest. Nobody outlives that group, so it has no net probabilities."
            )
        )
    gains = gains.sort("sex", "age", maintain_order=True).with_columns(at=pl.format("{} at {}", "sex", "age"))
    for column, caption, form in (
        ("eventual", "The chance of dying of each cause", ".1%"),
        ("gain", "The years gained without it", ".2f"),
    ):
        wide = spread(gains, "at", ["cause"], column)
        blocks.append(ReportTable(caption, wide, dict.fromkeys(wide.columns[1:], form)))
    captions = {
        "crude": "Crude: dying of the cause while all causes act",
        "net": "Net: dying of the cause if it acted alone",
        "deleted": "Cause-deleted: dying at all if the cause did not act",
    } | (
        {"partial_crude": f"Partial crude: dying of the cause without {', '.join(remove)}"} if remove else {}
    )
    for own in table.with_columns(AGE_GROUP).partition_by("sex"):
        inner: list[Block] = []
        for column, caption in captions.items():
            wide = spread(own, "cause", ["ages"], column)
            inner.append(ReportTable(caption, wide, dict.fromkeys(wide.columns[1:], ".5f")))
        wide = spread(own, "cause", ["ages", "l"], "d")
        formats = dict.fromkeys(wide.columns[1:], ",.0f")
        inner.append(ReportTable("Deaths among 100,000 lives", wide, formats, {"l": "Lives entering"}))
        blocks.append(Details(f"Probabilities by age group, {people(own['sex'][0])}", inner))
    return Section("scenarios", "Multiple decrements", blocks)


def _by_age(value: float | dict[int, float]) -> str:
    if not isinstance(value, dict):
        return f"{value:g}"
    return ", ".join(f"{level:g} from age {age}" for age, level in sorted(value.items()))


def _described(shock: dict[str, Any]) -> str:
    parts = [
        f"{'all causes' if cause == 'all' else cause} × {_by_age(rho)}"
        for cause, rho in shock["factors"].items()
    ]
    if parts:
        parts[-1] += f", for {shock['years']:g} years" if shock["years"] else ", for ever"
    if shock["add"]:
        takers = " and ".join(shock["add_to"]) or "all causes"
        parts.append(f"{_by_age(shock['add'])} added once to {'each of ' if shock['each'] else ''}{takers}")
    return "; ".join(parts)


@section("reports.cause_scenarios.scenarios_section")
def scenarios_section(
    rows: Stored,
    shocks: dict[str, dict[str, Any]],
    year: int | None,
    presets: bool,
    values: Stored | None,
    unvalued: str | None,
) -> Section:
    latest = rows.frame().filter(pl.col("year").eq_missing(year))
    basis = latest["basis"][0]
    what = _expectancy(latest)
    first = latest.filter(pl.col("age") == pl.min("age"))
    blocks: list[Block] = [
        Text(f"Period {what} on {_rates_of(basis, year)}, for a life that meets the shock at the age shown.")
    ]
    headlines = [
        Headline(
            f"life_expectancy.causes.{sex}.{age}",
            f"{what.capitalize()} at {age} from deaths by cause, {people(sex)}{f', {year}' if year else ''}",
            value,
            unit="years",
        )
        for sex, age, value in first.filter(scenario=CENTRAL)
        .select("sex", "age", "life_expectancy")
        .drop_nulls()
        .rows()
    ]
    attention = []
    if latest["life_expectancy"].has_nulls():
        attention.append(
            "Some life expectancies by cause are missing, because an age group has no exposure or the open group no "
            "deaths. Set causes.pool_years or causes.age_groups, or take a model as the basis."
        )
    if shocks:
        acts = "hazard" if basis == OBSERVED else "odds"
        note = " The presets are illustrations, not calibrations." if presets else ""
        blocks += [
            ReportTable(
                "The scenarios",
                pl.DataFrame({"scenario": list(shocks), "shock": [*map(_described, shocks.values())]}),
            ),
            Text(
                f"A factor multiplies the cause's {acts}, so it is not the standard formula's shock on q.{note}"
            ),
        ]
    for column, caption, form in [
        ("life_expectancy", what.capitalize(), ".2f"),
        ("change", "Change", "+.3f"),
    ][: 1 + bool(shocks)]:
        shown = latest.filter((pl.col("scenario") != CENTRAL) | pl.lit(column != "change"))
        shown = shown.with_columns(at=pl.format("{} at {}", "sex", "age")).sort(
            "sex", "age", maintain_order=True
        )
        wide = spread(shown, "at", ["scenario"], column)
        blocks.append(ReportTable(f"{caption}, in years", wide, dict.fromkeys(wide.columns[1:], form)))
    if (changes := first.filter(pl.col("scenario") != CENTRAL).drop_nulls("change")).height > 1:
        bars = [
            Bars(people(own["sex"][0]), own["scenario"].to_list(), own["change"])
            for own in changes.partition_by("sex")
        ]
        title = f"Change in {what} at age {first['age'][0]}"
        reading = "A bar below zero is life lost."
        blocks.append(chart(title, reading, bars, x="Scenario", y="Years", levels=[0]))
    if values is None and changes.height:
        name, sex, age, change = (
            changes.sort(pl.col("change").abs(), maintain_order=True)
            .select("scenario", "sex", "age", "change")
            .row(-1)
        )
        label = f"Largest change in {what} at {age} in a scenario: {name}, {people(sex)}"
        headlines.append(Headline("scenarios.largest_change", label, change, "+.2f", "years"))
    if values is not None:
        valued = values.frame()
        formats = {"best_estimate": ",.0f", "change": "+,.0f", "relative_change": "+.2%"}
        blocks += [
            Text(
                "From the valuation date, each hazard of the valuation table moves as the scenario moves the all-cause "
                "rate of its sex and age group. That assumes that the portfolio has this mix of causes."
            ),
            ReportTable("The portfolio's best estimate", valued, formats),
        ]
        name, _, _, change = valued.slice(1).sort("change", maintain_order=True).row(-1)
        if change is not None:
            headlines.append(
                Headline(
                    "scenarios.worst_change",
                    f"Change in the best estimate in the worst scenario, {name}",
                    change,
                    "+.2%",
                )
            )
    if unvalued:
        attention.append(f"The scenarios were not applied to the portfolio's best estimate: {unvalued}.")
    blocks += [Verdict(note, "warn") for note in attention]
    return Section("scenarios", "Scenarios" if shocks else "Life expectancy", blocks, headlines, attention)


@section("reports.cause_scenarios.dependence_section")
def dependence_section(rows: Stored) -> Section:
    frame = rows.frame()
    factor = frame["factor"][0]
    first = frame.filter(pl.col("age") == pl.min("age"))
    change = "is eliminated" if factor == 0 else f"has its net probabilities multiplied by {factor:g}"
    gain = pl.col("gain")
    ordered = frame.sort("sex", "age", maintain_order=True)
    ranges = ordered.group_by("sex", "age", "cause", maintain_order=True).agg(
        independent=gain.first(), lowest=gain.min(), highest=gain.max()
    )
    own = first.filter(sex=first["sex"][0], cause=first["cause"][0])
    lines = [
        Line(part["copula"][0], [0, *part["tau"]], [own["gain"][0], *part["gain"]])
        for part in own.slice(1).partition_by("copula")
    ]
    blocks = [
        Text(
            f"The gain in {_expectancy(frame)} when one cause {change}. If frail lives are prone to several causes, "
            "those saved from one soon die of another. Deaths cannot show how strong that dependence is, so read the "
            "range, not one figure. A change here acts on probabilities, so the independent gain differs a little "
            "from that of the decrement tables, where it acts on rates."
        ),
        ReportTable("Gain in years, across the copulas", ranges, dict.fromkeys(ranges.columns[3:], ".3f")),
        chart(
            f"Gain at age {own['age'][0]} from changing {own['cause'][0]}, {people(own['sex'][0])}",
            "Every point reproduces the observed deaths equally well. Zero is independence.",
            lines,
            x="Kendall's tau between causes",
            y="Years",
        ),
        Details(
            "Every copula",
            [
                ReportTable(
                    "Gain in years",
                    frame.drop("year", "factor", "to_age"),
                    {"life_expectancy": ".2f", "gain": ".3f"},
                )
            ],
        ),
    ]
    return Section("scenarios", "Dependent causes", blocks)
