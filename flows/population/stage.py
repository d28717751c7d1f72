"""The population stage: fit, project, value and backtest every candidate, and report them side by side."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeVar

from ...actuarial.errors import FitError
from ...config.closures import Kannisto
from ...config.counts import PopulationSource
from ...config.population_models import BY_INDICES, LiLee
from ...reports.population.coherence import coherence_section
from ...reports.population.comparison import backtest_section, ranking_section, values_section
from ...reports.population.fit import fit_section
from ...reports.population.projection import projection_section, reference_section
from ...tasks.population.coherence import JointSeries, joint_series
from ...tasks.population.comparison import (
    Backtested,
    BesideReference,
    ComparisonTerms,
    ModelValues,
    backtest_model,
    follow_reference,
    rank_models,
    value_model,
)
from ...tasks.population.fit import FailedModel, FitLabel, FittedModel, fit_model
from ...tasks.population.projection import Forecast, forecast_model
from ...tasks.step import Failure, Refusal, Result, Step, Stored, among
from ..engine.run import Run
from .candidates import (
    fit_arguments,
    fitting_of,
    model_key,
    projecting_of,
    unrefused,
)
from .cells import block_of, count_sources, fitted_sexes, population_cells
from .graduation import report_graduations

R = TypeVar("R", bound=Result)


def population_preflight(run: Run) -> None:
    """Refuse a name that is no source of counts."""
    for key, source in count_sources(block_of(run)).items():
        run.source(source, PopulationSource, key)


def population_quality(run: Run) -> None:
    """Read and gate every source of counts that the block uses."""
    for source in count_sources(block_of(run)).values():
        population_cells(run, source)


def population_stage(run: Run) -> None:
    """A candidate that fails at any point is reported as failed, and the others go on."""
    population_quality(run)
    if not block_of(run).models:
        return
    good = _fit(run)
    report_graduations(run, good)
    projected = {
        subject: {"fit": fit.fit, "projecting": projecting_of(run, subject), "subject": subject}
        for subject, fit in good.items()
    }
    valuing = _valuing(run)
    backtests = run.start(_backtest, run, projected)
    forecasts = _forecast(run, projected)
    _value(run, projected, valuing, forecasts)
    backtests.result()
    for name, results in _by_name(forecasts).items():
        run.section(projection_section, f"Report on the projection of {name}", name=name, forecasts=results)
    _joint_series(run, projected)
    _follow(run, projected, valuing)


def converged_fits(run: Run) -> dict[FitLabel, FittedModel]:
    """The fit of every candidate and sex that has one."""
    return among(_fits(run, block_of(run).candidates()), FittedModel)


def model_values(run: Run, names: Iterable[str]) -> list[Stored]:
    """Some candidates' rows of model_values.csv."""
    calls = {
        subject: {
            "fit": fit.fit,
            "projecting": projecting_of(run, subject),
            "subject": subject,
            "valuing": _valuing(run),
        }
        for subject, fit in among(_fits(run, names), FittedModel).items()
    }
    valued = among(_fan_out(run, value_model, "Value", calls), ModelValues)
    return [each.values for each in valued.values() if each.values]


def _fits(run: Run, names: Iterable[str]) -> dict[FitLabel, FittedModel | Failure]:
    block = block_of(run)
    subjects = [
        FitLabel(block.candidates()[name][0], name, sex) for name in names for sex in fitted_sexes(run)
    ]
    return _fan_out(run, fit_model, "Fit", {subject: fit_arguments(run, subject) for subject in subjects})


def _fan_out(
    run: Run, step: Step[..., R | Refusal], verb: str, calls: dict[FitLabel, dict[str, Any]]
) -> dict[FitLabel, R]:
    """Run a step for each candidate and sex."""
    results = run.map(step, calls, label=lambda subject: f"{verb} {subject}")
    return {subject: unrefused(run, result, subject) for subject, result in results.items()}


def _by_name(results: dict[FitLabel, R]) -> dict[str, dict[str, R]]:
    nested: dict[str, dict[str, R]] = {}
    for subject, result in results.items():
        nested.setdefault(subject.name, {})[subject.sex] = result
    return nested


