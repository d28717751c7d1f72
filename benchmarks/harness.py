"""Time Graduant and a peer in the same run, and print the ratio beside its target."""

from __future__ import annotations

import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from threadpoolctl import threadpool_limits


def seconds(work: Callable[[], object], repeats: int = 3, *, wall: bool = False) -> float:
    """The best of several timings with numerical libraries on one thread: CPU time, unless `wall`."""
    clock = time.perf_counter if wall else time.process_time
    timings = []
    for _ in range(repeats):
        # Limits reach only the libraries already loaded, so they are set again for each repeat.
        with threadpool_limits(1):
            start = clock()
            work()
            timings.append(clock() - start)
    return min(timings)


def apart(work: Callable[..., object], *arguments: object) -> None:
    """Work in another process. A child starts with its parent's peak memory on record, so this one stays small."""
    process = multiprocessing.get_context("spawn").Process(target=work, args=arguments)
    process.start()
    process.join()


def command(folder: Path, *arguments: str) -> tuple[float, float, float]:
    """The wall seconds, CPU seconds and peak gigabytes of a command, run in a folder that takes its home."""
    start = time.perf_counter()
    with (folder / "log.txt").open("wb") as log:
        line = [sys.executable, "-m", "graduant", *arguments, "--home", "home"]
        child = subprocess.Popen(line, cwd=folder, stdout=log, stderr=log)
    _, status, usage = os.wait4(child.pid, 0)
    wall = time.perf_counter() - start
    if status:
        sys.exit((folder / "log.txt").read_text(encoding="utf-8"))
    gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return wall, usage.ru_utime + usage.ru_stime, gigabytes


def show(
    what: str, ratio: float, detail: str, *, at_least: float | None = None, at_most: float | None = None
) -> None:
    """Print one result, and whether it meets its target."""
    if at_least is not None:
        target = f"; target at least {at_least:g}: {'met' if ratio >= at_least else 'MISSED'}"
    elif at_most is not None:
        target = f"; target at most {at_most:g}: {'met' if ratio <= at_most else 'MISSED'}"
    else:
        target = ""
    print(f"{what}: {ratio:.2f} ({detail}){target}", flush=True)


def real_data() -> Path:
    """The folder of real data, found as the tests find it."""
    folder = Path(os.environ.get("GRADUANT_TEST_DATA", Path(__file__).parents[2] / "shared")) / "data"
    if not folder.is_dir():
        sys.exit("Real data not found. Set GRADUANT_TEST_DATA to the folder that holds data/.")
    return folder
