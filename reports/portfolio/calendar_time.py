"""The chart of a portfolio's spline in calendar time."""

from __future__ import annotations

import numpy as np

from ...actuarial.survival.fit import Z95
from ...actuarial.survival.fitted_portfolio import FittedPortfolio
from ...warehouse.store import Stored
from ..layout.blocks import Chart
from ..layout.charts import Band, Line, Mark, chart


def spline_chart(fit: Stored) -> list[Chart]:
    """None if the fit has no spline."""
    marks: list[Mark] = []
    for colour, part in enumerate(FittedPortfolio.from_json(fit.json()).laws):
        if spline := part.fit.model.spline:
            times = np.linspace(spline.start, spline.end, 200)
            level, error = part.fit.level_by_time(times)
            marks.append(Band(None, times, np.exp(level - Z95 * error), np.exp(level + Z95 * error), colour))
            marks.append(Line(" and ".join(part.sexes), times, np.exp(level), colour))
    if not marks:
        return []
    reading = (
        "The hazard over that of the table, with its 95% interval. Where the table has a projection, that and any "
        "excess of the population are allowed for first."
    )
    return [
        chart("Mortality in calendar time", reading, marks, x="Year", y="Ratio to the table", levels=(1,))
    ]
