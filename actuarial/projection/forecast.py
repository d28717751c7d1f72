"""Project a fit: its central table, and simulated tables around it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ..arrays import Floats
from ..errors import FitError, InputError
from ..plotting import Displayed, axes, chosen, fitted_and_crude, with_legend
from ..population.bootstrap import Bootstrap, bootstrap
from ..population.fit import PopulationFit
from ..population.li_lee import LiLee
from ..population.likelihood import on_scale, to_hazard, to_predictor, to_rate
from ..population.models import fit_population
from ..population.penalised_apci import PenalisedApci
from ..population.surface import AgePeriodCohort, Surface
from ..population.weights import cohort_weights, year_weights
from ..table import MortalityTable
from .arima import Arima
from .assumptions import Assumptions
from .coherent import CoherentIndices, System, require_reverting
from .convergence import CmiStyle, Convergence
from .improvements import History, Improvement
from .indices import Indices, square_root
from .time_series import fit_arima
from .wandering import Wander

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLOCK = 100
MOST_FAILED_REFITS = 0.1


def project(
    fit: PopulationFit, last_year: int, assumptions: Assumptions | None = None, /, **settings: Any
) -> Projection:
    """Project to `last_year`. The settings are those of `Assumptions`; by default, a random walk with drift.

    Args:
        fit: A fit that converged.
        last_year: The last year to project.
        assumptions: The `assumptions` of another projection, in place of the settings.
        **settings: Keys of a study's `population.projection`, such as `method`, `jump_off` and `drift_years`.

    Examples:
        >>> from graduant.actuarial import fit_population, project, synthetic_experience
        >>> project(fit_population(synthetic_experience()), 2060, jump_off="observed").table()
        MortalityTable(lee_carter, male, ages 60-99, years 1990-2060)
    """
    return Projection(fit, last_year, replace(assumptions or Assumptions(), **settings))


class Projection(Displayed):
    """A fit carried on to a last year. Its arrays cover the fitted years and then the projected ones.

    They are by the fitted `ages`, which may be groups; `table` has single ages.

    `period` and `cohort` are the forecasts of the indices, where the model and the method have them.
    `lost` is the years of trend that damping has taken away by each year. `failed_refits` counts the bootstrap
    refits that the latest simulation lost. A projection that updates an `earlier` one keeps that one's ARIMA
    orders, and carries on its straightening.

    Attributes:
        fit: The fit that is projected.
        last_year: The last projected year.
        assumptions: The settings that `project` was given.
        earlier: The projection that this one updates, if any.

    Examples:
        >>> from graduant.actuarial import fit_population, project, synthetic_experience
        >>> projection = project(fit_population(synthetic_experience()), 2040)
        >>> projection.simulate(100, seed=1).shape
        (100, 40, 51)
        >>> axes = projection.plot([65, 85])
    """

    def __init__(
        self, fit: PopulationFit, last_year: int, assumptions: Assumptions, earlier: Projection | None = None
    ) -> None:
        fit.require_converged()
        fitted = fit.surface.years
        if last_year < fitted[-1]:
            raise InputError(
                f"The projection ends in {last_year}, before the last fitted year, {fitted[-1]}."
            )
        self.fit = fit
        self.assumptions = assumptions
        self.method = assumptions.method_for(fit.surface)
        if assumptions.straightening or assumptions.converge:
            fit.experience.require_single_ages(
                "Straightening" if assumptions.straightening else "Convergence"
            )
        self.ages = fit.surface.ages
        self.years = np.arange(fitted[0], last_year + 1)
        self.weights = np.where(np.isfinite(fit.surface.period).all(axis=0), year_weights(fit.weights), 0)
        # Years known only by their total of deaths have an index, though no cell of theirs was observed.
        self.weights[np.isin(fitted, list(fit.options.get("total_deaths") or ()))] = 1
        self.weights /= self.weights.max()
        self.base_year = int(fitted[self.weights == 1][-1])
        self.surface = fit.surface
        self.period: Indices | None = None
        self.cohort: Indices | None = None
        self.straightened: tuple[tuple[int, int], Floats] | None = None
        self._straightened_from: int = earlier._straightened_from if earlier else int(fitted[-1])
        self.failed_refits = 0
        self.lost = np.zeros(len(self.years))
        if isinstance(self.method, Improvement):
            self.base_year = self.method.base_year or self.base_year
            if self.base_year not in fitted:
                raise InputError(
                    f"The base year {self.base_year} is outside the fitted {fitted[0]}-{fitted[-1]}."
                )
            return
        if assumptions.damping:
            slowed = 1 - assumptions.damping.factors(self.years, int(fitted[-1]))
            self.lost = np.cumsum(slowed * (self.years > fitted[self.weights > 0][-1]))
        self.surface = fit.surface.extended(fit.experience, fit.weights, last_year)
        if assumptions.bootstrap and self.surface is not fit.surface:
            raise InputError(
                "A penalty's fan comes from its own covariance; refits would miss how it widens with time. "
                "Remove `bootstrap`."
            )
        if self.method != "trend":
            self._fit_series(earlier)

    def _fit_series(self, earlier: Projection | None) -> None:
        given = self.assumptions
        horizon = len(self.years) - len(self.surface.years)
        windows = self._window(given.drift_years), self._window(given.volatility_years)
        if isinstance(self.surface, LiLee):
            system = System.of(self.surface, self.fit.experience.sex)
            self.period = CoherentIndices.of(system, self.weights, horizon, windows, self.lost)
            # A refit to simulated deaths is no one's choice of model, so it is held at phi = 1 instead.
            if earlier is None:
                require_reverting(self.fit, self.period.persistence)
        else:
            self.period = Indices(self._period_models(earlier), horizon, *windows, self.lost)
        if self.surface.cohort is not None:
            model = self._cohort_model(self.surface.cohort, earlier)
            self.cohort = Indices([model], horizon, model.weights, model.weights)
        elif given.cohort_order:
            raise InputError(f"The {self.fit.model} model has no cohort effects. Remove `cohort_order`.")
        if given.straightening:
            # The widest chord jumps with the least change in b, which a refit would take for a change of trend.
            chosen = earlier.straightened[0] if earlier and earlier.straightened else None
            self.straightened = given.straightening.target(self.ages, self._lee_carter_b(), chosen)

    def _period_models(self, earlier: Projection | None) -> list[Arima]:
        given = self.assumptions
        indices = self.surface.period
        if earlier and earlier.period:
            pairs = zip(earlier.period.models, indices, strict=True)
            return [model.updated(index, self.weights) for model, index in pairs]
        if self.method == "wandering_drift":
            return [(given.wander or Wander()).fit(index, self.weights) for index in indices]
        order = (0, 1, 0) if self.method == "random_walk" else given.order
        drifts = (order is None or order[1] < 2) if given.constant is None else given.constant
        return [fit_arima(index, order, weights=self.weights, constant=drifts) for index in indices]

    def _cohort_model(self, effects: Floats, earlier: Projection | None) -> Arima:
        weights = cohort_weights(self.fit.weights)
        if earlier and earlier.cohort:
            return earlier.cohort.models[0].updated(effects, weights)
        # With a quadratic taken out, what is left has no trend to continue.
        level = isinstance(self.surface, AgePeriodCohort) and self.surface.cohort_degree > 1
        order = self.assumptions.cohort_order or ((1, 0, 0) if level else (1, 1, 0))
        return fit_arima(effects, order, weights=weights, constant=order[1] < 2)

    def _lee_carter_b(self) -> Floats:
        surface = self.surface
        if (
            isinstance(surface, AgePeriodCohort)
            and surface.index_names == ("kappa",)
            and np.ptp(surface.loadings)
        ):
            return surface.loadings[:, 0]
        raise InputError(f"The {self.fit.model} model has no Lee-Carter b. Remove `straightening`.")

    def straightening(self, b: Floats) -> Floats:
        """What straightening adds to b [..., age], by age and year."""
        given = self.assumptions.straightening
        assert given and self.straightened
        target = given.target(self.ages, b, self.straightened[0])[1]
        return (target - b)[..., None] * given.shares(self.years, self._straightened_from)

    def _window(self, bounds: tuple[int, int] | None) -> Floats:
        years = self.fit.surface.years
        low, high = bounds or (years[0], years[-1])
        if not years[0] <= low < high <= years[-1]:
            raise InputError(
                f"The window {low}-{high} must span two or more of the fitted years {years[0]}-{years[-1]}."
            )
        return self.weights * ((years >= low) & (years <= high))

    def predictor(
        self, period: Floats, cohort: Floats | None = None, surface: Surface | None = None
    ) -> Floats:
        """The predictor [..., age, year] along given paths, with damping, straightening and jump-off."""
        surface = surface or self.surface
        with np.errstate(all="ignore"):
            result = surface.predictor(self.years, period, cohort, self.years - self.lost)
        if self.straightened and isinstance(surface, AgePeriodCohort):
            result = result + self.straightening(surface.loadings[:, 0]) * period[..., :1, :]
        if self.assumptions.jump_off == "observed":
            column = self.base_year - self.years[0]
            gap = np.where(np.isfinite(self._crude), self._crude - result[..., column], 0)
            result = result + gap[..., None] * (self.years > self.base_year)
        return result

    @cached_property
    def _crude(self) -> Floats:
        """The base year's observed predictor; not finite where there is none, so that the fit's is kept."""
        column = self.base_year - self.years[0]
        scale = self.surface.scale
        rates = on_scale(self.fit.experience, scale).rates[:, column]
        usable = self.fit.used[:, column] & ((rates < 1) | (scale == "log_mu"))
        return to_predictor(np.where(usable, rates, np.nan), scale)

    @property
    def kept_fitted(self) -> int:
        """The ages at which an observed jump-off has no rate to start from, and so starts from the fitted one."""
        return int((~np.isfinite(self._crude)).sum()) if self.assumptions.jump_off == "observed" else 0

    @cached_property
    def mu(self) -> Floats:
        """The hazards of the table, by age and year."""
        if not self.assumptions.overlay:
            return self.trend
        return self.trend * np.exp(self.assumptions.overlay.log_excess(self.fit, self.trend))

    @cached_property
    def trend(self) -> Floats:
        """The same without any overlay of shock years."""
        if isinstance(self.method, Improvement):
            mu = self._improved(self.method)
        else:
            mean = self.period and self.assumptions.rates == "mean"
            predictor = (
                self._mean_predictor() if mean else self.predictor(*self._central(self.period, self.cohort))
            )
            with np.errstate(over="ignore"):
                mu = to_hazard(predictor, self.surface.scale)
        if converge := self.assumptions.converge:
            mu = self._converged(mu, converge)
        if (outside := ~((mu > 0) & (mu < np.inf))).any():
            year, age = np.argwhere(outside.T)[0]
            raise FitError(
                f"The {self.fit.model} forecast of q leaves (0, 1) in {self.years[year]} at age {self.ages[age]}, "
                f"and in {outside.sum():,} cells in all. End the projection earlier, damp the trend, narrow the "
                "ages or choose another model."
            )
        return mu

    def converges_from(self, converge: Convergence) -> int:
        """The last year whose rates are kept."""
        if converge.from_year is None:
            return self._steady_year
        if self.assumptions.jump_off == "observed":
            earliest = self.base_year + 1
        else:
            earliest = self.base_year if self.period else int(self.years[1])
        if converge.from_year < earliest:
            raise InputError(
                f"Convergence cannot start in {converge.from_year}, as this projection has no smooth improvements "
                f"to start from before {earliest}. Make `from_year` {earliest} or later, or fit fewer years."
            )
        return converge.from_year

    @property
    def _steady_year(self) -> int:
        """The first projected year also holds the step from the base year's own level back to the trend."""
        return self.base_year + 2

    def _converged(self, mu: Floats, converge: Convergence) -> Floats:
        """Where the last year kept has one year's chance in its improvements, the trend's own pace is taken."""
        kept = self.converges_from(converge) - int(self.years[0]) + 1
        if kept >= len(self.years):
            return mu
        last_two = mu[:, kept - 2 : kept]
        erratic = self.period is not None or self.assumptions.jump_off == "observed"
        if erratic and self.years[kept - 1] < self._steady_year:
            last_year = max(self._steady_year, int(self.fit.surface.years[-1]))
            plain = project(self.fit, last_year, self.assumptions, converge=None, overlay=None)
            last_two = plain.mu[:, plain.years <= self._steady_year][:, -2:]
        return converge.carried_on(self.ages, mu[:, :kept], last_two, len(self.years) - kept)

    @cached_property
    def _borrowed(self) -> Projection | None:
        given = self.assumptions
        last_year = int(self.years[-1])
        if isinstance(self.method, CmiStyle) and isinstance(self.surface, PenalisedApci):
            try:
                return project(
                    fit_population(self.fit.experience, "apci", weights=self.fit.weights), last_year
                )
            except FitError:
                return None
        if given.overlay or given.converge:
            return project(self.fit, last_year, given, overlay=None, converge=None)
        return None

    @property
    def risk_model(self) -> Projection:
        """The projection whose errors this one takes, in proportion. Usually it is this one.

        An overlay and a long-term rate are assumptions: they move the best estimate, and make the trend no more
        certain. A penalised APCI has been smoothed of its volatility, and takes the errors of the plain one.
        """
        return self._borrowed or self

    def _central(self, period: Indices | None, cohort: Indices | None) -> tuple[Floats, Floats | None]:
        indices = period.central if period else np.zeros((0, len(self.years)))
        return indices, cohort.central[0] if cohort else None

    def _mean_predictor(self) -> Floats:
        """The mean rate under process error, by Gauss-Hermite quadrature over each year's indices."""
        assert self.period
        root = square_root(self.period.process_covariance())
        scale = self.surface.scale
        spread = np.sqrt(self.cohort.process_covariance()[:, 0, 0]) if self.cohort else None
        period, cohort = self._central(self.period, self.cohort)
        dimensions = len(period) + (cohort is not None)
        nodes, masses = np.polynomial.hermite_e.hermegauss({1: 15, 2: 9, 3: 7, 4: 5}.get(dimensions, 3))
        total = np.zeros((len(self.ages), len(self.years)))
        for picks in map(list, product(range(len(nodes)), repeat=dimensions)):
            moved = None if cohort is None or spread is None else cohort + spread * nodes[picks[-1]]
            indices, sign = self.surface.folded(period + (root @ nodes[picks[: len(period)]]).T)
            with np.errstate(over="ignore"):
                rates = to_rate(self.predictor(indices, moved), scale)
            total += np.prod(masses[picks] / masses.sum()) * sign * rates
        return to_predictor(total, scale)

    def _improved(self, method: Improvement) -> Floats:
        known = self.base_year - self.years[0] + 1
        mu = self.fit.mu[:, :known]
        start = mu[:, -1]
        if self.assumptions.jump_off == "observed":
            start = np.where(
                np.isfinite(self._crude), to_hazard(np.nan_to_num(self._crude), self.surface.scale), start
            )
        # An assumption by age is taken at the middle of a group, and at the start of an open one.
        centres = self.fit.experience.centres
        history = History(
            np.where(np.isfinite(centres), centres, self.ages).astype(int),
            self.years[:known],
            -np.expm1(-mu),
            self.weights[:known],
            -np.expm1(-start),
            self.surface,
        )
        q = history.start[:, None] * method.factors(history, np.arange(1, len(self.years) - known + 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.hstack([mu, -np.log1p(-q)])

    @property
    def title(self) -> str:
        """The method in words."""
        if isinstance(self.method, Improvement):
            return self.method.title
        if isinstance(self.surface, LiLee):
            return "a random walk with drift for the group, and an autoregression for the deviation from it"
        walk = (
            "a Bayesian random walk with drift" if self.assumptions.bayesian else "a random walk with drift"
        )
        titles = {
            "random_walk": walk,
            "arima": "ARIMA",
            "wandering_drift": "a random walk with a wandering drift",
            "trend": "the model's own trend",
        }
        return titles[self.method]

    def time_series(self) -> pl.DataFrame:
        """One row for each index and for the cohort effects: its ARIMA order and its estimates."""
        rows = []
        for indices, names in ((self.period, self.surface.index_names), (self.cohort, ("gamma",))):
            for n, model in enumerate(indices.models if indices else ()):
                assert indices
                terms = [" ".join(map(repr, part)) or None for part in (model.fitted.ar, model.fitted.ma)]
                spread = np.sqrt(indices.covariance[n, n])
                rows.append(
                    (names[n], *model.order, indices.drift[n], indices.drift_errors[n], spread, *terms)
                )
        schema = {"series": pl.String, **dict.fromkeys("pdq", pl.Int64)}
        schema |= dict.fromkeys(("drift", "drift_error", "volatility"), pl.Float64)
        return pl.DataFrame(rows, schema=schema | {"ar": pl.String, "ma": pl.String}, orient="row")

    def table(self) -> MortalityTable:
        """The fitted and projected years as a table by single age, not closed."""
        single = self.fit.single_ages
        return MortalityTable(
            single.ages, self.years, single.of(self.mu), self.fit.experience.sex, self.fit.model
        )

    @property
    def stochastic(self) -> bool:
        """Whether the method says how uncertain it is."""
        if self.risk_model is not self:
            return self.risk_model.stochastic
        if isinstance(self.method, Improvement):
            return False
        probe = self.surface.draw_errors(self.years[-1:].astype(float), 1, np.random.default_rng(0))
        return bool(self.period or self.assumptions.bootstrap or probe is not None)

    def simulate(self, count: int, seed: int | np.random.Generator = 0) -> Floats:
        """Hazards [simulation, age, year]. A path on which q leaves (0, 1) is held at 0 or at infinity."""
        return np.concatenate(list(self.simulations(count, seed)))

    def simulations(self, count: int, seed: int | np.random.Generator = 0) -> Iterator[Floats]:
        """The same as `simulate`, a block at a time."""
        if not self.stochastic:
            raise InputError("This projection has no measure of its error, so it cannot be simulated.")
        if count < 1:
            raise InputError("Ask for at least one simulation.")
        if (model := self.risk_model) is not self:
            yield from (block * (self.mu / model.mu) for block in model.simulations(count, seed))
            self.failed_refits = model.failed_refits
            return
        rng = np.random.default_rng(seed)
        # Drawn for all paths first, so that a failed refit does not put two correlated populations out of step.
        errors = self.assumptions.errors
        normals = [each.normals(count, rng, errors) for each in (self.period, self.cohort) if each]
        if not self.assumptions.bootstrap:
            yield from self._around(self.surface, self.period, self.cohort, normals, count, rng)
            return
        surfaces = self._refits(int(rng.integers(2**62))).surfaces[:count]
        for refit, rows in zip(surfaces, np.array_split(np.arange(count), len(surfaces)), strict=True):
            period = self.period and self.period.on(refit.period)
            cohort = self.cohort.on(refit.cohort[None]) if self.cohort and refit.cohort is not None else None
            yield from self._around(refit, period, cohort, [each[rows] for each in normals], len(rows), rng)

    def _refits(self, seed: int) -> Bootstrap:
        found = bootstrap(self.fit, self.assumptions.bootstrap, seed=seed)
        self.failed_refits = found.failed
        if found.failed > MOST_FAILED_REFITS * self.assumptions.bootstrap:
            raise FitError(
                f"{found.failed} of {self.assumptions.bootstrap} bootstrap refits of the {self.fit.model} model "
                "failed, so the rest would understate its error. Use a simpler model, or no bootstrap."
            )
        return found

    def _around(
        self,
        surface: Surface,
        period: Indices | None,
        cohort: Indices | None,
        normals: list[Floats],
        count: int,
        rng: np.random.Generator,
    ) -> Iterator[Floats]:
        given = self.assumptions
        paths = period.simulate(count, rng, given.errors, given.bayesian, normals[0]) if period else None
        effects = cohort.simulate(count, rng, given.errors, normals=normals[-1])[:, 0] if cohort else None
        for first in range(0, count, BLOCK):
            block = slice(first, first + BLOCK)
            size = min(BLOCK, count - first)
            if paths is not None:
                predictor = self.predictor(paths[block], None if effects is None else effects[block], surface)
            else:
                errors = None if given.bootstrap else surface.draw_errors(self.years - self.lost, size, rng)
                predictor = self.predictor(*self._central(None, None), surface)
                predictor = np.repeat(predictor[None], size, axis=0) if errors is None else predictor + errors
            with np.errstate(over="ignore"):
                mu = to_hazard(np.where(np.isnan(predictor), -np.inf, predictor), surface.scale)
            yield mu

    def plot(self, ages: int | Sequence[int] | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw crude and projected hazards by year, at `ages` or else the first, middle and last. It gives the axes."""
        rows = chosen(self.fit.experience.ages, ages, "age")
        ax = axes(ax, "Year", "Hazard: projected (line) and crude (points)")
        observed = self.fit.experience.as_kind("central")
        crude = np.full(self.mu.shape, np.nan)
        crude[:, observed.years - self.years[0]] = observed.rates
        for age, row in rows.items():
            fitted_and_crude(ax, self.years, self.mu[row], crude[row], f"Age {age}")
        return with_legend(ax)

    def __repr__(self) -> str:
        return f"Projection({self.fit.model}, {self.fit.experience.sex or 'all'}, by {self.title} to {self.years[-1]})"
