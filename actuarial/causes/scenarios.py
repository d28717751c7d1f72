"""Stress scenarios by cause, age and duration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..errors import InputError
from ..table import MortalityTable, q_to_mu
from .rates import CauseRates, accumulate

ByAge: TypeAlias = float | Mapping[int, float]
ALL_CAUSES = "all"


@dataclass(frozen=True)
class Scenario:
    """A shock that starts now.

    `factors` multiply each cause's odds (modelled rates) or hazard (observed rates), for `years` or for ever;
    the key "all" multiplies every cause. `add` is a probability added in the first interval only, shared pro
    rata among the causes in `add_to`, or given to `each`. A mapping by age gives the value from each age on.
    """

    factors: Mapping[str, ByAge] = field(default_factory=dict)
    years: float | None = None
    add: ByAge = 0.0
    add_to: Sequence[str] = ()
    each: bool = False

    def shocked(self, rates: CauseRates) -> CauseRates:
        """The rates while the factors are in force."""
        rho = np.ones(rates.shape[1:])
        for cause, factor in self.factors.items():
            columns = slice(None) if cause == ALL_CAUSES else [rates.cause_at(cause)]
            rho[:, columns] *= _by_group(factor, rates, neutral=1)[:, None]
        shocked = replace(rates, m=rates.m * rho)
        if not rates.modelled:
            return shocked
        dying = (rates.crude * rho)[:, rates.closed]
        return shocked.with_crude(dying / (1 - rates.q[:, rates.closed] + dying.sum(axis=-1))[..., None])

    def added(self, rates: CauseRates) -> Floats:
        """The probability added to each cause, for a life that enters each age group now."""
        named = [rates.cause_at(cause) for cause in self.add_to] or range(len(rates.causes))
        hit = np.isin(np.arange(len(rates.causes)), named)
        weights = np.broadcast_to(hit.astype(float), rates.shape)
        if not self.each:
            struck = rates.m * hit
            weights = np.where(struck.sum(axis=-1, keepdims=True) > 0, struck, weights)
            weights = weights / weights.sum(axis=-1, keepdims=True)
        return weights * _by_group(self.add, rates, neutral=0)[:, None]

    def life_expectancy(
        self, rates: CauseRates, ages: Sequence[int] | None = None, *, endless_as_null: bool = False
    ) -> pl.DataFrame:
        """Period life expectancy of a life that meets the shock at each of these ages.

        A shock that leaves the open group without any cause is refused, unless `endless_as_null`.
        """
        endless = (self.shocked(rates).m[:, -1].sum(axis=-1) == 0) & (rates.q[:, -1] > 0)
        if rates.is_open and self.years is None and endless.any() and not endless_as_null:
            raise InputError("The scenario removes every cause of the open age group for ever. Leave one in.")
        frames = []
        for age in [int(rates.ages[0])] if ages is None else ages:
            crude, lived = self._course(rates, age)
            frames.append(rates.at_age(age, life_expectancy=accumulate(crude.sum(axis=-1), lived)))
        return pl.concat(frames)

    def causes_of_death(self, rates: CauseRates, age: int) -> pl.DataFrame:
        """The probability that a life which meets the shock at `age` dies of each cause."""
        crude, _ = self._course(rates, age)
        return pl.concat(
            rates.at_age(age, probability=accumulate(crude.sum(axis=-1), crude[..., at])).with_columns(
                cause=pl.lit(cause)
            )
            for at, cause in enumerate(rates.causes)
        )

    def _course(self, rates: CauseRates, age: int) -> tuple[Floats, Floats]:
        """Crude probabilities and years lived in each interval from `age` on."""
        if self.years is not None and not self.years > 0:
            raise InputError("A scenario lasts for a positive number of years, or for ever.")
        first = rates.group_at(age)
        closed = rates.closed
        shocked = self.shocked(rates)
        left = age + (np.inf if self.years is None else self.years) - rates.ages
        covered = np.zeros((len(rates.ages), 1))
        covered[closed, 0] = np.clip(left[closed] / rates.widths[closed], 0, 1)
        blend = replace(rates, m=covered * shocked.m + (1 - covered) * rates.m)
        crude, lived = blend.crude[:, first : closed.stop], blend.years_lived[:, first : closed.stop]
        added = self.added(rates)[:, first]
        if first < closed.stop:
            crude[:, 0] = _capped(crude[:, 0], added)
            lived[:, 0] = rates.widths[first] * (1 - (1 - rates.fractions[first]) * crude[:, 0].sum(axis=-1))
            added = np.zeros(added.shape)
        if not rates.is_open:
            return crude, lived
        tail = _open_group(rates.m[:, -1], shocked.m[:, -1], max(left[-1], 0), added)
        return np.concatenate([crude, tail[0]], axis=1), np.concatenate([lived, tail[1]], axis=1)

    def on_table(self, table: MortalityTable, rates: CauseRates, start: float) -> MortalityTable:
        """A table under the shock from the calendar time `start`, given the causes of one sex by year.

        Each hazard moves in the proportion that the shock moves the all-cause rate of its age group, in the
        nearest year of `rates`. The added probability falls in the twelve months after `start`.
        """
        if not rates.is_open:
            raise InputError(
                f"The deaths by cause end at age {rates.to_age}, so they cannot shock a table for the whole of "
                "life. Give deaths with an open age group."
            )
        # An undated table gains enough years for a life of any age, even one below its first.
        years = np.arange(table.ages[-1] + 2) + int(start) if table.years is None else table.years
        groups = np.maximum(np.searchsorted(rates.ages, table.ages, side="right") - 1, 0)
        known = rates.strata["year"].fill_null(0).to_numpy()
        cells = np.abs(known[:, None] - years).argmin(axis=0)[None, :], groups[:, None]
        before = rates.m.sum(axis=-1)[cells]
        after = self.shocked(rates).m.sum(axis=-1)[cells]
        ratio = np.divide(after, before, out=np.ones(before.shape), where=before > 0)
        if (blind := ~(before > 0)).any():
            # An age group without deaths has no mix of causes; the next older one that has lends its own.
            for row in range(len(groups) - 2, -1, -1):
                ratio[row] = np.where(blind[row], ratio[row + 1], ratio[row])
        ratio = 1 + (ratio - 1) * _in_force(years, start, self.years)
        added = self.added(rates).sum(axis=-1)[cells]
        first_year = _in_force(years, start, 1)

        def stress(mu: Floats) -> Floats:
            scaled = np.where(np.isinf(mu), 0, mu) * ratio
            raised = q_to_mu(np.minimum(-np.expm1(-scaled) + added, 1 - 1e-12))
            return np.where(np.isinf(mu), mu, scaled + first_year * (added > 0) * (raised - scaled))

        select = table.select_mu
        if select is not None:
            select = np.stack([stress(layer) for layer in np.moveaxis(select, 2, 0)], axis=2)
        return replace(table, years=years, mu=stress(table.mu), select_mu=select)


def _in_force(years: Ints, start: float, length: float | None) -> Floats:
    """The share of what is left of each calendar year that a shock covers."""
    opening = np.maximum(years, start)
    left = years + 1 - opening
    end = np.inf if length is None else start + length
    return np.clip(np.divide(end - opening, left, out=np.zeros(len(years)), where=left > 0), 0, 1)


def _open_group(central: Floats, shocked: Floats, left: float, added: Floats) -> tuple[Floats, Floats]:
    """The open group as constant hazards, cut after its first year and where the shock ends."""
    crude, lived = [], []
    cuts = sorted({0.0, 1.0, left, np.inf})
    for begin, length in zip(cuts, np.diff(cuts), strict=False):
        m = shocked if begin < left else central
        if begin < 1 and added.any():
            total = m.sum(axis=-1, keepdims=True)
            q = -np.expm1(-total)
            extra = q_to_mu(np.minimum(q + added.sum(axis=-1, keepdims=True), 1 - 1e-12)) - total
            m = m + extra * added / added.sum(axis=-1, keepdims=True)
        total = m.sum(axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            years = np.where(
                total == 0, length if length < np.inf else np.nan, -np.expm1(-total * length) / total
            )
        crude.append(m * years[:, None])
        lived.append(years)
    return np.stack(crude, axis=1), np.stack(lived, axis=1)


def _capped(crude: Floats, added: Floats) -> Floats:
    """Add no more deaths than there are survivors."""
    room = 1 - crude.sum(axis=-1, keepdims=True)
    wanted = added.sum(axis=-1, keepdims=True)
    return crude + added * np.divide(
        room, wanted, out=np.ones(room.shape), where=wanted > np.maximum(room, 0)
    )


def _by_group(value: ByAge, rates: CauseRates, neutral: float) -> Floats:
    values = np.full(len(rates.ages), float(neutral))
    for age, level in sorted(value.items()) if isinstance(value, Mapping) else [(0, value)]:
        if not 0 <= level < np.inf:
            raise InputError(f"A scenario's factors and additions cannot be negative, but one is {level:g}.")
        values[0 if age <= rates.ages[0] else rates.group_at(age) :] = level
    return values
