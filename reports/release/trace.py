"""Where a published rate came from."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import polars as pl

from ...actuarial.errors import InputError
from ...warehouse import lineage, releases
from ...warehouse.home import Home
from .files import parquet_name


def trace(home: Home, reference: str, output: str, cell: dict[str, Any]) -> dict[str, Any]:
    """The rows of a release's file that have the values in `cell`, and the steps and inputs behind them."""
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
        "run": record.id,
        "code": record.code,
        "versions": record.versions,
        "steps": [asdict(link) for link in steps],
        "inputs": list({(f["name"], f["sha256"]): f for link in steps for f in link.files}.values()),
    }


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
