"""Load registry counts, check them, and cut out a study's cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

import polars as pl

from ...actuarial.errors import InputError
from ...config.counts import Conversion, CountsLayout, Measure
from ...config.quality import Quality
from ...expectations.checking import check
from ...expectations.counts import with_measures, with_yearly_measures
from ...extracts.questions import read_each
from ...extracts.sources.count_cells import NO_END, Assembly, covering_sum, in_common_groups
from ...extracts.sources.counts import CountsRead, UnreadAges, read_counts
from ..step import Out, Result, Stored, SuiteResult, step

Range = tuple[int, int] | None
COLUMNS = ["source", "sex", "age", "width", "year", "deaths", "exposure", "kind"]


@dataclass(frozen=True)
class CountsInput:
    measure: Measure
    file: Stored
    layout: CountsLayout


class FileRead(TypedDict):
    file: str
    holds: str
    country: str | None
    first_year: int
    last_year: int
    figures: int
    blank: int


class CountsSummary(TypedDict):
    """`corrected` counts the figures that each correction changed. `ages` and `years` are the first and the last."""

    files: list[FileRead]
    notes: list[str]
    cautions: list[str]
    unread: list[UnreadAges]
    corrected: list[int]
    coverage: str
    sexes: list[str]
    ages: list[int]
    years: list[int]


class LoadedCounts(Result):
    cells: Out[pl.DataFrame]
    summary: Out[CountsSummary]


@step("counts.load_counts", loads={"cells": "counts"})
def load_counts(source: str, inputs: list[CountsInput], conversion: Conversion) -> LoadedCounts:
    def read(one: CountsInput) -> CountsRead:
        return read_counts(one.file.path, one.file.name, one.measure, one.layout, conversion)

    files = read_each(read, inputs)
    assembly = Assembly(source, files, conversion)
    cells = assembly.cells
    described: list[FileRead] = [
        {
            "file": file.name,
            "holds": file.measure,
            "country": file.hmd.country if file.hmd else next(iter(file.places.values()), None),
            "first_year": int(file.rows["year"].to_numpy().min()),
            "last_year": int(file.rows["year"].to_numpy().max()),
            "figures": file.rows["value"].count(),
            "blank": file.rows["value"].null_count(),
        }
        for file in files
    ]
    notes = dict.fromkeys(f"{file.name}: {note}" for file in files for note in file.notes)
    cautions = dict.fromkeys(f"{file.name}: {caution}" for file in files for caution in file.cautions)
    last_age = pl.col("age") + pl.col("width").fill_null(1) - 1
    summary: CountsSummary = {
        "files": described,
        "notes": [*notes, *assembly.notes],
        "cautions": [*cautions, *assembly.cautions],
        "unread": [file.unread for file in files if file.unread],
        "corrected": assembly.corrected,
        "coverage": assembly.coverage,
        "sexes": [sex for sex in ("male", "female", "total") if sex in cells["sex"]],
        "ages": list(cells.select(pl.min("age"), last=last_age.max()).row(0)),
        "years": list(cells.select(pl.min("year"), last=pl.max("year")).row(0)),
    }
    return LoadedCounts(cells=cells, summary=summary)


class CheckedCounts(SuiteResult):
    failures: Out[pl.DataFrame]


@step("counts.check_counts")
def check_counts(
    cells: Stored, sexes: Sequence[str], ages: Range, years: Range, quality: Quality
) -> CheckedCounts:
    rows = _full_grid(cells.frame())
    rows = with_measures(rows).with_columns(in_study=_in_study(sexes, ages, years)).rename({"place": "at"})
    rows = with_yearly_measures(rows)
    key = ["sex", "age", "year", "at"]
    checked = check("counts", rows, quality, key=key, source=rows["source"][0], scope="in_study")
    failures = checked.failures.select(
        pl.lit(rows["source"][0]).alias("source"), "sex", "age", "year", "rule", "status", place="at"
    )
    return CheckedCounts(quality=checked.results, failures=failures.filter(pl.col("status") != "outside"))


class CountsExposure(Result):
    exposure: Out[pl.DataFrame]


@step("counts.build_exposure")
def build_exposure(cells: Stored, sexes: Sequence[str], ages: Range, years: Range) -> CountsExposure:
    """The study's cells, in the finest age groups that all its years share."""
    rows = _full_grid(cells.frame())
    rows = rows.filter(_in_study(sexes_behind(sexes, rows["sex"].unique().to_list()), None, years))
    rows = rows.with_columns(end=(pl.col("age") + pl.col("width")).fill_null(NO_END))
    rows = in_common_groups(rows, ["source"])
    rows = rows.group_by("source", "sex", "from", "to", "year", "kind").agg(
        map(covering_sum, ("deaths", "exposure"))
    )
    rows = rows.with_columns(
        age="from", width=pl.when(pl.col("to") != NO_END).then(pl.col("to") - pl.col("from"))
    )
    if ages:
        for edge, allowed in ((ages[0], pl.col("from")), (ages[1], pl.col("to") - 1)):
            cut = rows.filter(pl.col("from") < edge, pl.col("to") > edge, allowed != edge)
            if cut.height:
                low, end = cut.select("from", "to").row(0)
                group = f"{low}+" if end == NO_END else f"{low}-{end - 1}"
                raise InputError(
                    f"The ages {ages[0]}-{ages[1]} cut through the age group {group} of the source "
                    f"{cut['source'][0]}. Start and end `ages` at the edge of a group."
                )
    rows = rows.select(COLUMNS)
    if "total" in sexes and "total" not in rows["sex"]:
        rows = pl.concat([rows, _both_sexes(rows)])
    rows = rows.filter(_in_study(sexes, ages, None))
    return CountsExposure(exposure=rows.sort(pl.col("sex") != "male", "sex", "age", "year"))


