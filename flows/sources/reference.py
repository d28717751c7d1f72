"""Reference tables. In every frame, a null sex means both sexes, and a null year means every year."""

from __future__ import annotations

from ...config.reference import TableLayout, TableSource
from ...reports.sources.reference import reference_section
from ...tasks.sources.reference import LoadedReference, load_reference
from ...tasks.step import Stored
from ..engine.run import Run, once

_WORDS = {"rates": "death rates", "improvements": "an improvement scale", "selection": "selection factors"}


def reference_rates(run: Run, source: str, key: str) -> Stored:
    """sex, age (attained), year, duration (from 0; null if ultimate), mu and q, for `MortalityTable.from_frame`."""
    return _holding("rates", run, source, key)


def reference_improvements(run: Run, source: str, key: str) -> Stored:
    """sex, age, year and improvement, where q(x, t) = q(x, t - 1) (1 - improvement(x, t))."""
    return _holding("improvements", run, source, key)


def reference_selection(run: Run, source: str, key: str) -> Stored:
    """sex, age (attained; null for all ages), duration (from 0) and the factor on q."""
    return _holding("selection", run, source, key)


def _holding(kind: str, run: Run, source: str, key: str) -> Stored:
    loaded = reference_table(run, source, key)
    if (held := loaded.summary.json()["kind"]) != kind:
        raise run.refuse(
            key,
            f"the source {source} holds {_WORDS[held]}, but this needs {_WORDS[kind]}. Name another source, or "
            "correct its `holds`.",
        )
    return loaded.rows


@once
def reference_table(run: Run, source: str, key: str) -> LoadedReference:
    """Read and report a source of kind `table`, whatever it holds."""
    parts = run.source(source, TableSource, key).parts
    inputs = [(file, part.layout(TableLayout)) for part in parts for file in run.files(part.path)]
    loaded = run.step(load_reference, f"Load {source}", inputs=inputs)
    run.section(
        reference_section,
        f"Report on {source}",
        source=source,
        rows=loaded.rows,
        summary=loaded.summary,
    )
    return loaded
