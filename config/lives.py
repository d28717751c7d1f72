"""Sources of individual records, and how they are observed."""

from __future__ import annotations

import re
from collections.abc import Collection
from datetime import date
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from ..actuarial.age_bases import AgeBasis
from .base import AgeRange, Reason, Settings, Sex, ordered
from .dates import Day
from .deliveries import ExitsEntry, Join, RecordsPath, Snapshot, Snapshots
from .files import FileFormat
from .remote import Location

# These never leave the home: no message, report or exported file shows their values.
IDENTIFYING = ("forename", "surname", "postcode", "national_id")
DATES = (
    *("birth_date", "entry_date", "exit_date", "death_date"),
    *("transfer_date", "report_date", "spouse_birth_date"),
)
AGES = ("entry_age", "exit_age", "time_observed")
EXIT_FIELDS = ("exit_date", "death_date", "status", "cause", "report_date")
DERIVED = ("birth_year", "entry_year", "amount_band", "postcode_class", "duration")
# Names that the exposure tables, the checks or the model formulas already give a meaning.
_TAKEN = (
    "source file row record life died age year intercept group reason rule deaths exposure deaths_amount "
    "exposure_amount entry_time exit_time entry_duration born entered start stop cutoff merged reported "
    "unreported season trend since until own_exit exit_status first_spell last_spell in_force last_age mu q "
    "status_known death_dated death_fields_agree report_date_fits years_observed repeated dummy_name "
    "default_birth_date conflict own"
)
TAKEN = tuple(_TAKEN.split())

Code = Annotated[str, BeforeValidator(lambda code: str(code) if isinstance(code, bool) else code)]
Value = date | Code | None
Unit = Literal["years", "months", "days"]
KeyPart = Literal[
    "id", "client_id", "national_id", "surname", "surname_sound", "forename", "initial", "postcode"
]


def named_columns(columns: Any) -> Any:
    """A list of headers stands for a mapping of each to itself."""
    return {name: name for name in map(str, columns)} if isinstance(columns, list) else columns


Carried = Annotated[dict[str, str] | list[str], AfterValidator(named_columns)]


def check_factor_name(name: str, header: str, taken: Collection[str]) -> None:
    """`taken` has the names that are in use, in lower case."""
    reserved = name.casefold() in taken or re.search(r"(?i)_readable$|^days_from_", name)
    if reserved or not re.fullmatch(r"[^\W\d]\w*", name):
        raise ValueError(
            f"'{name}' cannot name a factor: it is taken, or is not letters, digits and underscores; "
            f"give it a name of your own, as in {{my_factor: {header}}}"
        )


