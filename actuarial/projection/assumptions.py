"""What a projection assumes beyond the fit."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Literal

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..population.li_lee import LiLee
from ..population.surface import Surface
from .arima import Order
from .convergence import Convergence
from .improvements import Constant, Improvement
from .shocks import Overlay
from .straightening import Straightening
from .wandering import Wander

Method = Literal["random_walk", "arima", "wandering_drift", "trend"]

_SERIES = {"cohort_order", "drift_years", "volatility_years", "errors", "rates", "straightening"}
_ANY_METHOD = {"jump_off", "converge", "overlay"}
_ANY_MODEL = {*_ANY_METHOD, "damping", "bootstrap"}
USES: dict[str, set[str]] = {
    "random_walk": {*_SERIES, *_ANY_MODEL, "bayesian"},
    "arima": {*_SERIES, *_ANY_MODEL, "order", "constant"},
    "wandering_drift": {*_SERIES, *_ANY_MODEL, "wander"},
    "trend": _ANY_MODEL,
}


@dataclass(frozen=True)
class Damping:
    """From `start` on, the trend in year t is multiplied by 1 / (1 + (t - start) / half_time).

    `start` defaults to the last fitted year; `lag` puts it that many years later.

    Args:
        half_time: The years after which the trend is halved.
        start: The year from which it is damped.
        lag: Years added to the default start.

    Examples:
        >>> from graduant.actuarial import Damping, fit_population, project, synthetic_experience
        >>> fit = fit_population(synthetic_experience())
        >>> damped = project(fit, 2060, damping=Damping(half_time=20))
        >>> bool(damped.mu[0, -1] > project(fit, 2060).mu[0, -1])
        True
    """

    half_time: float = 100.0
    start: int | None = None
    lag: int = 0

    def __post_init__(self) -> None:
        if not self.half_time > 0:
            raise InputError("The half-time of a damped trend must be positive.")

    def first_year(self, last_fitted: int) -> int:
        """The last year of the whole trend."""
        return (last_fitted if self.start is None else self.start) + self.lag

    def factors(self, years: Ints, last_fitted: int) -> Floats:
        """The share of the trend that is left in each year."""
        return 1 / (1 + np.maximum(years - self.first_year(last_fitted), 0) / self.half_time)


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """The settings of a study's `projection` block, under the same names.

    `method` defaults to a random walk for a model with indices and to `trend`, its own extrapolation, for
    one with a trend in time, and to constant rates for the rest. An `Improvement` in its place carries one
    year's rates forward. `overlay` is the study's `population.shocks`, where that lets them fade.
    """

    method: Method | Improvement | None = None
    order: Order | None = None
    cohort_order: Order | None = None
    drift_years: tuple[int, int] | None = None
    volatility_years: tuple[int, int] | None = None
    errors: Literal["both", "process", "parameter"] = "both"
    bayesian: bool = False
    bootstrap: int = 0
    rates: Literal["central", "mean"] = "central"
    jump_off: Literal["fitted", "observed"] = "fitted"
    damping: Damping | None = None
    straightening: Straightening | None = None
    wander: Wander | None = None
    converge: Convergence | None = None
    overlay: Overlay | None = None
    constant: bool | None = None

    def __post_init__(self) -> None:
        choices = {
            "errors": ("both", "process", "parameter"),
            "rates": ("central", "mean"),
            "jump_off": ("fitted", "observed"),
            "method": (*USES, None) if not isinstance(self.method, Improvement) else (self.method,),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                listed = ", ".join(filter(None, map(str, allowed)))
                raise InputError(f"A projection has no {name} {getattr(self, name)!r}. Choose from {listed}.")
        if self.bayesian and self.errors != "both":
            raise InputError("The Bayesian random walk always has both errors. Remove `errors`.")
        if self.bootstrap and self.errors == "process":
            raise InputError("A bootstrap measures parameter error. Remove `bootstrap` or `errors`.")
        if self.damping and self.constant is False:
            raise InputError("Damping acts on a drift. Remove `constant: false`, or the damping.")
        if self.damping and self.order and self.order[1] != 1:
            raise InputError("Damping acts on a drift, so the ARIMA order must have one difference.")

    def method_for(self, surface: Surface) -> Method | Improvement:
        """The method for a fitted surface. One that does not suit it, or would ignore a setting, is refused."""
        suited: tuple[Method, ...] = (
            ("random_walk", "arima", "wandering_drift")
            if len(surface.period)
            else ("trend",) * surface.extrapolates
        )
        if isinstance(surface, LiLee):
            suited = ("random_walk",)
            if self.bayesian:
                raise InputError("Li-Lee's time series have no Bayesian form. Remove `bayesian`.")
        method = self.method or (suited[0] if suited else Constant())
        if isinstance(method, str) and method not in suited:
            choices = ", ".join([*suited, "a rule of improvement"])
            raise InputError(f"This model cannot be projected by {method}. Choose from: {choices}.")
        uses = USES[method] if isinstance(method, str) else _ANY_METHOD
        for field in fields(self)[1:]:
            if field.name not in uses and getattr(self, field.name) != field.default:
                title = method if isinstance(method, str) else method.title
                raise InputError(f"A projection by {title} does not use `{field.name}`. Remove the setting.")
        return method
