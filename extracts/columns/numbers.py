"""Numbers however they are written. The decimal mark is decided from the whole column."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from ...actuarial.errors import InputError
from ..files.layout import THREE_DECIMALS
from ..files.table import TextTable
from .typed import Typed, distinct, is_blank, looked_up

_CURRENCY = r"(?i)(?:us|[acr])?\p{Sc}|(?:eur|gbp|usd|chf|cad|aud|sek|nok|dkk|czk|pln|jpy|kr|kč|zł|s?fr)\.?"
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_OTHER = {".": ",", ",": "."}


def numbers(table: TextTable, column: str, *, zero: Sequence[str] = (), blank: Sequence[str] = ()) -> Typed:
    """Type a column as finite floats. `zero` and `blank` add texts, in lower case, with those meanings."""
    name = table.column(column)
    text = pl.col(name)
    cast = text.cast(pl.Float64, strict=False)
    simple = pl.when(cast.is_finite()).then(cast)
    if name in table.stored_numbers:
        return Typed(name, simple, text.is_null())
    # Only what a plain cast cannot settle is looked at closely.
    seen = distinct(table, pl.when(simple.is_null() | text.str.contains(_EITHER)).then(text))
    mark = table.options.decimal or (_decimal_mark(table, name, _read(seen)) if seen.height else ".")
    if mark == ",":
        if name in table.stored_points and (row := table.first_row(text.str.contains(THREE_DECIMALS))):
            raise InputError(
                f"{table.name}, row {row}: in the column {name!r}, a point could be a stored number's decimal "
                "mark or could group thousands. Convert the column's text to numbers in the workbook."
            )
        # A workbook's stored numbers always come with a point.
        simple = pl.when(~text.str.contains(THREE_DECIMALS if table.kind == "workbook" else r"\.")).then(
            simple
        )
    is_zero = pl.col("text").str.to_lowercase().is_in(list(zero))
    values = _read(seen).select(pl.when(is_zero).then(0.0).otherwise(pl.col(mark))).to_series()
    value = pl.coalesce(simple, looked_up(text, seen["text"], values)) if values.count() else simple
    return Typed(name, value, is_blank(text, seen["text"].filter(values.is_null()), *blank))


def _read(seen: pl.DataFrame) -> pl.DataFrame:
    """Add the columns "." and ",": each text's value if that is the decimal mark."""
    bare = (
        pl.col("text")
        .str.replace_many(list("０１２３４５６７８９．，－"), list("0123456789.,-"))
        .str.replace_all(_CURRENCY, "")
        .str.replace_all("[−–]", "-")
        .str.replace_all(r"[\s'’]+", " ")
        .str.strip_chars()
        .str.replace(r"[.,]-$", "")
        .str.replace(r"^\( ?(.*\d) ?\)$", "-$1")
        .str.replace(r"^(.*\d) ?-$", "-$1")
        .str.replace(r"^([-+]) ", "$1")
    )
    scale = (
        pl.when(pl.col("text").str.ends_with("%"))
        .then(100)
        .when(pl.col("text").str.ends_with("‰"))
        .then(1000)
    )
    seen = seen.with_columns(bare=bare.str.replace(r" ?[%‰]$", ""))
    for mark, group in _OTHER.items():
        whole = rf"\d*|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
        fits = pl.col("bare").str.contains(rf"^[-+]?(?:{whole})(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?$")
        digits = pl.col("bare").str.replace_all(f"[{group} ]", "").str.replace(",", ".", literal=True)
        value = digits.cast(pl.Float64, strict=False) / scale.otherwise(1)
        seen = seen.with_columns(pl.when(fits & value.is_finite()).then(value).alias(mark))
    return seen


def _only(seen: pl.DataFrame, mark: str) -> pl.DataFrame:
    return seen.filter(pl.col(mark).is_not_null() & pl.col(_OTHER[mark]).is_null())


def _decimal_mark(table: TextTable, name: str, seen: pl.DataFrame) -> str:
    text = pl.col(name)
    either = seen.filter(pl.col(".") != pl.col(","))
    commas = _only(seen, ",")
    if either.is_empty() and commas.is_empty():
        return "."
    cast = text.cast(pl.Float64, strict=False)
    pointed = cast.is_not_null() & text.str.contains(".", literal=True) & ~text.str.contains(_EITHER)
    bare_whole = text.str.contains(r"^[1-9]\d{0,2}$")
    summary = table.frame.select(points=pointed.sum(), small=bare_whole.any()).collect(engine="streaming")
    for_point = summary["points"][0] + _only(seen, ".")["count"].sum()
    for_comma = commas["count"].sum()
    if table.kind == "workbook" and for_comma:
        for_point -= summary["points"][0]
    if min(for_point, for_comma) * 20 > max(for_point, for_comma):
        raise InputError(
            f"{table.name}, row {commas['row'][0]}: the column {name!r} has a decimal comma here and decimal "
            "points elsewhere. Use one mark, or set `format.decimal` to treat the other as unreadable."
        )
    if for_point or for_comma:
        return "." if for_point > for_comma else ","
    marks = set(either["bare"].str.extract("([.,])"))
    if len(marks) == 1:
        mark = marks.pop()
        if mark == "." and (table.kind == "parquet" or name in table.stored_points):
            return "."
        # Decimals keep their trailing zeros in every cell or in none, and money never has three.
        grouped = summary["small"][0] and either["bare"].str.ends_with("0").any()
        if grouped or either["text"].str.contains(_CURRENCY).all():
            table.note(
                f"In {name!r}, {mark!r} was read as grouping thousands; `format.decimal` overrides that."
            )
            return _OTHER[mark]
        if elsewhere := _mark_elsewhere(table.whole or table):
            return elsewhere
        if mark == "." and table.delimiter in (",", " "):
            return "."
    raise InputError(
        f"{table.name}, row {either['row'][0]}: in the column {name!r}, the mark in {either['text'][0]!r} could "
        'start the decimals or group thousands. Set `format.decimal` to "." or ",".'
    )


def _mark_elsewhere(table: TextTable) -> str | None:
    """The decimal mark that the file's other columns show, if they agree."""
    cells = pl.concat(table.frame.drop("row").head(2000).collect().get_columns()).drop_nulls().unique()
    seen = _read(pl.DataFrame({"text": cells}))
    marks = [mark for mark in _OTHER if _only(seen, mark).height]
    return marks[0] if len(marks) == 1 else None
