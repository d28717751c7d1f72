"""What figures by age look like, judged from the figures alone."""

from __future__ import annotations

import math

import numpy as np
import polars as pl

_LINE = ["sex", "year", "duration"]
_MULTIPLIERS = (0.01, 0.001, 0.0001, 0.00001)


def are_survivors(rows: pl.DataFrame) -> bool:
    """Whether the figures start from a radix, and fall at most ages. One in fifty may rise, as a misprint does."""
    known = rows.drop_nulls(["age", "value"]).sort("age")
    changes = known.select(pl.col("value").diff().over(_LINE)).to_series().drop_nulls()
    if len(changes) < 4 or (changes > 0).sum() > len(changes) / 50 or (changes < 0).sum() < len(changes) / 2:
        return False
    radix = known["value"].to_numpy().max()
    # A life expectancy falls with age too.
    return radix in (1, 100) or radix > 150


def are_mostly_negative(rows: pl.DataFrame) -> bool:
    return (rows["value"] < 0).sum() > 4 * (rows["value"] > 0).sum()


def unit_of_rates(rows: pl.DataFrame) -> float | None:
    """The multiplier that brings rates to the level of human mortality, if they rise with age as rates do."""
    adults = rows.filter(pl.col("age").is_between(30, 95), pl.col("value") > 0)
    if adults["age"].n_unique() < 5:
        return None
    age = pl.col("age")
    level = pl.col("value").log()
    # Across countries and times, q is within a factor of three of 0.025 at 70, and rises 9% a year of age.
    slope, excess = adults.select(
        slope=pl.cov(age, level) / age.var(), excess=(level - math.log(0.025) - 0.09 * (age - 70)).median()
    ).row(0)
    if slope < 0.02:
        return None
    return min((1.0, *_MULTIPLIERS), key=lambda multiplier: abs(excess + math.log(multiplier)))


def advice_for(rows: pl.DataFrame, kind: str, wrong: int) -> str:
    """What to do about a file in which `wrong` figures lie outside the range of their kind."""
    size = rows.select(pl.col("value").abs().median()).item()
    if kind == "selection":
        return "If the factors are per cent, set `multiplier` to 0.01" if size > 5 else "Correct the cell"
    if kind == "improvements":
        return _advice_for_a_scale(rows, wrong)
    if are_survivors(rows):
        return "The figures fall with age as survivors do: set `holds: survivors`"
    unit = unit_of_rates(rows)
    if unit == 1:
        return "The other figures look like rates, so correct the cell"
    if unit is not None:
        written = np.format_float_positional(unit)
        return (
            f"The figures look like rates per {round(1 / unit):,}: if they are, set `multiplier: {written}`"
        )
    if rows["age"].n_unique() < 10:
        return "If the figures are per hundred or per thousand, set `multiplier` to 0.01 or 0.001"
    return (
        "The figures do not rise with age as death rates do, so no multiplier will make them rates; they may be "
        "factors or expectations of life. Name the table, or the column, of the rates themselves"
    )


def _advice_for_a_scale(rows: pl.DataFrame, wrong: int) -> str:
    value = pl.col("value")
    if rows.select(value.is_between(0.5, 1.1).mean() > 0.9, most=value.max() > 0.9).row(0) == (True, True):
        return (
            "If the figures are per cent, set `multiplier` to 0.01; if they are factors by which q is multiplied, "
            "give one less each factor instead"
        )
    if wrong < rows.height / 20 and rows.select(value.abs().median() < 0.06).item():
        return "The other figures look like a scale, so correct the cell, or leave its age out with `labels`"
    return "If the figures are per cent, set `multiplier` to 0.01"
