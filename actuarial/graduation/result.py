"""A graduation, and the curve that each method hands back to make one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..experience import Experience
from ..plotting import Displayed, axes, chosen, fitted_and_crude, with_legend
from ..table import MortalityTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Curve:
    """A predictor by age and year, with its variance at a dispersion of 1."""

    eta: Floats
    variance: Floats
    parameters: float
    terms: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each term's estimate and variance."""
    lambdas: tuple[float, ...] = ()
    notes: list[str] = field(default_factory=list)
    draw: Callable[[np.random.Generator, int, float], Floats] | None = None
    """Predictors from the distribution of the estimate: a generator, how many, and the dispersion."""


def normal_draws(
    eta: Floats, root: Floats, rng: np.random.Generator, count: int, dispersion: float
) -> Floats:
    """Predictors [draw, age, year] about `eta`, whose cells have the covariance `root` times its transpose."""
    errors = rng.standard_normal((count, root.shape[1])) @ root.T
    return eta + np.sqrt(dispersion) * errors.reshape(count, *eta.shape)


@dataclass(frozen=True, eq=False, repr=False)
class Graduation(Displayed):
    """Graduated hazards by age and year, with their uncertainty and measures of fit.

    `experience` is what was fitted: central exposure, summed over the years if they were pooled, in which
    case `years` is None. `parameters` is the effective dimension. Standard errors include the dispersion.

    Attributes:
        model: The method's name.
        experience: What was fitted.
        years: The years of the columns, or None.
        mu: Graduated hazards by age and year.
        log_mu_se: The standard errors of their logarithms.
        expected: Fitted deaths by age and year.
        weights: Each cell's weight.
        deviance: The weighted deviance.
        log_likelihood: The weighted log-likelihood.
        parameters: The effective dimension.
        observations: The cells with weight.
        dispersion: The factor on the variances.
        lambdas: The smoothing parameters.
        coefficients: Each term's estimate and standard error.
        notes: Cautions about the fit.
        draw: Gives random draws of log mu.

    Examples:
        >>> from graduant.actuarial import graduate, synthetic_experience
        >>> fit = graduate(synthetic_experience().subset(years=(2019, 2019)), "gompertz")
        >>> fit.table()
        MortalityTable(gompertz, male, ages 60-99, every year)
        >>> axes = fit.plot()
    """

    model: str
    experience: Experience
    years: Ints | None
    mu: Floats
    log_mu_se: Floats
    expected: Floats
    weights: Floats
    deviance: float
    log_likelihood: float
    parameters: float
    observations: int
    dispersion: float
    lambdas: tuple[float, ...]
    coefficients: pl.DataFrame
    notes: list[str]
    draw: Callable[[np.random.Generator, int], Floats] | None = None
    """Draws of log mu [draw, age, year] from the normal distribution of its estimate, or a smoother's posterior."""

    @property
    def converged(self) -> bool:
        """Always true: a graduation that does not converge raises FitError."""
        return True

    @property
    def ages(self) -> Ints:
        return self.experience.ages

    def table(self, name: str = "") -> MortalityTable:
        """The graduated rates as a table, not yet closed."""
        self.experience.require_single_ages("A graduation's table")
        return MortalityTable(self.ages, self.years, self.mu, self.experience.sex, name or self.model)

    def to_frame(self) -> pl.DataFrame:
        """One row a cell: the table's columns, and a 95% interval for the hazard. A group has its first age."""
        by_row = MortalityTable(np.arange(len(self.ages)), self.years, self.mu, self.experience.sex)
        spread = np.exp(np.minimum(1.959964 * self.log_mu_se, 700))
        return (
            by_row.to_frame()
            .with_columns(age=np.repeat(self.ages, self.mu.shape[1]))
            .with_columns(mu_lower=(self.mu / spread).ravel(), mu_upper=(self.mu * spread).ravel())
        )

    def plot(self, years: int | Sequence[int] | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw crude and graduated hazards by age, with a 95% interval. It gives the matplotlib axes.

        Unless they were pooled, `years` chooses the years: by default the first, middle and last observed.
        """
        observed = self.experience.years
        usual = observed[[0, len(observed) // 2, -1]].tolist()
        columns = chosen(self.years, usual if years is None else years)
        ax = axes(ax, "Age", "Hazard: graduated (line) and crude (points)")
        ages = self.experience.centres
        spread = np.exp(np.minimum(1.959964 * self.log_mu_se, 700))
        for year, column in columns.items():
            mu = self.mu[:, column]
            seen = self.years is None or self.years[column] in observed
            at = 0 if self.years is None else np.searchsorted(observed, self.years[column])
            crude = self.experience.rates[:, at] if seen else np.empty(0)
            colour = fitted_and_crude(ax, ages, mu, crude, year)
            ax.fill_between(ages, mu / spread[:, column], mu * spread[:, column], color=colour, alpha=0.2)
        return with_legend(ax)

    def _figures(self) -> pl.DataFrame | None:
        return self.coefficients if self.coefficients.height else None

    def __repr__(self) -> str:
        years = "years pooled" if self.years is None else f"years {self.years[0]}-{self.years[-1]}"
        return (
            f"Graduation({self.model}, ages {self.ages[0]}-{self.ages[-1]}, {years}, "
            f"deviance {self.deviance:,.2f}, {self.parameters:.4g} parameters)"
        )
