"""The cells that a fit uses, in one row, with their place on each axis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from ..arrays import Floats, Ints
from ..errors import FitError
from ..experience import Experience
from .likelihood import Scale, on_scale, refuse_excess_deaths, to_predictor

Axis = Literal["age", "year", "cohort", "group"]

_MENDS: dict[Axis, str] = {
    "age": "Narrow the ages.",
    "year": "Widen the ages, or give that year weight 0.",
    "cohort": "Raise `clip_cohorts`, or give that cohort weight 0.",
    "group": "Leave that group out.",
}


class Cells:
    """The weighted cells of one experience, or of several groups on the same ages and years.

    `levels` are the ages, years, cohorts and groups that have weight, and `index` places each cell among them.
    `places` are the levels' positions along the whole axis.
    """

    def __init__(self, groups: Sequence[Experience], weights: Floats, scale: Scale) -> None:
        groups = [on_scale(group, scale) for group in groups]
        grid = np.array([weights * group.observed for group in groups])
        if scale == "logit_q":
            for group, used in zip(groups, grid, strict=True):
                refuse_excess_deaths(group, used)
        self.scale: Scale = scale
        self.ages, self.years = groups[0].ages, groups[0].years
        self.centres = groups[0].centres
        self.used = grid > 0
        self.weights = grid[self.used]
        # One group with every cell, the usual case, is summed as a matrix.
        self._whole = len(self.weights) == weights.size and len(groups) == 1
        self.deaths = np.array([group.deaths for group in groups])[self.used]
        self.exposure = np.array([group.exposure for group in groups])[self.used]
        group, age, year = np.nonzero(self.used)
        self.levels: dict[Axis, Ints] = {}
        self.index: dict[Axis, Ints] = {}
        self.places: dict[Axis, Ints] = {}
        self._place("group", group, 0)
        self._place("age", age, self.ages[0])
        self.levels["age"] = self.ages[self.places["age"]]
        self._place("year", year, self.years[0])
        self._place("cohort", year - age + len(self.ages) - 1, self.years[0] - self.ages[-1])

    def _place(self, axis: Axis, offsets: Ints, first: int) -> None:
        present = np.bincount(offsets) > 0
        self.places[axis] = np.flatnonzero(present)
        self.levels[axis] = first + self.places[axis]
        self.index[axis] = offsets if present.all() else (np.cumsum(present) - 1)[offsets]

    def total(self, axis: Axis, values: Floats) -> Floats:
        """Sum values of cells for each level of an axis."""
        if self._whole and axis in ("age", "year"):
            grid = values.reshape(len(self.ages), -1)
            return grid @ np.ones(grid.shape[1]) if axis == "age" else np.ones(len(grid)) @ grid
        return np.asarray(np.bincount(self.index[axis], values, len(self.levels[axis])), dtype=float)

    def crossed(self, rows: Axis, columns: Axis, values: Floats) -> Floats:
        """Sum values of cells for each pair of levels of two axes."""
        shape = len(self.levels[rows]), len(self.levels[columns])
        if self._whole and {rows, columns} == {"age", "year"}:
            return values.reshape(shape) if rows == "age" else values.reshape(shape[::-1]).T
        places = self.index[rows] * shape[1] + self.index[columns]
        return np.asarray(np.bincount(places, values, shape[0] * shape[1]), dtype=float).reshape(shape)

    def of(self, axis: Axis) -> Ints:
        """Each cell's age, year, cohort or group."""
        return self.levels[axis][self.index[axis]]

    def require_deaths(self, axis: Axis) -> None:
        """A level with a parameter of its own needs a death, or the estimate is minus infinity."""
        empty = self.levels[axis][self.total(axis, self.deaths) == 0]
        if axis == "age" and len(self.levels["age"]) < len(self.ages):
            empty = np.union1d(empty, np.setdiff1d(self.ages, self.levels["age"]))
        if empty.size:
            others = f" (nor have {empty.size - 1} more)" if empty.size > 1 else ""
            raise FitError(
                f"The {axis} {empty[0]} has no deaths in any cell with weight{others}, so its effect has "
                f"no estimate. {_MENDS[axis]}"
            )

    def rough(self) -> tuple[Floats, Floats]:
        """Crude predictors and their precision. Half a death is added, for starting values only."""
        deaths = self.deaths + 0.5
        rate = deaths / (self.exposure + 1 if self.scale == "logit_q" else self.exposure)
        return to_predictor(rate, self.scale), self.weights * deaths


def with_crude_rates(experience: Experience, weights: Floats, scale: Scale) -> tuple[Floats, tuple[str, ...]]:
    """Weights for a method that takes the log or logit of each crude rate, and a count of what it loses."""
    finite = np.isfinite(to_predictor(on_scale(experience, scale).rates, scale))
    lost = int(((weights > 0) & ~finite).sum())
    what = "no deaths or no survivors" if scale == "logit_q" else "no deaths"
    note = f"The least squares leave out {lost} cell{'s' * (lost != 1)} with {what}, for want of a logarithm."
    return weights * finite, (note,) if lost else ()
