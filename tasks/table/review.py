"""Judge the finished table as a whole: against the portfolio's own deaths, and by how it improves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict

import numpy as np
import polars as pl

from ...actuarial.basis.classes import Key
from ...actuarial.basis.own_deaths import Miss, OwnDeaths, Weight
from ...actuarial.finishing.adjustments import on_years, times_hazard
from ...actuarial.finishing.closures import open_ages
from ...actuarial.table import MortalityTable
from ..step import OptionalOut, Out, Result, Stored, step
from .basis import StoredBasis, Tables, tables_of

# The pace of improvement is read off these ages, over this many years.
PACE_AGES = (50, 90)
PACE_YEARS = 20


class MissSummary(TypedDict):
    """`hazard_change` is the mean share by which allowing for the miss moves the hazards; `hazard_size`, the mean
    of that share without its sign."""

    factor: str
    weight: Weight
    ratios: dict[str, float]
    trend: bool
    hazard_change: float
    hazard_size: float


class OwnDeathsSummary(TypedDict):
    deaths_outside: float
    misses: list[MissSummary]


class CheckedAgainstDeaths(Result):
    """`ratios` is absent if the table has no rate for any of the portfolio's cells.

    `corrections` has sex, age and factor for each `miss`, by its place in the summary.
    """

    ratios: OptionalOut[pl.DataFrame]
    corrections: OptionalOut[pl.DataFrame]
    summary: Out[OwnDeathsSummary]


@step("table.check_against_deaths")
def check_against_deaths(
    basis: StoredBasis, cells: Stored, factors: Sequence[str], matched_by: Weight
) -> CheckedAgainstDeaths:
    own = OwnDeaths(basis.load().expected(cells.frame()), factors)
    summary = OwnDeathsSummary(deaths_outside=own.deaths_outside, misses=[])
    if not own.cells["expected"].sum() > 0:
        return CheckedAgainstDeaths(ratios=None, corrections=None, summary=summary)
    misses = own.misses(matched_by)
    summary["misses"] = [
        _summary(miss, earlier) for miss, earlier in zip(misses, [None, *misses], strict=False)
    ]
    corrections = [miss.correction.with_columns(miss=place) for place, miss in enumerate(misses)]
    return CheckedAgainstDeaths(
        ratios=own.ratios(), corrections=pl.concat(corrections) if misses else None, summary=summary
    )


def _summary(miss: Miss, earlier: Miss | None) -> MissSummary:
    changes = miss.correction["factor"].to_numpy()
    if earlier is not None:
        changes = changes / earlier.correction["factor"].to_numpy()
    weights = miss.correction["share"].to_numpy()
    return {
        "factor": miss.factor,
        "weight": miss.weight,
        "ratios": miss.ratios,
        "trend": miss.trend,
        "hazard_change": float(np.average(changes - 1, weights=weights)),
        "hazard_size": float(np.average(np.abs(changes - 1), weights=weights)),
    }


@step("table.allow_for_miss")
def allow_for_miss(basis: StoredBasis, corrections: Stored, miss: int) -> Tables:
    """The basis with a miss and those before it taken out. Ages that were not observed follow the nearest."""
    rows = corrections.frame().filter(miss=miss)

    def corrected(key: Key, table: MortalityTable) -> MortalityTable:
        own = rows.filter(sex=key[0])
        if own.is_empty():
            return table
        return times_hazard(table, np.interp(table.ages, own["age"], own["factor"])[:, None])

    return tables_of(basis.load().then("correction", corrected))


class Pace(Result):
    """Each sex's mean yearly fall in the hazard."""

    by_sex: Out[dict[str, float]]


@step("table.measure_pace")
def measure_pace(basis: StoredBasis, year: int | None) -> Pace:
    """From a year on. Beyond its last year a table keeps its rates, and so does not improve."""
    paces: dict[str, list[float]] = {}
    for (sex, _), table in basis.load().tables.items():
        paces.setdefault(sex, []).append(_pace(table, year))
    return Pace(by_sex={sex: float(np.mean(found)) for sex, found in paces.items()})


def _pace(table: MortalityTable, year: int | None) -> float:
    if table.years is None or year is None:
        return 0.0
    ages = open_ages(table)
    usual = (ages >= PACE_AGES[0]) & (ages <= PACE_AGES[1])
    columns = np.clip([year, year + PACE_YEARS], table.years[0], table.years[-1]) - table.years[0]
    now, later = table.mu[np.flatnonzero(usual) if usual.any() else np.arange(len(ages))][:, columns].T
    positive = (now > 0) & (later > 0)
    return float(np.mean(np.log(now[positive] / later[positive])) / PACE_YEARS) if positive.any() else 0.0


@step("table.add_improvement")
def add_improvement(basis: StoredBasis, year: int, rate: float) -> Tables:
    """The basis with hazards that fall by a further `rate` a year, after `year`, for as long as anyone lives."""

    def improved(key: Key, table: MortalityTable) -> MortalityTable:
        years = np.arange(year, year + len(table.ages) + 2)
        held = on_years(table, years, None if table.years is None else int(table.years[-1]))
        return times_hazard(held, (1 - rate) ** (years - year))

    return tables_of(basis.load().then("improvement", improved))
