"""The further columns that a draft carries as risk factors, and the basis of a file's ages."""

from __future__ import annotations

import re

import polars as pl

from ...config.experience import ExperienceColumns
from ...config.lives import DERIVED, TAKEN, LivesColumns
from ..figures.headings import squeezed
from ..files.layout import plain
from ..files.table import TextTable
from .drafts import Draft
from .field_names import SMOKING

_MOST_LEVELS = 12
_PERSONAL = "name|title|address|street|phone|mail|birth"
# Known only once a life has left, so that they would predict its death.
_OUTCOMES = "cause|reason|death|dead|claim|exit|lapse|expected"
_RESERVED = {*TAKEN, *DERIVED, *LivesColumns.model_fields, *ExperienceColumns.model_fields}
_BASES = {"nearest": r"nearest|\banb\b", "last": r"last ?b|\balb\b", "next": r"next ?b"}


def carry_factors(table: TextTable, sample: pl.DataFrame, unused: list[str], draft: Draft) -> None:
    """Carry the columns of a few words each, and list the rest. The fact `levels` has each factor's values."""
    factors: dict[str, str] = {}
    for column in unused:
        name = _factor_name(column)
        if name not in factors and _is_factor(column, sample[column].drop_nulls()):
            factors[name] = column
    if factors:
        headers = {name: table.header[table.columns.index(column)] for name, column in factors.items()}
        draft.guess("factors", headers, "these columns have few values, and are carried as risk factors.")
    levels = table.frame.select(
        pl.col(column).drop_nulls().unique().sort().head(50).implode() for column in factors.values()
    )
    draft.facts["levels"] = dict(zip(factors, levels.collect().row(0), strict=True)) if factors else {}
    if others := [column for column in unused if column not in factors.values()]:
        draft.comments.append(f"Columns not used: {', '.join(others[:30])}.")


def _is_factor(column: str, cells: pl.Series) -> bool:
    header = squeezed(column)
    if not 1 < cells.n_unique() <= _MOST_LEVELS or re.search(f"{_PERSONAL}|{_OUTCOMES}", header):
        return False
    # In a handful of rows every column has few values, personal ones included.
    repeats = len(cells) >= 3 * cells.n_unique()
    is_words = cells.str.contains(r"\p{L}").all() or re.search(f"{SMOKING}|band|class|group|type", header)
    return repeats and bool(is_words)


def _factor_name(column: str) -> str:
    if re.search(SMOKING, squeezed(column)):
        return "smoker"
    name = plain(column).replace(" ", "_")
    is_free = re.fullmatch(r"[^\W\d]\w*", name) and name not in _RESERVED
    return name if is_free else f"own_{name}"


def basis_named_in(text: str) -> str | None:
    """The age basis that a header or a title speaks of."""
    words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))
    named = [basis for basis, pattern in _BASES.items() if re.search(pattern, words)]
    return named[0] if len(named) == 1 else None


def ask_issue_age_basis(header: str, draft: Draft) -> None:
    if basis := basis_named_in(header):
        draft.guess("entry_age_basis", basis, f"from the heading {header}.")
    else:
        draft.leave_open(
            f"what is the age basis of {header}: the age nearest, last or next birthday? Half a year of age moves "
            "expected deaths by about 5%.",
            "entry_age_basis: nearest",
        )
