"""Which column holds each field of individual records, by its name or else by its contents."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace

import polars as pl

from ..columns.dates import LOOKS_DATED, NO_DATE, dates
from ..columns.sexes import sex_of
from ..figures.headings import squeezed
from ..files.layout import Cells
from ..files.table import TextTable
from .field_names import ANOTHER_PERSON, HINTS, NOT_THE_FIELD, USUAL, speaks_of_death

_DECIMAL_YEAR = r"^(1[89]|20)\d\d[.,]\d{3,}$"


@dataclass
class FieldMapping:
    """Each field's column, and the grounds of those that are guesses."""

    columns: dict[str, str] = field(default_factory=dict)
    grounds: dict[str, str] = field(default_factory=dict)

    def free(self, columns: list[str]) -> list[str]:
        return [column for column in columns if column not in self.columns.values()]


def names_lives(cells: Cells) -> bool:
    """Whether a row could be the header of individual records."""
    headers = [squeezed(cell) for cell in cells if cell]
    patterns = [f"^({pattern})$" for pattern in USUAL.values()] + list(HINTS.values()) * names_birth(cells)
    return sum(any(re.search(pattern, header) for pattern in patterns) for header in headers) >= 3


def names_birth(cells: Cells) -> bool:
    return any(re.search(HINTS["birth_date"], squeezed(cell)) for cell in cells)


def map_fields(table: TextTable, sample: pl.DataFrame) -> FieldMapping:
    """Columns are taken by their names, then by parts of their names, and last by their contents alone."""
    mapping = FieldMapping()
    own = [column for column in table.columns if not re.search(ANOTHER_PERSON, squeezed(column))]
    for name, pattern in USUAL.items():
        if found := _candidates(name, f"^(?:{pattern})$", mapping.free(table.columns), sample):
            mapping.columns[name] = found[0]
    for name, pattern in HINTS.items():
        found = _candidates(name, pattern, mapping.free(own), sample)
        if name not in mapping.columns and len(found) == 1:
            mapping.columns[name] = found[0]
            mapping.grounds[name] = "chosen by a part of its name."
    by_contents = _sex_by_contents(mapping, own, sample) | _status_by_contents(mapping, own, sample)
    by_contents |= _dates_by_contents(mapping, own, table, sample)
    mapping.grounds |= dict.fromkeys(by_contents, "chosen by its contents, not by its name.")
    every = mapping.columns | by_contents
    mapping.columns = {name: every[name] for name in USUAL if name in every}
    return mapping


def _candidates(name: str, pattern: str, columns: list[str], sample: pl.DataFrame) -> list[str]:
    """The columns whose headers and contents suit a field, the surest first."""
    found = []
    for column in columns:
        header = squeezed(column)
        misleads = name in NOT_THE_FIELD and re.search(NOT_THE_FIELD[name], header)
        if (
            header
            and re.search(pattern, header)
            and not misleads
            and suits(name, column, sample[column].drop_nulls())
        ):
            found.append(column)
    if name == "status":
        return sorted(
            found, key=lambda column: not any(map(speaks_of_death, sample[column].drop_nulls().unique()))
        )
    # Of `age` and `entry_age`, the fuller name is the surer.
    return sorted(found, key=lambda column: squeezed(column) in ("age", "time"))


def _sex_by_contents(mapping: FieldMapping, columns: list[str], sample: pl.DataFrame) -> dict[str, str]:
    if "sex" not in mapping.columns:
        for column in mapping.free(columns):
            if {sex_of(code) for code in _usual(sample[column])} == {"male", "female"}:
                return {"sex": column}
    return {}


def _status_by_contents(mapping: FieldMapping, columns: list[str], sample: pl.DataFrame) -> dict[str, str]:
    """Where nothing else says who died, the one column of a few codes that has a word for it."""
    if mapping.columns.keys() & {"status", "death_date"}:
        return {}
    codes = {column: sample[column].drop_nulls() for column in mapping.free(columns)}
    found = [
        column
        for column, cells in codes.items()
        if suits("status", column, cells) and any(map(speaks_of_death, cells.unique()))
    ]
    return {"status": found[0]} if len(found) == 1 else {}


def _dates_by_contents(
    mapping: FieldMapping, columns: list[str], table: TextTable, sample: pl.DataFrame
) -> dict[str, str]:
    """If just as many columns of dates are left as are needed, their order in time says which is which."""
    served_by = {"birth_date": "birth_date", "entry_date": "entry_date", "exit_date": "death_date"}
    needed = [name for name, other in served_by.items() if not mapping.columns.keys() & {name, other}]
    dated = [column for column in mapping.free(columns) if _share(_dated(sample[column]), LOOKS_DATED) > 0.8]
    dated = [column for column in dated if not re.search(NOT_THE_FIELD["exit_date"], squeezed(column))]
    # An age at entry serves in place of a birth date.
    if "entry_age" in mapping.columns and ("entry_date" in mapping.columns or len(dated) < len(needed)):
        needed = [name for name in needed if name != "birth_date"]
    if not needed or len(dated) != len(needed):
        return {}
    # Any reading of the dates gives the order of birth, entry and exit.
    loose = table.options.model_copy(update={"date_order": "dmy", "two_digit_years_from": 1930})
    head = replace(table, frame=sample.lazy(), options=loose, notes=[])
    middles = sample.select(
        dates(head, column).value.cast(pl.Int64).median().alias(column) for column in dated
    )
    return dict(zip(needed, sorted(dated, key=lambda column: middles[column][0] or 0), strict=True))


def _usual(cells: pl.Series) -> list[str]:
    """The codes of a column, but for stray ones."""
    counts = cells.drop_nulls().alias("code").value_counts()
    return counts.filter(pl.col("count") * 50 > len(cells))["code"].to_list()


def _dated(cells: pl.Series) -> pl.Series:
    return cells.filter(~cells.str.contains(NO_DATE))


def _share(cells: pl.Series, pattern: str) -> float:
    return int(cells.str.contains(pattern).sum()) / len(cells) if len(cells) else 0


def suits(name: str, column: str, cells: pl.Series) -> bool:
    if name.endswith("_date"):
        named = bool(re.search("dat[eu]|dt$|^do[bd]$", squeezed(column)))
        is_blank = cells.is_empty()
        cells = _dated(cells)
        serial = r"^\d{5}(\.\d+)?$" if not named else r"^-?\d{1,8}(\.\d+)?$"
        if cells.is_empty():
            return named or is_blank
        return _share(cells, f"{LOOKS_DATED}|{serial}|{_DECIMAL_YEAR}") > 0.5
    if name.endswith("_age") or name == "time_observed":
        return _share(cells, r"^\d{1,5}([.,]\d+)?$") > 0.8
    if name == "amount":
        figures = _share(cells, r"^\D{0,4}\d[\d\s.,'’]*\D{0,4}$") > 0.5
        return figures and _share(cells, r"^\d+\.\d+\.\d{4}$|^(19|20)\d{6}$") < 0.5
    return name not in ("status", "sex") or cells.n_unique() <= 20
