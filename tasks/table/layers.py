"""Build the basis layer by layer: base, age rating, projection, closure, rating, multiplier, selection, shock."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from ...actuarial.basis.classes import Classification, Key
from ...actuarial.basis.layers import CELL, Basis, label_of, tables_in
from ...actuarial.basis.rating import Rating, Ratings, rate_by_experience
from ...actuarial.basis.shocks import with_shocks
from ...actuarial.errors import InputError
from ...actuarial.finishing.adjustments import from_age, on_years, rated_by_age, times_hazard, with_selection
from ...actuarial.finishing.closures import Closure, Fitted, Flat, Kannisto, open_ages
from ...actuarial.survival.fitted_portfolio import FittedPortfolio, GraduatedPart
from ...actuarial.table import MortalityTable
from ...config.classes import AgeRatingsByClass, MultipliersByClass, TablesByClass, for_class
from ...config.closures import ClosureSettings
from ...config.table import ExperienceRating, Selection, for_sex
from ..population.fit import experience_of
from ..portfolio.offset import BySex, ProjectionInputs, rows_of
from ..step import OptionalOut, Out, Result, Stored, fallible, step
from .basis import Tables

USUAL_FINAL_AGE = 120
Span = tuple[int, int]


@dataclass(frozen=True)
class BaseInputs:
    """Frames of rates by name, and the setting that says which name each class takes.

    `fit` is the portfolio's, if these are its rates.
    """

    frames: Mapping[str, Sequence[Stored]]
    choice: TablesByClass
    sexes: Sequence[str]
    fit: Stored | None = None

    def tables(self, name: str, sex: str) -> dict[Key, MortalityTable]:
        own = (pl.col("sex") == sex) | pl.col("sex").is_null()
        frames = [stored.frame().filter(own).with_columns(sex=pl.lit(sex)) for stored in self.frames[name]]
        return tables_in(frames) if frames[0].height else {}


@dataclass(frozen=True)
class ClosureCounts:
    """A population's exposure cells, and the weights of its years."""

    cells: Stored
    year_weights: Mapping[int, float] = field(default_factory=dict)


class LayeredTables(Tables):
    """`layers` has every layer's rates. They may start before the table does, to cover the portfolio's years."""

    layers: Out[pl.DataFrame]


class ClosedTables(LayeredTables):
    """`joins` describes each table's closure."""

    joins: Out[pl.DataFrame]


@step("table.close_table")
@fallible
def close_table(
    base: BaseInputs,
    classes: Stored,
    stated_by_class: bool,
    age_rating: AgeRatingsByClass | None,
    first_age: int | None,
    years: Span | None,
    observed_from: int | None,
    projection: ProjectionInputs | None,
    closure: ClosureSettings | None,
    counts: ClosureCounts | None,
) -> ClosedTables:
    """The base of each class, projected over the years and closed.

    Where settings are `stated_by_class`, no table describes a whole sex, and there is none.
    """
    basis = _base(base, Classification.from_json(classes.json()), stated_by_class)
    if base.fit and projection and projection.base_year is None:
        basis = _on_final_level(basis, FittedPortfolio.from_json(base.fit.json()))
    if age_rating is not None:
        basis = _stated_layer(basis, "age_rating", age_rating, rated_by_age)
    if years is not None:
        basis = _projected(basis, base, projection, years, observed_from)
    closures = {
        key: usual_closure(table) if closure is None else built_closure(closure, key[0], counts)
        for key, table in basis.tables.items()
    }
    joins = _joins(basis, closures)

    def closed(key: Key, table: MortalityTable) -> MortalityTable:
        table = closures[key].close(table)
        return table if first_age is None else from_age(table, first_age)

    basis = basis.then("closure", closed)
    return ClosedTables(**_outputs(basis, years), joins=joins)


