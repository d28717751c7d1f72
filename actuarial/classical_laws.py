"""The classical laws of mortality, described once for lifetimes, for counts and for a law in each year.

Each is (exp(makeham) + g) / (1 + exp(beard) g) with g = exp(intercept + age x), or a special case of that.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Ceiling = Literal["none", "one", "free"]


@dataclass(frozen=True)
class ClassicalLaw:
    """`makeham` adds a hazard that is the same at every age. `ceiling` is the limit of the hazard at old ages."""

    title: str
    ageing: bool = True
    makeham: bool = False
    ceiling: Ceiling = "none"

    @property
    def age_terms(self) -> tuple[str, ...]:
        return ("age",) if self.ageing else ()

    @property
    def own_terms(self) -> tuple[str, ...]:
        """The terms outside g. Each is the logarithm of a quantity whose boundary is zero."""
        present = {"makeham": self.makeham, "beard": self.ceiling == "free"}
        return tuple(term for term, has in present.items() if has)

    @property
    def terms(self) -> tuple[str, ...]:
        return ("intercept", *self.age_terms, *self.own_terms)

    def formula(self, others: str = "") -> str:
        """The hazard at age x. `others` is whatever else the exponent holds."""
        exponential = f"exp(intercept{' + age × x' if self.ageing else ''}{others})"
        if self.ceiling == "none":
            return f"exp(makeham) + g, where g = {exponential}" if self.makeham else exponential
        above = "(exp(makeham) + g)" if self.makeham else "g"
        below = "(1 + exp(beard) g)" if self.ceiling == "free" else "(1 + g)"
        return f"{above} / {below}, where g = {exponential}"

    def hazard(self, terms: Mapping[str, ArrayLike], ages: ArrayLike) -> NDArray[Any]:
        """The hazard [..., age], for one value of each term or for arrays of them."""
        value = {name: np.asarray(terms[name])[..., None] for name in self.terms}
        g = np.exp(value["intercept"] + value.get("age", 0.0) * np.asarray(ages))
        constant = np.exp(value["makeham"]) if self.makeham else 0.0
        slowing = np.exp(value["beard"]) if self.ceiling == "free" else float(self.ceiling == "one")
        return (constant + g) / (1 + slowing * g)

    def without(self, terms: Collection[str]) -> str:
        """The name of the law that is left when these of its own terms reach their boundary."""
        simpler = replace(
            self,
            makeham=self.makeham and "makeham" not in terms,
            ceiling="none" if "beard" in terms else self.ceiling,
        )
        return next(name for name, law in CLASSICAL_LAWS.items() if replace(simpler, title=law.title) == law)


CLASSICAL_LAWS = {
    "constant": ClassicalLaw("A constant hazard", ageing=False),
    "gompertz": ClassicalLaw("Gompertz's law"),
    "makeham": ClassicalLaw("Makeham's law", makeham=True),
    "perks": ClassicalLaw("Perks's law", ceiling="one"),
    "beard": ClassicalLaw("Beard's law", ceiling="free"),
    "makeham_perks": ClassicalLaw("The Makeham-Perks law", makeham=True, ceiling="one"),
    "makeham_beard": ClassicalLaw("The Makeham-Beard law", makeham=True, ceiling="free"),
}
