"""A run's assumptions, each with the reason that was given for it."""

from __future__ import annotations

import json

from ..config.keys import leaves, within
from ..config.privacy import without_personal_data
from ..warehouse.runs import RunRecord

# These describe or schedule a study, and change none of its results.
_NOT_ASSUMED = ("name", "description", "synthetic", "currency", "schedule", "reasons")


def assumptions(record: RunRecord) -> list[dict[str, str]]:
    """A reason comes from the setting's own `reason`, from the study's `reasons`, or from `--reason` with `--set`."""
    settings = without_personal_data({k: v for k, v in record.settings.items() if k not in _NOT_ASSUMED})
    stated = record.settings.get("reasons") or {}
    rows = []
    for key, value in leaves(settings):
        own = value.pop("reason") if isinstance(value, dict) and "reason" in value else None
        # The study's reason was for the value that --set replaced.
        given = (
            text
            for group in (record.overrides, stated)
            for start, text in _narrowest(group)
            if within(key, start) or within(start, key)
        )
        reason = own or next(given, "")
        rows.append({"key": key, "value": json.dumps(value, ensure_ascii=False), "reason": reason})
    return rows


def _narrowest(reasons: dict[str, str]) -> list[tuple[str, str]]:
    return sorted(reasons.items(), key=lambda item: -len(item[0]))
