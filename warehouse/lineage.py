"""Follow a stored result back through a run's steps to its input files."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..actuarial.errors import GateError
from ..config.privacy import without_personal_data
from . import purges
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
    definitions = definitions_by(connection, record.code)
    redacted = purges.redactions(connection)
    raw = {file["sha256"] for file in record.raw_files}
    found: dict[str, Link] = {}
    for step in record.steps:
        definition = definitions.get(step["fingerprint"], "")
        if not is_sound(step["fingerprint"], definition, redacted):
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


def definitions_by(connection: Connection, code: str) -> dict[str, str]:
    """Every step that one version of the code has computed, by fingerprint."""
    rows = connection.execute(f"SELECT fingerprint, definition FROM steps WHERE code = {literal(code)}")
    return dict(rows.fetchall())


def is_sound(fingerprint: str, definition: str, redacted: Mapping[str, str]) -> bool:
    return sha256_of(definition.encode()) in (fingerprint, redacted.get(fingerprint))


def descendants(record: RunRecord, definitions: Mapping[str, str], inputs: Collection[str]) -> set[str]:
    """The results of a run that may hold something of these raw files: all that are not shown to be free of them.

    A result is free if a step made it from free files alone. A step that takes no file may have been handed what
    another step read, so it counts as free only where the run's own inputs all stay.
    """
    results = {sha256 for step in record.steps for sha256 in step["outputs"].values()}
    # Any step may have been given the study's settings.
    if record.study_copy in inputs:
        return results
    own_inputs_stay = record.own_inputs().keys().isdisjoint(inputs)
    suspect = {*inputs, *results}
    for step in record.steps:
        definition = definitions.get(step["fingerprint"])
        taken = _hashes_taken(definition) if definition else suspect
        if suspect.isdisjoint(taken) and (taken or own_inputs_stay):
            suspect -= set(step["outputs"].values())
    return suspect & results


def _hashes_taken(definition: str) -> set[str]:
    references = _references(json.loads(definition)["arguments"])
    return {
        sha256
        for item in references
        for sha256 in (item["$result"].values() if "$result" in item else [item["$file"]])
    }


def exports(found: dict[str, Link]) -> dict[str, Link]:
    """By the name of each output file, the step that last wrote it. A purge may have cut the file down since."""
    return {link.settings["name"]: link for link in found.values() if link.step == "exports.export_file"}


def ancestry(found: dict[str, Link], fingerprints: list[str]) -> list[Link]:
    """These steps and all that they rest on, the last first."""
    wanted = set(fingerprints)
    chain = []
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
