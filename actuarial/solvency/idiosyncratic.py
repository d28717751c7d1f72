"""Idiosyncratic risk: who dies when. Each life's death solves H = -log U, to the month.

Every payment falls on a monthly date, so a policy's worth is a step function of U. Both are tabulated for the
policy's own exact age, and a lifetime then costs a few look-ups.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from ..arrays import Floats, Ints, tiles
from ..errors import InputError
from ..interest import YieldCurve, discount
from .basis import INSTANT, Basis
from .blocks import LIVES_A_BLOCK, Simulation, generator, life_blocks
from .quantiles import Subject
from .valuation import Book

MONTHS = 12
BITS = 32
TILE = 40_000


class IdiosyncraticRisk(Simulation):
    """The book's value over one year (payments made, plus the survivors' reserves) and over the run-off.

    Policies with the same `life` die together, and so do their spouses. Lives and spouses are independent.
    """

    additive = True

    def __init__(self, book: Book, *, seed: int = 0) -> None:
        self.basis, self.seed = book.basis, seed
        self.subjects = [
            Subject(horizon, None, None, book.best_estimate) for horizon in ("one_year", "run_off")
        ]
        terms = ["benefit", "frequency", "timing", "escalation"]
        # Neighbours in age share the work on their tables, and pay for a similar time.
        policies = book.policies.with_columns(
            first_age=pl.col("age").first().over("life"), kind=pl.struct(terms).rank("dense") - 1
        ).sort("first_age", "life", maintain_order=True)
        kinds = policies.unique("kind").sort("kind").select(terms).rows()
        months = np.arange(MONTHS * book.years + 1)
        horizon = book.interest.terms[-1] if isinstance(book.interest, YieldCurve) else book.years
        self.worth = np.zeros((len(kinds), len(months)))
        for place, (benefit, frequency, timing, escalation) in enumerate(kinds):
            step = MONTHS // frequency
            # An annuity's column is the date of a payment, and a cover's the last date before the death.
            period = months // step - (benefit == "annuity" and timing == "arrears")
            paid = np.minimum((period + (timing == "arrears")) / frequency, horizon)
            due = (period >= 0) & ((months % step == 0) | (benefit == "cover"))
            self.worth[place] = (
                due * (1 + escalation) ** (period // frequency) * discount(book.interest, paid)
            )
        cover, frequency = pl.col("benefit") == "cover", pl.col("frequency")
        step, late = MONTHS // frequency, (~cover & (pl.col("timing") == "arrears")).cast(pl.Int64)
        chosen = policies.select(
            *(
                "kind",
                "table",
                "age",
                "duration",
                "spouse_table",
                "spouse_age",
                "spouse_share",
                "payment",
                "end",
            ),
            life=pl.col("life").rle_id().cast(pl.Int64),
            cover=cover,
            step=step,
            opens=(pl.col("start") + late) * step,
            closes=((pl.col("end").ceil() + late - (~cover).cast(pl.Int64)) * step).cast(pl.Int64),
        )
        self.policies = {name: chosen[name].to_numpy() for name in chosen.columns}
        self.lives = int(self.policies["life"][-1]) + 1

    def sizes(self, count: int) -> list[int]:
        return life_blocks(self.lives, count)

    def block(self, index: int, size: int) -> Floats:
        """The sum over this block's lives, in each of `size` simulations."""
        low, high = np.searchsorted(self.policies["life"], np.array([index, index + 1]) * LIVES_A_BLOCK)
        own = {name: values[low:high] for name, values in self.policies.items()}
        times = np.arange(max(own["closes"].max(), MONTHS) + 1) / MONTHS
        members = _Lifetimes(self.basis, own["table"], own["age"], own["duration"], times)
        married = own["spouse_table"] >= 0
        spouses = _Lifetimes(self.basis, own["spouse_table"], own["spouse_age"], None, times)
        rng = generator(self.seed, "idiosyncratic", index).bit_generator
        firsts = np.append(np.flatnonzero(np.diff(own["life"], prepend=-1)), high - low).tolist()
        totals = np.zeros((2, size))
        for lives in tiles(len(firsts) - 1, 64):
            rows = np.arange(firsts[lives.start], firsts[lives.stop])
            outcomes = _Outcomes({name: values[rows] for name, values in own.items()}, self.worth, len(times))
            spouse = spouses.survival(rows, outcomes.width) if married[rows].any() else None
            outcomes.add(members.survival(rows, outcomes.width), spouse, rng, totals)
        return totals.T

    def __repr__(self) -> str:
        return f"IdiosyncraticRisk({self.lives:,} lives)"


