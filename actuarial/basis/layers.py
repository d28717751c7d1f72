"""A basis: the hazard of a life in a class, at an age, a date and a duration, built up in named layers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError
from ..studies.cells import EXPOSURE_KIND
from ..table import MortalityTable
from .classes import Classification, Key

ClassTables = Mapping[Key, MortalityTable]
CELL = ("sex", "group", "age", "year", "duration")
"""The columns that name a rate. The duration is null for an ultimate one."""


@dataclass(frozen=True, eq=False)
class Basis:
    """Tables by sex and class, as they stand after each layer, in the order in which the layers act.

    A study's layers are base, age_rating, projection, closure, rating, multiplier, selection and shock, of which
    it has only those that it uses. The last layer holds the rates that count.
    """

    layers: Mapping[str, ClassTables]
    classes: Classification = field(default_factory=Classification)

    @property
    def tables(self) -> ClassTables:
        """The rates with every layer applied."""
        return self.layers[list(self.layers)[-1]]

    def then(self, layer: str, change: Callable[[Key, MortalityTable], MortalityTable]) -> Basis:
        """The basis with one more layer, which changes each table."""
        changed = {key: change(key, table) for key, table in self.tables.items()}
        return replace(self, layers={**self.layers, layer: changed})

    def levels(self, key: Key) -> dict[str, str]:
        """A class's level of each factor, sex among them."""
        sex, group = key
        return {"sex": sex} | self.classes.levels(sex).get(group, {})

    def hazard(
        self,
        sex: str,
        age: ArrayLike,
        year: ArrayLike | None = None,
        duration: ArrayLike | None = None,
        group: str | None = None,
    ) -> Floats:
        """The hazard of a class at these ages, times and years since entry. Nothing is extrapolated."""
        if (sex, group) not in self.tables:
            raise InputError(
                f"The table has no rates for the class {label_of((sex, group))}. Give it a table."
            )
        return self.tables[sex, group].hazard(age, year, duration)

    def _require_tables(self, sexes: pl.Series, groups: pl.Series) -> None:
        found = pl.DataFrame([sexes.cast(pl.String), groups]).drop_nulls("group")
        for key in found.unique(maintain_order=True).iter_rows():
            if key not in self.tables:
                raise InputError(f"The table has no rates for the class {label_of(key)}. Give it a table.")

    def hazards(self, cells: pl.DataFrame) -> Floats:
        """The hazard in each row: sex, age, and where they matter year, duration, and group or the factors.

        It is NaN where the table has no rate, or q is 1.
        """
        return _hazards(self.tables, self._classed(cells))

    def expected(self, cells: pl.DataFrame) -> pl.DataFrame:
        """The cells with `group`, and with the deaths that the basis expects; null where it has no rate.

        `exposure` gives `expected`, `exposure_amount` gives `expected_amount`, and `exposure_square`, which is
        weighted by squared amounts, gives `expected_square`: the variance of the deaths by amounts. Exposure is
        central, unless the column `EXPOSURE_KIND` calls it initial.
        """
        cells = self._classed(cells)
        self._require_tables(cells["sex"], cells["group"])
        rate = _hazards(self.tables, cells)
        if EXPOSURE_KIND in cells.columns:
            rate = np.where(cells[EXPOSURE_KIND].eq_missing("initial").to_numpy(), -np.expm1(-rate), rate)
        known = pl.Series(rate, nan_to_null=True)
        return cells.with_columns(
            (pl.col(f"exposure{weight}").fill_null(0) * known).alias(f"expected{weight}")
            for weight in ("", "_amount", "_square")
            if f"exposure{weight}" in cells.columns
        )

    def _classed(self, cells: pl.DataFrame) -> pl.DataFrame:
        if "group" not in cells.columns:
            return cells.with_columns(self.classes.group_of(cells))
        return cells

    def explain(self, cells: pl.DataFrame) -> pl.DataFrame:
        """The cells with a column for each layer: the hazard once that layer has acted.

        A layer that ends in an earlier year keeps its last year's rates, which is what the next one starts from.
        """
        cells = self._classed(cells)
        return cells.with_columns(
            pl.Series(name, _hazards(tables, cells, hold_years=True), nan_to_null=True)
            for name, tables in self.layers.items()
        )

    def ultimate_frame(self) -> pl.DataFrame:
        """The ultimate rates: sex, group, age, year, mu, q."""
        return pl.concat(keyed(table.to_frame(), key) for key, table in self.tables.items())

    def select_frame(self) -> pl.DataFrame:
        """The select rates: the same columns and duration. There are no rows without selection."""
        return pl.concat(keyed(table.select_frame(), key) for key, table in self.tables.items())

    def layers_frame(self) -> pl.DataFrame:
        """The ultimate and the select rates of every layer, under the column `layer`."""
        frames = []
        for name, tables in self.layers.items():
            alone = Basis({name: tables})
            rates = pl.concat([alone.ultimate_frame(), alone.select_frame()], how="diagonal")
            frames.append(rates.with_columns(layer=pl.lit(name)))
        return pl.concat(frames)

    @classmethod
    def from_frames(cls, frames: Iterable[pl.DataFrame], classes: Classification | None = None) -> Basis:
        """Read ultimate and select rates. Without a column `layer` they are one layer, named `table`."""
        rows = pl.concat(frames, how="diagonal_relaxed")
        if "layer" not in rows.columns:
            return cls({"table": tables_in([rows])}, classes or Classification())
        layers = {str(name): tables_in([own]) for (name,), own in rows.group_by("layer", maintain_order=True)}
        return cls(layers, classes or Classification())


