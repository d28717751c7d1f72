"""A private DuckDB in which a step runs the SQL transforms on Parquet files."""

from __future__ import annotations

import glob
from pathlib import Path
from typing import Any, Self

import polars as pl

from .database import connect, literal, quoted_path

TRANSFORMS = Path(__file__).with_name("transforms")
MEGABYTES = 1500  # Beyond this, DuckDB spills to the step's folder.
_MOST_THREADS = 4  # Each needs its share of that memory.


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def parquet(path: Path) -> str:
    """SQL that reads one file, whatever characters its path holds."""
    return f"read_parquet({literal(glob.escape(str(path)))}, hive_partitioning = false)"


class Workspace:
    """One thread, so that sums and row order are the same on every machine.

    `parallel` is for work that only counts and compares, and sorts whatever it returns.
    """

    def __init__(self, folder: Path, *, parallel: bool = False, megabytes: int = MEGABYTES) -> None:
        self.folder = folder
        threads = min(pl.thread_pool_size(), _MOST_THREADS) if parallel else 1
        self.connection = connect(
            threads=str(threads), memory_limit=f"{megabytes}MB", temp_directory=str(folder / "spill")
        )
        self.run("SET enable_progress_bar = false")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.connection.close()

    def run(self, sql: str) -> None:
        self.connection.execute(sql)

    def set(self, **variables: float | list[float] | None) -> None:
        for name, value in variables.items():
            text = "NULL" if value is None else f"{literal(repr(value))}::{_sql_type(value)}"
            self.run(f"SET VARIABLE {name} = {text}")

    def transform(self, name: str, **variables: float | list[float] | None) -> None:
        self.set(**variables)
        self.run((TRANSFORMS / f"{name}.sql").read_text(encoding="utf-8"))

    def table(self, name: str, rows: pl.DataFrame) -> None:
        self.connection.register(name, rows.to_arrow())

    def columns(self, table: str) -> list[str]:
        return [row[0] for row in self.connection.execute(f"DESCRIBE {table}").fetchall()]

    def row(self, query: str) -> tuple[Any, ...]:
        return self.connection.execute(query).fetchall()[0]

    def frame(self, query: str) -> pl.DataFrame:
        return self.connection.sql(query).pl()

    def save(self, name: str, query: str) -> Path:
        target = self.folder / f"{name}.parquet"
        # Small dictionaries, since much time goes in trying one on a column of times.
        options = "FORMAT parquet, COMPRESSION lz4, DICTIONARY_SIZE_LIMIT 1000"
        self.run(f"COPY ({query}) TO {quoted_path(target)} ({options})")
        return target


def _sql_type(value: float | list[float]) -> str:
    return {bool: "BOOLEAN", int: "BIGINT", list: "DOUBLE[]"}.get(type(value), "DOUBLE")
