"""Fits and assumptions as JSON, so that a later step can carry on from them without a pickle."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from .. import actuarial

# What `saved` gives. Only `restored` looks inside it.
Saved: TypeAlias = object
_PREFIX = f"{actuarial.__name__}."


def saved(value: Any) -> Any:
    """Dataclasses of the `actuarial` package, arrays, frames and containers as plain values."""
    if isinstance(value, partial):
        return saved(value())
    if dataclasses.is_dataclass(value):
        kind = type(value)
        fields = {field.name: saved(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"class": [kind.__module__.removeprefix(_PREFIX), kind.__name__], "fields": fields}
    if isinstance(value, np.ndarray):
        return {"array": value.ravel().tolist(), "shape": value.shape, "type": value.dtype.name}
    if isinstance(value, pl.DataFrame):
        return {"frame": {name: [str(kind), value[name].to_list()] for name, kind in value.schema.items()}}
    if isinstance(value, Mapping):
        return {"mapping": [[saved(key), saved(item)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [saved(item) for item in value]}
    return [saved(item) for item in value] if isinstance(value, list) else value


def restored(data: Any) -> Any:
    """The inverse of `saved`."""
    match data:
        case {"class": [module, name], "fields": fields}:
            kind = getattr(import_module(_PREFIX + module), name)
            if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
                raise TypeError(f"{module}.{name} is not a record")
            return kind(**{field: restored(item) for field, item in fields.items()})
        case {"array": values, "shape": shape, "type": kind}:
            return np.array(values, dtype=kind).reshape(shape)
        case {"frame": columns}:
            return pl.DataFrame(
                [pl.Series(name, row, getattr(pl, kind)) for name, (kind, row) in columns.items()]
            )
        case {"mapping": pairs}:
            return {restored(key): restored(item) for key, item in pairs}
        case {"tuple": items}:
            return tuple(map(restored, items))
        case list():
            return list(map(restored, data))
    return data
