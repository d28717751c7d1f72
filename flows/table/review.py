"""Every run that finishes a table checks it as a whole, and says what a fault would do to the best estimate."""

from __future__ import annotations

import polars as pl

from ...actuarial.basis.own_deaths import ALL, MOST_LEVELS
from ...config.lives import LivesSource
from ...config.portfolio import Portfolio
from ...reports.table.review import LEAST_PACE, TRIED_PACE, no_improvement_section, own_deaths_section
from ...tasks.table.review import (
    MissSummary,
    add_improvement,
    allow_for_miss,
    check_against_deaths,
    measure_pace,
)
from ..engine.run import Run, once
from ..sources.grouped import grouped_cells, grouped_source
from ..sources.lives import portfolio_lives
from .base import base_law, base_rates, table_base, table_block
from .classes import class_cells
from .finish import finished_basis, published_basis
from .reserve import best_estimate, table_reserve, valuation_time
from .stage import only_life_tables

# The exposure is divided by all the factors at once, so their combinations must stay few.
MOST_COMBINATIONS = 1000
# No trend or shock leaves the first year's A/E under this share of the highest.
ARCHIVED = 0.25


def finishes_a_table(run: Run) -> bool:
    """A valuation finishes one even without a table block."""
    study = run.study
    if study.solvency and study.solvency.valuation:
        return True
    return study.table is not None and not only_life_tables(run)


def review_table(run: Run) -> None:
    if has_own_deaths(run):
        _against_own_deaths(run)
    _improvement(run)


def has_own_deaths(run: Run) -> bool:
    """A study of lapses counts no deaths, nor does a list of policies in force, in which no status means death."""
    portfolio = run.study.portfolio
    if portfolio is None or portfolio.decrement:
        return False
    sources = [run.study.sources[name] for name in portfolio.sources]
    return not all(isinstance(source, LivesSource) and source.died == [] for source in sources)


def _against_own_deaths(run: Run) -> None:
    experience = table_block(run).experience
    factors, left_out = checked_factors(run)
    checked = run.step(
        check_against_deaths,
        "Set the table against the portfolio's deaths",
        basis=finished_basis(run),
        cells=class_cells(run, factors),
        factors=["source", *factors],
        matched_by=experience.weight if experience else "lives",
    )
    run.export("table_check.csv", checked.ratios)
    misses = checked.summary.json()["misses"]
    best_estimates = []
    if checked.corrections and (on_table := table_reserve(run)) is not None:
        best_estimates.append(on_table)
        basis = published_basis(run)
        for place, miss in enumerate(misses):
            label = f"the miss by {miss['factor']}"
            rates = run.inline(
                allow_for_miss, f"Allow for {label}", basis=basis, corrections=checked.corrections, miss=place
            )
            best_estimates.append(best_estimate(run, basis.with_rates(rates), f"an allowance for {label}"))
    run.section(
        own_deaths_section,
        "Report on the table against the portfolio's deaths",
        checked=checked,
        best_estimates=best_estimates,
        cures=[_cure(run, miss, misses[:place]) for place, miss in enumerate(misses)],
        left_out=left_out,
    )


@once
def checked_factors(run: Run) -> tuple[list[str], list[str]]:
    """The portfolio's factors that the check divides it by, the band of amounts first, and those that it cannot."""
    if source := grouped_source(run):
        rows = grouped_cells(run)
        names = list(source.categories)
    else:
        lives = portfolio_lives(run)
        rows = lives.spells
        names = [name for name in lives.summary.json()["factors"] if name not in ("source", "sex")]
    counts = rows.scan().select(pl.col(name).n_unique() for name in names).collect()
    taken, left_out = [], []
    combinations = 1
    for name in sorted(names, key=lambda name: (name != "amount_band", counts[name][0])):
        levels = counts[name][0]
        if levels > MOST_LEVELS or combinations * levels > MOST_COMBINATIONS:
            left_out.append(name)
        elif levels > 1:
            taken.append(name)
            combinations *= levels
    return taken, left_out


