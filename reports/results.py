"""results.xlsx: a run's output files as one formatted workbook, under the same rules of disclosure as a release."""

from __future__ import annotations

import contextlib
import html
import io
import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import yaml

from ..warehouse.home import Home
from ..warehouse.runs import RunRecord
from ..warehouse.steps import code_hash
from ..warehouse.store import Store, sha256_of, to_json
from .disclosure import WholeRun, describes_records, releasable
from .layout.page import headlines

# Nobody reads a longer sheet, and every run would wait for it.
MOST_ROWS = 20_000
MOST_RATES = 250_000
# The row of a sheet's column names, counted from 0. Its title and its link to the contents stand above.
HEADER_ROW = 3
GRIDS = ("table", "table_select", "table_first_order", "table_first_order_select")
_OPTIONS = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
_SHARES = re.compile(
    r"(.*_)?ratio(_by_.*)?|relative_change|credibility|buhlmann_straub|share|improvement|(.*_)?capital"
)
_STRINGS = "xl/sharedStrings.xml"
_LONGEST_TEXT = 32_000
_UNPRINTABLE = r"[\x00-\x08\x0b-\x1f\ufffe\uffff]"
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}


@dataclass(frozen=True)
class _Unfinished:
    """A workbook's archive without its shared strings, and those strings."""

    archive: bytes
    strings: bytes


@dataclass(frozen=True)
class _Sheet:
    """Without `rows` there is no sheet, and the `note` says why."""

    name: str
    title: str
    rows: pl.DataFrame | None
    note: str = ""


def results_workbook(record: RunRecord, home: Home) -> bytes:
    """The home keeps each study's last workbook but for the line that names the run, so an unchanged run makes none."""
    facts = [
        record.title,
        record.settings,
        record.outputs,
        record.headlines,
        record.attention,
        record.message,
    ]
    key = sha256_of(to_json([code_hash(), facts]).encode())
    place = home.kept_sheets(record.study)
    if (made := _kept(place, key)) is None:
        made = _without_run(record, home.results, key)
        _keep(place, key, made)
    line = re.sub(_UNPRINTABLE, " ", html.escape(_about(record)[:_LONGEST_TEXT]))
    buffer = io.BytesIO(made.archive)
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            zipfile.ZipInfo(_STRINGS), made.strings.replace(key.encode(), line.encode(errors="replace"))
        )
    return buffer.getvalue()


def _kept(place: Path, key: str) -> _Unfinished | None:
    try:
        with zipfile.ZipFile(place) as kept:
            return _Unfinished(kept.read(key), kept.read(_STRINGS))
    except (OSError, KeyError, zipfile.BadZipFile):
        return None


def _keep(place: Path, key: str, made: _Unfinished) -> None:
    """A copy that is cut short fails its checksums, and a home that cannot be written to does without."""
    with contextlib.suppress(OSError):
        place.parent.mkdir(exist_ok=True)
        with zipfile.ZipFile(place, "w") as kept:
            kept.writestr(key, made.archive)
            kept.writestr(_STRINGS, made.strings)


def _without_run(record: RunRecord, results: Store, placeholder: str) -> _Unfinished:
    import xlsxwriter  # Slow to load, and an unchanged run does without it.

    sheets = _sheets(record, results)
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, _OPTIONS) as book:
        book.set_properties({"created": datetime.fromisoformat(record.started_at).replace(tzinfo=None)})
        styles = _Styles(book)
        _contents(book.add_worksheet("Contents"), record.title, placeholder, sheets, styles)
        _summary(book.add_worksheet("Summary"), record, styles)
        bodies = {}
        for sheet in sheets:
            if sheet.rows is not None:
                forms = _head(book.add_worksheet(sheet.name), sheet, sheet.rows, record, styles)
                bodies[f"xl/worksheets/sheet{len(book.worksheets())}.xml"] = (sheet.rows, forms)
    return _with_bodies(buffer, bodies)


@cache
def titles() -> dict[str, str]:
    """What each output file holds, in the order of the sheets."""
    text = (Path(__file__).parent / "templates" / "outputs.yaml").read_text(encoding="utf-8")
    return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def _sheets(record: RunRecord, results: Store) -> list[_Sheet]:
    @cache
    def frame(name: str) -> pl.DataFrame | None:
        rows = record.rows(name, results)
        return rows.frame() if rows else None

    whole = WholeRun(record.settings, frame)
    names = [name.removesuffix(".csv") for name in record.outputs]
    sheets = []
    for name in [name for name in dict.fromkeys([*titles(), *names]) if name in names]:
        rows, note = _shown(name, whole)
        sheets.append(_Sheet(name[:31], titles().get(name, name), rows, note))
    return sheets


