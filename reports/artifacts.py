"""A run's headline figures and quality results, as rows for Prefect's UI."""

from __future__ import annotations

from typing import Any

from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .layout.blocks import figure


def headline_rows(record: RunRecord, home: Home) -> list[dict[str, Any]]:
    """A what-if or a rerun has its original's figures beside its own."""
    label = " (synthetic data)" if record.synthetic else ""
    earlier = {line["key"]: line for line in home.run(record.parent).headlines} if record.parent else {}
    return [
        {"figure": line["label"] + label, "value": figure(line)}
        | (_change(earlier.get(line["key"]), line) if record.parent else {})
        for line in record.headlines
    ]


def _change(before: dict[str, Any] | None, now: dict[str, Any]) -> dict[str, str]:
    if before is None or before["value"] is None or now["value"] is None:
        return {"before": figure(before) if before else "", "change": ""}
    change = now["value"] - before["value"]
    signed = "+" + now["format"].lstrip("+")
    return {"before": figure(before), "change": figure(now | {"value": change, "format": signed})}


def quality_rows(record: RunRecord, home: Home) -> list[dict[str, Any]]:
    if (rows := record.rows("quality.csv", home.results)) is None:
        return []
    return rows.frame().select("source", "suite", "rule", "status", "checked", "failed").to_dicts()
