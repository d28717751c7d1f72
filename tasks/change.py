"""Set this run's deaths and rates beside those of a release, and one table beside another."""

from __future__ import annotations

from typing import Any

import polars as pl

from ..actuarial.survival.ratios import poisson_interval
from .rates import CELL, beside, labelled
from .step import Out, Result, Stored, step


class ReleaseRatios(Result):
    ratios: Out[pl.DataFrame]


@step("change.expected_by_release")
def expected_by_release(
    exposure: Stored, sources: list[str], table: Stored, seen: Stored | None
) -> ReleaseRatios:
    """`ratios`: source, sex, year, new (to the release), deaths, expected, ratio, its 95% interval, and left_out.

    `left_out` counts the deaths in cells that the release has no rate for.
    """
    cells = exposure.frame().filter(pl.col("source").is_in(sources)).drop_nulls(["deaths", "exposure"])
    cells = cells.with_columns(pl.col("age", "year").cast(pl.Int64), pl.col("deaths").cast(pl.Float64))
    single = (
        pl.col("width").eq_missing(1) | pl.col("kind").is_null() if "kind" in cells.columns else pl.lit(True)
    )
    initial = pl.col("kind").eq_missing("initial") if "kind" in cells.columns else pl.lit(False)
    rates = labelled(table).filter(pl.col("group").is_null(), pl.col("mu").is_not_null())
    rates = rates.select("sex", "age", "year", "mu", "q")
    keys = ["source", "sex", "year"]
    # Cells without a year cannot be placed in a table that changes by year.
    placed = cells.filter(single, pl.col("year").is_not_null() | pl.lit(rates["year"].is_null().all()))
    covered = beside(placed, rates, ["sex", "age", "year"]).with_columns(
        expected=pl.col("exposure") * pl.when(initial).then("q").otherwise("mu")
    )
    sums = covered.group_by(keys, maintain_order=True).agg(pl.col("deaths", "expected").sum())
    whole = cells.group_by(keys, maintain_order=True).agg(all=pl.col("deaths").sum())
    sums = sums.filter(pl.col("expected") > 0).join(whole, on=keys, nulls_equal=True).sort(keys)
    low, high = poisson_interval(sums["deaths"].to_numpy())
    known = set() if seen is None else set(seen.frame().select("source", "year").unique().iter_rows())
    ratios = sums.select(
        *keys,
        pl.Series("new", [row not in known for row in sums.select("source", "year").iter_rows()], pl.Boolean),
        "deaths",
        "expected",
        ratio=pl.col("deaths") / pl.col("expected"),
        lower=pl.Series(low) / pl.col("expected"),
        upper=pl.Series(high) / pl.col("expected"),
        left_out=(pl.col("all") - pl.col("deaths")).round(6),
    )
    return ReleaseRatios(ratios=ratios)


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
