"""Put an insurer's table on exact ages."""

from __future__ import annotations

import polars as pl

from ...actuarial.age_bases import AgeBasis, on_exact_ages
from ..step import Out, Result, Stored, step


class RatesOnExactAges(Result):
    rows: Out[pl.DataFrame]


@step("reference.convert_to_exact_ages")
def convert_to_exact_ages(rates: Stored, age_basis: AgeBasis) -> RatesOnExactAges:
    return RatesOnExactAges(rows=on_exact_ages(rates.frame(), age_basis))
