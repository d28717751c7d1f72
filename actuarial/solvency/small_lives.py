"""In a large book, most lives are too small for any one death to matter, and only their total need be drawn.

That total has a known mean, and its higher moments are sums over the lives. Lives whose policies differ in little but
size have moments in proportion to the powers of that size, so one life of each such pool is worked out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from .blocks import LIVES_A_BLOCK
from .moments import central_moments
from .outcomes import MonthlyBook, first_rows, kinds_of
from .valuation import Book

# Up to this many lives, simulating them all is quick.
FEW_LIVES = 10_000
# The most that the small lives' fourth moments may add up to, over their total's variance squared. It is about one
# over the number of deaths expected. So much excess kurtosis moves a 99.5% quantile by 0.004 standard deviations.
MOST_KURTOSIS = 0.01
# A yearly amount counts this many times towards a policy's size, and a sum assured once.
YEARS_PURCHASE = 10


@dataclass(frozen=True)
class SmallLives:
    """The total of some lives' values. Its variance and third central moment are over one year and the run-off."""

    lives: int
    mean: float
    variances: list[float]
    third_moments: list[float]

    def draws(self, rng: np.random.Generator, count: int) -> Floats:
        """By simulation and horizon, from the normal power distribution with these moments."""
        spread = np.sqrt(self.variances)
        unit = np.where(spread > 0, spread, 1)
        normal = rng.standard_normal((count, 2))
        # What the later years add is uncorrelated with the first year's result.
        correlation = min(spread[0] / unit[1], 1)
        normal[:, 1] = correlation * normal[:, 0] + np.sqrt(1 - correlation**2) * normal[:, 1]
        bend = np.array(self.third_moments) / unit**3 / 6
        return self.mean + spread * (np.sqrt(1 - 2 * bend**2) * normal + bend * (normal**2 - 1))


@dataclass(frozen=True)
class Split:
    """The rows of the policies that are simulated life by life, and the total of the others."""

    rows: Ints
    small: SmallLives


