"""Carry out a run, and close with its figures."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import typer

from ..flows.launch import launch
from ..flows.study import Request
from ..reports import outputs
from ..reports.blocks import figure
from ..reports.page import headlines
from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .progress import watching
from .terminal import refuse, say, say_json, table

MOST_FIGURES = 6
MOST_NOTES = 4


def execute(request: Request, folder: Path, out: Path | None, direct: bool) -> tuple[RunRecord, Home, Path]:
    if out is not None:
        outputs.require_writable(out)
    with watching() as watcher:
        record, home = launch(request, folder, watcher, direct=direct)
    return record, home, outputs.write(record, home, out)


def describe(record: RunRecord, *, whole: bool = False) -> None:
    """Unless `whole`, a few figures of each chapter and the first notes; the report has them all."""
    say(f"{record.study}{' (synthetic data)' if record.synthetic else ''}: run {record.id}, {record.status}")
    lines = [line for _, group in headlines(record) for line in (group if whole else group[:MOST_FIGURES])]
    if lines:
        table(["Figure", "Value"], [(line["label"], figure(line)) for line in lines], right=[1])
    notes = record.attention if whole else record.attention[:MOST_NOTES]
    say(*(f"Attention: {note}" for note in notes))
    if len(notes) < len(record.attention):
        say(f"The report lists {len(record.attention) - len(notes)} more.")
    if record.steps_computed:
        say(f"Computed {record.steps_computed} steps and reused {record.steps_reused}.")
    else:
        say(f"Reused all {record.steps_reused} steps; nothing was computed.")
    if record.same_as and not record.parent:
        say(f"Nothing is new since run {record.same_as}.")


def close(record: RunRecord, report: Path, as_json: bool, *lines: str, **facts: Any) -> None:
    """`lines` add to the text, and `facts` to the JSON."""
    if as_json:
        say_json(outputs.shareable(record) | {"report": str(report.absolute()), **facts})
    else:
        describe(record)
        say(*lines, f"Report: {report.absolute()}")
    if record.status == "blocked":
        refuse(record.message or "", 1)
        raise typer.Exit(1)
