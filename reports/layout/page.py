"""The report: one offline HTML file, put together from a run's record, its stored sections and its exported files."""

from __future__ import annotations

import base64
import hashlib
from functools import cache
from importlib import resources
from itertools import groupby
from typing import Any

import polars as pl
import yaml

from ...config.privacy import without_personal_data
from ...warehouse.runs import RunRecord
from ...warehouse.store import Store
from ..assumptions import assumptions
from ..opening import Opening, is_money
from . import paper
from .blocks import CHAPTERS, ReportTable, figure, templates, to_html
from .contents import MAIN_ORDER, REASONS, Entry, by_chapter, divide

OPENING_PAGES = 2
# The most rows in any of the opening's tables, and the most notes, from the roomiest form to the tightest.
_FORMS = ((20, 12), (20, 8), (20, 6), (20, 4), (12, 3), (8, 3), (5, 2), (3, 1))
# Further notes open the main report. Any beyond these are printed with the appendix.
_MOST_FURTHER_NOTES = 20
_HEADLINE_ORDER = ("summary", *MAIN_ORDER[:3], "projection", "scenarios", "states", "fit", "data")


def headlines(record: RunRecord) -> list[tuple[str, list[dict[str, Any]]]]:
    """The headline figures under their chapters' titles. Money has the study's currency as its unit."""
    currency = record.settings.get("currency")
    lines = [line | {"unit": currency} if currency and is_money(line) else line for line in record.headlines]
    lines.sort(key=lambda line: _HEADLINE_ORDER.index(line["chapter"]))
    return [
        (CHAPTERS[chapter], list(group)) for chapter, group in groupby(lines, lambda line: line["chapter"])
    ]


def render(record: RunRecord, results: Store) -> bytes:
    entries = _entries(record, results)
    summary = [entry for entry in entries if entry.chapter == "summary"]
    explorers = [entry for entry in entries if entry.chapter == "explore"]
    sections = [*(entry for entry in entries if entry.chapter in MAIN_ORDER), *_reasons(record)]
    opening, notes = _opening(record, Opening(record, results, summary), sum(e.cautions for e in sections))
    further = _macros().further_notes(record.attention[notes:], notes, _MOST_FURTHER_NOTES)
    printed = _macros().further_notes(
        record.attention[notes:][:_MOST_FURTHER_NOTES], notes, _MOST_FURTHER_NOTES
    )
    main, appendix = divide(sections, printed, finished=record.status == "done")
    settings = yaml.safe_dump(
        without_personal_data(record.settings), sort_keys=False, allow_unicode=True, default_flow_style=None
    )
    page = templates().get_template("report.html")
    return page.render(
        run=record,
        opening=opening,
        further_notes=further,
        explorers=explorers,
        scripts=_scripts() if explorers else {},
        main=by_chapter(main),
        appendix=by_chapter(appendix),
        unprinted_cautions=sum(e.cautions for e in sections) - sum(e.printed_cautions for e in main),
        figures=_every_headline(record),
        settings=settings,
    ).encode(errors="replace")


def _entries(record: RunRecord, results: Store) -> list[Entry]:
    steps = {step["outputs"].get("section"): step["step"] for step in record.steps}
    entries = []
    for place, sha256 in enumerate(record.sections, 1):
        stored = results.get("a section of the report", sha256).json()
        step = steps.get(sha256, "")
        entries.append(Entry(stored["chapter"], stored["title"], stored["html"], step, f"section-{place}"))
    return entries


def _reasons(record: RunRecord) -> list[Entry]:
    if not (rows := [row for row in assumptions(record) if row["reason"]]):
        return []
    listing = ReportTable("", pl.DataFrame(rows), labels={"key": "Setting"}, limit=len(rows))
    return [Entry("data", "Assumptions with a stated reason", to_html([listing]), REASONS, REASONS)]


def _macros() -> Any:
    return templates().get_template("opening.html").module


def _opening(record: RunRecord, opening: Opening, cautions: int) -> tuple[str, int]:
    """The roomiest form that keeps to its pages, and the number of notes in it."""

    def form(rows: int, notes: int) -> tuple[str, int]:
        return _macros().opening(record, opening.conclusion, opening.parts(rows), notes, cautions), notes

    forms = (form(*limits) for limits in _FORMS)
    fitting = (each for each in forms if paper.pages(paper.pieces(each[0])) <= OPENING_PAGES)
    return next(fitting, None) or form(*_FORMS[-1])


def _every_headline(record: RunRecord) -> str:
    rows = [(title, line["label"], figure(line)) for title, lines in headlines(record) for line in lines]
    listing = pl.DataFrame(rows, ["chapter", "figure", "value"], orient="row")
    return to_html([ReportTable("As the terminal gives them", listing, figures=["value"])]) if rows else ""


@cache
def _scripts() -> dict[str, str]:
    """By the hashes with which the page's security policy allows these scripts and no other."""
    files = [
        resources.files("xstatic.pkg.jquery") / "data" / "jquery.slim.min.js",
        resources.files("graduant.reports") / "templates" / "explore.js",
    ]
    texts = [file.read_text(encoding="utf-8") for file in files]
    return {base64.b64encode(hashlib.sha256(text.encode()).digest()).decode(): text for text in texts}
