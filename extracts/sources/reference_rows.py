"""From the figures of a reference table's files to checked rates, improvements or selection factors."""

from __future__ import annotations

import numpy as np
import polars as pl

from ...actuarial.errors import InputError
from .reference import TableRead

KINDS = {
    "q": "rates",
    "mu": "rates",
    "survivors": "rates",
    "improvement": "improvements",
    "trend": "improvements",
    "selection": "selection",
}
_CELL = ["sex", "age", "year", "duration"]
_BOUNDS = {
    "q": (0, 1, "a probability between 0 and 1"),
    "mu": (0, 20, "a death rate between 0 and 20"),
    "survivors": (0, float("inf"), "a number of survivors"),
    "improvement": (-0.5, 0.5, "a yearly improvement between -0.5 and 0.5"),
    "trend": (-0.5, 0.5, "a yearly trend between -0.5 and 0.5"),
    "selection": (0, 5, "a selection factor between 0 and 5"),
}


def combined(files: list[TableRead]) -> pl.DataFrame:
    """The rows of one source, whose files all hold the same kind of thing. Adds to the files' notes."""
    kind = KINDS[files[0].holds]
    for file in files:
        if KINDS[file.holds] != kind:
            raise InputError(
                f"{files[0].name} holds {kind}, but {file.name} holds {KINDS[file.holds]}. Give each a source."
            )
        low, high, needed = _BOUNDS[file.holds]
        _refuse(
            file.rows.filter(~pl.col("value").is_between(low, high)),
            f"is not {needed}. If the figures are per hundred or per thousand, set `multiplier` to 0.01 or 0.001",
        )
        _refuse(file.rows.filter(pl.struct(_CELL).is_duplicated()), "is given twice. Delete one")
    rows = pl.concat(_converted(file) for file in files).sort(_CELL, maintain_order=True)
    if 0 < rows["sex"].count() < rows.height:
        _refuse(
            rows.filter(pl.col("sex").is_null()), "is for no sex, though others are. Give this file its `sex`"
        )
    if 0 < rows["year"].count() < rows.height:
        _refuse(rows.filter(pl.col("year").is_null()), "is for no year, though others are. Give it a source")
    _refuse(
        rows.filter(pl.struct(_CELL).is_duplicated()),
        "is also in another file of the source. Give each file its `sex`, or a source of its own",
    )
    if kind == "selection":
        _refuse(
            rows.filter(pl.col("duration").is_null() & (pl.col("value") != 1)), "has no duration. Remove it"
        )
        _refuse(rows.drop_nulls("year"), "changes by year, which selection factors cannot. Set `year`")
        return rows.drop_nulls("duration").select("sex", "age", "duration", factor="value")
    if kind == "improvements":
        _refuse(rows.drop_nulls("duration"), "changes by duration, which a scale cannot. Correct `holds`")
        _check_grid(rows)
        return rows.select("sex", "age", "year", improvement="value")
    ultimate = rows.filter(pl.col("duration").is_null())
    if ultimate.is_empty():
        raise InputError(
            f"{files[0].name}: has select rates but no ultimate ones. Add their file under `files`."
        )
    _check_grid(ultimate)
    q = pl.col("value")
    return rows.select(*_CELL, mu=pl.when(q < 1).then(-(-q).log1p()), q=q)


def _refuse(wrong: pl.DataFrame, fault: str) -> None:
    if wrong.height:
        row = wrong.row(0, named=True)
        cell = ", ".join(f"{axis} {row[axis]}" for axis in _CELL if row[axis] is not None)
        raise InputError(f"{row['place']}: the figure {row['value']:g} for {cell} {fault}.")


def _converted(file: TableRead) -> pl.DataFrame:
    """Rates as q, and trends as improvements."""
    rows, value, line = file.rows.sort(_CELL), pl.col("value"), ["sex", "year", "duration"]
    if file.holds in ("mu", "trend"):
        rows = rows.with_columns(value=pl.Series(-np.expm1(-rows["value"].to_numpy())))
    if file.holds == "survivors":
        _refuse(rows.drop_nulls("duration"), "is select; give select tables as q")
        _refuse(rows.filter(value > value.shift().over(line)), "is more than at the age before. Correct it")
        after = pl.when(pl.col("age").shift(-1) == pl.col("age") + 1).then(value.shift(-1)).over(line)
        rows = rows.with_columns(value=pl.when(value > 0).then(1 - after / value)).drop_nulls("value")
    if KINDS[file.holds] != "rates":
        return rows
    # Published tables pad the ages after their last with zeros.
    padding = (value.cum_max(reverse=True) == 0) & (value.cum_max() > 0.1)
    kept = rows.filter(~padding.over(line))
    if kept.height < rows.height:
        file.notes.append("Zeros after the last rate were left out, as marking the end of the table.")
    return kept


def _check_grid(rows: pl.DataFrame) -> None:
    """Each sex must have every age in every year, from its first to its last."""
    for part in rows.partition_by("sex"):
        grid = pl.DataFrame({"whole": [True]})
        axes = [axis for axis in ("age", "year") if part[axis].count()]
        for axis in axes:
            span = part.select(pl.int_range(pl.col(axis).min(), pl.col(axis).max() + 1).alias(axis))
            grid = grid.join(span, how="cross")
        if (absent := grid.join(part, on=axes, how="anti").sort(axes)).height:
            cell = " in ".join(f"{axis} {absent[axis][0]}" for axis in axes)
            sex = f" of {part['sex'][0]}s" if part["sex"][0] else ""
            raise InputError(
                f"{part['place'][0].rpartition(', ')[0]}: has no figure for {cell}{sex}. A table needs every "
                "single age and year between its first and last: fill the gap, or take a part with `year` or `where`."
            )
