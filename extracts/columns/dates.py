"""Dates however they are written. The order of day and month is decided from the whole column."""

from __future__ import annotations

import datetime as dt
from itertools import combinations

import polars as pl

from ...actuarial.errors import InputError
from ...config.dates import MONTH_NUMBERS
from ..files.layout import places
from ..files.table import TextTable
from .typed import NOTHING, Typed, distinct, is_blank, looked_up

_TIME = r"(?i)[ T:,]+\d{1,2}:\d{2}(:\d{2}([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|utc|gmt|[+-]\d{2}(:?\d{2})?)?$"
_GAP = r"[-/., ]+"
_WORD = r"[-/., ]*(?<m>\p{L}+)[-/., ]*"
_PLAIN = [
    rf"^(?<y>\d{{4}}){_GAP}(?<m>\d\d?){_GAP}(?<d>\d\d?)\.?$",
    r"^(?<y>1[3-9]\d\d|[2-9]\d{3})(?<m>0\d|1[0-2])(?<d>\d\d)(?:t?\d{6}z?|\.0)?$",
    r"^(?<y>\d{4}) ?[年년] ?(?<m>\d\d?) ?[月월] ?(?<d>\d\d?) ?[日일]$",
    rf"^(?<y>\d{{4}}){_WORD}(?<d>\d\d?)$",
    rf"^(?<d>\d\d?)(?:st|nd|rd|th|er)?{_WORD}(?<y>\d{{4}})$",
    rf"^{_WORD}(?<d>\d\d?)(?:st|nd|rd|th)?{_GAP}(?<y>\d{{4}}|\d\d)$",
]
_ORDERED = {
    order: [
        rf"^(?<{a}>\d\d?){_GAP}(?<{b}>\d\d?){_GAP}(?<y>\d{{4}}|\d\d)\.?$",
        rf"^(?<{a}>\d\d?)(?<{b}>\d\d)(?<y>1[3-9]\d\d|[2-9]\d{{3}})$",
        rf"^(?<{a}>\d\d)(?<{b}>\d\d)(?<y>\d\d)$",
    ]
    for order, (a, b) in {"dmy": "dm", "mdy": "md"}.items()
} | {"ymd": [rf"^(?<y>\d\d){_GAP}(?<m>\d\d?){_GAP}(?<d>\d\d?)$", r"^(?<y>\d\d)(?<m>\d\d)(?<d>\d\d)$"]}
LOOKS_DATED = r"^\d{1,4}[-/. ]+\w{1,9}[-/., ]+\d{1,4}|^\d{1,2}\p{L}{3}\d{2}|^\p{L}{3,9} \d|^(1[89]|20)\d{6}$"
LOOKS_DATED += r"|^\d{4} ?[年년]"
NO_DATE = r"(?i)^([-–/. 0]*|null|na|n/a|99991231)$"
ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_SPREADSHEET, _FIRST_DAY, _LAST_DAY = dt.date(1899, 12, 30), dt.date(1800, 1, 1), dt.date(2099, 12, 31)
_LAST_MONTH_AND_DAY = 0.1232  # Just over the fraction of 2010.1231.
_END_OF_TIME = (dt.date.max - _SPREADSHEET).days
# Zeros, or a date's punctuation alone; and the least date of .NET and DB2.
_EMPTY = pl.col("bare").str.contains(r"^(?:[-–/. 0]*|0001-?01-?01|0?1[/.]0?1[/.]0001)$")
_EMPTY |= pl.col("bare").is_in(NOTHING)


def dates(table: TextTable, column: str) -> Typed:
    """Type a column as dates; a time of day is dropped. Messages give rows and never dates, which are personal."""
    name = table.column(column)
    text = pl.col(name)
    if table.frame.select(text).head(1000).collect().to_series().str.contains(":", literal=True).any():
        text = text.str.replace(_TIME, "")
    seen = distinct(table, text)
    seen = seen.with_columns(
        bare=pl.col("text")
        .str.replace(_TIME, "")
        .str.to_lowercase()
        .str.replace_all(r"\s+", " ")
        .str.strip_prefix("'")
    )
    blank = is_blank(text, seen["text"], *seen.filter(_EMPTY)["text"].str.to_lowercase())
    if _are_decimal_years(table, name, seen):
        table.note(f"The numbers in {name!r} were read as decimal years, to the nearest day.")
        return Typed(name, looked_up(text, seen["text"], seen.select(_decimal_date()).to_series()), blank)
    seen = seen.with_columns(bare=_zeros_restored(seen))
    start = _century_start(table, name)
    named = rf"^(?<d>\d\d?){_WORD}(?<y>\d\d)$"
    if table.options.date_order == "ymd":
        named = rf"^(?<y>\d\d){_WORD}(?<d>\d\d?)$"
    seen = seen.with_columns(_parse(seen["bare"], [*_PLAIN, named], start))
    if (rest := seen.filter(pl.col("date").is_null())).height:
        ordered = _in_order(table, name, rest, start)
        serials = _serials(table, name, rest, int(seen.filter(~_EMPTY)["count"].sum()))
        rest = rest.with_columns(ordered).with_columns(pl.col("date").fill_null(serials))
        as_text = rest.filter(ordered["date"].is_not_null())
        seen = pl.concat([seen.drop_nulls("date"), rest])
        _refuse_half_converted(table, name, as_text, seen.join(as_text, on="text", how="anti"))
    if start is None and (short := seen.filter("short", pl.col("date").is_not_null())).height:
        raise InputError(
            f"{table.name}, row {short['row'].min()}: the column {name!r} has two-digit years, which could be "
            "in either century. Export four digits, or set `format.two_digit_years_from` to the earliest "
            "year that they can mean."
        )
    return Typed(name, looked_up(text, seen["text"], seen["date"]), blank)


