"""The report's A/E explorer, on the study's expected bases and on its own table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import polars as pl

from ...actuarial.basis.layers import Basis
from ...actuarial.studies.cells import YEAR_OF_AGE, described
from ...actuarial.studies.levels import Levels
from ...tasks.portfolio.experience import Breakdown
from ...tasks.step import Stored
from ...tasks.table.basis import StoredBasis
from ...tasks.table.population_check import population_cells
from ..layout.blocks import Section, Text, section
from ..portfolio.exploring import explorer_of_ratios

FINISHED = "the finished table"


@section("reports.table.portfolio_explorer_section")
def portfolio_explorer_section(
    measured: Mapping[str, Stored],
    tables: Mapping[str, StoredBasis],
    cells: Stored | None,
    factors: Sequence[str],
    breakdown: Breakdown,
) -> Section:
    """`measured` cells have their expected deaths. Those of the `tables` are found on `cells`."""
    bases = {name: own.frame() for name, own in measured.items()}
    if cells is not None:
        bases |= {name: _covered(basis.load(), cells.frame()) for name, basis in tables.items()}
    bases = {name: own for name, own in bases.items() if own.height}
    if not bases:
        return Section(
            "explore", "A/E by any factors", [Text("The table has no rate for the portfolio's lives.")]
        )
    return explorer_of_ratios(bases, factors, breakdown, individual=True)


@section("reports.table.population_explorer_section")
def population_explorer_section(table: Stored, exposure: Stored, source: str) -> Section:
    cells = _covered(Basis.from_frames([table.frame()]), population_cells(exposure, source))
    return explorer_of_ratios({FINISHED: cells}, [], Breakdown([], Levels(), None), individual=False)


def _covered(basis: Basis, cells: pl.DataFrame) -> pl.DataFrame:
    """The cells for which the basis has a rate, with their expected deaths, as an experience study has them."""
    cells = basis.expected(cells).drop_nulls("expected")
    unknown = [clock for clock in ("year", "duration") if clock in cells.columns and not cells[clock].count()]
    return described(cells.drop(unknown).with_columns(pl.col("age") + 0.5), YEAR_OF_AGE, "central")
