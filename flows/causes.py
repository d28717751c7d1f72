"""The causes block: deaths by cause, their models, decrement tables and scenarios."""

from __future__ import annotations

from dataclasses import replace

from ..actuarial.causes.codes import CauseGroups
from ..actuarial.causes.logit import VARIABLES
from ..actuarial.causes.tabulation import Plan
from ..actuarial.errors import FitError, InputError
from ..actuarial.formulas import formula_columns
from ..config.causes import CENTRAL, OBSERVED, Causes, CausesSource
from ..config.counts import PopulationSource
from ..config.lives import LivesSource
from ..reports import cause_deaths as deaths_report
from ..reports import cause_models as models_report
from ..reports import cause_scenarios as scenarios_report
from ..tasks import cause_deaths, cause_models, cause_scenarios
from ..tasks.cause_scenarios import Basis
from ..tasks.step import Result, Stored
from .run import Run, once


def causes_preflight(run: Run) -> None:
    """Refuse settings that cannot work, before any file is read."""
    block, source = _block(run), _source(run)
    if isinstance(source, LivesSource):
        _check_portfolio(run)
    elif block.factors:
        raise run.refuse(
            "causes.factors", f"this is for a portfolio. List them under sources.{block.source}.factors."
        )
    elif block.exposures:
        run.source(block.exposures, PopulationSource, "causes.exposures")
        if source.columns.exposure:
            raise run.refuse(
                "causes.exposures", "the source has its own column of exposures. Keep one of the two."
            )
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
    known = [*VARIABLES, *([] if block.exposures else _factors(run))]
    for name, model in block.models.items():
        key = f"causes.models.{name}"
        try:
            unknown = [column for column in formula_columns(model.formula) if column not in known]
        except InputError as fault:
            raise run.refuse(key, str(fault)) from None
        if unknown:
            raise run.refuse(key, f"the exposures are not divided by {unknown[0]}. Use {', '.join(known)}.")
    choices = ["age", "year", "sex", *_factors(run)]
    if block.correspondence and block.correspondence.factor not in choices:
        raise run.refuse(
            "causes.correspondence.factor", f"there is no such factor. Use {', '.join(choices)}."
        )


def causes_quality(run: Run) -> None:
    causes_preflight(run)
    cause_cells(run)


def causes_stage(run: Run) -> None:
    block, tabulated = _block(run), cause_cells(run)
    cells, summary = tabulated["cells"], tabulated.json("summary")
    ages = block.ages or sorted({summary["ages"][0], 65} & set(summary["ages"]))
    if wrong := [age for age in ages if age not in summary["ages"]]:
        starts = ", ".join(map(str, summary["ages"]))
        raise run.refuse("causes.ages", f"no age group starts at {wrong[0]}. Choose from {starts}.")
    fits = _fits(run, cells, ages)
    name, year = block.chosen_basis, summary["last_year"]
    basis = Basis(name, cells if name == OBSERVED else _needed(fits, name)["rates"])
    if block.projection:
        projected = _projection(run, cells, fits, year, ages)
        basis = basis if name == OBSERVED else Basis(name, projected["rates"])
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
        run.export("cause_dependence.csv", changed["rows"])
        run.section(scenarios_report.dependence_section, "Report on dependent causes", rows=changed["rows"])
    if factors := [*(["sex"] if len(summary["sexes"]) > 1 else []), *summary["factors"]]:
        effects = run.step(
            cause_models.cause_effects, "Fit effects on each cause", cells=cells, factors=factors
        )
        if "ratios" in effects:
            run.export("cause_effects.csv", effects["ratios"])
        run.section(models_report.effects_section, "Report on effects on each cause", effects=effects)
    _correspondence(run)


@once
def cause_cells(run: Run) -> Result:
    """The gated deaths and exposure by cause, as `tasks.cause_deaths.tabulate_causes` gives them."""
    block, (read, exposures) = _block(run), _inputs(run)
    tabulated = _tabulated(run, _plan(run), "Tabulate deaths by cause")
    run.export("cause_codes.csv", tabulated["codes"])
    checked = run.step(
        cause_deaths.check_causes,
        "Check deaths by cause",
        checks=tabulated["checks"],
        quality=run.study.quality.of("causes", block.source),
        source=block.source,
    )
    run.gate(checked, f"the causes of death in {block.source}")
    run.export("cause_deaths.csv", tabulated["cells"])
    if exposures is None:
        run.export("exposure.csv", tabulated["exposure"])
    run.section(
        deaths_report.deaths_section,
        "Report on deaths by cause",
        cells=tabulated["cells"],
        codes=tabulated["codes"],
        checks=tabulated["checks"],
        notes=read.json("summary")["notes"],
    )
    return tabulated


