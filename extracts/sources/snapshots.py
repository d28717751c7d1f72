"""The files of a series of snapshots: in-force files, and the file of exits that goes with them."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from pathlib import Path

import polars as pl

from ...actuarial.errors import InputError
from ...config.deliveries import Exits
from ...config.files import FileFormat
from ...config.lives import EXIT_FIELDS, LivesSource
from ..files.table import TextTable
from ..files.tabular import read_table
from .lives import typed_records

_ENDS = ("exit_date", "death_date")
_DETAILS = ("sex", "birth_date", "entry_age", "entry_date")


@dataclass(frozen=True)
class SeriesFile:
    """`fields` are those for which the file has a column."""

    rows: pl.LazyFrame
    notes: list[str]
    fields: frozenset[str]


def term_fields(source: LivesSource) -> list[str]:
    """The fields that may change from one snapshot to the next."""
    mapped = source.columns.mapped()
    changing = [field for field in ("amount", "product", "postcode") if field in mapped]
    return [*changing, *source.categories, *source.numbers]


def entrant_fields(source: LivesSource) -> set[str]:
    """What an exit must give for a life that never reached a snapshot to count as the others do."""
    details = {field for field in _DETAILS if field in source.columns.mapped()}
    return {"entry_date", *details, *term_fields(source)}


def read_snapshot(
    path: Path, name: str, source: LivesSource, saved: FileFormat, day: date | None
) -> SeriesFile:
    """A snapshot needs no columns for exits, unless the source has no other word of them."""
    optional = EXIT_FIELDS if source.exits else ()
    needed = [header for field, header in source.headers.items() if field not in optional]
    table = read_table(path, name, saved, expect=needed)
    headers = {field: header for field, header in source.headers.items() if table.has(header)}
    rows = typed_records(table, source, headers, day)
    return SeriesFile(rows.with_columns(pl.lit(True).alias("in snapshot")), table.notes, frozenset(headers))


def read_exits(path: Path, name: str, source: LivesSource, exits: Exits) -> SeriesFile:
    wanted = source.headers | exits.columns
    wanted.pop("extract_date", None)
    table = read_table(
        path, name, exits.format_over(source.format), expect=[wanted["id"], *exits.columns.values()]
    )
    headers = {field: header for field, header in wanted.items() if table.has(header)}
    _refuse_untold(table, wanted, headers)
    rows = typed_records(table, source, headers, None)
    if "status" in wanted and "status" not in headers and source.died:
        rows = rows.with_columns(
            status=pl.when(pl.col("death_date").is_not_null()).then(pl.lit(source.died[0]))
        )
    return SeriesFile(rows.with_columns(pl.lit(False).alias("in snapshot")), table.notes, frozenset(headers))


def _refuse_untold(table: TextTable, wanted: dict[str, str], headers: dict[str, str]) -> None:
    """An exit needs its date, and something that says whether it was a death."""
    ends = [field for field in _ENDS if field in wanted]
    if not headers.keys() & ends:
        lacking = ends[0]
    elif "death_date" not in headers and (tells := [f for f in ("status", "death_date") if f in wanted]):
        lacking = None if "status" in headers else tells[0]
    else:
        lacking = None
    if lacking:
        raise InputError(
            f"{table.name}: has no column {wanted[lacking]!r} for the {lacking}; its columns are "
            f"{', '.join(table.header[:30])}. Name the right one under exits.columns."
        )


def stacked(files: list[SeriesFile], source: LivesSource) -> pl.LazyFrame:
    """All the files' rows. A field that a file lacks is blank there, and not unreadable."""
    rows = pl.concat([file.rows for file in files], how="diagonal")
    present = rows.collect_schema()
    absent = [field for field in source.headers if field not in present]
    blanks = [
        pl.lit(None, pl.Date if field.endswith("_date") else pl.String).alias(field) for field in absent
    ]
    return rows.with_columns(*blanks, pl.col("^.*_readable$").fill_null(True))
