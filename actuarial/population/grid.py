"""An age-period-cohort model on its whole grid of ages and years, for many sets of parameters at once."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..arrays import Floats
from .cells import Axis
from .solver import Effect, Problem


def excess_deaths(predictor: Floats, deaths: Floats, exposure: Floats, logit: bool = False) -> Floats:
    """Actual less expected deaths. The predictor is overwritten."""
    rate = np.exp(predictor, out=predictor)
    if logit:
        rate /= 1 + rate
    rate *= exposure
    return np.subtract(deaths, rate, out=rate)


class FamilyGrid:
    """The predictor is columns by age times rows by year, plus a cohort term. Parameters are [version, parameter]."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        cells = problem.cells
        self.logit = cells.scale == "logit_q"
        ages, years = cells.used.shape[1:]
        self.lengths: dict[Axis, int] = {"age": ages, "year": years, "cohort": ages + years - 1}
        self.places = {
            axis: slice(None) if len(cells.levels[axis]) == length else cells.places[axis]
            for axis, length in self.lengths.items()
        }
        self.columns: list[Effect | Floats] = []
        self.rows: list[Effect | Floats] = []
        self.cohort = next((term for term in problem.terms if term.effect.axis == "cohort"), None)
        for term in problem.terms:
            if term.effect.axis == "age":
                self.columns.append(term.effect)
                self.rows.append(np.ones(years) if term.by_year is None else term.by_year)
            elif term.effect.axis == "year":
                self.columns.append(term.loading or (np.ones(ages) if term.by_age is None else term.by_age))
                self.rows.append(term.effect)

    def laid(self, values: Floats) -> Floats:
        """Values [..., cell] by age and year; 0 in cells without weight."""
        used = self.problem.cells.used[0]
        if used.all():
            return values.reshape(*values.shape[:-1], *used.shape)
        grid = np.zeros((*values.shape[:-1], used.size))
        grid[..., np.flatnonzero(used)] = values
        return grid.reshape(*values.shape[:-1], *used.shape)

    def on(self, factor: Effect | Floats, theta: Floats) -> Floats:
        """A factor at every level of its axis; 0 where a year or a cohort has no weight."""
        if not isinstance(factor, Effect):
            return factor[None]
        own = theta[:, self.problem.slots[factor]]
        own = own if factor.basis is None else own @ factor.basis.T
        if own.shape[1] == self.lengths[factor.axis]:
            return own
        values = np.zeros((len(theta), self.lengths[factor.axis]))
        values[:, self.places[factor.axis]] = own
        return values

    def _predictor(self, theta: Floats, columns: Floats, rows: Floats, cohort: Floats | None) -> Floats:
        single = rows.shape[-1] == 1
        result = np.einsum("srx,srt->sxt", columns, rows) if single else columns.swapaxes(1, 2) @ rows
        if self.cohort and cohort is not None:
            loading = self.cohort.loading
            effects = _on_grid(cohort, rows.shape[-1])
            result += effects if loading is None else effects * self.on(loading, theta)[..., None]
        return result

    def _columns(self, theta: Floats) -> Floats:
        return _stacked([self.on(column, theta) for column in self.columns], len(theta))

    def score(self, theta: Floats, years: slice, deaths: Floats, exposure: Floats) -> Floats:
        """The score of the cells in these years, whose weighted deaths and exposure are given."""
        count = len(theta)
        ages = self.lengths["age"]
        width = years.stop - years.start
        columns = self._columns(theta)
        rows = _stacked([self.on(row, theta)[:, years] for row in self.rows], count)
        born = slice(years.start, years.stop + ages - 1)
        cohort = self.on(self.cohort.effect, theta)[:, born] if self.cohort else None
        residuals = excess_deaths(self._predictor(theta, columns, rows, cohort), deaths, exposure, self.logit)
        score = np.zeros(theta.shape)

        def add(effect: Effect, sums: Floats, where: slice = slice(None)) -> None:
            own = score[:, self.problem.slots[effect]]
            if effect.basis is None and isinstance(self.places[effect.axis], slice):
                own[:, where] = sums
                return
            full = np.zeros((count, self.lengths[effect.axis]))
            full[:, where] = sums
            full = full[:, self.places[effect.axis]]
            own[:] = full if effect.basis is None else full @ effect.basis

        by_year = np.einsum("srx,sxt->srt", columns, residuals) if width == 1 else columns @ residuals
        by_age = None
        for place, (column, row) in enumerate(zip(self.columns, self.rows, strict=True)):
            if isinstance(row, Effect):
                add(row, by_year[:, place], years)
            if isinstance(column, Effect):
                if by_age is None:
                    by_age = (
                        rows * residuals.swapaxes(1, 2) if width == 1 else rows @ residuals.swapaxes(1, 2)
                    )
                add(column, by_age[:, place])
        if self.cohort and cohort is not None:
            if loading := self.cohort.loading:
                add(loading, np.einsum("sxt,sxt->sx", residuals, _on_grid(cohort, width)))
                residuals *= self.on(loading, theta)[..., None]
            add(self.cohort.effect, _diagonal_sums(residuals), born)
        return score

    def forecast(self, theta: Floats, paths: Mapping[Effect, Floats], clock: Floats, first: int) -> Floats:
        """The predictor [version, age, year] from the year in place `first` on, along the indices' whole paths."""
        middle = self.problem.cells.years.mean()
        rows = []
        for row in self.rows:
            if isinstance(row, Effect):
                rows.append(paths[row][:, first:])
            else:
                rows.append((clock[first:] - middle if np.ptp(row) else np.ones(len(clock) - first))[None])
        cohort = paths[self.cohort.effect][:, first:] if self.cohort else None
        return self._predictor(theta, self._columns(theta), _stacked(rows, len(theta)), cohort)


def _stacked(factors: list[Floats], count: int) -> Floats:
    result = np.empty((count, len(factors), factors[0].shape[-1]))
    for place, factor in enumerate(factors):
        result[:, place] = factor
    return result


def _on_grid(cohort: Floats, years: int) -> Floats:
    """Effects by year of birth, oldest first, seen by age and year."""
    ages = cohort.shape[1] - years + 1
    (version, step) = cohort.strides
    return as_strided(
        cohort[:, ages - 1 :], (len(cohort), ages, years), (version, -step, step), writeable=False
    )


def _diagonal_sums(cells: Floats) -> Floats:
    """Sums by year of birth, oldest first: each age's row is laid one place further along, and the rows added."""
    count, ages, years = cells.shape
    if years == 1:
        return cells[:, ::-1, 0]
    skewed = np.zeros((count, ages, ages + years - 1))
    version, row, cell = skewed.strides
    as_strided(skewed[:, 0, ages - 1 :], cells.shape, (version, row - cell, cell))[:] = cells
    return np.ones(ages) @ skewed
