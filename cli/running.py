"""Commands that write and run studies."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ..actuarial.errors import InputError
from .options import (
    DEFAULT_HOME,
    By,
    Changes,
    Direct,
    HomeFolder,
    Json,
    OptionalReason,
    Out,
    RunId,
    Scheduler,
    StudyPath,
    actor,
)
from .terminal import note, say, say_json

app = typer.Typer()
NEW_STUDY = Path("study.yaml")


def _start_server(home: Path, direct: bool) -> None:
    from ..flows.engine.server import start_early

    start_early(home, direct=direct)


@app.command(epilog="Example: graduant demo --example pension-scheme")
def demo(
    example: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The study of one of the manual's guides: pension-scheme, life-office, national-table or regulator.",
        ),
    ] = None,
    folder: Annotated[
        Path | None,
        typer.Option(
            help="Where to write the extracts and the study; by default graduant-demo, or graduant-NAME."
        ),
    ] = None,
    home: HomeFolder = DEFAULT_HOME,
    out: Out = None,
    by: By = None,
    direct: Direct = False,
    as_json: Json = False,
) -> None:
    """Write synthetic extracts, run a whole study on them, and publish its table."""
    _start_server(home, direct)
    from .demo import run_demo

    folder = folder or Path(f"graduant-{example or 'demo'}")
    run_demo(example, folder, home, out or folder / "results", actor(by), direct, as_json)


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
    _start_server(home, direct)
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
    _start_server(home, direct)
    from ..flows.study import Request
    from .summary import close, execute

    record, _, report = execute(
        Request.of(study, changes or [], actor(by), check_only=True), home, out, direct
    )
    close(record, report, as_json)


@app.command(epilog='Example: graduant rerun latest --set solvency.interest=0.02 --reason "Rates have risen"')
def rerun(
    run: RunId,
    home: HomeFolder = DEFAULT_HOME,
    out: Out = None,
    changes: Changes = None,
    reason: OptionalReason = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            min=0,
            help="The relative difference that counts as equal; by default 1e-9, and 1e-6 in simulated capital.",
        ),
    ] = None,
    by: By = None,
    scheduler: Scheduler = None,
    direct: Direct = False,
    as_json: Json = False,
) -> None:
    """Repeat a run from its stored inputs and compare, or with --set make a linked what-if."""
    _start_server(home, direct)
    from ..flows.engine.inputs import require_repeatable
    from ..flows.study import Request
    from ..warehouse.home import Home
    from .summary import close, close_rerun, execute

    if changes and not reason:
        raise InputError("A what-if needs its reason, for the audit log. Add --reason TEXT.")
    earlier = Home(home).run(run)
    require_repeatable(earlier)
    request = Request.repeating(earlier, changes or [], actor(by), scheduler=scheduler, reason=reason)
    record, place, report = execute(request, home, out, direct)
    if changes:
        close(record, report, as_json, f"To see what changed: graduant diff {earlier.id} {record.id}")
    else:
        close_rerun(earlier, record, place, report, tolerance, as_json)


@app.command(epilog="Example: graduant init members.xlsx --out study.yaml")
def init(
    files: Annotated[list[Path], typer.Argument(help="Extracts, registry counts or reference tables.")],
    out: Annotated[Path, typer.Option(help="The study file to write.")] = NEW_STUDY,
    kinds: Annotated[
        list[str] | None,
        typer.Option(
            "--kind",
            metavar="[FILE=]KIND",
            help="What the files hold, or one of them: lives, snapshots, experience, population, table, causes or "
            "histories. May be repeated.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Look at data files, and write a commented study for them."""
    from .init import draft_study, guessed_kinds

    if out.exists():
        raise InputError(f"{out} exists, and is not overwritten. Name another file with --out.")
    text = draft_study(files, out.absolute().parent, kinds or [])
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(text, encoding="utf-8")
    guessed = guessed_kinds(text)
    if as_json:
        say_json({"study": str(out.absolute()), "guessed_kinds": guessed})
        return
    for name, kind in guessed.items():
        say(f"That {name} is of kind {kind} is a guess. If it is wrong, draft the study again with --kind.")
    questions = f"settle the {count} marked DECIDE, " if (count := text.count("# DECIDE:")) else ""
    say(f"Wrote {out}. Read its comments, {questions}and then run: graduant check {out}")


@app.command(epilog="Example: graduant serve monthly.yaml quarterly.yaml")
def serve(
    studies: Annotated[list[Path], typer.Argument(help="Study files; each runs as its schedule block says.")],
    home: HomeFolder = DEFAULT_HOME,
    host: Annotated[
        str,
        typer.Option(help="Where the server listens. PREFECT_SERVER_API_AUTH_STRING gives it a password."),
    ] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The server's port; 0 takes a free one.")
    ] = 4200,
    scheduler: Scheduler = None,
) -> None:
    """Serve studies on their schedules, on a local Prefect server or the one at PREFECT_API_URL."""
    from ..flows.engine import server as servers
    from ..warehouse.home import Home

    servers.quieten()
    from ..flows.orchestration import connected
    from ..flows.serving import deployments, serve_until_stopped

    served = deployments(studies, home, scheduler)
    Home(home, create=True)
    server = servers.running(home) or servers.persistent(home, host, port)
    with connected(server):
        if server.is_exposed:
            note(
                f"Warning: the server listens on {host} without a password, so anyone who can reach it can run code "
                f"as you and read the home. Set {servers.SERVER_PASSWORD} to USER:PASSWORD, or leave out --host."
            )
        if server.process is not None:
            say(f"Prefect's UI is at {server.api_url.removesuffix('/api')}")
        for item in served:
            plans = [f"at '{plan.schedule.cron}', {plan.schedule.timezone}" for plan in item.schedules or []]
            say(f"Serving {item.name} {plans[0] if plans else 'on request only, since it has no schedule'}.")
        say("Press Ctrl+C to stop.")
        serve_until_stopped(served, server)


@app.command(epilog="Example: graduant schema > study.schema.json")
def schema() -> None:
    """Print the JSON Schema of a study file, for editors."""
    from ..config.schema import json_schema

    say_json(json_schema())
