"""Purges, as the audit log tells them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypedDict

from .database import Connection
from .log import Entry

ACTION = "purge"


class PurgedParts(TypedDict):
    """What a purge takes from a run. A file is deleted once no other run holds it."""

    inputs: list[str]
    results: list[str]
    # The output files that rest on those inputs.
    affected: list[str]
    # Those of them that described individuals: the hashes of what is left of each, or None if nothing is.
    remains: dict[str, dict[str, str] | None]


class Purged(PurgedParts):
    """A loss as a run's record shows it."""

    time: str
    actor: str
    reason: str


@dataclass(frozen=True)
class Purge:
    entry: Entry
    reason: str
    chosen_by: Literal["hash", "age", "member", "unused"]
    # The size in bytes of each input that was removed, if it was still there.
    inputs: dict[str, int | None]
    losses: dict[str, PurgedParts]
    # The new SHA-256 of each run's record and step's definition whose settings pointed to a person.
    redacted: dict[str, str]

    def __str__(self) -> str:
        return described(self.entry.time, self.entry.actor, self.reason)

    def of(self, run: str) -> Purged:
        return {"time": self.entry.time, "actor": self.entry.actor, "reason": self.reason, **self.losses[run]}


def described(time: str, actor: str, reason: str) -> str:
    return f"purged on {time[:10]} by {actor} ({reason.rstrip('.')})"


def purges(connection: Connection) -> list[Purge]:
    """In order. An altered entry excuses nothing."""
    rows = connection.execute(f"FROM audit_log WHERE action = '{ACTION}' ORDER BY sequence").fetchall()
    return [purge for row in rows if (purge := _read(Entry(*row)))]


def purged_inputs(connection: Connection) -> dict[str, Purge]:
    """Every input that was ever purged, with the last purge of it. A later run may have stored it again."""
    return {sha256: purge for purge in purges(connection) for sha256 in purge.inputs}


def redactions(connection: Connection) -> dict[str, str]:
    """By a run's id or a step's fingerprint."""
    return {name: sha256 for purge in purges(connection) for name, sha256 in purge.redacted.items()}


@lru_cache(maxsize=1024)
def _read(entry: Entry) -> Purge | None:
    if entry.hash != entry.expected_hash():
        return None
    facts = entry.facts
    losses = {run: group["loss"] for group in facts["losses"] for run in group["runs"]}
    return Purge(entry, facts["reason"], facts["chosen_by"], facts["inputs"], losses, facts["redacted"])
