"""Releases and their states, as the audit log tells them."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, Literal

from ..actuarial.errors import GateError, InputError
from .log import Entry
from .store import sha256_of

MANIFEST = "manifest.json"
State = Literal["proposed", "approved", "superseded", "withdrawn"]
_RESERVED = re.compile(r"con|prn|aux|nul|(com|lpt)\d")


def folder_name(name: str) -> str:
    """A name that is safe on every file system. One that had to change ends in a hash, so no two share it."""
    plain = re.sub(r"[^a-z0-9_]+", "-", name.lower()).strip("-")[:60]
    if plain == name and not _RESERVED.fullmatch(plain):
        return name
    return f"{plain or 'table'}--{sha256_of(name.encode())[:8]}"


def release_id(table: str, version: int) -> str:
    """Also the release's folder, under `releases`."""
    return f"{folder_name(table)}/v{version}"


@dataclass
class Release:
    """`events` are its log entries, of which the first proposed it. It is in force up to the day before `until`."""

    events: list[Entry]
    successors: list[Release] = field(default_factory=list)

    @property
    def id(self) -> str:
        return self.events[0].subject

    @property
    def facts(self) -> dict[str, Any]:
        """The table, version, run, basis, and the manifest's hash."""
        return self.events[0].facts

    def event(self, action: str) -> Entry | None:
        return next((entry for entry in self.events if entry.action == action), None)

    @property
    def effective(self) -> date | None:
        approval = self.event("approve")
        return date.fromisoformat(approval.facts["effective"]) if approval else None

    @property
    def withdrawn_on(self) -> date | None:
        withdrawal = self.event("withdraw")
        return date.fromisoformat(withdrawal.time[:10]) if withdrawal else None

    @property
    def takes_effect(self) -> bool:
        """One that is withdrawn before its day never replaces its predecessor."""
        return self.effective is not None and (self.withdrawn_on or date.max) >= self.effective

    @property
    def until(self) -> date | None:
        ends = [later.effective for later in self.successors if later.takes_effect] + [self.withdrawn_on]
        return min((end for end in ends if end is not None), default=None)

    @property
    def state(self) -> State:
        if self.withdrawn_on:
            return "withdrawn"
        return "proposed" if not self.effective else "superseded" if self.until else "approved"

    def in_force(self, day: date) -> bool:
        return self.effective is not None and self.effective <= day < (self.until or date.max)

    def files(self, releases: Path) -> dict[str, bytes]:
        """Its files, once they are known to be those that were published."""
        if faults := self.faults(releases):
            raise GateError(
                f"{faults[0]} Run `graduant audit verify`, and restore the release from a backup."
            )
        folder = releases / self.id
        names = [*json.loads((folder / MANIFEST).read_bytes())["files"], MANIFEST]
        return {name: (folder / name).read_bytes() for name in names}

    def faults(self, releases: Path) -> list[str]:
        folder = releases / self.id
        if not (folder / MANIFEST).is_file() or sha256_of(folder / MANIFEST) != self.facts["manifest"]:
            return [f"The manifest of release {self.id} is missing or altered."]
        listed = json.loads((folder / MANIFEST).read_bytes())["files"]
        found = {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
        # File browsers and spreadsheets leave such files in any folder that is looked at.
        litter = re.compile(r"(.*/)?(\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|~\$.*|\.~lock\..*)")
        return [
            f"The file {name} of release {self.id} is {'altered' if name in found else 'missing'}."
            for name, sha256 in listed.items()
            if name not in found or sha256_of(folder / name) != sha256
        ] + [
            f"Release {self.id} holds {name}, which was not published."
            for name in sorted(found - {*listed, MANIFEST})
            if not litter.fullmatch(name)
        ]

    def summary(self) -> dict[str, Any]:
        history = [
            {"action": e.action, "by": e.actor, "time": e.time, "signed": "signature" in e.facts}
            | {"reason": e.facts["reason"]}
            for e in self.events
        ]
        named = {key: self.facts[key] for key in ("table", "version", "run", "synthetic")}
        dates = {"effective": self.effective, "until": self.until if self.effective else None}
        return {"release": self.id, **named, "state": self.state, **dates, "history": history}


def releases(entries: list[Entry]) -> list[Release]:
    """In the order of their publication."""
    found: dict[str, Release] = {}
    for entry in entries:
        if entry.action == "propose":
            found[entry.subject] = Release([entry])
        elif entry.action in ("approve", "supersede", "withdraw") and (release := found.get(entry.subject)):
            if entry.action == "approve":
                for other in found.values():
                    if other.effective and other.facts["table"] == release.facts["table"]:
                        other.successors.append(release)
            release.events.append(entry)
    return list(found.values())


def of_table(entries: list[Entry], table: str) -> list[Release]:
    return [release for release in releases(entries) if release.facts["table"] == table]


def is_reference(text: str) -> bool:
    """Whether text names a release rather than a run."""
    return re.search(r"[/\\]v\d+$", text) is not None


def find(entries: list[Entry], reference: str) -> Release:
    """By its id, or by the table's own name in place of its folder's."""
    for release in releases(entries):
        if reference.replace("\\", "/") == release.id or reference == "{table}/v{version}".format(
            **release.facts
        ):
            return release
    raise InputError(
        f"There is no release {reference!r}. `graduant tables` lists them, each as NAME/v1 and so on."
    )
