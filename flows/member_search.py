"""Find the stored inputs that hold one member's id."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from ..actuarial.errors import GraduantError
from ..config.files import FileFormat
from ..config.keys import naming
from ..config.privacy import holds_individuals, without_personal_data
from ..extracts.files.layout import fold
from ..extracts.files.table import TextTable
from ..extracts.files.tabular import read_table
from ..extracts.files.workbooks import sheet_names
from ..extracts.sources.joined_records import JOINED_WITH, JoinedTable, JoinSummary
from ..extracts.sources.lives import bare_code
from ..tasks.sources.lives import read_lives
from ..warehouse.home import Home
from ..warehouse.log import Entry
from ..warehouse.runs import RunRecord
from ..warehouse.store import Store, Stored

_ID_FIELDS = ("id", "client_id", "national_id")
# Any column of numbers may hold one of these by chance.
_SHORT_NUMBER = re.compile(r"\d{1,5}")
# On average, and so more than one person's benefits.
_RECORDS_A_LOOKUP_ROW = 10


@dataclass(frozen=True)
class _Reading:
    """How a study read a file: its `format` as JSON, the headers of its ids, and those of its other fields."""

    format: str
    ids: tuple[str, ...]
    others: tuple[str, ...]
    of_individuals: bool


@dataclass(frozen=True)
class _Join:
    """The files of a join but for its look-up tables, and whether its result has the member."""

    personal_files: Collection[str] = ()
    gives_member: bool = False


class MemberSearch:
    """It remembers what it has read, so that asking again reads only the inputs that are new."""

    def __init__(self, member: str, home: Home) -> None:
        self.member = member
        self.code = _code(member)
        self.raw = home.raw
        self.results = home.results
        self._joins: dict[str, _Join] = {}
        self._places: dict[tuple[str, _Reading], str | None] = {}

    def inputs(self, records: Sequence[RunRecord]) -> dict[str, str]:
        """By hash, each input that holds the id, with where it was found."""
        found: dict[str, str] = {}
        for record in records:
            held = record.held_inputs()
            if record.study_copy in held and _in_settings(self.code, record.settings):
                found[record.study_copy] = "a correction, waiver or rule holds the id"
            for file, reading in _readings(record, self.raw):
                if file.sha256 in held and file.sha256 not in found and (place := self._place(file, reading)):
                    found[file.sha256] = place
        joined = {sha256: why for record in records for sha256, why in self._joined(record, found)}
        return found | {sha256: why for sha256, why in joined.items() if sha256 not in found}

    def _joined(self, record: RunRecord, found: Collection[str]) -> Iterator[tuple[str, str]]:
        """A joined file may know the member by another key, and a query may put the id together."""
        held = record.held_inputs()
        for step in record.steps:
            if step["step"] != read_lives.name:
                continue
            if step["fingerprint"] not in self._joins:
                self._joins[step["fingerprint"]] = _join(self.code, step["outputs"], self.results)
            join = self._joins[step["fingerprint"]]
            files = [file["sha256"] for file in record.own_files if file["name"] in join.personal_files]
            if join.gives_member or any(sha256 in found for sha256 in files):
                why = "it is joined to the member's record"
                yield from ((sha256, why) for sha256 in files if sha256 in held)

    def in_free_text(self, records: Sequence[RunRecord], entries: Sequence[Entry]) -> list[str]:
        """Where the id stands in words that no purge rewrites, such as a reason, a query or a file's name."""
        if _SHORT_NUMBER.fullmatch(self.code):
            return []
        texts = {f"entry {entry.sequence} of the log": entry.facts.get("reason") or "" for entry in entries}
        for record in records:
            words = [
                without_personal_data(record.settings),
                record.reason,
                [f["name"] for f in record.raw_files],
            ]
            texts[f"the record of run {record.id}"] = json.dumps(words, ensure_ascii=False)
            if record.study_copy in record.held_inputs():
                study = self.raw.get("", record.study_copy or "").location
                if study.is_file():
                    texts[f"the stored study file {study.name[:16]}"] = study.read_text("utf-8", "replace")
        return [place for place, text in texts.items() if mentions(text, self.member)]

    def _place(self, file: Stored, reading: _Reading) -> str | None:
        if (file.sha256, reading) not in self._places:
            self._places[file.sha256, reading] = _search(self.code, file, reading)
        return self._places[file.sha256, reading]


def mentions(text: str, member: str) -> bool:
    return re.search(rf"(?<![^\W_]){re.escape(member)}(?![^\W_])", text, re.IGNORECASE) is not None


def _code(member: object) -> str:
    """An id is compared as the readers compare it: 00123 is 123, in any letter case."""
    return pl.select(bare_code(pl.lit(str(member)))).item()


