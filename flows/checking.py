"""The last part of `graduant check`: the sources that no stage's checks have read."""

from __future__ import annotations

from ..actuarial.errors import GraduantError
from ..config.causes import CausesSource
from ..config.counts import PopulationSource
from ..config.experience import ExperienceSource
from ..config.keys import leaves, naming
from ..config.lives import LivesSource
from ..config.reference import TableSource
from ..reports.quality import other_sources_section
from ..warehouse.runs import RunRecord
from .causes.deaths import cause_rows
from .engine.run import Run
from .sources.counts import counts_exposure
from .sources.grouped import checked_rows
from .sources.lives import checked_records
from .sources.reference import reference_table

_NAMING_NO_SOURCE = ("name", "description", "sources", "quality", "reasons")


def unread_sources(record: RunRecord) -> list[str]:
    read = {key for location in record.inputs for key in naming(record.settings, location)}
    return [
        name
        for name in record.settings["sources"]
        if not any(key.startswith(f"sources.{name}.") for key in read)
    ]


def check_other_sources(run: Run) -> None:
    """A table that a block names is gated as in a run. A fault in any other source stops no run, and so only warns."""
    unread = unread_sources(run.inputs.record)
    findings = {}
    for name, source in run.study.sources.items():
        key = _key_naming(run, name)
        # Two sources may share a file, as sheets of a workbook do, so having its copy proves nothing.
        if key and isinstance(source, TableSource):
            reference_table(run, name, key)
        elif not key or name in unread:
            findings[name] = _fault_in(run.variant({}), name)
    if findings:
        run.section(other_sources_section, "Report on the other sources", findings=findings)


def _key_naming(run: Run, name: str) -> str | None:
    blocks = {key: block for key, block in run.study_file.settings.items() if key not in _NAMING_NO_SOURCE}
    naming_it = (
        key
        for key, value in leaves(blocks)
        if name in map(str, value if isinstance(value, list) else [value])
    )
    return next(naming_it, None)


def _fault_in(run: Run, name: str) -> str | None:
    """Read and gate a source as far as that can be done without a block."""
    source = run.study.sources[name]
    key = f"sources.{name}"
    try:
        if isinstance(source, TableSource):
            reference_table(run, name, key)
        elif isinstance(source, PopulationSource):
            counts_exposure(run, name, key)
        elif isinstance(source, LivesSource):
            checked_records(run, name)
        elif isinstance(source, ExperienceSource):
            checked_rows(run, name, source)
        elif isinstance(source, CausesSource):
            cause_rows(run, name)
        else:
            return f"It was neither read nor checked, since only a block can judge a source of kind {source.kind}."
    except GraduantError as refusal:
        return str(refusal)
    return None
