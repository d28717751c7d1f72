"""What is owed to whom: the policies in force, checked against the basis they are valued on."""

from __future__ import annotations

import numpy as np
import polars as pl

from ..arrays import Frame, as_polars
from ..errors import InputError
from .hazards import INSTANT, HazardGrid
from .streams import Schedules, accumulated

FREQUENCIES = (1, 2, 3, 4, 6, 12)
# The optional columns, and what a missing one stands for.
WORDS = {"benefit": "annuity", "timing": "advance"}
NUMBERS = {
    "frequency": 12.0,
    "deferred": 0.0,
    "term": np.inf,
    "duration": np.inf,
    "escalation": 0.0,
    "revaluation": 0.0,
    "guarantee": 0.0,
    "spouse_share": 0.0,
    "premium": 0.0,
    "premium_expense": 0.0,
    "expense": 0.0,
    "expense_inflation": 0.0,
    "lapse": 0.0,
}
# These are filled in from other columns.
FALLING_BACK = ("spouse_age", "spouse_amount", "policy_duration")
SCHEDULED = ("escalation", "revaluation", "lapse")
OTHER_SEX = {"male": "female", "female": "male"}

Fault = tuple[pl.Expr, str, str]
"""Where a policy is wrong, what is wrong with it, and the fix."""


def refuse(policies: pl.DataFrame, wrong: pl.Expr, fault: str, fix: str) -> None:
    """Name the first policy at fault by its place in the extract, never by who it is."""
    if policies.select(wrong.fill_null(True).any()).item():
        found = policies.with_row_index("_place", 1).filter(wrong.fill_null(True))
        first = found.row(0, named=True)
        place = f"row {first['row']}" if "row" in first else f"policy {first['_place']}"
        source = f"{first['source']}, " if "source" in first else ""
        more = f" (and {found.height - 1:,} more)" if found.height > 1 else ""
        raise InputError(f"{source}{place}{more}: {fault}. {fix}.")


def complete(frame: Frame, schedules: Schedules, age_gap: int) -> pl.DataFrame:
    """Fill in the optional columns, and refuse terms that cannot be valued."""
    policies = as_polars(frame, ["sex", "age", "amount"])
    if policies.is_empty():
        raise InputError("There are no policies in force to value. Check the valuation date.")
    policies = _filled(policies)
    for fault in (
        *_faults(),
        *_pension_faults(),
        *_cash_flow_faults(),
        *_schedule_faults(policies, schedules),
    ):
        refuse(policies, *fault)
    usual_gap = pl.when(sex="male").then(-age_gap).otherwise(age_gap)
    own_share = (pl.col("spouse_amount") / pl.col("amount")).fill_nan(0.0)
    return policies.with_columns(
        pl.col("frequency").cast(pl.Int64),
        spouse_share=pl.coalesce(own_share, "spouse_share"),
        spouse_age=pl.coalesce("spouse_age", pl.col("age") + usual_gap),
    )


def _filled(policies: pl.DataFrame) -> pl.DataFrame:
    given = set(policies.columns)

    def column(name: str, kind: type[pl.DataType], default: str | float | pl.Expr | None = None) -> pl.Expr:
        missing = (default if isinstance(default, pl.Expr) else pl.lit(default)).cast(kind)
        return (pl.col(name).cast(kind).fill_null(missing) if name in given else missing).alias(name)

    for name in ("age", "amount", *NUMBERS, *FALLING_BACK):
        if name in given:
            values = pl.col(name).cast(pl.Float64, strict=False)
            unreadable = values.is_null() & pl.col(name).is_not_null()
            refuse(policies, unreadable, f"{name} is not a number", "Correct it")
            policies = policies.with_columns(values.fill_nan(None))
    if "revisable" in given and policies["revisable"].dtype == pl.String:
        raise InputError("revisable is text. Give True or False.")
    return policies.with_columns(
        *(column(name, pl.String, default) for name, default in WORDS.items()),
        *(column(name, pl.Float64, default) for name, default in NUMBERS.items()),
        *(column(f"{name}_schedule", pl.String) for name in SCHEDULED),
        column("spouse_age", pl.Float64),
        column("spouse_amount", pl.Float64),
        column("policy_duration", pl.Float64, column("duration", pl.Float64, np.inf)),
        column("revisable", pl.Boolean, False),
        column("sex", pl.String),
        column("group", pl.String),
        spouse_group=column("spouse_group" if "spouse_group" in given else "group", pl.String),
        life=pl.col("life") if "life" in given else pl.int_range(pl.len()),
    )


def _negative(name: str) -> pl.Expr:
    return ~pl.col(name).is_finite() | (pl.col(name) < 0)


def _implausible(name: str) -> Fault:
    fault = f"the {name.replace('_', ' ')} is not plausible"
    return ~pl.col(name).is_between(-0.5, 0.5), fault, "Write 3% as 0.03"


