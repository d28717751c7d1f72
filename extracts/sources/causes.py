"""Deaths by cause as offices publish them: long, wide, or one row a death."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl

from ...actuarial.causes.codes import covers_all_causes, matches
from ...actuarial.causes.tabulation import NO_CAUSE
from ...actuarial.errors import InputError
from ...config.causes import CausesSource
from ..columns.ages import age_group, is_all_ages, is_unknown_age
from ..columns.numbers import numbers
from ..columns.sexes import sex_of, sexes
from ..columns.stacked import stacked_numbers
from ..columns.typed import NOTHING, distinct, looked_up
from ..figures.headings import names, require_years, states_unit, year_of
from ..files.layout import places, plain
from ..files.tabular import Table, read_table

# These are taken before the other names in `headings`.
_HEADERS = {
    "cause": ("cause", "cause of death", "underlying cause", "icd10", "icd", "code"),
    "age": ("age", "age group"),
    "year": ("year",),
    "sex": ("sex", "gender"),
    "deaths": ("deaths",),
    "exposure": ("exposure", "population"),
}
_ZERO = ("-", "–", "—", "x", "×", "not applicable")
_WITHHELD = ("suppressed", "missing", ":", "..", "...", "…", "*", "c", "[c]", "[x]")
_ALL_CAUSES = re.compile(r"(total|all)( (causes?|deaths)( of death)?)?|a r v y|aaa")


def read_causes(
    path: Path, name: str, source: CausesSource, fixed: dict[str, Any]
) -> tuple[pl.DataFrame, list[str]]:
    """One file's rows, and notes on how it was read. `fixed` may give the file's year, sex and sheet.

    The columns are file, row, sex, year, the factors, span (group, all or unknown), age, width, code (null
    for all causes), deaths (null where withheld) and exposure. Sums over years or factors are left out.
    """
    options = source.format.model_copy(update={"sheet": fixed.get("sheet") or source.format.sheet})
    named = source.columns.model_dump(exclude_none=True)
    table = read_table(
        path,
        name,
        options,
        expect=[*named.values(), *source.categories.values()],
        is_header=None if named else _could_be_header,
    )
    factors = {factor: table.column(header) for factor, header in source.categories.items()}
    found = {field: table.column(header) for field, header in named.items()}
    free = [c for c in table.columns if c not in (*found.values(), *factors.values())]
    for field in _HEADERS:
        # Among records, "died" or "date" is no count or year; and a year that the study gives needs no column.
        guess = not fixed.get(field) and (not source.records or field in ("cause", "age", "sex"))
        if field not in found and (column := _column(table, field, free if guess else [], source)):
            found[field] = column
    if source.records:
        found.pop("exposure", None)
    require_years(name, found.get("age", ""))
    for field in ("deaths", "exposure"):
        if states_unit(found.get(field, "")):
            raise InputError(
                f"{name}: the heading {found[field]!r} states a unit, but the {field} must be plain figures, not "
                "rates, shares or thousands. Convert the column, and take the unit out of its heading."
            )
    across, headers = _across(table, found, factors, source)
    for field in ("cause", "age"):
        if field not in found and field != across:
            raise InputError(
                f"{name}: no column gives the {field}; the columns are {', '.join(table.header[:30])}. Name it, "
                f"as in `columns: {{{field}: ...}}`."
            )
    labels = {field: pl.col(found[field]) for field in ("cause", "age", "year", "sex") if field in found}
    if "sex" in found:
        typed = sexes(table, found["sex"], totals=not source.records)
        labels["sex"] = typed.required(table, "a sex", allow_blank=not source.records)
    exposure = pl.lit(None, pl.Float64)
    if "exposure" in found and across not in ("age", "year", "sex"):
        exposure = _figures(table, found["exposure"], zero=())
    elif source.columns.exposure:
        raise InputError(
            f"{name}: has a column for each {across}, so one column cannot hold the exposures. Name a population "
            "source under causes.exposures instead."
        )
    marked = pl.any_horizontal(pl.exclude("row").str.to_lowercase().is_in(["total", "totals"])).fill_null(
        False
    )
    carried = table.frame.select(
        "row",
        *(label.alias(field) for field, label in labels.items()),
        *(pl.col(column).alias(factor) for factor, column in factors.items()),
        exposure=exposure,
        _marked=marked,
    ).collect()
    rows = _with_deaths(carried, table, across, headers)
    for field in ("year", "sex"):
        if fixed.get(field) is not None and field in rows.columns:
            _agrees(rows, table, field, str(fixed[field]))
        if fixed.get(field) is not None or field not in rows.columns:
            default = fixed.get(field) or ("total" if field == "sex" else None)
            rows = rows.with_columns(
                pl.lit(None if default is None else str(default), pl.String).alias(field)
            )
    dated = "year" in found or across == "year"
    return _typed(rows, table, source, [*factors, *(["year"] if dated else [])]), table.notes


def _could_be_header(cells: list[str]) -> bool:
    usual = any(places(cells, header) for field in ("cause", "age") for header in _HEADERS[field])
    return usual or any(len(cell) > 1 and (names(cell, "cause") or names(cell, "age")) for cell in cells)


def _column(table: Table, field: str, free: list[str], source: CausesSource) -> str | None:
    """The column with a field's own name, or else the one free column with another name for it."""
    if header := next(filter(table.has, _HEADERS[field]), None):
        return table.column(header)
    meanings = ("exposure", "population") if field == "exposure" else (field,)
    # A single letter may head a chapter of causes.
    found = [c for c in free if len(c) > 1 and any(names(c, meaning) for meaning in meanings)]
    found = [column for column in found if not matches(column, source.ignore)]
    if field == "exposure":
        found = [column for column in found if not states_unit(column)]
    elif field == "year":
        # A "period" may be several years, and a "date" that of the download.
        found = [column for column in found if any(map(year_of, distinct(table, pl.col(column))["text"]))]
    if len(found) != 1:
        return None
    table.note(f"The column {found[0]!r} was taken for the {field}.")
    return found[0]


