"""Compare an extract with the previous one from its source."""

from __future__ import annotations

from pathlib import Path
from typing import NotRequired, TypedDict

import polars as pl

from ...actuarial.errors import InputError
from ...config.deliveries import Join
from ...config.lives import LivesSource
from ...config.quality import Quality
from ...expectations.checking import check
from ...extracts.sources.lives import bare_code
from ...warehouse.linking import IDS
from ...warehouse.workspace import Workspace, parquet
from ..step import Out, Result, Stored, SuiteResult, scratch, step
from .lives import Totals, totals
from .lives_files import SourceFiles, delivered, scan, sink

_KEY = ["extract", "file", "row"]


def _as_it_came(files: SourceFiles, name: str, source: LivesSource, identity: str | None) -> Path:
    """Without corrections, which were declared for one extract's rows."""
    records = scan(delivered(files, name, source.model_copy(update={"corrections": []}), None).records)
    none = pl.lit(None, pl.String)
    return sink(
        records.select(
            *("record", "file", "row", "sex", "died", "born", "stop"),
            *(["amount"] if source.columns.amount else []),
            identity=bare_code(pl.col(identity)) if identity else none,
        ),
        "extract",
    )


class ExtractChanges(TypedDict):
    """There are totals only if the previous extract can be read, and new lives only if records have an id."""

    previous_files: list[str]
    matched_by: str | None
    previous: NotRequired[Totals]
    current: NotRequired[Totals]
    new_life: NotRequired[int]
    new_death: NotRequired[int]


class UnmatchedExtracts(Result):
    """Extracts whose records cannot be set side by side."""

    summary: Out[ExtractChanges]


class ComparedExtracts(SuiteResult):
    summary: Out[ExtractChanges]
    changes: Out[pl.DataFrame]


@step("lives_changes.compare_extracts")
def compare_extracts(
    files: SourceFiles, previous: list[Stored], name: str, source: LivesSource, quality: Quality
) -> ComparedExtracts | UnmatchedExtracts:
    identity = next((field for field in IDS if field in source.columns.mapped()), None)
    summary: ExtractChanges = {"previous_files": [file.name for file in previous], "matched_by": identity}
    # A join has one file at each location.
    joins = isinstance(source.path, Join)
    if joins and len(previous) != len(files):
        return UnmatchedExtracts(summary=summary)
    try:
        before = _as_it_came([[file] for file in previous] if joins else [previous], name, source, identity)
    except InputError:
        return UnmatchedExtracts(summary=summary)
    now = _as_it_came(files, name, source, identity)
    summary["previous"] = totals(scan(before))
    summary["current"] = totals(scan(now))
    if identity is None:
        return UnmatchedExtracts(summary=summary)
    with Workspace(scratch()) as work:
        work.run(
            f"CREATE VIEW previous AS FROM {parquet(before)}; CREATE VIEW current AS FROM {parquet(now)}"
        )
        work.transform("lives_changes")
        skipped = "" if source.columns.birth_date else " EXCLUDE (birth_date_changed)"
        changes = scan(work.save("changes", f"SELECT *{skipped} FROM changes ORDER BY extract, file, row"))
    checked = check("lives_changes", changes, quality, key=_KEY, source=name)
    summary["new_life"], summary["new_death"] = (
        changes.select(pl.sum("new_life", "new_death")).collect().row(0)
    )
    listed = checked.failures.sort(_KEY, maintain_order=True)
    return ComparedExtracts(
        summary=summary,
        quality=checked.results,
        changes=listed.select(pl.lit(name).alias("source"), *_KEY, "reason"),
    )
