"""One file of deaths, exposures, population counts or rates."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path, PurePath

import polars as pl

from ...actuarial.errors import InputError
from ...config.counts import KEYS, CountsLayout, Measure
from ..columns.sexes import sex_named_in
from ..figures.headings import title
from ..figures.hmd import HmdTitle, hmd_title
from ..figures.labels import UNNAMED_OPEN_GROUP
from ..figures.reader import Wanted, open_figures, read_figures
from ..files.tabular import Table

WORDS = {
    "deaths": "deaths",
    "exposure": "exposures",
    "population": "population counts",
    "rate": "death rates",
}
_COUNTRY_COLUMNS = ("country", "geo", "popname", "location", "country code", "iso3", "area")


@dataclass(frozen=True)
class CountsRead:
    """`rows` has file, row, sex (male, female or total), age, width, year, side and value."""

    name: str
    measure: Measure
    rows: pl.DataFrame
    hmd: HmdTitle | None
    places: dict[str, str]
    """By column, the one country that the file names there."""
    notes: list[str]


def read_counts(path: Path, name: str, measure: Measure, layout: CountsLayout) -> CountsRead:
    mapping = layout.columns.model_dump(exclude_none=True)
    table = open_figures(path, name, layout, mapping)
    hmd, sum_over = hmd_title(table), layout.sum_over
    if hmd:
        _check_title(name, hmd, measure)
        # Deaths by Lexis triangle have two cohorts in each cell.
        sum_over = sum_over or ["Cohort"] * table.has("Cohort")
    rivals = [] if hmd else [other for other in KEYS if other != measure]
    wanted = Wanted(WORDS[measure], [measure], measure, mapping, True, "age", sum_over, rivals)
    notes = len(table.notes)
    figures = read_figures(table, layout, wanted)
    rows = _with_year(table, _with_sex(table, figures.rows, layout, hmd), layout)
    open_age = layout.open_age
    if hmd:
        del table.notes[notes:]
        # Its life tables write the open group without a plus sign.
        open_age = open_age or (110 if rows["age"].max() == 110 else None)
    if open_age is not None:
        if rows["age"].max() != open_age:
            raise InputError(
                f"{name}: `open_age` is {open_age}, but the file's highest age is {rows['age'].max()}. Correct it."
            )
        rows = rows.with_columns(width=pl.when(pl.col("age") != open_age).then("width"))
    if hmd:
        _check_whole(table, rows)
    elif table.ends_mid_line:
        table.note("The last line has no line ending. If the file was cut short, its last figure is wrong.")
    if (rows["age"] == UNNAMED_OPEN_GROUP).any():
        table.note("The group Y_OPEN, whose lowest age the file does not give, was left out.")
    rows = rows.filter(pl.col("age") != UNNAMED_OPEN_GROUP).drop("duration").with_columns(file=pl.lit(name))
    if not rows.filter(pl.col("age") >= 0)["value"].count():
        raise InputError(f"{name}: holds no {WORDS[measure]} by age. Check the file.")
    places = {column: text for column, text in figures.constants.items() if column in _COUNTRY_COLUMNS}
    return CountsRead(name, measure, rows, hmd, places, table.notes)


def _check_title(name: str, hmd: HmdTitle, measure: Measure) -> None:
    if hmd.by_cohort:
        raise InputError(f"{name}, line 1: holds figures by year of birth. Download the period file instead.")
    content = "rate" if hmd.content == "life table" else hmd.content
    if content != measure:
        mend = (
            f"Give it under `{KEYS[content]}`; if two files are swapped, swap them back."
            if content in KEYS
            else ""
        )
        raise InputError(
            f"{name}, line 1: the title says that it holds {WORDS.get(content, content)}, but the study gives it "
            f"under `{KEYS[measure]}`. {mend or 'Name the right file.'}"
        )


def _check_whole(table: Table, rows: pl.DataFrame) -> None:
    """Every year of such a file ends in its open age group, and every figure has the same decimals."""
    last = rows.sort("row").row(-1, named=True)
    cells = table.frame.select(table.columns[-1]).tail(2).collect().to_series().fill_null("")
    decimals = [len(cell.partition(".")[2]) for cell in cells if cell != "."]
    clipped = table.ends_mid_line and table.delimiter == " " and decimals and decimals[-1] < decimals[0]
    if clipped or (last["width"] is not None and rows["width"].has_nulls()):
        raise InputError(
            f"{table.name}, line {last['row']}: the file is cut short, at age {last['age']} in {last['year']}. "
            "Download it again."
        )


def stated_sex(table: Table) -> str | None:
    """The one sex that the title, the sheet or the file's name spells out."""
    texts = (title(table), table.sheet or "", PurePath(table.name).name)
    return next((sex for text in texts if (sex := sex_named_in(text)) in ("male", "female")), None)


def _with_sex(table: Table, rows: pl.DataFrame, layout: CountsLayout, hmd: HmdTitle | None) -> pl.DataFrame:
    if rows["sex"].count():
        return only(table.name, rows.drop_nulls("sex"), "sex", layout.sex)
    stated = hmd.sex if hmd else stated_sex(table)
    if layout.sex and stated not in (None, layout.sex):
        raise InputError(
            f"{table.name}: the study gives it as {layout.sex}, but its title or name says {stated}. "
            "Correct `sex`, or name the other file."
        )
    if not (layout.sex or stated):
        raise InputError(
            f"{table.name}: does not say which sex it counts. Name the column under `columns.sex`, or give the "
            "file as {path: ..., sex: male}, or with `sex: total` if it counts both together."
        )
    if not layout.sex:
        table.note(f"Its title or name says that it counts {stated}s.")
    return rows.with_columns(sex=pl.lit(layout.sex or stated))


def _with_year(table: Table, rows: pl.DataFrame, layout: CountsLayout) -> pl.DataFrame:
    if rows["year"].count():
        return only(table.name, rows, "year", layout.year)
    if layout.year is None:
        raise InputError(
            f"{table.name}: does not say which year it counts. Name the column under `columns.year`, or give "
            "the file as {path: ..., year: 2020}."
        )
    return rows.with_columns(year=pl.lit(layout.year, pl.Int64))


def only(name: str, rows: pl.DataFrame, axis: str, value: str | int | None) -> pl.DataFrame:
    """The rows of the one sex or year that the study asks of a file."""
    if value is None:
        return rows
    if (kept := rows.filter(pl.col(axis) == value)).is_empty():
        held = rows[axis].drop_nulls().unique().sort()
        has = f"{held[0]} to {held[-1]}" if axis == "year" and len(held) > 1 else ", ".join(map(str, held))
        raise InputError(f"{name}: has no figures for the {axis} {value}, only for {has}. Correct `{axis}`.")
    return kept


def check_one_country(files: list[CountsRead]) -> None:
    for number, file in enumerate(files):
        for other in files[:number]:
            pairs = [
                (other.places[c], text)
                for c, text in file.places.items()
                if other.places.get(c, text) != text
            ]
            if file.hmd and other.hmd and not file.hmd.of_same_country(other.hmd):
                pairs = [(other.hmd.country, file.hmd.country)]
            if pairs:
                raise InputError(
                    f"{other.name} is for {pairs[0][0]}, but {file.name} is for {pairs[0][1]}. "
                    "Give the files of one population in a source."
                )
