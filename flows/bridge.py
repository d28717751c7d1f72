"""From one run to another, a cause at a time: the analysis of change behind `diff` and the report's waterfall."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from ..actuarial.basis.layers import label_of, tables_in
from ..actuarial.errors import GraduantError, InputError
from ..actuarial.finishing.values import held
from ..actuarial.table import MortalityTable
from ..config import keys
from ..config.lives import Observation
from ..reports.change import AttributedMeasure
from ..tasks.step import Stored
from ..warehouse.runs import RunRecord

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


@dataclass(frozen=True)
class End:
    """A run's measures as they were stored, and as today's code gives them."""

    stored: Measures
    today: Measures


@dataclass(frozen=True)
class Bridge:
    """`measure` reruns a mixture of the two runs from their stored inputs."""

    first: RunRecord
    second: RunRecord
    measure: Callable[[RunRecord], Measures]

    def attributed(self, start: End, end: End) -> list[AttributedMeasure]:
        if not (names := [name for name in start.stored if name in end.stored]):
            raise InputError("The two tables have no sex in common.")
        effects: dict[str, Measures] = {}
        previous = start.today
        for causes, reached in self._steps(names, start.today, end.today):
            effects[" and ".join(causes)] = {name: reached[name] - previous[name] for name in names}
            previous = reached
        code = {n: (start.today[n] - start.stored[n]) + (end.stored[n] - end.today[n]) for n in names}
        if any(code.values()):
            effects["code"] = code
        return with_effects(start.stored, end.stored, effects)

    def _steps(
        self, names: list[str], start: Measures, end: Measures
    ) -> Iterator[tuple[list[str], Measures]]:
        """A mixture that is no sound study is passed over, and its cause shares the next effect."""
        mixtures = [self.mixture(CAUSES[:count]) for count in range(len(CAUSES) + 1)]
        # The order of keys can matter, as when the first model is the default.
        marks = [json.dumps([each.settings, each.inputs], default=str) for each in mixtures]
        known = {marks[0]: start, marks[-1]: end}
        waiting = []
        for count, cause in enumerate(CAUSES, 1):
            mark = marks[count]
            if mark == marks[count - 1] and (waiting or cause in OCCASIONAL_CAUSES):
                continue
            waiting.append(cause)
            try:
                known[mark] = known.get(mark) or self.measure(mixtures[count])
            except GraduantError:
                continue
            if set(names) <= set(known[mark]):
                yield waiting, known[mark]
                waiting = []

    def mixture(self, causes: tuple[str, ...]) -> RunRecord:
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


def with_effects(before: Measures, after: Measures, effects: dict[str, Measures]) -> list[AttributedMeasure]:
    """For each measure that both runs have."""
    return [
        AttributedMeasure(
            measure=name,
            before=before[name],
            after=after[name],
            total=after[name] - before[name],
            effects={cause: effect[name] for cause, effect in effects.items()},
        )
        for name in before
        if name in after
    ]


def leading_tables(table: Stored, year: int | None) -> dict[str, MortalityTable]:
    """Each sex's table by its label. A basis that is stated by class has none, and its first class stands in."""
    tables = tables_in([table.frame()])
    if year is None and any(rates.years is not None for rates in tables.values()):
        raise InputError("Say with --year when the values are to be taken.")
    chosen = [
        min((key for key in tables if key[0] == sex), key=lambda key: key[1] is not None)
        for sex in dict.fromkeys(sex for sex, _ in tables)
    ]
    return {label_of(key): held(tables[key]) for key in chosen}
