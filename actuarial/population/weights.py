"""Weights of cells: by year, by year of birth, by block of ages and years, and for thin cohorts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..experience import Experience

Block = tuple[tuple[int, int], tuple[int, int], float]


def birth_years(ages: Ints, years: Ints) -> Ints:
    """Year less age, for each cell."""
    return years[None, :] - ages[:, None]


def cell_weights(
    experience: Experience,
    *,
    years: Mapping[int, float] | None = None,
    cohorts: Mapping[int, float] | None = None,
    cells: Iterable[Block] = (),
    clip_cohorts: int = 0,
) -> Floats:
    """Weights by age and year: the product of all that apply to a cell, and 1 where none does.

    `cells` holds (ages, years, weight) with inclusive ranges. `clip_cohorts` gives weight 0 to that many
    of the oldest and of the youngest cohorts in the years with weight.

    Args:
        experience: The cells to be weighted.
        years: A weight for each of some calendar years.
        cohorts: A weight for each of some years of birth.
        cells: Blocks of (ages, years, weight).
        clip_cohorts: How many cohorts at each end get weight 0.

    Examples:
        >>> from graduant.actuarial import cell_weights, synthetic_experience
        >>> cell_weights(synthetic_experience(), years={2019: 0.25})[0, -2:].tolist()
        [1.0, 0.25]
    """
    if (cohorts or clip_cohorts) and experience.grouped:
        raise InputError(
            "Age groups mix their cohorts. Remove the cohorts' weights, or split them with `ungroup`."
        )
    born = birth_years(experience.ages, experience.years)
    age, year = np.meshgrid(experience.ages, experience.years, indexing="ij")
    chosen = [(f"the year {t}", year == t, weight) for t, weight in (years or {}).items()]
    chosen += [(f"the cohort {c}", born == c, weight) for c, weight in (cohorts or {}).items()]
    chosen += [
        (f"ages {x0}-{x1} in {t0}-{t1}", (age >= x0) & (age <= x1) & (year >= t0) & (year <= t1), weight)
        for (x0, x1), (t0, t1), weight in cells
    ]
    weights = np.ones(born.shape)
    for what, where, weight in chosen:
        if not where.any():
            raise InputError(
                f"A weight is given for {what}, outside the fitted ages {age.min()}-{age.max()} and years "
                f"{year.min()}-{year.max()}. Remove the weight, or widen the range."
            )
        weights[where] *= weight
    return clipped(weights, clip_cohorts)


def clipped(weights: Floats, count: int) -> Floats:
    """Without this many of the oldest and of the youngest cohorts that the years with weight hold."""
    ages = len(weights)
    seen = np.flatnonzero(weights.any(axis=0))
    if not (count and seen.size):
        return weights
    born = birth_years(np.arange(ages), np.arange(weights.shape[1]))
    return weights * ((born >= seen[0] - ages + 1 + count) & (born <= seen[-1] - count))


def year_weights(weights: Floats) -> Floats:
    """How much each year counts in a time series: the greatest weight among its cells."""
    return weights.max(axis=0)


def cohort_weights(weights: Floats) -> Floats:
    """How much each cohort counts in a time series, oldest first: the greatest weight among its cells."""
    ages, years = weights.shape
    result = np.zeros(ages + years - 1)
    np.maximum.at(result, birth_years(np.arange(ages), np.arange(years)) + ages - 1, weights)
    return result
