"""Mis-estimation risk: the book, valued on parameters drawn from the distribution of their estimator."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from ..arrays import Floats, tiles
from ..errors import InputError
from ..finishing.closures import Closure
from ..survival.fitted_portfolio import FittedPortfolio
from .blocks import Simulation, generator
from .quantiles import Subject
from .revaluation import Revaluation, select_slopes
from .trend import closed_or_failed
from .valuation import Book


class MisEstimationRisk(Simulation):
    """The book's table moves in proportion to the fitted law's hazards.

    `closures` close the law's rates at `ages` (lowest and highest), for each sex; without them the law runs on to
    the table's final age. After `last_year`, where a projection takes over from a fitted trend, the proportion
    stays as it is.
    """

    def __init__(
        self,
        book: Book,
        fit: FittedPortfolio,
        *,
        closures: Mapping[str, Closure] | None = None,
        ages: tuple[int, int] | None = None,
        last_year: int | None = None,
        pooled: Revaluation | None = None,
        seed: int = 0,
    ) -> None:
        self.fit, self.closures, self.seed = fit, closures, seed
        self.pooled = pooled = pooled or Revaluation.of(book)
        self.subjects = [Subject(None, None, None, pooled.best_estimate)]
        if unknown := [pooled.groups[t] for t in pooled.tables if pooled.groups[t] not in fit.keys]:
            raise InputError(
                f"The fit has no rates for {unknown[0]}. Value the book on this fit's own table."
            )
        self.keys = {table: fit.keys.index(pooled.groups[table]) for table in pooled.tables}  # pyright: ignore[reportArgumentType]
        basis = book.basis
        low, high = ages or (int(basis.first_ages.min()), int(basis.final_ages.max()) - 1)
        self.ages = np.arange(low, high + 1)
        self.years, self.columns = None, np.zeros(1, dtype=np.int64)
        if fit.years is not None:
            self.years, self.columns = np.unique(
                np.minimum(pooled.years, last_year or 9999), return_inverse=True
            )
            self.columns = self.columns if len(self.years) > 1 else self.columns[:1]
        self.estimates = fit.estimates
        self.central = self._closed(self.estimates[None])
        self.select_slopes = self._select_slopes(book)

    def _closed(self, parameters: Floats, duration: int | None = None) -> dict[int, Floats]:
        """Each table's hazards by the book's ages, the law's years and the draw."""
        mu, found = self.fit.hazards(self.ages, self.years, parameters, duration), {}
        for table, key in self.keys.items():
            own = mu[:, key]
            if self.closures:
                closing = self.closures[self.fit.keys[key][0]]
                # A closure may go by the year, though the law does not. Only a draw may fail quietly.
                years = self.pooled.years[:1] if self.years is None else self.years
                close = (
                    closing.apply
                    if (parameters == self.estimates).all()
                    else partial(closed_or_failed, closing)
                )
                own = close(own, self.ages, years)[:, :-1]
            rows = np.clip(self.pooled.ages - self.ages[0], 0, own.shape[1] - 1)
            found[table] = np.moveaxis(own, 0, -1)[rows]
        return found

    def _changes(self, parameters: Floats, duration: int | None = None) -> dict[int, Floats]:
        central = self.central if duration is None else self._closed(self.estimates[None], duration)
        drawn = self._closed(parameters, duration)
        return {table: (drawn[table] / central[table] - 1)[:, self.columns] for table in drawn}

    def _select_slopes(self, book: Book) -> Floats:
        """The pools move select hazards in the ultimate ones' proportion. This is the rest, to first order."""
        basis, slopes = book.basis, np.zeros(len(self.estimates))
        if basis.select_mu is None or not self.fit.select_period:
            return slopes
        nudges = 1e-3 * np.sqrt(self.fit.covariance.diagonal())
        nudged = self.estimates + np.diag(nudges)
        ultimate = self._changes(nudged)
        for duration, layer in enumerate(
            select_slopes(book) * basis.select_mu * (basis.select_mu != basis.mu)
        ):
            for table, change in self._changes(nudged, duration).items():
                slopes += (layer[table, ..., None] * (change - ultimate[table])).sum(axis=(0, 1))
        return slopes / nudges

    def values_at(self, parameters: Floats) -> Floats:
        """The book's value for each row of parameters."""
        values = np.empty(len(parameters))
        for batch in tiles(len(parameters), 128):
            values[batch] = self.pooled.values(self._changes(parameters[batch]))
        return values + (parameters - self.estimates) @ self.select_slopes

    def _draws(self, index: int, size: int) -> Floats:
        return self.fit.draws(generator(self.seed, "mis-estimation", index), size)

    def block(self, index: int, size: int) -> Floats:
        return self.values_at(self._draws(index, size))[:, None]

    def portfolio_changes(self, index: int, size: int) -> dict[int, np.ndarray]:
        """The block's relative changes in each table's ultimate hazards, by age, year (or one) and draw."""
        draws = self._draws(index, size)
        parts = [
            {table: change.astype(np.float32) for table, change in self._changes(draws[batch]).items()}
            for batch in tiles(size, 128)
        ]
        return {table: np.concatenate([part[table] for part in parts], axis=-1) for table in self.keys}

    def __repr__(self) -> str:
        return f"MisEstimationRisk({len(self.estimates)} parameters)"
