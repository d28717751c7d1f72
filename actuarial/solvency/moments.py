"""The exact moments of what each life's policies come to, over one year and over the run-off.

Given when the member dies, the spouse's death and each policy's lapse are independent, so their cumulants add up.
"""

from __future__ import annotations

from math import comb

import numpy as np

from ..arrays import Floats, Ints
from .lifetimes import MONTHS
from .outcomes import Outcomes, first_rows

ORDERS = (1, 2, 3, 4)


def central_moments(outcomes: Outcomes) -> Floats:
    """The second, third and fourth, by life, horizon and order. A life's policies must share a member and a spouse."""
    firsts = np.array(first_rows(outcomes.life)[:-1])
    member = outcomes.member[firsts]
    # A policy without a spouse has one who never dies.
    spouse = None if outcomes.spouse is None else np.minimum.reduceat(outcomes.spouse, firsts)
    return np.stack([horizon(outcomes, firsts, member, spouse) for horizon in (_one_year, _run_off)], axis=1)


def _one_year(outcomes: Outcomes, firsts: Ints, member: Floats, spouse: Floats | None) -> Floats:
    values = outcomes.after_a_year()
    chances = _last_dates(member[:, : MONTHS + 1])
    dates = np.arange(MONTHS + 1)
    if spouse is None:
        values = values[..., -1]
    else:
        values = values.reshape(len(values), -1)
        chances = (chances[..., None] * _last_dates(spouse[:, None, : MONTHS + 1])).reshape(len(firsts), -1)
        dates = dates.repeat(MONTHS + 1)
    return _mixed(chances, _with_lapses(outcomes, firsts, values, dates))


def _run_off(outcomes: Outcomes, firsts: Ints, member: Floats, spouse: Floats | None) -> Floats:
    cumulants = _with_lapses(outcomes, firsts, outcomes.paid, np.arange(outcomes.width))
    if spouse is not None:
        widowed = _widowed(np.add.reduceat(outcomes.pension * outcomes.share[:, None], firsts), spouse)
        widowed[: len(cumulants)] += cumulants
        cumulants = widowed
    return _mixed(_last_dates(member), cumulants)


def _last_dates(survival: Floats) -> Floats:
    """The chance that each date is the last one alive, or in force. The final date takes all later ones."""
    return -np.diff(survival, append=0)


def _with_lapses(outcomes: Outcomes, firsts: Ints, values: Floats, dates: Ints) -> Floats:
    """Cumulants by order, life and state; only the first if nothing lapses.

    In each state the member was last alive on one of `dates`, and a policy that has not lapsed comes to its `values`.
    """
    if outcomes.in_force is None or outcomes.running is None:
        cumulants = values[None]
    else:
        in_force = outcomes.in_force[:, : dates[-1] + 1]
        lapsed = _last_dates(in_force)
        kept = in_force[:, dates]
        raw = []
        for _ in ORDERS:
            lapsed = lapsed * outcomes.running[:, : dates[-1] + 1]
            kept = kept * values
            raw.append((np.cumsum(lapsed, axis=1) - lapsed)[:, dates] + kept)
        cumulants = _cumulants(*raw)
    return cumulants if len(firsts) == len(values) else np.add.reduceat(cumulants, firsts, axis=1)


def _widowed(pension: Floats, spouse: Floats) -> Floats:
    """Cumulants of the payments to a spouse, by order, life and the member's last date. `pension` adds them up."""
    weighted = _last_dates(spouse)
    later = []
    powers = [np.ones(pension.shape)]
    for _ in (0, *ORDERS):
        later.append(np.cumsum(weighted[:, ::-1], axis=1)[:, ::-1])
        powers.append(powers[-1] * -pension)
        weighted = weighted * pension
    raw = [np.sum([comb(n, k) * later[k] * powers[n - k] for k in range(n + 1)], axis=0) for n in ORDERS]
    return _cumulants(*raw)


def _cumulants(mean: Floats, second: Floats, third: Floats, fourth: Floats) -> Floats:
    """From the moments about zero."""
    square = mean * mean
    variance = second - square
    skew = third - mean * (3 * variance + square)
    tails = fourth - 4 * mean * skew - 3 * variance * variance - square * (6 * variance + square)
    return np.stack([mean, variance, skew, tails])


def _mixed(chances: Floats, cumulants: Floats) -> Floats:
    """Central moments by life and order, from the chance of each state and the cumulants in it."""
    gap = cumulants[0] - np.vecdot(chances, cumulants[0])[:, None]
    square = gap * gap
    moments = [square, square * gap, square * square]
    if len(cumulants) > 1:
        _, variance, skew, tails = cumulants
        moments[0] = square + variance
        moments[1] += 3 * variance * gap + skew
        moments[2] += variance * (6 * square + 3 * variance) + 4 * skew * gap + tails
    return np.column_stack([np.vecdot(chances, moment) for moment in moments])
