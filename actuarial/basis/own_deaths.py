"""Set a finished basis against the portfolio's own deaths, and find the misses that chance cannot explain.

The cells come from `Basis.expected`. Age, year and duration move together in most books, so one fault shows in
several of them. The clearest miss is therefore taken out of the expected deaths before the next is looked for.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl
from scipy.special import chdtrc

from ..arrays import Floats
from ..fit_tests import pools
from ..lives import UNKNOWN
from ..optimising import poisson_deviances
from ..survival.ratios import poisson_interval

Weight = Literal["lives", "amounts"]
ALL = "all"
# Some fifteen tests are made, and together they should raise a false alarm in about one run in fifty.
SIGNIFICANT = 0.001
# A level that expects fewer deaths than this joins its neighbour, so that the tests hold and nobody stands out.
FEWEST_EXPECTED = 10
MOST_LEVELS = 25
MOST_PATTERNS = 3
AGE_BAND = 5
ULTIMATE = 5
LONGEST_SPELL = 3
_TIMES = ("age", "year", "duration")


@dataclass(frozen=True)
class Miss:
    """A departure of the deaths from the basis.

    `ratios` is A/E at each level of `factor`, once the earlier misses are allowed for. `correction` has sex, age,
    that age's share of the book, and a factor: what allowing for this miss and the earlier ones would do
    to the hazards of the lives now in force.
    """

    factor: str
    weight: Weight
    p_value: float
    ratios: dict[str, float]
    trend: bool
    correction: pl.DataFrame


@dataclass(frozen=True)
class _Pattern:
    factor: str
    weight: Weight
    p_value: float
    trend: bool


class OwnDeaths:
    """`factors` are columns of the cells besides sex, age, year and duration. Cells without a rate are left out."""

    def __init__(self, cells: pl.DataFrame, factors: Sequence[str] = ()) -> None:
        self.cells = cells.filter(pl.col("expected").is_not_null())
        self.deaths_outside = float(cells["deaths"].sum()) - float(self.cells["deaths"].sum())
        self.weights: list[Weight] = ["lives"]
        if "expected_amount" in cells.columns and self.cells["expected_amount"].sum() > 0:
            self.weights.append("amounts")
        self.levels = {ALL: _Levels([ALL], np.zeros(self.cells.height, int), None)}
        for factor in (*_TIMES, "sex", *factors):
            if (levels := _levels_of(self.cells, factor)) and 1 < len(levels.labels) <= MOST_LEVELS:
                self.levels[factor] = levels

    def ratios(self) -> pl.DataFrame:
        """A/E with its 95% interval, by lives and amounts, at every level. It gives no sum of amounts."""
        frames = []
        unchanged = np.ones(self.cells.height)
        for factor, levels in self.levels.items():
            deaths, expected_deaths, _ = self._sums(factor, "lives", unchanged)
            for weight in self.weights:
                actual, expected, square = self._sums(factor, weight, unchanged)
                with np.errstate(divide="ignore", invalid="ignore"):
                    effective = expected**2 / square
                    ratio = actual / expected
                    lower, upper = poisson_interval(ratio * effective)
                    figures = {"ratio": ratio, "lower": lower / effective, "upper": upper / effective}
                labels = {"factor": factor, "level": levels.labels, "basis": weight}
                frames.append(
                    pl.DataFrame(labels | {"deaths": deaths, "expected_deaths": expected_deaths} | figures)
                )
        return pl.concat(frames).fill_nan(None)

    def misses(self, matched_by: Weight = "lives") -> list[Miss]:
        """The significant misses, clearest first. A table that is `matched_by` amounts need not match by lives."""
        money = self.weights[-1]
        past = np.ones(self.cells.height)
        ahead = np.ones(self.cells.height)
        found: list[Miss] = []

        def note_level(weight: Weight) -> None:
            nonlocal past, ahead
            ratio, p_value = self._level(weight, past)
            # A table that expects deaths where there are none is far out, but the correction must stay a hazard.
            scale = max(self._level(money, past)[0], 0.01)
            past = past * scale
            ahead = ahead * scale
            found.append(Miss(ALL, weight, p_value, {ALL: ratio}, False, self._correction(ahead)))

        if matched_by == "lives" and self._level_is_wrong(money, past):
            note_level("lives")
        while len(found) < MOST_PATTERNS and (
            pattern := self._clearest(past, [miss.factor for miss in found])
        ):
            levels = self.levels[pattern.factor]
            actual, expected, _ = self._sums(pattern.factor, pattern.weight, past)
            # Half a death keeps a level without any from having no hazard.
            spare = 0.5 * expected.sum() / self.cells["expected"].sum()
            ratios = (actual + spare) / (expected + spare)
            scale = self._level(money, past * ratios[levels.codes])[0]
            past = past * ratios[levels.codes] * scale
            ahead = ahead * _lasting(pattern, levels, ratios, expected)[levels.codes] * scale
            shown = dict(zip(levels.labels, ratios.tolist(), strict=True))
            found.append(
                Miss(
                    pattern.factor,
                    pattern.weight,
                    pattern.p_value,
                    shown,
                    pattern.trend,
                    self._correction(ahead),
                )
            )
        if money == "amounts" and self._level(money, past)[1] < SIGNIFICANT:
            note_level(money)
        return found

    def _sums(self, factor: str, weight: Weight, scale: Floats) -> tuple[Floats, Floats, Floats]:
        """Each level's actual deaths, its expected deaths on hazards times `scale`, and the variance of the first."""
        columns = ("deaths", "expected", "expected")
        if weight == "amounts":
            columns = ("deaths_amount", "expected_amount", "expected_square")
        actual, expected, square = (self._column(name) for name in columns)
        levels = self.levels[factor]
        return levels.sum(actual), levels.sum(expected * scale), levels.sum(square * scale)

    def _column(self, name: str) -> Floats:
        if name == "expected_square" and name not in self.cells.columns:
            # The amounts within a cell are then taken to be equal.
            return (
                (self.cells["expected_amount"] ** 2 / self.cells["expected"])
                .fill_nan(0)
                .fill_null(0)
                .to_numpy()
            )
        return self.cells[name].fill_null(0).cast(pl.Float64).to_numpy()

    def _level(self, weight: Weight, scale: Floats) -> tuple[float, float]:
        """A/E in all, and the chance of one so far from 1."""
        actual, expected, square = self._sums(ALL, weight, scale)
        return float(actual[0] / expected[0]), float(chdtrc(1, _deviance(actual, expected, square)))

    def _level_is_wrong(self, money: Weight, scale: Floats) -> bool:
        """Lives show a wrong level soonest. It counts only if the amounts, which are what is valued, lean that way."""
        by_lives, p_value = self._level("lives", scale)
        by_money, _ = self._level(money, scale)
        return p_value < SIGNIFICANT and (by_money - 1) / (by_lives - 1) > 0.5

    def _clearest(self, scale: Floats, taken: Sequence[str]) -> _Pattern | None:
        if not self.cells["deaths"].sum():
            return None
        patterns = [
            self._pattern(factor, weight, scale)
            for factor in self.levels
            if factor != ALL and factor not in taken
            for weight in self.weights
        ]
        clear = [pattern for pattern in patterns if pattern.p_value < SIGNIFICANT]
        return min(clear, key=lambda pattern: pattern.p_value, default=None)

    def _pattern(self, factor: str, weight: Weight, scale: Floats) -> _Pattern:
        """Whether A/E differs between the levels in any way, along a straight line, or in a spell of years."""
        actual, expected, square = self._sums(factor, weight, scale)
        if not actual.sum() > 0:
            return _Pattern(factor, weight, 1.0, False)
        overall = actual.sum() / expected.sum()
        expected = expected * overall
        square = square * overall
        deviance = _deviance(actual, expected, square)
        p_value = float(chdtrc(len(actual) - 1, deviance))
        places = self.levels[factor].places
        if places is None:
            return _Pattern(factor, weight, p_value, False)
        centred = places - np.average(places, weights=expected)
        along = float(centred @ (actual - expected)) ** 2 / max(float(centred**2 @ square), 1e-300)
        p_values = [p_value, float(chdtrc(1, along))]
        beyond_chance = deviance - (len(actual) - 2)
        trend = along > beyond_chance / 2
        if factor == "year":
            spells = _spell_deviances(actual, expected, square)
            p_values.append(len(spells) * float(chdtrc(1, max(spells))))
            trend = trend and along > 0.8 * max(spells)
        return _Pattern(factor, weight, min(1.0, len(p_values) * min(p_values)), trend)

    def _correction(self, factors: Floats) -> pl.DataFrame:
        """The mean of each cell's factor by sex and age, weighted as the book stands in its last year."""
        size = "exposure_amount" if "amounts" in self.weights else "exposure"
        # Earlier years have a slight weight, so that ages which nobody has now are still corrected.
        latest = pl.col("year").eq_missing(pl.max("year"))
        weight = pl.col(size).fill_null(0) * pl.when(latest).then(1).otherwise(1e-6)
        rows = self.cells.select("sex", "age", weight=weight, log=np.log(factors)).filter(
            pl.col("weight") > 0
        )
        found = []
        for (sex, age), own in rows.sort("sex", "age", maintain_order=True).group_by(
            "sex", "age", maintain_order=True
        ):
            # NumPy's sums keep their order, which those of a threaded group_by would not.
            weights = own["weight"].to_numpy()
            factor = np.exp(np.average(own["log"].to_numpy(), weights=weights))
            found.append((sex, age, float(factor), float(weights.sum())))
        schema = {"sex": pl.String, "age": pl.Int64, "factor": pl.Float64, "share": pl.Float64}
        table = pl.DataFrame(found, schema=schema, orient="row")
        return table.with_columns(pl.col("share") / table["share"].to_numpy().sum())


