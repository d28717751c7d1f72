"""Step records: the cache key, the lineage and the audit evidence in one."""

from __future__ import annotations

import dataclasses
import json
import platform
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import cache
from importlib import metadata
from pathlib import Path, PurePath
from typing import Any

from pydantic import BaseModel

from .database import Connection, insert, literal
from .results import Result
from .store import Stored, sha256_of, to_json

# Whatever can change a stored result. The command line only shows results.
_CODE = ("actuarial", "config", "expectations", "extracts", "flows", "reports", "tasks", "warehouse")
_LIBRARIES = (
    "graduant numpy scipy statsmodels pandas polars pyarrow duckdb great-expectations formulaic jellyfish "
    "fastexcel charset-normalizer matplotlib"
)


@dataclass(frozen=True)
class StepRecord:
    """A row of the `steps` table."""

    fingerprint: str
    step: str
    code: str
    definition: str
    outputs: str
    computed_at: str
    seconds: float


@cache
def library_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES.split():
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "not installed"
    return versions


def environment() -> list[str]:
    """From the names of the packages' folders, which is far quicker than reading their metadata."""
    folders = [found for place in reversed(sys.path) if place for found in Path(place).glob("*-*.dist-info")]
    versions = dict(folder.stem.lower().split("-", 1) for folder in folders)
    return sorted(f"{name.replace('_', '-')}=={version}" for name, version in versions.items())


@cache
def code_hash() -> str:
    """One hash of Graduant's code and of the versions of the libraries that compute with it."""
    root = Path(__file__).parents[1]
    files = {
        path.relative_to(root).as_posix(): sha256_of(path.read_bytes().replace(b"\r\n", b"\n"))
        for folder in _CODE
        for path in (root / folder).rglob("*")
        if path.suffix in (".py", ".sql", ".yaml", ".html", ".css", ".js")
    }
    return sha256_of(to_json([sorted(files.items()), library_versions()]).encode())


def define(step: str, arguments: Mapping[str, Any]) -> str:
    """The text whose SHA-256 is a step's fingerprint."""
    described = {name: describe(arguments[name]) for name in sorted(arguments)}
    return to_json({"step": step, "code": code_hash(), "arguments": described})


def describe(value: Any) -> Any:
    """An argument as JSON. Results count by content, so an unchanged output ends a chain of recomputation."""
    if isinstance(value, Result):
        return {"$result": value.hashes}
    if isinstance(value, Stored):
        return {"$file": value.sha256, "name": value.name}
    if isinstance(value, BaseModel):
        # Which keys were given can matter, as when a rule changes only some keys of a built-in one.
        return {
            "$settings": type(value).__name__,
            "given": sorted(value.model_fields_set),
            "values": {name: describe(item) for name, item in value},
        }
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: describe(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"$settings": type(value).__name__, "values": fields}
    if isinstance(value, Mapping):
        return {key if isinstance(key, str) else repr(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if value is None or isinstance(value, str | int | float | date):
        return value
    if getattr(value, "shape", None) == () and (item := getattr(value, "item", None)):
        return item()
    hint = "snapshot it with run.file" if isinstance(value, PurePath) else "return it from an earlier step"
    raise TypeError(f"A step cannot take a {type(value).__name__}; {hint}.")


def reusable(connection: Connection) -> dict[str, dict[str, str]]:
    """The outputs of every step that this code has computed before, by fingerprint."""
    rows = connection.execute(f"SELECT fingerprint, outputs FROM steps WHERE code = {literal(code_hash())}")
    return {fingerprint: json.loads(outputs) for fingerprint, outputs in rows.fetchall()}


def save(connection: Connection, records: list[StepRecord]) -> None:
    unique = {record.fingerprint: dataclasses.astuple(record) for record in records}
    insert(connection, "steps", unique.values(), if_new=True)
