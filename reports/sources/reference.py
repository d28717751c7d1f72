"""The report's account of a reference table."""

from __future__ import annotations

import polars as pl

from ...tasks.sources.reference import ReferenceSummary
from ...warehouse.store import Stored
from ..layout.blocks import Block, Note, ReportTable, Section, Text, Verdict, section

MISREADING = 0.05
"""About what is at stake when a file may mean something else."""


@section("reports.reference.reference_section")
def reference_section(source: str, rows: Stored, summary: Stored[ReferenceSummary]) -> Section:
    read = summary.json()
    figures = rows.frame()
    spans = {
        f"{axis}s": pl.format("{} to {}", pl.col(axis).min(), pl.col(axis).max())
        for axis in ("age", "year", "duration")
        if axis in figures.columns and figures[axis].count()
    }
    extent = figures.group_by(pl.col("sex").fill_null("both"), maintain_order=True).agg(
        **spans, figures=pl.len()
    )
    blocks: list[Block] = [
        ReportTable("Files read", pl.DataFrame(read["files"], infer_schema_length=None)),
        ReportTable("What they cover", extent),
        *map(Text, read["notes"]),
        *(Verdict(caution, "warn") for caution in read["cautions"]),
    ]
    if read["kind"] == "rates":
        ultimate = figures.filter(pl.col("duration").is_null())
        if (
            ends := ultimate.filter(pl.col("age") == pl.col("age").max().over("sex"), pl.col("q") < 1)
        ).height:
            blocks.append(Text(f"The table ends at age {ends['age'][0]} without q = 1: it is not closed."))
    attention = [Note(caution, MISREADING) for caution in read["cautions"]]
    return Section("data", f"The reference table {source}", blocks, attention=attention)
