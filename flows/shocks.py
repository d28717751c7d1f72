"""Find the population's shock years, and carry the study through the other way too.

This follows the other stages, since it asks them for the best estimate and the capital.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

from ..actuarial.errors import GraduantError
from ..config.population import Shocks
from ..reports.population.shocks import shocks_section
from ..tasks.population.fit import FitLabel
from ..tasks.population.shocks import (
    BothWays,
    FoundShocks,
    TreatmentResults,
    compare_treatments,
    search_for_shocks,
)
from .engine.run import Run
from .population.cells import block_of
from .population.stage import converged_fits, model_values
from .solvency.stage import trend_capitals
from .table.reserve import table_reserve


def shocks_stage(run: Run) -> None:
    settings = block_of(run).shocks
    found = {
        subject: run.inline(
            search_for_shocks,
            f"Look for shock years in {subject}",
            fit=fit.fit,
            threshold=settings.threshold,
            subject=subject,
        )
        for subject, fit in converged_fits(run).items()
    }
    if not found:
        return
    for result in found.values():
        run.export("shock_years.csv", result.shocks)
    in_use = _models_in_use(run)
    untreated = sorted(_agreed_years(found, in_use) - set(settings.years))
    names = in_use or list(dict.fromkeys(subject.name for subject in found))
    compared = (
        _both_ways(run, names, untreated) if settings.compare and (untreated or settings.years) else None
    )
    run.section(
        shocks_section,
        "Report on shock years",
        found=list(found.values()),
        names=names,
        untreated=untreated,
        settings=settings,
        compared=compared,
    )


def _models_in_use(run: Run) -> list[str]:
    """The population models that the table or the capital rests on."""
    table = run.study.table
    solvency = run.study.solvency
    candidates = block_of(run).candidates()
    names = [table.model, table.projection and table.projection.model] if table else []
    names += solvency.trend.models if solvency and solvency.trend else []
    return [name for name in dict.fromkeys(names) if name and name in candidates]


def _agreed_years(found: Mapping[FitLabel, FoundShocks], in_use: list[str]) -> set[int]:
    """The years that a model in use finds in either sex. Of many candidates one may err, so half must agree."""
    shocks: set[tuple[str, int]] = set()
    searched: set[tuple[str, int]] = set()
    for subject, result in found.items():
        shocks |= {(subject.name, year) for year in result.shocks.frame()["year"]}
        searched |= {(subject.name, year) for year in result.searched.json()}
    if in_use:
        return {year for name, year in shocks if name in in_use}
    voters = Counter(year for _, year in searched)
    votes = Counter(year for _, year in shocks)
    return {year for year, count in votes.items() if 2 * count >= voters[year]}


def _both_ways(run: Run, names: list[str], untreated: list[int]) -> BothWays | str:
    """The comparison, or why there is none. It informs a choice, and must never stop the run."""
    other_way = _other_way(block_of(run).shocks, untreated)
    try:
        other = run.variant({"population.shocks": other_way})
        results = {"as_set": _results(run, names), "other": _results(other, names)}
    except GraduantError as error:
        return str(error)
    compared = run.inline(
        compare_treatments, "Compare both ways", treatment=other_way["treatment"], **results
    )
    run.export("shock_comparison.csv", compared.figures)
    return compared


def _other_way(settings: Shocks, untreated: list[int]) -> dict[str, Any]:
    """Without any years that were found, or else with the opposite of the study's treatment."""
    if untreated and settings.treatment == "fade":
        return settings.model_dump() | {"years": sorted({*settings.years, *untreated})}
    if untreated:
        return {"years": sorted({*settings.left_out, *untreated}), "treatment": "exclude"}
    return {"years": settings.years, "treatment": "keep" if settings.left_out else "exclude"}


def _results(run: Run, names: list[str]) -> TreatmentResults:
    return TreatmentResults(model_values(run, names), trend_capitals(run), table_reserve(run))