class LivesColumns(Settings):
    """The header of each field in the file. Give dates or ages, or dates with `entry_age` for the birth date."""

    id: str | None = None
    """The record's policy or member number. Compared only within its own source."""
    client_id: str | None = None
    """A number that one person keeps across policies and sources."""
    national_id: str | None = None
    """A national insurance or social security number. Used only to find duplicates."""
    forename: str | None = None
    """First names, or an initial. Used only to find duplicates."""
    surname: str | None = None
    """Used only to find duplicates."""
    postcode: str | None = None
    """Used only to find duplicates and to look up `postcode_class`."""
    sex: str | None = None
    """Required, unless the source gives one `sex` for all its records."""
    birth_date: str | None = None
    """Date of birth."""
    entry_date: str | None = None
    """The date on which the benefit or policy began."""
    exit_date: str | None = None
    """The date of death or of any other exit. Blank, or after the extract date, means in force."""
    death_date: str | None = None
    """For files that keep deaths in a column of their own: a date here is a death."""
    transfer_date: str | None = None
    """When the record came onto this system. Earlier time is not observed, as its deaths are missing."""
    report_date: str | None = None
    """When a death was notified; needed to scale for late reporting."""
    extract_date: str | None = None
    """A column that holds the extract date, for sources pulled on a schedule."""
    entry_age: str | None = None
    """Age at entry, in `age_unit` and on `entry_age_basis`. Beside `entry_date`, it replaces the birth date."""
    exit_age: str | None = None
    """Exact age at exit, in `age_unit`."""
    time_observed: str | None = None
    """Time from entry to exit, in `time_unit`; in place of `exit_age`."""
    status: str | None = None
    """The code that says how the record ended; see `died`."""
    amount: str | None = None
    """The yearly pension or the sum assured."""
    product: str | None = None
    """The kind of benefit."""
    cause: str | None = None
    """The cause of death."""
    spouse_birth_date: str | None = None
    """For valuing a spouse's pension. Where it is blank, the valuation's `age_gap` applies."""

    def mapped(self) -> dict[str, str]:
        """The fields that the file has, with their headers."""
        return self.model_dump(exclude_none=True)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        mapped = self.mapped()
        ages = [name for name in AGES if name in mapped]
        dates = [name for name in (*DATES, "extract_date") if name in mapped]
        by_issue_age = ages == ["entry_age"] and self.entry_date and not self.birth_date
        if ages and dates and not by_issue_age:
            raise ValueError(
                f"{ages[-1]} and {dates[0]} are both mapped; give records by dates or by ages, or map "
                "entry_date and entry_age without a birth_date"
            )
        if self.exit_age and self.time_observed:
            raise ValueError("exit_age and time_observed say the same thing; map only one")
        return self

    def missing(self, *, in_snapshots: bool) -> list[str]:
        """The fields that must still be mapped. Snapshots tell by themselves when a life came."""
        mapped = self.mapped()
        if mapped.keys() & AGES and not self.entry_date:
            needs = [("entry_age",), ("exit_age", "time_observed")]
        else:
            needs = [("birth_date", "entry_age") if self.entry_age else ("birth_date",)]
            needs += [("id",) if in_snapshots else ("entry_date",), ("exit_date", "death_date")]
        return [" or ".join(names) for names in needs if not mapped.keys() & names]

    @model_validator(mode="after")
    def _read_once(self) -> Self:
        mapped = self.mapped()
        for name, header in mapped.items():
            twin = next(other for other, text in mapped.items() if text.casefold() == header.casefold())
            if twin != name and {twin, name} - {"id", "client_id", "national_id"}:
                raise ValueError(f"{twin} and {name} both read the column '{header}'; give each its own")
        return self


class Correction(Settings):
    """A change to some records, made after reading and before the checks. The raw copy stays as it came."""

    where: dict[str, Value | list[Value]] = Field(min_length=1)
    """Which records: fields (or `row`, or `file`) and the value, or list of values, that each must have."""
    set: dict[str, Value] = Field(min_length=1)
    """The fields to change, and their new values; `null` blanks a field."""
    reason: Reason
    """Why. It is printed in the report."""

    @model_validator(mode="after")
    def _impersonal(self) -> Self:
        for name, value in [*self.where.items(), *self.set.items()]:
            if name in IDENTIFYING and value is not None:
                raise ValueError(
                    f"a study is copied into releases, so it may not hold a {name}; "
                    "choose records by row or id, and set such a field only to null"
                )
        return self


def _raise_first(faults: dict[str, object]) -> None:
    for message, found in faults.items():
        if found:
            raise ValueError(message)


