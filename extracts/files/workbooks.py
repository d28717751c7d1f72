"""Sheets of Excel and OpenDocument workbooks, as text."""

from __future__ import annotations

import io
import re
import zipfile
from pathlib import Path

import fastexcel
import polars as pl

from ...actuarial.errors import InputError
from ...config.files import FileFormat
from . import limits
from .decoding import check_size, open_bytes
from .extents import check_extent
from .layout import PADDING, THREE_DECIMALS, Cells, Grid, HeaderSearch, filled, places, tidy

# Formulas give these for "not found" and "no exposure". Any other error hides a value that there should be.
_BLANK_ERRORS = ("NA", "Div0")
_ERRORS = {"NA": "#N/A", "Div0": "#DIV/0!", "Name": "#NAME?"}


def read_sheet(path: Path, name: str, options: FileFormat, search: HeaderSearch) -> Grid:
    try:
        book, from_1904 = _open(path, name)
        sheet, top = _choose(book, name, options.sheet, search)
        cells, errors = _cells(book, sheet)
        stored_points = _stored_points(book, sheet, cells)
    except fastexcel.FastExcelError:
        raise InputError(
            f"{name}: the workbook cannot be opened; it is damaged or has a password. "
            "Save it again without one, or as CSV."
        ) from None
    if cells.width > limits.COLUMNS:
        raise InputError(f"{name}: has more than the limit of {limits.COLUMNS:,} columns. Delete the rest.")
    top = [row + [""] * (cells.width - len(row)) for row in top]
    cells, notes = _with_errors(cells, errors.filter(pl.col("row") >= len(top)))
    body = tidy(cells.slice(len(top)), len(top) + 1).lazy()
    return Grid(top, body, notes, sheet=sheet, from_1904=from_1904, stored_points=stored_points)


def sheet_names(path: Path, name: str) -> list[str]:
    return _open(path, name)[0].sheet_names


def _open(path: Path, name: str) -> tuple[fastexcel.ExcelReader, bool]:
    """The workbook, and whether it says that it counts its days from 1904."""
    settings = b""
    with open_bytes(path, name) as stream:
        parts = []
        size = 0
        while part := stream.read(2**24):
            parts.append(part)
            check_size(path, name, size := size + len(part), limits.WORKBOOK_BYTES)
        content = b"".join(parts)
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                check_size(path, name, sum(m.file_size for m in archive.infolist()), limits.WORKBOOK_BYTES)
                check_extent(archive, name)
                settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    return fastexcel.read_excel(content), bool(re.search(rb"date1904=.(1|true)", settings))


def _choose(
    book: fastexcel.ExcelReader, name: str, given: str | None, search: HeaderSearch
) -> tuple[str, list[Cells]]:
    """The one sheet that holds the table, and its rows down to the header."""
    sheets = book.sheet_names
    if given is not None:
        if not (found := places(sheets, given)):
            raise InputError(f"{name}: has no sheet {given!r}. Set `format.sheet` to one of {_some(sheets)}.")
        sheets = [sheets[found[0]]]
    tops = {}
    for sheet in sheets:
        head = book.load_sheet(
            sheet, header_row=None, skip_rows=0, n_rows=limits.HEADER_ROWS, dtypes="string"
        ).to_polars()
        rows = [[(cell or "").strip(PADDING) for cell in row] for row in head.rows()]
        if (index := search.find(rows)) is not None:
            tops[sheet] = rows[: index + 1]
    if not tops:
        raise InputError(f"{name}: no sheet has a header. Check `format.sheet` and `format.header_row`.")
    tables = [sheet for sheet, top in tops.items() if len(filled(top[-1])) > 1]
    matching = [sheet for sheet in tables if search.matches(tops[sheet][-1])]
    if len(matching) > 1:
        raise InputError(
            f"{name}: several sheets could hold the table. Set `format.sheet` to one of {_some(matching)}. "
            "To read several, such as one for each sex, list the file once for each."
        )
    chosen = matching[0] if matching else max(tops, key=lambda sheet: len(filled(tops[sheet][-1])))
    return chosen, tops[chosen]


def _some(sheets: list[str]) -> str:
    return ", ".join(map(repr, sheets[:12])) + (", ..." if len(sheets) > 12 else "")


def _cells(book: fastexcel.ExcelReader, sheet: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The sheet as text; and the `row` and `place`, from 0, and the `kind` of each formula's error."""
    batch, failed = book.load_sheet(
        sheet, header_row=None, skip_rows=0, dtypes="string"
    ).to_arrow_with_errors()
    found = [
        (*cell.offset_position, kind[1])
        for cell in (failed.errors if failed else [])
        if (kind := re.search(r"Error\((\w+)\)", cell.detail))
    ]
    errors = pl.DataFrame(found, {"row": pl.Int64, "place": pl.Int64, "kind": pl.String}, orient="row")
    texts = pl.DataFrame(batch)
    numbers = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="float").to_polars()
    # As text, a number comes rounded to nine decimals, which is too few for a death rate.
    columns = []
    for text, number in zip(texts, numbers, strict=True):
        rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        columns.append(number.cast(pl.String).zip_with(rounded, text))
    return pl.DataFrame(columns), errors


def _with_errors(cells: pl.DataFrame, errors: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """Write errors into their cells, which come blank: a death date lost to #REF! would mean a life in force."""
    notes: list[str] = []
    if errors.is_empty():
        return cells, notes
    # Formulas are often filled down past the last record.
    used = (
        cells.select(pl.any_horizontal(pl.all().str.strip_chars(PADDING) != "")).to_series().fill_null(False)
    )
    errors = errors.filter(used.gather(errors["row"]))
    for (kind,), alike in errors.group_by("kind", maintain_order=True):
        text = _ERRORS.get(kind, f"#{kind.upper()}!")
        if kind in _BLANK_ERRORS:
            notes.append(
                f"{alike.height:,} cells of {text} (first: row {min(alike['row']) + 1}) count as blank."
            )
            continue
        for (place,), column in alike.group_by("place"):
            if cells[:, place].count():
                cells = cells.with_columns(cells[:, place].scatter(column["row"], text))
    return cells, notes


def _stored_points(book: fastexcel.ExcelReader, sheet: str, cells: pl.DataFrame) -> frozenset[int]:
    """The places of the columns in which a cell such as 1.234 is a stored number, and not text."""
    doubtful = [column.str.contains(THREE_DECIMALS) for column in cells]
    if not any(column.any() for column in doubtful):
        return frozenset()
    # Text is parsed when it is loaded as a number, but not as a truth value.
    stored = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="boolean").to_polars()
    return frozenset(place for place, column in enumerate(stored) if column.filter(doubtful[place]).count())
