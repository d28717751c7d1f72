"""What a graduation minimises: a deviance or a sum of squares, as a function of the predictor."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np
from scipy.special import expit, gammaln, xlogy

from ..arrays import Floats
from ..errors import InputError
from ..optimising import poisson_deviances

Estimator = Literal["poisson", "binomial", "least_squares", "weighted_least_squares"]
Link = Literal["log", "logit", "identity"]
Dispersion = Literal["none", "pearson", "deviance"]


def hazard(eta: Floats, link: Link) -> Floats:
    """The hazard, from a predictor that is log mu, logit q or q."""
    if link == "log":
        return np.exp(eta)
    return np.logaddexp(0, eta) if link == "logit" else -np.log1p(-eta)


def hazard_slope(eta: Floats, link: Link) -> Floats:
    """The derivative of the hazard in the predictor."""
    if link == "log":
        return np.exp(eta)
    return expit(eta) if link == "logit" else 1 / (1 - eta)


def predictor(mu: Floats, link: Link) -> Floats:
    """The inverse of `hazard`."""
    with np.errstate(divide="ignore", over="ignore"):
        if link == "log":
            return np.log(mu)
        return np.log(np.expm1(mu)) if link == "logit" else -np.expm1(-mu)


class Objective:
    """Deaths and central exposure, with the measure of how far a predictor lies from them.

    Least squares compares on the link's scale, so on a log or logit it leaves out cells without deaths.
    """

    def __init__(
        self,
        deaths: Floats,
        exposure: Floats,
        weights: Floats | None = None,
        estimator: Estimator = "poisson",
        link: Link = "log",
    ) -> None:
        one_of("estimator", estimator, Estimator)
        one_of("link", link, Link)
        self.estimator: Estimator = estimator
        self.link: Link = link
        self.squares = estimator.endswith("least_squares")
        if link == "identity" and not self.squares:
            raise InputError("The identity link goes with least squares only. Choose link log or logit.")
        self.weights = np.where(
            np.isfinite(deaths) & (exposure > 0), 1.0 if weights is None else weights, 0.0
        )
        self.seen = self.weights > 0
        self.deaths = np.where(self.seen, deaths, 0.0)
        self.exposure = np.where(self.seen, exposure, 1.0)
        self.trials = self.exposure + self.deaths / 2
        self.used = self.seen & (self.deaths > 0) if self.squares and link != "identity" else self.seen
        self.count = int(self.used.sum())
        if self.squares:
            self.response = np.where(self.used, predictor(self.deaths / self.exposure, link), 0.0)
            self.precision = self.weights * self.used * self._precision()

    def _precision(self) -> Floats | float:
        if self.estimator == "least_squares" or not self.count:
            return 1.0
        if self.link == "identity":
            return self.trials / self.trials[self.used].mean()
        return self.deaths if self.link == "log" else self.deaths * np.exp(-self.deaths / self.exposure)

    def start(self) -> tuple[Floats, Floats]:
        """A rough predictor and its weights. Only starting values ever add to the deaths."""
        if self.squares:
            return self.response, self.precision
        nudged = self.deaths + 0.1
        return predictor(np.minimum(nudged / self.exposure, 2.0), self.link), self.weights * nudged

    def loss(self, eta: Floats) -> float:
        """The quantity minimised; infinite where the predictor is impossible."""
        with np.errstate(all="ignore"):
            if self.squares:
                value = float((self.precision * (self.response - eta) ** 2).sum())
            else:
                value = self.deviance(hazard(eta, self.link))
        return value if np.isfinite(value) else np.inf

    def working(self, eta: Floats) -> tuple[Floats, Floats]:
        """Each cell's score and expected information for the predictor."""
        if self.squares:
            return self.precision * (self.response - eta), self.precision
        eta = np.where(self.seen, np.maximum(eta, -300), 0.0)
        mu, slope = hazard(eta, self.link), hazard_slope(eta, self.link)
        if self.estimator == "poisson":
            ratio = self.weights * slope / mu
            return ratio * (self.deaths - self.exposure * mu), ratio * self.exposure * slope
        q = -np.expm1(-mu)
        ratio = self.weights * slope / q
        return ratio * (self.deaths - self.trials * q), ratio * self.trials * (1 - q) * slope

    def expected(self, mu: Floats, deaths: Floats, exposure: Floats) -> Floats:
        """The deaths that these hazards lead one to expect."""
        return -(exposure + deaths / 2) * np.expm1(-mu) if self.estimator == "binomial" else exposure * mu

    def crude_variance(self, eta: Floats) -> Floats:
        """The variance of each crude rate on the link's scale, if deaths are Poisson at this predictor."""
        with np.errstate(all="ignore"):
            variance = hazard(eta, self.link) / self.exposure / hazard_slope(eta, self.link) ** 2
        return np.where(self.used & (variance > 0), variance, 0.0)

    def deviance(self, mu: Floats) -> float:
        """The binomial deviance of a binomial fit, and the Poisson deviance of any other."""
        deaths = self.deaths
        expected = self.expected(np.where(self.seen, mu, 1.0), self.deaths, self.exposure)
        cells = poisson_deviances(deaths, expected)
        if self.estimator == "binomial":
            cells = cells + poisson_deviances(self.trials - deaths, self.trials - expected)
        return float((self.weights * cells).sum())

    def log_likelihood(self, mu: Floats) -> float:
        """The log-likelihood that belongs to `deviance`, constants included."""
        deaths, trials = self.deaths, self.trials
        if self.estimator == "binomial":
            alive = trials - deaths
            best = xlogy(deaths, deaths / trials) + xlogy(alive, alive / trials)
            best = best + gammaln(trials + 1) - gammaln(alive + 1)
        else:
            best = xlogy(deaths, deaths) - deaths
        return float((self.weights * (best - gammaln(deaths + 1))).sum()) - self.deviance(mu) / 2

    def dispersion(self, eta: Floats, parameters: float, kind: Dispersion) -> float:
        """The variance as a multiple of the model's own. Least squares always estimates it."""
        one_of("dispersion", kind, Dispersion)
        if kind == "none" and not self.squares:
            return 1.0
        if kind == "pearson" and not self.squares:
            score, information = self.working(eta)
            spread = float((score[information > 0] ** 2 / information[information > 0]).sum())
        else:
            spread = self.loss(eta)
        return max(spread, 1e-300) / max(self.count - parameters, 1e-9)


def one_of(what: str, value: str, choices: object) -> None:
    """Refuse a word that is not among a Literal's."""
    if value not in get_args(choices):
        raise InputError(f"The {what} is one of {', '.join(get_args(choices))}, not {value!r}.")
