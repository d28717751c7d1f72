"""Actual against expected deaths on a reference table, with intervals and credibility."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from scipy import special

from ..arrays import Floats, as_polars
from ..errors import InputError
from ..lives import Lives
from ..studies.cells import life_cells
from ..studies.expected import MEASURES, on_table, with_expected
from ..studies.levels import Dimension, Levels, name_of
from ..studies.results import ActualToExpected
from ..table import MortalityTable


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
    by: Sequence[Dimension] = (),
    year: int | None = None,
    tolerance: float = 0.05,
    probability: float = 0.9,
) -> ActualToExpected:
    """Ratios on a table, or on one for each sex: in all, and by age band, year, duration and the factors `by`.

    An entry of `by` may be a pair, as in `("smoker", "policy_year")`.

    Columns: factor, level, sex (null for both), basis (`lives` or `amounts`), deaths, actual, expected, ratio,
    its 95% interval (lower, upper), limited fluctuation's credibility and credible_ratio (towards the table),
    buhlmann_straub with buhlmann_straub_ratio (towards the factor's other levels), and exposure.

    Args:
        lives: The spells.
        table: One table, or one for each sex by name.
        by: Further factors, or pairs of them.
        year: Take this year's rates for every spell.
        tolerance: Full credibility puts a ratio within this share of its true value...
        probability: ...with this probability.

    Returns:
        A polars frame with `plot()`.

    Examples:
        >>> from graduant.actuarial import actual_to_expected, synthetic_lives, synthetic_table
        >>> tables = {sex: synthetic_table(sex) for sex in ("male", "female")}
        >>> whole = actual_to_expected(synthetic_lives(), tables).row(0, named=True)
        >>> whole["factor"], whole["basis"], whole["lower"] < 1 < whole["upper"]
        ('all', 'lives', True)
    """

    def table_of(sex: str | None) -> MortalityTable:
        found = table if isinstance(table, MortalityTable) else table.get(sex or "")
        if found is None or (sex and found.sex not in (None, sex)):
            raise InputError(f"There is no table for the sex {sex!r}. Give one for each sex, by name.")
        return found

    named = dict.fromkeys(name for each in by for name in ([each] if isinstance(each, str) else each))
    derived = ("sex", *lives.clocks, *(() if lives.has("policy_year") else ("policy_year",)))
    factors = [name for name in named if name not in derived]
    sexes = pl.lit(None, pl.String)
    if lives.has("sex"):
        names, codes = lives.levels("sex")
        sexes = pl.Series(names).gather(codes)
    classes = as_polars(lives.frame, factors).with_columns(sex=sexes).select("sex", *factors)
    parts = life_cells(lives, classes).partition_by("sex", as_dict=True)
    tables = {key: table_of(parts[key]["sex"][0]) for key in parts}
    cells = pl.concat(with_expected(parts[key], on_table(tables[key], year)) for key in parts)
    levels = Levels(select_period=max(map(select_period, tables.values())))
    return ActualToExpected(ratios_of(cells, by, levels, full_credibility(tolerance, probability)))


def select_period(table: MortalityTable) -> int:
    return 0 if table.select_mu is None else table.select_mu.shape[2]


def ratios_of(
    cells: pl.DataFrame,
    by: Sequence[Dimension] = (),
    levels: Levels | None = None,
    standard: float | None = None,
) -> pl.DataFrame:
    """The rows of `actual_to_expected` for cells with expected deaths. `standard` deaths are fully credible."""
    levels = levels or Levels()
    standard = standard or full_credibility()
    clocks = [clock for clock in ("age", "year", "duration") if clock in cells.columns]
    bases = [basis for basis, columns in MEASURES.items() if columns[0] in cells.columns]
    columns = {name: cells[name].to_numpy() for basis in bases for name in MEASURES[basis]}
    sexes, sex_of = levels.of(cells, "sex")
    frames = []
    for dimension in dict.fromkeys(["all", *clocks, *(each for each in by if each != "sex")]):
        names, level_of = levels.of(cells, dimension)
        place = sex_of * len(names) + level_of
        shape = (len(sexes), len(names))
        sums = {
            name: np.bincount(place, values, shape[0] * shape[1]).reshape(shape)
            for name, values in columns.items()
        }
        parts: dict[str | None, dict[str, Floats]] = {None: {name: sums[name].sum(axis=0) for name in sums}}
        if cells["sex"].null_count() < cells.height:
            parts |= {sex: {name: sums[name][row] for name in sums} for row, sex in enumerate(sexes)}
        frames += [
            _ratios(name_of(dimension), names, sex, basis, part, standard)
            for sex, part in parts.items()
            for basis in bases
        ]
    return pl.concat(frames)


def _ratios(
    factor: str, levels: list[str], sex: str | None, basis: str, sums: Mapping[str, Floats], standard: float
) -> pl.DataFrame:
    actual, expected, variance, exposure = (sums[name] for name in MEASURES[basis])
    known = expected > 0
    figures = _figures(actual[known], expected[known], variance[known], standard)
    spread = np.full((len(figures), len(known)), np.nan)
    spread[:, known] = list(figures.values())
    rows = {
        "factor": factor,
        "level": levels,
        "sex": pl.Series([sex] * len(levels), dtype=pl.String),
        "basis": basis,
        "deaths": sums["deaths"].round().astype(np.int64),
        "actual": actual,
        "expected": expected,
        **dict(zip(figures, spread, strict=True)),
        "exposure": exposure,
    }
    # Deaths where the table expects none have no ratio, but are still listed.
    return pl.DataFrame(rows).filter(known | (actual > 0)).fill_nan(None)


def _figures(actual: Floats, expected: Floats, variance: Floats, standard: float) -> dict[str, Floats]:
    ratio = actual / expected
    # The effective count: unequal amounts scatter as a smaller number of equal ones would.
    weight = expected**2 / variance
    lower, upper = poisson_interval(ratio * weight)
    credibility = np.minimum(np.sqrt(ratio * weight / standard), 1)
    pooled = buhlmann_straub(ratio, weight) if len(ratio) > 1 else (ratio * np.nan, ratio * np.nan)
    return {
        "ratio": ratio,
        "lower": lower / weight,
        "upper": upper / weight,
        "credibility": credibility,
        "credible_ratio": 1 + credibility * (ratio - 1),
        "buhlmann_straub": pooled[0],
        "buhlmann_straub_ratio": pooled[1],
    }
