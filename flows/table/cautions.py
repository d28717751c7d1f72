"""What the report's first page should say of a table's base."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ...actuarial.age_bases import AgeBasis
from ...config.classes import values_in
from ...config.lives import LivesSource
from ..engine.run import Run
from ..portfolio.experience import unstated_age_basis
from ..sources.experience import by_policy_year, clocks_of, whole_age_bases
from ..sources.frames import span_of, values_of
from ..sources.grouped import grouped_source
from ..sources.lives import portfolio_cells
from .base import base_law, base_rates, table_base, table_block

# A law that runs further than this many years beyond the data is pointed out, unless few live that long.
FAR, VERY_OLD = 10, 105


def cautions(run: Run) -> Iterator[str]:
    """Settings that are allowed, but seldom give the table that was meant."""
    block, rates = table_block(run), base_rates(run)
    ultimate = rates.ultimate[0]
    if isinstance(block.reference, str) and None in values_of(ultimate, "sex"):
        yield f"The source {block.reference} names no sex, so the table gives its rates to both."
    yield from _rising_amounts(run)
    yield from _age_bases(run)
    yield from _selection_unseen(run)
    if table_base(run).kind != "portfolio":
        return
    if block.selection:
        yield (
            "The portfolio's fit already reflects its recent entrants, so the selection factors may count their "
            "mortality twice. A law with `selection` measures it instead."
        )
    if base_law(run):
        yield from _extrapolation(run, span_of([ultimate], "age") or (0, 0))
    yield from _dating(run, dated=span_of([ultimate], "year") is not None)


def _age_bases(run: Run) -> Iterator[str]:
    """The tables that A/E is measured on have had this caution already."""
    study = run.study
    portfolio = run.study.portfolio
    bases: list[AgeBasis] = []
    if portfolio and by_policy_year(run):
        bases.extend(whole_age_bases(run).values())
    valuation = study.solvency and study.solvency.valuation
    if valuation and any(benefit.kind == "cover" for benefit in valuation.benefits.values()):
        valued = valuation.source or (portfolio.sources if portfolio else [])
        sources = [study.sources.get(name) for name in ([valued] if isinstance(valued, str) else valued)]
        bases.extend(each.entry_age_basis or "exact" for each in sources if isinstance(each, LivesSource))
    references = portfolio.references if portfolio and by_policy_year(run) else []
    measured = {name for reference in references for name in reference.tables}
    for name in dict.fromkeys(values_in(table_block(run).reference)):
        if name not in measured:
            yield from unstated_age_basis(run, name, bases)


def _selection_unseen(run: Run) -> Iterator[str]:
    block = table_block(run)
    if block.experience is None or "duration" in clocks_of(run):
        return
    is_select = table_base(run).kind == "reference" and any(
        values_of(rates, "duration") != [None] for rates in base_rates(run).ultimate
    )
    if is_select or block.selection:
        yield (
            "The experience has no policy years, so the table is rated on its ultimate rates. If it includes recent "
            "entrants, the select rates count their lighter mortality twice. Map columns.policy_year, or use an "
            "ultimate table."
        )


def _rising_amounts(run: Run) -> Iterator[str]:
    study = run.study
    law = base_law(run)
    experience = table_block(run).experience
    valuation = study.solvency and study.solvency.valuation
    if not valuation or not study.portfolio or study.portfolio.revaluation is not None or grouped_source(run):
        return
    by_law = law and re.search(r"\bamount(_band)?\b", f"{law.level} {law.slope}")
    by_band = experience and "amount_band" in experience.by
    # Snapshots give the living and the dead their amounts of the same day.
    of_one_day = all(getattr(study.sources[name], "snapshots", None) for name in study.portfolio.sources)
    by_amounts = experience and experience.weight == "amounts" and not of_one_day
    rising = any(
        part.escalation for each in valuation.benefits.values() for part in (each, *each.tranches.values())
    )
    if rising and (by_law or by_amounts or by_band):
        yield (
            "The benefits rise each year, but past deaths keep the amounts that they had, so large amounts look "
            "longer-lived than they are. Set portfolio.revaluation, to 0 if the extract allows for this."
        )


def _extrapolation(run: Run, ages: tuple[int, int]) -> Iterator[str]:
    closure = table_block(run).closure
    youngest, oldest = span_of([portfolio_cells(run, ())], "age") or (0, 0)
    first = ages[0]
    last = (closure and closure.join_age) or ages[1]
    beyond = [f"down to age {first}"] * (first < youngest - FAR)
    beyond += [f"up to age {last}"] * (min(last, VERY_OLD) > oldest + FAR)
    if beyond:
        yield (
            f"The portfolio is observed at ages {youngest}-{oldest}, and its law is extrapolated "
            f"{' and '.join(beyond)}. No data supports the table there."
        )


def _dating(run: Run, dated: bool) -> Iterator[str]:
    """Whether the improvements start from the right rates, in the right year, and count once."""
    projection = table_block(run).projection
    years = base_rates(run).years
    law = base_law(run)
    exposure: dict[int, float] = {}
    for year, lived in portfolio_cells(run, ()).frame().select("year", "exposure").drop_nulls().iter_rows():
        exposure[year] = exposure.get(year, 0) + lived
    if not exposure:
        return
    first = min(exposure)
    last = max(exposure)
    given = projection and projection.base_year
    if dated and not law and (given or last) == last and exposure[last] < exposure.get(last - 1, 0) / 2:
        yield (
            f"The graduation's last year, {last}, is only partly observed, and later years rest on its rates. "
            "End portfolio.period with a whole year."
        )
    if dated and law and projection is None and years and years[1] > last:
        yield (
            f"The portfolio's own trend of {first}-{last} is carried on to {years[1]}. So short a trend is seldom "
            "a sound projection: consider table.projection."
        )
    if law and projection and (cohort := re.search(r"\b(birth|entry)_year\b", f"{law.level} {law.slope}")):
        yield (
            f"With {cohort[0]} among its risk factors, each group's rates already improve as it ages, so the "
            "projection counts improvements twice. Use `trend: true` in its place."
        )
