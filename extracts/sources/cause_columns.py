"""Which columns of a table of deaths by cause hold which field."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl

from ...actuarial.causes.codes import icd10, matches
from ...actuarial.errors import InputError
from ...config.causes import CausesSource
from ..columns.ages import age_group, is_all_ages, is_unknown_age
from ..columns.sexes import sex_of, sexes
from ..columns.typed import distinct
from ..figures.dividing import dividing_columns
from ..figures.headings import names, require_years, some, states_unit, year_of
from ..files.layout import places, plain
from ..files.publishers import WHO
from ..files.table import TextTable
from ..questions import Questions, read_each

ZERO = ("-", "–", "—", "x", "×", "not applicable")
# These are taken before the other names in `headings`.
_HEADERS = {
    "cause": ("cause", "cause of death", "underlying cause", "icd10", "icd", "code"),
    "age": ("age", "age group"),
    "year": ("year",),
    "sex": ("sex", "gender"),
    "deaths": ("deaths",),
    "exposure": ("exposure", "population"),
}
_OTHER_MEANINGS = {"exposure": ("exposure", "population")}


@dataclass(frozen=True)
class CauseColumns:
    fields: dict[str, str]
    factors: dict[str, str]
    across: str | None
    """The field that heads the columns of a wide table."""
    deaths: list[str]


def could_be_header(cells: list[str]) -> bool:
    usual = any(places(cells, header) for field in ("cause", "age") for header in _HEADERS[field])
    return usual or any(len(cell) > 1 and (names(cell, "cause") or names(cell, "age")) for cell in cells)


def cause_columns(
    table: TextTable, source: CausesSource, fixed: Mapping[str, Any], *, by_icd: bool
) -> CauseColumns:
    """With `by_icd`, the study's groups are of ICD-10 codes, so codes are taken before the names beside them."""
    factors = {factor: table.column(header) for factor, header in source.categories.items()}
    fields = _fields(table, source, fixed, [*factors.values()], by_icd)
    questions = Questions()
    with questions.collecting():
        require_years(table.name, table.with_unit(fields.get("age", "")))
    for field in ("deaths", "exposure"):
        if states_unit(heading := table.with_unit(fields.get(field, ""))):
            questions.add(
                f"{table.name}: the heading {heading!r} states a unit, but the {field} must be plain figures, not "
                "rates, shares or thousands. Convert the column, and take the unit out of its heading."
            )
    if "sex" in fields:
        with questions.collecting():
            sexes(table, fields["sex"], totals=not source.records)
    columns = CauseColumns(fields, factors, None, [])
    with questions.collecting():
        columns = CauseColumns(fields, factors, *_across(table, fields, factors, source))
        _check_complete(table, columns, source)
    questions.refuse()
    return columns


def _fields(
    table: TextTable, source: CausesSource, fixed: Mapping[str, Any], factors: list[str], by_icd: bool
) -> dict[str, str]:
    named = source.columns.model_dump(exclude_none=True)
    fields = {field: table.column(header) for field, header in named.items()}
    free = [column for column in table.columns if column not in (*fields.values(), *factors)]
    for field in [field for field in _HEADERS if field not in named]:
        # Among records, "died" or "date" is no count or year; and a year that the study gives needs no column.
        guess = not fixed.get(field) and (not source.records or field in ("cause", "age", "sex"))
        if column := _column(table, field, free if guess else [], source):
            fields[field] = table.label_columns.get(column, column)
    if "cause" not in named and (by_icd or "cause" not in fields):
        fields |= _coded_cause(table, free, fields.get("cause"))
    if source.records:
        fields.pop("exposure", None)
    elif {"cause", "age"} <= fields.keys() and (
        value := next(filter(table.has, ("value", "obs_value")), None)
    ):
        fields.setdefault("deaths", table.column(value))
    return fields


def _column(table: TextTable, field: str, free: list[str], source: CausesSource) -> str | None:
    """The column with a field's own name, or else the one free column with another name for it."""
    if header := next(filter(table.has, _HEADERS[field]), None):
        return table.column(header)
    meanings = _OTHER_MEANINGS.get(field, (field,))
    # A single letter may head a chapter of causes.
    found = [c for c in free if len(c) > 1 and any(names(c, meaning) for meaning in meanings)]
    found = [column for column in found if not matches(column, source.ignore)]
    if field == "exposure":
        found = [column for column in found if not states_unit(column)]
    elif field == "year":
        # A "period" may be several years, and a "date" that of the download.
        found = [column for column in found if any(map(year_of, distinct(table, pl.col(column))["text"]))]
    if len({table.label_columns.get(column, column) for column in found}) != 1:
        return None
    table.note(f"The column {found[0]!r} was taken for the {field}.")
    return found[0]


