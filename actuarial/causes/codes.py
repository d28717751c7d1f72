"""ICD-10 codes, ranges and chapters, and the groups of causes that a study makes of them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from ..arrays import Bools, Ints
from ..errors import InputError

CHAPTERS = {
    "I": "A00-B99", "II": "C00-D48", "III": "D50-D89", "IV": "E00-E90", "V": "F00-F99", "VI": "G00-G99",
    "VII": "H00-H59", "VIII": "H60-H95", "IX": "I00-I99", "X": "J00-J99", "XI": "K00-K93", "XII": "L00-L99",
    "XIII": "M00-M99", "XIV": "N00-N99", "XV": "O00-O99", "XVI": "P00-P96", "XVII": "Q00-Q99",
    "XVIII": "R00-R99", "XIX": "S00-T98", "XX": "V01-Y98", "XXI": "Z00-Z99", "XXII": "U00-U85",
}  # fmt: skip

# Every four-character code has a position: a thousand for each letter.
POSITIONS = 26_000
_SPECIAL_PURPOSES = 20_000  # U00, where that chapter starts
_TERRORISM = {"U01-U02": "Y09", "U03": "X84"}
_CODE = r"\*?([A-Z])(\d\d)(?:\.?(\d)\d?|\.?X|\.-?)?[*+†]?"
_RANGE = re.compile(rf"{_CODE}(?:\s*[-‐‑–—−]\s*{_CODE})?")
_LIST = rf"{_RANGE.pattern}(?:\s*[,;]\s*{_RANGE.pattern})*"
_FORMS = [
    re.compile(form) for form in (rf"(?P<codes>{_LIST})(?::?\s+[^\W\d].*)?", rf".*\((?P<codes>{_LIST})\)")
]
_CHAPTER = re.compile(r"(?:CHAPTER\s+)?([IVX]+)\.?(?::?\s+[^\W\d].*)?")
_EXCEPTION = re.compile(r"\b(EXCL|EXCEPT|WITHOUT|OTHER THAN|REST OF|REMAINDER OF)\w*\W+[A-Z]\d\d")


def fold(label: str) -> str:
    """A label without its case and padding."""
    return " ".join(label.upper().split())


def _span(match: re.Match[str]) -> Ints:
    first = match.groups()[:3]
    last = match.groups()[3:] if match[4] else match.groups()[:3]
    low, high = (
        (ord(letter) - ord("A")) * 1000 + int(number) * 10 + int(digit or missing)
        for (letter, number, digit), missing in ((first, 0), (last, 9))
    )
    return np.arange(low, high + 1)


def _positions(codes: str) -> Ints:
    return np.concatenate([_span(match) for match in _RANGE.finditer(codes)])


@cache
def _in_a_chapter() -> Bools:
    known = np.zeros(POSITIONS, dtype=bool)
    known[_positions(" ".join(CHAPTERS.values()))] = True
    return known


def icd10(label: str, *, chapters: bool = True) -> Ints | None:
    """The positions that a code, range, list or chapter covers, with or without a name; None if it is none."""
    text = fold(label)
    if _EXCEPTION.search(text):
        return None
    found = next((match["codes"] for form in _FORMS if (match := form.fullmatch(text))), None)
    if found is None and (chapter := _CHAPTER.fullmatch(text)) and (chapters or text.startswith("CHAPTER")):
        found = CHAPTERS.get(chapter[1])
    if found is None:
        return None
    covered = np.unique(_positions(found))
    covered = covered[_in_a_chapter()[covered]]
    return covered if covered.size else None


def covers_all_causes(label: str) -> bool:
    """Whether a label is a range like A00-Y89, which offices use for the total."""
    covered = icd10(label)
    return covered is not None and covered[0] == 0 and covered[-1] >= 24_890 and len(covered) > 15_000


def _pattern(entry: str) -> str:
    return ".*".join(map(re.escape, fold(entry).split("*")))


def matches(label: str, entries: Sequence[str]) -> bool:
    """Whether a label is one of these, in which * stands for any text."""
    return any(re.fullmatch(_pattern(entry), fold(label)) for entry in entries)


def read_labels(labels: Sequence[str]) -> list[Ints | None]:
    """`icd10` for the labels of one table.

    Some offices write I for the codes I00-I99. So I, V and X are chapters only beside a longer numeral.
    """
    numerals = (_CHAPTER.fullmatch(fold(label)) for label in labels)
    chapters = any(match and len(match[1]) > 1 and match[1] in CHAPTERS for match in numerals)
    return [icd10(label, chapters=chapters) for label in labels]


class CauseGroups:
    """A map from labels to groups. An entry is a label, an ICD-10 code, range or chapter, or a pattern with *.

    A label named outright comes first, then the narrowest ICD-10 entry, then the longest pattern.
    """

    def __init__(self, groups: Mapping[str, Sequence[str]], rest: str) -> None:
        self.names = list(dict.fromkeys([*groups, rest]))
        self.rest = rest
        self._labels: dict[str, str] = {}
        patterns, ranges = [], []
        for name, entries in groups.items():
            for entry in entries:
                if self._labels.setdefault(fold(entry), name) != name:
                    raise InputError(
                        f"{entry!r} is in the groups {self._labels[fold(entry)]} and {name}. Keep it in one."
                    )
                if (covered := icd10(entry)) is not None:
                    ranges.append((entry, covered, name))
                elif "*" in entry:
                    patterns.append((_pattern(entry), name))
        self._patterns = sorted(patterns, key=lambda pattern: -len(pattern[0]))
        self._owner = np.full(POSITIONS, -1)
        painted_by = np.full(POSITIONS, -1)
        ranges.sort(key=lambda entry: -len(entry[1]))
        for at, (entry, covered, name) in enumerate(ranges):
            for other, wider, rival in (ranges[k] for k in np.unique(painted_by[covered]) if k >= 0):
                if rival != name and not (len(wider) > len(covered) and np.isin(covered, wider).all()):
                    raise InputError(
                        f"{entry!r} ({name}) overlaps {other!r} ({rival}), and neither lies inside the other. "
                        "Give each code to one group."
                    )
            painted_by[covered] = at
            self._owner[covered] = self.names.index(name)

    def groups_of(self, label: str, covered: Ints | None) -> list[str]:
        """The groups that a label's deaths may belong to: none if it is unmapped, several if it is too wide."""
        text = fold(label)
        if text in self._labels and (covered is None or not self._splits(covered, self._labels[text])):
            return [self._labels[text]]
        matched = next((name for pattern, name in self._patterns if re.fullmatch(pattern, text)), None)
        if covered is None:
            return [matched] if matched else []
        owners = np.unique(self._owners(covered))
        return list(
            dict.fromkeys(self.names[owner] if owner >= 0 else matched or self.rest for owner in owners)
        )

    def _owners(self, covered: Ints) -> Ints:
        """The US codes for terrorism go with assault and self-harm, unless they come as part of their chapter."""
        owners = self._owner[covered]
        if _SPECIAL_PURPOSES in covered:
            return owners
        for codes, like in _TERRORISM.items():
            owners = np.where(
                np.isin(covered, _positions(codes)) & (owners < 0), self._owner[_positions(like)[0]], owners
            )
        return owners

    def _splits(self, covered: Ints, name: str) -> bool:
        """Whether a narrower entry gives some of these codes to another group."""
        return bool((self._owner[covered] != self.names.index(name)).any())
