"""What differs between two runs, and how much of the change in their results each cause explains."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..actuarial.errors import GraduantError
from ..actuarial.interest import Interest
from ..config import keys
from ..config.privacy import without_personal_data
from ..reports.change import Attribution
from ..reports.release.agreement import changed_versions
from ..tasks.change import rate_changes
from ..tasks.step import Stored
from ..tasks.table.values import interest_of
from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .bridge import CAUSES, Bridge, End, Measures, leading_tables
from .change import year_of_values
from .engine.ledger import Watcher
from .study import reopened
from .table.finish import finished_table
from .table.reserve import table_reserve
from .table.stage import value_settings


def difference(
    home: Home, first: RunRecord, second: RunRecord, watcher: Watcher, age: int, year: int | None
) -> dict[str, Any]:
    old, new = (dict(keys.leaves(without_personal_data(record.settings))) for record in (first, second))
    before, after = (
        {file["name"]: file["sha256"] for group in r.inputs.values() for file in group}
        for r in (first, second)
    )
    then, now = (
        {line["key"]: line for line in record.headlines if line["chapter"] != "change"}
        for record in (first, second)
    )
    tables = [record.rows("table.csv", home.results) for record in (first, second)]
    found: dict[str, Any] = {
        "runs": [first.id, second.id],
        "synthetic": first.synthetic or second.synthetic,
        "inputs": _changes(
            before, after, [name for name in before | after if before.get(name) != after.get(name)]
        ),
        "settings": _changes(old, new, keys.changed(first.settings, second.settings)),
        "code_changed": first.code != second.code,
        "versions": changed_versions(first, second),
        "figures": [
            line
            | {"before": then.get(key, {}).get("value"), "after": now.get(key, {}).get("value")}
            | {"label_before": then.get(key, line)["label"]}
            for key, line in (then | now).items()
        ],
        "rates": [],
        "attribution": None,
        "note": "Changes are attributed only between two finished runs that have a table.",
    }
    if tables[0] and tables[1]:
        found["rates"] = rate_changes(tables[0], tables[1])
        years = [year_of_values(record, home) for record in (first, second)]
        analysis = _Analysis(
            home, first, second, watcher, age, year or max(filter(None, years), default=None)
        )
        try:
            if first.status == second.status == "done":
                found |= {"attribution": analysis.attribution(), "note": None}
        except GraduantError as refusal:
            found["note"] = f"The change cannot be attributed. {refusal}"
    return found


def _changes(before: dict[str, Any], after: dict[str, Any], names: list[str]) -> list[dict[str, Any]]:
    return [{"name": name, "before": before.get(name), "after": after.get(name)} for name in names]


@dataclass
class _Analysis:
    """Measures life expectancies, annuities and the best estimate on the way from the first run to the second."""

    home: Home
    first: RunRecord
    second: RunRecord
    watcher: Watcher
    age: int
    year: int | None

    def attribution(self) -> Attribution:
        bridge = Bridge(self.first, self.second, lambda mixture: self._measure(mixture)[0])
        start = self._end(self.first, bridge.mixture(()))
        end = self._end(self.second, bridge.mixture(CAUSES))
        return Attribution(age=self.age, year=self.year, measures=bridge.attributed(start, end))

    def _end(self, record: RunRecord, mixture: RunRecord) -> End:
        today, interest = self._measure(mixture)
        table = record.rows("table.csv", self.home.results)
        # Without a table block the stored rates stop at the ages observed, and value nothing.
        if table is None or record.settings.get("table") is None:
            return End(today, today)
        reserve = {line["key"]: line["value"] for line in record.headlines if line["key"] in today}
        return End(today | self._values(table, interest) | reserve, today)

    def _measure(self, mixture: RunRecord) -> tuple[Measures, Interest]:
        with reopened(mixture, self.home, self.watcher) as run:
            interest = interest_of(value_settings(run).interest)
            values = self._values(finished_table(run), interest)
            reserve = table_reserve(run)
        return values | ({} if reserve is None else {"best_estimate": reserve}), interest

    def _values(self, table: Stored, interest: Interest) -> Measures:
        found = {}
        for label, rates in leading_tables(table, self.year).items():
            found[f"life_expectancy.{label}"] = rates.life_expectancy(self.age, self.year)
            found[f"annuity.{label}"] = rates.annuity(self.age, self.year, interest=interest)
        return found
