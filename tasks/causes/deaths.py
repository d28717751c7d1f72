"""Steps that read, tabulate and check deaths by cause."""

from __future__ import annotations

from typing import Any, TypedDict

import polars as pl

from ...actuarial.causes.age_groups import END, OPEN
from ...actuarial.causes.tabulation import CHECK_KEY, NO_CAUSE, Plan, tabulate
from ...actuarial.errors import InputError
from ...config.causes import CausesSource
from ...config.quality import Quality
from ...expectations.checking import check
from ...extracts.questions import read_each
from ...extracts.sources.causes import join_files, read_causes
from ..step import Out, Result, Stored, SuiteResult, step

# A portfolio observed to this age stands for the whole of life; a younger one gives temporary expectancies.
WHOLE_OF_LIFE = 94


class CauseRowsSummary(TypedDict):
    sexes: list[str]
    years: list[int]
    notes: list[str]


class CauseFilesSummary(CauseRowsSummary):
    """`ages` is None where the last group is open."""

    ages: tuple[int, int] | None
    open_age: int | None
    has_exposure: bool


class ReadCauses(Result):
    rows: Out[pl.DataFrame]
    summary: Out[CauseFilesSummary]


@step("cause_deaths.read_cause_files")
def read_cause_files(
    files: list[tuple[Stored, dict[str, Any]]],
    source: CausesSource,
    ages: tuple[int, int] | None,
    by_icd: bool,
) -> ReadCauses:
    """Each file comes with the year, sex and sheet that the study gives it."""
    read = read_each(
        lambda one: read_causes(one[0].path, one[0].name, source, one[1], ages=ages, by_icd=by_icd), files
    )
    rows = join_files([rows for rows, _ in read], source)
    coded = rows.filter(pl.col("code").is_not_null(), span="group")
    if coded.is_empty():
        raise InputError(
            f"{files[0][0].name}: no row has both a cause and an age. Check `columns` and `ignore`."
        )
    notes: dict[str, list[str]] = {}
    for (file, _), (_, said) in zip(files, read, strict=True):
        for note in said:
            notes.setdefault(note, []).append(file.name)
    top = coded.select(END.max()).item()
    return ReadCauses(
        rows=rows,
        summary={
            "sexes": coded["sex"].unique().sort().to_list(),
            "years": coded["year"].drop_nulls().unique().sort().to_list(),
            "ages": None if top == OPEN or source.records else (int(coded["age"].to_numpy().min()), top - 1),
            "open_age": coded.filter(pl.col("width").is_null()).select(pl.max("age")).item(),
            "has_exposure": rows["exposure"].count() > 0,
            "notes": [
                f"{'Every file' if len(names) == len(files) > 1 else ', '.join(names)}: {note}"
                for note, names in notes.items()
            ],
        },
    )


class PortfolioCauses(Result):
    rows: Out[pl.DataFrame]
    exposures: Out[pl.DataFrame]
    summary: Out[CauseRowsSummary]


@step("cause_deaths.portfolio_causes")
def portfolio_causes(cells: Stored, factors: list[str]) -> PortfolioCauses:
    """A portfolio's cells by cause, as the rows and exposures of a table of deaths by cause."""
    frame = cells.frame().with_columns(
        pl.col("age", "year").cast(pl.Int64),
        pl.col("deaths").cast(pl.Float64),
        *(pl.col(name).cast(pl.String).fill_null("unknown") for name in factors),
    )
    oldest = frame.filter(pl.col("exposure") > 0)["age"].to_numpy().max()
    top = (pl.col("age") >= oldest) & pl.lit(oldest >= WHOLE_OF_LIFE)
    frame = frame.with_columns(width=pl.when(~top).then(pl.lit(1, pl.Int64)), span=pl.lit("group"))
    keys = ["sex", *factors, "year", "span", "age", "width"]
    rows = frame.filter(pl.col("deaths") > 0).select(
        *keys, "deaths", code=pl.col("cause").fill_null(NO_CAUSE)
    )
    if rows.is_empty():
        raise InputError(
            "The portfolio has no deaths, so it has no causes to study. Widen its period or ages."
        )
    return PortfolioCauses(
        rows=rows,
        exposures=frame.group_by(keys, maintain_order=True).agg(pl.sum("deaths", "exposure")),
        summary={
            "sexes": rows["sex"].unique().sort().to_list(),
            "years": rows["year"].drop_nulls().unique().sort().to_list(),
            "notes": [],
        },
    )


class TabulationSummary(TypedDict):
    ages: list[int]
    sexes: list[str]
    last_year: int | None
    factors: list[str]
    is_open: bool


class TabulatedCauses(Result):
    cells: Out[pl.DataFrame]
    deaths: Out[pl.DataFrame]
    codes: Out[pl.DataFrame]
    checks: Out[pl.DataFrame]
    exposure: Out[pl.DataFrame]
    summary: Out[TabulationSummary]


@step("cause_deaths.tabulate_causes")
def tabulate_causes(rows: Stored, exposures: Stored | None, plan: Plan, source: str) -> TabulatedCauses:
    exposed = None if exposures is None else exposures.frame()
    if exposed is not None and "kind" in exposed.columns:
        initial = pl.when(pl.col("kind") == "initial").then(pl.col("deaths") / 2).otherwise(0)
        exposed = exposed.select(
            "sex", "year", "age", "width", "deaths", exposure=pl.col("exposure") - initial
        )
    if exposed is not None and plan.years:
        exposed = exposed.filter(pl.col("year").is_between(*plan.years))
    if exposed is not None and plan.portfolio and plan.sexes:
        exposed = exposed.filter(pl.col("sex").is_in(list(plan.sexes)))
    result = tabulate(rows.frame(), exposed, plan)
    whole = result.cells.group_by("sex", "age", "width", "year", "cause", maintain_order=True)
    whole = whole.agg(pl.sum("deaths", "exposure")).group_by(
        "sex", "age", "width", "year", maintain_order=True
    )
    return TabulatedCauses(
        cells=result.cells,
        deaths=result.deaths,
        codes=result.codes,
        checks=result.checks,
        exposure=whole.agg(pl.sum("deaths"), pl.first("exposure")).with_columns(source=pl.lit(source)),
        summary={
            "ages": result.cells["age"].unique().sort().to_list(),
            "sexes": result.cells["sex"].unique().sort().to_list(),
            "last_year": result.cells.select(pl.max("year")).item(),
            "factors": [name for name in plan.factors if name in result.cells.columns],
            "is_open": result.cells["width"].has_nulls(),
        },
    )


@step("cause_deaths.check_causes")
def check_causes(checks: Stored, quality: Quality, source: str) -> SuiteResult:
    return SuiteResult(quality=check("causes", checks.frame(), quality, key=CHECK_KEY, source=source).results)
