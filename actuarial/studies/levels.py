"""The levels by which an experience study shows its cells: factors, clocks, bands and pairs of these."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import polars as pl

from ..age_bases import AgeBasis, whole_age
from ..arrays import Ints
from ..errors import InputError
from ..formulas import ordered_levels
from ..lives import UNKNOWN
from .cells import POLICY_YEAR, STRETCH, compacted

Dimension = str | tuple[str, str]
AND = " x "
"""What joins the names, and the levels, of two factors."""
AGE_BAND = 5
LONG_DURATION = 5
MOST_LEVELS = 100
ENTRY_AGE = "age at entry"
"""The exact age at entry, among the classes of cells from which it does not follow."""
CLOCKS = ("age", "year", "duration", "policy_year", "entry_age")
WHOLE_NUMBERS = (*CLOCKS, "birth_year", "entry_year")


def name_of(dimension: Dimension) -> str:
    return dimension if isinstance(dimension, str) else AND.join(dimension)


def band_names(limits: Sequence[float], *, whole: bool = False, lowest: int | None = None) -> list[str]:
    """A band includes its lower limit. `lowest` is the least value that whole numbers can take."""
    if not whole:
        written = [f"{limit:,.12g}" for limit in limits]
        between = [f"{low} to under {high}" for low, high in pairwise(written)]
        return [f"under {written[0]}", *between, f"{written[-1]} and over"] if written else ["all"]
    starts = [int(limit) for limit in limits]
    first = f"under {starts[0]}" if lowest is None else _range(lowest, starts[0] - 1)
    return [first, *(_range(low, high - 1) for low, high in pairwise(starts)), f"{starts[-1]}+"]


def _range(low: int, high: int) -> str:
    return str(low) if low == high else f"{low}-{high}"


def banded(values: pl.Series, limits: Sequence[float]) -> pl.Series:
    """Numbers as the names of their bands, in order. A blank stays blank."""
    lowest = {"policy_year": 1, "duration": 0}.get(values.name)
    names = band_names(limits, whole=values.name in WHOLE_NUMBERS, lowest=lowest)
    places = pl.Series(np.searchsorted(limits, values.fill_null(0).to_numpy(), side="right"))
    bands = pl.Series(values.name, names, pl.Enum(names)).gather(places)
    return pl.select(pl.when(values.is_not_null()).then(bands).alias(values.name)).to_series()


@dataclass(frozen=True)
class Levels:
    """How cells are put in levels.

    `bands` has limits for any of `CLOCKS`; other factors come to the cells already banded. Ages at entry, and ages
    in policy years, are shown on `age_basis`. Durations from `select_period` on, or from 5, are shown together.
    """

    bands: Mapping[str, Sequence[float]] = field(default_factory=dict)
    age_basis: AgeBasis = "exact"
    select_period: int = 0

    def of(self, cells: pl.DataFrame, dimension: Dimension) -> tuple[list[str], Ints]:
        """The levels that occur, in order, and the position of each cell's."""
        if isinstance(dimension, str):
            names, places = self._single(cells, dimension)
        else:
            (firsts, first), (seconds, second) = (self._single(cells, factor) for factor in dimension)
            names = [f"{one}{AND}{other}" for one in firsts for other in seconds]
            places = first * len(seconds) + second
        used, places = compacted(places)
        return [names[place] for place in used], places

    def _single(self, cells: pl.DataFrame, factor: str) -> tuple[list[str], Ints]:
        if factor == "all":
            return ["all"], np.zeros(cells.height, np.int64)
        carried = factor in cells.columns and factor not in ("age", "year", "duration")
        if carried:
            return _categories(cells[factor], MOST_LEVELS)
        values = pl.Series(factor, self._whole_numbers(cells, factor))
        if factor in self.bands:
            return _categories(banded(values, self.bands[factor]))
        if factor in ("age", "entry_age"):
            return _age_bands(values.to_numpy())
        if factor == "duration":
            longest = max(self.select_period, LONG_DURATION)
            return [*map(str, range(longest)), f"{longest}+"], np.minimum(values.to_numpy(), longest)
        return _categories(values)

    def _whole_numbers(self, cells: pl.DataFrame, clock: str) -> Ints:
        if clock in ("year", "duration"):
            return cells[clock].to_numpy()
        if clock == "policy_year":
            return cells["duration"].to_numpy() + 1
        ages = cells["age"].to_numpy()
        if clock == "age" and cells[STRETCH][0] != POLICY_YEAR:
            return ages.astype(np.int64)
        if clock == "age":
            exact = ages - 0.5
        elif ENTRY_AGE in cells.columns:
            exact = cells[ENTRY_AGE].to_numpy()
        else:
            exact = ages - 0.5 - cells["duration"].to_numpy()
        return whole_age(exact, self.age_basis).astype(np.int64)


def _age_bands(ages: Ints) -> tuple[list[str], Ints]:
    youngest, oldest = int(ages.min()), int(ages.max())
    starts = range(0, oldest + 1, AGE_BAND)
    return [f"{max(low, youngest)}-{min(low + AGE_BAND - 1, oldest)}" for low in starts], ages // AGE_BAND


def _categories(column: pl.Series, most: int | None = None) -> tuple[list[str], Ints]:
    names = ordered_levels(column)
    if column.null_count() and UNKNOWN not in names:
        names.append(UNKNOWN)
    if most and len(names) > most:
        raise InputError(
            f"{column.name} has {len(names):,} different values, too many to show one by one. Group it into "
            "classes, or give limits under portfolio.bands."
        )
    places = column.cast(pl.String).fill_null(UNKNOWN).cast(pl.Enum(names)).to_physical()
    return names, places.to_numpy().astype(np.int64)
