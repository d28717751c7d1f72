"""Copy stored Parquet results into the warehouse's tables, where SQL can reach them."""

from __future__ import annotations

from .database import Connection, literal
from .store import Stored

TABLES = (
    "counts",
    "exposure",
    "quarantine",
    "quality",
    "models",
    "coefficients",
    "table",
    "capital",
    "scenarios",
)


def _rows(connection: Connection, table: str, stored: Stored) -> str:
    """A query for the result in the table's shape: other columns are left out, and absent ones are null."""
    rows = stored.frame().to_arrow()
    connection.register("incoming", rows)
    columns = connection.execute(f'DESCRIBE loaded."{table}"').fetchall()[1:]
    values = [
        f'CAST("{name}" AS {kind})' if name in rows.column_names else "NULL" for name, kind, *_ in columns
    ]
    return f"SELECT {literal(stored.sha256)}, {', '.join(values)} FROM incoming"


def _held(table: str, stored: Stored) -> str:
    return f'SELECT * FROM loaded."{table}" WHERE result = {literal(stored.sha256)}'


def load(connection: Connection, table: str, stored: Stored) -> None:
    if not connection.execute(f"{_held(table, stored)} LIMIT 1").fetchall():
        connection.execute(f'INSERT INTO loaded."{table}" {_rows(connection, table, stored)}')


def matches(connection: Connection, table: str, stored: Stored) -> bool:
    """Whether the table holds exactly the rows of the stored file."""
    rows = _rows(connection, table, stored)
    held = _held(table, stored)
    return not connection.execute(
        f"({rows} EXCEPT ALL {held}) UNION ALL ({held} EXCEPT ALL {rows}) LIMIT 1"
    ).fetchall()
