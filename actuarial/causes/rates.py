"""Deaths, exposure and death rates by age group and cause."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ..arrays import Floats, Frame, Ints, as_polars, whole_numbers
from ..errors import InputError
from ..life_tables import default_fractions


@dataclass(frozen=True, eq=False, repr=False)
class CauseGrid:
    """The axes of an array of strata by age groups by causes.

    A stratum is one row of `strata`: a sex, a year and a level of each other factor. `ages` are the lower
    ends of the groups, and the last of the `widths` is infinite if that group is open.
    """

    strata: pl.DataFrame
    ages: Ints
    widths: Floats
    causes: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.strata.height, len(self.ages), len(self.causes)

    @property
    def is_open(self) -> bool:
        return bool(np.isinf(self.widths[-1]))

    @property
    def closed(self) -> slice:
        """The age groups that have an upper end."""
        return slice(0, len(self.ages) - self.is_open)

    @property
    def to_age(self) -> int | None:
        """Where the last group ends; None if it is open."""
        return None if self.is_open else int(self.ages[-1] + self.widths[-1])

    @property
    def labels(self) -> list[str]:
        """The age groups as a reader writes them: 0, 1-4, 85+."""
        return [
            f"{age}+" if np.isinf(width) else str(age) if width == 1 else f"{age}-{age + int(width) - 1}"
            for age, width in zip(self.ages, self.widths, strict=True)
        ]

    @property
    def fractions(self) -> Floats:
        """The share of each closed group that its dying live."""
        return default_fractions(np.append(self.ages, self.to_age or self.ages[-1] + 2.0))[self.closed]

    def group_at(self, age: int) -> int:
        """The position of the age group that starts at `age`."""
        if age not in self.ages:
            raise InputError(
                f"No age group starts at {age}. Choose from {', '.join(str(start) for start in self.ages)}."
            )
        return int(np.searchsorted(self.ages, age))

    def cause_at(self, cause: str) -> int:
        if cause not in self.causes:
            raise InputError(f"There is no cause {cause!r}. Choose from {', '.join(self.causes)}.")
        return self.causes.index(cause)

    def rows(self, **columns: Floats) -> pl.DataFrame:
        """One row for each stratum, age group and cause, with these arrays as columns."""
        stratum, group, cause = np.indices(self.shape).reshape(3, -1)
        widths = pl.Series([None if np.isinf(width) else int(width) for width in self.widths], dtype=pl.Int64)
        return self.strata[stratum].with_columns(
            pl.Series("age", self.ages[group]),
            widths.gather(group).alias("width"),
            pl.Series("cause", self.causes).gather(cause),
            *(
                pl.Series(name, np.broadcast_to(values, self.shape).ravel(), nan_to_null=True)
                for name, values in columns.items()
            ),
        )

    def __repr__(self) -> str:
        top = f"{self.ages[-1]}+" if self.to_age is None else self.to_age - 1
        return (
            f"{type(self).__name__}({self.strata.height} strata by {', '.join(self.strata.columns)}; "
            f"{len(self.ages)} age groups, {self.ages[0]} to {top}; {', '.join(self.causes)})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class CauseRates(CauseGrid):
    """Central death rates by stratum, age group and cause. A shock acts on the odds of `modelled` rates."""

    m: Floats
    modelled: bool = False

    @property
    def shares(self) -> Floats:
        """Each cause's share of the deaths in its age group; zero where nobody dies."""
        total = self.m.sum(axis=-1, keepdims=True)
        return np.divide(self.m, total, out=np.zeros(self.shape), where=total != 0)

    @property
    def q(self) -> Floats:
        """The probability of dying in each age group, of any cause."""
        total = self.m.sum(axis=-1)
        expected = self.widths[self.closed] * total[:, self.closed]
        q = np.where(total > 0, 1.0, np.nan)
        q[:, self.closed] = np.minimum(expected / (1 + (1 - self.fractions) * expected), 1)
        return q

    @property
    def crude(self) -> Floats:
        """The probability of dying in each age group of each cause, while all the causes act."""
        return self.q[..., None] * self.shares

    @property
    def years_lived(self) -> Floats:
        """The years lived in each age group by a life that enters it."""
        total = self.m.sum(axis=-1)
        lived = np.divide(1, total, out=np.full(total.shape, np.nan), where=total > 0)
        lived[:, self.closed] = self.widths[self.closed] * (1 - (1 - self.fractions) * self.q[:, self.closed])
        return lived

    @classmethod
    def from_frame(cls, frame: Frame, factors: Sequence[str] = (), *, modelled: bool = False) -> CauseRates:
        """Read the columns of `CauseExperience.from_frame`, with a central rate m for deaths and exposure."""
        rows = as_polars(frame, ["m"])
        data = CauseExperience.from_frame(
            rows.with_columns(
                deaths=pl.col("m").fill_null(0), exposure=pl.col("m").is_not_null().cast(float)
            ),
            factors,
        )
        m = np.where(data.exposure[..., None] > 0, data.deaths, np.nan)
        return cls(data.strata, data.ages, data.widths, data.causes, m, modelled)

    def to_frame(self) -> pl.DataFrame:
        return self.rows(m=self.m)

    def with_crude(self, crude: Floats) -> CauseRates:
        """The rates whose closed groups have these crude probabilities; the open group stays as it is."""
        m = self.m.copy()
        lived = self.widths[self.closed] * (1 - (1 - self.fractions) * crude.sum(axis=-1))
        m[:, self.closed] = crude / lived[..., None]
        return replace(self, m=m)

    def where(self, condition: pl.Expr) -> CauseRates:
        """The strata that meet a condition."""
        kept = self.strata.with_row_index("_at").filter(condition)
        return replace(self, strata=kept.drop("_at"), m=self.m[kept["_at"].to_numpy()])

    def life_expectancy(self, ages: Sequence[int] | None = None) -> pl.DataFrame:
        """Period life expectancy in each stratum. Without an open group, it counts the years up to `to_age`."""
        q, lived = self.q, self.years_lived
        frames = []
        for age in [int(self.ages[0])] if ages is None else ages:
            first = self.group_at(age)
            years = accumulate(q[:, first:], lived[:, first:])
            frames.append(self.at_age(age, life_expectancy=years))
        return pl.concat(frames)

    def at_age(self, age: int, **columns: Floats) -> pl.DataFrame:
        """One row a stratum, for figures that run from one age to the end of the table."""
        return self.strata.with_columns(
            pl.lit(age, pl.Int64).alias("age"),
            *(pl.Series(name, values, nan_to_null=True) for name, values in columns.items()),
            to_age=pl.lit(self.to_age, pl.Int64),
        )


