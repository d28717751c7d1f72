"""Sources of reference tables."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from ..actuarial.age_bases import AgeBasis
from .base import Settings, Year
from .files import Layout, as_list, entry_form, inherited
from .remote import Location

Holding = Literal["q", "mu", "survivors", "improvement", "trend", "change", "selection"]


class TableColumns(Settings):
    """The header of each field. Usual names, and sexes, years or durations across the top, need no entry."""

    age: str | None = None
    """Ages."""
    year: str | None = None
    """Calendar years, or years of birth."""
    sex: str | None = None
    """Codes or words for the sexes."""
    duration: str | None = None
    """Years since entry, counted from 0 or from 1; blank or `ultimate` after the select period."""
    value: str | None = None
    """The figures that `holds` describes."""


class TableLayout(Layout):
    holds: Holding | None = None
    """What the figures are, where the file does not say: death probabilities `q`; hazards or central rates
    `mu`; `survivors` (l); a yearly `improvement` i, by which q is multiplied by 1 - i; a yearly `trend` F, by
    which q is multiplied by exp(-F); a yearly `change` c, negative for a fall, by which q is multiplied by
    1 + c; or `selection` factors on q by duration."""
    columns: TableColumns = TableColumns()
    """Which column holds each field, where the names do not say."""
    select_age: Literal["entry", "attained"] | None = None
    """Whether select rates are listed by age at entry or by attained age. In XTbML the default is `entry`."""
    ultimate: Literal["attained_age", "entry_age", "last_duration"] | None = None
    """Where a select table has its ultimate rates: listed by `attained_age`; by `entry_age`, as in the last column
    of a printed table; or as its `last_duration`, which holds for all later years."""
    first_year: Year | None = None
    """For a scale that numbers its years 1, 2, 3, the calendar year of the first."""
    tables: list[Annotated[int, Field(ge=1)]] = []
    """Which tables to take from an XTbML file that holds several, counted from 1."""


class TableFile(TableLayout):
    """A file of a reference table with keys of its own."""

    path: Location
    """Where the file is."""


Entry = Annotated[
    Annotated[Location, Tag("Located")] | Annotated[TableFile, Tag("Described")], Discriminator(entry_form)
]


class TableSource(TableLayout):
    """A published table: death rates, an improvement scale or selection factors."""

    kind: Literal["table"]
    """A reference table, in XTbML, delimited text, a workbook, Parquet, PC-Axis or JSON-stat."""
    path: Location | None = None
    """The file."""
    files: list[Entry] = []
    """In place of `path`, several files, such as one for each sex."""
    age_basis: AgeBasis = "exact"
    """`exact`: q(x) is for a life of exact age x, as in population and CMI tables. `nearest`, `last` or `next`:
    x labels a policy year that starts at that age nearest, last or next birthday, as in insurers' tables."""

    @property
    def parts(self) -> list[TableFile]:
        return [inherited(TableFile, self, entry) for entry in self.files or as_list(self.path)]

    @model_validator(mode="after")
    def _located(self) -> Self:
        if bool(self.path) == bool(self.files):
            raise ValueError("give either path or files")
        return self
