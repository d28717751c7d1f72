"""Deaths by cause: read, matched with their exposures, and gated."""

from __future__ import annotations

import math
from dataclasses import replace

from ...actuarial.causes.codes import icd10
from ...actuarial.causes.tabulation import Plan
from ...config.causes import Causes, CausesSource
from ...config.counts import PopulationSource
from ...config.lives import LivesSource
from ...reports.causes import deaths as deaths_report
from ...tasks.causes import deaths as cause_deaths
from ...tasks.causes.deaths import CauseRowsSummary, PortfolioCauses, ReadCauses, TabulatedCauses
from ...tasks.step import Stored
from ..engine.run import Run, once
from ..sources.counts import counts_exposure
from ..sources.lives import portfolio_cells


def check_source(run: Run) -> None:
    """Refuse a source and exposures that do not suit each other."""
    block, source = causes_block(run), causes_source(run)
    if isinstance(source, LivesSource):
        _check_portfolio(run)
    elif block.factors:
        raise run.refuse(
            "causes.factors", f"this is for a portfolio. List them under sources.{block.source}.factors."
        )
    elif block.exposures:
        run.source(block.exposures, PopulationSource, "causes.exposures")
        if source.columns.exposure:
            raise run.refuse(
                "causes.exposures", "the source has its own column of exposures. Keep one of the two."
            )


@once
def cause_cells(run: Run) -> TabulatedCauses:
    """The gated deaths and exposure by cause, as `tasks.cause_deaths.tabulate_causes` gives them."""
    block, (read, exposures) = causes_block(run), _inputs(run)
    tabulated = tabulated_by(run, tabulation_plan(run), "Tabulate deaths by cause")
    run.export("cause_codes.csv", tabulated.codes)
    checked = run.step(
        cause_deaths.check_causes,
        "Check deaths by cause",
        checks=tabulated.checks,
        quality=run.study.quality.of("causes", block.source),
        source=block.source,
    )
    run.gate(checked, f"the causes of death in {block.source}")
    run.export("cause_deaths.csv", tabulated.cells)
    if exposures is None:
        run.export("exposure.csv", tabulated.exposure)
    run.section(
        deaths_report.deaths_section,
        "Report on deaths by cause",
        cells=tabulated.cells,
        codes=tabulated.codes,
        checks=tabulated.checks,
        notes=read.summary.json()["notes"],
    )
    return tabulated


def causes_block(run: Run) -> Causes:
    assert run.study.causes is not None
    return run.study.causes


def causes_source(run: Run) -> CausesSource | LivesSource:
    return run.source(causes_block(run).source, (CausesSource, LivesSource), "causes.source")


def source_factors(run: Run) -> list[str]:
    source = causes_source(run)
    return list(source.categories) if isinstance(source, CausesSource) else causes_block(run).factors


def _check_portfolio(run: Run) -> None:
    block = causes_block(run)
    portfolio = run.study.portfolio
    if portfolio is None or block.source not in portfolio.sources:
        raise run.refuse(
            "causes.source",
            f"lives are observed by the portfolio. Add `portfolio: {{source: {block.source}}}`.",
        )
    for name in portfolio.sources:
        if not run.source(name, LivesSource, "portfolio.source").columns.cause:
            raise run.refuse(
                f"sources.{name}.columns", "a study of causes needs the cause of death. Map `cause`."
            )
    if block.exposures:
        raise run.refuse("causes.exposures", "a portfolio has its own exposures. Remove this key.")


@once
def _inputs(run: Run) -> tuple[ReadCauses | PortfolioCauses, Stored | None]:
    """The source's rows, and the exposures unless the rows hold their own."""
    block = causes_block(run)
    read = _read(run)
    years = _studied_years(run, read.summary.json())
    if isinstance(read, PortfolioCauses):
        return read, read.exposures
    summary = read.summary.json()
    if block.exposures is None:
        if not summary["has_exposure"]:
            raise run.refuse(
                "causes",
                "rates need exposures. Name a population source under `exposures`, or map columns.exposure.",
            )
        return read, None
    if not years:
        raise run.refuse(
            f"sources.{block.source}",
            "the deaths have no year. Map columns.year, or give each file's under `files`.",
        )

    sexes = block.sexes or [sex for sex in summary["sexes"] if sex != "total"] or ["male", "female"]
    ages = summary["ages"]
    if block.age_range and block.age_range[1] < (summary["open_age"] or math.inf):
        ages = block.age_range
    return read, counts_exposure(
        run, block.exposures, "causes.exposures", sexes=sexes, ages=ages, years=(years[0], years[-1])
    )


def _read(run: Run) -> ReadCauses | PortfolioCauses:
    block = causes_block(run)
    source = causes_source(run)
    if isinstance(source, LivesSource):
        cells = portfolio_cells(run, ("cause", *block.factors), "causes.factors")
        return run.inline(
            cause_deaths.portfolio_causes, "Count deaths by cause", cells=cells, factors=block.factors
        )
    return cause_rows(run, block.source)


def cause_rows(run: Run, name: str) -> ReadCauses:
    source = run.source(name, CausesSource)
    files = [
        (file, part.model_dump(exclude={"path"})) for part in source.parts for file in run.files(part.path)
    ]
    block = run.study.causes
    entries = [entry for listed in block.cause_groups.values() for entry in listed] if block else []
    return run.step(
        cause_deaths.read_cause_files,
        f"Read {name}",
        files=files,
        source=source,
        ages=block.age_range if block else None,
        by_icd=all(icd10(entry) is not None for entry in entries),
    )


def _studied_years(run: Run, summary: CauseRowsSummary) -> list[int]:
    """The source's years within the block's. Years and sexes that it lacks are refused."""
    block = causes_block(run)
    years = [year for year in summary["years"] if not block.years or block.years[0] <= year <= block.years[1]]
    if block.years and not (
        years and summary["years"][0] <= block.years[0] <= block.years[1] <= summary["years"][-1]
    ):
        held = f"{summary['years'][0]}-{summary['years'][-1]}" if summary["years"] else "no calendar years"
        raise run.refuse("causes.years", f"the deaths by cause have {held}. Choose years that they have.")
    if missing := set(block.sexes or []) - set(summary["sexes"]):
        raise run.refuse(
            "causes.sexes", f"the source has no deaths of {min(missing)}s by cause. Leave them out."
        )
    return years


def tabulation_plan(run: Run) -> Plan:
    block, source = causes_block(run), causes_source(run)
    shared = block.model_dump(
        include={"rest", "ill_defined", "sexes", "years", "age_range", "age_groups", "pool_years"}
    )
    plan = Plan(block.cause_groups, factors=source_factors(run), **shared)
    if isinstance(source, LivesSource):
        return replace(plan, records=True, portfolio=True)
    return replace(
        plan, records=source.records, subtotals=source.subtotals, rest_from_total=source.rest_from_total
    )


def tabulated_by(run: Run, plan: Plan, label: str) -> TabulatedCauses:
    read, exposures = _inputs(run)
    return run.step(
        cause_deaths.tabulate_causes,
        label,
        rows=read.rows,
        exposures=exposures,
        plan=plan,
        source=causes_block(run).source,
    )
