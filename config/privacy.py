"""A study's settings as they may appear in a report or a release."""

from __future__ import annotations

from typing import Any

from .lives import IDENTIFYING

WITHHELD = "(withheld)"
_PERSONAL = {*IDENTIFYING, "id", "birth_date"}


def without_personal_data(settings: Any, parent: str = "") -> Any:
    """Corrections and waivers choose records by their values, which can point to a person."""
    if isinstance(settings, list):
        return [without_personal_data(item, parent) for item in settings]
    if not isinstance(settings, dict):
        return settings
    hidden = _PERSONAL if parent in ("where", "set") else ()
    return {
        key: WITHHELD if key in hidden and value is not None else without_personal_data(value, key)
        for key, value in settings.items()
    }
