"""Yield curves."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from ...actuarial.errors import InputError
from ...config.solvency import CurveFile
from ..columns.numbers import numbers
from ..files.tabular import read_table

# No curve in fractions reaches this, and nearly every one in percent does.
HIGHEST_RATE = 0.3


def read_curve(path: Path, name: str, settings: CurveFile) -> pl.DataFrame:
    """Spot rates as fractions, in order of term. A row for term 0 says nothing, and is left out."""
    table = read_table(path, name, settings.format, expect=[settings.term, settings.rate])
    marked = pl.col(table.column(settings.rate)).str.ends_with("%")
    signs = table.frame.select(marked.alias("marked")).drop_nulls().collect()["marked"]
    if signs.any() and not signs.all():
        raise InputError(
            f"{name}, row {table.first_row(~marked)}: other rates have a % sign and this one has none. "
            "Write them all alike."
        )
    table.frame = table.frame.with_columns(table.text(settings.rate).str.strip_suffix("%").str.strip_chars())
    rows = table.frame.select(
        "row",
        term=numbers(table, settings.term).required(table, "a term in years"),
        rate=numbers(table, settings.rate).required(table, "a spot rate")
        / (100 if settings.unit == "percent" or signs.any() else 1),
    ).collect()
    term, rate = pl.col("term"), pl.col("rate")
    for wrong, fault in (
        (term < 0, "the term is negative. Correct it."),
        (term > 200, "the term is over 200 years. Give terms in years, not in months or as dates."),
        (~term.is_first_distinct(), "this term was given before. Keep one curve in the file."),
        (rate.abs() >= HIGHEST_RATE, "the rate is not plausible. If 1% is written 1, add `unit: percent`."),
    ):
        if (found := rows.filter(wrong)).height:
            raise InputError(f"{name}, row {found['row'][0]}: {fault}")
    curve = rows.filter(term > 0).sort("term").select("term", "rate")
    if curve.is_empty():
        raise InputError(f"{name}: has no rate for a term above zero. Give the whole curve.")
    if settings.unit == "percent" and not signs.any() and 0 < curve.select(rate.abs().max()).item() < 0.001:
        raise InputError(
            f"{name}: no rate reaches 0.1%, so they seem to be fractions already. Remove `unit: percent`."
        )
    return curve
