"""Delimited text, read in blocks into a compressed columnar buffer.

A block of regular rows goes to polars. Any other block goes to the csv module, which tells short rows from
blank cells and forgives stray quotes.
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import polars as pl

from ...actuarial.errors import InputError
from ...config.files import FileFormat
from . import limits
from .decoding import STRAY_BYTES, check_size, code_pages, first_bytes, marked_encoding, open_bytes
from .layout import PADDING, Cells, Grid, HeaderSearch, filled, tidy, used_width

BLOCK_CHARACTERS = 2**22
_DELIMITERS = "\t;|, "  # a tie goes to the mark that is least likely inside a cell
_NARROW = 60  # columns; for more, the pattern of unpadded cells costs more than trimming them
_EUROSTAT = rb"(\xef\xbb\xbf)?\w+(,\w+)+\\\w+\t"


def read_delimited(path: Path, name: str, options: FileFormat, search: HeaderSearch) -> Grid:
    start = first_bytes(path, name)
    declared = marked_encoding(start) or options.encoding
    try:
        if re.match(_EUROSTAT, start) and options.delimiter in (None, "\t"):
            tabbed = options.model_copy(update={"delimiter": "\t"})
            return _unpacked(_read(path, name, declared or "utf-8", tabbed, HeaderSearch(row=1)))
        return _read(path, name, declared or "utf-8", options, search)
    except UnicodeError:
        if declared:
            raise InputError(
                f"{name}: the text is not valid {declared}. The file may be cut short; if it is whole, set "
                "`format.encoding` to its encoding, or save it as UTF-8."
            ) from None
    fallback = None
    pages = code_pages(path, name)
    if not pages:
        grid = _read(path, name, "utf-8", options, search, STRAY_BYTES)
        grid.notes.append("The text is UTF-8 but for some bytes, which were read as cp1252.")
        return grid
    for page in pages:
        try:
            grid = _read(path, name, page, options, search)
        except UnicodeError:
            continue
        grid.notes.append(f"The text is not UTF-8 and was read as {page}; `format.encoding` overrides that.")
        if search.matches(grid.top[-1]) or all(cell.isascii() for cell in grid.top[-1]):
            return grid
        fallback = fallback or grid
    if fallback is None:
        raise InputError(
            f"{name}: the encoding is unknown. Set `format.encoding`, or save the file as UTF-8."
        )
    return fallback


def _unpacked(grid: Grid) -> Grid:
    """Eurostat packs a row's labels into its first cell, and writes flags after the figures."""
    corner, *periods = grid.top[-1]
    labels = corner.partition("\\")[0].split(",")
    cells = [pl.col("0").str.split(",").list.get(place, null_on_oob=True) for place in range(len(labels))]
    cells += [pl.col(str(place + 1)).str.replace(r" +@?[A-Za-z]+$", "") for place in range(len(periods))]
    grid.body = grid.body.select(*(cell.alias(str(place)) for place, cell in enumerate(cells)), "row")
    grid.top = [[*labels, *periods]]
    grid.notes.append("It has Eurostat's layout; any flags after the figures were left out.")
    return grid


def _read(
    path: Path, name: str, encoding: str, options: FileFormat, search: HeaderSearch, errors: str = "strict"
) -> Grid:
    with open_bytes(path, name) as raw, io.TextIOWrapper(raw, encoding, errors) as stream:
        sample = list(islice(_lines(stream, name), limits.HEADER_ROWS + 50))
        delimiter, top = _dialect(sample, name, options.delimiter, search)
        stream.seek(0)
        for _ in islice(_reader(_lines(stream, name), delimiter), len(top)):
            pass
        grid = Grid(top, pl.LazyFrame(), delimiter=delimiter)
        parts = []
        for block in _blocks(stream, path, name, grid):
            buffer = io.BytesIO()
            block.write_parquet(buffer, compression="lz4", statistics=False)
            parts.append(buffer.getvalue())
    empty = tidy(pl.DataFrame(schema=_schema(len(top[-1]))), 1).lazy()
    grid.body = pl.scan_parquet(parts) if parts else empty
    return grid


def _lines(stream: TextIO, name: str) -> Iterator[str]:
    while line := stream.readline(limits.LINE_CHARACTERS + 1):
        if len(line) > limits.LINE_CHARACTERS:
            raise InputError(
                f"{name}: a line is longer than the limit of {limits.LINE_CHARACTERS:,} characters. "
                "Save the data with one record a line."
            )
        yield line


def _reader(lines: Iterator[str], delimiter: str, strict: bool = False) -> Iterator[Cells]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _schema(width: int) -> dict[str, type[pl.String]]:
    return {str(place): pl.String for place in range(width)}


def _sample_rows(sample: list[str], name: str, delimiter: str) -> list[Cells]:
    rows: list[Cells] = []
    try:
        for cells in _reader(iter(sample), delimiter):
            rows.append([cell.strip(PADDING) for cell in cells])
    except csv.Error:
        pass  # an unclosed quote is reported, with its row, when the body is read
    too_wide = next((index for index, cells in enumerate(rows) if len(cells) > limits.COLUMNS), None)
    if too_wide is not None and delimiter != " " and used_width(rows[too_wide]) > limits.COLUMNS:
        raise InputError(
            f"{name}, row {too_wide + 1}: has more than the limit of {limits.COLUMNS:,} columns. "
            "Export only the columns that the study needs."
        )
    return rows


