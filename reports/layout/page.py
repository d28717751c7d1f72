"""The report: one offline HTML file, put together from a run's record and its stored sections."""

from __future__ import annotations

import re
from itertools import groupby

import yaml

from ...config.privacy import without_personal_data
from ...warehouse.runs import RunRecord
from ...warehouse.store import Store
from ..assumptions import assumptions
from .blocks import CHAPTERS, templates

# The answer comes before the evidence.
_ANSWERS = ("summary", "table", "capital", "change")
_HEADLINE_ORDER = (*_ANSWERS, "projection", "scenarios", "states", "fit", "data")
_CAUTION = re.compile('<p class="verdict (?:warn|fail)">')


def headlines(record: RunRecord) -> list[tuple[str, list[dict[str, object]]]]:
    """The headline figures under their chapters' titles."""
    lines = sorted(record.headlines, key=lambda line: _HEADLINE_ORDER.index(line["chapter"]))
    return [
        (CHAPTERS[chapter], list(group)) for chapter, group in groupby(lines, lambda line: line["chapter"])
    ]


def render(record: RunRecord, results: Store) -> bytes:
    sections = [results.get("a section of the report", sha256).json() for sha256 in record.sections]
    chapters = {
        chapter: list(group) for chapter, group in groupby(sections, lambda section: section["chapter"])
    }
    settings = yaml.safe_dump(
        without_personal_data(record.settings), sort_keys=False, allow_unicode=True, default_flow_style=None
    )
    figures = headlines(record)
    # What needs attention follows the answers at once. Without them, the first figures stand for them.
    leading = max(sum(title in map(CHAPTERS.get, _ANSWERS) for title, _ in figures), 1)
    page = templates().get_template("report.html")
    return page.render(
        run=record,
        answers=figures[:leading],
        evidence=figures[leading:],
        summary=chapters.pop("summary", []),
        chapters=chapters,
        cautions=sum(len(_CAUTION.findall(section["html"])) for section in sections),
        titles=CHAPTERS,
        settings=settings,
        reasoned=[row for row in assumptions(record) if row["reason"]],
    ).encode(errors="replace")