def _block(run: Run) -> Causes:
    assert run.study.causes is not None
    return run.study.causes


def _source(run: Run) -> CausesSource | LivesSource:
    name = _block(run).source
    source = run.study.sources.get(name)
    return source if isinstance(source, LivesSource) else run.source(name, CausesSource, "causes.source")


def _factors(run: Run) -> list[str]:
    source = _source(run)
    return list(source.categories) if isinstance(source, CausesSource) else _block(run).factors


def _check_portfolio(run: Run) -> None:
    block, portfolio = _block(run), run.study.portfolio
    if portfolio is None or block.source not in portfolio.sources:
        raise run.refuse(
            "causes.source",
            f"lives are observed by the portfolio. Add `portfolio: {{source: {block.source}}}`.",
        )
    for name in portfolio.sources:
        if not run.source(name, LivesSource, "portfolio.source").columns.cause:
            raise run.refuse(
                f"sources.{name}.columns", "a study of causes needs the cause of death. Map `cause`."
            )
    if block.exposures:
        raise run.refuse("causes.exposures", "a portfolio has its own exposures. Remove this key.")


@once
def _inputs(run: Run) -> tuple[Result, Stored | None]:
    """The source's rows, and the exposures unless the rows hold their own."""
    block, source = _block(run), _source(run)
    if isinstance(source, LivesSource):
        from .lives import portfolio_cells

        cells = portfolio_cells(run, ("cause", *block.factors), "causes.factors")
        read = run.inline(
            cause_deaths.portfolio_causes, "Count deaths by cause", cells=cells, factors=block.factors
        )
    else:
        files = [
            (file, part.model_dump(exclude={"path"}))
            for part in source.parts
            for file in run.files(part.path)
        ]
        read = run.step(cause_deaths.read_cause_files, f"Read {block.source}", files=files, source=source)
    summary = read.json("summary")
    years = [year for year in summary["years"] if not block.years or block.years[0] <= year <= block.years[1]]
    if block.years and not (
        years and summary["years"][0] <= block.years[0] <= block.years[1] <= summary["years"][-1]
    ):
        held = f"{summary['years'][0]}-{summary['years'][-1]}" if summary["years"] else "no calendar years"
        raise run.refuse("causes.years", f"the deaths by cause have {held}. Choose years that they have.")
    if missing := set(block.sexes or []) - set(summary["sexes"]):
        raise run.refuse(
            "causes.sexes", f"the source has no deaths of {min(missing)}s by cause. Leave them out."
        )
    if isinstance(source, LivesSource):
        return read, read["exposures"]
    if block.exposures is None:
        if not summary["has_exposure"]:
            raise run.refuse(
                "causes",
                "rates need exposures. Name a population source under `exposures`, or map columns.exposure.",
            )
        return read, None
    if not years:
        raise run.refuse(
            f"sources.{block.source}",
            "the deaths have no year. Map columns.year, or give each file's under `files`.",
        )
    from .counts import counts_exposure

    sexes = block.sexes or [sex for sex in summary["sexes"] if sex != "total"] or ["male", "female"]
    ages = summary["ages"] and tuple(summary["ages"])
    return read, counts_exposure(
        run, block.exposures, "causes.exposures", sexes=sexes, ages=ages, years=(years[0], years[-1])
    )


def _plan(run: Run) -> Plan:
    block, source = _block(run), _source(run)
    shared = block.model_dump(include={"rest", "ill_defined", "sexes", "years", "age_groups", "pool_years"})
    plan = Plan(block.cause_groups, factors=_factors(run), **shared)
    if isinstance(source, LivesSource):
        return replace(plan, records=True, portfolio=True)
    return replace(
        plan, records=source.records, subtotals=source.subtotals, rest_from_total=source.rest_from_total
    )


def _tabulated(run: Run, plan: Plan, label: str) -> Result:
    read, exposures = _inputs(run)
    return run.step(
        cause_deaths.tabulate_causes,
        label,
        rows=read["rows"],
        exposures=exposures,
        plan=plan,
        source=_block(run).source,
    )


