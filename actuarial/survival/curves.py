"""Survival curves and hazards that assume no model, on the scale of age, with risk sets (entry, exit]."""

from __future__ import annotations

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints, marks_passed
from ..errors import InputError
from ..lives import INSTANT, Lives
from .fit import Z95

ENOUGH_AT_RISK = 30
FEWEST_NEARBY = 5
BINS_A_YEAR = 20


class RiskSets:
    """Sums over the spells at risk at each of some sorted ages."""

    def __init__(self, lives: Lives, ages: Floats) -> None:
        self.joins, self.leaves = (marks_passed(ages, ends) for ends in (lives.entry, lives.exit))
        self.size = len(ages)

    def total(self, weights: Floats | None = None) -> Floats:
        arrive, depart = (np.bincount(at, weights, self.size + 1) for at in (self.joins, self.leaves))
        # Summed from the old end, so that the small risk sets there are not differences of large numbers.
        return np.cumsum((depart - arrive)[:0:-1], dtype=float)[::-1]

    def accrued(self, steps: Floats) -> Floats:
        """For each spell, the sum of `steps` over the ages at which it is at risk."""
        running = np.append(0, np.cumsum(steps))
        return running[self.leaves] - running[self.joins]


def _weighted(lives: Lives, amounts: bool) -> tuple[Lives, Floats | None]:
    if not amounts:
        return lives, None
    if not lives.amount.any():
        raise InputError("No spell has an amount above zero, so there is nothing to weight by.")
    kept = lives if lives.amount.all() else Lives(lives.frame.filter(lives.amount > 0))
    return kept, kept.amount


def starting_age(lives: Lives) -> int:
    """The first whole age with enough lives at risk that one early death cannot drag a whole curve down."""
    ages = np.arange(lives.ages[0], lives.ages[1] + 1)
    at_risk = RiskSets(lives, ages.astype(float) + INSTANT).total()
    return int(ages[np.argmax(at_risk >= min(ENOUGH_AT_RISK, at_risk.max() / 2))])


def survival_curve(
    lives: Lives, *, from_age: float | None = None, ages: ArrayLike | None = None, amounts: bool = False
) -> pl.DataFrame:
    """Survival from `from_age`, at each age of death or at the given `ages`, by lives or weighted by amounts.

    Columns: age, at_risk (lives), kaplan_meier, its Greenwood standard_error and log-log 95% interval (lower,
    upper), nelson_aalen, nelson_aalen_error and fleming_harrington. Ages that nobody reached have no row.

    Args:
        lives: The spells.
        from_age: The age at which survival is 1.
        ages: Where to estimate it.
        amounts: Weight each life by its amount.

    Examples:
        >>> from graduant.actuarial import survival_curve, synthetic_lives
        >>> round(survival_curve(synthetic_lives(), from_age=65, ages=[85])["kaplan_meier"][0], 1)
        0.6
    """
    lives, weights = _weighted(lives, amounts)
    from_age = starting_age(lives) if from_age is None else from_age
    dead = lives.died & (lives.exit > from_age)
    times, tie = np.unique(lives.exit[dead], return_inverse=True)
    sets = RiskSets(lives, times)
    at_risk = squares = sets.total()
    dying = np.bincount(tie, minlength=len(times))
    everyone = dying == at_risk
    if weights is not None:
        at_risk = sets.total(weights)
        squares = sets.total(weights**2)
        dying = np.bincount(tie, weights[dead], len(times))
    rate = np.where(everyone, 1, np.minimum(dying / at_risk, 1))
    # Unequal weights count as this many equal lives (Xie and Liu); with equal ones it is the number at risk.
    size = at_risk**2 / squares
    wanted = times if ages is None else np.unique(np.asarray(ages, dtype=float))
    wanted = wanted[(wanted >= from_age) & (wanted <= lives.exit.max())]
    step = np.searchsorted(times, wanted, "right")
    with np.errstate(all="ignore"):
        steps = (np.log1p(-rate), rate / (size * (1 - rate)), rate, rate / size)
        log_survival, greenwood, hazard, variance = (np.append(0, np.cumsum(s))[step] for s in steps)
        survival = np.exp(log_survival)
        spread = np.exp(Z95 * np.sqrt(greenwood) / np.where(log_survival < 0, -log_survival, 1))
        columns = {
            "age": wanted,
            "at_risk": RiskSets(lives, np.maximum(wanted, from_age + INSTANT)).total(),
            "kaplan_meier": survival,
            "standard_error": survival * np.sqrt(greenwood),
            "lower": survival**spread,
            "upper": survival ** (1 / spread),
            "nelson_aalen": hazard,
            "nelson_aalen_error": np.sqrt(variance),
            "fleming_harrington": np.exp(-hazard),
        }
    return pl.DataFrame(columns).fill_nan(None)


