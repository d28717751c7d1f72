"""Finish a table: project, close, adjust, load and check it.

Tables travel between steps as two frames: `table` (sex, group, age, year, mu, q) and `select` (and duration).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import polars as pl

from ...actuarial.errors import InputError
from ...actuarial.finishing.adjustments import (
    from_age,
    improve,
    on_years,
    rate_by_experience,
    times_hazard,
    with_selection,
)
from ...actuarial.finishing.closures import Closure, Fitted, Flat, Kannisto, open_ages
from ...actuarial.finishing.loadings import first_order, prediction_error
from ...actuarial.finishing.measures import cell_measures
from ...actuarial.table import MortalityTable
from ...config.base import Sex
from ...config.closures import ClosureSettings
from ...config.quality import Quality
from ...config.table import ExperienceRating, FirstOrder, Selection, for_sex
from ...expectations.checking import check
from ..population.fit import experience_of
from ..population.projection import ProjectedModel, load_projection
from ..sources.lives_exposure import ExposureCells
from ..step import OptionalOut, Out, Result, Stored, SuiteResult, fallible, step

SEXES: tuple[Sex, Sex] = ("male", "female")
USUAL_FINAL_AGE = 120
FEW_DAYS = 0.01  # In years.
Key = tuple[str, str | None]
"""A sex and a risk group."""
BySex = Mapping[str, Stored]


class Tables(Result):
    """The ultimate and the select rates of every sex and risk group."""

    table: Out[pl.DataFrame]
    select: Out[pl.DataFrame]


@dataclass(frozen=True)
class ClosureCounts:
    """A population's exposure cells, and the weights of its years."""

    cells: Stored
    year_weights: Mapping[int, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Improvements:
    """Improvements for base rates: a population's projected rates or a scale for each sex, or one rate.

    The base rates hold in `base_year`, or else over the years of the portfolio's `cells`.
    """

    by_sex: BySex
    rate: float | None
    base_year: int | None
    cells: Stored | None

    def carry(self, table: MortalityTable, first_year: int, last_year: int) -> MortalityTable:
        if self.rate is not None:
            trend = pl.DataFrame({"age": [0], "improvement": [self.rate]})
        else:
            trend = rows_of(self.by_sex, table.sex, "The projection")
            trend = (
                trend
                if "improvement" in trend.columns
                else MortalityTable.from_frame(trend, name="projection")
            )
        base: int | dict[int, float]
        if self.base_year is not None or self.cells is None:
            base = self.base_year or first_year
        else:
            by_year = self.cells.frame().filter(sex=table.sex).group_by("year").agg(pl.sum("exposure"))
            base = dict(by_year.filter(pl.col("exposure") > 0).sort("year").iter_rows())
            if not base:
                raise InputError(f"The portfolio has no {table.sex}s to date its rates by. Give a base_year.")
            base = base if table.years is None else max(base)
        return improve(table, trend, np.arange(first_year, last_year + 1), base)


def rows_of(frames: BySex, sex: str | None, what: str) -> pl.DataFrame:
    """One sex's rows of the frame that is given for it. A row without a sex holds for both."""
    if sex is not None and sex in frames:
        rows = frames[sex].frame().filter((pl.col("sex") == sex) | pl.col("sex").is_null())
        if rows.height:
            return rows.with_columns(sex=pl.lit(sex))
    raise InputError(
        f"{what} has nothing for {sex}s. Give a source for each sex, as in {{male: a, female: b}}."
    )


def tables_in(frames: Iterable[pl.DataFrame]) -> dict[Key, MortalityTable]:
    """The tables in ultimate and select rows, males first."""
    rows = pl.concat(frames, how="diagonal_relaxed")
    if "group" not in rows.columns:
        rows = rows.with_columns(group=pl.lit(None, pl.String))
    parts: dict[Any, pl.DataFrame] = rows.partition_by("sex", "group", as_dict=True)
    keys = sorted(parts, key=lambda key: SEXES.index(key[0]))
    return {key: MortalityTable.from_frame(parts[key], name=label_of(key)) for key in keys}


def tables_of(result: Tables) -> dict[Key, MortalityTable]:
    """The tables that one of these steps stored."""
    return tables_in([result.table.frame(), result.select.frame()])


def label_of(key: Key) -> str:
    return ", ".join(filter(None, key))


def keyed(rows: pl.DataFrame, key: Key) -> pl.DataFrame:
    """The rows, with sex and group in front."""
    labelled = rows.with_columns(sex=pl.lit(key[0], pl.String), group=pl.lit(key[1], pl.String))
    return labelled.select("sex", "group", pl.exclude("sex", "group"))


def _ultimate(tables: Mapping[Key, MortalityTable]) -> pl.DataFrame:
    return pl.concat(keyed(table.to_frame(), key) for key, table in tables.items())


def _select(tables: Mapping[Key, MortalityTable]) -> pl.DataFrame:
    return pl.concat(keyed(table.select_frame(), key) for key, table in tables.items())


def built_closure(settings: ClosureSettings, sex: str, counts: ClosureCounts | None = None) -> Closure:
    """The closure of one sex, with the observed deaths where it is fitted to them."""
    if counts is None or not settings.needs_counts:
        return settings.build(sex)
    observed = experience_of(counts.cells, sex)
    return settings.build(sex, observed, np.array([counts.year_weights.get(t, 1.0) for t in observed.years]))


def _usual_closure(table: MortalityTable) -> Closure:
    """Rates that already run to the end of life only need their q = 1."""
    end = int(open_ages(table)[-1]) + 1
    return Flat(final_age=end) if end <= table.ages[-1] or end >= USUAL_FINAL_AGE else Kannisto()


class ClosedTables(Tables):
    joins: Out[pl.DataFrame]
    unclosed: Out[pl.DataFrame]


@step("table.close_table")
@fallible
def close_table(
    base: Mapping[str, Sequence[Stored]],
    first_age: int | None,
    years: tuple[int, int] | None,
    trend: Improvements | None,
    closure: ClosureSettings | None,
    counts: ClosureCounts | None,
) -> ClosedTables:
    """Lay each sex's base rates on the years, and close them. `joins` describes each table's closure."""
    given = [
        stored.frame().filter((pl.col("sex") == sex) | pl.col("sex").is_null()).with_columns(sex=pl.lit(sex))
        for sex, frames in base.items()
        for stored in frames
    ]
    closed, unclosed, joins = {}, {}, []
    for key, table in tables_in(given).items():
        if years and trend:
            table = trend.carry(table, *years)
        elif years:
            table = on_years(table, np.arange(years[0], years[1] + 1))
        method = _usual_closure(table) if closure is None else built_closure(closure, key[0], counts)
        ages, unclosed[key], closed[key] = open_ages(table), table, method.close(table)
        if first_age is not None:
            closed[key] = from_age(closed[key], first_age)
        join = method.join(ages)
        fitted = method.fitted_on(ages) if isinstance(method, Fitted) else (None, None)
        method_title = method.title if join + 1 < method.final_age else None
        joins.append((*key, method_title, *fitted, join, method.final_age))
    schema = dict.fromkeys(["sex", "group", "closure"], pl.String)
    schema |= dict.fromkeys(["fitted_from", "fitted_to", "join_age", "final_age"], pl.Int64)
    described = pl.DataFrame(joins, schema=schema, orient="row")
    return ClosedTables(
        table=_ultimate(closed), select=_select(closed), joins=described, unclosed=_ultimate(unclosed)
    )


class AdjustedTables(Tables):
    ratings: OptionalOut[pl.DataFrame]


@step("table.adjust_table")
@fallible
def adjust_table(
    closed: ClosedTables,
    experience: ExperienceRating | None,
    cells: Stored | None,
    multiplier: float | dict[Sex, float] | None,
    selection: Selection | None,
    factors: BySex,
    years: tuple[int, int] | None,
) -> AdjustedTables:
    """The portfolio's experience, then the multiplier, then selection. `ratings` has a row for each sex rated."""

    def selected(table: MortalityTable) -> MortalityTable:
        if selection is None:
            return table
        given = for_sex(selection.factors, table.sex) or rows_of(factors, table.sex, "The selection")
        return with_selection(table, given, selection.ages)

    tables, ratings = tables_of(closed), []
    for key, table in tables.items():
        if experience and cells:
            table, rating = rate_by_experience(
                table,
                cells.frame().filter(sex=key[0]),
                amounts=experience.weight == "amounts",
                full_credibility=experience.full_credibility,
                fade=experience.fade,
                selected=selected(table),
            )
            ratings.append({"sex": key[0], "weight": experience.weight} | asdict(rating))
        table = on_years(table, np.arange(years[0], years[1] + 1)) if years else table
        tables[key] = selected(times_hazard(table, for_sex(multiplier, key[0]) or 1.0))
    return AdjustedTables(
        table=_ultimate(tables), select=_select(tables), ratings=pl.DataFrame(ratings) if ratings else None
    )


@step("table.last_whole_year")
@fallible
def last_whole_year(cells: Stored, spells: Stored) -> ExposureCells:
    """A portfolio's cells of the last calendar year that it observes throughout, or else all, scaled to one year."""
    rows = cells.frame()
    if rows["year"].null_count():
        raise InputError(
            "The records have no dates, so their last year is not known. Give the loading's lives."
        )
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
    loaded = {
        key: first_order(table, _lives(settings, cells, key[0]), level=settings.level, cover=settings.cover)
        for key, table in tables_of(second_order).items()
    }
    return Tables(table=_ultimate(loaded), select=_select(loaded))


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
