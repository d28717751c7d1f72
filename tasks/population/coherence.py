"""The joint time series of a Li-Lee model."""

from __future__ import annotations

import polars as pl

from ...actuarial.projection.coherent import CoherentIndices
from ..step import OptionalOut, Result, Stored, fallible, step
from .fit import FitLabel, load_fit
from .projection import Projecting


class JointSeries(Result):
    """No rows if a rule of improvement takes the place of the time series."""

    series: OptionalOut[pl.DataFrame]


@step("projection.joint_series")
@fallible
def joint_series(fit: Stored, projecting: Projecting, subject: FitLabel) -> JointSeries:
    """The rows of li_lee.csv."""
    period = projecting.of(load_fit(fit), None).period
    if not isinstance(period, CoherentIndices):
        return JointSeries(series=None)
    return JointSeries(series=subject.labelled(period.to_frame(subject.sex)))