def _faults() -> list[Fault]:
    periods = pl.min_horizontal("deferred", "term", "duration", "policy_duration")
    return [
        (pl.col("amount").is_null(), "the amount is missing", "Supply it, or leave the record out"),
        (_negative("amount"), "the amount is negative or infinite", "Correct it"),
        (~pl.col("age").is_finite(), "the age is missing", "Supply it"),
        (pl.col("life").is_null(), "the life is missing", "Give every policy one"),
        (~pl.col("sex").is_in(list(OTHER_SEX)), "the sex is unknown", "Write male or female"),
        (~pl.col("benefit").is_in(["annuity", "cover"]), "the benefit is unknown", "Write annuity or cover"),
        (
            ~pl.col("timing").is_in(["advance", "arrears"]),
            "the timing is unknown",
            "Write advance or arrears",
        ),
        (
            ~pl.col("frequency").is_in([float(count) for count in FREQUENCIES]),
            "the frequency does not divide a year into whole months",
            "Use 1, 2, 3, 4, 6 or 12",
        ),
        _implausible("escalation"),
        (
            (periods < 0) | pl.col("deferred").is_infinite(),
            "a deferment, term or duration is negative or endless",
            "Correct it",
        ),
    ]


def _pension_faults() -> list[Fault]:
    cover = pl.col("benefit") == "cover"
    spouse_amount = pl.col("spouse_amount").fill_null(0)
    return [
        _implausible("revaluation"),
        (~pl.col("guarantee").is_between(0, 50), "the guarantee is not in 0-50 years", "Give it in years"),
        (~pl.col("spouse_share").is_between(0, 1), "the spouse's share is not in 0-1", "Write 50% as 0.5"),
        (_negative("spouse_amount").fill_null(False), "the spouse's amount is negative", "Correct it"),
        (
            (spouse_amount > 0) & (pl.col("amount") == 0),
            "the spouse has an amount but the member has none",
            "Supply the member's, or give a spouse who is already paid a record of their own",
        ),
        (
            _negative("spouse_age").fill_null(False),
            "the spouse is born after the valuation",
            "Correct the spouse's date of birth",
        ),
        (
            cover & (pl.col("spouse_share") + spouse_amount > 0),
            "cover has a spouse's share",
            "Keep it for annuities",
        ),
        (cover & (pl.col("deferred") > 0), "cover is deferred", "Only annuities can be"),
        (cover & (pl.col("guarantee") > 0), "cover has a guarantee period", "Keep it for annuities"),
        (cover & pl.col("revisable"), "cover is revisable", "Only annuities can be"),
    ]


def _cash_flow_faults() -> list[Fault]:
    annuity = pl.col("benefit") == "annuity"
    by_policy_year = pl.col("lapse_schedule").is_not_null()
    return [
        (
            _negative("premium"),
            "the premium is negative or infinite",
            "Write what the policyholder pays a year",
        ),
        (_negative("expense"), "the expense is negative or infinite", "Write what the policy costs a year"),
        (
            ~pl.col("premium_expense").is_between(0, 1),
            "the expenses' share of the premium is not in 0-1",
            "Write 5% as 0.05",
        ),
        _implausible("expense_inflation"),
        (~pl.col("lapse").is_between(0, 1), "the lapse rate is not in 0-1", "Write 6% as 0.06"),
        (annuity & (pl.col("premium") > 0), "an annuity has a premium", "Keep premiums for cover"),
        (annuity & (by_policy_year | (pl.col("lapse") > 0)), "an annuity lapses", "Keep lapses for cover"),
        (
            by_policy_year & pl.col("policy_duration").is_infinite(),
            "lapses go by policy year, but the duration is missing",
            "Supply it",
        ),
    ]


def _schedule_faults(policies: pl.DataFrame, schedules: Schedules) -> list[Fault]:
    faults: list[Fault] = []
    for column in SCHEDULED:
        named = pl.col(f"{column}_schedule")
        low, high = (0, 1) if column == "lapse" else (-0.5, 0.5)
        for name in _named(policies, column):
            rates = np.asarray(schedules.get(name, []), dtype=float)
            if not rates.size:
                faults.append((named.eq_missing(name), f"there is no schedule {name!r}", "Give its rates"))
            elif not np.all((rates >= low) & (rates <= high)):
                fault = f"the {column} schedule {name!r} has a rate outside {low} to {high}"
                faults.append((named.eq_missing(name), fault, "Write 6% as 0.06"))
        both = named.is_not_null() & (pl.col(column) != 0)
        faults.append((both, f"the {column} has both a rate and a schedule", "Keep one"))
    return faults


def _named(policies: pl.DataFrame, column: str) -> list[str]:
    """The schedules that stand in for this rate."""
    return policies[f"{column}_schedule"].drop_nulls().unique().sort().to_list()


