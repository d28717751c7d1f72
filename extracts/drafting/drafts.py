"""A drafted block of a study: settings, with remarks on what was guessed and what is left open."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from textwrap import wrap
from typing import Any

from ...actuarial.errors import InputError
from ...config.counts import Measure
from ..questions import questions_of

CHECK, DECIDE = "CHECK", "DECIDE"
KIND_GUESSED = "the kind of source is a guess"
SAMPLE_ROWS = 2000


@dataclass(eq=False)
class Draft:
    """`facts` are for drafting the blocks that use this one, and are not written."""

    settings: dict[str, Any] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)
    comments: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)

    def guess(self, key: str, value: Any, why: str) -> None:
        self.settings[key], self.remarks[key] = value, f"{CHECK}: {why}"

    def leave_open(self, question: str, example: str = "") -> None:
        """Nothing is set, so the study is refused until someone answers."""
        self.comments += [f"{DECIDE}: {question}", *[example] * bool(example)]

    def refused(self, error: InputError) -> None:
        """Leave open whatever a reader refused."""
        for question in questions_of(error):
            self.leave_open(question)

    def lines(self, indent: str = "") -> Iterator[str]:
        for key, value in self.settings.items():
            if key in self.remarks:
                yield from commented(self.remarks[key], indent)
            if isinstance(value, dict) and len(flow(value)) > 80:
                value = Draft(value)
            if isinstance(value, Draft):
                yield f"{indent}{flow(key)}:"
                yield from value.lines(indent + "  ")
            elif isinstance(value, list) and len(flow(value)) > 80:
                yield f"{indent}{flow(key)}:"
                yield from (f"{indent}  - {flow(item)}" for item in value)
            else:
                yield f"{indent}{flow(key)}: {flow(value)}"
        for comment in self.comments:
            yield from commented(comment, indent)


@dataclass(eq=False)
class Found:
    """A file, under its name in the study, and what it seems to hold."""

    path: Path
    name: str
    kind: str | None = None
    """A kind of source; None if it was not recognised."""
    doubt: str | None = None
    """Why the kind is only a guess."""
    draft: Draft = field(default_factory=Draft)
    measures: list[Measure] = field(default_factory=list)
    family: Any = None
    """Files of one kind and family make one source."""
    sheet: str | None = None
    """The sheet taken from among several."""

    @property
    def stem(self) -> str:
        return Path(self.name).name.partition(".")[0]

    def located(self) -> Draft:
        """The file's draft as a source of its own."""
        source = Draft({"kind": self.kind, "path": self.name})
        saved = self.draft.settings.get("format", {})
        if self.sheet:
            source.guess("format", {"sheet": self.sheet} | saved, "the first sheet that holds such data.")
        own = {key: value for key, value in self.draft.settings.items() if key not in source.settings}
        remarks = self.draft.remarks | source.remarks
        return Draft(source.settings | own, remarks, list(self.draft.comments), dict(self.draft.facts))


def commented(text: str, indent: str = "") -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return [f"{indent}# {line}" for line in wrap(printable, 108 - len(indent), break_on_hyphens=False)]


def flow(value: Any) -> str:
    """YAML on one line, in which text from a file stays text."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{flow(key)}: {flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(flow, value)) + "]"
    if not isinstance(value, str):
        return json.dumps(value)
    is_plain = re.fullmatch(r"([^\W\d]|\.*/)[\w./-]*( [\w./()-]+)*", value)
    if is_plain and value.lower() not in ("true", "false", "null", "yes", "no", "on", "off", "y", "n"):
        return value
    return json.dumps(value, ensure_ascii=not value.isprintable())
