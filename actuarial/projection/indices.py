"""The joint forecast of a model's indices: their central path and their errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ..arrays import Floats
from ..errors import FitError
from .arima import Arima, Process

Errors = Literal["both", "process", "parameter"]
COEFFICIENT_DRAWS = 50


@dataclass(frozen=True, eq=False)
class Indices:
    """One fitted model for each series, with correlated innovations.

    The drift and the volatility each have their own weights, which are 0 outside their windows. `lost` is the
    number of years of drift that damping has taken away by each step.
    """

    models: Sequence[Arima]
    horizon: int
    drift_weights: Floats
    volatility_weights: Floats
    lost: Floats | float = 0.0
    _variants: list[Indices] = field(default_factory=list, init=False)

    def on(self, values: Floats) -> Indices:
        """The same orders and ARMA coefficients on other values, with drift and volatility estimated again."""
        other = replace(self, models=[replace(m, values=v) for m, v in zip(self.models, values, strict=True)])
        # Neither depends on the values, and a bootstrap asks for them hundreds of times.
        other.__dict__.update(_processes=self._processes, _variants=self._variants)
        return other

    @cached_property
    def _processes(self) -> list[tuple[Process, Process, Process]]:
        """For each series: the process that forecasts, and those that estimate drift and volatility."""
        found = [
            (
                m.process(self.horizon),
                m.process(weights=self.drift_weights),
                m.process(weights=self.volatility_weights),
            )
            for m in self.models
        ]
        for _, drift, volatility in found:
            if drift.count < 1 or volatility.freedom < 1:
                raise FitError("The window of the drift or of the volatility has too few years. Widen it.")
        return found

    @cached_property
    def drift(self) -> Floats:
        """The estimated drift of each series."""
        return np.array([p[1].drift(m.values) for m, p in zip(self.models, self._processes, strict=True)])

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the innovations."""
        pairs = zip(self.models, self._processes, strict=True)
        scaled = np.array([p[2].innovations(m.values) / np.sqrt(p[2].freedom) for m, p in pairs])
        return scaled @ scaled.T

    @cached_property
    def _drift_spread(self) -> Floats:
        return np.array([p[1].constant / np.sqrt(p[1].information) for p in self._processes])

    @property
    def drift_errors(self) -> Floats:
        """The standard error of each drift."""
        return np.sqrt(self.covariance.diagonal()) * self._drift_spread

    @cached_property
    def _unknown(self) -> np.ndarray:
        """The steps that the fit has no value for. A year that was only down-weighted keeps its own."""
        return np.append(self.models[0].weights == 0, np.ones(self.horizon, dtype=bool))

    @cached_property
    def central(self) -> Floats:
        """Each series over the fitted steps and the horizon."""
        paths = []
        for model, (process, _, _), drift in zip(self.models, self._processes, self.drift, strict=True):
            expected = process.expected(model.values, np.asarray(drift)) - drift * self.lost
            known = np.append(model.values, np.full(self.horizon, np.nan))
            paths.append(np.where(np.isnan(known), expected, known))
        return np.array(paths)

    @cached_property
    def _noise(self) -> Floats:
        return np.array([process.noise for process, _, _ in self._processes]) * self._unknown[:, None]

    def process_covariance(self) -> Floats:
        """The covariance [step, series, series] of the process error."""
        return np.einsum("its,jts->tij", self._noise, self._noise) * self.covariance

    def normals(self, count: int, rng: np.random.Generator, errors: Errors = "both") -> Floats:
        """Unit errors [simulation, series, place]: the drift's, and then each step's; zero where left out."""
        return unit_errors(rng, errors, count, len(self.models), parameters=1, steps=self._noise.shape[2])

    def simulate(
        self,
        count: int,
        rng: np.random.Generator,
        errors: Errors = "both",
        bayesian: bool = False,
        normals: Floats | None = None,
    ) -> Floats:
        """Paths [simulation, series, step]. Parameter error covers the drift and any ARMA coefficients.

        Each path takes its own row of the normals, whatever else is drawn, so that two populations with
        correlated normals have correlated paths.
        """
        normals = self.normals(count, rng, errors) if normals is None else normals
        if errors == "process" or not any(len(model.free) for model in self.models):
            return self._paths(normals, self._posterior(count, rng) if bayesian else self.covariance)
        if not self._variants:
            # Drawn once, from a fixed seed: they stand for the distribution, as quadrature nodes would.
            fixed = np.random.default_rng(0)
            draws = [model.draw_coefficients(COEFFICIENT_DRAWS, fixed) for model in self.models]
            for free in zip(*draws, strict=True):
                models = [replace(model, free=own) for model, own in zip(self.models, free, strict=True)]
                self._variants.append(replace(self, models=models))
        values = np.array([m.values for m in self.models])
        picks = rng.integers(COEFFICIENT_DRAWS, size=count)
        paths = np.empty((count, *self.central.shape))
        for pick in np.unique(picks):
            variant = self._variants[pick].on(values)
            paths[picks == pick] = variant._paths(normals[picks == pick], variant.covariance)
        return paths

    def _paths(self, normals: Floats, covariance: Floats) -> Floats:
        errors = square_root(covariance) @ normals
        ramps = np.array([process.ramp - self.lost for process, _, _ in self._processes]) * self._unknown
        paths = self.central + errors[..., :1] * (self._drift_spread[:, None] * ramps)
        for series, noise in enumerate(self._noise):
            paths[:, series] += errors[:, series, 1:] @ noise.T
        return paths

    def _posterior(self, count: int, rng: np.random.Generator) -> Floats:
        """Covariances drawn under Jeffreys' prior: the inverse is Wishart(n - 1, inverse sum of squares)."""
        from scipy.stats import wishart

        freedom = self._processes[0][2].freedom
        size = len(self.models)
        if freedom < size + 2:
            raise FitError(f"A Bayesian random walk needs at least {size + 4} years here. Widen the window.")
        standard = np.reshape(
            wishart.rvs(freedom, np.eye(size), count, random_state=rng), (count, size, size)
        )
        root = square_root(freedom * self.covariance)
        return root @ np.linalg.inv(standard) @ root.T


def unit_errors(
    rng: np.random.Generator, errors: Errors, count: int, series: int, *, parameters: int, steps: int
) -> Floats:
    """[simulation, series, place]: the parameters' errors, and then each step's; zero where left out."""
    drawn = np.zeros((count, series, parameters + steps))
    if errors != "process":
        drawn[..., :parameters] = rng.standard_normal((count, series, parameters))
    if errors != "parameter":
        drawn[..., parameters:] = rng.standard_normal((count, series, steps))
    return drawn


def square_root(covariance: Floats) -> Floats:
    """R with R R' = covariance, for singular matrices too. Indices differ in size by orders of magnitude."""
    spread = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 1e-300))[..., None]
    sizes, axes = np.linalg.eigh(covariance / spread / np.swapaxes(spread, -1, -2))
    return spread * (axes * np.sqrt(np.maximum(sizes, 0))[..., None, :]) @ np.swapaxes(axes, -1, -2)
