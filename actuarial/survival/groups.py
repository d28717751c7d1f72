"""Risk groups: the combinations of risk factors for which a fit is tabulated."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
import polars as pl

from ..arrays import Floats, Ints, as_polars
from ..errors import InputError
from ..formulas import Variable, ordered_levels
from ..lives import Lives
from .model import SurvivalModel

MOST_GROUPS = 500


@dataclass(frozen=True)
class Classes:
    """One column's classes. A number's class starts at its limit, and is tabulated at the median within it."""

    column: str
    labels: list[str]
    values: list[Any]
    limits: list[float] | None = None

    def codes(self, frame: pl.DataFrame) -> Ints:
        levels = None if self.limits is not None else tuple(self.labels)
        found = Variable(self.column, f"`{self.column}`", levels).values(frame)
        return found.astype(np.int64) if self.limits is None else np.searchsorted(self.limits, found, "right")


def _quantiles(values: Floats, weights: Floats, shares: Floats) -> Floats:
    return np.quantile(values, shares, weights=weights, method="inverted_cdf")


def _rounded(numbers: Floats, among: Floats) -> Floats:
    """Rounded to three digits of the spread of their peers, so that labels are short."""
    spread = float(np.subtract(*np.quantile(among, [0.75, 0.25]))) or float(np.ptp(among)) or 1.0
    short = np.round(numbers, 3 - math.ceil(math.log10(spread)))
    return np.where(short == 0, numbers, short)


def _classes(lives: Lives, column: str, factor: bool, count: int) -> Classes:
    series = lives.frame[column]
    if factor or series.n_unique() <= count:
        labels = ordered_levels(series)
        return Classes(
            column, labels, series.unique().sort().to_list() if series.dtype.is_numeric() else labels
        )
    numbers = series.cast(pl.Float64).to_numpy()
    weights = lives.exit - lives.entry
    marks = np.unique(_rounded(_quantiles(numbers, weights, np.arange(1, count) / count), numbers))
    marks = marks[marks > numbers.min()] if marks[-1] > numbers.min() else np.unique(numbers)[1:2]
    # Rounding can empty a class, which then joins its neighbour.
    limits = marks[np.unique(np.searchsorted(marks, numbers, "right"))[1:] - 1]
    codes = np.searchsorted(limits, numbers, "right")
    medians = [
        _quantiles(numbers[codes == k], weights[codes == k], np.array(0.5)) for k in range(len(limits) + 1)
    ]
    ends = ["", *(f"{limit:.12g}" for limit in limits), ""]
    labels = [
        f"{a} to under {b}" if a and b else f"{a} and over" if a else f"under {b}" if b else "any"
        for a, b in pairwise(ends)
    ]
    return Classes(column, labels, _rounded(np.array(medians), numbers).tolist(), limits.tolist())


@dataclass(frozen=True)
class RiskGroups:
    """Every combination of the classes of the model's columns, other than sex."""

    classes: list[Classes]

    @classmethod
    def of(cls, model: SurvivalModel, lives: Lives, count: int = 5) -> RiskGroups:
        factors = {v.name for v in (*model.level.variables, *model.slope.variables) if v.levels}
        return cls([_classes(lives, name, name in factors, count) for name in model.needs if name != "sex"])

    def __len__(self) -> int:
        return math.prod(len(classes.labels) for classes in self.classes)

    @property
    def labels(self) -> list[str | None]:
        """Such as `product=annuity, amount_band=2`; None for the one group of a model without risk factors."""
        if len(self) > MOST_GROUPS:
            raise InputError(
                f"The factors {', '.join(c.column for c in self.classes)} make {len(self):,} risk groups, and a "
                f"table can hold {MOST_GROUPS}. Merge levels, lower classes, or leave a factor out."
            )
        parts = [[f"{classes.column}={label}" for label in classes.labels] for classes in self.classes]
        return [", ".join(combination) or None for combination in product(*parts)]

    def frame(self, sex: str | None) -> pl.DataFrame:
        """The values at which each group is tabulated."""
        rows = [(sex, *values) for values in product(*(classes.values for classes in self.classes))]
        return pl.DataFrame(rows, schema=["sex", *(classes.column for classes in self.classes)], orient="row")

    def codes(self, frame: pl.DataFrame) -> Ints:
        """The position of each row's group. A blank, or a level not fitted, is refused."""
        rows = as_polars(frame, [c.column for c in self.classes])
        codes = np.zeros(frame.height, np.int64)
        for classes in self.classes:
            codes = codes * len(classes.labels) + classes.codes(rows)
        return codes

    def to_json(self) -> list[dict[str, Any]]:
        return [asdict(classes) for classes in self.classes]

    @classmethod
    def from_json(cls, saved: list[dict[str, Any]]) -> RiskGroups:
        return cls([Classes(**classes) for classes in saved])
