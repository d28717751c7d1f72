"""Commands that look at earlier runs."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from .options import DEFAULT_HOME, HomeFolder, Json, Out, RunId
from .terminal import note, say, say_json, table

app = typer.Typer()
MOST_ROWS = 200


@app.command(epilog="Example: graduant runs --study uk-males")
def runs(
    home: HomeFolder = DEFAULT_HOME,
    study: Annotated[str | None, typer.Option(help="Only the runs of the study with this name.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="How many to list.")] = 50,
    as_json: Json = False,
) -> None:
    """List runs, the newest first."""
    from ..warehouse import log
    from ..warehouse import runs as records
    from ..warehouse.home import Home

    with Home(home).read() as connection:
        logged = [
            e for e in log.entries(connection) if e.action == "run" and study in (None, e.facts["study"])
        ]
        found = [records.load(connection, entry) for entry in logged[::-1][:limit]]
    if as_json:
        keys = (
            "id",
            "study",
            "status",
            "actor",
            "started_at",
            "synthetic",
            "parent",
            "same_as",
            "reason",
            "message",
        )
        purged = {record.id: {"inputs_purged": bool(record.why_not_repeatable())} for record in found}
        say_json([{key: getattr(record, key) for key in keys} | purged[record.id] for record in found])
        return
    table(
        ["Run", "Study", "Status", "By", "Note"],
        [(r.id, r.title, r.status, r.actor, r.relation) for r in found],
    )
    if len(logged) > limit:
        say(f"{len(logged) - limit} older runs are left out; raise --limit to see them.")


@app.command(epilog="Example: graduant show latest --out results")
def show(run: RunId, home: HomeFolder = DEFAULT_HOME, out: Out = None, as_json: Json = False) -> None:
    """Show a run's inputs, figures and warnings, and write its files again."""
    from ..reports import outputs
    from ..warehouse import purges
    from ..warehouse.home import Home
    from .summary import describe

    place = Home(home)
    record = place.run(run)
    report = outputs.write(record, place, out).absolute()
    if as_json:
        say_json(outputs.shareable(record) | {"report": str(report)})
        return
    describe(record, whole=True)
    say(f"Started {record.started_at} by {record.actor}; code {record.code[:16]}.")
    say(*filter(None, [record.parent and record.relation, record.message]))
    table(["Input", "SHA-256"], [(file["name"], file["sha256"]) for file in record.raw_files])
    for loss in record.purged:
        inputs = ", ".join(sha256[:16] for sha256 in loss["inputs"])
        say(f"{inputs}: {purges.described(loss['time'], loss['actor'], loss['reason'])}.")
        if loss["remains"]:
            say(f"What described individuals has gone from {', '.join(loss['remains'])}.")
    say(f"Report: {report}")


@app.command(epilog='Example: graduant sql "SELECT run, name, deviance FROM models"')
def sql(
    query: Annotated[str, typer.Argument(help="One query. SHOW TABLES lists the views.")],
    home: HomeFolder = DEFAULT_HOME,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    as_json: Json = False,
) -> None:
    """Query the warehouse, read-only."""
    from ..tasks.delimited import to_csv
    from ..warehouse.home import Home
    from ..warehouse.querying import select

    rows = select(Home(home), query, as_text=as_csv)
    if as_json:
        say_json(rows.to_dicts())
    elif as_csv:
        print(to_csv(rows).decode(), end="")
    else:
        numbers = [i for i, kind in enumerate(rows.dtypes) if kind.is_numeric()]
        table(rows.columns, rows.head(MOST_ROWS).iter_rows(), right=numbers)
        if rows.height > MOST_ROWS:
            note(f"The first {MOST_ROWS} of {rows.height:,} rows; --csv and --json give them all.")


@app.command(epilog="Example: graduant diff uk-males/v1 latest")
def diff(
    first: Annotated[str, typer.Argument(help="A run or a release.")],
    second: Annotated[str, typer.Argument(help="The run or release to compare it with.")],
    age: Annotated[int, typer.Option(help="The age of the life expectancy and annuity.")] = 65,
    year: Annotated[
        int | None, typer.Option(help="Their year; by default the later of the runs' own.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="Also write it as a page: this .html file, or change.html in this folder."),
    ] = None,
    home: HomeFolder = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Show what changed, and attribute it to data, model, projection, closure and interest."""
    from ..flows.difference import difference
    from ..warehouse.home import Home
    from .difference import page_path, show_difference, write_page
    from .progress import watching

    place = Home(home)
    records = place.run(first), place.run(second)
    page = out and page_path(out, home)
    with watching() as watcher:
        found = difference(place, *records, watcher, age, year)
    if page:
        write_page(found, (first, second), records, page)
        found["page"] = str(page.absolute())
    if as_json:
        say_json(found)
    else:
        show_difference(found)
