"""The last stage: sum up the table, prepare the exploring, and compare the run with the last release of its study."""

from __future__ import annotations

from typing import Any

from ..reports.change import change_section, table_summary
from ..tasks.change import ObservedDeaths, ReleasedTable, expected_by_release
from ..tasks.step import Stored
from ..warehouse import releases
from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .engine.run import Run
from .exploring import exploring_stage
from .sources.grouped import grouped_cells, grouped_source
from .sources.lives import portfolio_lives
from .waterfall import Reopen, report_waterfall

COMPARED_CHAPTERS = ("table", "capital", "scenarios", "states")


def change_stage(run: Run, headlines: list[dict[str, Any]], reopen: Reopen) -> None:
    """Call it once the other stages' files are exported."""
    record = run.inputs.record
    home = run.ledger.home
    table = record.rows("table.csv", home.results)
    year = year_of_values(record, home)
    if table is not None:
        opens = "basis.csv" not in record.outputs
        run.section(table_summary, "Sum up the table", table=table, year=year, opens=opens)
    exploring_stage(run, year)
    _find_releases(record, run.inputs.earlier, home)
    if record.last_release is None:
        return
    released = home.run(record.last_release)
    rates = released.rows("table.csv", home.results)
    exposure = record.rows("exposure.csv", home.results)
    compared = None
    if rates is not None and exposure is not None and _describes(released, record):
        compared = run.step(
            expected_by_release,
            f"Compare the deaths with {record.last_release}",
            observed=_observed(run, exposure),
            release=_released_table(released, home),
            seen=released.rows("exposure.csv", home.results),
        )
        run.export("last_release.csv", compared.ratios)
    then = {line["key"]: line for line in released.headlines if line["chapter"] in COMPARED_CHAPTERS}
    run.section(
        change_section,
        "Report on the changes",
        release=record.last_release,
        compared=compared,
        tables=(rates, table) if rates and table else None,
        year=year,
        figures=[(then[line["key"]], line) for line in headlines if line["key"] in then],
    )
    report_waterfall(run, released, headlines, reopen)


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


def _describes(released: RunRecord, today: RunRecord) -> bool:
    """Whether the release's table is of the exits that today's run counts. A finished table is always of deaths."""

    def decrement(record: RunRecord) -> list[str] | None:
        return (record.settings.get("portfolio") or {}).get("decrement")

    return decrement(today) == (None if released.settings.get("table") is not None else decrement(released))


def _released_table(released: RunRecord, home: Home) -> ReleasedTable:
    """From the release's own files and settings, which outlast the steps behind them."""
    files = [released.rows(name, home.results) for name in ("table.csv", "table_select.csv")]
    experience = (released.settings.get("table") or {}).get("experience") or {}
    return ReleasedTable(
        [rows for rows in files if rows is not None],
        experience.get("weight", "lives"),
        _amount_limits(released, home),
    )


def _amount_limits(released: RunRecord, home: Home) -> list[float] | None:
    statement = released.rows("basis.csv", home.results)
    if statement is not None and (limits := statement.frame()["amount_limits"][0]):
        return [float(limit) for limit in limits.split()]
    given = (released.settings.get("portfolio") or {}).get("amount_bands")
    return [float(limit) for limit in given] if isinstance(given, list) else None


def _observed(run: Run, exposure: Stored) -> ObservedDeaths:
    """The people that the table describes: the portfolio where there is one."""
    study = run.study
    if study.portfolio is None:
        return ObservedDeaths(exposure, [study.population.source] if study.population else [])
    if grouped_source(run):
        return ObservedDeaths(exposure, study.portfolio.sources, grouped=grouped_cells(run))
    lives = portfolio_lives(run)
    return ObservedDeaths(exposure, study.portfolio.sources, spells=lives.spells, clock=lives.clock)
