"""Snapshot a study's inputs into the raw store, or take them from an earlier run's record."""

from __future__ import annotations

import glob
import os
import uuid
from collections.abc import Callable
from pathlib import Path

from ...actuarial.errors import InputError
from ...config.remote import Download, Location, Pattern, Query
from ...extracts.files import limits, remote
from ...warehouse import purges
from ...warehouse.home import Home
from ...warehouse.runs import RunRecord
from ...warehouse.store import Stored
from .branches import Branch, note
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
        self.home = home
        self.record = record
        self.scratch = scratch
        self.executor = executor
        self.earlier = earlier
        self.study_file = Path(record.study_file)
        self._files: dict[str, Branch[list[Stored]]] = {}
        self._recalled: dict[str, Branch[list[Stored]]] = {}
        with home.read() as connection:
            self._purged = purges.purged_inputs(connection)
        if earlier is not None:
            # It was loaded before this run began to keep purges waiting.
            require_repeatable(home.run(earlier.id))

    def files(self, location: Location) -> list[Stored]:
        key = _key(location)

        def take() -> list[Stored]:
            pinned = self.earlier.inputs.get(key) if self.earlier else None
            files = pinned if pinned is not None else listed(self._snapshot(location))
            note(lambda: self._enter(key, files))
            return self.stored(files)

        return list(self._files.setdefault(key, Branch(take)).result())

    def _enter(self, key: str, files: list[dict[str, str]]) -> None:
        self.record.inputs[key] = files
        for file in files:
            purge = self._purged.get(file["sha256"])
            if purge is not None and purge.chosen_by != "age":
                self.record.attention.append(
                    f"{file['name']} was {purge}, and has been stored again. "
                    "If its records must not be kept, correct it at its source and purge it once more."
                )

    def recall(self, key: str, find: Callable[[], list[Stored]]) -> list[Stored]:
        """Files that come from the home's history. A rerun sees the history that its original saw."""

        def take() -> list[Stored]:
            files = self.stored(self.earlier.history.get(key, [])) if self.earlier else find()
            if gone := next((file for file in files if not file.location.is_file()), None):
                fate = self._purged.get(gone.sha256) or "deleted from the home"
                warning = f"The {key} was {fate}, so nothing is compared with it."
                note(lambda: self.record.attention.append(warning))
                files = []
            note(lambda: self.record.history.update({key: listed(files)}))
            return files

        return list(self._recalled.setdefault(key, Branch(take)).result())

    def stored(self, files: list[dict[str, str]]) -> list[Stored]:
        return [self.home.raw.get(file["name"], file["sha256"]) for file in files]

    def _snapshot(self, location: Location) -> list[Stored]:
        if isinstance(location, Download | Query):
            pauses = tuple(location.retry_delay * 2**attempt for attempt in range(location.retries))
            pull = remote.Pull(location, self.study_file.parent)
            return [self.executor.run(Job("pull", f"Pull {pull.name}", lambda: self._store(pull), pauses))]
        return [self._copy(name) for name in self._matches(location)]

    def _store(self, pull: remote.Pull) -> Stored:
        target = self.scratch / uuid.uuid4().hex
        pull.attempt(target)
        return self.home.raw.move_in(pull.name, target)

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
        if path.stat().st_size > limits.FILE_BYTES:
            raise InputError(
                f"{name} is larger than {limits.FILE_BYTES:,} bytes. Split it into several files."
            )
        return self.home.raw.copy_in(name, path, self.scratch)


def require_repeatable(record: RunRecord) -> None:
    if why := record.why_not_repeatable():
        raise InputError(
            f"Run {record.id} cannot be repeated: {why}. Its figures and releases stand: see `graduant show`."
        )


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
