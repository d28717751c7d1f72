"""Yearly improvements: their heat map, and their convergence in words."""

from __future__ import annotations

import numpy as np
import polars as pl

from ...tasks.population.projection import ConvergenceSummary
from ..layout.blocks import Chart
from ..layout.charts import heat_map

# In per cent. One scale for every map lets two be compared, and keeps a shock year from washing out the rest.
LIMIT = 5


def convergence_words(told: ConvergenceSummary) -> str:
    points = told["rate"]
    by_age = ", ".join(f"{rate:.2%} at age {age}" for age, rate in points)
    start = f"After {told['from_year']}" if told["from_year"] else "From the projection's own pace"
    return (
        f"{start}, improvements converge to a long-term rate of "
        f"{by_age if len(points) > 1 else format(points[0][1], '.2%')}: half of each over {told['period_years']} years "
        f"at its age, and half over {told['cohort_years']} years along its cohort."
    )


def improvement_map(title: str, rates: pl.DataFrame) -> list[Chart]:
    """From one sex's q for every age and year."""
    improvement = 1 - pl.col("q") / pl.col("q").shift().over("age")
    return scale_map(
        title, rates.sort("age", "year").select("age", "year", improvement=improvement).drop_nulls()
    )


def scale_map(title: str, scale: pl.DataFrame) -> list[Chart]:
    """From one sex's improvement for every age and year. Rates that never change have no map."""
    ages, years = (scale[axis].unique().sort().to_numpy() for axis in ("age", "year"))
    percentages = 100 * scale.sort("age", "year")["improvement"].to_numpy().reshape(len(ages), len(years))
    if min(percentages.shape) < 2 or not np.nan_to_num(percentages).any():
        return []
    reading = "The fall in q from the year before: red where mortality improves. A diagonal is a cohort."
    axes = {"x": "Year", "y": "Age", "scale": "% a year"}
    return [
        heat_map(title, reading, percentages, columns=years, rows=ages, centred=True, limit=LIMIT, **axes)
    ]
