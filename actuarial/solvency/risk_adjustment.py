"""The IFRS 17 risk adjustment, from one simulation of the run-off in which every source of risk acts at once.

Each simulation draws the hazards, and then every life's death on those very hazards. That is done by thinning: deaths
are proposed on the best-estimate table, hastened by the highest multiplier that the life can meet, and each is kept
with the chance that the multiplier of its month bears to that highest one.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Floats, Ints, tiles
from .blocks import LIVES_A_BLOCK, Simulation, generator
from .lifetimes import BITS, MONTHS, ExitSampler, random_integers
from .outcomes import MonthlyBook, Outcomes
from .quantiles import Subject, harrell_davis
from .revaluation import Revaluation
from .valuation import Book

# Simulations are taken this many cells of multipliers at a time.
MOST_CELLS = 25_000_000
SECTIONS = 20


class HazardRisk(Protocol):
    """A risk that moves every life's hazards."""

    def portfolio_changes(self, index: int, size: int) -> Mapping[int, np.ndarray]:
        """For a block of simulations, each table's relative change by age, year (or one for all) and simulation."""
        ...


class RunOffRisk(Simulation):
    """The present value of all that the book pays and receives.

    The first column is that value. Then comes, for each of `risks`, the expected value on its change alone; and last
    the best estimate plus what the deaths and lapses added to their simulation's expected value.
    """

    def __init__(
        self, book: Book, risks: Mapping[str, HazardRisk], *, pooled: Revaluation | None = None, seed: int = 0
    ) -> None:
        self.book = MonthlyBook(book)
        self.pooled = pooled or Revaluation.of(book)
        self.risks = dict(risks)
        self.seed = seed
        self.subjects = [Subject("run_off", None, None, book.best_estimate)] * (len(risks) + 2)

    def block(self, index: int, size: int) -> Floats:
        drawn = [risk.portfolio_changes(index, size) for risk in self.risks.values()]
        rng = generator(self.seed, "risk adjustment", index)
        batch = max(MOST_CELLS // self.pooled.mu.size, 16)
        rows = []
        for runs in tiles(size, batch):
            changes = [{table: change[..., runs] for table, change in each.items()} for each in drawn]
            rows.append(self._batch(changes, runs.stop - runs.start, rng))
        return np.concatenate(rows)

    def _batch(self, changes: list[dict[int, np.ndarray]], size: int, rng: np.random.Generator) -> Floats:
        pooled = self.pooled
        multipliers = np.ones((*pooled.mu.shape, size), dtype=np.float32)
        for change in changes:
            for place, table in enumerate(pooled.tables):
                multipliers[place] *= 1 + change[table]
        expected = pooled.values({table: multipliers[place] - 1 for place, table in enumerate(pooled.tables)})
        failed = ~np.isfinite(expected) | ~np.isfinite(multipliers).all(axis=(0, 1, 2))
        multipliers[..., failed] = 1

        hazards = _MovedHazards(self.book, pooled.tables, multipliers, rng)
        total = np.zeros(size)
        for first in range(0, self.book.lives, LIVES_A_BLOCK):
            for outcomes in self.book.outcomes(first, LIVES_A_BLOCK):
                total += hazards.values(outcomes)
        total[failed] = np.nan
        alone = [pooled.values(change) for change in changes]
        return np.column_stack([total, *alone, total - expected + pooled.best_estimate])

    def __repr__(self) -> str:
        return f"RunOffRisk({self.book.lives:,} lives; {', '.join([*self.risks, 'idiosyncratic'])})"


class _MovedHazards:
    """Draws deaths on the book's hazards times `multipliers`, which go by table, age, year and simulation."""

    def __init__(
        self, book: MonthlyBook, tables: tuple[int, ...], multipliers: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.basis = book.basis
        self.tables = np.array(tables)
        self.rng = rng
        _, self.ages, self.years, self.size = multipliers.shape
        self.multipliers = multipliers.reshape(-1)
        # A life keeps to two neighbouring diagonals, named by the age at which they meet the first year, plus 1.
        highest = np.full((len(tables), self.ages + 2, self.size), 1e-9, dtype=np.float32)
        for year in range(min(self.years, self.ages + 1)):
            row = max(year - 1, 0)
            diagonals = highest[:, row - year + 1 : self.ages - year + 1]
            np.maximum(diagonals, multipliers[:, row:, year], out=diagonals)
        self.highest = np.maximum(highest[:, :-1], highest[:, 1:])

    def values(self, outcomes: Outcomes) -> Floats:
        """These policies' total in each simulation."""
        policies = outcomes.policies
        member = self._last_dates(outcomes.member, outcomes.life, policies["table"], policies["age"])
        spouse = lapse = None
        if outcomes.spouse is not None:
            spouse = self._last_dates(
                outcomes.spouse, outcomes.life, policies["spouse_table"], policies["spouse_age"]
            )
        if outcomes.in_force is not None:
            uniform = random_integers(self.rng.bit_generator, len(member), self.size)
            lapse = ExitSampler(outcomes.in_force, self.size).last_dates(uniform, slice(None))
        return outcomes.values(slice(None), member, spouse, lapse)

    def _last_dates(self, survival: Floats, lives: Ints, tables: Ints, ages: Floats) -> Ints:
        """By policy and simulation, as places in the flattened table. One person's policies have the same date."""
        keys = np.column_stack([lives, tables, ages])
        _, first, person = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        places = self._thinned(survival[first], tables[first], ages[first])
        return places[person] + ((np.arange(len(lives)) - person) * survival.shape[1])[:, None]

    def _thinned(self, survival: Floats, tables: Ints, ages: Floats) -> Ints:
        table = self.tables.searchsorted(tables)
        height = ages - self.basis.ages[0]
        start = self.basis.time - self.basis.years[0]
        middles = (np.arange(survival.shape[1]) + 0.5) / MONTHS
        rows = np.clip(height[:, None] + middles, 0, self.ages - 1).astype(np.int64)
        columns = np.minimum(start + middles, self.years - 1).astype(np.int64)
        cells = (((table[:, None] * self.ages + rows) * self.years + columns) * self.size).ravel()
        # Nobody passes the final age, and after the last date a death no longer matters.
        final = np.column_stack([survival[:, 1:] == 0, np.ones(len(survival), dtype=bool)]).ravel()

        diagonal = np.clip(np.floor(height - start) + 1, 0, self.ages).astype(np.int64)
        highest = self.highest[table, diagonal]
        exits = ExitSampler(survival, self.size)
        hazard = self.rng.standard_exponential(highest.shape) / highest
        places = exits.last_dates(_dead_by(hazard), slice(None))

        found = places.reshape(-1)
        hazard = hazard.ravel()
        highest = highest.ravel()
        proposed = np.flatnonzero(~final[found])
        while len(proposed):
            multiplier = self.multipliers[cells[found[proposed]] + proposed % self.size]
            again = proposed[self.rng.random(len(proposed)) * highest[proposed] >= multiplier]
            hazard[again] += self.rng.standard_exponential(len(again)) / highest[again]
            found[again] = exits.last_dates_of(again // self.size, _dead_by(hazard[again]))
            proposed = again[~final[found[again]]]
        return places


def _dead_by(hazard: Floats) -> np.ndarray:
    """The chance of death by this integrated hazard, as the integer that `ExitSampler` takes."""
    return ((1 - np.exp(-hazard)) * (2.0**BITS - 1)).astype(np.uint32)


@dataclass(frozen=True)
class Adjustment:
    """A risk adjustment, the confidence level that it stands for, and the simulation error of each."""

    amount: float
    level: float
    amount_standard_error: float | None
    level_standard_error: float | None


def excess_at(values: Floats, level: float) -> float:
    """The quantile of the simulated values less their mean."""
    return harrell_davis(values, level)[0] - float(values.mean())


def adjustment_at(values: Floats, level: float) -> Adjustment:
    """That excess, with an error from its spread over sections of the simulations."""
    # The mean and the quantile err together, so the quantile's own error would overstate that of their gap.
    spread = np.std([excess_at(part, level) for part in np.array_split(values, SECTIONS)], ddof=1)
    return Adjustment(excess_at(values, level), level, float(spread / SECTIONS**0.5), None)


def level_of(values: Floats, amount: float) -> Adjustment:
    """The share of the simulated values that are within this amount above their mean."""
    level = float(np.mean(values <= values.mean() + amount))
    return Adjustment(amount, level, None, (level * (1 - level) / len(values)) ** 0.5)
