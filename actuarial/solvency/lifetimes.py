"""Dates of death and of lapse, to the month, from random integers."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints, tiles
from .hazards import INSTANT, HazardGrid
from .lifelines import Lifelines

MONTHS = 12
BITS = 32


def random_integers(rng: np.random.BitGenerator, rows: int, size: int) -> np.ndarray:
    """Uniform on the numbers of `BITS` bits."""
    count = rows * size
    return np.asarray(rng.random_raw((count + 1) // 2)).view(np.uint32)[:count].reshape(rows, size)


class Lifetimes:
    """H at monthly dates is linear in age within a month of age and a year of birth, so two ages give the rest."""

    def __init__(
        self, basis: HazardGrid, tables: Ints, ages: Floats, durations: Floats | None, times: Floats
    ) -> None:
        select = np.zeros(len(ages), dtype=bool) if durations is None else durations < basis.select_period
        month = np.ceil((ages - INSTANT) * MONTHS)
        born = np.floor(ages - basis.time)
        alone = np.cumsum(select) * select
        keys = np.column_stack([tables, month, born, alone]).astype(np.int64)
        buckets, first, self.bucket = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        ends = np.column_stack([ages[first], ages[first]])
        np.minimum.at(ends[:, 0], self.bucket, ages)
        np.maximum.at(ends[:, 1], self.bucket, ages)
        spread = np.diff(ends)[self.bucket, 0]
        self.place = np.divide(ages - ends[self.bucket, 0], spread, out=np.zeros(len(ages)), where=spread > 0)
        # Without a table there is no such life: it never dies, and is owed nothing.
        self.level, self.slope = np.zeros((2, len(ends), len(times)))
        for table in np.unique(tables[tables >= 0]):
            chosen = np.flatnonzero(buckets[:, 0] == table)
            for part in (chosen[piece] for piece in tiles(len(chosen), 48)):
                entered = None if durations is None else np.repeat(durations[first[part]], 2)
                lifelines = Lifelines(basis, int(table), ends[part].ravel(), times, entered)
                hazard = lifelines.integrated().reshape(len(part), 2, -1)
                self.level[part] = np.where(
                    basis.within_table(table, ends[part, 0], times), -hazard[:, 0], -np.inf
                )
                self.slope[part] = hazard[:, 0] - hazard[:, 1]

    def survival(self, rows: Ints, width: int) -> Floats:
        """By life and monthly date."""
        bucket = self.bucket[rows]
        exponent = self.slope[bucket, :width] * self.place[rows, None]
        exponent += self.level[bucket, :width]
        return np.exp(exponent, out=exponent)


class ExitSampler:
    """Finds each life's last date alive, or in force, from a random integer, by a guide to all their thresholds."""

    def __init__(self, survival: Floats, simulations: int) -> None:
        lives, width = survival.shape
        self.shift = BITS - int(np.clip(np.log2(simulations), 10, 12))
        self.offsets = (np.arange(lives, dtype=np.int64) << BITS)[:, None]
        self.cells = self.offsets >> self.shift
        thresholds = np.empty((lives, width), dtype=np.int64)
        thresholds[:, :-1] = 2.0**BITS + 0.5 - survival[:, 1:] * 2.0**BITS
        thresholds[:, -1] = 1 << BITS
        np.maximum.accumulate(thresholds, axis=1, out=thresholds)
        # The highest number that leaves a life dead by the next date; and by the anniversary.
        self.limits = (thresholds - 1).astype(np.uint32).ravel()
        self.first_year = (thresholds[:, MONTHS - 1, None] - 1).clip(0).astype(np.uint32)
        thresholds += self.offsets
        self.thresholds = thresholds.ravel()
        ends = (self.thresholds + ((1 << self.shift) - 1)) >> self.shift
        self.guide = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))

    def last_dates(self, uniform: np.ndarray, rows: slice) -> Ints:
        """Places in the flattened tables [life, date]."""
        found = self.guide.take((uniform >> self.shift) + self.cells[rows], mode="wrap")
        flat, drawn = found.ravel(), uniform.ravel()
        later = (drawn > self.limits.take(flat, mode="wrap")).nonzero()[0]
        drawn = drawn[later]
        moved = flat[later] + 1
        rest = (drawn > self.limits[moved]).nonzero()[0]
        moved[rest] = self.last_dates_of(self.thresholds[moved[rest]] >> BITS, drawn[rest])
        flat[later] = moved
        return found

    def last_dates_of(self, lives: Ints, uniform: np.ndarray) -> Ints:
        """The same for a few numbers, each for one life, by a plain search."""
        return self.thresholds.searchsorted((lives << BITS) + uniform, side="right")
