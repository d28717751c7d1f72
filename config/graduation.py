"""Graduations of counts, which a portfolio or a population may list among its models."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from ..actuarial.arrays import Floats
from ..actuarial.classical_laws import CLASSICAL_LAWS
from ..actuarial.experience import Experience
from ..actuarial.graduation.graduate import graduate
from ..actuarial.graduation.result import Graduation
from ..actuarial.survival.laws import LAWS
from .base import Settings

if TYPE_CHECKING:
    CountsLawName = str
    LawName = str
else:
    CountsLawName = Literal[(*CLASSICAL_LAWS, "heligman_pollard")]
    LawName = Literal[tuple(LAWS)]
Calendar = Literal["pooled", "separate", "smooth"]
Intervals = Annotated[int, Field(ge=1, le=100)]
Order = Annotated[int, Field(ge=1, le=6)]
Degree = Annotated[int, Field(ge=0, le=10)]
Lambda = Annotated[float, Field(ge=0)]
PER_AXIS = ("intervals", "lambdas", "order", "degree")


class GraduationSettings(Settings):
    """What all graduations share."""

    calendar: Calendar | None = None
    """`pooled` adds the years into one curve, `separate` fits a curve to each, and `smooth` fits a surface by age
    and year. A setting given as [age, year] implies `smooth`. Otherwise a portfolio's years are pooled; a
    population's are smooth for splines and Whittaker-Henderson, and separate for the rest."""

    def _options(self) -> dict[str, Any]:
        keys = {key for kind in GRADUATIONS if isinstance(self, kind) for key in kind.model_fields}
        return self.model_dump(include=keys - {"calendar"}, exclude_none=True)

    def _has_pair(self) -> bool:
        return any(isinstance(getattr(self, key, None), tuple) for key in PER_AXIS)

    @model_validator(mode="after")
    def _calendar_suits(self) -> Self:
        if self._has_pair() and self.calendar in ("pooled", "separate"):
            raise ValueError(f"[age, year] settings describe a surface; remove calendar: {self.calendar}")
        if self.calendar == "smooth" and not isinstance(self, Linked):
            raise ValueError("this model is a curve by age; set calendar to pooled or separate")
        return self

    def calendar_or(self, default: Calendar) -> Calendar:
        """How the years are treated, given the habit of the block that lists the model."""
        if self.calendar is not None:
            return self.calendar
        if self._has_pair():
            return "smooth"
        return "separate" if default == "smooth" and not isinstance(self, Penalised | BSpline) else default

    def graduate(
        self,
        experience: Experience,
        weights: Floats | None = None,
        default: Calendar = "pooled",
        last_year: int | None = None,
    ) -> Graduation:
        """Graduate with these settings. `last_year` projects a penalised surface."""

        calendar = self.calendar_or(default)
        return graduate(
            experience, calendar=calendar, weights=weights, last_year=last_year, **self._options()
        )


class Estimated(GraduationSettings):
    """A graduation that minimises a deviance or a sum of squares."""

    estimator: Literal["poisson", "binomial", "least_squares", "weighted_least_squares"] = "poisson"
    """Least squares works on the link's scale, and leaves out cells that have no logarithm. Its weighted form
    weights by deaths, or by exposure on the identity link."""
    dispersion: Literal["none", "pearson", "deviance"] = "none"
    """How to estimate overdispersion, which widens standard errors and divides the deviance when smoothing is
    chosen."""

    @model_validator(mode="after")
    def _dispersion_applies(self) -> Self:
        if self.dispersion != "none" and self.estimator.endswith("least_squares"):
            raise ValueError("least squares estimates its own variance; remove dispersion")
        return self


class Linked(Estimated):
    """A graduation that is linear on a scale of the user's choice."""

    link: Literal["log", "logit", "identity"] | None = None
    """The scale: log mu, logit q, or q itself (least squares only). Logit for a binomial fit, otherwise log."""

    @model_validator(mode="after")
    def _link_applies(self) -> Self:
        if self.link == "identity" and not self.estimator.endswith("least_squares"):
            raise ValueError("link: identity goes with least squares only; choose log or logit")
        return self


