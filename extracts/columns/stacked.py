"""The columns of a wide table, typed as one so that they share a decimal mark."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from ...actuarial.errors import InputError
from ..files.table import TextTable
from .numbers import numbers


def stacked_numbers(
    table: TextTable,
    cells: pl.DataFrame,
    columns: Sequence[str],
    *,
    zero: Sequence[str],
    blank: Sequence[str],
    fix: str,
) -> pl.Series:
    """The value of each of the cells (row, column, text) of these columns. Text that is no number is refused."""
    name = columns[0]
    long = replace(
        table,
        frame=cells.lazy().select("row", pl.col("text").alias(name)),
        header=[name],
        columns=[name],
        stored_numbers=frozenset([name] if table.stored_numbers >= set(columns) else []),
        stored_points=frozenset([name] if table.stored_points & set(columns) else []),
        whole=table,
    )
    number = numbers(long, name, zero=zero, blank=blank)
    typed = long.frame.select(value=number.value, wrong=number.unreadable).collect()
    if (wrong := cells.filter(typed["wrong"]).sort("row", maintain_order=True)).height:
        raise InputError(
            f"{table.name}, row {wrong['row'][0]}: the column {wrong['column'][0]!r} has {wrong['text'][0][:40]!r}, "
            f"where a number is needed. Correct the cell, or {fix}."
        )
    return typed["value"]
