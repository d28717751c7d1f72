"""What a policy pays and receives, as streams of payments and the survival on which each depends."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..arrays import Floats, Ints

Rates = tuple[float, ...]
"""A rate for each year in turn. The last holds for every later year."""
Schedules = Mapping[str, Sequence[float]]
"""Such rates by name, for the policies that name them in place of a flat rate."""
Flow = Literal["annuities", "spouses", "claims", "premiums", "expenses"]
FLOWS: tuple[Flow, ...] = ("annuities", "spouses", "claims", "premiums", "expenses")
# The columns of the policies that make up their `Terms`.
TERMS = (
    *("benefit", "frequency", "timing", "escalation", "escalation_schedule"),
    *("expense_inflation", "lapse", "lapse_schedule", "revisable"),
)


def accumulated(rates: Sequence[float], years: Ints) -> Floats:
    """What 1 has grown to after each of these whole numbers of years."""
    levels = np.ones(years.max(initial=0) + 1)
    np.cumprod(1 + np.take(rates, np.arange(len(levels) - 1), mode="clip"), out=levels[1:])
    return levels[years]


@dataclass(frozen=True)
class Terms:
    """What policies must share if they are to be valued together."""

    cover: bool
    frequency: int
    arrears: bool
    escalation: Rates
    expense_inflation: float
    lapse: Rates
    """By policy year."""
    revisable: bool

    @classmethod
    def of(cls, policy: Mapping[str, Any], schedules: Schedules) -> Terms:
        def rates(name: str) -> Rates:
            schedule = policy[f"{name}_schedule"]
            return (policy[name],) if schedule is None else tuple(schedules[schedule])

        return cls(
            cover=policy["benefit"] == "cover",
            frequency=policy["frequency"],
            arrears=policy["timing"] == "arrears",
            escalation=rates("escalation"),
            expense_inflation=policy["expense_inflation"],
            lapse=rates("lapse"),
            revisable=policy["revisable"],
        )

    def persistency(self, elapsed: Ints, periods: int) -> Floats:
        """The chance of no lapse before each period, for policies that have run for `elapsed` periods."""
        distinct, place = np.unique(elapsed, return_inverse=True)
        policy_years = (distinct[:, None] + np.arange(periods - 1)) // self.frequency
        staying = (1 - np.asarray(self.lapse)) ** (1 / self.frequency)
        in_force = np.ones((len(distinct), periods))
        np.cumprod(staying.take(policy_years, mode="clip"), axis=1, out=in_force[:, 1:])
        return in_force[place]


@dataclass(frozen=True)
class Leg:
    """A part of each period's payment that depends on some lives being alive on one date.

    That date is the start or the end of the period, or the day on which the annuity vests.
    """

    sign: int
    date: Literal["start", "end", "vesting"]
    member: bool = True
    spouse: bool = False

    def alive(self, member: Floats, spouse: Floats | None) -> Floats:
        """The product of a value of each life that the leg depends on."""
        if spouse is None or not self.spouse:
            return member
        return member * spouse if self.member else spouse


@dataclass(frozen=True, eq=False)
class Window:
    """The periods in which each policy pays. A last period that is not whole counts in proportion."""

    opens: Ints
    closes: Floats


@dataclass(frozen=True, eq=False)
class Stream:
    """Payments of one kind, which the insurer makes. Premiums are negative."""

    flow: Flow
    size: Floats
    """Each policy's payment a period, before growth."""
    window: Window
    legs: Sequence[Leg]
    late: bool = False
    """Whether it is paid at the end of the period."""
    growth: Rates = (0.0,)
    """The rise on each anniversary of the valuation."""
    per_policy: bool = False
    """Whether it is an expense that inflation moves, unlike a share of the premium."""


def streams_of(terms: Terms, policies: Mapping[str, Any]) -> list[Stream]:
    """The streams of some policies with like terms, given as an array for each column."""
    term = Window(policies["start"], policies["end"])
    if terms.cover:
        dying = [Leg(1, "start"), Leg(-1, "end")]
        streams = [Stream("claims", policies["payment"], term, dying, late=True, growth=terms.escalation)]
    else:
        streams = _pensions(terms, policies, term)

    in_force = [Leg(1, "start")]
    if policies["premium"].any():
        premium = policies["premium"] / terms.frequency
        streams.append(Stream("premiums", -premium, term, in_force))
        if policies["premium_expense"].any():
            streams.append(Stream("expenses", premium * policies["premium_expense"], term, in_force))
    if policies["expense"].any():
        # A deferred annuity has to be administered before it is paid.
        from_now = Window(np.zeros_like(term.opens), term.closes) if term.opens.any() else term
        expense = policies["expense"] / terms.frequency
        inflation = (terms.expense_inflation,)
        streams.append(Stream("expenses", expense, from_now, in_force, growth=inflation, per_policy=True))
    return streams


def _pensions(terms: Terms, policies: Mapping[str, Any], term: Window) -> list[Stream]:
    def pension(flow: Flow, size: Floats, window: Window, *legs: Leg) -> Stream:
        return Stream(flow, size, window, legs, late=terms.arrears, growth=terms.escalation)

    due = "end" if terms.arrears else "start"
    payment = policies["payment"]
    guarantee_end = policies["guarantee_end"]
    if (guarantee_end > term.opens).any():
        streams = [
            pension("annuities", payment, Window(term.opens, guarantee_end.astype(float)), Leg(1, "vesting")),
            pension("annuities", payment, Window(guarantee_end, term.closes), Leg(1, due)),
        ]
    else:
        streams = [pension("annuities", payment, term, Leg(1, due))]
    if policies["spouse_share"].any():
        widowed = Leg(1, due, member=False, spouse=True), Leg(-1, due, spouse=True)
        streams.append(pension("spouses", payment * policies["spouse_share"], term, *widowed))
    return streams
