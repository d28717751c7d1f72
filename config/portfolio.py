"""The portfolio block of a study: what is fitted to the observed lives, and how it is judged."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from ..actuarial.lives import Lives
from ..actuarial.studies.levels import WHOLE_NUMBERS
from ..actuarial.survival.fit import SurvivalFit
from ..actuarial.survival.fitting import fit_law
from ..actuarial.survival.offset import Offset
from .base import Age, Settings, YearRange
from .classes import TablesByClass
from .expected import Dimension, Glm, Reference
from .graduation import AnyGraduation, LawName
from .lives import Observation

Criterion = Literal["aic", "aicc", "bic", "hqic"]
Formula = Annotated[str, Field(pattern=r"\S", max_length=1_000)]


class CalendarSpline(Settings):
    """A cubic B-spline in calendar time, added to log mu. It follows shocks, and is never extrapolated."""

    table_years: YearRange
    """The first and last of the observed years whose mean level the table takes, such as those before a pandemic."""
    knot_years: float | None = Field(default=None, ge=0.1, le=100)
    """The years between knots. By default BIC chooses."""


class Law(Settings):
    """A law of mortality, fitted to individual lifetimes by maximum likelihood."""

    law: LawName
    """The law."""
    level: Formula | None = None
    """Risk factors on the level of mortality, as a formula such as `sex + amount_band`."""
    slope: Formula | None = None
    """Risk factors on the slope with age. List them under `level` too, or their curves cross at age 0."""
    trend: bool = False
    """Add a linear trend in calendar time to the level."""
    season: bool = False
    """Add a yearly wave to the level."""
    time_spline: CalendarSpline | None = None
    """Let the level move freely in calendar time, in place of a `trend`."""
    late_reporting: bool = False
    """Estimate the share of recent deaths not yet reported, without report dates. It needs an `extract_date`."""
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
        if self.time_spline and self.trend:
            raise ValueError("a time_spline holds any trend already; remove one of them")
        if self.selection_shape and not self.selection:
            raise ValueError("selection_shape needs a select period; add `selection: 2`, or remove it")
        return self

    def fit(self, lives: Lives, offset: Offset | None = None) -> SurvivalFit:
        """Fit with these settings."""

        return fit_law(
            lives, offset=offset, **self.model_dump(include=set(Law.model_fields), exclude_none=True)
        )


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


def _as_given(setting: Any) -> Any:
    """Lets the schema for editors list a short form, which the setting's own class expands."""
    return setting


OneReference = Annotated[
    Reference, BeforeValidator(_as_given, json_schema_input_type=Reference | TablesByClass)
]
References = Annotated[
    Annotated[OneReference, Tag("one basis")]
    | Annotated[list[OneReference], Field(min_length=1), Tag("several bases")],
    Discriminator(lambda given: "several bases" if isinstance(given, list) else "one basis"),
]


class FinancialTest(Settings):
    """Actual over expected in portfolios resampled from the lives."""

    resamples: int = Field(default=10_000, ge=100, le=1_000_000)
    """How many portfolios are drawn."""
    lives: int = Field(default=1_000, ge=100, le=100_000)
    """The lives in each."""


class Portfolio(Observation):
    """Exposures and models of individual records, or of grouped experience."""

    models: dict[str, Candidate] = {}
    """The candidates by name: laws on lifetimes (`law:`), and graduations of each sex's counts (`model:`)."""
    model: str | None = None
    """The candidate to use. By default the one that `table.model` names, or else the best by `criterion`."""
    criterion: Criterion = "aic"
    """What ranks the candidates."""
    by: list[Dimension] = []
    """Factors, besides sex, by which survival curves and actual against expected are shown. The latter also takes
    `policy_year`, `entry_age` and pairs, as in `[smoker, [smoker, policy_year]]`."""
    bands: dict[str, Annotated[list[float], Field(min_length=1)]] = {}
    """For actual against expected and the table's classes: the limits between the bands of `age`, `entry_age`,
    `policy_year`, `year`, `amount` or a covariate, as in `{policy_year: [2, 6, 11]}`. A band includes its lower
    limit."""
    exposure_kind: Literal["central", "initial"] | None = None
    """For actual against expected by policy year. `central`, the default, gives mu times the time lived. `initial`
    is the annual method: a death is exposed to its next anniversary, and q is applied."""
    curves: Curves = Curves()
    """Kaplan-Meier, Nelson-Aalen, Fleming-Harrington and the smoothed hazard."""
    reference: References | None = None
    """The basis for actual against expected, or a list of them to show side by side. A name, `{male: NAME, female:
    NAME}` or `{by: FACTOR, tables: ...}` is short for a `source`."""
    glm: Annotated[Glm, BeforeValidator(_as_given, json_schema_input_type=Glm | list[Dimension])] | None = (
        None
    )
    """Each factor's effect with the others held fixed, on the first reference. A list is short for its `factors`."""
    cox: Formula | Literal[False] | None = None
    """The risk factors of Cox's model, by default those on the chosen model's level. `false` leaves it out."""
    financial_test: FinancialTest = FinancialTest()
    """The size of the financial test."""

    @property
    def references(self) -> list[Reference]:
        if self.reference is None:
            return []
        return self.reference if isinstance(self.reference, list) else [self.reference]

    @property
    def dimensions(self) -> list[Dimension]:
        """What actual against expected is shown by, besides sex, age, year and duration."""
        of_bases = [factor for reference in self.references for factor in reference.factors]
        return list(dict.fromkeys([*self.by, *of_bases]))

    @field_validator("bands")
    @classmethod
    def _limits_rise(cls, bands: dict[str, list[float]]) -> dict[str, list[float]]:
        for name, limits in bands.items():
            if any(low >= high for low, high in pairwise(limits)):
                raise ValueError(f"the limits of {name} must rise, as in [30, 40, 50]")
            lowest = {"policy_year": 2, "duration": 1}.get(name, -math.inf)
            if name in WHOLE_NUMBERS and any(limit % 1 or limit < lowest for limit in limits):
                raise ValueError(
                    f"give the whole numbers at which the second and later bands of {name} start, as in [2, 6, 11]"
                )
        return bands

    @model_validator(mode="after")
    def _studies_consistent(self) -> Self:
        titles = [reference.title for reference in self.references]
        if len(set(titles)) < len(titles):
            raise ValueError("two references have the same name; give each a `name` of its own")
        if self.glm and not titles:
            raise ValueError("glm takes the expected deaths as its offset; add a reference")
        for pair in [*self.by, *(self.glm.factors if self.glm else ())]:
            if isinstance(pair, tuple) and pair[0] == pair[1]:
                raise ValueError(f"a pair names {pair[0]} twice; name two factors")
        return self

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