def split_lives(book: Book) -> Split | None:
    """Take the largest lives, a block at a time, until the total of the rest is nearly normal on both horizons.

    Size goes by amounts alone, so that a changed basis seldom changes who is simulated, or their random numbers.
    None means that every life must be.
    """
    if book.policies["life"].n_unique() <= FEW_LIVES:
        return None
    policies = _described(book)
    life = policies["life"].to_numpy()
    size = np.bincount(life, policies["size"].to_numpy()).astype(np.float64)
    pool, irregular = _pools(policies, size)
    order = np.argsort(-np.where(irregular, np.inf, size), kind="stable")

    moments = _moments(book, life, size, pool, order)
    blocks = np.add.reduceat(moments, np.arange(0, len(order), LIVES_A_BLOCK))
    rest = np.cumsum(blocks[::-1], axis=0)[::-1]
    nearly_normal = np.asarray((rest[..., 2] <= MOST_KURTOSIS * rest[..., 0] ** 2).all(axis=1))
    nearly_normal[: max(-(-irregular.sum() // LIVES_A_BLOCK), 1)] = False
    if not nearly_normal.any():
        return None

    taken = int(nearly_normal.argmax())
    simulated = np.isin(life, order[: taken * LIVES_A_BLOCK])
    small = SmallLives(
        lives=len(order) - taken * LIVES_A_BLOCK,
        mean=float(book.values[~simulated].sum()),
        variances=rest[taken, :, 0].clip(0).tolist(),
        third_moments=rest[taken, :, 1].tolist(),
    )
    return Split(np.flatnonzero(simulated), small)


def _described(book: Book) -> pl.DataFrame:
    """Each policy's life (from 0), size, and `shape`: one number for all that decides its outcomes but its size."""
    terms, kinds = kinds_of(book)
    frequency = pl.col("frequency")
    yearly = pl.when(benefit="cover").then(1).otherwise(YEARS_PURCHASE * frequency)
    running = pl.col("premium") + pl.col("expense")
    size = pl.col("payment") * yearly * (1 + pl.col("spouse_share")) + YEARS_PURCHASE * running
    duration = pl.col("duration").clip(upper_bound=book.basis.select_period)
    married = pl.col("spouse_table") >= 0

    def alike(value: pl.Expr, within: float) -> pl.Expr:
        return (value / within).floor()

    def in_proportion(money: pl.Expr) -> pl.Expr:
        return alike((YEARS_PURCHASE * money / size + 0.005).log(), 0.1)

    shape = {
        "age": alike(pl.col("age"), 0.25),
        "duration": alike(duration, 0.25),
        "elapsed": alike(pl.col("elapsed") / frequency, 0.25),
        "spouse_age": pl.when(married).then(alike(pl.col("spouse_age"), 1)),
        "spouse_share": alike(pl.col("spouse_share"), 0.02),
        "premium": in_proportion(pl.col("premium") * (1 - pl.col("premium_expense"))),
        "expense": in_proportion(pl.col("expense")),
    }
    shape |= {name: alike(pl.col(name).log1p(), 0.05) for name in ("start", "end", "guarantee_end")}
    return book.policies.with_columns(kind=kinds).select(
        life=pl.col("life").rank("dense").cast(pl.Int64) - 1,
        size=size,
        shape=pl.struct("kind", "table", "spouse_table", **shape).hash(),
        member=pl.struct("table", "age", duration).hash(),
        spouse=pl.when(married).then(pl.struct("spouse_table", "spouse_age").hash()),
        lapses=pl.Series(np.array([any(each.lapse) for each in terms])[kinds]),
    )


def _pools(policies: pl.DataFrame, size: Floats) -> tuple[Ints, np.ndarray]:
    """Each life's pool, and whether its policies disagree on the member or the spouse."""
    life = policies["life"].to_numpy()
    keys = np.zeros(len(size), dtype=np.uint64)
    keys[life] = policies["shape"].to_numpy()
    irregular = np.zeros(len(size), dtype=bool)
    several = policies.filter(pl.Series(np.bincount(life)[life] > 1))
    if several.height:
        people = pl.col("member", "spouse")
        differing = several.group_by("life").agg(people.min() != people.max())
        irregular[differing.filter(pl.col("member") | pl.col("spouse"))["life"].to_numpy()] = True
        # A life's like policies act as one, unless each can lapse on its own.
        apart = pl.when("lapses").then(pl.int_range(pl.len())).alias("apart")
        parts = several.group_by("life", "shape", apart).agg(pl.sum("size"))
        owner = parts["life"].to_numpy()
        share = (pl.col("size") / pl.Series(size[owner]) * 20).round()
        key = pl.when(share == 20).then("shape").otherwise(pl.struct("shape", share).hash())
        keys[owner] = 0
        np.add.at(keys, owner, parts.select(key).to_series().to_numpy())
    return pl.Series(keys).rank("dense").to_numpy().astype(np.int64) - 1, irregular


def _moments(book: Book, life: Ints, size: Floats, pool: Ints, order: Ints) -> Floats:
    """By life, in this order, then by horizon and power. Each pool goes by its first life."""
    first = np.full(pool.max() + 1, len(order))
    np.minimum.at(first, pool[order], np.arange(len(order)))
    rows = np.flatnonzero(np.isin(life, order[first]))
    monthly = MonthlyBook(book, rows)
    found = [
        central_moments(outcomes)
        for start in range(0, monthly.lives, LIVES_A_BLOCK)
        for outcomes in monthly.outcomes(start, LIVES_A_BLOCK)
    ]
    chosen = life[monthly.rows[first_rows(monthly.policies["life"])[:-1]]]
    of_unit_size = np.empty((len(first), 2, 3))
    of_unit_size[pool[chosen]] = np.concatenate(found) / _powers(np.where(size[chosen] > 0, size[chosen], 1))
    moments = of_unit_size[pool[order]]
    moments *= _powers(size[order])
    return moments


def _powers(size: Floats) -> Floats:
    square = size * size
    return np.column_stack([square, square * size, square * square])[:, None]
