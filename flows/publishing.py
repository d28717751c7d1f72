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
    # A table whose inputs are gone could not be traced or rerun.
    for file in record.raw_files:
        _ = home.raw.get(file["name"], file["sha256"]).path
    return propose(home, record, actor, reason, lambda name: release_files(record, home, name, reason))