def survivors(q: Floats) -> Floats:
    """The share of lives that enters each age group (the last axis)."""
    alive = np.ones(q.shape)
    np.cumprod(1 - q[..., :-1], axis=-1, out=alive[..., 1:])
    return alive


def accumulate(q: Floats, amounts: Floats) -> Floats:
    """The expected total of an amount for each age group entered."""
    return (survivors(q) * amounts).sum(axis=-1)


@dataclass(frozen=True, eq=False, repr=False)
class CauseExperience(CauseGrid):
    """Deaths by stratum, age group and cause, and central exposure by stratum and age group.

    Attributes:
        strata: A frame with a row for each sex, year and level of any other factor.
        ages: The lower ends of the age groups.
        widths: Their lengths in years; infinite for an open group.
        causes: The causes' names.
        deaths: Deaths by stratum, age group and cause.
        exposure: Central exposure by stratum and age group.

    Examples:
        >>> import polars as pl
        >>> from graduant.actuarial import CauseExperience
        >>> rows = {"age": [60, 60, 80, 80], "cause": ["cancer", "other"] * 2, "deaths": [40, 60, 150, 450]}
        >>> CauseExperience.from_frame(pl.DataFrame(rows | {"exposure": 5_000.0})).causes
        ('cancer', 'other')
    """

    deaths: Floats
    exposure: Floats

    @classmethod
    def from_frame(cls, frame: Frame, factors: Sequence[str] = ()) -> CauseExperience:
        """Read columns age, cause, deaths and exposure, and optionally sex, year and width (null if open).

        Each row of a cell repeats that cell's exposure, and a cause without a row has no deaths. Without
        widths the last age group is open.
        """
        rows = as_polars(frame, ["age", "cause", "deaths", "exposure", *factors])
        if rows.is_empty():
            raise InputError("The frame of deaths by cause has no rows.")
        rows = rows.with_columns(
            *(pl.col(name).cast(pl.String) for name in ("cause", *factors)),
            pl.col("sex").cast(pl.String) if "sex" in rows.columns else pl.lit(None, pl.String).alias("sex"),
            pl.col("year") if "year" in rows.columns else pl.lit(None, pl.Int64).alias("year"),
        )
        keys = ["sex", *factors, "year"]
        _refuse(rows, keys, pl.col("cause").is_null(), "a blank cause")
        _refuse(rows, keys, rows.select(*keys, "age", "cause").is_duplicated(), "several rows for one cause")
        for name in ("deaths", "exposure"):
            valid = (pl.col(name) >= 0) & pl.col(name).is_finite()
            _refuse(rows, keys, ~valid.fill_null(False), f"missing or negative {name}")
        _refuse(rows, keys, pl.col("exposure").n_unique().over(*keys, "age") > 1, "more than one exposure")
        _refuse(rows, keys, (pl.col("deaths") > 0) & (pl.col("exposure") == 0), "deaths without exposure")
        strata = rows.select(keys).unique().sort(keys)
        rows = rows.join(strata.with_row_index("_at"), on=keys, nulls_equal=True, maintain_order="left")
        ages, group = np.unique(whole_numbers(rows["age"].to_numpy(), "ages"), return_inverse=True)
        causes = tuple(rows["cause"].unique(maintain_order=True))
        cause = rows["cause"].replace_strict(causes, range(len(causes))).to_numpy()
        deaths = np.zeros((strata.height, len(ages), len(causes)))
        exposure = np.zeros(deaths.shape[:2])
        deaths[rows["_at"].to_numpy(), group, cause] = rows["deaths"].to_numpy()
        exposure[rows["_at"].to_numpy(), group] = rows["exposure"].to_numpy()
        return cls(strata, ages, _widths(rows, ages, group), causes, deaths, exposure)

    def to_frame(self) -> pl.DataFrame:
        return self.rows(deaths=self.deaths, exposure=self.exposure[..., None])

    @property
    def trials(self) -> Floats:
        """The lives that enter each closed group, E / n + (1 - a) D, and never fewer than its deaths."""
        deaths = self.deaths[:, self.closed].sum(axis=-1)
        entering = self.exposure[:, self.closed] / self.widths[self.closed] + (1 - self.fractions) * deaths
        return np.maximum(entering, deaths)

    @property
    def rates(self) -> CauseRates:
        """Observed rates. Where a stratum's open group has no deaths, it starts lower for that stratum."""
        deaths, exposure = self.deaths.copy(), self.exposure.copy()
        if self.is_open:
            dying = deaths.sum(axis=-1) > 0
            for stratum in np.flatnonzero(~dying[:, -1] & dying.any(axis=1)):
                top = np.flatnonzero(dying[stratum])[-1]
                deaths[stratum, top:] = deaths[stratum, top]
                exposure[stratum, top:] = exposure[stratum, top:].sum()
        exposed = exposure[..., None]
        m = np.divide(deaths, exposed, out=np.full(self.shape, np.nan), where=exposed > 0)
        return CauseRates(self.strata, self.ages, self.widths, self.causes, m)


def _widths(rows: pl.DataFrame, ages: Ints, group: Ints) -> Floats:
    widths = np.diff(ages.astype(float), append=np.inf)
    if "width" in rows.columns:
        given = rows["width"].cast(pl.Float64).fill_nan(None).fill_null(np.inf).to_numpy()
        widths[-1] = given[group.argmax()]
        if (wrong := (given != widths[group]) | (given <= 0)).any():
            raise InputError(
                f"The age group that starts at {ages[group[wrong][0]]} does not end where the next begins. "
                "Give the same groups throughout, without gaps or overlaps."
            )
    return widths


def _refuse(rows: pl.DataFrame, keys: list[str], condition: pl.Expr | pl.Series, fault: str) -> None:
    if (wrong := rows.filter(condition)).height:
        cell = wrong.select(*keys, "age").row(0, named=True)
        place = ", ".join(f"{name} {value}" for name, value in cell.items() if value is not None)
        raise InputError(f"The deaths by cause have {fault} at {place}. Correct that cell.")
