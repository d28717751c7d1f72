"""Set this run's deaths and rates beside those of a release, and one table beside another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ..actuarial.basis.classes import Classification
from ..actuarial.basis.layers import Basis
from ..actuarial.studies.cells import EXPOSURE_KIND, summed
from ..actuarial.survival.ratios import poisson_interval
from .rates import CELL, beside, labelled
from .step import Out, Result, Stored, step
from .table.basis import classed_spell_cells, classed_study_cells

KEYS = ["source", "sex", "year"]
SUMS = ("deaths", "expected", "deaths_amount", "expected_amount", "expected_square", "left_out")


@dataclass(frozen=True)
class ReleasedTable:
    """A release's ultimate and any select rates, and what it was rated by: `lives` or `amounts`.

    `amount_limits` are those between its amount bands, if they are known.
    """

    rates: Sequence[Stored]
    weight: str
    amount_limits: Sequence[float] | None


@dataclass(frozen=True)
class ObservedDeaths:
    """A portfolio's spells with their `clock`, or its `grouped` cells, or else a population's `exposure`."""

    exposure: Stored
    sources: Sequence[str]
    spells: Stored | None = None
    clock: Stored | None = None
    grouped: Stored | None = None

    def cells(self, basis: Basis, amount_limits: Sequence[float] | None) -> pl.DataFrame:
        """In the release's own classes. A life that it has no class for takes the table of its whole sex."""
        if self.spells and self.clock:
            spells = _banded(self.spells.frame(), amount_limits)
            cells = classed_spell_cells(
                spells, self.clock, Classification.from_labels(basis.tables, spells.schema)
            )
        elif self.grouped:
            grouped = self.grouped.frame()
            cells = classed_study_cells(grouped, Classification.from_labels(basis.tables, grouped.schema))
        else:
            return self._counts()
        published = pl.DataFrame(list(basis.tables), {"sex": pl.String, "group": pl.String}, orient="row")
        known = pl.struct(pl.col("sex", "group").cast(pl.String)).is_in(published.to_struct().implode())
        return cells.with_columns(group=pl.when(known).then("group"))

    def _counts(self) -> pl.DataFrame:
        cells = self.exposure.frame().filter(pl.col("source").is_in(list(self.sources)))
        # An age group has no one rate.
        single = pl.col("width").eq_missing(1) if "width" in cells.columns else pl.lit(True)
        cells = cells.rename({"kind": EXPOSURE_KIND}, strict=False)
        return cells.drop_nulls(["deaths", "exposure"]).with_columns(
            age=pl.when(single).then("age"), group=pl.lit(None, pl.String)
        )


def _banded(spells: pl.DataFrame, limits: Sequence[float] | None) -> pl.DataFrame:
    """Bands of equally many lives move with the data, and the release's classes are those of its own day."""
    if limits is None or "amount" not in spells.columns:
        return spells
    band = sum(((pl.col("amount") >= limit).cast(pl.Int64) for limit in limits), pl.lit(1))
    return spells.with_columns(amount_band=band.cast(pl.String))


class ReleaseRatios(Result):
    """`ratios` are the rows of last_release.csv. `sums` has the same rows with the amounts, which are not published."""

    ratios: Out[pl.DataFrame]
    sums: Out[pl.DataFrame]


@step("change.expected_by_release")
def expected_by_release(
    observed: ObservedDeaths, release: ReleasedTable, seen: Stored | None
) -> ReleaseRatios:
    """By source, sex and year: the deaths against those that the release's classes and select rates expect.

    `new` marks years that the release had not `seen`. `ratio` and its 95% interval are in the release's own
    `weight`. `left_out` counts the deaths in cells that the release has no rate for.
    """
    basis = Basis.from_frames(stored.frame() for stored in release.rates)
    cells = basis.expected(observed.cells(basis, release.amount_limits))
    covered = pl.col("expected").is_not_null()
    counted = [name for name in ("deaths", "deaths_amount") if name in cells.columns]
    cells = cells.with_columns(
        *((pl.col(name) * covered).alias(name) for name in counted),
        pl.col("year").cast(pl.Int64),
        left_out=pl.col("deaths") * ~covered,
    )
    sums = summed(cells, KEYS, SUMS).filter(pl.col("expected") > 0)
    known = set() if seen is None else set(seen.frame().select("source", "year").unique().iter_rows())
    new = [row not in known for row in sums.select("source", "year").iter_rows()]
    sums = sums.with_columns(pl.Series("new", new, pl.Boolean))
    return ReleaseRatios(ratios=_ratios(sums, release.weight), sums=sums)


def _ratios(sums: pl.DataFrame, weight: str) -> pl.DataFrame:
    by_lives = pl.col("deaths") / pl.col("expected")
    by_amounts = pl.lit(None, pl.Float64)
    own_ratio = by_lives
    effective_expected = pl.col("expected")
    if "expected_square" not in sums.columns or not (sums["expected_square"] > 0).all():
        weight = "lives"
    else:
        by_amounts = pl.col("deaths_amount") / pl.col("expected_amount")
    if weight == "amounts":
        own_ratio = by_amounts
        effective_expected = pl.col("expected_amount") ** 2 / pl.col("expected_square")
    low, high = poisson_interval(np.asarray(sums.select(own_ratio * effective_expected).to_series()))
    return sums.select(
        *KEYS,
        "new",
        "deaths",
        "expected",
        ratio=own_ratio,
        lower=pl.Series(low) / effective_expected,
        upper=pl.Series(high) / effective_expected,
        left_out=pl.col("left_out").round(6),
        weight=pl.lit(weight),
        ratio_by_lives=by_lives,
        ratio_by_amounts=by_amounts,
    )


def rate_changes(before: Stored, after: Stored) -> list[dict[str, Any]]:
    """For each sex and group: the cells that changed, the mean change in q, and the largest with its cell.

    The q of 1 that ends a table would swamp the others, so it counts only among the cells that changed.
    """
    old, new = labelled(before), labelled(after)
    both = beside(new, old, CELL).with_columns(change=pl.col("q") / pl.col("q_then") - 1)
    found = []
    for sex, group in (
        pl.concat([old.select(CELL[:2]), new.select(CELL[:2])]).unique(maintain_order=True).iter_rows()
    ):
        own = [pl.col("sex").eq_missing(sex), pl.col("group").eq_missing(group)]
        part = both.filter(own)
        inner = part.filter(pl.col("q") < 1, pl.col("q_then") < 1, pl.col("q_then") > 0)
        largest = inner.sort(pl.col("change").abs(), maintain_order=True).tail(1).to_dicts() or [{}]
        found.append(
            {
                "sex": sex,
                "group": group,
                "cells_before": old.filter(own).height,
                "cells_after": new.filter(own).height,
                "cells_changed": part.filter(pl.col("q") != pl.col("q_then")).height,
                "mean_change": inner["change"].mean(),
            }
            | {name: largest[0].get(column) for name, column in _LARGEST.items()}
        )
    return found


_LARGEST = {"largest_change": "change", "at_age": "age", "in_year": "year"}
