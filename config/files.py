"""How a file was saved, for the cases in which the file itself does not say."""

from __future__ import annotations

import codecs
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field, field_validator

from .base import Settings, Sex, Year
from .dates import Day

DateOrder = Literal["dmy", "mdy", "ymd"]
Labels = dict[str, dict[str, str | None]]


class FileFormat(Settings):
    """The `format` of a source. Each setting is worked out from the file where the file settles it."""

    encoding: str | None = None
    """The character encoding of a text file, such as `utf-8` or `cp1250`."""
    delimiter: Annotated[str, Field(pattern=r'^[^"\r\n]$')] | None = None
    """The character between cells of a text file. A space stands for any run of spaces."""
    sheet: str | None = None
    """The name of the sheet to read from a workbook."""
    header_row: Annotated[int, Field(ge=1, le=200)] | None = None
    """The row that holds the column names, counted from 1."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. The other mark then groups thousands."""
    date_order: DateOrder | None = None
    """How to read a date such as 01/02/2003: day first, month first or year first."""
    two_digit_years_from: Year | dict[str, Year] | None = None
    """The earliest year that two digits can mean: with 1930, 30 is 1930 and 29 is 2029. Give one year, or
    one for each column by its name in the file."""
    date_origin: Day | None = None
    """For dates written as day numbers, the date of day 0: 1899-12-30 for Excel, 1904-01-01 for its 1904 system,
    1960-01-01 for SAS and Stata, 1970-01-01 for R."""
    decimal_years: bool | None = None
    """Whether dates are written as decimal years, in which 2010.0 is 1 January 2010 and 2010.5 is mid-year."""
    sex_codes: dict[Sex, list[str]] | None = None
    """The file's own codes for the sexes, such as `{male: [1], female: [2]}`."""
    missing: list[str] = []
    """Cell texts that mean blank, such as `9999-12-31`."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is not None:
            try:
                "".encode(name)
            except (LookupError, ValueError):
                raise ValueError(f"{name!r} is not an encoding; try utf-8, utf-16 or cp1252") from None
            return codecs.lookup(name).name
        return None

    @field_validator("delimiter", mode="before")
    @classmethod
    def _named_delimiter(cls, value: object) -> object:
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(value, value) if isinstance(value, str) else value

    @field_validator("sex_codes", mode="before")
    @classmethod
    def _single_codes(cls, value: object) -> object:
        if not isinstance(value, dict):
            return value
        return {sex: codes if isinstance(codes, list | tuple) else [codes] for sex, codes in value.items()}

    @field_validator("sex_codes")
    @classmethod
    def _distinct_codes(cls, value: dict[Sex, list[str]] | None) -> dict[Sex, list[str]] | None:
        male, female = ({c.strip().casefold() for c in (value or {}).get(s, [])} for s in ("male", "female"))
        if male & female:
            raise ValueError(f"the code {min(male & female)!r} is given for both sexes; keep it under one")
        return value

    @field_validator("missing", mode="before")
    @classmethod
    def _dates_as_text(cls, value: object) -> object:
        # YAML reads an unquoted 9999-12-31 as a date.
        return [str(item) for item in value] if isinstance(value, list) else value


class Layout(Settings):
    """What to take from a table of figures by age. A file's own keys override those of its source."""

    format: FileFormat = FileFormat()
    """How the file was saved, where it does not say so itself."""
    sex: Sex | None = None
    """The sex of a file that does not state it, or the one to take from a file that holds both."""
    year: Year | None = None
    """The year of a file of counts that does not state it, or the one to take from a file of several."""
    where: dict[str, str | list[str]] = {}
    """Take only the rows in which each of these columns has the value, or one of the values: `{geo: CZ}`."""
    labels: Labels = {}
    """What labels mean, under `age`, `year`, `sex`, `duration` or a column's name; `null` leaves a label's
    figures out: `{age: {On 1st year: 0}, region: {Abroad: null}}`."""
    heading: str | list[str] = []
    """Take only the columns that stand under all these headings, as in `[Annuitants, 2nd order]`."""
    year_basis: Literal["calendar", "birth"] | None = None
    """Whether the years are calendar years or years of birth, where the headings leave it open or are wrong.
    Only a reference table can be by year of birth."""
    multiplier: float = Field(default=1, gt=0)
    """Multiplies every figure: 1000 for counts in thousands, 0.001 for rates per thousand."""

    def layout(self, kind: type[Part]) -> Part:
        """These settings without the file's location, which must not enter a step's fingerprint."""
        return kind(**{name: getattr(self, name) for name in self.model_fields_set - {"path"}})


Part = TypeVar("Part", bound=Layout)


def as_list(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


def inherited(kind: type[Part], source: Layout, entry: Any) -> Part:
    """One file of a source, given as a location or with keys of its own, with the source's keys under them."""
    own = entry if isinstance(entry, kind) else kind.model_validate({"path": entry})
    shared = {}
    for name in (source.model_fields_set & kind.model_fields.keys()) - {"path"}:
        value, mine = getattr(source, name), getattr(own, name)
        if name not in own.model_fields_set:
            shared[name] = value
        elif isinstance(value, Settings):
            shared[name] = value.model_copy(update={key: getattr(mine, key) for key in mine.model_fields_set})
    return own.model_copy(update=shared)


def entry_form(value: Any) -> str:
    """Tells the members of a union of files apart, so that a fault is reported for the one that was meant."""
    if isinstance(value, list):
        return "Several"
    located = isinstance(value, dict) and value.keys() & {"url", "pattern", "query"}
    return "Described" if isinstance(value, Layout | dict) and not located else "Located"
