"""Laws and polynomials on counts. They take the age label x, so an intercept refers to age x + 1/2."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..classical_laws import CLASSICAL_LAWS, ClassicalLaw
from ..errors import FitError, InputError
from .objective import Objective
from .result import Curve, normal_draws
from .splines import per_axis

Numbers = NDArray[Any]  # real, or complex while derivatives are taken

HELIGMAN_POLLARD = tuple("ABCDEFGH")


@dataclass(frozen=True, eq=False)
class ScaledPredictor:
    """A predictor in well-scaled parameters, places to start from, and the map to the terms reported."""

    names: Sequence[str]
    eta: Callable[[Numbers], Numbers]
    starts: Sequence[Floats]
    report: Callable[[Numbers], Numbers]


def fit_classical(law: str, objective: Objective, ages: Ints) -> Curve:
    """Fit one of `CLASSICAL_LAWS` to one column of counts."""
    return _fit(law, _classical(CLASSICAL_LAWS[law], objective, ages), objective)


def fit_gompertz_makeham(law: str, objective: Objective, ages: Ints, *, r: int = 0, s: int = 2) -> Curve:
    """Fit `gm` or `lgm` to one column of counts."""
    return _fit(law, _gompertz_makeham(objective, ages, r, s, logistic=law == "lgm"), objective)


def fit_heligman_pollard(objective: Objective, ages: Ints) -> Curve:
    """Fit the odds of dying to one column of counts."""
    return _fit("heligman_pollard", _heligman_pollard(objective, ages), objective)


def fit_polynomial(
    objective: Objective, ages: Ints, years: Ints, *, degree: int | Sequence[int] = 2
) -> Curve:
    """A generalised linear model in powers of age and, on a surface, of years since the first."""
    shape = (len(ages), len(years))
    degrees = [
        each if size > 1 else 0 for each, size in zip(per_axis(degree, shape, "degree"), shape, strict=True)
    ]
    if min(degrees) < 0:
        raise InputError("The degree of a polynomial cannot be negative.")
    (down, from_age) = _powers(ages, degrees[0] + 1)
    (across, from_year) = _powers(years - years[0], degrees[1] + 1)
    design = np.kron(down, across)
    raw = np.kron(from_age, from_year)
    names = [
        ":".join(filter(None, (_power("age", i), _power("year", j)))) or "intercept"
        for i in range(degrees[0] + 1)
        for j in range(degrees[1] + 1)
    ]
    form = ScaledPredictor(
        names, lambda p: (design @ p).reshape(shape), [_regress(design, objective)], lambda p: raw @ p
    )
    return _fit("polynomial", form, objective)


def _power(name: str, power: int) -> str:
    return "" if power == 0 else name if power == 1 else f"{name}^{power}"


def _powers(values: Ints, count: int) -> tuple[Floats, Floats]:
    """Powers of the values scaled to [-1, 1], and the matrix that restates coefficients in raw powers."""
    centre = (values[0] + values[-1]) / 2
    half = max(np.ptp(values) / 2, 1)
    raw = np.zeros((count, count))
    for power in range(count):
        raw[: power + 1, power] = (Polynomial([-centre / half, 1 / half]) ** power).coef
    return np.vander((values - centre) / half, count, increasing=True), raw


def _regress(design: Numbers, objective: Objective) -> Numbers:
    eta, weights = (cells.ravel() for cells in objective.start())
    return np.linalg.lstsq(design * np.sqrt(weights)[:, None], eta * np.sqrt(weights))[0]


def _classical(law: ClassicalLaw, objective: Objective, ages: Ints) -> ScaledPredictor:
    names = law.terms
    design, raw = _powers(ages, min(len(names), 2))
    line = _regress(design, objective)
    floor = (design @ line).min()

    def report(p: Numbers) -> Numbers:
        return np.concatenate([raw @ p[:2], p[2:]])

    def eta(p: Numbers) -> Numbers:
        return np.log(law.hazard(dict(zip(names, report(p), strict=True)), ages))[:, None]

    guesses = [{"makeham": floor - 1, "beard": 0.0}, {"makeham": floor - 3, "beard": -2.0}]
    return ScaledPredictor(
        names, eta, [np.append(line, [guess[name] for name in names[2:]]) for guess in guesses], report
    )


def _gompertz_makeham(objective: Objective, ages: Ints, r: int, s: int, logistic: bool) -> ScaledPredictor:
    if min(r, s) < 0 or r + s == 0 or (r > 0 and s == 1):
        raise InputError(
            f"GM({r},{s}) cannot be fitted: it needs a term, and with s = 1 its two constants cannot be told "
            "apart. Choose s of 0, or of 2 or more."
        )
    (outer, outer_raw), (inner, inner_raw) = _powers(ages, r), _powers(ages, s)
    line = _regress(inner, objective)
    # The added polynomial is counted in units of the lowest rate, so that all parameters are of one size.
    unit = np.exp((inner @ line).min()) if s else objective.deaths.sum() / objective.exposure.sum()

    def eta(p: Numbers) -> Numbers:
        value = unit * (outer @ p[:r]) + (np.exp(inner @ p[r:]) if s else 0.0)
        value = np.where(value.real > 0, value, np.nan)
        return np.log(value / (1 + value) if logistic else value)[:, None]

    names = [f"a{i}" for i in range(r)] + [f"b{i}" for i in range(s)]
    starts = [
        np.append(level * (np.arange(r) == 0), line) for level in ((0.0, 0.5, -0.5) if r and s else (1.0,))
    ]
    return ScaledPredictor(
        names, eta, starts, lambda p: np.concatenate([unit * outer_raw @ p[:r], inner_raw @ p[r:]])
    )


def _heligman_pollard(objective: Objective, ages: Ints) -> ScaledPredictor:
    if ages[0] > 1 or ages[-1] < 50:
        raise InputError(
            f"Heligman-Pollard describes childhood, youth and old age together, but the ages are "
            f"{ages[0]}-{ages[-1]}. Give ages from 0 to 50 or more, or choose another law."
        )
    log_age = np.log(np.maximum(ages, 1))

    def eta(p: Numbers) -> Numbers:
        a, b, c, d, e, f, g, h = np.exp(p)
        hump = np.where(ages > 0, d * np.exp(-e * (log_age - np.log(f)) ** 2), 0.0)
        return np.log(a ** ((ages + b) ** c) + hump + g * h**ages)[:, None]

    rough, weights = (cells.ravel() for cells in objective.start())
    old = (ages >= 40) & (weights > 0)
    if old.sum() < 2:
        raise FitError("Heligman-Pollard needs deaths at ages over 40. Widen the ages, or pool more years.")
    slope, level = np.polyfit(ages[old], rough[old], 1, w=np.sqrt(weights[old]))
    child, youth = (
        min(np.exp(np.median(rough[(ages >= low) & (ages <= high)])), 0.3) for low, high in ((1, 2), (18, 25))
    )
    starts = [
        np.append(np.log([child, 0.02, 0.11, youth / 2, spread, peak]), [level, slope])
        for spread, peak in ((10, 21), (2, 30))
    ]
    return ScaledPredictor(HELIGMAN_POLLARD, eta, starts, np.exp)


def _jacobian(function: Callable[[Numbers], Numbers], point: Floats) -> Floats:
    """Derivatives by a complex step, which are exact to rounding."""
    return np.stack(
        [np.imag(function(point + 1e-30j * unit)).ravel() / 1e-30 for unit in np.eye(len(point))], 1
    )


def _descend(form: ScaledPredictor, objective: Objective, point: Floats) -> tuple[float, Floats, bool]:
    """Fisher scoring with Levenberg-Marquardt damping: the loss, where it ends, and whether it settled."""
    loss = objective.loss(form.eta(point))
    damping = 1e-6
    for _ in range(1000 if np.isfinite(loss) else 0):
        score, weights = (cells.ravel() for cells in objective.working(form.eta(point)))
        slopes = _jacobian(form.eta, point)
        gradient = slopes.T @ score
        information = slopes.T @ (slopes * weights[:, None])
        if not np.isfinite(information).all():
            break
        ridge = np.eye(len(point)) * information.diagonal().mean()
        while damping < 1e6:
            step = np.linalg.lstsq(information + damping * ridge, gradient)[0]
            if (trial := objective.loss(form.eta(point + step))) <= loss + 1e-13 * (loss + 1):
                break
            damping *= 10
        else:
            break
        point = point + step
        loss = trial
        damping = max(damping / 10, 1e-18)
        if damping < 1e-12 and step @ gradient < 1e-15 * (loss + 1e-6):
            return loss, point, True
    else:
        return loss, point, False
    # No step improves on this point, which is an optimum only if none was expected to.
    with_ridge = information + 1e-12 * np.eye(len(point)) * information.diagonal().mean()
    return (
        loss,
        point,
        bool(np.isfinite(with_ridge).all() and gradient @ np.linalg.solve(with_ridge, gradient) < 1e-6),
    )


def _fit(model: str, form: ScaledPredictor, objective: Objective) -> Curve:
    count = len(form.names)
    if (cells := int((objective.used & (objective.deaths > 0)).sum())) <= count:
        raise FitError(
            f"Too few deaths: {model} has {count} parameters, but only {cells} cells have deaths. "
            "Pool the years, widen the ages or choose a simpler model."
        )
    with np.errstate(all="ignore"):
        ends = [_descend(form, objective, start) for start in form.starts]
        best = min(end[0] for end in ends)
        _, point, settled = max((end for end in ends if end[0] <= best + 1e-6), key=lambda end: end[2])
        eta = form.eta(point)
        slopes = _jacobian(form.eta, point)
    if np.isfinite(best) and np.isfinite(slopes).all():
        weights = objective.working(eta)[1].ravel()
        _, sizes, directions = np.linalg.svd(slopes * np.sqrt(weights)[:, None], full_matrices=False)
        if sizes[-1] < 1e-6 * sizes[0]:
            raise FitError(
                f"The term {form.names[np.abs(directions[-1]).argmax()]} of {model} is at its boundary, or cannot "
                "be told from the others: the data does not support it. Choose a simpler model, or other ages."
            )
        if settled:
            root = directions.T / sizes
            spread = ((_jacobian(form.report, point) @ root) ** 2).sum(axis=1)
            terms = dict(zip(form.names, zip(form.report(point), spread, strict=True), strict=True))
            errors = slopes @ root
            variance = (errors**2).sum(axis=1).reshape(eta.shape)
            return Curve(eta, variance, count, terms, draw=partial(normal_draws, eta, errors))
    raise FitError(f"The fit of {model} did not converge. Choose a simpler model, or other ages.")
