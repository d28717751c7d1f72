"""Rates by term or by policy year: yield and inflation curves, EIOPA's published tables, and lapse tables."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ...actuarial.errors import InputError
from ...actuarial.extrapolation import SmithWilsonCurve
from ...actuarial.studies.policy_years import lasting_lapse_rates
from ...config.schema import suggest
from ...config.valuation.benefits import LapseTable
from ...config.valuation.curves import CurveFile, Eiopa2027
from ..columns.numbers import numbers
from ..files.layout import Cells, fold
from ..files.table import TextTable
from ..files.tabular import read_table

# Hardly a curve in fractions reaches this, and nearly every one in percent does.
HIGHEST_RATE = 0.3
# EIOPA heads each column with a country.
_COUNTRIES = {
    **{"EUR": "Euro", "GBP": "United Kingdom", "USD": "United States", "CHF": "Switzerland", "JPY": "Japan"},
    **{"BGN": "Bulgaria", "CZK": "Czech Republic", "DKK": "Denmark", "HRK": "Croatia", "HUF": "Hungary"},
    **{
        "ISK": "Iceland",
        "NOK": "Norway",
        "PLN": "Poland",
        "RON": "Romania",
        "RUB": "Russia",
        "SEK": "Sweden",
    },
    **{
        "AUD": "Australia",
        "BRL": "Brazil",
        "CAD": "Canada",
        "CLP": "Chile",
        "CNY": "China",
        "COP": "Colombia",
    },
    **{"HKD": "Hong Kong", "INR": "India", "KRW": "South Korea", "MXN": "Mexico", "MYR": "Malaysia"},
    **{"NZD": "New Zealand", "SGD": "Singapore", "THB": "Thailand", "TRY": "Turkey", "TWD": "Taiwan"},
    "ZAR": "South Africa",
}
_RENAMED = {"Czech Republic": "Czechia", "Turkey": "Türkiye"}
# The rows that EIOPA puts above the terms.
_PARAMETERS = ("coupon_freq", "llp", "convergence", "ufr", "alpha", "cra", "va")
_DATES, _VALUES = "_maturities", "_values"
_LAPSE_HEADERS = ("lapse", "rate", "q")


def read_curve(path: Path, name: str, settings: CurveFile) -> pl.DataFrame:
    """`term` and `rate` as a fraction, in order of term, and `weight` if the settings name such a column.

    A row for term 0 says nothing, and is left out.
    """
    if settings.currency is not None:
        return _published(path, name, settings, settings.currency)
    table = read_table(path, name, settings.format, expect=[settings.term, settings.rate])
    rate = _fractions(table, settings.rate, settings.unit, f"a {settings.quotes} rate")
    columns = {"term": numbers(table, settings.term).required(table, "a term in years"), "rate": rate}
    if isinstance(settings.extend, Eiopa2027) and isinstance(settings.extend.weights, str):
        weight = numbers(table, settings.extend.weights).required(table, "a weight", allow_blank=True)
        columns["weight"] = weight.fill_null(0.0)
    return _checked(table.frame.select("row", **columns).collect(), name, settings, HIGHEST_RATE)


def _fractions(table: TextTable, header: str, unit: str, what: str) -> pl.Expr:
    """A column of rates, which may all have a % sign."""
    marked = table.text(header).str.ends_with("%")
    signs = table.frame.select(marked.alias("marked")).drop_nulls().collect()["marked"]
    if signs.any() and not signs.all():
        raise InputError(
            f"{table.name}, row {table.first_row(~marked)}: other rates have a % sign and this one has none. "
            "Write them all alike."
        )
    table.frame = table.frame.with_columns(table.text(header).str.strip_suffix("%").str.strip_chars())
    rates = numbers(table, header).required(table, what)
    if unit == "percent" and not signs.any():
        largest = table.frame.select(rates.abs().max()).collect().item()
        if largest and largest < 0.1:
            raise InputError(
                f"{table.name}: no rate reaches 0.1%, so they seem to be fractions already. "
                "Remove `unit: percent`."
            )
    return rates / (100 if unit == "percent" or signs.any() else 1)


def _refuse_rows(rows: pl.DataFrame, name: str, *faults: tuple[pl.Expr, str]) -> None:
    for wrong, fault in faults:
        if (found := rows.filter(wrong)).height:
            raise InputError(f"{name}, row {found['row'][0]}: {fault}")


def _checked(rows: pl.DataFrame, name: str, settings: CurveFile, highest: float) -> pl.DataFrame:
    term = pl.col("term")
    rate = pl.col("rate")
    _refuse_rows(
        rows,
        name,
        (term < 0, "the term is negative. Correct it."),
        (term > 200, "the term is over 200 years. Give terms in years, not in months or as dates."),
        (~term.is_first_distinct(), "this term was given before. Keep one curve in the file."),
        (
            rate <= -1,
            "a rate of -100% or less gives no positive discount factor. Correct it, or if 1% is written 1, add "
            "`unit: percent`.",
        ),
        (rate.abs() >= highest, "the rate is not plausible. If 1% is written 1, add `unit: percent`."),
    )
    curve = rows.filter(term > 0).sort("term").drop("row")
    if curve.is_empty():
        raise InputError(f"{name}: has no rate for a term above zero. Give the whole curve.")
    return curve.with_columns(rate - settings.credit_adjustment)


def _published(path: Path, name: str, settings: CurveFile, currency: str) -> pl.DataFrame:
    """One country of EIOPA's table of spot rates, or the curve that its Smith-Wilson parameters give."""
    country = _COUNTRIES.get(currency.strip().upper(), currency)
    spellings = {fold(country), fold(_RENAMED.get(country, country)), fold(currency)}

    def is_header(cells: Cells) -> bool:
        return any(_country_of(cell) in spellings | {"euro"} for cell in cells)

    table = read_table(path, name, settings.format, is_header=is_header)
    own = [cell for cell in table.header if _country_of(cell) in spellings]
    if not own:
        countries = dict.fromkeys(_country_of(cell).title() for cell in table.header[1:] if cell)
        raise InputError(f"{name}: has no column for {currency!r}. {suggest(country, countries)}")
    layout = _PublishedTable.of(table)
    if fold(own[0]).endswith((_DATES, _VALUES)):
        if settings.unit == "percent":
            raise InputError(f"{name}: holds Smith-Wilson parameters, and no rates. Remove `unit: percent`.")
        curve = layout.smith_wilson(_country_of(own[0])).curve()
        return pl.DataFrame({"term": curve.terms, "rate": curve.rates})
    table.frame = table.frame.filter(~layout.is_parameter, pl.col("row") >= layout.first_term_row)
    rate = _fractions(table, own[0], settings.unit, "a spot rate")
    term = numbers(table, layout.labels).required(table, "a term in years")
    # The Turkish lira's rates have passed 30%.
    return _checked(table.frame.select("row", term=term, rate=rate).collect(), name, settings, highest=0.9)


