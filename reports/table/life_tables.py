"""The report's section on life tables."""

from __future__ import annotations

from typing import Any

import polars as pl

from ...tasks.step import Stored
from ...tasks.table.values import FEW_OUTLIVE
from ..layout.blocks import Block, Details, Headline, Note, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Line, chart
from .finish import HEADLINE_AGE, MOST_CURVES

MOST_TABLES = 12
_COLUMNS = ("age", "width", "m", "a", "q", "l", "d", "L", "T", "e")
_FORMATS = {"width": ".0f", "m": ".6f", "a": ".3f", "q": ".6f", "e": ".2f", **dict.fromkeys("ldLT", ",.0f")}


@section("reports.life_tables.life_table_section")
def life_table_section(life_tables: Stored, notes: Stored[list[str]]) -> Section:
    rows = life_tables.frame()
    # The tables of risk groups would crowd out the second sex.
    rows = rows.filter(rows["group"].is_null()) if rows["group"].has_nulls() else rows
    observed = rows["rates"][0] == "observed"
    parts: dict[Any, Any] = rows.partition_by("sex", "group", "basis", "year", as_dict=True)
    tables, marks, headlines = [], [], []
    start = max(part["age"][0] for part in parts.values())
    for (sex, group, basis, year), part in parts.items():
        label = ", ".join(
            filter(None, (sex, group, year and (f"born {year}" if basis == "cohort" else str(year))))
        )
        finest = part.filter(form=part["form"][0])
        if (later := finest.filter(finest["age"] >= start)).height and later["l"][0] > 0:
            marks.append(Line(label, later["age"], later["l"] / later["l"][0], int(sex == "female")))
        abridged = part.filter(form="abridged").select(_COLUMNS)
        table = ReportTable(
            f"Abridged {basis} life table", abridged, _FORMATS, {name: name for name in _COLUMNS[2:]}
        )
        tables.append(Details(f"{basis.capitalize()}: {label}", [table]))
        if observed and basis == "period" and year == rows.filter(basis="period")["year"].max():
            headlines += _observed_headlines(finest, sex, label)
    rates = "observed deaths over exposure" if observed else "the second-order ultimate rates"
    blocks: list[Block] = [
        Text(
            f"From {rates}. Of l lives at the start of an age group, d die in it, having lived a share a of it; m is "
            "the death rate and q the probability; L and T are the years lived in the group and from it on; e is the "
            "life expectancy. Every table, complete and abridged, is in life_tables.csv."
        ),
        *(Verdict(note, "warn") for note in notes.json()[:MOST_TABLES]),
        chart(
            f"Survival from age {start}",
            "The further right a curve falls, the longer they live. A year's curve keeps that year's rates; a "
            "cohort's follows those born in a year through the calendar.",
            marks[:MOST_CURVES],
            x="Age",
            y="Still alive",
            percent_y=True,
        ),
        *tables[:MOST_TABLES],
    ]
    # An observed table's notes are of its open group, which matters less the older it starts.
    is_young = observed and rows["age"].to_numpy().max() < FEW_OUTLIVE
    attention = [Note(note, stake=0.05) for note in notes.json()] if is_young else []
    return Section("table", "Life tables", blocks, headlines, attention)


def _observed_headlines(rows: pl.DataFrame, sex: str, label: str) -> list[Headline]:
    last_age, last_width = rows.select("age", "width").row(-1)
    until = "" if last_width is None else f" (to age {last_age + last_width:.0f})"
    return [
        Headline(
            f"life_expectancy.observed.{sex}.{age}",
            f"Observed life expectancy{until}, {label}, at {age}",
            e,
            unit="years",
        )
        for age, e in rows.select("age", "e").drop_nulls().rows()
        if age in (0, HEADLINE_AGE)
    ]
