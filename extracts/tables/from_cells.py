"""A reference table in delimited text, a workbook, Parquet or a cube."""

from __future__ import annotations

import re
from pathlib import Path, PurePath

import polars as pl

from ...actuarial.errors import InputError
from ...config.reference import TableLayout
from ..columns.ages import OLDEST
from ..columns.sexes import is_blend, sex_named_in
from ..figures.arrangement import Arrangement, Wanted, arrange
from ..figures.choosing import only
from ..figures.headings import columns_of, some, title
from ..figures.hmd import HmdTitle, hmd_title
from ..figures.reader import Figures, open_figures, read_figures
from ..figures.statements import heads_years_of_birth
from ..files.layout import plain
from ..files.table import TextTable
from ..questions import Questions
from .generations import settle_year_basis
from .read import KINDS, SCHEMA, TableRead
from .select_rates import by_attained_age
from .shapes import are_survivors

_NAMED_MEANINGS = ["q", "mu", "improvement", "selection", "survivors"]
_SELECT_AGES = {"entry": r"\b(iss|issue|entry)\b", "attained": r"\b(att|attained)\b"}
_END_OF_LIFE = 120
_EARLIEST_YEAR = 1900


def read_cells(path: Path, name: str, layout: TableLayout) -> TableRead:
    if layout.tables:
        raise InputError(
            f"{name}: `tables` chooses among the tables of an XTbML file. Use `format.sheet` here."
        )
    mapping = layout.columns.model_dump(exclude_none=True)
    table = open_figures(path, name, layout, mapping)
    if (hmd := hmd_title(table)) and hmd.content not in ("life table", "rate"):
        raise InputError(f"{name}, line 1: the title says that this is not a table of death rates. Name one.")
    holds = layout.holds or ("mu" if hmd and hmd.content == "rate" else None)
    is_selection = holds == "selection" or (
        not holds and any(c.holds("selection") for c in columns_of(table))
    )
    fields = [holds] if holds else _NAMED_MEANINGS
    wanted = Wanted("figures", fields, "value", mapping, down="duration" if is_selection else "age")
    arranged = arrange(table, layout, wanted)
    holds = holds or arranged.meaning
    select_age = layout.select_age or _stated_select_age(arranged)
    figures = _answered(table, arranged, layout, wanted, holds, select_age)
    read = TableRead(name, title(table)[:200], holds or "", figures.rows, table.notes, table.cautions)
    _compare_with_headings(read, arranged, layout)
    _leave_out_unread_ages(read, figures)
    if len(arranged.figures) <= 4:
        read.notes.append(f"The figures are those of {some(arranged.figures)}.")
    read.rows = read.rows.filter(pl.col("age").fill_null(0) >= 0).with_columns(
        place=pl.format("{}, row {}", pl.lit(name), "row")
    )
    _settle_sex(read, table, arranged, layout, hmd)
    if layout.first_year is None:
        by_attained_age(read, layout, select_age, beside=arranged.across == "duration")
    of_birth = heads_years_of_birth(arranged.headings_of("year")) or bool(hmd and hmd.by_cohort)
    settle_year_basis(read, layout, headed_as_birth=of_birth)
    _spread_age_groups(read)
    _spread_open_years(read)
    read.rows = read.rows.select(*SCHEMA, "place")
    return read


def _answered(
    table: TextTable,
    arranged: Arrangement,
    layout: TableLayout,
    wanted: Wanted,
    holds: str | None,
    select_age: str | None,
) -> Figures:
    """The figures, once the study settles all that the file leaves open."""
    figures = Figures(pl.DataFrame(schema=SCHEMA))
    questions = Questions()
    with questions.collecting():
        figures = read_figures(table, arranged, layout, wanted)
    if not holds:
        hint = " They fall with age, as survivors do." if are_survivors(figures.rows) else ""
        questions.add(
            f"{table.name}: the headings {some(arranged.figures, 3)} do not say what the figures are. Set `holds` "
            f"to one of {', '.join(KINDS)}.{hint}"
        )
    is_select = figures.rows["duration"].ge(0).any() or arranged.across == "duration"
    is_scale = KINDS.get(holds or "") == "improvements"
    if is_select and arranged.has("age") and not (select_age or is_scale):
        questions.add(
            f"{table.name}: its figures change by duration. Set `select_age` to entry if each row is an age at "
            "entry, or to attained if it is the age reached."
        )
    questions.refuse()
    return figures


def _stated_select_age(arranged: Arrangement) -> str | None:
    if not arranged.has("duration"):
        return None
    headers = " ".join(plain(column.header) for column in arranged.axes["age"])
    stated = [meaning for meaning, words in _SELECT_AGES.items() if re.search(words, headers)]
    return stated[0] if len(stated) == 1 else None


