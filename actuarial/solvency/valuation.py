"""The best estimate of a book of policies, life by life, and its yearly cash flows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl

from ..arrays import Floats, Frame
from ..errors import InputError
from ..interest import Interest, discount
from ..table import MortalityTable
from .grouping import model_points
from .hazards import Group, HazardGrid
from .points import both_alive
from .policies import complete, place_on
from .streams import FLOWS, Flow, Schedules


class Book:
    """Policies in force, with the table and the interest that they are valued on.

    The best estimate is benefits plus expenses less premiums, and may be negative. `time` is the valuation date as
    a decimal year, and `age_gap` the whole years by which a husband is older than his wife. `policies` needs the
    columns sex, age (exact) and amount (a year's pension, or the sum assured). Times are in years. It may have:

    - for any policy: benefit (annuity or cover), frequency, term (still to run), escalation, life, group,
      duration (since selection), expense (a year) and expense_inflation;
    - for annuities: timing, deferred, revaluation (in deferment), guarantee (from the next payment), revisable,
      spouse_share or spouse_amount, spouse_age and spouse_group;
    - for cover: premium (a year), premium_expense (a share of it), lapse (a year) and policy_duration (since
      issue, if that is not `duration`).

    A rate that changes from year to year is a list under `schedules`, whose last rate holds for good. Its name goes
    in the column escalation_schedule or revaluation_schedule (by year after the valuation), or lapse_schedule (by
    policy year).

    Args:
        policies: A frame with a row for each policy.
        table: One table for all; a dict of tables by (sex, group), with group None for a whole sex; or a run's
            `table` frame.
        time: The valuation date as a decimal year.
        interest: An annual effective rate, or a `YieldCurve`.
        age_gap: The whole years by which a husband is older than his wife.
        young_lives: `first_age` lends the table's first rates to a life below that age; `refuse` does not.
        schedules: Lists of yearly rates, by name.

    Examples:
        >>> import polars as pl
        >>> from graduant.actuarial import Book, synthetic_table
        >>> pensions = pl.DataFrame({"sex": "male", "age": [65.0, 80.5], "amount": [12_000.0, 5_000.0]})
        >>> book = Book(pensions, synthetic_table("male"), time=2025.0, interest=0.03)
        >>> round(book.best_estimate, -2)
        206700.0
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
        schedules: Schedules | None = None,
    ) -> None:
        if age_gap % 1:
            raise InputError("The age gap between spouses must be a whole number of years.")
        if young_lives not in ("refuse", "first_age"):
            raise InputError(f"young_lives is 'refuse' or 'first_age', not {young_lives!r}.")
        self.interest = interest
        self.schedules = dict(schedules or {})
        given = complete(policies, self.schedules, age_gap)
        spouse_age = pl.when(pl.col("spouse_share") > 0).then("spouse_age")
        youngest = given.select(pl.min_horizontal(pl.col("age") - abs(age_gap), spouse_age).min()).item()
        youngest = max(int(youngest), 0)
        basis = HazardGrid.of(table, time, from_age=youngest if young_lives == "first_age" else None)
        self.policies = place_on(given, basis, self.schedules)
        self.basis = basis.between(youngest, max(int(self.policies["last_year"].to_numpy().max()), int(time)))
        self.points = model_points(self.policies, self.basis, self.schedules)
        horizon = max(points.times[-1 if points.terms.arrears else -2] for points in self.points)
        discount(interest, [horizon])
        self.years = max(int(np.ceil(points.times[-1])) for points in self.points)

    def values_on(self, basis: HazardGrid) -> Floats:
        """Each policy's value on changed hazards."""
        values = np.empty(self.policies.height)
        for points in self.points:
            values[points.rows] = points.values(basis, self.interest)
        return values

    def best_estimates_on(self, tables: Sequence[Mapping[Any, MortalityTable]]) -> list[float]:
        """The best estimate on each of some changed copies of the table, which keep its groups and final ages."""
        bases = [self._laid_out(each) for each in tables]
        totals = np.zeros(len(bases))
        for points in self.points:
            payable = points.payable(self.interest)
            for place, basis in enumerate(bases):
                alive = points.survival(basis)
                totals[place] += sum(np.vdot(worth, both_alive(key, alive)) for key, worth in payable.items())
        return totals.tolist()

    def _laid_out(self, tables: Mapping[Group, MortalityTable]) -> HazardGrid:
        """On this book's ages and years."""
        own = self.basis
        basis = HazardGrid.of(tables, own.time, from_age=int(own.ages[0]))
        basis = basis.between(int(own.ages[0]), int(own.years[-1]))
        if (basis.groups, basis.axes, *basis.final_ages) != (own.groups, own.axes, *own.final_ages):
            raise InputError("A changed table must keep the book's groups, final ages and years.")
        return basis

    @cached_property
    def values(self) -> Floats:
        """Each policy's present value, in the order given."""
        return self.values_on(self.basis)

    @property
    def best_estimate(self) -> float:
        return float(self.values.sum())

    def cash_flows(self) -> pl.DataFrame:
        """Expected benefits, premiums and expenses in each year after the valuation, and their net present value."""
        paid, present_values = self._yearly
        return pl.DataFrame(
            {
                "year": np.arange(1, self.years + 1),
                "annuities": paid["annuities"],
                "spouses": paid["spouses"],
                "claims": paid["claims"],
                "present_value": sum(present_values.values()),
                "premiums": 0 - paid["premiums"],
                "expenses": paid["expenses"],
            }
        )

    @property
    def present_values(self) -> Mapping[Flow, Floats]:
        """The present value of each year's payments of each kind. That of premiums is negative."""
        return self._yearly[1]

    @cached_property
    def _yearly(self) -> tuple[dict[Flow, Floats], dict[Flow, Floats]]:
        paid: dict[Flow, Floats] = {flow: np.zeros(self.years) for flow in FLOWS}
        present_values: dict[Flow, Floats] = {flow: np.zeros(self.years) for flow in FLOWS}
        for points in self.points:
            alive = points.survival(self.basis)
            for stream in points.streams:
                payments, worth = points.yearly(stream, alive, self.interest)
                paid[stream.flow][: len(payments)] += payments
                present_values[stream.flow][: len(worth)] += worth
        return paid, present_values

    def __repr__(self) -> str:
        return f"Book({self.policies.height:,} policies, best estimate {self.best_estimate:,.2f})"
