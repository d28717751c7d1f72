"""From the figures of a reference table's files to checked rates, improvements or selection factors."""

from __future__ import annotations

import numpy as np
import polars as pl

from ...actuarial.errors import InputError
from ..questions import read_each
from ..tables.generations import on_calendar_years
from ..tables.read import CELL, KINDS, TableRead
from ..tables.shapes import advice_for

__all__ = ["KINDS", "combined"]

_LINE = ["sex", "year", "duration"]
_BOUNDS = {
    "q": (0, 1, "a probability between 0 and 1"),
    "mu": (0, 20, "a death rate between 0 and 20"),
    "survivors": (0, float("inf"), "a number of survivors"),
    "improvement": (-0.5, 0.5, "a yearly improvement between -0.5 and 0.5"),
    "trend": (-0.5, 0.5, "a yearly trend between -0.5 and 0.5"),
    "change": (-0.5, 0.5, "a yearly change between -0.5 and 0.5"),
    "selection": (0, 5, "a selection factor between 0 and 5"),
}
# A table whose years end at different ages is cut where the shortest ends, unless that is younger than this.
_LOWEST_COMMON_END = 89


def combined(files: list[TableRead]) -> pl.DataFrame:
    """The rows of one source, whose files all hold the same kind of thing. Adds to the files' notes."""
    kind = files[0].kind
    if other := next((file for file in files if file.kind != kind), None):
        raise InputError(
            f"{files[0].name} holds {kind}, but {other.name} holds {other.kind}. Give each a source."
        )
    rows = pl.concat(read_each(_converted, files)).sort(CELL, maintain_order=True)
    if 0 < rows["sex"].count() < rows.height:
        _refuse(
            rows.filter(pl.col("sex").is_null()), "is for no sex, though others are. Give this file its `sex`"
        )
    if 0 < rows["year"].count() < rows.height:
        _refuse(rows.filter(pl.col("year").is_null()), "is for no year, though others are. Give it a source")
    _refuse(
        rows.filter(pl.struct(CELL).is_duplicated()),
        "is also in another file of the source. Give each file its `sex`, or a source of its own",
    )
    if kind == "selection":
        return _selection_factors(rows)
    if kind == "improvements":
        _refuse(
            rows.drop_nulls("duration"),
            "changes by duration, which a scale cannot. If these are the years of the projection, set `first_year` "
            "to the calendar year of the first; otherwise correct `holds`",
        )
        _check_grid(rows)
        return rows.select("sex", "age", "year", improvement="value")
    if not rows["duration"].has_nulls():
        raise InputError(
            f"{files[0].name}: has select rates but no ultimate ones. If its last duration holds for all later "
            "years, set `ultimate: last_duration`; otherwise add their file under `files`."
        )
    rows = _to_common_end(rows, files[0])
    _check_grid(rows.filter(pl.col("duration").is_null()))
    q = pl.col("value")
    return rows.select(*CELL, mu=pl.when(q < 1).then(-(-q).log1p()), q=q)


def _refuse(wrong: pl.DataFrame, fault: str) -> None:
    if wrong.height:
        row = wrong.row(0, named=True)
        cell = ", ".join(f"{axis} {row[axis]}" for axis in CELL if row[axis] is not None)
        raise InputError(f"{row['place']}: the figure {row['value']:g} for {cell} {fault}.")


def _converted(file: TableRead) -> pl.DataFrame:
    """Rates as q and scales as improvements, by calendar year."""
    low, high, needed = _BOUNDS[file.holds]
    if (outside := file.rows.filter(~pl.col("value").is_between(low, high))).height:
        _refuse(outside, f"is not {needed}. {advice_for(file.rows, file.kind, outside.height)}")
    _refuse(file.rows.filter(pl.struct(CELL).is_duplicated()), "is given twice. Delete one")
    rows = file.rows.sort(CELL)
    if file.holds in ("mu", "trend"):
        rows = rows.with_columns(value=pl.Series(-np.expm1(-rows["value"].to_numpy())))
    elif file.holds == "change":
        rows = rows.with_columns(value=0 - pl.col("value"))
    elif file.holds == "survivors":
        rows = _from_survivors(rows)
    if file.kind == "rates":
        rows = _without_padding(rows, file)
    return on_calendar_years(file, rows) if file.by_birth and rows.height else rows


