"""The result of a join as individual records, each of which leads back to its rows in the files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import TypedDict

import polars as pl

from ...actuarial.errors import InputError
from ...config.files import FileFormat
from ...config.lives import LivesSource
from ..files.table import TextTable
from ..files.tabular import read_table
from .joined_files import QueryTable
from .lives import typed_records

JOINED_WITH = "joined with"
"""The column that names a record's rows in the files other than its own."""
_RESULT = "the query's result"
_CONTAINER_KEYS = dict.fromkeys(["encoding", "delimiter", "sheet", "header_row"])


@dataclass(frozen=True)
class Joined:
    """The result of a query, in the order of the files' rows.

    `rows` has a column for each table: the row of its file that went into each row of `path`, or null. It is
    negative where a sum counted a row of that file more than once. `origins` has the tables from which each
    column of the result is made, in order. Both are empty if the query's form cannot be followed.
    """

    path: Path
    rows: pl.DataFrame
    origins: list[set[str]]


class JoinedTable(TypedDict):
    """`used` is null if that cannot be told. `gives_records` marks the files whose rows are the benefits."""

    table: str
    file: str
    rows: int
    used: int | None
    gives_records: bool


class JoinSummary(TypedDict):
    """`shared_amounts` counts the records that take their amount from the same row as another of their id."""

    query: str
    tables: list[JoinedTable]
    traced: bool
    shared_amounts: int
    notes: list[str]


def joined_records(
    joined: Joined,
    tables: Mapping[str, QueryTable],
    source: LivesSource,
    query: str,
    extract_date: date | None,
) -> tuple[pl.LazyFrame, JoinSummary]:
    result = read_table(joined.path, _RESULT, _as_stored(source.format), expect=list(source.headers.values()))
    origins = dict(zip(result.columns, joined.origins, strict=False))

    def tables_of(*fields: str) -> list[str]:
        headers = [source.headers[field] for field in fields if field in source.headers]
        found = [sorted(origins.get(result.column(header), ())) for header in headers]
        return list(dict.fromkeys(name for names in found for name in names))

    def seen_from_its_file(field: str) -> TextTable:
        """A question about a column is asked of the file that it comes from."""
        if len(names := tables_of(field)) != 1:
            return result
        file = tables[names[0]].table
        frame = result.frame.with_columns(joined.rows[names[0]].abs().alias("row"))
        return replace(result, name=file.name, frame=frame, options=_as_stored(file.options))

    records = typed_records(result, source, source.headers, extract_date, seen_from_its_file).collect()
    files = {name: table.table.name for name, table in tables.items()}
    # These fields make a row one benefit, which no join may use twice.
    benefits = tables_of("amount", "entry_date", "entry_age", "product")
    shared_amounts = 0
    if benefits:
        _refuse_summed_twice(joined.rows, files, tables_of("amount"))
        _refuse_multiplied(joined.rows, files, benefits, records)
        shared_amounts = _shared_amounts(joined.rows, tables_of("amount"), records)
        records = records.with_columns(_places(joined.rows, files, benefits))
    own_files = set(records["file"].unique())
    summary: JoinSummary = {
        "query": query,
        "tables": [
            {
                "table": name,
                "file": files[name],
                "rows": table.cells.height,
                "used": joined.rows[name].abs().drop_nulls().n_unique() if joined.origins else None,
                "gives_records": files[name] in own_files,
            }
            for name, table in tables.items()
        ],
        "traced": bool(benefits),
        "shared_amounts": shared_amounts,
        "notes": result.notes,
    }
    return records.lazy(), summary


def _as_stored(saved: FileFormat) -> FileFormat:
    """What is left of a format once the file's cells are in the result."""
    return saved.model_copy(update=_CONTAINER_KEYS)


def _used_once(table: str) -> pl.Expr:
    return pl.col(table).is_not_null() & pl.col(table).abs().is_unique()


