"""Give each record in force the terms of its product: one policy, or one for each tranche of a pension."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from ...actuarial.errors import InputError
from ...actuarial.solvency.policies import complete, refuse
from ...config.solvency import Valuation
from ...config.valuation.benefits import Benefit, Expenses, Indexed, Rise, Tranche
from ..sources.lives_exposure import InForce
from ..step import Out, Result, fallible, step

# Risk groups and selection go by the life, but a policy's terms by its own record.
_OWN = pl.col("own terms").struct
# A blank in any other covariate could as well be an omission as a zero.
_MAY_BE_BLANK = ("from_age", "to_age", "term", "amount", "spouse_amount")
# Durations count days, so an anniversary may be missed by this much.
_LEAP_DAYS = 2 / 365


def lapse_schedule(key: str) -> str:
    """The name of the lapse rates of the benefit at this dotted key."""
    return "lapses" if key == "benefit" else f"lapses of {key.removeprefix('products.')}"


def with_terms(records: pl.DataFrame, settings: Valuation, multipliers: Mapping[str, float]) -> pl.DataFrame:
    """Policies as `Book` takes them, in the order of the records. `record` is the place of each among those.

    `multipliers` has each source's `amount_multiplier`, which a tranche's and a spouse's amounts need too.
    """
    if records.is_empty():
        raise InputError(f"nobody is in force on {settings.date}. Check the date and the status codes.")
    multiplier = (
        pl.col("source").cast(pl.String).replace_strict(multipliers, default=1.0, return_dtype=pl.Float64)
    )
    records = _with_product(records, settings).with_columns(
        record=pl.int_range(pl.len()), _multiplier=multiplier if multipliers else pl.lit(1.0)
    )
    benefits = list(settings.benefits.items())
    parts = [
        _policies(rows, *benefits[place])
        for (place,), rows in records.partition_by("_terms", as_dict=True).items()
    ]
    return pl.concat(parts).sort("record", maintain_order=True)


def _with_product(records: pl.DataFrame, settings: Valuation) -> pl.DataFrame:
    """Add `_terms`: the place of the record's terms among the valuation's benefits."""
    codes = [code.strip().lower() for code in settings.products]
    if not codes:
        return records.with_columns(_terms=0)
    product = pl.col("product").cast(pl.String).str.to_lowercase()
    place = product.replace_strict(codes, range(len(codes)), default=len(codes))
    records = records.with_columns(_terms=place.fill_null(len(codes)))
    found = records["product"].cast(pl.String).drop_nulls().unique().sort().head(12)
    listed = f"The products in force are {', '.join(found) or 'blank'}"
    if settings.benefit is None:
        fix = f"{listed}: list each under products, or give `benefit` for the rest"
        refuse(records, pl.col("_terms") == len(codes), "the product has no terms", fix)
    elif idle := [code for place, code in enumerate(settings.products) if place not in records["_terms"]]:
        # With a default to fall back on, a misspelt code would go unnoticed.
        raise InputError(f"no record in force has the product {idle[0]!r}. {listed}. Correct or remove it.")
    return records


def _number(given: float | str | None) -> pl.Expr:
    """The study's number, or each record's own."""
    return (_OWN[given] if isinstance(given, str) else pl.lit(given)).cast(pl.Float64)


def _money(covariate: str | None) -> pl.Expr:
    return _number(covariate) * pl.col("_multiplier")


def _rise(name: str, given: Rise) -> dict[str, pl.Expr]:
    indexed = isinstance(given, Indexed)
    return {
        name: pl.lit(0.0) if indexed else _number(given),
        f"{name}_schedule": pl.lit(given.title if indexed else None, pl.String),
    }


def _policies(records: pl.DataFrame, key: str, benefit: Benefit) -> pl.DataFrame:
    for term, covariate in benefit.covariates.items():
        if term.rpartition(".")[2] not in _MAY_BE_BLANK:
            refuse(records, _OWN[covariate].is_null(), f"{term} is blank", "Supply it, or write 0")
    if not benefit.tranches:
        return _tranche(records, key, benefit, Tranche(), pl.col("amount"))

    records = _with_total(records, benefit)
    parts = []
    for tranche in benefit.tranches.values():
        amount = _money(tranche.amount).fill_null(0.0) if tranche.amount else pl.col("_rest")
        parts.append(_tranche(records, key, benefit, tranche, amount))
    # A record's expenses go with the tranche that runs longest. Those of nothing are dropped, but for that one.
    paying = pl.col("amount") > 0
    ending = (pl.col("deferred") + pl.col("term")).fill_null(float("inf"))
    policies = pl.concat(parts).sort(
        "record", paying, ending, descending=[False, True, True], maintain_order=True
    )
    leading = pl.col("record").is_first_distinct()
    return policies.with_columns(pl.col("expense") * leading).filter(paying | leading)


def _with_total(records: pl.DataFrame, benefit: Benefit) -> pl.DataFrame:
    """Check the tranches against the record's amount, which is their sum where it has none. `_rest` is what is left."""
    named = {title: tranche.amount for title, tranche in benefit.tranches.items() if tranche.amount}
    for title, covariate in named.items():
        refuse(records, _number(covariate).fill_null(0) < 0, f"the tranche {title} is negative", "Correct it")
    parts = [_money(covariate) for covariate in named.values()]
    total = pl.sum_horizontal(pl.lit(0.0), *parts)
    rest = pl.col("amount") - total
    # Each tranche may have been rounded to a whole unit of the extract's.
    rounding = len(named) * pl.col("_multiplier").clip(1) / 2 + 1e-4 * total
    every_part_named = len(named) == len(benefit.tranches)
    if every_part_named:
        known = pl.any_horizontal(part.is_not_null() for part in parts)
        records = records.with_columns(
            pl.col("amount").cast(pl.Float64).fill_null(pl.when(known).then(total))
        )
    refuse(records, pl.col("amount").is_null(), "the amount is missing", "Supply it, or leave the record out")
    refuse(records, rest < -rounding, "the tranches add up to more than the amount", "Correct one of them")
    if every_part_named:
        fix = "Correct one of them, or add a tranche without `amount` to take the rest"
        refuse(records, rest > rounding, "the tranches add up to less than the amount", fix)
    return records.with_columns(_rest=rest.clip(0))


