"""The mortality table: what every model ends in, and all that valuation and export know."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from .arrays import Floats, Frame, Ints, as_polars, grid, only_value, whole_numbers
from .contingencies import Timing, annuity_value, assurance_value, survival
from .errors import InputError
from .interest import Interest
from .plotting import Displayed, axes, chosen, literal, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Reading = Literal["cohort", "period"]
"""How a table by year is read: along a life's diagonal, or down one year."""


def q_to_mu(q: ArrayLike) -> Floats:
    """The constant hazard that gives a one-year death probability; infinite where q is 1."""
    q = np.asarray(q, dtype=float)
    if (wrong := (q < 0) | (q > 1)).any():
        raise InputError(f"A death probability must lie between 0 and 1, but one is {q[wrong].flat[0]:g}.")
    with np.errstate(divide="ignore"):
        return -np.log1p(-q)


@dataclass(frozen=True, eq=False, repr=False)
class MortalityTable(Displayed):
    """Hazards by single age and calendar year, constant within a cell, so that q = 1 - exp(-mu).

    With `years=None` the table has one column, which holds in every year. A closed table has an infinite
    hazard (q = 1) at its final age. `select_mu` holds select hazards by attained age, year and completed
    years since entry, with NaN where the ultimate hazard applies.

    Args:
        ages: Consecutive whole ages.
        years: Consecutive calendar years, or None.
        mu: Hazards by age and year.
        sex: `male`, `female`, or None.
        name: A name for messages and charts.
        select_mu: Select hazards by attained age, year and duration.

    Examples:
        >>> import polars as pl
        >>> from graduant.actuarial import MortalityTable
        >>> table = MortalityTable.from_frame(pl.DataFrame({"age": [100, 101, 102], "q": [0.4, 0.5, 1.0]}))
        >>> round(table.life_expectancy(100, curtate=True), 2)
        0.9
        >>> round(table.annuity(100, interest=0.0, timing="advance"), 2)
        1.9
        >>> axes = table.plot()
    """

    ages: Ints
    years: Ints | None
    mu: Floats
    sex: str | None = None
    name: str = ""
    select_mu: Floats | None = None

    def __post_init__(self) -> None:
        for name in ("ages",) if self.years is None else ("ages", "years"):
            axis = np.atleast_1d(whole_numbers(getattr(self, name), name))
            if not axis.size or np.any(np.diff(axis) != 1):
                raise InputError(f"The {name} of {self._title} must be consecutive, without gaps or groups.")
            object.__setattr__(self, name, axis)
        mu = np.asarray(self.mu, dtype=float)
        mu = mu[:, None] if mu.ndim == 1 else mu
        shape = (len(self.ages), 1 if self.years is None else len(self.years))
        if mu.shape != shape or (self.select_mu is not None and self.select_mu.shape[:2] != shape):
            raise InputError(f"The hazards of {self._title} must have {shape[0]} ages by {shape[1]} years.")
        if (wrong := ~(mu >= 0)).any():
            age, year = np.argwhere(wrong)[0]
            when = "" if self.years is None else f" in {self.years[year]}"
            raise InputError(
                f"The rate at age {self.ages[age]}{when} of {self._title} is missing or negative."
            )
        object.__setattr__(self, "mu", mu)

    @property
    def _title(self) -> str:
        return f"the table {self.name!r}" if self.name else "the table"

    @classmethod
    def from_frame(cls, frame: Frame, *, sex: str | None = None, name: str = "") -> MortalityTable:
        """Read columns age and mu or q, and optionally year, sex and duration (null for ultimate rates)."""
        rows = as_polars(frame, ["age"])
        if sex is not None and "sex" in rows.columns:
            rows = rows.filter((pl.col("sex") == sex) | pl.col("sex").is_null())
        if rows.is_empty():
            raise InputError(f"The table {name!r} has no rates{f' for sex {sex!r}' if sex else ''}.")
        if "q" in rows.columns or "mu" not in rows.columns:
            from_q = pl.Series(q_to_mu(as_polars(rows, ["q"])["q"].cast(pl.Float64).to_numpy()))
            rows = rows.with_columns(mu=pl.col("mu").fill_null(from_q) if "mu" in rows.columns else from_q)
        ultimate = rows
        select = rows.clear()
        if "duration" in rows.columns and rows["duration"].count():
            is_select = rows["duration"].is_not_null()
            ultimate, select = rows.filter(~is_select), rows.filter(is_select)
        dated = "year" in rows.columns and rows["year"].null_count() < rows.height
        axes = {
            axis: np.unique(whole_numbers(ultimate[axis].to_numpy(), f"{axis}s"))
            for axis in (["age", "year"] if dated else ["age"])
        }
        select_mu = None
        if select.height:
            select = select.filter(pl.col(axis).is_between(ends[0], ends[-1]) for axis, ends in axes.items())
            durations = np.arange(whole_numbers(select["duration"].to_numpy(), "durations").max() + 1)
            select_mu = grid(select, "mu", axes | {"duration": durations})
            select_mu = select_mu.reshape(len(axes["age"]), -1, len(durations))
        sex = sex or only_value(rows, "sex")
        return cls(axes["age"], axes.get("year"), grid(ultimate, "mu", axes), sex, name, select_mu)

    def to_frame(self) -> pl.DataFrame:
        """The ultimate rates, one row a cell: sex, age, year, mu, q. Where q is 1, mu is null."""
        return self._rows(self.mu)

    def select_frame(self) -> pl.DataFrame:
        """The select rates: the columns of `to_frame`, and duration."""
        layers = [] if self.select_mu is None else np.moveaxis(self.select_mu, 2, 0)
        frames = [self._rows(mu).with_columns(duration=pl.lit(k, pl.Int64)) for k, mu in enumerate(layers)]
        empty = self.to_frame().clear().with_columns(duration=pl.lit(None, pl.Int64))
        return pl.concat([empty, *frames]).filter(pl.col("q").is_not_nan())

    def _rows(self, mu: Floats) -> pl.DataFrame:
        years = [None] * mu.size if self.years is None else np.tile(self.years, len(self.ages))
        return pl.DataFrame(
            {
                "sex": pl.Series([self.sex] * mu.size, dtype=pl.String),
                "age": np.repeat(self.ages, mu.shape[1]),
                "year": pl.Series(years, dtype=pl.Int64),
                "mu": pl.Series(np.where(np.isinf(mu), np.nan, mu).ravel(), nan_to_null=True),
                "q": -np.expm1(-mu).ravel(),
            }
        )

    @property
    def q(self) -> Floats:
        """One-year death probabilities, by age and year."""
        return -np.expm1(-self.mu)

    def hazard(
        self, age: ArrayLike, year: ArrayLike | None = None, duration: ArrayLike | None = None
    ) -> Floats:
        """The hazard in the cells that hold these ages, years and durations. Nothing is extrapolated."""
        rows = self._index(age, self.ages, "age")
        if self.years is None:
            columns = np.zeros(np.shape(0 if year is None else year), dtype=np.int64)
        elif year is None and len(self.years) > 1:
            raise InputError(f"The rates of {self._title} change by year. Say which year.")
        else:
            columns = self._index(self.years[0] if year is None else year, self.years, "year")
        ultimate = self.mu[rows, columns]
        if duration is None or self.select_mu is None:
            return ultimate
        layer = np.floor(np.asarray(duration, dtype=float)).astype(np.int64)
        period = self.select_mu.shape[2]
        if np.any(layer < 0):
            raise InputError("A duration since entry cannot be negative.")
        select = self.select_mu[rows, columns, np.minimum(layer, period - 1)]
        return np.where((layer < period) & ~np.isnan(select), select, ultimate)

    def _index(self, wanted: ArrayLike, axis: Ints, what: str) -> Ints:
        cells = np.floor(np.asarray(wanted, dtype=float))
        if (outside := ~((cells >= axis[0]) & (cells <= axis[-1]))).any():
            raise InputError(
                f"Rates are needed for {what} {cells[outside].flat[-1]:g}, but {self._title} covers {what}s "
                f"{axis[0]}-{axis[-1]}. Extend the table, or ask for less."
            )
        return cells.astype(np.int64) - axis[0]

    def path(
        self,
        age: int,
        year: int | None = None,
        *,
        basis: Reading = "cohort",
        term: int | None = None,
        duration: int | None = None,
    ) -> Floats:
        """The yearly hazards of a life aged exactly `age` on 1 January of `year`, for `term` years or for life."""
        if basis not in ("cohort", "period"):
            raise InputError(f"The basis is 'cohort' or 'period', not {basis!r}.")
        if term is not None and term < 0:
            raise InputError("A term cannot be negative.")
        left = len(self.ages) - int(self._index(whole_numbers(age, "ages"), self.ages, "age"))
        if (term is None or term > left) and not np.isinf(self.mu[-1]).all():
            raise InputError(
                f"Rates are needed beyond age {self.ages[-1]}, where {self._title} ends without q = 1. "
                "Close the table, or give a shorter term."
            )
        steps = np.arange(left if term is None else min(term, left))
        years = None if year is None else whole_numbers(year, "years") + steps * (basis == "cohort")
        return self.hazard(age + steps, years, None if duration is None else duration + steps)

    def life_expectancy(
        self,
        age: int,
        year: int | None = None,
        *,
        basis: Reading = "cohort",
        curtate: bool = False,
        duration: int | None = None,
    ) -> float:
        """Years still to be lived: complete, or whole years only."""
        mu = self.path(age, year, basis=basis, duration=duration)
        return float(survival(mu)[1:].sum() if curtate else annuity_value(mu, 0.0))

    def annuity(
        self,
        age: int,
        year: int | None = None,
        *,
        interest: Interest,
        timing: Timing = "continuous",
        frequency: int = 1,
        deferred: int = 0,
        term: int | None = None,
        escalation: float = 0.0,
        basis: Reading = "cohort",
        duration: int | None = None,
    ) -> float:
        """The value of 1 a year, paid after `deferred` years, for `term` years or for life."""
        # A negative term is left as it is, for the path to refuse.
        span = term if term is None or term < 0 else deferred + term
        mu = self.path(age, year, basis=basis, term=span, duration=duration)
        return float(
            annuity_value(
                mu, interest, timing=timing, frequency=frequency, deferred=deferred, escalation=escalation
            )
        )

    def assurance(
        self,
        age: int,
        year: int | None = None,
        *,
        interest: Interest,
        term: int | None = None,
        endowment: bool = False,
        immediate: bool = False,
        basis: Reading = "cohort",
        duration: int | None = None,
    ) -> float:
        """The value of 1 paid on death within `term` years or at any time; an endowment also pays survivors."""
        mu = self.path(age, year, basis=basis, term=term, duration=duration)
        return float(assurance_value(mu, interest, immediate=immediate, endowment=endowment))

    def plot(self, years: int | Sequence[int] | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the ultimate q by age, in `years` or else the first, middle and last. It gives the matplotlib axes."""
        columns = chosen(self.years, years)
        ax = axes(ax, "Age", "q")
        for year, column in columns.items():
            label = ", ".join(filter(None, [self.name, self.sex, year]))
            ax.plot(self.ages, self.q[:, column], label=literal(label))
        return with_legend(ax)

    def _figures(self) -> pl.DataFrame:
        rows = self.ages % 10 == 0 if len(self.ages) > 20 else slice(None)
        rates = {f"q {year}".strip(): self.q[rows, at] for year, at in chosen(self.years, None).items()}
        return pl.DataFrame({"age": self.ages[rows], **rates})

    def __repr__(self) -> str:
        years = "every year" if self.years is None else f"years {self.years[0]}-{self.years[-1]}"
        labels = "".join(f"{label}, " for label in (self.name, self.sex) if label)
        return f"MortalityTable({labels}ages {self.ages[0]}-{self.ages[-1]}, {years})"
