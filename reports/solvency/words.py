"""Words and small tables that the sections on valuation and capital share."""

from __future__ import annotations

import polars as pl

from ...config.solvency import Correlated
from ..layout.blocks import Block, ReportTable, Text

MONEY = ",.0f"
UNITS = "in the extract's currency"


def in_words(name: str) -> str:
    text = name.replace("mis_estimation", "mis-estimation").replace("non_life", "non-life")
    text = text.replace("_run_off", ", run-off").replace("standard_formula_", "standard formula: ")
    return text[:1].upper() + text[1:].replace("_", " ")


def counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def indented(modules: pl.DataFrame) -> pl.Series:
    """The names of nested modules, each set in by its depth."""
    rows = modules.select("name", "depth").rows()
    return pl.Series("module", ["\u00a0" * 4 * depth + in_words(name) for name, depth in rows])


def matrix_table(name: str, module: Correlated) -> Block:
    if module.correlations is None:
        return Text(f"Within {name}, the risks are taken as independent.")
    columns = {
        f"column {place}": column for place, column in enumerate(zip(*module.correlations, strict=True))
    }
    labels = dict(zip(columns, module.risks, strict=True))
    rows = pl.DataFrame({"risk": module.risks} | columns)
    return ReportTable(f"Correlations within {name}", rows, dict.fromkeys(columns, "g"), labels)


def some_years(rows: pl.DataFrame, size: pl.Expr) -> pl.DataFrame:
    """The first ten years and then every fifth, while there is anything to show, in the columns that have any."""
    rows = rows.filter((pl.col("year") <= 10) | (pl.col("year") % 5 == 0), size > 1e-5 * size.max())
    return rows.select(column for column in rows if column.name == "year" or (column != 0).any())