def _fits(run: Run, cells: Stored, ages: list[int]) -> dict[str, Result]:
    models = _block(run).models
    # The prefix keeps these apart from the population's and the portfolio's models in the shared files.
    calls = {
        name: {"cells": cells, "name": f"causes.{name}", "model": model, "ages": ages}
        for name, model in models.items()
    }
    fits = run.map(cause_models.fit_cause_model, calls, label=lambda name: f"Fit {name} to the causes")
    files = {"models": "models.csv", "coefficients": "coefficients.csv", "tests": "cause_tests.csv"}
    files |= {"residuals": "cause_residuals.csv", "expectancies": "cause_fits.csv"}
    for fit in fits.values():
        for output, file in files.items():
            if output in fit:
                run.export(file, fit[output])
    sound = {f"causes.{name}": models[name] for name, fit in fits.items() if "failure" not in fit}
    pairs = None
    if len({model.method for model in sound.values()}) < len(sound):
        pairs = run.step(cause_models.compare_cause_models, "Test nested models", cells=cells, models=sound)[
            "tests"
        ]
        run.export("cause_tests.csv", pairs)
    if fits:
        run.section(
            models_report.models_section,
            "Report on the models of causes",
            fits=fits,
            models=models,
            pairs=pairs,
            basis=_block(run).chosen_basis,
        )
        if not sound:
            _needed(fits, next(iter(fits)))
    return fits


def _needed(fits: dict[str, Result], name: str) -> Result:
    if "failure" in fits[name]:
        raise FitError(f"The model {name} of the causes failed. {fits[name].json('failure')}")
    return fits[name]


def _projection(
    run: Run, cells: Stored, fits: dict[str, Result], year: int | None, ages: list[int]
) -> Result:
    block = _block(run)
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
    run.export("cause_projection.csv", projected["table"])
    run.section(
        models_report.projection_section, "Report on the projection by cause", projected=projected, name=name
    )
    return projected


def _decrements(run: Run, basis: Basis, year: int | None, ages: list[int]) -> None:
    block = _block(run)
    tables = run.step(
        cause_scenarios.cause_decrements,
        "Make the multiple-decrement tables",
        basis=basis,
        ages=ages,
        remove=block.remove,
        assumption=block.assumption,
    )
    run.export("decrements.csv", tables["table"])
    run.export("cause_elimination.csv", tables["elimination"])
    run.section(
        scenarios_report.decrements_section,
        "Report on the decrements",
        tables=tables,
        year=year,
        remove=block.remove,
    )


def _scenarios(run: Run, basis: Basis, year: int | None, ages: list[int]) -> None:
    block = _block(run)
    shocks = block.shocks
    result = run.step(
        cause_scenarios.cause_scenarios, "Run the scenarios", basis=basis, shocks=shocks, ages=ages
    )
    run.export("scenarios.csv", result["scenarios"])
    run.export("scenario_causes.csv", result["causes"])
    values, unvalued = _best_estimates(run, basis)
    if values is not None:
        run.export("scenario_values.csv", values)
    run.section(
        scenarios_report.scenarios_section,
        "Report on the scenarios",
        rows=result["scenarios"],
        shocks=shocks,
        year=year,
        presets=bool(block.preset_names) or any(scenario.preset for scenario in block.scenarios.values()),
        values=values,
        unvalued=unvalued,
    )


def _best_estimates(run: Run, basis: Basis) -> tuple[Stored | None, str | None]:
    """The portfolio's best estimate under each scenario, or why there is none though the study values one."""
    shocks = _block(run).shocks
    if not shocks or not (run.study.solvency and run.study.solvency.valuation):
        return None, None
    from .solvency import best_estimate, valuation_table, valuation_time

    table = valuation_table(run)
    assert table is not None
    tables, start = {CENTRAL: table}, valuation_time(run)
    for name, shock in shocks.items():
        shocked = run.inline(
            cause_scenarios.shock_table,
            f"Shock the table by {name}",
            table=table,
            basis=basis,
            shock=shock,
            start=start,
        )
        if "reason" in shocked:
            return None, shocked.json("reason")
        tables[name] = shocked["table"]
    values = {name: best_estimate(run, table) or 0.0 for name, table in tables.items()}
    return run.inline(cause_scenarios.scenario_values, "Compare the best estimates", values=values)[
        "values"
    ], None


def _correspondence(run: Run) -> None:
    if not (settings := _block(run).correspondence):
        return
    plan = _plan(run)
    plan = replace(plan, groups=settings.groups or plan.groups)
    tabulated = _tabulated(run, plan, "Tabulate deaths by cause")
    found = run.step(
        cause_models.cause_correspondence,
        "Analyse correspondence",
        deaths=tabulated["deaths"],
        factor=settings.factor,
    )
    run.export("cause_correspondence.csv", found["points"])
    run.section(
        deaths_report.correspondence_section,
        "Report on the correspondence analysis",
        found=found,
        factor=settings.factor,
        codes=tabulated["codes"],
    )
