"""What the report's reader can explore: A/E by any factors, and every rate with its layers."""

from __future__ import annotations

from ..config.portfolio import Portfolio
from ..reports.table.exploring import FINISHED, population_explorer_section, portfolio_explorer_section
from ..reports.table.lookup import lookup_section
from ..tasks.step import Stored
from ..tasks.table.experience import UNRATED
from ..tasks.table.population_check import check_against_population
from .engine.run import Run, once
from .portfolio.experience import breakdown, factors_in, measured_cells
from .table.classes import class_cells
from .table.finish import finished_basis, unrated_basis
from .table.review import checked_factors, finishes_a_table, has_own_deaths


def exploring_stage(run: Run, year: int | None) -> None:
    """Call it once the other stages' files are exported. The look-up opens at `year`."""
    record = run.inputs.record
    results = run.ledger.home.results
    table = record.rows("table.csv", results)
    if run.study.portfolio:
        explore_portfolio(run)
    elif run.study.population and table and (exposure := record.rows("exposure.csv", results)):
        _population(run, table, exposure, run.study.population.source)
    if rates := record.rows("table_layers.csv", results) or table:
        run.section(lookup_section, "Pack the rates for the report", rates=rates, year=year)


@once
def explore_portfolio(run: Run) -> None:
    """It needs no exported file, so it can be started early."""
    measured = measured_cells(run)
    tables = {}
    cells = None
    factors = factors_in(run.block(Portfolio).dimensions)
    if finishes_a_table(run) and has_own_deaths(run):
        checked = checked_factors(run)[0]
        factors += checked
        cells = class_cells(run, checked)
        unrated = unrated_basis(run)
        tables = ({UNRATED: unrated} if unrated else {}) | {FINISHED: finished_basis(run)}
    if measured or tables:
        run.section(
            portfolio_explorer_section,
            "Work out A/E by every pair of factors",
            measured=measured,
            tables=tables,
            cells=cells,
            factors=[*factors, "source"],
            breakdown=breakdown(run),
        )


def _population(run: Run, table: Stored, exposure: Stored, source: str) -> None:
    ratios = run.inline(
        check_against_population,
        "Set the table against the population's deaths",
        table=table,
        exposure=exposure,
        source=source,
    ).ratios
    if ratios is not None:
        run.export("table_check.csv", ratios)
        run.section(
            population_explorer_section,
            "Work out A/E by age, year and sex",
            table=table,
            exposure=exposure,
            source=source,
        )
