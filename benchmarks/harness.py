"""Time Graduant and a peer in the same run, and print the ratio beside its target."""

from __future__ import annotations

import os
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
