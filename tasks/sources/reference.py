"""Read a reference table."""

from __future__ import annotations

from typing import TypedDict

import polars as pl

from ...config.quality import Quality
from ...config.reference import TableLayout
from ...expectations.checking import check
from ...expectations.reference import KEY, reference_checks
from ...extracts.questions import read_each
from ...extracts.sources.reference import read_reference
from ...extracts.sources.reference_rows import KINDS, combined
from ..step import Out, Result, Stored, SuiteResult, step


class ReferenceFile(TypedDict):
    file: str
    title: str | None
    holds: str


class ReferenceSummary(TypedDict):
    kind: str
    files: list[ReferenceFile]
    notes: list[str]
    cautions: list[str]


class LoadedReference(Result):
    rows: Out[pl.DataFrame]
    summary: Out[ReferenceSummary]


@step("reference.load_reference")
def load_reference(inputs: list[tuple[Stored, TableLayout]]) -> LoadedReference:
    files = read_each(lambda one: read_reference(one[0].path, one[0].name, one[1]), inputs)
    rows = combined(files)
    summary: ReferenceSummary = {
        "kind": KINDS[files[0].holds],
        "files": [{"file": file.name, "title": file.title or None, "holds": file.holds} for file in files],
        "notes": [f"{file.name}: {note}" for file in files for note in file.notes],
        "cautions": [f"{file.name}: {caution}" for file in files for caution in file.cautions],
    }
    return LoadedReference(rows=rows, summary=summary)


@step("reference.check_reference")
def check_reference(rows: Stored, quality: Quality, source: str) -> SuiteResult:
    checked = check("reference", reference_checks(rows.frame()), quality, key=KEY, source=source)
    return SuiteResult(quality=checked.results)