class LivesSource(Settings):
    """One system's extract of individual records."""

    kind: Literal["lives"]
    """Individual records: one row a policy, a benefit or a spell."""
    path: RecordsPath | None = None
    """The file, a pattern for several files of one layout, an HTTP(S) address, a SQL query on a database, or
    `{files, query}` to join several files."""
    snapshots: Snapshots | None = None
    """In place of `path`, a series of in-force files: a pattern, or a list. Each holds the lives at the end of
    its `extract_date`, and observation starts the day after the first."""
    exits: ExitsEntry | None = None
    """With `snapshots`, the file of deaths and other exits. Without it, the snapshots must list those too."""
    snapshot_spacing: Literal["even", "uneven"] = "even"
    """`even` refuses a series with a gap of one and a half times its usual interval, or more."""
    format: FileFormat = FileFormat()
    """How the files were saved, where they do not say so themselves."""
    columns: LivesColumns
    """Which column holds each field."""
    factors: Carried = {}
    """Further columns to carry as categories: a list of headers, or `{name: header}`."""
    covariates: Carried = {}
    """Further columns to carry as numbers: a list of headers, or `{name: header}`."""
    died: list[Code] | None = None
    """The status codes that mean death, in any letter case. `[]` declares a file without deaths."""
    alive: list[Code] | None = None
    """Every other valid status code (`""` for a blank). If given, a code in neither list is quarantined.
    Without `died`, every other code means death, as where the status is the cause."""
    sex: Sex | None = None
    """The sex of every record, for a file without such a column."""
    extract_date: Day | Literal["file_name"] | None = None
    """The last day that the extract covers; `file_name` reads it from a name like `members-2024-12-31.csv`."""
    amount_multiplier: float = Field(default=1, gt=0, allow_inf_nan=False)
    """Multiplies each amount as it is read: 12 for monthly pensions, 0.01 for pence."""
    entry_age_basis: AgeBasis | None = None
    """What a whole `entry_age` means: the age `nearest`, `last` or `next` birthday. Needed beside an `entry_date`.
    Records by ages are `exact` unless this says otherwise, and it then holds for their `exit_age` too."""
    age_unit: Unit = "years"
    """The unit of `entry_age` and `exit_age`."""
    time_unit: Unit | None = None
    """The unit of `time_observed`; by default `age_unit`."""
    corrections: list[Correction] = []
    """Declared changes to records, applied in order."""

    @property
    def by_ages(self) -> bool:
        """Whether the records have ages and no dates."""
        return self.columns.entry_age is not None and self.columns.entry_date is None

    @property
    def by_issue_age(self) -> bool:
        """Whether the records have dates, with an age at entry in place of the birth date."""
        return self.columns.entry_age is not None and not self.by_ages

    @property
    def categories(self) -> dict[str, str]:
        return named_columns(self.factors)

    @property
    def numbers(self) -> dict[str, str]:
        return named_columns(self.covariates)

    @property
    def headers(self) -> dict[str, str]:
        """The header of each field, factor and covariate."""
        return {**self.columns.mapped(), **self.categories, **self.numbers}

    @property
    def has_extract_date(self) -> bool:
        return bool(self.extract_date or self.columns.extract_date or self.snapshots)

    @property
    def series(self) -> list[Snapshot]:
        """The entries of `snapshots`, each of which may be a pattern."""
        if isinstance(self.snapshots, list):
            return self.snapshots
        return [Snapshot(path=self.snapshots)] if self.snapshots else []

    @property
    def locations(self) -> list[Location]:
        """Where the files are: the tables of a join in order, or the snapshots and then the exits."""
        if isinstance(self.path, Join):
            return [file.path for file in self.path.files.values()]
        if self.path:
            return [self.path]
        return [entry.path for entry in (*self.series, self.exits) if entry]

    @model_validator(mode="before")
    @classmethod
    def _with_columns_of_exits(cls, given: Any) -> Any:
        """A field that only the file of exits has need not be mapped twice."""
        exits = given.get("exits") if isinstance(given, dict) else None
        own = exits.get("columns") if isinstance(exits, dict) else None
        if not isinstance(own, dict) or not isinstance(given.get("columns"), dict):
            return given
        of_exits = {field: header for field, header in own.items() if field in EXIT_FIELDS}
        return given | {"columns": of_exits | given["columns"]}

    @model_validator(mode="after")
    def _located(self) -> Self:
        if (self.path is None) == (self.snapshots is None):
            raise ValueError("give either path or snapshots")
        if missing := self.columns.missing(in_snapshots=self.snapshots is not None):
            raise ValueError(f"under columns, name the column for {' and for '.join(missing)}")
        if self.snapshots is None and self.model_fields_set & {"exits", "snapshot_spacing"}:
            raise ValueError("exits and snapshot_spacing go with snapshots; write snapshots in place of path")
        return self

    @model_validator(mode="after")
    def _series_consistent(self) -> Self:
        if self.snapshots is None:
            return self
        dated = [entry.date is not None for entry in self.series]
        unknown = sorted(self.exits.columns.keys() - self.headers.keys()) if self.exits else []
        faults = {
            "snapshots need records given by dates; map birth_date, or entry_date with entry_age": self.by_ages,
            "each snapshot has its own date; write `extract_date: file_name`, or list them as {path, date}": (
                isinstance(self.extract_date, date)
                or not (all(dated) or self.extract_date or self.columns.extract_date)
            ),
            "the snapshots' dates are given both in the list and as a column; keep one": (
                any(dated) and self.columns.extract_date
            ),
            f"exits.columns names {', '.join(unknown)}, which the snapshots lack; map it under columns too": unknown,
        }
        _raise_first(faults)
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        columns = self.columns
        faults = {
            "map columns.sex, or give one sex for the whole source, but not both": (
                (columns.sex is None) == (self.sex is None)
            ),
            "list the status codes that mean death, as in `died: [deceased]`, or only the others under `alive`": (
                columns.status and self.died is None and not self.alive
            ),
            "died and alive list codes of the status column; map columns.status": (
                not columns.status and (self.died or self.alive)
            ),
            "map columns.status or columns.death_date, or declare a file without deaths by `died: []`": (
                not columns.status and not columns.death_date and self.died is None
            ),
            "a status code is listed under both died and alive; remove it from one": (
                {code.casefold() for code in self.died or []} & {code.casefold() for code in self.alive or []}
            ),
            "extract_date is given both as a value and as a column; keep one": (
                self.extract_date and columns.extract_date
            ),
            "extract_date has no effect on records given by ages; remove it": (
                self.by_ages and self.extract_date
            ),
            "amount_multiplier has no effect without columns.amount; remove it": (
                self.amount_multiplier != 1 and not columns.amount
            ),
        }
        _raise_first(faults)
        return self

    @model_validator(mode="after")
    def _ages_consistent(self) -> Self:
        columns, given = self.columns, self.model_fields_set
        faults = {
            "say what the age at entry means, with entry_age_basis: nearest, last, next or exact": (
                self.by_issue_age and not self.entry_age_basis
            ),
            "entry_age_basis has no effect without columns.entry_age; remove it": (
                self.entry_age_basis and not columns.entry_age
            ),
            "entry_age_basis describes ages in whole years; remove it, or age_unit": (
                self.entry_age_basis not in (None, "exact") and self.age_unit != "years"
            ),
            "age_unit has no effect on records given by dates; remove it": (
                not self.by_ages and self.age_unit != "years"
            ),
            "time_unit has no effect without columns.time_observed; remove it": (
                "time_unit" in given and self.time_unit and not columns.time_observed
            ),
        }
        _raise_first(faults)
        return self

    @model_validator(mode="after")
    def _carried(self) -> Self:
        mapped = self.columns.mapped()
        personal = {
            mapped[name].strip().casefold(): name
            for name in (*IDENTIFYING, "birth_date", "id", "client_id")
            if name in mapped
        }
        seen = {*TAKEN, *DERIVED, *LivesColumns.model_fields}
        for name, header in [*self.categories.items(), *self.numbers.items()]:
            check_factor_name(name, header, seen)
            if field := personal.get(header.strip().casefold()):
                raise ValueError(
                    f"'{header}' holds the {field}, which would be printed as a factor; remove it"
                )
            seen.add(name.casefold())
        return self

    @model_validator(mode="after")
    def _correctable(self) -> Self:
        fields = {*self.columns.mapped(), *self.categories, *self.numbers}
        for number, correction in enumerate(self.corrections, 1):
            if unknown := (correction.where.keys() - {"row", "file"} | correction.set.keys()) - fields:
                raise ValueError(
                    f"correction {number} names {min(unknown)}, which is not a field of this source; "
                    f"use one of {', '.join(sorted(fields))}"
                )
            for name in {"id", "client_id"} & {*correction.where, *correction.set}:
                if self.columns.mapped()[name].casefold() == (self.columns.national_id or "").casefold():
                    raise ValueError(
                        f"correction {number} would copy a national id into releases; choose records by row"
                    )
        return self


