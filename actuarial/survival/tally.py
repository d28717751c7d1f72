"""Actual and expected deaths of individual lives, added up by age, year, duration or any factor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..lives import Lives, Spans
from ..table import MortalityTable

ACTUAL, EXPECTED, EXPOSURE, ACTUAL_AMOUNT, EXPECTED_AMOUNT, EXPECTED_SQUARE = range(6)
MOST_LEVELS = 100
DECILE = "amount decile"
Integrator: TypeAlias = Callable[[Spans], Floats]
"""H over spans that each lie within one year of age, one calendar year and one year of duration."""


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums by measure (`ACTUAL` and so on) and sex: in `cells` by age and year, in `durations` by duration."""

    lives: Lives
    sexes: list[str | None]
    sex: Ints
    """Each spell's position in `sexes`."""
    expected: Floats
    """Each spell's H."""
    cells: Floats
    durations: Floats

    def by(self, dimension: str) -> tuple[list[Any], Floats]:
        """The levels that have exposure, and the sums by measure, sex and level."""
        lives = self.lives
        if dimension in ("age", "year"):
            sums = self.cells.sum(axis=3 if dimension == "age" else 2)
            first = lives.ages[0] if dimension == "age" else (lives.years or (0, 0))[0]
            labels: list[Any] = list(range(first, first + sums.shape[2]))
        elif dimension == "duration":
            labels, sums = list(range(self.durations.shape[2])), self.durations
        else:
            labels, codes = amount_deciles(lives) if dimension == DECILE else factor_levels(lives, dimension)
            kept = codes >= 0
            measures = _measures(
                lives,
                np.flatnonzero(kept),
                lives.died[kept],
                self.expected[kept],
                (lives.exit - lives.entry)[kept],
            )
            sums = _sums(measures, (self.sex * len(labels) + codes)[kept], (len(self.sexes), len(labels)))
        seen = sums[EXPOSURE].sum(axis=0) > 0
        return [label for label, keep in zip(labels, seen, strict=True) if keep], sums[..., seen]

    def by_life(self) -> Floats:
        """The sums by measure and life."""
        lives = self.lives
        measures = _measures(
            lives, np.arange(len(lives)), lives.died, self.expected, lives.exit - lives.entry
        )
        return _sums(measures, lives.person, (lives.count,))


def factor_levels(lives: Lives, factor: str) -> tuple[list[str], Ints]:
    names, codes = lives.levels(factor)
    if len(names) > MOST_LEVELS:
        raise InputError(
            f"{factor} has {len(names):,} different values, too many to show one by one. Group it into classes."
        )
    return names, codes


def amount_deciles(lives: Lives) -> tuple[list[int], Ints]:
    """Tenths of the lives by their last amount, from 1; equal amounts stay together. A blank's code is -1."""
    known = lives.frame["amount"].is_not_null().to_numpy()
    last = np.full(lives.count, np.nan)
    order = np.flatnonzero(known)[np.argsort(lives.exit[known], kind="stable")]
    last[lives.person[order]] = lives.amount[order]
    last = last[~np.isnan(last)]
    limits = np.quantile(last, np.arange(1, 10) / 10)
    return list(range(1, 11)), np.where(known, np.searchsorted(limits, lives.amount), -1)


def _measures(lives: Lives, row: Ints, actual: Any, expected: Floats, exposure: Floats) -> list[Floats]:
    if not lives.has("amount"):
        return [actual, expected, exposure]
    amount = lives.amount[row]
    return [actual, expected, exposure, actual * amount, expected * amount, expected * amount * amount]


def _sums(measures: list[Floats], codes: Ints, shape: tuple[int, ...]) -> Floats:
    return np.array(
        [np.bincount(codes, values, int(np.prod(shape))).reshape(shape) for values in measures], float
    )


def tally(lives: Lives, integrator: Callable[[str | None, Lives], Integrator]) -> Tally:
    """Cut the spells into cells and add them up. `integrator` gives the hazard of the lives of one sex."""
    names, sex = lives.levels("sex") if lives.has("sex") else ([None], np.zeros(len(lives), np.int64))
    (youngest, oldest), (first, last) = lives.ages, lives.years or (0, 0)
    longest = 0
    if lives.has("entry_duration"):
        longest = int(lives.clock("duration", np.arange(len(lives)), lives.exit).max())
    size, expected = 6 if lives.has("amount") else 3, np.zeros(len(lives))
    cells = np.zeros((size, len(names), oldest - youngest + 1, last - first + 1))
    durations = np.zeros((size, len(names), longest + 1))
    for code, name in enumerate(names):
        rows = np.flatnonzero(sex == code)
        own = Lives(lives.frame[rows])
        integrate = integrator(name, own)
        for block in own.spans().blocks(4_096):
            spans = block
            for clock in own.clocks:
                spans = own.split(spans, clock)
            hazard, row, middle = integrate(spans), spans.row, spans.middle
            died = own.died[row] & (spans.stop == own.exit[row])
            measures = _measures(own, row, died, hazard, spans.stop - spans.start)
            at = {clock: np.floor(own.clock(clock, row, middle)).astype(np.int64) for clock in own.clocks}
            cell = np.ravel_multi_index(
                (at["age"] - youngest, at.get("year", 0) - first), cells.shape[2:], "clip"
            )
            cells[:, code] += _sums(measures, np.asarray(cell), cells.shape[2:])
            if "duration" in at:
                durations[:, code] += _sums(measures, at["duration"], durations.shape[2:])
            expected[rows[block.row]] = np.bincount(row - block.row[0], hazard, len(block))
    return Tally(lives, list(names), sex, expected, cells, durations)


def on_table(table: MortalityTable, lives: Lives, year: int | None = None) -> Integrator:
    """A table's hazards: in `year` if that is given, and otherwise as the calendar runs. Select rates apply."""
    if year is not None and table.years is None:
        raise InputError("The table's rates are the same in every year, so year has no effect. Remove it.")
    running = year is None and table.years is not None and len(table.years) > 1
    if running and not lives.has("entry_time"):
        raise InputError(
            "The table's rates change by year, but the lives have no dates. Say which year to use."
        )

    def integrate(spans: Spans) -> Floats:
        middle = spans.middle
        when = lives.clock("year", spans.row, middle) if running else year
        duration = lives.clock("duration", spans.row, middle) if lives.has("entry_duration") else None
        hazard = table.hazard(middle, when, duration)
        if np.isinf(hazard).any():
            raise InputError(
                f"Lives are observed at age {int(middle[np.isinf(hazard)][0])}, where the table has q = 1. "
                "Leave that age out."
            )
        return hazard * (spans.stop - spans.start)

    return integrate
