"""Which columns of a table hold its labels, and which its figures."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile

import polars as pl

from ...actuarial.errors import InputError
from ...config.files import Layout, as_list
from ..columns.sexes import sex_of
from ..files.layout import fold, places
from ..files.table import TextTable
from ..questions import read_each
from .headings import AXES, Column, columns_of, duration_of, names, require_years, some
from .labels import could_be_axis, readable_share

Axes = dict[str, list[Column]]
"""The columns of each axis: several when tables stand side by side."""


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
class Arrangement:
    axes: Axes
    figures: list[Column]
    meaning: str | None
    """The meaning that the headings give the figures."""
    across: str | None
    """The axis that runs across the top."""
    skipped: list[Column] = field(default_factory=list)
    """Columns among those of that axis whose headers cannot be read."""
    others: list[Column] = field(default_factory=list)

    def has(self, axis: str) -> bool:
        in_headings = axis in ("sex", "year") and any(getattr(column, axis) for column in self.figures)
        return bool(self.axes[axis]) or self.across == axis or in_headings

    def headings_of(self, axis: str) -> list[str]:
        """All that the file writes over the labels of an axis, the corner cell included."""
        if self.axes[axis]:
            return [heading for column in self.axes[axis] for heading in column.headings]
        corners = [column for found in self.axes.values() for column in found]
        over = [heading for column in self.figures for heading in column.headings[:-1]]
        over += [column.subject.rstrip("0123456789_ ") for column in self.figures]  # as in "Born 1950"
        return list(dict.fromkeys([*over, *(heading for column in corners for heading in column.headings)]))


def arrange(table: TextTable, layout: Layout, wanted: Wanted) -> Arrangement:
    columns = columns_of(table)
    found = read_each(lambda axis: _axis_columns(table, columns, axis, wanted), AXES)
    axes: Axes = dict(zip(AXES, found, strict=True))
    for column in (*axes["age"], *axes["duration"]):
        require_years(table.name, table.with_unit(column.name))
    unnamed = list(takewhile(lambda column: not column.header, columns[:2]))
    axes["sex"] = axes["sex"] or _column_of_sexes(table, columns)
    # A corner cell is often blank, or names both axes. Beside a column of sexes it is two cells wide.
    corner = next((column for column in unnamed if column not in axes["sex"]), columns[0])
    chosen_by = read_each(table.column, [*layout.where, *wanted.sum_over])
    taken = {*chosen_by, *(column.name for found in axes.values() for column in found)}
    free = [column for column in columns if column.name not in taken]
    arranged = _figure_columns(table, free, axes, as_list(layout.heading), wanted)
    arranged.others = [column for column in free if column not in (*arranged.figures, *arranged.skipped)]
    lacking = "year" if arranged.across == wanted.down else wanted.down
    if not axes[lacking] and corner in arranged.others and could_be_axis(table, corner, lacking):
        axes[lacking] = [corner]
        arranged.others.remove(corner)
    if not arranged.has(wanted.down):
        raise InputError(
            f"{table.name}: no column is named as the {wanted.down}; the columns are {some(columns, 12)}. "
            f"Name it, as in `columns: {{{wanted.down}: ...}}`, or set `format.header_row`."
        )
    return arranged


def _axis_columns(table: TextTable, columns: list[Column], axis: str, wanted: Wanted) -> list[Column]:
    if header := wanted.mapping.get(axis):
        found = places(table.header, header) or [table.columns.index(table.column(header))]
        return [columns[place] for place in found]
    if axis == "duration" and wanted.counts:
        return []
    claimed = [place for header in wanted.mapping.values() for place in places(table.header, header)]
    unclaimed = [column for column in columns if column.place not in claimed]
    named = _named(unclaimed, axis)
    if axis == "year" and not named and not any(column.year for column in columns):
        named = [column for column in _named(unclaimed, "birth") if readable_share(table, column, axis) > 0.5]
    return _one_of(table, named, columns, axis)


def _one_of(table: TextTable, named: list[Column], columns: list[Column], axis: str) -> list[Column]:
    """Columns of one name are those of tables side by side. Otherwise one must do."""
    spelt_out = {table.label_columns.get(column.name) for column in named}
    if labels := [column for column in columns if column.name in spelt_out]:
        return [_best_twin(table, list(dict.fromkeys([*named, *labels])), axis)]
    if len({fold(column.header) for column in named}) > 1:
        # R writes its row names as a column X.
        named = [column for column in named if fold(column.header) != "x"]
    return [_best_twin(table, named, axis)] if len({fold(column.header) for column in named}) > 1 else named


def _named(columns: list[Column], meaning: str) -> list[Column]:
    return [column for column in columns if names(next(filter(None, column.headings[::-1]), ""), meaning)]


def _best_twin(table: TextTable, columns: list[Column], axis: str) -> Column:
    """Of columns that say the same, as a code and its label do, the one that is easiest to read."""
    cells = table.frame.select(column.name for column in columns).unique().collect()
    filled = [column for column in columns if cells[column.name].count()] or columns[:1]
    one_to_one = all(cells[column.name].n_unique() == cells.height for column in filled)
    shares = {column: readable_share(table, column, axis) for column in filled}
    # An age at entry and an attained age are one to one too, but both are bare numbers.
    bare = [column for column in filled if cells[column.name].str.contains("^[0-9]+$").all()]
    if not one_to_one or len({tuple(cells[column.name].cast(pl.Float64)) for column in bare}) > 1:
        raise InputError(
            f"{table.name}: the {axis} could be in any of the columns {some(columns)}. "
            f"Name one, as in `columns: {{{axis}: {columns[0].header}}}`."
        )
    # Codes such as 01 and 02 may only number the groups, so a tie goes to the fuller labels.
    return max(filled, key=lambda column: (shares[column], cells[column.name].str.len_chars().sum()))


def _column_of_sexes(table: TextTable, columns: list[Column]) -> list[Column]:
    """A column that has no known name, but whose labels are those of the sexes."""
    if any(column.sex in ("male", "female") for column in columns):
        return []
    for column in columns:
        if not column.header and column.place < 2 and could_be_axis(table, column, "sex"):
            return [column]
    few = table.frame.select(pl.exclude("row").drop_nulls().unique().head(5).implode()).collect()
    for column in columns:
        labels = few[column.name][0]
        sexes = {sex_of(label) for label in labels if len(label) > 2}
        if len(labels) <= 4 and {"male", "female"} <= sexes:
            return [column]
    return []


def _figure_columns(
    table: TextTable, free: list[Column], axes: Axes, under: list[str], wanted: Wanted
) -> Arrangement:
    pool = _asked_for(table, free, under, wanted)
    meaning = next((field for field in wanted.fields if any(column.holds(field) for column in pool)), None)
    durations = [] if wanted.counts or axes["duration"] else _duration_columns(pool)
    is_mapped = wanted.key in wanted.mapping
    if meaning:
        pool = _holding(pool, meaning, durations)
    elif not is_mapped:
        pool = _without_rivals(table, pool, wanted)
    along = _labelled_by_header(pool, axes, durations, wanted)
    for axis, found in along.items():
        if sum(bool(column.subject) for column in found) > 1:
            return Arrangement(axes, found, meaning, axis, _skipped(table, found, pool, axes, axis))
    chosen = pool if meaning or is_mapped else along["year"] or _likeliest(table, pool, axes)
    if not chosen:
        raise InputError(
            f"{table.name}: no column holds {wanted.what}; the columns are {some(table.header, 12)}. "
            f"Name it under `columns.{wanted.key}`, or set `format.header_row`."
        )
    return Arrangement(axes, chosen, meaning, None)


def _holding(pool: list[Column], meaning: str, durations: list[Column]) -> list[Column]:
    if durations and meaning == "q":
        # Of select rates side by side, only the first or the last is headed q.
        return [column for column in pool if column in durations or not column.subject[:1].isalpha()]
    return [c for c in pool if names(c.subject, meaning)] or [c for c in pool if c.holds(meaning)]


def _labelled_by_header(pool: list[Column], axes: Axes, durations: list[Column], wanted: Wanted) -> Axes:
    """For each axis that could run across the top, the columns that its labels head."""
    return {
        "age": [c for c in pool if c.is_age] if wanted.down == "age" and not axes["age"] else [],
        "year": [c for c in pool if c.year] if not axes["year"] else [],
        "duration": [c for c in pool if c in durations],
    }


def _asked_for(table: TextTable, free: list[Column], under: list[str], wanted: Wanted) -> list[Column]:
    """The columns that the study's `heading` and `columns` leave."""
    pool = [column for column in free if all(map(column.stands_under, under))]
    if under and not pool:
        raise InputError(
            f"{table.name}: no column stands under {some(under)}; the columns are {some(free, 12)}. "
            "Correct `heading`."
        )
    if not (header := wanted.mapping.get(wanted.key)):
        return pool
    named = [c for c in pool if any(places([text], header) for text in (c.subject, *c.headings))]
    exact = [column for column in named if column.header == header]
    return exact or named or [column for column in free if column.name == table.column(header)]