def _across(
    table: Table, found: dict[str, str], factors: dict[str, str], source: CausesSource
) -> tuple[str | None, list[str]]:
    """Which field heads the columns of a wide table, and the columns that hold deaths."""
    if source.records:
        if "deaths" in found:
            raise InputError(
                f"{table.name}: has a column of deaths, so a row is not one death. Remove `records`."
            )
        return None, []
    if "deaths" in found:
        return None, [found["deaths"]]
    free = {
        column: header
        for column, header in zip(table.columns, table.header, strict=True)
        if column not in (*found.values(), *factors.values()) and not matches(header, source.ignore)
    }
    tests: dict[str, Callable[[str], Any]] = {
        "age": lambda label: age_group(label) or is_unknown_age(label),
        "year": year_of,
        "sex": lambda label: sex_of(label, table.options) in ("male", "female"),
        "cause": bool,
    }
    for field, test in tests.items():
        chosen = [column for column, header in free.items() if test(header)]
        if field not in found and len(chosen) >= (2 if field in ("age", "cause") else 1):
            sums = [column for column, header in free.items() if is_all_ages(header) and column not in chosen]
            for column in free:
                if column not in chosen + sums:
                    _refuse_figures(table, column, field)
            table.note(f"The columns were read as one for each {field}.")
            return field, chosen + sums
    raise InputError(
        f"{table.name}: no column gives the deaths, and the columns are not ages, years, sexes or causes. Name "
        "it, as in `columns: {deaths: ...}`, or set `records: true` if each row is one death."
    )


def _refuse_figures(table: Table, column: str, field: str) -> None:
    """A column of counts under a header that cannot be read would silently lose its deaths."""
    cells = table.frame.select(pl.col(column).drop_nulls()).collect().to_series()
    if 2 * cells.str.contains(r"^\d[\d\s.,eE+]*$").sum() > (~cells.is_in(_ZERO)).sum():
        raise InputError(
            f"{table.name}: the column {column!r} holds counts, but its header is not a readable {field}. Correct "
            "the header (a spreadsheet may have turned an age group into a date), or list it under `ignore`."
        )


def _figures(table: Table, column: str, zero: tuple[str, ...] = _ZERO) -> pl.Expr:
    blank = _WITHHELD if zero else (*_WITHHELD, *_ZERO)
    return numbers(table, column, zero=zero, blank=blank).required(table, "a number", allow_blank=True)


def _with_deaths(rows: pl.DataFrame, table: Table, across: str | None, columns: list[str]) -> pl.DataFrame:
    """Give each row its deaths; a wide table gets a row for each of its columns."""
    if across is None:
        deaths = table.frame.select(_figures(table, columns[0])).collect().to_series() if columns else 1.0
        return rows.with_columns(deaths=deaths)
    labels = [table.header[table.columns.index(column)] for column in columns]
    if across == "sex":
        labels = [sex_of(label, table.options) or "total" for label in labels]
    stacked = (
        table.frame.select("row", *columns)
        .collect()
        .unpivot(index="row", variable_name="column", value_name="text")
    )
    mend = "list the column under `ignore` if it does not hold deaths"
    deaths = stacked_numbers(table, stacked, columns, zero=_ZERO, blank=_WITHHELD, mend=mend)
    # A row without any figure is a heading.
    stacked = stacked.with_columns(deaths=deaths).filter(pl.col("text").count().over("row") > 0)
    stacked = stacked.select("row", pl.col("column").replace_strict(columns, labels).alias(across), "deaths")
    return rows.join(stacked, on="row", maintain_order="left_right")


def _agrees(rows: pl.DataFrame, table: Table, field: str, value: str) -> None:
    if (other := rows.filter(pl.col(field) != value)).height:
        raise InputError(
            f"{table.name}, row {other['row'][0]}: the {field} is {other[field][0]}, but the study gives {value} "
            f"for the whole file. Remove `{field}` under `files`."
        )


