"""The report on the finished table's improvements."""

from __future__ import annotations

import polars as pl

from ...actuarial.projection.convergence import Convergence
from ...config.table import TableProjection
from ...tasks.population.projection import convergence_summary
from ...warehouse.store import Stored
from ..layout.blocks import Block, Section, Text, section
from ..layout.words import people
from ..population.improvements import convergence_words, scale_map


@section("reports.table.improvement_section")
def improvement_section(scale: Stored[pl.DataFrame], settings: TableProjection | None) -> Section:
    rows = scale.frame()
    text = (
        f"The table's yearly improvements in q, for {rows['year'].min()}-{rows['year'].max()}, are in "
        "improvement_scale.csv. Another study can read that file as its scale."
    )
    blocks: list[Block] = [Text(text)]
    if settings and settings.converge:
        converge = Convergence(**dict(settings.converge))
        blocks.append(Text(convergence_words(convergence_summary(converge, converge.from_year or 0))))
    for (sex,), own in rows.group_by("sex", maintain_order=True):
        blocks += scale_map(f"Improvements of the table, {people(str(sex))}", own)
    return Section("table", "Improvements", blocks)
