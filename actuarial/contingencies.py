"""Annuity and assurance values along paths of yearly hazards.

The last axis of `mu` runs over the years of a life, so one call values many lives or simulations.
The hazard is constant within a year, and an infinite one ends the life at the start of its year.
"""

from __future__ import annotations

from typing import Literal

import numpy as np

from .arrays import Floats
from .errors import InputError
from .interest import Interest, discount

Timing = Literal["advance", "arrears", "continuous"]


def survival(mu: Floats) -> Floats:
    """The probability of being alive after 0, 1, ... n years."""
    alive = np.ones((*mu.shape[:-1], mu.shape[-1] + 1))
    np.exp(-np.cumsum(mu, axis=-1), out=alive[..., 1:])
    return alive


def time_lived(force: Floats) -> Floats:
    """The integral of exp(-force s) over one year."""
    return np.divide(-np.expm1(-force), force, out=np.ones(force.shape), where=force != 0)


def annuity_value(
    mu: Floats,
    interest: Interest,
    *,
    timing: Timing = "continuous",
    frequency: int = 1,
    deferred: int = 0,
    escalation: float = 0.0,
) -> Floats:
    """1 a year for as long as the path runs, rising by `escalation` on each anniversary of its start."""
    if timing not in ("advance", "arrears", "continuous"):
        raise InputError(f"An annuity's timing is 'advance', 'arrears' or 'continuous', not {timing!r}.")
    if frequency < 1 or frequency % 1 or deferred < 0 or deferred % 1:
        raise InputError("An annuity needs a whole number of payments a year, and of years deferred.")
    if timing == "continuous" and frequency != 1:
        raise InputError("A continuous annuity has no frequency. Set its timing to 'advance' or 'arrears'.")
    years = np.arange(mu.shape[-1])
    yearly = survival(mu)[..., :-1] * np.where(years >= deferred, (1 + escalation) ** (years - deferred), 0)
    if timing == "continuous":
        start, force = _yearly_interest(interest, len(years))
        return (yearly * start * time_lived(mu + force)).sum(axis=-1)
    within = (np.arange(frequency) + (timing == "arrears")) / frequency
    paid = np.exp(-mu)[..., None] ** within * discount(interest, years[:, None] + within)
    return (yearly * paid.mean(axis=-1)).sum(axis=-1)


def assurance_value(
    mu: Floats, interest: Interest, *, immediate: bool = False, endowment: bool = False
) -> Floats:
    """1 on death within the path, at the end of that year or at once; an endowment also pays survivors."""
    alive = survival(mu)
    factors = discount(interest, np.arange(mu.shape[-1] + 1))
    if immediate:
        start, force = _yearly_interest(interest, mu.shape[-1])
        yearly = start * np.multiply(mu, time_lived(mu + force), out=np.ones(mu.shape), where=np.isfinite(mu))
    else:
        yearly = factors[1:] * -np.expm1(-mu)
    return (alive[..., :-1] * yearly).sum(axis=-1) + endowment * alive[..., -1] * factors[-1]


def _yearly_interest(interest: Interest, years: int) -> tuple[Floats, Floats]:
    """Each year's opening discount factor and its force of interest."""
    factors = discount(interest, np.arange(years + 1))
    return factors[:-1], -np.diff(np.log(factors))