def _decimal_year() -> pl.Expr:
    written = pl.col("bare").str.extract(r"^((?:1[5-9]|2[01])\d\d(?:[.,]\d*)?)$")
    return written.str.replace(",", ".", literal=True).cast(pl.Float64)


def _decimal_date() -> pl.Expr:
    year = _decimal_year()
    new_year = pl.date(year.floor().cast(pl.Int32), 1, 1)
    length = 365 + new_year.dt.is_leap_year().cast(pl.Int32)
    return new_year + pl.duration(days=(year % 1 * length).round().cast(pl.Int32))


def _are_decimal_years(table: TextTable, name: str, seen: pl.DataFrame) -> bool:
    """Most cells are years, and some have fractions that cannot be months, as in 2010.06 or 2010.0630."""
    if table.options.decimal_years is False or table.options.date_origin:
        return False
    years = seen.with_columns(part=_decimal_year() % 1).drop_nulls("part")
    if years["count"].sum() * 2 <= seen.filter(~_EMPTY)["count"].sum():
        return False
    if table.options.decimal_years or (years["part"] > _LAST_MONTH_AND_DAY).any():
        return True
    if (years["part"] > 0).any():
        raise InputError(
            f"{table.name}, row {years['row'][0]}: the column {name!r} could hold decimal years, or years and "
            "months. If they are decimal years, set `format.decimal_years: true`; otherwise export full dates."
        )
    return False


def _zeros_restored(seen: pl.DataFrame) -> pl.Expr:
    """Stored as a number, the date 010438 loses its zero, and would pass for a day number."""
    bare = pl.col("bare").str.strip_suffix(".0")
    six, fewer = (bare.str.contains(pattern) for pattern in (r"^\d{6}$", r"^[1-9]\d{2,4}$"))
    # No day number has six digits, but a filler or two may.
    full, clipped = seen.select(full=six.sum(), clipped=fewer.sum()).row(0)
    if full < 3 or full * 10 < clipped:
        return pl.col("bare")
    return pl.when(six | fewer).then(bare.str.zfill(6)).otherwise("bare")


def _refuse_half_converted(table: TextTable, name: str, as_text: pl.DataFrame, others: pl.DataFrame) -> None:
    """A spreadsheet set to the other order converts the dates that it can, swapped, and leaves the rest."""
    left, converted = (part["date"].drop_nulls().dt.day() for part in (as_text, others))
    if min(len(left), len(converted)) >= 10 and (left > 12).all() and (converted <= 12).all():
        raise InputError(
            f"{table.name}: in the column {name!r}, dates after the 12th of a month are text (row "
            f"{as_text['row'].min()}) and all others are stored dates. A spreadsheet has probably swapped the day "
            "and month of those. Use the file as it was exported, before a spreadsheet opened it."
        )


def _century_start(table: TextTable, name: str) -> int | None:
    setting = table.options.two_digit_years_from
    if isinstance(setting, dict):
        for column in setting:
            table.column(column)
        return next((year for column, year in setting.items() if places([name], column)), None)
    return setting


def _parse(bare: pl.Series, patterns: list[str], start: int | None) -> pl.DataFrame:
    """The `date` by the first pattern that fits, and whether its year is `short`."""
    groups = [bare.str.extract_groups(pattern).struct.unnest() for pattern in patterns]
    parts = pl.select(pl.coalesce([group[part] for group in groups]).alias(part) for part in "ymd")
    short = pl.col("y").str.len_bytes() == 2
    year = pl.col("y").cast(pl.Int32, strict=False)
    first = start or 1950
    year = pl.when(short).then(first + (year - first) % 100).when(year >= 1000).then(year)
    month = pl.col("m").replace_strict(MONTH_NUMBERS, default=pl.col("m").cast(pl.Int64, strict=False))
    date = pl.format("{}-{}-{}", year, month, pl.col("d")).str.to_date("%Y-%m-%d", strict=False)
    return parts.select(date=date, short=short.fill_null(False))


