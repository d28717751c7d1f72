"""The Cairns-Blake-Dowd models: a polynomial in age for each year, with or without cohort effects."""

from __future__ import annotations

from typing import Literal

import numpy as np

from ..arrays import Floats
from ..experience import Experience
from .cells import Cells, with_crude_rates
from .description import population_model
from .family import cohort_effect, estimate, fit_terms, period_effect
from .fit import Estimate
from .likelihood import Link, scale_of
from .solver import Problem, Term

FORMULA = "{} = kappa1(t) + kappa2(t) (x - mean x)"


@population_model("Cairns-Blake-Dowd", FORMULA, age_groups="closed")
def cbd(
    experience: Experience,
    weights: Floats,
    *,
    link: Link = "log",
    estimator: Literal["likelihood", "least_squares"] = "likelihood",
) -> Estimate:
    """k1_t + k2_t (x - mean x), by likelihood or by each year's least squares on the crude rates."""
    scale = scale_of(link)
    squares = estimator == "least_squares"
    weights, notes = with_crude_rates(experience, weights, scale) if squares else (weights, ())
    cells = Cells([experience], weights, scale)
    return estimate(
        Problem(cells, _polynomial(cells, 1), "squares" if squares else "likelihood").solve(), notes=notes
    )


@population_model("M6", FORMULA + " + gamma(t - x)")
def m6(experience: Experience, weights: Floats, *, link: Link = "log") -> Estimate:
    """CBD + g_(t-x), with g free of level and trend."""
    cells = Cells([experience], weights, scale_of(link))
    return fit_terms(cells, [*_polynomial(cells, 1), Term(cohort_effect(cells, 1))])


@population_model("M7", FORMULA + " + kappa3(t) ((x - mean x)² - var x) + gamma(t - x)")
def m7(experience: Experience, weights: Floats, *, link: Link = "log") -> Estimate:
    """M6 + k3_t ((x - mean x)^2 - var x), with g free of a quadratic."""
    cells = Cells([experience], weights, scale_of(link))
    return fit_terms(cells, [*_polynomial(cells, 2), Term(cohort_effect(cells, 2))])


def _polynomial(cells: Cells, degree: int) -> list[Term]:
    centred = cells.centres - cells.centres.mean()
    shapes = [np.ones(len(centred)), centred, centred**2 - centred.var()][: degree + 1]
    return [Term(period_effect(cells, f"kappa{n}"), by_age=shape) for n, shape in enumerate(shapes, 1)]
