"""What is read off a closed table: life expectancies, annuities, assurances and life tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from ..contingencies import survival
from ..interest import Interest
from ..life_tables import hazard_life_table
from ..table import MortalityTable, Reading
from .adjustments import on_years

_VALUES = {
    "measure": pl.String,
    "basis": pl.String,
    "age": pl.Int64,
    "year": pl.Int64,
    "value": pl.Float64,
    "outliving": pl.Float64,
}


def held(table: MortalityTable) -> MortalityTable:
    """The table with its last year's rates held for a lifetime more."""
    if table.years is None:
        return table
    last = int(table.years[-1])
    return on_years(table, np.arange(table.years[0], last + len(table.ages) + 1), last)


def outliving(table: MortalityTable, age: int, year: int) -> float:
    """The probability of being alive when the table's years run out; 0 if its rates never change anyway."""
    if table.years is None or (term := int(table.years[-1]) - year + 1) >= table.ages[-1] - age:
        return 0.0
    if len(table.years) > 1 and (table.mu == table.mu[:, :1]).all():
        return 0.0
    return float(survival(table.path(age, year, term=term))[-1]) if term > 0 else 1.0


def table_values(
    table: MortalityTable,
    year: int | None,
    ages: Sequence[int],
    interest: Interest,
    annuities: Mapping[str, Mapping[str, Any]],
    assurances: Mapping[str, Mapping[str, Any]],
    duration: int | None = None,
) -> pl.DataFrame:
    """Columns measure, basis, age, year, value and outliving, for lives of exact ages on 1 January of `year`.

    A cohort that outlives the table's years is valued on the last year's rates from then on; `outliving` is
    the probability that it does. A static table has period values only.
    """
    long = held(table)
    rows = []
    bases: tuple[Reading, ...] = ("period",) if table.years is None else ("period", "cohort")
    for basis in bases:
        for age in ages:
            life: dict[str, Any] = {"age": age, "year": year, "basis": basis, "duration": duration}
            found = {
                "life_expectancy": long.life_expectancy(**life),
                "curtate_life_expectancy": long.life_expectancy(**life, curtate=True),
                **{
                    name: long.annuity(**life, interest=interest, **terms)
                    for name, terms in annuities.items()
                },
                **{
                    name: long.assurance(**life, interest=interest, **terms)
                    for name, terms in assurances.items()
                },
            }
            beyond = outliving(table, age, year) if basis == "cohort" and year is not None else 0.0
            rows += [(measure, basis, age, year, value, beyond) for measure, value in found.items()]
    return pl.DataFrame(rows, schema=_VALUES, orient="row")


def period_life_table(table: MortalityTable, year: int | None = None) -> pl.DataFrame:
    """The complete life table of one year's rates.

    Args:
        table: A closed table.
        year: The year, if the rates change by year.

    Examples:
        >>> from graduant.actuarial import period_life_table, synthetic_table
        >>> round(period_life_table(synthetic_table()).filter(age=65)["e"][0], 1)
        19.3
    """
    first = int(table.ages[0])
    return hazard_life_table(first, table.path(first, year, basis="period"))


def cohort_life_table(table: MortalityTable, born: int) -> pl.DataFrame:
    """The complete life table of those aged exactly x on 1 January of `born` + x, from the table's first year.

    Args:
        table: A closed table.
        born: The cohort's year.

    Examples:
        >>> from graduant.actuarial import close, cohort_life_table, fit_population, project, synthetic_experience
        >>> table = close(project(fit_population(synthetic_experience()), 2080).table())
        >>> cohort_life_table(table, 1955).columns[-5:]
        ['l', 'd', 'L', 'T', 'e']
    """
    first = int(table.ages[0] if table.years is None else max(table.ages[0], table.years[0] - born))
    return hazard_life_table(first, table.path(first, born + first))
