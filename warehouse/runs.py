"""Run records: what a run read, computed and concluded."""

from __future__ import annotations

import json
import uuid
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from ..actuarial.errors import GateError, InputError
from . import log, purges
from .database import Connection, insert, literal
from .store import Store, Stored, sha256_of, to_json

Status = Literal["done", "checked", "blocked"]


@dataclass
class RunRecord:
    """Stored as JSON, hashed into the audit log, and written out as `run.json`.

    A stored record is never migrated, so a field keeps its name and meaning, and a new one needs a default.
    """

    id: str
    study: str
    actor: str
    started_at: str
    study_file: str
    settings: dict[str, Any]
    code: str
    versions: dict[str, str]
    format: int = 1
    # Every installed package, pinned.
    environment: list[str] = field(default_factory=list)
    # The sha256 of the study file as it was written, in the raw store.
    study_copy: str | None = None
    synthetic: bool = False
    check_only: bool = False
    parent: str | None = None
    reason: str | None = None
    # An earlier run that had the same settings, inputs and code.
    same_as: str | None = None
    # The release that the results are compared with.
    last_release: str | None = None
    # A release that has these very settings and inputs.
    released_as: str | None = None
    # The keys that this run's --set changed.
    changes: list[str] = field(default_factory=list)
    # The reason for each key that differs from the study file, by this run's --set or an ancestor's.
    overrides: dict[str, str] = field(default_factory=dict)
    status: Status = "done"
    message: str | None = None
    finished_at: str = ""
    steps_computed: int = 0
    steps_reused: int = 0
    headlines: list[dict[str, Any]] = field(default_factory=list)
    attention: list[str] = field(default_factory=list)
    # By location: the name and sha256 of each file.
    inputs: dict[str, list[dict[str, str]]] = field(default_factory=dict)
    # The same for what the home's history supplied, such as the extract before this one.
    history: dict[str, list[dict[str, str]]] = field(default_factory=dict)
    # By source: the files that it was read from.
    extracts: dict[str, list[dict[str, str]]] = field(default_factory=dict)
    # By file name: the sha256 of the CSV file, and of its rows as Parquet.
    outputs: dict[str, dict[str, str]] = field(default_factory=dict)
    sections: list[str] = field(default_factory=list)
    steps: list[dict[str, Any]] = field(default_factory=list)
    # What has been purged since. It comes from the log when the record is loaded.
    purged: list[purges.Purged] = field(default_factory=list)

    @property
    def title(self) -> str:
        return f"{self.study} (synthetic data)" if self.synthetic else self.study

    @property
    def relation(self) -> str:
        """How it stands to an earlier run, and why it was made."""
        if self.parent:
            link = f"what-if on {self.parent}" if self.changes else f"rerun of {self.parent}"
        else:
            link = self.same_as and f"nothing new since {self.same_as}"
        story = ": ".join(filter(None, [link, self.reason]))
        return "; ".join(filter(None, [story, "inputs purged" if self.why_not_repeatable() else ""]))

    @property
    def raw_files(self) -> list[dict[str, str]]:
        return [file for group in (self.inputs, self.history) for files in group.values() for file in files]

    @property
    def own_files(self) -> list[dict[str, str]]:
        """Without the extracts before them, which are only compared with."""
        return [file for files in self.inputs.values() for file in files]

    def own_inputs(self) -> dict[str, str]:
        """By hash, the names of the raw files that a rerun cannot do without."""
        study = {self.study_copy: Path(self.study_file).name} if self.study_copy else {}
        return {file["sha256"]: file["name"] for file in self.own_files} | study

    def held_inputs(self) -> dict[str, str]:
        """The same for all the raw files that the home keeps for this run."""
        names = {file["sha256"]: file["name"] for file in self.raw_files} | self.own_inputs()
        return {sha256: name for sha256, name in names.items() if not self.loss_of(sha256)}

    def held_results(self) -> dict[str, str]:
        """The same for its stored results."""
        lost = {sha256 for loss in self.purged for sha256 in loss["results"]}
        exported = {sha256: name for name, hashes in self.outputs.items() for sha256 in hashes.values()}
        return exported | {
            sha256: f"{name} of the step {step['label']!r}"
            for step in self.steps
            for name, sha256 in step["outputs"].items()
            if sha256 not in lost
        }

    def lose(self, loss: purges.Purged) -> None:
        self.purged.append(loss)
        self.outputs = {name: hashes for name, hashes in (self.outputs | loss["remains"]).items() if hashes}

    def why_not_repeatable(self) -> str | None:
        for sha256, name in self.own_inputs().items():
            if loss := self.loss_of(sha256):
                when = purges.described(loss["time"], loss["actor"], loss["reason"])
                return f"its input {name} (SHA-256 {sha256[:16]}) was {when}"
        return None

    def loss_of(self, sha256: str) -> purges.Purged | None:
        """The purge that took a raw file from this run."""
        return next((loss for loss in self.purged if sha256 in loss["inputs"]), None)

    def rows(self, output: str, results: Store) -> Stored | None:
        """The rows of an output file, if the run has it."""
        return results.get(output, self.outputs[output]["rows"]) if output in self.outputs else None

    @property
    def basis(self) -> str:
        """A hash that two runs share when they have the same settings and input files."""
        settings = {key: value for key, value in self.settings.items() if key != "schedule"}
        return sha256_of(to_json([settings, sorted(self.inputs.items())]).encode())