def tables_in(frames: Iterable[pl.DataFrame]) -> dict[Key, MortalityTable]:
    """The tables in ultimate and select rows, males first."""
    rows = pl.concat(frames, how="diagonal_relaxed")
    if "group" not in rows.columns:
        rows = rows.with_columns(group=pl.lit(None, pl.String))
    parts: dict[Any, pl.DataFrame] = rows.partition_by("sex", "group", as_dict=True)
    keys = sorted(parts, key=lambda key: key[0] != "male")
    return {key: MortalityTable.from_frame(parts[key], name=label_of(key)) for key in keys}


def label_of(key: Key) -> str:
    """A class in words, such as `male, region=north`."""
    return ", ".join(filter(None, key))


def keyed(rows: pl.DataFrame, key: Key) -> pl.DataFrame:
    """The rows, with sex and group in front."""
    labelled = rows.with_columns(sex=pl.lit(key[0], pl.String), group=pl.lit(key[1], pl.String))
    return labelled.select("sex", "group", pl.exclude("sex", "group"))


def _hazards(tables: ClassTables, cells: pl.DataFrame, hold_years: bool = False) -> Floats:
    def numbers(name: str, blank: float) -> Floats:
        if name not in cells.columns:
            return np.full(cells.height, blank)
        return np.floor(cells[name].cast(pl.Float64).fill_null(blank).to_numpy())

    ages = numbers("age", np.nan)
    years = numbers("year", np.nan)
    # A cell without a duration is past any select period.
    durations = numbers("duration", 1e3)
    hazards = np.full(cells.height, np.nan)
    places = cells.select(pl.col("sex", "group").cast(pl.String)).with_row_index("row")
    for sex, group, rows in places.group_by("sex", "group").agg("row").iter_rows():
        if (table := tables.get((sex, group))) is None:
            continue
        rows = np.array(rows)
        inside = (ages[rows] >= table.ages[0]) & (ages[rows] <= table.ages[-1])
        when = np.zeros(len(rows))
        if table.years is not None:
            when = np.minimum(years[rows], table.years[-1]) if hold_years else years[rows]
            inside &= (when >= table.years[0]) & (when <= table.years[-1])
        rows = rows[inside]
        hazards[rows] = table.hazard(ages[rows], when[inside], durations[rows])
    return np.where(np.isinf(hazards), np.nan, hazards)
