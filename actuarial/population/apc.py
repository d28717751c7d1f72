"""The age-period-cohort model, and its versions with a smooth age effect and with an improvement rate for each age."""

from __future__ import annotations

from ..arrays import Floats
from ..experience import Experience
from .cells import Cells
from .description import population_model
from .family import cohort_effect, fit_terms, period_effect
from .fit import Estimate
from .likelihood import Link, scale_of
from .smoothing import Criterion, smoothed
from .solver import Effect, Problem, Term

FORMULA = "{} = alpha(x) + kappa(t) + gamma(t - x)"


@population_model("Age-period-cohort", FORMULA)
def apc(experience: Experience, weights: Floats, *, link: Link = "log") -> Estimate:
    """a_x + k_t + g_(t-x), with k free of level and g of level and trend."""
    cells = Cells([experience], weights, scale_of(link))
    return fit_terms(cells, _terms(cells))


@population_model("Age-period-cohort with a P-spline across ages", FORMULA)
def smoothed_apc(
    experience: Experience,
    weights: Floats,
    *,
    link: Link = "log",
    intervals: int | None = None,
    lambdas: float | None = None,
    criterion: Criterion = "bic",
) -> Estimate:
    """APC with a as a penalised cubic spline. A line is not penalised, so the constraints do not change the fit."""
    cells = Cells([experience], weights, scale_of(link))
    return smoothed(Problem(cells, _terms(cells)).solve(), ["alpha"], intervals, lambdas, criterion)


def _terms(cells: Cells) -> list[Term]:
    cells.require_deaths("age")
    return [
        Term(Effect("alpha", "age")),
        Term(period_effect(cells, "kappa", 0)),
        Term(cohort_effect(cells, 1)),
    ]


@population_model(
    "Age-period-cohort with improvements", "{} = alpha(x) + beta(x) (t - mean t) + kappa(t) + gamma(t - x)"
)
def apci(experience: Experience, weights: Floats, *, link: Link = "log") -> Estimate:
    """a_x + b_x (t - mean t) + k_t + g_(t-x), with k free of a line and g of a quadratic."""
    cells = Cells([experience], weights, scale_of(link))
    cells.require_deaths("age")
    effects = Effect("alpha", "age"), period_effect(cells, "kappa", 1), cohort_effect(cells, 2)
    trend = Term(Effect("beta", "age"), by_year=cells.years - cells.years.mean())
    return fit_terms(cells, [*map(Term, effects), trend])