def _fit(run: Run) -> dict[FitLabel, FittedModel]:
    """Fit, rank and report every candidate. The answer is the fits that converged."""
    block = block_of(run)
    candidates = block.candidates()
    fits = _fits(run, candidates)
    good = {subject: fit for subject, fit in fits.items() if isinstance(fit, FittedModel)}
    rows = [fit.models for fit in fits.values() if isinstance(fit, FittedModel | FailedModel)]
    for row in rows:
        run.export("models.csv", row)
    for fit in good.values():
        run.export("coefficients.csv", fit.coefficients)
    ranking = None
    if good:
        ranking = run.step(
            rank_models, "Compare the fits", fits=[(subject, fit.fit) for subject, fit in good.items()]
        )
        run.export("model_ranking.csv", ranking.ranking)
        run.export("trend_tests.csv", ranking.trends)
    run.section(ranking_section, "Report on the fits", models=rows, ranking=ranking)
    for name, fitted in _by_name(good).items():
        source, key = candidates[name]
        run.section(
            fit_section,
            f"Report on {name}",
            name=name,
            fits=fitted,
            settings=fitting_of(run, key, source, fitted_sexes(run)[0]).model,
            with_indices=block.projection_of(key).method not in BY_INDICES,
        )
    subject, first = next(iter(fits.items()))
    if not good and isinstance(first, Failure):
        raise FitError(f"Every population fit failed. {subject}: {first.failure.json()}")
    return good


def _forecast(run: Run, projected: dict[FitLabel, dict[str, Any]]) -> dict[FitLabel, Forecast | Failure]:
    calls = {}
    for subject, shared in projected.items():
        settings = block_of(run).projection_of(model_key(run, subject))
        drawn = {"last_year": settings.last_year, "simulations": settings.simulations, "seed": run.study.seed}
        calls[subject] = shared | drawn
    forecasts = _fan_out(run, forecast_model, "Simulate", calls)
    for forecast in among(forecasts, Forecast).values():
        run.export("projection.csv", forecast.projection)
        run.export("time_series.csv", forecast.time_series)
    return forecasts


def _valuing(run: Run) -> ComparisonTerms:
    given = block_of(run).comparison
    table = run.study.table
    closure = given.closure or (table and table.closure) or Kannisto(method="kannisto")
    return ComparisonTerms(
        population_cells(run), closure, given.ages, given.year, given.interest, given.timing
    )


def _value(
    run: Run,
    projected: dict[FitLabel, dict[str, Any]],
    valuing: ComparisonTerms,
    forecasts: dict[FitLabel, Forecast | Failure],
) -> None:
    calls = {subject: shared | {"valuing": valuing} for subject, shared in projected.items()}
    values = _fan_out(run, value_model, "Value", calls)
    for valued in among(values, ModelValues).values():
        run.export("model_values.csv", valued.values)
    run.section(
        values_section,
        "Report on the models' values",
        values=_by_name(values),
        forecasts=_by_name(forecasts),
        closure=valuing.closure.method,
        interest=valuing.interest,
        timing=valuing.timing,
        # A finished table has headlines of its own.
        with_headlines=run.study.table is None,
    )


def _backtest(run: Run, projected: dict[FitLabel, dict[str, Any]]) -> None:
    if (settings := block_of(run).comparison.backtest) is False:
        return
    common = {"settings": settings, "seed": run.study.seed}
    calls = {
        subject: fit_arguments(run, subject) | {"projecting": shared["projecting"]} | common
        for subject, shared in projected.items()
    }
    tests = _fan_out(run, backtest_model, "Backtest", calls)
    for test in among(tests, Backtested).values():
        run.export("backtest.csv", test.scores)
    trend = run.study.solvency and run.study.solvency.trend
    run.section(
        backtest_section,
        "Report on the backtests",
        tests=_by_name(tests),
        settings=settings,
        for_capital=trend.models if trend else [],
    )


def _joint_series(run: Run, projected: dict[FitLabel, dict[str, Any]]) -> None:
    """Li-Lee's coefficients and covariances. A projection that fails has been reported already."""
    models = block_of(run).models
    calls = {
        subject: call
        for subject, call in projected.items()
        if isinstance(models[model_key(run, subject)], LiLee)
    }
    results = among(_fan_out(run, joint_series, "Estimate the joint time series of", calls), JointSeries)
    for name, by_sex in _by_name(results).items():
        if series := [result.series for result in by_sex.values() if result.series]:
            for rows in series:
                run.export("li_lee.csv", rows)
            run.section(coherence_section, f"Report on {name} and its group", name=name, series=series)


def _follow(run: Run, projected: dict[FitLabel, dict[str, Any]], valuing: ComparisonTerms) -> None:
    """Set each damped trend beside that of the population that it trails."""
    calls = {}
    for subject, shared in projected.items():
        settings = block_of(run).projection_of(key := model_key(run, subject))
        if settings.damping and (source := settings.damping.reference) and source != subject.source:
            leader = {"leader": fitting_of(run, key, source, subject.sex), "last_year": settings.last_year}
            calls[subject] = shared | leader | {"valuing": valuing}
    results = _fan_out(run, follow_reference, "Set beside its reference", calls)
    for result in among(results, BesideReference).values():
        run.export("reference_trends.csv", result.trends)
        run.export("catching_up.csv", result.catching_up)
    for name, by_sex in _by_name(results).items():
        run.section(reference_section, f"Report on {name} and its reference", name=name, results=by_sex)