def _base(base: BaseInputs, classes: Classification, stated_by_class: bool) -> Basis:
    """A class that the base leaves out has no table, and a life in it is refused."""
    risk_groups = Classification() if base.fit is None else FittedPortfolio.from_json(base.fit.json()).classes
    read: dict[tuple[str, str], dict[Key, MortalityTable]] = {}
    tables = {}
    for sex in base.sexes:
        whole = {} if stated_by_class else {None: {}}
        for group, levels in (whole | classes.levels(sex)).items():
            if (name := for_class(base.choice, {"sex": sex, **levels})) is None:
                continue
            if (name, sex) not in read:
                read[name, sex] = base.tables(name, sex)
            if table := read[name, sex].get((sex, risk_groups.containing(sex, levels))):
                tables[sex, group] = replace(table, name=label_of((sex, group)))
    if not tables:
        raise InputError("No class has a table. Check the sexes of the sources under table.reference.")
    return Basis({"base": tables}, classes)


def _on_final_level(basis: Basis, fit: FittedPortfolio) -> Basis:
    """A graduation by year hands over to the projection at the level that all its years support."""
    if fit.is_law or fit.years is None:
        return basis
    final = {part.sexes[0]: part.on_final_level().mu for part in fit.parts if isinstance(part, GraduatedPart)}
    tables = {key: replace(table, mu=final[key[0]]) for key, table in basis.tables.items()}
    return replace(basis, layers={"base": tables})


def _stated_layer(basis: Basis, name: str, setting: Any, change: Any) -> Basis:
    """A layer whose value the study states by class. A class that it leaves out loses its table."""
    values = {key: for_class(setting, basis.levels(key)) for key in basis.tables}
    tables = {key: change(basis.tables[key], value) for key, value in values.items() if value is not None}
    if not tables:
        raise InputError(f"No class of the table has a value under {name}. Check its sexes and levels.")
    return replace(basis, layers={**basis.layers, name: tables})


def _projected(
    basis: Basis, base: BaseInputs, inputs: ProjectionInputs | None, years: Span, observed_from: int | None
) -> Basis:
    starts = [int(table.years[0]) for table in basis.tables.values() if table.years is not None]
    if inputs is None:
        span = _years(years, observed_from, starts)
        return basis.then("projection", lambda _, table: on_years(table, span))

    layer = inputs.layer(list(base.sexes))
    span = _years(years, observed_from, [*starts, layer.first_year])
    fit = base.fit and FittedPortfolio.from_json(base.fit.json())
    offset = layer.offset(own_trend=True) if fit and fit.years and fit.offset else None
    return basis.then("projection", lambda _, table: layer.apply(table, span, offset))


def _years(years: Span, observed_from: int | None, starts: list[int]) -> np.ndarray:
    """The table's years, and any earlier ones of the portfolio for which there are rates."""
    first = years[0] if observed_from is None else min(years[0], max([observed_from, *starts]))
    return np.arange(first, years[1] + 1)


def built_closure(settings: ClosureSettings, sex: str, counts: ClosureCounts | None = None) -> Closure:
    """The closure of one sex, with the observed deaths where it is fitted to them."""
    if counts is None or not settings.needs_counts:
        return settings.build(sex)
    observed = experience_of(counts.cells, sex)
    return settings.build(sex, observed, np.array([counts.year_weights.get(t, 1.0) for t in observed.years]))


def usual_closure(table: MortalityTable) -> Closure:
    """Rates that already run to the end of life only need their q = 1."""
    end = int(open_ages(table)[-1]) + 1
    return Flat(final_age=end) if end <= table.ages[-1] or end >= USUAL_FINAL_AGE else Kannisto()


def _joins(unclosed: Basis, closures: Mapping[Key, Closure]) -> pl.DataFrame:
    rows = []
    for key, closure in closures.items():
        ages = open_ages(unclosed.tables[key])
        join = closure.join(ages)
        fitted = closure.fitted_on(ages) if isinstance(closure, Fitted) else (None, None)
        title = closure.title if join + 1 < closure.final_age else None
        rows.append((*key, title, *fitted, join, closure.final_age))
    schema = dict.fromkeys(["sex", "group", "closure"], pl.String)
    schema |= dict.fromkeys(["fitted_from", "fitted_to", "join_age", "final_age"], pl.Int64)
    return pl.DataFrame(rows, schema=schema, orient="row")