@dataclass(frozen=True)
class _Levels:
    """A factor's levels, each cell's place among them, and their positions on a line if they have an order."""

    labels: list[str]
    codes: np.ndarray
    places: Floats | None

    def sum(self, values: Floats) -> Floats:
        return np.bincount(self.codes, values, len(self.labels)).astype(float)


def _levels_of(cells: pl.DataFrame, factor: str) -> _Levels | None:
    if factor not in cells.columns or cells[factor].null_count() == cells.height:
        return None
    expected = cells["expected"].to_numpy()
    if factor in _TIMES:
        return _ordered_levels(factor, cells[factor].fill_null(ULTIMATE).to_numpy().astype(int), expected)
    labels, codes = np.unique(
        cells[factor].cast(pl.String).fill_null(UNKNOWN).to_numpy(), return_inverse=True
    )
    thin = np.bincount(codes, expected) < FEWEST_EXPECTED
    if thin.any():
        # The smallest of the others joins them, where even together they are too few.
        if expected[thin[codes]].sum() < FEWEST_EXPECTED and not thin.all():
            thin[np.argmin(np.where(thin, np.inf, np.bincount(codes, expected)))] = True
        labels, codes = np.unique(np.where(thin, "(others)", labels)[codes], return_inverse=True)
    return _Levels(labels.tolist(), codes, None)


