"""The report's account of a source of registry counts."""

from __future__ import annotations

import polars as pl

from ...config.counts import CountsCorrection
from ...config.files import as_list
from ...tasks.sources.counts import CountsSummary
from ...warehouse.store import Stored
from ..layout.blocks import Block, Heading, Note, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Line, Mark, Points, chart
from ..layout.words import people
from .reference import MISREADING


@section("reports.counts.counts_files_section")
def counts_files_section(
    source: str, summary: Stored[CountsSummary], corrections: list[CountsCorrection]
) -> Section:
    """What was read. It comes before the gate, so that a blocked run still shows it."""
    read = summary.json()
    files = pl.DataFrame(read["files"], infer_schema_length=None)
    blocks: list[Block] = [
        ReportTable("Files read", files.drop(["country"] * (not files["country"].count())))
    ]
    blocks += map(Text, read["notes"])
    blocks += [Verdict(caution, "warn") for caution in read["cautions"]]
    attention: list[str | Note] = [Note(caution, MISREADING) for caution in read["cautions"]]
    if corrections:
        listed = pl.DataFrame(
            {
                "cells": [_cells(correction) for correction in corrections],
                "change": [
                    ", ".join(
                        f"{name} {'missing' if to is None else f'{to:,.10g}'}" for name, to in one.set.items()
                    )
                    for one in corrections
                ],
                "figures_changed": read["corrected"],
                "reason": [correction.reason for correction in corrections],
            }
        )
        blocks += [
            Heading("Corrections"),
            ReportTable("Declared in the study; the raw copies are unchanged", listed),
        ]
        attention.append(
            f"The study corrects {sum(read['corrected']):,} of the figures of the source {source}."
        )
    return Section("data", f"Files of the source {source}", blocks, attention=attention)


def _cells(correction: CountsCorrection) -> str:
    given = [f"{axis} {', '.join(map(str, as_list(v)))}" for axis, v in correction.where if v is not None]
    return "; ".join(given) or "all"


@section("reports.counts.counts_section")
def counts_section(source: str, exposure: Stored) -> Section:
    cells = exposure.frame()
    known = cells.drop_nulls(["deaths", "exposure"])
    deaths, lived = pl.col("deaths"), pl.col("exposure")
    top = cells.sort("age").row(-1, named=True)
    oldest = f"{top['age']}+" if top["width"] is None else top["age"] + top["width"] - 1
    totals = cells.group_by("sex", maintain_order=True).agg(
        deaths.filter(lived.is_not_null()).sum(),
        lived.filter(deaths.is_not_null()).sum(),
        cells=pl.len(),
        without_deaths=(deaths == 0).sum(),
        without_exposure=(lived == 0).sum(),
        missing=(deaths.is_null() | lived.is_null()).sum(),
    )
    span = f"ages {cells['age'].min()} to {oldest}, years {cells['year'].min()} to {cells['year'].max()}"
    blocks: list[Block] = [
        ReportTable(
            "The study's cells",
            totals,
            formats={"deaths": ",.0f", "exposure": ",.0f"},
            labels={"exposure": f"{cells['kind'][0].capitalize()} exposure (years)"},
        )
    ]
    if (rates := known.filter(deaths > 0).with_columns(rate=deaths / lived)).height:
        marks: list[Mark] = [
            Points(f"{people(sex)}, {year}", part["age"], part["rate"])
            for (sex, year), part in rates.filter(
                pl.col("year").is_in([rates["year"].min(), rates["year"].max()])
            ).group_by("sex", "year", maintain_order=True)
        ]
        reading = "Adult rates should rise in a nearly straight line. Cells without deaths are not drawn."
        blocks.append(
            chart("Crude death rates", reading, marks, x="Age", y="Deaths a year of exposure", log_y=True)
        )
    if rates["year"].n_unique() > 2:
        blocks.append(_standardised(cells, known))
    attention = []
    if missing := totals["missing"].sum():
        attention.append(
            f"{missing:,} cells of the source {source} are missing, and count for nothing in any fit."
        )
    return Section("data", f"Deaths and exposure of the source {source}, {span}", blocks, attention=attention)


def _standardised(cells: pl.DataFrame, known: pl.DataFrame) -> Block:
    """Each year's deaths against those that the rates of all years together would give."""
    usual = (pl.col("deaths").sum() / pl.col("exposure").sum()).over("sex", "age").fill_nan(0)
    ratios = (
        known.with_columns(expected=usual * pl.col("exposure"))
        .group_by("sex", "year", maintain_order=True)
        .agg(ratio=pl.col("deaths").sum() / pl.col("expected").sum())
    )
    years = cells.select("sex", "year").unique(maintain_order=True)
    ratios = years.join(ratios, on=["sex", "year"], how="left", maintain_order="left")
    marks: list[Mark] = [
        Line(people(sex), part["year"], part["ratio"])
        for (sex,), part in ratios.group_by("sex", maintain_order=True)
    ]
    return chart(
        "Mortality by year, standardised for age",
        "100% is the level of all the years together. A spike is an epidemic, a war or a fault in the data.",
        marks,
        x="Year",
        y="Actual deaths over expected",
        percent_y=True,
    )
