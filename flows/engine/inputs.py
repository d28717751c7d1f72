"""Snapshot a study's inputs into the raw store, or take them from an earlier run's record."""

from __future__ import annotations

import glob
import os
import uuid
from collections.abc import Callable
from pathlib import Path

from ...actuarial.errors import InputError
from ...config.remote import Download, Location, Pattern, Query
from ...extracts.files import remote
from ...warehouse.home import Home
from ...warehouse.runs import RunRecord
from ...warehouse.store import Stored
from .executors import Executor, Job


class Inputs:
    """With `earlier`, whatever that run read is taken from the store and not from its source."""

    def __init__(
        self,
        home: Home,
        record: RunRecord,
        scratch: Path,
        executor: Executor,
        earlier: RunRecord | None = None,
    ) -> None:
        self.home, self.record, self.scratch, self.executor, self.earlier = (
            home,
            record,
            scratch,
            executor,
            earlier,
        )
        self.study_file = Path(record.study_file)

    def files(self, location: Location) -> list[Stored]:
        key = _key(location)
        if key not in self.record.inputs:
            pinned = self.earlier.inputs.get(key) if self.earlier else None
            self.record.inputs[key] = pinned if pinned is not None else listed(self._snapshot(location))
        return self.stored(self.record.inputs[key])

    def recall(self, key: str, find: Callable[[], list[Stored]]) -> list[Stored]:
        """Files that come from the home's history. A rerun sees the history that its original saw."""
        if key not in self.record.history:
            self.record.history[key] = self.earlier.history.get(key, []) if self.earlier else listed(find())
        return self.stored(self.record.history[key])

    def stored(self, files: list[dict[str, str]]) -> list[Stored]:
        return [self.home.raw.get(file["name"], file["sha256"]) for file in files]

    def _snapshot(self, location: Location) -> list[Stored]:
        if isinstance(location, Download | Query):
            pauses = tuple(location.retry_delay * 2**attempt for attempt in range(location.retries))
            job = Job("pull", f"Pull {remote.name_of(location)}", lambda: self._pull(location), pauses)
            return self.executor.run([job])
        return [self._copy(name) for name in self._matches(location)]

    def _pull(self, location: Download | Query) -> Stored:
        target = self.scratch / uuid.uuid4().hex
        remote.pull(location, target, self.study_file.parent)
        return self.home.raw.move_in(remote.name_of(location), target)

    def _matches(self, location: str | Pattern) -> list[str]:
        folder = self.study_file.parent
        if isinstance(location, str):
            if (folder / location).exists() or not any(sign in location for sign in "*?"):
                return [location]
            location = Pattern(pattern=location)
        found = glob.glob(location.pattern, root_dir=folder, recursive=True)  # noqa: PTH207 (patterns may be absolute)
        # An open workbook leaves a lock file beside itself.
        names = sorted(
            Path(n).as_posix() for n in found if (folder / n).is_file() and not Path(n).name.startswith("~$")
        )
        if not names:
            raise InputError(
                f"{self.study_file.name}: no file matches {location.pattern} in {folder}. "
                "Correct the pattern; it is relative to the study file."
            )
        return names[-1:] if location.take == "latest" else names

    def _copy(self, name: str) -> Stored:
        path = self.study_file.parent / name
        if not path.is_file():
            fault = "is a folder, not a file" if path.is_dir() else "does not exist"
            raise InputError(
                f"{self.study_file.name}: the file {name} {fault} (looked for {os.path.normpath(path)}). "
                "Correct the path; it is relative to the study file."
            )
        if path.stat().st_size > remote.MAX_BYTES:
            raise InputError(
                f"{name} is larger than {remote.MAX_BYTES:,} bytes. Split it into several files."
            )
        return self.home.raw.copy_in(name, path, self.scratch)


def listed(files: list[Stored]) -> list[dict[str, str]]:
    return [{"name": file.name, "sha256": file.sha256} for file in files]


def _key(location: Location) -> str:
    if isinstance(location, str):
        return location
    if isinstance(location, Pattern):
        return f"{location.take} of {location.pattern}"
    if isinstance(location, Download):
        return location.url
    return f"{location.database or location.database_env}: {location.query}"
