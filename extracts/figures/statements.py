"""What a file's title and headings state about its figures, beyond their labels."""

from __future__ import annotations

import re
from collections.abc import Iterable

from ..files.layout import plain
from .headings import NAMES, names

_OF_BIRTH = re.compile(
    r"\b(years? of birth|birth (year|cohort)s?|born in|geburtsjahr\w*|annees? de naissance|geboortejaar|"
    r"anno di nascita|ano de nacimiento|fodelsear)\b"
)
_OF_GENERATIONS = re.compile(r"\b(generation|generations|generationen\w*|generazion\w+|cohort|kohorten\w*)\b")
_COUNT_DATES = {
    "start_of_year": r"\b(1(st|er)? (of |de )?(jan|enero|gennaio)\w*|jan\w* 1(st)?|(start|beginning) of (the )?year|"
    r"demo pjan\w*)\b",
    "mid_year": r"\b(mid ?year|(mean|average) (annual )?population|1(st)? jul\w*|july 1(st)?|30(th)? jun\w*)\b",
    "end_of_year": r"\b(31(st)? (of |de )?(de[cz]|dic)\w*|dec\w* 31(st)?|31 12|end of (the )?year|year end)\b",
}


def speaks_of_birth(text: str) -> bool:
    """Whether a heading or a title says "year of birth" in so many words."""
    return names(text, "birth") or bool(_OF_BIRTH.search(plain(text)))


def heads_years_of_birth(headings: Iterable[str]) -> bool:
    """Whether the headings over some years call them years of birth. A corner cell may name both axes."""
    parts = [part for heading in headings for part in re.split(r"[/\\]", heading)]
    return any(speaks_of_birth(part) and "calendar" not in plain(part) for part in parts)


def speaks_of_generations(text: str) -> bool:
    return bool(_OF_GENERATIONS.search(plain(text)))


def count_date(texts: Iterable[str]) -> str | None:
    """The one `population_date` that some texts give, as in "Population on 1 January by age and sex"."""
    dates = set()
    for text in map(plain, texts):
        words = text.split()
        for place in [at for at, word in enumerate(words) if word in NAMES["population"] or word == "pjan"]:
            # Further off, a date may be that of the download.
            near = " ".join(words[max(place - 3, 0) : place + 6])
            dates |= {date for date, pattern in _COUNT_DATES.items() if re.search(pattern, near)}
    return dates.pop() if len(dates) == 1 else None
