"""A release as a formatted Excel workbook. Text is written as text, never as a formula or a link."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping
from typing import Any

import polars as pl
import xlsxwriter

from ...tasks.rates import parts, years_of

_AS_TEXT = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}


def workbook(about: Mapping[str, object], tables: Mapping[str, pl.DataFrame]) -> bytes:
    """A cover sheet, then q by age and year on a sheet for each version of the table, sex and group."""
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, _AS_TEXT) as book:
        bold = book.add_format({"bold": True, "valign": "top", "text_wrap": True})
        wrapped = book.add_format({"text_wrap": True, "align": "left", "valign": "top"})
        cover = book.add_worksheet("About")
        cover.set_column(0, 0, 48, bold)
        cover.set_column(1, 1, 80, wrapped)
        styles = {
            "title": book.add_format({"bold": True}),
            "header": book.add_format({"bold": True, "bottom": 1, "bg_color": "#E8EDF3", "align": "right"}),
            "rate": book.add_format({"num_format": "0.000000"}),
        }
        lines = list(about.items())
        for version, rows in tables.items():
            for label, part in parts(rows):
                title = f"{label}{version and ', '}{version}"
                # The number keeps names apart when they are cut to Excel's 31 characters.
                name = f"{len(book.worksheets())} {re.sub(r'[^A-Za-z0-9 ,_=-]', ' ', title)}"[:31].strip()
                _rates(book.add_worksheet(name), title, part, styles)
                lines.append((f"Sheet {name}", title))
        for row, (label, value) in enumerate(lines):
            cover.write_string(row, 0, label)
            if isinstance(value, int | float):
                cover.write_number(row, 1, value)
            else:
                cover.write_string(row, 1, str(value)[:32_000])
    return buffer.getvalue()


def _rates(sheet: Any, title: str, part: pl.DataFrame, styles: Mapping[str, Any]) -> None:
    years = years_of(part)
    grid = (
        part.pivot("year", index="age", values="q").select("age", *map(str, years))
        if years
        else part.select("age", "q")
    )
    sheet.write_string(0, 0, f"One-year death probabilities: {title}", styles["title"])
    sheet.write_row(2, 0, ["age", *(years or ["q"])], styles["header"])
    sheet.set_column(1, grid.width - 1, 10, styles["rate"])
    for row, values in enumerate(grid.iter_rows(), 3):
        sheet.write_row(row, 0, values)
    sheet.freeze_panes(3, 1)
    sheet.repeat_rows(2)
    sheet.repeat_columns(0)
