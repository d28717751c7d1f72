"""The best estimate of a book of policies, life by life, and its yearly cash flows."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from ..arrays import Floats, Frame
from ..errors import InputError
from ..interest import Interest, discount
from ..table import MortalityTable
from .basis import Basis, Group
from .points import model_points
from .policies import complete, place_on


class Book:
    """Policies in force, with the table and the interest that they are valued on.

    `policies` needs the columns sex, age (exact) and amount (a year's pension, or the sum assured). It may have
    benefit (annuity or cover), frequency, timing, deferred and term (in years), escalation, spouse_share, life,
    group, spouse_group and duration. `time` is the valuation date as a decimal year, and `age_gap` the whole
    years by which a husband is older than his wife.
    """

    def __init__(
        self,
        policies: Frame,
        table: Frame | MortalityTable | Mapping[Group, MortalityTable],
        *,
        time: float,
        interest: Interest,
        age_gap: int = 3,
        young_lives: Literal["refuse", "first_age"] = "refuse",
    ) -> None:
        if age_gap % 1:
            raise InputError("The age gap between spouses must be a whole number of years.")
        if young_lives not in ("refuse", "first_age"):
            raise InputError(f"young_lives is 'refuse' or 'first_age', not {young_lives!r}.")
        given = complete(policies)
        youngest = max(int(given["age"].to_numpy().min()) - abs(age_gap), 0)
        basis = Basis.of(table, time, from_age=youngest if young_lives == "first_age" else None)
        self.interest = interest
        self.policies = place_on(given, basis, age_gap)
        self.basis = basis.between(youngest, max(int(self.policies["last_year"].to_numpy().max()), int(time)))
        self.points = model_points(self.policies, self.basis)
        horizon = max(points.times[-1 if points.arrears else -2] for points in self.points)
        discount(interest, [horizon])
        self.years = max(int(np.ceil(points.times[-1])) for points in self.points)

    def values_on(self, basis: Basis) -> Floats:
        """Each policy's value on changed hazards."""
        values = np.empty(self.policies.height)
        for points in self.points:
            values[points.rows] = points.values(basis, self.interest)
        return values

    @cached_property
    def values(self) -> Floats:
        """Each policy's present value, in the order given."""
        return self.values_on(self.basis)

    @property
    def best_estimate(self) -> float:
        return float(self.values.sum())

    def cash_flows(self) -> pl.DataFrame:
        """Expected payments in each year after the valuation, and their present value."""
        return self._cash_flows.clone()

    @cached_property
    def _cash_flows(self) -> pl.DataFrame:
        flows = {name: np.zeros(self.years) for name in ("annuities", "spouses", "claims", "present_value")}
        for points in self.points:
            lives, worth = points.survival(self.basis), points.worth(self.interest)
            year = np.arange(len(worth)) // points.frequency
            for leg in points.legs:
                paid = leg.sign * (points.amounts(leg.spouse) * leg.dates(leg.alive(*lives))).sum(axis=(0, 1))
                name = "claims" if points.cover else "spouses" if leg.spouse else "annuities"
                flows[name] += np.bincount(year, paid * points.growth, self.years)
                flows["present_value"] += np.bincount(year, paid * worth, self.years)
        return pl.DataFrame({"year": np.arange(1, self.years + 1), **flows})

    def __repr__(self) -> str:
        return f"Book({self.policies.height:,} policies, best estimate {self.best_estimate:,.2f})"
