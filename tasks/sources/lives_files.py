"""A source's files as typed records, however its system delivers them."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import TypedDict

import polars as pl

from ...actuarial.errors import InputError
from ...config.deliveries import Join, Snapshot
from ...config.lives import LivesSource
from ...extracts.files.tabular import read_table
from ...extracts.questions import read_each
from ...extracts.sources import snapshots
from ...extracts.sources.joined_files import QueryTable, query_table
from ...extracts.sources.joined_records import JoinSummary, joined_records
from ...extracts.sources.lives import extract_date_of, one_spelling, read_records
from ...extracts.sources.staging import AppliedCorrection, corrected, staged
from ...warehouse.snapshots import SeriesSummary, as_observed, assemble
from ...warehouse.workspace import Workspace
from ..step import Stored, scratch

SourceFiles = list[list[Stored]]
"""The files at each of a source's `locations`."""


def sink(rows: pl.LazyFrame, name: str) -> Path:
    """Write rows that may not fit in memory. Row groups of a fixed size make equal rows equal bytes."""
    path = scratch() / f"{name}.parquet"
    rows.sink_parquet(path, compression="lz4", row_group_size=100_000, statistics=False)
    return path


def scan(path: Path) -> pl.LazyFrame:
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


class RecordsFile(TypedDict):
    file: str
    rows: int
    sha256: str
    notes: list[str]


@dataclass(frozen=True)
class Delivered:
    """`records` is a file of staged records, each with a running number, `record`."""

    records: Path
    files: list[RecordsFile]
    corrections: list[AppliedCorrection]
    terms: Path | None = None
    series: SeriesSummary | None = None
    join: JoinSummary | None = None


def delivered(files: SourceFiles, name: str, source: LivesSource, last_day: date | None) -> Delivered:
    if source.snapshots:
        return _from_snapshots(files, name, source)
    if isinstance(source.path, Join):
        return _from_join(files, name, source, source.path, last_day)
    read = read_each(lambda file: read_records(file.path, file.name, source), files[0])
    records, corrections = corrected(_numbered(pl.concat(rows for rows, _ in read)), name, source)
    path = sink(staged(records, source, last_day), "records")
    return Delivered(path, _listed(files[0], [notes for _, notes in read], scan(path)), corrections)


def _numbered(rows: pl.LazyFrame) -> pl.LazyFrame:
    return rows.with_row_index("record").with_columns(pl.col("record").cast(pl.Int64))


def _listed(files: list[Stored], notes: list[list[str]], rows: pl.LazyFrame) -> list[RecordsFile]:
    sizes = dict(rows.group_by("file").len().collect(engine="streaming").rows())
    return [_described(file, sizes[file.name], said) for file, said in zip(files, notes, strict=True)]


def _described(file: Stored, rows: int, notes: list[str]) -> RecordsFile:
    return {"file": file.name, "rows": rows, "sha256": file.sha256, "notes": notes}


def _from_join(
    files: SourceFiles, name: str, source: LivesSource, settings: Join, last_day: date | None
) -> Delivered:
    # Its SQL parser is slow to load.
    from ...warehouse.joining import join

    by_table = {table: only for table, (only,) in zip(settings.files, files, strict=True)}

    def read(table: str) -> QueryTable:
        file = by_table[table]
        saved = settings.files[table].format_over(source.format)
        return query_table(read_table(file.path, file.name, saved), settings.query)

    tables = dict(zip(by_table, read_each(read, by_table), strict=True))
    with Workspace(scratch()) as work:
        joined = join(work, tables, settings.query, f"sources.{name}.path.query")
    extract_date = extract_date_of(source, files[0][0].name)
    records, summary = joined_records(joined, tables, source, settings.query, extract_date)
    records, corrections = corrected(_numbered(records), name, source)
    listed = [
        _described(by_table[table], read.cells.height, read.table.notes) for table, read in tables.items()
    ]
    return Delivered(sink(staged(records, source, last_day), "records"), listed, corrections, join=summary)


def _from_snapshots(files: SourceFiles, name: str, source: LivesSource) -> Delivered:
    exit_files = files[-1] if source.exits else []
    every_file, read = _read_series(files, exit_files, source)
    rows, corrections = corrected(_numbered(snapshots.stacked(read, source)), name, source)
    rows = scan(sink(rows, "rows"))
    # A level that is spelled anew in a later snapshot has not changed.
    rows = rows.with_columns(
        one_spelling(rows, field) for field in ("product", *source.categories) if field in source.headers
    )
    from_entry = _observes_entrants(read[len(read) - len(exit_files) :], name, source)
    with Workspace(scratch()) as work:
        assembled = assemble(work, rows, name, source, from_entry=from_entry)
    records = scan(sink(assembled.records, "assembled"))
    return Delivered(
        records=sink(as_observed(staged(records, source, None)), "records"),
        files=_listed(every_file, [file.notes for file in read], rows),
        corrections=corrections,
        terms=sink(assembled.terms, "terms"),
        series=assembled.summary,
    )


def _read_series(
    files: SourceFiles, exit_files: list[Stored], source: LivesSource
) -> tuple[list[Stored], list[snapshots.SeriesFile]]:
    """The snapshots and then the exits. A pattern for the snapshots may match the file of exits too."""

    def read_snapshot(file: Stored, entry: Snapshot) -> snapshots.SeriesFile:
        day = entry.date or extract_date_of(source, file.name)
        return snapshots.read_snapshot(file.path, file.name, source, entry.format_over(source.format), day)

    exit_names = {file.name for file in exit_files}
    readings = [
        (file, partial(read_snapshot, file, entry))
        for entry, found in zip(source.series, files, strict=False)
        for file in found
        if file.name not in exit_names
    ]
    if not readings:
        raise InputError(
            f"{exit_files[0].name} is named both as the snapshots and as the exits. Remove `exits`."
        )
    if exits := source.exits:
        readings += [
            (file, partial(snapshots.read_exits, file.path, file.name, source, exits)) for file in exit_files
        ]
    return [file for file, _ in readings], read_each(lambda reading: reading[1](), readings)


def _observes_entrants(exits: list[snapshots.SeriesFile], name: str, source: LivesSource) -> bool:
    """Entry dates for the survivors alone would add their time, and leave out the early deaths."""
    needed = snapshots.entrant_fields(source)
    lacking = needed - source.headers.keys()
    for file in exits:
        lacking |= needed - file.fields
    chosen = source.exits.entrants if source.exits else None
    if chosen == "from_entry" and lacking:
        raise InputError(
            f"sources.{name}.exits.entrants: lives that left before any snapshot can be counted only if the exits "
            f"give their {', '.join(sorted(lacking))}. Add those columns, or remove this key."
        )
    return not lacking and chosen != "from_snapshot"
