"""Value a whole book again on changed hazards, at a cost that does not depend on the number of its lives.

A change multiplies each expected payment by exp(-dH), where dH is the change in the integrated hazard up to its
date. One pass pools the payments by table, year of birth and attained age. A pool's mean dH is exactly linear in
the lattice of changes, and its variance, which is small, is allowed for to second order. The pools take
every change on the ultimate hazards; what select hazards differ by is put right to first order.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Bools, Floats, Ints, tiles
from .hazards import Group, HazardGrid, lattice
from .points import ModelPoints, Singles
from .valuation import Book

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Pools that together hold less than this share of the value are not moved.
NEGLIGIBLE = 1e-8
# Nor is the variance taken in the pools where, if the hazards doubled, it would add less than this share in all.
NEGLIGIBLE_VARIANCE = 3e-6
# Simulations are valued this many at a time, unless their lattices would have more cells than that.
BATCH, BATCH_CELLS = 64, 4_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Revaluation:
    """A book as pools of expected payments.

    `matrix` is in compressed rows (data, indices and row starts): each pool's mean dH, and then two sets of rows
    for the variance of the last pools, in which it matters.
    """

    groups: tuple[Group, ...]
    tables: tuple[int, ...]
    """The places, among `groups`, of the tables that some life or spouse is valued on."""
    ages: Ints
    years: Ints
    mu: Floats
    best_estimate: float
    worth: Floats
    matrix: tuple[Floats, Ints, Ints]
    select: Floats
    """What a relative change of 1 adds beyond the pools, by table, age and the first few years."""

    @classmethod
    def of(cls, book: Book) -> Revaluation:
        """The one pass over the policies."""
        from scipy.sparse import csr_array, vstack

        parts = [part for points in book.points for part in _triangles(points, book)]
        keys, sums = _pooled(*(np.concatenate(each) for each in zip(*parts, strict=True)))
        pools, pool = np.unique(_code(keys[:, :6]), return_inverse=True)
        totals = _sums(pool, sums.T)
        size = np.abs(totals[:, 0])
        moved = _beyond(size, NEGLIGIBLE * abs(book.best_estimate))
        lives = np.zeros((len(pools), 3), dtype=np.int64)
        lives[pool] = keys[:, :3]
        tables = np.unique(keys[:, :2][keys[:, :2] >= 0])
        lattices = _Lattices(book.basis, tables)

        ages, times = sums[:, 1] / sums[:, 0], sums[:, 2] / sums[:, 0]
        shares = csr_array((sums[:, 0] / totals[pool, 0], (pool, np.arange(len(pool)))))
        gaps = keys[:, 2] + sums[:, 6] / sums[:, 0]
        mean = shares @ (lattices.at(keys, ages, gaps, times) - lattices.at(keys, ages, gaps, 0 * times))
        spread = _spread(lattices, lives, totals)
        whole = lattice(book.basis.mu[tables]).ravel()
        variance = size * sum((part @ whole) ** 2 for part in spread)
        wide = moved & _beyond(variance, NEGLIGIBLE_VARIANCE * abs(book.best_estimate))
        kept = np.append(np.flatnonzero(moved & ~wide), last := np.flatnonzero(wide))
        rows = csr_array(vstack([mean[kept], *(part[last] for part in spread)]))
        rows.sum_duplicates()
        rows.data[np.abs(rows.data) < 1e-9] = 0
        rows.eliminate_zeros()
        basis = book.basis
        select = np.zeros((len(tables), len(book.basis.ages), 0))
        if basis.select_mu is not None:
            select = (select_slopes(book) * (basis.select_mu - basis.mu)).sum(axis=0)[
                tables, :, : basis.select_period + 1
            ]
        return cls(
            groups=basis.groups,
            tables=tuple(tables.tolist()),
            ages=basis.ages,
            years=basis.years,
            mu=basis.mu[tables],
            best_estimate=book.best_estimate,
            worth=totals[kept, 0],
            matrix=(rows.data.astype(float), rows.indices.astype(np.int64), rows.indptr.astype(np.int64)),
            select=select,
        )

    @property
    def last_year(self) -> int:
        return int(self.years[-1])

    @cached_property
    def _rows(self) -> csr_array:
        from scipy.sparse import csr_array

        nodes = len(self.tables) * (len(self.ages) + 1) * (len(self.years) + 1)
        return csr_array(self.matrix, (len(self.matrix[2]) - 1, nodes), dtype=np.float32)

    def values(self, changes: Mapping[int, np.ndarray]) -> Floats:
        """The book's value for each relative change in the hazards, given by table as [age, year or 1, simulation]."""
        count = next(iter(changes.values())).shape[-1]
        size = min(max(BATCH_CELLS // self.mu.size, 8), BATCH)
        parts = ({table: each[..., part] for table, each in changes.items()} for part in tiles(count, size))
        return np.concatenate([self._values(part) for part in parts])

    def _values(self, changes: Mapping[int, np.ndarray]) -> Floats:
        count = next(iter(changes.values())).shape[-1]
        # Only the change is computed in single precision, so the value keeps about nine digits.
        sums = np.empty((len(self.tables), len(self.ages) + 1, len(self.years) + 1, count), dtype=np.float32)
        sums[:, 0] = sums[:, :, 0] = 0
        mu = self.mu.astype(np.float32)[..., None]
        for place, table in enumerate(self.tables):
            np.multiply(mu[place], changes[table].astype(np.float32, copy=False), out=sums[place, 1:, 1:])
        for age in range(1, len(self.ages)):
            # Nobody is younger than the first age now, which leaves half of the lattice unread.
            width = min(age + 3, len(self.years))
            sums[:, age + 1, 1 : width + 1] += sums[:, age, :width]
        mean, spread = np.split(self._rows @ sums.reshape(-1, count), [len(self.worth)])
        np.negative(mean, out=mean)
        for part in np.split(np.square(spread, out=spread), 2):
            mean[len(mean) - len(part) :] += part
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.best_estimate + np.einsum("p,ps->s", self.worth, np.expm1(mean, out=mean))
            for table, slopes in zip(self.tables, self.select, strict=True):
                if slopes.size:
                    early = np.broadcast_to(changes[table][:, : slopes.shape[1]], (*slopes.shape, count))
                    values += np.einsum("xt,xts->s", slopes, early)
        return np.where(np.isfinite(values), values, np.nan)

    def __repr__(self) -> str:
        return f"Revaluation({len(self.worth):,} pools, best estimate {self.best_estimate:,.2f})"


def select_slopes(book: Book) -> Floats:
    """The slope of the book's value in each select hazard, by year of selection, table, age and year."""
    slopes = np.zeros((book.basis.select_period, *book.basis.mu.shape))
    for points in book.points:
        if isinstance(points, Singles) and (points.policies["duration"] < book.basis.select_period).any():
            expected = points.expected(book.basis, book.interest)
            paid = np.sum([worth[:, 0] for (member, _), worth in expected.items() if member], axis=0)
            points.lifelines(book.basis).add_select_slopes(-paid, slopes)
    return slopes


def _triangles(points: ModelPoints, book: Book) -> Iterator[tuple[Ints, Floats]]:
    """The points' expected payments, summed within the lattice triangles in which they start and end.

    The keys are the table, a second life's table and whole age gap, the sign, the year of birth and the attained
    age, which make a pool; and then what else tells triangles apart. The sums are of worth times 1, x, t, x x, x t,
    t t and g, for a life now aged x, a payment after t years, and a second life that is g beyond the whole gap.
    """
    time = book.basis.time
    times = points.times
    year = (time + times).astype(np.int64)
    for (member, spouse), paid in points.expected(book.basis, book.interest).items():
        ages = points.node_ages(spouse=not member)
        middle = ages.mean(axis=1)
        second = points.node_ages(spouse=True).mean(axis=1) if member and spouse else middle
        born, second_born = np.floor([middle - time, second - time]).astype(np.int64)
        whole, second_whole = np.ceil([middle - 1e-9, second - 1e-9]).astype(np.int64)
        gap = second_whole - whole
        beyond_gap = second - middle - gap
        starts = np.column_stack([gap, born, whole, second_born - born - gap])
        _, first, start = np.unique(_code(starts), return_index=True, return_inverse=True)

        attained = (middle[:, None] + times).astype(np.int64)
        ahead = attained - (whole - 1)[:, None]
        # A year of birth and an attained age leave two calendar years; rounding on an edge may add one either side.
        side = attained - year - (born - 1)[:, None]
        # A second life with a birthday of its own may be a year behind or ahead of its whole gap.
        own_birthday = bool(np.abs(beyond_gap).max() > 1e-9)
        shape = len(first), int(ahead.max()) + 1, 4, 3 if own_birthday else 1, 2
        cell = (start[:, None] * shape[1] + ahead) * 4 + side
        if own_birthday:
            lead = (second[:, None] + times).astype(np.int64) - attained - gap[:, None]
            cell = 3 * cell + np.clip(lead + 1, 0, 2)

        plain, by_age, by_square = np.moveaxis(np.stack([ages**0, ages, ages**2], axis=1) @ paid, 1, 0)
        moments = [plain, by_age, plain * times, by_square, by_age * times, plain * times**2]
        if own_birthday:
            moments.append(plain * beyond_gap[:, None])
        sums = _sums((2 * cell + (plain > 0)).ravel(), moments)
        found = np.flatnonzero(np.abs(sums[:, 0]) > 1e-200)
        start, ahead, side, lead, sign = np.unravel_index(found, shape)
        gap, born, whole, second_cohort = starts[first[start]].T
        table = np.full(len(found), points.table if member else points.spouse_table)
        second_table = np.full(len(found), points.spouse_table if member and spouse else -1)
        pool = [table, second_table, gap, sign, born, whole - 1 + ahead]
        keys = np.column_stack([*pool, side, whole, second_cohort, lead + (not own_birthday)])
        totals = np.zeros((len(found), 7))
        totals[:, : len(moments)] = sums[found]
        yield keys, totals


def _beyond(sizes: Floats, total: float) -> Bools:
    """All but the smallest, which add up to at most this total."""
    order = np.argsort(sizes, kind="stable")
    kept = np.empty(len(sizes), dtype=bool)
    kept[order] = np.cumsum(sizes[order]) > total
    return kept


def _sums(codes: Ints, columns: Iterable[Floats]) -> Floats:
    return np.array([np.bincount(codes, column.ravel()) for column in columns], dtype=float).T


def _code(keys: Ints) -> Ints:
    low = keys.min(axis=0)
    return np.asarray(np.ravel_multi_index(tuple((keys - low).T), tuple(keys.max(axis=0) - low + 1)))


def _pooled(keys: Ints, sums: Floats) -> tuple[Ints, Floats]:
    _, first, place = np.unique(_code(keys), return_index=True, return_inverse=True)
    return keys[first], _sums(place, sums.T)


class _Lattices:
    """Sparse rows that read the lattices of the tables in use."""

    def __init__(self, basis: HazardGrid, tables: Ints) -> None:
        self.basis = basis
        self.tables = tables
        self.shape = (len(tables), len(basis.ages) + 1, len(basis.years) + 1)

    def at(self, lives: Ints, ages: Floats, gaps: Floats | Ints, times: Floats) -> csr_array:
        """The level after `times` years, summed over a pool's one or two lives. The second is `gaps` older."""
        from scipy.sparse import csr_array

        rows, nodes, weights = [], [], []
        for column in (0, 1):
            own = np.flatnonzero(lives[:, column] >= 0)
            table = np.searchsorted(self.tables, lives[own, column])
            for age, year, weight in self.basis.corners(ages[own] + column * gaps[own], times[own]):
                rows.append(own)
                nodes.append(np.ravel_multi_index((table, age, year), self.shape))
                weights.append(weight)
        places = np.concatenate(rows), np.concatenate(nodes)
        return csr_array((np.concatenate(weights), places), (len(lives), int(np.prod(self.shape))))

    def cell(self, lives: Ints, ages: Floats, times: Floats) -> csr_array:
        """The change in the hazard of the cell that is reached after `times` years."""
        years = np.floor(self.basis.time + times) - self.basis.time
        opening = np.floor(ages + times) - years
        return self.at(lives, opening, lives[:, 2], years + 1) - self.at(lives, opening, lives[:, 2], years)


def _spread(lattices: _Lattices, lives: Ints, totals: Floats) -> tuple[csr_array, csr_array]:
    """Two rows a pool whose squares add up to half the variance of dH within it.

    Within a pool, dH rises with the attained age at the changed hazard then, and falls with the present age at
    the changed hazard now.
    """
    x, t, xx, xt, tt = (totals[:, 1:6] / totals[:, :1]).T
    present = np.maximum(xx - x * x, 0)
    together = xt - x * t
    attained = np.sqrt(np.clip(present + 2 * together + tt - t * t, 1e-9, 1))
    shared = np.clip((present + together) / attained, -np.sqrt(present), np.sqrt(present))
    apart = np.sqrt(np.clip(present - shared**2, 0, 1))
    then = lattices.cell(lives, x, t)
    now = lattices.cell(lives, x, 0 * t)
    half = np.sqrt(0.5)
    first = then.multiply(half * attained[:, None]) - now.multiply(half * shared[:, None])
    return first.tocsr(), now.multiply(half * apart[:, None]).tocsr()
