"""Generation tables, whose years are years of birth."""

from __future__ import annotations

import polars as pl

from ...actuarial.errors import InputError
from ...config.reference import TableLayout
from ..figures.statements import speaks_of_birth, speaks_of_generations
from ..files.layout import plain
from .read import CELL, TableRead

_END_OF_LIFE = 120


def settle_year_basis(read: TableRead, layout: TableLayout, *, headed_as_birth: bool) -> None:
    """Decide from the study, the headings, the title and the figures whether the years are years of birth."""
    if not read.rows["year"].count():
        if layout.year_basis:
            raise InputError(f"{read.name}: has no years, so `year_basis` has no effect. Remove it.")
        return
    if layout.year_basis:
        read.by_birth = layout.year_basis == "birth"
        if headed_as_birth and not read.by_birth:
            read.cautions.append(
                "Its headings say years of birth, but the study reads them as calendar years."
            )
        return
    hinted = speaks_of_birth(read.title) or speaks_of_generations(read.title)
    stepped = _starts_or_ends_in_one_calendar_year(read.rows)
    titled = speaks_of_birth(read.title) and "calendar" not in plain(read.title)
    read.by_birth = headed_as_birth or titled or (hinted and stepped)
    fix = "Set `year_basis` to birth or calendar."
    if read.by_birth:
        return
    if stepped:
        raise InputError(
            f"{read.name}: each year has one age more or fewer than the next, as in a table by year of birth. {fix}"
        )
    if hinted:
        read.cautions.append(
            f"Its title speaks of generations, but its years were read as calendar years. {fix}"
        )


def _starts_or_ends_in_one_calendar_year(rows: pl.DataFrame) -> bool:
    """Whether the first or the last age falls by one from year to year, many times over."""
    ends = rows.drop_nulls(["age", "value"]).group_by("year").agg(first=pl.min("age"), last=pl.max("age"))
    steps = ends.sort("year").select((pl.col("first", "last").diff() == -1).rolling_sum(5).max())
    return 5 in steps.row(0)


def on_calendar_years(read: TableRead, rows: pl.DataFrame) -> pl.DataFrame:
    """The rate at age x in year t is that of the generation born in t - x, or else of the nearest that has one."""
    first, last = rows.select(first=pl.min("year"), last=pl.max("year")).row(0)
    line = ["sex", "age", "duration"]
    # Past 100, a generation may die out before its neighbours.
    if (gap := rows.sort(CELL).filter(pl.col("year").diff().over(line) > 1, pl.col("age") <= 100)).height:
        raise InputError(
            f"{gap['place'][0]}: the generation born before {gap['year'][0]} has no figure at age {gap['age'][0]}. "
            "A table needs every year of birth between its first and last: fill the gap, or take one with `year`."
        )
    read.notes.append(
        "Its years are years of birth: the rate at age x in year t is that of those born in t - x."
    )
    read.cautions.append(
        f"It has the generations born in {first}-{last}. Anyone born earlier or later, or at an age that it leaves "
        "blank, is given the figures of the nearest generation."
    )
    if read.kind == "rates":
        # Early generations die out sooner, which would otherwise end the table there for the later ones too.
        has_survivors = (pl.col("value") < 1).any().over(line)
        rows = rows.filter((pl.col("value") < 1) | ~has_survivors)
    rows = rows.with_columns(pl.col("year") + pl.col("age"))
    end = max(last + _END_OF_LIFE, rows["year"].to_numpy().max())
    years = rows.select(year=pl.int_range(pl.min("year"), end + 1))
    grid = (
        rows.select(line).unique().join(years, how="cross").join(rows, on=CELL, how="left", nulls_equal=True)
    )
    nearest = pl.col("value", "place").forward_fill().backward_fill().over(line)
    return grid.sort(CELL).with_columns(nearest).select(rows.columns)
