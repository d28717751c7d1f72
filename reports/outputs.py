"""Write a run's report, record, workbook and CSV files into a folder."""

from __future__ import annotations

import json
import os
import shutil
import uuid
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from ..actuarial.errors import InputError
from ..config.privacy import without_personal_data
from ..warehouse.home import KEPT, Home
from ..warehouse.runs import RunRecord
from ..warehouse.store import Store, to_json
from .layout.page import render
from .results import results_workbook


def shareable(record: RunRecord) -> dict[str, Any]:
    """The record as it may leave the home."""
    shown = without_personal_data(asdict(record)) | {"study_file": Path(record.study_file).name}
    return {key: value for key, value in shown.items() if key != "environment"}


def shareable_study(record: RunRecord, raw: Store) -> bytes | None:
    """The study file as it was written, unless it points to a person or holds a token, also where --set hid that."""
    if record.study_copy is None or record.loss_of(record.study_copy):
        return None
    content = raw.get("the study file", record.study_copy).path.read_bytes()
    try:
        written = yaml.safe_load(content)
    except (yaml.YAMLError, ValueError):
        return None
    return content if written == without_personal_data(written) else None


def accounts(record: RunRecord, home: Home) -> dict[str, bytes]:
    """The report and the record."""
    return {
        "report.html": render(record, home.results),
        "run.json": to_json(shareable(record), indent=2).encode(),
    }


def require_writable(folder: Path, home: Path) -> None:
    """Refuse before the work, not after it."""
    if any(folder.resolve().is_relative_to(home.resolve() / kept) for kept in KEPT):
        raise InputError(
            f"--out {folder} lies among the home's own files, which must not change. Choose another."
        )
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"--out {folder}: {nearest} is not a folder that can be written to. Choose another.")


def write(record: RunRecord, home: Home, folder: Path | None) -> Path:
    """The report's path. Without a folder, only the report is written, into the home."""
    # A purge may have followed the run. The working folder keeps the next one waiting.
    with home.scratch():
        return _write(home.run(record.id), home, folder)


def _write(record: RunRecord, home: Home, folder: Path | None) -> Path:
    if folder is None:
        report = home.reports / f"{record.id}.html"
        put({report.name: render(record, home.results)}, report.parent)
        return report
    require_writable(folder, home.folder)
    files = {
        name: home.results.get(name, hashes["csv"]).path.read_bytes()
        for name, hashes in record.outputs.items()
    } | accounts(record, home)
    files["results.xlsx"] = results_workbook(record, home)
    inputs = {(Path(record.study_file).parent / file["name"]).resolve() for file in record.raw_files}
    if clash := next((folder / name for name in files if (folder / name).resolve() in inputs), None):
        raise InputError(
            f"--out {folder} would overwrite the input {clash}. The run is kept: write it elsewhere with "
            f"`graduant show {record.id} --out DIR`."
        )
    # A table left by an earlier run must not pass for this one's.
    stale = [folder / name for name in _written_before(folder) if name not in files]
    put(files, folder)
    for path in stale:
        if path.resolve() not in inputs:
            path.unlink(missing_ok=True)
    return folder / "report.html"


def put(files: dict[str, bytes], folder: Path) -> None:
    """All are written before any takes its place, so a full disk leaves the earlier files as they were."""
    folder.mkdir(parents=True, exist_ok=True)
    # Not by `tempfile`: on Windows a file would take that folder's owner-only rights with it.
    drafts = folder / f".writing-{uuid.uuid4().hex[:8]}"
    drafts.mkdir()
    try:
        for name, content in files.items():
            (drafts / name).write_bytes(content)
            # Windows cannot replace a file that a spreadsheet holds open; find out before any is replaced.
            if (folder / name).exists():
                (folder / name).open("ab").close()
        for name in files:
            (drafts / name).replace(folder / name)
    finally:
        shutil.rmtree(drafts, ignore_errors=True)


def _written_before(folder: Path) -> list[str]:
    try:
        names = json.loads((folder / "run.json").read_bytes())["outputs"]
        return [name for name in names if Path(name).name == name and name.endswith(".csv")]
    except (OSError, ValueError, KeyError, TypeError):
        return []
