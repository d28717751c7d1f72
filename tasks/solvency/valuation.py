"""Value the policies in force: the best estimate, the standard formula and the equivalent reserve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any, TypedDict

import numpy as np
import polars as pl

from ...actuarial.basis.classes import Classification
from ...actuarial.errors import InputError
from ...actuarial.finishing.closures import Flat, open_ages
from ...actuarial.interest import Interest, YieldCurve
from ...actuarial.solvency.aggregation import Module
from ...actuarial.solvency.equivalent import equivalent_percentages
from ...actuarial.solvency.idiosyncratic import concentration
from ...actuarial.solvency.policies import OTHER_SEX, refuse
from ...actuarial.solvency.revaluation import Revaluation
from ...actuarial.solvency.standard_formula import SHOCKED, Regime, standard_formula
from ...actuarial.solvency.valuation import Book
from ...actuarial.table import MortalityTable
from ...config.regimes import RegimeSettings
from ...config.solvency import Benefit, Correlated, CurveFile, Valuation
from ...extracts.sources.curves import read_curve
from ...warehouse.steps import describe
from ...warehouse.store import to_json
from ..portfolio.offset import rows_of
from ..sources.lives_exposure import InForce
from ..step import Out, Result, Stored, fallible, step
from ..table.basis import StoredBasis


@dataclass(frozen=True, eq=False)
class BookInputs:
    """All that decides a book."""

    in_force: InForce
    basis: StoredBasis
    settings: Valuation
    interest: float | Stored

    def __hash__(self) -> int:
        return hash(to_json(describe(self)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BookInputs) and describe(self) == describe(other)

    def policies(self) -> pl.DataFrame:
        """The records in force with their terms and their classes, as `Book` takes them."""
        records = self.in_force.lives.frame()
        if records.is_empty():
            raise InputError(
                f"nobody is in force on {self.settings.date}. Check the date and the status codes."
            )
        policies = _with_terms(records, self.settings)
        classes = self.basis.classification()
        if not classes.factors:
            return policies
        lives = records.with_columns(pl.col("life terms").struct.unnest())
        groups = classes.group_of(lives)
        married = (policies["spouse_share"] > 0).arg_true()
        spouse_groups = classes.group_of(self._spouses(lives[married], classes))
        return policies.with_columns(
            group=groups, spouse_group=groups.clone().scatter(married, spouse_groups)
        )

    def _spouses(self, members: pl.DataFrame, classes: Classification) -> pl.DataFrame:
        """A spouse has the other sex, and the member's other factors."""
        spouses = members.with_columns(pl.col("sex").cast(pl.String).replace_strict(OTHER_SEX))
        if "birth_year" not in classes.factors:
            return spouses
        gap = self.settings.age_gap
        born = pl.col("birth_year") + pl.when(sex="female").then(gap).otherwise(-gap)
        return classes.at_nearest_level(spouses.with_columns(born), "birth_year")

    def on(self, policies: pl.DataFrame, tables: Any) -> Book:
        return Book(
            policies,
            tables,
            time=self.in_force.summary.json()["time"],
            interest=interest_of(self.interest),
            age_gap=self.settings.age_gap,
            young_lives=self.settings.young_lives,
        )


@lru_cache(maxsize=1)
def book_of(valuing: BookInputs) -> Book:
    """The latest book is kept, since one step after another asks for it."""
    return valuing.on(valuing.policies(), valuing.basis.load().tables)


