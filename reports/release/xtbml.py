"""XTbML, the exchange format of the Society of Actuaries' table service."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

import polars as pl

from ...tasks.rates import one_line, parts, years_of
from ...warehouse.releases import folder_name

_NOT_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
# ACORD's type codes, as the table service uses them.
_CONTENT_CODES = {
    "Insured Lives Mortality": "4",
    "Life Table": "57",
    "Annuitant Mortality": "78",
    "Population Mortality": "84",
}


def content_type(settings: Mapping[str, Any]) -> str:
    """Whose mortality a study's table is, as far as its settings say."""
    if not settings.get("portfolio"):
        return "Population Mortality" if settings.get("population") else "Life Table"
    if settings.get("solvency") is None:
        return "Life Table"
    valuation = settings["solvency"].get("valuation") or {}
    benefits = [*(valuation.get("products") or {}).values(), *filter(None, [valuation.get("benefit")])]
    kinds = {benefit.get("kind", "annuity") for benefit in benefits}
    if kinds <= {"annuity"}:
        return "Annuitant Mortality"
    return "Life Table" if "annuity" in kinds else "Insured Lives Mortality"


def xtbml_files(
    rows: pl.DataFrame,
    title: str,
    reference: str,
    kind: str = "Life Table",
    *,
    year: int | None = None,
    cohort: int | None = None,
) -> dict[str, bytes]:
    """A file of q by age for each sex and group, for one period or cohort."""
    files = {}
    for label, part in parts(rows):
        when = "" if not years_of(part) else f"period {year}" if cohort is None else f"cohort {cohort}"
        name = ", ".join(filter(None, [label, when]))
        document = _document(one_line(part, year, cohort), f"{title}: {name}", reference, kind)
        files[f"{folder_name(re.sub(',? ', '-', name))}.xml"] = document
    return files


def _add(parent: ElementTree.Element, tag: str, text: object = "", **attributes: str) -> ElementTree.Element:
    element = ElementTree.SubElement(parent, tag, attributes)
    element.text = _NOT_XML.sub(" ", str(text))
    return element


def _document(line: pl.DataFrame, name: str, reference: str, kind: str) -> bytes:
    ages = line["age"].to_list()
    description = f"{name}. One-year death probabilities. Minimum Age: {ages[0]}. Maximum Age: {ages[-1]}"
    root = ElementTree.Element("XTbML")
    content = _add(root, "ContentClassification")
    for tag, text in {
        "TableIdentity": 0,
        "ProviderDomain": "",
        "ProviderName": "Graduant",
        "TableReference": reference,
        "ContentType": kind,
        "TableName": name,
        "TableDescription": description,
        "Comments": "Each rate runs from an exact age.",
        "KeyWord": "Aggregate",
    }.items():
        _add(content, tag, text, **({"tc": _CONTENT_CODES[kind]} if tag == "ContentType" else {}))
    table = _add(root, "Table")
    metadata = _add(table, "MetaData")
    _add(metadata, "ScalingFactor", 0)
    _add(metadata, "DataType", "Floating Point", tc="2")
    # A study does not say where its lives are.
    _add(metadata, "Nation", "Unknown", tc="0")
    _add(metadata, "TableDescription", description)
    definition = _add(metadata, "AxisDef", id="Age")
    _add(definition, "ScaleType", "Age", tc="3")
    for tag, text in {
        "AxisName": "Age",
        "MinScaleValue": ages[0],
        "MaxScaleValue": ages[-1],
        "Increment": 1,
    }.items():
        _add(definition, tag, text)
    axis = _add(_add(table, "Values"), "Axis")
    for age, q in zip(ages, line["q"], strict=True):
        _add(axis, "Y", repr(q), t=str(age))
    ElementTree.indent(root)
    # ASCII with character references reads the same under any default encoding.
    return b'<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(root, "us-ascii")
