"""Which sections make the main report, and which the appendix."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from . import paper
from .blocks import CHAPTERS

# With the two opening pages this leaves one of twelve spare, since the reader's font and paper are not known.
MAIN_PAGES = 9
# The answer comes before the evidence.
MAIN_ORDER = ("table", "capital", "change", "scenarios", "states", "fit", "projection", "data")
# The steps whose sections belong in the main report. Where the pages do not suffice, the last give way.
_ANSWERS = """
    valuation.valuation_section table.table_section review.own_deaths_section
    portfolio_experience.side_by_side_section portfolio_experience.ratios_section table.unrated_section
    capital.comparison_section valuation.standard_formula_section risk_adjustment.risk_adjustment_section
    change.change_section table_values.values_section change.table_summary
"""
_EVIDENCE = """
    lives_exposure.reconciliation_section
    grouped.grouped_section cause_scenarios.scenarios_section states.policy_section states.intensities_section
    portfolio_fit.chosen_section portfolio_fit.graduations_section portfolio_experience.effects_section
    projection.projection_section model_choice.ranking_section model_choice.values_section table.first_order_section
    table_values.sensitivity_section valuation.equivalent_section capital.aggregation_section
    lives_exposure.exposure_section capital.risk_section portfolio_experience.policy_years_section
    graduation.graduation_section life_tables.life_table_section model_choice.backtest_section
    states.occupancy_section cause_scenarios.decrements_section counts.counts_section
"""
_ANSWER_STEPS = [f"reports.{name}" for name in _ANSWERS.split()]
_EVIDENCE_STEPS = [f"reports.{name}" for name in _EVIDENCE.split()]
MAIN_STEPS = [*_ANSWER_STEPS, *_EVIDENCE_STEPS]
# The reasons for the assumptions come from the run's record, and not from a step.
REASONS = "reasons"
_RANKS = [*_ANSWER_STEPS, REASONS, *_EVIDENCE_STEPS]
_CAUTION = re.compile('<p class="verdict (?:warn|fail)">')


@dataclass(frozen=True)
class Entry:
    """A section as the page holds it. `more` follows `html`, but is printed only with the appendix."""

    chapter: str
    title: str
    html: str
    step: str = ""
    anchor: str = ""
    more: str = ""

    @property
    def cautions(self) -> int:
        return len(_CAUTION.findall(self.html + self.more))

    @property
    def printed_cautions(self) -> int:
        return len(_CAUTION.findall(self.html))

    @cached_property
    def pieces(self) -> list[paper.Piece]:
        return [paper.Piece(11.5, leads=True), *paper.pieces(self.html)]


def divide(entries: Sequence[Entry], before: str, *, finished: bool) -> tuple[list[Entry], list[Entry]]:
    """The main report, which starts with the HTML `before`, and the appendix.

    A finished run's main sections print as far as their first chart, and its answers in full where there is room.
    Any other run is read for what its checks found.
    """
    if finished:
        wanted = sorted((e for e in entries if e.step in _RANKS), key=lambda e: _RANKS.index(e.step))
    else:
        wanted = sorted(entries, key=lambda entry: ('"verdict fail"' not in entry.html, not entry.cautions))
    places = {entry.anchor: (MAIN_ORDER.index(entry.chapter), place) for place, entry in enumerate(entries)}
    start = paper.pieces(before)
    main: dict[str, Entry] = {}

    def in_order(chosen: Mapping[str, Entry]) -> list[Entry]:
        return [chosen[anchor] for anchor in sorted(chosen, key=places.__getitem__)]

    def fits(entry: Entry) -> bool:
        return paper.pages([*start, *_pieces(in_order(main | {entry.anchor: entry}))]) <= MAIN_PAGES

    refused = set()
    for entry in map(_shortened, wanted) if finished else wanted:
        if entry.step not in refused and fits(entry):
            main[entry.anchor] = entry
        elif finished:
            # The second model or risk must not stand there without the first.
            refused.add(entry.step)
    for entry in wanted:
        if entry.step in _ANSWER_STEPS and entry.anchor in main and fits(entry):
            main[entry.anchor] = entry
    return in_order(main), [entry for entry in entries if entry.anchor not in main]


def _shortened(entry: Entry) -> Entry:
    html, more = paper.after_first_chart(entry.html)
    return replace(entry, html=html, more=more)


def _pieces(entries: Sequence[Entry]) -> list[paper.Piece]:
    found = []
    for chapter in by_chapter(entries).values():
        found += [paper.Piece(15, leads=True), *(piece for entry in chapter for piece in entry.pieces)]
    # The closing lines, which say what the appendix holds.
    return [*found, paper.Piece(30)]


def by_chapter(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    """Under the chapters' titles."""
    chapters: dict[str, list[Entry]] = {}
    for entry in entries:
        chapters.setdefault(CHAPTERS[entry.chapter], []).append(entry)
    return chapters
