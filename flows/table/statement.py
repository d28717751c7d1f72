"""Publish the basis: in words, and layer by layer."""

from __future__ import annotations

from ...config.table import Table
from ...reports.table.statement import basis_section
from ...tasks.table.layers import list_layers
from ...tasks.table.statement import BaseFacts, state_basis
from ..engine.run import Run
from ..sources.frames import span_of
from ..sources.grouped import grouped_source
from ..sources.lives import portfolio_lives
from .base import base_rates, table_base, table_block
from .classes import table_classes
from .finish import second_order, table_ratings

_OWN_IMPROVEMENTS = {
    "population": "its own projection",
    "portfolio": "its own trend",
    "reference": "its own years",
}
_STATED = ("reference", "age_rating", "projection", "experience", "multiplier")


def publish_basis(run: Run) -> None:
    """basis.csv with its section of the first page, and table_layers.csv."""
    block, finished = table_block(run), second_order(run)
    stated = run.inline(
        state_basis,
        "State the basis",
        table=finished.table,
        classes=table_classes(run),
        ratings=table_ratings(run),
        settings=Table.model_construct(**{name: getattr(block, name) for name in _STATED}),
        facts=_facts(run),
    )
    run.export("basis.csv", stated.rows)
    run.section(
        basis_section, "Report on the basis", rows=stated.rows, spouses_as_members=_spouses_as_members(run)
    )
    layers = run.step(list_layers, "List the layers of the table", finished=finished)
    run.export("table_layers.csv", layers.rows)


def _facts(run: Run) -> BaseFacts:
    rates = base_rates(run)
    by_year = span_of(rates.ultimate, "year") is not None
    banded = "amount_band" in table_classes(run).json()["factors"]
    has_records = run.study.portfolio is not None and not grouped_source(run)
    return BaseFacts(
        description=rates.description,
        own_improvements=_OWN_IMPROVEMENTS[table_base(run).kind] if by_year else None,
        has_select_rates=not second_order(run).select.frame().is_empty(),
        amount_limits=portfolio_lives(run).summary.json()["amount_limits"]
        if banded and has_records
        else None,
    )


def _spouses_as_members(run: Run) -> bool:
    valuation = run.study.solvency and run.study.solvency.valuation
    if not valuation or valuation.spouse_class:
        return False
    return any(benefit.spouse_share or benefit.spouse_amount for benefit in valuation.benefits.values())