def _duration_columns(pool: list[Column]) -> list[Column]:
    durations = {column: at for column in pool if (at := duration_of(column.subject)) is not None}
    return list(durations) if len(set(durations.values())) > 1 else []


def _without_rivals(table: TextTable, pool: list[Column], wanted: Wanted) -> list[Column]:
    rivals = {column: field for field in wanted.rivals for column in pool if column.holds(field)}
    pool = [column for column in pool if column not in rivals]
    if not rivals or any(names(column.subject, "value") for column in pool):
        return pool
    if wanted.key == "exposure" and "population" in rivals.values():
        raise InputError(
            f"{table.name}: is read for exposures, but holds population counts. Give it under `population` (or "
            "`path`), and say with `population_date` when they were taken."
        )
    column, held = min(rivals.items(), key=lambda rival: rival[0].place)
    raise InputError(
        f"{table.name}: is read for {wanted.what}, but its column {column.header!r} holds {held} and none is "
        f"named as {wanted.what}. If two files are swapped, swap them back; otherwise give the file under the "
        f"right key, or name the column under `columns.{wanted.key}`."
    )


def _likeliest(table: TextTable, pool: list[Column], axes: Axes) -> list[Column]:
    """The columns of figures, where no heading says what they are."""
    by_sex = [column for column in pool if column.sex and not axes["sex"]]
    return by_sex or [column for column in pool if names(column.subject, "value")] or numeric(table, pool)


