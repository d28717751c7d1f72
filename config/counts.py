"""Sources of registry counts."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from .base import Age, Reason, Settings, Sex, Year
from .files import Layout, as_list, entry_form, inherited
from .remote import Location

SexOrTotal = Literal[Sex, "total"]
Measure = Literal["deaths", "exposure", "population", "rate"]
KEYS: dict[Measure, str] = {
    "deaths": "deaths",
    "exposure": "exposures",
    "population": "population",
    "rate": "rates",
}


class CountsColumns(Settings):
    """The header of each field. Usual names, and sexes, years or ages across the top, need no entry."""

    age: str | None = None
    """Ages or age groups."""
    year: str | None = None
    """Calendar years."""
    sex: str | None = None
    """Codes or words for the sexes."""
    deaths: str | None = None
    """Numbers of deaths."""
    exposure: str | None = None
    """Years lived."""
    population: str | None = None
    """Numbers of people alive on a date."""
    rate: str | None = None
    """Central death rates."""


class CountsLayout(Layout):
    sex: SexOrTotal | None = None  # pyright: ignore[reportIncompatibleVariableOverride]
    """The sex of a file that does not state it, or the one to take from a file that holds both. `total` is both
    sexes together."""
    columns: CountsColumns = CountsColumns()
    """Which column holds each field, where the names do not say."""
    sum_over: list[str] = []
    """Columns, such as a region, whose rows are added together."""
    open_age: Age | None = None
    """An age whose label stands for that age and all above it, as when 100 means 100+."""


class CountsFile(CountsLayout):
    """A file of counts with keys of its own."""

    path: Location
    """Where the file is."""


Entry = Annotated[
    Annotated[Location, Tag("Located")] | Annotated[CountsFile, Tag("Described")], Discriminator(entry_form)
]
Files = Annotated[
    Annotated[Location, Tag("Located")]
    | Annotated[CountsFile, Tag("Described")]
    | Annotated[list[Entry], Field(min_length=1), Tag("Several")],
    Discriminator(entry_form),
]


class CountsCells(Settings):
    """Cells by sex, age and year. A key that is left out matches every value."""

    sex: SexOrTotal | list[SexOrTotal] | None = None
    """`male`, `female`, or `total` for the file's own sum of both."""
    age: Age | list[Age] | None = None
    """Ages; for a group, its lowest."""
    year: Year | list[Year] | None = None
    """Calendar years, as the file labels them."""


class CountsCorrection(Settings):
    """A change to some figures, made after reading and before the checks. The raw copy stays as it came."""

    where: CountsCells
    """Which cells."""
    set: dict[Measure, Annotated[float, Field(ge=0)] | None] = Field(min_length=1)
    """The new figures, as in `{deaths: 412}`. `null` declares a cell missing, so that fits leave it out."""
    reason: Reason
    """Why. It is printed in the report."""


class Conversion(Settings):
    """How a source's figures become deaths and exposure."""

    exposure_kind: Literal["central", "initial"] = "central"
    """Whether `exposures` holds years lived (central), or those plus half the deaths (initial)."""
    population_date: Literal["start_of_year", "mid_year", "end_of_year"] | None = None
    """When `population` was counted; a year's average is `mid_year`. Not needed where the file says so, as
    those of the Human Mortality Database, Eurostat, CDC WONDER and the WHO do."""
    population_age: Literal["last_birthday", "reached_in_year"] = "last_birthday"
    """`reached_in_year` is for a population by calendar year minus year of birth; half of a year's average at
    each age moves down an age."""
    death_age: Literal["last_birthday", "reached_in_year"] = "last_birthday"
    """`reached_in_year` is for deaths by year of death minus year of birth; half of each move down an age."""
    corrections: list[CountsCorrection] = []
    """Declared changes to figures, applied in order."""


class PopulationSource(Conversion, CountsLayout):
    """Registry counts by sex, age and year: two of deaths, exposures (or population) and rates."""

    kind: Literal["population"]
    """Counts for a whole population."""
    deaths: Files | None = None
    """The deaths: a file, a file with keys of its own, or a list of either."""
    exposures: Files | None = None
    """The exposure to risk."""
    population: Files | None = None
    """Population counts, from which exposure is worked out."""
    rates: Files | None = None
    """Central death rates, from which the missing one of deaths and exposure is worked out."""
    path: Files | None = None
    """In place of those keys, files that hold deaths and exposure side by side, or deaths and population if
    `population_date` is given, or the two fields that `columns` names."""

    @property
    def conversion(self) -> Conversion:
        return Conversion(**{name: getattr(self, name) for name in Conversion.model_fields})

    @property
    def measures(self) -> list[Measure]:
        if self.path is None:
            return [measure for measure, key in KEYS.items() if getattr(self, key) is not None]
        named: list[Measure] = [measure for measure in KEYS if getattr(self.columns, measure)]
        if len(named) < 2 and not {"exposure", "population"} & set(named):
            named.append("population" if self.population_date else "exposure")
        return named if len(named) > 1 else ["deaths", *named]

    def files(self, measure: Measure) -> list[CountsFile]:
        entries = as_list(self.path or getattr(self, KEYS[measure]))
        return [inherited(CountsFile, self, entry) for entry in entries]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = set(self.measures)
        unused = {name for name in KEYS if getattr(self.columns, name)} - given
        unused |= {name for correction in self.corrections for name in correction.set} - given
        faults = {
            "give either path, or keys such as deaths and exposures, but not both": (
                self.path and any(getattr(self, key) for key in KEYS.values())
            ),
            "give deaths together with exposures or population, or rates together with one of these three; "
            "rates alone are a source of kind table": len(given) != 2 or given == {"exposure", "population"},
            f"columns or corrections name {min(unused, default='')}, but this source reads "
            f"{' and '.join(self.measures)}; name one of those": unused,
            "population_date has no effect without population; remove it": (
                self.population_date and "population" not in given
            ),
            "population_age has no effect without population; remove it": (
                self.population_age != "last_birthday" and "population" not in given
            ),
            "exposure_kind: initial describes a file of exposures that goes with deaths; remove it": (
                self.exposure_kind == "initial" and given != {"deaths", "exposure"}
            ),
            "death_age describes deaths that go with exposures or population; remove it": (
                self.death_age != "last_birthday" and "rate" in given
            ),
            "rates cannot be added together; remove sum_over, or give it only for the other file": (
                "rate" in given and any(file.sum_over for file in self.files("rate"))
            ),
        }
        for message, found in faults.items():
            if found:
                raise ValueError(message)
        return self
