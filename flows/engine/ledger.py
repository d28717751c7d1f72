"""Reuse a step whose fingerprint is known; compute and record one that is not."""

from __future__ import annotations

import re
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Literal, TypeAlias, TypeVar, cast

from ...tasks.step import Result, Step, working_folder
from ...warehouse import loading, log, steps
from ...warehouse.database import Connection
from ...warehouse.home import Home
from ...warehouse.steps import StepRecord
from ...warehouse.store import Stored, sha256_of, to_json
from .branches import Branch, Threads, note
from .executors import Executor, Job

R = TypeVar("R", bound=Result, covariant=True)
S = TypeVar("S", bound=Result)
# Each write opens the warehouse, so quick steps share one. A killed run loses no more work than this.
FLUSH_SECONDS = 2.0
# How a step is computed: as a job, as a job that draws a section, or without one.
Manner: TypeAlias = Literal["job", "drawing", "inline"]


class Watcher:
    """Hears of progress. The command line overrides it. Several threads call it at once."""

    @contextmanager
    def stage(self, title: str) -> Iterator[None]:
        yield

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

    @property
    def reads(self) -> list[str]:
        """The hashes among its arguments."""
        return re.findall(r'"([0-9a-f]{64})"', self.definition)


class Ledger:
    """The steps of one run. With `fresh`, nothing from earlier runs is reused."""

    def __init__(
        self,
        home: Home,
        scratch: Path,
        executor: Executor,
        threads: Threads,
        watcher: Watcher,
        *,
        fresh: bool = False,
    ) -> None:
        self.home = home
        self.scratch = scratch
        self.executor = executor
        self.threads = threads
        self.watcher = watcher
        self.used: dict[str, dict[str, Any]] = {}
        self._results: dict[str, Result] = {}
        self._computed: set[str] = set()
        self._branches: dict[str, Branch[Any]] = {}
        self._unsaved: list[StepRecord] = []
        self._unloaded: list[tuple[str, Stored]] = []
        self._saved_at = time.monotonic()
        self._guard = threading.RLock()
        with home.read() as connection:
            self._known = {} if fresh else steps.reusable(connection)

    def start(self, call: Call[Result], manner: Manner) -> None:
        """Begin a step that has to be computed, without waiting for it."""
        if call.fingerprint not in self._branches and self._stored(call) is None:
            self.threads.start(self._branch(call, manner))

    def result(self, call: Call[S], manner: Manner) -> S:
        """Reuse or compute a step. However many threads ask, it is computed once."""
        result = self._branch(call, manner).result()
        note(lambda: self._enter(call))
        return result

    def enter_now(self, call: Call[S], manner: Manner) -> S:
        """The same for a change that is being made, and whose turn has therefore come."""
        result = self._branch(call, manner).result()
        self._enter(call)
        return result

    def lookup(self, call: Call[S]) -> S | None:
        """A stored result. If there is none, the one that is recorded later takes this place in the order."""
        note(lambda: self._enter(call))
        return self._stored(call)

    def _branch(self, call: Call[S], manner: Manner) -> Branch[S]:
        branch = Branch(lambda: self._stored(call) or self._computed_in_turn(call, manner))
        return self._branches.setdefault(call.fingerprint, branch)

    def _stored(self, call: Call[S]) -> S | None:
        if call.fingerprint in self._results:
            return cast(S, self._results[call.fingerprint])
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

    def _computed_in_turn(self, call: Call[S], manner: Manner) -> S:
        with self.threads.turn(drawing=manner == "drawing"):
            if manner == "inline":
                result = self._compute(call)
                self.executor.link(call.reads, result.hashes.values())
                return result
            self.watcher.started(call.label)
            return self.executor.run(
                Job(call.step.name, call.label, lambda: self._compute(call), reads=call.reads)
            )

    def _compute(self, call: Call[S]) -> S:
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
        self._computed.add(call.fingerprint)
        with self._guard:
            self._unsaved.append(record)
            self._use(call, result, reused=False)
            if time.monotonic() - self._saved_at > FLUSH_SECONDS:
                self.flush()
        return result

    def _use(self, call: Call[Result], result: Result, *, reused: bool) -> None:
        self._results[call.fingerprint] = result
        # Also when it is reused: its rows may have been purged, and its file made again by a run that was killed.
        if loads := _loads(call, result):
            with self._guard:
                self._unloaded += [(table, result.outputs[name]) for name, table in loads.items()]
        self.watcher.finished(call.label, reused)

    def _enter(self, call: Call[Result]) -> None:
        """Add a step to the run's record, where it is first used."""
        result = self._results.get(call.fingerprint)
        if result is not None and call.fingerprint not in self.used:
            self.used[call.fingerprint] = {
                "step": call.step.name,
                "label": call.label,
                "fingerprint": call.fingerprint,
                "reused": call.fingerprint not in self._computed,
                "outputs": result.hashes,
                "loads": _loads(call, result),
            }

    def flush(self) -> None:
        with self._guard:
            if self._unsaved:
                with self.home.write() as connection:
                    self.save(connection)
            self._saved_at = time.monotonic()

    def save(self, connection: Connection) -> None:
        unsaved = self._unsaved
        self._unsaved = []
        unloaded = self._unloaded
        self._unloaded = []
        steps.save(connection, unsaved)
        for table, stored in unloaded:
            loading.load(connection, table, stored)


def _loads(call: Call[Result], result: Result) -> dict[str, str]:
    return {name: table for name, table in call.step.loads.items() if name in result.outputs}
