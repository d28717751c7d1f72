"""The one way in for tables: delimited text, workbooks and Parquet, as columns of text."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import polars as pl

from ...actuarial.errors import InputError
from ...config.files import FileFormat
from . import limits
from .decoding import Kind, file_kind
from .delimited import read_delimited
from .layout import PADDING, Cells, Grid, HeaderSearch, filled, fold, footer_start, no_such_column, places
from .workbooks import read_sheet

_UNUSED = {
    "text": ("sheet",),
    "workbook": ("encoding", "delimiter"),
    "parquet": ("encoding", "delimiter", "sheet", "header_row"),
}


@dataclass
class Table:
    """A file's records as trimmed text, null where blank.

    `frame` also has `row`, the record's row as a spreadsheet would number it: title, header and blank rows
    count. In Parquet the first record is row 1.
    """

    name: str
    frame: pl.LazyFrame
    header: Cells
    """The names as the file writes them."""
    columns: Cells
    """The same columns as `frame` names them: distinct, and never blank."""
    options: FileFormat
    kind: Kind
    above: list[Cells] = field(default_factory=list)
    """The rows above the header."""
    notes: list[str] = field(default_factory=list)
    """What was inferred or left out, for the report. Typers add to it. Never a cell's content."""
    delimiter: str | None = None
    sheet: str | None = None
    stored_numbers: frozenset[str] = frozenset()
    """The columns that the file itself types as numbers."""
    stored_points: frozenset[str] = frozenset()
    """The columns in which a workbook stores a number such as 1.234, whose point is thus a decimal mark."""
    ends_mid_line: bool = False
    whole: Table | None = None
    """The table from which this one was cut."""
    day_numbers: dict[str, pl.DataFrame] = field(default_factory=dict)
    """The columns typed as dates that hold day numbers of no stated origin: each `day`, its `count` and `row`."""

    def has(self, wanted: str) -> bool:
        return wanted in self.columns or bool(places(self.header, wanted))

    def column(self, wanted: str) -> str:
        """The name in `frame` of a column of the file, whatever its letter case or padding."""
        found = places(self.header, wanted)
        if wanted in self.columns and wanted not in self.header:
            return wanted
        if len(found) > 1:
            raise InputError(
                f"{self.name}: columns {found[0] + 1} and {found[1] + 1} are both called {wanted!r}. "
                "Rename or delete one."
            )
        if not found:
            raise no_such_column(self.name, self.header, wanted)
        return self.columns[found[0]]

    def text(self, wanted: str) -> pl.Expr:
        return pl.col(self.column(wanted))

    def first_row(self, where: pl.Expr) -> int | None:
        return self.frame.filter(where).select(pl.col("row").min()).collect(engine="streaming").item()

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def read_table(
    path: Path,
    name: str,
    options: FileFormat | None = None,
    expect: Sequence[str] = (),
    is_header: Callable[[Cells], bool] | None = None,
) -> Table:
    """Read a file that messages call `name`.

    The header is the first row that holds every name in `expect` and passes `is_header`. A missing
    expected name is refused; if no row passes `is_header`, the likeliest row is taken.
    """
    options = options or FileFormat()
    kind = file_kind(path, name)
    if kind == "xml":
        raise InputError(f"{name}: this is XML, where a table of rows is needed. Save it as CSV or .xlsx.")
    for setting in _UNUSED[kind]:
        if getattr(options, setting) is not None:
            raise InputError(f"{name}: `format.{setting}` does not apply to a {kind} file. Remove it.")
    if kind == "parquet":
        table = _parquet(path, name, options)
    else:
        reader = read_sheet if kind == "workbook" else read_delimited
        grid = reader(path, name, options, HeaderSearch(options.header_row, expect, is_header))
        if grid.from_1904 and options.date_origin is None:
            options = options.model_copy(update={"date_origin": date(1904, 1, 1)})
        table = _records(grid, name, options, kind, expect)
    for wanted in expect:
        table.column(wanted)
    if options.missing:
        text, blanks = pl.exclude("row"), [fold(value) for value in options.missing]
        bare = text.str.to_lowercase().str.replace(r" 00:00:00(\.0+)?$", "")
        table.frame = table.frame.with_columns(pl.when(~bare.is_in(blanks)).then(text))
    if table.frame.select("row").head(1).collect().is_empty():
        raise InputError(f"{name}: has a header but no records. Export the file again.")
    return table


def _distinct(header: Cells) -> Cells:
    names, seen = [], {"row"}
    for place, cell in enumerate(header, 1):
        # polars reads "*" and "^...$" as patterns.
        name = f"column {place}" if cell in ("", "*") or cell.startswith("^") else cell
        while fold(name) in seen:
            name = f"{name} ({place})"
        seen.add(fold(name))
        names.append(name)
    return names


def _records(grid: Grid, name: str, options: FileFormat, kind: Kind, expect: Sequence[str]) -> Table:
    """Cut off the footer, repeats of the header and empty unnamed columns; refuse ragged rows."""
    header, body, notes = grid.top[-1], grid.body, grid.notes
    for wanted in expect:
        if not places(header, wanted):
            raise no_such_column(name, header, wanted)
    first = body.head(1).collect()
    if first.height and all(re.fullmatch("[-=+]{2,}", cell) for cell in filled(first.drop("row").row(0))):
        body = body.filter(pl.col("row") > first["row"][0])  # database consoles underline the header
    tail = body.tail(limits.FOOTER_ROWS).collect()
    last = tail["row"][-1] if tail.height else 0
    if (footer := footer_start(tail, len(filled(header)))) is not None:
        body = body.filter(pl.col("row") < footer)
        rows = f"Row {last} was" if footer == last else f"Rows {footer}-{last} were"
        notes.append(f"{rows} left out as a footer of notes or totals.")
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
        notes.append(
            f"{len(short):,} rows (first: row {short[0]}) end early; their last cells count as blank."
        )

    named = [place for place, cell in enumerate(header) if cell]
    is_repeat = pl.all_horizontal(pl.col(str(place)).eq_missing(header[place]) for place in named[:3])
    unnamed = [pl.col(str(place)).count() for place, cell in enumerate(header) if not cell]
    found = body.select(*unnamed, repeats=is_repeat.sum()).collect(engine="streaming").row(0, named=True)
    if found["repeats"]:
        body = body.filter(~is_repeat)
        notes.append(f"{found['repeats']:,} repeats of the header were left out.")
    kept = [place for place, cell in enumerate(header) if cell or found[str(place)]]
    names = _distinct(header)
    # With spaces between cells, the words of a title do not line up with the columns.
    above = [
        row if grid.delimiter == " " else [row[place] if place < len(row) else "" for place in kept]
        for row in grid.top[:-1]
    ]
    return Table(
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
        ends_mid_line=grid.ends_mid_line and footer is None,
    )


def _parquet(path: Path, name: str, options: FileFormat) -> Table:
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
    names, columns = _distinct(header), []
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
    return Table(name, frame, header, names, options, "parquet", stored_numbers=numeric)
