"""The labels that say which sex, age, year and duration a figure is for."""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import polars as pl

from ...actuarial.errors import InputError
from ..columns.ages import age_group, is_all_ages, is_unknown_age
from ..columns.sexes import sex_of, sexes
from ..columns.typed import NOTHING, looked_up
from ..files.layout import plain
from ..files.tabular import Table
from .headings import NAMES, Column, count_day, duration_of, year_of

ALL_AGES, UNKNOWN_AGE, UNNAMED_OPEN_GROUP = -1, -2, -3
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
"""`side` is the sign after a year in which a border changed, and `duration` is -1 for ultimate rates."""


def could_be_axis(table: Table, column: Column, axis: str) -> bool:
    """Whether a column's header is a corner cell, and its cells are labels of an axis."""
    corner = plain(column.header).split()
    if corner and not any(word in NAMES[axis] for word in corner):
        return False
    labels = table.frame.select(column.name).head(200).collect().to_series().drop_nulls()
    return sum((READERS | {"sex": sex_of})[axis](label) is not None for label in labels) > len(labels) / 2


def _age(label: str) -> dict[str, Any] | None:
    label = re.sub(r"(?i)^age[a-z ]*, ", "", label)  # some offices repeat the heading in each label
    if group := age_group(label):
        return group._asdict()
    if is_all_ages(label) or is_unknown_age(label) or plain(label) == "y open":
        special = ALL_AGES if is_all_ages(label) else UNKNOWN_AGE if is_unknown_age(label) else None
        return {"age": special or UNNAMED_OPEN_GROUP, "width": 0}
    return None


def _year(label: str) -> dict[str, Any] | None:
    if day := count_day(label):
        return {"year": day[0], "side": day[1]}
    bare = label.rstrip("+-")
    return {"year": year, "side": label[len(bare) :][:1] or None} if (year := year_of(bare)) else None


def _duration(label: str) -> dict[str, Any] | None:
    number = -1 if label.lower() in ("", *NOTHING) else duration_of(label)
    return None if number is None else {"duration": number}


READERS: dict[str, Callable[[str], dict[str, Any] | None]] = {
    "age": _age,
    "year": _year,
    "duration": _duration,
}
_NEEDED = {
    "age": "an age or an age group is needed. Correct the cell (a spreadsheet may have turned a group such as "
    "1-4 into a date), or leave the row out with `where`",
    "year": "one calendar year is needed. Give figures by single years, or leave the row out with `where`",
    "duration": "a duration is needed. Correct the cell",
    "sex": "a sex is needed. List the file's codes under `format.sex_codes`, or leave the row out with `where`",
}


def _share_their_ends(labels: list[dict[str, Any]]) -> bool:
    """Whether age groups are written 0-1, 1-2, 2-3, so that the second number is not in the group."""
    groups = sorted({(one["age"], one["width"]) for one in labels if one.get("width")})
    chained = all(age < age + width - 1 == after for (age, width), (after, _) in pairwise(groups))
    return len(groups) > 2 and chained and groups[-1][1] > 1


def axis_labels(table: Table, cells: pl.DataFrame, column: Column, axis: str) -> pl.DataFrame:
    """An axis column, typed. A label that is written once over a run of blanks holds for the run."""
    text = cells[column.name]
    if axis in ("year", "sex") and text.null_count() > len(text) / 2:
        text = text.forward_fill()
        table.note(f"Blank cells in {column.name!r} were read as repeating the label above them.")
    if axis == "sex":
        typed = text.to_frame().select(sex=sexes(table, column.name, totals=True).value)
    else:
        text = text.fill_null("")
        seen = text.unique(maintain_order=True)
        found = [READERS[axis](label) or {} for label in seen]
        if axis == "age" and _share_their_ends(found):
            found = [one | {"width": one["width"] - 1} if one.get("width") else one for one in found]
            table.note(f"Each age group in {column.name!r} was read as ending where the next one starts.")
        parts = {"age": ["age", "width"], "year": ["year", "side"], "duration": ["duration"]}[axis]
        values = {part: pl.Series([one.get(part) for one in found], dtype=SCHEMA[part]) for part in parts}
        typed = pl.select(looked_up(pl.lit(text), seen, values[part]).alias(part) for part in parts)
    if (wrong := typed[axis].is_null().arg_true()).len():
        label = text[wrong[0]]
        # A table for both sexes leaves the column blank throughout.
        if axis != "age" and (text.fill_null("") == "").all():
            return typed
        raise InputError(
            f"{table.name}, row {cells['row'][wrong[0]]}: the column {column.name!r} "
            f"{f'has {label[:40]!r}' if label else 'is blank'}, where {_NEEDED[axis]}."
        )
    return typed
