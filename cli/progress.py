"""Progress by stage: a bar for each on a terminal, and a line for each in a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn

from ..flows.engine.ledger import Watcher
from .terminal import note, plain

# Between the stages' lines, a log says this often what is being done.
QUIET_SECONDS = 10.0


class _Lines(Watcher):
    def __init__(self) -> None:
        self.said_at = -QUIET_SECONDS

    @contextmanager
    def stage(self, title: str) -> Iterator[None]:
        start = time.monotonic()
        yield
        self._say(f"{title}: done after {time.monotonic() - start:.1f} s")

    def started(self, label: str) -> None:
        if time.monotonic() - self.said_at > QUIET_SECONDS:
            self._say(f"{label}...")

    def advanced(self, label: str, done: int, total: int) -> None:
        if time.monotonic() - self.said_at > QUIET_SECONDS:
            self._say(f"{label}: {done:,} of {total:,}")

    def _say(self, line: str) -> None:
        self.said_at = time.monotonic()
        note(line)


class _Bars(Watcher):
    """A stage's bar names the latest step that it began. Work outside the stages has one bar of its own."""

    def __init__(self, progress: Progress) -> None:
        self.progress = progress
        self.other = progress.add_task("", total=None, visible=False, step="")
        self.bar: ContextVar[TaskID] = ContextVar("bar", default=self.other)

    @contextmanager
    def stage(self, title: str) -> Iterator[None]:
        self.progress.update(self.other, visible=False)
        bar = self.progress.add_task(title, total=None, step="")
        token = self.bar.set(bar)
        try:
            yield
        finally:
            self.bar.reset(token)
        self.progress.update(bar, total=1, completed=1, step="")

    def started(self, label: str) -> None:
        self._show(label)

    def advanced(self, label: str, done: int, total: int) -> None:
        self._show(f"{label}: {done:,} of {total:,}")

    def _show(self, step: str) -> None:
        bar = self.bar.get()
        # A section may be drawn after its stage has ended.
        if not self.progress.tasks[bar].finished:
            self.progress.update(bar, step=plain(step), visible=True)


@contextmanager
def watching() -> Iterator[Watcher]:
    if not sys.stderr.isatty():
        yield _Lines()
        return
    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=12),
        TimeElapsedColumn(),
        TextColumn("{task.fields[step]}", markup=False),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        yield _Bars(progress)
