"""The projection layer, and the offset that it gives to a portfolio's fit.

A fit that a projection improves is mu(x, t) = base(x) R(x, t), with R known. The fit and the table get R from the
same object, so the table expects the deaths that the fit was made to.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..errors import InputError
from ..experience import Experience
from ..finishing.adjustments import improve, times_hazard
from ..survival.offset import Offset
from ..table import MortalityTable

Improvements = MortalityTable | pl.DataFrame
"""A population's projected hazards, or a scale of yearly improvements in q."""

# The rough hazards that turn improvements in q into factors on the hazard: their slope, smoothing and ceiling.
_USUAL_SLOPE = 0.1
_BANDWIDTH = 8.0
_HIGHEST_HAZARD = 0.7
# The years over which a projection's first pace is measured, to carry it back before its start.
_PACE_YEARS = 10


@dataclass(frozen=True, eq=False)
class ProjectionLayer:
    """Each sex's improvements, and the year in which the base rates hold.

    Without `base_year` they hold on average over the `observed` years: the portfolio's deaths and exposure.
    """

    improvements: Mapping[str, Improvements]
    base_year: int | None
    observed: Mapping[str, Experience]

    def apply(self, table: MortalityTable, years: Ints, offset: Offset | None = None) -> MortalityTable:
        """Base rates on these years. A table by year is a fit with its own trend, which was made beside `offset`."""
        sex = str(table.sex)
        if table.years is None:
            return improve(table, self.improvements[sex], years, self._dating(sex))
        if offset is not None:
            table = times_hazard(table, offset.grid(sex, table.ages, table.years))
        last_own_year = self.base_year or int(self._observed(sex).years[-1])
        return improve(table, self.improvements[sex], years, last_own_year)

    @property
    def first_year(self) -> int:
        """The first year for which every sex can have rates."""
        return max(map(_first_year, self.improvements.values()))

    def offset(self, own_trend: bool) -> Offset:
        """R over the observed ages and years.

        A fit with its own trend measures the common pace itself, and is given only R's departures from it. So a
        year that the projection holds to be unusual bends neither that trend nor the level at which it ends.
        """
        sexes = list(self.observed)
        first = self.observed[sexes[0]]
        factors = np.stack([self._factors(sex) for sex in sexes])
        if own_trend:
            factors = _without_common_pace(factors, [self.observed[sex] for sex in sexes])
        return Offset(sexes, first.ages, first.years, factors)

    def _observed(self, sex: str) -> Experience:
        if sex not in self.observed:
            raise InputError(f"The portfolio has no {sex}s to date its rates by. Give a base_year.")
        return self.observed[sex]

    def _dating(self, sex: str) -> int | dict[int, float]:
        if self.base_year is not None:
            return self.base_year
        observed = self._observed(sex)
        start = _first_year(self.improvements[sex])
        by_year = zip(observed.years.tolist(), observed.exposure.sum(axis=0).tolist(), strict=True)
        weights = {year: exposure for year, exposure in by_year if exposure > 0}
        return {year: exposure for year, exposure in weights.items() if year >= start} or weights

    def _factors(self, sex: str) -> Floats:
        """Improvements in q move a high hazard by more than a low one, so R is read off rough hazards."""
        observed = self.observed[sex]
        on_low_hazards = self._factors_on(sex, np.full(len(observed.ages), 1e-9))
        return self._factors_on(sex, _rough_hazards(observed, on_low_hazards))

    def _factors_on(self, sex: str, hazards: Floats) -> Floats:
        observed = self.observed[sex]
        improvements = self.improvements[sex]
        start = max(int(observed.years[0]), _first_year(improvements))
        years = np.arange(start, max(int(observed.years[-1]), start) + 1)
        base = MortalityTable(observed.ages, None, hazards)
        factors = improve(base, improvements, years, self._dating(sex)).mu / base.mu
        span = min(_PACE_YEARS, len(years) - 1)
        pace = (factors[:, [0]] / factors[:, [span]]) ** (1 / max(span, 1))
        before_start = np.maximum(start - observed.years, 0)
        return factors[:, np.maximum(observed.years - start, 0)] * pace**before_start


def _first_year(improvements: Improvements) -> int:
    """The first year whose rates the improvements can relate to later ones."""
    if isinstance(improvements, MortalityTable):
        return 0 if improvements.years is None else int(improvements.years[0])
    years = improvements["year"].drop_nulls().to_list() if "year" in improvements.columns else []
    return min(years, default=1) - 1


def _rough_hazards(observed: Experience, factors: Floats) -> Floats:
    """Base hazards by age from the deaths nearby. They need no fit, and so cannot fail."""
    ages = observed.ages
    shape = np.exp(_USUAL_SLOPE * (ages - ages[-1]))
    nearness = np.exp(-(((ages[:, None] - ages) / _BANDWIDTH) ** 2) / 2)
    deaths = nearness @ observed.deaths.sum(axis=1)
    expected = nearness @ ((observed.exposure * factors).sum(axis=1) * shape)
    return np.clip(shape * deaths / np.maximum(expected, 1e-300), 1e-9, _HIGHEST_HAZARD)


def _without_common_pace(factors: Floats, observed: list[Experience]) -> Floats:
    """Factors [sex, age, year], less the one yearly pace that suits the portfolio's deaths, about its mean year."""
    years = observed[0].years
    by_age = np.stack([each.deaths.sum(axis=1) for each in observed])
    by_year = sum(each.exposure.sum(axis=0) for each in observed)
    time = years - np.average(years, weights=by_year)
    logs = np.log(factors)
    logs -= np.average(logs, axis=-1, weights=by_year, keepdims=True)
    spread = by_year @ time**2
    if not (spread > 0 and by_age.any()):
        return np.exp(logs)
    pace = np.average(logs @ (by_year * time) / spread, weights=by_age)
    return np.exp(logs - pace * time)


def experiences(cells: pl.DataFrame) -> dict[str, Experience]:
    """Each sex's deaths and central exposure on one grid without gaps. Cells without a year count as year 0."""
    ages = cells["age"].to_numpy().astype(np.int64)
    years = cells["year"].fill_null(0).to_numpy().astype(np.int64)
    age_axis = np.arange(ages.min(), ages.max() + 1)
    year_axis = np.arange(years.min(), years.max() + 1)
    found = {}
    for sex in sorted(cells["sex"].unique()):
        own = (cells["sex"] == sex).to_numpy()
        place = (ages[own] - age_axis[0], years[own] - year_axis[0])
        deaths, exposure = np.zeros((2, len(age_axis), len(year_axis)))
        np.add.at(deaths, place, cells["deaths"].to_numpy()[own])
        np.add.at(exposure, place, cells["exposure"].to_numpy()[own])
        # A death at the very start of a cell has no exposure there.
        exposure[(deaths > 0) & (exposure == 0)] = 1e-9
        found[sex] = Experience(age_axis, year_axis, deaths, exposure, sex=sex)
    return found
