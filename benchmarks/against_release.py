"""Whole commands beside an earlier release, by the clock: what-ifs, an unchanged run, and a million lives.

    python benchmarks/against_release.py [COMMIT] [--small]

The release is taken from this clone's history. Both versions run its demo's study on its extracts. `--small` leaves
out the million lives.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import psutil
from harness import command, show

from graduant.flows.engine import server

RELEASE = "65422e9"
# Some records are flawed or share a life, so these leave just over a million lives.
RECORDS = {"small": 50_000, "large": 1_150_000}
WRITE = """
import shutil, sys
from pathlib import Path
import graduant
from graduant.extracts.synthetic import causes, population, scheme
population.write(Path("synthetic"), 1)
causes.write(Path("synthetic"), 1)
scheme.write(Path("synthetic"), 1, int(sys.argv[1]))
shutil.copy(Path(graduant.__file__).parent / "config/demo.yaml", "study.yaml")
"""
WHAT_IFS = {"solvency.interest": (0.03, 0.031), "table.multiplier": (0.9, 0.91)}


def unpack(commit: str, folder: Path) -> None:
    archive = subprocess.run(
        ["git", "archive", commit], cwd=Path(__file__).parents[1], check=True, capture_output=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "graduant", filter="data")


class Version:
    """One version's runs of one study, in a home of their own."""

    def __init__(self, folder: Path, study: Path, **variables: str) -> None:
        folder.mkdir()
        self.folder = folder
        self.study = study
        self.variables = variables

    def run(self, *options: str, **variables: str) -> tuple[float, float, float]:
        return command(
            self.folder, "run", str(self.study), "--out", "out", *options, **self.variables, **variables
        )


def versions(parent: Path, size: str) -> tuple[Version, Version]:
    """The release and this checkout."""
    folder = parent / size
    folder.mkdir()
    release = {"PYTHONPATH": str(parent / "release")}
    subprocess.run(
        [sys.executable, "-c", WRITE, str(RECORDS[size])], cwd=folder, env=os.environ | release, check=True
    )
    study = folder / "study.yaml"
    return Version(folder / "then", study, **release), Version(folder / "now", study)


def small_study(parent: Path) -> None:
    both = versions(parent, "small")
    then, now = (version.run()[0] for version in both)
    show("The demo's study, times faster", then / now, f"{then:.1f} s, {now:.1f} s")
    for turn, where in enumerate(("a temporary server", "a running server")):
        variables = {"PREFECT_API_URL": server.persistent(parent, "127.0.0.1", 0).api_url} if turn else {}
        then, now = (min(version.run(**variables)[0] for _ in range(2)) for version in both)
        detail = f"{then:.1f} s, {now:.1f} s"
        show(f"An unchanged run on {where}, times as long", now / then, detail, at_most=1.25)
        for key, values in WHAT_IFS.items():
            then, now = (version.run("--set", f"{key}={values[turn]}", **variables)[0] for version in both)
            detail = f"{then:.1f} s, {now:.1f} s"
            show(f"A what-if on {key} on {where}, times faster", then / now, detail, at_least=4)


def large_study(parent: Path) -> None:
    release, checkout = versions(parent, "large")
    then, _, peak_then = release.run()
    psutil.cpu_percent()
    now, _, peak = checkout.run()
    # Of the whole machine, so that the server and the workers count.
    busy = psutil.cpu_percent()
    show("A million lives, times faster", then / now, f"{then:.0f} s, {now:.0f} s", at_least=2.5)
    show(
        "Their peak memory, times as much", peak / peak_then, f"{peak_then:.2f} GB, {peak:.2f} GB", at_most=1
    )
    show("The cores' busy share", busy / 100, f"{os.cpu_count()} cores", at_least=0.8)


if __name__ == "__main__":
    server.quieten()
    os.environ.pop("PREFECT_API_URL", None)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        unpack(
            next((given for given in sys.argv[1:] if given != "--small"), RELEASE), Path(temporary, "release")
        )
        # First, since the other's server would stay and count as work.
        if "--small" not in sys.argv:
            large_study(Path(temporary))
        small_study(Path(temporary))
