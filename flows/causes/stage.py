"""The causes block: deaths by cause, their models, decrement tables and scenarios."""

from __future__ import annotations

from dataclasses import replace

from ...actuarial.causes.codes import CauseGroups
from ...actuarial.causes.logit import VARIABLES
from ...actuarial.errors import FitError, InputError
from ...config.causes import CENTRAL, OBSERVED
from ...reports.causes import deaths as deaths_report
from ...reports.causes import models as models_report
from ...reports.causes import scenarios as scenarios_report
from ...tasks.causes import models as cause_models
from ...tasks.causes import scenarios as cause_scenarios
from ...tasks.causes.models import CauseEffects, FailedCauses, FittedCauses, ProjectedCauses
from ...tasks.causes.scenarios import CauseBasis, Unshocked
from ...tasks.step import Stored
from ..engine.run import Run
from ..table.finish import published_basis
from ..table.reserve import best_estimates, table_reserve, valuation_time
from .deaths import cause_cells, causes_block, check_source, source_factors, tabulated_by, tabulation_plan


def causes_preflight(run: Run) -> None:
    """Refuse settings that cannot work, before any file is read."""
    block = causes_block(run)
    check_source(run)
    maps = {
        "causes.groups": block.groups,
        "causes.correspondence.groups": getattr(block.correspondence, "groups", None),
    }
    for key, groups in maps.items():
        try:
            CauseGroups(groups or {}, block.rest)
        except InputError as fault:
            raise run.refuse(key, str(fault)) from None
    # A registry's exposures are not divided by the source's factors.
    known = [*VARIABLES, *([] if block.exposures else source_factors(run))]
    for name, model in block.models.items():
        key = f"causes.models.{name}"
        read = run.inline(cause_models.read_formula, f"Read the formula of {name}", formula=model.formula)
        if unknown := [column for column in run.accepted(key, read).columns.json() if column not in known]:
            raise run.refuse(key, f"the exposures are not divided by {unknown[0]}. Use {', '.join(known)}.")
    choices = ["age", "year", "sex", *source_factors(run)]
    if block.correspondence and block.correspondence.factor not in choices:
        raise run.refuse(
            "causes.correspondence.factor", f"there is no such factor. Use {', '.join(choices)}."
        )


def causes_quality(run: Run) -> None:
    causes_preflight(run)
    cause_cells(run)


def causes_stage(run: Run) -> None:
    block, tabulated = causes_block(run), cause_cells(run)
    cells = tabulated.cells
    summary = tabulated.summary.json()
    ages = block.ages or sorted({summary["ages"][0], 65} & set(summary["ages"]))
    if wrong := [age for age in ages if age not in summary["ages"]]:
        starts = ", ".join(map(str, summary["ages"]))
        raise run.refuse("causes.ages", f"no age group starts at {wrong[0]}. Choose from {starts}.")
    fits = _fits(run, cells, ages)
    name = block.chosen_basis
    year = summary["last_year"]
    basis = CauseBasis(name, cells if name == OBSERVED else _needed(fits, name).rates)
    if block.projection:
        projected = _projection(run, cells, fits, year, ages)
        basis = basis if name == OBSERVED else CauseBasis(name, projected.rates)
    _decrements(run, basis, year, ages)
    _scenarios(run, basis, year, ages)
    if block.dependence:
        changed = run.step(
            cause_scenarios.cause_dependence,
            "Change causes under copulas",
            basis=basis,
            year=year,
            settings=block.dependence,
            rest=block.rest,
            ages=ages,
        )
        run.export("cause_dependence.csv", changed.rows)
        run.section(scenarios_report.dependence_section, "Report on dependent causes", rows=changed.rows)
    if factors := [*(["sex"] if len(summary["sexes"]) > 1 else []), *summary["factors"]]:
        effects = run.step(
            cause_models.cause_effects, "Fit effects on each cause", cells=cells, factors=factors
        )
        if isinstance(effects, CauseEffects):
            run.export("cause_effects.csv", effects.ratios)
        run.section(models_report.effects_section, "Report on effects on each cause", effects=effects)
    _correspondence(run)


def _fits(run: Run, cells: Stored, ages: list[int]) -> dict[str, FittedCauses | FailedCauses]:
    models = causes_block(run).models
    # The prefix keeps these apart from the population's and the portfolio's models in the shared files.
    calls = {
        name: {"cells": cells, "name": f"causes.{name}", "model": model, "ages": ages}
        for name, model in models.items()
    }
    fits = run.map(cause_models.fit_cause_model, calls, label=lambda name: f"Fit {name} to the causes")
    for fit in fits.values():
        run.export("models.csv", fit.models)
        if isinstance(fit, FittedCauses):
            run.export("coefficients.csv", fit.coefficients)
            run.export("cause_tests.csv", fit.tests)
            run.export("cause_residuals.csv", fit.residuals)
            run.export("cause_fits.csv", fit.expectancies)
    sound = {f"causes.{name}": models[name] for name, fit in fits.items() if isinstance(fit, FittedCauses)}
    pairs = None
    if len({model.method for model in sound.values()}) < len(sound):
        pairs = run.step(
            cause_models.compare_cause_models, "Test nested models", cells=cells, models=sound
        ).tests
        run.export("cause_tests.csv", pairs)
    if fits:
        run.section(
            models_report.models_section,
            "Report on the models of causes",
            fits=fits,
            models=models,
            pairs=pairs,
            basis=causes_block(run).chosen_basis,
        )
        if not sound:
            _needed(fits, next(iter(fits)))
    return fits


