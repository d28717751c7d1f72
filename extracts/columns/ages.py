"""Ages and age groups however they are spelt."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from ..files.layout import fold, plain
from ..files.table import TextTable
from .typed import Typed, distinct, is_blank, looked_up

OLDEST = 150

_UNITS = re.compile(
    r"(?<![a-z])(years?|yrs?|y|of age|old|aged?s?|ans?|jahren?|jahre?|jährige|años?|anos?|anni|jaar|år|let|roků|lat|"
    r"alter|âge)(?![a-z])\.?"
)
_UPWARDS = (
    r"\+|plus|-|w|(?:and|or|&) (?:over|older|above|more|up|upwards)|(?:et|ou) plus|(?:und|oder) (?:mehr|älter)|"
    r"(?:o )?más|e mais|e (?:oltre|più)|(?:en|of) ouder|a více|i więcej|og (?:derover|over|eldre)|och äldre"
)
_FROM = r"(?:>=|≥|ge) ?(\d+)|(\d+) ?(?:\+|(?:and|or|&) (?:later|after|beyond|thereafter)|onwards?|ff\.?|{})"
_UP_TO = (
    r"(?:<=|≤|le|up to|through) ?(\d+)|(\d+) (?:and|or|&) (?:under|below|less|younger|earlier|before|prior)"
)
# The pattern, whether the range runs upwards, and what to add to its number to get the nearest label within it.
_OPEN_ENDS = [
    (_FROM.format(_UPWARDS), True, 0),
    (r"(?:>|gt|after) ?(\d+)", True, 1),
    (_UP_TO, False, 0),
    (r"(?:<|lt|under|less than|below|before|unter|moins d[e'’]|menos de) ?(\d+)", False, -1),
]
_TOTALS = {
    "total",
    "totals",
    "all",
    "all ages",
    "tous ages",
    "ensemble",
    "insgesamt",
    "gesamt",
    "celkem",
    "totalt",
    "totaal",
    "totale",
    "todas las edades",
}
_UNKNOWN = {"unk", "unknown", "not stated", "ns", "age unknown", "unknown age", "inconnu", "unbekannt"}


class AgeGroup(NamedTuple):
    age: int
    width: int | None
    """In years; None for an open group."""


class OpenEnd(NamedTuple):
    edge: int
    """The number at the closed end, which lies within the range."""
    upwards: bool


def open_end(text: str) -> OpenEnd | None:
    """Read folded text such as `85+`, `2032 and later`, `<= 20` or `under 1`, on any axis."""
    for pattern, upwards, shift in _OPEN_ENDS:
        if found := re.fullmatch(pattern, text):
            number = next(filter(None, found.groups()))
            return OpenEnd(int(number) + shift, upwards) if len(number) <= 4 else None
    return None


def age_group(label: str) -> AgeGroup | None:
    """Read `7`, `1-4`, `85+`, `Y_GE85`, `85 and over`, `under 1` and their like."""
    text = re.sub("[‐-―−]", "-", fold(label)).replace("_", " ").replace("-jährig", " jährig")
    text = " ".join(_UNITS.sub(" ", text).split()).removeprefix("'")
    text = re.sub(r"^(x|de |from |von )(?=\d)", "", text)
    text = re.sub(r"^\[([^,;\[\]]+)\]$", r"\1", text)  # [1-4] includes both its ends
    if found := re.fullmatch(r"(\d{1,3})(?:[.,]0+)?", text):
        low = int(found[1])
        end = int(found[1]) + 1
    elif found := re.fullmatch(
        r"\[(\d{1,3}) ?[,;-] ?(\d{1,3}) ?[)\[]|(\d{1,3}) (?:bis unter|to under) (\d{1,3})", text
    ):
        low, end = (int(figure) for figure in found.groups() if figure)
    elif found := re.fullmatch(r"(\d{1,3}) ?(?:-+|to|t|à|a|bis|tot|\.\.)? ?(?<!\d)(\d{1,3})", text):
        low = int(found[1])
        end = int(found[2]) + 1
    elif (ended := open_end(text)) and ended.edge <= OLDEST:
        low, end = (ended.edge, None) if ended.upwards else (0, ended.edge + 1)
    else:
        return None
    if low > OLDEST or (end is not None and end <= low):
        return None
    return AgeGroup(low, None if end is None or end > OLDEST + 1 else end - low)


def widths_of_first_ages(ages: Iterable[int]) -> dict[int, int]:
    """The width of each group, where ages such as 0, 1, 5, 10 can only be the first ages of groups."""
    starts = sorted(set(ages))
    regular = [age for age in starts if age > 1]
    steps = {after - age for age, after in pairwise(regular)}
    if len(regular) < 4 or any(age % 5 for age in regular) or not steps <= {5, 10}:
        return {}
    if len(starts) > len(regular) and regular[0] > 10:
        return {}
    widths = {age: after - age for age, after in pairwise(starts)}
    return widths | {starts[-1]: widths[starts[-2]]}


def is_all_ages(label: str) -> bool:
    return plain(label) in _TOTALS


def is_unknown_age(label: str) -> bool:
    return plain(label) in _UNKNOWN


def age_groups(table: TextTable, column: str) -> Typed:
    """Type a column as structs of `age` and `width` (null for an open group)."""
    name = table.column(column)
    text = pl.col(name)
    labels = distinct(table, text)["text"]
    groups = [age_group(label) for label in labels]
    age, width = (
        looked_up(text, labels, pl.Series([group and group[part] for group in groups], dtype=pl.Int64))
        for part in (0, 1)
    )
    value = pl.when(age.is_not_null()).then(pl.struct(age=age, width=width))
    return Typed(name, value, is_blank(text, labels))
