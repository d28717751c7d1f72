"""The `graduant` command. Commands import what they need when they run, so that help is quick."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

import typer

from ..flows.engine.faults import OUR_FAULT, explain
from ..flows.engine.process import prepare, print_any_text
from . import auditing, history, purging, releasing, running
from .terminal import refuse

app = typer.Typer(
    name="graduant",
    help="From raw extracts to a published mortality table and its capital.",
    epilog="Example: graduant demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _commands in (running, history, releasing, auditing, purging):
    app.add_typer(_commands.app)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"graduant {version('graduant')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_show_version, help="Show the version."),
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 when done, 1 when stopped by a gate, 2 for bad usage or input, and 3 for a fault of our own."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    prepare()
    print_any_text()
    try:
        app(arguments, prog_name="graduant")
    except Exception as error:
        status, message = explain(error)
        if status == OUR_FAULT and os.environ.get("GRADUANT_DEBUG"):
            raise
        refuse(message, status, as_json="--json" in arguments)
        sys.exit(status)