def _country_of(cell: str | None) -> str:
    return fold(cell or "").removesuffix(_DATES).removesuffix(_VALUES)


@dataclass(frozen=True)
class _PublishedTable:
    """`labels` is the column that names each row: first some parameters, and then the terms."""

    table: TextTable
    labels: str
    first_term_row: int

    @classmethod
    def of(cls, table: TextTable) -> _PublishedTable:
        for column in table.columns[:3]:
            if (row := table.first_row(pl.col(column).str.contains(r"^1([.,]0*)?$"))) is not None:
                earlier = table.first_row(pl.col(column).str.contains(r"^[\d.,]+$"))
                return cls(table, column, earlier or row)
        raise InputError(
            f"{table.name}: its first column does not hold the terms 1, 2 and so on, as in EIOPA's tables. "
            "Name the columns with `term` and `rate`, in place of `currency`."
        )

    @property
    def is_parameter(self) -> pl.Expr:
        return pl.col(self.labels).str.to_lowercase().is_in(_PARAMETERS).fill_null(False)

    def smith_wilson(self, country: str) -> SmithWilsonCurve:
        table = self.table
        dates = numbers(table, country + _DATES).required(table, "a term", allow_blank=True)
        values = numbers(table, country + _VALUES).required(table, "a number", allow_blank=True)
        rows = table.frame.select(
            "row", label=pl.col(self.labels).str.to_lowercase(), date=dates, value=values
        ).collect()
        given = dict(rows.select("label", "value").drop_nulls().rows())
        if missing := [label for label in ("ufr", "alpha") if label not in given]:
            raise InputError(f"{table.name}: has no row for {missing[0]}. Use EIOPA's whole table.")
        # The UFR is published in per cent.
        if not (0.5 <= given["ufr"] <= 20 and 0.01 <= given["alpha"] <= 1):
            raise InputError(
                f"{table.name}: a UFR of {given['ufr']:g}% with an alpha of {given['alpha']:g} is not plausible. "
                "Write them as EIOPA does, such as 3.45 and 0.11."
            )
        rows = rows.filter(pl.col("row") >= self.first_term_row)
        half = pl.col("date").is_null() != pl.col("value").is_null()
        _refuse_rows(rows, table.name, (half, "has only one of a term and its Qb. Use EIOPA's whole table."))
        rows = rows.drop_nulls("date")
        skipped = pl.col("label").cast(pl.Float64, strict=False).diff() != 1
        _refuse_rows(rows, table.name, (skipped, "a row is missing before it. Use EIOPA's whole table."))
        # A table that was cut short would give a smooth curve, and a wrong one.
        last = max(rows["date"], default=0.0)
        if not last or abs(last - given.get("llp", last)) > 1e-6:
            raise InputError(
                f"{table.name}: its terms end at {last:g}, and not at the last liquid point. Use EIOPA's whole table."
            )
        return SmithWilsonCurve(
            given["ufr"] / 100, given["alpha"], rows["date"].to_numpy(), rows["value"].to_numpy()
        )


