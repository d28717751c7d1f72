"""Say which ages have too few deaths, when a fit fails."""

from __future__ import annotations

import numpy as np

from ..arrays import Bools, Floats
from ..experience import Experience

# An age with deaths in a smaller share of its years says next to nothing of its own trend.
ENOUGH_YEARS = 0.5
MOST_RANGES = 6


def sparse_ages(experience: Experience, weights: Floats) -> list[str]:
    """Sentences on the ages that have no deaths in most years, and on what to try. None if there are no such ages."""
    used = weights > 0
    years_with_deaths = (used & (experience.deaths > 0)).sum(axis=1)
    sparse = used.any(axis=1) & (years_with_deaths < ENOUGH_YEARS * used.sum(axis=1))
    if not sparse.any():
        return []
    deaths = np.where(used, experience.deaths, 0)[sparse].sum()
    ranges = [_subset(experience, run).age_range for run in _runs(sparse)]
    listed = ", ".join(ranges[:MOST_RANGES]) + (" and others" if len(ranges) > MOST_RANGES else "")
    finding = (
        f"The data is sparse at age{'s' * int(sparse.sum() > 1)} {listed}: most years have no deaths there "
        f"({deaths:,.0f} in {used[sparse].sum():,} cells), too few to give each age a trend of its own."
    )
    tries = ["a model that is smooth across ages, such as `pspline`", "the counts in wider age groups"]
    if dense := _runs(~sparse):
        longest = _subset(experience, max(dense, key=lambda run: run[1] - run[0]))
        first, _, last = longest.age_range.rstrip("+").partition("-")
        tries.insert(0, f"`ages: [{first}, {last or longest.ages[-1]}]`")
    return [finding, f"Try {', or '.join(tries)}."]


def _runs(flags: Bools) -> list[tuple[int, int]]:
    """The first and the last place of each run of true values."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], flags, [0]])))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))


def _subset(experience: Experience, run: tuple[int, int]) -> Experience:
    return experience.subset(ages=(experience.ages[run[0]], experience.ages[run[1]]))
