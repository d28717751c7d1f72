"""The table block of a study."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PositiveFloat, model_validator

from .base import Age, AgeRange, Settings, Sex, Year
from .classes import AgeRatingsByClass, Factor, MultipliersByClass, TablesByClass, named_levels
from .closures import AnyClosure
from .projection import Converge


def _plausible(rate: float) -> float:
    if not abs(rate) < 0.5:
        raise ValueError(f"a yearly rate of {rate:g} is not plausible; write 1% as 0.01")
    return rate


Rate = Annotated[float, AfterValidator(_plausible)]
Factors = Annotated[list[Factor], Field(min_length=1, max_length=50)]
Term = Annotated[int, Field(ge=1, le=150)]
SourceBySex = str | Annotated[dict[Sex, str], Field(min_length=1)]
LivesByAge = Annotated[dict[Age, PositiveFloat], Field(min_length=1)]


def for_sex(setting: Any, sex: str | None) -> Any:
    """A setting that is given once, or for each sex; None where that sex is left out."""
    return setting.get(sex) if isinstance(setting, dict) and set(setting) <= {"male", "female"} else setting


def _one_of(settings: Settings, *keys: str) -> None:
    if sum(getattr(settings, key) is not None for key in keys) != 1:
        raise ValueError(f"give exactly one of {', '.join(keys)}")


class TableProjection(Settings):
    """Improvements for a portfolio's fit or on a reference table."""

    model: str | None = None
    """A population model, whose projected hazards the table follows in proportion."""
    scale: SourceBySex | None = None
    """A source that holds an improvement scale, or one for each sex."""
    rate: Rate | None = None
    """One yearly improvement in q for all ages."""
    base_year: Year | None = None
    """The year in which the base rates hold. A reference table needs it; a portfolio's own years are the default."""
    converge: Converge | None = None
    """Let those improvements converge to a long-term rate."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.converge and (self.model, self.scale, self.rate) == (None, None, None):
            raise ValueError(
                "converge needs a model, a scale or a rate to start from; where the table's base is a population "
                "model, move it to population.projection"
            )
        _one_of(self, "model", "scale", "rate")
        if self.converge and self.converge.from_year is None and self.model is None:
            raise ValueError("say up to which year the improvements are kept; add converge.from_year")
        return self


class ExperienceRating(Settings):
    """Scale the hazards by the portfolio's actual over expected deaths on this very table, for each sex."""

    weight: Literal["lives", "amounts"] = "lives"
    """What the deaths and the exposure are counted in."""
    by: list[str] = []
    """Factors whose classes are each rated on their own, within each sex."""
    full_credibility: PositiveFloat | None = None
    """The deaths that earn full weight, such as 1082. With fewer, a sex's ratio moves from 1, and a class's from
    that of its sex, by the square root of their share. Amounts count as the equal ones that would vary as much. By
    default every ratio has full weight."""
    fade: AgeRange | None = None
    """The ages between which the ratio returns in a line to 1. By default it holds at all ages."""
    method: Literal["ratios", "glm"] = "ratios"
    """`ratios` gives each class its own A/E. `glm` gives it the product of an effect for its sex and one for its
    level of each factor under `by`, from a Poisson GLM with the table as offset."""

    @model_validator(mode="after")
    def _glm_applies(self) -> Self:
        if self.method == "glm" and not self.by:
            raise ValueError("a GLM needs factors; list them under by")
        if self.method == "glm" and (self.full_credibility or self.fade):
            raise ValueError(
                "full_credibility and fade belong to `method: ratios`; remove them, or the method"
            )
        return self


class Selection(Settings):
    """Factors on q in the first years after entry."""

    factors: Factors | dict[Sex, Factors] | None = None
    """The factors of the first, second and later years, or a list for each sex."""
    source: SourceBySex | None = None
    """A source that holds factors by duration, and perhaps by age and sex."""
    ages: AgeRange | None = None
    """The attained ages that have select rates; by default all."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        _one_of(self, "factors", "source")
        return self


class FirstOrder(Settings):
    """A loading for random fluctuation, spread over the ages in proportion to their standard deviations."""

    level: Annotated[float, Field(gt=0.5, lt=1)] = 0.99
    """The probability that a year's deaths in the portfolio stay on the safe side of the loaded ones."""
    cover: Literal["annuity", "death"] = "annuity"
    """Rates are lowered for annuities, and raised for death cover."""
    lives: LivesByAge | dict[Sex, LivesByAge] | None = None
    """The portfolio's lives at each age, as points joined by lines, or such points for each sex. By default the last
    whole year's initial exposure in the data behind the table."""
    ages: AgeRange | None = None
    """Count only the lives of these ages. Other ages keep the nearest relative loading."""


class Annuity(Settings):
    """An annuity of 1 a year."""

    timing: Literal["advance", "arrears", "continuous"] = "continuous"
    """When it is paid."""
    frequency: Annotated[int, Field(ge=1, le=365)] = 1
    """Payments a year, in advance or in arrears."""
    deferred: Annotated[int, Field(ge=0, le=150)] = 0
    """Years before it starts."""
    term: Term | None = None
    """The most years for which it is paid; by default for life."""
    escalation: Rate = 0.0
    """Its rise on each anniversary of its start."""

    @model_validator(mode="after")
    def _frequency_applies(self) -> Self:
        if self.timing == "continuous" and self.frequency != 1:
            raise ValueError("a frequency needs timing: advance or timing: arrears")
        return self


