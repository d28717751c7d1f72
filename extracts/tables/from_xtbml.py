"""A reference table in XTbML, or in another download of the table service."""

from __future__ import annotations

import re

import polars as pl

from ...actuarial.errors import InputError
from ...config.files import Labels, as_list
from ...config.reference import TableLayout
from ..columns.ages import OLDEST
from ..columns.sexes import is_blend, sex_named_in
from ..figures.headings import some
from ..files.layout import plain
from ..files.xtbml import Xtbml, XtbmlTable
from ..questions import Questions
from .generations import settle_year_basis
from .read import CELL, KINDS, SCHEMA, TableRead
from .select_rates import by_attained_age
from .shapes import are_mostly_negative, are_survivors

_DEATH_RATES = re.compile(r"mortality|cso|life table|group life|adb|^$", re.I)
# The table service's copies of the CMI's "92" select tables (AM92, AF92, TM92, TF92) keep the printed layout.
_BY_ATTAINED_AGE = ("2360", "2361", "2362", "2363")
_SEXES = ("male", "female")


def read_document(name: str, document: Xtbml, layout: TableLayout) -> TableRead:
    for key in ("columns", "where", "format"):
        if getattr(layout, key) != getattr(TableLayout(), key):
            raise InputError(f"{name}: `{key}` does not apply to a file of the table service. Remove it.")
    title = ": ".join(dict.fromkeys(filter(None, (document.name, document.description))))
    read = TableRead(name, title[:300], layout.holds or _content(name, document), pl.DataFrame())
    tables = _chosen(name, document, layout)
    questions = Questions()
    sexes: list[str | None] = [None] * len(tables)
    with questions.collecting():
        sexes = _sexes(read, document, tables, layout)
    by_table = {
        table: _rows(read, table, tables).with_columns(sex=pl.lit(sex, pl.String))
        for table, sex in zip(tables, sexes, strict=True)
        if sex != "total" and layout.sex in (None, sex)
    }
    scaled = next((table for table in by_table if table.scaled), None)
    if scaled and "multiplier" not in layout.model_fields_set:
        questions.add(
            f"{scaled.place}: has a ScalingFactor other than 0. Set `multiplier` to what its values must be "
            "multiplied by, such as 0.001."
        )
    rows = pl.concat(by_table.values(), how="diagonal").drop_nulls("value")
    rows = _relabelled(read, rows, layout.labels)
    read.rows = rows.select(*CELL, pl.col("value") * layout.multiplier, "place")
    if read.rows.filter(pl.struct(CELL).is_duplicated())["place"].n_unique() > 1:
        listing = "; ".join(f"{table.number}: {table.description[-70:]}" for table in tables[:6])
        questions.add(
            f"{name}: several tables cover the same ages. Choose among them with `tables` ({listing})."
        )
    with questions.collecting():
        _settle_holds(read, document, layout)
    questions.refuse()
    if layout.first_year is None:
        printed = document.identity in _BY_ATTAINED_AGE and "Continuous Mortality" in document.provider
        is_select = rows["duration"].count() and rows["age"].count()
        usual = ("attained" if printed else "entry") if is_select else None
        by_attained_age(read, layout, layout.select_age or usual, beside=False)
    settle_year_basis(read, layout, headed_as_birth=rows["by_birth"].any())
    return read


def _relabelled(read: TableRead, rows: pl.DataFrame, labels: Labels) -> pl.DataFrame:
    for axis, meanings in labels.items():
        texts = [*meanings, *filter(None, meanings.values())]
        if axis not in ("age", "year", "duration") or not all(
            re.fullmatch("[0-9]{1,4}", text) for text in texts
        ):
            raise InputError(
                f"{read.name}: its labels are whole numbers under age, year or duration. Correct `labels`."
            )
        left_out = [int(label) for label, meaning in meanings.items() if meaning is None]
        renamed = {int(label): int(meaning) for label, meaning in meanings.items() if meaning}
        rows = rows.filter(~pl.col(axis).is_in(left_out).fill_null(False))
        rows = rows.with_columns(pl.col(axis).replace(renamed))
        read.notes.append(f"The study changes or leaves out the {axis}s {some(list(meanings))}.")
    return rows


def _stated_holds(document: Xtbml) -> str | None:
    content = document.content.casefold()
    if "projection" in content or "improvement" in content:
        return "improvement"
    if "selection" in content:
        return "selection"
    return "q" if _DEATH_RATES.search(content) else None


def _content(name: str, document: Xtbml) -> str:
    if holds := _stated_holds(document):
        return holds
    raise InputError(
        f"{name}: its content is {document.content[:60]!r}, not mortality. Name another table, or set `holds`."
    )


