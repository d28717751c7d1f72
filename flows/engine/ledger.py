"""Reuse a step whose fingerprint is known; compute and record one that is not."""

from __future__ import annotations

import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

from ...tasks.step import Result, Step, working_folder
from ...warehouse import loading, log, steps
from ...warehouse.database import Connection
from ...warehouse.home import Home
from ...warehouse.steps import StepRecord
from ...warehouse.store import Stored, sha256_of, to_json

R = TypeVar("R", bound=Result, covariant=True)
S = TypeVar("S", bound=Result)
# Each write opens the warehouse, so quick steps share one. A killed run loses no more work than this.
FLUSH_SECONDS = 2.0


class Watcher:
    """Hears of progress. The command line overrides it."""

    def started(self, label: str) -> None:
        pass

    def advanced(self, label: str, done: int, total: int) -> None:
        pass

    def finished(self, label: str, reused: bool) -> None:
        pass


@dataclass(frozen=True)
class Call(Generic[R]):
    """A step with its arguments."""

    step: Step[..., R]
    label: str
    arguments: Mapping[str, Any]
    definition: str
    fingerprint: str

    @staticmethod
    def of(step: Step[..., S], label: str, arguments: Mapping[str, Any]) -> Call[S]:
        definition = steps.define(step.name, arguments)
        return Call(step, label, arguments, definition, sha256_of(definition.encode()))


class Ledger:
    """The steps of one run. With `fresh`, nothing from earlier runs is reused."""

    def __init__(self, home: Home, scratch: Path, watcher: Watcher, *, fresh: bool = False) -> None:
        self.home = home
        self.scratch = scratch
        self.watcher = watcher
        self.used: dict[str, dict[str, Any]] = {}
        self._results: dict[str, Result] = {}
        self._unsaved: list[StepRecord] = []
        self._unloaded: list[tuple[str, Stored]] = []
        self._saved_at = time.monotonic()
        self._guard = threading.RLock()
        with home.read() as connection:
            self._known = {} if fresh else steps.reusable(connection)

    def lookup(self, call: Call[S]) -> S | None:
        if call.fingerprint in self._results:
            return self.result(call)
        if call.fingerprint not in self._known:
            return None
        hashes = self._known[call.fingerprint]
        result = call.step.restore(
            {name: self.home.results.get(name, sha256) for name, sha256 in hashes.items()}
        )
        if not all(stored.location.is_file() for stored in result.outputs.values()):
            return None
        self._use(call, result, reused=True)
        return result

    def result(self, call: Call[S]) -> S:
        return cast(S, self._results[call.fingerprint])

    def compute(self, call: Call[S], *, announce: bool = True) -> S:
        if announce:
            self.watcher.started(call.label)
        token = working_folder.set(self.scratch)
        start = time.perf_counter()
        try:
            computed = call.step.compute(**call.arguments)
        finally:
            working_folder.reset(token)
        return self.record(call, computed, time.perf_counter() - start)

    def record(self, call: Call[S], computed: S, seconds: float) -> S:
        result = computed.stored_in(self.home.results, self.scratch)
        record = StepRecord(
            call.fingerprint,
            call.step.name,
            steps.code_hash(),
            call.definition,
            to_json(result.hashes),
            log.now(),
            seconds,
        )
        with self._guard:
            self._unsaved.append(record)
            self._use(call, result, reused=False)
            if time.monotonic() - self._saved_at > FLUSH_SECONDS:
                self.flush()
        return result

    def _use(self, call: Call[Result], result: Result, *, reused: bool) -> None:
        self._results[call.fingerprint] = result
        loads = {name: table for name, table in call.step.loads.items() if name in result.outputs}
        # Also when it is reused: its rows may have been purged, and its file made again by a run that was killed.
        with self._guard:
            self._unloaded += [(table, result.outputs[name]) for name, table in loads.items()]
        self.used[call.fingerprint] = {
            "step": call.step.name,
            "label": call.label,
            "fingerprint": call.fingerprint,
            "reused": reused,
            "outputs": result.hashes,
            "loads": loads,
        }
        self.watcher.finished(call.label, reused)

    def flush(self) -> None:
        with self._guard:
            if self._unsaved:
                with self.home.write() as connection:
                    self.save(connection)
            self._saved_at = time.monotonic()

    def save(self, connection: Connection) -> None:
        unsaved, self._unsaved = self._unsaved, []
        unloaded, self._unloaded = self._unloaded, []
        steps.save(connection, unsaved)
        for table, stored in unloaded:
            loading.load(connection, table, stored)
