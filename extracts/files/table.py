"""A file's records, as columns of text."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import polars as pl

from ...actuarial.errors import InputError
from ...config.files import FileFormat
from .decoding import Kind
from .layout import Cells, fold, no_such_column, places


@dataclass
class TextTable:
    """A file's records as trimmed text, null where blank.

    `frame` also has `row`, the record's row as a spreadsheet would number it: title, header and blank rows
    count. In Parquet the first record is row 1.
    """

    name: str
    frame: pl.LazyFrame
    header: Cells
    """The names as the file writes them."""
    columns: Cells
    """The same columns as `frame` names them: distinct, and never blank."""
    options: FileFormat
    kind: Kind
    above: list[Cells] = field(default_factory=list)
    """The rows above the header."""
    notes: list[str] = field(default_factory=list)
    """What was inferred or left out, for the report. Typers add to it. Never a cell's content."""
    delimiter: str | None = None
    sheet: str | None = None
    stored_numbers: frozenset[str] = frozenset()
    """The columns that the file itself types as numbers."""
    stored_points: frozenset[str] = frozenset()
    """The columns in which a workbook stores a number such as 1.234, whose point is thus a decimal mark."""
    ends_mid_line: bool = False
    whole: TextTable | None = None
    """The table from which this one was cut."""
    day_numbers: dict[str, pl.DataFrame] = field(default_factory=dict)
    """The columns typed as dates that hold day numbers of no stated origin: each `day`, its `count` and `row`."""
    units: dict[str, str] = field(default_factory=dict)
    """By column, what a row of units under the header says."""
    about: list[str] = field(default_factory=list)
    """What the file's format says of it outside its rows, such as a title."""
    publisher: str | None = None
    """Whose layout it was recognised as."""
    label_columns: dict[str, str] = field(default_factory=dict)
    """For a column of codes, the column that spells them out."""
    cautions: list[str] = field(default_factory=list)
    """Doubts about the reading, for the report's first page."""

    def has(self, wanted: str) -> bool:
        return wanted in self.columns or bool(places(self.header, wanted))

    def column(self, wanted: str) -> str:
        """The name in `frame` of a column of the file, whatever its letter case or padding."""
        found = places(self.header, wanted)
        if wanted in self.columns and wanted not in self.header:
            return wanted
        if len(found) > 1:
            raise InputError(
                f"{self.name}: columns {found[0] + 1} and {found[1] + 1} are both called {wanted!r}. "
                "Rename or delete one."
            )
        if not found:
            raise no_such_column(self.name, self.header, wanted)
        return self.columns[found[0]]

    def text(self, wanted: str) -> pl.Expr:
        return pl.col(self.column(wanted))

    def first_row(self, where: pl.Expr) -> int | None:
        return self.frame.filter(where).select(pl.col("row").min()).collect(engine="streaming").item()

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def caution(self, text: str) -> None:
        if text not in self.cautions:
            self.cautions.append(text)

    def with_unit(self, column: str) -> str:
        """A column's name, and after it any unit that stands under it."""
        return f"{column} ({self.units[column]})" if column in self.units else column

    def with_header(self, header: Cells) -> TextTable:
        """The same columns under other names."""
        renamed = dict(zip(self.columns, distinct_names(header), strict=True))
        return replace(
            self,
            frame=self.frame.rename(renamed),
            header=header,
            columns=list(renamed.values()),
            stored_numbers=frozenset(renamed[name] for name in self.stored_numbers & renamed.keys()),
            stored_points=frozenset(renamed[name] for name in self.stored_points & renamed.keys()),
            units={renamed[name]: unit for name, unit in self.units.items() if name in renamed},
        )


def distinct_names(header: Cells) -> Cells:
    names = []
    seen = {"row"}
    for place, cell in enumerate(header, 1):
        # polars reads "*" and "^...$" as patterns.
        name = f"column {place}" if cell in ("", "*") or cell.startswith("^") else cell
        while fold(name) in seen:
            name = f"{name} ({place})"
        seen.add(fold(name))
        names.append(name)
    return names