def _settle_holds(read: TableRead, document: Xtbml, layout: TableLayout) -> None:
    """The content type tells a scale from a table, but not q from survivors, nor the form or the sign of a scale."""
    if layout.holds:
        if document.content and KINDS.get(_stated_holds(document) or "") != read.kind:
            read.contradicted("its content type", repr(document.content[:60]))
    elif read.holds == "q" and are_survivors(read.rows):
        read.holds = "survivors"
        read.notes.append("Its figures fall from a radix, and were read as survivors (`holds: survivors`).")
    elif read.holds == "improvement" and are_mostly_negative(read.rows):
        raise InputError(
            f"{read.name}: the figures of the scale {document.name[:80]!r} are negative. If -0.02 means that q "
            "falls by 2% a year, set `holds: change`; if mortality is meant to rise, set `holds: improvement`."
        )
    elif read.holds == "improvement" and re.search(r"trend|lamb?da|factor", document.name, re.I):
        raise InputError(
            f"{read.name}: the scale {document.name[:80]!r} may multiply q by exp(-F) or by 1 - F each year. "
            "Set `holds` to trend for the first, or to improvement for the second."
        )


def _sexes(
    read: TableRead, document: Xtbml, tables: list[XtbmlTable], layout: TableLayout
) -> list[str | None]:
    """The sex of each table: its own where the file has both, and otherwise that of the file."""
    own = [sex_named_in(table.description) if len(document.tables) > 1 else None for table in tables]
    if set(_SEXES) <= set(own):
        return own
    titles = [document.name, document.description, *(table.description for table in tables)]
    if document.provider == "Graduant":
        # A release is titled after its study, whose name may mention either sex.
        titles = re.findall(r": (male|female)(?:,|$)", document.name)[-1:]
    named = [sex_named_in(text) for text in titles]
    if set(named[:2]) == set(_SEXES):
        if not layout.sex:
            raise InputError(f"{read.name}: its name gives one sex and its description the other. Set `sex`.")
        return [layout.sex] * len(tables)
    stated = next((sex for sex in (*own, *named) if sex in _SEXES), None)
    is_whole_file = len(tables) == len(document.tables)
    # The description of one sex's table may give the size of the study for both.
    about = titles[:1] if named and named[0] in _SEXES else titles[:2]
    if any(map(is_blend, titles[:2])) or (is_whole_file and any(map(_names_both, about))):
        stated = None
    return [read.sex_used(layout, stated, titles)] * len(tables)


def _names_both(text: str) -> bool:
    return set(_SEXES) <= {sex_named_in(word) for word in plain(text).split()}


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


def _rows(read: TableRead, table: XtbmlTable, tables: list[XtbmlTable]) -> pl.DataFrame:
    """A table's figures, with the columns of `SCHEMA`, `place` and `by_birth`."""
    rows = table.values()
    if rows.height and table.is_download and rows[:, 0].to_numpy().max() < (table.stated_end or 0):
        read.cautions.append(f"Table {table.number} should run to {table.stated_end}, but may be cut short.")
    by_birth = "birth" in rows.columns
    if by_birth and "year" in rows.columns:
        raise InputError(
            f"{table.place}: is both by calendar year and by year of birth. Choose another table."
        )
    rows = rows.rename({"birth": "year"}, strict=False)
    if {"age", "year"} <= set(rows.columns) and (rows["age"] > 1500).all() and (rows["year"] <= OLDEST).all():
        rows = rows.rename({"age": "year", "year": "age"})
        read.notes.append("Its axis of ages holds years, and its axis of years ages; they were swapped.")
    rows = _with_durations(rows, table, tables)
    if "age" not in rows.columns and (read.holds != "selection" or "duration" not in rows.columns):
        raise InputError(f"{table.place}: has no axis of ages. Choose another table, or correct `holds`.")
    absent = [pl.lit(None, kind).alias(axis) for axis, kind in SCHEMA.items() if axis not in rows.columns]
    return rows.with_columns(*absent, place=pl.lit(table.place), by_birth=by_birth)


def _with_durations(rows: pl.DataFrame, table: XtbmlTable, tables: list[XtbmlTable]) -> pl.DataFrame:
    if "duration" in rows.columns:
        # Ultimate rates may be labelled with the one duration at which they begin.
        is_ultimate = table.number > 1 and rows["duration"].n_unique() == 1 and rows["duration"][0] > 1
        return rows.drop("duration") if is_ultimate else rows
    # With a select period of one year, the select rates have no axis of durations.
    if _period(table) == "select" and any(_period(other) == "ultimate" for other in tables):
        return rows.with_columns(duration=pl.lit(1, pl.Int64))
    return rows


def _period(table: XtbmlTable) -> str | None:
    """Select or ultimate, as a description that may also name the whole table says last."""
    words = [word for word in plain(table.description).split() if word in ("select", "ultimate")]
    return words[-1] if words else None
