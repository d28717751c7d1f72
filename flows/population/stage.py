"""The population stage: fit, project, value and backtest every candidate, and report them side by side."""

from __future__ import annotations

from typing import Any

from ...actuarial.errors import FitError
from ...config.closures import Kannisto
from ...config.counts import PopulationSource
from ...config.population_models import BY_INDICES
from ...reports.population.comparison import backtest_section, ranking_section, values_section
from ...reports.population.fit import fit_section
from ...reports.population.projection import projection_section, reference_section
from ...tasks.population.comparison import Valuing, backtest_model, follow_reference, rank_models, value_model
from ...tasks.population.fit import Subject, fit_model
from ...tasks.population.projection import forecast_model
from ...tasks.step import Result, Step, failure_of
from ..engine.run import Run
from .candidates import (
    block_of,
    count_sources,
    fit_arguments,
    fitting_of,
    model_key,
    pass_on_refusal,
    population_cells,
    population_fit,
    population_projection,
    projecting_of,
)
from .graduation import report_graduations

__all__ = [
    "population_cells",
    "population_fit",
    "population_preflight",
    "population_projection",
    "population_quality",
    "population_stage",
]

Results = dict[Subject, Result]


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
    fits = _fit(run)
    good = {subject: fit for subject, fit in fits.items() if "fit" in fit}
    if not good:
        subject, fit = next(iter(fits.items()))
        raise FitError(f"Every population fit failed. {subject}: {failure_of(fit)}")
    report_graduations(run, good)
    projected = {
        subject: {"fit": fit["fit"], "projecting": projecting_of(run, subject), "subject": subject}
        for subject, fit in good.items()
    }
    valuing = _valuing(run)
    forecasts = _forecast(run, projected)
    _value(run, projected, valuing, forecasts)
    _backtest(run, projected)
    for name, results in _by_name(forecasts).items():
        run.section(projection_section, f"Report on the projection of {name}", name=name, forecasts=results)
    _follow(run, projected, valuing)


def _fan_out(
    run: Run, step: Step[...], verb: str, calls: dict[Subject, dict[str, Any]], **exports: str
) -> Results:
    """Run a step for each candidate and sex. `exports` names the file that takes each output."""
    results = run.map(step, calls, label=lambda subject: f"{verb} {subject}")
    for subject, result in results.items():
        pass_on_refusal(run, result, subject)
        for output, file in exports.items():
            if output in result:
                run.export(file, result[output])
    return results


def _by_name(results: Results) -> dict[str, dict[str, Result]]:
    nested: dict[str, dict[str, Result]] = {}
    for subject, result in results.items():
        nested.setdefault(subject.name, {})[subject.sex] = result
    return nested


def _fit(run: Run) -> Results:
    block = block_of(run)
    candidates = block.candidates()
    subjects = [Subject(source, name, sex) for name, (source, _) in candidates.items() for sex in block.sexes]
    calls = {subject: fit_arguments(run, subject) for subject in subjects}
    fits = _fan_out(run, fit_model, "Fit", calls, models="models.csv", coefficients="coefficients.csv")
    good = [(subject, fit["fit"]) for subject, fit in fits.items() if "fit" in fit]
    ranking = run.step(rank_models, "Compare the fits", fits=good) if good else None
    if ranking:
        run.export("model_ranking.csv", ranking["ranking"])
        run.export("trend_tests.csv", ranking["trends"])
    rows = [fit["models"] for fit in fits.values()]
    run.section(ranking_section, "Report on the fits", models=rows, ranking=ranking)
    for name, results in _by_name(fits).items():
        if fitted := {sex: fit for sex, fit in results.items() if "fit" in fit}:
            fanned = block.projection_of(candidates[name][1]).method in BY_INDICES
            settings = calls[Subject(candidates[name][0], name, block.sexes[0])]["fitting"].model
            run.section(
                fit_section,
                f"Report on {name}",
                name=name,
                fits=fitted,
                settings=settings,
                with_indices=not fanned,
            )
    return fits


def _forecast(run: Run, projected: dict[Subject, dict[str, Any]]) -> Results:
    calls = {}
    for subject, shared in projected.items():
        settings = block_of(run).projection_of(model_key(run, subject))
        drawn = {"last_year": settings.last_year, "simulations": settings.simulations, "seed": run.study.seed}
        calls[subject] = shared | drawn
    exports = {"projection": "projection.csv", "time_series": "time_series.csv"}
    return _fan_out(run, forecast_model, "Simulate", calls, **exports)


def _valuing(run: Run) -> Valuing:
    given, table = block_of(run).comparison, run.study.table
    closure = given.closure or (table and table.closure) or Kannisto(method="kannisto")
    return Valuing(population_cells(run), closure, given.ages, given.year, given.interest, given.timing)


def _value(run: Run, projected: dict[Subject, dict[str, Any]], valuing: Valuing, forecasts: Results) -> None:
    calls = {subject: shared | {"valuing": valuing} for subject, shared in projected.items()}
    values = _fan_out(run, value_model, "Value", calls, values="model_values.csv")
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


def _backtest(run: Run, projected: dict[Subject, dict[str, Any]]) -> None:
    if (settings := block_of(run).comparison.backtest) is False:
        return
    common = {"settings": settings, "seed": run.study.seed}
    calls = {
        subject: fit_arguments(run, subject) | {"projecting": shared["projecting"]} | common
        for subject, shared in projected.items()
    }
    tests = _fan_out(run, backtest_model, "Backtest", calls, scores="backtest.csv")
    trend = run.study.solvency and run.study.solvency.trend
    run.section(
        backtest_section,
        "Report on the backtests",
        tests=_by_name(tests),
        settings=settings,
        for_capital=trend.models if trend else [],
    )


def _follow(run: Run, projected: dict[Subject, dict[str, Any]], valuing: Valuing) -> None:
    """Set each damped trend beside that of the population that it trails."""
    calls = {}
    for subject, shared in projected.items():
        settings = block_of(run).projection_of(key := model_key(run, subject))
        if settings.damping and (source := settings.damping.reference) and source != subject.source:
            leader = {"leader": fitting_of(run, key, source, subject.sex), "last_year": settings.last_year}
            calls[subject] = shared | leader | {"valuing": valuing}
    results = _fan_out(
        run, follow_reference, "Set beside its reference", calls, trends="reference_trends.csv"
    )
    for name, by_sex in _by_name(results).items():
        run.section(reference_section, f"Report on {name} and its reference", name=name, results=by_sex)
