"""Estimate an index's time series again, and forecast it, for many versions of the index at once."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from ..arrays import Floats
from ..projection.arima import BOUND, Arima
from ..projection.arma_search import ArmaSearch
from ..projection.indices import Indices

NODES = 9
REACH = 0.4


class Reforecast:
    """One series of `indices`, whose drift and ARMA coefficients are estimated afresh from those `fitted` before.

    At given coefficients the forecast is linear in the series and the sum of squares is quadratic. One added
    year moves a lone coefficient only a little, so both are interpolated between a few of its values. A series
    that leaves their range, or has more coefficients, is searched for.
    """

    def __init__(self, indices: Indices, place: int, fitted: Indices) -> None:
        longer = indices.models[place]
        self.model = model = replace(fitted.models[place], values=longer.values, weights=longer.weights)
        self.horizon = indices.horizon
        self.window = indices.drift_weights
        self.lost = indices.lost
        self.unknown = np.flatnonzero(np.append(np.isnan(model.values), np.ones(self.horizon, dtype=bool)))
        unit = np.eye(len(model.values))
        if not len(model.free):
            self.forecasts = self._forecast(model, unit)
        elif len(model.free) == 1:
            self.ends = np.clip(model.free[0] + np.array([-REACH, REACH]), -BOUND, BOUND)
            nodes = chebyshev.chebpts1(NODES)
            self.to_series = np.linalg.inv(chebyshev.chebvander(nodes, NODES - 1)).T
            free = self.ends.mean() + np.ptp(self.ends) / 2 * nodes[:, None]
            models = [replace(model, free=each) for each in free]
            self.squares = np.hstack([each.fitted.squares(unit) for each in models])
            self.forecasts = np.hstack([self._forecast(each, unit) for each in models])
            count = model.fitted.count
            # What is left of minus the log-likelihood without the sum of squares, whatever the series.
            self.rest = np.array([-m.log_likelihood - count / 2 * np.log(m.variance) for m in models])

    def _forecast(self, model: Arima, values: Floats) -> Floats:
        drift = model.process(weights=self.window).drift(values)
        expected = model.process(self.horizon).expected(values, drift) - drift[..., None] * self.lost
        return expected[..., self.unknown]

    def paths(self, values: Floats) -> Floats:
        """Each version [version, step] over the fitted steps and the horizon; NaN where no estimate is found."""
        paths = np.empty((len(values), values.shape[1] + self.horizon))
        paths[:, : values.shape[1]] = values
        rest = list(range(len(values)))
        if not len(self.model.free):
            paths[:, self.unknown] = values @ self.forecasts
            rest = []
        elif len(self.model.free) == 1:
            paths[:, self.unknown], rest = self._interpolated(values)
        if rest:
            paths[np.array(rest)[:, None], self.unknown] = self._searched(values[rest])
        return paths

    @cached_property
    def _search(self) -> ArmaSearch:
        return ArmaSearch(self.model)

    def _searched(self, values: Floats) -> Floats:
        model = self.model
        forecasts = np.full((len(values), len(self.unknown)), np.nan)
        try:
            free, settled = self._search.coefficients(values)
        except np.linalg.LinAlgError:
            free = values
            settled = np.zeros(len(values), dtype=bool)
        for version, series in enumerate(values):
            with suppress(np.linalg.LinAlgError):
                if settled[version]:
                    found = replace(model, free=free[version])
                else:
                    found = model.updated(np.where(np.isnan(model.values), np.nan, series), model.weights)
                forecasts[version] = self._forecast(found, series)
        return forecasts

    def _interpolated(self, values: Floats) -> tuple[Floats, list[int]]:
        count = len(values)
        squares = np.einsum("skn,sn->sk", (values @ self.squares).reshape(count, NODES, -1), values)
        with np.errstate(invalid="ignore", divide="ignore"):
            loss = (self.model.fitted.count / 2 * np.log(squares) + self.rest) @ self.to_series
            slope = chebyshev.chebder(loss.T)
            bend = chebyshev.chebder(loss.T, 2)
            grid = np.linspace(-1, 1, 41)
            place = grid[np.argmin(loss @ chebyshev.chebvander(grid, NODES - 1).T, axis=1)]
            for _ in range(3):
                curvature = np.abs(chebyshev.chebval(place, bend, tensor=False))
                place = np.clip(place - chebyshev.chebval(place, slope, tensor=False) / curvature, -1, 1)
        free = self.ends.mean() + np.ptp(self.ends) / 2 * place
        trusted = (np.abs(place) < 1) | (np.abs(free) > BOUND - 1e-9)
        shares = chebyshev.chebvander(place, NODES - 1) @ self.to_series.T
        forecasts = shares[:, None] @ (values @ self.forecasts).reshape(count, NODES, -1)
        return forecasts[:, 0], np.flatnonzero(~trusted).tolist()
