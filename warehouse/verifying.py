"""Check everything in a home against the audit log."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from ..actuarial.errors import GateError
from . import approvals, lineage, loading, log, purges, releases, runs, signatures, sweeping
from .database import Connection
from .home import Home
from .log import Entry
from .runs import RunRecord
from .store import Store, sha256_of

_DELETED_BY_HAND = " If it was deleted on purpose, `graduant purge {:.16} --reason TEXT` records that."


@dataclass(frozen=True)
class Verification:
    """`counts` says how much was checked. `notes` are true of a sound home, but worth knowing."""

    faults: list[str]
    notes: list[str]
    counts: dict[str, int]
    head: str


def verify(home: Home, heads: Sequence[str] = (), keys: Sequence[str] = ()) -> Verification:
    """`heads` are hashes noted elsewhere, which the log must hold. With `keys`, only those may have approved."""
    # The working folder keeps a purge waiting.
    with home.scratch():
        with home.read() as connection:
            entries = log.entries(connection)
            # What an altered entry says may not even be readable.
            sound = [entry for entry in entries if entry.hash == entry.expected_hash()]
            records, record_faults = _records(connection, sound)
            published = releases.releases(sound)
            purged = purges.purged_inputs(connection)
            known = {entry.hash for entry in entries}
            faults = [
                *home.log_faults(entries),
                *(
                    f"No entry of the log has the hash {head}: it was cut or rewritten."
                    for head in heads
                    if head not in known
                ),
                *record_faults,
                *_step_faults(connection, records),
                *_loaded_faults(connection, home, records),
                *_release_faults(home, published, known),
            ]
        inputs = sweeping.held_inputs(records)
        results = sweeping.held_results(records)
        faults += _file_faults(home.raw, inputs, "raw file", _DELETED_BY_HAND)
        faults += _file_faults(home.results, results, "stored result")
        notes = _unused_inputs(home, inputs, purged)
    for release in published:
        if approval := release.event("approve"):
            faults += _approval_faults(sound, release, approval, keys)
            if "signature" not in approval.facts:
                notes.append(
                    f"The approval of {release.id} is unsigned: the name {approval.actor} is only a claim."
                )
    counts = {
        "log entries": len(entries),
        "runs": len(records),
        "raw files": len(inputs),
        "stored results": len(results),
        "releases": len(published),
    }
    if purged:
        counts["purged inputs"] = len(purged)
    return Verification(faults, notes, counts, entries[-1].hash if entries else log.START)


def _unused_inputs(home: Home, held: Collection[str], purged: Mapping[str, purges.Purge]) -> list[str]:
    unused = sorted(sha256 for sha256 in sweeping.files_in(home.raw) if sha256 not in held)
    notes = [
        f"The raw file {sha256[:16]} was {purged[sha256]}, and is back, perhaps from a backup."
        for sha256 in unused
        if sha256 in purged
    ]
    if unused:
        notes.append(f"Raw files of no recorded run: {len(unused)}. `graduant purge --unused` removes them.")
    return notes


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
    redacted = purges.redactions(connection)
    for fingerprint, step, code, definition, outputs in rows:
        defined = lineage.is_sound(fingerprint, definition, redacted) and json.loads(definition)
        recorded = answers.pop(fingerprint, [outputs])
        if not defined or (defined["step"], defined["code"]) != (step, code) or outputs not in recorded:
            yield f"The record of the step {step} ({fingerprint[:16]}) is altered."
    yield from (f"The record of the step {fingerprint[:16]} is missing." for fingerprint in answers)


def _loaded_faults(connection: Connection, home: Home, records: list[RunRecord]) -> Iterator[str]:
    steps = [step for record in records for step in record.steps]
    results = sweeping.held_results(records)
    for table in loading.TABLES:
        held = {
            row[0] for row in connection.execute(f'SELECT DISTINCT result FROM loaded."{table}"').fetchall()
        }
        due = {
            step["outputs"][name]
            for step in steps
            for name, target in step["loads"].items()
            if target == table and step["outputs"][name] in results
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


def _file_faults(store: Store, needed: dict[str, str], kind: str, advice: str = "") -> Iterator[str]:
    held = sweeping.files_in(store)
    for sha256, name in needed.items():
        if held.get(sha256) != store.get(name, sha256).location:
            yield f"The {kind} {name} is missing: {store.get(name, sha256).location}.{advice.format(sha256)}"
    for sha256, path in sorted(held.items()):
        if sha256_of(path) != sha256:
            yield f"The {kind} {needed.get(sha256, 'of an unfinished run')} is altered: {path}."
