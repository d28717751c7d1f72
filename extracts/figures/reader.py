"""Figures by sex, age, year and duration, from a long table or a wide one, as one row a figure."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any

import polars as pl

from ...actuarial.errors import InputError
from ...config.files import Layout, as_list
from ..columns.ages import is_all_ages
from ..columns.stacked import stacked_numbers
from ..files import limits
from ..files.layout import fold, places
from ..files.tabular import Table, read_table
from .headings import (
    AXES,
    Column,
    columns_of,
    count_day,
    duration_of,
    is_header,
    names,
    require_years,
    states_unit,
)
from .labels import ALL_AGES, KEY, READERS, SCHEMA, axis_labels, could_be_axis

_UNAVAILABLE = (":", "..", "...", "…", "x", "suppressed", "missing", "not applicable")
_DASHES = ("-", "–", "—")


@dataclass(frozen=True)
class Wanted:
    """What to look for. `fields` are the meanings that the figures may have, best first."""

    what: str
    fields: Sequence[str]
    key: str
    """The key under `columns` that names their column."""
    mapping: Mapping[str, str]
    counts: bool = False
    down: str = "age"
    """The axis that must be there."""
    sum_over: Sequence[str] = ()
    rivals: Sequence[str] = ()
    """Meanings that the figures must not have."""


@dataclass
class Figures:
    rows: pl.DataFrame
    meaning: str | None
    """The meaning that the headings gave them."""
    columns: list[str]
    across: str | None = None
    constants: dict[str, str] = field(default_factory=dict)
    """The other columns that hold one text throughout, such as a country."""


def open_figures(path: Path, name: str, layout: Layout, mapping: Mapping[str, str]) -> Table:
    expected = [*(mapping[axis] for axis in AXES if axis in mapping), *layout.where]

    def test(cells: list[str]) -> bool:
        return all(places(cells, n) for n in expected) and is_header(cells, layout.format, expected)

    table = read_table(path, name, layout.format, is_header=test)
    rows = table.frame.head(limits.CELLS + 1).collect()
    if rows.height > limits.CELLS:
        raise InputError(
            f"{name}: has more than the limit of {limits.CELLS:,} rows of figures. Export fewer."
        )
    for column, values in layout.where.items():
        labels = rows[table.column(column)].fill_null("")
        seen = labels.unique(maintain_order=True).to_list()
        for value in as_list(values):
            if fold(value) not in map(fold, seen):
                raise InputError(
                    f"{name}: no row has {value!r} in the column {column!r}, which holds {some(seen)}. "
                    "Correct `where`."
                )
        rows = rows.filter(labels.is_in([text for text in seen if fold(text) in map(fold, as_list(values))]))
    table.frame = rows.lazy()
    return table


def some(labels: Sequence[Any], most: int = 6) -> str:
    return ", ".join(repr(str(x)[:90]) for x in labels[:most]) + (", ..." if len(labels) > most else "")


def read_figures(table: Table, layout: Layout, wanted: Wanted) -> Figures:
    """The figures, with the columns of `SCHEMA`. An axis that the file lacks is null."""
    columns = columns_of(table)
    axes = {axis: _axis_columns(table, columns, axis, wanted) for axis in AXES}
    for column in (*axes["age"], *axes["duration"]):
        require_years(table.name, column.header)
    unnamed = list(takewhile(lambda column: not column.header, columns[:2]))
    axes["sex"] = axes["sex"] or [column for column in unnamed if could_be_axis(table, column, "sex")][:1]
    # A corner cell is often blank, or names both axes. Beside a column of sexes it is two cells wide.
    corner = next((column for column in unnamed if column not in axes["sex"]), columns[0])
    taken = [column for found in axes.values() for column in found]
    taken += [c for c in columns for n in (*layout.where, *wanted.sum_over) if c.name == table.column(n)]
    free = [column for column in columns if column not in taken]
    chosen, meaning, across = _value_columns(table, free, axes, as_list(layout.heading), wanted)
    lacking = "year" if across == wanted.down else wanted.down
    if (
        not axes[lacking]
        and corner in free
        and corner not in chosen
        and could_be_axis(table, corner, lacking)
    ):
        axes[lacking] = [free.pop(free.index(corner))]
    if not axes[wanted.down] and across != wanted.down:
        raise InputError(
            f"{table.name}: no column is named as the {wanted.down}; the columns are {some(columns, 12)}. "
            f"Name it, as in `columns: {{{wanted.down}: ...}}`, or set `format.header_row`."
        )
    cells = table.frame.collect()
    if cells.height * len(chosen) > limits.CELLS:
        raise InputError(f"{table.name}: has more than the limit of {limits.CELLS:,} figures. Export fewer.")
    if "multiplier" not in layout.model_fields_set:
        _refuse_units(table, cells, chosen)
    rows = _stacked(table, cells, chosen, axes, across, wanted)
    rows = rows.with_columns(pl.col("value") * layout.multiplier)
    others = [column for column in free if column not in chosen]
    if len(chosen) == 1 and not (meaning or wanted.key in wanted.mapping) and wanted.counts:
        table.note(f"The {wanted.what} were taken from the column {chosen[0].name!r}.")
    if across and (unread := _numeric(table, others)) and not layout.heading:
        table.note(f"The {across}s run across the top; the figures under {some(unread)} were not used.")
    rows = _one_row_a_cell(table, rows, cells, others, wanted)
    constants = {
        fold(column.header): cells[column.name][0]
        for column in columns
        if column not in chosen and cells[column.name].n_unique() == 1 and cells[column.name][0]
    }
    return Figures(rows, meaning, [str(column) for column in chosen], across, constants)


def _refuse_units(table: Table, cells: pl.DataFrame, chosen: list[Column]) -> None:
    """A rate of 0.4 per cent would pass for a probability. Cells that carry their own sign are scaled as read."""
    for column in chosen:
        if states_unit(" / ".join(column.headings)) and not cells[column.name].str.contains("[%‰]").any():
            raise InputError(
                f"{table.name}: the heading {str(column)!r} states a unit. Set `multiplier`: 0.01 for per cent, "
                "0.001 for per thousand, 1000 for thousands, 0.0833333 for months, or 1 if the figures "
                "stand as they are."
            )


def _axis_columns(table: Table, columns: list[Column], axis: str, wanted: Wanted) -> list[Column]:
    """The columns of an axis: several when tables stand side by side."""
    if header := wanted.mapping.get(axis):
        found = places(table.header, header) or [table.columns.index(table.column(header))]
        return [columns[place] for place in found]
    if axis == "duration" and wanted.counts:
        return []
    claimed = [place for header in wanted.mapping.values() for place in places(table.header, header)]
    found = [
        column
        for column in columns
        if column.place not in claimed and names(next(filter(None, column.headings[::-1]), ""), axis)
    ]
    distinct = {fold(column.header): column for column in found}
    if len(distinct) > 1:
        # R writes its row names as a column X.
        distinct.pop("x", None)
    if len(distinct) > 1:
        raise InputError(
            f"{table.name}: the {axis} could be in any of the columns {some(found)}. "
            f"Name one, as in `columns: {{{axis}: {found[0].header}}}`."
        )
    return [column for column in found if fold(column.header) in distinct]


def _value_columns(
    table: Table, free: list[Column], axes: dict[str, list[Column]], under: list[str], wanted: Wanted
) -> tuple[list[Column], str | None, str | None]:
    """The columns of figures, the meaning that their headings give them, and the axis that runs across."""
    pool = [column for column in free if all(map(column.stands_under, under))]
    if under and not pool:
        raise InputError(
            f"{table.name}: no column stands under {some(under)}; the columns are {some(free, 12)}. "
            "Correct `heading`."
        )
    if header := wanted.mapping.get(wanted.key):
        named = [c for c in pool if any(places([text], header) for text in (c.subject, *c.headings))]
        pool = (
            [c for c in named if c.header == header]
            or named
            or [column for column in free if column.name == table.column(header)]
        )
    meaning = next((field for field in wanted.fields if any(c.holds(field) for c in pool)), None)
    durations = {column: at for column in pool if (at := duration_of(column.subject)) is not None}
    if wanted.counts or axes["duration"] or len(set(durations.values())) < 2:
        durations = {}
    if durations and meaning == "q":
        # Of select rates side by side, only the first or the last is headed q.
        pool = [column for column in pool if column in durations or not column.subject[:1].isalpha()]
    elif meaning:
        pool = [c for c in pool if names(c.subject, meaning)] or [c for c in pool if c.holds(meaning)]
    elif not header:
        rivals = [(c, field) for c in pool for field in wanted.rivals if c.holds(field)]
        pool = [column for column in pool if column not in dict(rivals)]
        if rivals and not any(names(column.subject, "value") for column in pool):
            raise InputError(
                f"{table.name}: is read for {wanted.what}, but its column {rivals[0][0].header!r} holds "
                f"{rivals[0][1]} and none is named as {wanted.what}. If two files are swapped, swap them back; "
                f"otherwise give the file under the right key, or name the column under `columns.{wanted.key}`."
            )
    kinds: dict[str, list[Column]] = {
        "age": [c for c in pool if c.is_age] if wanted.down == "age" and not axes["age"] else [],
        "year": [c for c in pool if c.year] if not axes["year"] else [],
        "duration": [c for c in pool if c in durations],
    }
    across = next((axis for axis, found in kinds.items() if sum(bool(c.subject) for c in found) > 1), None)
    if across:
        labels = 1 + any(not column.header for column in axes["sex"])
        _none_skipped(table, kinds[across], [column for column in pool if column.place >= labels], across)
        chosen = kinds[across]
    elif meaning or header:
        chosen, across = pool, None
    else:
        by_sex = [column for column in pool if column.sex and not axes["sex"]]
        plain_values = [column for column in pool if names(column.subject, "value")]
        chosen, across = kinds["year"] or by_sex or plain_values or _numeric(table, pool), None
    if not chosen:
        raise InputError(
            f"{table.name}: no column holds {wanted.what}; the columns are {some(table.header, 12)}. "
            f"Name it under `columns.{wanted.key}`, or set `format.header_row`."
        )
    if not axes["year"] and 0 < len(unsaid := [column for column in chosen if not column.year]) < len(chosen):
        raise InputError(
            f"{table.name}: the column {str(unsaid[0])!r} has no year, though others have. Head it."
        )
    seen: dict[Any, Column] = {}
    for column in chosen:
        place = (column.sex, column.year, fold(column.subject) if across in ("age", "duration") else None)
        if (twin := seen.setdefault(place, column)) != column:
            alike = [c for c in chosen if (c.sex, c.year) == place[:2]] if across is None else [twin, column]
            mend = "`heading`" if len(column.headings) > 1 else f"`columns.{wanted.key}`"
            raise InputError(
                f"{table.name}: several columns could hold the same {wanted.what}: {some(alike)}. "
                f"Choose among them with {mend}."
            )
    return chosen, meaning, across


def _none_skipped(table: Table, found: list[Column], pool: list[Column], axis: str) -> None:
    """A label that a spreadsheet has turned into a date would otherwise drop its column unseen."""
    first, last = found[0].place - 1, found[-1].place + (axis != "year")
    for column in pool:
        if column not in found and first <= column.place <= last and re.search(r"\d|^$", column.header):
            raise InputError(
                f"{table.name}, row {len(table.above) + 1}: the header {column.header[:40]!r} stands among "
                f"{axis}s but cannot be read as one. Correct it, or delete the column."
            )


def _numeric(table: Table, pool: list[Column]) -> list[Column]:
    head = table.frame.head(200).collect()
    return [
        c for c in pool if c.header and head[c.name].str.contains(r"^[-+]?[.,]?\d").sum() > head.height / 2
    ]


def _stacked(
    table: Table,
    cells: pl.DataFrame,
    chosen: list[Column],
    axes: dict[str, list[Column]],
    across: str | None,
    wanted: Wanted,
) -> pl.DataFrame:
    typed: dict[tuple[str, ...], pl.DataFrame] = {}
    parts = []
    for column in chosen:
        # Of tables side by side, a figure belongs to the labels on its left.
        keys = {
            axis: next((key for key in found[::-1] if key.place < column.place), found[0])
            for axis, found in axes.items()
            if found
        }
        block = tuple(key.name for key in keys.values())
        if block not in typed:
            used = cells.filter(pl.any_horizontal(pl.lit(False), pl.col(block).is_not_null()))
            used = used if any(len(found) > 1 for found in axes.values()) else cells
            labels = [axis_labels(table, used, key, axis) for axis, key in keys.items()]
            flat = [series for frame in labels for series in frame]
            typed[block] = used.select(pl.struct(pl.all()).alias("cells"), "row").hstack(flat)
        said: dict[str, Any] = {"sex": column.sex, "year": column.year}
        if day := count_day(column.subject):
            said["side"] = day[1]
        if across in ("age", "duration"):
            said |= READERS[across](column.subject or column.header) or {}
            # Over ages, a heading "Total" means all ages.
            if said.get("age") == ALL_AGES and not any(other.sex == "total" for other in chosen if other.age):
                said["sex"] = next(
                    (c.sex for c in chosen if c.age and c.headings[:-1] == column.headings[:-1]), None
                )
        known = typed[block]
        absent = {n: pl.lit(said.get(n), SCHEMA[n]) for n in KEY if n not in known.columns}
        text = pl.col("cells").struct.field(column.name)
        parts.append(known.with_columns(**absent).select("row", *KEY, text=text, column=pl.lit(column.name)))
    return _typed(table, pl.concat(parts), chosen, wanted)


def _typed(table: Table, rows: pl.DataFrame, chosen: list[Column], wanted: Wanted) -> pl.DataFrame:
    zero, blank = (_DASHES, _UNAVAILABLE) if wanted.counts else ((), (*_UNAVAILABLE, *_DASHES))
    columns, mend = [column.name for column in chosen], "list that text under `format.missing`"
    rows = rows.with_columns(value=stacked_numbers(table, rows, columns, zero=zero, blank=blank, mend=mend))
    if wanted.counts and rows["text"].is_in(_DASHES).any():
        table.note("A dash was read as zero; `format.missing` overrides that.")
    return rows.select(*SCHEMA)


def _one_row_a_cell(
    table: Table, rows: pl.DataFrame, cells: pl.DataFrame, others: list[Column], wanted: Wanted
) -> pl.DataFrame:
    """Add rows up where the study says so, and refuse a table that is divided by a further column."""
    summed = [table.column(name) for name in wanted.sum_over]
    for name in summed:
        if totals := [label for label in cells[name].drop_nulls().unique().sort() if is_all_ages(label)]:
            raise InputError(
                f"{table.name}: the column {name!r} has rows for {totals[0]!r}, which `sum_over` would count "
                "twice. Take those rows with `where` instead."
            )
    parts = cells.select("row", part=pl.concat_str(pl.lit(""), *summed, separator="|", ignore_nulls=True))
    rows = rows.join(parts, on="row", maintain_order="left")
    repeated = rows.filter(pl.struct(*KEY, "part").is_duplicated())
    if repeated.height * 2 > rows.height:
        first = repeated.join(repeated.head(1), on=[*KEY, "part"], how="semi", nulls_equal=True)
        twins = cells.filter(pl.col("row").is_in(first["row"].implode()))
        for column in sorted(others, key=lambda column: cells[column.name].n_unique()):
            labels = cells[column.name].fill_null("").unique(maintain_order=True).to_list()
            if twins[column.name].n_unique() > 1 and len(labels) <= cells.height / 2:
                add = f", or add them up with `sum_over: [{column.name}]`" if wanted.counts else ""
                raise InputError(
                    f"{table.name}, rows {first['row'][0]} and {first['row'][1]}: the column {column.name!r} "
                    f"divides the figures further, into {some(labels)}. Take one with "
                    f"`where: {{{column.name}: {labels[0]!r}}}`{add}."
                )
    if not summed:
        return rows.drop("part")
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
