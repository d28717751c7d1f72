"""The report on deaths by cause as read, and on their correspondence with a factor."""

from __future__ import annotations

import polars as pl

from ...actuarial.causes.age_groups import LOWEST_OPEN
from ...tasks.causes.models import CauseCorrespondence
from ...warehouse.store import Stored
from ..layout.blocks import Block, Details, ReportTable, Section, Text, Verdict, section, spread
from ..layout.charts import Line, Points, chart
from ..layout.words import p_words

# Mortality doubles in under this many years of adult age, so one rate cannot stand for a wider group.
WIDEST = 10
_END = pl.col("age") + pl.col("width")
AGE_GROUP = (
    pl.when(pl.col("width").is_null())
    .then(pl.format("{}+", "age"))
    .when(pl.col("width") == 1)
    .then(pl.col("age").cast(pl.String))
    .otherwise(pl.format("{}-{}", "age", _END - 1))
    .alias("ages")
)


@section("reports.cause_deaths.deaths_section")
def deaths_section(cells: Stored, codes: Stored, checks: Stored, notes: list[str]) -> Section:
    frame, figures = cells.frame(), checks.frame()
    groups = frame.select("age", "width").unique().sort("age")
    labels = groups.select(AGE_GROUP).to_series()
    yearly = frame.group_by("sex", "year", "cause", maintain_order=True).agg(pl.sum("deaths"))
    vague = figures.filter(check="ill_defined").select("sex", "year", ill_defined="value")
    wide = spread(yearly, "cause", ["sex", "year"], "deaths").with_columns(
        all=pl.sum_horizontal(pl.exclude("sex", "year"))
    )
    wide = wide.join(vague, on=["sex", "year"], how="left", nulls_equal=True).sort("sex", "year")
    formats = dict.fromkeys(wide.columns[2:], ",.0f") | {"ill_defined": ".1%"}
    blocks: list[Block] = [
        Text(
            f"{frame['deaths'].sum():,.0f} deaths fall into {frame['cause'].n_unique()} groups of causes and "
            f"{len(labels)} age groups, from {labels[0]} to {labels[-1]}."
        ),
        *map(Text, notes),
    ]
    if (figures.filter(check="unknown_age")["value"] > 0).any():
        blocks.append(Text("Deaths of unknown age were shared pro rata among the ages of their cause."))
    if yearly["year"].n_unique() > 2:
        shares = yearly.group_by("year", "cause", maintain_order=True).agg(pl.sum("deaths"))
        shares = shares.with_columns(share=pl.col("deaths") / pl.sum("deaths").over("year"))
        lines = [
            Line(part["cause"][0], part["year"], part["share"])
            for part in shares.sort("year", maintain_order=True).partition_by("cause")
        ]
        reading = "A step in one line, mirrored in another, suggests a change of coding."
        blocks.append(
            chart(
                "Each cause's share of the deaths",
                reading,
                lines,
                x="Year",
                y="Share of deaths",
                percent_y=True,
            )
        )
    mapping = codes.frame().sort("deaths", descending=True, maintain_order=True)
    blocks += [
        Details(
            "Deaths by year", [ReportTable("Deaths by cause", wide, formats, {"ill_defined": "Ill-defined"})]
        ),
        Details(
            "How the codes were grouped",
            [ReportTable("The codes with most deaths", mapping, {"deaths": ",.0f"}, limit=40)],
        ),
    ]
    attention = []
    age, width = groups.row(-1)
    if width is not None:
        blocks.append(
            Text(f"The deaths end at age {age + width}, so life expectancies count only the years up to it.")
        )
    elif age < LOWEST_OPEN:
        attention.append(
            f"The open age group of the deaths by cause starts at {age}. Its hazard is taken as constant, so life "
            "expectancies, and above all their changes under scenarios, are rough."
        )
    if (wide := groups.filter(pl.col("width") > WIDEST, _END > 45)).height:
        attention.append(
            f"The age group {wide.select(AGE_GROUP)[-1].item()} of the deaths by cause is over {WIDEST} years wide. "
            "Its deaths are taken as evenly spread, so life expectancies can be out by half a year or more."
        )
    blocks += [Verdict(note, "warn") for note in attention]
    return Section("data", "Deaths by cause", blocks, attention=attention)


@section("reports.cause_deaths.correspondence_section")
def correspondence_section(found: CauseCorrespondence, factor: str, codes: Stored) -> Section:
    points = found.points.frame()
    axes = found.axes.frame()
    test = found.test.json()
    differs = test["p_value"] < 0.05
    blocks: list[Block] = [
        Text(
            f"The mix of causes {'differs' if differs else 'does not clearly differ'} by {factor} (chi-squared "
            f"{test['chi_squared']:,.1f} on {test['degrees_of_freedom']} degrees of freedom, "
            f"{p_words(test['p_value'])})."
        )
    ]
    stray = codes.frame().filter(pl.col("mapping").is_in(["unmapped", "too_wide"]))
    if stray.height:
        blocks.append(
            Verdict(
                f"{stray['deaths'].sum():,.0f} deaths have a code that is in no group or spans several, such as "
                f"{stray['code'][0]}. They count with the rest.",
                "warn",
            )
        )
    flat = axes.height < 2
    marks = [
        Points(
            part["kind"][0],
            part["axis_1"],
            [k] * part.height if flat else part["axis_2"],
            names=part["label"].to_list(),
        )
        for k, part in enumerate(points.partition_by("kind"))
    ]
    x, *y = (f"Axis {axis} ({share or 0:.0%} of the inertia)" for axis, _, share in axes.head(2).rows())
    reading = "A cause and a level that lie in the same direction from the origin occur together more than by chance."
    reading += " An age group is named by its first age." * (factor == "age")
    blocks += [
        chart(
            f"Causes and {factor}",
            reading,
            marks,
            x=x,
            y=y[0] if y else "There is no second axis",
            dividers=[0],
            levels=[] if flat else [0],
        ),
        Details(
            "Coordinates",
            [ReportTable("Principal coordinates", points, dict.fromkeys(points.columns[2:], ".4f"))],
        ),
    ]
    return Section("scenarios", f"Correspondence of causes with {factor}", blocks)
