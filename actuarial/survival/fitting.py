"""Fit a law to lifetimes, or say why the fit cannot be trusted."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import FitError, InputError
from ..formulas import INTERCEPT, design, formula_columns
from ..lives import Lives, Spans
from .calendar_time import LATE_TERM, TO_EXTRACT, TimeSpline, spline_by_bic
from .fit import SurvivalFit
from .laws import LAWS, FirstGuess
from .likelihood import Likelihood, NewtonResult, newton_maximise
from .model import Placed, Shape, SurvivalModel
from .offset import Offset
from .trust import cautions, check_data, check_maximum, covariance_of

# What is known only once a spell has ended, or changes within it, cannot be a risk factor.
NOT_FACTORS = {
    "age": "age is part of every law; put a factor under slope to make its effect change with age",
    "year": "use trend: true for calendar time",
    "duration": "use selection for the years since entry",
    **dict.fromkeys(("died", "exit_age", "exit_time", "cause"), "it is known only once a life has left"),
    **dict.fromkeys(("entry_age", "entry_time", "entry_duration", "life"), "it only describes the spell"),
}
SAMPLE_DEATHS = 4_000
SAMPLE_SPELLS = 50_000
# In years: where the search for the mean delay of a report starts.
USUAL_DELAY = 0.15


def fit_law(
    lives: Lives,
    law: str = "gompertz",
    *,
    level: str | None = None,
    slope: str | None = None,
    trend: bool = False,
    season: bool = False,
    selection: int = 0,
    selection_shape: Shape = "steps",
    r: int | None = None,
    s: int | None = None,
    span: Sequence[float] | None = None,
    time_spline: Mapping[str, Any] | None = None,
    late_reporting: bool = False,
    offset: Offset | None = None,
) -> SurvivalFit:
    """Fit a law by maximum likelihood, with late entry and censoring. The arguments are a study file's keys.

    `time_spline` has `table_years`, and `knot_years` unless BIC is to choose. `late_reporting` needs a column
    `years_to_extract`, from each spell's end.
    An `offset` holds known factors on the hazard, such as a projection's; the fit's own hazards are without it.
    A fit that cannot be trusted raises FitError, which says why.

    Args:
        lives: The spells.
        law: A law's name, such as `gompertz`, `makeham` or `perks`.
        level: A formula of the risk factors on the level of mortality.
        slope: A formula of those on the slope with age.
        trend: Add a linear trend in calendar time.
        season: Add a yearly wave.
        selection: The select period in years.
        selection_shape: `steps` or `fading`.
        r: The terms outside the exponent, for GM(r, s) and LGM(r, s).
        s: The terms inside it.
        span: The first and last age of a Hermite spline.
        time_spline: A spline in calendar time, in place of a trend.
        late_reporting: Estimate the share of recent deaths not yet reported (IBNR).
        offset: Known factors on the hazard.

    Examples:
        >>> from graduant.actuarial import fit_law, synthetic_lives
        >>> fit = fit_law(synthetic_lives(), "gompertz", level="sex")
        >>> fit.terms, round(float(fit.estimates[-1]), 1)
        (['intercept', 'sex[male]', 'age'], 0.1)
    """
    options = {key: value for key, value in {"r": r, "s": s, "span": span}.items() if value is not None}
    _check_settings(lives, law, options, trend or season or bool(time_spline), selection, selection_shape)
    if time_spline and trend:
        raise InputError("A spline in calendar time holds any trend already. Remove one of them.")
    if late_reporting and not lives.has(TO_EXTRACT):
        raise InputError(f"Late reporting needs the date of the extract, or a column {TO_EXTRACT}.")
    if not lives.deaths:
        raise FitError("There are no deaths to fit. Widen the ages or the period, and check the death codes.")
    ages_at_death = lives.exit.take(lives.dead)
    model = SurvivalModel(
        law,
        options,
        *(design(risk_formula(formula), lives.frame) for formula in (level, slope)),
        centre=float(np.round(ages_at_death.mean())),
        central_year=float(np.round(lives.clock("year", lives.dead, ages_at_death).mean()))
        if trend
        else None,
        season=season,
        selection=selection,
        selection_shape=selection_shape,
    )
    _check_terms(model)
    if time_spline:
        model = replace(model, spline=_time_spline(Placed(model, lives, offset), **time_spline))
    model = replace(model, late_reporting=late_reporting)
    placed = Placed(model, lives, offset)
    check_data(placed)
    result = _search(placed, lives.spans())
    covariance = covariance_of(result.information)
    return SurvivalFit(
        model=model,
        parameters=result.parameters,
        parameter_covariance=covariance,
        log_likelihood=result.value + (placed.offset.log_at_deaths() if placed.offset else 0),
        lives=lives.count,
        deaths=lives.deaths,
        ages=lives.ages,
        years=lives.years if trend else None,
        iterations=result.iterations,
        notes=cautions(placed, covariance),
    )


def _check_terms(model: SurvivalModel) -> None:
    if model.level.terms[0] != INTERCEPT or model.slope.terms[0] != INTERCEPT:
        raise InputError("A formula of risk factors keeps its intercept. Remove `0 +` or `- 1`.")
    if model.slope_terms and not model.law.age_terms:
        raise InputError("This law has no slope with age. Remove slope, or choose another law.")
    if twice := [term for term in model.terms if model.terms.count(term) > 1]:
        raise InputError(f"The risk factor {twice[0]} has the name of one of the law's terms. Rename it.")


def _time_spline(placed: Placed, table_years: Sequence[int], knot_years: float | None = None) -> TimeSpline:
    """BIC chooses the knots on each month's deaths beside those of the law alone, which spares a fit for each."""
    lives = placed.lives
    spans = placed.lives.spans()
    opens, closes = (lives.clock("year", spans.row, ages) for ages in (spans.start, spans.stop))
    start = float(opens.min())
    end = float(closes.max())
    coarsest = TimeSpline.spaced(start, end, knot_years or np.inf, table_years)
    if knot_years:
        return coarsest
    check_data(placed)
    parameters = _search(placed, spans).parameters
    edges = np.linspace(start, end, max(round(12 * (end - start)), 4) + 1)
    expected = np.zeros(len(edges) - 1)
    # A large portfolio's exposure is as well shown by a sample of its spells.
    for block in spans[:: max(len(spans) // SAMPLE_SPELLS, 1)].blocks(2_048):
        months = lives.split(block, "year", edges)
        times = lives.clock("year", months.row, months.middle)
        expected += np.histogram(times, edges, weights=placed.integrated(months, parameters))[0]
    deaths = np.histogram(closes[lives.dead], edges)[0].astype(float)
    return spline_by_bic(edges, deaths, expected * deaths.sum() / expected.sum(), table_years)


def risk_formula(formula: str | None) -> str | None:
    """The formula, once it is known to read only what can be a risk factor."""
    for name in formula_columns(formula) if formula is not None else ():
        if name in NOT_FACTORS:
            raise InputError(f"The formula {formula!r} cannot use {name}: {NOT_FACTORS[name]}.")
    return formula


def _check_settings(
    lives: Lives, law: str, options: dict[str, Any], dated: bool, selection: int, shape: str
) -> None:
    if law not in LAWS:
        raise InputError(f"There is no law {law!r}. Choose from {', '.join(LAWS)}.")
    if unknown := [key for key in options if key not in LAWS[law]().options]:
        raise InputError(f"The law {law} does not take {unknown[0]}. Remove it.")
    young, old = options.get("span", (0, 1))
    if options.get("r", 0) < 0 or options.get("s", 1) < 1 or young >= old or selection < 0:
        raise InputError("r and selection cannot be negative, s is at least 1, and span must rise.")
    if shape not in ("steps", "fading") or (shape == "fading" and not selection):
        raise InputError("selection_shape is 'steps' or 'fading', and needs a select period in selection.")
    if dated and not lives.has("entry_time"):
        raise InputError(
            "A trend, a spline or a season needs calendar time: records with dates, or a column entry_time."
        )
    if selection and not lives.has("entry_duration"):
        raise InputError("Selection needs the years since entry, in a column entry_duration.")


def _search(placed: Placed, spans: Spans) -> NewtonResult:
    """Maximise from each start in turn until one reaches a sound maximum."""
    model = placed.model
    likelihood = Likelihood(placed, spans)
    limits = np.array([1.5 if term in model.logarithms else np.inf for term in model.terms])
    failures: list[tuple[float, FitError]] = []
    for start in _starts(placed, spans):
        result = newton_maximise(likelihood, start, limits)
        try:
            check_maximum(result, likelihood)
        except FitError as error:
            failures.append((result.value if np.isfinite(result.value) else -np.inf, error))
            continue
        # A peak below what a boundary reached is only a local one.
        if all(result.value > value - 1e-6 for value, _ in failures):
            return result
    raise max(failures, key=lambda failure: failure[0])[1]


def _starts(placed: Placed, spans: Spans) -> Iterator[Floats]:
    """A large portfolio starts from the fit to a sample of it, and a law from Gompertz's."""
    model, lives = placed.model, placed.lives
    died = lives.died.take(spans.row)
    if (stride := min(int(np.count_nonzero(died)) // SAMPLE_DEATHS, 20)) >= 4:
        with suppress(FitError):
            yield _search(placed, spans[np.arange(0, len(spans), stride)]).parameters
    line = _crude_line(spans[spans.stop > 40] if model.law.stepwise else spans, lives, model)
    values = {"intercept": line.level, "age": line.slope, LATE_TERM: -np.log(USUAL_DELAY)}
    if not (model.law.log_linear or model.law.stepwise):
        plain = {"season": False, "selection": 0, "spline": None, "late_reporting": False}
        simple = replace(model, name="gompertz", options={}, **plain)
        values |= dict(zip(simple.terms, _search(Placed(simple, lives), spans).parameters, strict=True))
        line = replace(line, slope=values["age"])
    young = float(np.quantile(spans.stop[died], 0.02)) if died.any() else model.centre
    for changes in model.law.starts(line, young):
        yield np.array([(values | changes).get(term, 0.0) for term in model.terms])


def _crude_line(spans: Spans, lives: Lives, model: SurvivalModel) -> FirstGuess:
    """The line of a usual adult slope that expects as many deaths as there were."""
    slope = 0.09 if model.law.age_terms else 0.0
    expected = np.exp(slope * (spans.middle - model.centre)) @ (spans.stop - spans.start)
    return FirstGuess(model.centre, float(np.log(max(lives.died[spans.row].sum(), 0.5) / expected)), slope)
