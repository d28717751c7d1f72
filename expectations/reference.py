"""The figures that the suite `reference` judges: one row for each check, sex, year and age."""

from __future__ import annotations

import polars as pl

KEY = ["sex", "year", "age"]
_SCHEMA = {"check": pl.String, "sex": pl.String, "year": pl.Int64, "age": pl.Int64, "value": pl.Float64}
_AGE = pl.col("age")
_Q = pl.col("q")


def reference_checks(rows: pl.DataFrame) -> pl.DataFrame:
    """`rows` are a source's rates, improvements or selection factors."""
    if "q" in rows.columns:
        checks = _of_rates(rows.filter(pl.col("duration").is_null(), _Q < 1)) | _of_select_rates(rows)
    elif "improvement" in rows.columns:
        checks = _of_a_scale(rows)
    else:
        checks = _of_selection_factors(rows)
    frames = [frame.with_columns(check=pl.lit(name)) for name, frame in checks.items()]
    judged = pl.concat([pl.DataFrame(schema=_SCHEMA), *frames], how="diagonal_relaxed").select(*_SCHEMA)
    return judged.filter(pl.col("value").is_finite()).with_columns(pl.col("value").round(9)).sort(*_SCHEMA)


def _by_year(rates: pl.DataFrame, ages: tuple[int, int], value: pl.Expr) -> pl.DataFrame:
    """A figure for each sex and year that has at least ten of these ages."""
    lines = rates.filter(_AGE.is_between(*ages)).sort(KEY)
    return lines.group_by("sex", "year").agg(value=value, ages=pl.len()).filter(pl.col("ages") >= 10)


def _factor(ratio: pl.Expr) -> pl.Expr:
    """A ratio, up or down."""
    return ratio.log().abs().exp()


def _of_rates(rates: pl.DataFrame) -> dict[str, pl.DataFrame]:
    level = _by_year(rates, (60, 79), _Q.mean()).sort("sex", "year")
    by_age = rates.sort(KEY).with_columns(below=_Q.shift().over("sex", "year"))
    # Smaller rates are often rounded, or rest on a death or two.
    large = by_age.filter(_AGE.is_between(26, 95), pl.max_horizontal(_Q, "below") > 0.005)
    males = rates.filter(sex="male").select("year", "age", male=_Q)
    pairs = rates.filter(sex="female").join(males, on=["year", "age"], nulls_equal=True)
    return {
        "working_ages": _by_year(rates, (20, 64), _Q.median()),
        "level": level,
        "slope": _by_year(rates.filter(_Q > 0), (50, 90), pl.cov(_AGE, _Q.log()) / _AGE.var()),
        "age_jump": large.with_columns(value=_factor(_Q.clip(1e-9) / pl.col("below").clip(1e-9))),
        "year_jump": level.with_columns(_factor(pl.col("value") / pl.col("value").shift().over("sex"))),
        "sexes": _by_year(pairs, (50, 79), _Q.sum() / pl.sum("male")),
    }


def _of_select_rates(rows: pl.DataFrame) -> dict[str, pl.DataFrame]:
    select = rows.drop_nulls("duration")
    ultimate = rows.filter(pl.col("duration").is_null(), _Q > 0).select(*KEY, ultimate=_Q)
    last = select.filter(pl.col("duration") == pl.max("duration")).join(ultimate, on=KEY, nulls_equal=True)
    entry_ages = select.filter(duration=0).group_by("sex", "year")
    return {
        "join": _by_year(last, (30, 95), (_Q / pl.col("ultimate")).median()),
        "entry_ages": entry_ages.agg(value=_AGE.max() - _AGE.min() + 1 - pl.len()),
    }


def _of_a_scale(rows: pl.DataFrame) -> dict[str, pl.DataFrame]:
    improvement = pl.col("improvement")
    by_sex = (
        rows.filter(_AGE.is_between(50, 89) | (_AGE.max() < 50) | (_AGE.min() > 89)).sort(KEY).group_by("sex")
    )
    return {
        "improvement": by_sex.agg(value=improvement.mean()),
        "size": by_sex.agg(value=improvement.abs().mean()),
    }


def _of_selection_factors(rows: pl.DataFrame) -> dict[str, pl.DataFrame]:
    distance = pl.col("factor").clip(1e-9).log().abs().median()
    by_duration = rows.group_by("sex", "duration").agg(distance).sort("duration")
    fading = by_duration.group_by("sex").agg(value=pl.last("factor") - pl.first("factor"))
    return {"fading": fading, "factor": rows.group_by("sex").agg(value=pl.median("factor"))}
