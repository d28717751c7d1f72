"""The table block: from a base to checked second-order and first-order tables, and what is read off them."""

from __future__ import annotations

from typing import Any

from ...actuarial.errors import GateError, InputError
from ...config.classes import values_in
from ...config.counts import PopulationSource
from ...config.reference import TableSource
from ...config.table import Table, Values
from ...reports.table.finish import first_order_section
from ...reports.table.improvements import improvement_section
from ...reports.table.life_tables import life_table_section
from ...reports.table.values import sensitivity_section, values_section
from ...tasks.step import Stored
from ...tasks.table.finish import (
    predict_next_year,
)
from ...tasks.table.improvements import derive_scale
from ...tasks.table.values import compare_variants, tabulate_lives, tabulate_observed, value_table
from ..engine.run import Run, once
from ..population.candidates import population_projection
from ..sources.counts import counts_exposure
from ..sources.curves import solvency_interest
from ..sources.experience import has_amounts
from .base import base_rates, table_base, table_block
from .classes import check_class_factors
from .experience import report_unrated
from .finish import finished_table, loading_cells, second_order, table_versions
from .reserve import table_reserve
from .statement import publish_basis

USUAL_INTEREST = 0.01


def table_stage(run: Run) -> None:
    """Finish, check, export and report the table."""
    block = table_block(run)
    if not only_life_tables(run):
        report_unrated(run)
        finished_table(run)
        versions, rates = table_versions(run), base_rates(run)
        for version, result in versions.items():
            name = "table" if version == "second_order" else "table_first_order"
            run.export(f"{name}.csv", result.table)
            if not result.select.frame().is_empty():
                run.export(f"{name}_select.csv", result.select)
        publish_basis(run)
        _publish_improvements(run)
        run.export("values.csv", _values(run))
        _report_values(run)
        if block.first_order:
            run.section(
                first_order_section,
                "Report on the loading",
                versions={version: result.table for version, result in versions.items()},
                settings=block.first_order,
                year=rates.valuation_year,
                errors=_prediction_errors(run),
            )
    _life_tables(run)
    if block.sensitivities:
        _sensitivities(run)


def _publish_improvements(run: Run) -> None:
    table = second_order(run).table
    scale = run.inline(derive_scale, "Derive the improvement scale", table=table).scale
    if scale is not None:
        run.export("improvement_scale.csv", scale)
        run.section(
            improvement_section,
            "Report on the improvements",
            scale=scale,
            settings=table_block(run).projection,
        )


def table_preflight(run: Run) -> None:
    """Refuse settings that do not suit the base, in the study and in each of its sensitivities."""
    block = table_block(run)
    _refuse_unsuited(run)
    for label in block.variants():
        _refuse_unsuited(_variant(run, label))


def table_quality(run: Run) -> None:
    """Read and gate the counts of the life tables. Reference tables are left to `check_other_sources`."""
    table_preflight(run)
    if source := table_block(run).life_tables.source:
        _life_table_cells(run, source)


def valuation_year(run: Run) -> int | None:
    """The year on whose first day the table's values are taken; None for a table that is the same in every year."""
    return base_rates(run).valuation_year


def only_life_tables(run: Run) -> bool:
    block = table_block(run)
    valued = run.study.solvency and run.study.solvency.valuation
    return block.life_tables.source is not None and block.model_fields_set == {"life_tables"} and not valued


def _refuse_unsuited(run: Run) -> None:
    block = table_block(run)
    if block.life_tables.source is not None:
        run.source(block.life_tables.source, PopulationSource, "table.life_tables.source")
    if only_life_tables(run):
        return
    kind = table_base(run).kind
    projection = block.projection
    portfolio = run.study.portfolio
    _refuse_unknown_tables(run)
    faults = {
        "projection": (
            projection and kind == "population",
            "a population model follows population.projection. Move these settings there.",
        ),
        "experience": (
            block.experience and (kind == "portfolio" or portfolio is None),
            "this rates a population model or a reference table by a portfolio's A/E. The study needs both.",
        ),
        "experience.weight": (
            block.experience and block.experience.weight == "amounts" and portfolio and not has_amounts(run),
            "the portfolio's records have no amounts. Map columns.amount, or weight by lives.",
        ),
        "closure.slope": (
            block.closure and block.closure.needs_counts and run.study.population is None,
            "this slope is fitted to a population's deaths. Add a population block, or use slope: rates.",
        ),
        "first_order": (
            block.first_order
            and not block.first_order.lives
            and kind == "reference"
            and not block.experience,
            "a reference table has no exposure of its own. State the portfolio under lives.",
        ),
    }
    for key, (faulty, problem) in faults.items():
        if faulty:
            raise run.refuse(f"table.{key}", problem)
    check_class_factors(run)


def _refuse_unknown_tables(run: Run) -> None:
    for key, names in _table_sources(table_block(run)).items():
        for name in values_in(names):
            run.source(name, TableSource, f"table.{key}")


