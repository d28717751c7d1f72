"""The source that reads some files of deaths by cause, and the block that studies it."""

from __future__ import annotations

import re
from typing import Any

import polars as pl

from ...actuarial.errors import InputError
from ...config.causes import CausesSource
from ..figures.choosing import with_age_headers
from ..figures.headings import columns_of, names, squeezed, states_unit
from ..files.layout import plain
from ..files.table import TextTable
from ..sources.causes import read_causes
from .drafts import CHECK, SAMPLE_ROWS, Draft, Found

_CAUSE_WORDS = r"\b(causes?|icd\w*|ursache|todesursache)\b"
_ICD = r"^[A-Z]\d\d(\.?\d)?( ?[-–] ?[A-Z]?\d\d(\.?\d)?)?$"
# Areas, plans and the like are coded by a letter and digits too.
_NOT_CAUSES = (
    "div|admin|area|region|geo|nuts|district|country|county|post|zip|plan|product|scheme|^id$|no$|number"
)


def draft_causes(table: TextTable, *, stated: bool = False) -> Draft | None:
    """None unless a column is named as the cause, or holds ICD-10 codes."""
    coded = _coded_columns(table)
    named = _named_columns(table)
    columns = {"cause": (coded or named)[0]} if coded or named else {}
    if not columns and not stated:
        return None
    for key in ("age", "year", "sex", "deaths"):
        if found := [column for column in table.columns if names(column, key)]:
            columns[key] = found[0]
    draft = Draft({"columns": columns}, facts={"coded": bool(coded), "exposed": _has_exposure(table)})
    if "cause" not in columns:
        draft.leave_open("no column was recognised as the cause. Name it under columns.")
    elif not named:
        draft.facts["doubt"] = f"no heading speaks of causes, but {columns['cause']} looks like ICD-10 codes"
    headed = columns_of(with_age_headers(table))
    wide = sum(bool(column.age or column.year or column.sex) for column in headed) > 1
    if "deaths" not in columns and not wide:
        # A death has an age. Without one, codes that look like ICD-10 are too little to go on.
        if not (named or stated or "age" in columns):
            return None
        draft.guess("records", True, "no column counts deaths, so each row is taken as one death.")
    return draft


def _named_columns(table: TextTable) -> list[str]:
    exactly = [column for column in table.columns if names(column, "cause")]
    return exactly or [column for column in table.columns if re.search(_CAUSE_WORDS, plain(column))]


def _coded_columns(table: TextTable) -> list[str]:
    sample: pl.DataFrame = table.frame.head(SAMPLE_ROWS).collect()
    possible = [c for c in table.columns if not names(c, "age") and not re.search(_NOT_CAUSES, squeezed(c))]
    return [
        column
        for column in possible
        if sample[column].str.contains(_ICD).sum() > max(sample[column].count() / 2, 1)
    ]


def _has_exposure(table: TextTable) -> bool:
    return any(
        (names(column, "exposure") or names(column, "population")) and not states_unit(column)
        for column in table.columns
    )


def causes_source(files: list[Found]) -> Draft:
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
    if "cause" in draft.settings["columns"]:
        _try_reading(draft, files[0], parts[0])
    return draft


def _try_reading(draft: Draft, file: Found, fixed: dict[str, Any]) -> None:
    """Leave open what the reader refuses, and look for a label that stands for all causes."""
    try:
        rows, _ = read_causes(file.path, file.name, CausesSource.model_validate(draft.settings), fixed)
    except InputError as error:
        draft.refused(error)
        return
    by_code = rows.drop_nulls("code").group_by("code").agg(pl.sum("deaths")).sort("deaths", "code")
    if by_code.height < 3 or "records" in draft.settings or rows["code"].has_nulls():
        return
    code, deaths = by_code.row(-1)
    if abs(2 * deaths - by_code["deaths"].sum()) <= deaths / 1000:
        draft.guess("totals", [code], "this cause has as many deaths as all the others together.")


def causes_block(name: str, source: Draft, nation: str | None) -> Draft:
    block = Draft({"source": name})
    if nation and not source.facts["exposed"]:
        block.settings["exposures"] = nation
    elif not source.facts["exposed"]:
        block.leave_open(
            "deaths by cause need exposures. Add a source of kind population.", "exposures: SOURCE"
        )
    if not source.facts["coded"]:
        question = "the causes are not ICD-10 codes. Say which labels make each group; * stands for any text."
        block.leave_open(question, 'groups: {cancer: ["*neoplasms*"], heart: ["*heart*"]}')
    return block
