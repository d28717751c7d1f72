"""Carry out a run, and close with its figures."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import typer

from ..flows.launch import launch
from ..flows.study import Request
from ..reports import outputs
from ..reports.layout.blocks import CHAPTERS, figure, shown
from ..reports.layout.page import headlines
from ..reports.release.agreement import Agreement, agreement
from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from .progress import watching
from .terminal import refuse, say, say_json, table

ANSWERS = ("table", "change", "scenarios", "states", "capital")
MOST_FIGURES = 8
MOST_NOTES = 4


def execute(request: Request, folder: Path, out: Path | None, direct: bool) -> tuple[RunRecord, Home, Path]:
    if out is not None:
        outputs.require_writable(out, folder)
    with watching() as watcher:
        record, home = launch(request, folder, watcher, direct=direct)
    return record, home, outputs.write(record, home, out)


def describe(record: RunRecord, *, whole: bool = False) -> None:
    """Unless `whole`, only the answers and the first notes; the report has them all."""
    say(f"{record.title}: run {record.id}, {record.status}")
    groups = dict(headlines(record))
    if not whole:
        groups = {
            CHAPTERS[name]: groups[CHAPTERS[name]] for name in ANSWERS if CHAPTERS[name] in groups
        } or groups
    lines = [line for group in groups.values() for line in (group if whole else group[:MOST_FIGURES])]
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


def close_rerun(
    then: RunRecord, now: RunRecord, home: Home, report: Path, tolerance: float | None, as_json: bool
) -> None:
    found = agreement(then, now, home.results, tolerance)
    if as_json:
        say_json(outputs.shareable(now) | {"report": str(report.absolute()), "agreement": asdict(found)})
    else:
        say(
            f"{now.study}: run {now.id} repeats {then.id}, with all {now.steps_computed} steps computed anew."
        )
        _show_agreement(found)
        if now.status != then.status or now.message:
            say(f"The original was {then.status}, and this run is {now.status}. {now.message or ''}")
        say(_verdict(found), f"Report: {report.absolute()}")
    if found.verdict == "different" or now.status == "blocked":
        raise typer.Exit(1)


def _show_agreement(found: Agreement) -> None:
    rows = [
        (file.file, file.verdict, shown(file.difference, ".1e") if file.difference else "")
        for file in found.files
    ]
    table(["File", "Result", "Largest relative difference"], rows, right=[2])
    for name, (old, new) in found.versions.items():
        say(f"{name} was {old or 'absent'}, and is {new or 'absent'}.")
    if not found.versions:
        code = "but Graduant's code has changed" if found.code_changed else "and the code is the same"
        say(f"No library version differs, {code}.")
    if found.sampler:
        say(found.sampler)
    if any(file.verdict == "not compared" for file in found.files):
        say("A file that is not compared rests on an earlier extract, which has been purged.")


def _verdict(found: Agreement) -> str:
    if found.verdict != "equal":
        return f"The results are {found.verdict}."
    verdict = f"The results are equal within a relative tolerance of {found.tolerance:g}."
    if wider := [file for file in found.files if (file.difference or 0) > found.tolerance]:
        verdict += f" For simulated capital, which has single precision, it is {wider[0].tolerance:g}."
    return verdict
