"""The likelihoods of counts of deaths, and the scales on which models are linear."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.special import expit, gammaln, xlogy

from ..arrays import Floats
from ..errors import FitError, InputError
from ..experience import Experience, ExposureKind
from ..optimising import poisson_deviances

Link = Literal["log", "logit"]
Scale = Literal["log_mu", "log_q", "logit_q"]


def scale_of(link: Link, exposure: ExposureKind | None = None) -> Scale:
    """What the predictor stands for: a Poisson fit on initial exposure models log q."""
    if link not in ("log", "logit") or exposure not in (None, "central", "initial"):
        raise InputError("The link is 'log' or 'logit', and the exposure 'central' or 'initial'.")
    if link == "log":
        return "log_q" if exposure == "initial" else "log_mu"
    if exposure == "central":
        raise InputError("A logit model is binomial, on initial exposure. Leave out `exposure`.")
    return "logit_q"


def on_scale(experience: Experience, scale: Scale) -> Experience:
    """The experience with the kind of exposure that this scale's likelihood takes."""
    return experience.as_kind("central" if scale == "log_mu" else "initial")


def refuse_excess_deaths(experience: Experience, weights: Floats) -> None:
    """A binomial cell cannot lose more lives than it starts with."""
    excess = (weights > 0) & (experience.deaths > experience.exposure)
    if excess.any():
        age, year = np.argwhere(excess)[0]
        raise FitError(
            f"Deaths exceed initial exposure at age {experience.ages[age]} in {experience.years[year]} "
            f"({excess.sum()} such cells), which a binomial fit cannot take. End the ages below "
            f"{experience.ages[age]}, give those cells weight 0, or use a log link."
        )


def to_hazard(predictor: Floats, scale: Scale) -> Floats:
    """The hazard for a predictor; infinite where log q reaches 0."""
    if scale == "log_mu":
        return np.exp(predictor)
    if scale == "logit_q":
        return np.logaddexp(0, predictor)
    with np.errstate(divide="ignore"):
        return -np.log1p(-np.exp(np.minimum(predictor, 0)))


def to_rate(predictor: Floats, scale: Scale) -> Floats:
    """Expected deaths per unit of exposure."""
    return expit(predictor) if scale == "logit_q" else np.exp(predictor)


def to_predictor(rate: Floats, scale: Scale) -> Floats:
    """The inverse of `to_rate`; not finite where the rate is 0, or 1 on the logit scale."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(rate / (1 - rate) if scale == "logit_q" else rate)


def unit_deviances(deaths: Floats, expected: Floats, exposure: Floats, scale: Scale) -> Floats:
    """Each cell's share of the deviance. Zero and fractional deaths are taken as they are."""
    dying = poisson_deviances(deaths, expected)
    if scale != "logit_q":
        return dying
    return dying + poisson_deviances(exposure - deaths, exposure - expected)


def unit_log_likelihoods(deaths: Floats, expected: Floats, exposure: Floats, scale: Scale) -> Floats:
    """Each cell's log-likelihood, with its constant."""
    if scale != "logit_q":
        return xlogy(deaths, expected) - expected - gammaln(deaths + 1)
    q = expected / exposure
    survivors = exposure - deaths
    ways = gammaln(exposure + 1) - gammaln(deaths + 1) - gammaln(survivors + 1)
    return ways + xlogy(deaths, q) + xlogy(survivors, 1 - q)
