"""Array and frame types shared by the mathematics."""

from __future__ import annotations

from collections.abc import Iterable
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


def as_polars(frame: Frame, needs: Iterable[str] = ()) -> pl.DataFrame:
    """Take a pandas or polars frame, and refuse one that lacks a needed column."""
    result = frame if isinstance(frame, pl.DataFrame) else pl.from_pandas(frame)
    if missing := [name for name in needs if name not in result.columns]:
        raise InputError(
            f"The frame has no column {', '.join(missing)}; it has {', '.join(result.columns)}. "
            "Add or rename the column."
        )
    return result


def whole_numbers(values: ArrayLike, what: str) -> Ints:
    """Ages or years as integers; a fraction is refused rather than cut off."""
    given = np.asarray(values)
    if given.dtype.kind not in "iu":
        given = given.astype(float)
        if not np.all(np.isfinite(given) & (given == np.floor(given))):
            raise InputError(f"The {what} must be whole numbers.")
    return given.astype(np.int64)


def grid(frame: pl.DataFrame, value: str, axes: dict[str, Ints]) -> Floats:
    """Spread a long frame over sorted axes. A cell without a row is NaN; a repeated one is refused."""
    repeated = frame.filter(frame.select(*axes).is_duplicated())
    if repeated.height:
        cell = ", ".join(f"{name} {repeated[name][0]}" for name in axes)
        raise InputError(f"The frame has several rows for {cell}. Keep one sex and one group at a time.")
    result = np.full([len(axis) for axis in axes.values()], np.nan)
    where = tuple(np.searchsorted(axis, frame[name].to_numpy()) for name, axis in axes.items())
    result[where] = frame[value].cast(pl.Float64).to_numpy()
    return result


def only_value(frame: pl.DataFrame, column: str) -> str | None:
    """The one label that a column holds, if it holds exactly one."""
    values = frame[column].unique() if column in frame.columns else []
    return values[0] if len(values) == 1 else None


def tiles(count: int, size: int) -> list[slice]:
    """Pieces of a batch, small enough for their arrays to stay in the processor's cache."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
