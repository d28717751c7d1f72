"""Graduate grouped experience, and report on the graduations."""

from __future__ import annotations

from ...actuarial.errors import FitError
from ...config.portfolio import Portfolio
from ...reports.population.graduation import graduation_section
from ...reports.portfolio.grouped import graduations_section
from ...tasks.portfolio.fit import PortfolioFit, RankedCandidates, law_of
from ...tasks.portfolio.grouped import GraduatedGroups, graduate_groups, judge_groups, list_graduations
from ...tasks.step import Failure, among
from ..engine.run import Run, once
from ..sources.lives import portfolio_cells
from .offset import fit_offset


@once
def grouped_fits(run: Run) -> dict[str, PortfolioFit | Failure]:
    calls = {
        name: {"cells": portfolio_cells(run, ()), "settings": model, "offset": fit_offset(run, model)}
        for name, model in run.block(Portfolio).models.items()
    }
    fits = run.map(graduate_groups, calls, label="Graduate {}".format)
    return {name: run.unrefused(f"portfolio.models.{name}", fit) for name, fit in fits.items()}


def report_graduations(run: Run, ranked: RankedCandidates) -> str | None:
    """Compare the candidates, and test the chosen one. The answer is its name, if its fit stands."""
    models = run.block(Portfolio).models
    standing = among(grouped_fits(run), GraduatedGroups)
    run.section(graduations_section, "Report on the candidates", ranking=ranked.ranking, choice=ranked.choice)
    name = ranked.choice.json()["name"]
    if not standing:
        raise FitError(
            f"Every portfolio fit failed. {name}: {among(grouped_fits(run), Failure)[name].failure.json()}"
        )
    kinds = {each: law_of(model) for each, model in models.items()}
    listed = run.inline(
        list_graduations, "List the graduations", ranking=ranked.ranking, kinds=kinds, fits=standing
    )
    run.export("models.csv", listed.models)
    run.export("coefficients.csv", listed.coefficients)
    if name not in standing:
        return None
    shared = {
        "cells": portfolio_cells(run, ()),
        "name": name,
        "settings": models[name],
        "offset": fit_offset(run, models[name]),
    }
    calls = {sex: shared | {"sex": sex} for sex in standing[name].deviances.json()}
    judged = run.map(judge_groups, calls, label=lambda sex: f"Test the fit of {name} to {sex}s")
    for result in judged.values():
        run.export("graduations.csv", result.cells)
        run.export("graduation_tests.csv", result.tests)
    run.section(graduation_section, f"Report on the model {name}", name=name, judged=judged, ungrouped=False)
    return name
