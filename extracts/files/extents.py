"""How far a workbook's sheets reach. A sheet is loaded as a full rectangle, so one stray cell can exhaust memory."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from ...actuarial.errors import InputError
from . import limits

_PIECE_BYTES = 2**22
_SHEET = re.compile(rb"<(?:\w+:)?(?:worksheet|sheetData|dimension)\b")
_DIMENSION = re.compile(rb"""dimension ref=["']\w+:([A-Z]{1,3})(\d{1,9})["']""")
# A cell that is only formatted closes its own tag, and takes no room.
_CELL = re.compile(rb"""[<:]c\s(?:[^>]*?\s)??r\s*=\s*["']([A-Za-z]{1,9})(\d{1,12})["'][^>/]*>""")
_UNPLACED_CELL = re.compile(rb"""[<:]c(?:\s+[^r\s/>][^\s/>]*)*\s*>""")
_ROW = re.compile(rb"""[<:]row\s(?:[^>]*?\s)??r\s*=\s*["'](\d{1,12})""")
_ROW_END = re.compile(rb"</(?:\w+:)?row>")
# The records of a binary sheet that start a row, and that hold a cell's value.
_ROW_RECORD = 0
_VALUE_RECORDS = range(2, 12)


@dataclass
class _Extent:
    rows: int = 0
    columns: int = 0
    filled: int = 0

    def reach(self, row: int, column: int) -> None:
        self.rows = max(self.rows, row)
        self.columns = max(self.columns, column)

    @property
    def corner(self) -> str:
        letters = ""
        rest = self.columns
        while rest:
            rest, letter = divmod(rest - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{letters}{self.rows}"


def check_extent(archive: zipfile.ZipFile, name: str) -> None:
    """What a sheet says of its own size may be false, so its cells are looked at too."""
    for member in archive.namelist():
        with archive.open(member) as sheet:
            start = sheet.read(4096)
            sheet.seek(0)
            if re.fullmatch(r"xl/worksheets/[^/]+\.bin", member):
                _refuse_vast(_binary_extent(sheet, archive.getinfo(member).file_size), name)
            elif _SHEET.search(start):
                if stated := _DIMENSION.search(start):
                    _refuse_vast(_Extent(int(stated[2]), _number(stated[1]), limits.WORKBOOK_CELLS), name)
                _refuse_vast(_xml_extent(sheet), name)


def _refuse_vast(extent: _Extent, name: str) -> None:
    cells = extent.rows * extent.columns
    if cells > limits.WORKBOOK_CELLS:
        fault = f"past the limit of {limits.WORKBOOK_CELLS:,} cells"
    elif cells > limits.SPARSE_CELLS and cells > limits.SPARSENESS * extent.filled:
        fault = f"though only {extent.filled:,} cells are filled"
    else:
        return
    raise InputError(
        f"{name}: a sheet reaches cell {extent.corner}, {fault}. Delete the unused rows and columns, or save as CSV."
    )


def _number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters.upper()[::-1]))


def _xml_extent(sheet: IO[bytes]) -> _Extent:
    extent = _Extent()
    rows_so_far = 0
    for piece in _whole_rows(sheet):
        if cells := _CELL.findall(piece):
            columns = {letters for letters, _ in cells}
            rows = {digits for _, digits in cells}
            extent.reach(max(map(int, rows)), max(map(_number, columns)))
            extent.filled += len(cells)
        rows_so_far += piece.count(b"row>")
        # A cell need not give its place, and then follows the one before it.
        if unplaced := len(_UNPLACED_CELL.findall(piece)):
            last = max([rows_so_far, *map(int, _ROW.findall(piece))])
            extent.reach(last, max(len(re.findall(rb"[<:]c[\s/>]", row)) for row in _ROW_END.split(piece)))
            extent.filled += unplaced
    return extent


def _whole_rows(sheet: IO[bytes]) -> Iterator[bytes]:
    rest = b""
    while piece := sheet.read(_PIECE_BYTES):
        rows, end, rest = (rest + piece).rpartition(b"row>")
        yield rows + end
    yield rest


def _binary_extent(sheet: IO[bytes], size: int) -> _Extent:
    """An .xlsb sheet is a series of records, each a type, a length and that many bytes."""
    extent = _Extent()
    row = 0
    while sheet.tell() < size:
        kind = _varying_integer(sheet)
        first_field = int.from_bytes(sheet.read(_varying_integer(sheet))[:4], "little")
        if kind == _ROW_RECORD:
            row = first_field
        elif kind in _VALUE_RECORDS:
            extent.reach(row + 1, first_field + 1)
            extent.filled += 1
    return extent


def _varying_integer(sheet: IO[bytes]) -> int:
    """Seven bits a byte, the lowest first; the eighth says that more follow."""
    value = 0
    for shift in range(0, 28, 7):
        byte = int.from_bytes(sheet.read(1))
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return value
