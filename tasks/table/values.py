"""Read values and life tables off the finished table, and life tables off observed rates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from ...actuarial.arrays import Ints
from ...actuarial.basis.layers import keyed
from ...actuarial.errors import InputError
from ...actuarial.experience import Experience
from ...actuarial.finishing.values import cohort_life_table, held, outliving, period_life_table, table_values
from ...actuarial.interest import Interest, YieldCurve
from ...actuarial.life_tables import USUAL_GROUPS, abridged, observed_life_table
from ...config.table import LifeTables, Values
from ..population.fit import experience_of
from ..step import OptionalOut, Out, Result, Stored, fallible, step
from .basis import Tables, basis_of

USUAL_AGES = (0, 30, 50, 60, 65, 70, 80)
PENSION_AGE = 65
# Data that stops past this age may have its last rate held: the life expectancy at 65 hardly moves.
FEW_OUTLIVE = 95


def interest_of(given: float | Mapping[float, float] | None) -> Interest:
    """A settled rate, or spot rates by term, as the mathematics takes it."""
    assert given is not None
    return YieldCurve(*np.array(sorted(given.items())).T) if isinstance(given, Mapping) else given


class TableValues(Result):
    values: Out[pl.DataFrame]


@step("table_values.value_table")
@fallible
def value_table(versions: Mapping[str, Tables], settings: Values) -> TableValues:
    """`values`: sex, group, version, select, measure, basis, age, year, value, outliving."""
    interest = interest_of(settings.interest)
    terms = settings.model_dump()
    found = []
    for version, result in versions.items():
        for key, table in basis_of(result).tables.items():
            usual = [age for age in USUAL_AGES if table.ages[0] <= age < table.ages[-1]]
            ages = sorted(set(settings.ages or usual or [int(table.ages[0])]))
            for duration in (None,) if table.select_mu is None else (None, 0):
                rows = table_values(
                    table, settings.year, ages, interest, terms["annuities"], terms["assurances"], duration
                )
                rows = rows.select(
                    pl.lit(version).alias("version"), pl.lit(duration == 0).alias("select"), pl.all()
                )
                found.append(keyed(rows, key))
    return TableValues(values=pl.concat(found))


def _both_forms(complete: pl.DataFrame | None, abridged: pl.DataFrame, **labels: Any) -> pl.DataFrame:
    kinds = {"rates": pl.String, "basis": pl.String, "year": pl.Int64, "form": pl.String}
    return pl.concat(
        rows.select(
            *(pl.lit((labels | {"form": form})[k], kind).alias(k) for k, kind in kinds.items()), pl.all()
        )
        for form, rows in (("complete", complete), ("abridged", abridged))
        if rows is not None
    )


class TabulatedLives(Result):
    life_tables: OptionalOut[pl.DataFrame]
    notes: OptionalOut[list[str]]


def _tabulated(found: list[pl.DataFrame], notes: list[str]) -> TabulatedLives:
    if not found:
        return TabulatedLives(life_tables=None, notes=None)
    return TabulatedLives(life_tables=pl.concat(found), notes=notes)


@step("table_values.tabulate_lives")
@fallible
def tabulate_lives(finished: Tables, settings: LifeTables, year: int | None) -> TabulatedLives:
    """`life_tables`: sex, group, rates, basis, year (of birth, for a cohort), form, and the life table's columns."""
    found, notes = [], []
    for key, table in basis_of(finished).tables.items():
        if table.years is None or year is None:
            if settings.years or settings.cohorts:
                raise InputError("The table is the same in every year and cohort. Remove years and cohorts.")
            wanted = {("period", None): period_life_table(table)}
        else:
            years = [year] if settings.years is None else settings.years
            wanted = {("period", t): period_life_table(table, t) for t in years}
            usual = year - min(max(PENSION_AGE, int(table.ages[0])), int(table.ages[-1]) - 1)
            for born in [usual] if settings.cohorts is None else settings.cohorts:
                if not table.years[0] - table.ages[-1] < born <= table.years[-1] - table.ages[0]:
                    raise InputError(f"Those born in {born} are never in the table. Choose another cohort.")
                rows = wanted["cohort", born] = cohort_life_table(held(table), born)
                if (share := outliving(table, rows["age"][0], born + rows["age"][0])) >= 0.0005:
                    notes.append(
                        f"Of the {key[0]}s born in {born}, {share:.1%} outlive the table's last year, "
                        f"{table.years[-1]}. Their life table holds that year's rates from then on."
                    )
        for (basis, when), rows in wanted.items():
            forms = _both_forms(rows, abridged(rows, settings.groups), rates="table", basis=basis, year=when)
            found.append(keyed(forms, key))
    return _tabulated(found, notes)


@step("table_values.tabulate_observed")
@fallible
def tabulate_observed(cells: Stored, settings: LifeTables) -> TabulatedLives:
    """The same from a population's own deaths and exposure. Data in age groups has an abridged table only."""
    found, notes = [], []
    for sex in cells.frame()["sex"].unique().sort(descending=True):
        data = experience_of(cells, sex).as_kind("central")
        if idle := sorted(set(settings.fractions) - set(data.ages.tolist())):
            raise InputError(f"No age group of the data starts at {idle[0]}. Remove it from fractions.")
        end = None
        if data.widths is not None and np.isfinite(data.widths[-1]) and settings.open_age is None:
            end = _closed_end(cells.frame())
            notes.append(_without_open_group(int(data.ages[-1]), end))
        for (basis, when), calendar in _calendars(data, settings).items():
            complete, grouped = _observed_forms(data, settings, basis, when, calendar, end)
            forms = _both_forms(complete, grouped, rates="observed", basis=basis, year=when)
            found.append(keyed(forms, (sex, None)))
    return _tabulated(found, list(dict.fromkeys(notes)))