class Deduplication(Settings):
    """How records are joined into lives. Every key also holds the birth date and the sex."""

    keys: list[Annotated[list[KeyPart], Field(min_length=1)]] | None = None
    """The passes, strictest first; `[]` joins nothing. By default, every standard key whose fields are mapped."""
    most_per_id: int = Field(default=5, ge=1)
    """An id that more people than this share is a dummy, and joins nobody."""
    most_per_postcode: int = Field(default=100, ge=1)
    """A postcode that more people than this share joins nobody. Raise it where postcodes cover whole towns."""


class LateReporting(Settings):
    """What to do about deaths that had not been reported by the extract date."""

    method: Literal["drop", "scale"]
    """`drop` ends observation early; `scale` weights exposure by the share of deaths reported so far."""
    months: int | None = Field(default=None, ge=1, le=120)
    """How many months before the extract date to drop."""

    @model_validator(mode="after")
    def _months_only_to_drop(self) -> Self:
        if (self.method == "drop") != (self.months is not None):
            raise ValueError("give months with `method: drop`, and only then")
        return self


class PostcodeClasses(Settings):
    """A file that gives each postcode a class, which becomes the factor `postcode_class`."""

    path: Location
    """The lookup file."""
    format: FileFormat = FileFormat()
    """How it was saved, where it does not say so itself."""
    postcode: str = "postcode"
    """The header of its postcodes. An entry may be the start of a postcode, such as a district; the longest wins."""
    label: str = "class"
    """The header of its classes."""


