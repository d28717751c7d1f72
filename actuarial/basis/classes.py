"""The classes of a basis, and the one rule that puts a life in its class."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from ..arrays import Frame, as_polars
from ..errors import InputError
from ..lives import UNKNOWN
from ..survival.groups import Classes, RiskGroups

Key = tuple[str, str | None]
"""A sex and the label of a class, such as `region=north, amount_band=2`. None stands for the whole sex."""

# Such as 2.5 to under 4, 1,000 and over, 1940-1949, 1950 or 1951+.
_LOWER_LIMIT = re.compile(r"(-?[\d,.]+(?:e[-+]\d+)?)(?: to under \S+| and over|-\d+|\+)?")
_OPEN_BAND = re.compile(r"any|under \S+|\S+ and over|\d+\+")
_MOST_LISTED = 12


@dataclass(frozen=True)
class Classification:
    """Each sex's classes: every combination of the levels of some factors.

    A life whose level of a factor in `optional` is not known to the basis takes the table of its whole sex.
    """

    by_sex: Mapping[str, RiskGroups] = field(default_factory=dict)
    optional: Sequence[str] = ()

    @property
    def factors(self) -> list[str]:
        """The columns, besides sex, that decide a life's class."""
        columns = (classes.column for groups in self.by_sex.values() for classes in groups.classes)
        return list(dict.fromkeys(columns))

    def levels(self, sex: str) -> dict[str | None, dict[str, str]]:
        """Each class of a sex by its label, with the level of each of its factors."""
        groups = self.by_sex.get(sex, RiskGroups([]))
        columns = [classes.column for classes in groups.classes]
        combinations = product(*(classes.labels for classes in groups.classes))
        return {
            label: dict(zip(columns, levels, strict=True))
            for label, levels in zip(groups.labels, combinations, strict=True)
        }

    def divided(
        self,
        sexes: Iterable[str],
        levels: Mapping[str, Sequence[str]],
        limits: Mapping[str, list[float]] | None = None,
    ) -> Classification:
        """The same classes, divided further by those of these factors that they do not use yet.

        The levels of a factor that has `limits` are the bands of a number.
        """
        limits = limits or {}
        by_sex = {}
        for sex in sexes:
            own = self.by_sex.get(sex, RiskGroups([])).classes
            used = {classes.column for classes in own}
            further = [
                Classes(name, list(each), list(each), limits.get(name))
                for name, each in levels.items()
                if name not in used
            ]
            by_sex[sex] = RiskGroups([*own, *further])
        return replace(self, by_sex=by_sex)

    def only(self, factors: Sequence[str]) -> Classification:
        """The wider classes that these factors make on their own."""
        by_sex = {
            sex: RiskGroups([classes for classes in groups.classes if classes.column in factors])
            for sex, groups in self.by_sex.items()
        }
        return replace(self, by_sex=by_sex)

    def containing(self, sex: str, levels: Mapping[str, str]) -> str | None:
        """The label of the class that holds a finer one, which has these levels."""
        own = self.by_sex.get(sex, RiskGroups([])).classes
        if any(classes.column not in levels for classes in own):
            return None
        return ", ".join(f"{classes.column}={levels[classes.column]}" for classes in own) or None

    def require_level(self, column: str, level: object, key: str) -> None:
        """Refuse a level, named by a setting, that no class has. An optional factor would pass it over."""
        for groups in self.by_sex.values():
            for classes in groups.classes:
                if classes.column == column and classes.limits is None and str(level) not in classes.labels:
                    raise InputError(
                        f"{key} names the {column} {level!r}, which the table has no class for. Choose one of "
                        f"{', '.join(classes.labels[:_MOST_LISTED])}."
                    )

    def group_of(self, lives: Frame) -> pl.Series:
        """The label of each row's class; null where there are no classes. An unknown level is refused."""
        frame = as_polars(lives, ["sex", *self.factors])
        labels = pl.repeat(None, frame.height, dtype=pl.String, eager=True).alias("group")
        for sex, groups in self.by_sex.items():
            rows = (frame["sex"] == sex).arg_true()
            if groups.classes and len(rows):
                own = frame.select(classes.column for classes in groups.classes)[rows]
                labels.scatter(rows, pl.Series(groups.labels).gather(self._codes(groups, own)))
        return labels

    def _codes(self, groups: RiskGroups, lives: pl.DataFrame) -> pl.Series:
        codes = pl.zeros(lives.height, pl.Int64, eager=True)
        for classes in groups.classes:
            column = lives[classes.column]
            positions = _positions(classes, column)
            if positions.null_count() and classes.column not in self.optional:
                raise _unknown_level(classes, column.filter(positions.is_null()))
            codes = codes * len(classes.labels) + positions
        return codes

    def at_nearest_level(self, lives: pl.DataFrame, column: str) -> pl.DataFrame:
        """Where a numeric column has a class for each value, each life takes the nearest value that has one."""
        for sex, groups in self.by_sex.items():
            for classes in groups.classes:
                if classes.column == column and classes.limits is None:
                    levels = np.sort(pl.Series(classes.values).cast(lives[column].dtype).to_numpy())
                    nearest = levels[
                        np.searchsorted((levels[1:] + levels[:-1]) / 2, lives[column].to_numpy())
                    ]
                    own = pl.col("sex").cast(pl.String) == sex
                    lives = lives.with_columns(pl.when(own).then(nearest).otherwise(column).alias(column))
        return lives

    def to_json(self) -> dict[str, Any]:
        by_sex = {sex: groups.to_json() for sex, groups in self.by_sex.items()}
        return {"factors": self.factors, "by_sex": by_sex, "optional": list(self.optional)}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Classification:
        by_sex = {sex: RiskGroups.from_json(groups) for sex, groups in saved["by_sex"].items()}
        return cls(by_sex, saved["optional"])

    @classmethod
    def from_labels(cls, keys: Iterable[Key], schema: Mapping[str, pl.DataType]) -> Classification:
        """The classes that a published table's labels describe, for lives that have these columns.

        Every factor is optional, and a sex whose factors the lives do not all have is left undivided.
        """
        names = "|".join(re.escape(name) for name in schema)
        levels: dict[str, dict[str, list[str]]] = {}
        for sex, label in keys:
            _, *parts = re.split(f"(?:^|, )({names})=", label or "")
            for name, level in zip(parts[::2], parts[1::2], strict=True):
                levels.setdefault(sex, {}).setdefault(name, []).append(level)
        by_sex = {
            sex: RiskGroups([_labelled(name, each, schema[name].is_numeric()) for name, each in own.items()])
            for sex, own in levels.items()
        }
        return cls(by_sex, list(schema))


