"""What is said of a population model, beside the function that fits it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ..arrays import Floats
from ..experience import Experience
from .fit import Estimate

Formula = str | Callable[[Mapping[str, Any]], str]
"""In the names that coefficients.csv gives the effects; a function of the options where those change it.

`{}` stands for what the formula gives: log mu, log q or logit q.
"""
AgeGroups = bool | Literal["closed"]


@dataclass(frozen=True)
class Model:
    """A function of an experience and its weights, whose keyword-only arguments are the study's keys."""

    fit: Callable[..., Estimate]
    title: str
    formula: Formula
    age_groups: AgeGroups = False
    """Whether it fits age groups as they are. A model that is a curve in age has no place for an open one."""
    notes_are_warnings: bool = False
    """Whether a fit's notes matter to all that is built on it, and so belong on the report's first page."""

    def __call__(self, experience: Experience, weights: Floats, **options: Any) -> Estimate:
        return self.fit(experience, weights, **options)

    def formula_with(self, options: Mapping[str, Any]) -> str:
        return self.formula if isinstance(self.formula, str) else self.formula(options)

    def in_words(self, options: Mapping[str, Any]) -> str:
        """The title and the formula of the model with these options."""
        if options.get("link") == "logit":
            scale = "logit q"
        else:
            scale = "log q" if options.get("exposure") == "initial" else "log mu"
        return f"{self.title}: {self.formula_with(options).replace('{}', scale)}"


def population_model(
    title: str, formula: Formula, *, age_groups: AgeGroups = False, notes_are_warnings: bool = False
) -> Callable[[Callable[..., Estimate]], Model]:
    """Describe the function below as a model, for `MODELS`."""
    return lambda fit: Model(fit, title, formula, age_groups, notes_are_warnings)
