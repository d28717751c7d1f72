"""Yield curves from market quotes, and their extension to an ultimate forward rate by EIOPA's two methods."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .errors import InputError
from .interest import YieldCurve, discount

LAST_TERM = 150
LEAST_ALPHA = 0.05
BASIS_POINT = 1e-4


@dataclass(frozen=True, eq=False)
class Quotes:
    """Annual effective spot rates, or the rates of par swaps with a yearly coupon, in order of term."""

    terms: Floats
    rates: Floats
    swaps: bool = False

    def __post_init__(self) -> None:
        if self.swaps and (odd := self.terms[self.terms % 1 != 0]).size:
            raise InputError(f"A swap with a yearly coupon cannot run for {odd[0]:g} years. Leave it out.")

    def up_to(self, term: float) -> Quotes:
        _require_quote(self, term, "last liquid point")
        liquid = self.terms <= term
        return Quotes(self.terms[liquid], self.rates[liquid], self.swaps)

    def cash_flows(self) -> tuple[Floats, Floats]:
        """The dates on which anything is paid; and by quote and date, what a price of 1 buys."""
        if not self.swaps:
            return self.terms, np.diag((1 + self.rates) ** self.terms)
        dates = np.arange(1, self.terms[-1] + 1)
        ends = self.terms[:, None]
        return dates, self.rates[:, None] * (dates <= ends) + (dates == ends)

    def curve(self) -> YieldCurve:
        """The curve with constant forward rates between the terms, which prices every quote."""
        if not self.swaps:
            return YieldCurve(self.terms, self.rates)
        factors = np.ones(1)
        for term, rate in zip(self.terms.astype(int), self.rates, strict=True):
            factors = np.append(factors, _bootstrapped(factors, term, rate))
        return _curve_of(self.terms, factors[self.terms.astype(int)], "Check the swap rates")


def _bootstrapped(known: Floats, term: int, rate: float) -> Floats:
    """From the discount factors of the years 0, 1 and so on, those of the further years of a par swap."""
    from scipy.optimize import brentq

    years = np.arange(1, term - len(known) + 2)

    def above_par(yearly: float) -> float:
        further = known[-1] * yearly**years
        return rate * (known[1:].sum() + further.sum()) + further[-1] - 1

    if not above_par(0) < 0 < above_par(2):
        raise InputError(
            f"The swap rate at term {term} would need a discount factor that is not positive. "
            "Check that rate and those before it."
        )
    return known[-1] * np.asarray(brentq(above_par, 0, 2, xtol=1e-15)) ** years


@dataclass(frozen=True, eq=False)
class SmithWilsonCurve:
    """P(t) = exp(-w t) (1 + sum of z H(t, u)), with w = log(1 + ufr). EIOPA publishes z as Qb."""

    ufr: float
    alpha: float
    dates: Floats
    z: Floats

    @classmethod
    def through(cls, quotes: Quotes, ufr: float, alpha: float) -> SmithWilsonCurve:
        """The curve that prices every quote."""
        dates, paid = quotes.cash_flows()
        worth = paid * (1 + ufr) ** -dates
        weights = np.linalg.solve(worth @ _wilson(dates, dates, alpha) @ worth.T, 1 - worth.sum(axis=1))
        return cls(ufr, alpha, dates, worth.T @ weights)

    @classmethod
    def converging(cls, quotes: Quotes, ufr: float, term: float) -> SmithWilsonCurve:
        """The same at the least alpha, to six decimals, that brings the forward rate to the UFR by this term."""
        if term <= quotes.terms[-1]:
            raise InputError(
                f"The convergence point, {term:g}, is not after the last liquid point, {quotes.terms[-1]:g}. "
                "Count it from the valuation date."
            )

        def meets(millionths: int) -> bool:
            return cls.through(quotes, ufr, millionths / 1e6).forward_gap(term) <= BASIS_POINT

        # The gap need not fall steadily, so the first alpha that serves is sought in ever finer steps.
        least = round(LEAST_ALPHA * 1e6)
        found = next((alpha for alpha in range(least, 1_000_001, 10_000) if meets(alpha)), None)
        if found is None:
            raise InputError(
                f"No alpha up to 1 brings the forward rate within a basis point of the UFR by term {term:g}. "
                "Check the last rates and the UFR, or converge later."
            )
        for step in (1000, 100, 10, 1):
            found = next(
                alpha for alpha in range(max(found - 9 * step, least), found + 1, step) if meets(alpha)
            )
        return cls.through(quotes, ufr, found / 1e6)

    def forward_gap(self, term: float) -> float:
        """How far the forward intensity is from the ultimate one, at a term after the last date."""
        level = 1 + float(_wilson(np.array([term]), self.dates, self.alpha)[0] @ self.z)
        slope = self.alpha * np.exp(-self.alpha * term) * float(np.sinh(self.alpha * self.dates) @ self.z)
        return abs(slope / level) if level > 0 else np.inf

    def curve(self) -> YieldCurve:
        """At its own dates and at every whole year."""
        terms = _whole_years_and(self.dates)
        factors = (1 + self.ufr) ** -terms * (1 + _wilson(terms, self.dates, self.alpha) @ self.z)
        fix = "The last liquid rates are too far above the UFR for this alpha. Check them, or raise alpha"
        return _curve_of(terms, factors, fix)


def _wilson(terms: Floats, dates: Floats, alpha: float) -> Floats:
    shorter = alpha * np.minimum.outer(terms, dates)
    longer = alpha * np.maximum.outer(terms, dates)
    return shorter - np.exp(-longer) * np.sinh(shorter)


def last_liquid_forward(
    quotes: Quotes, first_smoothing_point: float, weights: Mapping[float, float]
) -> float:
    """As an intensity: a weighted mean of the forward rate into that point, and those from it to later terms."""
    point = first_smoothing_point
    _require_quote(quotes, point, "first smoothing point")
    weights = {term: weight for term, weight in weights.items() if weight}
    if abs(sum(weights.values()) - 1) > 1e-6:
        raise InputError(f"The weights add up to {sum(weights.values()):g}. Make them add up to 1.")
    if min(weights) < point:
        raise InputError(
            f"The term {min(weights):g} has a weight, but lies before the first smoothing point, {point:g}. "
            "Remove the weight, or move that point."
        )
    market = quotes.curve()
    total = 0.0
    for term, weight in weights.items():
        _require_quote(quotes, term, "weighted term")
        span = np.array([point - 1, point] if term == point else [point, term])
        total -= weight * float(np.diff(np.log(discount(market, span)))[0] / np.diff(span)[0])
    return total


def extended_2027(
    quotes: Quotes, first_smoothing_point: float, last_liquid: float, ufr: float, alpha: float
) -> YieldCurve:
    """After that point, the forward intensity moves from the `last_liquid` one to the ultimate one."""
    terms = _whole_years_and(quotes.terms[quotes.terms <= first_smoothing_point])
    beyond = np.maximum(terms - first_smoothing_point, 0)
    ultimate = np.log1p(ufr)
    further = beyond * ultimate - (last_liquid - ultimate) * np.expm1(-alpha * beyond) / alpha
    factors = discount(quotes.curve(), terms - beyond) * np.exp(-further)
    return _curve_of(terms, factors, "Check the rates")


def _require_quote(quotes: Quotes, term: float, role: str) -> None:
    if term not in quotes.terms:
        raise InputError(f"There is no rate for the {role}, {term:g}. Choose a term that has one.")


def _whole_years_and(terms: Floats) -> Floats:
    return np.union1d(terms, np.arange(1.0, LAST_TERM + 1))


def _curve_of(terms: Floats, factors: Floats, fix: str) -> YieldCurve:
    if (wrong := ~(factors > 0)).any():
        raise InputError(f"The discount factor at term {terms[wrong][0]:g} is not positive. {fix}.")
    return YieldCurve(terms, factors ** (-1 / terms) - 1)
