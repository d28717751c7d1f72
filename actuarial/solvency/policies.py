"""What is owed to whom: the policies in force, checked against the basis they are valued on."""

from __future__ import annotations

import numpy as np
import polars as pl

from ..arrays import Frame, as_polars
from ..errors import InputError
from .basis import INSTANT, Basis

FREQUENCIES = (1, 2, 3, 4, 6, 12)
DEFAULTS = {
    "benefit": "annuity",
    "frequency": 12,
    "timing": "advance",
    "deferred": 0.0,
    "term": np.inf,
    "escalation": 0.0,
    "spouse_share": 0.0,
    "duration": np.inf,
}
OTHER_SEX = {"male": "female", "female": "male"}


def refuse(policies: pl.DataFrame, wrong: pl.Expr, fault: str, mend: str) -> None:
    """Name the first policy at fault by its place in the extract, never by who it is."""
    if policies.select(wrong.fill_null(True).any()).item():
        found = policies.with_row_index("_place", 1).filter(wrong.fill_null(True))
        first = found.row(0, named=True)
        place = f"row {first['row']}" if "row" in first else f"policy {first['_place']}"
        source = f"{first['source']}, " if "source" in first else ""
        more = f" (and {found.height - 1:,} more)" if found.height > 1 else ""
        raise InputError(f"{source}{place}{more}: {fault}. {mend}.")


def complete(frame: Frame) -> pl.DataFrame:
    """Fill in the optional columns, and refuse terms that cannot be valued."""
    policies = as_polars(frame, ["sex", "age", "amount"])
    if policies.is_empty():
        raise InputError("There are no policies in force to value. Check the valuation date.")
    given = set(policies.columns)
    numbers = [name for name, value in DEFAULTS.items() if not isinstance(value, str)]
    for name in ("age", "amount", *(name for name in numbers if name in given)):
        values = pl.col(name).cast(pl.Float64, strict=False)
        refuse(
            policies, values.is_null() & pl.col(name).is_not_null(), f"{name} is not a number", "Correct it"
        )
        policies = policies.with_columns(values.fill_nan(None))
    group = (pl.col("group") if "group" in given else pl.lit(None)).cast(pl.String)
    policies = policies.with_columns(
        *(
            (pl.col(name).fill_null(value) if name in given else pl.lit(value)).alias(name)
            for name, value in DEFAULTS.items()
        ),
        sex=pl.col("sex").cast(pl.String),
        group=group,
        spouse_group=pl.col("spouse_group").cast(pl.String) if "spouse_group" in given else group,
        life=pl.col("life") if "life" in given else pl.int_range(pl.len()),
    )
    amount, cover = pl.col("amount"), pl.col("benefit") == "cover"
    for wrong, fault, mend in (
        (amount.is_null(), "the amount is missing", "Supply it, or leave the record out"),
        (~amount.is_finite() | (amount < 0), "the amount is negative or infinite", "Correct it"),
        (~pl.col("age").is_finite(), "the age is missing", "Supply it"),
        (pl.col("life").is_null(), "the life is missing", "Give every policy one"),
        (~pl.col("sex").is_in(list(OTHER_SEX)), "the sex is unknown", "Write male or female"),
        (~cover & (pl.col("benefit") != "annuity"), "the benefit is unknown", "Write annuity or cover"),
        (
            ~pl.col("timing").is_in(["advance", "arrears"]),
            "the timing is unknown",
            "Write advance or arrears",
        ),
        (
            ~pl.col("frequency").cast(pl.Float64).is_in([float(count) for count in FREQUENCIES]),
            "the frequency does not divide a year into whole months",
            "Use 1, 2, 3, 4, 6 or 12",
        ),
        (~pl.col("escalation").is_between(-0.5, 0.5), "the escalation is not plausible", "Write 3% as 0.03"),
        (~pl.col("spouse_share").is_between(0, 1), "the spouse's share is not in 0-1", "Write 50% as 0.5"),
        (cover & (pl.col("spouse_share") > 0), "cover has a spouse's share", "Keep it for annuities"),
        (cover & (pl.col("deferred") > 0), "cover is deferred", "Only annuities can be"),
        (
            (pl.min_horizontal("deferred", "term", "duration") < 0) | pl.col("deferred").is_infinite(),
            "a deferment, term or duration is negative or endless",
            "Correct it",
        ),
    ):
        refuse(policies, wrong, fault, mend)
    return policies.with_columns(pl.col("frequency").cast(pl.Int64))


