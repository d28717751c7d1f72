"""Shock years: finding them in a fit or in crude deaths, and an overlay that lets their excess fade."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..errors import FitError, InputError
from ..experience import Experience
from ..graduation.splines import spline_axis
from ..population.fit import PopulationFit
from ..population.weights import year_weights
from .outliers import THRESHOLD, Outliers, find_outliers, runs_of

# However smooth the data, a year that moves mortality by less is no shock.
LEAST_EFFECT = 0.03
AGES_PER_KNOT = 10
# As a prior: neighbouring coefficients of the excess in log mu differ by about 0.2. It steadies sparse ages.
ROUGHNESS = 25.0


@dataclass(frozen=True)
class Shock:
    """A year far off the trend. `excess` is its deaths over the trend's, less 1; `distance` is in standard errors."""

    year: int
    excess: float
    distance: float


def find_shocks(fit: PopulationFit, threshold: float = THRESHOLD) -> list[Shock]:
    """The years of full weight in which a fit's period indices stand far off their own course.

    Each year's gap from a random walk with drift and passing noise is estimated by generalised least squares, and
    tested against `threshold` standard errors. Short runs of years are tested too. A model without period
    indices is judged on the age-standardised deaths behind it.
    """
    surface = fit.surface
    if not len(surface.period):
        return crude_shocks(fit.experience, fit.weights, threshold)
    known = _of_full_weight(fit.weights) & np.isfinite(surface.period).all(axis=0)
    found = find_outliers(surface.years[known], surface.period[:, known], threshold)
    columns = found.years - surface.years[0]
    cohort = None if surface.cohort is None else np.nan_to_num(surface.cohort)
    indices = surface.period[:, columns]
    with np.errstate(all="ignore"):
        fitted = surface.hazards(found.years, indices, cohort)
        effects = np.log(fitted / surface.hazards(found.years, indices - found.gaps, cohort))
    deaths = np.where(fit.used, fit.experience.deaths, 0)[:, columns]
    return _material(found, np.nan_to_num(effects, posinf=0, neginf=0), deaths)


def crude_shocks(
    experience: Experience, weights: Floats | None = None, threshold: float = THRESHOLD
) -> list[Shock]:
    """The same without a model, on the log of each year's deaths over those expected at all the years' rates."""
    central = experience.as_kind("central")
    weights = np.where(central.observed, 1.0 if weights is None else weights, 0.0)
    deaths = np.where(weights > 0, weights * central.deaths, 0)
    exposure = np.where(weights > 0, weights * central.exposure, 0)
    pooled_rates = deaths.sum(axis=1) / np.maximum(exposure.sum(axis=1), 1e-300)
    known = _of_full_weight(weights) & (deaths.sum(axis=0) > 0)
    index = np.log(deaths.sum(axis=0)[known] / (pooled_rates @ exposure)[known])
    found = find_outliers(central.years[known], index[None], threshold)
    return _material(found, found.gaps, np.ones_like(found.gaps))


def _of_full_weight(weights: Floats) -> Bools:
    by_year = year_weights(weights)
    return by_year == by_year.max()


def _material(found: Outliers, effects: Floats, deaths: Floats) -> list[Shock]:
    """The runs of outliers that matter, given their effects on log mu and their deaths, by age and year."""
    shares = deaths / deaths.sum(axis=0)
    sizes = np.sqrt((shares * effects**2).sum(axis=0))
    excesses = 1 / (shares * np.exp(-effects)).sum(axis=0) - 1
    shocks = []
    for run in runs_of(found.years):
        places = np.flatnonzero(np.isin(found.years, run))
        if sizes[places].max() >= LEAST_EFFECT:
            places = places[sizes[places] >= LEAST_EFFECT / 3]
            shocks += [
                Shock(int(found.years[n]), float(excesses[n]), float(found.distances[n])) for n in places
            ]
    return shocks


@dataclass(frozen=True)
class Overlay:
    """Adds u(x) X(t) to log mu in shock `years`, which must have had no weight in the fit of the trend.

    After the last of them, T, X(t) = X(T) (lasting + (1 - lasting) fade^(t - T)). Where a year of full weight
    follows T, the trend already holds what was left, and the overlay ends in T.
    """

    years: tuple[int, ...]
    fade: float = 0.5
    lasting: float = 0.0

    def __post_init__(self) -> None:
        if not (0 <= self.fade <= 1 and 0 <= self.lasting <= 1):
            raise InputError("An overlay's `fade` and `lasting` are shares, from 0 to 1.")

    def log_excess(self, fit: PopulationFit, trend: Floats) -> Floats:
        """What is added to log mu, given the trend's hazards by age and year from the first fitted year on."""
        data = fit.experience.as_kind("central")
        weights = year_weights(fit.weights)
        shocked = np.isin(data.years, self.years)
        if (counted := data.years[shocked & (weights > 0)]).size:
            raise InputError(
                f"The overlay's year {counted[0]} is also in the trend. Give it weight 0 in the fit."
            )
        # A year without counts has no excess to measure.
        shocked &= data.observed.any(axis=0)
        added = np.zeros(trend.shape)
        for run in runs_of(np.flatnonzero(shocked)):
            observed = data.observed[:, run]
            deaths = np.where(observed, data.deaths[:, run], 0)
            expected = np.where(observed, data.exposure[:, run] * trend[:, run], 0)
            added[:, run] = _fitted_excess(data.ages, deaths, expected)
        last = int(np.flatnonzero(shocked).max(initial=-1))
        if last > np.flatnonzero(weights == weights.max())[-1]:
            left = self.lasting + (1 - self.lasting) * self.fade ** np.arange(1, trend.shape[1] - last)
            added[:, last + 1 :] = np.outer(added[:, last], left)
        return added


def _fitted_excess(ages: Ints, deaths: Floats, expected: Floats) -> Floats:
    """u(x) X(t) by Poisson likelihood, with u a cubic spline. Newton steps in u and in X take turns."""
    if not deaths.sum(axis=0).all():
        raise FitError("A shock year has no deaths, so its excess has no estimate. Exclude it instead.")
    basis = (
        spline_axis(ages, max(len(ages) // AGES_PER_KNOT, 1)).basis if len(ages) > 3 else np.eye(len(ages))
    )
    differences = np.diff(np.eye(basis.shape[1]), axis=0)
    penalty = ROUGHNESS * differences.T @ differences
    coefficients = np.ones(basis.shape[1])
    by_year = np.log(deaths.sum(axis=0) / expected.sum(axis=0))
    excess: Floats = (basis @ coefficients)[:, None] * by_year
    for _ in range(500):
        # The penalty is on the excess of all the years together, whichever factor carries its size.
        size = np.linalg.norm(by_year)
        if size < 1e-12:
            return excess
        coefficients = coefficients * size
        by_year = by_year / size
        fitted = expected * np.exp(excess)
        information = (basis.T * (fitted @ by_year**2)) @ basis + penalty
        score = basis.T @ (deaths - fitted) @ by_year - penalty @ coefficients
        coefficients = coefficients + np.linalg.solve(information, score)
        by_age = basis @ coefficients
        roughness = coefficients @ penalty @ coefficients
        fitted = expected * np.exp(np.outer(by_age, by_year))
        by_year = by_year + (by_age @ (deaths - fitted) - roughness * by_year) / (
            by_age**2 @ fitted + roughness
        )
        before = excess
        excess = by_age[:, None] * by_year
        if np.abs(excess - before).max() < 1e-8:
            return excess
    raise FitError("The overlay of the shock years did not converge. Exclude those years instead.")
