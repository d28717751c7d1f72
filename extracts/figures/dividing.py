"""Columns, such as a region, that divide figures further than by sex, age, year and duration."""

from __future__ import annotations

import polars as pl

from ..columns.ages import is_all_ages
from ..files.table import TextTable
from ..questions import Questions
from .arrangement import Arrangement, Wanted
from .headings import some
from .labels import KEY, SCHEMA

_ALL_CAUSES = ("AAA", "A-R_V-Y", "All causes")


def refuse_divisions(table: TextTable, cells: pl.DataFrame, arranged: Arrangement, wanted: Wanted) -> None:
    """Ask about every dividing column that the study does not settle, and about none that only repeats another."""
    questions = Questions()
    summed = [table.column(name) for name in wanted.sum_over]
    for name in summed:
        if totals := [label for label in cells[name].drop_nulls().unique().sort() if _is_total(label)]:
            questions.add(
                f"{table.name}: the column {name!r} has rows for {totals[0]!r}, which `sum_over` would count "
                "twice. Take those rows with `where` instead, or leave them out with "
                f"`labels: {{{name}: {{{totals[0]!r}: null}}}}`."
            )
    axes = [column.name for found in arranged.axes.values() for column in found]
    # A label that is written once holds for the blanks below it; a blank duration is a label of its own.
    merged = [column.name for axis in ("year", "sex") for column in arranged.axes[axis]]
    cells = cells.with_columns(pl.col(merged).forward_fill())
    key = [*axes, *summed]
    for name in dividing_columns(cells, key, [column.name for column in arranged.others]):
        questions.add(_question(table, cells, key, name, wanted))
    questions.refuse()


def _is_total(label: str) -> bool:
    return is_all_ages(label) or label in _ALL_CAUSES


def dividing_columns(cells: pl.DataFrame, key: list[str], others: list[str]) -> list[str]:
    """The fewest columns that tell the rows apart. Flags and labels come after what they describe, so go first."""
    if cells.select(pl.struct(pl.lit(0), *key).is_duplicated().sum()).item() * 2 <= cells.height:
        return []

    def distinct(names: list[str]) -> int:
        return cells.select(pl.struct(pl.lit(0), *key, *names).n_unique()).item()

    found = [name for name in others if 1 < cells[name].n_unique() < cells.height]
    # A column of further figures tells rows apart too, but has far more values than there are rows in a cell.
    most_in_a_cell = cells.group_by(pl.lit(0), *key).len()["len"].to_numpy().max()
    found = [name for name in found if cells[name].n_unique() <= 5 * most_in_a_cell]
    reach = distinct(found)
    for name in found[::-1]:
        if distinct(fewer := [other for other in found if other != name]) == reach:
            found = fewer
    return found


def _question(table: TextTable, cells: pl.DataFrame, key: list[str], name: str, wanted: Wanted) -> str:
    differs = pl.col(name).n_unique().over(pl.struct(pl.lit(0), *key)) > 1
    rows = cells.filter(differs)
    rows = rows.filter(pl.all_horizontal(True, *(pl.col(n).eq_missing(pl.col(n).first()) for n in key)))
    first, second, *_ = rows.unique(name, keep="first", maintain_order=True)["row"]
    labels = cells[name].fill_null("").unique(maintain_order=True).to_list()
    total = next(filter(_is_total, labels), None)
    # Adding up rows beside their own total would count them twice.
    add = f", or add them up with `sum_over: [{name}]`" if wanted.counts and total is None else ""
    return (
        f"{table.name}, rows {first} and {second}: the column {name!r} divides the figures further, into "
        f"{some(labels)}. Take one with `where: {{{name}: {total or labels[0]!r}}}`{add}."
    )


def added_up(table: TextTable, rows: pl.DataFrame, cells: pl.DataFrame, wanted: Wanted) -> pl.DataFrame:
    """Add rows up over the columns that the study lists under `sum_over`."""
    if not (summed := [table.column(name) for name in wanted.sum_over]):
        return rows
    parts = cells.select("row", part=pl.concat_str(pl.lit(""), *summed, separator="|", ignore_nulls=True))
    rows = rows.join(parts, on="row", maintain_order="left")
    whole = (pl.col("value").count() == rows["part"].n_unique()) & (pl.col("value").count() == pl.len())
    added = (
        rows.with_columns(copy=pl.int_range(pl.len()).over(*KEY, "part"))
        .group_by(*KEY, "copy", maintain_order=True)
        .agg(pl.col("row").min(), pl.col("value").sum(), whole=whole, blank=pl.col("value").has_nulls())
    )
    if short := added.filter(~pl.col("whole"), ~pl.col("blank")).height:
        table.note(
            f"In {short:,} cells some values of {some(summed)} have no row, and were taken to add nothing."
        )
    return added.with_columns(value=pl.when(~pl.col("blank")).then("value")).select(*SCHEMA)