def _coded_cause(table: TextTable, free: list[str], named: str | None) -> dict[str, str]:
    """Of the columns headed like causes, the one with the most ICD-10 codes. A column of counts is none."""
    shares = {}
    for column in free:
        if column == named or re.search(r"\b(causes?|icd\w*)\b", plain(column)):
            labels = distinct(table, pl.col(column))["text"].head(200)
            if column == named or labels.str.contains(r"[A-Za-z]").sum() > len(labels) / 2:
                shares[column] = sum(icd10(label) is not None for label in labels) / max(len(labels), 1)
    if not shares or (named and shares.get(named, 1) > 0.5):
        return {}
    best = max(shares, key=lambda column: (shares[column], column == named))
    if best != named:
        table.note(f"The column {best!r} was taken for the cause.")
    return {"cause": best}


def _across(
    table: TextTable, found: dict[str, str], factors: dict[str, str], source: CausesSource
) -> tuple[str | None, list[str]]:
    """Which field heads the columns of a wide table, and the columns that hold deaths."""
    if source.records:
        if "deaths" in found:
            raise InputError(
                f"{table.name}: has a column of deaths, so a row is not one death. Remove `records`."
            )
        return None, []
    if "deaths" in found:
        return None, [found["deaths"]]
    if table.publisher == WHO:
        return "age", list(table.units)
    taken = {*found.values(), *factors.values(), *map(table.column, source.where)}
    free = {
        column: header
        for column, header in zip(table.columns, table.header, strict=True)
        if column not in taken and not matches(header, source.ignore)
    }
    tests: dict[str, Callable[[str], Any]] = {
        "age": lambda label: age_group(label) or is_unknown_age(label),
        "year": year_of,
        "sex": lambda label: sex_of(label, table.options) in ("male", "female"),
        "cause": bool,
    }
    for field, test in tests.items():
        chosen = [column for column, header in free.items() if test(header)]
        if field not in found and len(chosen) >= (2 if field in ("age", "cause") else 1):
            sums = [column for column, header in free.items() if is_all_ages(header) and column not in chosen]
            others = [column for column in free if column not in chosen + sums]
            read_each(partial(_refuse_figures, table, field=field), others)
            table.note(f"The columns were read as one for each {field}.")
            return field, chosen + sums
    raise InputError(
        f"{table.name}: no column gives the deaths, and the columns are not ages, years, sexes or causes. Name "
        "it, as in `columns: {deaths: ...}`, or set `records: true` if each row is one death."
    )


def _refuse_figures(table: TextTable, column: str, field: str) -> None:
    """A column of counts under a header that cannot be read would silently lose its deaths."""
    cells = table.frame.select(pl.col(column).drop_nulls()).collect().to_series()
    if 2 * cells.str.contains(r"^\d[\d\s.,eE+]*$").sum() > (~cells.is_in(ZERO)).sum():
        raise InputError(
            f"{table.name}: the column {column!r} holds counts, but its header is not a readable {field}. Say what "
            f"it means with `labels: {{{field}: {{{column!r}: ...}}}}` (a spreadsheet may have turned an age group "
            "into a date), or list it under `ignore`."
        )


def _check_complete(table: TextTable, columns: CauseColumns, source: CausesSource) -> None:
    questions = Questions()
    for field in ("cause", "age"):
        if field not in columns.fields and field != columns.across:
            questions.add(
                f"{table.name}: no column gives the {field}; the columns are {', '.join(table.header[:30])}. Name "
                f"it, as in `columns: {{{field}: ...}}`."
            )
    if source.columns.exposure and columns.across in ("age", "year", "sex"):
        questions.add(
            f"{table.name}: has a column for each {columns.across}, so one column cannot hold the exposures. Name "
            "a population source under causes.exposures instead."
        )
    questions.refuse()
    if source.records:
        return
    labels = [column for field, column in columns.fields.items() if field not in ("deaths", "exposure")]
    key = [*labels, *columns.factors.values()]
    others = [name for name in table.columns if name not in (*key, *columns.fields.values(), *columns.deaths)]
    cells = table.frame.select(*key, *others).collect()
    for name in dividing_columns(cells, key, others):
        values = cells[name].fill_null("").unique(maintain_order=True).to_list()
        questions.add(
            f"{table.name}: the column {name!r} divides the deaths further, into {some(values)}. Take one with "
            f"`where: {{{name}: {values[0]!r}}}`, or list the column under `factors`."
        )
    questions.refuse()
