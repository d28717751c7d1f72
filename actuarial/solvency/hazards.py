"""Integrated hazards for lives of any exact age, from tables that are constant within age-year cells.

Integrated along lifelines, such a hazard is linear on each Lexis triangle. So its values at whole ages and
years (the lattice) give it exactly everywhere, as a weighted sum of a triangle's three corners.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from ..arrays import Floats, Frame, Ints, as_polars
from ..errors import InputError
from ..table import MortalityTable

Group = tuple[str | None, str | None]
"""A sex and a risk group. None stands for any."""

# Stands in for an infinite hazard before the final age: nobody survives it, yet it can be summed.
CERTAIN = 1e3
INSTANT = 1e-9


def tables_by_group(rates: Frame) -> dict[Group, MortalityTable]:
    """Split a table frame by sex and group."""
    frame = as_polars(rates, ["age"])
    frame = frame.with_columns(
        (pl.col(key) if key in frame.columns else pl.lit(None)).cast(pl.String).alias(key)
        for key in ("sex", "group")
    )
    parts = frame.partition_by("sex", "group", as_dict=True)
    return {(sex, group): MortalityTable.from_frame(rows) for (sex, group), rows in parts.items()}


def lattice(mu: Floats) -> Floats:
    """Sum hazards [group, age, year, ...] along diagonals, up to each whole age and year."""
    groups, ages, years, *batch = mu.shape
    sums = np.empty((groups, ages + 1, years + 1, *batch))
    sums[:, 0] = sums[:, :, 0] = 0
    for age in range(ages):
        np.add(sums[:, age, :-1], mu[:, age], out=sums[:, age + 1, 1:])
    return sums


class Diagonals(NamedTuple):
    """Where some lives read a lattice."""

    nodes: Ints
    """Flat places, by year after the valuation and node."""
    weights: Floats
    """By life, node and date within the year."""
    dates: int


@dataclass(frozen=True, eq=False)
class HazardGrid:
    """The hazards of every group on one grid, from the year of the valuation on."""

    groups: tuple[Group, ...]
    ages: Ints
    years: Ints
    mu: Floats
    """By group, age and year; zero from a group's final age on."""
    first_ages: Ints
    final_ages: Ints
    time: float
    """The valuation date, as a decimal calendar year."""
    select_mu: Floats | None = None
    """By year of selection, group, age and year."""

    @classmethod
    def of(
        cls,
        tables: Frame | MortalityTable | Mapping[Group, MortalityTable],
        time: float,
        *,
        from_age: int | None = None,
    ) -> HazardGrid:
        """Lay closed tables side by side. Down to `from_age`, younger lives take the first age's rates."""
        if isinstance(tables, MortalityTable):
            tables = {(tables.sex, None): tables}
        elif not isinstance(tables, Mapping):
            tables = tables_by_group(tables)
        keys = tuple(sorted(tables, key=str))
        every = [tables[key] for key in keys]
        final = np.array([_final_age(table) for table in every])
        first = np.array([table.ages[0] for table in every])
        first = first if from_age is None else np.minimum(first, from_age)
        ages = np.arange(first.min(), final.max() + 1)
        years = _years(every, time, len(ages))
        periods = max(0 if table.select_mu is None else table.select_mu.shape[2] for table in every)

        def laid(duration: int | None) -> Floats:
            layers = [
                table.hazard(
                    np.clip(ages, table.ages[0], table.ages[-1])[:, None],
                    years[None, :],
                    duration,
                )
                for table in every
            ]
            return np.where((ages < final[:, None])[..., None], np.minimum(layers, CERTAIN), 0.0)

        select = np.stack([laid(duration) for duration in range(periods)]) if periods else None
        return cls(keys, ages, years, laid(None), first, final, time, select)

    @property
    def select_period(self) -> int:
        return 0 if self.select_mu is None else len(self.select_mu)

    def find(self, sex: str | None, group: str | None) -> int | None:
        """The place of the table for this sex and group, or of one that holds for any."""
        keys = ((sex, group), (sex, None), (None, group), (None, None))
        return next((self.groups.index(key) for key in keys if key in self.groups), None)

    def with_q(self, change: Callable[[Floats], Floats]) -> HazardGrid:
        """Change every death probability below the final age, to at most 1."""

        def changed(mu: Floats) -> Floats:
            with np.errstate(divide="ignore"):
                new = -np.log1p(-np.clip(change(-np.expm1(-mu)), 0, 1))
            return np.minimum(new, CERTAIN) * (self.ages < self.final_ages[:, None])[..., None]

        select = None if self.select_mu is None else changed(self.select_mu)
        return replace(self, mu=changed(self.mu), select_mu=select)

    def between(self, age: int, last_year: int) -> HazardGrid:
        """The same without the younger ages and later years, which no policy needs."""
        cells = np.s_[..., max(age - int(self.ages[0]), 0) :, : last_year - int(self.years[0]) + 1]
        select = None if self.select_mu is None else self.select_mu[cells].copy()
        ages, years = self.ages[cells[1]], self.years[cells[2]]
        return replace(self, ages=ages, years=years, mu=self.mu[cells].copy(), select_mu=select)

    def corners(self, ages: Floats, times: Floats) -> list[tuple[Ints, Ints, Floats]]:
        """Lattice rows, columns and weights for lives now aged `ages`, after `times` years."""
        height = np.clip(ages - self.ages[0] + times, 0, len(self.ages))
        row = np.minimum(height.astype(np.int64), len(self.ages) - 1)
        up = height - row
        width = np.clip(self.time - self.years[0] + times, 0, len(self.years))
        column = np.minimum(width.astype(np.int64), len(self.years) - 1)
        along = width - column
        above = up >= along
        return [
            (row, column, 1 - np.maximum(up, along)),
            (row + above, column + ~above, np.abs(up - along)),
            (row + 1, column + 1, np.minimum(up, along)),
        ]

    @cached_property
    def _lattice(self) -> Floats:
        return lattice(self.mu)

    @cached_property
    def axes(self) -> tuple[float, ...]:
        """Grids that agree in these have the same `diagonals`."""
        return self.time, int(self.ages[0]), len(self.ages), int(self.years[0]), len(self.years)

    def diagonals(self, ages: Floats, times: Floats) -> Diagonals:
        """For lives of these ages, and dates from 0 that divide each year evenly."""
        height, width = len(self.ages) + 1, len(self.years) + 1
        frequency = round(1 / times[1])
        # Each later year repeats the first one's weights, one step further along the diagonals.
        corners = self.corners(ages[:, None], np.arange(frequency)[None] / frequency)
        places = np.array([row * width + column for row, column, _ in corners]).reshape(3, -1)
        nodes = np.flatnonzero(np.bincount(places.ravel()))
        weights = np.zeros((places.shape[1], len(nodes)))
        weights[np.arange(len(weights)), nodes.searchsorted(places)] = [by.ravel() for *_, by in corners]
        room = np.minimum(height - 1 - nodes // width, width - 1 - nodes % width)
        steps = np.minimum(np.arange(-(-len(times) // frequency))[:, None], room)
        by_life = np.ascontiguousarray(weights.reshape(len(ages), frequency, -1).mT)
        return Diagonals(nodes + steps * (width + 1), by_life, len(times))

    def survival(self, group: int, diagonals: Diagonals) -> Floats:
        """On the ultimate hazards, by life and date. `within_table` has the final age."""
        nodes, weights, dates = diagonals
        levels = (self._lattice[group].take(nodes) @ weights).reshape(len(weights), -1)
        exponent = levels[:, :1] - levels[:, :dates]
        return np.exp(exponent, out=exponent)

    def within_table(self, group: int, ages: Floats, times: Floats) -> np.ndarray:
        """By life and time, whether the final age, where every life ends, has not yet been passed."""
        return times <= (self.final_ages[group] + INSTANT - ages)[:, None]


def _final_age(table: MortalityTable) -> int:
    closed = np.isinf(table.mu).all(axis=1)
    if not closed.any():
        raise InputError(
            f"The table ends at age {table.ages[-1]} without q = 1, so lives cannot be valued on it. Close it."
        )
    return int(table.ages[closed][0])


def _years(tables: list[MortalityTable], time: float, span: int) -> Ints:
    dated = [table.years for table in tables if table.years is not None]
    year = int(time)
    if not dated:
        return np.arange(year, year + span + 1)
    first, last = max(years[0] for years in dated), min(years[-1] for years in dated)
    if not first <= year <= last:
        raise InputError(
            f"The valuation falls in {year}, but the table covers the years {first}-{last}. "
            "Change the valuation date, or the table's years."
        )
    return np.arange(year, min(last, year + span) + 1)
