"""A portfolio's experience without a model: survival curves."""

from __future__ import annotations

import polars as pl

from ...warehouse.store import Stored
from ..layout.blocks import Block, Details, ReportTable, Section, Text, section
from ..layout.charts import Band, Line, Mark, chart
from ..sources.lives import words

MOST_CURVES = 8
WIDEST = 5
HAZARD = "Deaths per year lived"


def series(rows: pl.DataFrame, column: str) -> list[tuple[str, pl.DataFrame]]:
    """The rows of each value of a column, in order."""
    return [(key[0], part) for key, part in rows.group_by(column, maintain_order=True)]


@section("reports.portfolio_experience.curves_section")
def curves_section(curves: Stored, bandwidth: float) -> Section:
    blocks: list[Block] = [
        Text(
            "These estimates assume no law of mortality. A life counts from the age at which it came under "
            "observation, so each curve is conditional on reaching its starting age."
        )
    ]
    for factor, rows in series(curves.frame(), "factor"):
        if factor == "sex":
            blocks += _curves(factor, rows, bandwidth)
        elif factor != "all":
            blocks.append(
                Details(f"By {words(factor)}, both sexes together", _curves(words(factor), rows, bandwidth))
            )
    return Section("fit", "The portfolio's survival, without a model", blocks)


def _curves(factor: str, rows: pl.DataFrame, bandwidth: float) -> list[Block]:
    levels = series(rows, "level")
    few = len(levels) <= 2
    survival: list[Mark] = []
    hazard: list[Mark] = []
    for colour, (level, own) in enumerate(levels[:MOST_CURVES]):
        for basis, curve in series(own if few else own.filter(basis="lives"), "basis"):
            label = f"{factor} {level}" if level.isdecimal() else level
            label += "" if basis == "lives" else ", by amounts"
            for marks, column, ends in ((survival, "kaplan_meier", ""), (hazard, "hazard", "hazard_")):
                known = curve.drop_nulls(column)
                if column == "hazard":  # At the ends of the data a few deaths can swing it a hundredfold.
                    known = known.filter(known["hazard_upper"] < WIDEST * known["hazard_lower"])
                if known.height:
                    marks.append(Line(label, known["age"], known[column], colour))
                if known.height and few and basis == "lives":
                    marks.append(
                        Band(None, known["age"], known[f"{ends}lower"], known[f"{ends}upper"], colour)
                    )
    bands = " Bands are 95% intervals." if few else ""
    bands += (
        f" The first {MOST_CURVES} of {len(levels)} levels are drawn." if len(levels) > MOST_CURVES else ""
    )
    blocks: list[Block] = [
        chart(
            f"Kaplan-Meier survival by {factor}",
            f"The share still alive at each age; a higher curve means longer lives.{bands}",
            survival,
            x="Age (years)",
            y="Surviving",
            percent_y=True,
        )
    ]
    if hazard:
        reading = (
            f"Smoothed over {bandwidth:g} years either side, where deaths are enough. Parallel lines "
            f"mean a constant ratio of hazards.{bands}"
        )
        blocks.append(
            chart(f"Smoothed hazard by {factor}", reading, hazard, x="Age (years)", y=HAZARD, log_y=True)
        )
    estimates = ("kaplan_meier", "lower", "upper", "fleming_harrington", "nelson_aalen")
    decades = rows.filter(rows["age"] % 10 == 0, rows["age"] > rows["from_age"]).drop_nulls("kaplan_meier")
    table = ReportTable(
        f"Survival by {factor} at every tenth age; survival_curves.csv has every age",
        decades.select("level", "basis", "from_age", "age", "at_risk", *estimates),
        dict.fromkeys(estimates, ".4f"),
        {
            "level": factor.capitalize(),
            "basis": "By",
            "kaplan_meier": "Kaplan-Meier",
            "fleming_harrington": "Fleming-Harrington",
            "nelson_aalen": "Nelson-Aalen H",
        },
    )
    return [*blocks, table] if decades.height else blocks
