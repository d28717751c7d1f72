"""Commands that write and run studies."""

from __future__ import annotations

import typer

from .options import (
    DEFAULT_HOME,
    By,
    Changes,
    Direct,
    HomeFolder,
    Json,
    OptionalReason,
    Out,
    Scheduler,
    StudyPath,
    actor,
)
from .terminal import say_json

app = typer.Typer()


@app.command(epilog="Example: graduant run study.yaml --out results --set solvency.interest=0.02")
def run(
    study: StudyPath,
    home: HomeFolder = DEFAULT_HOME,
    out: Out = None,
    changes: Changes = None,
    reason: OptionalReason = None,
    by: By = None,
    scheduler: Scheduler = None,
    direct: Direct = False,
    as_json: Json = False,
) -> None:
    """Run a study, reusing every step that is unchanged."""
    from ..flows.study import Request
    from .summary import close, execute

    request = Request.of(study, changes or [], actor(by), scheduler=scheduler, reason=reason)
    record, _, report = execute(request, home, out, direct)
    close(record, report, as_json)


@app.command(epilog="Example: graduant check study.yaml --out quality")
def check(
    study: StudyPath,
    home: HomeFolder = DEFAULT_HOME,
    out: Out = None,
    changes: Changes = None,
    by: By = None,
    direct: Direct = False,
    as_json: Json = False,
) -> None:
    """Read a study's data, and stop after the quality report."""
    from ..flows.study import Request
    from .summary import close, execute

    record, _, report = execute(
        Request.of(study, changes or [], actor(by), check_only=True), home, out, direct
    )
    close(record, report, as_json)


@app.command(epilog="Example: graduant schema > study.schema.json")
def schema() -> None:
    """Print the JSON Schema of a study file, for editors."""
    from ..config.schema import json_schema

    say_json(json_schema())
