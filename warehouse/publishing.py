"""Put a release in place, whole or not at all.

Its files wait in `pending` until the log names them. The log entry is the moment of publication: whoever next
opens the home finishes a release that was logged and discards one that was not.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path

from ..actuarial.errors import GateError
from . import log, releases
from .disk import flush_folder, flush_to_disk, make_folder
from .home import Home
from .releases import MANIFEST, Release
from .runs import RunRecord
from .store import sha256_of, to_json

FORMAT = 1


def propose(
    home: Home, record: RunRecord, actor: str, reason: str, build: Callable[[str], Mapping[str, bytes]]
) -> Release:
    """`build` gives the files, by name, for the release's id."""
    home.require_writable()
    with home.locked():
        home.settle()
        entries = home.trusted_entries()
        version = len(releases.of_table(entries, record.study)) + 1
        name = releases.release_id(record.study, version)
        if (home.releases / name).exists():
            raise GateError(
                f"{home.releases / name} exists, but the audit log does not know it. Run `graduant audit verify`."
            )
        files = dict(build(name))
        facts = {"table": record.study, "version": version, "run": record.id, "synthetic": record.synthetic}
        manifest = {
            "format": FORMAT,
            "release": name,
            **facts,
            "proposed_by": actor,
            "proposed_at": log.now(),
            "reason": reason,
            "code": record.code,
            "inputs": [file for group in record.inputs.values() for file in group],
            "log_head": {"sequence": entries[-1].sequence, "hash": entries[-1].hash},
            "withheld": [output for output in record.outputs if output not in files],
            "files": {path: sha256_of(content) for path, content in files.items()},
        }
        files[MANIFEST] = to_json(manifest, indent=2).encode()
        sha256 = sha256_of(files[MANIFEST])
        try:
            _write(files, home.pending / sha256[:16])
            with home.write() as connection:
                entry = log.append(
                    connection,
                    actor,
                    "propose",
                    name,
                    **facts,
                    basis=record.basis,
                    manifest=sha256,
                    reason=reason,
                )
        finally:
            home.settle()
    return Release([entry])


def _write(files: Mapping[str, bytes], folder: Path) -> None:
    for name, content in files.items():
        make_folder((folder / name).parent)
        (folder / name).write_bytes(content)
        flush_to_disk(folder / name)
    for parent in {(folder / name).parent for name in files}:
        flush_folder(parent)
