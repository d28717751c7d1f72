"""The report on grouped experience: what was read, how it is understood, and its crude rates."""

from __future__ import annotations

import polars as pl

from ...actuarial.age_bases import MEAN_EXCESS, in_words
from ...config.experience import ExperienceSource
from ...tasks.sources.experience import GroupedTotals
from ...tasks.sources.lives import RecordsFile
from ...tasks.step import Stored
from ..layout.blocks import Block, Headline, Note, ReportTable, Section, Text, section
from .lives_exposure import charts_by_age


@section("reports.grouped.grouped_section")
def grouped_section(
    name: str,
    source: ExperienceSource,
    files: Stored[list[RecordsFile]],
    totals: Stored[list[GroupedTotals]],
    exposure: Stored,
) -> Section:
    used = totals.json()[-1]
    fates = pl.DataFrame(totals.json()).with_columns(pl.col("fate").replace("outside", "outside the study"))
    blocks: list[Block] = [
        *(
            Text(" ".join([f"{file['file']}: {file['rows']:,} rows.", *file["notes"]]))
            for file in files.json()
        ),
        Text(_conventions(source)),
        ReportTable(
            "Read = quarantined + outside the study + used",
            fates,
            {"deaths": ",.10g", "exposure": ",.1f"},
            {
                "fate": "Rows",
                "rows": "Number",
                "exposure": f"{source.exposure_kind.capitalize()} exposure (years)",
            },
        ),
        *charts_by_age(exposure.frame()),
    ]
    headlines = [
        Headline("portfolio.deaths", "Deaths observed", used["deaths"], ",.0f"),
        Headline("portfolio.exposure", "Exposure of the portfolio", used["exposure"], ",.0f", "years"),
    ]
    read, quarantined = totals.json()[:2]
    attention = []
    if share := max(quarantined[each] / read[each] if read[each] else 0 for each in ("deaths", "exposure")):
        text = (
            f"The source {name}: the quarantined rows hold {quarantined['deaths']:,.0f} of the {read['deaths']:,.0f} "
            f"deaths read, and {quarantined['exposure']:,.0f} of the {read['exposure']:,.0f} years."
        )
        attention.append(Note(text, abs(share)))
    return Section("data", f"Grouped experience in {name}", blocks, headlines, attention)


def _conventions(source: ExperienceSource) -> str:
    basis = source.entry_age_basis
    said = [f"Rows are policy years, by {in_words(basis)}." if basis else "Rows are by age last birthday."]
    if source.exposure_kind == "initial":
        said.append(
            "Exposure is initial, so expected deaths are q times exposure. For exposure.csv and for graduation it "
            "is made central, by taking off half a year for each death."
        )
    else:
        said.append("Exposure is central, so expected deaths are mu times exposure.")
    if basis and MEAN_EXCESS[basis]:
        said.append("In exposure.csv, each policy year is shared between the two years of age that it spans.")
    if source.columns.exposure_amount and not source.columns.exposure_amount_squared:
        said.append(
            "There is no column of squared amounts, so the amounts within a row are taken to be equal. Intervals "
            "by amounts are then too narrow, and their credibility too high."
        )
    return " ".join(said)
