"""A study's settings as they may appear in a report or a release."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from .lives import AGES, DATES, IDENTIFYING

# The fewest records whose amounts may be shown.
FEWEST = 5
WITHHELD = "(withheld)"
_PERSONAL = (*IDENTIFYING, *DATES, *AGES, "id", "client_id", "amount", "cause")
# The bounds of a rule describe sound data; these arguments list values that records have.
_LISTS = ("value_set", "value_pairs_set", "regex", "regex_list")
# Any other kind of source is taken to have a row for each person.
_KINDS_OF_COUNTS = ("population", "table", "causes")
_ADDRESS = re.compile(
    r"(?P<scheme>[A-Za-z][\w+]*://)(?P<login>[^/?#]*@)?(?P<place>[^?#]*)(?P<query>.*)", re.DOTALL
)


def holds_individuals(source: Mapping[str, Any]) -> bool:
    """Of a source's settings, as a study of any version wrote them."""
    return source.get("kind") not in _KINDS_OF_COUNTS or bool(source.get("records"))


def public_address(text: str, mark: str = f"?{WITHHELD}") -> str:
    """An address without the parts that can hold a token, and `mark` in place of its query. Other text stays."""
    if not (address := _ADDRESS.fullmatch(text)):
        return text
    # A database's address has a plain user name there, as a password is refused.
    login = "" if address["scheme"].lower().startswith("http") else address["login"] or ""
    return address["scheme"] + login + address["place"] + (mark if address["query"] else "")


def without_personal_data(settings: Any, parent: str = "") -> Any:
    """Corrections, waivers and rules choose records by values that can point to a person. Addresses lose tokens."""
    if isinstance(settings, str):
        return public_address(settings)
    if isinstance(settings, list):
        return [without_personal_data(item, parent) for item in settings]
    if not isinstance(settings, dict):
        return settings
    if parent == "inputs":
        return _public_locations(settings)
    hidden = _hidden_keys(settings, parent)
    return {
        key: WITHHELD if key in hidden and value is not None else without_personal_data(value, key)
        for key, value in settings.items()
    }


def _hidden_keys(settings: dict[str, Any], parent: str) -> tuple[str, ...]:
    if parent in ("where", "set"):
        return _PERSONAL
    columns = [settings.get(key) for key in ("column", "column_A", "column_B")]
    return _LISTS if parent == "arguments" and any(column in _PERSONAL for column in columns) else ()


def _public_locations(inputs: dict[str, Any]) -> dict[str, Any]:
    """A run's record lists its files under their addresses, and two of those may differ only in the query."""
    public: dict[str, Any] = {}
    for location, files in inputs.items():
        shown = public_address(location)
        listed = without_personal_data(files)
        public[shown] = public[shown] + listed if shown in public else listed
    return public
