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
    """`along` has, for each clock, sums by measure (`ACTUAL`, `EXPECTED`, `EXPOSURE`), sex and whole year from 0."""

    lives: Lives
    sexes: list[str | None]
    sex: Ints
    """Each spell's position in `sexes`."""
    expected: Floats
    """Each spell's H."""
    along: dict[str, Floats]

    def by(self, dimension: str) -> tuple[list[Any], Floats]:
        """The levels that have exposure, and the sums by measure, sex and level."""
        lives = self.lives
        if dimension in self.along:
            sums = self.along[dimension]
            labels: list[Any] = list(range(sums.shape[2]))
        else:
            labels, codes = amount_deciles(lives) if dimension == DECILE else factor_levels(lives, dimension)
            # The first place of each sex takes the spells that have no level.
            shape = (len(self.sexes), len(labels) + 1)
            measures = [lives.died, self.expected, lives.exit - lives.entry]
            sums = _sums(measures, self.sex * shape[1] + codes + 1, shape)[..., 1:]
        seen = sums[EXPOSURE].sum(axis=0) > 0
        return [label for label, keep in zip(labels, seen, strict=True) if keep], sums[..., seen]

    def by_life(self) -> Floats:
        """The sums by measure and life, with those by amounts if there are any."""
        lives = self.lives
        measures = [lives.died, self.expected, lives.exit - lives.entry]
        if lives.has("amount"):
            by_amount = self.expected * lives.amount
            measures += [lives.died * lives.amount, by_amount, by_amount * lives.amount]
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
    rows = np.flatnonzero(known)
    person, left = lives.person[rows], lives.exit[rows]
    latest = np.zeros(lives.count)
    np.maximum.at(latest, person, left)
    rows = rows[left == latest[person]]
    last = np.full(lives.count, np.nan)
    last[lives.person[rows]] = lives.amount[rows]
    limits = np.quantile(np.sort(last[~np.isnan(last)]), np.arange(1, 10) / 10)
    above = sum((lives.amount > limit).view(np.uint8) for limit in limits)
    return list(range(1, 11)), np.where(known, np.asarray(above, dtype=np.int64), -1)


def _sums(measures: list[np.ndarray], codes: Ints, shape: tuple[int, ...]) -> Floats:
    return np.array(
        [np.bincount(codes, values, int(np.prod(shape))).reshape(shape) for values in measures], float
    )


def tally(lives: Lives, integrator: Callable[[str | None, Lives], Integrator]) -> Tally:
    """Cut the spells into cells and add them up. `integrator` gives the hazard of the lives of one sex."""
    names, sex = lives.levels("sex") if lives.has("sex") else ([None], np.zeros(len(lives), np.int64))
    expected = np.zeros(len(lives))
    clocks = lives.clocks
    ends = {clock: lives.clock(clock, np.arange(len(lives)), lives.exit).max() for clock in clocks}
    along: dict[str, Floats] = {clock: np.zeros((3, len(names), int(end) + 2)) for clock, end in ends.items()}
    for code, name in enumerate(names):
        rows = np.flatnonzero(sex == code)
        own = Lives(lives.frame[rows])
        integrate = integrator(name, own)
        own_expected = np.zeros(len(own))
        for spans in own.walk(clocks):
            hazard = integrate(spans)
            np.add.at(own_expected, spans.row, hazard)
            ended = np.flatnonzero(spans.stop == own.exit.take(spans.row))
            dying = ended[own.died[spans.row[ended]]]
            length = spans.stop - spans.start
            for clock, cell in spans.cell.items():
                sums = along[clock][:, code]
                np.add.at(sums[ACTUAL], cell[dying], 1.0)
                np.add.at(sums[EXPECTED], cell, hazard)
                np.add.at(sums[EXPOSURE], cell, length)
        expected[rows] = own_expected
    return Tally(lives, list(names), sex, expected, along)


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
