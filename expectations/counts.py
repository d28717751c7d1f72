"""The columns that the suite `counts` judges."""

from __future__ import annotations

import polars as pl

# With thousands of cells, a smaller allowance would flag chance.
STANDARD_ERRORS = 4


def with_measures(cells: pl.DataFrame) -> pl.DataFrame:
    """Add what the rules look at to a full grid of cells."""
    deaths, exposure, age, width = (pl.col(name) for name in ("deaths", "exposure", "age", "width"))
    sound = (deaths >= 0) & (exposure > 0)
    old = sound & age.is_between(60, 79)
    level = (deaths.filter(old).sum() / exposure.filter(old).sum()).over("sex", "year")
    cells = cells.with_columns(
        rate=pl.when(sound).then(deaths / exposure),
        missing=(deaths.is_null() | exposure.is_null()) & ~pl.col("declared_missing").fill_null(False),
        deaths_without_exposure=((deaths > 0) & (exposure == 0)).fill_null(False),
        rate_60_to_79=pl.when(old & (exposure.filter(old).sum().over("sex", "year") > 5000)).then(level),
    )
    single = width.eq_missing(1)
    # A cohort is a year older in the next year; a wider group is compared with itself.
    cohort = _before(cells, ages=single.cast(pl.Int64), years=1)
    dying = pl.when(single).then((pl.col("rate") + cohort["rate"]) / 2).otherwise(0)
    change = (exposure / cohort["exposure"]).log() + dying
    spread = ((1 + dying) * (1 / exposure + 1 / cohort["exposure"])).sqrt()
    return cells.with_columns(
        year_jump=_rate_jump(_before(cells, ages=pl.lit(0), years=1)),
        age_jump=pl.when(single & (age >= 25)).then(_rate_jump(_before(cells, ages=pl.lit(1), years=0))),
        exposure_jump=pl.when(sound & (age != 1)).then(_beyond_chance(change, spread)),
    )


def _before(cells: pl.DataFrame, ages: pl.Expr, years: int) -> pl.DataFrame:
    """For each cell, the figures of the sound cell of its width that lies so many ages and years before it."""
    key = ["sex", "age", "width", "year"]
    wanted = cells.select("sex", pl.col("age") - ages, "width", pl.col("year") - years)
    sound = cells.drop_nulls("rate").select(*key, "deaths", "exposure", "rate")
    return wanted.join(sound, on=key, how="left", nulls_equal=True, maintain_order="left")


def _rate_jump(before: pl.DataFrame) -> pl.Expr:
    # Half a death keeps the logarithm finite. It is used only in this check.
    now, then = pl.col("deaths") + 0.5, pl.lit(before["deaths"] + 0.5)
    change = (now / pl.col("exposure") / (then / before["exposure"])).log()
    # The pooled variance still tells a cell that has dropped to nothing from chance.
    share = pl.col("exposure") / (pl.col("exposure") + before["exposure"])
    spread = (1 / ((now + then) * share * (1 - share))).sqrt()
    return pl.when(pl.col("rate").is_not_null()).then(_beyond_chance(change, spread))


def _beyond_chance(log_change: pl.Expr, standard_error: pl.Expr) -> pl.Expr:
    """The factor, up or down, that is left of a change once chance is allowed for."""
    return (log_change.abs() - STANDARD_ERRORS * standard_error).clip(0, 50).exp().fill_nan(None)