def _table_sources(block: Table) -> dict[str, Any]:
    return {
        "reference": block.reference,
        "projection.scale": block.projection and block.projection.scale,
        "selection.source": block.selection and block.selection.source,
    }


def _prediction_errors(run: Run) -> list[Stored]:
    block = table_block(run)
    base = table_base(run)
    rates = base_rates(run)
    if base.kind != "population" or not (base.name and block.first_order and rates.base_year):
        return []

    shared = {"settings": block.first_order, "cells": loading_cells(run), "seed": run.study.seed}
    calls = {
        sex: {"projection": population_projection(run, base.name, sex, rates.base_year + 1, "table.model")}
        | shared
        for sex in rates.base.sexes
    }
    results = run.map(predict_next_year, calls, label=lambda sex: f"Measure the prediction error, {sex}")
    found = [run.accepted("table.first_order", result).error for result in results.values()]
    errors = [error for error in found if error is not None]
    for error in errors:
        run.export("prediction_error.csv", error)
    return errors


def _report_values(run: Run) -> None:
    block = table_block(run)
    solvency = run.study.solvency
    of_reference = table_base(run).kind == "reference"
    is_dated = block.values.year or block.projection or block.experience or (solvency and solvency.valuation)
    years = base_rates(run).years
    run.section(
        values_section,
        "Report on the values",
        values=_values(run),
        settings=value_settings(run),
        of_reference=of_reference,
        open_years=years if of_reference and not is_dated and years and years[0] < years[1] else None,
    )


def value_settings(run: Run) -> Values:
    """The values block, with its year and its interest settled."""
    values = table_block(run).values
    solvency = run.study.solvency
    interest = values.interest
    if interest is None and solvency is not None:
        given = solvency_interest(run)
        interest = dict(given.frame().select("term", "rate").rows()) if isinstance(given, Stored) else given
    settled = {"year": valuation_year(run), "interest": USUAL_INTEREST if interest is None else interest}
    return values.model_copy(update=settled)


@once
def _values(run: Run) -> Stored:
    result = run.step(
        value_table, "Value on the table", versions=table_versions(run), settings=value_settings(run)
    )
    return run.accepted("table.values", result).values


def _life_table_cells(run: Run, source: str) -> Stored:
    """Rules block only within the years asked for, unless a cohort needs them all."""
    settings = table_block(run).life_tables
    years = (min(settings.years), max(settings.years)) if settings.years and not settings.cohorts else None
    return counts_exposure(run, source, "table.life_tables.source", years=years)


def _life_tables(run: Run) -> None:
    settings = table_block(run).life_tables
    if settings.source is None:
        finished = table_versions(run)["second_order"]
        result = run.step(
            tabulate_lives,
            "Build the life tables",
            finished=finished,
            settings=settings,
            year=valuation_year(run),
        )
    else:
        cells = _life_table_cells(run, settings.source)
        result = run.step(tabulate_observed, "Build the life tables", cells=cells, settings=settings)
    tabulated = run.accepted("table.life_tables", result)
    if tabulated.life_tables and tabulated.notes:
        run.export("life_tables.csv", tabulated.life_tables)
        run.section(
            life_table_section,
            "Report on the life tables",
            life_tables=tabulated.life_tables,
            notes=tabulated.notes,
        )


def _variant(run: Run, label: str, held: dict[str, Any] | None = None) -> Run:
    changes = table_block(run).variants()[label]
    try:
        other = run.variant((held or {}) | changes)
    except InputError as error:
        raise _blamed(run, label, error) from None
    if other.study.table is None or only_life_tables(other):
        raise run.refuse("table.sensitivities", f"{label} leaves no table to value. Remove it.")
    return other


def _blamed(run: Run, label: str, error: InputError) -> InputError:
    cause = str(error).replace(f"{run.study_file.path}, as changed by --set: ", "")
    return run.refuse(
        "table.sensitivities", f"{label} cannot be run. {cause.replace(f'{run.study_file.path}, ', '')}"
    )


def _valued(run: Run) -> tuple[Stored, float | None]:
    return _values(run), table_reserve(run)


def _sensitivities(run: Run) -> None:
    # A shorter fitting period must not move the day of the values.
    held = {} if valuation_year(run) is None else {"table.values.year": valuation_year(run)}
    values: dict[str, Stored | str] = {}
    reserves: dict[str | None, float | None] = {None: table_reserve(run)}
    variants = {label: _variant(run, label, held) for label in table_block(run).variants()}
    valuing = {label: run.start(_valued, other) for label, other in variants.items()}
    for label, valued in valuing.items():
        try:
            values[label], reserves[label] = valued.result()
        except GateError as failure:
            values[label] = str(failure)
        except InputError as error:
            raise _blamed(run, label, error) from None
    compared = run.step(
        compare_variants,
        "Compare the sensitivities",
        central=_values(run),
        variants=values,
        best_estimates={label: value for label, value in reserves.items() if value is not None},
    )
    run.export("sensitivities.csv", compared.sensitivities)
    run.section(
        sensitivity_section,
        "Report on the sensitivities",
        rows=compared.sensitivities,
        settings=value_settings(run),
    )
