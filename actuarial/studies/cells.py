"""The cells of an experience study, and how exact lifetimes are cut into them.

Records, policy years and grouped experience all become one kind of frame, with a row a cell:

| column | meaning |
|---|---|
| the factors | the cell's class, with `sex` where it is known |
| `age` | the exact age at the middle of the cell's stretch of age |
| `year`, `duration` | the calendar year and the whole years since entry, where they are known |
| `deaths`, `exposure` | by lives |
| `deaths_amount`, `exposure_amount`, `exposure_square` | weighted by the amount, and by its square |
| `STRETCH` | the stretch of age: `POLICY_YEAR`, `YEAR_OF_AGE` or `HALF_YEAR` |
| `EXPOSURE_KIND` | `central`, or `initial` for the annual method |
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..lives import OLDEST, Lives

ExposureKind = Literal["central", "initial"]
# With a space in them, these names cannot be those of a user's factors.
STRETCH = "stretch of age"
EXPOSURE_KIND = "exposure kind"
POLICY_YEAR = "policy year"
YEAR_OF_AGE = "year of age"
HALF_YEAR = "half a year of age"
SUMS = ("deaths", "exposure", "deaths_amount", "exposure_amount", "exposure_square")
_SPELLS_A_BLOCK = 16_384
_YEARLY_RISE = 1.1


def described(cells: pl.DataFrame, stretch: str, kind: ExposureKind) -> pl.DataFrame:
    return cells.with_columns(pl.lit(stretch).alias(STRETCH), pl.lit(kind).alias(EXPOSURE_KIND))


def numbered(frame: pl.DataFrame) -> tuple[pl.DataFrame, Ints]:
    """The distinct rows in order, and the position of each row among them."""
    distinct = frame.unique().sort(frame.columns, nulls_last=True)
    places = distinct.with_row_index("the place")
    found = frame.join(places, on=frame.columns, how="left", nulls_equal=True, maintain_order="left")
    return distinct, found["the place"].to_numpy().astype(np.int64)


def summed(cells: pl.DataFrame, keys: Sequence[str], sums: Sequence[str] = SUMS) -> pl.DataFrame:
    """Add up the rows with equal keys, in one fixed order, so that equal cells give equal bytes."""
    distinct, place = numbered(cells.select(keys))
    return distinct.with_columns(
        pl.Series(name, np.bincount(place, cells[name].fill_null(0).to_numpy(), distinct.height))
        for name in sums
        if name in cells.columns
    )


def weighted(deaths: Floats, exposure: Floats, amount: Floats | None) -> Mapping[str, Floats]:
    """The columns of `SUMS`, as far as there are amounts."""
    by_lives = {"deaths": deaths, "exposure": exposure}
    if amount is None:
        return by_lives
    return by_lives | {
        "deaths_amount": deaths * amount,
        "exposure_amount": exposure * amount,
        "exposure_square": exposure * amount * amount,
    }


def life_cells(lives: Lives, classes: pl.DataFrame, *, half_years: bool = False) -> pl.DataFrame:
    """Cut spells by age, year and duration. `classes` has a row a spell, and at least one factor.

    A table by age last or next birthday changes its rate at half ages, and needs `half_years`.
    """
    distinct, class_of = numbered(classes)
    width = 0.5 if half_years else 1.0
    other_clocks: list[Literal["year", "duration"]] = [clock for clock in lives.clocks if clock != "age"]
    keys = ["the class", "age", *other_clocks]
    parts = []
    for block in lives.spans().blocks(_SPELLS_A_BLOCK):
        spans = lives.split(block, "age", np.arange(0, OLDEST + 2, width))
        for clock in other_clocks:
            spans = lives.split(spans, clock)
        row, middle = spans.row, spans.middle
        places = {"the class": class_of[row], "age": (middle // width).astype(np.int64)}
        places |= {
            clock: np.floor(lives.clock(clock, row, middle)).astype(np.int64) for clock in other_clocks
        }
        died = lives.died[row] & (spans.stop == lives.exit[row])
        amount = lives.amount[row] if lives.has("amount") else None
        parts.append(_added_up(places, weighted(died.astype(float), spans.stop - spans.start, amount)))
    cells = summed(pl.concat(parts), keys).with_columns((pl.col("age") + 0.5) * width)
    labelled = distinct[cells["the class"]].hstack(cells.drop("the class"))
    return described(labelled, HALF_YEAR if half_years else YEAR_OF_AGE, "central")


def _added_up(places: Mapping[str, Ints], measures: Mapping[str, Floats]) -> pl.DataFrame:
    """`summed` for whole-number keys, which is quicker as they fold into one number."""
    lowest = [int(axis.min()) for axis in places.values()]
    offsets = [axis - low for axis, low in zip(places.values(), lowest, strict=True)]
    shape = [int(axis.max()) + 1 for axis in offsets]
    used, place = compacted(np.asarray(np.ravel_multi_index(offsets, shape)))
    keys = zip(places, np.unravel_index(used, shape), lowest, strict=True)
    sums = {name: np.bincount(place, values) for name, values in measures.items()}
    return pl.DataFrame({name: axis + low for name, axis, low in keys} | sums)


def compacted(codes: Ints) -> tuple[Ints, Ints]:
    """The codes in use, and the position of each among them; without a sort where their range allows."""
    if codes.max() > 8 * len(codes):
        return np.unique(codes, return_inverse=True)
    used = np.bincount(codes) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[codes]


def by_age_last_birthday(cells: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Deaths and central exposure by the columns `by` and age last birthday, as `exposure.csv` has them.

    A policy year that starts between two birthdays is shared between their ages. The older takes more of the
    deaths, as adult mortality rises; with equal rates, the first and last ages would flatten a graduation.
    """
    cells = as_central(cells)
    deaths, exposures = pl.col("^deaths(_amount)?$"), pl.col("^exposure(_amount|_square)?$")
    opens = pl.col("age") - 0.5
    later = opens - opens.floor()
    dying_later = later * _YEARLY_RISE / (1 - later + later * _YEARLY_RISE)
    halves = [
        cells.with_columns(deaths * dying, exposures * lived, age=(opens.floor() + step).cast(pl.Int64))
        for step, (lived, dying) in enumerate([(1 - later, 1 - dying_later), (later, dying_later)])
    ]
    shared = pl.concat(halves).filter((pl.col("exposure") > 0) | (pl.col("deaths") > 0))
    return summed(shared, by)


def as_central(cells: pl.DataFrame) -> pl.DataFrame:
    """Initial exposure less half a year for each death, which is taken to fall in the middle of its year."""
    if cells[EXPOSURE_KIND][0] == "central":
        return cells

    def central(exposure: str, deaths: str) -> pl.Expr:
        # A death that was observed for only part of its year still leaves some exposure.
        return pl.max_horizontal(pl.col(exposure) - pl.col(deaths) / 2, pl.col(exposure) / 2)

    changed = {"exposure": central("exposure", "deaths"), EXPOSURE_KIND: pl.lit("central")}
    if "exposure_amount" in cells.columns:
        by_amounts = central("exposure_amount", "deaths_amount")
        kept = (by_amounts / pl.col("exposure_amount")).fill_nan(0)
        changed |= {"exposure_amount": by_amounts, "exposure_square": pl.col("exposure_square") * kept}
    return cells.with_columns(**changed)
