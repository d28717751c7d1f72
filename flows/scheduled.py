"""The flow that a schedule runs."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

from prefect import State, flow
from prefect.runtime import flow_run as this_flow_run
from prefect.states import Completed, Failed

from ..actuarial.errors import GraduantError
from ..config.loading import StudyFile
from ..config.schedule import ALERT_HOURS
from ..reports import outputs
from ..warehouse import releases
from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .alerts import Webhook, alert_if_overdue
from .engine.faults import explain
from .engine.ledger import Watcher
from .engine.process import prepare, print_any_text
from .orchestration import PrefectExecutor, publish_artifacts
from .publishing import publish
from .study import Request, carry_out

ACTOR = "schedule"


def _call_webhook(flow: Any, flow_run: Any, state: State[Any]) -> None:
    path = Path(flow_run.parameters["study"])
    webhook = Webhook(path.stem, flow_run.parameters.get("webhook_env"))
    # The failure may be that the study can no longer be read; the deployment remembers its webhook.
    with suppress(GraduantError, OSError):
        study = StudyFile.read(path).validate()
        webhook = Webhook(study.name, (study.schedule and study.schedule.webhook_env) or webhook.variable)
    webhook.call(f"the scheduled run of {webhook.study} failed", state.name, state.message, str(flow_run.id))


@flow(
    name="graduant-scheduled-study",
    persist_result=False,
    on_failure=[_call_webhook],
    on_crashed=[_call_webhook],
)
def scheduled_study(
    study: str, home: str, webhook_env: str | None = None, scheduler: str | None = None
) -> State[Any]:
    """Run a study file as it now stands. It may propose a release, and never approves one."""
    prepare()
    print_any_text()
    try:
        request = Request.of(Path(study), [], ACTOR, scheduler=scheduler)
        settings = request.validate()
        schedule = settings.schedule
        webhook = Webhook(settings.name, (schedule and schedule.webhook_env) or webhook_env)
        with alert_if_overdue(webhook, schedule.alert_after if schedule else ALERT_HOURS, this_flow_run.id):
            state = _run(request, Home(Path(home), create=True), propose=bool(schedule and schedule.propose))
    except Exception as error:
        state = Failed(message=explain(error)[1])
    # The work is done, even if nobody is there to read this.
    with suppress(OSError, ValueError):
        print(f"{Path(study).name}: {state.message}", flush=True)
    return state


def _run(request: Request, home: Home, *, propose: bool) -> State[Any]:
    record = carry_out(request, home, PrefectExecutor(), Watcher())
    publish_artifacts(record, home)
    if not record.same_as:
        outputs.write(record, home, None)
    if record.status == "blocked":
        return Failed(name="Blocked", message=f"Run {record.id}: {record.message}")
    proposed = _propose(home, record) if propose else ""
    outcome = f"nothing is new since run {record.same_as}" if record.same_as else "done"
    name = "Unchanged" if record.same_as and not proposed else "Completed"
    return Completed(name=name, message=f"Run {record.id}: {outcome}.{proposed}")


def _propose(home: Home, record: RunRecord) -> str:
    """Only settings and inputs that no release has had, so that a withdrawn one does not come back."""
    with home.locked():
        if any(old.facts["basis"] == record.basis for old in releases.of_table(home.entries(), record.study)):
            return ""
        return (
            f" Proposed {publish(home, record, ACTOR, 'A scheduled run found new inputs or settings.').id}."
        )
