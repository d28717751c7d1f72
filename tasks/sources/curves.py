"""Curves of interest and of inflation, and the yearly rates that policies follow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypedDict

import numpy as np
import polars as pl

from ...actuarial.errors import InputError
from ...actuarial.extrapolation import Quotes, SmithWilsonCurve, extended_2027, last_liquid_forward
from ...actuarial.interest import Interest, YieldCurve, discount
from ...actuarial.studies.policy_years import lasting_lapse_rates
from ...config.valuation.benefits import Indexed, LapseTable
from ...config.valuation.curves import CurveFile, Eiopa2027, SmithWilson
from ...extracts.sources.curves import read_curve, read_lapse_table
from ..step import Out, Result, Stored, fallible, step


class CurveFacts(TypedDict):
    """`market_to` is the last term that the file decides. The others are None where the method has no such thing."""

    market_to: float
    alpha: float | None
    last_liquid_forward: float | None


class ReadCurve(Result):
    curve: Out[pl.DataFrame]
    facts: Out[CurveFacts]


@step("valuation.read_yield_curve")
def read_yield_curve(file: Stored, settings: CurveFile) -> ReadCurve:
    """`curve` holds term, rate, the forward rate from the term before, and the discount factor."""
    rows = read_curve(file.path, file.name, settings)
    try:
        curve, facts = _built(rows, settings)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    factors = discount(curve, curve.terms)
    forwards = np.expm1(-np.diff(np.log(factors), prepend=0) / np.diff(curve.terms, prepend=0))
    columns = {"term": curve.terms, "rate": curve.rates, "forward": forwards, "discount_factor": factors}
    return ReadCurve(curve=pl.DataFrame(columns), facts=facts)


def _built(rows: pl.DataFrame, settings: CurveFile) -> tuple[YieldCurve, CurveFacts]:
    quotes = Quotes(rows["term"].to_numpy(), rows["rate"].to_numpy(), swaps=settings.quotes == "swap")
    if isinstance(settings.extend, SmithWilson):
        return _smith_wilson(quotes, settings.extend)
    if isinstance(settings.extend, Eiopa2027):
        return _eiopa_2027(quotes, rows, settings.extend)
    return quotes.curve(), {"market_to": float(quotes.terms[-1]), "alpha": None, "last_liquid_forward": None}


def _smith_wilson(quotes: Quotes, settings: SmithWilson) -> tuple[YieldCurve, CurveFacts]:
    last = settings.last_liquid_point or float(quotes.terms[-1])
    if last > 100:
        raise InputError(
            f"The curve already runs to {last:g} years. Say where to cut it: give last_liquid_point."
        )
    liquid = quotes.up_to(last)
    if settings.alpha is None:
        fitted = SmithWilsonCurve.converging(
            liquid, settings.ufr, settings.convergence_point or max(last + 40, 60)
        )
    else:
        fitted = SmithWilsonCurve.through(liquid, settings.ufr, settings.alpha)
    return fitted.curve(), {"market_to": last, "alpha": fitted.alpha, "last_liquid_forward": None}


def _eiopa_2027(quotes: Quotes, rows: pl.DataFrame, settings: Eiopa2027) -> tuple[YieldCurve, CurveFacts]:
    point = settings.first_smoothing_point
    weights = settings.weights or {point: 1.0}
    if isinstance(weights, str):
        if "weight" not in rows.columns:
            raise InputError("EIOPA's tables have no column of weights. Give them by term.")
        weights = dict(rows.select("term", "weight").rows())
    forward = last_liquid_forward(quotes, point, weights)
    curve = extended_2027(quotes, point, forward, settings.ufr, settings.alpha)
    return curve, {"market_to": point, "alpha": settings.alpha, "last_liquid_forward": forward}


def interest_of(interest: float | Stored) -> Interest:
    """A flat rate as it is, and a stored curve as a curve."""
    if not isinstance(interest, Stored):
        return interest
    curve = interest.frame()
    return YieldCurve(curve["term"].to_numpy(), curve["rate"].to_numpy())


class LapseRates(Result):
    rates: Out[list[float]]


@step("curves.read_lapse_rates")
def read_lapse_rates(file: Stored, settings: LapseTable) -> LapseRates:
    return LapseRates(rates=read_lapse_table(file.path, file.name, settings))


@step("curves.experienced_lapse_rates")
@fallible
def experienced_lapse_rates(policy_years: Stored) -> LapseRates:
    return LapseRates(rates=lasting_lapse_rates(policy_years.frame()))


class YearlyRates(Result):
    rates: Out[pl.DataFrame]


@step("curves.gather_schedules")
def gather_schedules(
    rises: Mapping[str, Indexed],
    inflation: Mapping[str, float | Stored],
    lapses: Mapping[str, list[float] | Stored[list[float]]],
) -> YearlyRates:
    """`rates` holds schedule, kind, year and rate. The last rate of each schedule holds for good."""
    parts = []
    for name, rise in rises.items():
        rates = _yearly_inflation(interest_of(inflation[rise.index]))
        parts.append(_schedule(name, "increase", np.clip(rates, rise.floor, rise.cap).tolist()))
    for name, rates in lapses.items():
        parts.append(_schedule(name, "lapse", rates.json() if isinstance(rates, Stored) else rates))
    return YearlyRates(rates=pl.concat(parts))


def _yearly_inflation(index: Interest) -> np.ndarray:
    """Over each whole year that the curve covers."""
    if not isinstance(index, YieldCurve):
        return np.array([index])
    if index.terms[-1] < 1:
        return index.rates[-1:]
    prices = 1 / discount(index, np.arange(int(index.terms[-1]) + 1))
    return prices[1:] / prices[:-1] - 1


def _schedule(name: str, kind: str, rates: list[float]) -> pl.DataFrame:
    years = range(1, len(rates) + 1)
    return pl.DataFrame(
        {"schedule": name, "kind": kind, "year": years, "rate": pl.Series(rates, dtype=pl.Float64)}
    )


def schedules_of(rates: Stored | None) -> dict[str, list[float]]:
    """What `gather_schedules` stored, as a `Book` takes it."""
    if rates is None:
        return {}
    return dict(rates.frame().group_by("schedule", maintain_order=True).agg("rate").rows())
