"""How a table is closed at the old ages."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from ..actuarial.arrays import Floats
from ..actuarial.experience import Experience
from ..actuarial.finishing.closures import Closure, closure
from .base import Age, AgeRange, Settings, Sex


class ClosureSettings(Settings):
    """What all closures share."""

    join_age: Age | None = None
    """The last age that keeps its own rate. By default the method's usual age, or the last age with a rate."""
    final_age: Age = 120
    """The age at which q is 1."""

    @model_validator(mode="after")
    def _joins_before_the_end(self) -> Self:
        if self.join_age is not None and self.join_age >= self.last_age:
            raise ValueError(f"join_age must be below the final age, {self.last_age}")
        return self

    @property
    def last_age(self) -> int:
        """The final age, given or implied."""
        return getattr(self, "omega", 0) if self.final_age is None else self.final_age

    @property
    def needs_counts(self) -> bool:
        """Whether the curve is fitted to observed deaths rather than to the table's rates."""
        return getattr(self, "slope", "rates") != "rates"

    def build(
        self, sex: str | None, observed: Experience | None = None, year_weights: Floats | None = None
    ) -> Closure:
        """The closure for one sex. `observed` is used where `needs_counts`."""

        options: dict[str, Any] = {
            key: value.get(sex) if isinstance(value, dict) else value
            for key, value in self.model_dump().items()
        }
        if self.needs_counts:
            options |= {"observed": observed, "year_weights": year_weights}
        return closure(sex=sex, **options)


class Flat(ClosureSettings):
    """The hazard of the joining age, by default the last with a rate, holds at every older age."""

    method: Literal["flat"]
    """A flat hazard."""


class Kannisto(ClosureSettings):
    """logit mu is linear in age, and passes through the rate at the joining age, by default 95."""

    method: Literal["kannisto"]
    """Kannisto's curve."""
    fit_ages: AgeRange | None = None
    """The ages of the fit; by default 80 to 95."""
    slope: Literal["rates", "constant", "projected"] = "rates"
    """`rates` fits each year's slope to that year's rates. The others fit the population's observed deaths year by
    year, and then keep the last slope `constant` or carry it on, `projected` along its linear trend."""
    estimator: Literal["poisson", "least_squares"] = "poisson"
    """`least_squares` fits a line to each year's logit mu, which need not pass through the rate at the join. The
    Belgian and Dutch standards do so on ages 80 to 90."""
    half_time: PositiveFloat | None = None
    """The years after which the trend of a projected slope has halved. By default it is not damped."""

    @model_validator(mode="after")
    def _damps_a_trend(self) -> Self:
        if self.half_time is not None and self.slope != "projected":
            raise ValueError("half_time damps a projected slope; add slope: projected, or remove it")
        if self.estimator == "least_squares" and self.slope != "rates":
            raise ValueError("least_squares fits each year's rates; remove slope, or the estimator")
        return self


class DenuitGoderniaux(ClosureSettings):
    """log q = theta (omega - x)^2 above the joining age, by default 85."""

    method: Literal["denuit_goderniaux"]
    """Denuit and Goderniaux's curve."""
    fit_ages: AgeRange | None = None
    """The ages of the least-squares fit; by default from 75 to the last with a rate."""
    omega: Age = 130
    """The age at which the curve reaches q = 1."""
    final_age: Age | None = None  # pyright: ignore[reportIncompatibleVariableOverride]
    """The age at which q is 1; by default omega."""
    blend: Annotated[int, Field(ge=0, le=30)] = 0
    """The number of ages, ending at the join, over which the rates move onto the curve. With 0 they step."""

    @model_validator(mode="after")
    def _ends_by_omega(self) -> Self:
        if (self.final_age or 0) > self.omega:
            raise ValueError(f"q reaches 1 at omega, {self.omega}; lower final_age or raise omega")
        return self


class CoaleKisker(ClosureSettings):
    """log mu is quadratic from the joining age, by default 84, to a target hazard."""

    method: Literal["coale_kisker"]
    """Coale and Kisker's curve."""
    fit_ages: AgeRange | None = None
    """The ages that give the opening slope; by default from 3 below the join to 4 above it."""
    target_age: Age = 110
    """The age of the target."""
    target_hazard: PositiveFloat | dict[Sex, PositiveFloat] | None = None
    """The hazard at that age, or one for each sex; by default 1 for males and 0.8 for females."""


class GompertzMakeham(ClosureSettings):
    """a + b c^x, through the rate at the joining age, by default 90."""

    method: Literal["gompertz_makeham"]
    """The Gompertz-Makeham curve."""
    fit_ages: AgeRange | None = None
    """The ages of the Poisson fit; by default 65 to 90."""


class ModifiedGompertzMakeham(ClosureSettings):
    """a + b c^(x0 + log(1 + d (x - x0)) / d) above the joining age x0, by default 85."""

    method: Literal["modified_gompertz_makeham"]
    """The Gompertz-Makeham curve, slowing at the oldest ages."""
    fit_ages: AgeRange | None = None
    """The ages of the Poisson fit; by default 65 to 90."""
    deceleration: Annotated[float, Field(gt=0, le=1)]
    """d: the slope of log mu has about halved 1/d years above the join."""


AnyClosure = Annotated[
    Flat | Kannisto | DenuitGoderniaux | CoaleKisker | GompertzMakeham | ModifiedGompertzMakeham,
    Field(discriminator="method"),
]