class _Lifetimes:
    """H at monthly dates is linear in age within a month of age and a year of birth, so two ages give the rest."""

    def __init__(
        self, basis: Basis, tables: Ints, ages: Floats, durations: Floats | None, times: Floats
    ) -> None:
        select = np.zeros(len(ages), dtype=bool) if durations is None else durations < basis.select_period
        month, born = np.ceil((ages - INSTANT) * MONTHS), np.floor(ages - basis.time)
        alone = np.cumsum(select) * select
        keys = np.column_stack([tables, month, born, alone]).astype(np.int64)
        buckets, first, self.bucket = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        ends = np.column_stack([ages[first], ages[first]])
        np.minimum.at(ends[:, 0], self.bucket, ages)
        np.maximum.at(ends[:, 1], self.bucket, ages)
        spread = np.diff(ends)[self.bucket, 0]
        self.place = np.divide(ages - ends[self.bucket, 0], spread, out=np.zeros(len(ages)), where=spread > 0)
        # Without a table there is no such life: it never dies, and is owed nothing.
        self.level, self.slope = np.zeros((2, len(ends), len(times)))
        for table in np.unique(tables[tables >= 0]):
            chosen = np.flatnonzero(buckets[:, 0] == table)
            for part in (chosen[piece] for piece in tiles(len(chosen), 16)):
                entered = None if durations is None else np.repeat(durations[first[part]], 2)
                hazard = basis.integrated(table, ends[part].ravel(), times, entered).reshape(len(part), 2, -1)
                self.level[part] = np.where(
                    basis.within_table(table, ends[part, 0], times), -hazard[:, 0], -np.inf
                )
                self.slope[part] = hazard[:, 0] - hazard[:, 1]

    def survival(self, rows: Ints, width: int) -> Floats:
        bucket = self.bucket[rows]
        exponent = self.slope[bucket, :width] * self.place[rows, None]
        exponent += self.level[bucket, :width]
        return np.exp(exponent, out=exponent)


class _Deaths:
    """Finds each life's last date alive from a random integer, by a guide to the sorted thresholds of all lives."""

    def __init__(self, survival: Floats, simulations: int) -> None:
        lives, width = survival.shape
        self.shift = BITS - int(np.clip(np.log2(simulations), 10, 12))
        self.offsets = (np.arange(lives, dtype=np.int64) << BITS)[:, None]
        self.cells = self.offsets >> self.shift
        thresholds = np.empty((lives, width), dtype=np.int64)
        thresholds[:, :-1] = 2.0**BITS + 0.5 - survival[:, 1:] * 2.0**BITS
        thresholds[:, -1] = 1 << BITS
        np.maximum.accumulate(thresholds, axis=1, out=thresholds)
        # The highest number that leaves a life dead by the next date; and by the anniversary.
        self.limits = (thresholds - 1).astype(np.uint32).ravel()
        self.first_year = (thresholds[:, MONTHS - 1, None] - 1).clip(0).astype(np.uint32)
        thresholds += self.offsets
        self.thresholds = thresholds.ravel()
        ends = (self.thresholds + ((1 << self.shift) - 1)) >> self.shift
        self.guide = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))

    def last_dates(self, uniform: np.ndarray, rows: slice) -> Ints:
        """Places in the flattened tables [life, date]."""
        found = self.guide.take((uniform >> self.shift) + self.cells[rows], mode="wrap")
        flat, drawn = found.ravel(), uniform.ravel()
        later = (drawn > self.limits.take(flat, mode="wrap")).nonzero()[0]
        drawn, moved = drawn[later], flat[later] + 1
        rest = (drawn > self.limits[moved]).nonzero()[0]
        keys = (self.thresholds[moved[rest]] >> BITS << BITS) + drawn[rest]
        moved[rest] = self.thresholds.searchsorted(keys, side="right")
        flat[later] = moved
        return found


