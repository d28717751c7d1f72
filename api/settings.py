"""Python values as a study's settings."""

from __future__ import annotations

import datetime as dt
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..actuarial.errors import InputError

PathLike = str | os.PathLike[str]


def plain(value: Any) -> Any:
    """As a study file would give it: dates and paths are text, and sequences are lists."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(plain(key)): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, dt.date):
        return value.isoformat()[:10]
    if isinstance(value, os.PathLike):
        return os.fspath(value).replace(os.sep, "/")
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"A setting cannot be a {type(value).__name__}. Give a number, text, a list or a dict.")


def assignments(changes: Mapping[str, Any]) -> list[str]:
    """As `--set` takes them. JSON is YAML."""
    if not isinstance(changes, Mapping):
        raise InputError('`set` takes a dict of dotted keys, as in {"solvency.interest": 0.02}.')
    return [f"{key}={json.dumps(plain(value), ensure_ascii=False)}" for key, value in changes.items()]
