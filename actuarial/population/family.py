"""From the solver's answer to a surface, for any member of the age-period-cohort family."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from ..arrays import Floats
from .cells import Cells
from .fit import Estimate, coefficient_frame
from .refits import refit_many
from .solver import Effect, Problem, Solution, Term, free_of_polynomial
from .surface import AgePeriodCohort, Surface


def period_effect(cells: Cells, name: str, degree: int | None = None, start: Floats | None = None) -> Effect:
    """An index by year, free of a polynomial of this degree."""
    cells.require_deaths("year")
    years = cells.levels["year"].astype(float)
    return Effect(name, "year", start, None if degree is None else free_of_polynomial(years, degree))


def cohort_effect(cells: Cells, degree: int, start: Floats | None = None) -> Effect:
    """An effect by year of birth, free of a polynomial of this degree."""
    cells.require_deaths("cohort")
    return Effect("gamma", "cohort", start, free_of_polynomial(cells.levels["cohort"].astype(float), degree))


def estimate(solution: Solution, *, notes: Sequence[str] = (), group: int = 0) -> Estimate:
    """The surface of one group, with standard errors where the fit was by likelihood."""
    problem = solution.problem
    cells = solution.problem.cells
    by_likelihood = problem.loss == "likelihood"
    if not solution.converged:
        notes = [*notes, f"The solver stopped after {solution.steps} steps without reaching a maximum."]

    def refit(deaths: Floats) -> list[Surface | None]:
        theta, converged = refit_many(
            solution, deaths.reshape(len(deaths), -1).compress(cells.used.ravel(), 1)
        )
        return [
            each if good else None for each, good in zip(surfaces(problem, theta, 0), converged, strict=True)
        ]

    alone = len(cells.used) == 1
    return Estimate(
        surfaces(problem, solution.theta[None], group)[0],
        solution.dimension(None if alone else (cells.of("group") == group).astype(float)),
        partial(_coefficients, solution),
        solution.converged,
        tuple(notes),
        refit if by_likelihood and alone else None,
        solution if by_likelihood and alone else None,
    )


def _coefficients(solution: Solution) -> pl.DataFrame:
    problem = solution.problem
    errors = solution.standard_errors() if problem.loss == "likelihood" and solution.converged else {}
    return coefficient_frame(
        (each.name, problem.cells.levels[each.axis], solution.values(each), errors.get(each))
        for each in sorted(problem.slots, key=lambda each: each.name)
    )


def fit_terms(cells: Cells, terms: Sequence[Term]) -> Estimate:
    """Fit a predictor by likelihood."""
    return estimate(Problem(cells, terms).solve())


def surfaces(problem: Problem, theta: Floats, group: int) -> list[AgePeriodCohort]:
    """One surface for each row of parameters. Terms are told apart by their axis and their loading."""
    cells = problem.cells
    count = len(theta)
    ages, years = cells.ages, cells.years
    level = np.zeros((count, len(ages)))
    slope = None
    cohort = None
    cohort_loading = None
    degree = 0
    names, period, loadings = [], [], []

    def on(effect: Effect, length: int) -> Floats:
        values = np.full((count, length), np.nan)
        values[:, cells.places[effect.axis]] = problem.values(effect, theta.T).T
        return values

    for term in problem.terms:
        effect = term.effect
        loading = on(term.loading, len(ages)) if term.loading else None
        if effect.axis == "group":
            level += on(effect, len(cells.used))[:, [group]]
        elif effect.axis == "age" and term.by_year is not None:
            slope = on(effect, len(ages))
        elif effect.axis == "age":
            level += on(effect, len(ages))
        elif effect.axis == "year":
            names.append(effect.name)
            period.append(on(effect, len(years)))
            known = np.ones(len(ages)) if term.by_age is None else term.by_age
            loadings.append(np.broadcast_to(known, level.shape) if loading is None else loading)
        else:
            cohort = on(effect, len(ages) + len(years) - 1)
            cohort_loading = loading
            degree = 0 if effect.constraints is None else len(effect.constraints) - 1
    indices, loaded = np.stack(period, axis=1), np.stack(loadings, axis=2)
    return [
        AgePeriodCohort(
            ages=ages,
            years=years,
            scale=cells.scale,
            period=indices[row],
            index_names=tuple(names),
            cohort=None if cohort is None else cohort[row],
            level=level[row],
            loadings=loaded[row],
            slope=None if slope is None else slope[row],
            cohort_loading=None if cohort_loading is None else cohort_loading[row],
            cohort_degree=degree,
        )
        for row in range(count)
    ]
