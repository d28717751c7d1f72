"""The report on the IFRS 17 risk adjustment."""

from __future__ import annotations

from ...actuarial.solvency.quantiles import simulations_needed
from ...config.solvency import RiskAdjustment
from ...tasks.solvency.risk_adjustment import Adjusted, AdjustmentSummary
from ..layout.blocks import Block, Headline, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Line, chart
from .words import MONEY, UNITS, in_words

LEFT_OUT = {
    "trend": "trend risk, as the study has no `solvency.trend`",
    "level": "level risk, as the table is neither fitted to the portfolio nor rated by it",
}


@section("reports.risk_adjustment.risk_adjustment_section")
def risk_adjustment_section(result: Adjusted, settings: RiskAdjustment) -> Section:
    summary = result.summary.json()
    parts = result.parts.frame()
    by_level = result.by_level.frame()
    attention = _cautions(summary, parts["risk"].to_list())
    blocks: list[Block] = [
        Text(
            f"Each of {summary['simulations']:,} simulations draws the hazards, and then every death and lapse on "
            f"those hazards, until the last policy has ended. {_method(summary, settings)}"
        ),
        *(Verdict(note, "warn") for note in attention),
        ReportTable(
            f"Each source on its own, and all together, at {_percent(summary['level'])}",
            parts.select(parts["risk"].map_elements(in_words), "amount", "standard_deviation"),
            {"amount": MONEY, "standard_deviation": MONEY},
            {"amount": "Quantile less mean"},
        ),
        chart(
            "Risk adjustment by confidence level",
            "The quantile of the run-off value less its mean. Where the lines part, scaling one level to another by "
            "the normal distribution would mislead.",
            [
                Line("Simulated", 100 * by_level["level"], by_level["amount"]),
                Line("Normal, with the same spread", 100 * by_level["level"], by_level["normal_amount"]),
            ],
            x="Confidence level, %",
            y=f"Risk adjustment, {UNITS}",
            dividers=[100 * summary["level"]],
        ),
    ]
    if settings.level is None:
        headlines = [
            Headline(
                "risk_adjustment", "IFRS 17 risk adjustment, by cost of capital", summary["amount"], MONEY
            ),
            Headline("risk_adjustment.level", "Confidence level that it implies", summary["level"], ".2%"),
        ]
    else:
        label = f"IFRS 17 risk adjustment at {_percent(settings.level)}"
        headlines = [Headline("risk_adjustment", label, summary["amount"], MONEY)]
    return Section("capital", "IFRS 17 risk adjustment", blocks, headlines, attention)


def _percent(level: float) -> str:
    return f"{100 * level:.4g}%"


def _method(summary: AdjustmentSummary, settings: RiskAdjustment) -> str:
    if settings.cost_of_capital is None:
        return (
            f"The risk adjustment of {summary['amount']:,.0f} is the {_percent(summary['level'])} quantile of the "
            f"present value, less its mean. Its simulation error is {summary['amount_standard_error']:,.0f}."
        )
    return (
        f"The risk adjustment of {summary['amount']:,.0f} is {settings.cost_of_capital:.2%} a year on the standard "
        f"formula's life capital of each future year, discounted. In {summary['level']:.2%} of the simulations the "
        f"present value is within that amount of its mean, or below it. The simulation error of that level is "
        f"{summary['level_standard_error']:.2%}."
    )


def _cautions(summary: AdjustmentSummary, simulated: list[str]) -> list[str]:
    notes = []
    missing = [text for risk, text in LEFT_OUT.items() if risk not in simulated]
    if summary["assumptions"]:
        missing.append(f"the risk that the assumed {' and '.join(summary['assumptions'])} are wrong")
    if missing:
        effect = (
            "understates the adjustment"
            if summary["method"] == "quantile"
            else "overstates the level implied"
        )
        notes.append(f"The risk adjustment's simulation leaves out {'; '.join(missing)}. That {effect}.")
    if summary["level"] == 1:
        notes.append(
            "No simulation exceeds the risk adjustment, so its confidence level is too high to measure."
        )
    elif summary["simulations"] < (needed := simulations_needed(summary["level"])):
        notes.append(
            f"The risk adjustment rests on {summary['simulations']:,} simulations, too few for the "
            f"{_percent(summary['level'])} level. Run at least {needed:,}."
        )
    if summary["failed"]:
        notes.append(
            f"{summary['failed']:,} simulations of the risk adjustment failed. It is measured on the rest, and is "
            "too low if the failures lay in the tail."
        )
    if summary["amount"] < 0:
        notes.append(
            "The risk adjustment is negative: a few large claims put the mean above this quantile. Choose a higher "
            "level."
        )
    return notes
