"""Fit an ARIMA model to a weighted series, and choose its order."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from ..arrays import Floats
from ..errors import FitError, InputError
from .arima import Arima, Order, maximised
from .arma_search import ArmaSearch


def fit_arima(
    values: Floats, order: Order | None = None, *, weights: Floats | None = None, constant: bool = True
) -> Arima:
    """Fit by exact likelihood. Without an order: the lowest AICc, for p, q up to 2, d = 1 and no unit root."""
    values = np.asarray(values, dtype=float)
    weights = np.where(np.isfinite(values), 1.0 if weights is None else weights, 0.0)
    if order is None:
        orders = [
            (p, 1, q) for p, q in product(range(3), repeat=2) if p + q == 0 or weights.sum() > p + q + 5
        ]
        fits = [fit_arima(values, each, weights=weights, constant=constant) for each in orders]
        return min((fit for fit in fits if not fit.near_unit_root), key=lambda fit: fit.aicc)
    if min(order) < 0 or order[1] > 2:
        raise InputError(
            "An ARIMA order is three whole numbers, none negative, with at most two differences."
        )
    start = Arima(values, weights, order, constant, np.zeros(order[0] + order[2]))
    if start.fitted.freedom < 1:
        name = "A random walk" if order == (0, 1, 0) else f"ARIMA{order}"
        raise FitError(
            f"{name} needs at least {sum(order) + constant + 1} years "
            f"of full weight, but the series has {weights.sum():g}. Fit more years."
        )
    if order[2]:
        start = replace(
            start,
            free=np.array(_near_highest(tuple(np.nan_to_num(values)), tuple(weights), (*order,), constant)),
        )
    return maximised(start)


@lru_cache(maxsize=256)
def _near_highest(
    values: tuple[float, ...], weights: tuple[float, ...], order: Order, constant: bool
) -> tuple[float, ...]:
    """With moving-average terms the likelihood can have several maxima. A run projects each fit many times."""
    free = np.zeros(order[0] + order[2])
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        free = ArmaSearch(Arima(np.array(values), np.array(weights), order, constant, free)).highest()
    return tuple(free)
