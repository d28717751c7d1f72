"""Known factors on the hazard, which a fit takes as given and does not estimate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints, tiles
from ..lives import INSTANT, CellSpans, Lives, Spans


@dataclass(frozen=True, eq=False)
class Offset:
    """Factors by sex, single age and calendar year. An age or a year beyond them takes the nearest."""

    sexes: list[str]
    ages: Ints
    years: Ints
    factors: Floats

    def at(self, sex: ArrayLike, age: ArrayLike, year: ArrayLike) -> Floats:
        """The factors of the cells that hold these ages and times. `sex` is a position in `sexes`."""
        row = np.asarray(sex) * len(self.ages) + _nearest(age, self.ages)
        return self.factors.take(row * len(self.years) + _nearest(year, self.years))

    def grid(self, sex: str, ages: Ints, years: Ints) -> Floats:
        """One sex's factors by age and year."""
        return self.at(self.sexes.index(sex), ages[:, None], years[None, :])

    def to_json(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in ("ages", "years", "factors")}
        return {"sexes": self.sexes, **arrays}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Offset:
        return cls(saved["sexes"], *(np.array(saved[name]) for name in ("ages", "years", "factors")))


def _nearest(values: ArrayLike, axis: Ints) -> Ints:
    return np.clip(np.asarray(values).astype(np.int64, copy=False), axis[0], axis[-1]) - axis[0]


@dataclass(frozen=True, eq=False)
class PlacedOffset:
    """An offset on some lives."""

    offset: Offset
    lives: Lives

    @cached_property
    def _sex(self) -> Ints:
        names, codes = self.lives.levels("sex")
        return np.array([self.offset.sexes.index(name) for name in names])[codes]

    def over(self, spans: Spans) -> Floats:
        """The mean factor over each span. A span lies within a calendar year, and so passes one birthday at most."""
        sex = self._sex[spans.row]
        if isinstance(spans, CellSpans):
            return self.offset.at(sex, spans.cell["age"], spans.cell["year"])
        return self._mean(sex, spans.start, spans.stop, self.lives.clock("year", spans.row, spans.middle))

    def _mean(self, sex: Ints, start: Floats, stop: Floats, year: ArrayLike) -> Floats:
        age = np.floor(start + INSTANT)
        share_before_birthday = np.minimum((age + 1 - start) / (stop - start), 1)
        before = self.offset.at(sex, age, year)
        after = self.offset.at(sex, age + 1, year)
        return after + share_before_birthday * (before - after)

    def by_year(self, spans: Spans, size: int) -> Iterator[tuple[Spans, Floats, Floats]]:
        """Spans that meet equally many calendar years, about `size` such years at a time.

        With them come the age at which each year ends, and its mean factor: both by year and span.
        """
        opens, closes = (self.lives.clock("year", spans.row, ages) for ages in (spans.start, spans.stop))
        first = np.floor(opens + INSTANT)
        counts = np.maximum(np.ceil(closes - INSTANT) - first, 1).astype(np.int64)
        pace = (spans.stop - spans.start) / np.maximum(closes - opens, INSTANT)
        for count in np.flatnonzero(np.bincount(counts)).tolist():
            alike = np.flatnonzero(counts == count)
            for tile in tiles(len(alike), max(size // count, 1)):
                chosen = alike[tile]
                part = spans[chosen]
                years = first[chosen] + np.arange(count + 1.0)[:, None]
                ages = part.start + (years - opens[chosen]) * pace[chosen]
                ages[0] = part.start
                ages[-1] = part.stop
                yield part, ages[1:], self._mean(self._sex[part.row], ages[:-1], ages[1:], years[:-1])

    def log_at_deaths(self) -> float:
        """What the offset adds to the log-likelihood through the deaths. No parameter moves it."""
        dead = self.lives.dead
        age = np.maximum(self.lives.exit[dead] - INSTANT, self.lives.entry[dead])
        factors = self.offset.at(self._sex[dead], age, self.lives.clock("year", dead, age))
        return float(np.log(factors).sum())
