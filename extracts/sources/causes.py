"""Deaths by cause as offices publish them: long, wide, or one row a death."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from ...actuarial.causes.codes import covers_all_causes, matches
from ...actuarial.causes.tabulation import NO_CAUSE
from ...actuarial.errors import InputError
from ...config.causes import CausesSource
from ..columns.ages import OLDEST, AgeGroup, age_group, is_all_ages, is_unknown_age, widths_of_first_ages
from ..columns.numbers import numbers
from ..columns.sexes import sex_of, sexes
from ..columns.stacked import stacked_numbers
from ..columns.typed import NOTHING, looked_up
from ..figures.choosing import relabelled, rows_where, with_age_headers
from ..figures.headings import some, year_of
from ..figures.labels import how_to_label
from ..files.layout import plain
from ..files.table import TextTable
from ..files.tabular import read_table
from .cause_columns import ZERO, CauseColumns, cause_columns, could_be_header

_WITHHELD = ("suppressed", "missing", ":", "..", "...", "…", "*", "c", "[c]", "[x]")
_ALL_CAUSES = re.compile(r"(total|all)( (causes?|deaths)( of death)?)?|a r v y|aaa")


def read_causes(
    path: Path,
    name: str,
    source: CausesSource,
    fixed: dict[str, Any],
    *,
    ages: tuple[int, int] | None = None,
    by_icd: bool = False,
) -> tuple[pl.DataFrame, list[str]]:
    """One file's rows, and notes on how it was read. `fixed` may give the file's year, sex and sheet.

    The columns are file, row, sex, year, the factors, span (group, all or unknown), age, width, code (null
    for all causes), deaths (null where withheld) and exposure. Sums over years or factors are left out.
    `ages` are those of the study, and `by_icd` says that its groups are of ICD-10 codes.
    """
    options = source.format.model_copy(update={"sheet": fixed.get("sheet") or source.format.sheet})
    named = source.columns.model_dump(exclude_none=True)
    expected = [*named.values(), *source.categories.values()]
    table = read_table(path, name, options, expected, is_header=None if named else could_be_header)
    table = with_age_headers(relabelled(rows_where(table, source.where), source.labels, named))
    columns = cause_columns(table, source, fixed, by_icd=by_icd)
    rows = _with_deaths(_labelled(table, columns, source), table, columns.across, columns.deaths)
    rows = _coded(_with_fixed(rows, table, fixed), table, source)
    dated = "year" in columns.fields or columns.across == "year"
    rows = _typed(rows, table, source, [*columns.factors, *(["year"] if dated else [])], ages)
    return _without_unused_groups(rows) if columns.across == "age" else rows, table.notes


def _labelled(table: TextTable, columns: CauseColumns, source: CausesSource) -> pl.DataFrame:
    """Each row's labels and exposure. `_marked` is true where a cell calls the row a total."""
    found = columns.fields
    labels = {field: pl.col(found[field]) for field in ("cause", "age", "year", "sex") if field in found}
    if "sex" in found:
        typed = sexes(table, found["sex"], totals=not source.records)
        labels["sex"] = typed.required(table, "a sex", allow_blank=not source.records)
    exposure = pl.lit(None, pl.Float64)
    if "exposure" in found and columns.across not in ("age", "year", "sex"):
        exposure = _figures(table, found["exposure"], zero=())
    marked = pl.any_horizontal(pl.exclude("row").str.to_lowercase().is_in(["total", "totals"]))
    return table.frame.select(
        "row",
        *(label.alias(field) for field, label in labels.items()),
        *(pl.col(column).alias(factor) for factor, column in columns.factors.items()),
        exposure=exposure,
        _marked=marked.fill_null(False),
    ).collect()


