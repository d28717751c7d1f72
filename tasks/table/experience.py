"""Actual against expected on the very table that the portfolio rates."""

from __future__ import annotations

import polars as pl

from ...actuarial.studies.cells import YEAR_OF_AGE, described
from ...actuarial.survival.ratios import select_period
from ...config.expected import Credibility
from ..portfolio.experience import Breakdown, labelled_ratios
from ..step import Out, Result, Stored, fallible, step
from .basis import StoredBasis

UNRATED = "the table before rating"


class TableRatios(Result):
    ratios: Out[pl.DataFrame]


@step("table.measure_unrated")
@fallible
def measure_unrated(
    basis: StoredBasis, cells: Stored, breakdown: Breakdown, credibility: Credibility
) -> TableRatios:
    """On the cells that the rating itself is measured on, so that the two agree. Those outside the table drop out."""
    unrated = basis.load()
    expected = unrated.expected(cells.frame()).drop_nulls("expected")
    expected = expected.drop(clock for clock in ("year", "duration") if not expected[clock].count())
    expected = expected.with_columns(pl.col("age") + 0.5, pl.col("^(deaths|exposure)_amount$").fill_null(0))
    longest = max(map(select_period, unrated.tables.values()))
    # The exposure's kind has had its effect, and is not looked at again.
    ratios = labelled_ratios(
        described(expected, YEAR_OF_AGE, "central"), UNRATED, breakdown, longest, credibility
    )
    return TableRatios(ratios=ratios)
