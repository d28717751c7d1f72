"""Model points: policies that differ only in amount, dates and a few weeks of age.

Within one payment period of age, and on one side of the birthday that falls on 1 January, H at every payment
date is linear in age. Survival is interpolated across each such bucket from its youngest, middle and oldest
age, so the work on payment dates does not grow with the number of lives.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..interest import Interest, discount
from .basis import INSTANT, Basis

ALIKE = ["benefit", "frequency", "timing", "escalation", "table", "spouse_table", "sex", "whole_age"]
MOST_BUCKETS = 32


@dataclass(frozen=True)
class Leg:
    """A part of each period's payment that depends on some lives being alive at its start or its end."""

    sign: int
    at_end: bool
    member: bool = True
    spouse: bool = False

    def dates(self, values: Floats) -> Floats:
        """From values at every date, those at this leg's date in each period."""
        return values[..., 1:] if self.at_end else values[..., :-1]

    def alive(self, member: Floats, spouse: Floats | None) -> Floats:
        """The product of a value of each life that the leg depends on."""
        if spouse is None or not self.spouse:
            return member
        return member * spouse if self.member else spouse


@dataclass(frozen=True, eq=False)
class Points:
    """The model points of one kind of policy, one table and one year of age."""

    cover: bool
    frequency: int
    arrears: bool
    escalation: float
    table: int
    spouse_table: int
    spouse_gap: float
    ages: Floats
    """The youngest and oldest age of each bucket."""
    durations: Floats | None
    rows: Ints
    """Where these policies stand in the book. The arrays below run over them."""
    bucket: Ints
    place: Floats
    """From 0 at the youngest age of the bucket to 1 at its oldest."""
    payment: Floats
    share: Floats
    start: Ints
    end: Floats

    @cached_property
    def times(self) -> Floats:
        """The dates that bound the periods, in years from the valuation."""
        return np.arange(max(np.ceil(self.end.max()), 1) + 1) / self.frequency

    @property
    def legs(self) -> list[Leg]:
        if self.cover:
            return [Leg(1, False), Leg(-1, True)]
        reversion = [Leg(1, self.arrears, False, True), Leg(-1, self.arrears, True, True)]
        return [Leg(1, self.arrears), *(reversion if self.spouse_table >= 0 else [])]

    @property
    def growth(self) -> Floats:
        return np.power(1 + self.escalation, np.arange(len(self.times) - 1) // self.frequency)

    def worth(self, interest: Interest) -> Floats:
        """The present value of a unit payment in each period, after escalation."""
        return self.growth * discount(interest, self.times[1:] if self.arrears else self.times[:-1])

    @property
    def node_ages(self) -> Floats:
        return _with_middle(self.ages)

    def hazards(self, basis: Basis, spouse: bool = False) -> tuple[Floats, np.ndarray]:
        """H by bucket, end and date; and by bucket and date, whether the table has not yet ended."""
        table, ages = (self.spouse_table, self.ages + self.spouse_gap) if spouse else (self.table, self.ages)
        durations = None if spouse or self.durations is None else np.repeat(self.durations, 2)
        hazard = basis.integrated(table, ages.ravel(), self.times, durations)
        return hazard.reshape(len(ages), 2, -1), basis.within_table(table, ages[:, 0], self.times)

    def survival(self, basis: Basis, first_year: Basis | None = None) -> tuple[Floats, Floats | None]:
        """Of the member and of the spouse, by bucket, node and date; `first_year` rules for 12 months."""

        def one(spouse: bool) -> Floats:
            hazard, within = self.hazards(basis, spouse)
            if first_year is not None:
                dates = np.minimum(np.arange(hazard.shape[-1]), self.frequency)
                hazard = hazard + (self.hazards(first_year, spouse)[0] - hazard)[..., dates]
            alive = _with_middle(np.negative(hazard, out=hazard))
            np.exp(alive, out=alive)
            alive *= within[:, None]
            return alive

        return one(False), one(True) if self.spouse_table >= 0 else None

    @cached_property
    def _windows(self) -> tuple[Ints, list[tuple[Ints, Floats]]]:
        """Each policy's three nodes, and its weights on running totals at its first and last dates."""
        place = self.place[:, None]
        lagrange = np.hstack(
            [(1 - place) * (1 - 2 * place), 4 * place * (1 - place), place * (2 * place - 1)]
        )
        whole = np.floor(self.end).astype(np.int64)[:, None]
        part = self.end[:, None] - whole
        edges = [(self.start[:, None], -lagrange), (whole, lagrange * (1 - part))]
        if part.any():
            edges.append((whole + (part > 0), lagrange * part))
        return 3 * self.bucket[:, None] + np.arange(3), edges

    def amounts(self, spouse: bool, chosen: np.ndarray | None = None) -> Floats:
        """What is payable, before escalation and survival, by bucket, node and period."""
        size = self.payment * (self.share if spouse else 1) * (1 if chosen is None else chosen[self.rows])
        nodes, edges = self._windows
        cells = 3 * len(self.ages) * len(self.times)
        steps = np.zeros(cells)
        for at, by in edges:
            steps -= np.bincount((nodes * len(self.times) + at).ravel(), (by * size[:, None]).ravel(), cells)
        return np.cumsum(steps.reshape(len(self.ages), 3, -1), axis=-1)[..., :-1]

    def values(self, basis: Basis, interest: Interest, first_year: Basis | None = None) -> Floats:
        """The present value of each policy."""
        lives, worth = self.survival(basis, first_year), self.worth(interest)
        nodes, edges = self._windows
        # Running totals are needed only at the few dates on which some policy starts or ends.
        dates = np.unique(np.concatenate([[0, len(worth)], *(at[:, 0] for at, _ in edges)]))
        values = np.zeros(len(self.rows))
        for spouse in {leg.spouse for leg in self.legs}:
            between = sum(
                np.add.reduceat(leg.sign * worth * leg.dates(leg.alive(*lives)), dates[:-1], axis=-1)
                for leg in self.legs
                if leg.spouse == spouse
            )
            # Summed from the far end, so that a long deferment loses no digits.
            later = np.zeros((3 * len(self.ages), len(dates)))
            later[:, :-1] = np.cumsum(np.reshape(between, (len(later), -1))[:, ::-1], axis=1)[:, ::-1]
            unit = -sum((later[nodes, dates.searchsorted(at)] * by).sum(axis=1) for at, by in edges)
            values += unit * self.payment * (self.share if spouse else 1)
        return values


def _with_middle(ends: Floats) -> Floats:
    return np.stack([ends[:, 0], (ends[:, 0] + ends[:, 1]) / 2, ends[:, 1]], axis=1)


def model_points(policies: pl.DataFrame, basis: Basis) -> list[Points]:
    """Sort policies, already placed on the basis, into model points."""
    age, frequency = pl.col("age"), pl.col("frequency")
    select = pl.col("duration") < basis.select_period
    within = ["select", "period_age", "cohort", "select_age", "select_duration"]
    keyed = policies.with_row_index("_row").select(
        *ALIKE[:-1],
        *("_row", "age", "spouse_age", "spouse_share", "payment", "start", "end"),
        # Buckets close at their upper end, because a life exactly at the final age is still alive.
        whole_age=(age - INSTANT).ceil(),
        select=select,
        period_age=((age - INSTANT) * frequency).ceil(),
        cohort=(age - basis.time).floor(),
        # Selection adds kinks of its own, so a select life is its own model point.
        select_age=pl.when(select).then(age).otherwise(0.0),
        select_duration=pl.when(select).then("duration").otherwise(float(basis.select_period)),
    )
    # Sorting a million rows by one number is many times quicker than by all the keys.
    alike = pl.col("_row").min().over(ALIKE)
    keyed = (
        keyed.with_columns(kind=alike)
        .with_columns(bucket=pl.col("_row").min().over("kind", *within))
        .sort("age", maintain_order=True)
        .sort(pl.col("kind").cast(pl.Int64) * keyed.height + pl.col("bucket"), maintain_order=True)
        .with_columns(pl.col("bucket").rle_id())
    )
    column = {name: keyed[name].to_numpy() for name in keyed.columns if keyed[name].dtype.is_numeric()}
    ages, bucket = column["age"], column["bucket"].astype(np.int64)
    firsts = np.flatnonzero(np.diff(bucket, prepend=-1))
    ends = np.column_stack([ages[firsts], ages[np.append(firsts[1:], len(ages)) - 1]])
    spread = np.diff(ends)[bucket, 0]
    place = np.divide(ages - ends[bucket, 0], spread, out=np.zeros(len(ages)), where=spread > 0)
    kinds = np.append(
        np.flatnonzero(np.diff(column["kind"][firsts].astype(np.int64), prepend=-1)), len(firsts)
    )
    cuts = [cut for low, high in pairwise(kinds) for cut in range(low, high, MOST_BUCKETS)]
    bounds = np.append(firsts, len(ages))
    points = []
    for low, high in pairwise([*cuts, len(firsts)]):
        rows = slice(bounds[low], bounds[high])
        first = keyed.row(int(bounds[low]), named=True)
        durations = column["select_duration"][firsts[low:high]]
        points.append(
            Points(
                cover=first["benefit"] == "cover",
                frequency=first["frequency"],
                arrears=first["timing"] == "arrears",
                escalation=first["escalation"],
                table=first["table"],
                spouse_table=first["spouse_table"],
                spouse_gap=round(first["spouse_age"] - first["age"]),
                ages=ends[low:high],
                durations=durations if (durations < basis.select_period).any() else None,
                rows=column["_row"][rows].astype(np.int64),
                bucket=bucket[rows] - low,
                place=place[rows],
                payment=column["payment"][rows],
                share=column["spouse_share"][rows],
                start=column["start"][rows],
                end=column["end"][rows],
            )
        )
    return points
