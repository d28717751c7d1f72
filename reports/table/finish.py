"""The report's sections on the finished table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from ...actuarial.finishing.measures import cell_measures
from ...config.table import FirstOrder
from ...config.table import Table as TableSettings
from ...tasks.table.layers import ClosedTables
from ...warehouse.store import Stored
from ..disclosure import without_few
from ..layout.blocks import Block, Chart, Heading, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Line, Points, chart

HEADLINE_AGE = 65
MOST_CURVES = 6
CUT_OFF = 0.01


def whole(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows of no risk group where there are some; otherwise all."""
    ungrouped = rows.filter(rows["group"].is_null())
    return ungrouped if ungrouped.height else rows


def _in_year(rows: pl.DataFrame, year: int | None) -> pl.DataFrame:
    return rows.filter(rows["year"].is_null() | (rows["year"] == (year or 0)))


def _curves(rows: pl.DataFrame) -> list[tuple[str, pl.DataFrame]]:
    parts: dict[Any, pl.DataFrame] = rows.partition_by("sex", "group", as_dict=True)
    return [(", ".join(filter(None, key)), part) for key, part in parts.items()][:MOST_CURVES]


def without_empty(rows: pl.DataFrame, *columns: str) -> pl.DataFrame:
    """Drop those of the columns that say nothing."""
    return rows.drop(name for name in columns if rows[name].null_count() == rows.height)


def _recipe(settings: TableSettings, base: str, table: pl.DataFrame) -> str:
    years = (
        f"the years {table['year'].min()}-{table['year'].max()}" if table["year"].count() else "every year"
    )
    words = [
        f"The table rests on {base}, and covers ages {table['age'].min()}-{table['age'].max()} in {years}."
    ]
    if not table["year"].count():
        words.append("It allows for no future improvement.")
    if trend := settings.projection:
        scale = trend.scale if isinstance(trend.scale, str | None) else " and ".join(trend.scale.values())
        how = (
            f"in proportion to the hazards of the population model {trend.model}"
            if trend.model
            else f"by the scale {scale}"
            if scale
            else f"by {trend.rate:.2%} a year"
        )
        since = trend.base_year or "the years of the portfolio's fit"
        words.append(f"From {since} it improves {how}.")
        words += ["Ages that the projection lacks follow its nearest age."] * (trend.rate is None)
    words += ["Its base is rated by age."] * (settings.age_rating is not None)
    words += ["Its hazards are multiplied as basis.csv states."] * (settings.multiplier is not None)
    return " ".join([*words, "Its second-order rates, the best estimate, are in table.csv."])


@section("reports.table.table_section")
def table_section(
    table: Stored,
    select: Stored,
    closed: ClosedTables,
    ratings: Stored | None,
    shocks: Stored | None,
    settings: TableSettings,
    base: str,
    year: int | None,
    notes: Sequence[str],
) -> Section:
    rows = table.frame()
    attention = list(notes)
    attention += _cut_off(closed.table.frame(), year)
    blocks: list[Block] = [
        Text(_recipe(settings, base, rows)),
        *(Verdict(note, "warn") for note in attention),
    ]
    blocks += _closure(closed, year)
    if settings.closure is None and (extended := closed.joins.frame().drop_nulls("closure")).height:
        attention.append(
            f"The study names no closure, so the rates above age {extended['join_age'].min()} follow "
            f"{extended['closure'][0]}. Choose one under table.closure."
        )
    if rows["year"].n_unique() > 1:
        blocks.append(_improvements(rows, year))
    if ratings:
        blocks += _ratings(ratings.frame())
        attention += [
            f"{row['deaths_outside']:,.0f} {row['sex']} deaths of the portfolio lie outside the table's ages or years, "
            "and take no part in its A/E."
            for row in whole(ratings.frame()).iter_rows(named=True)
            if row["deaths_outside"] > 0.05 * row["deaths"]
        ]
    if shocks:
        blocks += _shocks(shocks.frame())
    if (chosen := select.frame()).height:
        blocks += [Heading("Selection"), _selection(rows, chosen, year)]
    return Section("table", "The finished table", blocks, attention=attention)


