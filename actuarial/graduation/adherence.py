"""How closely a graduation follows its data: the tests of fit along the ages of each year."""

from __future__ import annotations

import numpy as np
import polars as pl

from ..fit_tests import pooled_residuals, residual_tests
from .result import Graduation


def graduation_cells(fit: Graduation) -> pl.DataFrame:
    """One row a fitted cell: age, year (null if pooled), deaths, exposure, expected, mu and its 95% interval."""
    data = fit.experience
    rates = fit.to_frame()
    rates = rates if fit.years is None else rates.filter(pl.col("year") <= data.years[-1])
    counts = {
        "deaths": data.deaths,
        "exposure": data.exposure,
        "expected": fit.expected,
        "weight": fit.weights,
    }
    return rates.select(
        "age", "year", *(pl.Series(name, cells.ravel()) for name, cells in counts.items()), pl.col("^mu.*$")
    ).fill_nan(None)


def graduation_tests(fit: Graduation) -> pl.DataFrame:
    """The battery on each year's deviance residuals by age: year, then the columns of `residual_tests`.

    Ages that expect under five deaths are pooled, and a cell counts by its weight. The years share the
    parameters equally. A trend over one age's years is tested along those years.

    Args:
        fit: A graduation.

    Examples:
        >>> from graduant.actuarial import graduate, graduation_tests, synthetic_experience
        >>> fit = graduate(synthetic_experience().subset(years=(2019, 2019)), "gompertz")
        >>> graduation_tests(fit).columns
        ['year', 'test', 'statistic', 'degrees', 'critical', 'p_value', 'passed']
    """
    cells = graduation_cells(fit).filter(pl.col("weight") > 0)
    along = "year" if len(fit.ages) == 1 else "age"
    parts = [cells] if along == "year" else cells.sort("year", "age").partition_by("year")
    found = []
    for part in parts:
        weights = part["weight"].to_numpy()
        pooled = pooled_residuals(part[along], weights * part["deaths"], weights * part["expected"])
        tests = residual_tests(np.asarray(pooled["residual"]), fit.parameters / len(parts))
        year = None if along == "year" else part["year"][0]
        found.append(tests.select(pl.lit(year, pl.Int64).alias("year"), pl.all()))
    return pl.concat(found)
