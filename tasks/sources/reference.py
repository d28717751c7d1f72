"""Read a reference table."""

from __future__ import annotations

from ...config.reference import TableLayout
from ...extracts.sources.reference import read_reference
from ...extracts.sources.reference_rows import KINDS, combined
from ..step import Outputs, Stored, step


@step("reference.load_reference")
def load_reference(inputs: list[tuple[Stored, TableLayout]]) -> Outputs:

    files = [read_reference(file.path, file.name, layout) for file, layout in inputs]
    rows = combined(files)
    summary = {
        "kind": KINDS[files[0].holds],
        "files": [{"file": file.name, "title": file.title or None, "holds": file.holds} for file in files],
        "notes": [f"{file.name}: {note}" for file in files for note in file.notes],
    }
    return {"rows": rows, "summary": summary}
