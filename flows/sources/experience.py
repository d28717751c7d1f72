"""The cells of the portfolio's experience study, whatever its source."""

from __future__ import annotations

from collections.abc import Sequence

from ...actuarial.age_bases import AgeBasis
from ...actuarial.studies.levels import CLOCKS
from ...config.portfolio import Portfolio
from ...tasks.sources.experience import cut_lives, cut_policy_years
from ...tasks.step import Stored
from ..engine.run import Run, once
from .grouped import check_grouped_factors, grouped_cells, grouped_source
from .lives import portfolio_lives
from .lives_checks import carried, check_cells_by, sources_of


@once
def experience_cells(
    run: Run, by: Sequence[str] = (), *, half_years: bool = False, banded: bool = True
) -> Stored:
    """Cells by at least sex and the factors `by`, as `actuarial.studies.cells` describes them.

    Give them to `with_expected`, which knows how a policy year and initial exposure meet a table.
    Unless they are `banded`, numbers keep their values in spite of `portfolio.bands`.
    """
    if grouped_source(run):
        return grouped_cells(run)
    block = run.block(Portfolio)
    spells = portfolio_lives(run).spells
    factors = [name for name in dict.fromkeys(by) if name != "sex" and not is_clock(run, name)]
    bands = {name: limits for name, limits in block.bands.items() if banded and name in factors}
    if block.age_basis != "policy_year":
        return run.step(
            cut_lives,
            "Cut the lives into cells",
            spells=spells,
            factors=factors,
            bands=bands,
            by_entry_age="entry_age" in by,
            half_years=half_years,
        ).cells
    return run.step(
        cut_policy_years,
        "Cut the policies into policy years",
        spells=spells,
        factors=factors,
        bands=bands,
        kind=block.exposure_kind or "central",
        whole_age_sources=list(whole_age_bases(run)),
    ).cells


def is_clock(run: Run, name: str) -> bool:
    """Whether a name follows from a cell's age and time. Records may carry a `policy_year` of their own."""
    if name not in CLOCKS or grouped_source(run):
        return name in CLOCKS
    categories, covariates = carried(
        sources_of(run, run.block(Portfolio).sources, "portfolio.source").values()
    )
    return name not in (*categories, *covariates)


def whole_age_bases(run: Run) -> dict[str, AgeBasis]:
    """The portfolio's sources that give whole ages, each with its basis."""
    names = run.block(Portfolio).sources
    grouped = grouped_source(run)
    sources = {names[0]: grouped} if grouped else sources_of(run, names, "portfolio.source")
    stated: dict[str, AgeBasis] = {
        name: source.entry_age_basis or "exact" for name, source in sources.items()
    }
    return {name: basis for name, basis in stated.items() if basis != "exact"}


def by_policy_year(run: Run) -> bool:
    """Whether a cell is a policy year, which takes one rate of a table."""
    grouped = grouped_source(run)
    return bool(grouped.entry_age_basis) if grouped else run.block(Portfolio).age_basis == "policy_year"


def has_amounts(run: Run) -> bool:
    if grouped := grouped_source(run):
        return bool(grouped.columns.exposure_amount)
    sources = sources_of(run, run.block(Portfolio).sources, "portfolio.source")
    return any(source.columns.amount for source in sources.values())


def clocks_of(run: Run) -> list[str]:
    """Those of `CLOCKS` that the source has."""
    if grouped := grouped_source(run):
        dated, durations = bool(grouped.columns.year), bool(grouped.columns.policy_year)
    else:
        sources = sources_of(run, run.block(Portfolio).sources, "portfolio.source")
        dated = not any(source.by_ages for source in sources.values())
        durations = True
    return [
        "age",
        *(["year"] if dated else []),
        *(["duration", "policy_year", "entry_age"] if durations else []),
    ]


def check_factors(run: Run, names: Sequence[str], key: str) -> None:
    """Refuse a name by which the cells cannot be divided."""
    block = run.block(Portfolio)
    grouped = grouped_source(run)
    always = {"sex", "source", *clocks_of(run), *(["amount"] if has_amounts(run) and not grouped else [])}
    others = [name for name in names if name not in always]
    if lacking := [name for name in others if name in CLOCKS]:
        need = "dates or a column of years" if lacking[0] == "year" else "columns.policy_year"
        raise run.refuse(key, f"{lacking[0]} needs {need}, which the source lacks. Add that, or remove this.")
    if grouped:
        check_grouped_factors(run, grouped, others, key)
    else:
        check_cells_by(run, block, others, key)