def read_lapse_table(path: Path, name: str, settings: LapseTable) -> list[float]:
    """The yearly rates from policy year 1 on."""
    expected = [settings.policy_year, *([settings.rate] if settings.rate else [])]
    table = read_table(path, name, settings.format, expect=expected)
    headers = [settings.rate] if settings.rate else [header for header in _LAPSE_HEADERS if table.has(header)]
    if len(headers) != 1:
        raise InputError(f"{name}: which column holds the lapse rates is not clear. Name it under `rate`.")
    rate = _fractions(table, headers[0], settings.unit, "a lapse rate")
    # The last row is often for a year and all later ones, as in 10+.
    table.frame = table.frame.with_columns(table.text(settings.policy_year).str.strip_suffix("+"))
    year = numbers(table, settings.policy_year).required(table, "a policy year")
    # A lapse study's own file has crude rates, and its last year may rest on a few days.
    is_crude = headers == ["q"] and table.has("deaths") and table.has("exposure")
    counts = {each: numbers(table, each).required(table, each) for each in ("deaths", "exposure") if is_crude}
    rows = table.frame.select("row", year=year, rate=rate, **counts).collect()
    rows = rows.sort("year", maintain_order=True)
    _refuse_rows(
        rows,
        name,
        (pl.col("year") < 1, "policy years count from 1. If these are durations, add 1 to each."),
        (
            ~pl.col("year").is_first_distinct(),
            "this policy year was given before. Keep one table in the file.",
        ),
        (
            (pl.col("year") != pl.int_range(1, pl.len() + 1)) & (not is_crude),
            "an earlier policy year is missing. Give each from 1.",
        ),
        (pl.col("rate") < 0, "the lapse rate is negative. Correct it."),
        (pl.col("rate") > 1, "the lapse rate is above 100%. If 6% is written 6, add `unit: percent`."),
    )
    if not is_crude:
        return rows["rate"].to_list()
    try:
        return lasting_lapse_rates(rows.rename({"year": "policy_year", "rate": "q"}))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
