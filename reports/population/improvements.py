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
    return (
        f"After {told['from_year']}, improvements converge to a long-term rate of "
        f"{by_age if len(points) > 1 else format(points[0][1], '.2%')}: half of each over {told['period_years']} years "
        f"at its age, and half over {told['cohort_years']} years along its cohort."
    )


def improvement_map(title: str, rates: pl.DataFrame) -> list[Chart]:
    """From one sex's q for every age and year. Rates of a single year have no map."""
    ages, years = (rates[axis].unique().sort().to_numpy() for axis in ("age", "year"))
    if len(years) < 3 or len(ages) < 2:
        return []
    q = rates.sort("age", "year")["q"].to_numpy().reshape(len(ages), len(years))
    with np.errstate(divide="ignore", invalid="ignore"):
        improvements = 100 * (1 - q[:, 1:] / q[:, :-1])
    if not np.nan_to_num(improvements).any():
        return []
    reading = "The fall in q from the year before: red where mortality improves. A diagonal is a cohort."
    return [
        heat_map(
            title,
            reading,
            improvements,
            columns=years[1:],
            rows=ages,
            x="Year",
            y="Age",
            scale="% a year",
            limit=LIMIT,
        )
    ]
