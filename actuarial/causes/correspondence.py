"""Correspondence analysis of causes of death against a factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import chdtrc

from ..arrays import Frame, as_polars
from ..errors import InputError


@dataclass(frozen=True, eq=False)
class Correspondence:
    """`points` holds the principal coordinates of each cause and level, and `axes` each axis's inertia."""

    points: pl.DataFrame
    axes: pl.DataFrame
    chi_squared: float
    degrees_of_freedom: int
    p_value: float


def correspondence_analysis(deaths: Frame, factor: str) -> Correspondence:
    """Decompose the table of deaths by cause and `factor`. Rows where the factor is missing are left out."""

    cells = as_polars(deaths, ["cause", factor, "deaths"]).drop_nulls(factor)
    cells = cells.group_by("cause", factor, maintain_order=True).agg(pl.col("deaths").sum())
    if (cells["deaths"] < 0).any():
        raise InputError("Correspondence analysis needs counts of deaths, and one is negative.")
    cells = cells.filter(pl.col("deaths") > 0)
    causes, row = np.unique(cells["cause"].to_numpy(), return_inverse=True)
    levels, column = np.unique(cells[factor].to_numpy(), return_inverse=True)
    if min(len(causes), len(levels)) < 2:
        raise InputError(
            f"Correspondence analysis needs deaths from two causes and at two levels of {factor}. "
            "Choose another factor."
        )
    shares = np.zeros((len(causes), len(levels)))
    total = float(cells["deaths"].sum())
    shares[row, column] = cells["deaths"].to_numpy() / total
    masses = shares.sum(axis=1), shares.sum(axis=0)
    expected = np.outer(*masses)
    left, singular, right = np.linalg.svd((shares - expected) / np.sqrt(expected), full_matrices=False)
    count = len(singular) - 1
    # An axis has no sign of its own; fixing one keeps the picture the same on every machine.
    signs = np.sign(left[np.abs(left).argmax(axis=0), np.arange(count + 1)])
    frames = []
    for kind, labels, vectors, mass in zip(
        ("cause", factor), (causes, levels), (left, right.T), masses, strict=True
    ):
        coordinates = (vectors * signs * singular / np.sqrt(mass)[:, None])[:, :count]
        frames.append(
            pl.DataFrame(
                {"kind": kind, "label": [str(label) for label in labels], "mass": mass}
                | {"inertia": mass * (coordinates**2).sum(axis=1)}
                | {f"axis_{axis + 1}": coordinates[:, axis] for axis in range(min(count, 2))}
            )
        )
    inertia = singular[:count] ** 2
    axes = pl.DataFrame({"axis": np.arange(1, count + 1), "inertia": inertia})
    statistic = total * float(inertia.sum())
    freedom = (len(causes) - 1) * (len(levels) - 1)
    return Correspondence(
        pl.concat(frames),
        axes.with_columns(share=(pl.col("inertia") / pl.col("inertia").sum()).fill_nan(None)),
        statistic,
        freedom,
        float(chdtrc(freedom, statistic)),
    )
