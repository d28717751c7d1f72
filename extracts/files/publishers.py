"""Layouts that only their publishers' documentation explains, rewritten with headings that explain themselves."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import pairwise

import polars as pl

from ...actuarial.errors import InputError
from .layout import Cells, fold
from .table import TextTable

WHO = "WHO Mortality Database"
WONDER = "CDC WONDER"

# The first age of each of the columns 2 to 25. Column 1 is for all ages, and column 26 for unknown ages.
_WHO_AGES = [0, 1, 2, 3, 4, *range(5, 100, 5)]
# The ages at which groups start, in each of the age formats of the documentation's first annex.
_WHO_FORMATS = {
    0: _WHO_AGES,
    1: [0, 1, 2, 3, 4, *range(5, 90, 5)],
    2: [0, 1, *range(5, 90, 5)],
    3: [0, 1, 2, 3, 4, *range(5, 80, 5)],
    4: [0, 1, *range(5, 80, 5)],
    5: [0, 1, *range(5, 75, 5)],
    6: [0, 1, *range(5, 70, 5)],
    7: [0, 1, *range(5, 80, 10)],
    8: [0, 1, *range(5, 70, 10)],
    9: [],
}
_WHO_ALL_CAUSES = ["A000", "B000", "B00", "C001", "CH00", "1000"]
_WHO_ICD10_LISTS = ["103", "104", "10M"]
_CODE_AND_LABEL = r"^([A-Za-z0-9_@$-]+): ?\S.*$"


def in_plain_terms(table: TextTable) -> TextTable:
    """The table as it is, unless its header is that of a known publisher."""
    header = [fold(cell) for cell in table.header]
    for stem, measure in (("deaths", "Deaths"), ("pop", "Population")):
        if {"frmat", "sex", *(f"{stem}{number}" for number in range(1, 27))} <= set(header):
            return _who(table, stem, measure)
    if header[0] in ("dataflow", "structure") and any(cell.startswith("obs_value") for cell in header):
        return _sdmx(table)
    if header[0] == "notes" and {"deaths", "population"} <= set(header):
        return _wonder(table)
    return table


def _wonder(table: TextTable) -> TextTable:
    """Among age groups, the code 1 stands for "< 1 year"."""
    codes = [name for name in table.columns if fold(name).endswith("age groups code")]
    frame = table.frame.with_columns(pl.col(name).replace("1", "0") for name in codes)
    return replace(table, frame=frame, publisher=WONDER, about=[f"{WONDER}, with the mid-year population"])


def _sdmx(table: TextTable) -> TextTable:
    """SDMX-CSV may write `Y60: 60 years`, code and label in one cell. The code is kept."""
    head = table.frame.head(1).collect()
    paired = [name for name in table.columns[1:] if head[name].str.contains(_CODE_AND_LABEL).any()]
    paired = [name for name in paired if not re.match("structure|last update", fold(name))]
    frame = table.frame.with_columns(pl.col(paired).str.replace(_CODE_AND_LABEL, "${1}"))
    header = [re.sub(_CODE_AND_LABEL, r"\1", cell) for cell in table.header]
    return replace(table, frame=frame).with_header(header)


def _who(table: TextTable, stem: str, measure: str) -> TextTable:
    """Each row's `Frmat` says which age groups its numbered columns hold. Give every group its own column."""
    age_format = table.text("Frmat").cast(pl.Float64, strict=False)
    by_age = {age: table.text(f"{stem}{number}") for number, age in enumerate(_WHO_AGES, 2)}
    _check_who_formats(table, age_format, by_age)
    formats_of: dict[tuple[int, str], list[float]] = {}
    for number, starts in _WHO_FORMATS.items():
        for start, label in zip(starts, group_labels(starts), strict=True):
            formats_of.setdefault((start, label), []).append(float(number))
    figures: dict[str, pl.Expr] = {
        label: pl.when(age_format.is_in(formats)).then(by_age[start])
        for (start, label), formats in sorted(formats_of.items())
    }
    figures["Unknown"] = table.text(f"{stem}26")
    figures["Total"] = table.text(f"{stem}1")
    labels = {
        name: table.text(name).str.strip_suffix(".0")
        for name in ("Country", "Admin1", "SubDiv", "Year", "List", "Cause")
        if table.has(name)
    }
    if {"List", "Cause"} <= set(labels):
        labels["Cause"] = _who_cause(labels["List"], labels["Cause"])
    sex = table.text("Sex").str.strip_suffix(".0")
    labels["Sex"] = sex.replace({"1": "male", "2": "female"})
    frame = table.frame.filter(sex.ne_missing("9")).select("row", **labels, **figures)
    header = [*labels, *figures]
    table.note(f"It has the layout of the {WHO}. Any rows of unspecified sex were left out.")
    return replace(
        table,
        frame=frame,
        header=header,
        columns=header,
        above=[[] for _ in table.above],
        units=dict.fromkeys(figures, measure),
        stored_numbers=frozenset(),
        publisher=WHO,
        about=[f"{WHO}, mid-year population" if stem == "pop" else WHO],
    )


def _check_who_formats(table: TextTable, age_format: pl.Expr, by_age: dict[int, pl.Expr]) -> None:
    """A figure in a column that its row's format does not use would otherwise be lost."""
    strays = [~age_format.is_in([float(number) for number in _WHO_FORMATS]).fill_null(False)]
    for age, cell in by_age.items():
        unused = [float(number) for number, starts in _WHO_FORMATS.items() if age not in starts]
        strays.append(age_format.is_in(unused) & (cell.cast(pl.Float64, strict=False) > 0))
    if (row := table.first_row(pl.any_horizontal(strays))) is not None:
        raise InputError(
            f"{table.name}, row {row}: its `Frmat` is not one of 00 to 09, or a figure stands in a column that "
            "this age format leaves empty. Correct the row, or delete it."
        )


def _who_cause(code_list: pl.Expr, code: pl.Expr) -> pl.Expr:
    """The older lists have codes such as B01, which must not pass for ICD-10."""
    return (
        pl.when(code_list.is_in(_WHO_ICD10_LISTS))
        .then(code)
        .when(code.is_in([*_WHO_ALL_CAUSES, "AAA"]))
        .then(pl.lit("AAA"))
        .when(code.str.contains(r"^\d"))
        .then(code)
        .otherwise(pl.format("{}/{}", code_list, code))
    )


def group_labels(starts: list[int]) -> Cells:
    """0, 1-4, 5+ for the groups that start at 0, 1 and 5."""
    closed = [str(low) if high == low + 1 else f"{low}-{high - 1}" for low, high in pairwise(starts)]
    return closed + [f"{start}+" for start in starts[-1:]]
