"""Deaths and exposure by age and year."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from .arrays import Bools, Floats, Frame, Ints, as_polars, grid, only_value, whole_numbers
from .errors import InputError

ExposureKind = Literal["central", "initial"]


@dataclass(frozen=True, eq=False, repr=False)
class Experience:
    """Deaths and exposure of one sex or group, as arrays of ages by years. NaN marks a missing cell.

    `ages` are the lower ends of the age groups. `widths` are their lengths in years: one by default,
    and infinite for an open group.

    Args:
        ages: The ages, or the lower ends of the age groups, rising.
        years: The calendar years, rising.
        deaths: Deaths by age and year.
        exposure: Exposure in years, by age and year.
        kind: `central` or `initial` exposure.
        sex: `male`, `female`, or None.
        widths: The length of each age group.

    Examples:
        >>> from graduant.actuarial import Experience
        >>> Experience([70, 71], [2024], [20, 24], [1_000, 800]).rates.ravel().tolist()
        [0.02, 0.03]
    """

    ages: Ints
    years: Ints
    deaths: Floats
    exposure: Floats
    kind: ExposureKind = "central"
    sex: str | None = None
    widths: Floats | None = None

    def __post_init__(self) -> None:
        for name in ("ages", "years"):
            axis = np.atleast_1d(whole_numbers(getattr(self, name), name))
            if not axis.size or np.any(np.diff(axis) <= 0):
                raise InputError(f"The {name} of an experience must be given, in rising order.")
            object.__setattr__(self, name, axis)
        shape = (len(self.ages), len(self.years))
        for name in ("deaths", "exposure"):
            values = np.asarray(getattr(self, name), dtype=float)
            values = values[:, None] if values.ndim == 1 else values
            if values.shape != shape:
                raise InputError(
                    f"The {name} must have {shape[0]} ages by {shape[1]} years, not {values.shape}."
                )
            self._refuse((values < 0) | np.isinf(values), f"negative or infinite {name}")
            object.__setattr__(self, name, values)
        self._refuse((self.deaths > 0) & (self.exposure == 0), "deaths without exposure")
        if self.kind not in ("central", "initial"):
            raise InputError(f"The kind of exposure is 'central' or 'initial', not {self.kind!r}.")

    def _refuse(self, cells: Bools, fault: str) -> None:
        if cells.any():
            age, year = np.argwhere(cells)[0]
            raise InputError(
                f"Age {self.ages[age]} in {self.years[year]} has {fault}. Correct the cell or leave it out."
            )

    @classmethod
    def from_frame(
        cls, frame: Frame, *, sex: str | None = None, kind: ExposureKind | None = None
    ) -> Experience:
        """Read columns age, year, deaths and exposure, and optionally sex, width (null if open) and kind.

        Exposure is central unless `kind`, or else that column, says initial.
        """
        cells = as_polars(frame, ["age", "year", "deaths", "exposure"])
        if sex is not None and "sex" in cells.columns:
            cells = cells.filter(pl.col("sex").cast(pl.String) == sex)
        if cells.is_empty():
            raise InputError(f"The frame has no rows{f' for sex {sex!r}' if sex else ''}.")
        axes = {
            name: np.unique(whole_numbers(cells[name].to_numpy(), f"{name}s")) for name in ("age", "year")
        }
        widths = None
        if "width" in cells.columns:
            widths = cells.unique("age").sort("age")["width"].cast(pl.Float64).fill_null(np.inf).to_numpy()
        deaths, exposure = grid(cells, "deaths", axes), grid(cells, "exposure", axes)
        if kind is None:
            kinds = set(cells["kind"].cast(pl.String)) if "kind" in cells.columns else set()
            if {"initial"} < kinds:
                raise InputError(
                    "The column kind says initial for only some rows. Keep one kind of exposure."
                )
            kind = "initial" if "initial" in kinds else "central"
        return cls(axes["age"], axes["year"], deaths, exposure, kind, sex or only_value(cells, "sex"), widths)

    def to_frame(self) -> pl.DataFrame:
        """One row a cell: sex, age, year, deaths, exposure."""
        return pl.DataFrame(
            {
                "sex": pl.Series([self.sex] * self.deaths.size, dtype=pl.String),
                "age": np.repeat(self.ages, len(self.years)),
                "year": np.tile(self.years, len(self.ages)),
                "deaths": self.deaths.ravel(),
                "exposure": self.exposure.ravel(),
            }
        ).fill_nan(None)

    @property
    def observed(self) -> Bools:
        """The cells that carry information: not missing, and with some exposure."""
        return np.isfinite(self.deaths) & (self.exposure > 0)

    @property
    def rates(self) -> Floats:
        """Deaths over exposure; NaN where nothing was observed."""
        return np.divide(
            self.deaths, self.exposure, out=np.full(self.deaths.shape, np.nan), where=self.observed
        )

    def as_kind(self, kind: ExposureKind) -> Experience:
        """The same experience on central or initial exposure (initial = central + deaths / 2)."""
        if kind == self.kind:
            return self
        half = self.deaths / 2 if kind == "initial" else -self.deaths / 2
        return replace(self, exposure=self.exposure + half, kind=kind)

    def subset(self, ages: tuple[int, int] | None = None, years: tuple[int, int] | None = None) -> Experience:
        """The cells within inclusive ranges, which must lie inside the data."""
        rows = self._rows_within(ages)
        columns = _within(self.years, years, "Years")
        return replace(
            self,
            ages=self.ages[rows],
            years=self.years[columns],
            deaths=self.deaths[rows, columns],
            exposure=self.exposure[rows, columns],
            widths=None if self.widths is None else self.widths[rows],
        )

    def _rows_within(self, ages: tuple[int, int] | None) -> slice:
        """The range may end with a group's last age, or name that group by its first."""
        if ages is None or not self.grouped:
            return _within(self.ages, ages, "Ages")
        low, high = ages
        last_ages = self.ages + self.spans - 1
        if low not in self.ages or not (high in self.ages or high in last_ages) or low > high:
            raise InputError(
                f"Ages {low}-{high} do not start and end with groups of the data, which has "
                f"{', '.join(self.age_labels[:2])} and so on to {self.age_labels[-1]}. Change the range."
            )
        return _within(self.ages, (low, min(high, self.ages[-1])), "Ages")

    @property
    def spans(self) -> Floats:
        """`widths`, with 1 for each age where none were given."""
        return np.ones(len(self.ages)) if self.widths is None else np.asarray(self.widths, dtype=float)

    @property
    def grouped(self) -> bool:
        """Whether any row is wider than a year of age."""
        return bool((self.spans != 1).any())

    @property
    def centres(self) -> Floats:
        """The middle one of each group's whole ages, so 62 for 60-64; infinite for an open group."""
        return self.ages + (self.spans - 1) / 2

    @property
    def age_labels(self) -> list[str]:
        """Each row's ages, as in 60, 60-64 and 90+."""
        return [_age_label(age, age + span - 1) for age, span in zip(self.ages, self.spans, strict=True)]

    @property
    def age_range(self) -> str:
        """All the ages, as in 50-89 or 50+."""
        return _age_label(self.ages[0], self.ages[-1] + self.spans[-1] - 1)

    def require_single_ages(self, method: str) -> None:
        """Refuse age groups, and gaps in ages or years, on behalf of a method that cannot take them."""
        grouped = (self.spans != 1) | np.append(np.diff(self.ages) != 1, False)
        if grouped.any():
            raise InputError(
                f"{method} needs single years of age, but the data has a wider or open group, or a gap, at age "
                f"{self.ages[grouped][0]}. Give data by single age, choose ages that leave it out, or split the "
                "groups with `ungroup`."
            )
        self.require_consecutive_years(method)

    def require_adjacent_ages(self, method: str) -> None:
        """Refuse ages or groups that leave a gap, or overlap."""
        if (apart := np.diff(self.ages) != self.spans[:-1]).any():
            raise InputError(
                f"{method} needs each age or group to start where the last one ends, but the data has a gap or an "
                f"overlap after age {self.ages[:-1][apart][0]}. Give the widths of groups, or choose other ages."
            )

    def require_consecutive_years(self, method: str) -> None:
        """Refuse a gap in the years."""
        if (gaps := np.diff(self.years) != 1).any():
            raise InputError(
                f"{method} needs consecutive years, but the data has a gap after {self.years[:-1][gaps][0]}. "
                "Choose years on one side of it."
            )

    def __repr__(self) -> str:
        return (
            f"Experience({self.sex or 'all'}, ages {self.ages[0]}-{self.ages[-1]}, years "
            f"{self.years[0]}-{self.years[-1]}, {np.nansum(self.deaths):,.0f} deaths, "
            f"{np.nansum(self.exposure):,.0f} years of {self.kind} exposure)"
        )


def _age_label(first: int, last: float) -> str:
    if np.isinf(last):
        return f"{first}+"
    return f"{first}" if last == first else f"{first}-{last:.0f}"


def _within(axis: Ints, bounds: tuple[int, int] | None, what: str) -> slice:
    if bounds is None:
        return slice(None)
    low, high = bounds
    if not axis[0] <= low <= high <= axis[-1]:
        raise InputError(
            f"{what} {low}-{high} are not within the data's {axis[0]}-{axis[-1]}. Narrow the range."
        )
    return slice(int(np.searchsorted(axis, low)), int(np.searchsorted(axis, high, side="right")))
