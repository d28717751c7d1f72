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
        cohort_change=pl.when(sound).then(change),
    )


def with_yearly_measures(cells: pl.DataFrame) -> pl.DataFrame:
    """Add what the rules ask of a whole sex and year. It stands in the year's youngest cell within the study."""
    year = ["sex", "year"]
    age, exposure, inside = pl.col("age"), pl.col("exposure"), pl.col("in_study")
    # The young migrate, and the oldest are few. A break before the study's first year does it no harm.
    settled = inside & age.is_between(35, 89) & (pl.col("year") > pl.col("year").filter(inside).min())
    compared = cells.with_columns(before=_before(cells, ages=pl.lit(0), years=1)["rate"])
    compared = compared.filter(settled, pl.col("cohort_change").is_finite(), pl.col("before").is_not_null())
    expected = (pl.col("before") * exposure).sum() + 0.5
    deaths = pl.sum("deaths") + 0.5
    yearly = compared.group_by(year).agg(
        growth=pl.median("cohort_change"),
        growth_error=(2 / exposure.sum()).sqrt(),
        rise=(deaths / expected).log(),
        rise_error=(4 / (deaths + expected)).sqrt(),
        ages=pl.len(),
    )
    # A book of business, or an age group, may grow at a steady rate.
    usual = pl.when(pl.len() >= 3).then(pl.median("growth")).otherwise(0).over("sex")
    yearly = yearly.filter(pl.col("ages") >= 3).select(
        *year,
        exposure_break=_beyond_chance(pl.col("growth") - usual, pl.col("growth_error")),
        rate_break=_beyond_chance(pl.col("rise"), pl.col("rise_error")),
    )

    def at(years_of_age: int) -> pl.Expr:
        return exposure.filter((age == years_of_age) & (pl.col("width") == 1) & (exposure > 0)).first()

    infants = cells.group_by(year).agg(ratio=at(0) / at(1), is_large=at(1) > 100)
    # Births can halve in one year, but not in every year.
    infants = infants.select(*year, infant_share=pl.col("ratio").filter("is_large").median().over("sex"))
    is_first = inside & (age == age.filter(inside).min().over(year))
    measures = pl.col("exposure_break", "rate_break", "infant_share")
    for joined in (yearly, infants):
        cells = cells.join(joined, on=year, how="left", maintain_order="left")
    return cells.with_columns(pl.when(is_first).then(measures))


def _before(cells: pl.DataFrame, ages: pl.Expr, years: int) -> pl.DataFrame:
    """For each cell, the figures of the sound cell of its width that lies so many ages and years before it."""
    key = ["sex", "age", "width", "year"]
    wanted = cells.select("sex", pl.col("age") - ages, "width", pl.col("year") - years)
    sound = cells.drop_nulls("rate").select(*key, "deaths", "exposure", "rate")
    return wanted.join(sound, on=key, how="left", nulls_equal=True, maintain_order="left")


def _rate_jump(before: pl.DataFrame) -> pl.Expr:
    # Half a death keeps the logarithm finite. It is used only in this check.
    now = pl.col("deaths") + 0.5
    then = pl.lit(before["deaths"] + 0.5)
    change = (now / pl.col("exposure") / (then / before["exposure"])).log()
    # The pooled variance still tells a cell that has dropped to nothing from chance.
    share = pl.col("exposure") / (pl.col("exposure") + before["exposure"])
    spread = (1 / ((now + then) * share * (1 - share))).sqrt()
    return pl.when(pl.col("rate").is_not_null()).then(_beyond_chance(change, spread))


def _beyond_chance(log_change: pl.Expr, standard_error: pl.Expr) -> pl.Expr:
    """The factor, up or down, that is left of a change once chance is allowed for."""
    return (log_change.abs() - STANDARD_ERRORS * standard_error).clip(0, 50).exp().fill_nan(None)
