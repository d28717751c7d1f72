"""A study's settings as they may appear in a report or a release."""

from __future__ import annotations

from typing import Any

from .lives import AGES, DATES, IDENTIFYING

# The fewest records whose amounts may be shown.
FEWEST = 5
WITHHELD = "(withheld)"
_PERSONAL = (*IDENTIFYING, *DATES, *AGES, "id", "client_id", "amount", "cause")
# The bounds of a rule describe sound data; these arguments list values that records have.
_LISTS = ("value_set", "value_pairs_set", "regex", "regex_list")


def without_personal_data(settings: Any, parent: str = "") -> Any:
    """Corrections, waivers and rules choose records by their values, which can point to a person."""
    if isinstance(settings, list):
        return [without_personal_data(item, parent) for item in settings]
    if not isinstance(settings, dict):
        return settings
    hidden = _PERSONAL if parent in ("where", "set") else ()
    if parent == "arguments" and any(
        settings.get(key) in _PERSONAL for key in ("column", "column_A", "column_B")
    ):
        hidden = _LISTS
    return {
        key: WITHHELD if key in hidden and value is not None else without_personal_data(value, key)
        for key, value in settings.items()
    }
