"""Settings of the interpreter, for a process that Graduant owns."""

from __future__ import annotations

import atexit
import gc
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
BRANCH_THREAD = "graduant-branch"
INTERRUPTED = 130
_importing = threading.RLock()


@cache
def prepare() -> None:
    """Call it before the numerical libraries load."""
    # Sums split over threads round differently, so the number of cores would reach the results.
    for variable in THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")
    # The libraries make a million lasting objects. Searching them for cycles, as they load and again at the
    # exit, takes seconds and frees nothing.
    gc.set_threshold(50_000, 10, 10)
    atexit.register(gc.freeze)
    atexit.register(_leave_steps_behind)
    # NumPy gives up the interpreter's lock at every call, and would wait 5 ms for it behind a chart being drawn.
    sys.setswitchinterval(0.0005)


def _leave_steps_behind() -> None:
    """Only Ctrl+C leaves a step at work. One inside DuckDB or Polars would abort the interpreter as it shuts down."""
    if any(thread.name == BRANCH_THREAD for thread in threading.enumerate()):
        with suppress(OSError, ValueError):
            sys.stdout.flush()
        os._exit(INTERRUPTED)


@contextmanager
def one_import_at_a_time() -> Iterator[None]:
    """Two threads that first import parts of one large package can each be handed the other's half-built module.

    Python locks each module apart, and has no public way to lock them all. Loaded modules do not come this way.
    """
    machinery: Any = sys.modules["_frozen_importlib"]
    find_and_load = machinery._find_and_load

    def in_turn(*arguments: Any, **named: Any) -> Any:
        with _importing:
            return find_and_load(*arguments, **named)

    machinery._find_and_load = in_turn
    try:
        yield
    finally:
        machinery._find_and_load = find_and_load


def print_any_text() -> None:
    """A name that the output's encoding lacks, as cp1252 lacks most, is escaped and stops nothing."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
