"""Refit a model on earlier years only, and score its forecasts against what followed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..errors import FitError, GraduantError, InputError
from ..experience import Experience
from ..population.models import check_options, fit_population
from .assumptions import Assumptions
from .fans import years_lived
from .forecast import Projection, project
from .improvements import Improvement

FEWEST_YEARS = 10
_MEASURES = ("bias", "rmse", "coverage", "expectancy_error", "expectancy_covered", "expectancy_score")
_SCHEMA = {
    **dict.fromkeys(("origin", "year", "horizon"), pl.Int64),
    **dict.fromkeys(("cells", "without_deaths", *_MEASURES), pl.Float64),
}


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """`scores` has a row for each origin and later year; `failures` says why an origin has none.

    Errors are forecast less observed. `bias` and `rmse` are of log mu, over the `cells` (a sum of weights) less
    those `without_deaths`. `coverage` is the share of cells whose deaths fell in the forecast's interval, which
    includes their Poisson noise. The expectancy is that of `fans.years_lived`. Its interval score, in years, is
    the interval's width plus 2 / (1 - level) times any miss: lower is better, and mere width does not win.
    """

    scores: pl.DataFrame
    failures: Mapping[int, str]

    def __repr__(self) -> str:
        total = summarised(self.scores).row(0, named=True)
        error = "no scores" if total["rmse"] is None else f"RMSE of log mu {total['rmse']:.3f}"
        return f"Backtest({total['origins']} origins, {len(self.failures)} failed, {error})"


def summarised(scores: pl.DataFrame, by: Sequence[str] = ()) -> pl.DataFrame:
    """Scores pooled over origins and years, each cell and each year counting by its weight."""
    logged = pl.col("cells") - pl.col("without_deaths")

    def mean(values: pl.Expr, weights: pl.Expr) -> pl.Expr:
        return ((values * weights).sum() / weights.filter(values.is_not_null()).sum()).fill_nan(None)

    totals = {
        "origins": pl.col("origin").n_unique(),
        "bias": mean(pl.col("bias"), logged),
        "rmse": mean(pl.col("rmse") ** 2, logged).sqrt(),
        **{name: mean(pl.col(name), pl.col("cells")) for name in _MEASURES[2:]},
    }
    return scores.group_by(*by, maintain_order=True).agg(**totals) if by else scores.select(**totals)


def usual_origins(years: Ints, horizon: int) -> list[int]:
    """Up to three origins, five years apart, with a whole horizon after them and ten years to fit."""
    latest = int(years[-1]) - horizon
    return [origin for origin in (latest - 10, latest - 5, latest) if origin - years[0] + 1 >= FEWEST_YEARS]


def backtest(
    experience: Experience,
    model: str = "lee_carter",
    *,
    origins: Sequence[int] | None = None,
    horizon: int = 10,
    assumptions: Assumptions | None = None,
    level: float = 0.9,
    simulations: int = 400,
    seed: int | np.random.Generator = 0,
    weights: Floats | None = None,
    clip_cohorts: int = 0,
    **options: Any,
) -> Backtest:
    """Fit up to each origin as `fit_population` would, project, and score the next `horizon` years.

    Args:
        experience: Deaths and exposure by age and year.
        model: A population model's name.
        origins: The last year of each fit.
        horizon: The years scored after each origin.
        assumptions: The `assumptions` of a `Projection` to copy; by default a random walk with drift.
        level: The probability of the forecast intervals.
        simulations: The paths behind each interval.
        seed: Their seed.
        weights: Each cell's weight, by age and year.
        clip_cohorts: How many of the oldest and of the youngest cohorts to leave out.
        **options: The model's own keys, as in a study file.

    Returns:
        `scores`, a frame with a row for each origin and later year, and `failures`, by origin.

    Examples:
        >>> from graduant.actuarial import backtest, synthetic_experience
        >>> backtest(synthetic_experience(), origins=[2014], horizon=5, simulations=100).scores.height
        5
    """
    check_options(model, options)
    years = experience.years
    rng = np.random.default_rng(seed)
    if not (horizon >= 1 and 0 < level < 1):
        raise InputError("A backtest needs a horizon of at least one year, and a level between 0 and 1.")
    origins = usual_origins(years, horizon) if origins is None else sorted(origins)
    if outside := [origin for origin in origins if not years[0] <= origin < years[-1]]:
        raise InputError(
            f"The backtest's origin {outside[0]} must be a fitted year before the last, so within "
            f"{years[0]}-{years[-1] - 1}. Change the origins."
        )
    weights = np.ones(experience.deaths.shape) if weights is None else np.asarray(weights, dtype=float)
    scores = [pl.DataFrame(schema=_SCHEMA)]
    failures = {}
    for origin in origins:
        known = (int(years[0]), origin)
        last = min(origin + horizon, int(years[-1]))
        try:
            fit = fit_population(
                experience.subset(years=known),
                model,
                weights=weights[:, years <= origin],
                clip_cohorts=clip_cohorts,
                **_options_within(options, known),
            )
            projection = project(fit, last, _assumptions_at(assumptions or Assumptions(), origin))
            later = experience.subset(years=(origin + 1, last))
            counted = weights[:, np.isin(years, later.years)]
            scores.append(score_forecast(projection, later, counted, level, simulations, rng))
        except GraduantError as error:
            failures[origin] = str(error)
    return Backtest(pl.concat(scores), failures)


def _options_within(options: Mapping[str, Any], years: tuple[int, int]) -> dict[str, Any]:
    within = dict(options)
    if "strata" in options:
        within["strata"] = {
            name: each and each.subset(years=years) for name, each in options["strata"].items()
        }
    if options.get("total_deaths"):
        within["total_deaths"] = {year: n for year, n in options["total_deaths"].items() if year <= years[1]}
    return within


def _assumptions_at(assumptions: Assumptions, origin: int) -> Assumptions:
    """Windows and base years end at the origin, since nothing later was known."""
    changes: dict[str, Any] = {}
    for name in ("drift_years", "volatility_years"):
        if window := getattr(assumptions, name):
            if window[0] >= origin:
                raise FitError(f"The {name} start in {window[0]}, too late for this origin.")
            changes[name] = (window[0], min(window[1], origin))
    if isinstance(rule := assumptions.method, Improvement) and rule.base_year:
        changes["method"] = replace(rule, base_year=min(rule.base_year, origin))
    if (converge := assumptions.converge) and converge.from_year and converge.from_year > origin:
        changes["converge"] = replace(converge, from_year=None)
    return replace(assumptions, **changes)


def score_forecast(
    projection: Projection,
    later: Experience,
    weights: Floats,
    level: float,
    count: int,
    rng: np.random.Generator,
) -> pl.DataFrame:
    """The rows of `Backtest.scores` for a projection whose last years are those of `later`, with these weights."""
    later = later.as_kind("central")
    weights = weights * later.observed
    span = len(later.years)
    observed = later.rates
    forecast = projection.mu[:, -span:]
    single = projection.fit.single_ages

    def expectancies(mu: Floats) -> Floats:
        return years_lived(single.of(mu), single.ages)

    lived = expectancies(observed)
    logged = weights * (later.deaths > 0)
    errors = np.log(forecast / np.where(logged > 0, observed, forecast))
    inside = np.full(weights.shape, np.nan)
    lived_inside = np.full(span, np.nan)
    lived_score = np.full(span, np.nan)
    if projection.stochastic:
        exposure = np.where(later.observed, later.exposure, 1)
        paths = np.concatenate([block[..., -span:] for block in projection.simulations(count, rng)])
        # A path on which q has reached 1 only needs to lie above any observed count.
        deaths = rng.poisson(np.minimum(paths, 100) * exposure)
        inside = _covers(deaths, later.deaths, level)
        lived_paths = expectancies(deaths / exposure)
        lived_inside = np.where(np.isnan(lived), np.nan, _covers(lived_paths, lived, level))
        lived_score = _interval_score(lived_paths, lived, level)
    with np.errstate(invalid="ignore"):
        columns = (
            weights.sum(axis=0),
            (weights - logged).sum(axis=0),
            (logged * errors).sum(axis=0) / logged.sum(axis=0),
            np.sqrt((logged * errors**2).sum(axis=0) / logged.sum(axis=0)),
            (weights * inside).sum(axis=0) / weights.sum(axis=0),
            expectancies(forecast) - lived,
            lived_inside,
            lived_score,
        )
    origin = int(later.years[0]) - 1
    rows = [
        (origin, origin + step, step, *map(float, values))
        for step, values in enumerate(zip(*columns, strict=True), 1)
        if values[0] > 0
    ]
    return pl.DataFrame(rows, schema=_SCHEMA, orient="row").fill_nan(None)


def _interval_score(draws: Floats, observed: Floats, level: float) -> Floats:
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    missed = np.maximum(low - observed, 0) + np.maximum(observed - high, 0)
    return high - low + 2 / (1 - level) * missed


def _covers(draws: np.ndarray, observed: Floats, level: float) -> Floats:
    """Whether the observed value is among the central `level` of the draws. Ties count half: counts are whole."""
    rank = ((draws < observed).mean(axis=0) + (draws <= observed).mean(axis=0)) / 2
    return (np.abs(rank - 0.5) <= level / 2).astype(float)
