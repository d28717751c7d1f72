"""Serve studies on their schedules, and keep their server alive."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prefect import serve
from prefect.schedules import Cron, Schedule
from prefect.types.entrypoint import EntrypointType

from ..actuarial.errors import InputError
from ..extracts.files.pulling import secret
from ..warehouse import releases
from .alerts import Webhook, warn
from .engine.server import Server
from .scheduled import ACTOR, scheduled_study
from .study import Request

# A server that dies more often than this in an hour is given up.
MOST_RESTARTS = 3


def deployments(paths: Sequence[Path], home: Path, scheduler: str | None) -> list[Any]:
    """Every study is checked before any is served."""
    found: dict[str, Any] = {}
    for path in paths:
        request = Request.of(path, [], ACTOR)
        study = request.validate()
        if study.name in found:
            raise request.source.refusal(("name",), "another of the studies has this name. Rename one.")
        variable = study.schedule and study.schedule.webhook_env
        if variable and not secret(variable).startswith(("http://", "https://")):
            raise InputError(f"{variable} must hold an address that starts with https:// or http://.")
        parameters = {"study": str(path.resolve()), "home": str(home.resolve()), "scheduler": scheduler}
        found[study.name] = scheduled_study.to_deployment(
            releases.folder_name(study.name),
            schedule=study.schedule and _cron(request, study.schedule.cron, study.schedule.timezone),
            paused=False,
            parameters=parameters | {"webhook_env": variable},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
    return list(found.values())


def _cron(request: Request, expression: str, timezone: str) -> Schedule:
    try:
        return Cron(expression, timezone=timezone)
    except ValueError:
        problem = "this is not a cron expression. Write one such as '0 6 1 * *'."
        raise request.source.refusal(("schedule", "cron"), problem) from None


def serve_until_stopped(served: Sequence[Any], server: Server) -> None:
    webhooks = [Webhook(item.name, item.parameters["webhook_env"]) for item in served]
    if server.process is not None:
        threading.Thread(target=_watch, args=(server, webhooks), daemon=True).start()
    try:
        # One at a time: a run takes every core, and two runs of one study would do the same work.
        serve(*served, limit=1, print_starting_message=False)
    except Exception as error:
        message = (
            f"Prefect has stopped serving the schedules ({type(error).__name__}). "
            "Check that its server is running, and run `graduant serve` again."
        )
        _tell(webhooks, "Stopped", message)
        raise InputError(message) from None


def _watch(server: Server, webhooks: Sequence[Webhook]) -> None:
    keep_alive(server, webhooks)
    # Prefect would go on asking the dead server. To end lets a service manager start everything again.
    os._exit(2)


def keep_alive(server: Server, webhooks: Sequence[Webhook]) -> None:
    """Start the server again whenever it dies. It returns only when that is no use."""
    deaths: list[float] = []
    while server.process is not None:
        server.process.wait()
        deaths = [*(death for death in deaths if time.monotonic() - death < 3600), time.monotonic()]
        if len(deaths) > MOST_RESTARTS:
            break
        try:
            server = server.restarted()
        except InputError:
            break
        message = f"The Prefect server died, and has been started again. See {server.log}."
        warn(f"Warning: {message}")
        _tell(webhooks, "Restarted", message)
    message = f"The Prefect server died, and cannot be kept running. See {server.log}, and run `graduant serve` again."
    warn(f"Error: {message}")
    _tell(webhooks, "Stopped", message)


def _tell(webhooks: Sequence[Webhook], state: str, message: str) -> None:
    for webhook in webhooks:
        webhook.call(f"the schedule of {webhook.study} has {state.lower()}", state, message)
