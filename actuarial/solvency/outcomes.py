"""What each policy comes to, by the months in which its life dies, its spouse dies and it lapses.

Every payment falls on a monthly date, so a policy's worth is a step function of those months. It is tabulated for the
policy's own exact age, and a simulated lifetime then costs a few look-ups.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from ..arrays import Floats, Ints, tiles
from ..interest import YieldCurve, discount
from .lifetimes import MONTHS, Lifetimes
from .streams import Terms, accumulated
from .valuation import Book

LIVES_A_TILE = 64
_CARRIED = (
    *("kind", "table", "age", "duration", "spouse_table", "spouse_age", "spouse_share"),
    *("payment", "end", "elapsed"),
)


def kinds_of(book: Book) -> tuple[list[Terms], Ints]:
    """The book's distinct terms, and the place of each policy's among them."""
    places: dict[Terms, int] = {}
    kinds = np.empty(book.policies.height, dtype=np.int64)
    for points in book.points:
        kinds[points.rows] = places.setdefault(points.terms, len(places))
    return list(places), kinds


class MonthlyBook:
    """A book, or some `rows` of it, as arrays over its policies, in which a life's policies are neighbours."""

    def __init__(self, book: Book, rows: Ints | None = None) -> None:
        self.basis = book.basis
        self.terms, kinds = kinds_of(book)
        rows = np.arange(len(kinds)) if rows is None else rows
        policies = book.policies if len(rows) == len(kinds) else book.policies[rows]
        policies = policies.with_columns(kind=kinds[rows])
        # Neighbours in age share the work on their tables, and pay for a similar time.
        by_age = pl.arg_sort_by(pl.col("age").first().over("life"), "life", maintain_order=True)
        order = policies.select(by_age).to_series().to_numpy()
        self.rows = rows[order]
        """Where each policy stands in the book."""

        months = np.arange(MONTHS * book.years + 1)
        horizon = book.interest.terms[-1] if isinstance(book.interest, YieldCurve) else book.years
        self.factors = discount(book.interest, np.minimum(months / MONTHS, horizon))
        self.benefits = np.array([self._benefit(terms, months) for terms in self.terms])
        """The worth of a unit benefit, by kind and month."""

        cover = pl.col("benefit") == "cover"
        frequency = pl.col("frequency")
        step = MONTHS // frequency
        late = (~cover & (pl.col("timing") == "arrears")).cast(pl.Int64)
        guaranteed = pl.col("guarantee_end") > pl.col("start")
        chosen = policies.select(
            *_CARRIED,
            life="life",
            cover=cover,
            step=step,
            opens=(pl.col("start") + late) * step,
            closes=((pl.col("end").ceil() + late - (~cover).cast(pl.Int64)) * step).cast(pl.Int64),
            vests=pl.col("start") * step,
            last_guaranteed=pl.when(guaranteed)
            .then((pl.col("guarantee_end") + late - 1) * step)
            .otherwise(-1),
            net_premium=pl.col("premium") * (1 - pl.col("premium_expense")) / frequency,
            expense=pl.col("expense") / frequency,
            inflation="expense_inflation",
        )
        chosen = chosen[order].with_columns(pl.col("life").rle_id().cast(pl.Int64))
        self.policies = {name: chosen[name].to_numpy() for name in chosen.columns}
        self.lives = int(self.policies["life"][-1]) + 1

    def _benefit(self, terms: Terms, months: Ints) -> Floats:
        """An annuity's month is the date of a payment, and a cover's the last date before the death."""
        step = MONTHS // terms.frequency
        period = months // step - (terms.arrears and not terms.cover)
        due = (period >= 0) & ((months % step == 0) | terms.cover)
        growth = accumulated(terms.escalation, np.maximum(period, 0) // terms.frequency)
        return due * growth * self.factors.take((period + terms.arrears) * step, mode="clip")

    def outcomes(self, first_life: int, lives: int) -> Iterator[Outcomes]:
        """The tables of these lives, a few at a time."""
        low, high = np.searchsorted(self.policies["life"], [first_life, first_life + lives])
        own = {name: values[low:high] for name, values in self.policies.items()}
        times = np.arange(max(own["closes"].max(), MONTHS) + 1) / MONTHS
        members = Lifetimes(self.basis, own["table"], own["age"], own["duration"], times)
        spouses = Lifetimes(self.basis, own["spouse_table"], own["spouse_age"], None, times)
        firsts = first_rows(own["life"])
        for tile in tiles(len(firsts) - 1, LIVES_A_TILE):
            rows = np.arange(firsts[tile.start], firsts[tile.stop])
            policies = {name: values[rows] for name, values in own.items()}
            width = max(int(policies["closes"].max()), MONTHS) + 1
            married = (policies["spouse_table"] >= 0).any()
            spouse = spouses.survival(rows, width) if married else None
            yield Outcomes(self, policies, members.survival(rows, width), spouse)


def first_rows(lives: Ints) -> list[int]:
    """The first row of each life, and the number of rows."""
    return [*np.flatnonzero(np.diff(lives, prepend=-1)).tolist(), len(lives)]


class Outcomes:
    """Tables of some policies by month. Present values are net of premiums."""

    def __init__(
        self, book: MonthlyBook, policies: Mapping[str, np.ndarray], member: Floats, spouse: Floats | None
    ) -> None:
        self.policies = policies
        self.member = member
        self.spouse = spouse
        self.width = member.shape[1]
        self.share = policies["spouse_share"]
        self.life = policies["life"] - policies["life"][0]

        months = np.arange(self.width)
        self.due = book.benefits[policies["kind"], : self.width] * policies["payment"][:, None]
        self.due *= (months >= policies["opens"][:, None]) & (months <= policies["closes"][:, None])
        self.pension = np.cumsum(self.due, axis=1)
        """An annuity's payments up to each month, of which a spouse takes a share."""
        self.running: Floats | None = None
        """Expenses less premiums up to each month: all that a policy comes to if it lapses."""
        self.paid = self._on_death(months)
        """All but the spouse's annuity, by the last date on which the life is alive."""
        if policies["net_premium"].any() or policies["expense"].any():
            self.running = self._running(book, months)
            self.paid = self.paid + self.running
        self.in_force = self._in_force(book, months)
        """The chance of no lapse before each date; None if none of these policies can lapse."""
        if self.in_force is not None and self.running is None:
            self.running = np.zeros(self.paid.shape)

    def _covered(self, months: Ints, rows: np.ndarray | slice) -> Floats:
        """How much of each month's period lies before the policy's end."""
        periods = months // self.policies["step"][rows, None]
        return np.clip(np.subtract(self.policies["end"][rows, None], periods, dtype=float), 0, 1)

    def _on_death(self, months: Ints) -> Floats:
        cover = self.policies["cover"]
        last_guaranteed = self.policies["last_guaranteed"][:, None]
        paid = self.pension
        if (last_guaranteed >= 0).any():
            vested = months >= self.policies["vests"][:, None]
            paid_to = np.where(vested, np.maximum(months, last_guaranteed), months)
            paid = np.take_along_axis(paid, paid_to, axis=1)
        if cover.any():
            paid[cover] = self.due[cover] * self._covered(months, cover)
        return paid

    def _running(self, book: MonthlyBook, months: Ints) -> Floats:
        policies = self.policies
        inflation = (1 + policies["inflation"][:, None]) ** np.arange(months[-1] // MONTHS + 1)
        net = policies["expense"][:, None] * inflation[:, months // MONTHS] - policies["net_premium"][:, None]
        due = (months % policies["step"][:, None] == 0) * self._covered(months, slice(None))
        return np.cumsum(net * due * book.factors[: self.width], axis=1)

    def _in_force(self, book: MonthlyBook, months: Ints) -> Floats | None:
        kinds = self.policies["kind"]
        lapsing = [kind for kind in np.unique(kinds) if any(book.terms[kind].lapse)]
        if not lapsing:
            return None
        in_force = np.ones(self.paid.shape)
        for kind in lapsing:
            periods = months // (MONTHS // book.terms[kind].frequency)
            elapsed = self.policies["elapsed"][kinds == kind]
            in_force[kinds == kind] = book.terms[kind].persistency(elapsed, periods[-1] + 1)[:, periods]
        return in_force

    def values(self, rows: slice, member: Ints, spouse: Ints | None, lapse: Ints | None) -> Floats:
        """These policies' total in each simulation, from their last dates as places in the flattened tables."""
        values = self.paid.take(member, mode="wrap")
        if lapse is not None and self.running is not None:
            values = np.where(lapse < member, self.running.take(lapse, mode="wrap"), values)
        total = np.ones(len(values)) @ values
        if spouse is not None:
            widowed = self.pension.take(spouse, mode="wrap")
            widowed -= values if self.paid is self.pension else self.pension.take(member, mode="wrap")
            total += self.share[rows] @ np.maximum(widowed, 0, out=widowed)
        return total

    def after_a_year(self) -> Floats:
        """Payments and reserve by policy, the member's last date alive and the spouse's; the 12th means alive.

        They hold for a policy that has not lapsed.
        """

        def onwards(survival: Floats) -> Floats:
            return survival[:, MONTHS:] / np.maximum(survival[:, MONTHS, None], 1e-300)

        alive = onwards(self.member)
        so_far = np.minimum(np.arange(MONTHS + 1), MONTHS - 1)
        values = np.repeat(self.paid[:, so_far, None], MONTHS + 1, axis=2)
        changes = np.diff(self.paid[:, MONTHS:])
        if self.in_force is not None and self.running is not None:
            # A lapse gives up the claim that a death in the month before would have brought.
            staying = onwards(self.in_force)
            at_risk = (self.paid - self.running)[:, MONTHS:-1]
            changes = changes * staying[:, 1:] + at_risk * np.diff(staying)
        values[:, -1] = (self.paid[:, MONTHS] + np.einsum("pm,pm->p", alive[:, 1:], changes))[:, None]
        if self.spouse is not None:
            share = self.share[:, None]
            pension = self.pension[:, so_far]
            widowed = onwards(self.spouse) * self.due[:, MONTHS:]
            values += share[..., None] * np.maximum(pension[:, None] - pension[..., None], 0)
            values[:, :, -1] += share * widowed.sum(axis=1, keepdims=True)
            values[:, -1, -1] -= self.share * np.einsum("pm,pm->p", widowed, alive)
        return values
