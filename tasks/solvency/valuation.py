"""Value the policies in force: the best estimate, the standard formula and the equivalent reserve."""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Any, TypedDict

import numpy as np
import polars as pl

from ...actuarial.basis.classes import Classification
from ...actuarial.errors import InputError
from ...actuarial.finishing.closures import Flat, open_ages
from ...actuarial.solvency.aggregation import Module
from ...actuarial.solvency.equivalent import equivalent_percentages
from ...actuarial.solvency.idiosyncratic import concentration
from ...actuarial.solvency.policies import OTHER_SEX
from ...actuarial.solvency.revaluation import Revaluation
from ...actuarial.solvency.standard_formula import Regime, standard_formula
from ...actuarial.solvency.valuation import Book
from ...actuarial.table import MortalityTable
from ...config.regimes import RegimeSettings
from ...config.solvency import Correlated, Valuation
from ...warehouse.steps import describe
from ...warehouse.store import to_json
from ..portfolio.offset import rows_of
from ..sources.curves import interest_of, schedules_of
from ..sources.lives_exposure import InForce
from ..step import Out, Result, Stored, fallible, step
from ..table.basis import StoredBasis
from .terms import with_terms

HAS_SPOUSE = pl.coalesce("spouse_amount", "spouse_share") > 0


@dataclass(frozen=True, eq=False)
class BookInputs:
    """All that decides a book."""

    in_force: InForce
    basis: StoredBasis
    settings: Valuation
    interest: float | Stored
    schedules: Stored | None = None
    """Indexed increases, and lapse rates by policy year."""
    multipliers: Mapping[str, float] = field(default_factory=dict)
    """The sources' `amount_multiplier`."""

    def __hash__(self) -> int:
        return hash(to_json(describe(self)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BookInputs) and describe(self) == describe(other)

    def policies(self) -> pl.DataFrame:
        """The records in force with their terms and their classes, as `Book` takes them."""
        records = self.in_force.lives.frame()
        policies = with_terms(records, self.settings, self.multipliers)
        classes = self.basis.classification()
        if unknown := [name for name in self.settings.spouse_class if name not in classes.factors]:
            known = (
                f"Its factors are {', '.join(classes.factors)}" if classes.factors else "Remove spouse_class"
            )
            raise InputError(f"spouse_class names {unknown[0]}, but the table has no classes by it. {known}.")
        if not classes.factors:
            return policies
        for name, level in self.settings.spouse_class.items():
            if name in classes.optional:
                classes.require_level(name, level, "spouse_class")
        lives = records.with_columns(pl.col("life terms").struct.unnest())
        groups = classes.group_of(lives).gather(policies["record"])
        married = policies.select(HAS_SPOUSE).to_series().arg_true()
        members = lives[policies["record"].gather(married)]
        spouses = self._spouses(members, policies["spouse_age"].gather(married), classes)
        return policies.with_columns(
            group=groups, spouse_group=groups.clone().scatter(married, classes.group_of(spouses))
        )

    def _spouses(self, members: pl.DataFrame, ages: pl.Series, classes: Classification) -> pl.DataFrame:
        """A spouse has the other sex, and the member's factors but for `spouse_class`.

        `ages` are those that the extract gives.
        """
        spouses = members.with_columns(pl.col("sex").cast(pl.String).replace_strict(OTHER_SEX))
        for name, level in self.settings.spouse_class.items():
            numeric = spouses[name].dtype.is_numeric()
            spouses = spouses.with_columns(
                pl.lit(level).cast(pl.Float64 if numeric else pl.String, strict=False).alias(name)
            )
        if "birth_year" not in classes.factors or "birth_year" in self.settings.spouse_class:
            return spouses
        gap = self.settings.age_gap
        born = pl.col("birth_year") + pl.when(sex="female").then(gap).otherwise(-gap)
        if ages.count():
            # Ages count days, so a birthday on 1 January may seem to fall just before it.
            own = (self.in_force.summary.json()["time"] - ages + 0.5 / 365).floor()
            born = pl.coalesce(own.cast(spouses["birth_year"].dtype), born).alias("birth_year")
        return classes.at_nearest_level(spouses.with_columns(born), "birth_year")

    def on(self, policies: pl.DataFrame, tables: Any) -> Book:
        return Book(
            policies,
            tables,
            time=self.in_force.summary.json()["time"],
            interest=interest_of(self.interest),
            age_gap=self.settings.age_gap,
            young_lives=self.settings.young_lives,
            schedules=schedules_of(self.schedules),
        )


_building = threading.Lock()


def book_of(valuing: BookInputs) -> Book:
    """The latest book is kept, since one step after another asks for it. Steps side by side wait for one copy."""
    with _building:
        return _latest_book(valuing)


@lru_cache(maxsize=1)
def _latest_book(valuing: BookInputs) -> Book:
    return valuing.on(valuing.policies(), valuing.basis.load().tables)


class BookTotal(Result):
    best_estimate: Out[float]


@step("valuation.total_book")
@fallible
def total_book(valuing: BookInputs) -> BookTotal:
    """The best estimate alone, as a sensitivity needs it."""
    return BookTotal(best_estimate=book_of(valuing).best_estimate)


class BookTotals(Result):
    best_estimates: Out[list[float]]


@step("valuation.revalue_book")
@fallible
def revalue_book(valuing: BookInputs, bases: Sequence[StoredBasis]) -> BookTotals:
    """The best estimate on each of some changed copies of the basis, in one pass over the book."""
    return BookTotals(
        best_estimates=book_of(valuing).best_estimates_on([each.load().tables for each in bases])
    )


class BookSummary(TypedDict):
    best_estimate: float
    present_values: dict[str, float]
    policies: int
    lives: int
    years: int
    last_year: int
    expired: int
    without_amount: int
    without_premium: int
    dated_spouses: int
    past_exit: int
    young: int
    unclassed: int
    first_age: int


class Valued(Result):
    summary: Out[BookSummary]
    parts: Out[pl.DataFrame]
    policies: Out[pl.DataFrame]
    cash_flows: Out[pl.DataFrame]
    concentration: Out[pl.DataFrame]


@step("valuation.value_book")
@fallible
def value_book(valuing: BookInputs) -> Valued:
    """The best estimate in all, by sex and product, by policy and by year; and how concentrated it is."""
    book = book_of(valuing)
    if not any(book.present_values[flow].any() for flow in ("annuities", "spouses", "claims")):
        raise InputError("the policies in force are worth nothing. Check their amounts, terms and end ages.")
    policies = _by_record(book)
    keys = ["benefit", "product", "sex"]
    # Sums in a fixed order, which a threaded group_by would not keep.
    parts = [
        {key: rows[key][0] for key in keys}
        | {"policies": rows.height}
        | {name: float(rows[name].to_numpy().sum()) for name in ("amount", "best_estimate")}
        for rows in policies.select(*keys, "amount", "best_estimate")
        .sort(keys, maintain_order=True)
        .partition_by(keys)
    ]
    return Valued(
        summary=_summary(book, policies, valuing),
        parts=pl.DataFrame(parts, schema_overrides={"product": pl.String}),
        policies=policies.select("source", "row", "benefit", "best_estimate").sort("source", "row"),
        cash_flows=book.cash_flows(),
        concentration=_concentration(policies),
    )


def _by_record(book: Book) -> pl.DataFrame:
    """The policies with their values, and with a pension's tranches as one. The first of them runs longest."""
    policies = book.policies.with_columns(pl.col("product").cast(pl.String), best_estimate=book.values)
    record = policies["record"].to_numpy()
    if record[-1] + 1 == len(record):
        return policies
    totals = {name: np.bincount(record, policies[name].to_numpy()) for name in ("amount", "best_estimate")}
    return policies.filter(pl.col("record").is_first_distinct()).with_columns(**totals)


def _summary(book: Book, policies: pl.DataFrame, valuing: BookInputs) -> BookSummary:
    first_age = valuing.basis.rates[0].scan().select(pl.min("age")).collect().item()
    married = pl.col("spouse_share") > 0

    def count(*conditions: pl.Expr) -> int:
        return policies.select(pl.all_horizontal(conditions).sum()).item()

    return {
        "best_estimate": book.best_estimate,
        "present_values": {flow: float(yearly.sum()) for flow, yearly in book.present_values.items()},
        "policies": policies.height,
        "lives": policies["life"].n_unique(),
        "years": book.years,
        "last_year": int(book.basis.years[-1]),
        "expired": count(pl.col("term") == 0),
        "without_amount": count(pl.col("amount") == 0),
        "without_premium": count(pl.col("benefit") == "cover", ~pl.col("premium_given")),
        "dated_spouses": count(married, pl.col("spouse_dated")),
        "past_exit": count(pl.col("past_exit")),
        "young": count((pl.col("age") < first_age) | (married & (pl.col("spouse_age") < first_age))),
        "unclassed": count(pl.col("group").is_null()) if valuing.basis.classification().factors else 0,
        "first_age": first_age,
    }


def _concentration(policies: pl.DataFrame) -> pl.DataFrame:
    measures = {
        "annuity": policies.select("life", "amount", "benefit").filter(benefit="annuity"),
        "cover": policies.select("life", "amount", "benefit").filter(benefit="cover"),
        "best_estimate": policies.select("life", amount="best_estimate"),
    }
    shares = []
    for name, rows in measures.items():
        amounts = _by_life(rows)
        # Shares of a total mean nothing once premiums make some of its parts negative.
        if amounts.sum() > 0 and amounts.min() > -1e-9 * amounts.max():
            deciles, gini = concentration(amounts.clip(0))
            shares.append(
                deciles.select(pl.lit(name).alias("measure"), pl.all(), gini=gini, lives=len(amounts))
            )
    return pl.concat(shares)


def _by_life(rows: pl.DataFrame) -> Any:
    return np.bincount(np.unique(rows["life"].to_numpy(), return_inverse=True)[1], rows["amount"].to_numpy())


class PoolAxes(TypedDict):
    groups: list[list[Any]]
    tables: list[int]
    ages: list[int]
    years: list[int]
    best_estimate: float


class Pools(Result):
    arrays: Out[pl.DataFrame]
    axes: Out[PoolAxes]


@step("valuation.pool_book")
def pool_book(valuing: BookInputs) -> Pools:
    """The book as pools of payments, which is all that a simulated table needs of it."""
    pooled = Revaluation.of(book_of(valuing))
    arrays = dict(zip(("data", "indices", "starts"), pooled.matrix, strict=True))
    arrays |= {"worth": pooled.worth, "mu": pooled.mu.ravel(), "select": pooled.select.ravel()}
    axes: PoolAxes = {
        "groups": [list(group) for group in pooled.groups],
        "tables": list(pooled.tables),
        "ages": pooled.ages.tolist(),
        "years": pooled.years.tolist(),
        "best_estimate": pooled.best_estimate,
    }
    return Pools(
        arrays=pl.DataFrame([pl.Series(name, each).implode() for name, each in arrays.items()]), axes=axes
    )


def load_pools(result: Pools) -> Revaluation:
    """What `pool_book` stored."""
    axes = result.axes.json()
    arrays = {s.name: s[0].to_numpy(writable=True) for s in result.arrays.frame()}
    return Revaluation(
        groups=tuple(map(tuple, axes["groups"])),
        tables=tuple(axes["tables"]),
        ages=np.array(axes["ages"]),
        years=np.array(axes["years"]),
        mu=arrays["mu"].reshape(-1, len(axes["ages"]), len(axes["years"])),
        best_estimate=axes["best_estimate"],
        worth=arrays["worth"],
        matrix=(arrays["data"], arrays["indices"], arrays["starts"]),
        select=arrays["select"].reshape(len(axes["tables"]), len(axes["ages"]), -1),
    )


def module_of(settings: Correlated) -> Module:
    return Module(settings.risks, settings.correlations)


def regime_of(settings: RegimeSettings) -> Regime:
    given = {each.name: getattr(settings, each.name) for each in fields(Regime)}
    given.update(life=module_of(settings.life), basic=module_of(settings.basic))
    return Regime(**given)


class MarginSummary(TypedDict):
    best_estimate: float
    risk_margin: float
    lapse_shocks: dict[str, float]


class StandardFormulaCapital(Result):
    capital: Out[pl.DataFrame]
    modules: Out[pl.DataFrame]
    run_off: Out[pl.DataFrame]
    summary: Out[MarginSummary]


@step("valuation.apply_standard_formula")
@fallible
def apply_standard_formula(
    valuing: BookInputs, regime: RegimeSettings, supplied: Mapping[str, float]
) -> StandardFormulaCapital:
    """`capital` has the rows of capital.csv, and `run_off` the terms of the risk margin."""
    book = book_of(valuing)
    found = standard_formula(book, regime_of(regime), supplied)
    amounts = {
        "standard_formula" if name == "basic" else f"standard_formula_{name}": amount
        for name, amount in found.modules.select("name", "capital").rows()
    }
    records = book.policies["record"]
    counts = [records.filter(losses > 0).n_unique() for losses in found.losses]
    shocked = pl.DataFrame({"name": found.losses.columns, "policies": counts})
    return StandardFormulaCapital(
        capital=stated_rows(amounts, regime.name, "one_year", book.best_estimate),
        modules=found.modules.join(shocked, on="name", how="left", maintain_order="left"),
        run_off=found.run_off,
        summary={
            "best_estimate": book.best_estimate,
            "risk_margin": found.risk_margin,
            "lapse_shocks": found.lapse_shocks,
        },
    )


class Equivalents(Result):
    equivalents: Out[pl.DataFrame]


@step("valuation.equivalent_reserves")
@fallible
def equivalent_reserves(
    valuing: BookInputs,
    published: Mapping[str, Stored],
    names: Mapping[str, str],
    stresses: Mapping[str, float],
) -> Equivalents:
    """For each sex of policyholder, the percentage that gives the best estimate and each stressed reserve.

    `stresses` are amounts, which the sexes share by the size of their reserves.
    """
    book = book_of(valuing)
    tables = {}
    for sex in published:
        table = MortalityTable.from_frame(rows_of(published, sex, "The table"), name=names[sex])
        ends = Flat(final_age=int(open_ages(table)[-1]) + 1)
        tables[sex, None] = table if np.isinf(table.mu).any() else ends.close(table)
    policies = valuing.policies()
    sexes = {sex: policies["sex"] == sex for sex in sorted(policies["sex"].unique(), reverse=True)}
    by_sex = {sex: float(book.values[own.to_numpy()].sum()) for sex, own in sexes.items()}
    rows = []
    for sex, own in sexes.items():
        if reserve := by_sex[sex]:
            share = abs(reserve) / sum(map(abs, by_sex.values()))
            reserves = {"best_estimate": reserve}
            reserves |= {name: reserve + share * amount for name, amount in stresses.items()}
            found = equivalent_percentages(valuing.on(policies.filter(own), tables), list(reserves.values()))
            rows += [
                (sex, names[sex], *row, factor) for row, factor in zip(reserves.items(), found, strict=True)
            ]
    schema = dict.fromkeys(["sex", "table", "basis"], pl.String) | dict.fromkeys(
        ["reserve", "factor"], pl.Float64
    )
    return Equivalents(equivalents=pl.DataFrame(rows, schema=schema, orient="row"))


def share_of(amount: pl.Expr, best_estimate: float) -> pl.Expr:
    """Blank unless the best estimate is above zero."""
    return amount / pl.lit(best_estimate if best_estimate > 0 else None, pl.Float64)


def stated_rows(
    amounts: Mapping[str, float], model: str | None, horizon: str, best_estimate: float
) -> pl.DataFrame:
    """Rows of capital.csv for amounts of the whole portfolio that were not simulated."""
    amount = pl.col("amount")
    return pl.DataFrame({"risk": list(amounts), "amount": list(amounts.values())}).select(
        "risk",
        model=pl.lit(model, pl.String),
        sex=pl.lit(None, pl.String),
        age=pl.lit(None, pl.Int64),
        best_estimate=best_estimate,
        quantile=best_estimate + amount,
        capital=share_of(amount, best_estimate),
        standard_error=pl.lit(None, pl.Float64),
        amount=amount,
        horizon=pl.lit(horizon),
    )
