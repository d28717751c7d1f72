"""The shocks of the standard formula's life module: what each costs now, and at every later anniversary."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from .hazards import HazardGrid
from .points import ModelPoints, Survival, both_alive
from .streams import Terms
from .valuation import Book

LAPSE_SHOCKS = ("lapse_up", "lapse_down", "mass_lapse")


@dataclass(frozen=True, kw_only=True)
class ShockSizes:
    """The sizes of the shocks. They are in proportion, unless a note says otherwise."""

    mortality: float
    longevity: float
    catastrophe: float
    """Added to q for 12 months."""
    expense: float
    expense_inflation: float
    """Added to the rate."""
    revision: float
    lapse_up: float
    lapse_down: float
    lapse_down_limit: float
    """The most that is taken off a lapse rate."""
    mass_lapse: float


class Loss(NamedTuple):
    """What a shock costs."""

    policies: Floats
    """The rise in each policy's provision; zero where it falls."""
    anniversaries: Floats
    """The present value of the rise, for the same policies, if the shock begins at each anniversary instead."""


def losses_under(book: Book, shocks: ShockSizes) -> dict[str, Loss]:
    """Those of mortality, longevity and catastrophe, and of each other shock that touches some policy."""
    stressed = {
        "mortality": book.basis.with_q(lambda q: q * (1 + shocks.mortality)),
        "longevity": book.basis.with_q(lambda q: q * (1 + shocks.longevity)),
        "catastrophe": book.basis.with_q(lambda q: q + shocks.catastrophe),
    }

    def nothing() -> Loss:
        return Loss(np.zeros(len(book.values)), np.zeros(book.years))

    losses = {name: nothing() for name in stressed}
    for points in book.points:
        for name, loss in _Shocked(book, points, shocks).losses(stressed):
            if name not in losses:
                losses[name] = nothing()
            losses[name].policies[points.rows] = loss.policies
            losses[name].anniversaries[: len(loss.anniversaries)] += loss.anniversaries
    return losses


