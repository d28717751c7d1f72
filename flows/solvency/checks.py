"""What can be refused in the solvency block before any model is fitted."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ...actuarial.errors import InputError
from ...actuarial.solvency.aggregation import top_module
from ...config.loading import suggest
from ...config.projection import USES
from ...config.reference import TableSource
from ...config.regimes import RegimeSettings, regime_on
from ...config.solvency import Correlated, Solvency, Trend, Valuation
from ...tasks.solvency.capital import modules_of
from ...tasks.solvency.terms import check_terms
from ...tasks.solvency.valuation import module_of, regime_of
from ..engine.run import Run
from ..sources.lives_checks import check_cells_by, classed_together, observation_of, sources_of
from ..table.base import uses_portfolio
from ..table.classes import class_factors
from ..table.reserve import amount_multipliers, valuation_schedules, valued_lives, valued_sources


@contextmanager
def blamed(run: Run, key: str) -> Iterator[None]:
    """Place a refusal at the study key that fixes it."""
    try:
        yield
    except InputError as error:
        raise run.refuse(key, str(error)) from None


def regime(run: Run) -> RegimeSettings:
    block = run.block(Solvency)
    assert block.valuation and block.standard_formula
    with blamed(run, "solvency.standard_formula.regime"):
        return regime_on(block.valuation.date, block.standard_formula)


def check_solvency(run: Run) -> None:
    block = run.block(Solvency)
    if block.valuation:
        _check_valuation(run, block.valuation)
    if block.trend:
        _check_trend(run, block.trend)
    if block.mis_estimation:
        _check_mis_estimation(run)
    if block.standard_formula:
        constants = regime(run)
        for name in ("life", "basic"):
            _check_matrix(run, f"solvency.standard_formula.{name}", getattr(constants, name))
        with blamed(run, "solvency.standard_formula"):
            regime_of(constants).modules(block.standard_formula.supplied)
    if settings := block.aggregation:
        if taken := settings.judgements.keys() & block.simulated:
            raise run.refuse(
                "solvency.aggregation.judgements", f"{min(taken)} is simulated already. Rename it."
            )
        for name, module in settings.modules.items():
            _check_matrix(run, f"solvency.aggregation.modules.{name}", module)
        with blamed(run, "solvency.aggregation.modules"):
            top_module(modules_of(settings, block.simulated), [*block.simulated, *settings.judgements])
    if block.equivalent_reserve:
        names = block.equivalent_reserve.table
        for name in [names] if isinstance(names, str) else names.values():
            run.source(name, TableSource, "solvency.equivalent_reserve.table")


def _check_matrix(run: Run, key: str, module: Correlated) -> None:
    with blamed(run, f"{key}.correlations"):
        _ = module_of(module).matrix


def _check_valuation(run: Run, valuation: Valuation) -> None:
    key = "solvency.valuation"
    if run.study.table is None:
        raise run.refuse(key, "policies are valued on the finished table. Add a table block.")
    sources = sources_of(run, valued_sources(run, valuation), f"{key}.source")
    tranches = [benefit.tranches.values() for benefit in valuation.benefits.values()]
    all_in_tranches = all(parts and all(part.amount for part in parts) for parts in tranches)
    for name, source in sources.items():
        if source.by_ages:
            raise run.refuse(
                key, f"{name} gives ages, which do not say who is in force at a date. Map its dates."
            )
        if source.columns.amount is None and not all_in_tranches:
            raise run.refuse(
                f"sources.{name}.columns", "a valuation needs each policy's amount. Map `amount`."
            )
        if source.snapshots and source.columns.entry_date is None:
            _refuse_terms_from_entry(run, valuation, name)
    classing = observation_of(run, classed_together(run, list(sources)))
    for factor, place in class_factors(run).items():
        if factor not in ("source", "sex"):
            check_cells_by(run, classing, [factor], place)
    if valuation.products and not any(source.columns.product for source in sources.values()):
        raise run.refuse(f"{key}.products", "no source maps columns.product. Map it, or use `benefit` alone.")
    _check_covariates(run, valuation, [name for source in sources.values() for name in source.numbers])


def _refuse_terms_from_entry(run: Run, valuation: Valuation, source: str) -> None:
    """A life's first snapshot stands in for its entry, and would start every term and guarantee afresh."""
    for place, benefit in valuation.benefits.items():
        from_entry = {
            "term": benefit.term is not None,
            "guarantee": benefit.guarantee != 0,
            "lapse": not isinstance(benefit.lapse, float),
        }
        for name, is_used in from_entry.items():
            if is_used:
                raise run.refuse(
                    f"solvency.valuation.{place}.{name}",
                    f"this counts from each policy's entry, which the snapshots of {source} do not give. "
                    "Map columns.entry_date.",
                )


def _check_covariates(run: Run, valuation: Valuation, covariates: list[str]) -> None:
    for place, benefit in valuation.benefits.items():
        for term, name in benefit.covariates.items():
            if name not in covariates:
                fix = (
                    suggest(name, covariates) if covariates else "Write a number, or add it to `covariates`."
                )
                key = f"solvency.valuation.{place}.{term}"
                raise run.refuse(key, f"the source has no covariate {name!r}. {fix}")


def check_policies(run: Run, valuation: Valuation) -> None:
    """Read the files of rates, and try the terms that records give for themselves."""
    valuation_schedules(run)
    if any(benefit.covariates for benefit in valuation.benefits.values()):
        checked = run.step(
            check_terms,
            "Check the policies' terms",
            in_force=valued_lives(run),
            settings=valuation,
            multipliers=amount_multipliers(run),
        )
        run.accepted("solvency.valuation", checked)


def _check_trend(run: Run, trend: Trend) -> None:
    key = "solvency.trend.models"
    population = run.study.population
    if population is None or not population.models:
        raise run.refuse(key, "trend risk is that of a population model. Add one under population.models.")
    for name in trend.models:
        if name not in (candidates := population.candidates()):
            raise run.refuse(key, f"there is no population model {name!r}. {suggest(name, candidates)}")
        method = population.projection_of(candidates[name][1]).method
        if method is None or "simulations" not in USES[method]:
            raise run.refuse(
                key,
                f"{name} is projected by {method}, which has no measure of its error. Add a model that is "
                "projected by wandering_drift, random_walk or arima, and name that one here.",
            )


def _check_mis_estimation(run: Run) -> None:
    if not uses_portfolio(run):
        raise run.refuse(
            "solvency.mis_estimation",
            "this is the risk in the portfolio's own fit or rating, but the table does not rest on one. Name a "
            "portfolio model under table.model, add table.experience, or state the risk under aggregation.judgements.",
        )
