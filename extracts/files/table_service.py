"""The CSV and Excel downloads of the Society of Actuaries' table service, which hold what its XTbML does."""

from __future__ import annotations

import csv
import io
import re
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

from ...actuarial.errors import InputError
from ...config.files import FileFormat
from .decoding import file_kind, first_text, whole_text
from .layout import PADDING, Cells, HeaderSearch, plain, used_width
from .workbooks import read_sheet, sheet_names

_FIRST_LINE = re.compile(r'^[" ]*Table Name:[" ]*([,;\t|])', re.I | re.M)
_CLASSIFICATION = {
    "table name": "TableName",
    "table identity": "TableIdentity",
    "provider name": "ProviderName",
    "content type": "ContentType",
    "table description": "TableDescription",
}
_METADATA = {"table description": "TableDescription", "scaling factor": "ScalingFactor"}
_OF_AXES = {tag.lower(): tag for tag in ("AxisName", "ScaleType", "MinScaleValue", "MaxScaleValue")}


def download_rows(path: Path, name: str) -> list[Cells] | None:
    """The rows of a download of the table service; None for any other file."""
    kind = file_kind(path, name)
    rows = _text_rows(path, name) if kind == "text" else _sheet_rows(path, name) if kind == "workbook" else []
    rows = [[cell.strip(PADDING) for cell in row] for row in rows]
    rows = [row[: used_width(row)] for row in rows if any(row)]
    # The download may have been moved down or across in a spreadsheet.
    indent = next((row.index(cell) for row in rows for cell in row if plain(cell) == "table name"), 0)
    rows = [row[indent:] for row in rows if row[indent:]]
    return rows if any(plain(row[0]) in ("row column", "table identity") for row in rows) else None


def _text_rows(path: Path, name: str) -> list[Cells]:
    if not (first := _FIRST_LINE.search(re.sub(r"\r\n?", "\n", first_text(path, name)))):
        return []
    try:
        lines = io.StringIO(whole_text(path, name), newline=None)
        rows = list(csv.reader(lines, delimiter=first[1], skipinitialspace=True))
    except csv.Error:
        raise InputError(f"{name}: a quotation mark is not closed. Download it again.") from None
    # A spreadsheet that parts cells by semicolons writes decimal commas.
    return [[re.sub(r"^(-?\d*),(?=\d+([eE].+)?$)", r"\1.", cell) for cell in row] for row in rows]


def _sheet_rows(path: Path, name: str) -> list[Cells]:
    rows: list[Cells] = []
    for sheet in sheet_names(path, name):
        try:
            grid = read_sheet(path, name, FileFormat(sheet=sheet), HeaderSearch(names=["Table Name:"]))
        except InputError:  # an empty sheet; any worse fault is reported when the file is read as a table
            continue
        if not rows and "table name" not in map(plain, grid.top[-1]):
            break
        rows += grid.top
        rows += [[cell or "" for cell in row] for row in grid.body.drop("row").collect().rows()]
    return rows


def as_xtbml(name: str, rows: list[Cells]) -> Element:
    """The XTbML document that a download's rows spell out."""
    root = Element("XTbML")
    starts = [place for place, row in enumerate(rows) if re.fullmatch(r"table( \d+)?", plain(row[0]))]
    if not starts:
        raise InputError(f"{name}: has no line 'Table #', which each table starts with. Download it again.")
    _describe(SubElement(root, "ContentClassification"), rows[: starts[0]], _CLASSIFICATION)
    for number, (start, end) in enumerate(zip(starts, [*starts[1:], len(rows)], strict=True), 1):
        root.append(_table(f"{name}, table {number}", rows[start:end]))
    return root


def _describe(element: Element, rows: list[Cells], tags: dict[str, str]) -> None:
    for label, *cells in rows:
        if tag := tags.get(plain(label)):
            SubElement(element, tag).text = ", ".join(cells)


def _table(place: str, rows: list[Cells]) -> Element:
    header = next((index for index, row in enumerate(rows) if plain(row[0]) == "row column"), None)
    if header is None or header + 1 == len(rows):
        raise InputError(f"{place}: has no figures under 'Row\\Column'. Download it again.")
    table = Element("Table")
    metadata = SubElement(table, "MetaData")
    _describe(metadata, rows[:header], _METADATA)
    axes = _axes(rows[:header])
    metadata.extend(axes)
    columns = rows[header][1:]
    values = SubElement(table, "Values")
    for label, *cells in rows[header + 1 :]:
        if len(cells) > (len(columns) if len(axes) > 1 else 1):
            raise InputError(f"{place}: the row {label[:20]!r} has more figures than its axes. Correct it.")
        if len(axes) > 1:
            line = SubElement(values, "Axis", t=label)
            for column, cell in zip(columns, cells, strict=False):
                SubElement(line, "Y", t=column).text = cell
        else:
            SubElement(values, "Y", t=label).text = "".join(cells)
    return table


def _axes(rows: list[Cells]) -> list[Element]:
    """Lines such as "Row, Column (if applicable)->AxisName:" have a cell for each axis."""
    axes: dict[int, Element] = {}
    for label, *cells in rows:
        attribute = plain(label.partition("->")[2])
        for place, cell in enumerate(cells if attribute else []):
            axis = axes.setdefault(place, Element("AxisDef"))
            if attribute in _OF_AXES:
                SubElement(axis, _OF_AXES[attribute]).text = cell
            elif attribute == "id":
                axis.set("id", cell)
    return list(axes.values())