class _Shocked:
    """One set of model points under each shock in turn."""

    def __init__(self, book: Book, points: ModelPoints, shocks: ShockSizes) -> None:
        self.points = points
        self.shocks = shocks
        self.interest = book.interest
        self.values = book.values[points.rows]
        self.alive = points.survival(book.basis)

    def losses(self, stressed: Mapping[str, HazardGrid]) -> Iterator[tuple[str, Loss]]:
        terms = self.points.terms
        flows = {stream.flow for stream in self.points.streams}
        for name, basis in stressed.items():
            if getattr(self.shocks, name) < 0 or self._deaths_can_cost():
                yield name, self._mortality(self.points.survival(basis), brief=name == "catastrophe")
        if "expenses" in flows:
            yield "expense", self._expense()
        if terms.revisable:
            yield "revision", self._revision()
        if any(terms.lapse):
            rates = np.array(terms.lapse)
            fall = np.minimum(-self.shocks.lapse_down * rates, self.shocks.lapse_down_limit)
            yield "lapse_up", self._lapse(np.minimum(rates * (1 + self.shocks.lapse_up), 1))
            yield "lapse_down", self._lapse(rates - fall)
        if "premiums" in flows:
            yield "mass_lapse", self._mass_lapse()

    def _deaths_can_cost(self) -> bool:
        """An annuity gains by an early death only if the spouse then gets more, or gets it beside a guarantee."""
        policies = self.points.policies
        guaranteed = policies["guarantee_end"] > policies["start"]
        return self.points.terms.cover or bool((policies["spouse_share"] > np.where(guaranteed, 0, 1)).any())

    @cached_property
    def _anniversaries(self) -> np.ndarray:
        """As places among the periods."""
        return np.arange(0, len(self.points.years), self.points.terms.frequency)

    def _rises(self, values: Floats) -> Floats:
        return np.maximum(values - self.values, 0)

    def _mortality(self, shocked: Survival, brief: bool) -> Loss:
        points = self.points
        from_now = shocked
        if brief:
            pairs = zip(self.alive, shocked, strict=True)
            from_now = Survival(*(_for_a_year(*pair, points.terms.frequency) for pair in pairs))  # pyright: ignore[reportArgumentType]
        rises = self._rises(points.values_given(from_now, self.interest, points.streams))
        starts = self._anniversaries
        later = np.zeros(len(starts))
        if not rises.any():
            return Loss(rises, later)
        for status, payable in points.payable(self.interest, rises > 0).items():
            before = both_alive(status, self.alive)
            after = both_alive(status, shocked)
            # A shock changes nothing that depends on being alive on the day it begins.
            plain = np.add.reduceat((payable * before)[..., 1:], starts, axis=-1)
            changed = np.add.reduceat((payable * after)[..., 1:], starts, axis=-1)
            # Lives reach each anniversary on the best estimate, and only then meet the shock.
            rescale = _ratio(before[..., starts], after[..., starts])
            if brief:
                ends = np.minimum(starts + points.terms.frequency, len(points.years))
                kept = rescale * _ratio(after[..., ends], before[..., ends])
                loss = rescale * changed - plain + (kept - 1) * (from_then_on(plain) - plain)
            else:
                loss = rescale * from_then_on(changed) - from_then_on(plain)
            later += loss.sum(axis=(0, 1))
        return Loss(rises, later)

    def _expense(self) -> Loss:
        points = self.points
        rises = np.zeros(len(self.values))
        later = np.zeros(len(self._anniversaries))
        for stream in (each for each in points.streams if each.flow == "expenses"):
            usual = stream.growth[0]
            inflation = usual + self.shocks.expense_inflation * stream.per_policy
            shocked = replace(stream, size=stream.size * (1 + self.shocks.expense), growth=(inflation,))
            rises += points.values_given(self.alive, self.interest, [shocked])
            rises -= points.values_given(self.alive, self.interest, [stream])
            yearly = points.yearly(stream, self.alive, self.interest)[1]
            faster = ((1 + inflation) / (1 + usual)) ** np.arange(len(yearly))
            later += (1 + self.shocks.expense) * from_then_on(yearly * faster) / faster - from_then_on(yearly)
        return Loss(rises, later)

    def _revision(self) -> Loss:
        points = self.points
        pensions = [stream for stream in points.streams if stream.flow in ("annuities", "spouses")]
        values = points.values_given(self.alive, self.interest, pensions)
        yearly = np.sum([points.yearly(stream, self.alive, self.interest)[1] for stream in pensions], axis=0)
        return Loss(self.shocks.revision * values, self.shocks.revision * from_then_on(yearly))

    def _lapse(self, rates: Floats) -> Loss:
        points = self.points
        terms = replace(points.terms, lapse=tuple(rates))
        shocked = replace(points, terms=terms)
        rises = self._rises(shocked.values_given(self.alive, self.interest, shocked.streams))
        if not rises.any():
            return Loss(rises, np.zeros(len(self._anniversaries)))
        payments = points.before_lapses(self.alive, self.interest, rises > 0)
        return Loss(rises, self._provisions(payments, terms) - self._provisions(payments, points.terms))

    def _mass_lapse(self) -> Loss:
        """Nothing is paid on a lapse, so the loss is the profit that a negative provision counts on."""
        rises = self._rises((1 - self.shocks.mass_lapse) * self.values)
        payments = self.points.before_lapses(self.alive, self.interest, rises > 0)
        return Loss(rises, -self.shocks.mass_lapse * self._provisions(payments, self.points.terms))

    def _provisions(self, payments: Floats, terms: Terms) -> Floats:
        """The present value from each anniversary on, if lapses are as expected until then and as in `terms` after."""
        starts = self._anniversaries
        frequency = terms.frequency
        elapsed = self.points.by_bucket("elapsed")
        buckets, periods = payments.shape
        # Each year is taken afresh, since a shocked rate of 100% would leave nobody to rescale.
        within_year = terms.persistency((elapsed[:, None] + starts).ravel(), frequency + 1)
        within_year = within_year.reshape(buckets, len(starts), frequency + 1)
        by_year = np.pad(payments, ((0, 0), (0, -periods % frequency))).reshape(
            buckets, len(starts), frequency
        )
        provisions = np.einsum("byk,byk->by", by_year, within_year[..., :-1])
        for year in reversed(range(len(starts) - 1)):
            provisions[:, year] += within_year[:, year, -1] * provisions[:, year + 1]
        return (provisions * self.points.terms.persistency(elapsed, periods)[:, starts]).sum(axis=0)


def _for_a_year(usual: Floats | None, shocked: Floats | None, frequency: int) -> Floats | None:
    """Survival that is shocked for 12 months, and usual from then on."""
    if usual is None or shocked is None:
        return None
    anniversary = [min(frequency, usual.shape[-1] - 1)]
    alive = usual * _ratio(shocked[..., anniversary], usual[..., anniversary])
    alive[..., :frequency] = shocked[..., :frequency]
    return alive


def from_then_on(yearly: Floats) -> Floats:
    """The sum of each year and all later ones."""
    return np.cumsum(yearly[..., ::-1], axis=-1)[..., ::-1]


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 1e-250)
