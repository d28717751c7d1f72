"""Changing one cause of death when the causes depend on each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl
from scipy.special import log_ndtr, ndtr, ndtri_exp

from ..arrays import Floats
from ..errors import InputError
from .rates import CauseRates, accumulate

Family = Literal["independence", "clayton", "frank", "gaussian"]
STRONGEST = 0.9

# Steps of all-cause integrated hazard through the open group; beyond them one life in 20,000 is left.
_OPEN_STEPS = np.repeat([0.05, 0.25], [60, 28])


class Archimedean:
    """A copula psi(sum of phi(u)), for which the net survival functions have a closed form.

    As it stands, phi(u) = -log u: independence. Survival is held throughout as H = -log u.
    """

    def phi(self, hazard: Floats) -> Floats:
        return hazard

    def psi(self, total: Floats) -> Floats:
        return total

    def joint(self, net: Floats) -> Floats:
        """The all-cause integrated hazard, from the net ones on the last axis."""
        return self.psi(self.phi(net).sum(axis=-1))

    def net(self, crude: Floats) -> Floats:
        """Net integrated hazards at the end of each step, from each cause's crude hazard within the steps."""
        total = crude.sum(axis=1, keepdims=True)
        shares = np.divide(crude, total, out=np.zeros(crude.shape), where=total > 0)
        rises = np.diff(self.phi(np.cumsum(total)), prepend=0)
        return self.psi(np.cumsum(shares * rises[:, None], axis=0))


@dataclass(frozen=True)
class Clayton(Archimedean):
    theta: float

    def phi(self, hazard: Floats) -> Floats:
        return np.expm1(np.minimum(self.theta * hazard, 700))

    def psi(self, total: Floats) -> Floats:
        return np.log1p(total) / self.theta


@dataclass(frozen=True)
class Frank(Archimedean):
    """Each function has two forms, because either loses its digits at one end of life."""

    theta: float

    def phi(self, hazard: Floats) -> Floats:
        theta = self.theta
        u = np.exp(-hazard)
        lost = np.exp(-theta) * np.expm1(-theta * np.expm1(-hazard)) / -np.expm1(-theta)
        with np.errstate(divide="ignore"):
            late = -np.log(np.expm1(-theta * u) / np.expm1(-theta))
        return np.where(lost < 0.5, -np.log1p(-np.minimum(lost, 0.5)), late)

    def psi(self, total: Floats) -> Floats:
        theta = self.theta
        kept = -np.expm1(-theta) * np.exp(-total)
        early = np.log(np.exp(-theta - total) - np.expm1(-total))
        with np.errstate(divide="ignore"):
            return -np.log(np.where(kept < 0.5, np.log1p(-np.minimum(kept, 0.5)), early) / -theta)


class Gaussian:
    """The normal copula with one correlation for every pair, so that it is an integral over one factor."""

    def __init__(self, correlation: float) -> None:
        self.spread = np.sqrt(1 - correlation)
        factor = np.arange(-12, 9, self.spread / 3)
        self.shift = np.sqrt(correlation) * factor
        self.weights = np.exp(-(factor**2) / 2) / np.exp(-(factor**2) / 2).sum()

    def joint(self, net: Floats) -> Floats:

        given_factor = ndtr((ndtri_exp(-net)[..., None] - self.shift) / self.spread)
        return -np.log(given_factor.prod(axis=-2) @ self.weights)

    def net(self, crude: Floats) -> Floats:
        """Let the causes act in turn over short steps, there and back, which is accurate to second order.

        An ordinary solver stalls where a cause claims its first death late: its net survival then all but
        jumps. Here each turn is one bracketed root, whatever the size of the move.
        """
        from scipy.optimize import brentq

        def surviving(score: Any) -> Floats:
            return ndtr((score - self.shift) / self.spread)

        def gap(score: Any, others: Floats, target: float) -> float:
            return float(others @ surviving(score)) - target

        causes = np.arange(crude.shape[1])
        scores = np.full(len(causes), 13.0)
        given_factor = np.array([surviving(score) for score in scores])
        net = np.zeros(crude.shape)
        hazard = 0.0
        for step, hazards in enumerate(crude):
            rounds = int(np.ceil(hazards.sum() / (0.05 if hazard < 4 else 0.25) - 1e-9))
            acting = np.flatnonzero(hazards)
            for cause in np.tile(np.append(acting, acting[::-1]), rounds):
                hazard += hazards[cause] / (2 * rounds)
                known = (self.weights * given_factor[causes != cause].prod(axis=0), np.exp(-hazard))
                if gap(scores[cause], *known) > 0:
                    scores[cause] = brentq(gap, ndtri_exp(-hazard) - 0.5, scores[cause], args=known)
                    given_factor[cause] = surviving(scores[cause])
            net[step] = -log_ndtr(scores)
        return net