def place_on(policies: pl.DataFrame, basis: HazardGrid, schedules: Schedules) -> pl.DataFrame:
    """Add each policy's tables and its periods of payment, and refuse lives that the basis does not cover."""
    married = pl.col("spouse_share") > 0
    policies = policies.with_columns(spouse_sex=pl.col("sex").replace_strict(OTHER_SEX))
    policies = _with_table(policies, basis, "", "life", pl.lit(True))
    refuse(
        policies,
        pl.col("years_left") < -INSTANT,
        f"the life is older than the table, which ends at age {basis.final_ages.min()}",
        "Correct the record (is a death unreported?), or raise the table's final age",
    )
    # A spouse who would be past the final age has died, which is no fault of the data.
    policies = _with_table(policies, basis, "spouse_", "spouse", married).with_columns(
        pl.when(married).then("spouse_table").otherwise(-1).alias("spouse_table"),
        years_left=pl.max_horizontal("years_left", "spouse_years_left"),
    )
    policies = _with_lapse_clock(_with_payment(_with_periods(policies), schedules), schedules)

    rated = pl.min_horizontal(pl.col("end").ceil() / pl.col("frequency"), "years_left")
    policies = policies.with_columns(last_year=(basis.time + rated - INSTANT).floor().cast(pl.Int64))
    fault = f"the policy needs rates for later years than the table's last, {basis.years[-1]}"
    fix = f"Set table.last_year to {policies['last_year'].max()} or later"
    refuse(policies, pl.col("last_year") > basis.years[-1], fault, fix)
    return policies.drop("years_left", "spouse_years_left")


def _with_table(
    policies: pl.DataFrame, basis: HazardGrid, prefix: str, who: str, counted: pl.Expr
) -> pl.DataFrame:
    """Add the table of the life or of the spouse, and the years to its final age."""
    keys = [f"{prefix}sex", f"{prefix}group"]
    table = pl.col(f"{prefix}table")
    age = pl.col(f"{prefix}age")
    known = policies.select(keys).unique()
    places = pl.Series(f"{prefix}table", [basis.find(*key) for key in known.iter_rows()], dtype=pl.Int64)
    policies = policies.drop(places.name, strict=False).join(
        known.with_columns(places), on=keys, how="left", nulls_equal=True, maintain_order="left"
    )
    fault = f"the table has no rates for the sex and risk group of the {who}"
    refuse(policies, counted & table.is_null(), fault, "Build the table for every sex and group in force")
    first, final = (
        pl.lit(pl.Series(ends)).gather(table.fill_null(0)) for ends in (basis.first_ages, basis.final_ages)
    )
    refuse(
        policies,
        counted & (age < first - INSTANT),
        f"the {who} is younger than the table, which starts at age {basis.first_ages.max()}",
        "Start the table earlier, or set young_lives to first_age",
    )
    return policies.with_columns(
        pl.when(counted).then(final - age).otherwise(0.0).alias(f"{prefix}years_left")
    )


def _with_periods(policies: pl.DataFrame) -> pl.DataFrame:
    """Add the periods, counted from the valuation, in which the benefit starts and ends, and its guarantee."""
    frequency = pl.col("frequency")
    cover = pl.col("benefit") == "cover"

    def whole_periods(years: str) -> pl.Expr:
        return (pl.col(years) * frequency - 1e-7).ceil()

    # An annuity makes whole payments; the last period of cover counts in proportion.
    length = pl.when(cover).then(pl.col("term") * frequency).otherwise(whole_periods("term"))
    lifetime = ((pl.col("years_left") + INSTANT) * frequency).floor() + 1
    start = pl.min_horizontal(whole_periods("deferred"), lifetime)
    guarantee_end = start + pl.min_horizontal(whole_periods("guarantee"), length)
    return policies.with_columns(
        start=start.cast(pl.Int64),
        end=pl.max_horizontal(pl.min_horizontal(start + length, lifetime), guarantee_end),
        guarantee_end=guarantee_end.cast(pl.Int64),
        vesting=pl.when(guarantee_end > start).then(start).otherwise(0).cast(pl.Int64),
        timing=pl.when(cover).then(pl.lit("arrears")).otherwise("timing"),
    )


def _with_payment(policies: pl.DataFrame, schedules: Schedules) -> pl.DataFrame:
    """Add a period's payment. Escalation counts from the valuation, so a deferred one is scaled back to that date."""
    years = (policies["start"] // policies["frequency"]).to_numpy()

    def in_deferment(column: str) -> pl.Series:
        grown = (1 + policies[column].to_numpy()) ** years
        for name in _named(policies, column):
            rows = policies[f"{column}_schedule"].eq_missing(name).to_numpy()
            grown[rows] = accumulated(schedules[name], years[rows])
        return pl.Series(grown)

    payment = pl.col("amount") / pl.when(benefit="cover").then(1).otherwise("frequency")
    if years.any():
        payment *= in_deferment("revaluation") / in_deferment("escalation")
    return policies.with_columns(payment=payment)


def _with_lapse_clock(policies: pl.DataFrame, schedules: Schedules) -> pl.DataFrame:
    """Add the periods since issue, as far as they matter to lapses, and whether the rate is still to change.

    They are rounded, so a period takes the rate of the policy year in which most of it lies.
    """
    last_year = pl.lit(0)
    for name in _named(policies, "lapse"):
        last_year = pl.when(lapse_schedule=name).then(len(schedules[name]) - 1).otherwise(last_year)
    settled = last_year * pl.col("frequency")
    elapsed = pl.min_horizontal((pl.col("policy_duration") * pl.col("frequency") + 0.5).floor(), settled)
    return policies.with_columns(elapsed=elapsed.cast(pl.Int64), lapse_changes=elapsed < settled)
