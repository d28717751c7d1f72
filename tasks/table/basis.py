"""How a basis travels between steps, and the portfolio's cells in its classes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from ...actuarial.basis.classes import Classification
from ...actuarial.basis.layers import Basis
from ...actuarial.errors import InputError
from ...actuarial.formulas import ordered_levels
from ...actuarial.lives import UNKNOWN
from ...actuarial.studies.cells import EXPOSURE_KIND, by_age_last_birthday
from ...actuarial.studies.levels import WHOLE_NUMBERS, band_names, banded
from ...actuarial.survival.fitted_portfolio import FittedPortfolio
from ...warehouse.exposure import Clock, open_file, split
from ...warehouse.workspace import Workspace
from ..sources.lives_exposure import ExposureCells
from ..step import Out, Result, Stored, fallible, scratch, step

# With a space in it, this name cannot be that of a user's factor.
_CLASS = "the class"
Bands = Mapping[str, list[float]]


class Tables(Result):
    """The ultimate rates (sex, group, age, year, mu, q) and the select ones (the same and duration)."""

    table: Out[pl.DataFrame]
    select: Out[pl.DataFrame]


def basis_of(result: Tables) -> Basis:
    """The rates that a step stored, without their classes."""
    return Basis.from_frames([result.table.frame(), result.select.frame()])


def tables_of(basis: Basis) -> Tables:
    """A basis as a step's result. `StoredBasis.with_rates` makes it a step's argument again."""
    return Tables(table=basis.ultimate_frame(), select=basis.select_frame())


@dataclass(frozen=True)
class StoredBasis:
    """A basis as a step's argument: frames of its rates, the ultimate ones first, and its classes."""

    rates: Sequence[Stored[pl.DataFrame]]
    classes: Stored[dict[str, Any]]

    def load(self) -> Basis:
        return Basis.from_frames((stored.frame() for stored in self.rates), self.classification())

    def classification(self) -> Classification:
        return Classification.from_json(self.classes.json())

    def with_rates(self, tables: Tables) -> StoredBasis:
        """The same classes with other rates, such as a scenario's."""
        return StoredBasis([tables.table, tables.select], self.classes)


class DefinedClasses(Result):
    classes: Out[dict[str, Any]]


@step("table.define_classes")
@fallible
def define_classes(
    fit: Stored | None,
    sexes: Sequence[str],
    stated: Mapping[str, Sequence[str]],
    rated_by: Sequence[str],
    observed: Stored | None,
    may_borrow: bool,
    bands: Bands,
) -> DefinedClasses:
    """A fit's risk groups, divided by the `stated` levels, and by those of `rated_by` that `observed` holds.

    With `may_borrow`, a life of a level that was never observed takes the rating of its whole sex. A number that
    has `bands` has a class for each.
    """
    classes = Classification() if fit is None else FittedPortfolio.from_json(fit.json()).classes
    fitted = classes.factors
    levels = dict(stated) | {
        name: _bands_of(name, limits, stated.get(name, []))
        for name, limits in bands.items()
        if name not in fitted
    }
    for factor in rated_by:
        if factor not in levels and observed is not None:
            column = observed.scan().select(factor).unique().collect()[factor]
            blank = [UNKNOWN] if column.null_count() else []
            levels[factor] = list(dict.fromkeys([*ordered_levels(column), *blank]))
    by_sex = classes.divided(sexes, levels, bands).by_sex
    for groups in by_sex.values():
        _ = groups.labels  # Refuses more classes than a table can hold.
    optional = list(rated_by) if may_borrow and not stated else []
    return DefinedClasses(classes=Classification(by_sex, optional).to_json())


def _bands_of(name: str, limits: list[float], stated: Sequence[str]) -> list[str]:
    names = band_names(limits, whole=name in WHOLE_NUMBERS)
    if unknown := [level for level in stated if level not in names]:
        raise InputError(
            f"{name} has no band {unknown[0]!r}. Name its bands as they are: {'; '.join(names)}."
        )
    return names


@step("table.split_by_class")
@fallible
def split_by_class(
    spells: Stored, clock: Stored, classes: Stored, also: Sequence[str], bands: Bands
) -> ExposureCells:
    """The cells of `classed_spell_cells`."""
    classification = Classification.from_json(classes.json())
    return ExposureCells(cells=classed_spell_cells(spells.frame(), clock, classification, also, bands))


@step("table.sum_by_class")
@fallible
def sum_by_class(cells: Stored, classes: Stored, also: Sequence[str], bands: Bands) -> ExposureCells:
    """The cells of `classed_study_cells`."""
    classification = Classification.from_json(classes.json())
    return ExposureCells(cells=classed_study_cells(cells.frame(), classification, also, bands))


def classed_spell_cells(
    spells: pl.DataFrame,
    clock: Stored,
    classes: Classification,
    also: Sequence[str] = (),
    bands: Bands | None = None,
) -> pl.DataFrame:
    """The cells of `exposure.csv`, divided by group, the columns `also` and duration, with exposure_square."""
    by = list(dict.fromkeys(["source", "sex", _CLASS, *also, "duration"]))
    times = ["born", "entered", "start", "stop", "cutoff", "died", *{"amount"} & set(spells.columns)]
    classed = _classed(spells, classes, bands).select(*by[:-1], *times)
    cells = _split(classed, clock, by).rename({_CLASS: "group"})
    if "amount" not in spells.columns:
        return cells.drop("deaths_amount", "exposure_amount", "exposure_square")
    return cells


def _classed(rows: pl.DataFrame, classes: Classification, bands: Bands | None) -> pl.DataFrame:
    """The class comes first, as a fit may divide a number at other limits than those that it is shown by."""
    shown = [banded(rows[name], limits) for name, limits in (bands or {}).items()]
    return rows.with_columns(classes.group_of(rows).alias(_CLASS), *shown)


def _split(spells: pl.DataFrame, clock: Stored, by: list[str]) -> pl.DataFrame:
    time = Clock(**clock.json())
    path = scratch() / "spells.parquet"
    spells.write_parquet(path, compression="uncompressed")
    with Workspace(scratch()) as work:
        time.install(work)
        open_file(work, "spells", path)
        return split(work, time, by, squares=True)


def classed_study_cells(
    cells: pl.DataFrame, classes: Classification, also: Sequence[str] = (), bands: Bands | None = None
) -> pl.DataFrame:
    """The same from policy years or grouped experience. `EXPOSURE_KIND` says if it is central or initial."""
    kind = cells[EXPOSURE_KIND][0]
    absent = [name for name in ("year", "duration") if name not in cells.columns]
    cells = _classed(cells, classes, bands).with_columns(
        # Called central, initial exposure is shared between the ages as it stands.
        pl.lit("central").alias(EXPOSURE_KIND),
        *(pl.lit(None, pl.Int64).alias(name) for name in absent),
    )
    by = list(dict.fromkeys(["source", "sex", _CLASS, *also, "duration", "age", "year"]))
    return (
        by_age_last_birthday(cells, by)
        .rename({_CLASS: "group"})
        .with_columns(pl.lit(kind).alias(EXPOSURE_KIND))
    )
