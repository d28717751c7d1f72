"""Who may approve a release, and the approving and withdrawing of it. All of it lives in the audit log."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from ..actuarial.errors import GateError, InputError
from . import log, releases, signatures
from .home import Home
from .log import Entry
from .releases import Release


def _person(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass
class ApprovalPolicy:
    """`keys` gives the holder of each trusted public key."""

    one_person: bool = False
    require_signatures: bool = False
    keys: dict[str, str] = field(default_factory=dict)

    @classmethod
    def after(cls, entries: list[Entry]) -> ApprovalPolicy:
        policy = cls()
        for entry in entries:
            if entry.action == "setup":
                policy.one_person = entry.facts["one_person"]
                policy.require_signatures = entry.facts["require_signatures"]
            elif entry.action == "trust":
                policy.keys[entry.facts["key"]] = entry.subject
            elif entry.action == "revoke":
                policy.keys.pop(entry.facts["key"], None)
        return policy


def objection(before: list[Entry], release: Release, approver: str, key: str | None) -> str | None:
    """Why this approval may not follow these entries."""
    policy = ApprovalPolicy.after(before)
    runners = [
        entry.actor for entry in before if entry.action == "run" and entry.subject == release.facts["run"]
    ]
    if not policy.one_person and _person(approver) in map(_person, [release.events[0].actor, *runners]):
        return (
            f"{approver} ran or proposed {release.id}, so someone else must approve it (--by NAME). "
            "A home that one person keeps can be set up with `graduant setup --one-person`."
        )
    if key is not None and _person(policy.keys.get(key, "")) != _person(approver):
        return f"This home does not trust that key for {approver}. Add its public half with `graduant keys trust`."
    if key is None and (policy.require_signatures or _person(approver) in map(_person, policy.keys.values())):
        return f"An approval by {approver} must be signed in this home. Give the private key with --key."
    return None


def approve(
    home: Home, reference: str, actor: str, reason: str, effective: date, key: Path | None
) -> Release:
    """The release that is in force so far is superseded from the same day."""
    private = signatures.private_key(key) if key else None
    public = private.public_key().public_bytes_raw().hex() if private else None
    with home.locked():
        entries = home.trusted_entries()
        release = releases.find(entries, reference)
        if release.state != "proposed":
            raise GateError(f"{release.id} is {release.state}; only a proposed release can be approved.")
        release.files(home.releases)
        if refusal := objection(entries, release, actor, public):
            raise GateError(refusal)
        earlier = [
            other for other in releases.of_table(entries, release.facts["table"]) if other.takes_effect
        ]
        for other in earlier:
            if other.effective and effective < other.effective:
                raise InputError(
                    f"{other.id} took effect on {other.effective}, so {release.id} cannot on {effective}. "
                    "Give that day or a later one with --effective."
                )
        facts = {"manifest": release.facts["manifest"], "effective": effective.isoformat(), "reason": reason}
        if private and public:
            facts |= {"signed_at": log.now(), "key": public}
            facts["signature"] = private.sign(signatures.statement(release.id, actor, facts)).hex()
        with home.write() as connection:
            log.append(connection, actor, "approve", release.id, **facts)
            for other in earlier:
                if other.state == "approved":
                    replaced = {"by": release.id, "effective": facts["effective"], "reason": reason}
                    log.append(connection, actor, "supersede", other.id, **replaced)
        return releases.find(home.entries(), release.id)


def withdraw(home: Home, reference: str, actor: str, reason: str) -> Release:
    """Its files stay, and so does the record of when it was in force."""
    with home.locked():
        release = releases.find(home.trusted_entries(), reference)
        if release.state == "withdrawn":
            raise GateError(f"{release.id} was withdrawn on {release.withdrawn_on}.")
        with home.write() as connection:
            log.append(connection, actor, "withdraw", release.id, reason=reason)
        return releases.find(home.entries(), release.id)


def set_up(
    home: Home, actor: str, reason: str, one_person: bool | None, require_signatures: bool | None
) -> ApprovalPolicy:
    """A rule that is not given stays as it is."""
    with home.locked():
        policy = ApprovalPolicy.after(home.trusted_entries())
        rules = {
            "one_person": policy.one_person if one_person is None else one_person,
            "require_signatures": policy.require_signatures
            if require_signatures is None
            else require_signatures,
        }
        with home.write() as connection:
            log.append(connection, actor, "setup", "home", **rules, reason=reason)
        return ApprovalPolicy.after(home.entries())


def trust(home: Home, path: Path, holder: str, actor: str, reason: str) -> str:
    key = signatures.public_key(path)
    with home.locked():
        if other := ApprovalPolicy.after(home.trusted_entries()).keys.get(key):
            raise InputError(f"{path} is already trusted, for {other}. Each key has one holder.")
        with home.write() as connection:
            log.append(connection, actor, "trust", holder, key=key, reason=reason)
    return key


def revoke(home: Home, start: str, actor: str, reason: str) -> str:
    """Approvals that the key signed while it was trusted stand."""
    with home.locked():
        keys = ApprovalPolicy.after(home.trusted_entries()).keys
        found = [key for key in keys if start and key.startswith(start)]
        if len(found) != 1:
            raise InputError(
                f"{len(found)} trusted keys start with {start!r}. `graduant keys list` shows them."
            )
        with home.write() as connection:
            log.append(connection, actor, "revoke", keys[found[0]], key=found[0], reason=reason)
    return found[0]