class Penalised(Linked):
    """A graduation with a penalty on differences."""

    order: Order | tuple[Order, Order] = 2
    """The order of the differences penalised, or [age, year]."""
    lambdas: Lambda | tuple[Lambda, Lambda] | None = None
    """The weight of the penalty, or [age, year]. Leave it out to have it chosen."""
    criterion: Literal["aic", "bic", "reml"] | None = None
    """What chooses the smoothing; BIC unless `lambdas` or `dimension` is given."""
    dimension: Annotated[float, Field(gt=1)] | None = None
    """The effective dimension to reach."""

    @model_validator(mode="after")
    def _one_way_to_smooth(self) -> Self:
        if sum(choice is not None for choice in (self.lambdas, self.criterion, self.dimension)) > 1:
            raise ValueError("give only one of lambdas, criterion and dimension")
        return self


class Knots(Settings):
    """A basis of B-splines."""

    intervals: Intervals | tuple[Intervals, Intervals] | None = None
    """Equal intervals between knots, or [age, year]. By default one for every five ages or years."""
    degree: Annotated[int, Field(ge=1, le=5)] = 3
    """The degree of the B-splines."""


class PSpline(Penalised, Knots):
    """B-splines with a penalty on differences of their coefficients."""

    model: Literal["pspline"]
    """P-splines in one or two dimensions."""


class BSpline(Linked, Knots):
    """Regression on B-splines, without a penalty."""

    model: Literal["bspline"]
    """B-splines in one or two dimensions."""


class Whittaker(Penalised):
    """Whittaker-Henderson: by penalised likelihood, or in its classical form by least squares."""

    model: Literal["whittaker"]
    """Whittaker-Henderson in one or two dimensions."""


class Polynomial(Linked):
    """A generalised linear model in powers of age, and of year on a surface."""

    model: Literal["polynomial"]
    """A polynomial on the link's scale."""
    degree: Degree | tuple[Degree, Degree] = 2
    """The highest power, or [age, year]."""


class LawOnCounts(Estimated):
    """A law of mortality fitted to deaths and exposure by age."""

    model: CountsLawName
    """The law."""


class GompertzMakehamOnCounts(Estimated):
    """GM(r,s), a polynomial plus the exponential of another; LGM(r,s) is GM / (1 + GM)."""

    model: Literal["gm", "lgm"]
    """The family."""
    r: Annotated[int, Field(ge=0, le=4)] = 0
    """Terms of the added polynomial."""
    s: Annotated[int, Field(ge=0, le=8)] = 2
    """Terms of the polynomial in the exponent."""


class MovingAverage(GraduationSettings):
    """A weighted moving average of crude rates."""

    model: Literal["moving_average"]
    """A moving average by age."""
    formula: Literal["henderson", "spencer_15", "spencer_21", "wittstein"] | list[float] = "henderson"
    """A named formula, or symmetric weights of your own, which are scaled to add to 1."""
    window: Annotated[int, Field(ge=5)] | None = None
    """The odd number of ages in Henderson's formula; 13 by default."""
    link: Literal["identity", "log", "logit"] = "identity"
    """What is averaged: q, log mu or logit q."""


class VanBroekhoven(GraduationSettings):
    """A local quadratic in log(-log(1 - q))."""

    model: Literal["van_broekhoven"]
    """Van Broekhoven's method."""
    window: Annotated[int, Field(ge=5)] = 11
    """The odd number of ages that each quadratic is fitted to."""


AnyGraduation = (
    PSpline
    | BSpline
    | Whittaker
    | Polynomial
    | LawOnCounts
    | GompertzMakehamOnCounts
    | MovingAverage
    | VanBroekhoven
)
GRADUATIONS: tuple[type[GraduationSettings], ...] = get_args(AnyGraduation)
