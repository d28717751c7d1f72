"""A study as one Prefect flow of coarse tasks."""

from __future__ import annotations

import logging
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cache
from typing import Any

import httpx
from prefect import State, Task, flow, get_client
from prefect.artifacts import create_table_artifact
from prefect.cache_policies import NO_CACHE
from prefect.context import SettingsContext, get_settings_context
from prefect.runtime import flow_run as this_flow_run
from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, Settings, get_current_settings
from prefect.states import Failed

from ..actuarial.errors import GraduantError, InputError
from ..extracts.files.pulling import PassingFault
from ..reports.artifacts import headline_rows, quality_rows
from ..warehouse.home import Home
from ..warehouse.releases import folder_name
from ..warehouse.results import Result
from ..warehouse.runs import RunRecord
from .engine.executors import Executor, Job
from .engine.faults import explain
from .engine.ledger import Watcher
from .engine.server import CLIENT_PASSWORD, Server
from .study import Request, carry_out


class _RedactedError(Exception):
    """Carries an error past Prefect, whose records must not hold text that may quote personal data."""

    def __init__(self, error: Exception) -> None:
        super().__init__(explain(error)[1])
        self.error = error


class PrefectExecutor(Executor):
    """Each job is a task, which follows the tasks that made what it reads. Make it inside the flow.

    Prefect gets names and states; results stay in the home. Unless the server is `watched`, it gets no log.
    """

    def __init__(self, *, watched: bool = True) -> None:
        self._flow_run = this_flow_run.id
        self._watched = watched and self._flow_run is not None
        self._makers: dict[str, list[State[Any]]] = {}

    def run(self, job: Job) -> Any:
        outcome: list[Any] = []
        try:
            state = _task(job, outcome)(wait_for=self._makers_of(job.reads), return_state=True)
            if not state.is_completed():
                state.result()
        except _RedactedError as redacted:
            raise redacted.error from None
        (result,) = outcome
        for sha256 in result.hashes.values() if isinstance(result, Result) else [result.sha256]:
            self._makers.setdefault(sha256, [state])
        return result

    def link(self, reads: Collection[str], writes: Collection[str]) -> None:
        makers = self._makers_of(reads)
        for sha256 in writes:
            self._makers.setdefault(sha256, makers)

    def _makers_of(self, hashes: Collection[str]) -> list[State[Any]]:
        return list({id(state): state for each in hashes for state in self._makers.get(each, [])}.values())

    def name(self, title: str) -> None:
        if self._watched:
            with get_client(sync_client=True) as client:
                client.set_flow_run_name(self._flow_run, title)

    def log(self, *lines: str, level: int = logging.INFO) -> None:
        """Not by Prefect's loggers, which are kept silent since their tracebacks may quote personal data."""
        if not (self._watched and lines):
            return
        shared = {"name": "graduant", "level": level, "flow_run_id": str(self._flow_run)}
        logs = [shared | {"message": line, "timestamp": datetime.now(UTC).isoformat()} for line in lines]
        # A run must not fail for want of a log line.
        with suppress(httpx.HTTPError), get_client(sync_client=True) as client:
            client.create_logs(logs)


def _task(job: Job, outcome: list[Any]) -> Task[[], None]:
    def work() -> None:
        try:
            outcome.append(job.work())
        except GraduantError:
            raise
        except Exception as error:
            raise _RedactedError(error) from None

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


@contextmanager
def connected(server: Server) -> Iterator[None]:
    """Point Prefect, and any process that it starts, at a server."""
    variables = {"PREFECT_API_URL": server.api_url} | (
        {CLIENT_PASSWORD: server.password} if server.password else {}
    )
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        settings = _settings(server.api_url, os.environ.get(CLIENT_PASSWORD))
        with SettingsContext(profile=get_settings_context().profile, settings=settings):
            if server.process is None:
                _require_answer()
            yield
    except Exception as error:
        if fault := _server_fault(error):
            raise fault from None
        raise
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


@cache
def _settings(api_url: str, password: str | None) -> Settings:
    """Prefect takes longer to build these than to run a small flow."""
    settings = get_current_settings().copy_with_update({PREFECT_API_URL: api_url})
    return settings.copy_with_update({PREFECT_API_AUTH_STRING: password}) if password else settings


def _require_answer() -> None:
    try:
        with get_client(sync_client=True) as client:
            # A server answers the check of its health without a password, so that shows only that it is there.
            if (fault := client.api_healthcheck()) is None:
                client.read_flows(limit=1)
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        fault = error
    if fault is not None:
        raise _wants_password(fault) or InputError(
            f"The Prefect server at PREFECT_API_URL does not answer ({type(fault).__name__}). "
            "Start it, or unset the variable to use a temporary one."
        )


def _wants_password(error: BaseException) -> InputError | None:
    if not isinstance(error, httpx.HTTPStatusError) or error.response.status_code not in (401, 403):
        return None
    return InputError(
        "The Prefect server wants a password, and has not been given the right one. "
        f"Set {CLIENT_PASSWORD} to its USER:PASSWORD, or PREFECT_API_KEY for Prefect Cloud."
    )


def _server_fault(error: BaseException | None) -> InputError | None:
    """Sources and webhooks report their own faults, so one of HTTP that gets here is the server's."""
    if error is None or isinstance(error, GraduantError):
        return None
    if isinstance(error, httpx.TransportError):
        return InputError(
            "The Prefect server has stopped answering. Start it again; finished steps are kept."
        )
    inner = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__
    return _wants_password(error) or _server_fault(inner)


def failed(error: Exception, *, watched: bool = True) -> State[Any]:
    """The state of a flow that was refused or met a fault, which its log is told too."""
    message = explain(error)[1]
    PrefectExecutor(watched=watched).log(message, level=logging.ERROR)
    return Failed(message=message)


def run_as_flow(request: Request, home: Home, watcher: Watcher, server: Server) -> RunRecord:
    outcome: list[RunRecord | Exception] = []

    @flow(
        name="graduant-study",
        flow_run_name=lambda: str(request.source.settings["name"]),
        persist_result=False,
    )
    def study() -> State[Any] | None:
        try:
            record = carry_out(request, home, PrefectExecutor(watched=not server.temporary), watcher)
        except Exception as error:
            outcome.append(error)
            return failed(error, watched=not server.temporary)
        outcome.append(record)
        if not server.temporary:
            publish_artifacts(record, home)
        return Failed(name="Blocked", message=record.message) if record.status == "blocked" else None

    with connected(server):
        state = study(return_state=True)
        if not outcome:
            state.result()
    if isinstance(outcome[0], Exception):
        raise _server_fault(outcome[0]) or outcome[0]
    return outcome[0]


def publish_artifacts(record: RunRecord, home: Home) -> None:
    name = folder_name(record.study).replace("_", "-")
    for subject, rows in (
        ("headlines", headline_rows(record, home)),
        ("quality", quality_rows(record, home)),
    ):
        if rows:
            link = (
                f", beside those of run {record.parent}" if record.parent and subject == "headlines" else ""
            )
            create_table_artifact(
                rows, key=f"{name}-{subject}", description=f"Run {record.id}: {subject}{link}"
            )
