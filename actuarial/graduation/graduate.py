"""Graduate an experience by any method."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import polars as pl

from ..arrays import Bools, Floats, Ints
from ..errors import FitError, InputError
from ..experience import Experience
from .methods import METHODS, Method
from .objective import Dispersion, Estimator, Link, Objective, hazard, hazard_slope, one_of
from .result import Curve, Graduation

Calendar = Literal["pooled", "separate", "smooth"]


def graduate(
    experience: Experience,
    model: str,
    *,
    calendar: Calendar | None = None,
    weights: Floats | None = None,
    **options: Any,
) -> Graduation:
    """Graduate deaths and exposure. `options` are the model's keys in a study file, and `last_year`.

    The years are `pooled` into one curve, kept `separate`, or made a `smooth` surface. They are pooled
    unless an option is given as an (age, year) pair or there is only one age. `weights` are by age and year.

    Args:
        experience: Deaths and exposure by age and year.
        model: A law's name, or a method such as `pspline`, `whittaker` or `polynomial`.
        calendar: `pooled`, `separate` or `smooth`.
        weights: Each cell's weight.
        **options: The model's own keys, such as `criterion`.

    Examples:
        >>> from graduant.actuarial import graduate, synthetic_experience
        >>> graduate(synthetic_experience().subset(years=(2017, 2019)), "whittaker").mu.shape
        (40, 1)
    """
    if model not in METHODS:
        raise InputError(f"There is no graduation {model!r}. Choose from {', '.join(METHODS)}.")
    method = METHODS[model]
    options = {key: value for key, value in options.items() if value is not None}
    if unknown := [key for key in options if key not in method.options]:
        raise InputError(f"{model} does not take {unknown[0]}. It takes {', '.join(method.options)}.")
    calendar = _calendar(experience, model, calendar, options)
    data, weights = _prepared(experience, weights, calendar, model)
    estimator: Estimator = options.pop(
        "estimator", "least_squares" if method.family == "local" else "poisson"
    )
    link: Link = options.pop("link", _default_link(method, estimator))
    dispersion: Dispersion = options.pop("dispersion", "none")
    whole = Objective(data.deaths, data.exposure, weights, estimator, link)
    if whole.squares and dispersion != "none":
        raise InputError("Least squares estimates its own variance. Remove the dispersion.")
    if estimator == "binomial" and (over := whole.deaths > whole.trials).any():
        raise FitError(
            f"Deaths exceed the initial exposure at {_cell(data.ages, data.years, over, calendar)}, which a "
            "binomial fit cannot take. Lower the highest age, or use estimator poisson."
        )
    columns = [slice(i, i + 1) for i in range(len(data.years))] if calendar == "separate" else [slice(None)]
    ages = data.centres if data.grouped else data.ages
    curves = []
    for column in columns:
        part = Objective(
            data.deaths[:, column], data.exposure[:, column], weights[:, column], estimator, link
        )
        try:
            curves.append(
                _curve(
                    method,
                    part,
                    ages,
                    data.years[column],
                    dispersion,
                    options,
                )
            )
        except FitError as error:
            raise FitError(
                f"In {data.years[column][0]}: {error}" if len(columns) > 1 else str(error)
            ) from None
    return _assemble(model, data, calendar, whole, curves, dispersion)


def _calendar(
    experience: Experience, model: str, calendar: Calendar | None, options: dict[str, Any]
) -> Calendar:
    """How the years are treated, once that is known to suit the method."""
    calendar = calendar or ("smooth" if has_pair(options) or len(experience.ages) == 1 else "pooled")
    one_of("calendar", calendar, Calendar)
    if calendar == "smooth" and not METHODS[model].spans_years:
        raise InputError(f"{model} is a curve by age. Set calendar to pooled or separate.")
    if "last_year" in options and (calendar != "smooth" or len(experience.years) == 1):
        raise InputError(
            "Only a graduation that is smooth across several years can be projected by its penalty."
        )
    return calendar


def has_pair(options: dict[str, Any]) -> bool:
    """Whether a setting is given for age and for year."""
    return any(np.size(options.get(key, 0)) == 2 for key in ("intervals", "lambdas", "order", "degree"))


def _default_link(method: Method, estimator: Estimator) -> Link:
    if method.link:
        return method.link
    return "logit" if "link" in method.options and estimator == "binomial" else "log"


def _prepared(
    experience: Experience, weights: Floats | None, calendar: Calendar, model: str
) -> tuple[Experience, Floats]:
    data = experience.as_kind("central")
    weights = np.ones(data.deaths.shape) if weights is None else np.asarray(weights, dtype=float)
    if weights.shape != data.deaths.shape or not np.all(np.isfinite(weights) & (weights >= 0)):
        raise InputError("Give one weight for each age and year, none of them negative.")
    if calendar == "pooled":
        deaths, exposure = (
            np.where(data.observed, cells * weights, 0).sum(axis=1) for cells in (data.deaths, data.exposure)
        )
        by_year = np.where(data.observed, data.exposure * weights, 0).sum(axis=0)
        middle = round(np.average(data.years, weights=by_year if by_year.any() else None))
        data = replace(data, years=np.array([middle]), deaths=deaths, exposure=exposure)
        weights = np.ones(data.deaths.shape)
    elif METHODS[model].family == "local" and not np.isin(weights, (0, 1)).all():
        raise InputError(f"{model} has fixed weights, so a cell can only be kept (1) or left out (0).")
    if data.grouped and METHODS[model].age_groups and np.isfinite(data.spans).all():
        data.require_adjacent_ages(model)
        data.require_consecutive_years(model)
    else:
        data.require_single_ages(model)
    return data, weights


def _curve(
    method: Method,
    objective: Objective,
    ages: Floats | Ints,
    years: Ints,
    dispersion: Dispersion,
    options: dict[str, Any],
) -> Curve:
    if (cells := int((objective.deaths > 0).sum())) < 2:
        raise FitError(f"Too few deaths to graduate: {cells} cells have any. Widen the ages or the period.")
    if method.family == "smoother":
        return method.curve(objective, ages, years, dispersion, **options)
    if method.family == "surface":
        return method.curve(objective, ages, years, **options)
    return method.curve(objective, ages, **options)


def _cell(ages: Ints, years: Ints, cells: Bools, calendar: Calendar) -> str:
    age, year = np.argwhere(cells)[0]
    return f"age {ages[age]}" + ("" if calendar == "pooled" else f" in {years[0] + year}")


def _assemble(
    model: str, data: Experience, calendar: Calendar, whole: Objective, curves: list[Curve], kind: Dispersion
) -> Graduation:
    eta, variance = np.hstack([c.eta for c in curves]), np.hstack([c.variance for c in curves])
    with np.errstate(all="ignore"):
        mu = hazard(eta, whole.link)
    if (wrong := ~((mu > 0) & np.isfinite(mu))).any():
        raise FitError(
            f"{model} gives a death probability outside (0, 1) at {_cell(data.ages, data.years, wrong, calendar)}. "
            "Narrow the ages, smooth more, or use link log."
        )
    fitted = np.s_[:, : len(data.years)]
    parameters = float(sum(c.parameters for c in curves))
    if parameters > whole.count - 0.01 and (whole.squares or kind != "none"):
        raise FitError(
            f"{model} passes through every cell, which leaves no dispersion to measure. Smooth more."
        )
    is_local = METHODS[model].family == "local"
    dispersion = 1.0 if is_local else whole.dispersion(eta[fitted], parameters, kind)
    notes = list(dict.fromkeys(note for c in curves for note in c.notes))
    if left_out := int(whole.seen.sum()) - whole.count:
        notes.append(f"{left_out} cells without deaths have no logarithm, and were left out of the fit.")
    drawers = [curve.draw for curve in curves if curve.draw]

    def draw(rng: np.random.Generator, count: int) -> Floats:
        drawn = np.concatenate([each(rng, count, dispersion) for each in drawers], axis=-1)
        if whole.link == "identity":
            # A normal error in q could take it below zero, so it is carried to log mu to first order.
            return np.log(mu) + (drawn - eta) * hazard_slope(eta, whole.link) / mu
        return drawn if whole.link == "log" else np.log(hazard(drawn, whole.link))

    return Graduation(
        model=model,
        experience=data,
        years=None if calendar == "pooled" else data.years[0] + np.arange(eta.shape[1]),
        mu=mu,
        log_mu_se=np.sqrt(np.maximum(variance, 0) * dispersion) * hazard_slope(eta, whole.link) / mu,
        expected=whole.expected(mu[fitted], data.deaths, data.exposure),
        weights=whole.weights,
        deviance=whole.deviance(mu[fitted]),
        log_likelihood=whole.log_likelihood(mu[fitted]),
        parameters=parameters,
        observations=int(whole.seen.sum()),
        dispersion=dispersion,
        lambdas=tuple(value for c in curves for value in c.lambdas),
        coefficients=_coefficients(curves, data, calendar, dispersion),
        notes=notes,
        draw=draw,
    )


def _coefficients(
    curves: list[Curve], data: Experience, calendar: Calendar, dispersion: float
) -> pl.DataFrame:
    labels = data.years.tolist() if calendar == "separate" else [None]
    rows = [
        (year, term, float(estimate), float(np.sqrt(spread * dispersion)))
        for year, curve in zip(labels, curves, strict=True)
        for term, (estimate, spread) in curve.terms.items()
    ]
    schema = {"year": pl.Int64, "term": pl.String, "estimate": pl.Float64, "standard_error": pl.Float64}
    return pl.DataFrame(rows, schema=schema, orient="row")
