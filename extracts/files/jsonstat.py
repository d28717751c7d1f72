"""JSON-stat datasets: version 2.0, and the bundles of version 1."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import polars as pl

from ...actuarial.errors import InputError
from .cubes import Cube, Dimension, cell_count
from .decoding import first_text, whole_text
from .layout import Cells


def is_json(path: Path, name: str) -> bool:
    return bool(re.match(r'\s*(\[\s*)?\{\s*"', first_text(path, name)))


def read_jsonstat(path: Path, name: str, encoding: str | None) -> Cube:
    try:
        # Figures stay as they were written, like those of any other file.
        document = json.loads(whole_text(path, name, encoding), parse_float=str)
    except (ValueError, RecursionError):
        raise InputError(f"{name}: the JSON is cut short or damaged. Download it again.") from None
    dataset = _only_dataset(name, document)
    try:
        dimensions = _dimensions(dataset)
        values = _values(dataset["value"], cell_count(name, dimensions))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(
            f"{name}: its `id`, `size`, `dimension` and `value` do not agree as JSON-stat requires. "
            "Download it again, or save it as CSV."
        ) from None
    return Cube(str(dataset.get("label") or ""), dimensions, values)


def _only_dataset(name: str, document: Any) -> dict[str, Any]:
    bundled = list(document.values()) if isinstance(document, dict) else []
    datasets = [
        each
        for each in (document, *bundled)
        if isinstance(each, dict) and {"dimension", "value"} <= set(each)
    ]
    if not datasets:
        raise InputError(f"{name}: this JSON is not a JSON-stat dataset. Download it as JSON-stat or CSV.")
    if len(datasets) > 1:
        raise InputError(f"{name}: holds {len(datasets)} JSON-stat datasets. Download each on its own.")
    return datasets[0]


def _dimensions(dataset: dict[str, Any]) -> list[Dimension]:
    # Version 1 keeps the list of dimensions among the dimensions themselves.
    listing = dataset if "id" in dataset else dataset["dimension"]
    times = (listing.get("role") or {}).get("time") or []
    dimensions = []
    for code_name, size in zip(listing["id"], listing["size"], strict=True):
        described = dataset["dimension"][code_name]
        category = described["category"]
        codes = _codes(category)
        if len(codes) != float(size):
            raise ValueError(code_name)
        labels = category.get("label") or {}
        units = category.get("unit") or {}
        dimension = Dimension(
            str(described.get("label") or code_name),
            [str(labels.get(code, code)) for code in codes],
            code_name=str(code_name),
            codes=codes,
            units=[_unit(units.get(code) or {}) for code in codes],
            is_time=times == [code_name],
        )
        dimensions.append(dimension)
    return dimensions


def _codes(category: dict[str, Any]) -> Cells:
    """`index` is a list, or each code's position. A dimension of one category may have a label alone."""
    index = category.get("index") or list(category["label"])
    if isinstance(index, dict):
        by_position = {float(position): code for code, position in index.items()}
        return [by_position[position] for position in range(len(index))]
    return [str(code) for code in index]


def _unit(unit: dict[str, Any]) -> str:
    return str(unit.get("label") or unit.get("base") or "")


def _values(values: Any, count: int) -> pl.Series:
    """A list of every figure, or the figures that there are, by position."""
    if isinstance(values, dict):
        by_position = {int(position): value for position, value in values.items()}
        if not all(0 <= position < count for position in by_position):
            raise ValueError(count)
        values = [by_position.get(position) for position in range(count)]
    return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)
