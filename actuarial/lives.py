"""Individual lifetimes: spells of observation with their risk factors and amounts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Literal

import numpy as np
import polars as pl

from .arrays import Bools, Floats, Frame, Ints, as_polars, with_factors
from .errors import InputError
from .formulas import level_positions, ordered_levels

Clock = Literal["age", "year", "duration"]
CLOCKS: dict[Clock, str] = {"age": "entry_age", "year": "entry_time", "duration": "entry_duration"}
NUMBERS = ("entry_age", "exit_age", "entry_time", "exit_time", "entry_duration", "amount")
# In years. Rounding must not make a sliver of a spell on the far side of a boundary.
INSTANT = 1e-9
OLDEST = 150
UNKNOWN = "unknown"
# Few enough spells for their arrays to stay in the processor's cache.
_WALKING = 16_384


@dataclass(frozen=True, eq=False)
class Spans:
    """Stretches of age (start, stop], each within the spell numbered `row`."""

    row: Ints
    start: Floats
    stop: Floats

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, which: slice | Bools | Ints) -> Spans:
        return Spans(self.row[which], self.start[which], self.stop[which])

    @property
    def middle(self) -> Floats:
        return (self.start + self.stop) / 2

    def blocks(self, size: int) -> Iterator[Spans]:
        """Consecutive parts, to bound memory."""
        return (self[first : first + size] for first in range(0, len(self), size))

    def cut(self, low: Floats, high: Floats, marks: Floats) -> Spans:
        """Cut wherever a clock that runs from `low` to `high` over each span passes one of the sorted marks."""
        first = np.searchsorted(marks, low + INSTANT, side="right")
        cuts = np.maximum(np.searchsorted(marks, high - INSTANT) - first, 0)
        if not cuts.any():
            return self
        owner = np.repeat(np.arange(len(self)), cuts + 1)
        ends = np.cumsum(cuts + 1) - 1
        mark = marks.take(np.arange(len(owner)) + (first + cuts - ends)[owner], mode="clip")
        pace = (self.stop - self.start) / np.maximum(high - low, INSTANT)
        stop = self.start[owner] + (mark - low[owner]) * pace[owner]
        stop[ends] = self.stop
        start = np.roll(stop, 1)
        start[ends - cuts] = self.start
        return Spans(self.row[owner], start, stop)


@dataclass(frozen=True, eq=False)
class CellSpans(Spans):
    """Spans that each lie within one whole year of some clocks, which `cell` gives."""

    cell: dict[Clock, Ints]


@dataclass(frozen=True, eq=False, repr=False)
class Lives:
    """Spells (entry_age, exit_age], one a row, that end in death where `died`. Build it with `from_frame`.

    Optional columns: `life`, which joins the spells of one person; `amount`; `entry_time` and `exit_time`, in
    decimal calendar years; `entry_duration`, the years since the policy began. Any other is a risk factor.

    Attributes:
        frame: The spells, as a polars frame.

    Examples:
        >>> import polars as pl
        >>> from graduant.actuarial import Lives
        >>> spells = pl.DataFrame({"entry_age": [60.0, 72.5], "exit_age": [65, 74], "died": [False, True]})
        >>> lives = Lives.from_frame(spells)
        >>> lives.deaths, lives.exposure
        (1, 6.5)
    """

    frame: pl.DataFrame

    @classmethod
    def from_frame(cls, frame: Frame) -> Lives:
        """Check a pandas or polars frame of spells. A spell without length or death is left out."""
        rows = as_polars(with_factors(frame, (*NUMBERS, "died", "life")), ["entry_age", "exit_age", "died"])
        if rows.is_empty():
            raise InputError("The frame has no spells. Widen the ages or the period.")
        optional = ("life", *NUMBERS[2:])
        rows = rows.drop(n for n in optional if n in rows.columns and rows[n].null_count() == rows.height)
        numbers = [name for name in NUMBERS if name in rows.columns]
        for name in (*numbers, "died"):
            if not (rows[name].dtype.is_numeric() or (name == "died" and rows[name].dtype == pl.Boolean)):
                raise InputError(f"The column {name} must hold numbers, not {rows[name].dtype}. Convert it.")
        rows = rows.with_columns(pl.col(numbers).cast(pl.Float64))
        entry, leave, died = (rows[name].to_numpy() for name in ("entry_age", "exit_age", "died"))
        if died.dtype != bool:
            flags = rows["died"].cast(pl.Float64).to_numpy()
            _refuse((flags != 0) & (flags != 1), "a value of died other than true, false, 0 or 1")
            rows = rows.with_columns(died=pl.Series(died := flags == 1))
        for name in numbers:
            values = (rows[name].fill_null(0) if name == "amount" else rows[name]).to_numpy()
            _refuse(~np.isfinite(values), f"no {name}")
            if not name.endswith("time"):
                _refuse(values < 0, f"a negative {name}")
        if "life" in rows.columns:
            _refuse(rows["life"].is_null().to_numpy(), "no life")
        _refuse(leave > OLDEST + 1, f"an age above {OLDEST} (ages are in years)")
        _refuse(leave < entry, "an exit before the entry")
        if (empty := leave == entry).any():
            _refuse(empty & died, "a death at the instant of entry (give it half a day)")
            return cls.from_frame(rows.filter(~empty))
        return cls(rows.rechunk())

    def __len__(self) -> int:
        return self.frame.height

    def has(self, column: str) -> bool:
        return column in self.frame.columns

    @cached_property
    def entry(self) -> Floats:
        return self.frame["entry_age"].to_numpy()

    @cached_property
    def exit(self) -> Floats:
        return self.frame["exit_age"].to_numpy()

    @cached_property
    def died(self) -> Bools:
        return self.frame["died"].to_numpy()

    @cached_property
    def dead(self) -> Ints:
        """The numbers of the spells that end in death."""
        return np.flatnonzero(self.died)

    @cached_property
    def amount(self) -> Floats:
        """Each spell's amount; a blank one has no weight in results by amounts."""
        return as_polars(self.frame, ["amount"])["amount"].fill_null(0).to_numpy()

    @cached_property
    def person(self) -> Ints:
        """Each spell's life, numbered from 0."""
        if not self.has("life"):
            return np.arange(len(self))
        life = self.frame["life"]
        if (
            life.dtype.is_integer()
            and (numbers := life.to_numpy()).min() >= 0
            and numbers.max() < 8 * len(self)
        ):
            # Small numbers need no sorting.
            present = np.zeros(int(numbers.max()) + 1, dtype=bool)
            present[numbers] = True
            return np.cumsum(present)[numbers] - 1
        return life.rank("dense").to_numpy().astype(np.int64) - 1

    @cached_property
    def count(self) -> int:
        """The number of lives."""
        return int(self.person.max(initial=-1)) + 1 if self.has("life") else len(self)

    @property
    def deaths(self) -> int:
        return len(self.dead)

    @property
    def exposure(self) -> float:
        """Years observed."""
        return float(np.sum(self.exit - self.entry))

    @cached_property
    def ages(self) -> tuple[int, int]:
        """The lowest and highest age last birthday observed."""
        return int(self.entry.min() + INSTANT), int(self.exit.max() - INSTANT)

    @cached_property
    def years(self) -> tuple[int, int] | None:
        """The first and last calendar year observed, if the spells are dated."""
        if not self.has("entry_time"):
            return None
        opens, closes = self.period
        return int(opens + INSTANT), int(closes - INSTANT)

    @property
    def period(self) -> tuple[float, float]:
        """The first and the last calendar time observed."""
        opens = as_polars(self.frame, ["entry_time"])["entry_time"].to_numpy()
        closes = (
            self.frame["exit_time"].to_numpy() if self.has("exit_time") else opens + self.exit - self.entry
        )
        return float(opens.min()), float(closes.max())

    @property
    def clocks(self) -> list[Clock]:
        """The time scales on which the spells can be placed."""
        return [clock for clock, column in CLOCKS.items() if self.has(column)]

    def spans(self) -> Spans:
        return Spans(np.arange(len(self)), self.entry, self.exit)

    def clock(self, clock: Clock, row: Ints, ages: Floats) -> Floats:
        """The calendar time or the duration at which the spells numbered `row` reach these ages."""
        if clock == "age":
            return ages
        if clock not in self._at_entry:
            as_polars(self.frame, [CLOCKS[clock]])
        elapsed = ages - self.entry[row]
        if clock == "year" and self.has("exit_time"):
            elapsed = elapsed * self.pace[row]
        return self._at_entry[clock][row] + elapsed

    @cached_property
    def _at_entry(self) -> dict[Clock, Floats]:
        return {clock: self.frame[CLOCKS[clock]].to_numpy() for clock in self.clocks}

    @cached_property
    def pace(self) -> Floats:
        """Each spell's calendar years in a year of age."""
        if not self.has("exit_time"):
            return np.ones(len(self))
        # Calendar years have 365 or 366 days, so this keeps each end of a spell in its true year.
        return (self.frame["exit_time"] - self.frame["entry_time"]).to_numpy() / (self.exit - self.entry)

    def split(self, spans: Spans, clock: Clock, marks: Iterable[float] | None = None) -> Spans:
        """Cut spans where a clock passes the marks: by default, at every whole year."""
        low, high = self.clock(clock, spans.row, spans.start), self.clock(clock, spans.row, spans.stop)
        at = np.arange(np.floor(low.min()), high.max()) if marks is None else np.fromiter(marks, float)
        return spans.cut(low, high, at)

    def walk(self, clocks: Sequence[Clock]) -> Iterator[CellSpans]:
        """Every spell cut at each whole year of these clocks, as `split` would, but several times faster.

        The spells of a block move on together, each to its next cut. So no spell is twice in one item.
        """
        for block in self.spans().blocks(_WALKING):
            row = block.row
            start = block.start
            end = block.stop
            cell: dict[Clock, Ints] = {}
            # The years of age in one year of each clock, and the age at which it next shows a whole year.
            period: dict[Clock, Floats] = {}
            due: dict[Clock, Floats] = {}
            for clock in clocks:
                opening = self.clock(clock, row, start)
                cell[clock] = np.floor(opening + INSTANT).astype(np.int64)
                if clock == "year" and self.has("exit_time"):
                    period[clock] = 1 / np.maximum(self.pace[row], INSTANT)
                due[clock] = start + (cell[clock] + 1 - opening) * period.get(clock, 1)
            while len(row):
                stop = reduce(np.minimum, due.values())
                goes_on = stop < end - INSTANT
                yield CellSpans(row, start, np.where(goes_on, stop, end), dict(cell))
                if not goes_on.all():
                    left = np.flatnonzero(goes_on)
                    row = row.take(left)
                    stop = stop.take(left)
                    end = end.take(left)
                    cell = {clock: values.take(left) for clock, values in cell.items()}
                    period = {clock: values.take(left) for clock, values in period.items()}
                    due = {clock: values.take(left) for clock, values in due.items()}
                start = stop
                reached = start + INSTANT
                for clock in clocks:
                    turns = due[clock] <= reached
                    cell[clock] = cell[clock] + turns
                    due[clock] = due[clock] + (turns * period[clock] if clock in period else turns)

    def levels(self, factor: str) -> tuple[list[str], Ints]:
        """A factor's levels in order, and the position of each spell's. Blanks are the level `unknown`."""
        if factor not in self._levels:
            column = as_polars(self.frame, [factor])[factor]
            names = ordered_levels(column)
            if column.null_count() and UNKNOWN not in names:
                names.append(UNKNOWN)
            codes = level_positions(column.cast(pl.String).fill_null(UNKNOWN), names)
            self._levels[factor] = names, codes.to_numpy()
        names, codes = self._levels[factor]
        return list(names), codes.astype(np.int64)

    @cached_property
    def _levels(self) -> dict[str, tuple[list[str], np.ndarray]]:
        return {}

    def by(self, factor: str) -> dict[str, Lives]:
        """The spells of each level of a factor."""
        names, codes = self.levels(factor)
        return {name: Lives(self.frame.filter(codes == code)) for code, name in enumerate(names)}

    def __repr__(self) -> str:
        return (
            f"Lives({self.count:,} lives in {len(self):,} spells, ages {self.ages[0]}-{self.ages[1]}, "
            f"{self.deaths:,} deaths, {self.exposure:,.0f} years)"
        )


def _refuse(spells: Bools, fault: str) -> None:
    if spells.any():
        raise InputError(
            f"{spells.sum():,} of {len(spells):,} spells have {fault}; the first is row {spells.argmax() + 1}. "
            "Correct them, or leave them out."
        )
