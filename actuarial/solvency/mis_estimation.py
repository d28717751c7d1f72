"""Mis-estimation risk: the book, valued on a basis drawn from the distribution of its estimator."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial

import numpy as np

from ..arrays import Floats, Ints, tiles
from ..basis.classes import Key
from ..errors import InputError
from ..finishing.closures import Closure
from ..survival.fitted_portfolio import FittedPortfolio, GraduatedPart
from .blocks import Simulation, generator
from .quantiles import Subject
from .revaluation import Revaluation, select_slopes
from .trend import closed_or_failed
from .valuation import Book

Parents = Mapping[int, tuple[Key, int]]
"""For each of the book's tables: the fit's table that it was made from, and its age rating."""
BATCH = 128


class DrawnBasisRisk(Simulation):
    """The book's hazards move in proportion to those of the layer that was estimated."""

    def __init__(self, pooled: Revaluation, seed: int) -> None:
        self.pooled = pooled
        self.seed = seed
        self.subjects = [Subject(None, None, None, pooled.best_estimate)]

    @abstractmethod
    def draws(self, random: np.random.Generator, count: int) -> Floats:
        """A row of parameters for each simulation."""

    @abstractmethod
    def changes(self, draws: Floats) -> dict[int, Floats]:
        """The relative change in each table's hazards, by age, year (or one) and row of `draws`."""

    def values_at(self, draws: Floats) -> Floats:
        """The book's value for each row of parameters."""
        return np.concatenate(
            [self.pooled.values(self.changes(draws[batch])) for batch in tiles(len(draws), BATCH)]
        )

    def _block_draws(self, index: int, size: int) -> Floats:
        return self.draws(generator(self.seed, "mis-estimation", index), size)

    def block(self, index: int, size: int) -> Floats:
        return self.values_at(self._block_draws(index, size))[:, None]

    def portfolio_changes(self, index: int, size: int) -> dict[int, np.ndarray]:
        """The block's relative changes in each table's ultimate hazards, by age, year (or one) and draw."""
        draws = self._block_draws(index, size)
        parts = [
            {table: change.astype(np.float32) for table, change in self.changes(draws[batch]).items()}
            for batch in tiles(size, BATCH)
        ]
        return {
            table: np.concatenate([part[table] for part in parts], axis=-1) for table in self.pooled.tables
        }

    def _on_book_ages(
        self, mu: Floats, ages: Ints, years: Ints | None, closure: Closure | None, is_central: bool
    ) -> Floats:
        """Hazards [draw, age, year], closed, as [the book's age, year, draw]. Only a draw may fail quietly."""
        if closure is not None:
            close = closure.apply if is_central else partial(closed_or_failed, closure)
            # A closure may go by the year, though the fit does not.
            mu = close(mu, ages, self.pooled.years[:1] if years is None else years)[:, :-1]
        rows = np.clip(self.pooled.ages - ages[0], 0, mu.shape[1] - 1)
        return np.moveaxis(mu, 0, -1)[rows]


