"""A population model fitted to one experience."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ..arrays import Bools, Floats
from ..errors import FitError
from ..experience import Experience
from ..plotting import Displayed, axes, chosen, fitted_and_crude, with_legend
from ..table import MortalityTable
from .likelihood import on_scale, to_hazard, to_rate, unit_deviances, unit_log_likelihoods
from .single_ages import SingleAges
from .solver import Solution
from .surface import Surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Refit = Callable[[Floats], list[Surface | None]]
Terms = pl.DataFrame | partial[pl.DataFrame]
"""The coefficients, or how to get them: standard errors are a quarter of a fit, and no refit reads them."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a model's function returns. `refit` takes deaths [replicate, age, year] and refits them at once.

    `solution` is the solver's, wherever there is a `refit`. `pooled` is the experience that was fitted, if
    the model first added the years together.
    """

    surface: Surface
    parameters: float
    terms: Terms
    converged: bool = True
    notes: tuple[str, ...] = ()
    refit: Refit | None = None
    solution: Solution | None = None
    pooled: Experience | None = None

    @property
    def coefficients(self) -> pl.DataFrame:
        return _frame(self.terms)


def _frame(terms: Terms) -> pl.DataFrame:
    return terms if isinstance(terms, pl.DataFrame) else terms()


def coefficient_frame(effects: Iterable[tuple[str, Iterable[Any] | None, Any, Any]]) -> pl.DataFrame:
    """Rows of term, estimate and standard_error, from (name, labels or None, estimates, errors or None)."""
    terms, estimates, errors = [], [], []
    for name, labels, values, spread in effects:
        terms += [name] if labels is None else [f"{name}[{label}]" for label in np.asarray(labels).tolist()]
        estimates.append(np.atleast_1d(values))
        errors.append(np.full(len(estimates[-1]), np.nan) if spread is None else np.atleast_1d(spread))
    return pl.DataFrame(
        [
            pl.Series("term", terms, dtype=pl.String),
            pl.Series("estimate", np.concatenate(estimates, dtype=float), nan_to_null=True),
            pl.Series("standard_error", np.concatenate(errors, dtype=float), nan_to_null=True),
        ]
    )


@dataclass(frozen=True, eq=False, repr=False)
class PopulationFit(Displayed):
    """Estimates, their uncertainty, diagnostics, and whether the fit converged.

    `weights` are 0 in cells that took no part. `parameters` counts the free parameters, or is the
    effective dimension of a penalised fit. Deviance and likelihood are binomial for a logit model and
    Poisson for any other, whatever the estimator.

    Attributes:
        model: The model's name.
        experience: What was fitted.
        weights: Each cell's weight.
        surface: The fitted predictor and its parts.
        parameters: The number of free parameters.
        terms: The estimates behind `coefficients`.
        converged: Whether the fit can be built on.
        notes: Cautions about the fit.
        options: The model's own settings.

    Examples:
        >>> from graduant.actuarial import fit_population, synthetic_experience
        >>> fit = fit_population(synthetic_experience(), "cbd")
        >>> fit.mu.shape
        (40, 30)
        >>> axes = fit.plot([1990, 2019])
    """

    model: str
    experience: Experience
    weights: Floats
    surface: Surface
    parameters: float
    terms: Terms
    converged: bool
    notes: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def coefficients(self) -> pl.DataFrame:
        """Each term's estimate and standard error."""
        return _frame(self.terms)

    @cached_property
    def mu(self) -> Floats:
        """Fitted hazards by age and year."""
        return to_hazard(self.surface.fitted_predictor(), self.surface.scale)

    @cached_property
    def exposure(self) -> Floats:
        """The exposure in the likelihood: central for a model of log mu, otherwise initial."""
        return on_scale(self.experience, self.surface.scale).exposure

    @cached_property
    def expected(self) -> Floats:
        """Fitted deaths by age and year."""
        return self.exposure * to_rate(self.surface.fitted_predictor(), self.surface.scale)

    @property
    def used(self) -> Bools:
        """The cells with weight."""
        return self.weights > 0

    def _by_cell(self, measure: Callable[..., Floats]) -> Floats:
        used = self.used
        cells = self.experience.deaths[used], self.expected[used], self.exposure[used]
        return self.weights[used] * measure(*cells, self.surface.scale)

    @property
    def deviance(self) -> float:
        """The weighted deviance."""
        return float(self._by_cell(unit_deviances).sum())

    @property
    def log_likelihood(self) -> float:
        """The weighted log-likelihood, with its constant."""
        return float(self._by_cell(unit_log_likelihoods).sum())

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian criterion, with the sum of the weights as the number of cells."""
        return float(np.log(self.weights.sum())) * self.parameters - 2 * self.log_likelihood

    @property
    def dispersion(self) -> float:
        """Deviance over residual degrees of freedom: near 1 when only chance is left; NaN if none remain."""
        freedom = float(self.weights.sum()) - self.parameters
        return self.deviance / freedom if freedom > 0 else np.nan

    @property
    def residuals(self) -> Floats:
        """Weighted deviance residuals by age and year; NaN in cells without weight."""
        result = np.full(self.weights.shape, np.nan)
        result[self.used] = np.sqrt(np.maximum(self._by_cell(unit_deviances), 0))
        return result * np.sign(self.experience.deaths - self.expected)

    def to_frame(self) -> pl.DataFrame:
        """One row a cell: sex, age, year, deaths, exposure, weight, observed and fitted hazard, and residual."""
        central = self.experience.as_kind("central")
        cells = {
            "weight": self.weights,
            "observed": central.rates,
            "fitted": self.mu,
            "residual": self.residuals,
        }
        return (
            central.to_frame()
            .with_columns(**{name: each.ravel() for name, each in cells.items()})
            .fill_nan(None)
        )

    def require_converged(self) -> None:
        """Refuse to build on a fit that cannot be trusted."""
        if not self.converged:
            raise FitError(" ".join([f"The {self.model} fit did not converge.", *self.notes]))

    @cached_property
    def single_ages(self) -> SingleAges:
        """How rates of the fitted ages, which may be groups, become those of single ages."""
        return SingleAges.between(self.experience, self.mu[:, -1])

    def table(self) -> MortalityTable:
        """The fitted years as a table by single age, not closed."""
        self.require_converged()
        single = self.single_ages
        return MortalityTable(
            single.ages, self.surface.years, single.of(self.mu), self.experience.sex, self.model
        )

    def plot(self, years: int | Sequence[int] | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw crude and fitted hazards by age, in `years` or else the first, middle and last. It gives the axes."""
        columns = chosen(self.experience.years, years)
        ax = axes(ax, "Age", "Hazard: fitted (line) and crude (points)")
        crude = self.experience.as_kind("central").rates
        for year, column in columns.items():
            fitted_and_crude(ax, self.experience.centres, self.mu[:, column], crude[:, column], year)
        return with_legend(ax)

    def _figures(self) -> pl.DataFrame:
        measures = ("deviance", "parameters", "dispersion", "aic", "bic")
        return pl.DataFrame({name: [float(getattr(self, name))] for name in measures})

    def __repr__(self) -> str:
        ages, years = self.surface.ages, self.surface.years
        return (
            f"PopulationFit({self.model}, {self.experience.sex or 'all'}, ages {ages[0]}-{ages[-1]}, years "
            f"{years[0]}-{years[-1]}, deviance {self.deviance:,.1f}, {self.parameters:.4g} parameters"
            f"{'' if self.converged else ', NOT CONVERGED'})"
        )
