"""The solvency block: the best estimate, the standard formula, simulated capital and their aggregation."""

from __future__ import annotations

from dataclasses import replace

from ...config.closures import ClosureSettings, Kannisto
from ...config.solvency import CurveFile, EquivalentReserve, Trend
from ...config.table import for_sex
from ...reports.solvency.capital import aggregation_section, comparison_section, risk_section
from ...reports.solvency.valuation import equivalent_section, standard_formula_section, valuation_section
from ...tasks.solvency.capital import IdiosyncraticJob, MisEstimationJob, TrendJob, aggregate_capital
from ...tasks.solvency.valuation import (
    Valuing,
    apply_standard_formula,
    equivalent_reserves,
    pool_book,
    read_yield_curve,
    total_book,
    value_book,
)
from ...tasks.step import Result, Stored
from ..engine.run import Run, once
from ..table.base import by_sex, closure_counts, table_base, table_block
from ..table.stage import finished_select, finished_table
from .checks import check_solvency, regime, solvency_block, valued_sources
from .simulations import Plan, simulate

HORIZONS = {"one_year": "one-year", "run_off": "run-off"}


def solvency_preflight(run: Run) -> None:
    """Refuse bad settings and a bad curve. Bad policies are refused by the valuation, before any simulation."""
    check_solvency(run)
    yield_curve(run)


def solvency_quality(run: Run) -> None:
    """Read and gate the records to be valued, which no other block may use."""
    solvency_preflight(run)
    if solvency_block(run).valuation:
        _in_force(run)


def solvency_stage(run: Run) -> None:
    """Value, shock, simulate and aggregate."""
    block, capitals = solvency_block(run), []
    if block.valuation:
        _report_valuation(run)
    if block.equivalent_reserve:
        _equivalents(run, block.equivalent_reserve, {})
    if block.standard_formula:
        capitals.append(_standard_formula(run, block.standard_formula.supplied))

    plans = _plans(run)
    results = simulate(run, plans, block.level, block.cte_level)
    for risk in block.simulated:
        own = [result for plan, result in zip(plans, results, strict=True) if plan.risk == risk]
        capitals += [result["capital"] for result in own]
        run.section(
            risk_section,
            f"Report on {risk.replace('_', '-')} risk",
            risk=risk,
            results=own,
            concentration=_valuation(run)["concentration"] if risk == "idiosyncratic" else None,
        )
    # Of several models or horizons, each risk's first that suits the aggregation counts towards the total.
    horizon, leading = block.aggregation.horizon if block.aggregation else None, {}
    for plan, result in zip(plans, results, strict=True):
        if horizon is None or not isinstance(plan.job, TrendJob) or plan.job.horizon == horizon:
            leading.setdefault(plan.risk, result["capital"])
    if block.aggregation:
        total = run.step(
            aggregate_capital, "Aggregate the capital", simulated=leading, settings=block.aggregation
        )
        run.export("aggregation.csv", total["modules"])
        run.section(aggregation_section, "Report on the aggregation", total=total, settings=block.aggregation)
        leading = {"aggregate": total["capital"]}
        capitals.append(total["capital"])
    if block.equivalent_reserve:
        rows = [row for stored in leading.values() for row in stored.frame().to_dicts() if row["age"] is None]
        found = _equivalents(run, block.equivalent_reserve, {row["risk"]: row["capital"] for row in rows})
        run.export("equivalent_reserves.csv", found)
        run.section(equivalent_section, "Report on the equivalent reserve", equivalents=found)
    for rows in capitals:
        run.export("capital.csv", rows)
    if block.valuation and capitals:
        run.section(comparison_section, "Report on the capital", capitals=capitals)


@once
def yield_curve(run: Run) -> Stored | None:
    """The curve under `solvency.interest`, as term and rate; None for a flat rate."""
    settings = solvency_block(run).interest
    if not isinstance(settings, CurveFile):
        return None
    return run.step(
        read_yield_curve, "Read the yield curve", file=run.file(settings.path), settings=settings
    )["curve"]


def valuation_table(run: Run) -> Stored | None:
    """The table that the portfolio is valued on; None if the study values none."""
    return finished_table(run) if run.study.solvency and run.study.solvency.valuation else None


def valuation_time(run: Run) -> float:
    """The end of the valuation date, as a decimal year."""
    return _in_force(run).json("summary")["time"]


def best_estimate(run: Run, table: Stored, basis: str) -> float | None:
    """The portfolio's best estimate on a changed copy of `valuation_table`; None if the study values none.

    Select rates keep their ratio to the ultimate ones.
    """
    if (own := valuation_table(run)) is None:
        return None
    valuing = replace(_valuing(run), changed=None if table.sha256 == own.sha256 else table)
    result = run.step(total_book, f"Value the portfolio under {basis}", valuing=valuing)
    return run.accepted("solvency.valuation", result).json("best_estimate")


def _interest(run: Run) -> float | Stored:
    given = solvency_block(run).interest
    return given if isinstance(given, float) else yield_curve(run)  # pyright: ignore[reportReturnType]


