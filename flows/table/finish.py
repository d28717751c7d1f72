"""From a base to the checked second-order and first-order tables."""

from __future__ import annotations

from ...config.table import Values
from ...reports.table.finish import table_section
from ...tasks.step import Stored
from ...tasks.table.basis import StoredBasis, Tables
from ...tasks.table.finish import check_table, last_whole_year, load_table
from ...tasks.table.layers import AdjustedTables, ClosedTables, LayeredTables, adjust_table, close_table
from ..engine.run import Run, once
from ..population.candidates import population_cells
from ..portfolio.offset import projection_inputs, shocks_of
from ..sources.frames import by_sex
from ..sources.grouped import grouped_source
from ..sources.lives import portfolio_cells, portfolio_lives
from ..sources.reference import reference_selection
from .base import base_rates, closure_counts, observed_years, table_base, table_block, uses_portfolio
from .cautions import cautions
from .classes import class_cells, stated_levels, table_classes


def finished_basis(run: Run) -> StoredBasis:
    """The second-order basis with all its layers, on the table's years and the portfolio's. It is not yet checked."""
    return StoredBasis([second_order(run).layers], table_classes(run))


def published_basis(run: Run) -> StoredBasis:
    """Its last layer alone, as table.csv and table_select.csv have it, once the table checks allow it."""
    return StoredBasis([finished_table(run), second_order(run).select], table_classes(run))


def unrated_basis(run: Run) -> StoredBasis | None:
    """The basis on which `table.experience` is measured; None if the table is not rated."""
    adjusted = second_order(run)
    if isinstance(adjusted, AdjustedTables) and adjusted.unrated:
        return StoredBasis([adjusted.unrated], table_classes(run))
    return None


def table_ratings(run: Run) -> Stored | None:
    adjusted = second_order(run)
    return adjusted.ratings if isinstance(adjusted, AdjustedTables) else None


@once
def finished_table(run: Run) -> Stored:
    """The second-order ultimate rates, once the table checks allow them: sex, group, age, year, mu, q."""
    versions = table_versions(run)
    closed = _closed(run)
    rates = base_rates(run)
    adjusted = versions["second_order"]
    # Drawn before the gate, so that a blocked table can be looked at.
    run.section(
        table_section,
        "Report on the table",
        table=adjusted.table,
        select=adjusted.select,
        closed=closed,
        ratings=table_ratings(run),
        shocks=_shocks(run),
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


@once
def _closed(run: Run) -> ClosedTables:
    block, rates = table_block(run), base_rates(run)
    observed = observed_years(run)
    projection = None
    if block.projection and rates.years:
        projection = projection_inputs(run, block.projection, rates.years[1])
    result = run.step(
        close_table,
        "Close the table",
        base=rates.base,
        classes=table_classes(run),
        stated_by_class=bool(stated_levels(run)),
        age_rating=block.age_rating,
        first_age=block.first_age,
        years=rates.years,
        observed_from=observed[0] if observed else None,
        projection=projection,
        closure=block.closure,
        counts=closure_counts(run),
    )
    return run.accepted("table", result)


def _shocks(run: Run) -> Stored | None:
    """The population's excess in unusual years, where the portfolio's deaths are measured against the table."""
    base = table_base(run)
    projection = table_block(run).projection
    if not uses_portfolio(run) or observed_years(run) is None:
        return None
    if base.kind == "population":
        return shocks_of(run, base.name)
    return shocks_of(run, projection.model) if projection else None


@once
def second_order(run: Run) -> LayeredTables:
    """The best-estimate rates, before the table checks."""
    block, closed = table_block(run), _closed(run)
    _require_every_sex(run)
    shocks = _shocks(run)
    if not (block.experience or block.multiplier or block.selection or shocks):
        return closed
    factors = {}
    if block.selection and block.selection.source:
        factors = by_sex(run, reference_selection, block.selection.source, "table.selection.source")
    adjusted = run.step(
        adjust_table,
        "Adjust the table",
        closed=closed.layers,
        classes=table_classes(run),
        experience=block.experience,
        cells=class_cells(run) if block.experience else None,
        multiplier=block.multiplier,
        selection=block.selection,
        selection_factors=factors,
        shocks=shocks,
        years=base_rates(run).years,
    )
    return run.accepted("table", adjusted)


def _require_every_sex(run: Run) -> None:
    block = table_block(run)
    sexes = set(base_rates(run).base.sexes)
    settings = {
        "multiplier": block.multiplier,
        "age_rating": block.age_rating,
        "selection.factors": block.selection and block.selection.factors,
        "first_order.lives": block.first_order and block.first_order.lives,
    }
    for key, given in settings.items():
        if isinstance(given, dict) and set(given) <= {"male", "female"} and set(given) != sexes:
            raise run.refuse(
                f"table.{key}", f"give this for each sex of the table: {', '.join(sorted(sexes))}."
            )


def loading_cells(run: Run) -> Stored | None:
    """The cells whose last year gives the lives of a loading, unless the study states them."""
    block = table_block(run)
    base = table_base(run)
    population = run.study.population
    if block.first_order is None or block.first_order.lives is not None:
        return None
    if uses_portfolio(run):
        spells = None if grouped_source(run) else portfolio_lives(run).spells
        found = run.inline(
            last_whole_year, "Count the lives of the loading", cells=portfolio_cells(run, ()), spells=spells
        )
        return run.accepted("table.first_order", found).cells

    assert population and base.name
    return population_cells(run, population.candidates()[base.name][0])


@once
def table_versions(run: Run) -> dict[str, Tables]:
    """The second-order table, and the first-order one if it is asked for."""
    block, result = table_block(run), second_order(run)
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