def _labelled(column: str, labels: list[str], numeric: bool) -> Classes:
    labels = list(dict.fromkeys(labels))
    if not numeric or not any(map(_OPEN_BAND.fullmatch, labels)):
        return Classes(column, labels, labels)
    lower = {
        label: float(found[1].replace(",", ""))
        for label in labels
        if (found := _LOWER_LIMIT.fullmatch(label))
    }
    if len(lower) == len(labels):
        # The first band had no table.
        labels.append("under")
    labels.sort(key=lambda label: lower.get(label, -np.inf))
    return Classes(column, labels, labels, sorted(lower.values()))


def _positions(classes: Classes, column: pl.Series) -> pl.Series:
    """Each value's place among the classes, or null. A blank is the level `unknown`."""
    if classes.limits is None:
        text = column.cast(pl.String).fill_null(UNKNOWN)
        return text.cast(pl.Enum(classes.labels), strict=False).to_physical().cast(pl.Int64)
    numbers = column.cast(pl.Float64)
    places = pl.Series(np.searchsorted(classes.limits, numbers.to_numpy(), "right"), dtype=pl.Int64)
    return places.set(numbers.is_null(), None)


def _unknown_level(classes: Classes, values: pl.Series) -> InputError:
    if values[0] is None:
        return InputError(
            f"The table's classes go by {classes.column}, which is blank in {values.null_count():,} rows. "
            f"Fill the blanks{f', or give the level {UNKNOWN!r} a class' * (classes.limits is None)}."
        )
    return InputError(
        f"The table has no class for {classes.column} {str(values[0])!r}; it has "
        f"{', '.join(classes.labels[:_MOST_LISTED])}. Give that level a table, or map it to one of those."
    )
