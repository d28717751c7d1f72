"""A law fitted to lifetimes: its estimates, their uncertainty, and the rates that follow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice, product
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy import special

from ..arrays import Floats, Ints
from ..errors import FitError, InputError
from ..lives import Lives, Spans
from ..plotting import Displayed, axes, literal, with_legend
from ..table import MortalityTable
from .model import SEASON_TERMS, Placed, SurvivalModel, lifelines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Z95 = float(special.ndtri(0.975))


def coefficient_frame(terms: list[str], estimates: Floats, covariance: Floats) -> pl.DataFrame:
    """term, estimate, standard_error, the 95% interval (lower, upper), and the Wald test of zero (p_value)."""
    errors = np.sqrt(np.diag(covariance))
    return pl.DataFrame(
        {
            "term": terms,
            "estimate": estimates,
            "standard_error": errors,
            "lower": estimates - Z95 * errors,
            "upper": estimates + Z95 * errors,
            "p_value": 2 * special.ndtr(-np.abs(estimates / errors)),
        }
    )


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalFit(Displayed):
    """`parameters` are as the model holds them, about a central age; `estimates` are as reported, from age 0.

    Risk factors are given by keyword, as in `fit.hazard(70, sex="male")`.

    Attributes:
        model: The law and its terms.
        parameters: The estimates as the model holds them.
        parameter_covariance: Their covariance.
        log_likelihood: At the estimates.
        lives: How many lives were fitted.
        deaths: How many of them died.
        ages: The first and last age observed.
        years: The first and last year observed, if the lives are dated.
        iterations: Newton's steps to convergence.
        notes: Cautions about the fit.

    Examples:
        >>> from graduant.actuarial import fit_law, synthetic_lives
        >>> fit = fit_law(synthetic_lives(), "gompertz", level="sex")
        >>> round(float(fit.hazard(80, sex="male")), 2)
        0.05
        >>> len(fit.plot().lines)
        2
    """

    model: SurvivalModel
    parameters: Floats
    parameter_covariance: Floats
    log_likelihood: float
    lives: int
    deaths: int
    ages: tuple[int, int]
    years: tuple[int, int] | None
    iterations: int
    notes: list[str]

    @property
    def converged(self) -> bool:
        """Always true: a fit that does not converge raises FitError."""
        return True

    @property
    def terms(self) -> list[str]:
        return self.model.terms

    @property
    def estimates(self) -> Floats:
        return self.model.reporting @ self.parameters

    @property
    def covariance(self) -> Floats:
        """The inverse of the observed information, for `estimates`."""
        return self.model.reporting @ self.parameter_covariance @ self.model.reporting.T

    @property
    def aic(self) -> float:
        return 2 * (len(self.terms) - self.log_likelihood)

    def coefficients(self) -> pl.DataFrame:
        """One row a term: term, estimate, standard_error, lower, upper (95%) and p_value."""
        # Zero is no hypothesis of interest for a level or for a logarithm.
        untested = pl.col("term").is_in([self.model.law.level_term, "old_level", *self.model.logarithms])
        frame = coefficient_frame(self.terms, self.estimates, self.covariance)
        return frame.with_columns(p_value=pl.when(~untested).then("p_value"))

    def seasonal_peak(self) -> tuple[float, float] | None:
        """The wave's amplitude on the level, and the share of the year gone at its peak."""
        if not self.model.season:
            return None
        cosine, sine = (self.parameters[self.terms.index(term)] for term in SEASON_TERMS)
        return float(np.hypot(cosine, sine)), float(np.arctan2(sine, cosine) / (2 * np.pi) % 1)

    def level_by_time(self, times: Floats) -> tuple[Floats, Floats]:
        """The spline in calendar time less the level that a table takes, in log mu, and its standard error."""
        spline = self.model.spline
        assert spline
        places = [self.terms.index(term) for term in spline.terms]
        contrasts = spline.columns(times).T - spline.table_mean
        variances = ((contrasts @ self.parameter_covariance[np.ix_(places, places)]) * contrasts).sum(axis=1)
        return contrasts @ self.parameters[places], np.sqrt(variances)

    def expected(self, lives: Lives) -> Floats:
        """The deaths expected in each spell: H from its entry to its exit."""
        return _sound(Placed(self.model, lives).integrated(lives.spans(), self.parameters), lives.entry)

    def hazard(
        self,
        age: ArrayLike,
        /,
        *,
        year: ArrayLike | None = None,
        duration: ArrayLike | None = None,
        **factors: Any,
    ) -> Floats:
        """mu at exact ages, in a decimal calendar year and at a duration (by default ultimate).

        Without a year, a spline in calendar time is at the level that a table takes.
        """
        placed, shape = self._placed(age, age, year, duration, factors)
        lines = placed.lives.spans()
        return _sound(placed.points(lines.row, lines.start).values(self.parameters), lines.start).reshape(
            shape
        )

    def integrated_hazard(
        self,
        from_age: ArrayLike,
        to_age: ArrayLike,
        /,
        *,
        year: ArrayLike | None = None,
        duration: ArrayLike | None = None,
        **factors: Any,
    ) -> Floats:
        """H between exact ages, for a life whose year and duration at `from_age` are given."""
        placed, shape = self._placed(from_age, to_age, year, duration, factors)
        return self.expected(placed.lives).reshape(shape)

    def _placed(
        self, start: Any, stop: Any, year: Any, duration: Any, factors: dict[str, Any]
    ) -> tuple[Placed, tuple[int, ...]]:
        if year is None and (self.model.trend or self.model.season):
            raise InputError("This model changes with calendar time. Say which year.")
        model = self.model.for_table if year is None else self.model
        given = np.broadcast_arrays(
            start, stop, 0 if year is None else year, 1e3 if duration is None else duration
        )
        start, stop, year, duration = (np.ravel(values).astype(float) for values in given)
        if not np.all((start >= 0) & (stop >= start) & (duration >= 0)):
            raise InputError(
                "Ages and durations cannot be negative or missing, and ages must not run backwards."
            )
        lines = lifelines(self._group(factors), np.zeros(len(start), np.int64), start, stop, year, duration)
        return Placed(model, lines), given[0].shape

    def _group(self, factors: dict[str, Any]) -> pl.DataFrame:
        if set(factors) - {"sex"} != set(self.model.needs) - {"sex"} or set(self.model.needs) - set(factors):
            raise InputError(
                f"Give one value for each of the model's risk factors ({', '.join(self.model.needs) or 'none'}); "
                f"given: {', '.join(factors) or 'none'}."
            )
        return pl.DataFrame({name: [value] for name, value in factors.items()})

    def cell_hazards(
        self,
        groups: pl.DataFrame,
        ages: Ints,
        years: Ints | None,
        duration: int | None = None,
        parameters: Floats | None = None,
    ) -> Floats:
        """H(x+1) - H(x) by row of `groups`, age and year; and first by row of `parameters`, if it has several."""
        # Without a trend every year is the same, and so is worked out once.
        times = years if years is not None and self.model.trend else np.zeros(1)
        shape = (max(groups.height, 1), len(ages), len(times))
        group, age, year = np.indices(shape).reshape(3, -1)
        lines = lifelines(groups, group, ages[age], ages[age] + 1, times[year], duration)
        parameters = self.parameters if parameters is None else parameters
        with np.errstate(all="ignore"):
            mu = _sound(
                Placed(self.model.for_table, lines).integrated(lines.spans(), parameters), lines.entry
            )
        return np.repeat(
            mu.reshape(*mu.shape[:-1], *shape), 1 if years is None else len(years) // len(times), -1
        )

    def table(
        self, ages: tuple[int, int] | None = None, years: tuple[int, int] | None = None, **factors: Any
    ) -> MortalityTable:
        """One risk group's table, not yet closed. The inclusive ranges default to those observed."""
        group = self._group(factors)
        period = (years or self.years) if self.model.trend else None
        rows = inclusive(ages or self.ages)
        columns = None if period is None else inclusive(period)
        mu, *select = (
            self.cell_hazards(group, rows, columns, d)[0] for d in (None, *range(self.model.selection))
        )
        layers = np.stack(select, axis=-1) if select else None
        return MortalityTable(rows, columns, mu, factors.get("sex"), self.model.name, layers)

    @property
    def root(self) -> Floats:
        """The Cholesky factor of `parameter_covariance`."""
        errors = np.sqrt(np.diag(self.parameter_covariance))
        correlation = self.parameter_covariance / np.outer(errors, errors)
        return errors[:, None] * np.linalg.cholesky(correlation).astype(float)

    def integrator(self, lives: Lives) -> Callable[[Spans], Floats]:
        """What gives H over spans of these lives."""
        integrate = Placed(self.model, lives).integrator(self.parameters)
        return lambda spans: _sound(integrate(spans), spans.start)

    def draws(self, generator: np.random.Generator, count: int) -> Floats:
        """Rows of `parameters` from the normal distribution of their estimator."""
        errors = np.sqrt(np.diag(self.parameter_covariance))
        for term in self.model.law.logarithms:
            if (error := errors[self.terms.index(term)]) > 1:
                raise FitError(
                    f"The term {term} has a standard error of {error:.2g} on a log scale, so normal draws of it "
                    "would overstate the risk many times. Use a law without it."
                )
        return self.parameters + generator.standard_normal((count, len(errors))) @ self.root.T

    def to_json(self) -> dict[str, Any]:
        """Plain values from which `from_json` rebuilds the fit."""
        arrays = {key: getattr(self, key).tolist() for key in ("parameters", "parameter_covariance")}
        return vars(self) | arrays | {"model": self.model.to_json()}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> SurvivalFit:
        rebuilt: dict[str, Any] = {
            key: np.array(saved[key]) for key in ("parameters", "parameter_covariance")
        }
        rebuilt |= {key: saved[key] and tuple(saved[key]) for key in ("ages", "years")}
        rebuilt["model"] = SurvivalModel.from_json(saved["model"])
        return cls(**saved | rebuilt)

    def plot(self, *, year: float | None = None, ax: Axes | None = None, **factors: Any) -> Axes:
        """Draw the ultimate hazard over the ages observed. It gives the matplotlib axes.

        There is a line for each combination of the factors that are not given, up to twelve. A numeric risk factor
        must be given. With a trend or a season, `year` is by default the last observed.
        """
        variables = (*self.model.level.variables, *self.model.slope.variables)
        free = {each.name: each.levels for each in variables if each.levels and each.name not in factors}
        if numeric := [name for name in self.model.needs if name not in free | factors]:
            raise InputError(f"Say at which {numeric[0]} to draw the hazard, as in plot({numeric[0]}=...).")
        if year is None and self.years and (self.model.trend or self.model.season):
            year = self.years[1]
        ages = np.linspace(self.ages[0], self.ages[1] + 1, 100)
        ax = axes(ax, "Age", "Hazard" if year is None else f"Hazard in {year:g}")
        for levels in islice(product(*free.values()), 12):
            group = dict(zip(free, levels, strict=True)) | factors
            label = ", ".join(f"{name} {level}" for name, level in group.items())
            ax.plot(ages, self.hazard(ages, year=year, **group), label=literal(label))
        return with_legend(ax)

    def _figures(self) -> pl.DataFrame:
        return self.coefficients()

    def __repr__(self) -> str:
        return (
            f"SurvivalFit({self.model.name}, {len(self.terms)} parameters, {self.lives:,} lives, "
            f"{self.deaths:,} deaths, log-likelihood {self.log_likelihood:,.2f})"
        )


def inclusive(bounds: tuple[int, int]) -> Ints:
    return np.arange(bounds[0], bounds[1] + 1)


def _sound(hazards: Floats, ages: Floats) -> Floats:
    if (wrong := ~np.isfinite(hazards)).any():
        age = ages[wrong.reshape(-1, len(ages)).any(axis=0)][0]
        raise FitError(
            f"The fitted law gives a hazard that is negative or without bound at age {age:g}. "
            "Keep to the ages observed, or use a law with fewer terms."
        )
    return hazards