def _compare_with_headings(read: TableRead, arranged: Arrangement, layout: TableLayout) -> None:
    headed = [meaning for meaning in _NAMED_MEANINGS if any(c.holds(meaning) for c in arranged.figures)]
    agrees = read.holds in headed or (read.kind == "improvements" and "improvement" in headed)
    if headed and not agrees:
        read.contradicted(f"the heading {str(arranged.figures[0])!r}", headed[0])
    stated = _stated_select_age(arranged)
    if stated and layout.select_age not in (None, stated):
        read.cautions.append(
            f"The study sets `select_age: {layout.select_age}`, but the ages are headed "
            f"{arranged.axes['age'][0].header!r}. Check it."
        )


def _leave_out_unread_ages(read: TableRead, figures: Figures) -> None:
    """Below its first age or above its last, a table can do without a label. Between them it cannot."""
    if not figures.unread:
        return
    covered = sorted(set(range(OLDEST + 1)) - set(figures.uncovered_ages))
    if not covered or len(covered) <= covered[-1] - covered[0]:
        raise InputError(figures.unread[0].refusal)
    read.cautions.append(figures.left_out)


def _settle_sex(
    read: TableRead, table: TextTable, arranged: Arrangement, layout: TableLayout, hmd: HmdTitle | None
) -> None:
    of_one_sex = pl.col("sex").is_in(["male", "female"])
    titles = [title(table), table.sheet or "", PurePath(read.name).name]
    if read.rows.select(of_one_sex.any()).item():
        if sexless := [column for column in arranged.figures if not (column.sex or arranged.axes["sex"])]:
            read.cautions.append(f"No sex stands over the column {str(sexless[0])!r}, so it was not used.")
        read.rows = only(read.name, read.rows.filter(of_one_sex), "sex", layout.sex)
        if read.rows["sex"].n_unique() == 1:
            read.doubt_sex(layout, read.rows["sex"][0], map(str, arranged.figures))
        return
    named = [hmd.sex] if hmd else [sex_named_in(text) for text in titles]
    stated = next((sex for sex in named if sex in ("male", "female")), None)
    if read.rows["sex"].count() or any(map(is_blend, titles)):
        stated = None
    read.rows = read.rows.with_columns(sex=pl.lit(read.sex_used(layout, stated, titles), pl.String))


def _spread_age_groups(read: TableRead) -> None:
    """A scale's or a factor's group, such as `<= 20`, holds at each of its ages; so does the rate of an open group."""
    rows = read.rows
    age = pl.col("age")
    width = pl.col("width")
    if read.kind == "rates" and (grouped := rows.filter(width > 1)).height:
        raise InputError(
            f"{grouped['place'][0]}: is for a group of ages, but a reference table needs single ages. Name the "
            "complete table rather than the abridged one, or leave the group out with `labels: {age: {...: null}}`."
        )
    # From 110 on, the closure of the table makes no difference that matters.
    is_open = width.is_null() & (age < 110) & (pl.col("value") < 1) & pl.col("duration").is_null()
    if read.holds in ("q", "mu") and (opened := rows.filter(is_open)).height:
        start = opened["age"][0]
        read.cautions.append(
            f"Its rate for {start} and over is used at every age from {start}. To extrapolate from the single "
            "ages instead, leave it out with `labels: {age: {...: null}}`."
        )
        width = pl.when(is_open).then(_END_OF_LIFE - age).otherwise(width)
    if rows["age"].count():
        read.rows = rows.with_columns(age=pl.int_ranges(age, age + width.fill_null(1))).explode("age")


def _spread_open_years(read: TableRead) -> None:
    """A year such as `2032+` or `<= 1950` holds for all the years after or before it."""
    year, side = pl.col("year"), pl.col("side")
    later = side.is_in(["+", ">"]) & (year == year.max())
    earlier = side.is_in(["-", "<"]) & (year == year.min())
    if (wrong := read.rows.filter(side.is_in([">", "<"]), ~later, ~earlier)).height:
        raise InputError(
            f"{wrong['place'][0]}: the open-ended label of {wrong['year'][0]} overlaps other years. Leave one out "
            "with `labels: {year: {...: null}}`."
        )
    for ended, words in ((later, "later"), (earlier, "earlier")):
        if (rows := read.rows.filter(ended)).height:
            read.notes.append(f"The figures of {rows['year'][0]} hold for all {words} years.")
    if read.by_birth or not read.rows.select((later | earlier).any()).item():
        return
    # A scale's last year carries on wherever it is used, and so does the nearest generation.
    years_on = _END_OF_LIFE if read.kind == "rates" else 0
    first = pl.when(earlier).then(pl.min_horizontal(year, _EARLIEST_YEAR)).otherwise(year)
    last = pl.when(later).then(year + years_on).otherwise(year)
    read.rows = read.rows.with_columns(year=pl.int_ranges(first, last + 1)).explode("year")
