"""Load a finished table for a first-order basis, and check it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from ...actuarial.errors import InputError
from ...actuarial.finishing.loadings import first_order, prediction_error
from ...actuarial.finishing.measures import cell_measures
from ...config.quality import Quality
from ...config.table import FirstOrder, for_sex
from ...expectations.checking import check
from ..population.projection import ProjectedModel, load_projection
from ..sources.lives_exposure import ExposureCells
from ..step import OptionalOut, Out, Result, Stored, SuiteResult, fallible, step
from .basis import Tables, basis_of, tables_of

FEW_DAYS = 0.01  # In years.


@step("table.last_whole_year")
@fallible
def last_whole_year(cells: Stored, spells: Stored | None) -> ExposureCells:
    """A portfolio's cells of the last calendar year that it observes throughout, or else all, scaled to one year."""
    rows = cells.frame()
    if rows["year"].null_count():
        raise InputError(
            "The records have no dates, so their last year is not known. Give the loading's lives."
        )
    if spells is None:
        # Grouped experience is observed in whole years.
        return ExposureCells(cells=rows.filter(pl.col("year") == pl.max("year")))
    opens, closes = spells.scan().select(pl.min("entry_time"), pl.max("exit_time")).collect().row(0)
    if (year := math.floor(closes + FEW_DAYS) - 1) > opens - FEW_DAYS:
        return ExposureCells(cells=rows.filter(year=year))
    return ExposureCells(
        cells=rows.with_columns(pl.col("deaths", "exposure") / (closes - opens), year=pl.max("year"))
    )


def _lives(settings: FirstOrder, cells: Stored | None, sex: str) -> dict[int, float]:
    """The stated lives at each age, or the last year's initial exposure."""
    if settings.lives is not None:
        points: Any = for_sex(settings.lives, sex)
        if not points:
            raise InputError(f"The loading has no lives for {sex}s. Add them.")
        known, counts = zip(*sorted(points.items()), strict=True)
        ages = range(known[0], known[-1] + 1)
        lives = dict(zip(ages, np.interp(ages, known, counts).tolist(), strict=True))
    else:
        assert cells
        rows = cells.frame().filter(pl.col("exposure") > 0, sex=sex)
        initial = "kind" in rows.columns and "initial" in rows["kind"]
        last = rows.filter(pl.col("year") == pl.max("year")).group_by("age", maintain_order=True)
        lives = dict(last.agg(pl.sum("exposure") + pl.sum("deaths") * (0 if initial else 0.5)).rows())
    low, high = settings.ages or (0, 150)
    return {age: count for age, count in lives.items() if low <= age <= high}


@step("table.load_table")
@fallible
def load_table(second_order: Tables, settings: FirstOrder, cells: Stored | None) -> Tables:
    """The first-order tables. `cells` gives the lives where the settings state none."""
    basis = basis_of(second_order)
    lives = {sex: _lives(settings, cells, sex) for sex, _ in basis.tables}
    loaded = basis.then(
        "loading",
        lambda key, table: first_order(table, lives[key[0]], level=settings.level, cover=settings.cover),
    )
    return tables_of(loaded)


class PredictionError(Result):
    error: OptionalOut[pl.DataFrame]


@step("table.predict_next_year")
@fallible
def predict_next_year(
    projection: ProjectedModel, settings: FirstOrder, cells: Stored | None, seed: int, simulations: int = 4000
) -> PredictionError:
    """The error of the projection's last year, which is the first after the fit. None without a stochastic model."""
    found = load_projection(projection)
    sex = str(found.fit.experience.sex)
    given = _lives(settings, cells, sex)
    lives = np.array([given.get(age, 0.0) for age in found.ages])
    if not found.stochastic or not lives.any():
        return PredictionError(error=None)
    drawn = np.concatenate([block[..., -1] for block in found.simulations(simulations, seed)])
    errors = prediction_error(-np.expm1(-found.mu[:, -1]), -np.expm1(-drawn), lives)
    ages = found.ages[lives > 0]
    place = {"sex": sex, "year": int(found.years[-1]), "first_age": int(ages[0]), "last_age": int(ages[-1])}
    return PredictionError(error=pl.DataFrame([place | errors]))


class CheckedTable(SuiteResult):
    flagged: Out[pl.DataFrame]
    table: Out[pl.DataFrame]


@step("table.check_table")
def check_table(
    versions: Mapping[str, Tables], joins: Stored, base_year: int | None, quality: Quality
) -> CheckedTable:
    """Run the table suite on every version. `flagged` lists the failing cells; `table` hands on the rates."""
    parts = [
        part.frame().with_columns(version=pl.lit(version))
        for version, result in versions.items()
        for part in (result.table, result.select)
    ]
    rates = pl.concat(parts, how="diagonal_relaxed").join(
        joins.frame().select("sex", "group", "join_age"), on=["sex", "group"], nulls_equal=True
    )
    key = ["version", "sex", "group", "age", "year", "duration"]
    checked = check("table", cell_measures(rates, base_year), quality, key=key)
    return CheckedTable(
        quality=checked.results, flagged=checked.failures, table=versions["second_order"].table
    )
