"""Individual records from a file, as typed fields. Nothing is judged here; a bad cell is only marked."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from pathlib import Path

import polars as pl

from ...actuarial.errors import InputError
from ...config.dates import parse_date
from ...config.lives import AGES, DATES, LivesSource
from ..columns.dates import confirm_origin, dates
from ..columns.numbers import numbers
from ..columns.sexes import sexes
from ..columns.typed import NOTHING, Typed
from ..files.layout import fold
from ..files.table import TextTable
from ..files.tabular import read_table
from ..questions import Questions

NUMBERS = (*AGES, "amount")
EVENTS = ("exit_date", "death_date", "transfer_date", "report_date")
# What databases and spreadsheets write in a date field that may not be empty.
_FILLERS = [date(1753, 1, 1), date(1899, 12, 30), date(1899, 12, 31), date(1900, 1, 1), date(9999, 12, 31)]
DASHES = ("-", "–", "£-", "£ -", "$-", "$ -", "€ -", "- €")  # as accountants' formats show nothing
_AMOUNT_UNITS = {
    r"thousand|\b000s?\b": 1000.0,
    r"(per|a|/) ?(month|mth|m\b)|monthly|\bp\.? ?m\b": 12.0,
    r"(per|a|/) ?(week|wk)|weekly": 52.18,
}
_DATE_IN_NAME = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d[-_./]?\d\d[-_./]?\d\d|\d\d?[-_./]\d\d?[-_./](?:19|20)\d\d|\d{4}(?:19|20)\d\d"
    r"|\d\d?[-_. ]?[^\W\d_]{3,9}[-_. ]?(?:19|20)\d\d)(?!\d)"
)


def texts(table: TextTable, header: str) -> pl.Expr:
    """A column of ids, names or categories, null where blank."""
    # Matched as written by databases and statistical packages: "None" and "Na" can be categories or names.
    blanks = [word.upper() for word in NOTHING if word != "none"]
    return pl.when(~table.text(header).is_in(blanks)).then(table.text(header))


def event_dates(table: TextTable, header: str) -> Typed:
    """Type the dates of an event. In a column that is never blank, a stand-in date means that there was none.

    Beside true blanks, or on a few rows, it may mean an event whose date is unknown, and is left to the rules.
    """
    cells = dates(table, header)
    if table.frame.head(1000).select(cells.blank.any()).collect().item():
        return cells
    counts = table.frame.select(
        *((cells.value == day).sum().alias(str(day)) for day in _FILLERS),
        blank=cells.blank.sum(),
        all=pl.len(),
    )
    *found, blanks, rows = counts.collect(engine="streaming").row(0)
    if blanks or max(found) * 20 < rows:
        return cells
    filler = _FILLERS[found.index(max(found))]
    table.note(
        f"{cells.column!r} is never blank, and its {max(found):,} cells of {filler} were read as blank."
    )
    is_filler = cells.value.eq_missing(filler)
    return Typed(cells.column, pl.when(~is_filler).then(cells.value), is_filler)


def typed_field(table: TextTable, field: str, header: str) -> Typed | None:
    """None for a field of text, whose cells cannot be unreadable."""
    if field in EVENTS:
        return event_dates(table, header)
    if field in (*DATES, "extract_date"):
        return dates(table, header)
    if field in NUMBERS:
        return numbers(table, header, blank=DASHES)
    return sexes(table, header) if field == "sex" else None


def dates_named_in(text: str) -> list[date]:
    """The dates in a file's name or title whose day and month cannot be confused."""
    days = set()
    for written in _DATE_IN_NAME.findall(text):
        with suppress(ValueError):
            days.add(parse_date(written))
    return sorted(days)


def extract_date_of(source: LivesSource, name: str) -> date | None:
    if source.extract_date != "file_name":
        return source.extract_date
    days = dates_named_in(Path(name).name)
    if len(days) != 1:
        fix = (
            "list each snapshot as {path, date}"
            if source.snapshots
            else "write the date itself as `extract_date`"
        )
        raise InputError(
            f"{name}: the file's name does not hold exactly one date such as 2024-12-31 or 20241231. "
            f"Rename the file, or {fix}."
        )
    return days[0]


