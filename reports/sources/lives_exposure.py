"""The report on a portfolio's exposure: the reconciliation, the conventions and the crude experience."""

from __future__ import annotations

import polars as pl

from ...config.lives import Observation
from ...tasks.sources.lives_exposure import Observed, SpellsSummary
from ...tasks.sources.lives_sense import CheckedExposure
from ...warehouse.exposure import Clock
from ...warehouse.store import Stored
from ..disclosure import WITHHELD, reportable, without_few
from ..layout.blocks import Block, Headline, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Line, Points, chart
from .lives import sense_verdicts, words

_SUMS = {"deaths": ",", "exposure": ",.1f", "deaths_amount": ",.0f", "exposure_amount": ",.0f"}
_LABELS = {
    "exposure": "Exposure (years)",
    "deaths_amount": "Deaths by amounts",
    "exposure_amount": "Exposure by amounts",
}


@section("reports.lives_exposure.reconciliation_section")
def reconciliation_section(reconciliation: Stored) -> Section:
    rows = reportable("reconciliation.csv", reconciliation.frame())
    text = (
        "Read = quarantined + merged + outside the study + used. A life is used once, and its further records "
        "are merged."
    )
    if rows["measure"].str.starts_with("amount").any():
        text += " A merged record's amount is added to that of its life; all amounts are shown as read."
    if any(rows.null_count().row(0)):
        text += f" {WITHHELD}"
    attention = [
        f"The source {source}: {lost:,.0f} of {read:,.0f} rows are quarantined and left out. See quarantine.csv."
        for source, read, lost in rows.filter(measure="rows").select("source", "read", "quarantined").rows()
        if lost
    ]
    formats = dict.fromkeys(rows.columns[2:], ",.0f")
    table = ReportTable("Rows, deaths and amounts", rows, formats, {"outside": "Outside the study"})
    return Section("data", "Reconciliation", [Text(text), table], attention=attention)


def _conventions(settings: Observation, clock: Clock) -> str:
    said = []
    if settings.decrement:
        said.append(
            f"The exits studied are {' and '.join(settings.decrement)}. The word deaths stands for them here and in "
            "the files, and an actual death is an ordinary exit."
        )
    if settings.ages:
        said.append(
            f"Lives are observed from exact age {settings.ages[0]} to exact age {settings.ages[1] + 1}."
        )
    if settings.period:
        said.append(
            f"The period runs from the start of {settings.period[0]} to the end of {settings.period[1]}."
        )
    if clock.by_ages:
        said.append("A life is at risk after its entry age, up to and including its exit age.")
    else:
        age = "changes on birthdays" if clock.birthday else "is the years since birth"
        said.append(
            f"Entries and exits fall at the start of their date, and deaths at noon. A year is 365.242 days; age {age}."
        )
    if clock.anniversaries:
        said.append(
            "Durations change on policy anniversaries. Without a birth date, age follows from the issue age."
        )
    if settings.late_reporting and settings.late_reporting.months:
        said.append(f"The last {settings.late_reporting.months} months before the extract date are dropped.")
    if settings.revaluation is not None:
        said.append(f"Amounts are revalued to the end of the period at {settings.revaluation:.2%} a year.")
    return " ".join([*said, "Exposure is central."])


def _totals(cells: pl.DataFrame, *by: str) -> pl.DataFrame:
    return cells.group_by(by).agg(pl.col(name).sum() for name in _SUMS if name in cells).sort(by)


def _by_source(cells: pl.DataFrame) -> list[Block]:
    rows = _totals(cells, "source", "sex")
    if "deaths_amount" not in rows:
        return [ReportTable("Deaths and exposure", rows, _SUMS, _LABELS)]
    # A life spends at most a year at an age, so there are at least this many.
    widest = (
        _totals(cells, "source", "sex", "age").group_by("source", "sex").agg(lives=pl.max("exposure").ceil())
    )
    rows = rows.join(widest, on=["source", "sex"], maintain_order="left")
    shown = without_few(without_few(rows, "deaths", "deaths_amount"), "lives", "exposure_amount")
    table = ReportTable("Deaths and exposure", shown.drop("lives"), _SUMS, _LABELS)
    return [table] if shown.equals(rows) else [table, Text(WITHHELD)]


