"""The last stage: sum up the table, and compare the run with the last release of its study."""

from __future__ import annotations

from typing import Any

from ..reports.change import change_section, table_summary
from ..tasks.change import expected_by_release
from ..warehouse import releases
from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .engine.run import Run

COMPARED_CHAPTERS = ("table", "capital", "scenarios", "states")


def change_stage(run: Run, headlines: list[dict[str, Any]]) -> None:
    """Call it once the other stages' files are exported."""
    record, home = run.inputs.record, run.ledger.home
    table, year = record.rows("table.csv", home.results), year_of_values(record, home)
    if table is not None:
        run.section(table_summary, "Sum up the table", table=table, year=year)
    _find_releases(record, run.inputs.earlier, home)
    if record.last_release is None:
        return
    released = home.run(record.last_release)
    rates, exposure = released.rows("table.csv", home.results), record.rows("exposure.csv", home.results)
    ratios = None
    if rates is not None and exposure is not None:
        seen = released.rows("exposure.csv", home.results)
        label = f"Compare the deaths with {record.last_release}"
        ratios = run.step(
            expected_by_release, label, exposure=exposure, sources=_sources(run), table=rates, seen=seen
        ).ratios
        run.export("last_release.csv", ratios)
    then = {line["key"]: line for line in released.headlines if line["chapter"] in COMPARED_CHAPTERS}
    run.section(
        change_section,
        "Report on the changes",
        release=record.last_release,
        ratios=ratios,
        tables=(rates, table) if rates and table else None,
        year=year,
        figures=[(then[line["key"]], line) for line in headlines if line["key"] in then],
    )


def year_of_values(record: RunRecord, home: Home) -> int | None:
    values = record.rows("values.csv", home.results)
    return values.frame()["year"][0] if values else None


def _find_releases(record: RunRecord, earlier: RunRecord | None, home: Home) -> None:
    """A release of these very settings and inputs is no yardstick, so the one before it serves."""
    standing = [r for r in releases.of_table(home.entries(), record.study) if r.state != "withdrawn"]
    record.released_as = next((r.id for r in reversed(standing) if r.facts["basis"] == record.basis), None)
    if earlier is not None and not record.changes:
        record.last_release = earlier.last_release
    else:
        record.last_release = next(
            (r.id for r in reversed(standing) if r.facts["basis"] != record.basis), None
        )


def _sources(run: Run) -> list[str]:
    """The people that the table describes: the portfolio where there is one."""
    study = run.study
    if study.portfolio is not None:
        return study.portfolio.sources
    return [study.population.source] if study.population else []
