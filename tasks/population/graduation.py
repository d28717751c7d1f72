"""Judge a population's graduation by the tests of fit."""

from __future__ import annotations

from typing import TypedDict

import polars as pl

from ...actuarial.graduation.adherence import graduation_cells, graduation_tests
from ...actuarial.graduation.graduate import graduate
from ...actuarial.population.graduated import GraduatedSurface
from ..step import Out, Result, step
from .fit import FitLabel, FittedModel, load_fit


class Dispersion(TypedDict):
    dispersion: float | None
    by: str | None


class JudgedGraduation(Result):
    cells: Out[pl.DataFrame]
    tests: Out[pl.DataFrame]
    summary: Out[Dispersion]


@step("graduation.judge_graduation")
def judge_graduation(fit: FittedModel, subject: FitLabel) -> JudgedGraduation:
    """`cells` holds the graduated rates with their intervals, and `tests` the battery for each year."""
    stored = load_fit(fit.fit)
    assert isinstance(stored.surface, GraduatedSurface)
    # A population fit keeps the smoothing that was chosen, but not the standard errors.
    found = graduate(
        stored.experience, stored.surface.method, weights=stored.weights, **stored.surface.settings
    )
    settings = stored.surface.settings
    quasi = settings.get("dispersion", "none") != "none"
    return JudgedGraduation(
        cells=subject.labelled(graduation_cells(found)),
        tests=subject.labelled(graduation_tests(found)),
        summary={"dispersion": found.dispersion if quasi else None, "by": settings.get("dispersion")},
    )
