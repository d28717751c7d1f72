"""The laws of mortality, as functions of a few linear predictors.

The first predictor, eta, carries the level, the slope with age and every risk factor. The others hold the
law's own parameters. A new law is a subclass of `Law` and a line in `LAWS`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..classical_laws import CLASSICAL_LAWS, Ceiling, ClassicalLaw
from .jets import Jet, curve, integrated_curve

Start = dict[str, float]


@dataclass(frozen=True)
class FirstGuess:
    """A first guess at the log hazard: its value at an age, and its slope."""

    age: float
    level: float
    slope: float

    def __call__(self, age: float) -> float:
        return self.level + self.slope * (age - self.age)


class Nesting(NamedTuple):
    """A law's place among those that are special cases of one another."""

    ceiling: Ceiling
    added_terms: int
    exponent_terms: int
    positive_constant: bool = False
    """Whether the added term is held above zero, as Makeham's is."""


class Law:
    """A law whose predictor is a polynomial in age, held about a central age to keep the fit well scaled."""

    title: str
    formula: str
    """It ends the sentence "The hazard at age x is"."""
    options: tuple[str, ...] = ()
    """The study's keys that it is built from. Each has a default."""
    nesting: Nesting | None = None
    """Without it, the law is tested only against itself with other risk factors."""
    level_term = "intercept"
    age_terms: tuple[str, ...] = ("age",)
    own_terms: tuple[str, ...] = ()
    """The parameters outside eta. Unless `own_columns` says otherwise, each is a logarithm and a predictor."""
    knots: Sequence[float] = ()
    """The ages at which the hazard is not smooth."""
    stepwise = False
    """Whether the hazard is constant within each year of age."""
    log_linear = False
    """Whether the hazard is exp(eta), so that the likelihood has one maximum, found from any start."""

    @property
    def logarithms(self) -> tuple[str, ...]:
        """The terms whose boundary of zero lies at minus infinity."""
        return self.own_terms

    @property
    def polynomials(self) -> list[tuple[str, ...]]:
        """Runs of terms that multiply the powers 0, 1, ... of age less the central age."""
        return [(self.level_term, *self.age_terms)]

    def shape(self, ages: Floats, centre: float) -> tuple[Floats | None, Floats, list[Floats]]:
        """What multiplies the level's terms (None for 1), the slope's risk factors, and each age term."""
        return None, ages, _powers(ages - centre, len(self.age_terms))

    def own_columns(self, ages: Floats, centre: float) -> list[Floats | None]:
        """The matrix of terms by points of each further predictor; None for a single constant."""
        return [None] * len(self.own_terms)

    def hazard(self, predictors: Sequence[Floats], ages: Floats, derivatives: bool) -> Jet:
        raise NotImplementedError

    def starts(self, line: FirstGuess, young: float) -> list[Start]:
        """Changes to the Gompertz fit from which to start, best first. `young` is the lowest usual age."""
        return [{}]


def _powers(x: Floats, count: int) -> list[Floats]:
    powers = [x]
    while len(powers) < count:
        powers.append(powers[-1] * x)
    return powers[:count]


def _power_names(count: int) -> tuple[str, ...]:
    return tuple("age" if power == 1 else f"age^{power}" for power in range(1, count + 1))


