"""DuckDB connections and the numbered migrations of the warehouse."""

from __future__ import annotations

import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import duckdb

from ..actuarial.errors import GateError, GraduantError, InputError

Connection = duckdb.DuckDBPyConnection
MIGRATIONS = Path(__file__).with_name("migrations")
# Windows says in the user's own language that a file ends early, so DuckDB's name for the call is looked for.
_DAMAGE = re.compile(
    r"corrupt|could not read (enough|all) bytes|error in ReadFile|not a valid duckdb|serialization error",
    re.IGNORECASE,
)


def connect(path: Path | None = None, *, read_only: bool = False, **options: str) -> Connection:
    """The warehouse at `path`, or a private in-memory database for a transform."""
    config = {"autoinstall_known_extensions": "false", "storage_compatibility_version": "v1.4.0", **options}
    try:
        return duckdb.connect(path or ":memory:", read_only=read_only, config={**config})
    except duckdb.Error as error:
        raise _why_not_open(path, str(error)) from None


@cache
def _engine() -> Connection:
    return connect()


@contextmanager
def attached(path: Path) -> Iterator[Connection]:
    """The warehouse, to be read. Attaching it takes a tenth of the time of starting an engine for it."""
    name = f"warehouse_{uuid.uuid4().hex}"
    with _engine().cursor() as connection:
        try:
            connection.execute(f"ATTACH {quoted_path(path)} AS {name} (TYPE duckdb, READ_ONLY); USE {name}")
        except duckdb.Error as error:
            raise _why_not_open(path, str(error)) from None
        try:
            yield connection
        finally:
            connection.execute(f"USE memory; DETACH {name}")


def quoted_path(path: Path) -> str:
    """For ATTACH, which takes no expression."""
    return "'" + str(path).replace("'", "''") + "'"


def write_ahead_log(path: Path) -> Path:
    return path.with_name(f"{path.name}.wal")


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """DuckDB reads a block only when a query needs it, so damage can show long after the file is opened."""
    try:
        yield
    except duckdb.Error as error:
        if is_damage(error):
            raise _damaged(path) from None
        raise


def is_damage(error: duckdb.Error) -> bool:
    return bool(_DAMAGE.search(re.sub(r'".*"', "", str(error).partition("\n")[0])))


def _damaged(path: Path) -> GateError:
    return GateError(
        f"{path} is cut short or damaged. Keep a copy of the home as it is, and restore the whole home from a "
        "backup into an empty folder. Then run `graduant audit verify --home FOLDER`."
    )


def _why_not_open(path: Path | None, detail: str) -> GraduantError:
    cause = detail.replace(str(path), "").lower()
    if re.search(r"\block\b|another process|already (open|attached)|same database file", cause):
        return InputError(
            f"{path} is held open by another program, such as a DuckDB shell or a notebook. "
            "Close it there and try again; `graduant sql` reads without holding it."
        )
    if "version number" in cause:
        return InputError(f"{path} was written by a newer version of DuckDB. Upgrade Graduant.")
    if path is None or re.search(r"cannot open file|no space left|too large|quota|out of memory", cause):
        return InputError(
            f"{path} cannot be opened: {detail.splitlines()[0]} Check its permissions, and the free space."
        )
    if re.search(r"\bwal\b", cause) and write_ahead_log(path).exists():
        return GateError(
            f"{write_ahead_log(path)} does not fit {path.name}. If that file was restored from a backup, this "
            "write-ahead log was left by the one that it replaced: move it out of the home, and run "
            "`graduant audit verify`. Otherwise restore the whole home from a backup into an empty folder."
        )
    return _damaged(path)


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
