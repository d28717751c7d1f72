"""Put select figures on attained ages and completed years since entry."""

from __future__ import annotations

import math

import polars as pl

from ...actuarial.errors import InputError
from ...config.reference import TableLayout
from .read import TableRead

_IS_SELECT = pl.col("duration").is_not_null()


def by_attained_age(read: TableRead, layout: TableLayout, select_age: str | None, *, beside: bool) -> None:
    """Count durations from 0. With `beside`, ultimate rates stand in the rows of the select rates."""
    rows = read.rows.with_columns(pl.when(pl.col("duration") >= 0).then("duration"))
    first, last = rows.select(first=pl.min("duration"), last=pl.max("duration")).row(0)
    read.rows = rows
    if first is None or not rows["age"].count():
        if key := "select_age" if layout.select_age else "ultimate" if layout.ultimate else None:
            raise InputError(
                f"{read.name}: has no figures by age and duration, so `{key}` has no effect. Remove it."
            )
        if first is None:
            return
    if first > 1:
        raise InputError(
            f"{read.name}: its durations start at {first}, where 0 or 1 is needed. Add the first years."
        )
    listed = {"entry": ", and ages are ages at entry", "attained": ", and ages are attained ages", None: ""}
    read.notes.append(f"Duration {first} is the first year after entry{listed[select_age]}.")
    period = last - first + 1
    rows = rows.with_columns(pl.col("duration") - first)
    if layout.ultimate == "last_duration":
        period -= 1
        rows = _last_as_ultimate(read, rows, period)
    if select_age == "entry":
        rows = rows.with_columns(pl.col("age") + pl.col("duration").fill_null(0))
    if _ultimate_by_entry_age(read, rows, layout, period, select_age == "entry", beside):
        rows = rows.with_columns(pl.col("age") + pl.when(_IS_SELECT).then(0).otherwise(period))
    read.rows = rows


def _last_as_ultimate(read: TableRead, rows: pl.DataFrame, last: int) -> pl.DataFrame:
    if rows["duration"].has_nulls():
        raise InputError(f"{read.name}: has ultimate rates beside its durations. Remove `ultimate`.")
    read.notes.append("The last duration holds for all later years.")
    return rows.with_columns(pl.when(pl.col("duration") < last).then("duration"))


def _ultimate_by_entry_age(
    read: TableRead, rows: pl.DataFrame, layout: TableLayout, period: int, by_entry: bool, beside: bool
) -> bool:
    """Whether the ultimate row x holds the rate at x + `period`, as in the last column of a printed table."""
    if layout.ultimate in ("entry_age", "attained_age"):
        return layout.ultimate == "entry_age"
    if not by_entry:
        return False
    if beside or layout.ultimate == "last_duration":
        return True
    last_select = rows.filter(pl.col("duration") == period - 1)
    ultimate = rows.filter(~_IS_SELECT)
    as_listed = _usual_ratio(last_select, ultimate)
    shifted = _usual_ratio(last_select, ultimate.with_columns(pl.col("age") + period))
    if read.holds not in ("q", "mu") or not (as_listed < 0.5 and 0.75 < shifted < 1.2):
        return False
    read.cautions.append(
        f"Its ultimate rates continue the select ones only if they too are listed by age at entry, so row x was "
        f"read as age x + {period}. Confirm that with `ultimate: entry_age`, or set `ultimate: attained_age`."
    )
    return True


def _usual_ratio(select: pl.DataFrame, ultimate: pl.DataFrame) -> float:
    pairs = select.join(ultimate, on=["sex", "age", "year"], nulls_equal=True, suffix="_ultimate")
    pairs = pairs.filter(pl.col("age").is_between(30, 95), pl.col("value_ultimate") > 0)
    if pairs.height < 10:
        return math.nan
    return pairs.select((pl.col("value") / pl.col("value_ultimate")).median()).item()