def smoothed_hazard(
    lives: Lives, *, bandwidth: float = 3.0, ages: ArrayLike | None = None, amounts: bool = False
) -> pl.DataFrame:
    """The hazard at exact ages, by default the whole ones: age, hazard, and a 95% interval (lower, upper).

    A straight line in log mu is fitted about each age, with Epanechnikov weights. Unlike a plain average it has
    no bias at the ends of the data. Ages with under five deaths within the bandwidth have no row.

    Args:
        lives: The spells.
        bandwidth: The years of age on either side that count.
        ages: Where to estimate it.
        amounts: Weight each life by its amount.

    Examples:
        >>> from graduant.actuarial import smoothed_hazard, synthetic_lives
        >>> round(smoothed_hazard(synthetic_lives(), ages=[80])["hazard"][0], 2)
        0.04
    """
    if not bandwidth >= 2 / BINS_A_YEAR:
        raise InputError(f"The bandwidth must be at least {2 / BINS_A_YEAR:g} years.")
    lives, weights = _weighted(lives, amounts)
    youngest, oldest = lives.ages
    wanted = np.arange(youngest, oldest + 2.0) if ages is None else np.unique(np.asarray(ages, dtype=float))
    wanted = wanted[(wanted >= youngest) & (wanted <= oldest + 1)]
    edges = np.arange(youngest * BINS_A_YEAR, (oldest + 1) * BINS_A_YEAR + 1) / BINS_A_YEAR
    sets = RiskSets(lives, edges)
    exposure = squares = _exposure(lives, sets, edges, weights)
    dead = lives.dead
    # A death on an edge belongs to the bin that it ends.
    last_edge = sets.leaves[dead] - 1
    bins = np.clip(last_edge - (lives.exit[dead] == edges[last_edge]), 0, len(exposure) - 1)
    deaths = counts = np.bincount(bins, minlength=len(exposure))
    if weights is not None:
        squares = _exposure(lives, sets, edges, weights**2)
        deaths = np.bincount(bins, weights[dead], len(exposure))
    offsets = (edges[:-1] + edges[1:]) / 2 - wanted[:, None]
    enough = (np.abs(offsets) < bandwidth) @ counts >= FEWEST_NEARBY
    wanted = wanted[enough]
    offsets = np.clip(offsets[enough], -bandwidth, bandwidth)
    kernel = 1 - (offsets / bandwidth) ** 2
    balance = (kernel * offsets) @ deaths / (kernel @ deaths)
    # The slope at which expected deaths have the same mean age as actual ones, by bisection.
    slope = np.zeros((len(wanted), 1))
    reach = 2 / bandwidth
    for _ in range(30):
        slope -= (
            reach
            * np.sign((kernel * np.exp(slope * offsets) * (offsets - balance[:, None])) @ exposure)[:, None]
        )
        reach /= 2
    tilt = np.exp(slope * offsets)
    hazard = kernel @ deaths / ((kernel * tilt) @ exposure)
    local = hazard[:, None] * tilt
    m0, m1, m2 = (((kernel * local * offsets**power) @ exposure)[:, None] for power in range(3))
    with np.errstate(all="ignore"):
        influence = kernel * (m2 - m1 * offsets) / (m0 * m2 - m1**2)
        spread = np.exp(Z95 * np.sqrt((influence**2 * local) @ squares))
    frame = pl.DataFrame(
        {"age": wanted, "hazard": hazard, "lower": hazard / spread, "upper": hazard * spread}
    )
    return frame.filter(spread < 1e3)


def _exposure(lives: Lives, sets: RiskSets, edges: Floats, weights: Floats | None) -> Floats:
    """Weighted years lived between consecutive edges, which are the ages of the risk sets."""

    def beyond(passed: Ints, ages: Floats) -> Floats:
        mass, moment = (
            np.cumsum(np.bincount(passed, w, len(edges) + 1)[:0:-1])[::-1]
            for w in (weights, ages if weights is None else weights * ages)
        )
        return moment - edges * mass

    return np.maximum(-np.diff(beyond(sets.leaves, lives.exit) - beyond(sets.joins, lives.entry)), 0)
