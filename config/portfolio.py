"""The portfolio block of a study: what is fitted to the observed lives, and how it is judged."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from ..actuarial.lives import Lives
from ..actuarial.survival.fit import SurvivalFit
from ..actuarial.survival.fitting import fit_law
from .base import Age, Settings, Sex, Year
from .graduation import AnyGraduation, ClassicalLaw
from .lives import Observation

Criterion = Literal["aic", "aicc", "bic", "hqic"]
Formula = Annotated[str, Field(pattern=r"\S", max_length=1_000)]


class Law(Settings):
    """A law of mortality, fitted to individual lifetimes by maximum likelihood."""

    law: Literal[ClassicalLaw, "gm", "lgm", "hermite", "heligman_pollard"]
    """The law."""
    level: Formula | None = None
    """Risk factors on the level of mortality, as a formula such as `sex + amount_band`."""
    slope: Formula | None = None
    """Risk factors on the slope with age. List them under `level` too, or their curves cross at age 0."""
    trend: bool = False
    """Add a linear trend in calendar time to the level."""
    season: bool = False
    """Add a yearly wave to the level."""
    selection: int | None = Field(default=None, ge=1, le=25)
    """The select period: the years after entry in which the level differs."""
    selection_shape: Literal["steps", "fading"] | None = None
    """`steps`, the default, has a term for each select year; `fading` has one, which wears off smoothly."""
    r: int | None = Field(default=None, ge=0, le=4)
    """For `gm` and `lgm`: the terms of the added polynomial; 0 by default."""
    s: int | None = Field(default=None, ge=1, le=8)
    """For `gm` and `lgm`: the terms of the polynomial in the exponent; 2 by default."""
    span: tuple[Age, Age] | None = None
    """For `hermite`: the young and the old age between which the spline runs; [50, 110] by default."""

    @model_validator(mode="after")
    def _applies(self) -> Self:
        if (self.r, self.s) != (None, None) and self.law not in ("gm", "lgm"):
            raise ValueError(f"r and s belong to the laws gm and lgm, not to {self.law}; remove them")
        if self.span and self.law != "hermite":
            raise ValueError(f"span belongs to the law hermite, not to {self.law}; remove it")
        if self.span and self.span[0] >= self.span[1]:
            raise ValueError("span runs from a young to an old age, as in [50, 110]")
        if self.slope and (self.law == "constant" or self.s == 1):
            raise ValueError("this law has no slope with age; remove slope, or choose another law")
        if self.selection_shape and not self.selection:
            raise ValueError("selection_shape needs a select period; add `selection: 2`, or remove it")
        return self

    def fit(self, lives: Lives) -> SurvivalFit:
        """Fit with these settings."""

        return fit_law(lives, **self.model_dump(include=set(Law.model_fields), exclude_none=True))


class PortfolioLaw(Law):
    """A law among a portfolio's candidates."""

    by_sex: bool = False
    """Fit each sex on its own, so that they share no parameter."""
    classes: int | None = Field(default=None, ge=2, le=50)
    """In the table, the classes into which a numerical risk factor is divided; 5 by default."""

    @model_validator(mode="after")
    def _has_factors(self) -> Self:
        if self.classes and not (self.level or self.slope):
            raise ValueError("classes divides numerical risk factors, and there are none; remove it")
        return self


def _family(settings: Any) -> str | None:
    keys = settings if isinstance(settings, dict) else getattr(settings, "__dict__", {})
    return "on lifetimes" if "law" in keys else "on counts" if "model" in keys else None


Candidate = Annotated[
    Annotated[PortfolioLaw, Tag("on lifetimes")]
    | Annotated[AnyGraduation, Field(discriminator="model"), Tag("on counts")],
    Discriminator(
        _family,
        custom_error_type="candidate",
        custom_error_message="give a law, as in {law: gompertz}, or a graduation, as in {model: pspline}",
    ),
]


class Curves(Settings):
    """Survival curves and hazards that assume no model."""

    from_age: Age | None = None
    """The age at which survival is 1. By default, the first whole age at which every curve has enough lives."""
    bandwidth: float = Field(default=3.0, gt=0.1, le=20)
    """The smoothed hazard at an age uses the deaths within this many years of it."""


class Credibility(Settings):
    """The standard of full credibility, by limited fluctuation."""

    tolerance: float = Field(default=0.05, gt=0, lt=1)
    """A ratio is fully credible once it is within this share of its true value, with `probability`."""
    probability: float = Field(default=0.9, gt=0.5, lt=1)
    """The probability that goes with `tolerance`."""


class Reference(Settings):
    """A table against which actual deaths are measured."""

    source: str | Annotated[dict[Sex, str], Field(min_length=1)]
    """The `table` source, or one for each sex."""
    year: Year | None = None
    """Use this year's rates throughout. By default each year of observation takes its own."""
    credibility: Credibility = Credibility()
    """The standard of full credibility."""

    def source_of(self, sex: str) -> str | None:
        if isinstance(self.source, str):
            return self.source
        return next((name for key, name in self.source.items() if key == sex), None)


class FinancialTest(Settings):
    """Actual over expected in portfolios resampled from the lives."""

    resamples: int = Field(default=10_000, ge=100, le=1_000_000)
    """How many portfolios are drawn."""
    lives: int = Field(default=1_000, ge=100, le=100_000)
    """The lives in each."""


class Portfolio(Observation):
    """Exposures and models of individual records."""

    models: dict[str, Candidate] = {}
    """The candidates by name: laws on lifetimes (`law:`), and graduations of each sex's counts (`model:`)."""
    model: str | None = None
    """The candidate to use. By default the one that `table.model` names, or else the best by `criterion`."""
    criterion: Criterion = "aic"
    """What ranks the candidates."""
    by: list[str] = []
    """Factors, besides sex, by which survival curves and actual against expected are shown."""
    curves: Curves = Curves()
    """Kaplan-Meier, Nelson-Aalen, Fleming-Harrington and the smoothed hazard."""
    reference: Reference | None = None
    """The table for actual against expected. A name, or `{male: NAME, female: NAME}`, is short for its `source`."""
    cox: Formula | Literal[False] | None = None
    """The risk factors of Cox's model, by default those on the chosen model's level. `false` leaves it out."""
    financial_test: FinancialTest = FinancialTest()
    """The size of the financial test."""

    @field_validator(
        "reference", mode="before", json_schema_input_type=Reference | str | dict[Sex, str] | None
    )
    @classmethod
    def _named_source(cls, reference: Any) -> Any:
        by_sex = isinstance(reference, dict) and reference and set(reference) <= {"male", "female"}
        return {"source": reference} if isinstance(reference, str) or by_sex else reference

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.model is not None and self.model not in self.models:
            raise ValueError(
                f"model names {self.model!r}, which is not under models ({', '.join(self.models) or 'none'})"
            )
        if not self.models and (self.criterion, self.financial_test) != ("aic", FinancialTest()):
            raise ValueError(
                "criterion and financial_test have no effect without models; add some, or remove them"
            )
        if len(set(self.by)) < len(self.by):
            raise ValueError("a factor is listed twice under by; list each once")
        return self
