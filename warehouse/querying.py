"""A user's query, which can change nothing and reach no file."""

from __future__ import annotations

import duckdb
import polars as pl

from ..actuarial.errors import InputError
from .database import Connection, is_damage
from .home import Home
from .workspace import quoted

_PLAIN = ("INT", "DOUBLE", "FLOAT", "DECIMAL", "BOOLEAN", "VARCHAR", "DATE")


def select(home: Home, query: str, *, as_text: bool = False) -> pl.DataFrame:
    """With `as_text`, lists and other values that CSV cannot hold come as text."""
    with home.snapshot(enable_external_access="false", lock_configuration="true") as connection:
        try:
            return _answer(connection, query, as_text)
        except duckdb.Error as error:
            if is_damage(error):
                raise
            cause = " ".join(str(error).split("\n\n")[0].split())
            raise InputError(
                f"The query failed. {cause} `SHOW TABLES` and `DESCRIBE NAME` say what there is."
            ) from None


def _answer(connection: Connection, query: str, as_text: bool) -> pl.DataFrame:
    statements = connection.extract_statements(query)
    if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
        raise InputError("`graduant sql` is read-only, and takes one query. Write a SELECT.")
    answer = connection.sql(query)
    columns = []
    for place, (name, kind) in enumerate(zip(answer.columns, map(str, answer.types), strict=True), 1):
        needs_text = kind == "INTERVAL" or (as_text and not _fits_csv(kind))
        value = f"CAST(#{place} AS VARCHAR)" if needs_text else f"#{place}"
        columns.append(f"{value} AS {quoted(name)}")
    return answer.project(", ".join(columns)).pl()


def _fits_csv(kind: str) -> bool:
    return "[" not in kind and "STRUCT" not in kind and any(plain in kind for plain in _PLAIN)
