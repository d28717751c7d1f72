"""The solvency block: the best estimate, the standard formula, simulated capital and their aggregation."""

from __future__ import annotations

from dataclasses import replace

from ...actuarial.solvency.blocks import block_sizes, life_blocks
from ...actuarial.solvency.small_lives import FEW_LIVES
from ...config.closures import ClosureSettings, Kannisto
from ...config.solvency import Aggregation, EquivalentReserve, Solvency, Trend
from ...config.table import for_sex
from ...config.valuation.curves import CurveFile
from ...reports.solvency.capital import aggregation_section, comparison_section, risk_section
from ...reports.solvency.curves import yield_curve_section
from ...reports.solvency.standard_formula import standard_formula_section
from ...reports.solvency.valuation import equivalent_section, valuation_section
from ...tasks.solvency.capital import IdiosyncraticJob, SplitLives, TrendJob, aggregate_capital, split_book
from ...tasks.solvency.risk_adjustment import RunOffJob
from ...tasks.solvency.valuation import (
    Pools,
    StandardFormulaCapital,
    Valued,
    apply_standard_formula,
    equivalent_reserves,
    pool_book,
    value_book,
)
from ...tasks.step import Stored
from ..engine.run import Run, once
from ..population.candidates import population_fit, population_projection
from ..population.cells import fitted_sexes
from ..sources.curves import curve_of, solvency_interest
from ..sources.frames import by_sex
from ..sources.reference import reference_rates
from ..table.base import closure_counts, table_block, uses_portfolio
from ..table.reserve import valuation_inputs, valued_lives
from .checks import check_policies, check_solvency, regime
from .mis_estimation import estimated_name, level_job
from .risk_adjustment import report_risk_adjustment
from .simulations import SimulationPlan, simulate

HORIZONS = {"one_year": "one-year", "run_off": "run-off"}


def solvency_preflight(run: Run) -> None:
    """Refuse bad settings, curves and terms. Lives that the table lacks are refused later, by the valuation."""
    check_solvency(run)
    solvency_interest(run)
    if valuation := run.block(Solvency).valuation:
        check_policies(run, valuation)


def solvency_quality(run: Run) -> None:
    """Read and gate the records to be valued, which no other block may use."""
    solvency_preflight(run)
    if run.block(Solvency).valuation:
        valued_lives(run)


def solvency_stage(run: Run) -> None:
    """Value, shock, simulate and aggregate."""
    block = run.block(Solvency)
    _report_curve(run)
    if block.valuation:
        if block.trend or block.mis_estimation:
            run.start(_pools, run)
        _report_valuation(run)
        run.start(_split, run)
    if block.equivalent_reserve:
        _equivalents(run, block.equivalent_reserve, {})
    simulating = run.start(_simulated_capital, run)
    formula = _standard_formula(run, block.standard_formula.supplied) if block.standard_formula else None
    capitals = [formula.capital] if formula else []

    simulated, leading = simulating.result()
    capitals += simulated
    if block.aggregation:
        leading = {"aggregate": _aggregate(run, block.aggregation, leading)}
        capitals.append(leading["aggregate"])
    if block.risk_adjustment:
        report_risk_adjustment(
            run, block.risk_adjustment, _run_off_job(run), formula.run_off if formula else None
        )
    if block.equivalent_reserve:
        rows = [row for stored in leading.values() for row in stored.frame().to_dicts() if row["age"] is None]
        found = _equivalents(run, block.equivalent_reserve, {row["risk"]: row["amount"] for row in rows})
        run.export("equivalent_reserves.csv", found)
        run.section(equivalent_section, "Report on the equivalent reserve", equivalents=found)
    for rows in capitals:
        run.export("capital.csv", rows)
    if block.valuation and capitals:
        run.section(comparison_section, "Report on the capital", capitals=capitals)