def save(connection: Connection, record: RunRecord) -> None:
    text = to_json(asdict(record))
    insert(connection, "run_records", [(record.id, text)])
    facts = {"study": record.study, "status": record.status, "record": sha256_of(text.encode())}
    log.append(connection, record.actor, "run", record.id, **facts, basis=record.basis, code=record.code)


def find(connection: Connection, reference: str) -> RunRecord:
    """A run by its id, by the start of its id, or `latest`."""
    logged = [entry for entry in log.entries(connection) if entry.action == "run"]
    found = (
        logged[-1:]
        if reference == "latest"
        else [e for e in logged if reference and e.subject.startswith(reference)]
    )
    if len(found) != 1:
        how_many = f"{len(found)} runs start with" if found else "No run has the id"
        raise InputError(f"{how_many} {reference!r}. `graduant runs` lists them.")
    return load(connection, found[0])


def load(connection: Connection, entry: log.Entry) -> RunRecord:
    """As the purges since have left it."""
    rows = connection.execute(
        f"SELECT record FROM run_records WHERE id = {literal(entry.subject)}"
    ).fetchall()
    since = [purge for purge in purges.purges(connection) if entry.subject in purge.losses]
    hashes = [entry.facts["record"], *filter(None, (purge.redacted.get(entry.subject) for purge in since))]
    if not rows or sha256_of(rows[0][0].encode()) != hashes[-1]:
        raise GateError(
            f"The record of run {entry.subject} is missing or altered. Run `graduant audit verify`, "
            "and restore the warehouse from a backup."
        )
    known = {item.name for item in fields(RunRecord)}
    record = RunRecord(**{key: value for key, value in json.loads(rows[0][0]).items() if key in known})
    for purge in since:
        record.lose(purge.of(record.id))
    return record


def load_all(connection: Connection) -> list[RunRecord]:
    return [load(connection, entry) for entry in log.entries(connection) if entry.action == "run"]


def same_as(connection: Connection, record: RunRecord) -> str | None:
    """The first run that ended the same way from the same settings, inputs and code."""
    wanted = {"status": record.status, "basis": record.basis, "code": record.code}
    alike = [entry for entry in of_study(connection, record.study) if wanted.items() <= entry.facts.items()]
    return alike[-1].subject if alike else None


def new_id() -> str:
    return f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:6]}"


def of_study(connection: Connection, study: str) -> list[log.Entry]:
    """The log entries of a study's runs, newest first."""
    return [e for e in reversed(log.entries(connection)) if e.action == "run" and e.facts["study"] == study]
