"""Ages and age groups however they are spelt."""

from __future__ import annotations

import re
from typing import NamedTuple

import polars as pl

from ..files.layout import fold, plain
from ..files.tabular import Table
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


def age_group(label: str) -> AgeGroup | None:
    """Read `7`, `1-4`, `85+`, `Y_GE85`, `85 and over`, `under 1` and their like."""
    text = re.sub("[‐-―−]", "-", fold(label)).replace("_", " ").replace("-jährig", " jährig")
    text = " ".join(_UNITS.sub(" ", text).split()).removeprefix("'")
    text = re.sub(r"^(x|de |from |von )(?=\d)", "", text)
    if found := re.fullmatch(r"(\d{1,3})(?:[.,]0+)?", text):
        low, end = int(found[1]), int(found[1]) + 1
    elif found := re.fullmatch(
        r"\[(\d{1,3}) ?[,;-] ?(\d{1,3}) ?[)\[]|(\d{1,3}) (?:bis unter|to under) (\d{1,3})", text
    ):
        low, end = (int(figure) for figure in found.groups() if figure)
    elif found := re.fullmatch(r"(\d{1,3}) ?(?:-+|to|t|à|a|bis|tot|\.\.)? ?(?<!\d)(\d{1,3})", text):
        low, end = int(found[1]), int(found[2]) + 1
    elif found := re.fullmatch(
        r"(?:<|lt|under|less than|below|unter|moins d[e'’]|menos de) ?(\d{1,3})", text
    ):
        low, end = 0, int(found[1])
    elif found := re.fullmatch(rf"(\d{{1,3}}) ?(?:{_UPWARDS})|(?:>=|≥|ge) ?(\d{{1,3}})", text):
        low, end = int(found[1] or found[2]), None
    else:
        return None
    if low > OLDEST or (end is not None and end <= low):
        return None
    return AgeGroup(low, None if end is None or end > OLDEST + 1 else end - low)


def is_all_ages(label: str) -> bool:
    return plain(label) in _TOTALS


def is_unknown_age(label: str) -> bool:
    return plain(label) in _UNKNOWN


def age_groups(table: Table, column: str) -> Typed:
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