def _with_fixed(rows: pl.DataFrame, table: TextTable, fixed: Mapping[str, Any]) -> pl.DataFrame:
    """Add the year and the sex that the study gives the whole file."""
    for field, default in (("year", None), ("sex", "total")):
        given = fixed.get(field)
        if given is not None and field in rows.columns:
            _agrees(rows, table, field, str(given))
        if given is not None or field not in rows.columns:
            rows = rows.with_columns(pl.lit(default if given is None else str(given), pl.String).alias(field))
    return rows


def _figures(table: TextTable, column: str, zero: tuple[str, ...] = ZERO) -> pl.Expr:
    blank = _WITHHELD if zero else (*_WITHHELD, *ZERO)
    return numbers(table, column, zero=zero, blank=blank).required(table, "a number", allow_blank=True)


def _with_deaths(
    rows: pl.DataFrame, table: TextTable, across: str | None, columns: list[str]
) -> pl.DataFrame:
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
    fix = "list the column under `ignore` if it does not hold deaths"
    deaths = stacked_numbers(table, stacked, columns, zero=ZERO, blank=_WITHHELD, fix=fix)
    # A row without any figure is a heading.
    stacked = stacked.with_columns(deaths=deaths).filter(pl.col("text").count().over("row") > 0)
    stacked = stacked.select("row", pl.col("column").replace_strict(columns, labels).alias(across), "deaths")
    return rows.join(stacked, on="row", maintain_order="left_right")


def _agrees(rows: pl.DataFrame, table: TextTable, field: str, value: str) -> None:
    if (other := rows.filter(pl.col(field) != value)).height:
        raise InputError(
            f"{table.name}, row {other['row'][0]}: the {field} is {other[field][0]}, but the study gives {value} "
            f"for the whole file. Remove `{field}` under `files`."
        )


def _each(rows: pl.DataFrame, field: str, read: Callable[[str], Any], kind: type[pl.DataType]) -> pl.Expr:
    """What `read` makes of each label of a field."""
    labels = rows[field].unique().drop_nulls()
    return looked_up(pl.col(field), labels, pl.Series([read(label) for label in labels], dtype=kind))


def _coded(rows: pl.DataFrame, table: TextTable, source: CausesSource) -> pl.DataFrame:
    """Add `code`, which is null for all causes, and leave out the rows that count nothing."""

    def is_total(label: str) -> bool:
        usual = _ALL_CAUSES.fullmatch(plain(label)) or is_all_ages(label) or covers_all_causes(label)
        return bool(usual) or any(matches(form, source.totals) for form in (label, label.removesuffix(".0")))

    ignored = _each(rows, "cause", lambda label: matches(label, source.ignore), pl.Boolean)
    rows = rows.filter(~ignored.fill_null(False))
    if source.records:
        unknown = [pl.col(field).fill_null("unknown") for field in source.categories]
        known = pl.when(~pl.col("cause").str.to_lowercase().is_in(NOTHING)).then("cause")
        age = pl.col("age").str.replace(r"^(\d+)[.,]\d+$", "$1").fill_null("unknown")
        rows = rows.with_columns(*unknown, age, code=known.fill_null(NO_CAUSE), _marked=False)
    else:
        rows = rows.with_columns(code=pl.when(~_each(rows, "cause", is_total, pl.Boolean)).then("cause"))
    # Spacers and notes have neither a cause nor deaths.
    rows = rows.filter(pl.col("code").is_not_null() | (pl.col("deaths") != 0) | (pl.col("exposure") > 0))
    for field in ("deaths", "exposure"):
        if (negative := rows.filter(pl.col(field) < 0)).height:
            raise InputError(
                f"{table.name}, row {negative['row'][0]}: has negative {field}. Correct the cell."
            )
    return rows