def _refuse_summed_twice(rows: pl.DataFrame, files: dict[str, str], amounts: list[str]) -> None:
    counted_again = rows.filter(
        pl.all_horizontal(pl.lit(bool(amounts)), *(pl.col(name) < 0 for name in amounts))
    )
    if counted_again.height:
        raise InputError(
            f"{files[amounts[0]]}, row {-counted_again[amounts[0]][0]}: the query's join multiplies rows before it "
            f"sums them, so an amount is counted more than once, in {counted_again.height:,} records. Sum this "
            "file in a subquery of its own, and join that."
        )


def _refuse_multiplied(
    rows: pl.DataFrame, files: dict[str, str], benefits: list[str], records: pl.DataFrame
) -> None:
    """A person may hold several benefits, and many benefits may share a plan. But each has a row to itself."""
    own_row = pl.any_horizontal(_used_once(name) for name in benefits)
    copies = (
        rows.select(pl.all().abs(), ~own_row.alias("is a copy")).with_row_index("place").filter("is a copy")
    )
    if "exit_date" in records and "entry_date" in records:
        # One benefit may be cut into spells that follow each other.
        spells = records[copies["place"]].select(began="entry_date", ended="exit_date")
        copies = copies.hstack(spells.rename(lambda name: f"spell {name}")).sort(
            "spell began", maintain_order=True
        )
        follows = (pl.col("spell began").shift(-1) >= pl.col("spell ended")).fill_null(False)
        overlaps = (follows.sum() < pl.len() - 1).over(benefits)
    else:
        overlaps = pl.len().over(benefits) > 1
    # Rows of two files that each pair with several of the other's are multiplied, though no pair is repeated.
    alone = pl.len().over(benefits) == 1
    copies = copies.filter(overlaps | alone, pl.any_horizontal(pl.col(benefits).is_not_null())).sort("place")
    if copies.is_empty():
        return
    name = next(name for name in benefits if copies[name][0] is not None)
    row = copies[name][0]
    together = rows.select(pl.all().abs()).filter(pl.col(name) == row)
    matches = [
        f"rows {' and '.join(map(str, together[other].drop_nulls().unique().sort().head(2)))} of {files[other]}"
        for other in files
        if together[other].drop_nulls().n_unique() > 1
    ]
    because = f", as it matches {' and '.join(matches)}" if matches else ""
    raise InputError(
        f"{files[name]}, row {row}: the query's join multiplies rows. This one makes {together.height:,} records"
        f"{because}; {copies.height:,} records are affected. Narrow the join's condition so that each benefit "
        "matches one row, or remove the repeated rows."
    )


def _shared_amounts(rows: pl.DataFrame, amounts: list[str], records: pl.DataFrame) -> int:
    if not amounts or "id" not in records:
        return 0
    uses = rows.select(amounts).with_columns(records["id"].alias("the id")).drop_nulls()
    return uses.height - uses.n_unique()


def _places(rows: pl.DataFrame, files: dict[str, str], benefits: list[str]) -> pl.DataFrame:
    """A record stands on the row that it has to itself, and names its rows in the other files."""
    candidates = [pl.when(_used_once(name)).then(pl.lit(name)) for name in benefits]
    candidates += [pl.when(pl.col(name).is_not_null()).then(pl.lit(name)) for name in (*benefits, *files)]
    placed = rows.select(pl.all().abs(), pl.coalesce(candidates).alias("own table"))
    own = pl.col("own table")
    others = [
        pl.when(own != name).then(pl.concat_str(pl.lit(f"{file} row "), pl.col(name)))
        for name, file in files.items()
    ]
    return placed.select(
        own.replace_strict(files, default=_RESULT).fill_null(_RESULT).alias("file"),
        pl.coalesce(
            *(pl.when(own == name).then(pl.col(name)) for name in files), pl.int_range(1, pl.len() + 1)
        ).alias("row"),
        pl.concat_str(others, separator=" and ", ignore_nulls=True).alias(JOINED_WITH),
    )
