"""Start a run on the server that suits it."""

from __future__ import annotations

import importlib
from pathlib import Path

from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .engine import server as servers
from .engine.executors import Executor
from .engine.ledger import Watcher
from .study import Request, carry_out

STARTING = "Start a temporary Prefect server"


def launch(
    request: Request, folder: Path, watcher: Watcher, *, direct: bool = False
) -> tuple[RunRecord, Home]:
    """With `direct`, the same steps run without Prefect."""
    servers.quieten()
    request.validate()
    home = Home(folder, create=True)
    if direct:
        return carry_out(request, home, Executor(), watcher), home
    server = servers.running(folder)
    if server is None:
        watcher.started(STARTING)
        server = servers.temporary()
    # Imported while the server starts.
    from .orchestration import run_as_flow

    if server.temporary:
        for library in _needed_soon(request, home):
            importlib.import_module(library)
    server.wait()
    watcher.finished(STARTING, reused=False)
    return run_as_flow(request, home, watcher, server), home


def _needed_soon(request: Request, home: Home) -> list[str]:
    """The slow libraries that this run is all but sure to load."""
    drawing = ["matplotlib.figure", "matplotlib.backends.backend_svg"]
    if request.fresh or not home.entries():
        return ["great_expectations", *drawing]
    return drawing if request.changes else []
