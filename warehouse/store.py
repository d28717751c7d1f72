"""Files kept under the SHA-256 of their bytes: raw inputs, and the results of steps."""

from __future__ import annotations

import hashlib
import json
import shutil
import uuid
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any, Generic

import polars as pl
from typing_extensions import TypeVar

from ..actuarial.errors import GateError
from .disk import flush_to_disk, move, narrow_to_folder

Content = TypeVar("Content", covariant=True, default=Any)


def sha256_of(content: Path | bytes) -> str:
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    with content.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def to_json(value: Any, *, indent: int | None = None) -> str:
    """JSON that also takes dates and NumPy values. Keys keep their order, which can carry meaning."""

    def plain(item: Any) -> Any:
        if isinstance(item, date):
            return item.isoformat()
        if hasattr(item, "tolist"):
            return item.tolist()
        raise TypeError(f"{type(item).__name__} cannot be stored as JSON")

    return json.dumps(value, default=plain, indent=indent, separators=None if indent else (",", ":"))


@dataclass(frozen=True)
class Stored(Generic[Content]):
    """A reference to a stored file. `name` is the user's name for an input, or a step's name for an output."""

    name: str
    sha256: str
    location: Path

    @cached_property
    def path(self) -> Path:
        """The file, once it is known to hold the bytes that were stored."""
        if not self.location.is_file():
            raise GateError(
                f"The stored copy of {self.name} is missing: {self.location}. Restore it from a backup."
            )
        if sha256_of(self.location) != self.sha256:
            raise GateError(
                f"The stored copy of {self.name} has been altered: {self.location}. Run `graduant audit verify`; "
                "then restore the file from a backup, or move it away so that the next run makes it again."
            )
        return self.location

    def frame(self: Stored[pl.DataFrame]) -> pl.DataFrame:
        return self.scan().collect()

    def scan(self: Stored[pl.DataFrame]) -> pl.LazyFrame:
        return pl.scan_parquet(self.path, glob=False, hive_partitioning=False)

    def json(self) -> Content:
        return json.loads(self.path.read_bytes())


class Store:
    """A folder of files named by their hashes. A file appears in it whole or not at all."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def get(self, name: str, sha256: str) -> Stored:
        return Stored(name, sha256, self.folder / sha256[:2] / sha256)

    def copy_in(self, name: str, source: Path, scratch: Path) -> Stored:
        known = self.get(name, sha256_of(source))
        if known.location.is_file():
            return known
        # The copy is hashed again, since the source may change while it is read.
        return self.move_in(name, Path(shutil.copyfile(source, scratch / uuid.uuid4().hex)))

    def move_in(self, name: str, source: Path) -> Stored:
        stored = self.get(name, sha256_of(source))
        if stored.location.is_file():
            source.unlink()
        else:
            flush_to_disk(source)
            narrow_to_folder(source, self.folder)
            move(source, stored.location)
        return stored

    def put(self, name: str, value: Any, scratch: Path) -> Stored:
        """Store a frame as Parquet, bytes or a file as they are, and anything else as JSON."""
        if isinstance(value, Stored):
            return self.copy_in(name, value.path, scratch)
        if isinstance(value, Path):
            return self.move_in(name, value)
        draft = scratch / uuid.uuid4().hex
        if hasattr(value, "write_parquet"):
            # One chunk, so that equal frames give equal bytes however they were built.
            value.rechunk().write_parquet(draft)
        else:
            draft.write_bytes(value if isinstance(value, bytes) else to_json(value).encode())
        return self.move_in(name, draft)