def _skipped(
    table: TextTable, found: list[Column], pool: list[Column], axes: Axes, axis: str
) -> list[Column]:
    """A label that a spreadsheet has turned into a date would otherwise drop its column unseen."""
    label_columns = 1 + any(not column.header for column in axes["sex"])
    first = max(found[0].place - 1, label_columns)
    last = found[-1].place + (axis != "year")
    near = [column for column in pool if column not in found and first <= column.place <= last]
    return [column for column in near if re.search(r"\d|^$", column.header) and not _is_label(table, column)]


def _is_label(table: TextTable, column: Column) -> bool:
    """Whether a column such as ICD10 or NUTS2 holds words."""
    return (
        bool(column.header)
        and table.frame.select(pl.col(column.name).str.contains(r"^\D").all()).collect().item()
    )


def numeric(table: TextTable, pool: list[Column]) -> list[Column]:
    """The named columns that hold mostly numbers, where they hold anything."""
    head = table.frame.head(200).collect()
    counts = {column: head[column.name].str.contains(r"^[-+]?[.,]?\d").sum() for column in pool}
    return [column for column in pool if column.header and counts[column] > head[column.name].count() / 2]


def refuse_like_columns(table: TextTable, arranged: Arrangement, wanted: Wanted) -> None:
    """Each column of figures must have a place of its own."""
    chosen, across = arranged.figures, arranged.across
    undated = [column for column in chosen if not column.year]
    if not arranged.axes["year"] and 0 < len(undated) < len(chosen):
        raise InputError(
            f"{table.name}: the column {str(undated[0])!r} has no year, though others have. Head it."
        )
    by_place: dict[tuple[object, ...], list[Column]] = {}
    for column in chosen:
        label = fold(column.subject) if across in ("age", "duration") else None
        by_place.setdefault((column.sex, column.year, column.side, label), []).append(column)
    if alike := next((columns for columns in by_place.values() if len(columns) > 1), None):
        key = "heading" if len(alike[0].headings) > 1 else f"columns.{wanted.key}"
        raise InputError(
            f"{table.name}: several columns could hold the same {wanted.what}: {some(alike)}. "
            f"Choose among them with `{key}`."
        )
