"""A user's query, which can change nothing and reach no file."""

from __future__ import annotations

import duckdb
import polars as pl

from ..actuarial.errors import InputError
from .home import Home


def select(home: Home, query: str, *, as_text: bool = False) -> pl.DataFrame:
    """With `as_text`, lists and other values that CSV cannot hold come as text."""
    with home.read(enable_external_access="false", lock_configuration="true") as connection:
        try:
            statements = connection.extract_statements(query)
            if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
                raise InputError("`graduant sql` is read-only, and takes one query. Write a SELECT.")
            answer = connection.sql(query)
            plain = ("INT", "DOUBLE", "FLOAT", "DECIMAL", "BOOLEAN", "VARCHAR", "DATE")
            kinds = [str(kind) for kind in answer.types]
            awkward = [
                kind == "INTERVAL"
                or (as_text and ("[" in kind or "STRUCT" in kind or not any(p in kind for p in plain)))
                for kind in kinds
            ]
            values = [f"CAST(#{i} AS VARCHAR)" if cast else f"#{i}" for i, cast in enumerate(awkward, 1)]
            names = ['"' + name.replace('"', '""') + '"' for name in answer.columns]
            return answer.project(", ".join(f"{v} AS {n}" for v, n in zip(values, names, strict=True))).pl()
        except duckdb.Error as error:
            cause = " ".join(str(error).split("\n\n")[0].split())
            raise InputError(
                f"The query failed. {cause} `SHOW TABLES` and `DESCRIBE NAME` say what there is."
            ) from None