class MisEstimationRisk(DrawnBasisRisk):
    """That of a law, whose parameters are drawn.

    `closures` close the law's rates at `ages` (lowest and highest), for each sex; without them the law runs on to
    the table's final age. After `last_year`, where a projection takes over from a fitted trend, the proportion
    stays as it is. Without `parents`, the book's tables are the fit's own.
    """

    def __init__(
        self,
        book: Book,
        fit: FittedPortfolio,
        *,
        closures: Mapping[str, Closure] | None = None,
        ages: tuple[int, int] | None = None,
        last_year: int | None = None,
        parents: Parents | None = None,
        pooled: Revaluation | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(pooled or Revaluation.of(book), seed)
        self.fit = fit
        self.closures = closures or {}
        self.parents = parents or _own_tables(self.pooled)
        if unknown := [key for key, _ in self.parents.values() if key not in fit.keys]:
            raise InputError(
                f"The fit has no rates for {unknown[0]}. Value the book on this fit's own table."
            )
        low, high = ages or (int(book.basis.first_ages.min()), int(book.basis.final_ages.max()) - 1)
        self.ages = np.arange(low, high + 1)
        self.years = None
        self.columns = np.zeros(1, dtype=np.int64)
        if fit.years is not None:
            self.years, columns = np.unique(
                np.minimum(self.pooled.years, last_year or 9999), return_inverse=True
            )
            self.columns = columns if len(self.years) > 1 else columns[:1]
        self.estimates = fit.estimates
        self.central = self._closed(self.estimates[None])
        self.select_slopes = self._select_slopes(book)

    def draws(self, random: np.random.Generator, count: int) -> Floats:
        return self.fit.draws(random, count)

    def changes(self, draws: Floats, duration: int | None = None) -> dict[int, Floats]:
        central = self.central if duration is None else self._closed(self.estimates[None], duration)
        drawn = self._closed(draws, duration)
        return {table: (drawn[table] / central[table] - 1)[:, self.columns] for table in drawn}

    def values_at(self, draws: Floats) -> Floats:
        return super().values_at(draws) + (draws - self.estimates) @ self.select_slopes

    def _closed(self, parameters: Floats, duration: int | None = None) -> dict[int, Floats]:
        mu = self.fit.hazards(self.ages, self.years, parameters, duration)
        is_central = bool((parameters == self.estimates).all())
        keys = self.fit.keys
        return {
            table: self._on_book_ages(
                mu[:, keys.index(key)],
                self.ages - years_older,
                self.years,
                self.closures.get(key[0]),
                is_central,
            )
            for table, (key, years_older) in self.parents.items()
        }

    def _select_slopes(self, book: Book) -> Floats:
        """The pools move select hazards in the ultimate ones' proportion. This is the rest, to first order."""
        grid = book.basis
        slopes = np.zeros(len(self.estimates))
        if grid.select_mu is None or not self.fit.select_period:
            return slopes
        nudges = 1e-3 * np.sqrt(self.fit.covariance.diagonal())
        nudged = self.estimates + np.diag(nudges)
        ultimate = self.changes(nudged)
        for duration, layer in enumerate(select_slopes(book) * grid.select_mu * (grid.select_mu != grid.mu)):
            for table, change in self.changes(nudged, duration).items():
                slopes += (layer[table, ..., None] * (change - ultimate[table])).sum(axis=(0, 1))
        return slopes / nudges

    def __repr__(self) -> str:
        return f"MisEstimationRisk({len(self.estimates)} parameters)"


def _own_tables(pooled: Revaluation) -> Parents:
    return {table: ((str(pooled.groups[table][0]), pooled.groups[table][1]), 0) for table in pooled.tables}


class GraduationRisk(DrawnBasisRisk):
    """That of a graduation of each sex. A draw holds the standard normal numbers of one sex after another."""

    def __init__(
        self,
        pooled: Revaluation,
        parts: Mapping[str, GraduatedPart],
        closures: Mapping[str, Closure],
        parents: Parents,
        seed: int = 0,
    ) -> None:
        super().__init__(pooled, seed)
        self.parts = parts
        self.closures = closures
        self.parents = parents
        self.dimensions = [part.root.shape[1] for part in parts.values()]
        self.central = self._closed(np.zeros((1, sum(self.dimensions))))

    def draws(self, random: np.random.Generator, count: int) -> Floats:
        return random.standard_normal((count, sum(self.dimensions)))

    def changes(self, draws: Floats) -> dict[int, Floats]:
        return {table: mu / self.central[table] - 1 for table, mu in self._closed(draws).items()}

    def _closed(self, draws: Floats) -> dict[int, Floats]:
        normals = dict(zip(self.parts, np.split(draws, np.cumsum(self.dimensions)[:-1], axis=1), strict=True))
        closed = {}
        for table, ((sex, _), years_older) in self.parents.items():
            part = self.parts[sex]
            mu = part.final * np.exp(normals[sex] @ part.root.T)
            ages = part.table.ages - years_older
            closed[table] = self._on_book_ages(mu[..., None], ages, None, self.closures[sex], not draws.any())
        return closed
