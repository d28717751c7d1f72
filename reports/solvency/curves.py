"""The report on the yield curve."""

from __future__ import annotations

import polars as pl

from ...config.valuation.curves import CurveFile, SmithWilson
from ...tasks.sources.curves import CurveFacts, ReadCurve
from ..layout.blocks import Block, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Line, chart

SHOWN_TERMS = (1, 2, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 150)


@section("reports.curves.yield_curve_section")
def yield_curve_section(read: ReadCurve, settings: CurveFile) -> Section:
    curve = read.curve.frame()
    facts = read.facts.json()
    shown = (
        curve
        if curve.height <= len(SHOWN_TERMS)
        else curve.filter(pl.col("term").is_in([float(term) for term in SHOWN_TERMS]))
    )
    blocks: list[Block] = [Text(f"{_source(settings)} {_extension(settings, facts)}")]
    if settings.extend and not isinstance(settings.extend, SmithWilson):
        text = "The method from 2027 follows EIOPA's worked example. It has not been confirmed against the legal text."
        blocks.append(Verdict(text, "warn"))
    starts = [0.0, *curve["term"]]
    blocks += [
        chart(
            "The yield curve",
            "Annual effective rates. A spot rate is the mean of the forward rates up to its term.",
            [
                Line("Spot rate", curve["term"], curve["rate"]),
                Line("Forward rate", starts, [*curve["forward"], curve["forward"][-1]], steps=True),
            ],
            x="Term in years",
            y="Rate a year",
            percent_y=True,
            levels=[settings.extend.ufr] if settings.extend else [],
            dividers=[facts["market_to"]] if settings.extend else [],
        ),
        ReportTable(
            "The curve used; yield_curve.csv has every term",
            shown,
            {"term": "g", "rate": ".3%", "forward": ".3%", "discount_factor": ".6f"},
            {"rate": "Spot rate", "forward": "Forward rate from the term before"},
        ),
    ]
    return Section("capital", "Yield curve", blocks)


def _source(settings: CurveFile) -> str:
    if settings.currency:
        return f"The rates are those of EIOPA's table for {settings.currency}."
    less = f", less {1e4 * settings.credit_adjustment:g} basis points" if settings.credit_adjustment else ""
    return f"The file's rates are read as {'par swap' if settings.quotes == 'swap' else 'spot'} rates{less}."


def _extension(settings: CurveFile, facts: CurveFacts) -> str:
    last = f"{facts['market_to']:g} years"
    if settings.extend is None:
        return f"The curve ends at {last}, and forward rates are constant between its terms."
    ultimate = f"an ultimate forward rate of {settings.extend.ufr:.2%}, with alpha {facts['alpha']:g}"
    if isinstance(settings.extend, SmithWilson):
        return f"Smith-Wilson fits them up to {last}, and tends to {ultimate}."
    return (
        f"From {last}, the forward rate moves from a last liquid intensity of {facts['last_liquid_forward']:.4%} "
        f"to {ultimate}."
    )
