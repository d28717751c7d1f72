"""What of a run's output files may leave the firm, in a release or an audit pack."""

from __future__ import annotations

import polars as pl

FEWEST_DEATHS = 5


def releasable(name: str, rows: pl.DataFrame) -> pl.DataFrame | None:
    """The file without what describes an individual: `rows` itself if nothing does, and None if all does."""
    # Exclusions are evidence, and give no more than a row's number and the rule that it broke.
    if ("row" in rows.columns and name != "quarantine.csv") or name == "exposure_by.csv":
        return None
    # The amount of a cell with one life, or one death, is that person's pension.
    if amounts := {"deaths_amount", "exposure_amount"} & set(rows.columns):
        return rows.drop(amounts)
    if name == "actual_expected.csv":
        few = pl.col("deaths").is_between(0, FEWEST_DEATHS, closed="none")
        return rows.remove(pl.col("basis") == "amounts", few)
    return rows
