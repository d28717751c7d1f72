"""Steps of an experience study: actual against expected, the effects of factors, and rates by policy year."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np
import polars as pl

from ...actuarial.age_bases import AgeBasis
from ...actuarial.arrays import Ints
from ...actuarial.basis.layers import Basis
from ...actuarial.basis.projection import ProjectionLayer
from ...actuarial.errors import InputError
from ...actuarial.finishing.adjustments import rated_by_age, times_hazard
from ...actuarial.lives import OLDEST, UNKNOWN
from ...actuarial.studies.cells import EXPOSURE_KIND, summed
from ...actuarial.studies.expected import on_table, with_expected
from ...actuarial.studies.glm import fit_factors
from ...actuarial.studies.levels import AND, Dimension, Levels, band_names
from ...actuarial.survival.ratios import full_credibility, ratios_of, select_period
from ...actuarial.table import MortalityTable, q_to_mu
from ...config.classes import ByFactor, for_class
from ...config.expected import Credibility, Glm, Reference
from ..step import Out, Result, Stored, fallible, step


@dataclass(frozen=True)
class PublishedTable:
    """A source's rates as they stand in its file, on its own age basis."""

    rates: Stored
    age_basis: AgeBasis


@dataclass(frozen=True)
class Breakdown:
    """How results are divided. `amount_limits` are those of the factor `amount_band`."""

    by: Sequence[Dimension]
    levels: Levels
    amount_limits: Sequence[float] | None


class ClassBasis(TypedDict):
    """The basis of one class. `levels` are those of sex and of the factors by which the basis differs."""

    levels: dict[str, str]
    table: str | None
    age_basis: AgeBasis
    scale: str | None
    multiplier: float
    age_rating: int
    select_period: int


class Ratios(Result):
    """`cells` have their expected deaths."""

    ratios: Out[pl.DataFrame]
    cells: Out[pl.DataFrame]
    classes: Out[list[ClassBasis]]


@step("portfolio_checks.measure_ratios")
@fallible
def measure_ratios(
    cells: Stored,
    reference: Reference,
    tables: Mapping[str, PublishedTable],
    scales: Mapping[str, Stored],
    breakdown: Breakdown,
) -> Ratios:
    """Actual against expected, with each class on its own table."""
    frame = cells.frame()
    keys = ["sex", *reference.factors]
    measured, classes = [], []
    for part in frame.sort(keys, maintain_order=True).partition_by(keys):
        levels = part.head(1).select(pl.col(keys).cast(pl.String).fill_null(UNKNOWN)).row(0, named=True)
        basis = _class_basis(reference, levels, tables)
        table = _rates(reference, basis, tables, scales, part)
        basis["select_period"] = select_period(table)
        measured.append(with_expected(part, on_table(table, reference.year), basis["age_basis"]))
        classes.append(basis)
    expected = pl.concat(measured)
    longest = max(basis["select_period"] for basis in classes)
    ratios = labelled_ratios(expected, reference.title, breakdown, longest, reference.credibility)
    return Ratios(ratios=ratios, cells=expected, classes=classes)


def labelled_ratios(
    cells: pl.DataFrame, reference: str, breakdown: Breakdown, select_years: int, credibility: Credibility
) -> pl.DataFrame:
    """The rows of `actual_expected.csv`, from cells with their expected deaths."""
    levels = replace(breakdown.levels, select_period=select_years)
    standard = full_credibility(credibility.tolerance, credibility.probability)
    ratios = ratios_of(cells, breakdown.by, levels, standard)
    return _with_labels(ratios, breakdown.amount_limits).with_columns(reference=pl.lit(reference))


def _with_labels(rows: pl.DataFrame, amount_limits: Sequence[float] | None) -> pl.DataFrame:
    """Add `label`: the level, with the number of an amount band replaced by its limits."""
    names = {str(number): name for number, name in enumerate(band_names(amount_limits or []), 1)}

    def label(factor: str, level: str) -> str:
        if factor.endswith(f"{AND}amount_band"):
            first, _, band = level.rpartition(AND)
            return f"{first}{AND}{names.get(band, band)}"
        if factor.partition(AND)[0] == "amount_band":
            band, joined, second = level.partition(AND)
            return f"{names.get(band, band)}{joined}{second}"
        return level

    return rows.with_columns(label=pl.Series([label(*row) for row in rows.select("factor", "level").rows()]))


def _class_basis(
    reference: Reference, levels: dict[str, str], tables: Mapping[str, PublishedTable]
) -> ClassBasis:
    chosen = {key: _setting_of(key, setting, levels) for key, setting in reference.by_class.items()}
    name = chosen.get("source")
    return ClassBasis(
        levels=levels,
        table=name,
        age_basis=tables[name].age_basis if name else "exact",
        scale=chosen.get("projection.scale"),
        multiplier=chosen.get("multiplier", 1.0),
        age_rating=chosen.get("age_rating", 0),
        select_period=0,
    )


