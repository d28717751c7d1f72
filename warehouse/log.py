"""The audit log, in which each entry's hash covers the one before."""

from __future__ import annotations

import json
from dataclasses import astuple, dataclass, replace
from datetime import UTC, datetime
from typing import Any

from ..actuarial.errors import GateError
from .database import Connection, insert, literal
from .store import sha256_of, to_json

START = "0" * 64


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


@dataclass(frozen=True)
class Entry:
    sequence: int
    time: str
    actor: str
    action: str
    subject: str
    details: str
    previous_hash: str
    hash: str

    @property
    def facts(self) -> dict[str, Any]:
        try:
            return json.loads(self.details)
        except ValueError:
            raise GateError(
                f"Entry {self.sequence} of the audit log is damaged. Run `graduant audit verify`."
            ) from None

    def expected_hash(self) -> str:
        """The SHA-256 of the other fields as a compact, ASCII JSON array."""
        return sha256_of(to_json(astuple(self)[:-1]).encode())


def entries(connection: Connection) -> list[Entry]:
    return [Entry(*row) for row in connection.execute("SELECT * FROM audit_log ORDER BY sequence").fetchall()]


def head(connection: Connection) -> tuple[int, str]:
    """The number and hash of the last entry."""
    last = connection.execute(
        "SELECT sequence, hash FROM audit_log ORDER BY sequence DESC LIMIT 1"
    ).fetchall()
    return (last[0][0], last[0][1]) if last else (0, START)


def holds(connection: Connection, hash_: str) -> bool:
    return bool(connection.execute(f"SELECT 1 FROM audit_log WHERE hash = {literal(hash_)}").fetchall())


def chain_faults(entries: list[Entry]) -> list[str]:
    faults = []
    sequence = 0
    previous = START
    for entry in entries:
        if entry.sequence != sequence + 1:
            faults.append(f"Entry {sequence + 1} of the audit log is missing.")
        elif entry.previous_hash != previous:
            faults.append(f"Entry {entry.sequence} of the audit log does not follow from the one before it.")
        if entry.hash != entry.expected_hash():
            faults.append(f"Entry {entry.sequence} of the audit log was edited or moved.")
        sequence, previous = entry.sequence, entry.hash
    return faults


def append(connection: Connection, actor: str, action: str, subject: str, **facts: Any) -> Entry:
    sequence, previous = head(connection)
    entry = Entry(sequence + 1, now(), actor, action, subject, to_json(facts), previous, "")
    entry = replace(entry, hash=entry.expected_hash())
    insert(connection, "audit_log", [astuple(entry)])
    return entry
