"""One file of a reference table: death rates, an improvement scale or selection factors."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from ...actuarial.errors import InputError
from ...config.reference import TableLayout
from ..figures.choosing import only
from ..files.xtbml import read_xtbml
from ..tables.from_cells import read_cells
from ..tables.from_xtbml import read_document
from ..tables.read import TableRead


def read_reference(path: Path, name: str, layout: TableLayout) -> TableRead:
    document = read_xtbml(path, name)
    read = read_document(name, document, layout) if document else read_cells(path, name, layout)
    if not read.rows["value"].count():
        raise InputError(f"{name}: holds no figures. Check the file.")
    _date_numbered_years(read, layout.first_year)
    if layout.year is not None:
        _take_year(read, layout.year)
    elif read.rows["year"].n_unique() == 1 and read.rows["year"].count() and read.kind == "rates":
        read.notes.append(
            f"It has rates for {read.rows['year'][0]} alone; set `year` to use them for every year."
        )
    if read.holds == "mu" and not read.by_birth:
        _end_below_blanks(read)
    read.rows = read.rows.drop_nulls("value")
    return read


def _date_numbered_years(read: TableRead, first_year: int | None) -> None:
    """Some scales number their years from the base year on."""
    numbered = (read.rows["year"] < 1500).any()
    if first_year is None:
        if numbered:
            raise InputError(
                f"{read.name}: its years are numbered from {read.rows['year'].min()}. Set `first_year` to the "
                "calendar year that the first of them stands for."
            )
        return
    if not numbered and (read.kind != "improvements" or not read.rows["duration"].count()):
        raise InputError(
            f"{read.name}: its years are not numbered, so `first_year` has no effect. Remove it."
        )
    number = pl.col("year" if numbered else "duration")
    number = pl.when(number < 0).then(number.max() + 1).otherwise(number)  # a last label such as 20+
    read.rows = read.rows.with_columns(
        year=number - number.min() + first_year, duration=pl.lit(None, pl.Int64)
    )


def _take_year(read: TableRead, year: int) -> None:
    if not read.rows["year"].count():
        raise InputError(
            f"{read.name}: its figures do not change by year, so `year` has no effect. Remove it."
        )
    only(read.name, read.rows.drop_nulls("value"), "year", year)
    read.rows = read.rows.filter(year=year).with_columns(year=pl.lit(None, pl.Int64))
    whose = f"those born in {year}" if read.by_birth else year
    read.notes.append(f"The figures of {whose} are used for every year.")
    read.by_birth = False


def _end_below_blanks(read: TableRead) -> None:
    """Crude rates are blank at the oldest ages in the years in which nobody lived to them."""
    blank = read.rows.filter(pl.col("value").is_null(), pl.col("age") >= 90, pl.col("duration").is_null())
    if (first := blank["age"].min()) is not None:
        read.notes.append(f"Rates are blank at age {first}, so the table ends at the age before.")
        read.rows = read.rows.filter(pl.col("age") < first)
