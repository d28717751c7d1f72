"""Which candidates are special cases of others, and the tests between them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

import polars as pl
from scipy import special

from ..fit_tests import SIGNIFICANCE, f_test, likelihood_ratio
from .laws import LAWS, Nesting
from .model import SurvivalModel


def nests(law: str) -> bool:
    """Whether this is a law that can be a special case of another, or hold one."""
    return law in LAWS and LAWS[law]().nesting is not None


@dataclass(frozen=True)
class Form:
    """A model's structure. Only models of one `family` can be nested; `terms` are those outside the law."""

    family: str
    law: str
    r: int | None
    s: int | None
    terms: list[str]
    by_sex: bool

    @classmethod
    def of(cls, model: SurvivalModel, by_sex: bool) -> Form:
        law = model.law
        own = {law.level_term, *law.age_terms, *law.own_terms}
        terms = [f"{t} {model.selection}" if t == "selection" else t for t in model.terms if t not in own]
        family = "lifetimes" if law.nesting else f"{model.name} {list(map(float, law.knots))}"
        return cls(family, model.name, model.options.get("r"), model.options.get("s"), terms, by_sex)

    @property
    def nesting(self) -> Nesting:
        """A law that nests in no other is of a family of its own, within which any constant place will do."""
        given = {key: value for key, value in (("r", self.r), ("s", self.s)) if value is not None}
        return LAWS[self.law](**given).nesting or Nesting("none", 0, 2)

    def within(self, other: Form) -> bool:
        """Whether this model is the other with some parameters fixed."""
        simpler, fuller = self.nesting, other.nesting
        terms = set(self.terms)
        if other.by_sex:
            # Separate fits hold every interaction with sex.
            terms = {_without_sex(term) for term in terms} - {"", "age"}
        may_be_negative = simpler.added_terms and not simpler.positive_constant
        return (
            self.family == other.family
            and fuller.ceiling in (simpler.ceiling, "free")
            and simpler.added_terms <= fuller.added_terms
            and simpler.exponent_terms <= fuller.exponent_terms
            and not (may_be_negative and fuller.positive_constant)
            and terms <= set(other.terms)
            and self.by_sex <= other.by_sex
        )

    def on_boundary_of(self, other: Form) -> bool:
        """Whether it is reached by taking one of the other's parameters to zero, which it cannot pass."""
        simpler, fuller = self.nesting, other.nesting
        loses_constant = fuller.positive_constant and not simpler.added_terms
        return loses_constant or (simpler.ceiling == "none" and fuller.ceiling == "free")


def _without_sex(term: str) -> str:
    return ":".join(part for part in term.split(":") if not part.startswith("sex["))


@dataclass(frozen=True)
class Standing:
    """What the tests need of a fit. `dispersion` is that of its residuals by age, on `degrees`."""

    form: Form
    log_likelihood: float
    parameters: float
    dispersion: float
    degrees: float


def nested_tests(candidates: Mapping[str, Standing]) -> pl.DataFrame:
    """Each candidate against the next fuller ones: simpler, fuller, degrees, statistic, p_value, boundary,
    f_statistic, f_p_value and fuller_needed."""
    pairs = [
        (a, b)
        for (a, simpler), (b, fuller) in permutations(candidates.items(), 2)
        if simpler.form.within(fuller.form)
        and fuller.parameters > simpler.parameters + 1e-6
        and fuller.log_likelihood > simpler.log_likelihood - 1e-7 * max(1, abs(fuller.log_likelihood))
    ]
    rows = []
    for a, b in pairs:
        if any((a, between) in pairs and (between, b) in pairs for between in candidates):
            continue
        simpler, fuller = candidates[a], candidates[b]
        extra = fuller.parameters - simpler.parameters
        boundary = simpler.form.on_boundary_of(fuller.form)
        ratio = likelihood_ratio(simpler.log_likelihood, fuller.log_likelihood, extra)
        statistic, p = ratio.statistic or 0.0, ratio.p_value or 0.0
        if boundary:
            # Half the time the estimate would stay on the boundary, which costs a degree of freedom.
            p = (p + (float(special.chdtrc(extra - 1, statistic)) if extra > 1 else 0.0)) / 2
        misfit = fuller.dispersion * fuller.degrees
        f = f_test(misfit + statistic, misfit, extra, fuller.degrees)
        rows.append((a, b, extra, statistic, p, boundary, f.statistic, f.p_value, p < SIGNIFICANCE))
    schema = {
        **dict.fromkeys(("simpler", "fuller"), pl.String),
        **dict.fromkeys(("degrees", "statistic", "p_value"), pl.Float64),
        "boundary": pl.Boolean,
        **dict.fromkeys(("f_statistic", "f_p_value"), pl.Float64),
        "fuller_needed": pl.Boolean,
    }
    return pl.DataFrame(rows, schema=schema, orient="row")
