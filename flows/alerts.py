"""Tell a webhook, and the terminal, that a schedule needs a person."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import httpx

from ..extracts.files.downloads import trusted_certificates

WEBHOOK_ATTEMPTS = 3


@dataclass(frozen=True)
class Webhook:
    """`variable` holds its address. A study that names none has nobody to tell."""

    study: str
    variable: str | None

    def call(self, what: str, state: str | None, message: str | None, flow_run: str | None = None) -> None:
        if not self.variable:
            return
        facts = {"study": self.study, "state": state, "message": message, "flow_run": flow_run}
        body = {"text": f"Graduant: {what}. {message}", **facts}
        address = os.environ.get(self.variable, "")
        for _ in range(WEBHOOK_ATTEMPTS):
            with suppress(httpx.HTTPError, httpx.InvalidURL, OSError):
                httpx.post(address, json=body, timeout=20, verify=trusted_certificates()).raise_for_status()
                return
        warn(f"The webhook in {self.variable} could not be called. Check its address and its certificate.")


def warn(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def alert_if_overdue(webhook: Webhook, hours: float, flow_run: str | None) -> Iterator[None]:
    """Runs go one at a time, so one that hangs holds up every schedule."""

    def alert() -> None:
        message = f"It has run for {hours:g} hours, and the other runs wait for it. Cancel it if it hangs."
        what = f"the scheduled run of {webhook.study} is overdue"
        warn(f"Warning: {what}. {message}")
        webhook.call(what, "Overdue", message, flow_run)

    timer = threading.Timer(hours * 3600, alert)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