class Classical(Law):
    """(e^makeham + g) / (1 + e^beard g) with g = exp(eta), and the laws that it holds as special cases."""

    def __init__(self, law: ClassicalLaw) -> None:
        self.title = law.title
        self.formula = law.formula(" + the other terms")
        self.nesting = Nesting(law.ceiling, int(law.makeham), 1 + law.ageing, law.makeham)
        self.age_terms = law.age_terms
        self.own_terms = law.own_terms
        self.makeham = law.makeham
        self.logistic = law.ceiling != "none"
        self.beard = law.ceiling == "free"
        self.log_linear = not (self.makeham or self.logistic)

    def hazard(self, predictors: Sequence[Floats], ages: Floats, derivatives: bool) -> Jet:
        eta, *own = predictors
        return self._dressed(
            curve(eta + own[-1] if self.beard else eta, self.logistic, derivatives), 1.0, own
        )

    def integrated(self, predictors: Sequence[Floats], lengths: Floats, derivatives: bool) -> Jet:
        """H in closed form. The first two predictors are eta at each span's start, and its slope."""
        eta, slope, *own = predictors
        core = integrated_curve(
            eta + own[-1] if self.beard else eta, slope, lengths, self.logistic, derivatives
        )
        return self._dressed(core, lengths, own)

    def _dressed(self, core: Jet, length: Floats | float, own: Sequence[Floats]) -> Jet:
        # With K the bare curve or its integral, the law is m t + (ceiling - m) K, or m t + K without a ceiling.
        if not own:
            return core
        constant = np.exp(own[0]) if self.makeham else 0.0
        ceiling = np.exp(-own[-1]) if self.beard else 1.0
        scale = ceiling - constant if self.logistic else 1.0
        value = constant * length + scale * core.value
        if not core.first:
            return Jet(value)
        first = {i: scale * derivative for i, derivative in core.first.items()}
        second = {pair: scale * derivative for pair, derivative in core.second.items()}
        m = len(core.first)
        k = len(core.first) + self.makeham
        if self.makeham:
            first[m] = second[m, m] = constant * (length - core.value * self.logistic)
            if self.logistic:
                second |= {(i, m): -constant * derivative for i, derivative in core.first.items()}
        if self.beard:
            first[k] = first[0] - ceiling * core.value
            second |= {(i, k): second[0, i] - ceiling * derivative for i, derivative in core.first.items()}
            second[k, k] = second[0, k] + ceiling * (core.value - core.first[0])
            if self.makeham:
                second[m, k] = second[0, m]
        return Jet(value, first, second)

    def starts(self, line: FirstGuess, young: float) -> list[Start]:
        if not self.own_terms:
            return [{}]
        mild = {"makeham": line(young) - 1.5, "beard": 0.0}
        strong = {"makeham": line(young) - 0.2, "beard": 0.7, "age": line.slope + 0.04}
        return [mild, strong]


class GompertzMakeham(Law):
    """GM(r,s): a polynomial of r terms plus the exponential of one of s. LGM(r,s) is GM / (1 + GM)."""

    options = ("r", "s")

    def __init__(self, r: int = 0, s: int = 2, *, logistic: bool = False) -> None:
        total = "a polynomial in x (the added terms) plus the exponential of another"
        self.title = f"{'LGM' if logistic else 'GM'}({r},{s})"
        self.formula = f"h / (1 + h), where h is {total}" if logistic else total
        self.nesting = Nesting("one" if logistic else "none", r, s)
        self.logistic = logistic
        self.age_terms = _power_names(s - 1)
        self.own_terms = ("added", *(f"added:{name}" for name in _power_names(r - 1)))[:r]
        self.log_linear = not (r or logistic)

    @property
    def logarithms(self) -> tuple[str, ...]:
        return ()

    @property
    def polynomials(self) -> list[tuple[str, ...]]:
        return [*super().polynomials, self.own_terms]

    def own_columns(self, ages: Floats, centre: float) -> list[Floats | None]:
        if not self.own_terms:
            return []
        return [np.array([np.ones_like(ages), *_powers(ages - centre, len(self.own_terms) - 1)])]

    def hazard(self, predictors: Sequence[Floats], ages: Floats, derivatives: bool) -> Jet:
        total = curve(predictors[0], False, derivatives)
        if self.own_terms:
            total = total + Jet(predictors[1], {1: np.ones_like(ages)} if derivatives else {})
            # The polynomial can take the sum below zero, where it is no hazard.
            total = Jet(np.where(total.value > 0, total.value, np.nan), total.first, total.second)
        if not self.logistic:
            return total
        rest = 1 / (1 + total.value)
        return total.through(total.value * rest, rest**2, -2 * rest**3)


