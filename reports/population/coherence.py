"""The report on the joint time series of a Li-Lee model."""

from __future__ import annotations

import math
from collections.abc import Sequence

import polars as pl

from ...warehouse.store import Stored
from ..layout.blocks import Block, ReportTable, Section, Text, Verdict, section
from ..layout.words import people

EQUATIONS = (
    "The group's index is a random walk, K(t+1) = K(t) + constant + error. The deviation from it dies away: "
    "k(t+1) = constant + phi k(t) + error. "
)
JOINTLY = (
    "The errors of both sexes' series are jointly normal, and all the coefficients are estimated together."
)
ALONE = "Their errors are jointly normal. There is no other sex to estimate them with."
# A phi this many standard errors under 1 is taken to be below it.
CLEARLY = 1.645


@section("reports.population.coherence_section")
def coherence_section(name: str, series: Sequence[Stored]) -> Section:
    rows = pl.concat([each.frame() for each in series], how="diagonal").drop("source", "name")
    covariances = [column for column in rows.columns if column.startswith("covariance_")]
    blocks: list[Block] = [Text(EQUATIONS + (JOINTLY if len(covariances) > 2 else ALONE))]
    blocks += [_persistence(*row) for row in rows.drop_nulls("phi").select("sex", "phi", "phi_error").rows()]
    estimates = rows.drop(covariances)
    labels = {"constant_error": "Standard error", "phi": "phi", "phi_error": "Standard error"}
    blocks.append(ReportTable("Coefficients", estimates, dict.fromkeys(estimates.columns[2:], ".4f"), labels))
    labels = {column: column.removeprefix("covariance_").replace("_", ", ", 1) for column in covariances}
    blocks.append(
        ReportTable(
            "Covariances of the yearly errors",
            rows.select("sex", "series", *covariances),
            dict.fromkeys(covariances, ".6f"),
            labels,
        )
    )
    return Section("projection", f"{name} and its group", blocks)


def _persistence(sex: str, phi: float, error: float) -> Verdict:
    half_life = (
        f"halves in {math.log(0.5) / math.log(phi):.1f} years" if phi > 0.5 else "halves within a year"
    )
    finding = f"{people(sex).capitalize()}: phi is {phi:.4f}, so a departure from the lasting deviation {half_life}."
    if phi + CLEARLY * error < 1:
        return Verdict(finding, "pass")
    return Verdict(
        f"{finding} Its standard error is {error:.3f}, so the data cannot rule out that the deviation never dies "
        "away. Simulations with parameter error allow for that.",
        "warn",
    )
