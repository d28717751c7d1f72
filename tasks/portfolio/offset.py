"""What a portfolio's fit takes as known: the table's projection, and the population's excess in unusual years."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from ...actuarial.basis.projection import Improvements, ProjectionLayer, experiences
from ...actuarial.basis.shocks import population_shocks, shocked_offset
from ...actuarial.errors import InputError
from ...actuarial.population.weights import year_weights
from ...actuarial.projection.convergence import Convergence
from ...actuarial.survival.offset import Offset
from ...actuarial.table import MortalityTable
from ...config.projection import Converge
from ..population.fit import load_fit
from ..population.projection import ProjectedModel, load_projection
from ..step import Out, Result, Stored, fallible, step

BySex = Mapping[str, Stored]


@dataclass(frozen=True)
class ProjectionInputs:
    """A population's projected rates or a scale for each sex, or one rate.

    `cells` are the portfolio's, if the base is its fit. Otherwise the base rates hold in `base_year`.
    `converge` acts on a scale or a rate; a population's rates have converged already.
    """

    by_sex: BySex
    rate: float | None
    base_year: int | None
    cells: Stored | None
    converge: Converge | None = None

    def layer(self, sexes: list[str] | None = None) -> ProjectionLayer:
        """The projection of these sexes, by default the portfolio's."""
        observed = {} if self.cells is None else experiences(self.cells.frame())
        improvements = {sex: self._improvements(sex) for sex in sexes or observed}
        return ProjectionLayer(improvements, self.base_year, observed)

    def _improvements(self, sex: str) -> Improvements:
        if self.rate is not None:
            rows = pl.DataFrame({"age": [0], "improvement": [self.rate]})
        else:
            rows = rows_of(self.by_sex, sex, "The projection")
        if "improvement" not in rows.columns:
            return MortalityTable.from_frame(rows, name="projection")
        return Convergence(**dict(self.converge)).scale(rows) if self.converge else rows


def rows_of(frames: BySex, sex: str | None, what: str) -> pl.DataFrame:
    """One sex's rows of the frame that is given for it. A row without a sex holds for both."""
    if sex is not None and sex in frames:
        rows = frames[sex].frame().filter((pl.col("sex") == sex) | pl.col("sex").is_null())
        if rows.height:
            return rows.with_columns(sex=pl.lit(sex))
    raise InputError(
        f"{what} has nothing for {sex}s. Give a source for each sex, as in {{male: a, female: b}}."
    )


class UnusualYears(Result):
    """`shocks` has sex, age, year, the `factor` on the hazard, and the year's `excess`. It may have no rows."""

    shocks: Out[pl.DataFrame]


@step("portfolio.measure_shocks")
def measure_shocks(projections: Mapping[str, ProjectedModel], followed: bool) -> UnusualYears:
    """The population's deaths beyond its model's rates, in the years in which they differ.

    A table that has not `followed` the model lacks its overlay of shock years, so that counts as excess too.
    """
    found = []
    for sex, projection in projections.items():
        fit = load_fit(projection.fit)
        rates = MortalityTable.from_frame(projection.rates.frame())
        if not followed:
            rates = replace(rates, mu=load_projection(projection).trend)
        shocks = population_shocks(fit.experience, year_weights(fit.weights), rates)
        found.append(shocks.with_columns(sex=pl.lit(sex)))
    return UnusualYears(shocks=pl.concat(found))


class FitOffset(Result):
    offset: Out[dict[str, Any]]


@step("portfolio.build_offset")
@fallible
def build_offset(projection: ProjectionInputs, shocks: Stored | None, own_trend: bool) -> FitOffset:
    """The factors on the hazard over the observed ages and years, for `load_offset`."""
    offset = projection.layer().offset(own_trend)
    if shocks is not None:
        offset = shocked_offset(offset, shocks.frame())
    return FitOffset(offset=offset.to_json())


def load_offset(stored: Stored | None) -> Offset | None:
    return None if stored is None else Offset.from_json(stored.json())
