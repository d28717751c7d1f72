"""The blocks of an experience study: the portfolio, and the standard table that it is measured against."""

from __future__ import annotations

import re
from typing import Any

from ..files.layout import plain
from .drafts import Draft

_NON_SMOKERS = r"\b(non ?(smok|tobacco|nicotine)\w*|nonsm\w*|ns|nt|n|no|false|0)\b"
_SMOKERS = r"\b((smok|tobacco|nicotine)\w*|sm|s|t|y|yes|true|1)\b"
_MOST_FACTORS = 4


def portfolio_block(sources: dict[str, Draft], tables: dict[str, Draft]) -> Draft:
    """The fact `table` names the reference, if it is one table for all."""
    names = _observed_together(sources)
    first = sources[names[0]]
    sexes = {sex for name in names for sex in sources[name].facts["sexes"]}
    by_policy_year = first.facts["form"] == "issue ages"
    block = Draft({"source": names if len(names) > 1 else names[0]})
    block.facts["first_source"] = first
    block.facts["has_deaths"] = any(_has_deaths(sources[name]) for name in names)
    if by_policy_year:
        block.settings["age_basis"] = "policy_year"
    factors = [
        name for name in first.facts["levels"] if all(name in sources[n].facts["levels"] for n in names)
    ]
    by = factors[:_MOST_FACTORS] + ["policy_year"] * bool(first.facts.get("by_policy_year"))
    if by and block.facts["has_deaths"]:
        block.settings["by"] = by
    suited = {
        name: table
        for name, table in tables.items()
        if not table.facts["dated"] and sexes <= set(table.facts["sexes"] or sexes)
    }
    _add_reference(block, first, suited)
    if block.facts["has_deaths"] and first.facts["form"] not in ("issue ages", "cells"):
        block.settings["models"] = {
            "gompertz": {"law": "gompertz"} | ({"level": "sex"} if len(sexes) > 1 else {})
        }
    _add_period(block, first, alone=len(names) == 1)
    return block


def _add_period(block: Draft, source: Draft, *, alone: bool) -> None:
    start = source.facts.get("deaths_from") if alone and "path" in source.settings else None
    if start and (end := source.settings.get("extract_date")):
        why = (
            "no death is recorded before this month, though many lives had entered. Earlier deaths seem to have been "
            "archived, so earlier years are left out. The last day is the extract_date."
        )
        block.guess("period", [start.isoformat(), end], why)
    elif source.facts.get("by_dates"):
        block.comments += [
            "To observe only some days, as when early deaths are archived or late ones not reported:",
            "period: [2015-01-01, 2019-12-31]",
        ]


def _observed_together(sources: dict[str, Draft]) -> list[str]:
    """Records by dates, records by ages and grouped experience cannot be observed together."""
    for forms in (("dates", "issue ages"), ("ages",)):
        if names := [name for name, source in sources.items() if source.facts["form"] in forms]:
            return names
    return list(sources)[:1]


def _has_deaths(source: Draft) -> bool:
    columns = source.settings["columns"]
    mapped = columns.settings if isinstance(columns, Draft) else columns
    return source.settings.get("died") != [] or "death_date" in mapped


def _add_reference(block: Draft, source: Draft, tables: dict[str, Draft]) -> None:
    if not tables:
        block.comments += ["To observe only some ages:", "ages: [60, 100]"]
        return
    reference: Any = next(iter(tables))
    used = [reference]
    for factor, levels in source.facts["levels"].items():
        if by_level := _tables_by_level(factor, levels, tables):
            reference = {"source": {"by": factor, "tables": by_level}}
            used = list(by_level.values())
            break
    else:
        block.facts["table"] = reference
    if not block.facts["has_deaths"]:
        return
    lows, highs = zip(*(tables[name].facts["ages"] for name in used), strict=True)
    # The last age of a table is often closed with q = 1. Select rates begin below the ultimate ones.
    if not any(tables[name].facts["select"] for name in used):
        block.guess("ages", [max(lows), min(highs) - 1], f"the ages of {' and '.join(used)}.")
    if len(tables) > 1:
        block.guess("reference", reference, "chosen among the tables by their names.")
    else:
        block.settings["reference"] = reference


def _tables_by_level(factor: str, levels: list[str], tables: dict[str, Draft]) -> dict[str, str] | None:
    """A table for each level of a factor, if the tables' names or titles say which is whose."""
    by_level = {}
    for level in levels:
        if factor == "smoker":
            wanted = _smoking(level)
            found = [
                name for name, table in tables.items() if wanted and _smoking(table.facts["title"]) == wanted
            ]
        else:
            found = [
                name
                for name, table in tables.items()
                if f" {plain(level)}" in f" {plain(table.facts['title'])}"
            ]
        if len(found) != 1:
            return None
        by_level[level] = found[0]
    return by_level if len(set(by_level.values())) > 1 else None


def _smoking(text: str) -> str | None:
    words = plain(text)
    # A letter or a figure is a code only where it stands alone.
    words = re.sub(r"\b(\w|no|yes)\b", "", words) if " " in words else words
    return "no" if re.search(_NON_SMOKERS, words) else "yes" if re.search(_SMOKERS, words) else None


def standard_table_block(name: str, table: Draft, scales: dict[str, Draft], rated_by: Draft | None) -> Draft:
    """A published table, improved by its scale, and rated by the experience of the source `rated_by`."""
    block = Draft({"reference": name})
    if scales and not table.facts.get("dated"):
        projection = Draft({"scale": next(iter(scales))})
        years = re.findall(r"(?<!\d)(?:19[5-9]|20[0-4])\d(?!\d)", table.facts.get("title", ""))
        if years:
            projection.guess(
                "base_year", int(years[0]), "the year in the table's title, in which its rates hold."
            )
        else:
            projection.leave_open("in which year do the table's rates hold?", "base_year: YEAR")
        block.settings["projection"] = projection
    elif not table.facts.get("dated"):
        block.comments += ["To allow for improvement:", "projection: {rate: 0.015, base_year: YEAR}"]
    if rated_by:
        columns = rated_by.settings["columns"]
        mapped = columns.settings if isinstance(columns, Draft) else columns
        weight = "amounts" if mapped.keys() & {"amount", "exposure_amount"} else "lives"
        block.guess("experience", {"weight": weight}, "the table is rated by the portfolio's own A/E.")
    return block
