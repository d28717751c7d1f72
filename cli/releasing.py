"""Commands that propose, approve, list and export releases."""

from __future__ import annotations

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..actuarial.errors import InputError
from .options import DEFAULT_HOME, By, HomeFolder, Json, Reason, ReleaseId, RunId, actor
from .terminal import say, say_json, table

if TYPE_CHECKING:
    from ..warehouse.releases import Release

app = typer.Typer()
DAY = ["%Y-%m-%d"]


def _close(release: Release, home: Path, as_json: bool, *lines: str) -> None:
    if as_json:
        say_json(release.summary() | {"folder": str(home.resolve() / "releases" / release.id)})
    else:
        say(*lines)


@app.command(epilog='Example: graduant publish latest --reason "Year-end basis"')
def publish(
    run: RunId, reason: Reason, home: HomeFolder = DEFAULT_HOME, by: By = None, as_json: Json = False
) -> None:
    """Make a numbered release of a run, proposed for approval. It never changes."""
    from ..flows import publishing
    from ..warehouse.home import Home

    place = Home(home)
    record = place.run(run)
    release = publishing.publish(place, record, actor(by), reason)
    # `latest` may be a schedule's run, or a what-if.
    changed = f", with {', '.join(record.overrides)} changed by --set" if record.overrides else ""
    _close(
        release,
        home,
        as_json,
        f"Published {release.id}, proposed for approval: {place.releases / release.id}",
        f"It holds run {record.id}, by {record.actor}{changed}.",
    )


@app.command(
    epilog='Example: graduant approve uk-males/v1 --reason "Reviewed" --effective 2027-01-01 --key my.key'
)
def approve(
    release: ReleaseId,
    reason: Reason,
    home: HomeFolder = DEFAULT_HOME,
    effective: Annotated[
        datetime | None, typer.Option(formats=DAY, help="Its first day in force; by default today.")
    ] = None,
    key: Annotated[Path | None, typer.Option(help="Your private key, to sign the approval.")] = None,
    by: By = None,
    as_json: Json = False,
) -> None:
    """Approve a release, which supersedes the one in force."""
    from ..warehouse import approvals
    from ..warehouse.home import Home

    approved = approvals.approve(
        Home(home), release, actor(by), reason, (effective or datetime.now(UTC)).date(), key
    )
    proof = "It is signed." if key else "It is unsigned, so the approver's name is only a claim."
    _close(approved, home, as_json, f"Approved {approved.id}, in force from {approved.effective}. {proof}")


@app.command(epilog='Example: graduant withdraw uk-males/v1 --reason "The extract lacked a scheme"')
def withdraw(
    release: ReleaseId, reason: Reason, home: HomeFolder = DEFAULT_HOME, by: By = None, as_json: Json = False
) -> None:
    """Withdraw a release from today. Its files and history stay."""
    from ..warehouse import approvals
    from ..warehouse.home import Home

    withdrawn = approvals.withdraw(Home(home), release, actor(by), reason)
    _close(withdrawn, home, as_json, f"Withdrew {withdrawn.id}.")


@app.command(epilog="Example: graduant tables uk-males --on 2027-03-31")
def tables(
    name: Annotated[str | None, typer.Argument(help="Only this table or release, with its history.")] = None,
    on: Annotated[
        datetime | None, typer.Option(formats=DAY, help="Only what was in force on this day.")
    ] = None,
    home: HomeFolder = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """List the versions of tables, or say which was in force on a day."""
    from ..warehouse.home import Home
    from ..warehouse.releases import releases

    named = [
        release
        for release in releases(Home(home).trusted_entries())
        if name in (None, release.id, release.id.partition("/")[0], release.facts["table"])
    ]
    if name and not named:
        raise InputError(f"No table or release is named {name!r}. `graduant tables` lists them.")
    found = [release.summary() for release in named if on is None or release.in_force(on.date())]
    if as_json:
        say_json(found)
    elif not found:
        say(f"No release was in force on {on.date()}." if on else "Nothing has been published.")
    else:
        rows = [
            (
                r["release"],
                r["state"],
                r["effective"],
                r["until"],
                r["run"],
                "synthetic" if r["synthetic"] else "",
            )
            for r in found
        ]
        table(["Release", "State", "In force from", "Until before", "Run", "Data"], rows)
        if name:
            events = [
                (
                    r["release"],
                    e["action"],
                    e["time"],
                    e["by"],
                    "signed" if e["signed"] else "claimed",
                    e["reason"],
                )
                for r in found
                for e in r["history"]
            ]
            say("")
            table(["Release", "Action", "When", "Who", "Name", "Why"], events)


@app.command(epilog="Example: graduant export uk-males/v1 --cohort 1960 --year 2030 --out xtbml")
def export(
    release: ReleaseId,
    out: Annotated[Path, typer.Option(help="The folder to write to.")],
    year: Annotated[list[int] | None, typer.Option(help="The year of a period table.")] = None,
    cohort: Annotated[list[int] | None, typer.Option(help="The birth year of a cohort table.")] = None,
    home: HomeFolder = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Write a release's rates for periods or cohorts as XTbML."""
    from ..reports import outputs
    from ..reports.release.files import exchange_files
    from ..warehouse import releases
    from ..warehouse.home import Home

    place = Home(home)
    outputs.require_writable(out, home)
    name = releases.find(place.trusted_entries(), release).id
    if not (files := exchange_files(place.run(name), place, name, year or [], cohort or [])):
        raise InputError(
            f"{name} holds no mortality table. Add a table block to its study, and publish that."
        )
    outputs.put(files, out)
    written = [str((out / file).absolute()) for file in files]
    if as_json:
        say_json(written)
    else:
        say(*written)
