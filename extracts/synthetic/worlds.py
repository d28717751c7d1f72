"""Synthetic worlds: a nation, a standard table and a book of pensions, all with one known mortality.

The nation's hazard at exact age x and time t is

    exp(INTERCEPT + SLOPE x + MALE - r(x) (t - EPOCH)),    r(x) = IMPROVEMENT + IMPROVEMENT_SLOPE (x - 75),

times `SHOCK` in a world's shock years. The book's is `BOOK_LEVEL` times that, and times the factors of its shape.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from ...actuarial.arrays import Bools, Floats, Ints

INTERCEPT = -11.6
SLOPE = 0.105
MALE = 0.4
EPOCH = 2015
IMPROVEMENT = 0.02
IMPROVEMENT_SLOPE = -0.0004
BOOK_LEVEL = 0.9
SHOCK = 1.15
SELECT_FACTORS = (0.4, 0.6, 0.8)
AMOUNT_LIMITS = (4000.0, 12000.0)
AMOUNT_FACTORS = (1.28, 1.0, 0.74)
LATE_SCHEME_FACTOR = 1.25
LATE_SCHEME_JOINS = 2020
MEAN_DELAY = 0.5  # Years from a death to its report, exponentially distributed.

FIRST_YEAR = 2010
LAST_YEAR = 2024
STANDARD_YEAR = 2005
_NATION_AGES = np.arange(50, 105)
_NATION_YEARS = np.arange(1990, LAST_YEAR + 1)
_NATION_AT_50 = 400_000
_STEP = 1 / 24
_SEXES = ("male", "female")


@dataclass(frozen=True)
class World:
    """The shape of a book.

    A `mature` book has taken in pensioners steadily since 1970. A `closed` one was aged 60 to 75 when observation
    began, and takes in nobody. A `growing` one has written more in each year since 2000.
    """

    book: Literal["mature", "closed", "growing"] = "mature"
    late_scheme: bool = False
    selection: bool = False
    by_amount: bool = False
    several_benefits: bool = False
    late_reports: bool = False
    shock_years: tuple[int, ...] = ()

    def national_hazard(self, male: Bools | bool, age: Floats, time: Floats) -> Floats:
        shock = np.where(np.isin(np.floor(time), self.shock_years), SHOCK, 1.0)
        return _trend_hazard(male, age, time) * shock

    def nation(self, seed: int) -> pl.DataFrame:
        """sex, age, year, deaths and central exposure."""
        rng = np.random.default_rng([seed, 0])
        ages, years = np.meshgrid(_NATION_AGES, _NATION_YEARS, indexing="ij")
        frames = []
        for sex in _SEXES:
            hazard = self.national_hazard(sex == "male", _middles(ages), _middles(years))
            usual = _trend_hazard(sex == "male", _middles(ages), _middles(years))
            exposure = np.round(_NATION_AT_50 * np.exp(usual / 2 - np.cumsum(usual, axis=0)), 2)
            cells = {
                "age": ages,
                "year": years,
                "deaths": rng.poisson(hazard * exposure),
                "exposure": exposure,
            }
            frames.append(pl.DataFrame({"sex": sex} | {name: grid.ravel() for name, grid in cells.items()}))
        return pl.concat(frames)

    def members(self, seed: int, lives: int, replication: int = 0, replications: int = 1) -> pl.DataFrame:
        """The book's extract at the end of `LAST_YEAR`, with a row for each benefit.

        The replications of a seed have the same people, whose luck is stratified: each is a fair sample on its own,
        and over them all every life has its share of early and late deaths. Their mean then shows a small bias.
        """
        rng = np.random.default_rng([seed, 1])
        people = self._entrants(rng, lives)
        strata = rng.permuted(np.tile(np.arange(replications), (people.height, 1)), axis=1)
        rng = np.random.default_rng([seed, 2, replication])
        quantiles = (strata[:, replication] + rng.random(people.height)) / replications
        death = self._deaths(people, -np.log1p(-quantiles))
        reported = death + rng.exponential(MEAN_DELAY, len(death)) * self.late_reports
        known = pl.Series(reported < LAST_YEAR + 1)
        records = people.select(
            member=pl.format("M{}", pl.row_index()),
            sex=pl.when("male").then(pl.lit("M")).otherwise(pl.lit("F")),
            scheme=pl.when("late").then(pl.lit("late")).otherwise(pl.lit("main")),
            born=_dates(people["born"].to_numpy()),
            commenced=_dates(people["entry"].to_numpy()),
            died=pl.when(known).then(_dates(death)),
            reported=pl.when(known).then(_dates(reported)),
            pension="pension",
        )
        if self.several_benefits:
            records = _in_several_benefits(rng, records)
        return records.select(pl.format("B{}", pl.row_index()).alias("benefit"), pl.all())

    def write(
        self, folder: Path, seed: int, lives: int = 30_000, replication: int = 0, replications: int = 1
    ) -> None:
        """Write members.csv, nation.csv, standard.csv and scale.csv."""
        folder.mkdir(parents=True, exist_ok=True)
        members = self.members(seed, lives, replication, replications)
        members.write_csv(folder / "members.csv", float_precision=2)
        self.nation(seed * replications + replication).write_csv(folder / "nation.csv")
        standard, scale = standard_table()
        standard.write_csv(folder / "standard.csv")
        scale.write_csv(folder / "scale.csv")

    def _entrants(self, rng: np.random.Generator, lives: int) -> pl.DataFrame:
        """The people who are alive when the book first sees them, with their times in decimal years."""
        count = 3 * lives
        end = LAST_YEAR + 1
        entry_age = 58 + 10 * rng.beta(2, 2, count)
        if self.book == "mature":
            entry = rng.uniform(1970, end, count)
        elif self.book == "growing":
            entry = 2000 + (end - 2000) * np.sqrt(rng.random(count))
            entry_age = rng.uniform(60, 80, count)
        else:
            entry_age = np.full(count, 60.0)
            entry = FIRST_YEAR - rng.uniform(0, 15, count)
        born = entry - entry_age
        male = rng.random(count) < 0.55
        late = self.late_scheme & (rng.random(count) < 0.4)
        # The late scheme's records begin with its transfer.
        entry = np.where(late, np.maximum(entry, LATE_SCHEME_JOINS), entry)
        seen = np.maximum(entry, FIRST_YEAR)
        # Thinning gives the book its ages. Nothing before `seen` is observed, so it need not be exact.
        alive = rng.random(count) < np.exp(-_trend_hazard(male, seen - born, seen) / SLOPE)
        pension = np.round(rng.lognormal(8.5, 0.8, count), 2)
        people = pl.DataFrame({"male": male, "late": late, "born": born, "entry": entry, "pension": pension})
        return people.filter(pl.Series(alive)).head(lives)

    def _deaths(self, people: pl.DataFrame, draws: Floats) -> Floats:
        """The time at which each life has used up its exponential draw; infinite if it outlives the extract."""
        male, born, entry = (people[name].to_numpy() for name in ("male", "born", "entry"))
        level = np.where(people["late"], LATE_SCHEME_FACTOR, 1.0) * BOOK_LEVEL
        if self.by_amount:
            level *= np.take(AMOUNT_FACTORS, np.searchsorted(AMOUNT_LIMITS, people["pension"], "right"))
        select = np.array([*SELECT_FACTORS, 1.0] if self.selection else [1.0])
        left = draws.copy()
        death = np.full(len(born), np.inf)
        for opens in np.arange(FIRST_YEAR, LAST_YEAR + 1 - _STEP / 2, _STEP):
            start = np.clip(entry, opens, opens + _STEP)
            length = opens + _STEP - start
            middle = start + length / 2
            duration = np.clip(middle - entry, 0, len(select) - 1).astype(int)
            hazard = level * select[duration] * self.national_hazard(male, middle - born, middle)
            dies = (left < hazard * length) & np.isinf(death)
            death[dies] = (start + left / hazard)[dies]
            left -= hazard * length
        return death


def standard_table() -> tuple[pl.DataFrame, pl.DataFrame]:
    """The nation's q in `STANDARD_YEAR`, and the yearly improvements in q from then on, without any shock."""
    ages, years = np.meshgrid(np.arange(50, 120), np.arange(STANDARD_YEAR, 2091), indexing="ij")
    tables, scales = [], []
    for sex in _SEXES:
        q = -np.expm1(-_trend_hazard(sex == "male", _middles(ages), _middles(years)))
        tables.append(pl.DataFrame({"sex": sex, "age": ages[:, 0], "q": q[:, 0]}))
        cells = {"age": ages[:, 1:], "year": years[:, 1:], "improvement": 1 - q[:, 1:] / q[:, :-1]}
        scales.append(pl.DataFrame({"sex": sex} | {name: grid.ravel() for name, grid in cells.items()}))
    return pl.concat(tables), pl.concat(scales)


