"""The flow that a schedule runs, and that Prefect's form starts."""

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
from ..reports.release.agreement import agreement
from ..warehouse import releases
from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .alerts import Webhook, alert_if_overdue
from .engine.ledger import Watcher
from .engine.process import prepare, print_any_text
from .orchestration import PrefectExecutor, failed, publish_artifacts
from .publishing import publish
from .study import Request, carry_out
from .what_if import linked_request

ACTOR = "schedule"
# Of a what-if or a rerun whose form names nobody.
FORM_ACTOR = "prefect"


def _call_webhook(flow: Any, flow_run: Any, state: State[Any]) -> None:
    # Whoever filled in the form is there to see what became of it.
    if flow_run.parameters.get("changes") or flow_run.parameters.get("run"):
        return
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
    study: str,
    home: str,
    webhook_env: str | None = None,
    scheduler: str | None = None,
    changes: list[str] | None = None,
    reason: str | None = None,
    run: str | None = None,
    by: str | None = None,
) -> State[Any]:
    """Run a study file as it now stands. It may propose a release, and never approves one.

    With `changes` it makes a what-if on an earlier run, and with `run` alone it repeats that run.

    Args:
        study: The study file.
        home: The home that keeps its runs.
        webhook_env: The environment variable with the address that hears of failures.
        scheduler: The address of a Dask scheduler for the simulations.
        changes: For a what-if: settings as KEY=VALUE, such as solvency.interest=0.03.
        reason: Why, for the audit log. A what-if needs it.
        run: The run or release to repeat or to change. A what-if takes the study's latest run by default.
        by: Your name, for the audit log.
    """
    prepare()
    print_any_text()
    try:
        request = Request.of(Path(study), [], by or ACTOR, scheduler=scheduler, reason=reason)
        settings = request.validate()
        schedule = settings.schedule
        webhook = Webhook(settings.name, (schedule and schedule.webhook_env) or webhook_env)
        with alert_if_overdue(webhook, schedule.alert_after if schedule else ALERT_HOURS, this_flow_run.id):
            place = Home(Path(home), create=True)
            if changes or run:
                given = {"scheduler": scheduler, "reason": reason}
                request = linked_request(
                    place, settings.name, run or None, changes or [], by or FORM_ACTOR, **given
                )
            state = _run(request, place, propose=bool(schedule and schedule.propose))
    except Exception as error:
        state = failed(error)
    # The work is done, even if nobody is there to read this.
    with suppress(OSError, ValueError):
        print(f"{Path(study).name}: {state.message}", flush=True)
    return state


def _run(request: Request, home: Home, *, propose: bool) -> State[Any]:
    record = carry_out(request, home, PrefectExecutor(), Watcher())
    publish_artifacts(record, home)
    if request.earlier or not record.same_as:
        outputs.write(record, home, None)
    if record.status == "blocked":
        return Failed(name="Blocked", message=f"Run {record.id}: {record.message}")
    if request.earlier:
        return _linked_state(request.earlier, record, home)
    proposed = _propose(home, record) if propose else ""
    outcome = f"nothing is new since run {record.same_as}" if record.same_as else "done"
    name = "Unchanged" if record.same_as and not proposed else "Completed"
    return Completed(name=name, message=f"Run {record.id}: {outcome}.{proposed}")


def _linked_state(earlier: RunRecord, record: RunRecord, home: Home) -> State[Any]:
    if record.changes:
        return Completed(message=f"Run {record.id}: a what-if on {earlier.id}.")
    verdict = agreement(earlier, record, home.results).verdict
    message = f"Run {record.id} repeats {earlier.id}. The results are {verdict}."
    return Failed(name="Different", message=message) if verdict == "different" else Completed(message=message)


def _propose(home: Home, record: RunRecord) -> str:
    """Only settings and inputs that no release has had, so that a withdrawn one does not come back."""
    with home.locked():
        if any(old.facts["basis"] == record.basis for old in releases.of_table(home.entries(), record.study)):
            return ""
        return (
            f" Proposed {publish(home, record, ACTOR, 'A scheduled run found new inputs or settings.').id}."
        )