def read_records(path: Path, name: str, source: LivesSource) -> tuple[pl.LazyFrame, list[str]]:
    """One file's records, and notes on how it was read."""
    table = read_table(path, name, source.format, expect=list(source.headers.values()))
    return typed_records(table, source, source.headers, extract_date_of(source, name)), table.notes


def typed_records(
    table: TextTable,
    source: LivesSource,
    headers: dict[str, str],
    extract_date: date | None,
    table_for: Callable[[str], TextTable] | None = None,
) -> pl.LazyFrame:
    """The fields that have these headers. `FIELD_readable` is false where a cell was not.

    `table_for` gives the same table under the name and rows that messages about a field should quote.
    """
    questions = Questions()
    typed: dict[str, Typed] = {}
    for field, header in headers.items():
        own = table_for(field) if table_for else table
        if question := _contradicted_unit(own, field, header, source):
            questions.add(question)
        with questions.collecting():
            if cells := numbers(own, header) if field in source.numbers else typed_field(own, field, header):
                typed[field] = cells
    with questions.collecting():
        confirm_origin(table, extract_date)
    questions.refuse()
    fields = {
        field: typed[field].value if field in typed else texts(table, header)
        for field, header in headers.items()
    }
    if source.amount_multiplier != 1 and "amount" in fields:
        fields["amount"] *= source.amount_multiplier
        table.note(f"The amounts were multiplied by {source.amount_multiplier:g}.")
    if source.sex:
        fields["sex"] = pl.lit(source.sex)
    if extract_date:
        fields["extract_date"] = pl.lit(extract_date)
    # In two stages, so that each cell is typed once.
    blank = {f"{field}_readable": cells.blank for field, cells in typed.items()}
    records = table.frame.select(pl.lit(table.name).alias("file"), "row", **fields, **blank)
    return records.with_columns(pl.col(f"{field}_readable") | pl.col(field).is_not_null() for field in typed)


def unit_under(table: TextTable, header: str) -> str | float | None:
    """What a row of units says of a column: a unit of time, or the multiplier that makes its amounts yearly."""
    stated = table.units.get(table.column(header), "")
    for pattern, multiplier in _AMOUNT_UNITS.items():
        if re.search(pattern, stated, re.IGNORECASE):
            return multiplier
    found = re.fullmatch(r"(?i)(?:in )?(year|month|week|day)s?", stated)
    return f"{found[1].lower()}s" if found else None


def _contradicted_unit(table: TextTable, field: str, header: str, source: LivesSource) -> str | None:
    stated = unit_under(table, header)
    place = (
        f"{table.name}: the row of units says that {header!r} is in {table.units.get(table.column(header))}"
    )
    if field == "amount" and isinstance(stated, float) and "amount_multiplier" not in source.model_fields_set:
        return f"{place}. Set `amount_multiplier: {stated:g}`, or 1 to take the amounts as they are."
    if field not in AGES or not isinstance(stated, str):
        return None
    key = "time_unit" if field == "time_observed" else "age_unit"
    if stated == (getattr(source, key) or source.age_unit):
        return None
    return f"{place}. " + ("Convert it to days." if stated == "weeks" else f"Set `{key}: {stated}`.")


def bare_code(text: pl.Expr) -> pl.Expr:
    """A status or an id as it is compared: in any letter case or Unicode form, and as `bare_number`."""
    # Normalising is slow, and ASCII needs none.
    accented = pl.when(text.str.len_bytes() > text.str.len_chars()).then(text).str.normalize("NFKC")
    return bare_number(accented.fill_null(text).str.strip_chars().str.to_lowercase())


def bare_number(text: pl.Expr) -> pl.Expr:
    """01 and 1.0 are the same as 1, since a spreadsheet turns one into another."""
    return text.str.replace(r"^0*(\d+)(?:\.0)?$", "$1")


def one_spelling(records: pl.LazyFrame, field: str) -> pl.Expr:
    """A category in which `North`, `NORTH` and `north` are one level, written in its commonest way."""
    counts = records.group_by(field).len("the count").drop_nulls().collect(engine="streaming")
    usual: dict[str, str] = {}
    for text, _ in Counter(dict(sorted(counts.rows()))).most_common():
        usual.setdefault(fold(text), text)
    changes = {text: usual[fold(text)] for text in counts[field] if text != usual[fold(text)]}
    return pl.col(field).replace(changes) if changes else pl.col(field)
