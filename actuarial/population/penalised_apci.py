"""APCI with a penalty on each of its effects, so that the latest improvements are smooth enough to project from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..experience import Experience
from .cells import Axis, Cells
from .description import population_model
from .fit import Estimate, coefficient_frame
from .solver import Effect, Problem, Term, free_of_polynomial
from .surface import Surface
from .weights import birth_years, year_weights

USUAL_SMOOTHING = {"alpha": 7.0, "beta": 9.0, "kappa": 7.0, "gamma": 7.0}
# About those of one sex in England and Wales, for which the usual smoothing was set.
USUAL_DEATHS = 250_000


@dataclass(frozen=True, eq=False, kw_only=True)
class PenalisedApci(Surface):
    """alpha_x + beta_x (t - mean t) + kappa_t + gamma_(t-x).

    The smooth kappa is not offered as a period index: a time series of it would have almost no volatility.
    """

    alpha: Floats
    beta: Floats
    kappa: Floats
    gamma: Floats

    @property
    def extrapolates(self) -> bool:
        return False

    def predictor(self, years: Ints, period: Floats, cohort: Floats | None, clock: Floats) -> Floats:
        by_age = self.alpha[:, None] + self.beta[:, None] * (years - self.years.mean())
        by_cohort = self.gamma[birth_years(self.ages, years) - self.cohorts[0]]
        return by_age + self.kappa[years - self.years[0]] + by_cohort

    def improvements(self, year: int) -> tuple[Floats, Floats]:
        """The fall in log mu into a fitted year, by age: its age-period part, and its cohort part."""
        column = year - self.years[0]
        cohort = year - self.ages - self.cohorts[0]
        if column < 1:
            raise InputError(
                f"{year} is the first fitted year, and has no improvement. Choose a later base year."
            )
        by_period = -self.beta + self.kappa[column - 1] - self.kappa[column]
        return by_period, self.gamma[cohort - 1] - self.gamma[cohort]


@population_model(
    "Penalised APCI",
    "{} = alpha(x) + beta(x) (t - mean t) + kappa(t) + gamma(t - x)",
    notes_are_warnings=True,
)
def penalised_apci(
    experience: Experience, weights: Floats, *, smoothing: Mapping[str, float] | None = None
) -> Estimate:
    """Minimise the deviance plus 10^S times the squared differences of each effect, under APCI's constraints.

    `smoothing` holds S for any of alpha, beta, kappa and gamma. Their differences are of orders 3, 3, 2 and 3.
    """
    powers = USUAL_SMOOTHING | dict(smoothing or {})
    if powers.keys() != USUAL_SMOOTHING.keys():
        raise InputError(f"`smoothing` takes the keys {', '.join(USUAL_SMOOTHING)}. Remove the others.")
    cells = Cells([experience], weights, "log_mu")
    ages, years = cells.ages, cells.years
    labels = {"age": ages, "year": years, "cohort": np.arange(years[0] - ages[-1], years[-1] - ages[0] + 1)}

    def effect(name: str, axis: Axis, order: int, free_of: int | None = None) -> Effect:
        # Every age, year and cohort has a parameter. The penalty alone settles those without weight.
        identity = np.eye(len(labels[axis]))
        weighted = cells.levels[axis]
        differences = np.diff(identity, order, axis=0)
        return Effect(
            name,
            axis,
            constraints=None if free_of is None else free_of_polynomial(weighted.astype(float), free_of),
            basis=identity[weighted - labels[axis][0]],
            penalty=10 ** powers[name] * differences.T @ differences,
        )

    alpha, beta = effect("alpha", "age", 3), effect("beta", "age", 3)
    kappa, gamma = effect("kappa", "year", 2, free_of=1), effect("gamma", "cohort", 3, free_of=2)
    problem = Problem(
        cells, [Term(alpha), Term(beta, by_year=years - years.mean()), Term(kappa), Term(gamma)]
    )
    solution = problem.solve()
    values: dict[str, Any] = {each.name: solution.theta[slot] for each, slot in problem.slots.items()}
    errors = np.sqrt(np.abs(solution.metric.variances()))
    terms = coefficient_frame(
        (each.name, labels[each.axis], values[each.name], errors[slot])
        for each, slot in problem.slots.items()
    )
    surface = PenalisedApci(
        ages=ages, years=years, scale="log_mu", period=np.zeros((0, len(years))), **values
    )
    yearly_deaths = float(cells.weights @ cells.deaths / year_weights(weights).sum())
    notes = () if smoothing else _size_notes(yearly_deaths)
    return Estimate(surface, solution.dimension(), terms, solution.converged, notes)


def _size_notes(yearly_deaths: float) -> tuple[str, ...]:
    if yearly_deaths > USUAL_DEATHS / 3:
        return ()
    return (
        f"The default smoothing suits some {USUAL_DEATHS:,} deaths a year, and these cells have {yearly_deaths:,.0f}, "
        f"so the fit is slower to follow recent years. For the same response, lower each `smoothing` by "
        f"{np.log10(USUAL_DEATHS / yearly_deaths):.1f}.",
    )
