"""From a base to the checked second-order and first-order tables."""

from __future__ import annotations

from typing import Any

from ...config.table import Values
from ...reports.table.finish import table_section
from ...tasks.step import Stored
from ...tasks.table.finish import (
    AdjustedTables,
    ClosedTables,
    Tables,
    adjust_table,
    check_table,
    close_table,
    last_whole_year,
    load_table,
)
from ..engine.run import Run, once
from ..population.candidates import population_cells
from ..sources.lives import portfolio_cells, portfolio_lives
from ..sources.reference import reference_selection
from .base import base_rates, by_sex, closure_counts, table_base, table_block, table_trend
from .cautions import cautions


@once
def finished_table(run: Run) -> Stored:
    """The second-order ultimate rates, once the table checks allow them: sex, group, age, year, mu, q."""
    versions, closed, rates = table_versions(run), _closed(run), base_rates(run)
    adjusted = versions["second_order"]
    # Drawn before the gate, so that a blocked table can be looked at.
    run.section(
        table_section,
        "Report on the table",
        table=adjusted.table,
        select=adjusted.select,
        closed=closed,
        ratings=adjusted.ratings if isinstance(adjusted, AdjustedTables) else None,
        settings=table_block(run).model_copy(update={"values": Values(), "sensitivities": {}}),
        base=rates.description,
        year=rates.valuation_year,
        notes=list(cautions(run)),
    )
    checked = run.step(
        check_table,
        "Check the table",
        versions=versions,
        joins=closed.joins,
        base_year=rates.base_year,
        quality=run.study.quality.of("table"),
    )
    if not checked.flagged.frame().is_empty():
        run.export("table_flags.csv", checked.flagged)
    run.gate(checked, "the table", chapter="table")
    return checked.table


def finished_select(run: Run) -> Stored:
    """Its select rates: the same columns and duration, from 0. There are no rows without selection."""
    finished_table(run)
    return table_versions(run)["second_order"].select


@once
def _closed(run: Run) -> ClosedTables:
    block, rates = table_block(run), base_rates(run)
    result = run.step(
        close_table,
        "Close the table",
        base=rates.frames,
        first_age=block.first_age,
        years=rates.built_years,
        trend=rates.years and table_trend(run, rates.years[1]),
        closure=block.closure,
        counts=closure_counts(run),
    )
    return run.accepted("table", result)


def loading_cells(run: Run) -> Stored | None:
    """The cells whose last year gives the lives of a loading, unless the study states them."""
    block, base, population = table_block(run), table_base(run), run.study.population
    if block.first_order is None or block.first_order.lives is not None:
        return None
    if block.experience or base.kind == "portfolio":
        lives = portfolio_lives(run)
        found = run.inline(
            last_whole_year, "Count the lives of the loading", cells=lives.cells, spells=lives.spells
        )
        return run.accepted("table.first_order", found).cells

    assert population and base.name
    return population_cells(run, population.candidates()[base.name][0])


def _rated_cells(run: Run) -> Stored:
    """The portfolio's cells, by duration too if the table has select rates."""
    if table_block(run).selection or _closed(run).select.frame().height:
        return portfolio_cells(run, ("duration",), "table.experience")
    return portfolio_lives(run).cells


@once
def table_versions(run: Run) -> dict[str, Tables]:
    """The second-order table, and the first-order one if it is asked for."""
    block, result = table_block(run), _closed(run)
    for key in ("multiplier", "selection.factors", "first_order.lives"):
        given: Any = block
        for part in key.split("."):
            given = getattr(given, part, None)
        sexes = set(base_rates(run).frames)
        if isinstance(given, dict) and set(given) <= {"male", "female"} and set(given) != sexes:
            raise run.refuse(
                f"table.{key}", f"give this for each sex of the table: {', '.join(sorted(sexes))}."
            )
    if block.experience or block.multiplier or block.selection:
        factors = {}
        if block.selection and block.selection.source:
            factors = by_sex(run, reference_selection, block.selection.source, "table.selection.source")
        adjusted = run.step(
            adjust_table,
            "Adjust the table",
            closed=result,
            experience=block.experience,
            cells=_rated_cells(run) if block.experience else None,
            multiplier=block.multiplier,
            selection=block.selection,
            factors=factors,
            years=base_rates(run).years,
        )
        result = run.accepted("table", adjusted)
    if block.first_order is None:
        return {"second_order": result}
    loaded = run.step(
        load_table,
        "Load the table",
        second_order=result,
        settings=block.first_order,
        cells=loading_cells(run),
    )
    return {"second_order": result, "first_order": run.accepted("table.first_order", loaded)}
