"""Choosing how much to smooth: by AIC, BIC or REML, or to reach an effective dimension."""

from __future__ import annotations

from itertools import product
from typing import Literal

import numpy as np

from ..arrays import Floats
from ..errors import FitError, InputError
from .objective import Dispersion, Objective, one_of
from .smoother import UNDETERMINED, Smoother, SmoothFit

Criterion = Literal["aic", "bic", "reml"]

# Powers of ten, relative to the information in the data for one coefficient.
LIGHTEST, HEAVIEST = -5.0, 7.0


class Search:
    """Fits at many smoothings, each started from the one before."""

    def __init__(self, smoother: Smoother, objective: Objective) -> None:
        self.smoother = smoother
        self.objective = objective
        self.free = np.array([axis.order > 0 for axis in smoother.axes])
        self.unit = objective.start()[1].sum() / (smoother.axes[0].size * smoother.axes[1].size)
        self._start: Floats | None = None
        self._tried: dict[tuple[float, ...], tuple[float, float]] = {}

    def fit(self, powers: Floats | float) -> SmoothFit:
        lambdas = np.zeros(2)
        lambdas[self.free] = self.unit * 10.0**powers
        fit = self.smoother.fit(self.objective, list(lambdas), self._start)
        self._start = fit.coefficients
        return fit

    def _score(self, powers: Floats, criterion: Criterion, dispersion: float) -> float:
        key = tuple(powers)
        if key not in self._tried:
            try:
                fit = self.fit(powers)
            except FitError:
                # Light smoothing of thin data has no optimum; heavier smoothing may.
                self._start = None
                return 1e300
            if criterion == "reml":
                self._tried[key] = fit.loss + fit.penalty, self.smoother.log_determinants(fit)
            else:
                cost = 2.0 if criterion == "aic" else np.log(self.objective.count)
                self._tried[key] = fit.loss, cost * self.smoother.dimension(fit)
        misfit, complexity = self._tried[key]
        return misfit / dispersion + complexity

    def _best(self, criterion: Criterion, dispersion: float) -> Floats:
        """A coarse grid, since the criteria can have several minima, then a compass search from its best."""
        axes = int(self.free.sum())
        step = 1.0 if axes == 1 else 3.0
        points = [np.array(p) for p in product(np.arange(HEAVIEST, LIGHTEST - 0.5, -step), repeat=axes)]
        best = min(points, key=lambda p: self._score(p, criterion, dispersion))
        if self._score(best, criterion, dispersion) >= 1e300:
            raise FitError(UNDETERMINED)
        moves = np.concatenate([np.eye(axes), -np.eye(axes)])
        step /= 2
        while step > 0.005:
            nearby = [best, *np.clip(best + step * moves, LIGHTEST, HEAVIEST)]
            better = min(nearby, key=lambda p: self._score(p, criterion, dispersion))
            step = step / 2 if better is best else step
            best = better
        return best

    def by_criterion(self, criterion: Criterion, dispersion: Dispersion) -> tuple[SmoothFit, list[str]]:
        """The best fit, choosing smoothing and dispersion in turn until they agree, and any remarks."""
        one_of("criterion", criterion, Criterion)
        self._tried.clear()
        scale = self._dispersion(self.fit(HEAVIEST), dispersion) if self.objective.squares else 1.0
        for _ in range(30):
            powers = self._best(criterion, scale)
            fit = self.fit(powers)
            scale, before = self._dispersion(fit, dispersion), scale
            if abs(scale / before - 1) < 0.01:
                break
        else:
            raise FitError(
                "Smoothing and dispersion did not settle together. Give lambdas, or use criterion reml."
            )
        notes = []
        for name, power in zip(np.array(["age", "year"])[self.free], powers, strict=True):
            # The heaviest smoothing is no fault: it only means that a polynomial fits.
            if power == LIGHTEST:
                notes.append(
                    f"{criterion.upper()} chose the lightest smoothing by {name}: allow for dispersion."
                )
        return fit, notes

    def _dispersion(self, fit: SmoothFit, kind: Dispersion) -> float:
        return self.objective.dispersion(fit.eta, self.smoother.dimension(fit), kind)

    def by_dimension(self, target: float) -> SmoothFit:
        """The fit of a given effective dimension, with the same lambda on both axes."""
        from scipy.optimize import brentq

        def dimension(power: float) -> float:
            return self.smoother.dimension(self.fit(power))

        power = HEAVIEST
        lowest = dimension(HEAVIEST)
        reached = lowest
        while lowest < target and reached < target and power > LIGHTEST:
            power -= 1
            reached = dimension(power)
        if not lowest < target <= reached:
            limit = f"above {lowest:.2f}" if target <= lowest else f"below {reached:.2f}"
            raise InputError(f"An effective dimension of {target:g} is out of reach. Ask for one {limit}.")
        return self.fit(np.asarray(brentq(lambda p: dimension(p) - target, power, power + 1, xtol=1e-9)))
