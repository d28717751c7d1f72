"""Integrated hazards life by life, for lives that share no model point.

A life's hazard changes on three dates of each year: its birthday, the anniversary of its selection and 1 January.
They cut every year after the valuation into the same four spells, in each of which the life is in one cell.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from .hazards import HazardGrid


class Lifelines:
    """The cells that some lives of one table pass through, up to dates from 0 that divide each year evenly."""

    def __init__(
        self, basis: HazardGrid, table: int, ages: Floats, times: Floats, durations: Floats | None = None
    ) -> None:
        self.basis = basis
        self.dates = len(times)
        frequency = round(1 / times[1])
        period = basis.select_period

        clocks = np.empty((3, len(ages)))
        clocks[0] = ages - basis.ages[0]
        clocks[1] = basis.time - basis.years[0]
        clocks[2] = period if durations is None else np.minimum(durations, period)
        edges = np.zeros((len(ages), 5))
        edges[:, 1:4] = np.sort(1 - clocks % 1, axis=0).T
        edges[:, 4] = 1
        self.lengths = np.diff(edges)
        # By life, spell and date of the year: how much of the spell has passed.
        self.passed = np.clip(
            np.arange(frequency) / frequency - edges[:, :-1, None], 0, self.lengths[..., None]
        )

        middles = edges[:, :-1] + self.lengths / 2
        age, year, duration = np.floor(clocks[..., None] + middles).astype(np.int32)
        # The arrays below run over years after the valuation, lives and spells.
        later = np.arange(-(-self.dates // frequency), dtype=np.int32)[:, None, None]
        rows = np.clip(age + later, 0, len(basis.ages) - 1) + table * len(basis.ages)
        self.cells = rows * len(basis.years) + np.minimum(year + later, len(basis.years) - 1)
        select_year = duration + later[: max(period - int(duration.min()), 0)]
        self.select = select_year < period
        self.select_cells = (select_year * basis.mu.size + self.cells[: len(select_year)])[self.select]

    def integrated(self) -> Floats:
        """H by life and date."""
        mu = self.basis.mu.take(self.cells)
        if self.basis.select_mu is not None:
            mu[: len(self.select)][self.select] = self.basis.select_mu.take(self.select_cells)
        yearly = np.einsum("yls,ls->ly", mu[:-1], self.lengths)
        hazard = mu.transpose(1, 0, 2) @ self.passed
        hazard[:, 1:] += np.cumsum(yearly, axis=1)[..., None]
        return hazard.reshape(len(hazard), -1)[:, : self.dates]

    def add_select_slopes(self, weights: Floats, slopes: Floats) -> None:
        """Add the slope of the sum of `weights` times H, by life and date, in each of the basis's select hazards."""
        years, lives, _ = self.cells.shape
        frequency = self.passed.shape[-1]
        by_year = np.pad(weights, ((0, 0), (0, years * frequency - self.dates))).reshape(lives, years, -1)
        totals = by_year.sum(axis=-1)
        in_later_years = totals.sum(axis=1, keepdims=True) - np.cumsum(totals, axis=1)
        exposed = by_year @ self.passed.mT + in_later_years[..., None] * self.lengths[:, None]
        early = exposed.transpose(1, 0, 2)[: len(self.select)]
        np.add.at(slopes.reshape(-1), self.select_cells, early[self.select])