def _ratings(rated: pl.DataFrame) -> list[Block]:
    rated = rated.drop("reached", "variance")
    if rated["weight"][0] == "amounts":
        levels = rated.with_columns(is_whole=pl.col("group").is_null())
        parts = levels.partition_by("sex", "is_whole")
        rated = pl.concat(without_few(part, "deaths", "actual", "expected") for part in parts).drop(
            "is_whole"
        )
    formats = dict.fromkeys(["deaths", "actual", "expected", "deaths_outside"], ",.0f")
    formats |= dict.fromkeys(["ratio", "credibility", "factor"], ".1%")
    labels = {"ratio": "A/E", "factor": "Factor on the hazard", "weight": "By", "group": "Class"}
    return [
        Heading("The portfolio's experience"),
        Text(
            "The hazards are scaled so that the table expects the portfolio's deaths, as far as these are "
            "credible. Deaths outside its ages and years take no part."
        ),
        ReportTable("Against the closed table", without_empty(rated, "group"), formats, labels),
    ]


def _shocks(shocks: pl.DataFrame) -> list[Block]:
    years = shocks.select("year", "sex", "excess").unique(maintain_order=True)
    return [
        Heading("Unusual years"),
        Text(
            "In these years the population's deaths differed from its model's rates. The portfolio is taken to have "
            "had the same excess, smoothed by age, so the table has it in those years and in no others."
        ),
        ReportTable(
            "The population's deaths beyond its model's",
            years.pivot("sex", index="year", values="excess").sort("year"),
            dict.fromkeys(years["sex"], "+.1%"),
        ),
    ]


def _cut_off(rows: pl.DataFrame, year: int | None) -> list[str]:
    """Many alive at the final age mean that the closure is too light, or ends too soon."""
    rows = whole(_in_year(rows, year))
    start = headline_age(rows["age"])
    shares = {}
    for label, part in _curves(rows.filter(rows["age"] >= start)):
        shares[label] = math.exp(-part["mu"].sum()), part["age"].max()
    label, (share, final) = max(shares.items(), key=lambda item: item[1])
    note = (
        f"On the closed table, {share:.0%} of {label}s aged {start} reach the final age, {final}, where all die. "
        "The closure is too light or ends too soon: check table.closure."
    )
    return [note] if share > CUT_OFF else []


def _unclosed(closed: ClosedTables) -> pl.DataFrame:
    """The ultimate rates that the closure was given."""
    rows = closed.layers.frame().filter(pl.col("duration").is_null(), pl.col("layer") != "closure")
    return rows.filter(layer=rows["layer"][-1])


def _closure(closed: ClosedTables, year: int | None) -> list[Block]:
    rows = closed.table.frame()
    joins = closed.joins.frame()
    key = ["sex", "group"]
    cells = rows.join(joins, on=key, nulls_equal=True).with_columns(
        version=pl.lit(""), duration=pl.lit(None, pl.Int64)
    )
    step = pl.col("join_step").drop_nulls()
    steps = cell_measures(cells, None).group_by("sex").agg(step=step.sort_by(step.abs()).last().exp() - 1)
    grouped = joins["group"].count() > 0
    joins = whole(joins)
    listing = joins.join(steps, on="sex", how="left", maintain_order="left")
    listing = listing.with_columns(pl.col("closure").fill_null("none needed"), pl.col("step").round(4) + 0.0)
    before = dict(_curves(whole(_in_year(_unclosed(closed), year))))
    marks = []
    for place, (label, part) in enumerate(_curves(whole(_in_year(rows, year)))):
        marks.append(Line(label, part["age"], part["mu"], place))
        replaced = before.get(label, part.clear()).filter(pl.col("age") > joins["join_age"][place])
        marks.append(Points(None, replaced["age"], replaced["mu"], place))
    any_replaced = any(
        part.filter(pl.col("age") > joins["join_age"].min()).height for part in before.values()
    )
    reading = (
        f"The closure starts at the dotted line{'; points are the rates that it replaced' * any_replaced}."
        if joins["closure"].count()
        else "The base's own rates run to the final age."
    )
    some = " These are the whole portfolio's rates; each risk group is closed in the same way." * grouped
    return [
        chart(
            f"The closed hazard{f' in {year}' if rows['year'].count() else ''}, before any adjustment",
            reading + some,
            marks,
            x="Age",
            y="Hazard a year",
            log_y=True,
            dividers=joins.drop_nulls("closure")["join_age"].unique().sort().to_list(),
        ),
        ReportTable(
            "The closure. Its step is the jump in the hazard at the join, beyond the rise with age, at its worst",
            without_empty(listing, "group", "fitted_from", "fitted_to", "step"),
            {"step": "+.2%"},
        ),
    ]


