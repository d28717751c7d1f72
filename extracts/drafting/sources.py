"""Tell what each of some files holds, and draft the sources that read them."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from ...actuarial.errors import InputError
from ...config.counts import KEYS, Measure, PopulationSource
from ...config.files import FileFormat
from ...config.reference import TableLayout
from ..columns.sexes import sex_named_in
from ..figures.headings import NAMES, columns_of, is_header, names, squeezed, states_unit, year_of
from ..figures.hmd import hmd_title
from ..files.decoding import file_kind
from ..files.layout import looks_like_record, plain
from ..files.tabular import Table, read_table
from ..files.workbooks import sheet_names
from ..sources.count_cells import Assembly
from ..sources.counts import read_counts
from ..sources.reference import read_reference
from ..sources.reference_rows import KINDS, combined
from .drafts import CHECK, Draft
from .histories import draft_histories
from .lives import draft_lives, names_birth, names_lives

_ICD = r"^[A-Z]\d\d(\.?\d)?( ?[-–] ?[A-Z]?\d\d(\.?\d)?)?$"
_IN_TITLE: dict[Measure, str] = {
    "exposure": "expos|personyears",
    "rate": "rates?$|mx",
    "deaths": "death|deces|gestorben|sterbef|demomagec",
    "population": "pop|bevolk|demopjan",
}


@dataclass
class Found:
    """A file, under its name in the study, and what it seems to hold."""

    path: Path
    name: str
    kind: str | None = None
    """A kind of source; None if it was not recognised."""
    draft: Draft = field(default_factory=Draft)
    measures: list[Measure] = field(default_factory=list)
    family: Any = None
    """Files of one kind and family make one source."""
    sheet: str | None = None
    """The sheet taken from among several."""


def recognise(path: Path, name: str) -> list[Found]:
    """What a file holds. Only counts are taken from several sheets, where each has a measure, sex or year."""
    kind = file_kind(path, name)
    if kind == "xml":
        return [Found(path, name, "table")]

    sheets = sheet_names(path, name) if kind == "workbook" else []
    unknown: list[Found] = []
    counts: dict[str, Found] = {}
    for sheet in sheets if len(sheets) > 1 else [None]:
        found, options = Found(path, name, sheet=sheet), FileFormat(sheet=sheet)
        try:
            table = read_table(
                path, name, options, is_header=lambda c: names_lives(c) or is_header(c, FileFormat())
            )
            _classify(found, table)
        except InputError as error:
            if sheet is None:
                raise
            found.draft.leave_open(str(error))
        if found.kind == "population":
            counts.setdefault(repr((found.measures, found.draft.facts)), found)
        elif found.kind and not any("deaths" in sheet.measures for sheet in counts.values()):
            return [found]  # any figures by age on the sheets before it were only notes
        else:
            unknown.append(found)
    return list(counts.values()) or unknown[:1]


def _classify(found: Found, table: Table) -> None:
    columns, sample = columns_of(table), table.frame.head(2000).collect()
    held = {meaning for meaning in NAMES if any(column.holds(meaning) for column in columns)}
    if hmd := hmd_title(table):
        found.kind, found.family = "table" if hmd.content == "life table" else "population", hmd.country
        found.measures = [measure for measure in KEYS if measure == hmd.content]
    elif looks_like_record([c for c in table.header if not year_of(c)]) and not names_birth(table.header):
        found.draft.leave_open(
            f"{found.name} has no row of column names. Add one, and draft the study again."
        )
    elif draft := draft_histories(table):
        found.kind, found.draft = "histories", draft
    elif draft := draft_lives(table):
        found.kind, found.draft = "lives", draft
    elif draft := _draft_causes(table, sample):
        found.kind, found.draft, found.family = "causes", draft, tuple(table.header)
    elif not is_header(table.header, table.options):
        found.draft.leave_open(
            f"{found.name} was not recognised as records, histories, counts, causes or a table. Its columns are "
            f"{', '.join(cell[:40] for cell in table.header[:30])}. Add its source by hand."
        )
    elif held & {"q", "survivors", "improvement", "selection"}:
        found.kind = "table"
    else:
        found.measures = [measure for measure in KEYS if measure in held]
        del found.measures[2:]
        for text in (table.sheet or "", Path(found.name).stem, _above(table)):
            said: list[Measure] = [m for m, word in _IN_TITLE.items() if re.search(word, squeezed(text))]
            found.measures = found.measures or said[:1]
        found.kind = "population" if found.measures else "table"
        found.family = Path(found.name).parent
        found.draft.facts = _stated(table)


def _above(table: Table) -> str:
    return " ".join(cell for row in table.above for cell in row)


def _stated(table: Table) -> dict[str, Any]:
    """The year and the sex that the title or the name gives, of a file whose columns do not."""
    columns, facts = columns_of(table), {}
    for text in (Path(table.name).name, table.sheet or "", _above(table)):
        years = set(re.findall(r"(?<!\d)(?:1[89]|20)\d\d(?!\d)", text))
        if len(years) == 1 and not any(column.year or names(column.header, "year") for column in columns):
            facts["year"] = int(years.pop())
        sex = sex_named_in(text)
        if sex in ("male", "female") and not any(names(c.header, "sex") or c.sex == sex for c in columns):
            facts["sex"] = sex
    return facts


def _draft_causes(table: Table, sample: pl.DataFrame) -> Draft | None:
    coded = [c for c in table.columns if sample[c].str.contains(_ICD).sum() > max(sample[c].count() / 2, 1)]
    coded = [column for column in coded if not names(column, "age")]
    named = [c for c in table.columns if re.search(r"\b(causes?|icd\w*|ursache|todesursache)\b", plain(c))]
    named = [column for column in table.columns if names(column, "cause")] or named
    if not coded and not named:
        return None
    columns = {"cause": (coded or named)[0]}
    for key in ("age", "year", "sex", "deaths"):
        if named := [column for column in table.columns if names(column, key)]:
            columns[key] = named[0]
    draft = Draft({"columns": columns}, facts=_stated(table) | {"coded": bool(coded)})
    draft.facts["exposed"] = any(
        (names(c, "exposure") or names(c, "population")) and not states_unit(c) for c in table.columns
    )
    wide = sum(bool(column.age or column.year or column.sex) for column in columns_of(table)) > 1
    if "deaths" not in columns and not wide:
        draft.guess("records", True, "no column counts deaths, so each row is taken as one death.")
    return draft


def draft_sources(files: list[Found]) -> dict[str, Draft]:
    """The sources by name. Each has the fact `kind`, and the facts that blocks need of that kind."""
    families: dict[Any, list[Found]] = {}
    for file in files:
        alone = file.kind in ("lives", "histories", "table")
        families.setdefault((file.kind, file.name if alone else file.family), []).append(file)
    drafts: list[tuple[str, Draft]] = []
    for (kind, family), members in families.items():
        first, stem = members[0], Path(members[0].name).name.partition(".")[0]
        if kind == "population" and {m for file in members for m in file.measures} == {"rate"}:
            drafts += [(Path(file.name).stem, _table(file)) for file in members]
        elif kind == "population":
            drafts.append((family if isinstance(family, str) else "nation", _population(members)))
        elif kind == "causes":
            drafts.append(("certificates", _causes(members)))
        elif kind == "table":
            drafts.append((stem, _table(first)))
        elif kind in ("lives", "histories"):
            located = _located(kind, first)
            if saved := located.settings.get("format", {}) | first.draft.settings.pop("format", {}):
                located.settings["format"] = saved
            first.draft.settings = located.settings | first.draft.settings
            first.draft.remarks = located.remarks | first.draft.remarks
            drafts.append((stem, first.draft))
    named: dict[str, Draft] = {}
    for label, draft in _sexes_paired(drafts):
        name = base = plain(label).replace(" ", "_")[:30] or "source"
        while name in named:
            name = f"{base}_{len(named) + 1}" if name == base else f"{name}_"
        named[name] = draft
    return named


def _located(kind: str, file: Found) -> Draft:
    draft = Draft({"kind": kind, "path": file.name})
    if file.sheet:
        draft.guess("format", {"sheet": file.sheet}, "the first sheet that holds such data.")
    return draft


def _table(file: Found) -> Draft:
    draft = _located("table", file)
    try:
        read = read_reference(file.path, file.name, TableLayout(format=FileFormat(sheet=file.sheet)))
        rows = combined([read])
    except InputError as error:
        draft.leave_open(str(error))
        return draft
    draft.comments += [read.title] * bool(read.title)
    draft.facts = {"holds": KINDS[read.holds], "sexes": rows["sex"].unique().drop_nulls().sort().to_list()}
    if draft.facts["holds"] == "rates":
        ages = rows.filter(pl.col("duration").is_null())["age"]
        draft.facts |= {"ages": (ages.min(), ages.max()), "dated": bool(rows["year"].count())}
    return draft


def _sexes_paired(drafts: list[tuple[str, Draft]]) -> list[tuple[str, Draft]]:
    """One table for males and one of the same sort for females make one source."""
    for holds in set(KINDS.values()):
        tables = [draft for _, draft in drafts if draft.facts.get("holds") == holds]
        if sorted(draft.facts["sexes"] for draft in tables) != [["female"], ["male"]]:
            continue
        if (
            any("format" in draft.settings for draft in tables)
            or len({d.facts.get("dated") for d in tables}) > 1
        ):
            continue
        both = Draft({"kind": "table"}, comments=[line for draft in tables for line in draft.comments])
        both.guess("files", [draft.settings["path"] for draft in tables], "taken as one table, a file a sex.")
        both.facts = tables[0].facts | {"sexes": ["female", "male"]}
        if holds == "rates":
            lows, highs = zip(*(draft.facts["ages"] for draft in tables), strict=True)
            both.facts["ages"] = (max(lows), min(highs))
        drafts = [pair for pair in drafts if pair[1] not in tables]
        drafts.append(("reference" if holds == "rates" else holds, both))
    return sorted(drafts, key=lambda pair: (pair[1].settings["kind"] == "table") * pair[0])


def _causes(files: list[Found]) -> Draft:
    first = files[0].draft
    parts = [
        {
            "path": file.name,
            **{key: file.draft.facts[key] for key in ("year", "sex") if key in file.draft.facts},
        }
        | ({"sheet": file.sheet} if file.sheet else {})
        for file in files
    ]
    draft = Draft({"kind": "causes", "files": parts} | first.settings, first.remarks, facts=first.facts)
    if any(len(part) > 1 for part in parts):
        draft.remarks["files"] = f"{CHECK}: years and sexes are from the files' titles and names."
    return draft


def _population(files: list[Found]) -> Draft:
    draft = Draft({"kind": "population"})
    held: list[Measure] = [measure for measure in KEYS if any(measure in file.measures for file in files)]
    chosen: list[Measure] = [m for m in held if m != "population" or "exposure" not in held]
    del chosen[2:]
    for measure in chosen:
        entries = []
        for file in (file for file in files if measure in file.measures):
            own = file.draft.facts | ({"format": {"sheet": file.sheet}} if file.sheet else {})
            entries.append({"path": file.name, **own} if own else file.name)
        draft.settings[KEYS[measure]] = entries if len(entries) > 1 else entries[0]
        if any(isinstance(entry, dict) for entry in entries):
            draft.remarks[KEYS[measure]] = (
                f"{CHECK}: the keys beside each path are from its title, name or sheets."
            )
    if spare := [file.name for file in files if not set(file.measures) & set(chosen)]:
        draft.comments.append(f"Not needed: {', '.join(spare)}.")
    if len(chosen) < 2:
        lacking = "exposures" if chosen == ["deaths"] else "deaths"
        draft.leave_open(f"there is no file of {lacking} to go with this.", f"{lacking}: FILE")
        return draft
    try:
        draft.facts["cells"] = _cells(draft, {file.name: file.path for file in files})
    except InputError as error:
        draft.leave_open(str(error))
    return draft


def _cells(draft: Draft, paths: dict[str, Path]) -> pl.DataFrame:
    source = PopulationSource.model_validate(draft.settings)
    files = [
        read_counts(paths[str(file.path)], str(file.path), measure, file)
        for measure in source.measures
        for file in source.files(measure)
    ]
    counts = [file.rows["value"] % 1 for file in files if file.measure == "population" and not file.hmd]
    if counts and set(pl.concat(counts).drop_nulls()) == {0, 0.5}:
        draft.guess(
            "population_date", "mid_year", "the counts end in halves, as the mean of two counts does."
        )
    elif counts and all("demopjan" in squeezed(file.name) for file in files if file.measure == "population"):
        draft.guess("population_date", "start_of_year", "Eurostat's demo_pjan counts on 1 January.")
    undated = any(
        file.measure == "population" and not (file.hmd or file.rows["side"].count()) for file in files
    )
    # The ages and years can be drafted before this is answered.
    meanwhile = {"population_date": "mid_year"} if undated and "population_date" not in draft.settings else {}
    if meanwhile:
        question = (
            "was the population counted at start_of_year, mid_year (also for an average) or end_of_year?"
        )
        draft.leave_open(question, "population_date: ...")
    conversion = PopulationSource.model_validate(draft.settings | meanwhile).conversion
    cells = Assembly("drafted", files, conversion).cells
    deaths = cells.group_by("age").agg(pl.col("deaths").sum(), pl.col("width").max()).sort("age").tail(2)
    last = deaths.row(-1, named=True)
    if last["width"] == 1 and last["age"] >= 85 and last["deaths"] > 1.1 * deaths["deaths"][0]:
        draft.guess("open_age", last["age"], "this last age has more deaths than the one before it.")
        return cells.with_columns(width=pl.when(pl.col("age") < last["age"]).then("width"))
    return cells