def sexes_behind(wanted: Sequence[str], held: Sequence[str]) -> list[str]:
    """The sexes of a source that give those wanted: a total that it lacks is the sum of males and females."""
    return ["male", "female"] if "total" in wanted and "total" not in held else list(wanted)


def _both_sexes(rows: pl.DataFrame) -> pl.DataFrame:
    sums = (pl.when(pl.count(name) == 2).then(pl.sum(name)).alias(name) for name in ("deaths", "exposure"))
    totals = rows.group_by("source", "age", "width", "year", "kind").agg(sums)
    return totals.with_columns(sex=pl.lit("total")).select(COLUMNS)


def _in_study(sexes: Sequence[str], ages: Range, years: Range) -> pl.Expr:
    inside = pl.col("sex").is_in(list(sexes))
    for name, ends in (("age", ages), ("year", years)):
        if ends:
            inside &= pl.col(name).is_between(*ends)
    return inside


def _full_grid(cells: pl.DataFrame) -> pl.DataFrame:
    """Add an empty cell wherever a sex and year has no group that covers an age."""
    first, last = cells["age"].min(), cells["age"].max()
    end = (pl.col("age") + pl.col("width")).fill_null(pl.lit(last) + 1)
    covered = cells.select("sex", "year", age=pl.int_ranges("age", end)).explode("age")
    # An absent cell takes the narrowest width that its age has elsewhere; an age that no year has is single.
    groups = cells.sort("width", nulls_last=True).unique("age", keep="first").select("age", "width")
    unseen = pl.select(age=pl.int_range(first, pl.lit(last))).join(covered, on="age", how="anti")  # pyright: ignore
    groups = pl.concat([groups, unseen.with_columns(width=pl.lit(1, pl.Int64))])
    years = cells.select(year=pl.int_range(pl.col("year").min(), pl.col("year").max() + 1))
    grid = cells.select("source", "sex", "kind").unique().join(groups, how="cross").join(years, how="cross")
    absent = grid.join(covered, on=["sex", "age", "year"], how="anti")
    return pl.concat([cells, absent], how="diagonal").sort("sex", "year", "age")
