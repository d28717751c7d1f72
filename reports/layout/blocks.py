"""What a section of the report is made of. Text is escaped here, so sections never write HTML."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Generic, Literal, ParamSpec, TypeAlias, TypedDict

import jinja2
import polars as pl
from markupsafe import Markup

from ...tasks.step import Out, Result, Step

P = ParamSpec("P")
CHAPTERS = {
    "summary": "Summary",
    "data": "Data",
    "fit": "Fit",
    "projection": "Projection",
    "table": "Table",
    "scenarios": "Causes and scenarios",
    "states": "Multiple states",
    "capital": "Capital",
    "change": "Since the last release",
    "explore": "Explore",
}
# The stake of a note that states none. The nearer its chapter is to the answer, the more it is taken to matter.
USUAL_STAKES = {"table": 0.01, "capital": 0.01, "change": 0.01, "projection": 0.005, "fit": 0.005}
MINOR = 0.0025


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Verdict:
    """The outcome of a test, in words."""

    text: str
    status: Literal["pass", "warn", "fail"]


@dataclass(frozen=True)
class ReportTable:
    """`formats` and `labels` go by column; a format is one of Python's, such as `,.2f` or `.1%`."""

    caption: str
    rows: pl.DataFrame
    formats: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    limit: int = 150
    # Columns of text that hold figures, and so are set to the right.
    figures: Collection[str] = ()

    @property
    def header(self) -> list[tuple[str, bool]]:
        """Each column's label, and whether it holds numbers."""
        return [
            (
                self.labels.get(name) or name[:1].upper() + name[1:].replace("_", " "),
                kind.is_numeric() or name in self.figures,
            )
            for name, kind in self.rows.schema.items()
        ]

    @property
    def cells(self) -> list[list[str]]:
        return [list(map(self._cell, self.rows.columns, row)) for row in self.rows.head(self.limit).rows()]

    def _cell(self, column: str, value: Any) -> str:
        text = shown(value, self.formats.get(column, ".0f" if _is_label(column) else None))
        # No p-value is zero.
        return f"<{text[:-1]}1" if column.endswith("p_value") and re.fullmatch(r"0\.0+", text) else text


@dataclass(frozen=True)
class Chart:
    """Made by `reports.charts`. `reading` says in a line how to read it."""

    title: str
    reading: str
    image: str


@dataclass(frozen=True)
class Drawing:
    """A chart from `drawings`, whose SVG is part of the page."""

    title: str
    reading: str
    svg: Markup


@dataclass(frozen=True)
class Explorer:
    """Figures that `explore.js` lets the reader choose among. Sections are kept, so a kind keeps its format."""

    kind: Literal["ratios", "rates"]
    figures: Mapping[str, Any]


@dataclass(frozen=True)
class Details:
    """Blocks that open on a click. They are printed only with the appendix."""

    summary: str
    blocks: Sequence[Block]


Block: TypeAlias = Text | Heading | Verdict | ReportTable | Chart | Drawing | Explorer | Details


@dataclass(frozen=True)
class Headline:
    """A figure for the head of the report and the terminal. `key` finds the same figure in another run."""

    key: str
    label: str
    value: float
    format: str = ",.2f"
    unit: str = ""


@dataclass(frozen=True)
class Note:
    """A sentence for the first page, with what is at stake: about how far it could move the answer, as a share."""

    text: str
    stake: float


class StoredHeadline(TypedDict):
    key: str
    label: str
    value: float
    format: str
    unit: str


class StoredSection(TypedDict):
    chapter: str
    title: str
    html: str
    headlines: list[StoredHeadline]
    attention: list[str]
    stakes: list[float]


class Drawn(Result):
    section: Out[StoredSection]


@dataclass(frozen=True)
class Section:
    """`attention` lists, a sentence each, what a reader of the first page must not miss."""

    chapter: str
    title: str
    blocks: Sequence[Block]
    headlines: Sequence[Headline] = ()
    attention: Sequence[str | Note] = ()

    def stored(self) -> StoredSection:
        if self.chapter not in CHAPTERS:
            raise ValueError(f"Unknown chapter {self.chapter!r}; the chapters are {', '.join(CHAPTERS)}.")
        usual = USUAL_STAKES.get(self.chapter, MINOR)
        notes = [note if isinstance(note, Note) else Note(note, usual) for note in self.attention]
        return {
            "chapter": self.chapter,
            "title": self.title,
            "html": to_html(self.blocks),
            "headlines": [
                StoredHeadline(**asdict(line)) for line in self.headlines if math.isfinite(line.value)
            ],
            "attention": [note.text for note in notes],
            "stakes": [abs(note.stake) for note in notes],
        }


@dataclass(frozen=True)
class SectionStep(Generic[P]):
    """The step that draws a section."""

    name: str
    draw: Callable[P, Section]

    @cached_property
    def step(self) -> Step[..., Drawn]:
        draw: Callable[..., Section] = self.draw

        def drawn(**arguments: Any) -> Drawn:
            return Drawn(section=draw(**arguments).stored())

        return Step(self.name, drawn)


def section(name: str) -> Callable[[Callable[P, Section]], SectionStep[P]]:
    """Declare a section. The view `run_steps` shows its name, which therefore stays when the code moves."""
    return lambda draw: SectionStep(name, draw)


def by_stake(sections: Iterable[StoredSection]) -> list[str]:
    """The notes for the first page, each once, with the most at stake first."""
    notes = [Note(*pair) for each in sections for pair in zip(each["attention"], each["stakes"], strict=True)]
    return list(dict.fromkeys(note.text for note in sorted(notes, key=lambda note: -note.stake)))


def _is_label(column: str) -> bool:
    """Years and row numbers are not grouped in thousands."""
    return column in ("year", "cohort", "row", "origin") or column.endswith("_year")


def shown(value: Any, form: str | None = None) -> str:
    """A value as a reader sees it."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        form = form or ("," if isinstance(value, int) else ",.0f" if abs(value) >= 1e4 else ",.5g")
        # What rounds to zero has no sign.
        return re.sub(r"^[+-](?=[0.]+%?$)", "", format(value, form))
    return str(value)


def spread(rows: pl.DataFrame, across: str, index: list[str], values: str) -> pl.DataFrame:
    """A column for each label. A trailing space keeps the user's labels apart from the index's names."""
    return rows.with_columns(pl.col(across) + " ").pivot(across, index=index, values=values)


def figure(headline: Mapping[str, Any]) -> str:
    """A stored headline's value with its unit."""
    return f"{shown(headline['value'], headline['format'])} {headline['unit']}".strip()


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parents[1] / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["shown"] = shown
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment


def to_html(blocks: Sequence[Block]) -> str:
    return templates().get_template("blocks.html").render(blocks=blocks)
