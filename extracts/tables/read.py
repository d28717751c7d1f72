"""What one file of a reference table was found to hold, whatever its format."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import polars as pl

from ...config.reference import TableLayout

SCHEMA = {"sex": pl.String, **dict.fromkeys(["age", "year", "duration"], pl.Int64), "value": pl.Float64}
CELL = ["sex", "age", "year", "duration"]
KINDS = {
    "q": "rates",
    "mu": "rates",
    "survivors": "rates",
    "improvement": "improvements",
    "trend": "improvements",
    "change": "improvements",
    "selection": "selection",
}
_SHARE_OF_A_SEX = re.compile(r"(?<![\d.])[1-9]\d? ?(%|per ?cent) (fe)?males?\b", re.I)


@dataclass
class TableRead:
    """`rows` has the columns of `SCHEMA`, and `place`. Once read, ages are attained and durations start at 0."""

    name: str
    title: str
    holds: str
    rows: pl.DataFrame
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    """Doubts about the reading, for the report's first page."""
    by_birth: bool = False
    """`year` holds years of birth."""

    @property
    def kind(self) -> str:
        return KINDS[self.holds]

    def sex_used(self, layout: TableLayout, stated: str | None, titles: Iterable[str]) -> str | None:
        """The sex of figures that are not divided by sex; None for both. `stated` is the one that the file names."""
        if layout.sex and stated and layout.sex != stated:
            self.cautions.append(f"Its title says {stated}, but the study uses it for {layout.sex}s.")
        if layout.sex:
            return layout.sex
        self.notes.append(
            f"Its title or name says that it is for {stated}s." if stated else "It is used for both sexes."
        )
        if stated:
            self.doubt_sex(layout, stated, titles)
        return stated

    def doubt_sex(self, layout: TableLayout, sex: str, titles: Iterable[str]) -> None:
        """ "80% Male" may be 80% of male rates, or the rates of a group of whom 80% are men."""
        if not layout.sex and (share := next(filter(None, map(_SHARE_OF_A_SEX.search, titles)), None)):
            self.cautions.append(
                f"It is used for {sex}s alone, but {share[0]!r} may mean a blend of the sexes. Set `sex`, or "
                "list the file under `files` once for each sex."
            )

    def contradicted(self, said_by: str, meaning: str) -> None:
        """The study's `holds` overrules the file, but not in silence."""
        self.cautions.append(
            f"The study reads it as `holds: {self.holds}`, but {said_by} says {meaning}. Check `holds`."
        )
