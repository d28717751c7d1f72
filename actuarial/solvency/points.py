"""Model points: policies with like terms, valued together.

Within one payment period of age, and on one side of the birthday that falls on 1 January, H at every payment
date is linear in age. `Buckets` interpolate survival across each such bucket from its youngest, middle and oldest
age, so the work on payment dates does not grow with the number of lives. A policy with a second clock of its own
(selection, lapses by policy year, a spouse's birthday) is one of `Singles`: a bucket with one node.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..interest import Interest, discount
from .hazards import Diagonals, HazardGrid
from .lifelines import Lifelines
from .streams import Leg, Stream, Terms, Window, accumulated, streams_of

Status = tuple[bool, bool]
"""Whether a payment depends on the member being alive, and on the spouse."""


class Survival(NamedTuple):
    """The chance of being alive, by bucket, node and date."""

    member: Floats
    spouse: Floats | None


@dataclass(frozen=True, eq=False)
class ModelPoints(ABC):
    """The model points of one kind of policy and one table."""

    terms: Terms
    table: int
    spouse_table: int
    rows: Ints
    """Where these policies stand in the book."""
    policies: Mapping[str, Any]
    """An array for each column that describes them."""

    @abstractmethod
    def node_ages(self, spouse: bool = False) -> Floats:
        """The ages at the valuation, by bucket and node."""

    @abstractmethod
    def by_bucket(self, column: str) -> Ints:
        """A column in which the policies of a bucket agree."""

    @abstractmethod
    def _alive(self, basis: HazardGrid, spouse: bool) -> Floats:
        """Survival by bucket, node and date, as if there were no final age."""

    @abstractmethod
    def _amounts(self, window: Window, sizes: Floats) -> Floats:
        """What is payable before growth, lapses and deaths, by bucket, node and period."""

    @abstractmethod
    def values_given(self, alive: Survival, interest: Interest, streams: Sequence[Stream]) -> Floats:
        """Each policy's present value of these streams."""

    @cached_property
    def times(self) -> Floats:
        """The dates that bound the periods, in years from the valuation."""
        return np.arange(max(np.ceil(self.policies["end"].max()), 1) + 1) / self.terms.frequency

    @cached_property
    def years(self) -> Ints:
        """The whole years from the valuation to the start of each period."""
        return np.arange(len(self.times) - 1) // self.terms.frequency

    @cached_property
    def streams(self) -> list[Stream]:
        return streams_of(self.terms, self.policies)

    def values(self, basis: HazardGrid, interest: Interest) -> Floats:
        """The present value of each policy."""
        return self.values_given(self.survival(basis), interest, self.streams)

    def survival(self, basis: HazardGrid) -> Survival:
        def of(spouse: bool) -> Floats:
            alive = self._alive(basis, spouse)
            table = self.spouse_table if spouse else self.table
            ages = self.node_ages(spouse)[:, 0]
            if ages.max() + self.times[-1] > basis.final_ages[table]:
                late = max(self.times.searchsorted(basis.final_ages[table] - ages.max()) - 1, 0)
                alive[..., late:] *= basis.within_table(table, ages, self.times[late:])[:, None]
            return alive

        return Survival(of(spouse=False), of(spouse=True) if self.spouse_table >= 0 else None)

    def worth(self, stream: Stream, interest: Interest) -> Floats:
        """The present value of a unit payment in each period, after growth."""
        factors = discount(interest, self.times[1:] if stream.late else self.times[:-1])
        return factors * accumulated(stream.growth, self.years) if any(stream.growth) else factors

    def _persistency(self) -> Floats | None:
        """By bucket and period, or None if nothing lapses."""
        if not any(self.terms.lapse):
            return None
        return self.terms.persistency(self.by_bucket("elapsed"), len(self.years))

    def _chance(self, leg: Leg, alive: Survival) -> Floats:
        """That the leg is paid, lapses apart, by bucket, node and period."""
        by_date = leg.alive(*alive)
        if leg.date == "vesting":
            return np.take_along_axis(by_date, self.by_bucket("vesting")[:, None, None], axis=-1)
        return by_date[..., 1:] if leg.date == "end" else by_date[..., :-1]

    def _in_force(self, stream: Stream, chosen: Bools | None) -> Floats:
        """What is payable after lapses, but before growth and deaths, by bucket, node and period."""
        amounts = self._amounts(stream.window, stream.size if chosen is None else stream.size * chosen)
        if (persistency := self._persistency()) is not None:
            amounts *= persistency[:, None]
        return amounts

    def yearly(
        self, stream: Stream, alive: Survival, interest: Interest, chosen: Bools | None = None
    ) -> tuple[Floats, Floats]:
        """The stream's expected payments in each year after the valuation, and their present value."""
        amounts = self._in_force(stream, chosen)
        paid = sum(leg.sign * (amounts * self._chance(leg, alive)).sum(axis=(0, 1)) for leg in stream.legs)
        grown = paid * accumulated(stream.growth, self.years)
        worth = paid * self.worth(stream, interest)
        starts = np.arange(0, len(self.years), self.terms.frequency)
        return np.add.reduceat(grown, starts), np.add.reduceat(worth, starts)

    def before_lapses(self, alive: Survival, interest: Interest, chosen: Bools) -> Floats:
        """The present value of the chosen policies' net payments if none lapsed, by bucket and period."""
        values = np.zeros((len(alive.member), len(self.years)))
        for stream in self.streams:
            chance = sum(leg.sign * self._chance(leg, alive) for leg in stream.legs)
            paid = self._amounts(stream.window, stream.size * chosen) * chance
            values += paid.sum(axis=1) * self.worth(stream, interest)
        return values

    def payable(self, interest: Interest, chosen: Bools | None = None) -> dict[Status, Floats]:
        """Present values before deaths, by bucket, node and the date on which some lives must be alive."""
        statuses: dict[Status, Floats] = {}
        for stream in self.streams:
            worth = self._in_force(stream, chosen) * self.worth(stream, interest)
            for leg in stream.legs:
                status = leg.member, leg.spouse
                if status not in statuses:
                    statuses[status] = np.zeros((*worth.shape[:2], len(self.times)))
                if leg.date == "vesting":
                    statuses[status][np.arange(len(worth)), :, self.by_bucket("vesting")] += worth.sum(
                        axis=-1
                    )
                else:
                    dates = statuses[status][..., 1:] if leg.date == "end" else statuses[status][..., :-1]
                    (np.add if leg.sign > 0 else np.subtract)(dates, worth, out=dates)
        return statuses

    def expected(self, basis: HazardGrid, interest: Interest) -> dict[Status, Floats]:
        """The same as `payable`, after deaths."""
        alive = self.survival(basis)
        return {status: worth * both_alive(status, alive) for status, worth in self.payable(interest).items()}


