"""Every graduation, described once: its title, its formula, its settings and the function that fits it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

from ..classical_laws import CLASSICAL_LAWS
from .laws import fit_classical, fit_gompertz_makeham, fit_heligman_pollard, fit_polynomial
from .local import moving_average, van_broekhoven
from .objective import Link
from .result import Curve
from .splines import smooth


@dataclass(frozen=True)
class Method:
    """`curve` takes the objective and the ages; a `surface` also the years; a `smoother` the dispersion too.

    Its keyword arguments are those of `options` that do not shape the objective.
    """

    title: str
    formula: str
    curve: Callable[..., Curve]
    options: tuple[str, ...]
    family: Literal["smoother", "surface", "law", "local"]
    link: Link | None = None
    """The scale of its predictor, where that does not follow from the estimator."""

    @property
    def spans_years(self) -> bool:
        """Whether it can be smooth across years."""
        return self.family in ("smoother", "surface")

    @property
    def age_groups(self) -> bool:
        """Whether it fits closed age groups, at their middle ages. The others step from one age to the next."""
        return self.family in ("law", "surface") or "intervals" in self.options

    @property
    def penalised(self) -> bool:
        return "lambdas" in self.options


_ESTIMATED = ("estimator", "dispersion")
_LINKED = (*_ESTIMATED, "link")
_KNOTS = ("intervals", "degree")
_PENALTY = ("order", "lambdas", "criterion", "dimension", "last_year")
_GM = "a polynomial of r terms in age plus the exponential of one of s terms"

METHODS = {
    "pspline": Method(
        "P-splines",
        "a sum of B-splines, with a penalty on the differences of their coefficients",
        partial(smooth, "pspline"),
        (*_LINKED, *_KNOTS, *_PENALTY),
        "smoother",
    ),
    "bspline": Method(
        "B-splines",
        "a sum of B-splines, without a penalty",
        partial(smooth, "bspline"),
        (*_LINKED, *_KNOTS),
        "smoother",
    ),
    "whittaker": Method(
        "Whittaker-Henderson",
        "a value for each cell, with a penalty on their differences",
        partial(smooth, "whittaker"),
        (*_LINKED, *_PENALTY),
        "smoother",
    ),
    "polynomial": Method(
        "A polynomial",
        "a sum of powers of age, and of year on a surface",
        fit_polynomial,
        (*_LINKED, "degree"),
        "surface",
    ),
    "moving_average": Method(
        "A moving average",
        "a weighted mean of the crude rates at neighbouring ages",
        moving_average,
        ("link", "formula", "window"),
        "local",
        "identity",
    ),
    "van_broekhoven": Method(
        "Van Broekhoven's method",
        "a quadratic through log(-log(1 - q)) at neighbouring ages",
        van_broekhoven,
        ("window",),
        "local",
    ),
    **{
        name: Method(law.title, f"mu = {law.formula()}", partial(fit_classical, name), _ESTIMATED, "law")
        for name, law in CLASSICAL_LAWS.items()
    },
    "heligman_pollard": Method(
        "The Heligman-Pollard law",
        "q / p = A^((x + B)^C) + D exp(-E (log x - log F)²) + G H^x",
        fit_heligman_pollard,
        _ESTIMATED,
        "law",
        "logit",
    ),
    "gm": Method(
        "GM(r,s)", f"mu is {_GM}", partial(fit_gompertz_makeham, "gm"), (*_ESTIMATED, "r", "s"), "law"
    ),
    "lgm": Method(
        "LGM(r,s)",
        f"mu is h / (1 + h), where h is {_GM}",
        partial(fit_gompertz_makeham, "lgm"),
        (*_ESTIMATED, "r", "s"),
        "law",
    ),
}