def place_on(policies: pl.DataFrame, basis: Basis, age_gap: int) -> pl.DataFrame:
    """Add each policy's tables and its periods of payment, and refuse lives that the basis does not cover."""
    married = pl.col("spouse_share") > 0
    policies = policies.with_columns(
        spouse_sex=pl.col("sex").replace_strict(OTHER_SEX),
        spouse_age=pl.col("age") + pl.when(pl.col("sex") == "male").then(-age_gap).otherwise(age_gap),
    )
    years_left = []
    for prefix, who, counted in (("", "life", pl.lit(True)), ("spouse_", "spouse", married)):
        keys, table, age = (
            [f"{prefix}sex", f"{prefix}group"],
            pl.col(f"{prefix}table"),
            pl.col(f"{prefix}age"),
        )
        known = policies.select(keys).unique()
        places = pl.Series(f"{prefix}table", [basis.find(*key) for key in known.iter_rows()], dtype=pl.Int64)
        policies = policies.join(
            known.with_columns(places), on=keys, how="left", nulls_equal=True, maintain_order="left"
        )
        fault = f"the table has no rates for the sex and risk group of the {who}"
        refuse(policies, counted & table.is_null(), fault, "Build the table for every sex and group in force")
        first, final = (
            pl.lit(pl.Series(ends)).gather(table.fill_null(0))
            for ends in (basis.first_ages, basis.final_ages)
        )
        refuse(
            policies,
            counted & (age < first - INSTANT),
            f"the {who} is younger than the table, which starts at age {basis.first_ages.max()}",
            "Start the table earlier, or set young_lives to first_age",
        )
        if not prefix:  # A spouse who would be past the final age has died, which is no fault of the data.
            refuse(
                policies,
                age > final + INSTANT,
                f"the life is older than the table, which ends at age {basis.final_ages.min()}",
                "Correct the record (is a death unreported?), or raise the table's final age",
            )
        years_left.append(pl.when(counted).then(final - age).otherwise(0.0))

    frequency, cover = pl.col("frequency"), pl.col("benefit") == "cover"
    start = (pl.col("deferred") * frequency - 1e-7).ceil()
    # An annuity makes whole payments; the last period of cover counts in proportion.
    length = pl.col("term") * frequency
    length = pl.when(cover).then(length).otherwise((length - 1e-7).ceil())
    last = ((pl.max_horizontal(years_left) + INSTANT) * frequency).floor() + 1
    end = pl.min_horizontal(start + length, last)
    policies = policies.with_columns(
        pl.when(married).then("spouse_table").otherwise(-1).alias("spouse_table"),
        start=pl.min_horizontal(start, end).cast(pl.Int64),
        end=end,
        # Escalation counts from the valuation, so a deferred payment is scaled back to that date.
        payment=pl.col("amount")
        / pl.when(cover).then(1).otherwise(frequency)
        / (1 + pl.col("escalation")) ** (start // frequency),
        timing=pl.when(cover).then(pl.lit("arrears")).otherwise("timing"),
    )
    rated = pl.min_horizontal(pl.col("end").ceil() / frequency, pl.max_horizontal(years_left))
    policies = policies.with_columns(last_year=(basis.time + rated - INSTANT).floor().cast(pl.Int64))
    fault = f"the policy needs rates for later years than the table's last, {basis.years[-1]}"
    mend = f"Set table.last_year to {policies['last_year'].max()} or later"
    refuse(policies, pl.col("last_year") > basis.years[-1], fault, mend)
    return policies