def _in_order(table: TextTable, name: str, seen: pl.DataFrame, start: int | None) -> pl.DataFrame:
    """Dates of figures alone, in the one order that the column allows."""
    if given := table.options.date_order:
        return _parse(seen["bare"], _ORDERED[given], start)
    bare = seen["bare"].replace(str(_END_OF_TIME), "")
    readings = {order: _parse(bare, patterns, start) for order, patterns in _ORDERED.items()}
    valid = {order: reading["date"].is_not_null() for order, reading in readings.items()}
    counts = {order: int(seen["count"].filter(fits).sum()) for order, fits in valid.items()}
    best = max(counts, key=lambda order: counts[order])
    for pair in combinations(readings, 2):
        if best not in pair:
            continue
        other = pair[0] if pair[1] == best else pair[1]
        differing = seen.filter(readings[best]["date"] != readings[other]["date"])
        for_best, for_other = (seen.filter(valid[a] & ~valid[b]) for a, b in ((best, other), (other, best)))
        # A rare contrary date is a typing slip, and stays unreadable; more are a second convention.
        if for_other.height and for_other["count"].sum() * 20 > for_best["count"].sum():
            raise InputError(
                f"{table.name}: the column {name!r} mixes dates written {ORDER_NAMES[best]} (row "
                f"{for_best['row'][0]}) and {ORDER_NAMES[other]} (row {for_other['row'][0]}). Export them in "
                "one order, or set `format.date_order` to treat the others as unreadable."
            )
        if differing.height and for_best.is_empty():
            raise InputError(
                f"{table.name}, row {differing['row'][0]}: the dates in the column {name!r} could be "
                f"{ORDER_NAMES[best]} or {ORDER_NAMES[other]}. Set `format.date_order` to {best} or {other}."
            )
    if counts[best] and sorted(counts.values())[-2] < counts[best]:
        table.note(f"The dates in {name!r} are written {ORDER_NAMES[best]}.")
    return readings[best]


def _serials(table: TextTable, name: str, seen: pl.DataFrame, cells: float) -> pl.Series:
    """Day numbers. Among written dates, a small number is more likely a year or a filler."""
    origin = table.options.date_origin or _SPREADSHEET
    first, last, never = ((day - origin).days for day in (_FIRST_DAY, _LAST_DAY, dt.date.max))
    written = pl.col("bare").str.extract(r"^(-?[1-9]\d{0,6})(?:[.,]\d+)?$").cast(pl.Int32)
    day = pl.when(written.is_between(first, last) | (written == never)).then(written)
    found = seen.with_columns(day=day).drop_nulls("day")
    if found["count"].sum() * 2 <= cells or found.is_empty():
        day = pl.when(day >= 10_000).then(day)
    elif found["day"].is_between(0, 2200).all():
        raise InputError(
            f"{table.name}, row {found['row'][0]}: the column {name!r} holds years or ages, where full dates "
            "are needed. Name a column of dates under `columns`, or set `format.decimal_years: true` if a whole "
            "year means its 1 January."
        )
    elif table.options.date_origin is None:
        table.day_numbers[name] = found.select("row", "day", "count")
    if origin == _SPREADSHEET:
        # Excel counts a 29 February 1900 that never was.
        day = pl.when(day.is_between(1, 59)).then(day + 1).when(day != 60).then(day)
    serials = seen.select(pl.lit(origin) + pl.duration(days=day)).to_series()
    if serials.count():
        counted = "as a spreadsheet counts them, from 1900" if origin == _SPREADSHEET else f"from {origin}"
        table.note(
            f"The numbers in {name!r} were read as days {counted}; `format.date_origin` overrides that."
        )
    return serials


def confirm_origin(table: TextTable, extract_date: dt.date | None = None) -> None:
    """Once a file's dates are typed, refuse day numbers that need not be a spreadsheet's, counted from 1900."""
    columns = {name: days.filter(pl.col("day") < _END_OF_TIME) for name, days in table.day_numbers.items()}

    def most_from(day: dt.date) -> float:
        """The largest share of a column that a spreadsheet would place on or after a date."""
        later = pl.col("count").filter(pl.col("day") >= (day - _SPREADSHEET).days).sum() / pl.sum("count")
        return max(days.select(later.fill_nan(0)).item() for days in columns.values())

    if not columns:
        return
    # What a spreadsheet places after 2000, SAS and R would place after 2060; what they place before their
    # origin is negative. In the 1904 system, every date is 1,462 days later.
    negative = any(
        days.filter(pl.col("day") < 0)["count"].sum() * 20 > days["count"].sum() for days in columns.values()
    )
    if negative or most_from(dt.date(2000, 1, 1)) < 0.5:
        systems = "1899-12-30 for Excel, 1960-01-01 for SAS or Stata, or 1970-01-01 for R"
    elif extract_date and not most_from(extract_date - dt.timedelta(1461)):
        systems = (
            "1899-12-30 for Excel, or 1904-01-01 for its 1904 system (they end four years before the extract)"
        )
    else:
        return
    name, days = next(iter(table.day_numbers.items()))
    raise InputError(
        f"{table.name}, row {days['row'][0]}: the dates in the column {name!r} are day numbers, which systems "
        f"count from different days. Set `format.date_origin` to {systems}."
    )
