"""A projection as it will be made a year on: one more year of deaths, a refit and a new forecast."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, tiles
from ..errors import FitError, InputError
from ..experience import Experience
from ..graduation.smoother import Smoother
from ..graduation.splines import per_axis, spline_axis
from ..population.graduated import GraduatedSurface
from ..population.likelihood import Scale, on_scale, to_hazard, to_predictor, to_rate
from ..population.models import MODELS, fit_population, keywords
from ..population.solver import Effect
from ..population.weights import cohort_weights, year_weights
from ..projection.assumptions import Assumptions
from ..projection.forecast import Projection, project
from .blocks import block_sizes
from .refits import TILE_CELLS, FamilyRefits, SplineRefits
from .series import Reforecast

REFIT_BATCH = 500


class NextYear:
    """Draws the year after a projection's last fitted one, and gives the projection that would follow from it.

    Cells keep the weights they had, so a cohort that was left out stays out. Smoothing parameters, knots,
    ARIMA orders and the ages and years of straightening are kept; everything else is estimated again.
    """

    def __init__(self, projection: Projection) -> None:
        require_stochastic(projection)
        fit = projection.fit
        self.projection = projection
        if "strata" in fit.options:
            raise InputError(
                "A stratified model cannot be refitted without a next year for each of its other groups. "
                "Take its run_off trend risk, or another model."
            )
        self.known = len(fit.surface.years)
        self.scale: Scale = fit.surface.scale
        self.experience = on_scale(fit.experience, self.scale)
        self.exposure = latest_exposure(self.experience)
        self.weights = np.column_stack([fit.weights, self._added_weights() * (self.exposure > 0)])
        self.options, self.assumptions = _kept_options(projection), _kept_assumptions(projection)
        self.short = project(fit, int(projection.years[self.known]), projection.assumptions)
        self.refits: FamilyRefits | SplineRefits | None = None
        self.series: dict[Effect, Reforecast] = {}
        if self.assumptions.rates == "central":
            self._prepare_batches()

    def _added_weights(self) -> Floats:
        """Each age's usual weight, unless its cohort counts for less."""
        weights = self.projection.fit.weights
        ages = len(weights)
        by_year = year_weights(weights)
        by_cohort = cohort_weights(weights / np.where(by_year > 0, by_year / by_year.max(), 1))
        # Only a year with weight shows whether a cohort was left out; younger ones follow the last that it shows.
        last = int(np.flatnonzero(by_year)[-1]) + ages - 1
        youngest = np.minimum(np.arange(self.known, self.known + ages), last)
        return np.minimum(by_cohort[youngest][::-1], weights.max(axis=1))

    def with_year(self, deaths: Floats) -> Experience:
        """The experience with these deaths, by age, in the added year."""
        return with_next_year(self.experience, deaths)

    def _prepare_batches(self) -> None:
        projection = self.projection
        fit = self.projection.fit
        expected = self.with_year(self.exposure * _rates(projection.mu[:, self.known], self.scale))
        last_year = int(projection.years[-1])
        if isinstance(fit.surface, GraduatedSurface):
            settings = fit.surface.settings
            plain = settings.get("estimator", "poisson") == "poisson" and settings.get("link", "log") == "log"
            if fit.surface.method == "pspline" and plain and len(expected.ages) > 1:
                self.refits = _spline_refits(fit.surface, expected, self.weights, last_year)
                self.reference = projection
            return
        solution = MODELS[fit.model](expected, self.weights, **self.options).solution
        if solution is None or not solution.converged:
            return
        self.reference = self.refitted(expected.deaths[:, -1])
        self.refits = FamilyRefits(solution)
        grid = self.refits.grid
        period, cohort = self.reference.period, self.reference.cohort
        assert period and projection.period
        indices = [row for row in grid.rows if isinstance(row, Effect)]
        self.series = {
            index: Reforecast(period, place, projection.period) for place, index in enumerate(indices)
        }
        if grid.cohort and cohort and projection.cohort:
            self.series[grid.cohort.effect] = Reforecast(cohort, 0, projection.cohort)

    @property
    def refit_size(self) -> int:
        """How many numbers `draw_refits` gives for a simulation; none if the model is refitted one by one."""
        return sum(self._sizes) if self.refits else 0

    def simulations(self, count: int, rng: np.random.Generator, years: int) -> Iterator[Floats]:
        """The `hazards` of so many drawn years."""
        return self.hazards(self.draw_deaths(count, rng), years)

    def draw_refits(self, count: int, rng: np.random.Generator) -> Floats:
        """The same simulations, as a row each for `refitted_hazards`."""
        return self._refitted_rows(self.draw_deaths(count, rng))

    def draw_deaths(self, count: int, rng: np.random.Generator) -> Floats:
        """Deaths [simulation, age] on the last exposures, at rates drawn with the projection's errors."""
        rate = to_rate(self._draw_predictor(count, rng), self.scale)
        if self.scale != "logit_q":
            return rng.poisson(self.exposure * rate).astype(float)
        lives = np.maximum(np.rint(self.exposure), 1).astype(np.int64)
        return rng.binomial(lives, rate) * (self.exposure / lives)

    def _draw_predictor(self, count: int, rng: np.random.Generator) -> Floats:
        short = self.short
        given = self.projection.assumptions
        if given.bootstrap or given.straightening:
            blocks = (short if short.period else self.projection).simulations(count, rng)
            mu = np.concatenate([block[..., self.known] for block in blocks])
            return to_predictor(_rates(mu, self.scale), self.scale)
        # The same as above without the other years, which would cost more than the refit.
        if not short.period:
            whole = self.projection
            clock = (whole.years - whole.lost)[[self.known]]
            errors = [whole.surface.draw_errors(clock, size, rng) for size in block_sizes(count, 50)]
            central = to_predictor(_rates(whole.mu[:, self.known], self.scale), self.scale)
            return central + np.concatenate([each[..., 0] for each in errors if each is not None])
        period = short.period.simulate(count, rng, given.errors, given.bayesian)
        cohort = short.cohort.central if short.cohort else None
        if short.cohort and given.errors != "parameter":
            # Only the youngest age meets a new cohort, so the error in that series' parameters is left out.
            cohort = short.cohort.simulate(count, rng, "process")[:, 0]
        year = short.years[-1:]
        drawn = short.surface.predictor(year, period[..., -1:], cohort, year - short.lost[-1:])[..., 0]
        jump = short.predictor(period[0], None if cohort is None else cohort[0])[:, -1] - drawn[0]
        return drawn + jump

    def refitted(self, deaths: Floats) -> Projection:
        """One version from nothing: the ordinary fit and the ordinary projection."""
        fit = fit_population(
            self.with_year(deaths), self.projection.fit.model, weights=self.weights, **self.options
        )
        return Projection(fit, int(self.projection.years[-1]), self.assumptions, self.projection)

    def hazards(self, deaths: Floats, years: int) -> Iterator[Floats]:
        """Projected hazards [version, age, year] for `years` from the added one, a few versions at a time.

        A version whose refit fails is NaN.
        """
        if self.refits:
            return self.refitted_hazards(self._refitted_rows(deaths), years)
        parts = (deaths[part] for part in self._tiles(len(deaths), years))
        return (np.array([self._one_by_one(version, years) for version in part]) for part in parts)

    @property
    def _sizes(self) -> list[int]:
        """Those of a refit's parts: whether it converged, any deaths to jump off from, parameters and paths."""
        assert self.refits
        paths = [len(series.model.values) + series.horizon for series in self.series.values()]
        return [1, self._deaths_kept, len(self.refits.start), *paths]

    @property
    def _deaths_kept(self) -> int:
        return len(self.exposure) if self.assumptions.jump_off == "observed" else 0

    def _refitted_rows(self, deaths: Floats) -> Floats:
        assert self.refits
        rows = []
        for batch in tiles(len(deaths), REFIT_BATCH):
            theta, converged = self.refits.solve(deaths[batch])
            paths = []
            if isinstance(self.refits, FamilyRefits):
                grid = self.refits.grid
                paths = [series.paths(grid.on(effect, theta)) for effect, series in self.series.items()]
            rows.append(np.column_stack([converged, deaths[batch, : self._deaths_kept], theta, *paths]))
        return np.concatenate(rows)

    def _tiles(self, count: int, years: int) -> Iterable[slice]:
        return tiles(count, max(2 * TILE_CELLS // (len(self.exposure) * years), 1))

    def refitted_hazards(self, refits: Floats, years: int) -> Iterator[Floats]:
        """The `hazards` that follow from some rows of `draw_refits`."""
        beyond = len(self.projection.years) - self.known - years
        for part in self._tiles(len(refits), years):
            converged, deaths, theta, *whole = np.split(refits[part], np.cumsum(self._sizes)[:-1], axis=1)
            paths = {
                effect: path[:, : path.shape[1] - beyond]
                for effect, path in zip(self.series, whole, strict=True)
            }
            yield self._as_hazards(self._forecast(theta, paths, years), deaths, converged[:, 0] > 0)

    def _as_hazards(self, predictor: Floats, deaths: Floats, converged: Bools) -> Floats:
        if self.assumptions.jump_off == "observed":
            predictor[..., 1:] += self._jump(deaths, predictor[..., 0])[..., None]
        with np.errstate(over="ignore"):
            plain = self.scale == "log_mu"
            mu = np.exp(predictor, out=predictor) if plain else to_hazard(predictor, self.scale)
        mu[~converged] = np.nan
        return mu

    def _forecast(self, theta: Floats, paths: dict[Effect, Floats], years: int) -> Floats:
        clock = (self.reference.years - self.reference.lost)[: self.known + years]
        if isinstance(self.refits, FamilyRefits):
            grid = self.refits.grid
            predictor = grid.forecast(theta, paths, clock, self.known)
            if self.assumptions.straightening:
                term = next(term for term in grid.problem.terms if term.effect.axis == "year")
                assert term.loading
                added = self.reference.straightening(grid.on(term.loading, theta))
                predictor += added[..., self.known : len(clock)] * paths[term.effect][:, None, self.known :]
            return predictor
        assert self.refits
        return self.refits.forecast(theta, clock[self.known :] - self.reference.years[0])

    def _jump(self, deaths: Floats, fitted: Floats) -> Floats:
        """From the added year's fitted predictor to its observed one, where there is one."""
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = deaths / self.exposure
            crude = to_predictor(rates, self.scale)
        usable = np.isfinite(crude) & (self.weights[:, -1] > 0) & ((rates < 1) | (self.scale == "log_mu"))
        return np.where(usable, crude - fitted, 0)

    def _one_by_one(self, deaths: Floats, years: int) -> Floats:
        try:
            return self.refitted(deaths).mu[:, self.known : self.known + years]
        except FitError:
            return np.full((len(deaths), years), np.nan)


def latest_exposure(experience: Experience) -> Floats:
    """Each age's exposure in the last year in which it was observed."""
    latest = len(experience.years) - 1 - experience.observed[:, ::-1].argmax(axis=1)
    return np.nan_to_num(experience.exposure[np.arange(len(latest)), latest])


def with_next_year(experience: Experience, deaths: Floats) -> Experience:
    """The experience with one more year, which has these deaths by age on the latest exposure."""
    return replace(
        experience,
        years=np.append(experience.years, experience.years[-1] + 1),
        deaths=np.column_stack([experience.deaths, deaths]),
        exposure=np.column_stack([experience.exposure, latest_exposure(experience)]),
    )


def _rates(mu: Floats, scale: Scale) -> Floats:
    """Expected deaths for each unit of the exposure that a model on this scale takes."""
    return mu if scale == "log_mu" else -np.expm1(-mu)


def require_stochastic(projection: Projection) -> None:
    """Refuse a projection that has no future, or nothing to say of its errors."""
    if projection.years[-1] == projection.fit.surface.years[-1]:
        raise InputError("Trend risk needs a projection beyond the fitted years. Give a later last year.")
    if not projection.stochastic:
        raise InputError(
            f"This projection of the {projection.fit.model} model has no measure of its error, so it has no "
            "trend risk. Project it by random_walk or arima, or choose another model."
        )


def _kept_options(projection: Projection) -> dict[str, Any]:
    """The model's options, with the smoothing that the fit chose."""
    fit = projection.fit
    if isinstance(fit.surface, GraduatedSurface):
        return dict(fit.surface.settings)
    options = dict(fit.options)
    chosen = [value for term, value, _ in fit.coefficients.iter_rows() if term.startswith("lambda_")]
    if "criterion" in keywords(MODELS[fit.model].fit):
        options.pop("criterion", None)
        options["lambdas"] = chosen
    return options


def _kept_assumptions(projection: Projection) -> Assumptions:
    """The assumptions a year on. A window that reached the last year takes in the added one."""
    given = projection.assumptions
    last = int(projection.fit.surface.years[-1])

    def moved(window: tuple[int, int] | None) -> tuple[int, int] | None:
        return window and (window[0], window[1] + (window[1] == last))

    return replace(
        given,
        drift_years=moved(given.drift_years),
        volatility_years=moved(given.volatility_years),
        damping=given.damping and replace(given.damping, start=given.damping.start or last),
    )


def _spline_refits(
    surface: GraduatedSurface, data: Experience, weights: Floats, last_year: int
) -> SplineRefits:
    settings = surface.settings
    shape = data.deaths.shape
    given = settings.get("intervals")
    intervals = (None, None) if given is None else per_axis(given, shape, "intervals")
    orders = per_axis(settings.get("order") or 2, shape, "order")
    degree = settings.get("degree", 3)
    smoother = Smoother(
        spline_axis(data.centres, intervals[0], degree, orders[0]),
        spline_axis(surface.years, intervals[1], degree, orders[1], last_year),
    )
    deaths, exposure = (np.where(weights > 0, cells, 0) for cells in (data.deaths, data.exposure))
    return SplineRefits(smoother, tuple(settings["lambdas"]), (deaths, exposure, weights))
