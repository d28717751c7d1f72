"""The command that makes a home forget."""

from __future__ import annotations

from dataclasses import asdict
from datetime import datetime
from typing import TYPE_CHECKING, Annotated

import typer

from ..actuarial.errors import InputError
from .options import DEFAULT_HOME, By, HomeFolder, Json, OptionalReason, actor, stated
from .terminal import note, say, say_json, table

if TYPE_CHECKING:
    from ..flows.purging import Input, PurgePlan

app = typer.Typer()


@app.command(
    epilog='Example: graduant purge --before 2020-01-01 --reason "Seven years have passed" --dry-run'
)
def purge(
    hashes: Annotated[
        list[str] | None,
        typer.Argument(metavar="[SHA256]...", help="Inputs, by their hashes or the starts of them."),
    ] = None,
    before: Annotated[
        datetime | None,
        typer.Option(formats=["%Y-%m-%d"], metavar="DATE", help="Every input last read before this day."),
    ] = None,
    member: Annotated[
        str | None,
        typer.Option(
            metavar="ID", callback=stated, help="Every input that holds this id, which is not logged."
        ),
    ] = None,
    unused: Annotated[
        bool, typer.Option("--unused", help="Only the files of no recorded run, which every purge removes.")
    ] = False,
    even_in_force: Annotated[
        bool, typer.Option("--even-in-force", help="Also the inputs of a release that is in force.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what would go, and remove nothing.")
    ] = False,
    reason: OptionalReason = None,
    home: HomeFolder = DEFAULT_HOME,
    by: By = None,
    as_json: Json = False,
) -> None:
    """Remove inputs for good, with every result that holds their records. Their hashes stay."""
    from ..flows import purging
    from ..warehouse.home import Home

    ways = sum(map(bool, (hashes, before, member)))
    if ways > 1 or not (ways or unused):
        raise InputError(
            "Choose the inputs in one way: by their hashes, or with --before, --member or --unused."
        )
    if not (reason or dry_run):
        raise InputError(
            "A purge needs its reason, for the audit log. Add --reason TEXT, or try it with --dry-run."
        )
    choice = purging.PurgeRequest(hashes or [], before.date() if before else None, member, even_in_force)
    plan = purging.purge(Home(home), choice, actor(by), reason or "", _waiting, dry_run=dry_run)
    if as_json:
        say_json({"dry_run": dry_run, **asdict(plan)})
        return
    if ways and not (plan.inputs or plan.protected):
        what = (
            "holds that id"
            if member
            else "was last read before that day"
            if before
            else "has such a hash now"
        )
        say(f"No stored input {what}.")
    _show(plan, dry_run)


def _waiting() -> None:
    note("Waiting for the other commands in this home to end.")


def _show(plan: PurgePlan, dry_run: bool) -> None:
    if plan.inputs:
        _list("To purge" if dry_run else "Purged", plan.inputs)
    if plan.protected:
        _list("Kept", plan.protected)
        say("Those kept are inputs of a release in force, which only --even-in-force purges.")
    if not plan.removes_nothing:
        say(
            f"{'Would remove' if dry_run else 'Removed'} inputs: {len(plan.inputs)}, their results: {plan.results}, "
            f"files of no recorded run: {len(plan.unused_inputs) + plan.unused_results}."
        )
    if plan.unrepeatable_runs:
        behind = f", among them those of {', '.join(plan.unrepeatable_releases)}" * bool(
            plan.unrepeatable_releases
        )
        say(
            f"Runs that {'could' if dry_run else 'can'} no longer be repeated: {len(plan.unrepeatable_runs)}{behind}."
        )
    if plan.still_in:
        more = f" and {len(plan.still_in) - 5} more places" * (len(plan.still_in) > 5)
        say(
            f"Warning: the id stays in free text, which is not rewritten: {', '.join(plan.still_in[:5])}{more}."
        )
    if dry_run or plan.removes_nothing:
        say("Nothing was removed.")
    elif plan.inputs:
        say("The original files, backups of the home and folders written by --out are yours to clear.")


def _list(title: str, inputs: list[Input]) -> None:
    rows = [(item.name, item.sha256, item.why, ", ".join(item.in_force)) for item in inputs]
    table([title, "SHA-256", "Chosen because", "In force"], rows)