def _improvements(rows: pl.DataFrame, year: int | None) -> Chart:
    rows = whole(rows).filter(pl.col("q") < 1)
    ages = [age for age in (HEADLINE_AGE, 80, 95) if age in rows["age"]] or [rows["age"].min()]
    marks = [
        Line(f"{label}, age {age}", part.filter(age=age)["year"], part.filter(age=age)["q"], place)
        for place, (label, part) in enumerate(_curves(rows)[:2])
        for age in ages
    ]
    return chart(
        "Death probabilities through the table's years",
        "A straight line is a constant rate of improvement. The dotted line marks the year of the values.",
        marks,
        x="Year",
        y="One-year death probability",
        log_y=True,
        dividers=[year] if year else [],
    )


def _selection(ultimate: pl.DataFrame, select: pl.DataFrame, year: int | None) -> ReportTable:
    select = whole(_in_year(select, year))
    age = headline_age(select["age"])
    rows = select.filter(age=age).join(
        ultimate.select("sex", "group", "age", "year", ultimate="q"),
        on=["sex", "group", "age", "year"],
        nulls_equal=True,
        maintain_order="left",
    )
    shown = rows.select("sex", "group", "duration", "q", "ultimate", factor=pl.col("q") / pl.col("ultimate"))
    return ReportTable(
        f"Select rates at attained age {age}, by completed years since entry. All are in table_select.csv",
        without_empty(shown, "group"),
        {"q": ".6f", "ultimate": ".6f", "factor": ".2%"},
        {"q": "Select q", "ultimate": "Ultimate q"},
    )


def headline_age(ages: pl.Series) -> int:
    return min(sorted(set(ages.drop_nulls())), key=lambda age: abs(age - HEADLINE_AGE))


@section("reports.table.first_order_section")
def first_order_section(
    versions: Mapping[str, Stored], settings: FirstOrder, year: int | None, errors: Sequence[Stored]
) -> Section:
    rows = versions["second_order"].frame()
    rows = rows.with_columns(loading=versions["first_order"].frame()["q"] / pl.col("q") - 1).filter(
        pl.col("q") < 1
    )
    lives = "the stated lives" if settings.lives else "the last whole year's initial exposure"
    ages = f" at ages {settings.ages[0]}-{settings.ages[1]}" if settings.ages else ""
    way = (
        "lowered, so that deaths stay above"
        if settings.cover == "annuity"
        else "raised, so that deaths stay below"
    )
    blocks: list[Block] = [
        Text(
            f"The first-order rates in table_first_order.csv are {way} those that they expect with a probability of "
            f"{settings.level * 100:g}% in any one year, among {lives}{ages}. The loading covers random fluctuation "
            "only, not the error of the level or of the trend."
        ),
        chart(
            f"The loading{f' in {year}' if rows['year'].count() else ''}",
            "It is largest where the fewest deaths are expected. Ages that are not counted keep the nearest loading.",
            [
                Line(label, part["age"], part["loading"])
                for label, part in _curves(whole(_in_year(rows, year)))
            ],
            x="Age",
            y="Change in q",
            percent_y=True,
            levels=[0],
        ),
    ]
    if errors:
        table = pl.concat(error.frame() for error in errors)
        blocks += [
            ReportTable(
                "The one-year prediction error of the model's sum of q over ages, as standard deviations",
                table,
                dict.fromkeys(["sum_of_q", "residual", "parameter", "total"], ".5f"),
            ),
            Text(
                "The residual part is chance among these lives, and shrinks as they grow in number. The parameter "
                "part is the spread of next year's rates themselves, and does not."
            ),
        ]
    return Section("table", "First-order rates", blocks)
