"""A random walk whose drift itself wanders, seen through passing noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import FitError, InputError
from .arima import Arima

FEWEST_YEARS = 5


@dataclass(frozen=True)
class Wander:
    """An index changes each year by its drift and a lasting shock of variance v, and carries passing noise.

    The drift is an AR(1) about its long-run mean, which keeps `persistence` of its distance each year. `size` is
    its standard deviation over the root of v, and `noise` the variance of the passing noise over v.

    A few decades of one population say little of these three, and their estimates often deny any wandering. So
    they are held, at the values that `benchmarks/intervals.py` chooses over many populations.
    """

    persistence: float = 0.95
    size: float = 0.5
    noise: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.persistence <= 0.99 and self.size > 0 and self.noise >= 0):
            raise InputError(
                "A wandering drift has a persistence up to 0.99, a size above 0, and no negative noise."
            )

    def moving_average(self) -> tuple[float, ...]:
        """The yearly changes are an ARMA(1,2) process. These are its invertible moving-average coefficients."""
        phi = self.persistence
        # Filtered by 1 - phi B, the changes are a sum of three moving averages, whose autocovariances add.
        parts = (
            (self.size**2 * (1 - phi**2), [1, 0, 0]),
            (1.0, [1, -phi, 0]),
            (self.noise, [1, -1 - phi, phi]),
        )
        autocovariances = np.sum(
            [variance * np.correlate(terms, terms, "full") for variance, terms in parts], axis=0
        )
        roots = np.roots(autocovariances)
        return tuple(np.poly(roots[np.abs(roots) < 1]).real[1:].tolist())

    def fit(self, values: Floats, weights: Floats) -> Arima:
        """The model of one index. Only its long-run drift and its variance are estimated."""
        weights = np.where(np.isfinite(values), weights, 0.0)
        if weights.sum() < FEWEST_YEARS:
            raise FitError(
                f"A wandering drift needs at least {FEWEST_YEARS} years of full weight, but the series has "
                f"{weights.sum():g}. Fit more years."
            )
        return Arima(
            values, weights, (1, 1, 2), True, np.zeros(0), ((self.persistence,), self.moving_average())
        )
