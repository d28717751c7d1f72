"""What the checks of a finished table look at, cell by cell."""

from __future__ import annotations

import polars as pl

ADULT_AGE = 30
OLD_AGE = 80
# Sexes whose rates are nearly equal change places under any common improvement, once their hazards are rated.
LEAST_DRIFT = 0.03
# From here the sexes' rates are extrapolated and close together, so their order says nothing of the projection.
CENTENARIAN = 100
TABLE = ["version", "sex", "group", "duration"]


def cell_measures(rates: pl.DataFrame, base_year: int | None) -> pl.DataFrame:
    """One row for every cell that the tables should have, given or not.

    `rates` has version, sex, group, duration, age, year, q and join_age. The result adds q_before_old_age,
    age_ratio (q over the q one age below, among adults), join_step (see below), and
    ages_cross and sexes_cross (1 where an order that held in `base_year` is reversed after it).
    """
    age, year, q = pl.col("age"), pl.col("year"), pl.col("q")
    ultimate = rates.filter(pl.col("duration").is_null())
    cells = (
        ultimate.group_by(TABLE)
        .agg(
            age=pl.int_range(age.min(), age.max() + 1),
            years=pl.concat_list(year.min(), year.max()).first(),
        )
        .with_columns(year=pl.int_ranges(pl.col("years").list.first(), pl.col("years").list.last() + 1))
        .explode("age")
        .explode("year")
        .drop("years")
        .join(ultimate, on=[*TABLE, "age", "year"], how="left", nulls_equal=True)
    )
    cells = pl.concat([cells, rates.filter(pl.col("duration").is_not_null())], how="diagonal_relaxed")
    column, row = [*TABLE, "year"], [*TABLE, "age"]
    log_mu = (-(-q).log1p()).log()
    is_ultimate = pl.col("duration").is_null()
    # The rise of log mu over the join, less its rise one age on: zero for a curve that passes through the join.
    step = (2 * log_mu - log_mu.shift(1) - log_mu.shift(-1)).over(column)
    cells = cells.sort(*column, "age").with_columns(
        q_before_old_age=pl.when(age < OLD_AGE).then(q),
        age_ratio=pl.when(is_ultimate, age > ADULT_AGE).then((q / q.shift(1)).over(column)),
        join_step=pl.when(is_ultimate, age == pl.col("join_age") + 1, step.is_finite()).then(step),
        sex_gap=(q.filter(pl.col("sex") == "male").first() / q.filter(pl.col("sex") == "female").first())
        .log()
        .over("version", "group", "duration", "age", "year"),
    )
    if base_year is None:
        crossed = {"ages_cross": pl.lit(None, pl.Int64), "sexes_cross": pl.lit(None, pl.Int64)}
    else:
        start = pl.max_horizontal(year.min(), pl.lit(base_year))

        def at_base(name: str) -> pl.Expr:
            return pl.col(name).filter(year == start).first().over(row)

        crossed = {
            "ages_cross": (year > base_year) & (pl.col("age_ratio") < 1 - 1e-12) & (at_base("age_ratio") >= 1),
            "sexes_cross": (year > base_year) & (pl.col("sex") == "male") & is_ultimate & (age < CENTENARIAN)
            & (pl.col("sex_gap") * at_base("sex_gap") < 0)
            & ((pl.col("sex_gap") - at_base("sex_gap")).abs() > LEAST_DRIFT),
        }  # fmt: skip
    return cells.with_columns(**{name: flag.cast(pl.Int64) for name, flag in crossed.items()}).drop(
        "sex_gap", "join_age"
    )
