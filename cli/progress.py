"""Progress: bars on a terminal, and a line a step in a log."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn

from ..flows.engine.ledger import Watcher
from .terminal import note, plain


class _Lines(Watcher):
    def __init__(self) -> None:
        self.quarters: dict[str, int] = {}

    def started(self, label: str) -> None:
        note(f"{label}...")

    def advanced(self, label: str, done: int, total: int) -> None:
        quarter = 4 * done // max(total, 1)
        if quarter > self.quarters.get(label, -1):
            self.quarters[label] = quarter
            note(f"{label}: {done:,} of {total:,}")


class _Bars(Watcher):
    def __init__(self, progress: Progress) -> None:
        self.progress = progress
        self.bars: dict[str, TaskID] = {}

    def started(self, label: str) -> None:
        if label not in self.bars:
            self.bars[label] = self.progress.add_task(plain(label), total=None)

    def advanced(self, label: str, done: int, total: int) -> None:
        self.started(label)
        self.progress.update(self.bars[label], completed=done, total=total)
        if done >= total:
            self.finished(label, reused=False)

    def finished(self, label: str, reused: bool) -> None:
        if (bar := self.bars.pop(label, None)) is not None:
            self.progress.remove_task(bar)


@contextmanager
def watching() -> Iterator[Watcher]:
    if not sys.stderr.isatty():
        yield _Lines()
        return
    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        yield _Bars(progress)
