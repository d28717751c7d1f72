"""What the title line of a Human Mortality Database file says of it."""

from __future__ import annotations

import re
from dataclasses import dataclass

from ..columns.sexes import sex_named_in
from ..files.layout import plain
from ..files.table import TextTable

_CONTENTS = {
    "deaths": "deaths",
    "exposure to risk": "exposure",
    "exposures": "exposure",
    "population size": "population",
    "death rates": "rate",
    "life tables": "life table",
    "births": "births",
    "life expectancy at birth": "life expectancy",
}
_TITLE = re.compile(
    rf"(.{{2,120}}?)[ ,]+({'|'.join(_CONTENTS)})[ ,]*\(([^)]*)\)(.*?)(?:last modified|$)", re.I
)


@dataclass(frozen=True)
class HmdTitle:
    country: str
    content: str
    by_cohort: bool
    sex: str | None

    def of_same_country(self, other: HmdTitle) -> bool:
        return plain(self.country) == plain(other.country)


def hmd_title(table: TextTable) -> HmdTitle | None:
    """Read a line such as "Belgium, Deaths (period 1x1), Last modified: ...", however it was cut into cells."""
    for row in table.above:
        line = " ".join(cell for cell in row if cell)
        found = _TITLE.match(line)
        if found and re.search(r"\dx\d|lexis|abridged|1-year|last modified", line, re.I):
            country, content, layout, rest = found.groups()
            return HmdTitle(
                country, _CONTENTS[content.lower()], "cohort" in layout.lower(), sex_named_in(rest)
            )
    return None
