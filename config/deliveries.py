"""Individual records that do not come as one table: snapshots with their exits, and files joined by a query."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator

from .base import Settings
from .dates import Day
from .files import FileFormat, entry_form
from .remote import Location


def _with_path(value: Any) -> Any:
    """A bare location stands for a block that holds only its `path`."""
    return {"path": value} if entry_form(value) == "Located" and not isinstance(value, Settings) else value


class _OwnFormat(Settings):
    path: Location
    """The file, or a pattern, address or query."""
    format: FileFormat = FileFormat()
    """How it was saved, where that differs from the source's `format`."""

    def format_over(self, shared: FileFormat) -> FileFormat:
        return shared.model_copy(
            update={key: getattr(self.format, key) for key in self.format.model_fields_set}
        )


class Snapshot(_OwnFormat):
    """One in-force file."""

    date: Day | None = None
    """The day at whose end its lives were in force; by default as the source's `extract_date` says."""


class Exits(_OwnFormat):
    """The deaths and other exits between snapshots, one a row."""

    columns: dict[str, str] = {}
    """The header of each field or factor, where it differs from the snapshots'."""
    entrants: Literal["from_entry", "from_snapshot"] | None = None
    """When lives that join between snapshots are first observed. By default from their entry date if this file
    has all their fields, and else from their first snapshot."""
    unknown_ids: Literal["refuse", "leave_out"] = "refuse"
    """What to do with the exit of an id that is in no snapshot, and cannot be shown to have joined since the last."""


class JoinedFile(_OwnFormat):
    """One table of a join."""


class Join(Settings):
    """Several files, joined into one row a record."""

    files: Annotated[dict[str, Annotated[JoinedFile, BeforeValidator(_with_path)]], Field(min_length=1)]
    """Each file under the name that the query calls it by: a location, or `{path, format}`."""
    query: Annotated[str, Field(pattern=r"\S")]
    """One SELECT in DuckDB's SQL. It runs on the stored copies of the files, and can reach nothing else."""

    @field_validator("files")
    @classmethod
    def _plain_names(cls, files: dict[str, JoinedFile]) -> dict[str, JoinedFile]:
        names = [name.casefold() for name in files]
        if len(set(names)) < len(names) or not all(name.isidentifier() for name in names):
            raise ValueError("name each file differently, in letters, digits and underscores")
        return files


def _path_form(value: Any) -> str:
    joins = isinstance(value, Join) or (isinstance(value, dict) and "files" in value)
    return "Joined" if joins else "Located"


def _snapshots_form(value: Any) -> str:
    return "Listed" if isinstance(value, list) else "Located"


RecordsPath = Annotated[
    Annotated[Location, Tag("Located")] | Annotated[Join, Tag("Joined")], Discriminator(_path_form)
]
Snapshots = Annotated[
    Annotated[Location, Tag("Located")]
    | Annotated[list[Annotated[Snapshot, BeforeValidator(_with_path)]], Field(min_length=1), Tag("Listed")],
    Discriminator(_snapshots_form),
]
ExitsEntry = Annotated[Exits, BeforeValidator(_with_path)]
