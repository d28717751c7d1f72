"""A drafted block of a study: settings, with remarks on what was guessed and what is left open."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from textwrap import wrap
from typing import Any

CHECK, DECIDE = "CHECK", "DECIDE"


@dataclass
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
