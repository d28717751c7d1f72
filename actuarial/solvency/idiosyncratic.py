"""Idiosyncratic risk: who dies when. Each life's death solves H = -log U, to the month.

Every payment falls on a monthly date, so a policy's worth is a step function of U. Both are tabulated for the
policy's own exact age, and a lifetime then costs a few look-ups.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..errors import InputError
from ..interest import YieldCurve, discount
from .basis import INSTANT, Basis
from .blocks import LIVES_A_BLOCK, Simulation, Subject, generator, life_blocks, tiles
from .valuation import Book

MONTHS = 12
BITS = 32
TILE = 24_000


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
        firsts = np.append(np.flatnonzero(np.diff(own["life"], prepend=-1)), high - low)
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
        # Without a table there is no such life: it is dead from the first date on.
        self.level, self.slope = np.full((len(ends), len(times)), -np.inf), np.zeros((len(ends), len(times)))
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
        self.offsets = (np.arange(lives, dtype=np.int64) << BITS)[:, None]
        thresholds = np.empty((lives, width), dtype=np.int64)
        thresholds[:, :-1] = (1 - survival[:, 1:]) * 2.0**BITS + 0.5
        thresholds[:, -1] = 1 << BITS
        np.maximum.accumulate(thresholds, axis=1, out=thresholds)
        self.first_year = thresholds[:, MONTHS - 1 : MONTHS].clip(max=(1 << BITS) - 1).astype(np.uint32)
        self.doomed = thresholds[:, MONTHS - 1] == 1 << BITS
        thresholds += self.offsets
        self.thresholds = thresholds.ravel()
        self.shift = BITS - int(np.clip(np.log2(simulations), 9, 11))
        cells = (self.thresholds + ((1 << self.shift) - 1)) >> self.shift
        self.guide = np.cumsum(np.bincount(cells))

    def last_dates(self, uniform: np.ndarray, rows: slice) -> Ints:
        """Places in the flattened tables [life, date]."""
        keys = (uniform + self.offsets[rows]).ravel()
        found = self.guide.take(keys >> self.shift, mode="clip")
        later = np.flatnonzero(keys >= self.thresholds.take(found, mode="clip"))
        keys, moved = keys[later], found[later] + 1
        rest = np.flatnonzero(keys >= self.thresholds.take(moved, mode="clip"))
        moved[rest] = self.thresholds.searchsorted(keys[rest], side="right")
        found[later] = moved
        return found.reshape(uniform.shape)

    def early(self, uniform: np.ndarray, rows: slice) -> np.ndarray:
        """Which of them die within the first year."""
        early = uniform < self.first_year[rows]
        early[self.doomed[rows]] = True
        return early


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
        count, paid, width = totals.shape[1], self.paid.ravel(), self.width
        deaths = [_Deaths(each, count) for each in (member, spouse) if each is not None]
        reserves = self._reserves(member, spouse)
        totals[0] += reserves[:, 1, 1].sum()
        firsts = np.append(np.flatnonzero(np.diff(self.life, prepend=-1)), len(self.life))
        for runs in tiles(count, TILE):
            size = runs.stop - runs.start
            for lives in tiles(len(firsts) - 1, max(TILE // size, 1)):
                rows = slice(firsts[lives.start], firsts[lives.stop])
                uniform = [self._uniform(rng, rows, size) for _ in deaths]
                last = [each.last_dates(drawn, rows) for each, drawn in zip(deaths, uniform, strict=True)]
                early, values = deaths[0].early(uniform[0], rows), paid.take(last[0], mode="clip")
                if spouse is not None:
                    early |= deaths[1].early(uniform[1], rows)
                    reversion = paid.take(last[1], mode="clip")
                    reversion -= values
                    totals[1, runs] += self.share[rows] @ np.maximum(reversion, 0, out=reversion)
                totals[1, runs] += values.sum(axis=0)

                # Most lives survive the year, so only the others are looked at.
                cells = np.flatnonzero(early)
                row = cells // size
                run, row = cells - row * size, row + rows.start
                anniversary = row * width + MONTHS
                own, other = (dates.ravel()[cells] for dates in (last[0], last[-1]))
                so_far = paid[np.minimum(own, anniversary - 1)]
                change = np.where(own < anniversary, so_far, 0) - reserves[row, 1, 1]
                change += reserves.ravel()[4 * row + 2 * (own >= anniversary) + (other >= anniversary)]
                if spouse is not None:
                    change += self.share[row] * np.maximum(
                        paid[np.minimum(other, anniversary - 1)] - so_far, 0
                    )
                totals[0, runs] += np.bincount(run, change, size)

    def _uniform(self, rng: np.random.BitGenerator, rows: slice, size: int) -> np.ndarray:
        life = self.life[rows] - self.life[rows.start]
        count = (int(life[-1]) + 1) * size
        drawn = np.asarray(rng.random_raw((count + 1) // 2)).view(np.uint32)[:count].reshape(-1, size)
        return drawn if len(drawn) == len(life) else drawn[life]

    def _reserves(self, member: Floats, spouse: Floats | None) -> Floats:
        """What is expected after a year, [policy, member alive, spouse alive]; with the year's pension if alive."""

        def onwards(survival: Floats) -> Floats:
            return survival[:, MONTHS:] / np.maximum(survival[:, MONTHS, None], 1e-300)

        alive, reserves = onwards(member), np.zeros((len(member), 2, 2))
        dying = alive - np.pad(alive[:, 1:], ((0, 0), (0, 1)))
        reserves[:, 1] = np.einsum("pm,pm->p", dying, self.paid[:, MONTHS:])[:, None]
        if spouse is not None:
            widowed = onwards(spouse) * self.due[:, MONTHS:]
            reserves[:, :, 1] += (self.share * widowed.sum(axis=1))[:, None]
            reserves[:, 1, 1] -= self.share * np.einsum("pm,pm->p", widowed, alive)
        return reserves


def concentration(amounts: Floats) -> tuple[pl.DataFrame, float]:
    """Each tenth of the lives' share of the amounts, largest first, and the Gini coefficient."""
    ordered = np.sort(np.asarray(amounts, dtype=float))
    if not ordered.size or not ordered[0] >= 0 or not 0 < ordered.sum() < np.inf:
        raise InputError("Concentration needs amounts that are not negative or missing, and not all zero.")
    count, lorenz = len(ordered), np.append(0, np.cumsum(ordered)) / ordered.sum()
    shares = np.diff(np.interp(np.linspace(0, count, 11), np.arange(count + 1), lorenz))[::-1]
    gini = 1 - (lorenz[1:] + lorenz[:-1]).sum() / count
    return pl.DataFrame({"decile": np.arange(1, 11), "share": shares}), float(gini)
