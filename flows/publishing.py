"""Propose a run's results as a release."""

from __future__ import annotations

from ..actuarial.errors import GateError
from ..reports.release.files import release_files
from ..warehouse.home import Home
from ..warehouse.publishing import propose
from ..warehouse.releases import Release
from ..warehouse.runs import RunRecord


def publish(home: Home, record: RunRecord, actor: str, reason: str) -> Release:
    if record.status == "blocked":
        raise GateError(f"Run {record.id} was stopped by a gate, so it cannot be published. {record.message}")
    if record.status == "checked":
        raise GateError(f"Run {record.id} only checked the data. Publish a run made by `graduant run`.")
    with home.locked():
        # A table whose inputs are gone could not be traced or rerun.
        current = home.run(record.id)
        if why := current.why_not_repeatable():
            raise GateError(f"Run {record.id} cannot be published: {why}. Publish a run on the present data.")
        for sha256, name in current.held_inputs().items():
            _ = home.raw.get(name, sha256).path
        return propose(home, current, actor, reason, lambda name: release_files(current, home, name, reason))