def both_alive(status: Status, alive: Survival) -> Floats:
    """The chance that all the lives of a status are alive."""
    return Leg(1, "start", *status).alive(*alive)


@dataclass(frozen=True, eq=False)
class Buckets(ModelPoints):
    """Policies within one year of age, in order of bucket and then of age."""

    @cached_property
    def _bucket(self) -> Ints:
        return self.policies["bucket"] - self.policies["bucket"][0]

    @cached_property
    def _firsts(self) -> Ints:
        return np.flatnonzero(np.diff(self._bucket, prepend=-1))

    @cached_property
    def _ends(self) -> Floats:
        """The youngest and oldest age of each bucket."""
        lasts = np.append(self._firsts[1:], len(self.rows)) - 1
        return self.policies["age"][np.column_stack([self._firsts, lasts])]

    @cached_property
    def _node_ages(self) -> Floats:
        youngest, oldest = self._ends.T
        return np.column_stack([youngest, (youngest + oldest) / 2, oldest])

    def node_ages(self, spouse: bool = False) -> Floats:
        if not spouse:
            return self._node_ages
        return self._node_ages + round(self.policies["spouse_age"][0] - self.policies["age"][0])

    def by_bucket(self, column: str) -> Ints:
        return self.policies[column][self._firsts]

    @cached_property
    def _diagonals(self) -> dict[tuple[float, ...], Diagonals]:
        """Kept for the next shock or scenario."""
        return {}

    def _alive(self, basis: HazardGrid, spouse: bool) -> Floats:
        key = (*basis.axes, spouse)
        if key not in self._diagonals:
            self._diagonals[key] = basis.diagonals(self.node_ages(spouse)[:, ::2].ravel(), self.times)
        ends = basis.survival(self.spouse_table if spouse else self.table, self._diagonals[key])
        alive = np.empty((len(self._ends), 3, len(self.times)))
        alive[:, ::2] = ends.reshape(len(alive), 2, -1)
        # H is linear in age, so the middle has the geometric mean.
        np.sqrt(ends[::2] * ends[1::2], out=alive[:, 1])
        return alive

    @cached_property
    def _nodes(self) -> Ints:
        """Each policy's three nodes."""
        return 3 * self._bucket[:, None] + np.arange(3)

    @cached_property
    def _edges(self) -> dict[Window, list[tuple[Ints, Floats]]]:
        """For each window, the policies' weights on running totals at their nodes, at its first and last dates."""
        spread = np.diff(self._ends)[self._bucket]
        older = self.policies["age"][:, None] - self._ends[self._bucket, :1]
        place = np.divide(older, spread, out=np.zeros(older.shape), where=spread > 0)
        lagrange = np.hstack(
            [(1 - place) * (1 - 2 * place), 4 * place * (1 - place), place * (2 * place - 1)]
        )
        edges = {}
        for window in {stream.window for stream in self.streams}:
            whole = np.floor(window.closes).astype(np.int64)[:, None]
            part = window.closes[:, None] - whole
            edges[window] = [(window.opens[:, None], -lagrange), (whole, lagrange * (1 - part))]
            if part.any():
                edges[window].append((whole + (part > 0), lagrange * part))
        return edges

    def _amounts(self, window: Window, sizes: Floats) -> Floats:
        cells = 3 * len(self._ends) * len(self.times)
        steps = np.zeros(cells)
        for at, by in self._edges[window]:
            places = self._nodes * len(self.times) + at
            steps -= np.bincount(places.ravel(), (by * sizes[:, None]).ravel(), cells)
        return np.cumsum(steps.reshape(len(self._ends), 3, -1), axis=-1)[..., :-1]

    def values_given(self, alive: Survival, interest: Interest, streams: Sequence[Stream]) -> Floats:
        persistency = self._persistency()
        values = np.zeros(len(self.rows))
        for stream in streams:
            edges = self._edges[stream.window]
            worth = self.worth(stream, interest)
            if persistency is not None:
                worth = worth * persistency[:, None]
            # Running totals are needed only at the few dates on which some policy starts or ends.
            dates = np.unique(np.concatenate([[0, len(self.years)], *(at[:, 0] for at, _ in edges)]))
            between = sum(
                np.add.reduceat(leg.sign * worth * self._chance(leg, alive), dates[:-1], axis=-1)
                for leg in stream.legs
            )
            # Summed from the far end, so that a long deferment loses no digits.
            later = np.zeros((3 * len(self._ends), len(dates)))
            later[:, :-1] = np.cumsum(np.reshape(between, (len(later), -1))[:, ::-1], axis=1)[:, ::-1]
            for at, by in edges:
                values -= stream.size * np.einsum("pn,pn->p", later[self._nodes, dates.searchsorted(at)], by)
        return values


