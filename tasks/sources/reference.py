"""Read a reference table."""

from __future__ import annotations

from typing import TypedDict

import polars as pl

from ...config.reference import TableLayout
from ...extracts.sources.reference import read_reference
from ...extracts.sources.reference_rows import KINDS, combined
from ..step import Out, Result, Stored, step


class ReferenceFile(TypedDict):
    file: str
    title: str | None
    holds: str


class ReferenceSummary(TypedDict):
    kind: str
    files: list[ReferenceFile]
    notes: list[str]


class LoadedReference(Result):
    rows: Out[pl.DataFrame]
    summary: Out[ReferenceSummary]


@step("reference.load_reference")
def load_reference(inputs: list[tuple[Stored, TableLayout]]) -> LoadedReference:
    files = [read_reference(file.path, file.name, layout) for file, layout in inputs]
    rows = combined(files)
    summary: ReferenceSummary = {
        "kind": KINDS[files[0].holds],
        "files": [{"file": file.name, "title": file.title or None, "holds": file.holds} for file in files],
        "notes": [f"{file.name}: {note}" for file in files for note in file.notes],
    }
    return LoadedReference(rows=rows, summary=summary)
