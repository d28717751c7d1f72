"""The one way in for tables: delimited text, workbooks, Parquet and cubes, as columns of text."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import date
from pathlib import Path

import polars as pl

from ...actuarial.errors import InputError
from ...config.files import FileFormat
from ..questions import read_each
from . import limits
from .cubes import Cube, long_columns
from .decoding import Kind, file_kind
from .delimited import read_delimited
from .jsonstat import is_json, read_jsonstat
from .layout import (
    HEAD_ROWS,
    PADDING,
    Cells,
    Grid,
    HeaderSearch,
    filled,
    fold,
    footer_start,
    no_such_column,
    places,
    row_of_units,
)
from .pcaxis import is_pcaxis, read_pcaxis
from .publishers import in_plain_terms
from .table import TextTable, distinct_names
from .workbooks import read_sheet

_UNUSED = {
    "text": ("sheet",),
    "workbook": ("encoding", "delimiter"),
    "PC-Axis or JSON-stat": ("delimiter", "sheet", "header_row"),
    "parquet": ("encoding", "delimiter", "sheet", "header_row"),
}


def read_table(
    path: Path,
    name: str,
    options: FileFormat | None = None,
    expect: Sequence[str] = (),
    is_header: Callable[[Cells], bool] | None = None,
) -> TextTable:
    """Read a file that messages call `name`.

    The header is the first row that holds every name in `expect` and passes `is_header`. A missing
    expected name is refused; if no row passes `is_header`, the likeliest row is taken.
    """
    options = options or FileFormat()
    kind = file_kind(path, name)
    if kind == "xml":
        raise InputError(f"{name}: this is XML, where a table of rows is needed. Save it as CSV or .xlsx.")
    read_cube = _cube_reader(path, name) if kind == "text" else None
    form = "PC-Axis or JSON-stat" if read_cube else kind
    for setting in _UNUSED[form]:
        if getattr(options, setting) is not None:
            raise InputError(f"{name}: `format.{setting}` does not apply to a {form} file. Remove it.")
    if read_cube:
        table = _cube(read_cube(path, name, options.encoding), name, options)
    elif kind == "parquet":
        table = _parquet(path, name, options)
    else:
        reader = read_sheet if kind == "workbook" else read_delimited
        grid = reader(path, name, options, HeaderSearch(options.header_row, expect, is_header))
        if grid.from_1904 and options.date_origin is None:
            options = options.model_copy(update={"date_origin": date(1904, 1, 1)})
        _require(name, grid.top[-1], expect)
        table = _records(grid, name, options, kind)
    table = in_plain_terms(table) if table.header else table
    _require(name, table.header, [wanted for wanted in expect if not table.has(wanted)])
    read_each(table.column, expect)
    if options.missing:
        text = pl.exclude("row")
        blanks = [fold(value) for value in options.missing]
        bare = text.str.to_lowercase().str.replace(r" 00:00:00(\.0+)?$", "")
        table.frame = table.frame.with_columns(pl.when(~bare.is_in(blanks)).then(text))
    if table.frame.select("row").head(1).collect().is_empty():
        raise InputError(f"{name}: has a header but no records. Export the file again.")
    return table


def _cube_reader(path: Path, name: str) -> Callable[[Path, str, str | None], Cube] | None:
    return read_pcaxis if is_pcaxis(path, name) else read_jsonstat if is_json(path, name) else None


def _cube(cube: Cube, name: str, options: FileFormat) -> TextTable:
    columns = long_columns(name, cube)
    header = [column.header.strip(PADDING) for column in columns]
    names = distinct_names(header)
    cells = pl.DataFrame({own: column.cells for own, column in zip(names, columns, strict=True)})
    return TextTable(
        name=name,
        frame=cells.with_row_index("row", 1).with_columns(pl.col("row").cast(pl.Int64)).lazy(),
        header=header,
        columns=names,
        options=options.model_copy(update={"decimal": "."}),
        kind="text",
        notes=[*cube.notes],
        about=[cube.title],
        label_columns={names[at]: names[at + 1] for at, column in enumerate(columns) if column.codes_next},
    )


def _without_footer(grid: Grid, name: str) -> tuple[pl.LazyFrame, bool]:
    """The records, and whether a footer followed them. Ragged rows are refused."""
    header = grid.top[-1]
    body = grid.body
    tail = body.tail(limits.FOOTER_ROWS).collect()
    last = tail["row"][-1] if tail.height else 0
    if (footer := footer_start(tail, len(filled(header)))) is not None:
        body = body.filter(pl.col("row") < footer)
        rows = f"Row {last} was" if footer == last else f"Rows {footer}-{last} were"
        grid.notes.append(f"{rows} left out as a footer of notes or totals.")
    overlong, short = (
        [row for row in rows if footer is None or row < footer] for rows in (grid.overlong, grid.short)
    )
    if overlong:
        raise InputError(
            f"{name}, row {overlong[0]}: has more cells than the {len(header)} of the header in row "
            f"{len(grid.top)}. Put quotes round any cell that holds {grid.delimiter!r}, or set "
            "`format.delimiter` or `format.header_row`."
        )
    if short == [last] and grid.ends_mid_line:
        raise InputError(
            f"{name}, row {last}: the file ends in the middle of a row. Copy or export it again."
        )
    if short:
        grid.notes.append(
            f"{len(short):,} rows (first: row {short[0]}) end early; their last cells count as blank."
        )
    return body, footer is not None


def _under_header(body: pl.LazyFrame, notes: list[str]) -> tuple[pl.LazyFrame, dict[int, str]]:
    """The records without an underline or a row of units at their head; and the units, by place."""
    head = body.head(HEAD_ROWS).collect()
    if head.height and all(re.fullmatch("[-=+]+", cell) for cell in filled(head.drop("row").row(0))):
        body = body.filter(pl.col("row") > head["row"][0])  # database consoles underline the header
        head = head.slice(1)
    if units := row_of_units(head.drop("row")):
        body = body.filter(pl.col("row") > head["row"][0])
        notes.append(f"Row {head['row'][0]} was read as the units of the columns.")
    return body, units


def _without_repeats(body: pl.LazyFrame, header: Cells, notes: list[str]) -> tuple[pl.LazyFrame, list[int]]:
    """The records without repeats of the header; and the places of the columns that have a name or a cell."""
    named = [place for place, cell in enumerate(header) if cell]
    is_repeat = pl.all_horizontal(pl.col(str(place)).eq_missing(header[place]) for place in named[:3])
    unnamed = [pl.col(str(place)).count() for place, cell in enumerate(header) if not cell]
    found = body.select(*unnamed, repeats=is_repeat.sum()).collect(engine="streaming").row(0, named=True)
    if found["repeats"]:
        body = body.filter(~is_repeat)
        notes.append(f"{found['repeats']:,} repeats of the header were left out.")
    return body, [place for place, cell in enumerate(header) if cell or found[str(place)]]


def _require(name: str, header: Cells, expect: Sequence[str]) -> None:
    if missing := [wanted for wanted in dict.fromkeys(expect) if not places(header, wanted)]:
        raise no_such_column(name, header, *missing)


def _records(grid: Grid, name: str, options: FileFormat, kind: Kind) -> TextTable:
    """Cut off the footer, a row of units, repeats of the header and empty unnamed columns."""
    header = grid.top[-1]
    notes = grid.notes
    body, has_footer = _without_footer(grid, name)
    body, units = _under_header(body, notes)
    body, kept = _without_repeats(body, header, notes)
    names = distinct_names(header)
    # With spaces between cells, the words of a title do not line up with the columns.
    above = [
        row if grid.delimiter == " " else [row[place] if place < len(row) else "" for place in kept]
        for row in grid.top[:-1]
    ]
    return TextTable(
        name=name,
        frame=body.select("row", *(pl.col(str(place)).alias(names[place]) for place in kept)),
        header=[header[place] for place in kept],
        columns=[names[place] for place in kept],
        options=options,
        kind=kind,
        above=above,
        notes=notes,
        delimiter=grid.delimiter,
        sheet=grid.sheet,
        stored_points=frozenset(names[place] for place in kept if place in grid.stored_points),
        ends_mid_line=grid.ends_mid_line and not has_footer,
        units={names[place]: units[place] for place in kept if place in units},
    )


def _parquet(path: Path, name: str, options: FileFormat) -> TextTable:
    try:
        stored = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        schema = stored.collect_schema()
    except (pl.exceptions.PolarsError, OSError):
        raise InputError(
            f"{name}: the Parquet file is cut short or damaged. Copy or export it again."
        ) from None
    if len(schema) > limits.COLUMNS:
        raise InputError(f"{name}: has more than the limit of {limits.COLUMNS:,} columns. Export fewer.")
    kinds = {place: kind for place, kind in enumerate(schema.dtypes()) if not kind.is_nested()}
    header = [schema.names()[place].strip(PADDING) for place in kinds]
    names = distinct_names(header)
    columns = []
    for (place, kind), column in zip(kinds.items(), names, strict=True):
        cell = pl.nth(place)
        if kind.is_float():  # a code or an id stored as 1.0 is 1
            cell = cell.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
        elif kind == pl.Binary:
            cell = cell.bin.encode("hex")
        elif kind == pl.Duration:
            cell = cell.dt.to_string()
        columns.append(cell.cast(pl.String).str.strip_chars(PADDING).replace("", None).alias(column))
    frame = stored.select(columns).with_row_index("row", 1).with_columns(pl.col("row").cast(pl.Int64))
    numeric = frozenset(
        column for kind, column in zip(kinds.values(), names, strict=True) if kind.is_numeric()
    )
    return TextTable(name, frame, header, names, options, "parquet", stored_numbers=numeric)
