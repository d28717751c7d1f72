"""Event histories as text: one row an event, a spell or a life."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

import polars as pl

from ...actuarial.errors import InputError
from ...config.states import HistoriesSource
from ..columns.dates import confirm_origin, dates
from ..columns.numbers import numbers
from ..columns.sexes import sexes
from ..columns.typed import NOTHING, Typed, distinct, looked_up
from ..files.layout import fold
from ..files.table import TextTable
from ..files.tabular import read_table
from ..questions import Questions
from .lives import bare_number, event_dates, one_spelling, texts

DAYS_A_YEAR = 365.242
UNLISTED = "\0"
"""Stands for a state that the study does not declare, whose text is not kept."""
_TIMES = ("at", "start", "birth", "entry_age", "duration")
_PER_YEAR = {"years": 1.0, "months": 12.0, "days": DAYS_A_YEAR}
_HAPPENED: dict[str, bool] = {
    word: at < 4 for at, word in enumerate(("1", "true", "yes", "y", "0", "false", "no", "n"))
}


def code_of(text: str) -> str:
    """A state's code without its case and padding, or the zeros and decimals of a number: 01 and 1.0 are 1."""
    return re.sub(r"^0*(\d+)(?:\.0)?$", r"\1", fold(text))


def read_histories(
    path: Path, name: str, source: HistoriesSource, codes: Mapping[str, str]
) -> tuple[pl.DataFrame, list[str]]:
    """One file's events, and notes on how it was read. `codes` gives the state of each `code_of`.

    The columns are file, row, id, from, to, at, start, birth, entry_age, duration, readable, the factors and,
    if mapped, sex. Times are in years; a date is the start of its day, in years since 1970.
    """
    columns = source.columns.model_dump(exclude_none=True)
    paired = [header for event in source.events.values() for header in (event.time, event.status)]
    table = read_table(
        path, name, source.format, expect=[*columns.values(), *paired, *source.categories.values()]
    )
    measured = _measured(source)
    questions = Questions()
    typed: dict[str, Typed] = {}
    for field, (header, unit) in measured.items():
        # A spell that is still running may end on a stand-in date.
        dated = event_dates if field == "at" and "start" in columns else dates
        with questions.collecting():
            typed[field] = dated(table, header) if unit == "date" else numbers(table, header)
    with questions.collecting():
        confirm_origin(table, source.extract_date)
    fields = []
    if "sex" in columns:
        with questions.collecting():
            fields.append(sexes(table, columns["sex"]).value.alias("sex"))
    questions.refuse()

    fields += [pl.lit(None, pl.Float64).alias(field) for field in _TIMES if field not in typed]
    fields += [_in_years(cells.value, measured[field][1]).alias(field) for field, cells in typed.items()]
    for state, event in source.events.items():
        fields.append(_looked_up(table, event.status, _HAPPENED, None).alias(f"_status {state}"))
    fields += [table.text(header).alias(factor) for factor, header in source.categories.items()]
    fields += [_state(table, columns.get(field), source, codes).alias(field) for field in ("from", "to")]
    life = (
        bare_number(texts(table, columns["id"]))
        if "id" in columns
        else pl.format("{}:{}", pl.lit(name), "row")
    )
    rows = table.frame.select(
        pl.lit(name).alias("file"),
        "row",
        life.alias("id"),
        *fields,
        readable=~pl.any_horizontal(pl.lit(False), *(column.unreadable for column in typed.values())),
    ).collect()
    rows = rows.with_columns(one_spelling(rows.lazy(), factor) for factor in source.categories)
    if source.events:
        rows = _one_row_a_life(rows, source, codes)
    elif not (rows["to"].drop_nulls() != UNLISTED).any():
        raise InputError(
            f"{name}: the column {columns['to']!r} holds none of the study's states. Check columns.to, or give the "
            "file's codes for each state under states.codes."
        )
    return rows, table.notes


def _measured(source: HistoriesSource) -> dict[str, tuple[str, str]]:
    """The header and the unit of each field that holds a time."""
    columns = source.columns
    unit = "date" if source.measure == "date" else source.unit
    possible = {
        "at": (getattr(columns, source.measure), unit),
        "start": (columns.start, unit),
        "birth": (columns.birth_date, "date"),
        "entry_age": (columns.entry_age, "years"),
        "duration": (columns.duration, source.unit),
    }
    possible |= {f"_time {state}": (event.time, source.unit) for state, event in source.events.items()}
    return {field: (header, unit) for field, (header, unit) in possible.items() if header}


def _in_years(value: pl.Expr, unit: str) -> pl.Expr:
    return value.cast(pl.Int32) / DAYS_A_YEAR if unit == "date" else value / _PER_YEAR[unit]


def _state(
    table: TextTable, header: str | None, source: HistoriesSource, codes: Mapping[str, str]
) -> pl.Expr:
    if header is None:
        return pl.lit(None, pl.String)
    blanks = dict.fromkeys((*NOTHING, *map(code_of, source.censored)))
    return _looked_up(table, header, blanks | dict(codes), UNLISTED)


def _looked_up(table: TextTable, header: str, meanings: Mapping[str, object], otherwise: object) -> pl.Expr:
    text = table.text(header)
    labels = distinct(table, text)["text"]
    kind = pl.Boolean if otherwise is None else pl.String
    return looked_up(
        text, labels, pl.Series([meanings.get(code_of(label), otherwise) for label in labels], dtype=kind)
    )


def _one_row_a_life(rows: pl.DataFrame, source: HistoriesSource, codes: Mapping[str, str]) -> pl.DataFrame:
    """A row for each event that happened, and one that ends the observation at the latest time given."""
    times, statuses = ([pl.col(f"_{part} {state}") for state in source.events] for part in ("time", "status"))
    known = [
        status.is_not_null() & (time.is_not_null() | ~status)
        for time, status in zip(times, statuses, strict=True)
    ]
    rows = rows.with_columns(readable=pl.all_horizontal("readable", *known))
    events = [
        rows.filter(status).with_columns(at=time, to=pl.lit(codes[code_of(state)]))
        for state, time, status in zip(source.events, times, statuses, strict=True)
    ]
    stacked = pl.concat([*events, rows.with_columns(at=pl.max_horizontal(times))])
    return stacked.drop(pl.selectors.starts_with("_")).sort("row", maintain_order=True)
