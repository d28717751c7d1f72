"""The deaths that a basis expects in the cells of an experience study."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import polars as pl

from ..age_bases import MEAN_EXCESS, AgeBasis, whole_age
from ..arrays import Floats
from ..errors import InputError
from ..table import MortalityTable
from .cells import EXPOSURE_KIND, HALF_YEAR, POLICY_YEAR, STRETCH

Hazards: TypeAlias = Callable[[pl.DataFrame], Floats]
"""The hazard in each row of a frame of cells whose `age` is a whole age of the table. NaN where there is none."""
EXPECTED = {
    "exposure": "expected",
    "exposure_amount": "expected_amount",
    "exposure_square": "expected_square",
}
# For each basis: the columns of the actual deaths, the expected, their variance, and the exposure.
MEASURES = {
    "lives": ("deaths", "expected", "expected", "exposure"),
    "amounts": ("deaths_amount", "expected_amount", "expected_square", "exposure_amount"),
}


def with_expected(cells: pl.DataFrame, hazards: Hazards, age_basis: AgeBasis = "exact") -> pl.DataFrame:
    """Add the columns of `EXPECTED`: mu times central exposure, or q times initial exposure.

    `age_basis` is that of the table behind `hazards`.
    """
    row, share_of_next = _rows_of_table(cells, age_basis)
    mu = _known(hazards, cells.with_columns(age=row))
    if (between := share_of_next > 0).any():
        older = _known(hazards, cells.with_columns(age=row + 1).filter(between))
        mu[between] = (1 - share_of_next[between]) * mu[between] + share_of_next[between] * older
    rate = -np.expm1(-mu) if cells[EXPOSURE_KIND][0] == "initial" else mu
    if np.isinf(rate).any():
        raise InputError(
            f"Lives are observed at age {int(cells['age'].to_numpy()[np.isinf(rate)].min())}, where the table "
            "has q = 1. Leave that age out."
        )
    return cells.with_columns(
        (pl.col(exposure) * rate).alias(name)
        for exposure, name in EXPECTED.items()
        if exposure in cells.columns
    )


def _rows_of_table(cells: pl.DataFrame, age_basis: AgeBasis) -> tuple[np.ndarray, Floats]:
    """The table's age in which each cell starts, and the share of the cell that lies in the next age."""
    middle = cells["age"].to_numpy()
    stretch = cells[STRETCH][0]
    if stretch == HALF_YEAR:
        # The first half year of life has no row of its own in a table by age last birthday.
        opens = np.floor(middle - MEAN_EXCESS[age_basis]).clip(0)
    elif stretch == POLICY_YEAR and age_basis != "exact":
        opens = whole_age(middle - 0.5, age_basis)
    else:
        opens = (middle - 0.5 - MEAN_EXCESS[age_basis]).clip(0)
    row = np.floor(opens)
    return row.astype(np.int64), opens - row


def _known(hazards: Hazards, cells: pl.DataFrame) -> Floats:
    mu = np.array(hazards(cells), dtype=float)
    if (lacking := np.isnan(mu)).any():
        cell = cells.row(int(lacking.argmax()), named=True)
        who = f" for {cell['sex']}s" if cell.get("sex") else ""
        when = f" in {cell['year']}" if cell.get("year") else ""
        raise InputError(
            f"Rates are needed{who} at age {cell['age']}{when}, which the table does not cover. Extend the table, "
            "or ask for less."
        )
    return mu


def on_table(table: MortalityTable, year: int | None = None) -> Hazards:
    """A table's hazards: in `year` if that is given, and otherwise as the calendar runs. Select rates apply."""
    if year is not None and table.years is None:
        raise InputError("The table's rates are the same in every year, so year has no effect. Remove it.")
    running = year is None and table.years is not None and len(table.years) > 1

    def hazards(cells: pl.DataFrame) -> Floats:
        if running and "year" not in cells.columns:
            raise InputError(
                "The table's rates change by year, but the lives have no dates. Say which year to use."
            )
        when = cells["year"].to_numpy() if running else year
        duration = cells["duration"].to_numpy() if "duration" in cells.columns else None
        return table.hazard(cells["age"].to_numpy(), when, duration)

    return hazards