def _simulated_capital(run: Run) -> tuple[list[Stored], dict[str, Stored]]:
    """The rows of capital.csv for every simulation; and for each risk, those that count towards the total."""
    block = run.block(Solvency)
    plans = _plans(run)
    results = simulate(run, plans, block.level, block.cte_level)
    for risk in block.simulated:
        run.section(
            risk_section,
            f"Report on {risk.replace('_', '-')} risk",
            risk=risk,
            results=[result for plan, result in zip(plans, results, strict=True) if plan.risk == risk],
            concentration=_valuation(run).concentration if risk == "idiosyncratic" else None,
        )
    # Of several models or horizons, the first that suits the aggregation counts.
    horizon = block.aggregation.horizon if block.aggregation else None
    leading: dict[str, Stored] = {}
    for plan, result in zip(plans, results, strict=True):
        if horizon is None or not isinstance(plan.job, TrendJob) or plan.job.horizon == horizon:
            leading.setdefault(plan.risk, result.capital)
    return [result.capital for result in results], leading


def _aggregate(run: Run, settings: Aggregation, simulated: dict[str, Stored]) -> Stored:
    result = run.step(aggregate_capital, "Aggregate the capital", simulated=simulated, settings=settings)
    total = run.accepted("solvency.aggregation.judgements", result)
    run.export("aggregation.csv", total.modules)
    run.section(aggregation_section, "Report on the aggregation", total=total, settings=settings)
    return total.capital


def _report_curve(run: Run) -> None:
    if isinstance(settings := run.block(Solvency).interest, CurveFile):
        read = curve_of(run, settings)
        run.export("yield_curve.csv", read.curve)
        run.section(yield_curve_section, "Report on the yield curve", read=read, settings=settings)


@once
def _valuation(run: Run) -> Valued:
    return run.accepted(
        "solvency.valuation", run.step(value_book, "Value the portfolio", valuing=valuation_inputs(run))
    )


def _report_valuation(run: Run) -> None:
    valued, valuing = _valuation(run), valuation_inputs(run)
    run.export("best_estimate.csv", valued.parts)
    run.export("policy_values.csv", valued.policies)
    run.export("cash_flows.csv", valued.cash_flows)
    run.export("schedules.csv", valuing.schedules)
    run.export("concentration.csv", valued.concentration)
    run.section(
        valuation_section,
        "Report on the valuation",
        valued=valued,
        in_force=valuing.in_force.summary,
        settings=valuing.settings,
        interest=valuing.interest,
        schedules=valuing.schedules,
    )


def _standard_formula(run: Run, supplied: dict[str, float]) -> StandardFormulaCapital:
    constants = regime(run)
    applied = run.step(
        apply_standard_formula,
        "Apply the standard formula",
        valuing=valuation_inputs(run),
        regime=constants,
        supplied=supplied,
    )
    result = run.accepted("solvency.standard_formula", applied)
    run.export("risk_margin.csv", result.run_off)
    run.section(
        standard_formula_section,
        "Report on the standard formula",
        result=result,
        regime=constants,
        date=valuation_inputs(run).settings.date,
    )
    return result


def _equivalents(run: Run, settings: EquivalentReserve, stresses: dict[str, float]) -> Stored:
    """Without stresses it runs before the simulations, so that a table that does not suit is refused early."""
    key = "solvency.equivalent_reserve.table"
    published = by_sex(run, reference_rates, settings.table, key)
    result = run.step(
        equivalent_reserves,
        "Find the equivalent reserve" + (" under stress" if stresses else ""),
        valuing=valuation_inputs(run),
        published=published,
        names={sex: str(for_sex(settings.table, sex)) for sex in published},
        stresses=stresses,
    )
    return run.accepted(key, result).equivalents


def _pools(run: Run) -> Pools:
    return run.step(pool_book, "Pool the portfolio's payments", valuing=valuation_inputs(run))


