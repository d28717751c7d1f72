"""Check everything in a home against the audit log."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ..actuarial.errors import GateError
from . import approvals, loading, log, releases, runs, signatures
from .database import Connection
from .home import Home
from .log import Entry
from .runs import RunRecord
from .store import Store, sha256_of


@dataclass(frozen=True)
class Verification:
    """`counts` says how much was checked. `notes` are true of a sound home, but worth knowing."""

    faults: list[str]
    notes: list[str]
    counts: dict[str, int]
    head: str


def verify(home: Home, heads: Sequence[str] = (), keys: Sequence[str] = ()) -> Verification:
    """`heads` are hashes noted elsewhere, which the log must hold. With `keys`, only those may have approved."""
    with home.read() as connection:
        entries = log.entries(connection)
        faults = home.log_faults(entries)
        known = {entry.hash for entry in entries}
        faults += [
            f"No entry of the log has the hash {head}: it was cut or rewritten."
            for head in heads
            if head not in known
        ]
        # What an altered entry says may not even be readable.
        sound = [entry for entry in entries if entry.hash == entry.expected_hash()]
        records, record_faults = _records(connection, sound)
        faults += [
            *record_faults,
            *_step_faults(connection, records),
            *_loaded_faults(connection, home, records),
        ]
        published = releases.releases(sound)
        faults += _release_faults(home, published, known)
    approved = [(release, entry) for release in published if (entry := release.event("approve"))]
    faults += [
        fault for release, entry in approved for fault in _approval_faults(sound, release, entry, keys)
    ]
    inputs = {file["sha256"]: file["name"] for record in records for file in record.raw_files}
    inputs |= {record.study_copy: f"of the study {record.study}" for record in records if record.study_copy}
    results = {
        sha256: f"{name} of the step {step['label']!r}"
        for record in records
        for step in record.steps
        for name, sha256 in step["outputs"].items()
    }
    faults += [
        *_file_faults(home.raw, inputs, "raw file"),
        *_file_faults(home.results, results, "stored result"),
    ]
    notes = [
        f"The approval of {release.id} is unsigned: the name {entry.actor} is only a claim."
        for release, entry in approved
        if "signature" not in entry.facts
    ]
    counts = {"log entries": len(entries), "runs": len(records), "raw files": len(inputs)}
    counts |= {"stored results": len(results), "releases": len(published)}
    return Verification(faults, notes, counts, entries[-1].hash if entries else log.START)


def _records(connection: Connection, entries: list[Entry]) -> tuple[list[RunRecord], list[str]]:
    logged = [entry for entry in entries if entry.action == "run"]
    records, faults = [], []
    for entry in logged:
        try:
            records.append(runs.load(connection, entry))
        except GateError:
            faults.append(f"The record of run {entry.subject} is missing or altered.")
    stored = {row[0] for row in connection.execute("SELECT id FROM run_records").fetchall()}
    unlogged = sorted(stored - {entry.subject for entry in logged})
    return records, faults + [f"Run {name} has a record, but no sound entry in the log." for name in unlogged]


def _step_faults(connection: Connection, records: list[RunRecord]) -> Iterator[str]:
    # A rerun that came out differently adds a second answer for the same fingerprint.
    answers: dict[str, list[str]] = {}
    for step in (step for record in records for step in record.steps):
        answers.setdefault(step["fingerprint"], []).append(json.dumps(step["outputs"], separators=(",", ":")))
    rows = connection.execute("SELECT fingerprint, step, code, definition, outputs FROM steps").fetchall()
    for fingerprint, step, code, definition, outputs in rows:
        defined = sha256_of(definition.encode()) == fingerprint and json.loads(definition)
        recorded = answers.pop(fingerprint, [outputs])
        if not defined or (defined["step"], defined["code"]) != (step, code) or outputs not in recorded:
            yield f"The record of the step {step} ({fingerprint[:16]}) is altered."
    yield from (f"The record of the step {fingerprint[:16]} is missing." for fingerprint in answers)


def _loaded_faults(connection: Connection, home: Home, records: list[RunRecord]) -> Iterator[str]:
    steps = [step for record in records for step in record.steps]
    for table in loading.TABLES:
        held = {
            row[0] for row in connection.execute(f'SELECT DISTINCT result FROM loaded."{table}"').fetchall()
        }
        due = {
            step["outputs"][name]
            for step in steps
            for name, target in step["loads"].items()
            if target == table
        }
        for sha256 in sorted(held | due):
            try:
                sound = loading.matches(connection, table, home.results.get(table, sha256))
            except GateError:
                # A fault of a file that a run used is reported with the other files.
                sound = sha256 in due
            if not sound:
                yield f"The rows of loaded.{table} differ from their stored result {sha256[:16]}."


def _release_faults(home: Home, published: list[releases.Release], known: set[str]) -> Iterator[str]:
    for release in published:
        yield from release.faults(home.releases)
    for folder in sorted(home.releases.glob("*/*/")):
        name = folder.relative_to(home.releases).as_posix()
        if name not in {release.id for release in published}:
            yield f"The release {name} has no sound entry in the log."
        try:
            head = json.loads((folder / releases.MANIFEST).read_bytes())["log_head"]["hash"]
        except (OSError, ValueError, KeyError, TypeError):
            continue
        if head not in known:
            yield f"The release {name} was published after an entry that the log no longer holds."


def _approval_faults(
    entries: list[Entry], release: releases.Release, approval: Entry, keys: Sequence[str]
) -> Iterator[str]:
    key = approval.facts.get("key")
    before = [entry for entry in entries if entry.sequence < approval.sequence]
    if approval.facts["manifest"] != release.facts["manifest"]:
        yield f"The approval of {release.id} is for other files than those of the release."
    if key is not None and not signatures.is_genuine(approval):
        yield f"The signature on the approval of {release.id} is not genuine."
    if refusal := approvals.objection(before, release, approval.actor, key):
        yield f"The approval of {release.id} broke the home's rules: {refusal}"
    if keys and key not in keys:
        yield f"The approval of {release.id} is not signed by any of the keys given."


def _file_faults(store: Store, needed: dict[str, str], kind: str) -> Iterator[str]:
    held = {path.name: path for path in store.folder.glob("??/" + "[0-9a-f]" * 64)}
    for sha256, name in needed.items():
        if held.get(sha256) != store.get(name, sha256).location:
            yield f"The {kind} {name} is missing: {store.get(name, sha256).location}."
    for sha256, path in sorted(held.items()):
        if sha256_of(path) != sha256:
            yield f"The {kind} {needed.get(sha256, 'of an unfinished run')} is altered: {path}."