def _with_terms(records: pl.DataFrame, settings: Valuation) -> pl.DataFrame:
    codes = [code.strip().lower() for code in settings.products]
    benefits = [*settings.products.values(), settings.benefit or Benefit()]
    product = pl.col("product").cast(pl.String).str.to_lowercase()
    place = product.replace_strict(codes, range(len(codes)), default=len(codes)) if codes else pl.lit(0)
    records = records.with_columns(_terms=place.fill_null(len(codes)))
    if codes:
        found = records["product"].cast(pl.String).drop_nulls().unique().sort().head(12)
        listed = f"The products in force are {', '.join(found) or 'blank'}"
        if settings.benefit is None:
            mend = f"{listed}: list each under products, or give `benefit` for the rest"
            refuse(records, pl.col("_terms") == len(codes), "the product has no terms", mend)
        elif idle := [code for i, code in enumerate(settings.products) if i not in records["_terms"]]:
            # With a default to fall back on, a misspelt code would go unnoticed.
            raise InputError(
                f"no record in force has the product {idle[0]!r}. {listed}. Correct or remove it."
            )
    parts = []
    # Risk groups and selection go by the life, but a policy's terms by its own record.
    own = pl.col("own terms").struct
    for (index,), rows in records.with_row_index("_order").partition_by("_terms", as_dict=True).items():
        benefit = benefits[index]
        for name in {"escalation", "spouse_share"} & benefit.covariates.keys():
            refuse(rows, own[benefit.covariates[name]].is_null(), f"{name} is blank", "Supply it, or write 0")

        def term(name: str, benefit: Benefit = benefit) -> pl.Expr:
            given = getattr(benefit, name)
            return (own[given] if isinstance(given, str) else pl.lit(given)).cast(pl.Float64)

        deferred = (term("from_age") - pl.col("age")).clip(0).fill_null(0.0)
        left = pl.min_horizontal(term("to_age") - pl.col("age"), term("term") - own["duration"])
        parts.append(
            rows.select(
                *("_order", "life", "source", "row", "sex", "age", "duration", "amount", "product"),
                benefit=pl.lit(benefit.kind),
                frequency=benefit.frequency,
                timing=pl.lit(benefit.timing),
                escalation=term("escalation"),
                spouse_share=term("spouse_share"),
                deferred=deferred,
                term=(left - deferred).clip(0),
                # A date such as 9999-12-31 only stands for none.
                past_exit=own["planned exit"] + 1 / 12 < pl.min_horizontal(left, 110 - pl.col("age")),
            )
        )
    return pl.concat(parts).sort("_order").drop("_order")


def interest_of(interest: float | Stored) -> Interest:
    """A flat rate as it is, and a stored curve as a curve."""
    if not isinstance(interest, Stored):
        return interest
    curve = interest.frame()
    return YieldCurve(curve["term"].to_numpy(), curve["rate"].to_numpy())


class ReadCurve(Result):
    curve: Out[pl.DataFrame]


@step("valuation.read_yield_curve")
def read_yield_curve(file: Stored, settings: CurveFile) -> ReadCurve:
    """`curve` holds term and rate."""
    return ReadCurve(curve=read_curve(file.path, file.name, settings))


class BookTotal(Result):
    best_estimate: Out[float]


@step("valuation.total_book")
@fallible
def total_book(valuing: BookInputs) -> BookTotal:
    """The best estimate alone, for a scenario or a sensitivity."""
    return BookTotal(best_estimate=book_of(valuing).best_estimate)


