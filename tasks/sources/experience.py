"""Steps that give the cells of an experience study, from observed spells or from grouped experience."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TypedDict

import numpy as np
import polars as pl

from ...actuarial.age_bases import MEAN_EXCESS
from ...actuarial.errors import InputError
from ...actuarial.lives import INSTANT, NUMBERS, Lives
from ...actuarial.studies.cells import (
    POLICY_YEAR,
    YEAR_OF_AGE,
    ExposureKind,
    by_age_last_birthday,
    described,
    life_cells,
    summed,
)
from ...actuarial.studies.levels import ENTRY_AGE, banded
from ...actuarial.studies.policy_years import DAYS_A_YEAR, Policies, exact_age, policy_year_cells
from ...actuarial.survival.calendar_time import TO_EXTRACT
from ...config.experience import ExperienceSource
from ...config.quality import Quality
from ...expectations.checking import check
from ...extracts.questions import read_each
from ...extracts.sources.experience import read_experience, staged
from ..step import Out, Result, Stored, SuiteResult, step
from .lives import KEY, RecordsFile
from .lives_exposure import ExposureCells

Bands = Mapping[str, Sequence[float]]
# Day numbers, and what is known only at exit: no model may read them.
HIDDEN = ("born", "entered", "start", "stop", "cutoff", "exit_status", "cause", "unreported")


def load_lives(spells: Stored, factors: Iterable[str] | None = None) -> Lives:
    """The stored spells, with sex and these factors, or else with all.

    Exposure lost to late reporting comes off a spell's end, or off its start if it is a death.
    """
    stored = spells.scan()
    if factors is not None:
        wanted = {*NUMBERS, "died", "life", "sex", "unreported", "cutoff", "stop", *factors}
        stored = stored.select(name for name in stored.collect_schema() if name in wanted)
    frame = stored.collect()
    if "unreported" in frame.columns:
        lost = _lost_years()
        frame = frame.with_columns(
            *(pl.col(name) + lost * pl.col("died") for name in ("entry_age", "entry_time", "entry_duration")),
            *(pl.col(name) - lost * ~pl.col("died") for name in ("exit_age", "exit_time")),
        )
    if "cutoff" in frame.columns and not frame["cutoff"].has_nulls():
        frame = frame.with_columns(((pl.col("cutoff") - pl.col("stop")) / DAYS_A_YEAR).alias(TO_EXTRACT))
    return Lives.from_frame(frame.drop(HIDDEN, strict=False))


def _lost_years() -> pl.Expr:
    return pl.col("unreported").fill_null(0).clip(0, pl.col("exit_age") - pl.col("entry_age") - 100 * INSTANT)


def _classes(spells: pl.DataFrame, factors: Sequence[str], bands: Bands) -> pl.DataFrame:
    classes = spells.select("sex", *factors)
    return classes.with_columns(banded(classes[name], bands[name]) for name in factors if name in bands)


@step("experience.cut_lives")
def cut_lives(
    spells: Stored, factors: Sequence[str], bands: Bands, by_entry_age: bool, half_years: bool
) -> ExposureCells:
    """Cells on exact ages."""
    lives = load_lives(spells)
    classes = _classes(lives.frame, factors, bands)
    if by_entry_age:
        # Half a year of age shares its age last, next and nearest birthday.
        halves = ((pl.col("entry_age") - pl.col("entry_duration") + 1e-6) * 2).floor()
        classes = classes.hstack(lives.frame.select((halves / 2).alias(ENTRY_AGE)))
    return ExposureCells(cells=life_cells(lives, classes, half_years=half_years))


@step("experience.cut_policy_years")
def cut_policy_years(
    spells: Stored, factors: Sequence[str], bands: Bands, kind: ExposureKind, whole_age_sources: Sequence[str]
) -> ExposureCells:
    """Cells by policy year. The birth dates of `whole_age_sources` were made up from whole issue ages."""
    frame = spells.frame()
    if "unreported" in frame.columns:
        lost = _lost_years() * DAYS_A_YEAR
        frame = frame.with_columns(
            pl.col("start") + lost * pl.col("died"), pl.col("stop") - lost * ~pl.col("died")
        )
    born, issued = (frame[name].to_numpy().astype(np.int64) for name in ("born", "entered"))
    issue_age = exact_age(born, issued)
    whole = frame["source"].is_in(list(whole_age_sources)).to_numpy()
    policies = Policies(
        issued=issued,
        issue_age=np.where(whole, np.round(issue_age * 2) / 2, issue_age),
        start=frame["start"].to_numpy(),
        stop=frame["stop"].to_numpy(),
        died=frame["died"].to_numpy(),
        amount=frame["amount"].fill_null(0).to_numpy() if "amount" in frame.columns else None,
    )
    return ExposureCells(cells=policy_year_cells(policies, _classes(frame, factors, bands), kind))


class GroupedTotals(TypedDict):
    """What became of the rows: read, quarantined, outside the study, or used."""

    fate: str
    rows: int
    deaths: float
    exposure: float


class ReadExperience(SuiteResult):
    """`rows` are all that were read, with `is accepted` false for the quarantined."""

    rows: Out[pl.DataFrame]
    quarantine: Out[pl.DataFrame]
    warnings: Out[pl.DataFrame]
    files: Out[list[RecordsFile]]


@step("experience.read_grouped")
def read_grouped(
    files: list[Stored], name: str, source: ExperienceSource, quality: Quality
) -> ReadExperience:
    read = read_each(lambda file: read_experience(file.path, file.name, source), files)
    rows = staged(pl.concat(part for part, _ in read), source)
    checked = check("experience", rows, quality, key=KEY, source=name)
    refused = checked.quarantine.select(*KEY, pl.lit(False).alias("is accepted"))
    flagged = checked.failures.filter(pl.col("status") != "quarantined").sort(*KEY, maintain_order=True)
    named = pl.lit(name).alias("source")
    return ReadExperience(
        rows=rows.join(refused, on=KEY, how="left", maintain_order="left").with_columns(
            pl.col("is accepted").fill_null(True), named
        ),
        quality=checked.results,
        quarantine=checked.quarantine.select(named, "row", "reason", "file"),
        warnings=flagged.select(named, "row", "reason", "file", "status"),
        files=[
            {"file": file.name, "rows": part.height, "sha256": file.sha256, "notes": notes}
            for file, (part, notes) in zip(files, read, strict=True)
        ],
    )


class ObservedExperience(Result):
    """`cells` are by source, sex and every factor."""

    cells: Out[pl.DataFrame]
    totals: Out[list[GroupedTotals]]


@step("experience.observe_grouped")
def observe_grouped(
    rows: Stored, source: ExperienceSource, ages: tuple[int, int] | None, years: tuple[int, int] | None
) -> ObservedExperience:
    read = rows.frame()
    accepted = pl.col("is accepted")
    if not source.columns.age:
        read = read.with_columns(age=pl.col("entry_age") + pl.col("policy_year") - 1)
    inside = pl.lit(True)
    if ages:
        inside &= pl.col("age").is_between(*ages)
    if years:
        inside &= pl.col("year").is_between(*years)
    fates = {
        "read": read,
        "quarantined": read.filter(~accepted),
        "outside": read.filter(accepted, ~inside),
        "used": read.filter(accepted, inside),
    }
    totals = [
        GroupedTotals(
            fate=fate, rows=part.height, deaths=_sum(part["deaths"]), exposure=_sum(part["exposure"])
        )
        for fate, part in fates.items()
    ]
    if not totals[-1]["exposure"]:
        raise InputError(
            f"portfolio: no exposure is observed in {read['source'][0]}. Check portfolio.ages, portfolio.period, "
            "the source's columns and quarantine.csv."
        )
    return ObservedExperience(cells=_as_cells(fates["used"], source), totals=totals)


def _sum(figures: pl.Series) -> float:
    return float(figures.fill_null(0).to_numpy().sum())


def _as_cells(rows: pl.DataFrame, source: ExperienceSource) -> pl.DataFrame:
    places = {"age": pl.col("age") + MEAN_EXCESS[source.entry_age_basis or "exact"] + 0.5}
    if source.columns.year:
        places["year"] = pl.col("year").cast(pl.Int64)
    if source.columns.policy_year:
        places["duration"] = pl.col("policy_year").cast(pl.Int64) - 1
    if source.columns.exposure_amount:
        squares = [pl.when(pl.col("exposure") > 0).then(pl.col("exposure_amount") ** 2 / pl.col("exposure"))]
        squares += [pl.col("exposure_amount_squared")] if source.columns.exposure_amount_squared else []
        rows = rows.with_columns(exposure_square=pl.max_horizontal(squares))
    rows = rows.filter((pl.col("exposure") > 0) | (pl.col("deaths") > 0)).with_columns(**places)
    cells = summed(rows, ["source", "sex", *source.categories, *places])
    return described(cells, POLICY_YEAR if source.entry_age_basis else YEAR_OF_AGE, source.exposure_kind)


@step("experience.grouped_exposure")
def grouped_exposure(cells: Stored, by: Sequence[str]) -> ExposureCells:
    """Grouped experience in the layout of `exposure.csv`: central, and by age last birthday."""
    frame = cells.frame()
    if "policy_year" in by:
        frame = frame.with_columns(policy_year=pl.col("duration") + 1)
    if "year" not in frame.columns:
        frame = frame.with_columns(year=pl.lit(None, pl.Int64))
    exposure = by_age_last_birthday(frame, ["source", "sex", *by, "age", "year"])
    return ExposureCells(cells=exposure.drop("exposure_square", strict=False))
