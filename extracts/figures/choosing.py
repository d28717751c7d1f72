"""Give a table the labels and the rows that a study asks for: its keys `labels` and `where`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from ...actuarial.errors import InputError
from ...config.files import Labels, as_list
from ..columns.ages import widths_of_first_ages
from ..files.layout import HEAD_ROWS, Cells, fold, over_figures, places
from ..files.table import TextTable
from ..questions import Questions
from .headings import AXES, names, some

_FIELDS = (*AXES, "cause")
_LETTERS_AND_AGE = re.compile(r"(?P<letters>[a-z]{1,10})[_ .]?(?P<age>\d{1,3})(?P<open>p|plus|\+)?")


def with_lower_headings(table: TextTable) -> TextTable:
    """Under merged headings, take a further row of words, such as the sexes, for the header."""
    head = table.frame.head(HEAD_ROWS).collect()
    words = over_figures(head.drop("row"))
    if len(words) < 2 or not any(table.header[place] == "" for place in words):
        return table
    header = [cell or above for cell, above in zip(head.drop("row").row(0), table.header, strict=True)]
    band = [above if place in words else "" for place, above in enumerate(table.header)]
    lowered = replace(table, frame=table.frame.slice(1), above=[*table.above, band])
    return lowered.with_header(header)


def with_age_headers(table: TextTable) -> TextTable:
    """Write headers such as d0, d1, d5 ... d85p as the age groups whose first ages they give."""
    matches = {place: _LETTERS_AND_AGE.fullmatch(fold(cell)) for place, cell in enumerate(table.header)}
    numbered = {place: match for place, match in matches.items() if match}
    stems = [match["letters"] for match in numbered.values()]
    stem = max(stems, key=stems.count, default=None)
    series = {place: match for place, match in numbered.items() if match["letters"] == stem}
    if len(series) < len(numbered) * 0.75:  # several measures side by side
        return table
    if not (widths := widths_of_first_ages(int(match["age"]) for match in series.values())):
        return table
    header = [*table.header]
    for place, match in series.items():
        age = int(match["age"])
        header[place] = f"{age}+" if match["open"] else f"{age}-{age + widths[age] - 1}"
    table.note(f"The headers that start with {stem!r} were read as age groups, by their first ages.")
    return table.with_header(header)


def relabelled(table: TextTable, labels: Labels, mapping: Mapping[str, str]) -> TextTable:
    """Replace labels in their column, or in the headings where their axis runs across the top."""
    for key, meanings in labels.items():
        folded = {fold(label): meaning for label, meaning in meanings.items()}
        columns = _columns_for(table, key, mapping)
        headings = {fold(cell) for row in (*table.above, table.header) for cell in row}
        if not columns and headings & folded.keys():
            table = _headings_relabelled(table, folded)
            continue
        # The labels of an axis that has no name stand in the first columns.
        for column in columns or table.columns[:2]:
            table = _cells_relabelled(table, column, folded, must_match=key not in _FIELDS)
    return table


def _columns_for(table: TextTable, key: str, mapping: Mapping[str, str]) -> Cells:
    if key not in _FIELDS:
        return [table.column(key)]
    if key in mapping:
        found = places(table.header, mapping[key])
    else:
        meanings = ("year", "birth") if key == "year" else (key,)
        found = [at for at, cell in enumerate(table.header) if any(names(cell, each) for each in meanings)]
    columns = [table.columns[place] for place in found]
    return [*columns, *(table.label_columns[name] for name in columns if name in table.label_columns)]


def _headings_relabelled(table: TextTable, meanings: Mapping[str, str | None]) -> TextTable:
    kept = [place for place, cell in enumerate(table.header) if meanings.get(fold(cell), cell) is not None]
    for cell in table.header:
        _note_meaning(table, cell, meanings)

    def mapped(row: Cells) -> Cells:
        cells = [row[place] for place in kept if place < len(row)]
        return [meanings.get(fold(cell)) or cell for cell in cells]

    columns = [table.columns[place] for place in kept]
    narrowed = replace(
        table, frame=table.frame.select("row", *columns), columns=columns, above=[*map(mapped, table.above)]
    )
    return narrowed.with_header(mapped(table.header))


def _cells_relabelled(
    table: TextTable, column: str, meanings: Mapping[str, str | None], *, must_match: bool
) -> TextTable:
    seen = _labels_in(table.frame, column)
    if must_match and (absent := sorted(meanings.keys() - set(map(fold, seen)))):
        raise _no_such_label(table, column, absent[0], seen, "labels")
    found = {label: meanings[fold(label)] for label in seen if fold(label) in meanings}
    for label in found:
        _note_meaning(table, label, meanings)
    text = pl.col(column).fill_null("")
    left_out = [label for label, meaning in found.items() if meaning is None]
    renamed = {label: meaning for label, meaning in found.items() if meaning is not None}
    frame = table.frame.filter(~text.is_in(left_out))
    return replace(table, frame=frame.with_columns(text.replace(renamed | {"": renamed.get("")})))


def _note_meaning(table: TextTable, label: str, meanings: Mapping[str, str | None]) -> None:
    if fold(label) in meanings:
        meaning = meanings[fold(label)]
        table.note(
            f"The study {f'leaves out {label!r}' if meaning is None else f'reads {label!r} as {meaning!r}'}."
        )


def rows_where(table: TextTable, where: Mapping[str, str | list[str]]) -> TextTable:
    """Only the rows that have the study's values. The file is not held in memory before they are chosen."""
    frame = table.frame
    questions = Questions()
    for key, values in where.items():
        with questions.collecting():
            column = table.column(key)
            seen = _labels_in(frame, column)
            wanted = [_as_code(value) for value in as_list(values)]
            if absent := [value for value in as_list(values) if _as_code(value) not in map(_as_code, seen)]:
                raise _no_such_label(table, column, absent[0], seen, "where")
            chosen = [label for label in seen if _as_code(label) in wanted]
            frame = frame.filter(pl.col(column).fill_null("").is_in(chosen))
    questions.refuse()
    return replace(table, frame=frame)


def _as_code(label: str) -> str:
    """A statistical package may write the code 4308 as 4308.0."""
    return re.sub(r"^(\d+)\.0+$", r"\1", fold(label))


def _labels_in(frame: pl.LazyFrame, column: str) -> Cells:
    return (
        frame.select(pl.col(column).fill_null("").unique(maintain_order=True)).collect().to_series().to_list()
    )


def _no_such_label(table: TextTable, column: str, label: str, seen: Cells, key: str) -> InputError:
    return InputError(
        f"{table.name}: no row has {label!r} in the column {column!r}, which holds {some(seen)}. Correct `{key}`."
    )


def only(name: str, rows: pl.DataFrame, axis: str, value: str | int | None) -> pl.DataFrame:
    """The figures of the one sex or year that the study asks of a file."""
    if value is None:
        return rows
    if (kept := rows.filter(pl.col(axis) == value)).is_empty():
        held = rows[axis].drop_nulls().unique().sort()
        has = f"{held[0]} to {held[-1]}" if axis == "year" and len(held) > 1 else ", ".join(map(str, held))
        raise InputError(f"{name}: has no figures for the {axis} {value}, only for {has}. Correct `{axis}`.")
    return kept
