"""Figures by sex, age, year and duration, from a long table or a wide one, as one row a figure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import polars as pl

from ...actuarial.errors import InputError
from ...config.files import Layout
from ..columns.ages import OLDEST, is_all_ages
from ..columns.stacked import stacked_numbers
from ..files import limits
from ..files.layout import fold, places
from ..files.table import TextTable
from ..files.tabular import read_table
from ..questions import Questions, read_each
from .arrangement import Arrangement, Wanted, numeric, refuse_like_columns
from .choosing import relabelled, rows_where, with_age_headers, with_lower_headings
from .dividing import added_up, refuse_divisions
from .headings import AXES, Column, is_header, some, states_unit, title
from .labels import (
    ALL_AGES,
    KEY,
    READERS,
    SCHEMA,
    UNREAD_AGE,
    UnreadLabel,
    axis_labels,
    group_widths,
    how_to_label,
)

_UNAVAILABLE = (":", "..", "...", "…", "x", "suppressed", "missing", "not applicable", "unreliable")
_DASHES = ("-", "–", "—")


@dataclass
class Figures:
    rows: pl.DataFrame
    """The columns of `SCHEMA`. An axis that the file lacks is null."""
    unread: list[UnreadLabel] = field(default_factory=list)
    """Their figures are left out."""

    @property
    def left_out(self) -> str:
        labels = list(dict.fromkeys(each.label for each in self.unread))
        fix = how_to_label("age", labels)
        return f"The figures of {some(labels)} were left out, because that cannot be read as an age. {fix}"

    @property
    def uncovered_ages(self) -> list[int]:
        """The ages that no readable label covers, and that an unread one may thus stand for."""
        groups = self.rows.filter(pl.col("age") >= 0).select("age", "width").unique().rows()
        covered = {each for age, width in groups for each in range(age, age + (width or OLDEST + 1))}
        return [age for age in range(OLDEST + 1) if age not in covered]


def open_figures(path: Path, name: str, layout: Layout, mapping: Mapping[str, str]) -> TextTable:
    """The rows that the study takes, under the labels that it gives them."""
    expected = [*(mapping[axis] for axis in AXES if axis in mapping), *layout.where]

    def test(cells: list[str]) -> bool:
        return all(places(cells, n) for n in expected) and is_header(cells, layout.format, expected)

    table = with_lower_headings(read_table(path, name, layout.format, is_header=test))
    table = with_age_headers(relabelled(rows_where(table, layout.where), layout.labels, mapping))
    rows = table.frame.head(limits.CELLS + 1).collect()
    if rows.height > limits.CELLS:
        raise InputError(
            f"{name}: has more than the limit of {limits.CELLS:,} rows of figures. Export fewer."
        )
    if rows.is_empty():
        raise InputError(f"{name}: `labels` leaves out every row. Correct it.")
    return replace(table, frame=rows.lazy())


def constants_of(table: TextTable, arranged: Arrangement) -> dict[str, str]:
    """By header, the columns other than figures that hold one text throughout, such as a country."""
    cells = table.frame.collect()
    figures = {column.name for column in arranged.figures}
    return {
        fold(header): cells[name][0]
        for header, name in zip(table.header, table.columns, strict=True)
        if name not in figures and cells[name].n_unique() == 1 and cells[name][0]
    }


def read_figures(table: TextTable, arranged: Arrangement, layout: Layout, wanted: Wanted) -> Figures:
    """Read the figures, and refuse at once all that the table leaves open about them."""
    cells = _without_marked_totals(table.frame.collect(), arranged)
    if cells.height * len(arranged.figures) > limits.CELLS:
        raise InputError(f"{table.name}: has more than the limit of {limits.CELLS:,} figures. Export fewer.")
    figures = Figures(pl.DataFrame(schema=SCHEMA))
    questions = Questions()
    with questions.collecting():
        refuse_like_columns(table, arranged, wanted)
    with questions.collecting():
        figures.unread += _unread_headers(table, arranged)
    if "multiplier" not in layout.model_fields_set:
        with questions.collecting():
            _check_units(table, cells, arranged, wanted)
    with questions.collecting():
        refuse_divisions(table, cells, arranged, wanted)
    with questions.collecting():
        figures.rows = _stacked(table, cells, arranged, wanted, figures.unread)
        if wanted.counts:
            _refuse_open_years(table, figures.rows)
    questions.refuse()
    _report_choice(table, arranged, layout, wanted)
    rows = figures.rows.filter(pl.col("age").ne_missing(UNREAD_AGE))
    figures.rows = added_up(table, rows.with_columns(pl.col("value") * layout.multiplier), cells, wanted)
    return figures


def _report_choice(table: TextTable, arranged: Arrangement, layout: Layout, wanted: Wanted) -> None:
    is_named = arranged.meaning or wanted.key in wanted.mapping
    if len(arranged.figures) == 1 and not is_named and wanted.counts:
        table.note(f"The {wanted.what} were taken from the column {arranged.figures[0].name!r}.")
    if not arranged.across or layout.heading:
        return
    constant = constants_of(table, arranged)
    unused = [
        c for c in numeric(table, arranged.others) if fold(c.header) not in constant or not wanted.counts
    ]
    # What follows the last year of a scale may be its long-term rate.
    is_last = any(column.place == arranged.figures[-1].place + 1 for column in unused)
    if unused:
        report = table.caution if is_last and arranged.across == "year" and not wanted.counts else table.note
        report(f"The {arranged.across}s run across the top; the figures under {some(unused)} were not used.")


def _without_marked_totals(cells: pl.DataFrame, arranged: Arrangement) -> pl.DataFrame:
    """A column of notes that is blank but for "Total" marks the sums over the axes that a row leaves blank."""
    axes = [column.name for found in arranged.axes.values() for column in found]
    for column in arranged.others:
        marks = cells[column.name].drop_nulls()
        if axes and 0 < len(marks) < cells.height and marks.n_unique() == 1 and is_all_ages(marks[0]):
            has_blank = pl.any_horizontal(pl.col(axes).is_null())
            cells = cells.filter(pl.col(column.name).is_null() | ~has_blank)
    return cells


def _unread_headers(table: TextTable, arranged: Arrangement) -> list[UnreadLabel]:
    if not (headers := [column.header for column in arranged.skipped]):
        return []
    axis = arranged.across or ""
    fix = how_to_label(axis, headers) if all(headers) else "Correct it, or delete the column."
    refusal = (
        f"{table.name}, row {len(table.above) + 1}: the header {headers[0][:40]!r} stands among {axis}s but "
        f"cannot be read as one. {fix}"
    )
    if axis != "age" or not all(headers):
        raise InputError(refusal)
    return [UnreadLabel(header, refusal) for header in headers]


def _check_units(table: TextTable, cells: pl.DataFrame, arranged: Arrangement, wanted: Wanted) -> None:
    """A rate of 0.4 per cent would pass for a probability. Cells that carry their own sign are scaled as read."""
    fix = (
        "Set `multiplier`: 0.01 for per cent, 0.001 for per thousand, 1000 for thousands, 0.0833333 for months, "
        "or 1 if the figures stand as they are."
    )
    for column in arranged.figures:
        texts = (*column.headings, f"({column.unit})")
        if any(map(states_unit, texts)) and not cells[column.name].str.contains("[%‰]").any():
            raise InputError(f"{table.name}: the heading {column.with_unit!r} states a unit. {fix}")
    # A life table's title often speaks of its radix, which is no unit of its rates.
    elsewhere = [text for text in constants_of(table, arranged).values() if not text.isdecimal()]
    elsewhere += [title(table)] if wanted.counts and wanted.key != "rate" else []
    if stated := next(filter(states_unit, elsewhere), None):
        table.caution(f"It states a unit, in {stated[:80]!r}, but its figures were read as they stand. {fix}")


def _refuse_open_years(table: TextTable, rows: pl.DataFrame) -> None:
    """A plus sign marks a change of border only beside the same year with a minus sign, or before later years."""
    year, side = pl.col("year"), pl.col("side")
    lone_plus = (side == "+") & (year == year.max()) & ~(side == "-").any().over("year")
    if (found := rows.filter(side.is_in(["<", ">"]) | lone_plus)).height:
        raise InputError(
            f"{table.name}, row {found['row'][0]}: the label of {found['year'][0]} is open-ended, but counts "
            "must be of single years. Leave it out with `labels: {year: {...: null}}`."
        )


def _stacked(
    table: TextTable, cells: pl.DataFrame, arranged: Arrangement, wanted: Wanted, unread: list[UnreadLabel]
) -> pl.DataFrame:
    side_by_side = any(len(found) > 1 for found in arranged.axes.values())

    def labelled(keys: dict[str, Column]) -> pl.DataFrame:
        has_labels = pl.any_horizontal(
            pl.lit(False), *(pl.col(key.name).is_not_null() for key in keys.values())
        )
        used = cells.filter(has_labels) if side_by_side else cells
        labels = read_each(
            lambda axis: axis_labels(table, used, keys[axis], axis, unread, counts=wanted.counts), keys
        )
        flat = [series for frame in labels for series in frame]
        return used.select(pl.struct(pl.all()).alias("cells"), "row").hstack(flat)

    blocks: dict[tuple[Column, ...], pl.DataFrame] = {}
    parts = []
    for column, said in zip(arranged.figures, _said_by_headings(table, arranged, wanted), strict=True):
        # Of tables side by side, a figure belongs to the labels on its left.
        keys = {
            axis: next((key for key in found[::-1] if key.place < column.place), found[0])
            for axis, found in arranged.axes.items()
            if found
        }
        if (block := tuple(keys.values())) not in blocks:
            blocks[block] = labelled(keys)
        known = blocks[block]
        absent = {n: pl.lit(said.get(n), SCHEMA[n]) for n in KEY if n not in known.columns}
        text = pl.col("cells").struct.field(column.name)
        parts.append(known.with_columns(**absent).select("row", *KEY, text=text, column=pl.lit(column.name)))
    return _typed(table, pl.concat(parts), arranged.figures, wanted)


def _said_by_headings(table: TextTable, arranged: Arrangement, wanted: Wanted) -> list[dict[str, Any]]:
    """The labels that each column of figures has from its headings."""
    columns = arranged.figures
    has_both_sexes = any(column.sex == "total" for column in columns if column.age)
    labels = []
    for column in columns:
        said: dict[str, Any] = {"sex": column.sex, "year": column.year, "side": column.side}
        if arranged.across in ("age", "duration"):
            said |= READERS[arranged.across](column.subject or column.header) or {}
        # Over ages, a heading "Total" means all ages.
        if said.get("age") == ALL_AGES and not has_both_sexes:
            said["sex"] = next(
                (c.sex for c in columns if c.age and c.headings[:-1] == column.headings[:-1]), None
            )
        labels.append(said)
    return group_widths(table, labels, counts=wanted.counts)


def _typed(table: TextTable, rows: pl.DataFrame, chosen: list[Column], wanted: Wanted) -> pl.DataFrame:
    zero, blank = (_DASHES, _UNAVAILABLE) if wanted.counts else ((), (*_UNAVAILABLE, *_DASHES))
    columns = [column.name for column in chosen]
    fix = "list that text under `format.missing`"
    rows = rows.with_columns(value=stacked_numbers(table, rows, columns, zero=zero, blank=blank, fix=fix))
    if wanted.counts and rows["text"].is_in(_DASHES).any():
        table.note("A dash was read as zero; `format.missing` overrides that.")
    return rows.select(*SCHEMA)