def _plans(run: Run) -> list[SimulationPlan]:
    block = run.block(Solvency)
    seed = run.study.seed
    plans = _trend_plans(run, block.trend) if block.trend else []
    if block.mis_estimation:
        job = level_job(run, _pools(run))
        sizes = block_sizes(block.mis_estimation.simulations)
        plans.append(
            SimulationPlan(
                "mis-estimation risk",
                "solvency.mis_estimation",
                "mis_estimation",
                estimated_name(run),
                job,
                sizes,
            )
        )
    if block.idiosyncratic:
        split = _split(run)
        lives = split.lives.json() if split else _valuation(run).summary.json()["lives"]
        sizes = life_blocks(lives, block.idiosyncratic.simulations)
        job = IdiosyncraticJob(valuation_inputs(run), split, seed)
        plans.append(
            SimulationPlan("idiosyncratic risk", "solvency.idiosyncratic", "idiosyncratic", None, job, sizes)
        )
    return plans


def _split(run: Run) -> SplitLives | None:
    """None where every life is to be simulated."""
    settings = run.block(Solvency).idiosyncratic
    if not settings or settings.every_life or _valuation(run).summary.json()["lives"] <= FEW_LIVES:
        return None
    return run.step(split_book, "Find the lives that matter most", valuing=valuation_inputs(run))


def _run_off_job(run: Run) -> RunOffJob:
    """With every risk that the study can simulate."""
    trend = level = None
    if settings := run.block(Solvency).trend:
        trend = replace(_trend_job(run, settings, settings.models[0]), horizon="run_off")
    if uses_portfolio(run):
        level = level_job(run, _pools(run))
    return RunOffJob(valuation_inputs(run), _pools(run), trend, level, run.study.seed)


def trend_capitals(run: Run) -> list[Stored]:
    """The rows of capital.csv for trend risk alone; none if the study does not ask for it."""
    block = run.study.solvency
    if block is None or block.trend is None:
        return []
    results = simulate(run, _trend_plans(run, block.trend), block.level, block.cte_level)
    return [result.capital for result in results]


def _trend_plans(run: Run, trend: Trend) -> list[SimulationPlan]:
    plans = []
    sizes = block_sizes(trend.simulations)
    for model in trend.models:
        for horizon in trend.horizons:
            title = f"{HORIZONS[horizon]} trend risk of {model}"
            job = replace(_trend_job(run, trend, model), horizon=horizon)
            plans.append(SimulationPlan(title, "solvency.trend", "trend", model, job, sizes, job.refits))
    return plans


def _trend_job(run: Run, trend: Trend, model: str) -> TrendJob:
    block = run.block(Solvency)
    population = run.study.population
    key = "solvency.trend.models"
    assert population
    fitted = population_fit(run, model, fitted_sexes(run)[0], key).rates.frame()
    closure = _population_closure(run, max(fitted["age"]))
    first = max(fitted["year"]) + 1
    ends = [
        first,
        table_block(run).last_year or first,
        *(first + closure.last_age - age for age in trend.ages),
    ]
    ends += [_valuation(run).summary.json()["last_year"]] if block.valuation else []
    projections = {sex: population_projection(run, model, sex, max(ends), key) for sex in fitted_sexes(run)}
    return TrendJob(
        projections,
        closure,
        closure_counts(run),
        trend.horizons[0],
        trend.ages,
        trend.annuity,
        solvency_interest(run),
        _pools(run) if block.valuation else None,
        trend.sex_correlation,
        run.study.seed,
    )


def _population_closure(run: Run, last_age: int) -> ClosureSettings:
    """The table's closure. Where it names ages that the model does not reach, it takes its usual ones."""
    closure = table_block(run).closure or Kannisto(method="kannisto")
    reaches = {
        "join_age": closure.join_age or 0,
        "fit_ages": (getattr(closure, "fit_ages", None) or (0, 0))[1],
    }
    if closure.needs_counts:
        del reaches["fit_ages"]
    return closure.model_copy(update={name: None for name, age in reaches.items() if age > last_age})
