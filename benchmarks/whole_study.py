"""The demo's study and two what-ifs on it, beside the first release in the same run, and where the time goes.

It needs a clone with the release in its history. The release takes several minutes on a million lives. To leave
out the start of a temporary server, set PREFECT_API_URL to that of `graduant serve`.
"""

from __future__ import annotations

import argparse
import io
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import duckdb
import psutil
from harness import apart, show

ROOT = Path(__file__).parents[1]
RELEASE = "65422e9"
# Some records are flawed or share a life.
RECORDS_A_LIFE = 1.135
DEMO_LIVES = 44_000
WHAT_IFS = ("solvency.interest=0.03", "table.multiplier=0.95")
STEPS = """
SELECT step, sum(seconds) AS seconds FROM steps WHERE fingerprint IN (SELECT unnest(?::VARCHAR[]))
GROUP BY ALL ORDER BY seconds DESC LIMIT 6
"""


@dataclass(frozen=True)
class Cost:
    """That of a command with every process that it started, the temporary server included."""

    wall: float
    cpu: float
    gigabytes: float

    @property
    def busy(self) -> float:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return self.cpu / self.wall / cores

    def __str__(self) -> str:
        return (
            f"{self.wall:.1f} s, {self.cpu:.1f} s of CPU, cores {self.busy:.0%} busy, {self.gigabytes:.2f} GB"
        )


def watched(line: list[str], folder: Path, environment: dict[str, str]) -> Cost:
    start = time.perf_counter()
    with (folder / "log.txt").open("wb") as log:
        child = psutil.Popen(line, cwd=folder, env=environment, stdout=log, stderr=log)
    cpu: dict[int, float] = {}
    peak = 0
    family = [child]
    looks = 0
    while child.poll() is None:
        # Listing the children reads every process of the machine, so it is done less often.
        with suppress(psutil.Error):
            family = [child, *child.children(recursive=True)] if looks % 10 == 0 else family
        memory = 0
        for process in family:
            with suppress(psutil.Error):
                memory += process.memory_info().rss
                cpu[process.pid] = sum(process.cpu_times()[:2])
        peak = max(peak, memory)
        looks += 1
        time.sleep(0.05)
    if child.returncode:
        sys.exit((folder / "log.txt").read_text(encoding="utf-8"))
    return Cost(time.perf_counter() - start, sum(cpu.values()), peak / 1e9)


def write_extracts(folder: Path, records: int) -> None:
    from graduant.extracts.synthetic import causes, examples, population, scheme

    seed = examples.SEED
    population.write(folder, seed)
    causes.write(folder, seed)
    scheme.write(folder, seed, records)


def check_out_release(parent: Path) -> Path:
    found = subprocess.run(["git", "archive", "--format=zip", RELEASE], cwd=ROOT, capture_output=True)
    if found.returncode:
        sys.exit(f"git cannot give the release {RELEASE}. Run this in a clone with its whole history.")
    zipfile.ZipFile(io.BytesIO(found.stdout)).extractall(parent / "graduant")
    # So that neither side is timed while it compiles.
    subprocess.run([sys.executable, "-m", "compileall", "-q", parent / "graduant", ROOT], check=True)
    return parent / "graduant"


def costs_of(name: str, package: Path, folder: Path, options: list[str]) -> list[Cost]:
    """Those of the study in a new home, of the same again, and of each what-if on it."""
    environment = dict(os.environ) if package == ROOT else os.environ | {"PYTHONPATH": str(package.parent)}
    study = folder / f"{name}.yaml"
    study.write_bytes((package / "config/demo.yaml").read_bytes())

    def timed(title: str, *arguments: str) -> tuple[Cost, str]:
        places = ["--home", f"{name}-home", "--out", f"{name}-out"]
        cost = watched([sys.executable, "-m", "graduant", *arguments, *places, *options], folder, environment)
        record = json.loads((folder / f"{name}-out/run.json").read_bytes())
        computed = [step["fingerprint"] for step in record["steps"] if not step["reused"]]
        with duckdb.connect(folder / f"{name}-home/warehouse.duckdb", read_only=True) as warehouse:
            longest = warehouse.execute(STEPS, [computed]).fetchall()
        lives = next(line["value"] for line in record["headlines"] if line["key"] == "portfolio.lives")
        print(f"{name}, {title}, {lives:,.0f} lives: {cost}")
        print("  " + ", ".join(f"{step} {took:.1f} s" for step, took in longest), flush=True)
        return cost, record["id"]

    cost, run = timed("the study", "run", study.name)
    unchanged = timed("unchanged", "run", study.name)[0]
    what_ifs = [timed(each, "rerun", run, "--set", each, "--reason", "What if")[0] for each in WHAT_IFS]
    return [cost, unchanged, *what_ifs]


def compare(lives: int, release: Path, folder: Path, options: list[str]) -> None:
    apart(write_extracts, folder / "synthetic", round(lives * RECORDS_A_LIFE))
    then, again_then, *what_ifs_then = costs_of("release", release, folder, options)
    now, again_now, *what_ifs_now = costs_of("today", ROOT, folder, options)
    # The study's own targets are for a million lives.
    large = lives >= 1_000_000
    detail = f"{now.wall:.1f} s against {then.wall:.1f} s"
    show("The study, times faster", then.wall / now.wall, detail, at_least=2.5 if large else None)
    detail = f"{now.gigabytes:.2f} GB against {then.gigabytes:.2f} GB"
    show("Its peak memory, in times", now.gigabytes / then.gigabytes, detail, at_most=1 if large else None)
    show("Its share of the cores", now.busy, f"against {then.busy:.2f}", at_least=0.8 if large else None)
    detail = f"{again_now.wall:.1f} s against {again_then.wall:.1f} s"
    show("An unchanged run, times as long", again_now.wall / again_then.wall, detail, at_most=1.25)
    for change, old, new in zip(WHAT_IFS, what_ifs_then, what_ifs_now, strict=True):
        detail = f"{new.wall:.1f} s against {old.wall:.1f} s"
        show(f"The what-if {change}, times faster", old.wall / new.wall, detail, at_least=4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lives", type=int, nargs="+", default=[DEMO_LIVES, 1_000_000])
    parser.add_argument("--direct", action="store_true", help="leave Prefect out on both sides")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        release = check_out_release(Path(temporary))
        for lives in given.lives:
            compare(lives, release, Path(temporary) / str(lives), ["--direct"] * given.direct)


if __name__ == "__main__":
    main()
