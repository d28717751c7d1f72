"""Who carries out a run's work: Prefect, or the calling thread."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ...extracts.files.pulling import PassingFault


@dataclass(frozen=True)
class Job:
    """A piece of work. After a passing fault it is tried again, once for each of `pauses`."""

    name: str
    label: str
    work: Callable[[], Any]
    pauses: tuple[float, ...] = ()


class Executor:
    """Runs jobs one after another, without Prefect."""

    def run(self, jobs: Sequence[Job]) -> list[Any]:
        return [self._attempt(job) for job in jobs]

    @staticmethod
    def _attempt(job: Job) -> Any:
        for pause in job.pauses:
            try:
                return job.work()
            except PassingFault:
                time.sleep(pause)
        return job.work()