def _typed(
    rows: pl.DataFrame,
    table: TextTable,
    source: CausesSource,
    summed: list[str],
    ages: tuple[int, int] | None,
) -> pl.DataFrame:
    def refuse(wrong: pl.Expr, field: str, fix: str) -> None:
        if (bad := rows.filter(wrong)).is_empty():
            return
        text = bad[field][0]
        fault = "is blank"
        # One row a death is personal data, and a wrong mapping could show any of it.
        if text is not None and source.records:
            fault = "cannot be read"
        elif text is not None:
            fault = f"is {text[:40]!r}"
            fix = f"{fix} {how_to_label(field, [text])}"
        raise InputError(f"{table.name}, row {bad['row'][0]}: the {field} {fault}. {fix}")

    a_sum = pl.col("_marked") | pl.col("code").is_null()
    for field in (*summed, "sex", "age"):
        refuse(pl.col(field).is_null() & ~a_sum, field, "Fill the cell, also where cells were merged.")
    for field in summed:
        rows = rows.filter(~_each(rows, field, is_all_ages, pl.Boolean).fill_null(True))
    groups = _age_groups(table, rows["age"].unique().drop_nulls().to_list(), source)
    if ages and not source.records:
        rows = _without_other_ages(rows, table, groups, ages)
    span = _each(rows, "age", _span, pl.String)
    refuse(span.is_null() & pl.col("age").is_not_null(), "age", "An age is written like 0, 1-4 or 85+.")
    year = _each(rows, "year", year_of, pl.Int64)
    refuse(year.is_null() & pl.col("year").is_not_null(), "year", "One calendar year is needed, like 2003.")
    age = _each(rows, "age", {label: group.age for label, group in groups.items()}.get, pl.Int64)
    width = _each(rows, "age", {label: group.width for label, group in groups.items()}.get, pl.Int64)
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


def _age_groups(table: TextTable, labels: list[str], source: CausesSource) -> dict[str, AgeGroup]:
    groups = {label: group for label in labels if (group := age_group(label))}
    if source.records or any(group.width not in (1, None) for group in groups.values()):
        return groups
    if not (widths := widths_of_first_ages(group.age for group in groups.values())):
        return groups
    table.note("The ages, which go up in fives or tens, were read as the first ages of groups.")
    return {label: AgeGroup(age, width and widths[age]) for label, (age, width) in groups.items()}


def _without_other_ages(
    rows: pl.DataFrame, table: TextTable, groups: Mapping[str, AgeGroup], ages: tuple[int, int]
) -> pl.DataFrame:
    """Where readable labels cover all the study's ages, a label that cannot be read is of no use to it."""
    covered = {each for age, width in groups.values() for each in range(age, age + (width or OLDEST))}
    unread = sorted(label for label in rows["age"].unique().drop_nulls() if _span(label) is None)
    if not unread or not covered >= set(range(ages[0], ages[1] + 1)):
        return rows
    table.note(f"The deaths of {some(unread)} were left out, because that cannot be read as an age.")
    return rows.filter(~pl.col("age").is_in(unread).fill_null(False))


def _without_unused_groups(rows: pl.DataFrame) -> pl.DataFrame:
    """A wide table has columns for every grouping of ages, and leaves blank those that a year does not use."""
    group = ["sex", "year", "span", "age", "width"]
    end = (pl.col("age") + pl.col("width")).fill_null(OLDEST + 1)
    groups = rows.group_by(group).agg(used=pl.col("deaths").count() > 0).with_columns(end=end)
    pairs = groups.filter(~pl.col("used")).join(groups.filter("used"), on=["sex", "year"], nulls_equal=True)
    overlaps = (pl.col("age") < pl.col("end_right")) & (pl.col("age_right") < pl.col("end"))
    unused = pairs.filter(overlaps | (pl.col("span") == "unknown"))
    return rows.join(unused, on=group, how="anti", nulls_equal=True, maintain_order="left")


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
    rows = pl.concat(parts)
    cell = ["sex", "year", *source.categories, "span", "age", "width", "code"]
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
            f"({first['code'] or 'all causes'}). If a column tells them apart, name it under `columns`, "
            "`factors` or `where`; if the files do, give each its year and sex under `files`; otherwise delete one."
        )
    return rows
