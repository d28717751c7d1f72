"""The sources that read reference tables and scales."""

from __future__ import annotations

import re
from typing import Any

import polars as pl

from ...actuarial.errors import InputError
from ...config.reference import TableLayout
from ..files.layout import plain
from ..sources.reference import TableRead, read_reference
from ..sources.reference_rows import KINDS, combined
from .drafts import Draft, Found
from .factors import basis_named_in

_NAMED_A_SCALE = r"\b(scale|improvements?|mp ?20\d\d|cmi ?20\d\d)\b"


def table_source(file: Found) -> Draft:
    """The facts are `title` and, if the file can be read, `holds` and `sexes`; for rates, also `ages` and `dated`."""
    draft = file.located()
    draft.facts["title"] = file.stem
    read = _read(file, draft)
    if read is None:
        return draft
    try:
        rows = combined([read])
    except InputError as error:
        draft.refused(error)
        return draft
    draft.comments += [read.title] * bool(read.title)
    draft.facts = {
        "holds": KINDS[read.holds],
        "sexes": rows["sex"].unique().drop_nulls().sort().to_list(),
        "title": f"{file.stem} {read.title}",
    }
    if draft.facts["holds"] == "rates":
        ages = rows.filter(pl.col("duration").is_null())["age"]
        ages = ages if len(ages) else rows["age"]
        draft.facts["ages"] = (ages.min(), ages.max())
        draft.facts["dated"] = bool(rows["year"].count())
        draft.facts["select"] = bool(rows["duration"].count())
    return draft


def _read(file: Found, draft: Draft) -> TableRead | None:
    """Read the file, answering by a guess each question that a key of the source can settle."""
    while True:
        layout: dict[str, Any] = {
            key: value for key, value in draft.settings.items() if key not in ("kind", "path")
        }
        try:
            return read_reference(file.path, file.name, TableLayout.model_validate(layout))
        except InputError as error:
            if "select_age" in str(error) and "select_age" not in layout:
                why = "select rates are usually listed by age at entry. The CMI's own tables are by attained age."
                draft.guess("select_age", "entry", why)
            elif (
                "holds" in str(error)
                and "holds" not in layout
                and re.search(_NAMED_A_SCALE, plain(f"{file.stem} {file.sheet or ''}"))
            ):
                draft.guess("holds", "improvement", "from the file's name.")
            else:
                draft.refused(error)
                return None


def ask_age_basis(table: Draft, *, by_policy_year: bool) -> None:
    """A title can prompt the question but not answer it: the CMI's tables say "last birthday" and are exact."""
    title = table.facts["title"]
    named = basis_named_in(title)
    choices = (
        "The age basis is exact for population and CMI tables. An insurer's table is by the age nearest, last or "
        "next birthday at the start of a policy year."
    )
    if by_policy_year or named == "nearest" or re.search(r"\balb\b", plain(title)):
        said = f" Its title speaks of the age {named} birthday." if named else ""
        table.leave_open(
            f"what does an age of this table mean? {choices}{said}", f"age_basis: {named or 'nearest'}"
        )
    elif named or table.facts["select"]:
        table.guess("age_basis", "exact", choices)


def with_sexes_paired(sources: list[tuple[str, Draft]]) -> list[tuple[str, Draft]]:
    """One table for males and one of the same sort for females make one source."""
    for holds in sorted(set(KINDS.values())):
        tables = [draft for _, draft in sources if draft.facts.get("holds") == holds]
        if _are_a_pair(tables):
            sources = [(name, draft) for name, draft in sources if draft not in tables]
            sources.append(("reference" if holds == "rates" else holds, _paired(*tables)))
    return sources


def _own_keys(table: Draft) -> dict[str, Any]:
    return {key: value for key, value in table.settings.items() if key not in ("path", "format")}


def _entry(table: Draft) -> Any:
    located = {key: table.settings[key] for key in ("path", "format") if key in table.settings}
    return located if "format" in located else located["path"]


def _are_a_pair(tables: list[Draft]) -> bool:
    if sorted(table.facts["sexes"] for table in tables) != [["female"], ["male"]]:
        return False
    one, other = tables
    return _own_keys(one) == _own_keys(other) and one.facts.get("dated") == other.facts.get("dated")


def _paired(one: Draft, other: Draft) -> Draft:
    both = Draft({"kind": "table"}, dict(one.remarks), one.comments + other.comments)
    both.guess("files", [_entry(one), _entry(other)], "taken as one table, with a part for each sex.")
    both.settings |= _own_keys(one)
    both.facts = one.facts | {"sexes": ["female", "male"]}
    if "ages" in one.facts:
        lows, highs = zip(one.facts["ages"], other.facts["ages"], strict=True)
        both.facts["ages"] = (max(lows), min(highs))
    return both
