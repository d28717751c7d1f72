"""Tell what a file holds."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

from ...actuarial.errors import InputError
from ...config.counts import KEYS, Measure
from ...config.files import FileFormat
from ..columns.sexes import sex_named_in
from ..figures.choosing import with_age_headers
from ..figures.headings import NAMES, columns_of, is_header, names, squeezed, year_of
from ..figures.hmd import hmd_title
from ..files.decoding import file_kind
from ..files.layout import Cells, looks_like_record
from ..files.publishers import WHO
from ..files.table import TextTable
from ..files.tabular import read_table
from ..files.workbooks import sheet_names
from ..files.xtbml import read_xtbml
from .causes import draft_causes
from .drafts import Found
from .experience import draft_experience, names_experience
from .histories import draft_histories
from .lives import draft_lives
from .mapping import names_birth, names_lives

# The first that takes a file decides its kind.
_DRAFTERS = {
    "histories": draft_histories,
    "experience": draft_experience,
    "lives": draft_lives,
    "causes": draft_causes,
}
KINDS = ("lives", "snapshots", "experience", "population", "table", "causes", "histories")
_IN_TITLE: dict[Measure, str] = {
    "exposure": "expos|personyears",
    "rate": "rates?$|mx",
    "deaths": "death|deces|gestorben|sterbef|demomagec",
    "population": "pop|bevolk|demopjan",
}
_OF_TABLES = {"q", "survivors", "improvement", "selection"}


def recognise(path: Path, name: str, kind: str | None = None) -> list[Found]:
    """What a file holds; with `kind`, as that kind.

    Several sheets are taken for counts, where each has a measure, sex or year, and for a table with a sheet a sex.
    """
    container = file_kind(path, name)
    if container == "xml" or read_xtbml(path, name):
        return [Found(path, name, "table")]
    sheets = sheet_names(path, name) if container == "workbook" else []
    if len(sheets) < 2:
        return [_classified(Found(path, name), kind)]
    unknown: list[Found] = []
    counts: dict[str, Found] = {}
    remaining = (_on_sheet(Found(path, name, sheet=sheet), kind) for sheet in sheets)
    for found in remaining:
        if found.kind == "population":
            counts.setdefault(repr((found.measures, found.draft.facts)), found)
        elif found.kind and not any("deaths" in sheet.measures for sheet in counts.values()):
            # Any figures by age on the sheets before it were only notes.
            return [found, *_for_the_other_sex(found, remaining)]
        else:
            unknown.append(found)
    return list(counts.values()) or unknown[:1]


def _on_sheet(found: Found, kind: str | None) -> Found:
    try:
        _classified(found, kind)
    except InputError as error:
        found.draft.refused(error)
    return found


def _for_the_other_sex(first: Found, remaining: Iterable[Found]) -> list[Found]:
    sex = first.draft.facts.get("sex")
    if first.kind != "table" or sex is None:
        return []
    tables = (found for found in remaining if found.kind == "table")
    return list(islice((found for found in tables if found.draft.facts.get("sex", sex) != sex), 1))


def _could_be_header(cells: Cells) -> bool:
    return names_lives(cells) or names_experience(cells) or is_header(cells, FileFormat())


def _classified(found: Found, stated: str | None) -> Found:
    table = read_table(found.path, found.name, FileFormat(sheet=found.sheet), is_header=_could_be_header)
    if hmd := hmd_title(table):
        found.kind = "table" if hmd.content == "life table" or stated == "table" else "population"
        found.family = hmd.country
        found.measures = [measure for measure in KEYS if measure == hmd.content]
    elif looks_like_record([cell for cell in table.header if not year_of(cell)]) and not names_birth(
        table.header
    ):
        found.draft.leave_open(
            f"{found.name} has no row of column names. Add one, and draft the study again."
        )
    elif _as_rows(found, table, "lives" if stated == "snapshots" else stated):
        pass
    elif stated or table.publisher or is_header(with_age_headers(table).header, table.options):
        _as_figures(found, table, stated)
    else:
        found.draft.leave_open(
            f"{found.name} was not recognised as records, grouped experience, histories, counts, causes or a table. "
            f"Its columns are {', '.join(cell[:40] for cell in table.header[:30])}. Say what it holds with "
            "`graduant init --kind`, or add its source by hand."
        )
    if stated:
        found.doubt = None
    return found


def _as_rows(found: Found, table: TextTable, stated: str | None) -> bool:
    """Try the kinds that have a column for each field."""
    for kind, drafter in _DRAFTERS.items():
        if stated in (None, kind) and (draft := drafter(table, stated=bool(stated))):
            found.kind = kind
            found.draft = draft
            found.doubt = draft.facts.get("doubt")
            if kind == "causes":
                found.family = tuple(table.header)
                draft.facts |= _stated(table)
                draft.settings |= _first_country(table)
                draft.facts["publisher"] = table.publisher
            return True
    return False


def _as_figures(found: Found, table: TextTable, stated: str | None) -> None:
    """Figures by age are a reference table or counts."""
    table = with_age_headers(table)
    columns = columns_of(table)
    held = {meaning for meaning in NAMES if any(column.holds(meaning) for column in columns)}
    if stated == "table" or (held & _OF_TABLES and not stated):
        found.kind = "table"
        found.draft.facts = _stated(table)
        return
    found.measures = [measure for measure in KEYS if measure in held]
    del found.measures[2:]
    if not found.measures:
        found.measures = _measure_in_title(found, table)
        found.doubt = "no heading says what the figures are"
    found.kind = "population" if found.measures or stated else "table"
    found.family = Path(found.name).parent
    found.draft.facts = _stated(table) | _first_country(table)


def _first_country(table: TextTable) -> dict[str, Any]:
    """The WHO's files hold many countries, and parts of some. A blank part means the whole country."""
    if table.publisher != WHO:
        return {}
    country = table.frame.select(table.text("Country").first()).collect().item()
    return {"where": {"Country": country} | {part: "" for part in ("Admin1", "SubDiv") if table.has(part)}}


def _measure_in_title(found: Found, table: TextTable) -> list[Measure]:
    for text in (table.sheet or "", Path(found.name).stem, _above(table)):
        for measure, word in _IN_TITLE.items():
            if re.search(word, squeezed(text)):
                return [measure]
    return []


def _above(table: TextTable) -> str:
    return " ".join([*table.about, *(cell for row in table.above for cell in row)])


def _stated(table: TextTable) -> dict[str, Any]:
    """The year and the sex that the title or the name gives, of a file whose columns do not."""
    columns = columns_of(table)
    facts = {}
    for text in (Path(table.name).name, table.sheet or "", _above(table)):
        years = set(re.findall(r"(?<!\d)(?:1[89]|20)\d\d(?!\d)", text))
        if len(years) == 1 and not any(column.year or names(column.header, "year") for column in columns):
            facts["year"] = int(years.pop())
        sex = sex_named_in(text)
        if sex in ("male", "female") and not any(names(c.header, "sex") or c.sex == sex for c in columns):
            facts["sex"] = sex
    return facts