def _ordered_levels(factor: str, values: np.ndarray, expected: Floats) -> _Levels:
    """Bands of age, years, or durations to the ultimate, each joined to the next until it expects enough deaths."""
    width = AGE_BAND if factor == "age" else max(1, -(-(np.ptp(values) + 1) // MOST_LEVELS))
    starts = np.minimum(values, ULTIMATE) if factor == "duration" else values // width * width
    distinct, codes = np.unique(starts, return_inverse=True)
    joined = pools(np.bincount(codes, expected), FEWEST_EXPECTED)
    codes = joined[codes]
    labels = []
    for code in range(joined[-1] + 1):
        low, high = values[codes == code].min(), values[codes == code].max()
        if factor == "duration" and high >= ULTIMATE:
            labels.append(f"{low}+")
        else:
            labels.append(f"{low}" if low == high else f"{low}-{high}")
    return _Levels(labels, codes, np.bincount(joined, distinct) / np.bincount(joined))


def _deviance(actual: Floats, expected: Floats, square: Floats) -> float:
    """Poisson's, in which unequal amounts count as a smaller number of equal ones."""
    seen = square > 0
    size = square[seen] / expected[seen]
    return float(poisson_deviances(actual[seen] / size, expected[seen] / size).sum())


def _spell_deviances(actual: Floats, expected: Floats, square: Floats) -> list[float]:
    """Each run of a few levels against all the others. A pandemic, or late reports, stand out soonest this way."""
    sums = np.stack([actual, expected, square])
    deviances = []
    for length in range(1, min(LONGEST_SPELL, len(actual) - 1) + 1):
        for first in range(len(actual) - length + 1):
            inside = sums[:, first : first + length].sum(axis=1)
            deviances.append(_deviance(*np.column_stack([inside, sums.sum(axis=1) - inside])))
    return deviances


def _lasting(pattern: _Pattern, levels: _Levels, ratios: Floats, expected: Floats) -> Floats:
    """What each level's ratio means for the future. Ages and classes stay, but years and select periods pass."""
    if pattern.factor == "duration":
        return np.full(len(ratios), ratios[-1])
    if pattern.factor != "year":
        return ratios
    assert levels.places is not None
    if pattern.trend:
        _, latest = np.polyfit(levels.places - levels.places[-1], np.log(ratios), 1, w=np.sqrt(expected))
        return np.full(len(ratios), np.exp(latest))
    # The usual year is the median one.
    order = np.argsort(ratios)
    middle = order[np.searchsorted(np.cumsum(expected[order]), expected.sum() / 2)]
    return np.full(len(ratios), ratios[middle])
