"""Renshaw-Haberman: Lee-Carter with a cohort effect, a_x + b_x k_t + c_x g_(t-x)."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from ..arrays import Floats
from ..errors import FitError
from ..experience import Experience
from . import lee_carter
from .cells import Cells
from .description import population_model
from .family import cohort_effect, estimate
from .fit import Estimate
from .likelihood import Link, scale_of
from .solver import Effect, Problem, Solution, Term


def _formula(options: Mapping[str, Any]) -> str:
    loading = "cohort_loading(x) " if options.get("cohort_loading") == "free" else ""
    return f"{lee_carter.FORMULA} + {loading}gamma(t - x)"


@population_model("Renshaw-Haberman", _formula, notes_are_warnings=True)
def renshaw_haberman(
    experience: Experience,
    weights: Floats,
    *,
    link: Link = "log",
    cohort_loading: Literal["one", "free"] = "one",
    cohort_trend: bool = True,
) -> Estimate:
    """`cohort_trend=False` holds g free of a linear trend, which removes the likelihood's nearly flat ridge.

    Each stage starts from the one before: Lee-Carter, cohort effects without a trend, then the trend and
    the loadings where they are asked for.
    """
    cells = Cells([experience], weights, scale_of(link))
    cells.require_deaths("age")
    cells.require_deaths("cohort")
    solution = Problem(cells, lee_carter.terms(cells, lee_carter.starting_values(cells))).solve()
    solution = level = _with_cohorts(cells, _values(solution), 1)
    if cohort_trend:
        solution = _with_cohorts(cells, _values(level), 0)
        if not solution.converged:
            with suppress(FitError):
                other = _with_cohorts(cells, _other_arm(cells, _values(level), _slope(solution)), 0)
                solution = other if other.converged and other.objective <= solution.objective else solution
    if cohort_loading == "free":
        solution = _with_cohorts(cells, _values(solution), 0 if cohort_trend else 1, free=True)
    fixes = ["`cohort_trend: false`"] * cohort_trend + ["`cohort_loading: one`"] * (cohort_loading == "free")
    advice = f"The likelihood has a nearly flat ridge: try {' or '.join(fixes)}."
    if not solution.converged:
        return estimate(solution, notes=[advice] if fixes else [])
    return estimate(solution, notes=_offsetting(solution, level) if cohort_trend else [])


def _offsetting(solution: Solution, level: Solution) -> list[str]:
    """Say when the optimum lies far along the ridge, where a projection is at the mercy of two opposed trends."""
    slope, usual = _slope(solution), _slope(level)
    if abs(slope - usual) <= abs(usual) / 2:
        return []
    return [
        f"k moves by {slope:.3g} a year, against {usual:.3g} with `cohort_trend: false`; a trend in the cohort "
        "effects makes up the difference. The data says little on this split, and projections depend on it."
    ]


def _slope(solution: Solution) -> float:
    return float(np.polyfit(solution.problem.cells.levels["year"], _values(solution)["kappa"], 1)[0])


def _values(solution: Solution) -> dict[str, Floats]:
    return {effect.name: solution.values(effect) for effect in solution.problem.slots}


def _with_cohorts(cells: Cells, start: dict[str, Floats], degree: int, free: bool = False) -> Solution:
    g = start.get("gamma", np.zeros(len(cells.levels["cohort"])))
    ages = len(cells.ages)
    loading = Effect("cohort_loading", "age", np.full(ages, 1 / ages), np.ones((1, ages))) if free else None
    cohorts = Term(cohort_effect(cells, degree, g * ages if free else g), loading)
    return Problem(
        cells, [*lee_carter.terms(cells, (start["alpha"], start["beta"], start["kappa"])), cohorts]
    ).solve()


def _other_arm(cells: Cells, level: dict[str, Floats], runaway: float) -> dict[str, Floats]:
    """The `level` fit moved along the ridge, to a trend in k ten times as steep and opposed to the `runaway` one.

    Along the ridge, ever steeper trends in k and g cancel while b flattens. The two arms meet at infinity,
    so a search that runs off along one is heading for an optimum that lies on the other.
    """
    years = cells.levels["year"]
    cohorts = cells.levels["cohort"]
    ages = cells.ages
    slope = np.polyfit(years, level["kappa"], 1)[0]
    wanted = -10 * np.sign(runaway) * abs(slope)
    flat = 1 / len(ages)
    turn = slope - wanted
    return {
        "alpha": level["alpha"] + turn * flat * (ages + cohorts.mean() - years.mean()),
        "beta": flat + (level["beta"] - flat) * slope / wanted,
        "kappa": level["kappa"] - turn * (years - years.mean()),
        "gamma": level["gamma"] + turn * flat * (cohorts - cohorts.mean()),
    }
