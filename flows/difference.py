"""What differs between two runs, and how much of the change in their results each cause explains."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..actuarial.basis.layers import label_of, tables_in
from ..actuarial.errors import GraduantError, InputError
from ..actuarial.finishing.values import held
from ..actuarial.interest import Interest
from ..config import keys
from ..config.lives import Observation
from ..config.loading import StudyFile
from ..config.privacy import without_personal_data
from ..reports.release.agreement import changed_versions
from ..tasks.change import rate_changes
from ..tasks.step import Stored
from ..tasks.table.values import interest_of
from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .change import year_of_values
from .engine.executors import Executor
from .engine.ledger import Watcher
from .study import Request, opened
from .table.finish import finished_table
from .table.reserve import table_reserve
from .table.stage import value_settings

POLICY_CAUSES = ("inflation", "lapses", "expenses")
# Few studies have these, so they are listed only where they change.
OCCASIONAL_CAUSES = ("assumptions", *POLICY_CAUSES)
# In the order in which they are applied. An effect is measured on top of those before it.
CAUSES = (
    "data",
    "assumptions",
    "model",
    "projection",
    "closure",
    "interest",
    *POLICY_CAUSES,
    "other settings",
)
Measures = dict[str, float]


def cause_of(path: keys.Path) -> str:
    block, key = (*path, "", "")[:2]
    if block in ("sources", "quality"):
        return "data"
    if block in ("table", "solvency") and "interest" in path[1:3]:
        return "interest"
    if block == "table" and key == "closure":
        return "closure"
    if block in ("table", "population") and (
        key in ("projection", "last_year") or path[3:4] == ("projection",)
    ):
        return "projection"
    if block == "population":
        return "data" if key in ("source", "other_sources", "sexes", "ages", "years") else "model"
    if block == "portfolio":
        return _portfolio_cause(key)
    if block == "solvency":
        return _valuation_cause(path[2:]) if key == "valuation" else "other settings"
    modelled = ("model", "reference", "age_rating", "experience", "multiplier", "selection")
    return "model" if block == "table" and key in modelled else "other settings"


def _is_assumed(path: keys.Path, *studies: dict[str, Any]) -> bool:
    """A standard table or a scale is chosen, not observed, and so is the meaning of a whole age."""
    if len(path) < 2 or path[0] != "sources":
        return False
    kinds = {study["sources"][path[1]]["kind"] for study in studies if path[1] in study["sources"]}
    return kinds == {"table"} or path[2:3] == ("entry_age_basis",)


def _portfolio_cause(key: str | int) -> str:
    """Some keys choose the records. The others of the observation are what the study assumes about them."""
    if key in ("source", "ages", "period", "decrement", "deduplicate", "postcode_classes", "cells_by"):
        return "data"
    return "assumptions" if key in (*Observation.model_fields, "exposure_kind") else "model"


def _valuation_cause(path: keys.Path) -> str:
    """For a key within `solvency.valuation`."""
    # A product's code may be any word, so the key of its terms is found by its place.
    key = (*path, "", "", "")[{"benefit": 1, "products": 2}.get(path[0], 0) if path else 0]
    causes = {
        "date": "data",
        "source": "data",
        "inflation": "inflation",
        "lapse": "lapses",
        "expenses": "expenses",
        **dict.fromkeys(("age_gap", "spouse_class", "young_lives"), "assumptions"),
    }
    return causes.get(key, "other settings")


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
        bridge = _Bridge(home, first, second, watcher, age, year or max(filter(None, years), default=None))
        try:
            if first.status == second.status == "done":
                found |= {"attribution": bridge.attribution(), "note": None}
        except GraduantError as refusal:
            found["note"] = f"The change cannot be attributed. {refusal}"
    return found


def _changes(before: dict[str, Any], after: dict[str, Any], names: list[str]) -> list[dict[str, Any]]:
    return [{"name": name, "before": before.get(name), "after": after.get(name)} for name in names]


@dataclass
class _Bridge:
    """Reruns the table and the best estimate from stored inputs, taking the second run's causes one by one."""

    home: Home
    first: RunRecord
    second: RunRecord
    watcher: Watcher
    age: int
    year: int | None

    def attribution(self) -> dict[str, Any]:
        start, first = self._end(self.first, ())
        end, last = self._end(self.second, CAUSES)
        if not (names := [name for name in start if name in end]):
            raise InputError("The two tables have no sex in common.")
        effects: dict[str, Measures] = {}
        previous = first
        for causes, reached in self._steps(names):
            effects[" and ".join(causes)] = {name: reached[name] - previous[name] for name in names}
            previous = reached
        # Today's code may not give the stored results of either run.
        code = {name: (first[name] - start[name]) + (end[name] - last[name]) for name in names}
        if any(code.values()):
            effects["code"] = code
        measures = [
            {"measure": name, "before": start[name], "after": end[name], "total": end[name] - start[name]}
            | {"effects": {cause: effect[name] for cause, effect in effects.items()}}
            for name in names
        ]
        return {"age": self.age, "year": self.year, "measures": measures}

    def _steps(self, names: list[str]) -> Iterator[tuple[list[str], Measures]]:
        """A mixture that is no sound study is passed over, and its cause shares the next effect."""
        waiting = []
        for count, cause in enumerate(CAUSES, 1):
            unchanged = self._mixture(CAUSES[:count]) == self._mixture(CAUSES[: count - 1])
            if unchanged and (waiting or cause in OCCASIONAL_CAUSES):
                continue
            waiting.append(cause)
            try:
                reached = self._measure(self._mixture(CAUSES[:count]))[0]
            except GraduantError:
                continue
            if set(names) <= set(reached):
                yield waiting, reached
                waiting = []

    def _mixture(self, causes: tuple[str, ...]) -> RunRecord:
        def is_taken(path: keys.Path) -> bool:
            assumed = _is_assumed(path, self.first.settings, self.second.settings)
            return ("assumptions" if assumed else cause_of(path)) in causes

        settings = keys.blend(self.first.settings, self.second.settings, is_taken)
        inputs = self.second.inputs | self.first.inputs
        for location, files in self.second.inputs.items():
            named = keys.naming(self.second.settings, location) or ["sources"]
            if is_taken(tuple(named[0].split("."))):
                inputs[location] = files
        return replace(self.second if "data" in causes else self.first, settings=settings, inputs=inputs)

    def _end(self, record: RunRecord, causes: tuple[str, ...]) -> tuple[Measures, Measures]:
        """A run's measures on its stored table, and as they come out today."""
        today, interest = self._measure(self._mixture(causes))
        table = record.rows("table.csv", self.home.results)
        # Without a table block the stored rates stop at the ages observed, and value nothing.
        if table is None or record.settings.get("table") is None:
            return today, today
        reserve = {line["key"]: line["value"] for line in record.headlines if line["key"] in today}
        return today | self._values(table, interest) | reserve, today

    def _measure(self, mixture: RunRecord) -> tuple[Measures, Interest]:
        settings = mixture.settings | {"table": mixture.settings.get("table") or {}}
        request = Request(StudyFile(Path(mixture.study_file), settings), mixture.actor, earlier=mixture)
        with opened(request, self.home, Executor(), self.watcher) as run:
            run.findings = None
            interest = interest_of(value_settings(run).interest)
            values, reserve = self._values(finished_table(run), interest), table_reserve(run)
        return values | ({} if reserve is None else {"best_estimate": reserve}), interest

    def _values(self, table: Stored, interest: Interest) -> Measures:
        found = {}
        tables = tables_in([table.frame()])
        for (sex, group), rates in tables.items():
            # A basis that is stated by class has no table for a whole sex, and its first class stands in.
            if (sex, group) == min(
                (key for key in tables if key[0] == sex), key=lambda key: key[1] is not None
            ):
                if rates.years is not None and self.year is None:
                    raise InputError("Say with --year when the values are to be taken.")
                rates = held(rates)
                found[f"life_expectancy.{label_of((sex, group))}"] = rates.life_expectancy(
                    self.age, self.year
                )
                found[f"annuity.{label_of((sex, group))}"] = rates.annuity(
                    self.age, self.year, interest=interest
                )
        return found
