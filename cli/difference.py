"""Print what `graduant diff` found, and write its page."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..actuarial.errors import InputError
from ..reports import outputs
from ..reports.difference import causes, difference_page, results, steps_taken
from ..reports.layout.blocks import Text
from ..warehouse.releases import is_reference
from ..warehouse.runs import RunRecord
from .terminal import say, table


def show_difference(found: dict[str, Any]) -> None:
    first, second = found["runs"]
    say(f"From run {first} to run {second}{' (synthetic data)' if found['synthetic'] else ''}")
    effects = steps_taken(found["attribution"]) if found["attribution"] else [Text(found["note"])]
    for block in [*causes(found), *results(found), *effects]:
        say("")
        if isinstance(block, Text):
            say(block.text)
        else:
            right = [place for place, (_, is_figure) in enumerate(block.header) if is_figure]
            table([label for label, _ in block.header], block.rows.rows(), right=right)
    if "page" in found:
        say("", f"Page: {found['page']}")


def page_path(out: Path, home: Path) -> Path:
    page = out if out.suffix.lower() in (".html", ".htm") else out / "change.html"
    if page.is_dir():
        raise InputError(f"--out {out}: {page} is a folder. Name another file.")
    outputs.require_writable(page.parent, home)
    return page


def write_page(
    found: dict[str, Any], references: tuple[str, str], records: tuple[RunRecord, RunRecord], page: Path
) -> None:
    """A release is called as it was asked for, and a run by its whole id."""
    first, second = (
        reference if is_reference(reference) else f"run {record.id}"
        for reference, record in zip(references, records, strict=True)
    )
    study = " and ".join(dict.fromkeys(record.study for record in records))
    currencies = {record.settings.get("currency") for record in records} - {None}
    content = difference_page(
        found, study, (first, second), currencies.pop() if len(currencies) == 1 else None
    )
    outputs.put({page.name: content}, page.parent)
