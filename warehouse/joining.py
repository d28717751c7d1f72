"""Run a user's query on some files, in a DuckDB that can reach nothing else."""

from __future__ import annotations

import re
from collections.abc import Mapping

import duckdb
import polars as pl

from ..actuarial.errors import InputError
from ..extracts.sources.joined_files import QueryTable
from ..extracts.sources.joined_records import Joined
from .tracing import changing_function, row_column, traced
from .workspace import Workspace, quoted

_PLAIN_TYPES = re.compile(r"U?(TINY|SMALL|BIG)INT|U?INTEGER|FLOAT|DOUBLE|VARCHAR|DATE|BOOLEAN")


def join(work: Workspace, tables: Mapping[str, QueryTable], query: str, key: str) -> Joined:
    """`key` is the study key that messages name."""
    for name, table in tables.items():
        work.table("incoming file", table.cells)
        work.run(f'CREATE TABLE {quoted(name)} AS FROM "incoming file"')
    work.connection.unregister("incoming file")
    work.run("""
        SET python_enable_replacements = false;
        SET autoload_known_extensions = false;
        SET enable_external_access = false;
        SET lock_configuration = true""")
    try:
        result = _answer(work, _one_select(work, query, key))
    except duckdb.Error as error:
        raise InputError(f"{key}: {_why_failed(error, tables, query)}") from None
    if result.is_empty():
        raise InputError(
            f"{key}: the query gives no rows. Check its conditions, and that the files' keys match."
        )
    target = work.folder / "joined.parquet"
    followed = _followed(work, tables, query, result)
    if followed is None:
        result.sort(pl.all()).write_parquet(target)
        return Joined(target, pl.DataFrame(), [])
    result, rows, origins = followed
    result.write_parquet(target)
    return Joined(target, rows, origins)


def _one_select(work: Workspace, query: str, key: str) -> str:
    statements = work.connection.extract_statements(query)
    # DuckDB makes a type of its own before it runs a PIVOT.
    kinds = [statement.type for statement in statements if statement.query.strip()]
    if kinds not in ([duckdb.StatementType.SELECT], []) or not statements:
        raise InputError(f"{key}: this must be one SELECT, which only reads the files.")
    if function := changing_function(query):
        raise InputError(
            f"{key}: {function} would give other records on another day, so the run could not be repeated. "
            "Write the value itself."
        )
    return query


def _answer(work: Workspace, query: str) -> pl.DataFrame:
    """Types that a file could not have held come as numbers or as text."""
    answer = work.connection.sql(query)
    values = []
    for place, (name, kind) in enumerate(zip(answer.columns, map(str, answer.types), strict=True), 1):
        wanted = "DOUBLE" if kind.startswith(("DECIMAL", "HUGEINT")) else "VARCHAR"
        value = f"#{place}" if _PLAIN_TYPES.fullmatch(kind) else f"CAST(#{place} AS {wanted})"
        values.append(f"{value} AS {quoted(name)}")
    return answer.project(", ".join(values)).pl()


def _followed(
    work: Workspace, tables: Mapping[str, QueryTable], query: str, result: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame, list[set[str]]] | None:
    """The same result with its rows in the files, if the traced query gives exactly what the user's own gave."""
    rewritten = traced(query, {name: table.cells.columns for name, table in tables.items()})
    if rewritten is None:
        return None
    try:
        wide = _answer(work, rewritten.query)
    except duckdb.Error:
        return None
    row_columns = [row_column(name) for name in tables]
    if wide.columns[result.width :] != row_columns:
        return None
    wide = wide.sort(pl.col(row_columns).abs(), nulls_last=True, maintain_order=True)
    same = wide.drop(row_columns)
    same.columns = result.columns
    if not same.hash_rows().sort().equals(result.hash_rows().sort()):
        return None
    rows = {}
    for name, table in tables.items():
        place = wide[row_column(name)]
        rows[name] = table.row_numbers.gather(place.abs() - 1) * place.sign()
    return same, pl.DataFrame(rows), rewritten.origins


def _why_failed(error: duckdb.Error, tables: Mapping[str, QueryTable], query: str) -> str:
    names = ", ".join(tables)
    if isinstance(error, duckdb.PermissionException):
        return f"the query may read only the tables {names}. List any other file under `files`."
    if isinstance(error, duckdb.ParserException | duckdb.BinderException | duckdb.CatalogException):
        cause = " ".join(str(error).split("\n\n")[0].split("Candidate functions")[0].split())
    else:
        # An error in running the query quotes the cell that caused it, which may be personal.
        cause = f"{str(error).partition(':')[0]}: a value does not suit what the query does with it."
    advice = [
        f"{table.table.name}, row {row} has an unreadable cell in {column!r}, so that column is text."
        for table in tables.values()
        for column, row in table.left_as_text.items()
        if column.casefold() in query.casefold()
    ]
    fix = "Correct the cell, or list it under `format.missing`." if advice else f"The tables are {names}."
    return " ".join([f"the query failed. {cause}", *advice, fix])
