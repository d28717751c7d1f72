"""Work that overlaps, and whose effects come in the order that one thread would give them.

A branch does not change the run's record. It notes its changes on a trail of its own, which joins the trail of
whoever asks for its result. The trails are then followed from the start. So the record is the same on any number of
workers, and holds nothing of the work that came after a failure or that nobody asked for.
"""

from __future__ import annotations

import contextvars
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

from ...actuarial.errors import InputError
from .process import BRANCH_THREAD

T = TypeVar("T", covariant=True)
WORKERS = "GRADUANT_WORKERS"
# On Windows, Ctrl+C does not reach a thread that waits without a limit.
_WAKE_SECONDS = 0.2
_trail: contextvars.ContextVar[list[Callable[[], object]]] = contextvars.ContextVar("trail")


class _HaltedError(Exception):
    """Ends a branch whose result is no longer wanted."""


def worker_count() -> int:
    """How many steps compute at once: one for each core that this process may use, unless the user says."""
    if given := os.environ.get(WORKERS):
        if not given.isdecimal() or int(given) < 1:
            raise InputError(f"{WORKERS} is {given!r}. Set it to a whole number from 1, or unset it.")
        return int(given)
    affinity = getattr(os, "sched_getaffinity", None)
    # More would add memory, and little speed.
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, 8)


def note(change: Callable[[], object]) -> None:
    """Make a change to the run's record when its turn comes."""
    _trail.get().append(change)


class Branch(Generic[T]):
    """Work that is done once: by a thread of its own, or else by the first that asks for its result."""

    _value: T

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self._trail: list[Callable[[], object]] = []
        self._error: BaseException | None = None
        self._taken = threading.Lock()
        self._done = threading.Event()

    def result(self) -> T:
        """Wait for the work. What it noted takes its place here, and what it raised is raised here."""
        self.attempt()
        while not self._done.wait(_WAKE_SECONDS):
            pass
        note(self._follow)
        if self._error is not None:
            raise self._error
        return self._value

    def attempt(self) -> None:
        """Do the work, unless another thread has taken it."""
        if not self._taken.acquire(blocking=False):
            return
        token = _trail.set(self._trail)
        try:
            self._value = self._work()
        except BaseException as error:
            self._error = error
        finally:
            _trail.reset(token)
            self._done.set()

    def _follow(self) -> None:
        _follow(self._trail)


def _follow(trail: list[Callable[[], object]]) -> None:
    changes = trail.copy()
    trail.clear()
    for change in changes:
        change()


class Threads:
    """The threads of one run. With one worker there are none."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._cores = threading.Semaphore(workers)
        self._pen = threading.Semaphore(1)
        self._started: list[threading.Thread] = []
        self._halting = False

    @contextmanager
    def running(self) -> Iterator[None]:
        token = _trail.set([])
        try:
            yield
        except Exception:
            self.halt()
            raise
        else:
            self.halt()
        finally:
            # Ctrl+C waits for nothing.
            self._halting = True
            _trail.reset(token)

    def start(self, branch: Branch[Any]) -> None:
        if self._workers > 1 and not self._halting:
            context = contextvars.copy_context()
            thread = threading.Thread(
                target=context.run, args=[branch.attempt], name=BRANCH_THREAD, daemon=True
            )
            thread.start()
            self._started.append(thread)

    @contextmanager
    def turn(self, *, drawing: bool = False) -> Iterator[None]:
        """Wait for a free core. Drawing holds the interpreter's lock, so it queues apart, one section at a time."""
        with self._pen if drawing else self._cores:
            self.require_wanted()
            yield

    def require_wanted(self) -> None:
        if self._halting:
            raise _HaltedError

    def settle(self) -> None:
        """Make the changes that have been noted so far."""
        trail = _trail.get()
        while trail:
            _follow(trail)

    def halt(self) -> None:
        """Let the steps that are under way finish, so that they are kept, and begin no others meanwhile."""
        self._halting = True
        while self._started:
            thread = self._started.pop()
            while thread.is_alive():
                thread.join(_WAKE_SECONDS)
        self._halting = False
