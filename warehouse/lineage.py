"""Follow a stored result back through a run's steps to its input files."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..actuarial.errors import GateError
from ..config.privacy import without_personal_data
from .database import Connection, literal
from .runs import RunRecord
from .store import sha256_of


@dataclass(frozen=True)
class Link:
    """A step with its settings, the raw files that it read, and the fingerprints of the steps that fed it."""

    label: str
    step: str
    fingerprint: str
    settings: dict[str, Any]
    files: list[dict[str, str]]
    after: list[str]
    outputs: dict[str, str]


def links(connection: Connection, record: RunRecord) -> dict[str, Link]:
    """Every step of a run by its fingerprint, each after those that fed it."""
    rows = connection.execute(
        f"SELECT fingerprint, definition FROM steps WHERE code = {literal(record.code)}"
    )
    definitions = dict(rows.fetchall())
    raw = {file["sha256"] for file in record.raw_files}
    found: dict[str, Link] = {}
    for step in record.steps:
        definition = definitions.get(step["fingerprint"], "")
        if sha256_of(definition.encode()) != step["fingerprint"]:
            raise GateError(
                f"The record of the step {step['label']!r} is missing or altered. Run `graduant audit verify`."
            )
        arguments = json.loads(definition)["arguments"]
        taken = list(_references(arguments))
        files = [
            {"name": item["name"], "sha256": item["$file"]} for item in taken if item.get("$file") in raw
        ]
        feeding = (_source(found, item) for item in taken)
        found[step["fingerprint"]] = Link(
            step["label"],
            step["step"],
            step["fingerprint"],
            without_personal_data(_plain(arguments)),
            files,
            list(dict.fromkeys(filter(None, feeding))),
            step["outputs"],
        )
    return found


def ancestry(found: dict[str, Link], fingerprints: list[str]) -> list[Link]:
    """These steps and all that they rest on, the last first."""
    wanted, chain = set(fingerprints), []
    for link in reversed(found.values()):
        if link.fingerprint in wanted:
            wanted.update(link.after)
            chain.append(link)
    return chain


def _source(found: dict[str, Link], reference: dict[str, Any]) -> str | None:
    """The first step that gave a result, or the last that handed it on. A sensitivity may give the same bytes later."""
    source = None
    for link in found.values():
        if _gives(link, reference) and (source is None or source in link.after):
            source = link.fingerprint
    return source


def _gives(link: Link, reference: dict[str, Any]) -> bool:
    if "$result" in reference:
        return link.outputs == reference["$result"]
    return link.outputs.get(reference["name"]) == reference["$file"]


def _is_reference(value: Any) -> bool:
    return isinstance(value, dict) and ("$file" in value or "$result" in value)


def _references(value: Any) -> Iterator[dict[str, Any]]:
    if _is_reference(value):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _references(item)


def _plain(value: Any) -> Any:
    """Settings with their defaults filled in, less stored files and blocks that are not set."""
    if isinstance(value, list):
        return [_plain(item) for item in value if not _is_reference(item)]
    if not isinstance(value, dict):
        return value
    items = value["values"] if "$settings" in value else value
    plain = {key: _plain(item) for key, item in items.items() if not _is_reference(item)}
    return {key: item for key, item in plain.items() if item not in (None, [], {})}
