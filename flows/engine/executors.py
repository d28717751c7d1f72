"""Who carries out a run's jobs, and hears what becomes of the run: Prefect, or nobody but the calling thread."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from ...extracts.files.pulling import PassingFault


@dataclass(frozen=True)
class Job:
    """A piece of work. After a passing fault it is tried again, once for each of `pauses`.

    `reads` holds the hashes of the stored files that it is given.
    """

    name: str
    label: str
    work: Callable[[], Any]
    pauses: tuple[float, ...] = ()
    reads: Collection[str] = ()


class Executor:
    """Runs jobs without Prefect. Several threads use it at once."""

    def run(self, job: Job) -> Any:
        for pause in job.pauses:
            try:
                return job.work()
            except PassingFault:
                time.sleep(pause)
        return job.work()

    def link(self, reads: Collection[str], writes: Collection[str]) -> None:
        """Hear that some stored files were made from others, by work that was no job."""

    def name(self, title: str) -> None:
        """Hear what the run is called."""

    def log(self, *lines: str, level: int = logging.INFO) -> None:
        """Hear of a stage, a warning or a refusal. The text holds no personal data."""