def _from_survivors(rows: pl.DataFrame) -> pl.DataFrame:
    alive = pl.col("value")
    _refuse(rows.drop_nulls("duration"), "is select; give select tables as q")
    _refuse(rows.filter(alive > alive.shift().over(_LINE)), "is more than at the age before. Correct it")
    _refuse(
        rows.filter(pl.col("age").diff().over(_LINE) > 1),
        "follows a gap in the ages. Fill it, or name the complete table rather than the abridged one",
    )
    q = pl.when(alive > 0).then(1 - alive.shift(-1).over(_LINE) / alive)
    return rows.with_columns(value=q).drop_nulls("value")


def _without_padding(rows: pl.DataFrame, file: TableRead) -> pl.DataFrame:
    """Published tables pad the ages after their last with zeros."""
    q = pl.col("value")
    kept = rows.filter(~((q.cum_max(reverse=True) == 0) & (q.cum_max() > 0.1)).over(_LINE))
    if kept.height < rows.height:
        file.notes.append("Zeros after the last rate were left out, as marking the end of the table.")
    return kept


def _to_common_end(rows: pl.DataFrame, file: TableRead) -> pl.DataFrame:
    """An office's early tables often stop at a lower age than its later ones."""
    last_of_year = pl.col("age").filter(pl.col("duration").is_null()).max().over("sex", "year")
    rows = rows.with_columns(end=last_of_year).with_columns(common=pl.min("end").over("sex"))
    beyond = (pl.col("end") > pl.col("common")) & (pl.col("age") > pl.col("common"))
    beyond = (beyond & (pl.col("common") >= _LOWEST_COMMON_END)).fill_null(False)
    if (cut := rows.filter(beyond)).height:
        file.notes.append(
            f"Some years stop at age {cut['common'].min()}, so the table ends there in every year."
        )
    return rows.filter(~beyond)


def _selection_factors(rows: pl.DataFrame) -> pl.DataFrame:
    _refuse(
        rows.filter(pl.col("duration").is_null() & (pl.col("value") != 1)),
        "holds after the select period, where a factor must be 1. Divide all the factors by it, and give it as "
        "`table.multiplier`",
    )
    _refuse(rows.drop_nulls("year"), "changes by year, which selection factors cannot. Set `year`")
    rows = rows.drop_nulls("duration").select("sex", "age", "duration", factor="value")
    if not rows["age"].count():
        return rows
    # Factors by age at entry reach other attained ages at each duration. Beyond them, the nearest holds.
    ages = rows.select(age=pl.int_range(pl.min("age"), pl.max("age") + 1))
    grid = rows.select("sex", "duration").unique().join(ages, how="cross")
    grid = grid.join(rows, on=["sex", "age", "duration"], how="left", nulls_equal=True).sort(
        "sex", "age", "duration"
    )
    factor = pl.col("factor")
    before, after = factor.forward_fill(), factor.backward_fill()
    nearest = pl.when(before.is_null() | after.is_null()).then(pl.coalesce(before, after)).otherwise(factor)
    return grid.select("sex", "age", "duration", factor=nearest.over("sex", "duration")).drop_nulls("factor")


def _check_grid(rows: pl.DataFrame) -> None:
    """Each sex must have every age in every year, from its first to its last."""
    for part in rows.partition_by("sex"):
        grid = pl.DataFrame({"whole": [True]})
        axes = [axis for axis in ("age", "year") if part[axis].count()]
        for axis in axes:
            span = part.select(pl.int_range(pl.col(axis).min(), pl.col(axis).max() + 1).alias(axis))
            grid = grid.join(span, how="cross")
        if (absent := grid.join(part, on=axes, how="anti").sort(axes)).is_empty():
            continue
        cell = " in ".join(f"{axis} {absent[axis][0]}" for axis in axes)
        sex = f" of {part['sex'][0]}s" if part["sex"][0] else ""
        is_abridged = part["age"].n_unique() < grid["age"].n_unique() / 2
        fix = (
            "name the complete table rather than the abridged one"
            if is_abridged
            else "fill the gap, or take a part with `year` or `where`"
        )
        raise InputError(
            f"{part['place'][0].rpartition(', ')[0]}: has no figure for {cell}{sex}. A table needs every "
            f"single age and year between its first and last: {fix}."
        )