def _cure(run: Run, miss: MissSummary, clearer: list[MissSummary]) -> str:
    """The setting that would take a miss away, on this study's kind of table."""
    factor = miss["factor"]
    causes = [each["factor"] for each in clearer if each["factor"] != ALL]
    if factor == "age" and causes and table_base(run).kind == "portfolio":
        # A fit bends its curve by age to make up for a factor that it lacks.
        return f"This may only follow from the miss by {causes[0]}: cure that first."
    if factor == ALL:
        return _cure_for_amounts(run) if miss["weight"] == "amounts" else _cure_for_level(run)
    if factor == "year":
        return _cure_for_years(run, miss)
    if factor == "duration":
        return (
            "Give the law a select period, with `selection`."
            if base_law(run)
            else "Set table.selection, or fit a law with `selection`."
        )
    if factor == "age":
        if table_base(run).kind == "portfolio":
            return "Fit a more flexible law or graduation, and check where table.closure joins it."
        return "Fit a law or a graduation, choose a base of another shape, or set table.experience.fade."
    return _cure_for_class(run, factor)


def _cure_for_level(run: Run) -> str:
    block = table_block(run)
    if block.multiplier:
        return "table.multiplier sets this level: change it, if the difference is not meant."
    if block.experience and block.experience.full_credibility:
        return "table.experience.full_credibility holds the rating back: lower it to follow the portfolio."
    if table_base(run).kind != "portfolio":
        return "Rate the table by the portfolio, with table.experience."
    return "Check table.selection and table.closure, which change the fitted rates."


def _cure_for_amounts(run: Run) -> str:
    block = table_block(run)
    if block.multiplier or (block.experience and block.experience.weight == "amounts"):
        return _cure_for_level(run)
    if table_base(run).kind == "portfolio":
        return "Fit a law with amount_band in its `level`."
    return "Rate the table by amounts, with table.experience.weight: amounts."


def _cure_for_years(run: Run, miss: MissSummary) -> str:
    ratios = list(miss["ratios"].values())
    if ratios[0] < ARCHIVED * max(ratios):
        return "Early deaths may have been archived: start portfolio.period when the records of deaths start."
    if not miss["trend"]:
        late = (
            ""
            if run.block(Portfolio).late_reporting
            else " If the last year is low, set portfolio.late_reporting."
        )
        return (
            f"Leave unusual years out of portfolio.period, or down-weight them in population.weights.{late}"
        )
    if base_law(run):
        return "Give the law `trend: true`, or change table.projection."
    return (
        "Give the table a projection that suits these years, or shorten portfolio.period to the later ones."
    )


def _cure_for_class(run: Run, factor: str) -> str:
    if base_law(run):
        return f"Add {factor} to the law's `level`."
    if table_base(run).kind == "portfolio":
        return f"A graduation has no classes: fit a law with {factor} in its `level`."
    if factor == "sex":
        return _cure_for_level(run)
    experience = table_block(run).experience
    if experience and factor in experience.by:
        return _cure_for_level(run)
    by_amounts = factor == "amount_band" and not (experience and experience.weight == "amounts")
    return f"Add {factor} to table.experience.by{', or set table.experience.weight: amounts' * by_amounts}."


def _improvement(run: Run) -> None:
    """It is judged from the rates, since many settings can leave a table without improvement."""
    basis = published_basis(run)
    on_table = table_reserve(run)
    year = base_rates(run).valuation_year if on_table is None else int(valuation_time(run))
    paces = run.inline(measure_pace, "Measure the table's improvement", basis=basis, year=year).by_sex.json()
    if min(paces.values()) >= LEAST_PACE:
        return
    best_estimates = []
    if on_table is not None and year is not None:
        rates = run.inline(add_improvement, "Try some improvement", basis=basis, year=year, rate=TRIED_PACE)
        best_estimates = [on_table, best_estimate(run, basis.with_rates(rates), "some improvement")]
    run.section(
        no_improvement_section,
        "Report on the table's improvement",
        paces=paces,
        year=year,
        best_estimates=best_estimates,
        cure=_cure_for_pace(run),
    )


def _cure_for_pace(run: Run) -> str:
    projection = table_block(run).projection
    if table_base(run).kind == "population" or (projection and projection.model):
        return (
            "Choose a population model with a trend, or set population.projection; check table.last_year too."
        )
    if projection:
        return "Check the rate or the scale under table.projection, and table.last_year."
    return (
        "Name the population's model under table.projection."
        if run.study.population
        else "Set table.projection."
    )
