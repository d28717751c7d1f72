"""XTbML, the format of the Society of Actuaries' table service."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import polars as pl
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from ...actuarial.errors import InputError
from . import limits
from .decoding import file_kind, whole_text
from .layout import plain
from .table_service import as_xtbml, download_rows

_AXES = {"age": "age", "duration": "duration", "duation": "duration", "year": "year", "birth": "birth"}
_AXES |= {"cohort": "birth", "generation": "birth"}


@dataclass(frozen=True)
class XtbmlTable:
    """One table of a file. Its values are read only on demand, as a file may also hold tables of no use here."""

    file: str
    number: int
    element: Element
    is_download: bool = False
    """It came as CSV or a workbook, in which a lost end would not show."""

    @property
    def description(self) -> str:
        return _text(self.element, "MetaData/TableDescription")

    @property
    def scaled(self) -> bool:
        return bool(re.search("[1-9]", _text(self.element, "MetaData/ScalingFactor")))

    @property
    def stated_end(self) -> int | None:
        """The last label of the first axis, as the metadata gives it."""
        text = _text(self.element, "MetaData/AxisDef/MaxScaleValue")
        return int(text) if re.fullmatch("[0-9]{1,4}", text) else None

    @property
    def place(self) -> str:
        return f"{self.file}, table {self.number}"

    def values(self) -> pl.DataFrame:
        """A column for each of age, year, birth and duration that the table defines, and `value`, null if blank."""
        axes = self.element.findall("MetaData/AxisDef")
        names = [self._name(axis) for axis in axes]
        if not names or len(set(names)) < len(names):
            raise InputError(f"{self.place}: each axis must be defined once, by an AxisDef. Export it again.")
        # An axis with one value is defined but need not be written.
        fixed = {
            name: self._whole(low)
            for name, axis in zip(names, axes, strict=True)
            if (low := _text(axis, "MinScaleValue")) and low == _text(axis, "MaxScaleValue")
        }
        rows = []
        for values in self.element.findall("Values"):
            for labels, text in _cells(values, ()):
                written = names if len(labels) == len(names) else [n for n in names if n not in fixed]
                if len(written) != len(labels):
                    raise InputError(
                        f"{self.place}: defines {len(names)} axes, but a value stands on {len(labels)}. "
                        "Export it again."
                    )
                cell = fixed | dict(zip(written, map(self._whole, labels), strict=True))
                rows.append((*(cell[name] for name in names), self._number(text, cell)))
        return pl.DataFrame(rows, schema=dict.fromkeys(names, pl.Int64) | {"value": pl.Float64}, orient="row")

    def _name(self, axis: Element) -> str:
        labels = [_text(axis, "AxisName"), axis.get("id", ""), _text(axis, "ScaleType")]
        words = plain(next(filter(None, labels), "")).split()
        found = {_AXES[word] for word in words if word in _AXES}
        if found == {"year", "birth"}:
            found = {"birth"}
        if len(found) != 1 or {"month", "months"} & set(words):
            raise InputError(
                f"{self.place}: has the axis {' '.join(words)[:40]!r}; only age, calendar year, year of birth and "
                "duration in years can be read. Choose another table, or other `tables` of this file."
            )
        return found.pop()

    def _whole(self, label: str) -> int:
        if not re.fullmatch(r"\s*[0-9]{1,4}(\.0*)?\s*", label):
            raise InputError(
                f"{self.place}: the axis value {label[:20]!r} is not a whole number. Correct it."
            )
        return int(float(label))

    def _number(self, text: str, cell: dict[str, int]) -> float | None:
        if not text:
            return None
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) and math.isfinite(float(text)):
            return float(text)
        where = ", ".join(f"{name} {value}" for name, value in cell.items())
        raise InputError(f"{self.place}, {where}: {text[:20]!r} is not a number. Correct it.")


@dataclass(frozen=True)
class Xtbml:
    identity: str
    provider: str
    name: str
    description: str
    content: str
    tables: list[XtbmlTable]


def read_xtbml(path: Path, name: str) -> Xtbml | None:
    """XTbML, or the same document as the table service's CSV or Excel download. None for any other file."""
    if is_xml := file_kind(path, name) == "xml":
        root = _parse(path, name)
    elif rows := download_rows(path, name):
        root = as_xtbml(name, rows)
    else:
        return None
    elements = enumerate(root.findall("Table"), 1)
    tables = [XtbmlTable(name, number, element, is_download=not is_xml) for number, element in elements]
    if root.tag != "XTbML" or not tables:
        raise InputError(
            f"{name}: this XML is not XTbML with a Table in it. Name an XTbML file, or a CSV file."
        )
    about = ("TableIdentity", "ProviderName", "TableName", "TableDescription", "ContentType")
    identity, provider, title, description, content = (
        _text(root, f"ContentClassification/{t}") for t in about
    )
    return Xtbml(identity, provider, title, description, content, tables)


def _parse(path: Path, name: str) -> Element:
    text = whole_text(path, name, limit=limits.XML_BYTES)
    depth = 0
    element = Element("")
    try:
        for event, element in iterparse(io.StringIO(text.lstrip()), events=("start", "end"), forbid_dtd=True):
            depth += 1 if event == "start" else -1
            element.tag = element.tag.rpartition("}")[2]
            if depth > limits.XML_DEPTH:
                raise InputError(
                    f"{name}: is nested deeper than the limit of {limits.XML_DEPTH}. Export it again."
                )
    except DefusedXmlException:
        raise InputError(f"{name}: has a DOCTYPE, which XTbML never needs. Delete it.") from None
    except ParseError as error:
        raise InputError(
            f"{name}, line {error.position[0]}: the XML is damaged or cut short. Download it again."
        ) from None
    return element


def _text(element: Element, path: str) -> str:
    return " ".join((element.findtext(path) or "").split())


def _cells(element: Element, labels: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    for child in element:
        own = (*labels, child.attrib["t"]) if "t" in child.attrib else labels
        if child.tag == "Y":
            yield own, (child.text or "").strip()
        else:
            yield from _cells(child, own)
