"""The yield curve or the flat rate under `solvency.interest`, and the price indices under `valuation.inflation`."""

from __future__ import annotations

from ...config.solvency import Solvency
from ...config.valuation.curves import CurveFile
from ...tasks.sources.curves import ReadCurve, read_yield_curve
from ...tasks.step import Stored
from ..engine.run import Run, once


@once
def curve_of(run: Run, settings: CurveFile, title: str = "yield curve") -> ReadCurve:
    return run.step(read_yield_curve, f"Read the {title}", file=run.file(settings.path), settings=settings)


def solvency_interest(run: Run) -> float | Stored:
    """A flat rate, or a curve with term and rate."""
    settings = run.block(Solvency).interest
    return curve_of(run, settings).curve if isinstance(settings, CurveFile) else settings


def price_indices(run: Run) -> dict[str, float | Stored]:
    """The same for each index of inflation."""
    valuation = run.block(Solvency).valuation
    return {
        name: curve_of(run, given, f"curve of {name}").curve if isinstance(given, CurveFile) else given
        for name, given in (valuation.inflation if valuation else {}).items()
    }