def _typed(rows: pl.DataFrame, table: Table, source: CausesSource, summed: list[str]) -> pl.DataFrame:
    def each(field: str, read: Callable[[str], Any], kind: type[pl.DataType]) -> pl.Expr:
        labels = rows[field].unique().drop_nulls()
        return looked_up(pl.col(field), labels, pl.Series([read(label) for label in labels], dtype=kind))

    def refuse(wrong: pl.Expr, field: str, mend: str) -> None:
        if (bad := rows.filter(wrong)).height:
            text = bad[field][0]
            # One row a death is personal data, and a wrong mapping could show any of it.
            fault = (
                "is blank" if text is None else "cannot be read" if source.records else f"is {text[:40]!r}"
            )
            raise InputError(f"{table.name}, row {bad['row'][0]}: the {field} {fault}. {mend}")

    def is_total(label: str) -> bool:
        usual = _ALL_CAUSES.fullmatch(plain(label)) or is_all_ages(label) or covers_all_causes(label)
        return bool(usual) or matches(label, source.totals)

    rows = rows.filter(
        ~each("cause", lambda label: matches(label, source.ignore), pl.Boolean).fill_null(False)
    )
    if source.records:
        unknown = [pl.col(field).fill_null("unknown") for field in source.categories]
        known = pl.when(~pl.col("cause").str.to_lowercase().is_in(NOTHING)).then("cause")
        age = pl.col("age").str.replace(r"^(\d+)[.,]\d+$", "$1").fill_null("unknown")
        rows = rows.with_columns(*unknown, age, code=known.fill_null(NO_CAUSE), _marked=False)
    else:
        rows = rows.with_columns(code=pl.when(~each("cause", is_total, pl.Boolean)).then("cause"))
    # Spacers and notes have neither a cause nor deaths.
    rows = rows.filter(pl.col("code").is_not_null() | (pl.col("deaths") != 0) | (pl.col("exposure") > 0))
    for field in ("deaths", "exposure"):
        if (negative := rows.filter(pl.col(field) < 0)).height:
            raise InputError(
                f"{table.name}, row {negative['row'][0]}: has negative {field}. Correct the cell."
            )
    a_sum = pl.col("_marked") | pl.col("code").is_null()
    for field in (*summed, "sex", "age"):
        refuse(pl.col(field).is_null() & ~a_sum, field, "Fill the cell, also where cells were merged.")
    for field in summed:
        rows = rows.filter(~each(field, is_all_ages, pl.Boolean).fill_null(True))
    span = each("age", _span, pl.String)
    refuse(span.is_null() & pl.col("age").is_not_null(), "age", "Write it like 0, 1-4 or 85+.")
    year = each("year", year_of, pl.Int64)
    refuse(year.is_null() & pl.col("year").is_not_null(), "year", "Write one calendar year, like 2003.")
    age, width = (
        each("age", lambda label, k=k: (age_group(label) or (None, None))[k], pl.Int64) for k in (0, 1)
    )
    if source.open_age is not None:
        refuse(
            age > source.open_age, "age", f"That is above `open_age`, {source.open_age}. Correct the setting."
        )
        width = pl.when(age < source.open_age).then(width)
    return rows.select(
        pl.lit(table.name).alias("file"),
        "row",
        pl.col("sex").fill_null("total"),
        year.alias("year"),
        *source.categories,
        span.fill_null("all").alias("span"),
        age.alias("age"),
        width.alias("width"),
        "code",
        "deaths",
        "exposure",
    ).sort("row", maintain_order=True)


def _span(label: str) -> str | None:
    return (
        "group"
        if age_group(label)
        else "all"
        if is_all_ages(label)
        else "unknown"
        if is_unknown_age(label)
        else None
    )


def join_files(parts: list[pl.DataFrame], source: CausesSource) -> pl.DataFrame:
    """All the files' rows. Records are counted; in a table, a repeated cell is refused."""
    rows, cell = pl.concat(parts), ["sex", "year", *source.categories, "span", "age", "width", "code"]
    if 0 < rows["year"].null_count() < rows.height:
        file = rows.filter(pl.col("year").is_null())["file"][0]
        raise InputError(f"{file}: has no year, though other files have one. Give its `year` under `files`.")
    if source.records:
        counted = rows.group_by(cell, maintain_order=True).agg(
            pl.first("file", "row", "exposure"), pl.sum("deaths")
        )
        return counted.select(rows.columns)
    # A total may be printed twice, as at the head and the foot of a table.
    rows = rows.filter(pl.col("code").is_not_null() | pl.struct(*cell, "deaths").is_first_distinct())
    repeated = rows.filter(pl.col("deaths") != 0).filter(pl.len().over(cell) > 1)
    if repeated.height:
        first, second = repeated.filter(pl.struct(cell) == pl.struct(cell).first()).head(2).rows(named=True)
        raise InputError(
            f"{second['file']}, row {second['row']}: repeats the cell of {first['file']}, row {first['row']} "
            f"({first['code'] or 'all causes'}). If a column tells them apart, name it under `columns` or "
            "`factors`; if the files do, give each its year and sex under `files`; otherwise delete one."
        )
    return rows
