"""The flow that a schedule runs, and the serving of studies on their schedules."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx
from prefect import State, flow, serve
from prefect.schedules import Cron
from prefect.states import Completed, Failed
from prefect.types.entrypoint import EntrypointType

from ..actuarial.errors import GraduantError, InputError
from ..config.loading import StudyFile
from ..extracts.files.remote import secret
from ..reports import outputs
from ..warehouse import releases
from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .engine.faults import explain
from .engine.ledger import Watcher
from .engine.process import prepare
from .orchestration import PrefectExecutor, publish_artifacts, task_runner
from .publishing import publish
from .study import Request, carry_out

ACTOR = "schedule"
WEBHOOK_ATTEMPTS = 3


def _call_webhook(flow: Any, flow_run: Any, state: State[Any]) -> None:
    path, variable = Path(flow_run.parameters["study"]), flow_run.parameters.get("webhook_env")
    name = path.stem
    # The failure may be that the study can no longer be read; the deployment remembers its webhook.
    with suppress(GraduantError, OSError):
        study = StudyFile.read(path).validate()
        name, variable = study.name, (study.schedule and study.schedule.webhook_env) or variable
    if not variable:
        return
    facts = {"study": name, "state": state.name, "message": state.message, "flow_run": str(flow_run.id)}
    body = {"text": f"Graduant: the scheduled run of {name} failed. {state.message}", **facts}
    for _ in range(WEBHOOK_ATTEMPTS):
        with suppress(httpx.HTTPError, httpx.InvalidURL):
            httpx.post(os.environ.get(variable, ""), json=body, timeout=20).raise_for_status()
            return
    print(f"The webhook in {variable} could not be called. Check its address.", file=sys.stderr, flush=True)


@flow(
    name="graduant-scheduled-study",
    task_runner=task_runner(),
    persist_result=False,
    on_failure=[_call_webhook],
    on_crashed=[_call_webhook],
)
def scheduled_study(
    study: str, home: str, webhook_env: str | None = None, scheduler: str | None = None
) -> State[Any]:
    """Run a study file as it now stands. It may propose a release, and never approves one."""
    prepare()
    try:
        request = Request.of(Path(study), [], ACTOR, scheduler=scheduler)
        schedule = request.validate().schedule
        place = Home(Path(home), create=True)
        record = carry_out(request, place, PrefectExecutor(), Watcher())
        publish_artifacts(record, place)
        if not record.same_as:
            outputs.write(record, place, None)
        if record.status == "blocked":
            state = Failed(name="Blocked", message=f"Run {record.id}: {record.message}")
        else:
            proposed = _propose(place, record) if schedule and schedule.propose else ""
            outcome = f"nothing is new since run {record.same_as}" if record.same_as else "done"
            name = "Unchanged" if record.same_as and not proposed else "Completed"
            state = Completed(name=name, message=f"Run {record.id}: {outcome}.{proposed}")
    except Exception as error:
        state = Failed(message=explain(error)[1])
    print(f"{Path(study).name}: {state.message}", flush=True)
    return state


def _propose(home: Home, record: RunRecord) -> str:
    """Only settings and inputs that no release has had, so that a withdrawn one does not come back."""
    with home.locked():
        if any(old.facts["basis"] == record.basis for old in releases.of_table(home.entries(), record.study)):
            return ""
        return (
            f" Proposed {publish(home, record, ACTOR, 'A scheduled run found new inputs or settings.').id}."
        )


def deployments(paths: Sequence[Path], home: Path, scheduler: str | None) -> list[Any]:
    """Every study is checked before any is served."""
    found: dict[str, Any] = {}
    for path in paths:
        request = Request.of(path, [], ACTOR)
        study = request.validate()
        if study.name in found:
            raise request.source.refusal(("name",), "another of the studies has this name. Rename one.")
        schedule, cron = study.schedule, None
        if schedule is not None:
            if schedule.webhook_env and not secret(schedule.webhook_env).startswith(("http://", "https://")):
                raise InputError(
                    f"{schedule.webhook_env} must hold an address that starts with https:// or http://."
                )
            try:
                cron = Cron(schedule.cron, timezone=schedule.timezone)
            except ValueError:
                problem = "this is not a cron expression. Write one such as '0 6 1 * *'."
                raise request.source.refusal(("schedule", "cron"), problem) from None
        parameters = {"study": str(path.resolve()), "home": str(home.resolve()), "scheduler": scheduler}
        found[study.name] = scheduled_study.to_deployment(
            releases.folder_name(study.name),
            schedule=cron,
            paused=False,
            parameters=parameters | {"webhook_env": schedule and schedule.webhook_env},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
    return list(found.values())


def serve_until_stopped(served: Sequence[Any]) -> None:
    # One at a time: a run takes every core, and two runs of one study would do the same work.
    serve(*served, limit=1, print_starting_message=False)