class BookSummary(TypedDict):
    best_estimate: float
    policies: int
    lives: int
    last_year: int
    expired: int
    without_amount: int
    past_exit: int
    young: int
    first_age: int
    static: bool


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
    if not book.best_estimate > 0:
        raise InputError("the policies in force are worth nothing. Check their amounts, terms and end ages.")
    policies = book.policies.with_columns(pl.col("product").cast(pl.String), best_estimate=book.values)
    keys = ["benefit", "product", "sex"]
    # Sums in a fixed order, which a threaded group_by would not keep.
    parts = [
        {key: rows[key][0] for key in keys}
        | {"policies": rows.height}
        | {name: float(rows[name].to_numpy().sum()) for name in ("amount", "best_estimate")}
        for rows in policies.sort(keys, maintain_order=True).partition_by(keys)
    ]
    shares = []
    for name, rows in {
        "annuity": policies.filter(benefit="annuity").select("life", "amount"),
        "cover": policies.filter(benefit="cover").select("life", "amount"),
        "best_estimate": policies.select("life", amount="best_estimate"),
    }.items():
        if rows["amount"].sum() > 0:
            deciles, gini = concentration(_by_life(rows))
            shares.append(deciles.select(pl.lit(name).alias("measure"), pl.all(), gini=gini))
    first_age = valuing.basis.rates[0].scan().select(pl.min("age")).collect().item()
    young = (pl.col("age") < first_age) | ((pl.col("spouse_share") > 0) & (pl.col("spouse_age") < first_age))
    summary: BookSummary = {
        "best_estimate": book.best_estimate,
        "policies": policies.height,
        "lives": policies["life"].n_unique(),
        "last_year": int(book.basis.years[-1]),
        "expired": policies.filter(term=0).height,
        "without_amount": policies.filter(amount=0).height,
        "past_exit": policies.filter("past_exit").height,
        "young": policies.filter(young).height,
        "first_age": first_age,
        "static": valuing.basis.rates[0].frame()["year"].null_count() > 0,
    }
    return Valued(
        summary=summary,
        parts=pl.DataFrame(parts, schema_overrides={"product": pl.String}),
        policies=policies.select("source", "row", "benefit", "best_estimate").sort("source", "row"),
        cash_flows=book.cash_flows(),
        concentration=pl.concat(shares),
    )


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
    axes, arrays = result.axes.json(), {s.name: s[0].to_numpy(writable=True) for s in result.arrays.frame()}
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
    given = {field.name: getattr(settings, field.name) for field in fields(Regime)}
    given.update(life=module_of(settings.life), basic=module_of(settings.basic))
    return Regime(**given)


class MarginSummary(TypedDict):
    best_estimate: float
    risk_margin: float


class StandardFormulaCapital(Result):
    capital: Out[pl.DataFrame]
    modules: Out[pl.DataFrame]
    run_off: Out[pl.DataFrame]
    summary: Out[MarginSummary]


@step("valuation.apply_standard_formula")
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
    shocked = pl.DataFrame({"name": SHOCKED, "policies": [int((found.losses[n] > 0).sum()) for n in SHOCKED]})
    return StandardFormulaCapital(
        capital=stated_rows(amounts, regime.name, "one_year", book.best_estimate),
        modules=found.modules.join(shocked, on="name", how="left", maintain_order="left"),
        run_off=found.run_off,
        summary={"best_estimate": book.best_estimate, "risk_margin": found.risk_margin},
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
    """For each sex of policyholder, the percentage that gives the best estimate and each stressed reserve."""
    book, tables = book_of(valuing), {}
    for sex in published:
        table = MortalityTable.from_frame(rows_of(published, sex, "The table"), name=names[sex])
        ends = Flat(final_age=int(open_ages(table)[-1]) + 1)
        tables[sex, None] = table if np.isinf(table.mu).any() else ends.close(table)
    rows, policies = [], valuing.policies()
    for sex in sorted(policies["sex"].unique(), reverse=True):
        own = policies["sex"] == sex
        reserve = float(book.values[own.to_numpy()].sum())
        reserves = {"best_estimate": reserve} | {
            name: reserve * (1 + rise) for name, rise in stresses.items()
        }
        if reserve > 0:
            found = equivalent_percentages(valuing.on(policies.filter(own), tables), list(reserves.values()))
            rows += [
                (sex, names[sex], *row, factor) for row, factor in zip(reserves.items(), found, strict=True)
            ]
    schema = dict.fromkeys(["sex", "table", "basis"], pl.String) | dict.fromkeys(
        ["reserve", "factor"], pl.Float64
    )
    return Equivalents(equivalents=pl.DataFrame(rows, schema=schema, orient="row"))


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
        capital=amount / best_estimate,
        standard_error=pl.lit(None, pl.Float64),
        amount=amount,
        horizon=pl.lit(horizon),
    )
