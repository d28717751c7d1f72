"""DuckDB connections and the numbered migrations of the warehouse."""

from __future__ import annotations

import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import duckdb

from ..actuarial.errors import InputError

Connection = duckdb.DuckDBPyConnection
MIGRATIONS = Path(__file__).with_name("migrations")


def connect(path: Path | None = None, *, read_only: bool = False, **options: str) -> Connection:
    """The warehouse at `path`, or a private in-memory database for a transform."""
    config = {"autoinstall_known_extensions": "false", "storage_compatibility_version": "v1.4.0", **options}
    try:
        return duckdb.connect(path or ":memory:", read_only=read_only, config={**config})
    except duckdb.Error as error:
        raise InputError(_why_not_open(path, str(error))) from None


@cache
def _engine() -> Connection:
    return connect()


@contextmanager
def attached(path: Path) -> Iterator[Connection]:
    """The warehouse, to be read. Attaching it takes a tenth of the time of starting an engine for it."""
    name, file = f"warehouse_{uuid.uuid4().hex}", str(path).replace("'", "''")
    with _engine().cursor() as connection:
        try:
            connection.execute(f"ATTACH '{file}' AS {name} (TYPE duckdb, READ_ONLY); USE {name}")
        except duckdb.Error as error:
            raise InputError(_why_not_open(path, str(error))) from None
        try:
            yield connection
        finally:
            connection.execute(f"USE memory; DETACH {name}")


def _why_not_open(path: Path | None, detail: str) -> str:
    cause = detail.replace(str(path), "").lower()
    if re.search(r"\block\b|another process|already (open|attached)|same database file", cause):
        return (
            f"{path} is held open by another program, such as a DuckDB shell or a notebook. "
            "Close it there and try again; `graduant sql` reads without holding it."
        )
    return f"{path} cannot be opened: {detail.splitlines()[0]} Upgrade Graduant, or restore the file from a backup."


def pending_migrations(connection: Connection, path: Path) -> list[Path]:
    """The migrations still to apply. A warehouse that has more than this version knows is refused."""
    known = sorted(MIGRATIONS.glob("*.sql"))
    try:
        applied = connection.execute("SELECT max(version) FROM schema_migrations").fetchall()[0][0]
    except duckdb.CatalogException:
        raise InputError(f"{path} is not a Graduant warehouse. Choose another folder with --home.") from None
    if applied > len(known):
        raise InputError(
            f"{path} was written by a newer version of Graduant (storage format {applied}; this version reads "
            f"up to {len(known)}). It was left untouched. Upgrade Graduant."
        )
    return known[applied:]


def migrate(connection: Connection, migrations: list[Path]) -> None:
    """Apply migrations in one transaction, so that a warehouse is never between two formats."""
    connection.begin()
    for migration in migrations:
        connection.execute(migration.read_text(encoding="utf-8"))
        number, name = migration.stem.split("_", 1)
        insert(connection, "schema_migrations", [(int(number), name)])
    connection.commit()


def literal(value: str | float) -> str:
    """A value as SQL, for statements that take no parameters and for many rows in one statement."""
    if not isinstance(value, str):
        return repr(value)
    # Hexadecimal digits cannot end the string, whatever the text holds.
    return f"decode(unhex('{value.encode().hex()}'))"


def insert(
    connection: Connection, table: str, rows: Iterable[tuple[str | float, ...]], *, if_new: bool = False
) -> None:
    """Insert rows; with `if_new`, a row whose key is taken is left out."""
    if values := ", ".join(f"({', '.join(map(literal, row))})" for row in rows):
        connection.execute(f"INSERT {'OR IGNORE' if if_new else ''} INTO {table} VALUES {values}")
