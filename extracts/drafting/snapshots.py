"""See that some files of individual records are a series of snapshots, and draft the one source that reads them."""

from __future__ import annotations

import calendar
import glob
import os
import re
from collections import defaultdict
from datetime import date
from itertools import pairwise
from pathlib import PurePosixPath

import polars as pl

from ...config.dates import MONTH_NUMBERS
from ...config.lives import EXIT_FIELDS
from ..sources.lives import dates_named_in
from .drafts import CHECK, DECIDE, Draft, Found
from .lives import NO_DEATHS, NO_END, NO_ENTRY

_ANSWERED_BY_EXITS = [f"{DECIDE}: {question}" for question in (NO_END, NO_DEATHS)]


def with_series_joined(files: list[Found], *, stated: bool) -> list[Found]:
    """The files, with each series of snapshots and its exits as one. `stated`: the user says that they are such."""
    layouts: dict[tuple[tuple[str, str], ...], list[Found]] = defaultdict(list)
    for file in files:
        if _is_listing(file) and (stated or not _lists_exits(file)):
            layouts[tuple(_columns(file).items())].append(file)
    for alike in layouts.values():
        series = [file for file in alike if not _lists_exits(file)] or alike
        if stated or _are_snapshots(series):
            exits = _exits_of(series, files)
            others = [file for file in files if file not in (*series, *exits)]
            files = [_series(series, exits), *others]
    return files


def _exits_of(series: list[Found], files: list[Found]) -> list[Found]:
    """The files in which all have left, as far as one path can name them."""
    exits = [file for file in files if _is_listing(file) and _lists_exits(file) and file not in series]
    return exits if _pattern(exits) else exits[:1]


def _is_listing(file: Found) -> bool:
    return file.kind == "lives" and file.draft.facts.get("by_dates", False) and "ids" in file.draft.facts


def _lists_exits(file: Found) -> bool:
    return file.draft.facts["share_ended"] > 0.95


def _columns(file: Found) -> dict[str, str]:
    return file.draft.settings["columns"].settings


def _are_snapshots(files: list[Found]) -> bool:
    """Most of each file's ids come again in the next; or one file holds several extracts of the same ids."""
    ids: list[pl.Series] = [file.draft.facts["ids"] for file in sorted(files, key=_in_time)]
    if len(files) == 1:
        return files[0].draft.facts.get("extract_dates", 0) > 1 and ids[0].is_duplicated().sum() * 2 > len(
            ids[0]
        )
    dated = "extract_date" in _columns(files[0]) or len({_day(file) for file in files} - {None}) == len(files)
    recur = all(earlier.is_in(later.implode()).sum() * 2 > len(earlier) for earlier, later in pairwise(ids))
    return dated and recur


def _in_time(file: Found) -> tuple[date, str]:
    return _day(file) or date.min, file.name


def _day(file: Found) -> date | None:
    """The date in a file's name or title, or else the end of the month or year in its name."""
    stem = PurePosixPath(file.name).stem
    for text in (stem, file.draft.facts["title"]):
        if len(days := dates_named_in(text)) == 1:
            return days[0]
    found = re.search(r"(?<!\d)((?:19|20)\d\d)(?:[-_. ]?(0[1-9]|1[0-2])|[-_. ]?[Qq]([1-4]))?(?!\d)", stem)
    if not found:
        return None
    spelled = [
        MONTH_NUMBERS[word] for word in re.findall(r"[^\W\d_]+", stem.lower()) if word in MONTH_NUMBERS
    ]
    year = int(found[1])
    month = int(found[2] or 0) or 3 * int(found[3] or 0) or next(iter(spelled), 12)
    return date(year, month, calendar.monthrange(year, month)[1])


