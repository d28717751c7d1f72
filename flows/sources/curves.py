"""The yield curve, or the flat rate, under `solvency.interest`."""

from __future__ import annotations

from ...config.solvency import CurveFile, Solvency
from ...tasks.solvency.valuation import read_yield_curve
from ...tasks.step import Stored
from ..engine.run import Run, once


@once
def solvency_interest(run: Run) -> float | Stored:
    """A flat rate, or a curve as term and rate."""
    settings = run.block(Solvency).interest
    if not isinstance(settings, CurveFile):
        return settings
    file = run.file(settings.path)
    return run.step(read_yield_curve, "Read the yield curve", file=file, settings=settings).curve
