"""A run's headline figures and quality results, as rows for Prefect's UI."""

from __future__ import annotations

from typing import Any

from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .layout.blocks import figure


def headline_rows(record: RunRecord) -> list[dict[str, Any]]:
    label = " (synthetic data)" if record.synthetic else ""
    return [{"figure": line["label"] + label, "value": figure(line)} for line in record.headlines]


def quality_rows(record: RunRecord, home: Home) -> list[dict[str, Any]]:
    if (rows := record.rows("quality.csv", home.results)) is None:
        return []
    return rows.frame().select("source", "suite", "rule", "status", "checked", "failed").to_dicts()
