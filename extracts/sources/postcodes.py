"""A class for each postcode, from the user's lookup file."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from ...actuarial.errors import InputError
from ...config.lives import PostcodeClasses
from ..files.tabular import read_table

# A British postcode cannot be cut just anywhere: E1 4AB is in the district E1, not E14.
_BRITISH = r"^([A-Z]{1,2})(\d[A-Z\d]?)(\d)([A-Z]{2})$"
_SECTOR = r"^([A-Z]{1,2}\d[A-Z\d]?)\s+(\d)$"


def _compact(postcode: pl.Expr) -> pl.Expr:
    return postcode.str.to_uppercase().str.replace_all(r"[\s-]|\.0$", "")


def read_postcode_classes(path: Path, name: str, lookup: PostcodeClasses) -> pl.DataFrame:
    """A lookup as `prefix` and `postcode_class`."""
    table = read_table(path, name, lookup.format, expect=[lookup.postcode, lookup.label])
    written = table.text(lookup.postcode).str.to_uppercase()
    sector = written.str.replace(_SECTOR, "$1 $2")
    prefix = pl.when(written.str.contains(_SECTOR)).then(sector).otherwise(_compact(written))
    entries = table.frame.select("row", prefix=prefix, postcode_class=table.text(lookup.label))
    entries = entries.drop_nulls().collect()
    if entries.is_empty():
        raise InputError(f"{name}: no row has both a postcode and a class. Fill the columns, or name others.")
    clashes = entries.filter(pl.col("postcode_class").n_unique().over("prefix") > 1).sort("prefix", "row")
    if clashes.height:
        raise InputError(
            f"{name}, row {clashes['row'][0]}: this postcode is listed again with another class. Keep one."
        )
    return entries.drop("row").unique(maintain_order=True)


def postcode_classes(postcodes: pl.Series, lookup: pl.DataFrame) -> pl.DataFrame:
    """Each `postcode` with the `postcode_class` of the longest entry that it starts with."""
    bare = pl.col("bare")
    british = [bare.str.replace(_BRITISH, part) for part in ("$0", "$1$2 $3", "$1$2", "$1")]
    lengths = lookup["prefix"].str.len_chars().unique().sort(descending=True)

    def first_listed(prefixes: list[pl.Expr]) -> pl.Expr:
        keys, classes = lookup.get_columns()
        found = [prefix.replace_strict(keys, classes, default=None) for prefix in prefixes]
        return pl.coalesce(*found, pl.lit(None, pl.String))

    found = (
        pl.when(bare.str.contains(_BRITISH))
        .then(first_listed(british))
        .otherwise(first_listed([bare.str.head(length) for length in lengths]))
    )
    frame = postcodes.alias("postcode").to_frame().with_columns(bare=_compact(pl.col("postcode")))
    return frame.select("postcode", postcode_class=found)
