"""Set a population's table against that population's own deaths."""

from __future__ import annotations

import polars as pl

from ...actuarial.basis.layers import Basis
from ...actuarial.basis.own_deaths import OwnDeaths
from ...actuarial.errors import InputError
from ..step import OptionalOut, Result, Stored, step


class PopulationRatios(Result):
    """The rows of table_check.csv. They are absent if the table has no rate for any observed cell."""

    ratios: OptionalOut[pl.DataFrame]


@step("table.check_against_population")
def check_against_population(table: Stored, exposure: Stored, source: str) -> PopulationRatios:
    try:
        basis = Basis.from_frames([table.frame()])
    except InputError:
        # Rates that no table block has finished need not form a whole table.
        return PopulationRatios(ratios=None)
    cells = basis.expected(population_cells(exposure, source))
    return PopulationRatios(ratios=OwnDeaths(cells).ratios() if cells["expected"].sum() > 0 else None)


def population_cells(exposure: Stored, source: str) -> pl.DataFrame:
    """A source's known cells of exposure.csv. An age group has no one rate, and is left out."""
    cells = exposure.frame().filter(source=source).drop_nulls(["age", "deaths", "exposure"])
    if "width" in cells.columns:
        cells = cells.filter(width=1)
    kept = [name for name in ("sex", "age", "year", "deaths", "exposure", "kind") if name in cells.columns]
    return cells.select(kept).with_columns(group=pl.lit(None, pl.String))
