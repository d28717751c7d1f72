"""The basis on the report's first page, in one sentence a class."""

from __future__ import annotations

import polars as pl

from ...warehouse.store import Stored
from ..layout.blocks import Block, Details, Section, Text, section

MOST_SHOWN = 10


@section("reports.table.basis_section")
def basis_section(rows: Stored, spouses_as_members: bool) -> Section:
    """`spouses_as_members` says that spouses are valued, and in the classes of their members."""
    stated = rows.frame()
    classes = stated.drop_nulls("group")
    if classes.is_empty():
        return Section("summary", "The basis", [Text(sentence) for sentence in stated["sentence"]])
    sentences = classes["sentence"].to_list()
    blocks: list[Block] = [Text(sentence) for sentence in sentences[:MOST_SHOWN]]
    if rest := sentences[MOST_SHOWN:]:
        blocks.append(Text(f"There are {len(rest)} more classes, which basis.csv states too."))
        blocks.append(Details("The other classes", [Text(sentence) for sentence in rest]))
    wholes = stated.filter(pl.col("group").is_null())
    if wholes.height and stated.select("base", "percentage", "age_rating").n_unique() == 1:
        # A fit's risk groups differ in their rates, which no sentence gives.
        blocks = [Text(sentence) for sentence in wholes["sentence"]]
        blocks.append(
            Text(f"The model has rates of its own for each of the {classes.height} classes in basis.csv.")
        )
    if spouses_as_members:
        blocks.append(
            Text("A spouse is valued in the member's class. solvency.valuation.spouse_class changes that.")
        )
    return Section("summary", "The basis", blocks)
