"""B-splines, P-splines and Whittaker-Henderson: one smoother on different bases."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints
from ..errors import InputError
from .objective import Dispersion, Objective
from .result import Curve
from .smoother import Axis, Smoother
from .smoothing_choice import Criterion, Search

Number = TypeVar("Number", int, float)
POINT = Axis(np.ones((1, 1)))


def spline_axis(
    values: ArrayLike, intervals: int | None = None, degree: int = 3, order: int = 2, last: int | None = None
) -> Axis:
    """B-splines on equal intervals over the range widened by 1% at each end; by default one to five values.

    With `last`, the axis runs on to that value, on further knots at the same spacing.
    """
    from scipy.interpolate import BSpline

    x = np.asarray(values, dtype=float)
    intervals = default_intervals(int(np.ptp(x)) + 1) if intervals is None else intervals
    if intervals < 1 or degree < 0:
        raise InputError("A spline needs at least one interval, and a degree that is not negative.")
    low = x[0] - 0.01 * np.ptp(x)
    width = 1.02 * np.ptp(x) / intervals
    if last is not None:
        x = np.append(x, np.arange(x[-1] + 1, last + 1))
    knots = low + width * np.arange(-degree, int((x[-1] - low) // width) + degree + 2)
    return _checked(Axis(BSpline.design_matrix(x, knots, degree).toarray(), degree, order))


def default_intervals(count: int) -> int:
    return min(max(count // 5, 1), 40)


def _checked(axis: Axis) -> Axis:
    if not 0 <= axis.order < axis.size:
        raise InputError(
            f"Differences of order {axis.order} need more than the {axis.size} coefficients that this axis has. "
            "Lower the order, pool the years, or give more intervals or data."
        )
    return axis


def whittaker(
    values: ArrayLike,
    smoothing: float | Sequence[float],
    order: int | Sequence[int] = 2,
    weights: ArrayLike | None = None,
) -> Floats:
    """The classical (W + g D'D)^-1 W y of a vector or a matrix. A value that is not finite has no weight."""
    y = np.asarray(values, dtype=float)
    w = np.where(np.isfinite(y), 1.0 if weights is None else np.asarray(weights, dtype=float), 0.0)
    if y.ndim not in (1, 2) or not np.all(w >= 0):
        raise InputError("Whittaker-Henderson takes a vector or a matrix, and weights that are not negative.")
    grid = np.where(w > 0, y, 0.0).reshape(len(y), -1)
    axes = [_identity(n, k) for n, k in zip(grid.shape, per_axis(order, grid.shape, "order"), strict=True)]
    return (
        Smoother(*axes).regress(grid, w.reshape(grid.shape), _lambdas(smoothing, grid.shape)).reshape(y.shape)
    )


def _identity(size: int, order: int) -> Axis:
    return POINT if size == 1 else _checked(Axis(np.eye(size), 0, order))


def per_axis(value: Number | Sequence[Number], shape: Sequence[int], what: str) -> tuple[Number, Number]:
    """A setting for age and for year, from one number or a pair."""
    if isinstance(value, int | float):
        return value, value
    given = np.atleast_1d(np.asarray(value)).tolist()
    if len(given) != 1 and (len(given) != 2 or min(shape) == 1):
        raise InputError(f"Give {what} as one number for a curve, or as [age, year] for a surface.")
    return given[0], given[-1]


def _lambdas(value: float | Sequence[float], shape: Sequence[int]) -> tuple[float, float]:
    pair = per_axis(value, shape, "lambdas")
    if not all(0 <= each < np.inf for each in pair):
        raise InputError("A smoothing parameter must be finite and not negative.")
    return pair


def smooth(
    model: str,
    objective: Objective,
    ages: Ints,
    years: Ints,
    dispersion: Dispersion,
    *,
    intervals: int | Sequence[int] | None = None,
    degree: int = 3,
    order: int | Sequence[int] = 2,
    lambdas: float | Sequence[float] | None = None,
    criterion: Criterion | None = None,
    dimension: float | None = None,
    last_year: int | None = None,
) -> Curve:
    """Graduate by `pspline`, `bspline` or `whittaker`; with `last_year`, project by the penalty."""
    shape = (len(ages), len(years))
    if sum(choice is not None for choice in (lambdas, criterion, dimension)) > 1:
        raise InputError("Smoothing is set by lambdas, a criterion or a dimension. Give only one of them.")
    orders = (0, 0) if model == "bspline" else per_axis(order, shape, "order")
    if model != "bspline" and min(orders) < 1:
        raise InputError("The order of the differences is at least 1.")
    counts = (None, None) if intervals is None else per_axis(intervals, shape, "intervals")

    def axis(which: int, values: Ints, last: int | None = None) -> Axis:
        if len(values) == 1:
            return POINT
        if model == "whittaker":
            return _identity((last or values[-1]) - values[0] + 1, orders[which])
        return spline_axis(values, counts[which], degree, orders[which], last)

    smoother = Smoother(axis(0, ages), axis(1, years))
    notes = []
    if model == "bspline" or lambdas is not None:
        fit = smoother.fit(objective, _lambdas(0.0 if lambdas is None else lambdas, shape))
    elif dimension is not None:
        fit = Search(smoother, objective).by_dimension(dimension)
    else:
        fit, notes = Search(smoother, objective).by_criterion(criterion or "bic", dispersion)
    if last_year is not None and last_year > years[-1]:
        if fit.lambdas[1] == 0:
            raise InputError("Only a penalty across years can project a graduation. Give a positive lambda.")
        smoother = Smoother(smoother.axes[0], axis(1, years, last_year))
        future = ((0, 0), (0, last_year - years[-1]))
        padded = (
            np.pad(cells, future) for cells in (objective.deaths, objective.exposure, objective.weights)
        )
        fit = smoother.fit(
            Objective(*padded, estimator=objective.estimator, link=objective.link), fit.lambdas
        )
    variance = smoother.variance(fit)
    chosen = tuple(value for value, each in zip(fit.lambdas, smoother.axes, strict=True) if each.order)
    return Curve(
        fit.eta,
        variance,
        float((variance * fit.information).sum()),
        lambdas=chosen,
        notes=notes,
        draw=partial(smoother.draw, fit),
    )
