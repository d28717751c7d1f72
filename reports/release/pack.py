"""The audit pack: one archive that a regulator can check without Graduant."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import asdict, astuple
from typing import Any

import polars as pl
import yaml

from ...actuarial.errors import GateError
from ...config.keys import naming
from ...config.privacy import without_personal_data
from ...tasks.delimited import to_csv
from ...warehouse import lineage, purges, releases, signatures
from ...warehouse.home import Home
from ...warehouse.lineage import Link
from ...warehouse.runs import RunRecord
from ...warehouse.store import sha256_of, to_json
from ...warehouse.verifying import verify
from ..assumptions import assumptions
from ..layout.blocks import templates
from ..outputs import shareable_study

COVER = "index.html"
_CONTENTS = {
    "release/": "the release as published; start with report.html",
    "release/quality.csv": "the result of every quality rule",
    "release/quarantine.csv": "exclusions: each quarantined row's number and reasons",
    "release/reconciliation.csv": "rows, deaths and amounts, from those read to those used",
    "release/models.csv": "the models fitted; report.html gives their tests of fit in words",
    "release/portfolio_tests.csv": "the tests of fit of the portfolio's models",
    "release/graduation_tests.csv": "the tests of fit of the graduations",
    "release/trend_tests.csv": "the tests of the projected trends",
    "release/backtest.csv": "forecasts from earlier years against what happened",
    "release/cause_tests.csv": "the tests of the models of causes of death",
    "study.yaml": "the settings in force; values that point to a person are withheld",
    "study-as-written.yaml": "the study file with its comments, before any --set",
    "sources.csv": "the register of sources: name, hash, size, the rows that its reading step gave, and use",
    "assumptions.csv": "each setting, with its reason where one was given",
    "steps.json": "each step: its settings, input files, the steps before it and the hashes of its results",
    "approvals.json": "who proposed, approved, superseded or withdrew the release, when and why",
    "log.jsonl": "the home's audit log, an entry a line",
    "requirements.txt": "the packages installed at the time of the run, pinned",
}


def pack(home: Home, reference: str) -> bytes:
    """A ZIP file. Stored results and raw files hold personal data, so only their hashes go in."""
    # The working folder keeps a purge waiting.
    with home.scratch():
        if faults := verify(home).faults:
            raise GateError(f"{faults[0]} No pack is made from a home that fails `graduant audit verify`.")
        files = _evidence(home, reference)
    files["SHA256SUMS"] = "".join(f"{sha256_of(files[name])}  {name}\n" for name in sorted(files)).encode()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in sorted(files, key=lambda name: (name != COVER, name)):
            archive.writestr(name, files[name])
    return buffer.getvalue()


def _evidence(home: Home, reference: str) -> dict[str, bytes]:
    entries = home.trusted_entries()
    release = releases.find(entries, reference)
    record = home.run(release.id)
    with home.read() as connection:
        links = list(lineage.links(connection, record).values())
    settings = without_personal_data(record.settings)
    files = {f"release/{name}": content for name, content in release.files(home.releases).items()}
    files |= {
        "study.yaml": yaml.safe_dump(settings, sort_keys=False, allow_unicode=True).encode(),
        "sources.csv": to_csv(pl.DataFrame(list(_register(record, links, home)), infer_schema_length=None)),
        "assumptions.csv": to_csv(pl.DataFrame(assumptions(record))),
        "steps.json": to_json([asdict(link) for link in links], indent=2).encode(),
        "approvals.json": to_json(release.summary(), indent=2).encode(),
        "log.jsonl": "".join(to_json(astuple(entry)) + "\n" for entry in entries).encode(),
        "requirements.txt": "".join(f"{pin}\n" for pin in record.environment).encode(),
    }
    if written := shareable_study(record, home.raw):
        files["study-as-written.yaml"] = written
    if (approval := release.event("approve")) and "signature" in approval.facts:
        files["approval/statement.json"] = signatures.statement(release.id, approval.actor, approval.facts)
        files["approval/signature.bin"] = bytes.fromhex(approval.facts["signature"])
        files["approval/key.pub"] = signatures.public_pem(approval.facts["key"])
    contents = {name: text for name, text in _CONTENTS.items() if name in files or name == "release/"}
    facts = {"release": release, "run": record, "files": files, "contents": contents, "head": entries[-1]}
    facts |= {"proposal": release.events[0], "approval": approval}
    files["README.txt"] = (
        templates().overlay(autoescape=False).get_template("pack.txt").render(facts).encode()
    )
    files[COVER] = templates().get_template("pack.html").render(facts).encode(errors="replace")
    return files


def _register(record: RunRecord, links: list[Link], home: Home) -> Iterator[dict[str, Any]]:
    held = record.held_results()
    with home.read() as connection:
        purged = purges.purged_inputs(connection)
    for location, files in (record.inputs | record.history).items():
        named = naming(record.settings, location)
        sources = dict.fromkeys(key.split(".")[1] if key.startswith("sources.") else key for key in named)
        for file in files:
            sha256 = file["sha256"]
            loss = record.loss_of(sha256)
            readers = [link for link in links if any(read["sha256"] == sha256 for read in link.files)]
            yield {
                "source": location if location in record.history else ", ".join(sources),
                **file,
                "bytes": purged[sha256].inputs[sha256] if loss else home.raw.get(**file).path.stat().st_size,
                "rows": _rows_read(readers[0], home, held) if readers else None,
                "use": "; ".join(dict.fromkeys(link.label for link in readers)),
                "purged": loss and loss["time"][:10],
            }


def _rows_read(reader: Link, home: Home, held: Collection[str]) -> int | None:
    """The rows of the largest table that the step made, unless its results were purged."""
    if any(sha256 not in held for sha256 in reader.outputs.values()):
        return None
    heights = []
    for name, sha256 in reader.outputs.items():
        stored = home.results.get(name, sha256)
        with stored.path.open("rb") as file:
            if file.read(4) == b"PAR1":
                heights.append(stored.scan().select(pl.len()).collect().item())
    return max(heights, default=None)