def _needed(fits: dict[str, FittedCauses | FailedCauses], name: str) -> FittedCauses:
    fit = fits[name]
    if isinstance(fit, FailedCauses):
        raise FitError(f"The model {name} of the causes failed. {fit.failure.json()}")
    return fit


def _projection(
    run: Run, cells: Stored, fits: dict[str, FittedCauses | FailedCauses], year: int | None, ages: list[int]
) -> ProjectedCauses:
    block = causes_block(run)
    assert block.projection is not None
    if year is None or block.projection.to <= year:
        problem = "the deaths have no calendar years" if year is None else f"the deaths already reach {year}"
        raise run.refuse("causes.projection.to", f"{problem}. Remove the projection, or change this year.")
    name = next(iter(block.models)) if block.chosen_basis == OBSERVED else block.chosen_basis
    _needed(fits, name)
    projected = run.step(
        cause_models.project_causes,
        f"Project the causes to {block.projection.to}",
        cells=cells,
        name=f"causes.{name}",
        model=block.models[name],
        last_year=block.projection.to,
        ages=ages,
    )
    run.export("cause_projection.csv", projected.table)
    run.section(
        models_report.projection_section, "Report on the projection by cause", projected=projected, name=name
    )
    return projected


def _decrements(run: Run, basis: CauseBasis, year: int | None, ages: list[int]) -> None:
    block = causes_block(run)
    tables = run.step(
        cause_scenarios.cause_decrements,
        "Make the multiple-decrement tables",
        basis=basis,
        ages=ages,
        remove=block.remove,
        assumption=block.assumption,
    )
    run.export("decrements.csv", tables.table)
    run.export("cause_elimination.csv", tables.elimination)
    run.section(
        scenarios_report.decrements_section,
        "Report on the decrements",
        tables=tables,
        year=year,
        remove=block.remove,
    )


def _scenarios(run: Run, basis: CauseBasis, year: int | None, ages: list[int]) -> None:
    block = causes_block(run)
    shocks = block.shocks
    result = run.step(
        cause_scenarios.cause_scenarios, "Run the scenarios", basis=basis, shocks=shocks, ages=ages
    )
    run.export("scenarios.csv", result.scenarios)
    run.export("scenario_causes.csv", result.causes)
    values, unvalued = _best_estimates(run, basis)
    if values is not None:
        run.export("scenario_values.csv", values)
    run.section(
        scenarios_report.scenarios_section,
        "Report on the scenarios",
        rows=result.scenarios,
        shocks=shocks,
        year=year,
        presets=bool(block.preset_names) or any(scenario.preset for scenario in block.scenarios.values()),
        values=values,
        unvalued=unvalued,
    )


def _best_estimates(run: Run, basis: CauseBasis) -> tuple[Stored | None, str | None]:
    """The portfolio's best estimate under each scenario, or why there is none though the study values one."""
    shocks = causes_block(run).shocks
    if not shocks or not (run.study.solvency and run.study.solvency.valuation):
        return None, None

    table = published_basis(run)
    start = valuation_time(run)
    tables = []
    for name, shock in shocks.items():
        shocked = run.inline(
            cause_scenarios.shock_table,
            f"Shock the table by {name}",
            table=table,
            basis=basis,
            shock=shock,
            start=start,
        )
        if isinstance(shocked, Unshocked):
            return None, shocked.reason.json()
        tables.append(table.with_rates(shocked))
    central = table_reserve(run)
    assert central is not None
    values = {CENTRAL: central} | dict(zip(shocks, best_estimates(run, tables, "the scenarios"), strict=True))
    compared = run.inline(cause_scenarios.scenario_values, "Compare the best estimates", values=values)
    return compared.values, None


def _correspondence(run: Run) -> None:
    if not (settings := causes_block(run).correspondence):
        return
    plan = tabulation_plan(run)
    plan = replace(plan, groups=settings.groups or plan.groups)
    tabulated = tabulated_by(run, plan, "Tabulate deaths by cause")
    found = run.step(
        cause_models.cause_correspondence,
        "Analyse correspondence",
        deaths=tabulated.deaths,
        factor=settings.factor,
    )
    run.export("cause_correspondence.csv", found.points)
    run.section(
        deaths_report.correspondence_section,
        "Report on the correspondence analysis",
        found=found,
        factor=settings.factor,
        codes=tabulated.codes,
    )
