"""Remove inputs from a home, with every result that may hold their records.

The log entry is the moment of a purge. The files are deleted after it, by this command or, if it is killed, by
whoever next opens the home.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from ..actuarial.errors import GateError, InputError
from ..config.privacy import without_personal_data
from ..reports.outputs import shareable_study
from ..reports.release.files import releasable_forms
from ..warehouse import disk, lineage, log, purges, releases, runs, sweeping
from ..warehouse.database import Connection, literal
from ..warehouse.home import Home
from ..warehouse.purges import PurgedParts
from ..warehouse.releases import Release
from ..warehouse.runs import RunRecord
from ..warehouse.store import sha256_of, to_json
from .member_search import MemberSearch, mentions

SHORTEST_HASH = 8


@dataclass(frozen=True)
class PurgeRequest:
    """Which inputs to purge. Whatever is chosen, the files that no recorded run holds go too."""

    hashes: Sequence[str] = ()
    before: date | None = None
    member: str | None = None
    even_in_force: bool = False


@dataclass(frozen=True)
class Input:
    """`size` is None for a file that is missing already. `in_force` names the releases that protect it."""

    sha256: str
    name: str
    why: str
    size: int | None
    in_force: list[str]


@dataclass
class PurgePlan:
    """What a purge removes. `protected` are the chosen inputs that stay for a release in force."""

    inputs: list[Input]
    protected: list[Input]
    unrepeatable_runs: list[str] = field(default_factory=list)
    unrepeatable_releases: list[str] = field(default_factory=list)
    results: int = 0
    unused_inputs: list[str] = field(default_factory=list)
    unused_results: int = 0
    # Where the member's id stays, in free text.
    still_in: list[str] = field(default_factory=list)

    @property
    def removes_nothing(self) -> bool:
        return not (self.inputs or self.unused_inputs or self.unused_results)


def purge(
    home: Home,
    choice: PurgeRequest,
    actor: str,
    reason: str,
    waiting: Callable[[], None],
    *,
    dry_run: bool = False,
) -> PurgePlan:
    if choice.member and any(mentions(text, choice.member) for text in (reason, actor)):
        raise InputError(
            "The log is kept for ever, so --reason and --by may not hold the member's id. "
            "Give the number of the request instead."
        )
    search = MemberSearch(choice.member, home) if choice.member else None
    if search is not None:
        # Reading every extract is slow, so it is done before the other commands are shut out.
        with home.scratch():
            search.inputs(_recorded_runs(home))
    with home.locked() if dry_run else home.alone(waiting):
        entries = home.trusted_entries()
        records = _recorded_runs(home)
        published = releases.releases(entries)
        plan = _plan(home, choice, search, records, published)
        # Retention goes on with the other inputs. An erasure that is done in part would pass for done.
        if plan.protected and not dry_run and not (choice.before and plan.inputs):
            raise _refusal(plan.protected)
        with home.scratch() as scratch:
            chosen = {item.sha256 for item in plan.inputs}
            losses = _Losses(home, chosen, scratch, store=not dry_run).of_all(records)
        _apply(losses, records, published, plan)
        plan.still_in = search.in_free_text(records, entries) if search else []
        if dry_run or plan.removes_nothing:
            return plan
        disk.make_folder(home.purge_folder(entries[-1].sequence + 1))
        try:
            with home.write() as connection:
                sweeping.delete_rows(connection, records)
                facts = _facts(choice, plan, losses) | {"redacted": _redact(connection, records, plan)}
                log.append(connection, actor, purges.ACTION, "home", reason=reason, **facts)
        finally:
            home.settle()
    return plan


def _recorded_runs(home: Home) -> list[RunRecord]:
    with home.read() as connection:
        return runs.load_all(connection)


def _apply(
    losses: dict[str, PurgedParts], records: list[RunRecord], published: list[Release], plan: PurgePlan
) -> None:
    """Leave the records in hand as the purge will leave them, and note the consequences in the plan."""
    held = sweeping.held_results(records)
    for record in records:
        if record.id in losses:
            record.lose({"time": "", "actor": "", "reason": "", **losses[record.id]})
            if record.own_inputs().keys() & losses[record.id]["inputs"]:
                plan.unrepeatable_runs.append(record.id)
    plan.results = len(held.keys() - sweeping.held_results(records).keys())
    plan.unrepeatable_releases = [r.id for r in published if r.facts["run"] in plan.unrepeatable_runs]


def _plan(
    home: Home,
    choice: PurgeRequest,
    search: MemberSearch | None,
    records: list[RunRecord],
    published: list[Release],
) -> PurgePlan:
    names = sweeping.held_inputs(records)
    chosen = dict.fromkeys(_named(home, choice.hashes, names), "named")
    if choice.before:
        chosen |= _last_read_before(choice.before, records)
    if search is not None:
        chosen |= search.inputs(records)
    protecting = _releases_in_force(records, published)
    sizes = {sha256: path.stat().st_size for sha256, path in sweeping.files_in(home.raw).items()}
    inputs = [
        Input(sha256, names.get(sha256, "(of no run)"), why, sizes.get(sha256), protecting.get(sha256, []))
        for sha256, why in chosen.items()
    ]
    protected = [item for item in inputs if item.in_force and not choice.even_in_force]
    return PurgePlan(
        [item for item in inputs if item not in protected],
        protected,
        unused_inputs=sorted(sizes.keys() - names.keys() - chosen.keys()),
        unused_results=len(sweeping.files_in(home.results).keys() - sweeping.held_results(records).keys()),
    )


def _refusal(protected: list[Input]) -> GateError:
    first = protected[0]
    others = f" (and {len(protected) - 1} more of the inputs chosen)" if len(protected) > 1 else ""
    return GateError(
        f"{first.name}{others} is an input of {' and '.join(first.in_force)}, which is in force and could no "
        "longer be rerun. Nothing was purged. Approve a release made without it, or add --even-in-force."
    )


def _named(home: Home, hashes: Sequence[str], held: Collection[str]) -> list[str]:
    """Whole hashes from their starts. To name one that is purged already is no mistake."""
    present = {*held, *sweeping.files_in(home.raw)}
    with home.read() as connection:
        known = {*present, *purges.purged_inputs(connection)}
    found = []
    for start in hashes:
        matches = [sha256 for sha256 in known if sha256.startswith(start.lower())]
        if len(start) < SHORTEST_HASH or len(matches) != 1:
            raise InputError(
                f"{start!r} is not the SHA-256 of one of this home's inputs, nor its first {SHORTEST_HASH} or more "
                'digits. Nothing was purged. `graduant sql "SELECT DISTINCT name, sha256 FROM inputs"` lists them.'
            )
        found += matches
    return [sha256 for sha256 in found if sha256 in present]


def _last_read_before(day: date, records: list[RunRecord]) -> dict[str, str]:
    """A rerun takes its inputs from the home, which makes them no younger."""
    last_read: dict[str, str] = {}
    for record in records:
        for file in record.own_files:
            if record.parent is None or file["sha256"] not in last_read:
                last_read[file["sha256"]] = max(last_read.get(file["sha256"], ""), record.started_at[:10])
    held = sweeping.held_inputs(records)
    return {
        sha256: f"last read on {read}"
        for sha256, read in last_read.items()
        if read < day.isoformat() and sha256 in held
    }


def _releases_in_force(records: list[RunRecord], published: list[Release]) -> dict[str, list[str]]:
    """For each input, the releases of it that are in force today or will be."""
    today = date.fromisoformat(log.now()[:10])
    by_id = {record.id: record for record in records}
    found: dict[str, list[str]] = {}
    for release in published:
        if release.effective and release.in_force(max(today, release.effective)):
            record = by_id[release.facts["run"]]
            for sha256 in record.own_inputs().keys() & record.held_inputs().keys():
                found.setdefault(sha256, []).append(release.id)
    return found


class _Losses:
    """What each run loses with some inputs: all that descends from them, but for what a release may hold."""

    def __init__(self, home: Home, inputs: set[str], scratch: Path, *, store: bool) -> None:
        self.home = home
        self.inputs = inputs
        self.scratch = scratch
        self.store = store
        self._definitions: dict[str, dict[str, str]] = {}
        self._remains: dict[str, dict[str, str] | None] = {}

    def of_all(self, records: list[RunRecord]) -> dict[str, PurgedParts]:
        return {
            record.id: self._of(record) for record in records if self.inputs & record.held_inputs().keys()
        }

    def _of(self, record: RunRecord) -> PurgedParts:
        inputs = self.inputs & record.held_inputs().keys()
        suspect = self._descendants(record, inputs)
        affected = {name: hashes for name, hashes in record.outputs.items() if hashes["rows"] in suspect}
        remains = {name: self._remains_of(record, name) for name in affected}
        remains = {name: left for name, left in remains.items() if left != affected[name]}
        outputs = record.outputs | remains
        kept = {
            *record.sections,
            *(sha256 for hashes in outputs.values() if hashes for sha256 in hashes.values()),
        }
        # A run that can still be repeated needs its corrections.
        study = record.study_copy if inputs & record.own_inputs().keys() else None
        if study and not record.loss_of(study) and self._has_personal_study(record):
            inputs.add(study)
        return PurgedParts(
            inputs=sorted(inputs), results=sorted(suspect - kept), affected=list(affected), remains=remains
        )

    def _descendants(self, record: RunRecord, inputs: set[str]) -> set[str]:
        if record.code not in self._definitions:
            with self.home.read() as connection:
                self._definitions[record.code] = lineage.definitions_by(connection, record.code)
        return lineage.descendants(record, self._definitions[record.code], inputs)

    def _remains_of(self, record: RunRecord, name: str) -> dict[str, str] | None:
        """A schedule repeats one output many times, and it is judged once."""
        key = to_json([name, record.outputs, record.settings])
        if key not in self._remains:
            try:
                forms = releasable_forms(record, name, self.home.results)
            except GateError:
                # What cannot be read cannot be shown to be free of personal data.
                forms = None
            self._remains[key] = {form: self._keep(data) for form, data in forms.items()} if forms else None
        return self._remains[key]

    def _keep(self, content: bytes) -> str:
        return self.home.results.put("", content, self.scratch).sha256 if self.store else sha256_of(content)

    def _has_personal_study(self, record: RunRecord) -> bool:
        try:
            return shareable_study(record, self.home.raw) is None
        except GateError:
            return True


def _redact(connection: Connection, records: list[RunRecord], plan: PurgePlan) -> dict[str, str]:
    """Take the ids and dates of corrections and waivers out of the records of runs that cannot be repeated.

    The log gets the new hashes, by run and by step.
    """
    in_use = {step["fingerprint"] for r in records if not r.why_not_repeatable() for step in r.steps}
    steps = {step["fingerprint"] for r in records if r.id in plan.unrepeatable_runs for step in r.steps}
    return {
        **_redact_rows(connection, "run_records", "id", "record", plan.unrepeatable_runs),
        **_redact_rows(connection, "steps", "fingerprint", "definition", steps - in_use),
    }


def _redact_rows(
    connection: Connection, table: str, key: str, column: str, keys: Collection[str]
) -> dict[str, str]:
    hashes = {}
    listed = ", ".join(["NULL", *map(literal, keys)])
    for name, text in connection.execute(
        f"SELECT {key}, {column} FROM {table} WHERE {key} IN ({listed})"
    ).fetchall():
        stored = json.loads(text)
        if (redacted := to_json(without_personal_data(stored))) != to_json(stored):
            connection.execute(
                f"UPDATE {table} SET {column} = {literal(redacted)} WHERE {key} = {literal(name)}"
            )
            hashes[name] = sha256_of(redacted.encode())
    return hashes


def _facts(choice: PurgeRequest, plan: PurgePlan, losses: dict[str, PurgedParts]) -> dict[str, Any]:
    """For the log: hashes and counts, and never the member's id."""
    alike: dict[str, list[str]] = {}
    for run, loss in losses.items():
        alike.setdefault(to_json(loss), []).append(run)
    chosen_by = (
        "member" if choice.member else "age" if choice.before else "hash" if choice.hashes else "unused"
    )
    return {
        "chosen_by": chosen_by,
        "before": choice.before,
        "inputs": {item.sha256: item.size for item in plan.inputs},
        "in_force": sorted({release for item in plan.inputs for release in item.in_force}),
        "losses": [{"runs": ids, "loss": losses[ids[0]]} for ids in alike.values()],
        "unused_inputs": plan.unused_inputs,
        "unused_results": plan.unused_results,
    }