def _dialect(
    sample: list[str], name: str, given: str | None, search: HeaderSearch
) -> tuple[str, list[Cells]]:
    """The delimiter under which a header stands over rows of its own width, and the rows down to it."""
    best, best_score = None, None
    text = "".join(sample)
    for delimiter in given or [mark for mark in _DELIMITERS if mark in text or mark == "\t"]:
        rows = _sample_rows(sample, name, delimiter)
        if (index := search.find(rows)) is None:
            continue
        header = rows[index]
        below = [cells for cells in rows[index + 1 :] if any(cells)]
        fitting = sum(len(cells) > 1 and used_width(cells) <= len(header) for cells in below)
        agrees = len(header) > 1 and fitting >= min(len(below) / 2, 20)
        score = (search.matches(header), agrees, delimiter != " ", len(filled(header)))
        if best_score is None or score > best_score:
            best = (delimiter, [*rows[:index], header[: limits.COLUMNS]])
            best_score = score
    if best is None:
        where = f"row {search.row} is blank or past the end" if search.row else "the file starts with no text"
        raise InputError(f"{name}: {where}, so there is no header. Check the file and `format.header_row`.")
    return best


def _blocks(stream: TextIO, path: Path, name: str, grid: Grid) -> Iterator[pl.DataFrame]:
    delimiter = grid.delimiter or ","
    width = len(grid.top[-1])
    regular, unpadded = _patterns(delimiter, width)
    fast = delimiter.isascii() and 1 < width <= 300
    row = len(grid.top) + 1
    size = 0
    while text := stream.read(BLOCK_CHARACTERS):
        text += next(_lines(stream, name), "")
        size += len(text)
        check_size(path, name, size, limits.TEXT_BYTES)
        grid.ends_mid_line = not text.endswith("\n")
        text += "\n" * grid.ends_mid_line
        block = pl.Series([text])
        if delimiter == " ":
            block = block.str.replace_all(r"[ \t]+", " ").str.replace_all(r"(?m)^ | $", "")
        may_be_regular = fast and not (delimiter == " " and '"' in text)
        trimmed = may_be_regular and width <= _NARROW and block.str.contains(unpadded).item()
        if trimmed or (may_be_regular and block.str.contains(regular).item()):
            content = (block.item() if delimiter == " " else text).encode()
            cells = pl.read_csv(content, has_header=False, separator=delimiter, schema=_schema(width))
        else:
            cells = _irregular(text, stream, name, grid, row)
        yield tidy(cells, row, trimmed=trimmed)
        row += cells.height


def _patterns(delimiter: str, width: int) -> tuple[str, str]:
    """Of a block whose rows all have `width` cells; and of one whose cells also need no trimming."""
    mark = f"\\x{{{ord(delimiter):x}}}"
    padding = "".join(f"\\x{{{ord(character):x}}}" for character in PADDING)

    def block_of(cell: str) -> str:
        return f"\\A(?:(?:{cell})(?:{mark}(?:{cell})){{{width - 1}}}\\n)*\\z"

    def unpadded(ends: str) -> str:
        return f'(?:[^"{ends}{padding}](?:[^"\\n{ends}]*[^"{ends}{padding}])?)?'

    return block_of(f'"(?:[^"\\n]|"")*"|[^"\\n{mark}]*'), block_of(f'"{unpadded("")}"|{unpadded(mark)}')


def _irregular(text: str, rest: TextIO, name: str, grid: Grid, first_row: int) -> pl.DataFrame:
    """Parse a block, reading on past its end if a quoted cell does."""
    delimiter = grid.delimiter or ","
    width = len(grid.top[-1])
    named = used_width(grid.top[-1])
    block = io.StringIO(text)
    taken = []
    rows = []

    def lines() -> Iterator[str]:
        # The closing blank line shows up a quote that is still open at the end of the file.
        for line in chain(_lines(block, name), _lines(rest, name), ["\n"]):
            taken.append(line)
            yield line

    try:
        for cells in _reader(lines(), delimiter):
            if len(taken) > 1:  # only a properly closed quote may hold line breaks
                list(_reader(iter(taken), delimiter, strict=True))
            if '="' in taken[0]:  # how exports stop spreadsheets from dropping leading zeros
                cells = [re.sub(r'^="(.*)"$', r"\1", cell) for cell in cells]
            taken.clear()
            if len(cells) != width:
                if any(cell.strip(PADDING) for cell in cells[width:]):
                    grid.overlong.append(first_row + len(rows))
                elif len(cells) < named and any(cell.strip(PADDING) for cell in cells):
                    grid.short.append(first_row + len(rows))
                cells = cells[:width] + [""] * (width - len(cells))
            rows.append(cells)
            if block.tell() == len(text):
                break
    except csv.Error:
        raise InputError(
            f"{name}, row {first_row + len(rows)}: a quotation mark opens a cell and is not closed. "
            "Close or remove it; if the file was cut short, export it again."
        ) from None
    return pl.DataFrame(rows, schema=_schema(width), orient="row")