@dataclass(frozen=True, eq=False)
class Singles(ModelPoints):
    """Policies of any ages, each valued on its own lifeline."""

    def node_ages(self, spouse: bool = False) -> Floats:
        return self.policies["spouse_age" if spouse else "age"][:, None]

    def by_bucket(self, column: str) -> Ints:
        return self.policies[column]

    def lifelines(self, basis: HazardGrid, spouse: bool = False) -> Lifelines:
        if spouse:
            return Lifelines(basis, self.spouse_table, self.policies["spouse_age"], self.times)
        return Lifelines(basis, self.table, self.policies["age"], self.times, self.policies["duration"])

    def _alive(self, basis: HazardGrid, spouse: bool) -> Floats:
        hazard = self.lifelines(basis, spouse).integrated()[:, None]
        return np.exp(np.negative(hazard, out=hazard), out=hazard)

    def _shares(self, window: Window) -> Floats:
        """How much of each period lies within the window, by policy."""
        periods = np.arange(float(len(self.years)))
        shares = window.closes[:, None] - periods
        np.clip(shares, 0, 1, out=shares)
        if window.opens.any():
            shares *= periods >= window.opens[:, None]
        return shares

    def _amounts(self, window: Window, sizes: Floats) -> Floats:
        return (self._shares(window) * sizes[:, None])[:, None]

    def values_given(self, alive: Survival, interest: Interest, streams: Sequence[Stream]) -> Floats:
        persistency = self._persistency()
        values = np.zeros(len(self.rows))
        # Claims, premiums and expenses have one window and a leg in common, which is computed once.
        for window in dict.fromkeys(stream.window for stream in streams):
            in_force = self._shares(window)
            if persistency is not None:
                in_force *= persistency
            chances: dict[Leg, Floats] = {}
            for stream in (each for each in streams if each.window is window):
                worth = self.worth(stream, interest)
                for leg in stream.legs:
                    if leg not in chances:
                        chances[leg] = in_force * self._chance(leg, alive)[:, 0]
                    values += leg.sign * stream.size * (chances[leg] @ worth)
        return values
