"""A statistical office's cube of figures, as a long table with one row a figure."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from ...actuarial.errors import InputError
from . import limits
from .layout import PADDING, Cells, fold


@dataclass(frozen=True)
class Dimension:
    name: str
    labels: Cells
    code_name: str = ""
    codes: Cells = field(default_factory=list)
    units: Cells = field(default_factory=list)
    """The unit of each label, where the dimension says what is measured."""
    is_time: bool = False


@dataclass(frozen=True)
class Cube:
    """`values` are text, in the order in which the last dimension changes fastest."""

    title: str
    dimensions: list[Dimension]
    values: pl.Series
    unit: str = ""
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class LongColumn:
    header: str
    cells: pl.Series
    codes_next: bool = False
    """It holds the codes of the labels in the next column."""


def cell_count(name: str, dimensions: list[Dimension]) -> int:
    count = math.prod(len(dimension.labels) for dimension in dimensions)
    if count > limits.CELLS:
        raise InputError(f"{name}: has more than the limit of {limits.CELLS:,} figures. Export fewer.")
    return count


def long_columns(name: str, cube: Cube) -> list[LongColumn]:
    """The codes and the labels of each dimension, then the unit, if there is one, and the value."""
    count = cell_count(name, cube.dimensions)
    if len(cube.values) != count or not count:
        raise InputError(
            f"{name}: its labels make {count:,} cells, but it has {len(cube.values):,} figures. It is cut "
            "short or damaged; download it again."
        )
    columns: list[LongColumn] = []
    units = _spread([cube.unit], np.zeros(count, dtype=np.int64))
    stride = count
    for dimension in cube.dimensions:
        stride //= len(dimension.labels)
        positions = np.arange(count) // stride % len(dimension.labels)
        header = _as_year(dimension.name) if dimension.is_time else dimension.name
        if len(dimension.codes) == len(dimension.labels) and dimension.codes != dimension.labels:
            own_name = fold(dimension.code_name) not in ("", fold(header))
            code_name = dimension.code_name if own_name else f"{header} code"
            columns.append(LongColumn(code_name, _spread(dimension.codes, positions), codes_next=True))
        columns.append(LongColumn(header, _spread(dimension.labels, positions)))
        if any(dimension.units):
            units = _spread(dimension.units, positions)
    if units.count():
        columns.append(LongColumn("unit of value", units))
    return [*columns, LongColumn("value", cube.values)]


def _as_year(name: str) -> str:
    """A longer name is kept as a remark, since it may say that these are years of birth."""
    return f"year ({name})" if len(name) > 8 and not set(name) & set("()[]") else "year"


def _spread(labels: Cells, positions: np.ndarray) -> pl.Series:
    return pl.Series([label.strip(PADDING) or None for label in labels], dtype=pl.String).gather(positions)
