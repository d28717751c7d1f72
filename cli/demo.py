"""The demo: synthetic extracts in the real formats, one whole study, and its release."""

from __future__ import annotations

from pathlib import Path

from ..extracts.synthetic import examples
from ..flows.publishing import publish
from ..flows.study import Request
from ..warehouse.home import Home
from .summary import close, execute
from .terminal import note


def run_demo(
    example: str | None, folder: Path, home: Path, out: Path, actor: str, direct: bool, as_json: bool
) -> None:
    examples.require_known(example)
    Home(home, create=True)
    study = folder / "study.yaml"
    if study.exists():
        note(f"{folder} has a study already. It is run as it stands; delete the folder to start afresh.")
    else:
        note(f"Write synthetic extracts to {folder}...")
        examples.write(example, folder)
    record, place, report = execute(Request.of(study, [], actor), home, out, direct)
    release = record.released_as
    lines = []
    if record.status == "done":
        release = release or publish(place, record, actor, "The demo, on synthetic data.").id
        lines = [f"Published as {release}: {place.releases / release}"]
    close(record, report, as_json, *lines, release=release)