def _middles(whole_years: Ints) -> Floats:
    return whole_years.astype(np.float64) + 0.5


def _trend_hazard(male: Bools | bool, age: Floats, time: Floats) -> Floats:
    improvement = IMPROVEMENT + IMPROVEMENT_SLOPE * (age - 75)
    return np.exp(INTERCEPT + SLOPE * age + MALE * np.asarray(male) - improvement * (time - EPOCH))


def _dates(times: Floats) -> pl.Series:
    """The days that hold these decimal years. An infinite time gives a day that is never shown."""
    times = np.minimum(times, 2 * LAST_YEAR)
    years = np.floor(times).astype(int)
    opens, closes = (
        (years + later - 1970).astype("datetime64[Y]").astype("datetime64[D]") for later in (0, 1)
    )
    return pl.Series(opens + ((times - years) * (closes - opens).astype(int)).astype(int))


def _in_several_benefits(rng: np.random.Generator, records: pl.DataFrame) -> pl.DataFrame:
    """Two members in five have their pension in two or three equal records."""
    parts = pl.Series(rng.choice([1, 2, 3], records.height, p=[0.6, 0.3, 0.1]))
    split = records.with_columns(pension=(pl.col("pension") / parts).round(2), part=pl.int_ranges(parts))
    return split.explode("part").drop("part")