class Observation(Settings):
    """Which records are observed, when and at which ages."""

    source: str | Annotated[list[str], Field(min_length=1)]
    """The `lives` source, or a list of them whose records are deduplicated together; or an `experience` source."""
    ages: AgeRange | None = None
    """The lowest and highest age last birthday: `[60, 100]` observes from exact age 60 to exact age 101."""
    period: Annotated[tuple[Day, Day], AfterValidator(ordered)] | None = None
    """The first and last day observed."""
    age_basis: Literal["days", "birthday", "policy_year"] = "days"
    """`days`: age is days since birth / 365.242. `birthday`: age changes on calendar birthdays. `policy_year`:
    each policy is followed from one anniversary to the next, at the rate of its issue age and policy year."""
    decrement: Annotated[list[Code], Field(min_length=1)] | None = None
    """The status codes of the exits to study in place of deaths, as in `[Lapse, Surrender]`."""
    deduplicate: Deduplication = Deduplication()
    """How records are joined into lives."""
    late_reporting: LateReporting | None = None
    """An allowance for deaths incurred but not reported (IBNR)."""
    revaluation: float | None = Field(default=None, gt=-0.5, lt=0.5)
    """The yearly rate at which amounts are moved from their record's last day to the end of the period."""
    amount_bands: Annotated[int, Field(ge=2, le=20)] | Annotated[list[float], Field(min_length=1)] | None = (
        None
    )
    """`amount_band`: a number of bands with equally many lives (by default 4), or the limits between bands."""
    postcode_classes: PostcodeClasses | None = None
    """A lookup from postcodes to the factor `postcode_class`."""
    cells_by: list[str] = []
    """Factors, derived fields, `duration` or `policy_year` by which `exposure_by.csv` divides the exposure further."""

    @property
    def sources(self) -> list[str]:
        return [self.source] if isinstance(self.source, str) else self.source

    @field_validator("source", "cells_by")
    @classmethod
    def _no_repeats(cls, names: str | list[str]) -> str | list[str]:
        if isinstance(names, list) and len(set(names)) < len(names):
            raise ValueError("a name is listed twice; list each once")
        return names

    @field_validator("amount_bands")
    @classmethod
    def _rising(cls, bands: int | list[float] | None) -> int | list[float] | None:
        if isinstance(bands, list) and any(low >= high for low, high in pairwise(bands)):
            raise ValueError("the limits must rise, as in [5000, 15000]")
        return bands
