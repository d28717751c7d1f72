"""Array and frame types shared by the mathematics."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Frame: TypeAlias = "pl.DataFrame | pd.DataFrame"
_MIXED = ("mixed", "mixed-integer")  # as a spreadsheet's column of numbers and words is read
_PLAIN = ("integer", "floating", "boolean")
_TILE = 16_384


def as_polars(frame: Frame, needs: Iterable[str] = ()) -> pl.DataFrame:
    """Take a pandas or polars frame, and refuse one that lacks a needed column."""
    result = frame.collect() if isinstance(frame, pl.LazyFrame) else frame
    result = result if isinstance(result, pl.DataFrame) else pl.from_pandas(_flat(result))
    if missing := [name for name in needs if name not in result.columns]:
        raise InputError(
            f"The frame has no column {', '.join(missing)}; it has {', '.join(result.columns)}. "
            "Add or rename the column."
        )
    return result


def with_factors(frame: Frame, besides: Collection[str]) -> pl.DataFrame:
    """The same, where other columns are risk factors: pandas categories stay factors, in their order."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return as_polars(frame)
    flat = _flat(frame)
    rows = pl.from_pandas(flat)
    for name, column in flat.select_dtypes("category").items():
        if name not in besides:
            used = column.cat.remove_unused_categories().cat.categories.to_list()
            levels = pl.Enum(pl.Series(used).cast(pl.String))
            rows = rows.with_columns(rows[str(name)].cast(pl.String).cast(levels))
    return rows


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Named levels of the index become columns, and what polars has no type for becomes text."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"A pandas or polars frame is needed, not a {type(frame).__name__}. Make one first.")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame.copy(deep=False)
    for name, kind in frame.dtypes.items():
        if isinstance(kind, pd.CategoricalDtype) and kind.categories.inferred_type not in _PLAIN:
            frame[name] = frame[name].cat.rename_categories(str)
        elif pd.api.types.is_object_dtype(kind) and pd.api.types.infer_dtype(frame[name]) in _MIXED:
            frame[name] = frame[name].astype("string")
    return frame


def whole_numbers(values: ArrayLike, what: str) -> Ints:
    """Ages or years as integers; a fraction is refused rather than cut off."""
    given = np.asarray(values)
    if given.dtype.kind not in "iu":
        try:
            given = given.astype(float)
        except (TypeError, ValueError):
            raise InputError(f"The {what} must be whole numbers, not labels such as 85+.") from None
        if not np.all(np.isfinite(given) & (given == np.floor(given))):
            raise InputError(f"The {what} must be whole numbers.")
    return given.astype(np.int64)


def grid(frame: pl.DataFrame, value: str, axes: dict[str, Ints]) -> Floats:
    """Spread a long frame over sorted axes. A cell without a row is NaN; a repeated one is refused."""
    result = np.full([len(axis) for axis in axes.values()], np.nan)
    where = tuple(np.searchsorted(axis, frame[name].to_numpy()) for name, axis in axes.items())
    filled = np.zeros(result.shape, dtype=bool)
    filled[where] = True
    if filled.sum() < frame.height and (repeated := frame.filter(frame.select(*axes).is_duplicated())).height:
        cell = ", ".join(f"{name} {repeated[name][0]}" for name in axes)
        raise InputError(f"The frame has several rows for {cell}. Keep one sex and one group at a time.")
    result[where] = frame[value].cast(pl.Float64).to_numpy()
    return result


def only_value(frame: pl.DataFrame, column: str) -> str | None:
    """The one label that a column holds, if it holds exactly one."""
    values = frame[column].unique() if column in frame.columns else []
    return values[0] if len(values) == 1 else None


def tiles(count: int, size: int) -> list[slice]:
    """Pieces of a batch, small enough for their arrays to stay in the processor's cache."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def marks_passed(marks: Floats, values: Floats) -> Ints:
    """How many of the sorted marks are at or below each finite value.

    This is `np.searchsorted(marks, values, "right")`, whose bisection is several times slower on many unsorted
    values. A table of equal steps gives the marks below each value's step, which leaves few to compare.
    """
    if len(values) < max(_TILE, len(marks)) or len(marks) < 2 or marks[0] == marks[-1]:
        return np.searchsorted(marks, values, "right")
    steps = 4 * len(marks)
    scale = steps / (marks[-1] - marks[0])

    def step_of(numbers: Floats) -> Ints:
        return ((numbers.clip(marks[0], marks[-1]) - marks[0]) * scale).astype(np.int64)

    below = np.searchsorted(step_of(marks), np.arange(steps + 1))
    ahead = np.append(marks, np.inf)
    passed = np.empty(len(values), np.int64)
    for part in tiles(len(values), _TILE):
        own = values[part]
        found = below.take(step_of(own))
        found += ahead.take(found) <= own
        crowded = np.flatnonzero(ahead.take(found) <= own)
        found[crowded] = np.searchsorted(marks, own[crowded], "right")
        passed[part] = found
    return passed
