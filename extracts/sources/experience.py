"""Grouped experience from a file, as typed fields and the facts that its quality rules test."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from ...config.experience import ExperienceSource
from ..columns.numbers import numbers
from ..columns.sexes import sexes
from ..files.table import TextTable
from ..files.tabular import read_table
from ..questions import read_each
from .lives import DASHES, one_spelling, texts

MEASURES = ("deaths", "exposure", "deaths_amount", "exposure_amount", "exposure_amount_squared")
_PLACES = ("year", "age", "entry_age", "policy_year")
_TOTAL = r"(?i)^(?:grand |sub[- ]?)?totals?$"
_ALL = r"(?i)^(?:all|both|combined|overall)(?: \w+)?$"
# Deaths that are this many times the exposure are no longer chance in a thin cell.
_IMPLAUSIBLE_RATE, _FEW_DEATHS = 3, 5


def read_experience(path: Path, name: str, source: ExperienceSource) -> tuple[pl.DataFrame, list[str]]:
    """One file's rows, and notes on how it was read. A cell that is blank or unreadable is null."""
    mapped = source.columns.mapped()
    table = read_table(path, name, source.format, expect=[*mapped.values(), *source.categories.values()])

    def typed(field: str) -> pl.Expr:
        if field == "sex":
            return pl.lit(source.sex) if source.sex else sexes(table, mapped["sex"]).value
        return numbers(table, mapped[field], zero=DASHES if field in MEASURES else ()).value

    wanted = ["sex", *(field for field in (*_PLACES, *MEASURES) if field in mapped)]
    fields = dict(zip(wanted, read_each(typed, wanted), strict=True))
    fields |= {factor: texts(table, header) for factor, header in source.categories.items()}
    # A column that is not carried may mark a subtotal, or tell two rows apart, just as well.
    facts = {
        "is a total": _labelled(table, _TOTAL),
        "may be a total": _labelled(table, _ALL),
        "is a copy": ~pl.struct(table.columns).is_first_distinct(),
    }
    return table.frame.select(pl.lit(name).alias("file"), "row", **fields, **facts).collect(), table.notes


def _labelled(table: TextTable, pattern: str) -> pl.Expr:
    """The rows with such a word in a column that also has other values."""
    found = [pl.col(column).str.contains(pattern).fill_null(False) for column in table.columns]
    return pl.any_horizontal(matches & ~matches.all() for matches in found)


def staged(rows: pl.DataFrame, source: ExperienceSource) -> pl.DataFrame:
    """The rows of all the files, with one spelling for each level, and the facts to test."""
    rows = rows.with_columns(one_spelling(rows.lazy(), factor) for factor in source.categories)
    deaths, exposure = pl.col("deaths"), pl.col("exposure")
    measures = [name for name in MEASURES if name in rows.columns]
    attained = pl.col("age") if source.columns.age else pl.col("entry_age") + pl.col("policy_year") - 1
    youngest = 1 if source.entry_age_basis == "next" else 0
    stated_age = "age" if source.columns.age else "entry_age"
    facts = {
        "figures given": pl.all_horizontal(pl.col(measures).is_finite() & (pl.col(measures) >= 0)),
        "age is whole": _whole(stated_age, youngest, 150) & (attained <= 150).fill_null(True),
        "deaths are exposed": (deaths == 0) | (exposure > 0) | deaths.is_null() | exposure.is_null(),
        "rate is plausible": ((deaths < _FEW_DEATHS) | (deaths < _IMPLAUSIBLE_RATE * exposure)).fill_null(
            True
        ),
    }
    if source.columns.year:
        facts["year is whole"] = _whole("year", 1000, 2500)
    if source.columns.policy_year:
        facts["policy year is whole"] = _whole("policy_year", 1, 150)
    if source.columns.policy_year and source.columns.age:
        facts["issued after birth"] = (pl.col("age") - pl.col("policy_year") + 1 >= youngest).fill_null(True)
    if source.columns.exposure_amount:
        claims_agree = (deaths > 0) == (pl.col("deaths_amount") > 0)
        facts["amounts agree"] = (
            claims_agree & ((exposure > 0) == (pl.col("exposure_amount") > 0))
        ).fill_null(True)
    if source.columns.exposure_amount_squared:
        # By Cauchy and Schwarz, with room for rounding in the file.
        least = 0.99 * pl.col("exposure_amount") ** 2
        facts["squares suffice"] = (pl.col("exposure_amount_squared") * exposure >= least).fill_null(True)
    return rows.with_columns(fact.fill_null(False).alias(name) for name, fact in facts.items())


def _whole(field: str, lowest: int, highest: int) -> pl.Expr:
    return (pl.col(field) % 1 == 0) & pl.col(field).is_between(lowest, highest)
