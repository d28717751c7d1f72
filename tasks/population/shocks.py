"""Search a fit for shock years, and set the results of two treatments of them side by side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import polars as pl

from ...actuarial.population.weights import year_weights
from ...actuarial.projection.fans import PENSION_AGE
from ...actuarial.projection.shocks import find_shocks
from ..saving import Saved
from ..step import Out, Result, Stored, step
from .fit import FitLabel, load_fit

_SHOCK = {"year": pl.Int64, "excess": pl.Float64, "distance": pl.Float64}
_FIGURE = {"measure": pl.String, "name": pl.String, "sex": pl.String, "age": pl.Int64, "value": pl.Float64}


class FoundShocks(Result):
    """`shocks` has the rows of shock_years.csv. `searched` lists the years of full weight."""

    shocks: Out[pl.DataFrame]
    searched: Out[list[int]]


@step("population.search_for_shocks")
def search_for_shocks(fit: Stored[Saved], threshold: float, subject: FitLabel) -> FoundShocks:
    fitted = load_fit(fit)
    rows = pl.DataFrame([asdict(shock) for shock in find_shocks(fitted, threshold)], schema=_SHOCK)
    weights = year_weights(fitted.weights)
    searched = fitted.surface.years[weights == weights.max()]
    return FoundShocks(shocks=subject.labelled(rows), searched=searched.tolist())


@dataclass(frozen=True)
class TreatmentResults:
    """What a study gives under one treatment: rows of model_values.csv and of capital.csv, and any best estimate."""

    values: Sequence[Stored[pl.DataFrame]]
    capitals: Sequence[Stored[pl.DataFrame]]
    best_estimate: float | None

    def figures(self) -> pl.DataFrame:
        """The cohort life expectancy at the valued age nearest 65, the best estimate, and each trend capital."""
        rows = []
        for stored in self.values:
            valued = stored.frame().filter(variant="as_set").sort((pl.col("age") - PENSION_AGE).abs(), "age")
            rows += (
                valued.head(1)
                .select(pl.lit("life_expectancy"), "name", "sex", "age", "cohort_expectancy")
                .rows()
            )
        if self.best_estimate is not None:
            rows.append(("best_estimate", None, None, None, self.best_estimate))
        for stored in self.capitals:
            rows += stored.frame().select("risk", "model", "sex", "age", "capital").rows()
        return pl.DataFrame(rows, schema=_FIGURE, orient="row")


class BothWays(Result):
    figures: Out[pl.DataFrame]


@step("population.compare_treatments")
def compare_treatments(as_set: TreatmentResults, other: TreatmentResults, treatment: str) -> BothWays:
    """The rows of shock_comparison.csv. `treatment` is that of `other`."""
    both = as_set.figures().join(
        other.figures().rename({"value": "other_value"}),
        on=["measure", "name", "sex", "age"],
        nulls_equal=True,
        maintain_order="left",
    )
    return BothWays(figures=both.with_columns(other_treatment=pl.lit(treatment)))
