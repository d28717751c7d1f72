"""Arguments and options that several commands share."""

from __future__ import annotations

import getpass
from pathlib import Path
from typing import Annotated

import typer

from ..actuarial.errors import InputError

DEFAULT_HOME = Path("graduant-home")


def stated(text: str | None) -> str | None:
    if text is not None and not text.strip():
        raise typer.BadParameter("it cannot be blank.")
    # A terminal in another encoding can hand over bytes that are no text.
    return text and text.strip().encode(errors="replace").decode()


StudyPath = Annotated[Path, typer.Argument(help="The study file.")]
RunId = Annotated[str, typer.Argument(help="A run's id, the start of one, or `latest`.")]
ReleaseId = Annotated[str, typer.Argument(help="A release, such as uk-males/v1.")]
HomeFolder = Annotated[
    Path,
    typer.Option(
        "--home", envvar="GRADUANT_HOME", help="The folder of the warehouse, raw store and releases."
    ),
]
Out = Annotated[
    Path | None,
    typer.Option("--out", help="A folder for the report, results.xlsx, run.json and the CSV files."),
]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, by its dotted key.")
]
By = Annotated[
    str | None,
    typer.Option(
        "--by", envvar="GRADUANT_USER", callback=stated, help="Your name for the log; by default your login."
    ),
]
Reason = Annotated[str, typer.Option("--reason", callback=stated, help="Why, for the audit log.")]
OptionalReason = Annotated[
    str | None, typer.Option("--reason", callback=stated, help="Why, for the audit log.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
Direct = Annotated[bool, typer.Option("--direct", help="Run the same steps without Prefect.")]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", help="A Dask scheduler for the simulations, such as tcp://host:8786."),
]


def actor(by: str | None) -> str:
    try:
        return by or getpass.getuser()
    except (OSError, KeyError, ImportError):
        raise InputError("Your login name is not known. Give a name with --by or GRADUANT_USER.") from None