def _in_force(run: Run) -> Result:
    from ..sources.lives import lives_in_force

    settings = solvency_block(run).valuation
    assert settings
    return lives_in_force(run, valued_sources(run, settings), settings.date, "solvency.valuation")


def _fit(run: Run) -> tuple[str, Stored] | None:
    """The name and the fit of the portfolio's model, if the table rests on one."""
    if (base := table_base(run)).kind != "portfolio":
        return None
    from ..portfolio.stage import portfolio_basis

    basis = portfolio_basis(run, base.name)
    return basis.name, basis.fit


@once
def _valuing(run: Run) -> Valuing:
    settings, fit = solvency_block(run).valuation, _fit(run)
    assert settings
    return Valuing(
        _in_force(run), finished_table(run), finished_select(run), fit and fit[1], settings, _interest(run)
    )


@once
def _valuation(run: Run) -> Result:
    return run.accepted(
        "solvency.valuation", run.step(value_book, "Value the portfolio", valuing=_valuing(run))
    )


def _report_valuation(run: Run) -> None:
    valued, valuing = _valuation(run), _valuing(run)
    run.export("best_estimate.csv", valued["parts"])
    run.export("policy_values.csv", valued["policies"])
    run.export("cash_flows.csv", valued["cash_flows"])
    run.export("concentration.csv", valued["concentration"])
    run.section(
        valuation_section,
        "Report on the valuation",
        valued=valued,
        in_force=valuing.in_force["summary"],
        settings=valuing.settings,
        interest=valuing.interest,
    )


def _standard_formula(run: Run, supplied: dict[str, float]) -> Stored:
    constants = regime(run)
    result = run.step(
        apply_standard_formula,
        "Apply the standard formula",
        valuing=_valuing(run),
        regime=constants,
        supplied=supplied,
    )
    run.export("risk_margin.csv", result["run_off"])
    run.section(
        standard_formula_section,
        "Report on the standard formula",
        result=result,
        regime=constants,
        date=_valuing(run).settings.date,
    )
    return result["capital"]


def _equivalents(run: Run, settings: EquivalentReserve, stresses: dict[str, float]) -> Stored:
    """Without stresses it runs before the simulations, so that a table that does not suit is refused early."""
    from ..sources.reference import reference_rates

    key = "solvency.equivalent_reserve.table"
    published = by_sex(run, reference_rates, settings.table, key)
    result = run.step(
        equivalent_reserves,
        "Find the equivalent reserve" + (" under stress" if stresses else ""),
        valuing=_valuing(run),
        published=published,
        names={sex: str(for_sex(settings.table, sex)) for sex in published},
        stresses=stresses,
    )
    return run.accepted(key, result)["equivalents"]


def _pools(run: Run) -> Result:
    return run.step(pool_book, "Pool the portfolio's payments", valuing=_valuing(run))


def _plans(run: Run) -> list[Plan]:
    from ...actuarial.solvency.blocks import block_sizes, life_blocks

    block, seed, plans = solvency_block(run), run.study.seed, []
    if trend := block.trend:
        for model in trend.models:
            for horizon in trend.horizons:
                title, job = f"{HORIZONS[horizon]} trend risk of {model}", _trend_job(run, trend, model)
                sizes = block_sizes(trend.simulations)
                plans.append(
                    Plan(title, "solvency.trend", "trend", model, replace(job, horizon=horizon), sizes)
                )
    if block.mis_estimation and (fit := _fit(run)):
        table = table_block(run)
        job = MisEstimationJob(
            _valuing(run),
            _pools(run),
            fit[1],
            table.closure,
            closure_counts(run),
            projected=table.projection is not None,
            base_year=table.projection and table.projection.base_year,
            seed=seed,
        )
        sizes = block_sizes(block.mis_estimation.simulations)
        plans.append(
            Plan("mis-estimation risk", "solvency.mis_estimation", "mis_estimation", fit[0], job, sizes)
        )
    if block.idiosyncratic:
        sizes = life_blocks(_valuation(run).json("summary")["lives"], block.idiosyncratic.simulations)
        job = IdiosyncraticJob(_valuing(run), seed)
        plans.append(Plan("idiosyncratic risk", "solvency.idiosyncratic", "idiosyncratic", None, job, sizes))
    return plans


def _trend_job(run: Run, trend: Trend, model: str) -> TrendJob:
    from ..population.stage import population_fit, population_projection

    block, population, key = solvency_block(run), run.study.population, "solvency.trend.models"
    assert population
    fitted = population_fit(run, model, population.sexes[0], key).frame("rates")
    closure, first = _population_closure(run, max(fitted["age"])), max(fitted["year"]) + 1
    ends = [
        first,
        table_block(run).last_year or first,
        *(first + closure.last_age - age for age in trend.ages),
    ]
    ends += [_valuation(run).json("summary")["last_year"]] if block.valuation else []
    projections = {sex: population_projection(run, model, sex, max(ends), key) for sex in population.sexes}
    return TrendJob(
        projections,
        closure,
        closure_counts(run),
        trend.horizons[0],
        trend.ages,
        trend.annuity,
        _interest(run),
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