def _setting_of(key: str, setting: Any, levels: Mapping[str, str]) -> Any:
    if (value := for_class(setting, levels)) is not None:
        return value
    while isinstance(setting, ByFactor) and levels[setting.by] in setting.levels:
        setting = setting.levels[levels[setting.by]]
    factor, named = (setting.by, setting.levels) if isinstance(setting, ByFactor) else ("sex", setting)
    what = "table" if key == "source" else key
    blank = ", which stands for a blank" if levels[factor] == UNKNOWN else ""
    raise InputError(
        f"There is no {what} for the {factor} {levels[factor]!r}{blank}. Add it under {key}, which has only "
        f"{', '.join(named)}."
    )


def _rates(
    reference: Reference,
    stated: ClassBasis,
    tables: Mapping[str, PublishedTable],
    scales: Mapping[str, Stored],
    cells: pl.DataFrame,
) -> MortalityTable:
    """The class's basis, built of the same layers as a finished table, over the years in which it is needed."""
    sex = stated["levels"]["sex"]
    name = stated["table"]
    if name is None:
        base = _by_policy_year(reference.rates or [], sex)
    else:
        base = MortalityTable.from_frame(tables[name].rates.frame(), sex=sex, name=name)
    basis = Basis({"base": {(sex, None): base}})
    basis = basis.then("age_rating", lambda _, table: rated_by_age(table, stated["age_rating"]))
    if projection := reference.projection:
        scale = _scale(stated, projection.rate, scales)
        layer = ProjectionLayer({sex: scale}, projection.base_year, {})
        years = _years(reference, cells)
        basis = basis.then("projection", lambda _, table: layer.apply(table, years))
    return basis.then("multiplier", lambda _, table: times_hazard(table, stated["multiplier"])).tables[
        sex, None
    ]


def _by_policy_year(rates: Sequence[float], sex: str) -> MortalityTable:
    """The same select rates at every age, with the last as the ultimate rate."""
    mu = q_to_mu(rates)
    ages = np.arange(OLDEST + 3)
    select = np.tile(mu[:-1], (len(ages), 1, 1)) if len(mu) > 1 else None
    return MortalityTable(ages, None, np.full(len(ages), mu[-1]), sex, select_mu=select)


def _scale(stated: ClassBasis, rate: float | None, scales: Mapping[str, Stored]) -> pl.DataFrame:
    if stated["scale"] is None:
        return pl.DataFrame({"age": [0], "improvement": [rate]})
    sex = stated["levels"]["sex"]
    scale = scales[stated["scale"]].frame().filter((pl.col("sex") == sex) | pl.col("sex").is_null())
    if scale.is_empty():
        raise InputError(f"The scale {stated['scale']} has nothing for {sex}s. Give a source for each sex.")
    return scale


def _years(reference: Reference, cells: pl.DataFrame) -> Ints:
    if reference.year is not None:
        return np.array([reference.year])
    if "year" not in cells.columns:
        raise InputError(
            "The projected rates change by year, but the lives have no dates. Say which year to use."
        )
    observed = cells["year"].to_numpy()
    return np.arange(observed.min(), observed.max() + 1)


class FittedEffects(Result):
    effects: Out[pl.DataFrame]
    tests: Out[pl.DataFrame]
    dispersion: Out[float | None]


@step("experience.fit_glm")
@fallible
def fit_glm(cells: Stored, settings: Glm, breakdown: Breakdown) -> FittedEffects:
    """Sex is among the factors, unless a pair already holds it."""
    paired = any("sex" in each for each in settings.factors if isinstance(each, tuple))
    factors = settings.factors if paired else ["sex", *settings.factors]
    fitted = fit_factors(cells.frame(), factors, breakdown.levels, settings.weight)
    effects = _with_labels(fitted.effects, breakdown.amount_limits).with_columns(
        basis=pl.lit(settings.weight)
    )
    return FittedEffects(effects=effects, tests=fitted.tests, dispersion=fitted.dispersion)


@dataclass(frozen=True)
class Products:
    """Whether each `named` product is chosen, and whether all `others` are."""

    named: Mapping[str, bool]
    others: bool

    def chosen(self) -> pl.Expr:
        named = {code.strip().lower(): is_chosen for code, is_chosen in self.named.items()}
        product = pl.col("product").cast(pl.String).str.to_lowercase()
        return product.replace_strict(named, default=self.others).fill_null(self.others)


class PolicyYearRates(Result):
    rates: Out[pl.DataFrame]


@step("experience.rates_by_policy_year")
def rates_by_policy_year(cells: Stored, products: Products | None = None) -> PolicyYearRates:
    """policy_year, deaths, exposure, exposure_kind and the crude yearly probability q, for both sexes."""
    frame = cells.frame().with_columns(policy_year=pl.col("duration") + 1)
    kind = frame[EXPOSURE_KIND][0]
    if products and "product" in frame.columns:
        frame = frame.filter(products.chosen())
    crude = pl.when(pl.col("exposure") > 0).then(pl.col("deaths") / pl.col("exposure"))
    q = crude.clip(upper_bound=1) if kind == "initial" else 1 - (-crude).exp()
    rates = summed(frame, ["policy_year"], ["deaths", "exposure"])
    return PolicyYearRates(rates=rates.with_columns(exposure_kind=pl.lit(kind), q=q))
