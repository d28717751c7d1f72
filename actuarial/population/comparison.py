"""Compare fits on the cells that they share, and test each for trends that it has missed."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl

from ..arrays import Floats
from ..errors import InputError
from ..fit_tests import FEWEST_RESIDUALS, cox_stuart, von_neumann
from .fit import PopulationFit
from .likelihood import unit_deviances
from .weights import year_weights

TREND_TESTS = {"von Neumann": von_neumann, "Cox-Stuart": cox_stuart}


def compare_fits(fits: Mapping[str, PopulationFit]) -> pl.DataFrame:
    """Rank fits of one experience by BIC, the best first.

    Their own deviances cannot be compared when their weights or likelihoods differ. So each is measured here
    by the Poisson deviance of its hazards on central exposure, a cell counting with the least weight that any
    fit gave it. Columns: name, cells, deviance, parameters, bic (deviance + parameters log cells), bic_gap.

    Args:
        fits: The fits by name.

    Examples:
        >>> from graduant.actuarial import compare_fits, fit_population, synthetic_experience
        >>> data = synthetic_experience()
        >>> compare_fits({name: fit_population(data, name) for name in ("lee_carter", "cbd")})["name"].to_list()
        ['cbd', 'lee_carter']
    """
    if not fits:
        raise InputError("There are no fits to compare.")
    first = next(iter(fits.values())).experience
    for name, fit in fits.items():
        fit.require_converged()
        same = (getattr(fit.experience, part) for part in ("ages", "years", "deaths"))
        if not all(map(_equal, same, (first.ages, first.years, first.deaths))):
            raise InputError(
                f"The fit {name!r} is of other ages, years or deaths. Compare fits of one experience."
            )
    weights = np.min([fit.weights for fit in fits.values()], axis=0)
    shared = weights > 0
    cells = float(weights.sum())
    deaths = first.deaths[shared]
    exposure = first.as_kind("central").exposure[shared]
    with np.errstate(all="ignore"):
        deviances = [
            float(weights[shared] @ unit_deviances(deaths, exposure * fit.mu[shared], exposure, "log_mu"))
            for fit in fits.values()
        ]
    parameters = [float(fit.parameters) for fit in fits.values()]
    rows = pl.DataFrame({"name": list(fits), "cells": cells, "deviance": deviances, "parameters": parameters})
    bic = pl.col("deviance") + pl.col("parameters") * pl.col("cells").log()
    return (
        rows.with_columns(bic=pl.when(bic.is_finite()).then(bic))
        .with_columns(bic_gap=pl.col("bic") - pl.col("bic").min())
        .fill_nan(None)
        .sort("bic", nulls_last=True, maintain_order=True)
    )


def _equal(one: np.ndarray, other: np.ndarray) -> bool:
    return np.array_equal(one, other, equal_nan=True)


def trend_tests(fit: PopulationFit) -> pl.DataFrame:
    """Von Neumann's and Cox and Stuart's tests at 5%, on the years of the greatest weight.

    They are applied to the yearly changes of each period index, which a constant drift leaves without trend,
    and to the residuals of each age over the years. Columns: series (an index, or `residuals`), test, tested
    and rejected (counts of series), and for an index its statistic and p_value.
    """
    weights = year_weights(fit.weights)
    full = weights == weights.max()
    groups: dict[str, list[Floats]] = {
        name: [np.diff(np.where(full, index, np.nan))]
        for name, index in zip(fit.surface.index_names, fit.surface.period, strict=True)
    }
    groups["residuals"] = list(fit.residuals[:, full])
    rows = []
    for name, group in groups.items():
        usable = [
            each[np.isfinite(each)] for each in group if np.isfinite(each).sum() >= 2 * FEWEST_RESIDUALS
        ]
        for title, test in TREND_TESTS.items():
            if verdicts := [verdict for verdict in map(test, usable) if verdict.passed is not None]:
                own = (None, None) if name == "residuals" else (verdicts[0].statistic, verdicts[0].p_value)
                rows.append((name, title, len(verdicts), sum(not each.passed for each in verdicts), *own))
    schema = {"series": pl.String, "test": pl.String, "tested": pl.Int64, "rejected": pl.Int64}
    return pl.DataFrame(rows, schema=schema | {"statistic": pl.Float64, "p_value": pl.Float64}, orient="row")
