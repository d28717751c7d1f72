"""Actual against expected on the table that the portfolio rates."""

from __future__ import annotations

from ...config.expected import Credibility
from ...tasks.step import Stored
from ...tasks.table.experience import UNRATED
from ..layout.blocks import Section, Text, section
from ..portfolio.ratios import ratio_blocks


@section("reports.table.unrated_section")
def unrated_section(ratios: Stored, credibility: Credibility) -> Section:
    text = (
        "Expected deaths follow the study's own table in each year observed, with its projection and selection, "
        "and before its rating and multiplier. The rating is made from these ratios."
    )
    return Section(
        "table", f"Actual against expected on {UNRATED}", [Text(text), *ratio_blocks(ratios, credibility)]
    )
