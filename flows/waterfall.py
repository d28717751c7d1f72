"""The opening's waterfall: the change since the last release, by cause."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from ..actuarial.errors import GraduantError
from ..reports.change import UNATTRIBUTED, Attribution, waterfall_section
from ..reports.table.finish import headline_age
from ..tasks.step import Stored
from ..warehouse.runs import RunRecord
from .bridge import Bridge, End, Measures, leading_tables, with_effects
from .engine.run import Run
from .table.finish import finished_table
from .table.reserve import table_reserve

Reopen: TypeAlias = Callable[[RunRecord], AbstractContextManager[Run]]
_RESERVE = "best_estimate"


@dataclass(frozen=True)
class _Measuring:
    """The best estimate where both runs have one, and otherwise each sex's life expectancy."""

    reopen: Reopen
    of_reserve: bool
    age: int
    year: int | None

    def stored(self, headlines: list[dict[str, Any]], table: Stored | None) -> Measures:
        if self.of_reserve:
            return _reserve_in(headlines)
        return self._lived(table) if table else {}

    def rerun(self, mixture: RunRecord) -> Measures:
        with self.reopen(mixture) as run:
            if not self.of_reserve:
                return self._lived(finished_table(run))
            reserve = table_reserve(run)
        return {} if reserve is None else {_RESERVE: reserve}

    def _lived(self, table: Stored) -> Measures:
        tables = leading_tables(table, self.year).items()
        return {
            f"life_expectancy.{label}": rates.life_expectancy(self.age, self.year) for label, rates in tables
        }


def _reserve_in(headlines: list[dict[str, Any]]) -> Measures:
    return {line["key"]: line["value"] for line in headlines if line["key"] == _RESERVE}


def report_waterfall(run: Run, released: RunRecord, headlines: list[dict[str, Any]], reopen: Reopen) -> None:
    """Only the mixtures between the ends are rerun, so a change with one cause costs nothing."""
    record = run.inputs.record
    results = run.ledger.home.results
    values = record.rows("values.csv", results)
    if _reserve_in(headlines) and _reserve_in(released.headlines):
        measuring = _Measuring(reopen, True, 0, None)
    elif values and "values.csv" in released.outputs:
        rows = values.frame()
        measuring = _Measuring(reopen, False, headline_age(rows["age"]), rows["year"][0])
    else:
        return
    try:
        before = measuring.stored(released.headlines, released.rows("table.csv", results))
        after = measuring.stored(headlines, record.rows("table.csv", results))
    except GraduantError:
        # The release has no rates at this age or in this year.
        return
    if not (totals := {name: after[name] - before[name] for name in before if name in after}):
        return
    # The mixtures reuse this run's steps. Until it is recorded, they are opened under the release's id.
    run.ledger.flush()
    bridge = Bridge(released, replace(record, id=released.id), measuring.rerun)
    try:
        today = before if released.code == record.code else measuring.rerun(bridge.mixture(()))
        measures = bridge.attributed(End(before, today), End(after, after))
    except GraduantError:
        measures = with_effects(before, after, {UNATTRIBUTED: totals})
    run.section(
        waterfall_section,
        "Draw the change by cause",
        release=record.last_release or released.id,
        attribution=Attribution(age=measuring.age, year=measuring.year, measures=measures),
        currency=run.study.currency,
    )
