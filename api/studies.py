"""Run a study, or load an earlier run."""

from __future__ import annotations

import io
import json
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from types import ModuleType
from typing import Any

import polars as pl
from threadpoolctl import threadpool_limits

from ..actuarial.errors import GateError, InputError
from ..cli.options import DEFAULT_HOME, actor
from ..extracts.synthetic import examples
from ..flows.engine.ledger import Watcher
from ..flows.launch import launch
from ..flows.study import Request
from ..reports import outputs
from ..reports.release.files import parquet_name
from ..warehouse.home import Home
from ..warehouse.releases import MANIFEST
from ..warehouse.runs import RunRecord
from ..warehouse.store import sha256_of
from .result import Result
from .settings import PathLike, assignments


def run(
    study: PathLike,
    set: Mapping[str, Any] | None = None,
    *,
    home: PathLike | None = None,
    direct: bool = False,
    out: PathLike | None = None,
    reason: str | None = None,
    by: str | None = None,
) -> Result:
    """Run a study as `graduant run` does: it is recorded in the home, and reuses every unchanged step.

    Args:
        study: The study file.
        set: Changes for this run by dotted key, as with `--set`. None removes a key.
        home: The home; by default `GRADUANT_HOME`, or else `graduant-home` in the current folder.
        direct: Run the same steps without Prefect, which saves starting its server.
        out: A folder for the report and the output files. Without it, the report goes to `reports/` in the home.
        reason: Why, for the audit log.
        by: Your name for the log; by default `GRADUANT_USER`, or else your login.

    Raises:
        InputError: The study or a file is wrong. No run is recorded.
        GateError: A gate stopped the run. The message names its report, and `load("latest")` gives its files.

    Examples:
        >>> from graduant import api
        >>> study = api.write_example("pension-scheme", "scheme")
        >>> base = api.run(study, direct=True)
        >>> lower = api.run(study, set={"solvency.interest": 0.03}, direct=True)
        >>> lower.headlines["best_estimate"] > base.headlines["best_estimate"]
        True
    """
    folder = _home(home)
    results = None if out is None else Path(out)
    name = actor(by or os.environ.get("GRADUANT_USER"))
    request = Request.of(Path(study), assignments(set or {}), name, reason=reason)
    if results is not None:
        outputs.require_writable(results, folder)
    with _as_a_command():
        record, place = launch(request, folder, Watcher(), direct=direct)
    report = outputs.write(record, place, results)
    if record.status == "blocked":
        raise GateError(f"{record.message} The report is {report.absolute()}.")
    return _stored(record, place)


def load(run_or_release: PathLike = "latest", *, home: PathLike | None = None) -> Result:
    """The result of an earlier run. Nothing is computed.

    Args:
        run_or_release: A run's id, the start of one, `latest`, or a release such as `annuitants/v1`. Or a release's
            own folder, such as `release/` in an audit pack, which needs no home and is checked against its manifest.
        home: The home; by default `GRADUANT_HOME`, or else `graduant-home` in the current folder.

    Examples:
        >>> from graduant import api
        >>> first = api.run(api.write_example("pension-scheme", "scheme"), direct=True)
        >>> api.load(first.id).headlines == first.headlines
        True
    """
    if (Path(run_or_release) / MANIFEST).is_file():
        return _released(Path(run_or_release).absolute())
    place = Home(_home(home))
    return _stored(place.run(os.fspath(run_or_release)), place)


def write_example(name: str, folder: PathLike) -> Path:
    """Write the synthetic data and the study of one of the manual's guides, and give the study's path.

    Args:
        name: `pension-scheme`, `life-office`, `national-table` or `regulator`.
        folder: Where to write. A study that is there already is left as it stands.

    Examples:
        >>> from graduant import api
        >>> api.write_example("pension-scheme", "scheme").name
        'study.yaml'
    """
    return examples.write(name, Path(folder))


def _home(home: PathLike | None) -> Path:
    return Path(home or os.environ.get("GRADUANT_HOME") or DEFAULT_HOME)


@contextmanager
def _as_a_command() -> Iterator[None]:
    """Give the run what the command line gives it, for no longer than it lasts."""
    # A worker process imports the main module. A script without a `__main__` guard would run its study again there.
    script = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    # SciPy has a BLAS of its own, which must be loaded before it can be limited.
    import scipy.linalg  # noqa: F401

    try:
        # Sums split over threads round differently, and the results must be those of the command.
        with threadpool_limits(1):
            yield
    finally:
        sys.modules["__main__"] = script


def _stored(record: RunRecord, home: Home) -> Result:
    def read(name: str) -> pl.DataFrame:
        return home.results.get(name, record.outputs[name]["rows"]).frame()

    return Result(asdict(record), list(record.outputs), read)


def _released(folder: Path) -> Result:
    try:
        hashes = json.loads((folder / MANIFEST).read_bytes())["files"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / MANIFEST} is not a release's manifest. Name another folder.") from None

    def content(name: str) -> bytes:
        path = folder / name
        if not path.is_file() or sha256_of(held := path.read_bytes()) != hashes.get(name):
            raise GateError(f"{path} is missing, or is not what the manifest lists. Get the release again.")
        return held

    def read(name: str) -> pl.DataFrame:
        return pl.read_parquet(io.BytesIO(content(parquet_name(name))))

    record = json.loads(content("run.json"))
    return Result(record, [name for name in record["outputs"] if name in hashes], read)
