"""Actual against expected deaths on a reference table, with intervals and credibility."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from ..arrays import Floats
from ..errors import InputError
from ..lives import Lives
from ..table import MortalityTable
from .tally import ACTUAL, ACTUAL_AMOUNT, EXPECTED, EXPECTED_AMOUNT, EXPECTED_SQUARE, Tally, on_table, tally

AGE_BAND = 5
LONG_DURATION = 5


def poisson_interval(deaths: Floats) -> tuple[Floats, Floats]:
    """Garwood's exact 95% interval for the mean of a count, which need not be whole."""
    lower = np.where(deaths > 0, special.gammaincinv(np.maximum(deaths, 1e-300), 0.025), 0.0)
    return lower, special.gammaincinv(deaths + 1, 0.975)


def full_credibility(tolerance: float = 0.05, probability: float = 0.9) -> float:
    """The deaths at which a ratio is within `tolerance` of its true value with this probability."""
    return float((special.ndtri((1 + probability) / 2) / tolerance) ** 2)


def buhlmann_straub(ratios: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each level's credibility and estimate. A ratio's own variance is Poisson: its mean over its weight."""
    total = weights.sum()
    mean = weights @ ratios / total
    between = (weights @ (ratios - mean) ** 2 - (len(ratios) - 1) * mean) / (
        total - weights @ weights / total
    )
    if not between > 0:
        return np.zeros_like(ratios), np.full_like(ratios, mean)
    credibility = weights / (weights + mean / between)
    return credibility, credibility * ratios + (1 - credibility) * (credibility @ ratios) / credibility.sum()


def actual_to_expected(
    lives: Lives,
    table: MortalityTable | Mapping[str, MortalityTable],
    *,
    by: Sequence[str] = (),
    year: int | None = None,
    tolerance: float = 0.05,
    probability: float = 0.9,
) -> pl.DataFrame:
    """Ratios on a table, or on one for each sex: in all, and by age band, year, duration and the factors `by`.

    Columns: factor, level, sex (null for both), basis (`lives` or `amounts`), deaths, actual, expected, ratio,
    its 95% interval (lower, upper), limited fluctuation's credibility and credible_ratio (towards the table),
    and buhlmann_straub with buhlmann_straub_ratio (towards the factor's other levels).
    """

    def table_of(sex: str | None) -> MortalityTable:
        found = table if isinstance(table, MortalityTable) else table.get(sex or "")
        if found is None or (sex and found.sex not in (None, sex)):
            raise InputError(f"There is no table for the sex {sex!r}. Give one for each sex, by name.")
        return found

    counted = tally(lives, lambda sex, own: on_table(table_of(sex), own, year))
    standard = full_credibility(tolerance, probability)
    frames = []
    for factor in dict.fromkeys(["all", *lives.clocks, *(name for name in by if name != "sex")]):
        labels, sums = _grouped(counted, factor)
        sexes = list(zip(counted.sexes, np.moveaxis(sums, 1, 0), strict=True))
        for sex, part in [(None, sums.sum(axis=1)), *(pair for pair in sexes if pair[0])]:
            for basis in ("lives", "amounts") if lives.has("amount") else ("lives",):
                keys = {
                    "factor": factor,
                    "level": labels,
                    "sex": pl.Series([sex] * len(labels), dtype=pl.String),
                }
                frames.append(_ratios(keys | {"basis": basis}, part, standard))
    return pl.concat(frames)


def _grouped(counted: Tally, factor: str) -> tuple[list[str], Floats]:
    labels, sums = counted.by("age" if factor == "all" else factor)
    if factor == "all":
        labels = ["all"] * len(labels)
    elif factor == "age":
        ends = [(age // AGE_BAND * AGE_BAND, age // AGE_BAND * AGE_BAND + AGE_BAND - 1) for age in labels]
        labels = [f"{max(low, labels[0])}-{min(high, labels[-1])}" for low, high in ends]
    elif factor == "duration":
        labels = [years if years < LONG_DURATION else f"{LONG_DURATION}+" for years in labels]
    names = list(dict.fromkeys(labels))
    return list(map(str, names)), np.add.reduceat(sums, [labels.index(name) for name in names], axis=2)


def _ratios(keys: dict[str, Any], sums: Floats, standard: float) -> pl.DataFrame:
    columns = (
        [ACTUAL, EXPECTED, EXPECTED]
        if keys["basis"] == "lives"
        else [ACTUAL_AMOUNT, EXPECTED_AMOUNT, EXPECTED_SQUARE]
    )
    # Deaths where the table expects none have no ratio, but are still listed.
    listed, known = (sums[columns[1]] > 0) | (sums[columns[0]] > 0), sums[columns[1]] > 0
    actual, expected, square = sums[columns][:, known]
    # Unequal amounts scatter as a smaller number of equal ones would.
    weight, ratio = expected**2 / square, actual / expected
    lower, upper = poisson_interval(ratio * weight)
    credibility = np.minimum(np.sqrt(ratio * weight / standard), 1)
    pooled = buhlmann_straub(ratio, weight) if len(ratio) > 1 else (ratio * np.nan, ratio * np.nan)
    figures = {
        "ratio": ratio,
        "lower": lower / weight,
        "upper": upper / weight,
        "credibility": credibility,
        "credible_ratio": 1 + credibility * (ratio - 1),
        "buhlmann_straub": pooled[0],
        "buhlmann_straub_ratio": pooled[1],
    }
    spread = np.full((len(figures), len(known)), np.nan)
    spread[:, known] = list(figures.values())
    counts = {
        "deaths": sums[ACTUAL].round().astype(np.int64),
        "actual": sums[columns[0]],
        "expected": sums[columns[1]],
    }
    return pl.DataFrame(keys | counts | dict(zip(figures, spread, strict=True))).filter(listed).fill_nan(None)