def copula(family: Family, tau: float) -> Archimedean | Gaussian:
    """The copula of a family that gives each pair of causes this Kendall's tau."""
    if family not in ("independence", "clayton", "frank", "gaussian"):
        raise InputError(f"The copula is independence, clayton, frank or gaussian, not {family!r}.")
    if not 0 <= tau <= STRONGEST or (family == "independence" and tau):
        raise InputError(f"Kendall's tau lies between 0 and {STRONGEST}, and is 0 under independence.")
    if tau == 0:
        return Archimedean()
    if family == "clayton":
        return Clayton(2 * tau / (1 - tau))
    return Gaussian(np.sin(np.pi * tau / 2)) if family == "gaussian" else Frank(_frank_theta(tau))


def _frank_theta(tau: float) -> float:
    from scipy.integrate import quad
    from scipy.optimize import brentq

    def gap(theta: float) -> float:
        debye = quad(lambda t: t / np.expm1(t), 0, theta)[0] / theta
        return 1 - 4 * (1 - debye) / theta - tau

    return brentq(gap, tau, 50, full_output=True)[0]


def eliminate_cause(
    rates: CauseRates,
    causes: str | Sequence[str],
    *,
    factor: float = 0.0,
    family: Family = "independence",
    tau: float = 0.0,
    ages: Sequence[int] | None = None,
) -> pl.DataFrame:
    """Life expectancy, and its gain, when a cause's net probabilities are multiplied by `factor`.

    The causes' latent lifetimes are joined by a survival copula. Several causes are changed one at a time.
    """
    if not 0 <= factor < np.inf:
        raise InputError(f"The factor on a cause cannot be negative, but it is {factor:g}.")
    names = [causes] if isinstance(causes, str) else list(causes)
    columns = [rates.cause_at(name) for name in names]
    joined = copula(family, tau)
    ages = [int(rates.ages[0])] if ages is None else ages
    groups = [rates.group_at(age) for age in ages]
    years = np.empty((rates.strata.height, len(names), len(ages)))
    for stratum in range(rates.strata.height):
        crude, lengths = _steps(rates, stratum)
        net = np.maximum(np.diff(joined.net(crude), axis=0, prepend=0), 0)
        for at, column in enumerate(columns):
            hazards = np.diff(joined.joint(_scaled(net, column, factor, rates.closed)), prepend=0)
            q, lived = _life_table(rates, hazards, lengths)
            years[stratum, at] = [accumulate(q[group:], lived[group:]) for group in groups]
    frames = []
    for (at, name), (row, age) in ((cause, start) for cause in enumerate(names) for start in enumerate(ages)):
        central = rates.life_expectancy([age])["life_expectancy"].to_numpy()
        frame = rates.at_age(age, life_expectancy=years[:, at, row], gain=years[:, at, row] - central)
        frames.append(frame.with_columns(cause=pl.lit(name), copula=pl.lit(family), tau=pl.lit(float(tau))))
    return pl.concat(frames)


def _steps(rates: CauseRates, stratum: int) -> tuple[Floats, Floats]:
    """Each cause's crude integrated hazard in each step, and the lengths of the steps in the open group."""
    q, shares = rates.q[stratum], rates.shares[stratum]
    wrong = np.isnan(q)
    wrong[rates.closed] |= q[rates.closed] == 1
    if wrong.any():
        raise InputError(
            f"Causes cannot be separated at age {rates.ages[wrong][0]}, where nobody is observed or nobody "
            "survives. Choose age groups that leave it out, or start the open group lower."
        )
    crude = -np.log1p(-q[rates.closed, None]) * shares[rates.closed]
    if not rates.is_open:
        return crude, np.empty(0)
    return np.vstack([crude, _OPEN_STEPS[:, None] * shares[-1]]), _OPEN_STEPS / rates.m[stratum, -1].sum()


def _scaled(net: Floats, column: int, factor: float, closed: slice) -> Floats:
    """Net integrated hazards once one cause's q is scaled; in the open group, its hazard."""
    changed = net.copy()
    changed[:, column] *= factor
    changed[closed, column] = -np.log1p(-np.minimum(factor * -np.expm1(-net[closed, column]), 1 - 1e-9))
    return np.cumsum(changed, axis=0)


def _life_table(rates: CauseRates, hazards: Floats, lengths: Floats) -> tuple[Floats, Floats]:
    """Death probabilities and years lived in each step, by the conventions of the unchanged table."""
    q = -np.expm1(-hazards)
    lived = rates.widths[rates.closed] * (1 - (1 - rates.fractions) * q[rates.closed])
    if not rates.is_open:
        return q, lived
    force = hazards[rates.closed.stop :] / lengths
    if not force[-1] > 1e-9:
        raise InputError(
            "That cause is the only one in the open age group, so life would never end without it."
        )
    q[-1] = 1
    return q, np.append(lived, np.divide(q[rates.closed.stop :], force, out=lengths.copy(), where=force > 0))