def _closed_end(cells: pl.DataFrame) -> int | None:
    """Where a closed last group ends; None if few outlive it, or if its rate shows it to be an unmarked open one."""
    by_age = (
        cells.group_by("age").agg(pl.max("width"), rate=pl.sum("deaths") / pl.sum("exposure")).sort("age")
    )
    last = by_age.row(-1, named=True)
    before = by_age.row(max(by_age.height - 2, 0), named=True)
    # Mortality rises by at most about 12% a year of age.
    looks_open = last["rate"] > 1.2 * before["rate"] * 1.12 ** (last["age"] - before["age"])
    end = last["age"] + last["width"]
    return None if end > FEW_OUTLIVE or (looks_open and last["age"] >= 70) else end


def _without_open_group(last_age: int, end: int | None) -> str:
    if end is None:
        return f"The data has no open age group, so the rate at age {last_age} is held for all older ages."
    return (
        f"The data has no open age group, so life expectancies count only the years lived before age {end}. If its "
        f"last label stands for {last_age} and over, set `open_age: {last_age}` on the source."
    )


def _calendars(data: Experience, settings: LifeTables) -> dict[tuple[str, int], Ints]:
    """For each period and cohort that is wanted, the calendar year of each age."""
    years = data.years[-1:].tolist() if settings.years is None else settings.years
    if settings.cohorts and np.any(np.diff(data.ages) != 1):
        raise InputError("A cohort's life table needs single years of age. Remove cohorts.")
    periods = {("period", year): np.full(len(data.ages), year) for year in years}
    return periods | {("cohort", born): born + data.ages for born in settings.cohorts or []}


def _observed_forms(
    data: Experience, settings: LifeTables, basis: str, when: int, calendar: Ints, end: int | None
) -> tuple[pl.DataFrame | None, pl.DataFrame]:
    """The complete life table, if the ages are single, and the abridged one."""
    ages = data.ages
    kept = np.full(len(ages), True)
    if basis == "cohort":
        # A cohort is followed from the first year of the data, to the open age.
        kept = (ages <= (settings.open_age or ages[-1])) & (calendar >= data.years[0])
    if not kept.any() or not np.isin(calendar[kept], data.years).all():
        fix = "Choose an older cohort, or a lower open_age." if basis == "cohort" else "Choose one of them."
        raise InputError(
            f"The {basis} life table of {when} needs years outside the data's "
            f"{data.years[0]}-{data.years[-1]}. {fix}"
        )
    at = np.flatnonzero(kept), np.searchsorted(data.years, calendar[kept])
    given = (ages[kept], data.deaths[at], data.exposure[at])
    options = {"open_age": settings.open_age, "fractions": settings.fractions, "end": end}
    complete = observed_life_table(*given, **options) if np.all(np.diff(ages) == 1) else None
    starts = settings.groups or np.intersect1d(USUAL_GROUPS, ages)
    return complete, observed_life_table(*given, starts=starts, **options)


class Sensitivities(Result):
    sensitivities: Out[pl.DataFrame]


@step("table_values.compare_variants")
def compare_variants(
    central: Stored,
    variants: Mapping[str, Stored | str],
    best_estimates: Mapping[str | None, float],
) -> Sensitivities:
    """`sensitivities`: each variant's values beside the central ones. A text in place of values is its failure."""
    key = ["sex", "group", "version", "select", "measure", "basis", "age"]
    base = central.frame().select(*key, central="value")
    found = []
    for label, values in variants.items():
        if isinstance(values, str):
            found.append(pl.DataFrame({"sensitivity": [label], "failure": [values]}))
            continue
        rows = base.join(
            values.frame().select(*key, "value"), on=key, nulls_equal=True, maintain_order="left"
        )
        if label in best_estimates and None in best_estimates:
            reserve = {
                "measure": "best_estimate",
                "central": best_estimates[None],
                "value": best_estimates[label],
            }
            rows = pl.concat([rows, pl.DataFrame([reserve])], how="diagonal_relaxed")
        rows = (
            rows if rows.height else pl.DataFrame({"failure": ["It has no value in common with the study."]})
        )
        found.append(rows.with_columns(sensitivity=pl.lit(label)))
    empty = base.clear().with_columns(value=pl.lit(None, pl.Float64), failure=pl.lit(None, pl.String))
    rows = pl.concat([empty, *found], how="diagonal_relaxed")
    change = pl.col("value") - pl.col("central")
    relative = pl.when(pl.col("central") != 0).then(change / pl.col("central").abs())
    return Sensitivities(
        sensitivities=rows.select(
            "sensitivity",
            *key,
            "central",
            "value",
            change.alias("change"),
            relative.alias("relative_change"),
            "failure",
        )
    )
