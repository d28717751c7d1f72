"""The years of the finished table, with every default settled."""

from __future__ import annotations

from dataclasses import dataclass

from ...config.table import Table
from ...tasks.table.layers import USUAL_FINAL_AGE
from ..engine.run import Run
from ..sources.frames import Span

# A fixed year, since a result must not depend on the day of its run.
LAST_YEAR_OF_HISTORY = 2030


@dataclass(frozen=True)
class Coverage:
    """What a base has. Each span of years is None where there is none.

    `own` are the years of its rates, and `observed` the portfolio's, if the table uses them. `data_end` is the
    last year of any data behind the table. A base that `goes_on` has a trend that can be carried into the future.
    """

    description: str
    is_reference: bool
    goes_on: bool
    youngest: int
    own: Span | None
    observed: Span | None
    data_end: int | None


@dataclass(frozen=True)
class TableYears:
    """`years` is None for a static table. `base_year` is the last year that is not projected."""

    years: Span | None
    valuation_year: int | None
    base_year: int | None


def settle_years(run: Run, block: Table, base: Coverage) -> TableYears:
    given = _stated_base_year(run, block, base)
    if base.own is None and block.projection is None and not (block.first_year or block.last_year):
        return TableYears(None, block.values.year, None)
    first = _first_year(run, block, base, given)
    after_data = base.data_end + 1 if base.data_end else given or _end_of_history(block, base) or first
    values_year = block.values.year or max(after_data, first)
    last = block.last_year or _last_year(run, block, base, values_year)
    if first > last:
        raise run.refuse(
            "table", f"it would end in {last}, before it starts in {first}. Change first_year or last_year."
        )
    if block.values.year and not first <= values_year <= last:
        raise run.refuse(
            "table.values.year", f"the table covers the years {first}-{last}. Choose one of them."
        )
    return TableYears((first, last), min(values_year, last), given or _last_unprojected(base) or first)


def _end_of_history(block: Table, base: Coverage) -> int | None:
    """The last year of a reference table of past years. One that runs far into the future is a projection."""
    if base.own is None or base.own[1] > LAST_YEAR_OF_HISTORY:
        return None
    return min(base.own[1], block.last_year or base.own[1])


def _stated_base_year(run: Run, block: Table, base: Coverage) -> int | None:
    if block.projection is None:
        return None
    given = block.projection.base_year
    if given is None and (base.is_reference or base.observed is None):
        raise run.refuse(
            "table.projection", "the year in which the base rates hold is not known. Add base_year."
        )
    if base.own and given and not base.own[0] <= given <= base.own[1]:
        raise run.refuse(
            "table.projection.base_year",
            f"{base.description} has rates for the years {base.own[0]}-{base.own[1]}. Choose one of them.",
        )
    return given


def _first_year(run: Run, block: Table, base: Coverage, base_year: int | None) -> int:
    known = base.own or [*(base.observed or ()), *([base_year] if base_year else [])]
    if not known and not (block.first_year and block.last_year):
        raise run.refuse(
            "table",
            f"{base.description} is the same in every year. Give both first_year and last_year, or neither.",
        )
    return block.first_year or min(known)


def _last_year(run: Run, block: Table, base: Coverage, values_year: int) -> int:
    """A projected table lasts until its youngest life, on the day of the values or the valuation, has died."""
    if block.projection is None and not base.goes_on:
        return base.own[1] if base.own else values_year
    valuation = run.study.solvency and run.study.solvency.valuation
    start = max(values_year, valuation.date.year + 1) if valuation else values_year
    final_age = block.closure.last_age if block.closure else USUAL_FINAL_AGE
    youngest = base.youngest if block.first_age is None else block.first_age
    return start + max(final_age - youngest, 0)


def _last_unprojected(base: Coverage) -> int | None:
    if base.own and not base.is_reference:
        return base.own[1]
    return base.observed[1] if base.observed else None
