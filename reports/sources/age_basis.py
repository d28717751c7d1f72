"""How the ages of a reference table are read."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ...actuarial.age_bases import AgeBasis
from ..layout.blocks import Note, Section, Text, Verdict, section

_READINGS: dict[AgeBasis, str] = {
    "exact": "The rate of age x applies from exact age x to x + 1.",
    "nearest": "Ages are nearest birthday. On exact ages, the rate of age x applies from x to x + 1.",
    "last": "Ages are last birthday. On exact ages, the rate of age x applies from x + 1/2 to x + 3/2.",
    "next": "Ages are next birthday. On exact ages, the rate of age x applies from x - 1/2 to x + 1/2.",
}
_HALF_A_YEAR = 0.05  # Of age, as a share of an adult's mortality.
_TITLES: dict[AgeBasis, str] = {"last": r"\bALB\b|(?i:age last)", "next": r"\bANxB\b|(?i:age next)"}


def titled_basis(titles: Sequence[str]) -> AgeBasis | None:
    """A basis that titles hint at, and that would move the rates by half a year."""
    for basis, pattern in _TITLES.items():
        if any(re.search(pattern, title) for title in titles):
            return basis
    return None


@section("reports.reference.age_basis_section")
def age_basis_section(source: str, stated: AgeBasis | None, titled: AgeBasis | None) -> Section:
    """A title only prompts the question, since some tables of exact ages are described as last birthday."""
    title = f"The age basis of {source}"
    if stated:
        return Section("data", title, [Text(_READINGS[stated])])
    question = (
        f"The title of {source} suggests ages {titled} birthday, but it is read on exact ages, which moves adult "
        f"rates by about 5%. State sources.{source}.age_basis: {titled} if it is an insurer's table, or else exact."
    )
    return Section("data", title, [Verdict(question, "warn")], attention=[Note(question, _HALF_A_YEAR)])
