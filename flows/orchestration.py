"""A study as one Prefect flow of coarse tasks."""

from __future__ import annotations

import importlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import httpx
from prefect import State, Task, flow, get_client
from prefect.artifacts import create_table_artifact
from prefect.cache_policies import NO_CACHE
from prefect.context import SettingsContext, get_settings_context
from prefect.futures import wait
from prefect.settings import PREFECT_API_URL, Settings, get_current_settings
from prefect.states import Failed
from prefect.task_runners import ThreadPoolTaskRunner

from ..actuarial.errors import GraduantError, InputError
from ..extracts.files.remote import PassingFault
from ..reports.artifacts import headline_rows, quality_rows
from ..warehouse.home import Home
from ..warehouse.releases import folder_name
from ..warehouse.runs import RunRecord
from .engine.executors import Executor, Job
from .engine.faults import explain
from .engine.ledger import Watcher
from .engine.server import Server
from .study import Request, carry_out

# Two threads that first import parts of one large package can each see the other's half-built module.
_IMPORT_FIRST = ("scipy.stats", "scipy.interpolate", "scipy.sparse.linalg", "pandas", "pyarrow.parquet")


class _Veiled(Exception):
    """Carries an error past Prefect, whose records must not hold text that may quote personal data."""

    def __init__(self, error: Exception) -> None:
        super().__init__(explain(error)[1])
        self.error = error


class PrefectExecutor(Executor):
    """Each job is a task. Prefect gets names and states; results stay in the home."""

    def run(self, jobs: Sequence[Job]) -> list[Any]:
        try:
            if len(jobs) <= 1:
                return [_task(job)() for job in jobs]
            for module in _IMPORT_FIRST:
                importlib.import_module(module)
            futures = [_task(job).submit() for job in jobs]
            wait(futures)
            return [future.result() for future in futures]
        except _Veiled as veiled:
            raise veiled.error from None


def _task(job: Job) -> Task[[], Any]:
    def work() -> Any:
        try:
            return job.work()
        except GraduantError:
            raise
        except Exception as error:
            raise _Veiled(error) from None

    return Task(
        work,
        name=job.name,
        # A name given as text would be read as a template.
        task_run_name=lambda: job.label,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(job.pauses),
        retry_delay_seconds=list(job.pauses) or None,
        retry_condition_fn=_passing,
    )


def _passing(task: Any, task_run: Any, state: State[Any]) -> bool:
    return isinstance(state.data, PassingFault)


def task_runner() -> Any:
    return ThreadPoolTaskRunner(max_workers=min(os.cpu_count() or 1, 8))


@contextmanager
def connected(server: Server) -> Iterator[None]:
    """Point Prefect, and any process that it starts, at a server."""
    before = os.environ.get("PREFECT_API_URL")
    os.environ["PREFECT_API_URL"] = server.api_url
    try:
        with SettingsContext(profile=get_settings_context().profile, settings=_settings(server.api_url)):
            if server.process is None:
                _require_answer()
            yield
    finally:
        if before is None:
            del os.environ["PREFECT_API_URL"]


@cache
def _settings(api_url: str) -> Settings:
    """Prefect takes longer to build these than to run a small flow."""
    return get_current_settings().copy_with_update({PREFECT_API_URL: api_url})


def _require_answer() -> None:
    try:
        with get_client(sync_client=True) as client:
            fault = client.api_healthcheck()
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        fault = error
    if fault is not None:
        raise InputError(
            f"The Prefect server at PREFECT_API_URL does not answer ({type(fault).__name__}). "
            "Start it, or unset the variable to use a temporary one."
        )


def run_as_flow(request: Request, home: Home, watcher: Watcher, server: Server) -> RunRecord:
    outcome: list[RunRecord | Exception] = []

    @flow(
        name="graduant-study",
        flow_run_name=lambda: str(request.source.settings["name"]),
        task_runner=task_runner(),
        persist_result=False,
    )
    def study() -> State[Any] | None:
        try:
            record = carry_out(request, home, PrefectExecutor(), watcher)
        except Exception as error:
            outcome.append(error)
            return Failed(message=explain(error)[1])
        outcome.append(record)
        if not server.temporary:
            publish_artifacts(record, home)
        return Failed(name="Blocked", message=record.message) if record.status == "blocked" else None

    with connected(server):
        state = study(return_state=True)
        if not outcome:
            state.result()
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]


def publish_artifacts(record: RunRecord, home: Home) -> None:
    name = folder_name(record.study).replace("_", "-")
    for subject, rows in (("headlines", headline_rows(record)), ("quality", quality_rows(record, home))):
        if rows:
            create_table_artifact(rows, key=f"{name}-{subject}", description=f"Run {record.id}: {subject}")