def _shown(name: str, whole: WholeRun) -> tuple[pl.DataFrame | None, str]:
    file = f"{name}.csv"
    rows = None if describes_records(file) else whole.rows(file)
    if rows is not None and rows.height > (MOST_RATES if name in GRIDS else MOST_ROWS):
        return None, f"Its {rows.height:,} rows are only in {file}."
    if rows is None or (kept := releasable(file, rows, whole)) is None:
        return None, f"It can point to a person, and is only in {file}."
    if kept.is_empty():
        return None, "It has no rows."
    if name in GRIDS and kept["year"].count():
        index = [column for column in ("sex", "group", "duration", "age") if column in kept.columns]
        grid = kept.pivot("year", index=index, values="q")
        return grid.select(column for column in grid if column.count()), "q, with a column for each year."
    return kept, "" if kept is rows else f"The figures of very few people are only in {file}."


class _Styles:
    def __init__(self, book: Any) -> None:
        self.title = book.add_format({"bold": True, "font_size": 14})
        self.faint = book.add_format({"font_color": "#56606E"})
        self.wrapped = book.add_format({"text_wrap": True, "valign": "top"})
        header = {"bold": True, "bottom": 1, "bg_color": "#E8EDF3", "text_wrap": True, "valign": "top"}
        self.header = book.add_format(header)
        self.number = cache(lambda form: book.add_format({"num_format": form}))


def _contents(sheet: Any, title: str, about: str, sheets: list[_Sheet], styles: _Styles) -> None:
    sheet.write_string(0, 0, title, styles.title)
    sheet.write_string(1, 0, about, styles.faint)
    sheet.write_row(HEADER_ROW, 0, ["Sheet", "What it holds", "Rows", "Note"], styles.header)
    sheet.write_url(HEADER_ROW + 1, 0, "internal:Summary!A1", string="Summary")
    sheet.write_string(HEADER_ROW + 1, 1, "The headline figures, and what needs attention")
    for row, each in enumerate(sorted(sheets, key=lambda each: each.rows is None), HEADER_ROW + 2):
        if each.rows is None:
            sheet.write_string(row, 0, each.name, styles.faint)
        else:
            sheet.write_url(row, 0, f"internal:'{each.name}'!A1", string=each.name)
            sheet.write_number(row, 2, each.rows.height, styles.number("#,##0"))
        sheet.write_string(row, 1, each.title)
        sheet.write_string(row, 3, each.note, styles.faint)
    for column, width in enumerate((26, 70, 8, 66)):
        sheet.set_column(column, column, width)
    sheet.freeze_panes(HEADER_ROW + 1, 0)
    sheet.hide_gridlines(2)


def _about(record: RunRecord) -> str:
    text = f"Run {record.id}, on {record.started_at[:10]}, by {record.actor}."
    if currency := record.settings.get("currency"):
        text += f" Amounts are in {currency}."
    return f"{text} It was stopped: {record.message}" if record.status == "blocked" else text


def _summary(sheet: Any, record: RunRecord, styles: _Styles) -> None:
    sheet.write_string(0, 0, record.title, styles.title)
    sheet.write_url(1, 0, "internal:Contents!A1", string="Contents")
    sheet.write_row(HEADER_ROW, 0, ["Figure", "Value", "Unit"], styles.header)
    lines = [line for _, group in headlines(record) for line in group]
    for row, line in enumerate(lines, HEADER_ROW + 1):
        decimals = re.search(r"\.(\d+)", line["format"])
        form = f"#,##0.{'0' * int(decimals[1] if decimals else 2)}".rstrip(".") + "%" * (
            "%" in line["format"]
        )
        sheet.write_string(row, 0, line["label"])
        sheet.write_number(row, 1, line["value"], styles.number(form))
        sheet.write_string(row, 2, line["unit"])
    first = HEADER_ROW + len(lines) + 2
    sheet.write_string(first, 0, "What needs attention", styles.header)
    for row, note in enumerate(record.attention or ["Nothing."], first + 1):
        sheet.write_string(row, 0, note, styles.wrapped)
    sheet.set_column(0, 0, 90)
    sheet.set_column(1, 1, 18)
    sheet.hide_gridlines(2)