def charts_by_age(cells: pl.DataFrame) -> list[Block]:
    ages = _totals(cells, "sex", "age").partition_by("sex", as_dict=True)
    exposure = chart(
        "Exposure by age",
        "Rates are trustworthy where the lines are high.",
        [Line(str(sex), part["age"], part["exposure"]) for (sex,), part in ages.items()],
        x="Age last birthday",
        y="Years of exposure",
    )
    dying = {sex: part.filter(pl.col("deaths") > 0) for (sex,), part in ages.items()}
    if not any(part.height for part in dying.values()):
        return [exposure]
    hazard = chart(
        "Crude hazard by age",
        "On this scale adult mortality should rise in a nearly straight line. Ages without deaths are left out.",
        [Points(str(sex), part["age"], part["deaths"] / part["exposure"]) for sex, part in dying.items()],
        x="Age last birthday",
        y="Deaths per year lived",
        log_y=True,
    )
    return [exposure, hazard]


def _by_month(months: pl.DataFrame) -> Block:
    time = months["month"].dt.year() + (months["month"].dt.month() - 0.5) / 12
    return chart(
        "Deaths by month",
        "Expected deaths follow the portfolio's own rates by sex and age. Winter peaks are normal; a shortfall "
        "at the start suggests archiving, and one at the end late reporting.",
        [Line("Actual", time, months["deaths"]), Line("Expected", time, months["expected"])],
        x="Calendar year",
        y="Deaths in the month",
    )


def _delays(delays: pl.DataFrame) -> Block:
    days = [day for day in (7, 30, 90, 180, 365, 730) if day < delays.height] + [delays.height - 1]
    rows = delays.filter(pl.col("days").is_in(days))
    caption = "Late reporting (IBNR): exposure is scaled by the share of deaths reported by the extract date"
    return ReportTable(
        caption, rows, {"reported": ".1%"}, {"days": "Days since death", "reported": "Share reported"}
    )


def _bands(summary: SpellsSummary) -> Block:
    edges = [None, *(summary["amount_limits"] or ()), None]
    rows = pl.DataFrame(summary["bands"]).with_columns(
        pl.Series("from", [edges[int(band["amount_band"]) - 1] for band in summary["bands"]], pl.Float64),
        pl.Series("below", [edges[int(band["amount_band"])] for band in summary["bands"]], pl.Float64),
        share=pl.col("amount") / pl.col("amount").sum(),
    )
    return ReportTable(
        "Amount bands, by each life's last amount",
        without_few(rows, "lives", "share").select(
            "amount_band", "from", "below", "lives", "deaths", "share"
        ),
        {"share": ".1%", "from": ",.10g", "below": ",.10g"},
        {"share": "Share of the amounts"},
    )


@section("reports.lives_exposure.exposure_section")
def exposure_section(
    observed: Observed, cells: Stored, checked: CheckedExposure, settings: Observation
) -> Section:
    summary = observed.summary.json()
    frame = cells.frame()
    verdicts, attention = sense_verdicts(checked.quality, "The portfolio")
    blocks: list[Block] = [
        Text(_conventions(settings, Clock(**observed.clock.json()))),
        *_by_source(frame),
        *verdicts,
    ]
    for name, count in summary["blanks"].items():
        text = f"{count:,} of the {summary['lives']:,} lives have no {words(name)}."
        if name == "amount":
            text += " They are missing from every result by amounts."
        blocks.append(Verdict(text, "warn"))
        attention += [text] if name in ("amount", "postcode_class") else []
    blocks += charts_by_age(frame)
    if checked.months and summary["deaths"]:
        blocks.append(_by_month(checked.months.frame()))
    if (delays := observed.delays.frame()).height:
        blocks.append(_delays(delays))
    if summary["bands"]:
        blocks.append(_bands(summary))
    exits = f"Exits by {' or '.join(settings.decrement)}" if settings.decrement else "Deaths observed"
    headlines = [
        Headline("portfolio.lives", "Lives observed", summary["lives"], ",.0f"),
        Headline("portfolio.deaths", exits, summary["deaths"], ",.0f"),
        Headline("portfolio.exposure", "Exposure of the portfolio", summary["exposure"], ",.0f", "years"),
    ]
    return Section("data", "Exposure of the portfolio", blocks, headlines, attention)
