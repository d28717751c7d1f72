"""Split a source's age groups into single ages."""

from __future__ import annotations

import polars as pl

from ...actuarial.graduation.ungrouping import ungroup
from ..sources.counts import COLUMNS, Range
from ..step import Out, Result, Stored, fallible, step
from .fit import experience_of


class Ungrouped(Result):
    cells: Out[pl.DataFrame]


@step("population.ungroup_cells")
@fallible
def ungroup_cells(cells: Stored, last_age: int, ages: Range) -> Ungrouped:
    """The same columns by single age and with central exposure, cut to `ages`."""
    rows = cells.frame()
    sexes = rows["sex"].unique(maintain_order=True)
    single = pl.concat(ungroup(experience_of(cells, sex), last_age).subset(ages).to_frame() for sex in sexes)
    labels = {"source": pl.lit(rows["source"][0]), "width": pl.lit(1, pl.Int64), "kind": pl.lit("central")}
    return Ungrouped(cells=single.with_columns(**labels).select(COLUMNS))