class _Outcomes:
    """What some policies pay, by the last date on which the life is alive."""

    def __init__(self, policies: dict[str, np.ndarray], worth: Floats, dates: int) -> None:
        self.width = min(max(int(policies["closes"].max()), MONTHS) + 1, dates)
        months, cover = np.arange(self.width), policies["cover"]
        self.due = worth[policies["kind"], : self.width] * policies["payment"][:, None]
        self.due *= (months >= policies["opens"][:, None]) & (months <= policies["closes"][:, None])
        self.paid = np.cumsum(self.due, axis=1)
        if cover.any():
            covered = np.clip(policies["end"][cover, None] - months // policies["step"][cover, None], 0, 1)
            self.paid[cover] = self.due[cover] * covered
        self.share = policies["spouse_share"]
        self.life = policies["life"] - policies["life"][0]

    def add(self, member: Floats, spouse: Floats | None, rng: np.random.BitGenerator, totals: Floats) -> None:
        """Add to each simulation's totals, over one year and over the run-off."""
        count, paid = totals.shape[1], self.paid.ravel()
        deaths = [_Deaths(each, count) for each in (member, spouse) if each is not None]
        firsts = np.append(np.flatnonzero(np.diff(self.life, prepend=-1)), len(self.life)).tolist()
        after_a_year = self._after_a_year(member, spouse)
        # Most lives survive the year, so only the others are looked at again.
        unchanged = after_a_year[:, -1, -1].copy()
        after_a_year -= unchanged[:, None, None]
        totals[0] += unchanged.sum()
        for runs in tiles(count, TILE):
            size, early = runs.stop - runs.start, []
            for lives in tiles(len(firsts) - 1, max(TILE // size, 1)):
                rows = slice(firsts[lives.start], firsts[lives.stop])
                uniform = self._uniform(rng, rows, size)
                own = other = deaths[0].last_dates(uniform, rows)
                dying, values = uniform <= deaths[0].first_year[rows], paid.take(own, mode="wrap")
                totals[1, runs] += np.ones(len(values)) @ values
                if spouse is not None:
                    uniform = self._uniform(rng, rows, size)
                    other = deaths[1].last_dates(uniform, rows)
                    dying |= uniform <= deaths[1].first_year[rows]
                    np.subtract(paid.take(other, mode="wrap"), values, out=values)
                    totals[1, runs] += self.share[rows] @ np.maximum(values, 0, out=values)
                cells = dying.ravel().nonzero()[0]
                early.append((cells + rows.start * size, own.ravel()[cells], other.ravel()[cells]))
            cells, own, other = map(np.concatenate, zip(*early, strict=True))
            row = cells // size
            own, other = (np.minimum(dates - row * self.width, MONTHS) for dates in (own, other))
            changes = after_a_year.take((row * (MONTHS + 1) + own) * (MONTHS + 1) + other)
            totals[0, runs] += np.bincount(cells - row * size, changes, size)

    def _uniform(self, rng: np.random.BitGenerator, rows: slice, size: int) -> np.ndarray:
        first = int(self.life[rows.start])
        count = (int(self.life[rows.stop - 1]) - first + 1) * size
        drawn = np.asarray(rng.random_raw((count + 1) // 2)).view(np.uint32)[:count].reshape(-1, size)
        return drawn if len(drawn) == rows.stop - rows.start else drawn[self.life[rows] - first]

    def _after_a_year(self, member: Floats, spouse: Floats | None) -> Floats:
        """Payments and reserve by policy, the member's last date alive and the spouse's; the 12th means alive."""

        def onwards(survival: Floats) -> Floats:
            return survival[:, MONTHS:] / np.maximum(survival[:, MONTHS, None], 1e-300)

        alive, so_far = onwards(member), self.paid[:, np.minimum(np.arange(MONTHS + 1), MONTHS - 1)]
        values = np.repeat(so_far[..., None], MONTHS + 1, axis=2)
        later = np.einsum("pm,pm->p", alive[:, 1:], np.diff(self.paid[:, MONTHS:]))
        values[:, -1] = (self.paid[:, MONTHS] + later)[:, None]
        if spouse is not None:
            share, widowed = self.share[:, None], onwards(spouse) * self.due[:, MONTHS:]
            values += share[..., None] * np.maximum(so_far[:, None] - so_far[..., None], 0)
            values[:, :, -1] += share * widowed.sum(axis=1, keepdims=True)
            values[:, -1, -1] -= self.share * np.einsum("pm,pm->p", widowed, alive)
        return values


def concentration(amounts: Floats) -> tuple[pl.DataFrame, float]:
    """Each tenth of the lives' share of the amounts, largest first, and the Gini coefficient."""
    ordered = np.sort(np.asarray(amounts, dtype=float))
    if not ordered.size or not ordered[0] >= 0 or not 0 < ordered.sum() < np.inf:
        raise InputError("Concentration needs amounts that are not negative or missing, and not all zero.")
    count, lorenz = len(ordered), np.append(0, np.cumsum(ordered)) / ordered.sum()
    shares = np.diff(np.interp(np.linspace(0, count, 11), np.arange(count + 1), lorenz))[::-1]
    gini = 1 - (lorenz[1:] + lorenz[:-1]).sum() / count
    return pl.DataFrame({"decile": np.arange(1, 11), "share": shares}), float(gini)
