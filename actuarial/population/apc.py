"""The age-period-cohort model, and its version with an improvement rate for each age."""

from __future__ import annotations

from ..arrays import Floats
from ..experience import Experience
from .cells import Cells
from .description import population_model
from .family import cohort_effect, fit_terms, period_effect
from .fit import Estimate
from .likelihood import Link, scale_of
from .solver import Effect, Term


@population_model("Age-period-cohort", "{} = alpha(x) + kappa(t) + gamma(t - x)")
def apc(experience: Experience, weights: Floats, *, link: Link = "log") -> Estimate:
    """a_x + k_t + g_(t-x), with k free of level and g of level and trend."""
    cells = Cells([experience], weights, scale_of(link))
    cells.require_deaths("age")
    effects = Effect("alpha", "age"), period_effect(cells, "kappa", 0), cohort_effect(cells, 1)
    return fit_terms(cells, [Term(effect) for effect in effects])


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
