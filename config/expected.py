"""The bases against which a portfolio's actual deaths are measured, and the model of its factors."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ..actuarial.survival.ratios import full_credibility
from .base import Settings, Year
from .classes import AgeRatingsByClass, MultipliersByClass, TablesByClass, named_levels, values_in
from .table import Rate

Dimension = str | tuple[str, str]


class Credibility(Settings):
    """The standard of full credibility, by limited fluctuation."""

    tolerance: float = Field(default=0.05, gt=0, lt=1)
    """A ratio is fully credible once it is within this share of its true value, with `probability`."""
    probability: float = Field(default=0.9, gt=0.5, lt=1)
    """The probability that goes with `tolerance`."""

    @classmethod
    def of_deaths(cls, deaths: float) -> Credibility:
        """The standard under which this many deaths are fully credible."""
        usual = cls()
        tolerance = usual.tolerance * (full_credibility(usual.tolerance, usual.probability) / deaths) ** 0.5
        return usual.model_copy(update={"tolerance": tolerance})


class ReferenceProjection(Settings):
    """Improvements that carry a table from its base year to the years observed."""

    scale: TablesByClass | None = None
    """A source that holds an improvement scale, or one for each sex or class."""
    rate: Rate | None = None
    """One yearly improvement in q for all ages."""
    base_year: Year
    """The year in which the table's own rates hold."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.scale is None) == (self.rate is None):
            raise ValueError("give exactly one of scale, rate")
        return self


class Reference(Settings):
    """A basis against which actual deaths are measured."""

    name: Annotated[str, Field(pattern=r"\S", max_length=100)] | None = None
    """What the report and the column `reference` call it; by default the names of its sources."""
    source: TablesByClass | None = None
    """The `table` source: one, one for each sex, or `{by: FACTOR, tables: {LEVEL: SOURCE}}`."""
    rates: (
        Annotated[list[Annotated[float, Field(gt=0, lt=1)]], Field(min_length=1, max_length=150)] | None
    ) = None
    """In place of a table: a yearly probability for each policy year, of which the last holds on."""
    projection: ReferenceProjection | None = None
    """Improvements on the table."""
    multiplier: MultipliersByClass | None = None
    """A factor on the hazard, such as 0.95: one, one for each sex, or `{by: FACTOR, values: {LEVEL: 0.95}}`."""
    age_rating: AgeRatingsByClass | None = None
    """Lives take the rates of those this many years older: one number, or by sex or class as `multiplier` is."""
    year: Year | None = None
    """Use this year's rates throughout. By default each year of observation takes its own."""
    credibility: Credibility = Credibility()
    """The standard of full credibility."""

    @property
    def tables(self) -> list[str]:
        return list(dict.fromkeys(values_in(self.source)))

    @property
    def title(self) -> str:
        return self.name or " and ".join(self.tables) or "the stated rates"

    @property
    def by_class(self) -> dict[str, Any]:
        """The settings that are given and may differ by class, by their keys."""
        settings = {
            "source": self.source,
            "projection.scale": self.projection and self.projection.scale,
            "multiplier": self.multiplier,
            "age_rating": self.age_rating,
        }
        return {key: setting for key, setting in settings.items() if setting is not None}

    @property
    def factors(self) -> list[str]:
        """The factors, other than sex, by which the basis differs."""
        return list(named_levels(*self.by_class.values()))

    @model_validator(mode="before")
    @classmethod
    def _source_alone(cls, given: Any) -> Any:
        is_source = isinstance(given, dict) and given and set(given) <= {"male", "female", "by", "tables"}
        return {"source": given} if isinstance(given, str) or is_source else given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.source is None) == (self.rates is None):
            raise ValueError("give exactly one of source, rates")
        if self.rates and (self.projection or self.year or self.age_rating is not None):
            raise ValueError("rates depend on the policy year alone; remove projection, year and age_rating")
        return self


class Glm(Settings):
    """A Poisson model of the deaths, with the expected deaths as offset and an effect for each level of a factor."""

    factors: Annotated[list[Dimension], Field(min_length=1)]
    """The factors, besides sex. They are those that `by` takes, or `age`, `year` or `duration`. A pair has an
    effect for each combination of its levels."""
    weight: Literal["lives", "amounts"] = "lives"
    """What the deaths are counted in."""

    @model_validator(mode="before")
    @classmethod
    def _factors_alone(cls, given: Any) -> Any:
        return {"factors": given} if isinstance(given, list) else given