def _head(sheet: Any, about: _Sheet, rows: pl.DataFrame, record: RunRecord, styles: _Styles) -> list[Any]:
    """All of a sheet but its rows. It gives the format of each column."""
    sheet.write_string(0, 0, about.title + " (synthetic data)" * record.synthetic, styles.title)
    sheet.write_url(1, 0, "internal:Contents!A1", string="Contents")
    sheet.write_string(1, 1, about.note, styles.faint)
    sheet.write_row(HEADER_ROW, 0, rows.columns, styles.header)
    forms = []
    for place, column in enumerate(rows):
        form, letters = _form(column, about.name)
        forms.append(styles.number(form))
        sheet.set_column(place, place, min(max(letters + 2, len(column.name) + 3, 10), 60), forms[-1])
    sheet.freeze_panes(HEADER_ROW + 1, rows.get_column_index("age") + 1 if about.name in GRIDS else 0)
    sheet.autofilter(HEADER_ROW, 0, HEADER_ROW + rows.height, rows.width - 1)
    sheet.repeat_rows(HEADER_ROW)
    sheet.set_landscape()
    return forms


def _form(column: pl.Series, sheet: str) -> tuple[str, int]:
    """A column's number format, and about how many letters it takes."""
    if not column.dtype.is_float():
        longest = column.cast(pl.String).str.len_chars().max()
        return "General", longest if isinstance(longest, int) else 0
    values = column.to_numpy()
    sizes = np.abs(values[np.isfinite(values)])
    largest = sizes.max(initial=0)
    if _SHARES.fullmatch(column.name) and largest < 100 and sheet != "risk_margin":
        return "0.00%", 9
    if column.name in ("lower", "upper") and sheet.endswith(("expected", "check", "release")):
        return "0.00%", 9
    if (sizes % 1 == 0).all():
        return "0" if largest < 10_000 else "#,##0", len(f"{largest:,.0f}")
    decimals = 6 if largest <= 1 else 4 if largest < 100 else 2
    # Rates and money can share a column, and then the rates need their decimals.
    if largest >= 10_000 and np.quantile(sizes[sizes > 0], 0.1) >= 100:
        decimals = 0
    return f"#,##0.{'0' * decimals}".rstrip("."), len(f"{-largest:,.{decimals}f}")


def _with_bodies(skeleton: io.BytesIO, bodies: Mapping[str, tuple[pl.DataFrame, list[Any]]]) -> _Unfinished:
    """Put the rows into the sheets. Polars writes their XML many times faster than XlsxWriter takes cells."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(skeleton) as source, zipfile.ZipFile(buffer, "w") as target:
        strings = source.read(_STRINGS)
        for part in (part for part in source.infolist() if part.filename != _STRINGS):
            content = source.read(part)
            if part.filename in bodies:
                rows, forms = bodies[part.filename]
                last = str(HEADER_ROW + 1 + rows.height).encode()
                content = re.sub(rb'(<dimension ref="A1:[A-Z]+)\d+', rb"\g<1>" + last, content, count=1)
                content = content.replace(b"</sheetData>", _xml(rows, forms) + b"</sheetData>", 1)
            target.writestr(part, content, zipfile.ZIP_DEFLATED, 1)
    return _Unfinished(buffer.getvalue(), strings)


def _xml(rows: pl.DataFrame, forms: list[Any]) -> bytes:
    cells = [
        _cell(pl.nth(place), kind, form.xf_index).fill_null("<c/>")
        for place, (kind, form) in enumerate(zip(rows.dtypes, forms, strict=True))
    ]
    number = pl.int_range(pl.len()) + HEADER_ROW + 2
    line = pl.concat_str(pl.lit('<row r="'), number, pl.lit('">'), *cells, pl.lit("</row>"))
    return rows.select(line.str.join()).item().encode()


def _cell(column: pl.Expr, kind: pl.DataType, style: int) -> pl.Expr:
    """Text is an inline string, which is never taken for a formula."""
    if kind.is_numeric():
        finite = pl.when(column.is_finite()).then(column) if kind.is_float() else column
        return f'<c s="{style}"><v>' + finite.cast(pl.String) + "</v></c>"
    if kind == pl.Boolean:
        return '<c t="b"><v>' + column.cast(pl.Int8).cast(pl.String) + "</v></c>"
    text = column.cast(pl.String).str.head(_LONGEST_TEXT).str.replace_all(_UNPRINTABLE, " ")
    return '<c t="inlineStr"><is><t>' + text.str.replace_many(_ESCAPES) + "</t></is></c>"
