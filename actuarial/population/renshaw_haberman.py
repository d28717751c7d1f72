"""Renshaw-Haberman: Lee-Carter with a cohort effect, a_x + b_x k_t + c_x g_(t-x)."""

from __future__ import annotations

from typing import Literal

import numpy as np

from ..arrays import Floats
from ..experience import Experience
from . import lee_carter
from .cells import Cells
from .family import cohort_effect, estimate
from .fit import Estimate
from .likelihood import Link, scale_of
from .solver import Effect, Problem, Solution, Term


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
    solution = _with_cohorts(solution, 1)
    if cohort_trend:
        solution = _with_cohorts(solution, 0)
    if cohort_loading == "free":
        solution = _with_cohorts(solution, 0 if cohort_trend else 1, free=True)
    mends = ["`cohort_trend: false`"] * cohort_trend + ["`cohort_loading: one`"] * (cohort_loading == "free")
    advice = f"The likelihood has a nearly flat ridge: try {' or '.join(mends)}."
    return estimate(solution, notes=[advice] if mends and not solution.converged else [])


def _with_cohorts(earlier: Solution, degree: int, free: bool = False) -> Solution:
    cells = earlier.problem.cells
    found = {effect.name: earlier.values(effect) for effect in earlier.problem.slots}
    g, ages = found.get("gamma", np.zeros(len(cells.levels["cohort"]))), len(cells.ages)
    loading = Effect("cohort_loading", "age", np.full(ages, 1 / ages), np.ones((1, ages))) if free else None
    cohorts = Term(cohort_effect(cells, degree, g * ages if free else g), loading)
    return Problem(
        cells, [*lee_carter.terms(cells, (found["alpha"], found["beta"], found["kappa"])), cohorts]
    ).solve()
