"""Which candidates are special cases of others, and the tests between them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

import polars as pl
from scipy import special

from ..fit_tests import SIGNIFICANCE, f_test, likelihood_ratio
from .model import SurvivalModel

# Each law as (its ceiling, added terms, terms in the exponent). The Makeham laws keep the added term positive.
FORMS = {
    "constant": ("none", 0, 1),
    "gompertz": ("none", 0, 2),
    "makeham": ("none", 1, 2),
    "gm": ("none", 0, 2),
    "perks": ("one", 0, 2),
    "makeham_perks": ("one", 1, 2),
    "lgm": ("one", 0, 2),
    "beard": ("free", 0, 2),
    "makeham_beard": ("free", 1, 2),
}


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
        family = "lifetimes" if model.name in FORMS else f"{model.name} {list(map(float, law.knots))}"
        return cls(family, model.name, model.options.get("r"), model.options.get("s"), terms, by_sex)

    @property
    def shape(self) -> tuple[str, int, int]:
        ceiling, r, s = FORMS.get(self.law, ("none", 0, 2))
        return ceiling, r if self.r is None else self.r, s if self.s is None else self.s

    def within(self, other: Form) -> bool:
        """Whether this model is the other with some parameters fixed."""
        (ceiling, r, s), (other_ceiling, other_r, other_s) = self.shape, other.shape
        terms = set(self.terms)
        if other.by_sex:
            # Separate fits hold every interaction with sex.
            terms = {":".join(p for p in term.split(":") if not p.startswith("sex[")) for term in terms} - {
                "",
                "age",
            }
        return (
            self.family == other.family
            and other_ceiling in (ceiling, "free")
            and r <= other_r
            and s <= other_s
            and not (r and other.law.startswith("makeham") and not self.law.startswith("makeham"))
            and terms <= set(other.terms)
            and self.by_sex <= other.by_sex
        )

    def on_boundary_of(self, other: Form) -> bool:
        """Whether it is reached by taking one of the other's parameters to zero, which it cannot pass."""
        return (other.law.startswith("makeham") and not self.shape[1]) or (self.shape[0], other.shape[0]) == (
            "none",
            "free",
        )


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
        extra, boundary = fuller.parameters - simpler.parameters, simpler.form.on_boundary_of(fuller.form)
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
