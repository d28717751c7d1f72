"""One file of a reference table: death rates, an improvement scale or selection factors."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from ...actuarial.errors import InputError
from ...config.files import as_list
from ...config.reference import TableLayout
from ..columns.sexes import sex_named_in
from ..figures.headings import columns_of, title
from ..figures.hmd import hmd_title
from ..figures.reader import Wanted, open_figures, read_figures, some
from ..files.decoding import file_kind
from ..files.layout import plain
from ..files.tabular import Table
from ..files.xtbml import Xtbml, XtbmlTable, read_xtbml
from .counts import only, stated_sex

SCHEMA = {"sex": pl.String, **dict.fromkeys(["age", "year", "duration"], pl.Int64), "value": pl.Float64}
_DEATH_RATES = re.compile(r"mortality|cso|life table|group life|adb|^$", re.I)
# The table service's copies of the CMI's "92" select tables (AM92, AF92, TM92, TF92) keep the printed layout.
_BY_ATTAINED_AGE = ("2360", "2361", "2362", "2363")


@dataclass
class TableRead:
    """`rows` has the columns of `SCHEMA`, and `place`. Ages are attained; durations start at 0."""

    name: str
    title: str
    holds: str
    rows: pl.DataFrame
    notes: list[str] = field(default_factory=list)


def read_reference(path: Path, name: str, layout: TableLayout) -> TableRead:
    read = (_from_xtbml if file_kind(path, name) == "xml" else _from_table)(path, name, layout)
    rows = read.rows.drop_nulls("value")
    if rows.is_empty():
        raise InputError(f"{name}: holds no figures. Check the file.")
    if layout.year is not None:
        if not rows["year"].count():
            raise InputError(
                f"{name}: its figures do not change by year, so `year` has no effect. Remove it."
            )
        rows = only(name, rows, "year", layout.year).with_columns(year=pl.lit(None, pl.Int64))
        read.notes.append(f"The figures of {layout.year} are used for every year.")
    elif rows["year"].n_unique() == 1 and rows["year"].count() and read.holds in ("q", "mu", "survivors"):
        read.notes.append(f"It has rates for {rows['year'][0]} alone; set `year` to use them for every year.")
    read.rows = _below_blanks(read, layout.year, rows) if read.holds == "mu" else rows
    return read


def _below_blanks(read: TableRead, year: int | None, rows: pl.DataFrame) -> pl.DataFrame:
    """Crude rates are blank at the oldest ages in the years in which nobody lived to them."""
    blank = read.rows.filter(pl.col("value").is_null(), pl.col("age") >= 90, pl.col("duration").is_null())
    if (first := blank.filter(pl.col("year") == year if year else True)["age"].min()) is None:
        return rows
    read.notes.append(f"Rates are blank at age {first}, so the table ends at the age before.")
    return rows.filter(pl.col("age") < first)


def _from_table(path: Path, name: str, layout: TableLayout) -> TableRead:
    if layout.tables:
        raise InputError(
            f"{name}: `tables` chooses among the tables of an XTbML file. Use `format.sheet` here."
        )
    mapping = layout.columns.model_dump(exclude_none=True)
    table = open_figures(path, name, layout, mapping)
    if (hmd := hmd_title(table)) and (hmd.by_cohort or hmd.content not in ("life table", "rate")):
        raise InputError(
            f"{name}, line 1: the title says that this is not a period table of death rates. Name one."
        )
    holds = layout.holds or ("mu" if hmd and hmd.content == "rate" else None)
    fields = [holds] if holds else ["q", "mu", "improvement", "selection", "survivors"]
    is_selection = holds == "selection" or (
        not holds and any(c.holds("selection") for c in columns_of(table))
    )
    down = "duration" if is_selection else "age"
    figures = read_figures(table, layout, Wanted("figures", fields, "value", mapping, down=down))
    if not (holds := holds or figures.meaning):
        raise InputError(
            f"{name}: the headings {some(figures.columns, 3)} do not say what the figures are. Set `holds` to q, "
            "mu, survivors, improvement, trend or selection."
        )
    rows = figures.rows.filter(pl.col("age").fill_null(0) >= 0).with_columns(
        place=pl.format("{}, row {}", pl.lit(name), "row")
    )
    if (grouped := rows.filter(pl.col("width") > 1)).height:
        raise InputError(
            f"{grouped['place'][0]}: is for a group of ages, but a reference table needs single ages. Name the "
            "complete table rather than the abridged one."
        )
    if len(figures.columns) <= 4:
        table.note(f"The figures are those of {some(figures.columns)}.")
    rows = _with_sex(table, rows, layout, hmd.sex if hmd else stated_sex(table))
    is_select = rows["duration"].max() is not None and rows["duration"].ge(0).any()
    if is_select and rows["age"].count() and not layout.select_age:
        raise InputError(
            f"{name}: its figures change by duration. Set `select_age` to entry if each row is an age at entry, "
            "or to attained if it is the age reached."
        )
    rows = _by_attained_age(name, rows, layout.select_age, table.notes, beside=figures.across == "duration")
    return TableRead(name, title(table)[:200], holds, rows.select(*SCHEMA, "place"), table.notes)


def _with_sex(table: Table, rows: pl.DataFrame, layout: TableLayout, stated: str | None) -> pl.DataFrame:
    if rows["sex"].is_in(["male", "female"]).any():
        return only(table.name, rows.filter(pl.col("sex").is_in(["male", "female"])), "sex", layout.sex)
    stated = None if rows["sex"].count() else stated
    return rows.with_columns(sex=pl.lit(_sex(layout, stated, table.notes), pl.String))


def _sex(layout: TableLayout, stated: str | None, notes: list[str]) -> str | None:
    if layout.sex and stated and layout.sex != stated:
        note = f"Its title says {stated}, but the study uses it for {layout.sex}s."
    elif not layout.sex:
        note = f"Its title or name says that it is for {stated}s." if stated else "It is used for both sexes."
    else:
        return layout.sex
    if note not in notes:
        notes.append(note)
    return layout.sex or stated


def _by_attained_age(
    name: str, rows: pl.DataFrame, select_age: str | None, notes: list[str], *, beside: bool = False
) -> pl.DataFrame:
    """Count durations from 0. With `beside`, ultimate rates stand in the rows of the select rates."""
    duration = pl.when(pl.col("duration") >= 0).then("duration")
    first, last = rows.select(first=duration.min(), last=duration.max()).row(0)
    if first is None or not rows["age"].count():
        if select_age:
            raise InputError(
                f"{name}: has no figures by age and duration, so `select_age` has no effect. Remove it."
            )
        if first is None:
            return rows.with_columns(duration=duration)
    if first > 1:
        raise InputError(
            f"{name}: its durations start at {first}, where 0 or 1 is needed. Add the first years."
        )
    listed = {"entry": ", and ages are ages at entry", "attained": ", and ages are attained ages", None: ""}
    notes.append(f"Duration {first} is the first year after entry{listed[select_age]}.")
    rows = rows.with_columns(duration=duration - first)
    if select_age != "entry":
        return rows
    return rows.with_columns(pl.col("age") + pl.col("duration").fill_null(last - first + 1 if beside else 0))


def _from_xtbml(path: Path, name: str, layout: TableLayout) -> TableRead:
    for key in ("columns", "where", "format"):
        if getattr(layout, key) != getattr(TableLayout(), key):
            raise InputError(f"{name}: `{key}` does not apply to an XTbML file. Remove it.")
    document = read_xtbml(path, name)
    holds, notes, parts = layout.holds or _content(name, document), [], []
    tables = _chosen(name, document, layout)
    stated = [sex_named_in(table.description) if len(document.tables) > 1 else None for table in tables]
    if not {"male", "female"} <= set(stated):
        titles = (document.name, document.description, *(table.description for table in tables))
        if document.provider == "Graduant":
            # A release is titled after its study, whose name may mention either sex.
            titles = tuple(re.findall(r": (male|female)(?:,|$)", document.name)[-1:])
        named = next((sex for text in titles if (sex := sex_named_in(text)) in ("male", "female")), None)
        if not layout.sex and {sex_named_in(text) for text in titles[:2]} == {"male", "female"}:
            raise InputError(f"{name}: its name gives one sex and its description the other. Set `sex`.")
        own = next((sex for sex in stated if sex in ("male", "female")), None)
        both = any(_names_both(text) for text in titles[:2]) and len(tables) == len(document.tables)
        stated = [_sex(layout, None if both else own or named, notes)] * len(tables)
    for table, sex in zip(tables, stated, strict=True):
        if sex == "total" or (layout.sex and sex != layout.sex):
            continue
        if table.scaled and "multiplier" not in layout.model_fields_set:
            raise InputError(
                f"{table.place}: has a ScalingFactor other than 0. Set `multiplier` to what its values must be "
                "multiplied by, such as 0.001."
            )
        parts.append(_xtbml_rows(table, holds).with_columns(sex=pl.lit(sex, pl.String)))
    rows = pl.concat(parts).with_columns(pl.col("value") * layout.multiplier).drop_nulls("value")
    spans = rows.select("sex", "age", "year", "duration").is_duplicated()
    if rows.filter(spans)["place"].n_unique() > 1:
        listing = "; ".join(f"{table.number}: {table.description[-70:]}" for table in tables[:6])
        raise InputError(
            f"{name}: several tables cover the same ages. Choose among them with `tables` ({listing})."
        )
    select_age = layout.select_age
    if not select_age and rows["duration"].count() and rows["age"].count():
        printed = document.identity in _BY_ATTAINED_AGE and "Continuous Mortality" in document.provider
        select_age = "attained" if printed else "entry"
    rows = _by_attained_age(name, rows, select_age, notes)
    label = ": ".join(dict.fromkeys(filter(None, (document.name, document.description))))
    return TableRead(name, label[:300], holds, rows.select(*SCHEMA, "place"), notes)


def _names_both(text: str) -> bool:
    return {"male", "female"} <= {
        sex_named_in(word) for word in plain(text).split()
    } or "unisex" in text.lower()


def _content(name: str, document: Xtbml) -> str:
    content = document.content.casefold()
    if "projection" in content or "improvement" in content:
        if re.search(r"trend|lamb?da|factor", document.name, re.I):
            raise InputError(
                f"{name}: the scale {document.name[:80]!r} may multiply q by exp(-F) or by 1 - F each year. "
                "Set `holds` to trend for the first, or to improvement for the second."
            )
        return "improvement"
    if "selection" in content:
        return "selection"
    if not _DEATH_RATES.search(content):
        raise InputError(
            f"{name}: its content is {document.content[:60]!r}, not mortality. Name another table, or set `holds`."
        )
    return "q"


def _chosen(name: str, document: Xtbml, layout: TableLayout) -> list[XtbmlTable]:
    words = [f" {plain(heading)} " for heading in as_list(layout.heading)]
    tables = [
        table
        for table in document.tables
        if table.number in (layout.tables or [table.number])
        and all(word in f" {plain(table.description)} " for word in words)
    ]
    if not tables or max(layout.tables, default=0) > len(document.tables):
        raise InputError(
            f"{name}: `tables` or `heading` asks for a table that is not among its {len(document.tables)}: "
            f"{some([table.description for table in document.tables])}. Correct it."
        )
    return tables


def _xtbml_rows(table: XtbmlTable, holds: str) -> pl.DataFrame:
    rows = table.values()
    needed = "duration" if holds == "selection" else "age"
    if needed not in rows.columns:
        raise InputError(
            f"{table.place}: has no axis of {needed}s. Choose another table, or correct `holds`."
        )
    if "year" in rows.columns and rows["year"].lt(1500).any():
        raise InputError(f"{table.place}: its years are not calendar years. Choose another table.")
    # Ultimate rates may be labelled with the one duration at which they begin.
    if (
        "duration" in rows.columns
        and rows["duration"].n_unique() == 1
        and table.number > 1
        and rows["duration"][0] > 1
    ):
        rows = rows.drop("duration")
    rows = rows.with_columns(
        pl.lit(None, kind).alias(n) for n, kind in SCHEMA.items() if n not in rows.columns
    )
    return rows.select(*SCHEMA, place=pl.lit(table.place))