def _join(code: str, outputs: Mapping[str, str], results: Store) -> _Join:
    """Of a step that read records. It is empty for one without a join, or whose results have gone."""
    summary, records = (results.get(name, outputs[name]) for name in ("summary", "records"))
    if not (summary.location.is_file() and records.location.is_file()):
        return _Join()
    joined: JoinSummary | None = summary.json().get("join")
    if joined is None:
        return _Join()
    rows = records.scan()
    columns = rows.collect_schema()
    ids = [bare_code(pl.col(field)) == code for field in _ID_FIELDS if field in columns]
    gives_member = rows.select(pl.any_horizontal(False, *ids).any()).collect().item()

    def is_lookup(table: JoinedTable) -> bool:
        """Its rows are shared by many records, as those of products or offices are."""
        if not table["used"] or table["gives_records"] or JOINED_WITH not in columns:
            return False
        names_it = pl.col(JOINED_WITH).str.contains(f"(^| and ){pl.escape_regex(table['file'])} row ")
        return rows.select(names_it.sum()).collect().item() >= _RECORDS_A_LOOKUP_ROW * table["used"]

    return _Join({table["file"] for table in joined["tables"] if not is_lookup(table)}, gives_member)


def _in_settings(code: str, settings: dict[str, Any]) -> bool:
    return any(_code(value) == code for value in _withheld(settings, without_personal_data(settings)))


def _withheld(settings: Any, shown: Any) -> Iterator[Any]:
    if isinstance(settings, dict) and isinstance(shown, dict):
        for value, seen in zip(settings.values(), shown.values(), strict=False):
            yield from _withheld(value, seen)
    elif isinstance(settings, list):
        seen = shown if isinstance(shown, list) else [shown] * len(settings)
        for pair in zip(settings, seen, strict=True):
            yield from _withheld(*pair)
    elif settings != shown:
        yield settings


def _readings(record: RunRecord, raw: Store) -> Iterator[tuple[Stored, _Reading]]:
    """Every input but those of sources that are known to hold counts or rates."""
    for location, files in record.inputs.items():
        for key in naming(record.settings, location) or ["sources"]:
            blocks = _blocks_around(record.settings, key)
            source = blocks[2] if key.startswith("sources.") and len(blocks) > 2 else {}
            if not holds_individuals(source):
                continue
            of_individuals = key.startswith("sources") and source.get("kind") != "experience"
            reading = _reading(blocks[2:] if source else blocks[-1:], of_individuals=of_individuals)
            yield from ((raw.get(**file), reading) for file in files)


def _blocks_around(settings: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """The blocks of settings that a dotted key lies in, the outermost first."""
    blocks: list[dict[str, Any]] = []
    inner: Any = settings
    while isinstance(inner, dict | list):
        items = inner.items() if isinstance(inner, dict) else enumerate(inner)
        parts = {str(name): value for name, value in items}
        blocks.append(parts)
        # A source's name may itself hold a dot.
        name = next((name for name in parts if key.startswith(f"{name}.")), "")
        inner = parts.get(name)
        key = key.removeprefix(f"{name}.")
    return blocks


def _reading(blocks: list[dict[str, Any]], *, of_individuals: bool) -> _Reading:
    """A file's own `columns` and `format` go before those of its source."""
    columns, options = (
        {
            name: value
            for block in blocks
            for name, value in _block(block.get(key)).items()
            if value is not None
        }
        for key in ("columns", "format")
    )
    ids = tuple(str(header) for field, header in columns.items() if field in _ID_FIELDS)
    others = tuple(str(header) for header in columns.values() if str(header) not in ids)
    return _Reading(json.dumps(options, default=str), ids, others, of_individuals)


def _block(value: Any) -> dict[str, Any]:
    """A joined file may itself be called `columns`."""
    return value if isinstance(value, dict) else {}


def _search(code: str, file: Stored, reading: _Reading) -> str | None:
    try:
        for table in _tables(file, reading):
            if column := _column_holding(code, table, reading):
                return f"column {column!r}{f' of sheet {table.sheet!r}' if table.sheet else ''} holds the id"
    except (GraduantError, ValueError, pl.exceptions.PolarsError):
        return "it cannot be searched, and may hold the id" if reading.of_individuals else None
    return None


def _tables(file: Stored, reading: _Reading) -> Iterator[TextTable]:
    """The table that the study read, and the other sheets of a workbook, which are stored with it."""
    options = FileFormat.model_validate_json(reading.format)
    try:
        table = read_table(file.path, file.name, options, expect=[*reading.ids, *reading.others])
    except GraduantError:
        # Some of the source's columns may come from another of its files.
        table = read_table(file.path, file.name, options)
    yield table
    for sheet in sheet_names(file.path, file.name) if table.kind == "workbook" else []:
        if sheet != table.sheet:
            try:
                yield read_table(file.path, file.name, FileFormat(sheet=sheet))
            except GraduantError:
                continue


def _column_holding(code: str, table: TextTable, reading: _Reading) -> str | None:
    """A study need not map the id, so every column is searched that is not known to hold something else."""
    ids = {fold(header) for header in reading.ids if table.has(header)}
    others = {fold(header) for header in reading.others}
    only_ids = _SHORT_NUMBER.fullmatch(code) and (ids or not reading.of_individuals)
    searched = [
        column
        for header, column in zip(table.header, table.columns, strict=True)
        if (fold(header) in ids if only_ids else fold(header) not in others)
    ]
    hits = table.frame.select((bare_code(pl.col(column)) == code).any().alias(column) for column in searched)
    return next((hit.name for hit in hits.collect(engine="streaming") if hit.item()), None)