def _tranche(
    records: pl.DataFrame, key: str, benefit: Benefit, tranche: Tranche, amount: pl.Expr
) -> pl.DataFrame:
    """The policies for one part of each record's amount."""
    own = {name: value for name, value in tranche if value is not None and name != "amount"}
    terms = benefit.model_copy(update=own)
    expenses = terms.expenses or Expenses()
    age = pl.col("age")
    since_entry = _OWN["duration"]
    from_age = _number(terms.from_age)
    deferred = (from_age - age).clip(0).fill_null(0.0)
    left = pl.min_horizontal(_number(terms.to_age) - age, _number(terms.term) - since_entry)
    # A pension began at entry, or at the age from which it is paid if that came later.
    in_payment = pl.min_horizontal(since_entry, age - from_age).clip(0)
    flat_lapse = terms.lapse if isinstance(terms.lapse, float) else None
    # A spouse's amount is split as the member's is. A member without any is left for the book to refuse.
    part = (amount / pl.col("amount")).fill_nan(1.0)
    dated = "spouse age" in records["own terms"].struct.fields
    spouse_age = _number("spouse age" if dated else None)
    return records.select(
        *("record", "life", "source", "row", "sex", "age", "duration", "product"),
        amount=amount.cast(pl.Float64),
        benefit=pl.lit(terms.kind),
        frequency=terms.frequency,
        timing=pl.lit(terms.timing),
        deferred=deferred,
        term=(left - deferred).clip(0),
        **_rise("escalation", terms.escalation),
        **_rise("revaluation", terms.revaluation),
        guarantee=_guarantee_left(_number(terms.guarantee), in_payment),
        revisable=terms.revisable,
        spouse_share=_number(terms.spouse_share),
        spouse_amount=_money(terms.spouse_amount) * part,
        spouse_age=spouse_age,
        spouse_dated=spouse_age.is_not_null(),
        premium=_number(terms.premium or 0.0) * terms.premium_multiplier,
        premium_expense=_number(expenses.premium_share),
        expense=_number(expenses.per_policy),
        expense_inflation=pl.lit(expenses.inflation, pl.Float64),
        lapse=pl.lit(flat_lapse or 0.0),
        lapse_schedule=pl.lit(lapse_schedule(key) if flat_lapse is None else None, pl.String),
        policy_duration=since_entry,
        premium_given=terms.premium is not None,
        # A date such as 9999-12-31 only stands for none.
        past_exit=_OWN["planned exit"] + 1 / 12 < pl.min_horizontal(left, 110 - age),
    )


def _guarantee_left(guarantee: pl.Expr, in_payment: pl.Expr) -> pl.Expr:
    """One that is not plausible is passed on as it is, for the book to refuse."""
    left = (guarantee - in_payment - _LEAP_DAYS).clip(0)
    return pl.when(guarantee.is_between(0, 50)).then(left).otherwise(guarantee)


class CheckedTerms(Result):
    policies: Out[int]


@step("terms.check_terms")
@fallible
def check_terms(in_force: InForce, settings: Valuation, multipliers: Mapping[str, float]) -> CheckedTerms:
    """Refuse a record whose own terms cannot be valued on any table."""
    policies = with_terms(in_force.lives.frame(), settings, multipliers).drop(
        pl.selectors.ends_with("_schedule")
    )
    return CheckedTerms(policies=complete(policies, {}, settings.age_gap).height)
