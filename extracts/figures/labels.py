"""The labels that say which sex, age, year and duration a figure is for."""

from __future__ import annotations

import re
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import polars as pl

from ...actuarial.errors import InputError
from ..columns.ages import age_group, is_all_ages, is_unknown_age, widths_of_first_ages
from ..columns.sexes import sex_of, sexes
from ..columns.typed import NOTHING, looked_up
from ..files.layout import plain
from ..files.table import TextTable
from .headings import NAMES, Column, dated, duration_of

ALL_AGES, UNKNOWN_AGE, UNNAMED_OPEN_GROUP, UNREAD_AGE = -1, -2, -3, -4
"""What `age` holds in rows that are not of one age group."""
KEY = ["sex", "age", "width", "year", "side", "duration"]
SCHEMA = {
    "row": pl.Int64,
    "sex": pl.String,
    **dict.fromkeys(["age", "width", "year"], pl.Int64),
    "side": pl.String,
    "duration": pl.Int64,
    "value": pl.Float64,
}
"""`side` is as `headings.dated` gives it, and `duration` is -1 for ultimate rates."""


def could_be_axis(table: TextTable, column: Column, axis: str) -> bool:
    """Whether a column's header is a corner cell, and its cells are labels of an axis."""
    corner = plain(column.header).split()
    if corner and not any(word in NAMES[axis] for word in corner) and not _heads_years(column, axis):
        return False
    return readable_share(table, column, axis) > 0.5


def _heads_years(column: Column, axis: str) -> bool:
    return axis == "year" and column.holds("birth")


def readable_share(table: TextTable, column: Column, axis: str) -> float:
    """The share of a column's different labels that can be read as those of an axis."""
    distinct = pl.col(column.name).drop_nulls().unique(maintain_order=True).head(200)
    labels = table.frame.select(distinct).collect().to_series()
    read = (READERS | {"sex": sex_of})[axis]
    return sum(read(label) is not None for label in labels) / max(len(labels), 1)


def _age(label: str) -> dict[str, Any] | None:
    label = re.sub(r"(?i)^age[a-z ]*, ", "", label)  # some offices repeat the heading in each label
    if group := age_group(label):
        return group._asdict()
    if is_all_ages(label):
        return {"age": ALL_AGES, "width": 0}
    if is_unknown_age(label):
        return {"age": UNKNOWN_AGE, "width": 0}
    if plain(label) in ("y open", "open ended age class"):
        return {"age": UNNAMED_OPEN_GROUP, "width": 0}
    return None


def _year(label: str) -> dict[str, Any] | None:
    return {"year": found[0], "side": found[1]} if (found := dated(label)) else None


def _duration(label: str) -> dict[str, Any] | None:
    number = -1 if label.lower() in ("", *NOTHING) else duration_of(label)
    return None if number is None else {"duration": number}


READERS: dict[str, Callable[[str], dict[str, Any] | None]] = {
    "age": _age,
    "year": _year,
    "duration": _duration,
}
_PARTS = {"age": ["age", "width"], "year": ["year", "side"], "duration": ["duration"]}
_NEEDED = {
    "age": "an age or an age group is needed (a spreadsheet may have turned a group such as 1-4 into a date)",
    "year": "one calendar year is needed",
    "duration": "a duration is needed",
    "sex": "a sex is needed",
}


@dataclass(frozen=True)
class UnreadLabel:
    """A label of ages that could not be read. It matters only to a study of ages that no other label covers."""

    label: str
    refusal: str


def how_to_label(axis: str, labels: Sequence[str]) -> str:
    entries = ", ".join(f"{label[:40]!r}: ..." for label in labels[:4])
    return f"Say what it means with `labels: {{{axis}: {{{entries}}}}}`, where null leaves its figures out."


def group_widths(table: TextTable, labels: list[dict[str, Any]], *, counts: bool) -> list[dict[str, Any]]:
    """Correct the widths of ages whose meaning shows only in the whole series."""
    groups = sorted({(one["age"], one["width"]) for one in labels if one.get("width")})
    chained = all(age < age + width - 1 == after for (age, width), (after, _) in pairwise(groups))
    if len(groups) > 2 and chained and groups[-1][1] > 1:
        table.note("Each age group, as in 0-1, 1-2, 2-3, was read as ending where the next one starts.")
        return [one | {"width": one["width"] - 1} if one.get("width") else one for one in labels]
    if counts and all(width == 1 for _, width in groups):
        ages = [one["age"] for one in labels if one.get("age", -1) >= 0]
        if widths := widths_of_first_ages(ages):
            table.note("The ages, which go up in fives or tens, were read as the first ages of groups.")
            return [one | {"width": widths[one["age"]]} if one.get("width") else one for one in labels]
    return labels


def axis_labels(
    table: TextTable,
    cells: pl.DataFrame,
    column: Column,
    axis: str,
    unread: list[UnreadLabel],
    *,
    counts: bool,
) -> pl.DataFrame:
    """An axis column, typed. A label that is written once over a run of blanks holds for the run.

    Labels of ages that cannot be read, but are no slip in a cell or two, are added to `unread`.
    """
    text = cells[column.name]
    if axis in ("year", "sex") and text.null_count() > len(text) / 2:
        text = text.forward_fill()
        table.note(f"Blank cells in {column.name!r} were read as repeating the label above them.")
    if axis == "sex":
        typed = text.to_frame().select(sex=sexes(table, column.name, totals=True).value)
    else:
        typed = _typed_labels(table, text.fill_null(""), axis, counts=counts)
    wrong = typed[axis].is_null()
    text = text.fill_null("")
    # A table for both sexes leaves the column blank throughout.
    if not wrong.any() or (axis != "age" and (text == "").all()):
        return typed
    labels = text.filter(wrong).unique(maintain_order=True).to_list()
    fault = f"has {labels[0][:40]!r}" if labels[0] else "is blank"
    refusal = (
        f"{table.name}, row {cells['row'].filter(wrong)[0]}: the column {column.name!r} {fault}, where "
        f"{_NEEDED[axis]}. {how_to_label(axis, labels)}"
    )
    if axis != "age" or not _are_labels_of_their_own(text, labels):
        raise InputError(refusal)
    unread.extend(UnreadLabel(label, refusal) for label in labels)
    return typed.with_columns(pl.col("age").fill_null(UNREAD_AGE))


def _typed_labels(table: TextTable, text: pl.Series, axis: str, *, counts: bool) -> pl.DataFrame:
    seen = text.unique(maintain_order=True)
    found = [READERS[axis](label) or {} for label in seen]
    if axis == "age":
        found = group_widths(table, found, counts=counts)
    values = {part: pl.Series([one.get(part) for one in found], dtype=SCHEMA[part]) for part in _PARTS[axis]}
    return pl.select(looked_up(pl.lit(text), seen, column).alias(part) for part, column in values.items())


def _are_labels_of_their_own(text: pl.Series, labels: list[str]) -> bool:
    """Whether a few labels recur as the others do."""
    counts = dict(text.value_counts().rows())
    usual = statistics.median(counts.values())
    return len(labels) <= len(counts) / 4 and all(label and counts[label] > usual / 2 for label in labels)
