"""Every rate of the table with its layers, packed for the report's look-up."""

from __future__ import annotations

import base64
import zlib

import numpy as np
import polars as pl

from ...actuarial.basis.layers import CELL
from ...warehouse.store import Stored
from ..layout.blocks import Explorer, Section, Text, section

LAYER_WORDS = {"age_rating": "age rating", "projection": "improvement", "mu": "table"}
# Logarithms are kept as whole multiples of 1 / SCALE. That leaves four digits to spare beyond the six shown.
SCALE = 10**10
NO_RATE = 1000 * SCALE


@section("reports.table.lookup_section")
def lookup_section(rates: Stored, year: int | None) -> Section:
    """`rates` are those of table_layers.csv, or of table.csv where there are no layers."""
    rows = rates.frame().drop("q", strict=False)
    rows = rows.with_columns(pl.lit(None).alias(name) for name in CELL if name not in rows.columns)
    layers = [name for name in rows.columns if name not in CELL]
    parts = rows.partition_by("sex", "group", as_dict=True)
    figures = {
        "layers": [LAYER_WORDS.get(name, name) for name in layers],
        "scale": SCALE,
        "noRate": NO_RATE,
        "year": year,
        "classes": [
            {"sex": sex, "group": group, "rows": own.height, "packed": _packed(own, layers)}
            for (sex, group), own in parts.items()
        ],
    }
    text = "Each layer of the basis multiplies the hazard. The command graduant audit trace prints the same."
    return Section("explore", "Look up a rate", [Text(text), Explorer("rates", figures)])


def _packed(rows: pl.DataFrame, layers: list[str]) -> str:
    """Columns of whole numbers: duration, age and year (-1 for none), and each layer's log hazard less the last's.

    Rates are smooth over the years, so their second differences are small, and most of their bytes compress away.
    """
    keys = ["duration", "age", "year"]
    rows = rows.with_columns(pl.col(keys).cast(pl.Int64).fill_null(-1)).sort(keys)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(rows.select(pl.col(layers).cast(pl.Float64)).to_numpy().T) * SCALE
    logs = np.nan_to_num(logs, nan=NO_RATE, posinf=NO_RATE, neginf=-NO_RATE).round().astype(np.int64)
    columns = np.vstack([rows.select(keys).to_numpy().T, np.diff(logs, axis=0, prepend=0)])
    steps = np.diff(np.pad(columns, ((0, 0), (2, 0))), n=2, axis=1)
    # Negative numbers become the odd ones, so that small numbers of either sign start with zero bytes.
    folded = np.ascontiguousarray((steps << 1) ^ (steps >> 63), "<u8")
    planes = folded.reshape(-1, 1).view(np.uint8).T.tobytes()
    return "base64," + base64.b64encode(zlib.compress(planes, 4)).decode()
