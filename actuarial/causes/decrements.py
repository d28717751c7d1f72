"""Competing risks: crude, net and cause-deleted probabilities, and multiple-decrement tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import FitError, InputError
from .rates import CauseRates, survivors

Assumption = Literal["constant", "uniform"]


def dependent_rates(independent: ArrayLike, assumption: Assumption = "constant") -> Floats:
    """Probabilities of leaving by each decrement (the last axis) when all act, from those of each acting alone.

    Within the interval either the hazards are constant, or each decrement alone is uniform.

    Args:
        independent: The probability of each decrement acting alone.
        assumption: `constant` or `uniform`.

    Examples:
        >>> from graduant.actuarial import dependent_rates
        >>> dependent_rates([0.01, 0.10], "uniform").round(4).tolist()
        [0.0095, 0.0995]
    """
    alone = _probabilities(independent, assumption)
    if assumption == "uniform":
        return alone * _uniform_exposure(alone)
    certain = alone == 1
    if (certain.sum(axis=-1) > 1).any():
        raise InputError("With constant hazards, at most one decrement of an interval can be certain.")
    hazards = np.where(certain.any(axis=-1, keepdims=True), certain, -np.log1p(-np.where(certain, 0, alone)))
    return (1 - (1 - alone).prod(axis=-1, keepdims=True)) * _shares(hazards)


def independent_rates(dependent: ArrayLike, assumption: Assumption = "constant") -> Floats:
    """The inverse of `dependent_rates`.

    Args:
        dependent: The probability of leaving by each decrement (the last axis) when all act.
        assumption: `constant` or `uniform`.

    Examples:
        >>> from graduant.actuarial import independent_rates
        >>> independent_rates([0.0095, 0.0995], "uniform").round(4).tolist()
        [0.01, 0.1]
    """
    together = _probabilities(dependent, assumption)
    total = together.sum(axis=-1, keepdims=True)
    if (total > 1 + 1e-12).any():
        raise InputError(f"Dependent rates cannot add to more than 1, but these add to {np.nanmax(total):g}.")
    if assumption == "constant":
        return _acting(np.minimum(total, 1), _shares(together))
    # Each round can only raise the rates, and none passes the solution.
    alone = together
    for _ in range(10_000):
        alone, before = np.minimum(together / _uniform_exposure(alone), 1), alone
        if not (np.abs(alone - before) > 1e-15).any():
            return alone
    raise FitError(
        "Uniform independent rates did not settle, as nearly everyone leaves. Use constant hazards."
    )


def decrement_table(
    rates: CauseRates,
    *,
    remove: Sequence[str] = (),
    assumption: Assumption = "constant",
    radix: float = 100_000,
) -> pl.DataFrame:
    """A multiple-decrement table, one row for each stratum, age group and cause.

    `crude` is the probability of dying of the cause in the group, `net` the same if it acted alone, and
    `deleted` that of dying at all if it did not act. `partial_crude` is `crude` with the causes in `remove`
    gone. Of `l` lives that enter the group, `d` die of the cause in it, and a share `eventual` in it or later.
    """
    crude = rates.crude
    closed = rates.closed
    causes = np.arange(len(rates.causes))
    net = np.full(rates.shape, np.nan)
    net[:, closed] = independent_rates(crude[:, closed], assumption)
    deleted = np.stack([1 - (1 - net[..., causes != cause]).prod(axis=-1) for cause in causes], axis=-1)
    eventual = crude.copy()
    for group in range(len(rates.ages) - 2, -1, -1):
        eventual[:, group] += (1 - crude[:, group].sum(axis=-1, keepdims=True)) * eventual[:, group + 1]
    alive = radix * survivors(rates.q)[..., None]
    columns = {"m": rates.m, "crude": crude, "net": net, "deleted": deleted}
    if remove:
        kept = ~np.isin(causes, [rates.cause_at(cause) for cause in remove])
        partial = _shares(rates.m * kept)
        if assumption == "constant":
            left = (rates.shares * kept).sum(axis=-1, keepdims=True)
            partial[:, closed] *= _acting(rates.q[..., None], left)[:, closed]
        else:
            partial[:, closed] = dependent_rates(net[:, closed] * kept, assumption)
        columns["partial_crude"] = partial
    return rates.rows(**columns, l=alive, d=alive * crude, eventual=eventual)


def _acting(q: Floats, share: Floats) -> Floats:
    """1 - p^share: the probability of leaving if only that share of the hazard acts."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(share == 0, 0, -np.expm1(share * np.log1p(-q)))


def _shares(parts: Floats) -> Floats:
    total = parts.sum(axis=-1, keepdims=True)
    return np.divide(parts, total, out=np.zeros(parts.shape), where=total != 0)


def _uniform_exposure(alone: Floats) -> Floats:
    """For each decrement, the integral over the interval of surviving the others: a polynomial, so exact."""
    nodes, weights = np.polynomial.legendre.leggauss(alone.shape[-1] // 2 + 1)
    staying = 1 - alone[..., None] * (nodes + 1) / 2
    return (staying.prod(axis=-2, keepdims=True) / staying) @ weights / 2


def _probabilities(values: ArrayLike, assumption: str) -> Floats:
    if assumption not in ("constant", "uniform"):
        raise InputError(f"The assumption is 'constant' or 'uniform', not {assumption!r}.")
    rates = np.atleast_1d(np.asarray(values, dtype=float))
    if (wrong := (rates < 0) | (rates > 1)).any():
        raise InputError(f"A rate of decrement lies between 0 and 1, but one is {rates[wrong][0]:g}.")
    return rates
