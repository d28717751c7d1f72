"""Where a published rate came from."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from decimal import ROUND_HALF_UP, Context
from typing import Any

import polars as pl

from ...actuarial.basis.layers import CELL
from ...actuarial.errors import InputError
from ...warehouse import lineage, releases
from ...warehouse.home import Home
from ..table.lookup import LAYER_WORDS
from .files import parquet_name

MOST_EXPLAINED = 20


def trace(home: Home, reference: str, output: str, cell: dict[str, Any]) -> dict[str, Any]:
    """The rows of a release's file that have the values in `cell`, and the layers, steps and inputs behind them."""
    release = releases.find(home.trusted_entries(), reference)
    files = release.files(home.releases)
    record = home.run(release.id)
    with home.read() as connection:
        found = lineage.links(connection, record)
    exports = lineage.exports(found)
    if output not in (published := [name for name in exports if name in files]):
        raise InputError(f"{release.id} has no {output}. Choose --file from {', '.join(published)}.")
    rows = _rows_with(pl.read_parquet(files[parquet_name(output)]), cell, f"{output} of {release.id}")
    steps = lineage.ancestry(found, [exports[output].fingerprint])
    return {
        "release": release.id,
        "state": release.state,
        "synthetic": record.synthetic,
        "file": output,
        "rows": rows.to_dicts() if cell else [],
        "layers": _layers(files, output, rows) if cell else [],
        "run": record.id,
        "code": record.code,
        "versions": record.versions,
        "steps": [asdict(link) for link in steps],
        "inputs": list({(f["name"], f["sha256"]): f for link in steps for f in link.files}.values()),
    }


def _layers(files: Mapping[str, bytes], output: str, rows: pl.DataFrame) -> list[dict[str, Any]]:
    """The first few rates, layer by layer: the hazard once a layer has acted, and its factor on the one before."""
    listed = files.get(parquet_name("table_layers.csv"))
    if listed is None or output not in ("table.csv", "table_select.csv"):
        return []
    cells = rows.head(MOST_EXPLAINED)
    if "duration" not in cells.columns:
        cells = cells.with_columns(duration=pl.lit(None, pl.Int64))
    explained = cells.select(CELL).join(
        pl.read_parquet(listed), on=CELL, nulls_equal=True, maintain_order="left"
    )
    found = []
    for rate in explained.iter_rows(named=True):
        cell = {name: rate.pop(name) for name in CELL}
        before = None
        for layer, mu in rate.items():
            factor = mu / before if mu is not None and before else None
            found.append(cell | {"layer": layer, "factor": factor, "mu": mu})
            before = mu
    return found


def arithmetic(layers: Sequence[Mapping[str, Any]]) -> str:
    """One rate's layers as a product, in the words and figures that the report's look-up gives.

    It starts afresh at a layer without a factor, such as the closure at an age that the base lacks.
    """
    terms: list[str] = []
    for row in layers:
        name = LAYER_WORDS.get(row["layer"], row["layer"])
        if row["factor"] is not None:
            terms.append(f"{name} {significant(row['factor'])}")
        elif row["mu"] is not None:
            terms = [f"{name} {significant(row['mu'])}"]
    if (mu := layers[-1]["mu"]) is None:
        return "The table ends here: q = 1"
    return f"{' x '.join(terms)} = hazard {significant(mu)}, so q = {significant(-math.expm1(-mu))}"


def significant(value: float) -> str:
    """To six digits, without an exponent. Rounding first to nine keeps a tie from going by the last bit."""
    exact = Context(6, ROUND_HALF_UP).create_decimal(f"{value:.8e}")
    return f"{exact.normalize():f}"


def _rows_with(rows: pl.DataFrame, cell: dict[str, Any], name: str) -> pl.DataFrame:
    for column, value in cell.items():
        held = rows[column].drop_nulls().unique().sort().to_list() if column in rows.columns else []
        if column == "year" and column in rows.columns and not held:
            # A table without years holds in all of them.
            continue
        if value not in held:
            choices = f"{held[0]} to {held[-1]}" if len(held) > 8 else ", ".join(map(str, held)) or "none"
            raise InputError(f"{name} has no row with {column} {value}. Of that column it has {choices}.")
        rows = rows.filter(pl.col(column) == value)
    return rows
