"""Settings of the interpreter, for a process that Graduant owns."""

from __future__ import annotations

import atexit
import gc
import os
import sys
from functools import cache


@cache
def prepare() -> None:
    """Call it before the numerical libraries load."""
    # Sums split over threads round differently, so the number of cores would reach the results.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # The libraries make a million lasting objects. Searching them for cycles, as they load and again at the
    # exit, takes seconds and frees nothing.
    gc.set_threshold(50_000, 10, 10)
    atexit.register(gc.freeze)


def print_any_text() -> None:
    """A name that the output's encoding lacks, as cp1252 lacks most, is escaped and stops nothing."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
