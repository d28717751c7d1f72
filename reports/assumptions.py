"""A run's assumptions, each with the reason that was given for it."""

from __future__ import annotations

import json

from ..config.keys import leaves
from ..config.privacy import without_personal_data
from ..warehouse.runs import RunRecord

# These describe or schedule a study, and change none of its results.
_NOT_ASSUMED = ("name", "description", "synthetic", "schedule", "reasons")


def assumptions(record: RunRecord) -> list[dict[str, str]]:
    """A reason comes from the setting's own `reason`, from the study's `reasons`, or from `--reason` with `--set`."""
    settings = without_personal_data({k: v for k, v in record.settings.items() if k not in _NOT_ASSUMED})
    stated = record.settings.get("reasons") or {}
    # The study's reason was for the value that --set replaced.
    changed = dict.fromkeys(record.changes, record.reason or "")
    rows = []
    for key, value in leaves(settings):
        own = value.pop("reason") if isinstance(value, dict) and "reason" in value else None
        within = [
            text for group in (changed, stated) for start, text in _narrowest(group) if _under(key, start)
        ]
        reason = own or next(iter(within), "")
        rows.append({"key": key, "value": json.dumps(value, ensure_ascii=False), "reason": reason})
    return rows


def _narrowest(reasons: dict[str, str]) -> list[tuple[str, str]]:
    return sorted(reasons.items(), key=lambda item: -len(item[0]))


def _under(key: str, start: str) -> bool:
    return f"{key}.".startswith(f"{start}.") or start.startswith(f"{key}.")