def _outputs(basis: Basis, years: Span | None) -> dict[str, Any]:
    """The outputs of `LayeredTables`."""
    published = pl.lit(True) if years is None else pl.col("year") >= years[0]
    layers = basis.layers_frame()
    last = layers.filter(published, layer=list(basis.layers)[-1]).drop("layer")
    return {
        "table": last.filter(pl.col("duration").is_null()).drop("duration"),
        "select": last.drop_nulls("duration"),
        "layers": layers,
    }


class AdjustedTables(LayeredTables):
    """With a rating: `ratings` has a row for each sex and class, and `unrated` the rates that it was measured on."""

    ratings: OptionalOut[pl.DataFrame]
    unrated: OptionalOut[pl.DataFrame]


@step("table.adjust_table")
@fallible
def adjust_table(
    closed: Stored,
    classes: Stored,
    experience: ExperienceRating | None,
    cells: Stored | None,
    multiplier: MultipliersByClass | None,
    selection: Selection | None,
    selection_factors: BySex,
    shocks: Stored | None,
    years: Span | None,
) -> AdjustedTables:
    """Add the portfolio's experience, the multiplier, selection and the shocks to the `closed` layers."""
    basis = Basis.from_frames([closed.frame()], Classification.from_json(classes.json()))

    def selected(key: Key, table: MortalityTable) -> MortalityTable:
        assert selection
        given = for_sex(selection.factors, key[0]) or rows_of(selection_factors, key[0], "The selection")
        return with_selection(table, given, selection.ages)

    def completed(basis: Basis) -> Basis:
        if selection is not None:
            basis = basis.then("selection", selected)
        if shocks is not None:
            unusual = shocks.frame()
            basis = basis.then("shock", lambda _, table: with_shocks(table, unusual))
        return basis

    rating_rows = unrated_rows = None
    if experience and cells:
        # Recent entrants and unusual years are expected to differ, and must not move the rating.
        unrated = completed(basis)
        ratings = rate_by_experience(
            unrated,
            cells.frame(),
            by=experience.by,
            amounts=experience.weight == "amounts",
            full_credibility=experience.full_credibility,
            fade=experience.fade,
            glm=experience.method == "glm",
        )
        basis = basis.then("rating", lambda key, table: ratings.apply(table, unrated.levels(key)))
        rating_rows = _rating_rows(ratings, experience)
        unrated_rows = Basis({"unrated": unrated.tables}).layers_frame()
    if multiplier is not None:
        basis = _stated_layer(basis, "multiplier", multiplier, times_hazard)
    return AdjustedTables(**_outputs(completed(basis), years), ratings=rating_rows, unrated=unrated_rows)


def _rating_rows(ratings: Ratings, settings: ExperienceRating) -> pl.DataFrame:
    rows = [
        {"sex": sex, "group": group, "weight": settings.weight} | asdict(rating)
        for (sex, group), rating in ratings.by_class.items()
    ]
    return pl.DataFrame(rows, schema_overrides={"group": pl.String, "ratio": pl.Float64})


def load_ratings(rows: Stored, classes: Classification, settings: ExperienceRating) -> Ratings:
    """The ratings that `adjust_table` stored."""
    by_class = {}
    for row in rows.frame().drop("weight").iter_rows(named=True):
        key = (row.pop("sex"), row.pop("group"))
        by_class[key] = Rating(**row)
    return Ratings(by_class, classes.only(settings.by), settings.fade, settings.method == "glm")


class ListedLayers(Result):
    rows: Out[pl.DataFrame]


@step("table.list_layers")
def list_layers(finished: LayeredTables) -> ListedLayers:
    """Every published cell, with the hazard after each layer in a column of that layer's name."""
    cells = pl.concat([finished.table.frame(), finished.select.frame()], how="diagonal").select(CELL)
    return ListedLayers(rows=Basis.from_frames([finished.layers.frame()]).explain(cells))