class Assurance(Settings):
    """An assurance of 1."""

    term: Term | None = None
    """Years of cover; by default the whole of life."""
    endowment: bool = False
    """Also pay those who survive the term."""
    immediate: bool = False
    """Pay at the moment of death, not at the end of its year."""

    @model_validator(mode="after")
    def _endowment_has_term(self) -> Self:
        if self.endowment and self.term is None:
            raise ValueError("an endowment needs a term; add one")
        return self


class Values(Settings):
    """The life expectancies, annuities and assurances to report."""

    year: Year | None = None
    """Values are taken on 1 January of this year; by default the year after the data. Without data, a
    reference table is valued in its `base_year`, else in its last year if that is 2030 or earlier, else its first."""
    ages: Annotated[list[Age], Field(min_length=1)] | None = None
    """Exact ages on that day; by default those of 0, 30, 50, 60, 65, 70 and 80 that the table has."""
    interest: Rate | Annotated[dict[PositiveFloat, Rate], Field(min_length=1)] | None = None
    """A yearly rate, or spot rates by term in years. By default that of the solvency block, and otherwise 1%."""
    annuities: dict[str, Annuity] = Field(default_factory=lambda: {"annuity": Annuity()})
    """Annuities by name; by default a continuous one for life. The first is a headline of the report."""
    assurances: dict[str, Assurance] = Field(default_factory=dict)
    """Assurances by name."""

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        names = [
            "life_expectancy",
            "curtate_life_expectancy",
            "best_estimate",
            *self.annuities,
            *self.assurances,
        ]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"the name {repeated[0]!r} is already taken; choose another")
        return self


class LifeTables(Settings):
    """The life tables to write, each complete and abridged."""

    years: list[Year] | None = None
    """The years of period tables; by default the year of the values, or a source's last year."""
    cohorts: list[Year] | None = None
    """The birth years of cohort tables; by default, of those aged 65 in the year of the values."""
    groups: Annotated[list[Age], Field(min_length=1)] | None = None
    """The ages at which the groups of an abridged table start; by default 0, 1, 5, 10 and so on."""
    source: str | None = None
    """A population source. The life tables are then those of its observed rates, and no model is needed."""
    fractions: dict[Age, Annotated[float, Field(ge=0, le=1)]] = Field(default_factory=dict)
    """For observed rates: by age, the share of the year or group that its dying live. By default 0.5, and 0.1 at 0."""
    open_age: Age | None = None
    """For observed rates: the age at which the open group starts; by default the source's last."""

    @model_validator(mode="after")
    def _observed_only(self) -> Self:
        if self.source is None and (self.fractions or self.open_age is not None):
            raise ValueError("fractions and open_age apply to observed rates; name a source, or remove them")
        return self


class Table(Settings):
    """The finished table: a base, then a projection, a closure, adjustments, selection and a loading."""

    model: str | None = None
    """The population or portfolio model that is the base. By default the portfolio's choice, or the only model."""
    reference: TablesByClass | None = None
    """In place of a model: a source that holds a table, one for each sex, or `{by, tables}`."""
    age_rating: AgeRatingsByClass | None = None
    """A life takes the base rates of one who is this many years older, or younger if it is negative. It can be given
    for each sex, or as `{by, values}`."""
    projection: TableProjection | None = None
    """Improvements for a portfolio's fit or a reference table. A population model follows `population.projection`."""
    closure: AnyClosure | None = None
    """The old ages. By default a closed table stays as it is, a portfolio's law runs on to 120, and any other base
    takes Kannisto's curve."""
    experience: ExperienceRating | None = None
    """Rate a population model or a reference table by the portfolio's actual over expected deaths."""
    multiplier: MultipliersByClass | None = None
    """A factor on every hazard, such as 0.95 for 95% of the base; one for each sex; or `{by, values}`."""
    selection: Selection | None = None
    """Add select rates."""
    first_order: FirstOrder | None = None
    """Add a loaded version of the table."""
    first_age: Age | None = None
    """The table's first age; by default the base's. Only a portfolio's law can go below the ages observed."""
    first_year: Year | None = None
    """The table's first year; by default the first with rates."""
    last_year: Year | None = None
    """The table's last year. By default, late enough for a life of any age in the year of the values."""
    values: Values = Field(default_factory=Values)
    """What to value on the table."""
    life_tables: LifeTables = Field(default_factory=LifeTables)
    """Which life tables to write."""
    sensitivities: dict[str, Annotated[list[Any] | dict[str, Any], Field(min_length=1)]] = Field(
        default_factory=dict
    )
    """Changes whose effects are shown in one table: a dotted key of the study with a list of values to try, or a name
    with several dotted keys that change together."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.model is not None and self.reference is not None:
            raise ValueError("the base is a model or a reference table; give only one of them")
        years = [year for year in (self.first_year, self.values.year, self.last_year) if year is not None]
        if years != sorted(years):
            raise ValueError("first_year, values.year and last_year must be in this order")
        return self

    @property
    def factors(self) -> list[str]:
        """Those, other than sex, by which the table is stated or rated."""
        stated = named_levels(self.reference, self.age_rating, self.multiplier)
        return list(dict.fromkeys([*(self.experience.by if self.experience else ()), *stated]))

    def variants(self) -> dict[str, dict[str, Any]]:
        """Each sensitivity's label, and its changes by dotted key."""
        found = {}
        for name, given in self.sensitivities.items():
            if isinstance(given, dict):
                found[name] = given
            else:
                found |= {f"{name} = {'none' if value is None else value}": {name: value} for value in given}
        return found
