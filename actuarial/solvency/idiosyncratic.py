"""Idiosyncratic risk: who dies when, and who lapses. Each life's death solves H = -log U, to the month."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from ..arrays import Floats, Ints, tiles
from ..errors import InputError
from .blocks import LIVES_A_BLOCK, Simulation, generator, life_blocks
from .lifetimes import MONTHS, ExitSampler, random_integers
from .outcomes import MonthlyBook, Outcomes, first_rows
from .quantiles import Subject
from .small_lives import Split, split_lives
from .valuation import Book

TILE = 40_000


class LifetimeRisk(Simulation):
    """Simulates every life; or with a `split` its large lives, and the total of its small ones."""

    additive = True

    def __init__(self, book: Book, split: Split | None, seed: int) -> None:
        self.book = MonthlyBook(book, split.rows if split else None)
        self.small = split.small if split else None
        self.seed = seed
        self.lives = self.book.lives + (self.small.lives if self.small else 0)
        self.subjects = [
            Subject(horizon, None, None, book.best_estimate) for horizon in ("one_year", "run_off")
        ]

    @property
    def facts(self) -> dict[str, Any]:
        return {"large_lives": self.book.lives, "small_lives": self.small.lives} if self.small else {}

    def sizes(self, count: int) -> list[int]:
        return life_blocks(self.book.lives, count)

    def block(self, index: int, size: int) -> Floats:
        """The sum over this block's lives, in each of `size` simulations. The first block has the small lives too."""
        rng = generator(self.seed, "idiosyncratic", index).bit_generator
        totals = np.zeros((2, size))
        for outcomes in self.book.outcomes(index * LIVES_A_BLOCK, LIVES_A_BLOCK):
            draws = _Draws(outcomes, size, rng)
            for runs in tiles(size, TILE):
                draws.add(*totals[:, runs])
        if self.small and index == 0:
            totals += self.small.draws(generator(self.seed, "small lives", 0), size).T
        return totals.T


class IdiosyncraticRisk(LifetimeRisk):
    """The book's value over one year (payments made, plus the survivors' reserves) and over the run-off.

    Policies with the same `life` die together, and so do their spouses. Lives and spouses are independent, and each
    policy lapses on its own. Of more than 10,000 lives, the largest are simulated one by one, and the total of the
    others is drawn from its moments, if it is nearly normal.

    Args:
        book: The policies, with their table and interest.
        seed: The seed of the simulations.
        every_life: Simulate each life, however many there are.

    Examples:
        >>> import polars as pl
        >>> from graduant.actuarial import Book, IdiosyncraticRisk, synthetic_table
        >>> pensions = pl.DataFrame({"sex": "male", "age": [70.0] * 200, "amount": 10_000.0})
        >>> book = Book(pensions, synthetic_table(), time=2025.0, interest=0.03)
        >>> bool((IdiosyncraticRisk(book).capital(1_000)["capital"] > 0).all())
        True
    """

    def __init__(self, book: Book, *, seed: int = 0, every_life: bool = False) -> None:
        super().__init__(book, None if every_life else split_lives(book), seed)

    def __repr__(self) -> str:
        return f"IdiosyncraticRisk({self.lives:,} lives)"


class _Draws:
    """Simulates the policies of a few lives."""

    def __init__(self, outcomes: Outcomes, simulations: int, rng: np.random.BitGenerator) -> None:
        self.outcomes = outcomes
        self.rng = rng
        self.deaths = ExitSampler(outcomes.member, simulations)
        self.spouse_deaths = None if outcomes.spouse is None else ExitSampler(outcomes.spouse, simulations)
        self.lapses = None if outcomes.in_force is None else ExitSampler(outcomes.in_force, simulations)
        # Most policies see the year out, so only the others are looked at again.
        after_a_year = outcomes.after_a_year()
        self.unchanged = after_a_year[:, -1, -1]
        self.changes = after_a_year - self.unchanged[:, None, None]

    def add(self, one_year: Floats, run_off: Floats) -> None:
        """Add to each simulation's totals."""
        size = len(run_off)
        firsts = first_rows(self.outcomes.life)
        early: list[list[Ints]] = []
        for lives in tiles(len(firsts) - 1, max(TILE // size, 1)):
            rows = slice(firsts[lives.start], firsts[lives.stop])
            uniform = self._by_life(rows, size)
            member = self.deaths.last_dates(uniform, rows)
            leaving = uniform <= self.deaths.first_year[rows]
            spouse = lapse = None
            if self.spouse_deaths:
                uniform = self._by_life(rows, size)
                spouse = self.spouse_deaths.last_dates(uniform, rows)
                leaving |= uniform <= self.spouse_deaths.first_year[rows]
            if self.lapses:
                uniform = random_integers(self.rng, len(member), size)
                lapse = self.lapses.last_dates(uniform, rows)
                leaving |= uniform <= self.lapses.first_year[rows]
            run_off += self.outcomes.values(rows, member, spouse, lapse)
            cells = leaving.ravel().nonzero()[0]
            dates = [(member if each is None else each).ravel()[cells] for each in (member, spouse, lapse)]
            early.append([cells % size, *dates])
        runs, *dates = map(np.concatenate, zip(*early, strict=True))
        one_year += self.unchanged.sum() + np.bincount(runs, self._first_year_changes(*dates), size)

    def _first_year_changes(self, member: Ints, spouse: Ints, lapse: Ints) -> Floats:
        """From last dates as places in the flattened tables."""
        row = member // self.outcomes.width
        now = row * self.outcomes.width
        changes = self.changes[row, np.minimum(member - now, MONTHS), np.minimum(spouse - now, MONTHS)]
        if self.lapses and self.outcomes.running is not None:
            lapsed = lapse < np.minimum(member, now + MONTHS)
            changes[lapsed] = self.outcomes.running.take(lapse[lapsed]) - self.unchanged[row[lapsed]]
        return changes

    def _by_life(self, rows: slice, size: int) -> np.ndarray:
        """Random integers by policy and simulation, the same for the policies of one life."""
        lives = self.outcomes.life[rows] - self.outcomes.life[rows.start]
        drawn = random_integers(self.rng, int(lives[-1]) + 1, size)
        return drawn if len(drawn) == len(lives) else drawn[lives]


def concentration(amounts: Floats) -> tuple[pl.DataFrame, float]:
    """Each tenth of the lives' share of the amounts, largest first, and the Gini coefficient."""
    ordered = np.sort(np.asarray(amounts, dtype=float))
    if not ordered.size or not ordered[0] >= 0 or not 0 < ordered.sum() < np.inf:
        raise InputError("Concentration needs amounts that are not negative or missing, and not all zero.")
    count = len(ordered)
    lorenz = np.append(0, np.cumsum(ordered)) / ordered.sum()
    shares = np.diff(np.interp(np.linspace(0, count, 11), np.arange(count + 1), lorenz))[::-1]
    gini = 1 - (lorenz[1:] + lorenz[:-1]).sum() / count
    return pl.DataFrame({"decile": np.arange(1, 11), "share": shares}), float(gini)
