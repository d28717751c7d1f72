"""Values with their derivatives, and the two curves from which the classical laws are built."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats

FLAT = 1e-5


@dataclass(frozen=True, eq=False)
class Jet:
    """A value, and its derivatives by numbered predictors. `second` has the pairs i <= j that are not zero."""

    value: Floats
    first: dict[int, Floats] = field(default_factory=dict)
    second: dict[tuple[int, int], Floats] = field(default_factory=dict)

    def through(self, value: Floats, slope: Floats, curvature: Floats) -> Jet:
        """The chain rule, for a function with this value, slope and curvature here."""
        second = {
            (i, j): curvature * self.first[i] * self.first[j]
            for i in self.first
            for j in self.first
            if i <= j
        }
        for pair, derivative in self.second.items():
            second[pair] = second[pair] + slope * derivative
        return Jet(value, {i: slope * derivative for i, derivative in self.first.items()}, second)

    def log(self) -> Jet:
        inverse = 1 / self.value
        return self.through(np.log(self.value), inverse, -inverse * inverse)

    def exp(self) -> Jet:
        value = np.exp(self.value)
        return self.through(value, value, value)

    def __add__(self, other: Jet) -> Jet:
        """The sum of two functions that have no predictor in common."""
        return Jet(self.value + other.value, self.first | other.first, self.second | other.second)

    def __mul__(self, other: Jet) -> Jet:
        """The product with a function whose predictors all come after this one's."""
        first = {i: derivative * other.value for i, derivative in self.first.items()}
        first |= {j: self.value * derivative for j, derivative in other.first.items()}
        second = {pair: derivative * other.value for pair, derivative in self.second.items()}
        second |= {pair: self.value * derivative for pair, derivative in other.second.items()}
        second |= {(i, j): self.first[i] * other.first[j] for i in self.first for j in other.first}
        return Jet(self.value * other.value, first, second)


def curve(eta: Floats, logistic: bool, derivatives: bool = True) -> Jet:
    """exp(eta), or exp(eta) / (1 + exp(eta))."""
    value = 1 / (1 + np.exp(-eta)) if logistic else np.exp(eta)
    if not derivatives:
        return Jet(value)
    slope = value * (1 - value) if logistic else value
    return Jet(value, {0: slope}, {(0, 0): slope * (1 - 2 * value) if logistic else value})


def integrated_curve(a: Floats, b: Floats, t: Floats, logistic: bool, derivatives: bool = True) -> Jet:
    """The integral of `curve(a + b s)` for s from 0 to t, with its derivatives by a (0) and b (1)."""
    flat = np.abs(b) < FLAT
    jet = _closed_form(a, np.where(flat, 1.0, b) if flat.any() else b, t, logistic, derivatives)
    if not flat.any():
        return jet
    # The closed form divides by b. Where b is all but zero, Simpson's rule is exact to rounding.
    nodes = [(share * t, weight * t / 6) for share, weight in ((0, 1), (0.5, 4), (1, 1))]
    points = [(s, weight, curve(a + b * s, logistic)) for s, weight in nodes]

    def patched(closed: Floats, order: int, power: int) -> Floats:
        terms = [w * s**power * (at.value, at.first[0], at.second[0, 0])[order] for s, w, at in points]
        return np.where(flat, np.sum(terms, axis=0), closed)

    return Jet(
        patched(jet.value, 0, 0),
        {i: patched(closed, 1, i) for i, closed in jet.first.items()},
        {pair: patched(closed, 2, sum(pair)) for pair, closed in jet.second.items()},
    )


def _closed_form(a: Floats, b: Floats, t: Floats, logistic: bool, derivatives: bool) -> Jet:
    opening = curve(a, logistic, False).value
    over_b = 1 / b
    rise = opening * np.expm1(b * t)
    value = (np.log1p(rise) if logistic else rise) * over_b
    if not derivatives:
        return Jet(value)
    closing = (opening + rise) / (1 + rise) if logistic else opening + rise
    reach = t * closing
    by_b = (reach - value) * over_b
    by_a = value
    by_aa = value
    by_ab = by_b
    if logistic:
        by_a = (closing - opening) * over_b
        by_aa = by_a * (1 - closing - opening)
        reach = reach * (1 - closing)
        by_ab = (reach - by_a) * over_b
    by_bb = (t * reach - 2 * by_b) * over_b
    return Jet(value, {0: by_a, 1: by_b}, {(0, 0): by_aa, (0, 1): by_ab, (1, 1): by_bb})
