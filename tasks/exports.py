"""The files that `--out` and a release receive."""

from __future__ import annotations

import polars as pl

from ..warehouse import loading
from .delimited import to_csv
from .step import Out, Result, Step, Stored

# Promised columns, which lead their file whatever else a study adds.
CONTRACT = {
    "exposure.csv": ["source", "sex", "age", "year", "deaths", "exposure"],
    "quarantine.csv": ["source", "row", "reason"],
    "models.csv": ["name", "sex", "deviance", "log_likelihood", "parameters", "converged"],
    "coefficients.csv": ["name", "term", "estimate", "standard_error"],
    "table.csv": ["sex", "age", "year", "mu", "q"],
    "capital.csv": ["risk", "model", "sex", "age", "best_estimate", "quantile", "capital", "standard_error"],
    "scenarios.csv": ["scenario", "sex", "year", "age", "life_expectancy"],
}


# The warehouse tables that take a file's rows.
LOADED = {f"{table}.csv": table for table in loading.TABLES if table != "counts"}


class Exported(Result):
    csv: Out[bytes]
    rows: Out[pl.DataFrame]


def export_step(name: str) -> Step[..., Exported]:
    return Step("exports.export_file", export_file, {"rows": LOADED[name]} if name in LOADED else {})


def export_file(name: str, parts: list[Stored]) -> Exported:
    """Stack the frames that the stages gave to one file."""
    rows = pl.concat([part.frame() for part in parts], how="diagonal_relaxed")
    promised = CONTRACT.get(name, [])
    rows = rows.with_columns(pl.lit(None).alias(column) for column in promised if column not in rows.columns)
    rows = rows.select(*promised, pl.exclude(promised)).fill_nan(None)
    if name == "exposure.csv":
        # Two stages may use overlapping ranges of one source.
        rows = rows.unique(promised, keep="first", maintain_order=True)
    return Exported(csv=to_csv(rows), rows=rows)