def _pattern(files: list[Found]) -> str | None:
    """A pattern that matches these files and no others, so that later ones are found too."""
    names = sorted(file.name for file in files)
    if len(names) < 2:
        return next(iter(names), None)
    start = re.sub(r"\d[\d_.-]*$", "", os.path.commonprefix(names))  # noqa: RUF071 (of letters, not folders)
    end = re.sub(r"^[\d_-]*", "", os.path.commonprefix([name[::-1] for name in names])[::-1])  # noqa: RUF071
    pattern = f"{start}*{end}"
    folders = {file.path.parent for file in files}
    if len(folders) > 1 or glob.escape(start + end) != start + end:
        return None
    matches = folders.pop().glob(PurePosixPath(pattern).name)
    return pattern if set(matches) == {file.path for file in files} else None


def _series(files: list[Found], exits: list[Found]) -> Found:
    files = sorted(files, key=_in_time)
    last = files[-1].located()
    draft = Draft({"kind": "lives"}, last.remarks, facts=last.facts | {"snapshots": True})
    draft.remarks.pop("extract_date", None)
    _locate(files, draft)
    draft.settings |= {
        key: value for key, value in last.settings.items() if key not in ("path", "extract_date")
    }
    # A snapshot need not give entry dates, and has its own date.
    settled = (f"{DECIDE}: {NO_ENTRY}", f"{DECIDE}: on which day", "extract_date: ")
    draft.comments += [line for line in last.comments if not line.startswith(settled)]
    if exits:
        _add_exits(exits, draft)
    elif not _columns(files[-1]).keys() & {"exit_date", "death_date"}:
        draft.leave_open("the snapshots do not say who died. Name the file of exits.", "exits: {path: FILE}")
    stem = re.sub(r"[\W_]*\d.*", "", files[0].stem) or "members"
    return Found(files[-1].path, stem, "snapshots", draft=draft)


def _locate(files: list[Found], draft: Draft) -> None:
    why = "each file is taken as the lives in force at the end of its date."
    pattern = _pattern(files)
    names_have_dates = all(len(dates_named_in(PurePosixPath(file.name).stem)) == 1 for file in files)
    if "extract_date" in _columns(files[0]):
        draft.guess("snapshots", pattern or [file.name for file in files], why)
    elif names_have_dates:
        draft.guess("snapshots", pattern or [file.name for file in files], why)
        draft.settings["extract_date"] = "file_name"
    else:
        days = [_day(file) for file in files]
        listed = [
            {"path": file.name, "date": day and day.isoformat()}
            for file, day in zip(files, days, strict=True)
        ]
        draft.guess("snapshots", listed, f"{why} A month or a year in a name is taken at its end.")
        if None in days:
            draft.leave_open("give the date of each snapshot.")


def _add_exits(exits: list[Found], draft: Draft) -> None:
    """The file of exits gives the columns and the codes that the snapshots lack."""
    theirs = exits[0].draft
    columns: Draft = draft.settings["columns"]
    renamed = {}
    for field, header in _columns(exits[0]).items():
        if field in EXIT_FIELDS and field not in columns.settings:
            columns.settings[field] = header
        elif columns.settings.get(field, header).casefold() != header.casefold() and field != "extract_date":
            renamed[field] = header
    entry = {"path": _pattern(exits)} | ({"columns": renamed} if renamed else {})
    saved = exits[0].located().settings.get("format")
    draft.guess(
        "exits", entry | ({"format": saved} if saved else {}), "nearly every row of this file has ended."
    )
    draft.settings.pop("died", None)
    about_deaths = (
        "died: [",
        f"{DECIDE}: which of the codes",
        f"{DECIDE}: {NO_DEATHS}",
        f"{DECIDE}: {exits[0].name}",
    )
    kept = [
        line
        for line in draft.comments
        if line not in _ANSWERED_BY_EXITS and not line.startswith(about_deaths)
    ]
    draft.comments = [line for line in theirs.comments if line.startswith(about_deaths)] + kept
    if "died" in theirs.settings:
        draft.settings["died"] = theirs.settings["died"]
        draft.remarks["died"] = theirs.remarks["died"]
    elif "status" in columns.settings and "status" not in _columns(exits[0]):
        draft.settings["died"] = []
        draft.remarks["died"] = f"{CHECK}: deaths are told by their dates, and no status means one."