class Hermite(Law):
    """A cubic in log mu between a young and an old age, straight beyond them. Risk factors fade to nothing."""

    title = "A Hermite spline"
    formula = "the exponential of a cubic in x, fixed by its level and slope at a young and an old age"
    options = ("span",)
    level_term = "young_level"
    age_terms = ("young_slope", "old_level", "old_slope")
    log_linear = True

    def __init__(self, span: Sequence[float] = (50, 110)) -> None:
        self.knots = tuple(span)

    @property
    def polynomials(self) -> list[tuple[str, ...]]:
        return []

    def shape(self, ages: Floats, centre: float) -> tuple[Floats | None, Floats, list[Floats]]:
        young, old = self.knots
        t = np.clip((ages - young) / (old - young), 0, 1)
        arriving = t * t * (3 - 2 * t)
        young_slope = (old - young) * t * (1 - t) ** 2 + np.minimum(ages - young, 0)
        old_slope = (old - young) * t * t * (t - 1) + np.maximum(ages - old, 0)
        return 1 - arriving, young_slope, [young_slope, arriving, old_slope]

    def hazard(self, predictors: Sequence[Floats], ages: Floats, derivatives: bool) -> Jet:
        return curve(predictors[0], False, derivatives)

    def starts(self, line: FirstGuess, young: float) -> list[Start]:
        levels = {"young_level": line(self.knots[0]), "old_level": line(self.knots[1])}
        return [levels | dict.fromkeys(("young_slope", "old_slope"), line.slope)]


class HeligmanPollard(Law):
    """q/p = A^((x+B)^C) + D exp(-E (log x - log F)^2) + exp(eta), at age last birthday x."""

    title = "The Heligman-Pollard law"
    formula = "made of a childhood fall, an accident hump and a rise with age"
    own_terms = ("log_A", "log_B", "log_C", "log_D", "log_E", "log_F")
    knots = range(152)
    stepwise = True

    def hazard(self, predictors: Sequence[Floats], ages: Floats, derivatives: bool) -> Jet:
        eta, log_a, log_b, log_c, log_d, log_e, log_f = predictors
        b = np.exp(log_b)
        c = np.exp(log_c)
        e = np.exp(log_e)
        # The power (x+B)^C, and the derivatives of its logarithm by log B and log C.
        share = b / (ages + b)
        by_c = c * np.log(ages + b)
        power = np.exp(by_c)
        by_b = c * share
        child = log_a * power
        distance = np.log(np.maximum(ages, 0.5)) - log_f
        fall = -e * distance**2
        hump = np.where(ages > 0, log_d + fall, -np.inf)
        if not derivatives:
            return Jet(np.log1p(np.exp(eta) + np.exp(child) + np.exp(hump)))
        childhood = Jet(
            child,
            {1: power, 2: child * by_b, 3: child * by_c},
            {
                (1, 2): power * by_b,
                (1, 3): power * by_c,
                (2, 2): child * by_b * (by_b + 1 - share),
                (2, 3): child * by_b * (by_c + 1),
                (3, 3): child * by_c * (by_c + 1),
            },
        )
        one = np.ones_like(ages)
        pull = 2 * e * distance
        youth = Jet(hump, {4: one, 5: fall, 6: pull}, {(5, 5): fall, (5, 6): pull, (6, 6): -2 * e * one})
        odds = curve(eta, False) + childhood.exp() + youth.exp()
        rest = 1 / (1 + odds.value)
        return odds.through(np.log1p(odds.value), rest, -(rest**2))

    def starts(self, line: FirstGuess, young: float) -> list[Start]:
        usual = [
            (1e-3, 0.02, 0.1, 1e-3, 8, 22),
            (2e-2, 0.2, 0.25, 3e-3, 4, 25),
            (3e-4, 0.05, 0.1, 3e-4, 12, 20),
        ]
        return [dict(zip(self.own_terms, map(math.log, values), strict=True)) for values in usual]


LAWS: dict[str, Callable[..., Law]] = {
    **{name: partial(Classical, law) for name, law in CLASSICAL_LAWS.items()},
    "gm": GompertzMakeham,
    "lgm": partial(GompertzMakeham, logistic=True),
    "hermite": Hermite,
    "heligman_pollard": HeligmanPollard,
}
