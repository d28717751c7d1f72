"""Sources of grouped experience."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import model_validator

from ..actuarial.age_bases import AgeBasis
from .base import Settings, Sex
from .files import FileFormat
from .lives import TAKEN, Carried, check_factor_name, named_columns
from .remote import Location


class ExperienceColumns(Settings):
    """The header of each field in the file. Give `age`, or `entry_age` with `policy_year`."""

    year: str | None = None
    """The calendar year of observation."""
    sex: str | None = None
    """Required, unless the source gives one `sex` for all its rows."""
    age: str | None = None
    """The attained age: last birthday, or at the start of the policy year if `entry_age_basis` is given."""
    entry_age: str | None = None
    """The issue age, on `entry_age_basis`."""
    policy_year: str | None = None
    """The policy year, counted from 1."""
    deaths: str
    """The number of deaths."""
    exposure: str
    """The exposure in years, of the source's `exposure_kind`."""
    deaths_amount: str | None = None
    """The amount of the claims."""
    exposure_amount: str | None = None
    """The sum of amount times exposure."""
    exposure_amount_squared: str | None = None
    """The sum of squared amount times exposure. Without it, the amounts within a row are taken to be equal."""

    def mapped(self) -> dict[str, str]:
        """The fields that the file has, with their headers."""
        return self.model_dump(exclude_none=True)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if bool(self.age) == bool(self.entry_age):
            raise ValueError("name the column for age or for entry_age, but not both")
        if self.entry_age and not self.policy_year:
            raise ValueError("entry_age gives the attained age only with policy_year; name its column")
        if bool(self.deaths_amount) != bool(self.exposure_amount):
            raise ValueError(
                "results by amounts need both deaths_amount and exposure_amount; map both or neither"
            )
        if self.exposure_amount_squared and not self.exposure_amount:
            raise ValueError("exposure_amount_squared needs deaths_amount and exposure_amount; map them too")
        fields_by_header: dict[str, str] = {}
        for name, header in self.mapped().items():
            if (twin := fields_by_header.setdefault(header.casefold(), name)) != name:
                raise ValueError(f"{twin} and {name} both read the column '{header}'; give each its own")
        return self


class ExperienceSource(Settings):
    """Deaths and exposure by any factors, as industry studies publish them."""

    kind: Literal["experience"]
    """Grouped experience: one row a cell."""
    path: Location
    """The file, a pattern for several files of one layout, an HTTP(S) address or a SQL query."""
    format: FileFormat = FileFormat()
    """How the files were saved, where they do not say so themselves."""
    columns: ExperienceColumns
    """Which column holds each field."""
    factors: Carried = {}
    """Further columns to carry as categories: a list of headers, or `{name: header}`. Rows are added up over the
    columns that are not carried."""
    sex: Sex | None = None
    """The sex of every row, for a file without such a column."""
    entry_age_basis: AgeBasis | None = None
    """Whether policy years start at the age `nearest`, `last` or `next` birthday. Needed with `entry_age` or
    `policy_year`. Without it, `age` is the year from one birthday to the next."""
    exposure_kind: Literal["central", "initial"] = "central"
    """`central`: a death is exposed until it dies. `initial`: to the end of its year, as in the annual method."""

    @property
    def categories(self) -> dict[str, str]:
        return named_columns(self.factors)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.columns.sex is None) == (self.sex is None):
            raise ValueError("map columns.sex, or give one sex for the whole source, but not both")
        if self.columns.policy_year and not self.entry_age_basis:
            raise ValueError("say what the ages mean, with entry_age_basis: nearest, last, next or exact")
        taken = {*TAKEN, *ExperienceColumns.model_fields, "duration"}
        for name, header in self.categories.items():
            check_factor_name(name, header, taken)
            taken.add(name.casefold())
        return self
