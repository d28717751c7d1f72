"""Sort policies into model points."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from ..arrays import Ints
from .hazards import INSTANT, HazardGrid
from .points import Buckets, ModelPoints, Singles
from .streams import TERMS, Schedules, Terms

KIND = (*TERMS, "table", "spouse_table")
# What the streams and the lifelines need of each policy.
CARRIED = (
    *("age", "spouse_age", "duration", "payment", "spouse_share", "premium", "premium_expense", "expense"),
    *("start", "end", "guarantee_end", "vesting", "elapsed"),
)
# Model points are kept small enough for their arrays to stay in the processor's cache.
MOST_BUCKETS = 32
MOST_CELLS = 60_000


def model_points(policies: pl.DataFrame, basis: HazardGrid, schedules: Schedules) -> list[ModelPoints]:
    """The policies must already be placed on the basis."""
    age = pl.col("age")
    gap = pl.col("spouse_age") - age
    select = pl.col("duration") < basis.select_period
    own_birthday = (pl.col("spouse_table") >= 0) & ((gap - gap.round()).abs() > INSTANT / 10)
    keyed = policies.with_row_index("book_row").select(
        *("book_row", *KIND, *CARRIED),
        single=select | own_birthday | pl.col("lapse_changes"),
        # Buckets close at their upper end, because a life exactly at the final age is still alive.
        whole_age=(age - INSTANT).ceil().cast(pl.Int64),
        whole_gap=pl.when(pl.col("spouse_table") >= 0).then(gap.round()).otherwise(0).cast(pl.Int64),
        period_age=((age - INSTANT) * pl.col("frequency")).ceil(),
        cohort=(age - basis.time).floor(),
    )
    keyed = keyed.with_columns(kind=_first_alike(keyed, KIND))
    points: list[ModelPoints] = []
    for (single,), part in sorted(keyed.partition_by("single", as_dict=True).items()):
        ordered, cuts = _singles(part) if single else _buckets(part)
        points += _cut(ordered, cuts, Singles if single else Buckets, schedules)
    return points


def _first_alike(policies: pl.DataFrame, keys: Sequence[str]) -> pl.Expr:
    """One number for each combination of the keys. Sorting by it is many times quicker than by them all."""
    varies = policies.select(pl.col(key).ne_missing(pl.col(key).first()).any() for key in keys)
    first = pl.col("book_row").min()
    varying = [key for key in keys if varies[key].item()]
    return (first.over(varying) if varying else first).cast(pl.Int64)


def _starts(values: Ints) -> Ints:
    """Where each run of equal values begins."""
    return np.flatnonzero(np.diff(values, prepend=-1))


def _buckets(policies: pl.DataFrame) -> tuple[pl.DataFrame, list[int]]:
    """The policies in order, and the rows at which their model points begin."""
    policies = policies.with_columns(kind=_first_alike(policies, ["kind", "whole_age", "whole_gap"]))
    policies = policies.with_columns(
        bucket=_first_alike(policies, ["kind", "period_age", "cohort", "vesting"])
    )
    order = (
        policies.select("age", key=pl.col("kind") * 2**32 + pl.col("bucket"))
        .with_row_index()
        .sort("age", maintain_order=True)
        .sort("key", maintain_order=True)
    )
    policies = policies[order["index"]].with_columns(pl.col("bucket").rle_id().cast(pl.Int64))
    firsts = _starts(policies["bucket"].to_numpy())
    kinds = [*_starts(policies["kind"].to_numpy()[firsts]), len(firsts)]
    return policies, [int(row) for low, high in pairwise(kinds) for row in firsts[low:high:MOST_BUCKETS]]


def _singles(policies: pl.DataFrame) -> tuple[pl.DataFrame, list[int]]:
    """The same, where neighbours are alike in age and run for a similar time."""
    periods = pl.col("end").ceil().cast(pl.Int64)
    ages = pl.col("whole_age") * 2**9 + pl.col("whole_gap") + 2**8
    key = (pl.col("kind") * 2**18 + ages) * 2**12 + periods
    policies = policies[policies.select(key).to_series().to_numpy().argsort(kind="stable")]
    # A lifeline costs about as much to set up as two years of months.
    cells = np.cumsum(policies["end"].to_numpy() + 24).astype(np.int64)
    cuts = np.union1d(_starts(policies["kind"].to_numpy()), _starts(cells // MOST_CELLS))
    return policies, cuts.tolist()


def _cut(
    policies: pl.DataFrame, cuts: list[int], sort: type[Buckets | Singles], schedules: Schedules
) -> Iterator[ModelPoints]:
    carried = [*CARRIED, "bucket"] if sort is Buckets else CARRIED
    columns = {name: policies[name].to_numpy() for name in carried}
    book_rows = policies["book_row"].to_numpy().astype(np.int64)
    firsts = policies.select(KIND)[cuts].iter_rows(named=True)
    for first, (low, high) in zip(firsts, pairwise([*cuts, policies.height]), strict=True):
        yield sort(
            terms=Terms.of(first, schedules),
            table=first["table"],
            spouse_table=first["spouse_table"],
            rows=book_rows[low:high],
            policies={name: values[low:high] for name, values in columns.items()},
        )
