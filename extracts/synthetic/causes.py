"""Synthetic death certificates: the synthetic nation's deaths, shared among ICD-10 codes by known weights."""

from __future__ import annotations

from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from ...actuarial.arrays import Floats
from . import population

YEARS = range(2010, 2025)
STARTS = np.array([0, 1, *range(5, 100, 5)])
# By code: its chapter; its log weight at ages 0, 20, 50, 75 and 100; the yearly trend; and what males add.
CODES = {
    "A00-B99": ("I", (-2.5, -3.5, -3.8, -3.8, -3.8), 0.005, 0.0),
    "C00-C97": ("II", (-3.0, -2.0, -1.0, -1.2, -2.6), 0.004, -0.1),
    "D00-D48": ("II", (-5.0, -5.0, -4.6, -4.4, -4.6), 0.004, -0.1),
    "E10-E14": ("IV", (-6.0, -4.5, -3.6, -3.2, -3.4), 0.005, 0.0),
    "G00-G99": ("VI", (-3.0, -3.0, -3.6, -3.0, -2.6), 0.025, -0.1),
    "I20-I25": ("IX", (-8.0, -4.5, -2.0, -1.5, -1.1), -0.02, 0.3),
    "I60-I69": ("IX", (-5.0, -4.0, -2.9, -2.2, -1.8), -0.02, 0.0),
    "J00-J99": ("X", (-2.8, -3.5, -3.1, -2.3, -2.0), 0.003, 0.1),
    "K00-K93": ("XI", (-3.8, -3.8, -2.4, -3.1, -3.4), 0.0, 0.2),
    "P00-P96": ("XVI", (0.0, -150, -150, -150, -150), 0.0, 0.0),
    "R00-R99": ("XVIII", (-3.0, -3.5, -4.0, -4.2, -2.8), 0.0, 0.0),
    "V01-Y98": ("XX", (-2.5, -0.5, -2.2, -3.6, -3.4), 0.0, 0.5),
}


def true_shares(sex: str, year: int) -> Floats:
    """Each code's share of the deaths, by age group and code."""
    logs = np.array(
        [
            np.interp(STARTS, (0, 20, 50, 75, 100), levels)
            + trend * (year - YEARS[0])
            + male * (sex == "male")
            for _, levels, trend, male in CODES.values()
        ]
    ).T
    return np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)


def write(folder: Path, seed: int) -> list[Path]:
    """Write synthetic-certificates.csv: ages across, and a total and two chapters among their own codes."""
    cells = population.cells(seed)
    generator = np.random.default_rng([seed, 10])
    ages = ["0", *(f"{start}-{end - 1}" for start, end in pairwise(STARTS[1:])), "95+"]
    chapters = np.array([chapter for chapter, *_ in CODES.values()])
    lines = ["Synthetic deaths by cause and age", ",".join(["Year", "Sex", "ICD-10", *ages])]
    for year in YEARS:
        for sex in ("male", "female"):
            deaths = cells.filter(pl.col("year") == year, sex=sex).sort("age")["deaths"].to_numpy()
            totals = np.add.reduceat(deaths, STARTS).astype(np.int64)
            counts = generator.multinomial(totals, true_shares(sex, year)).T
            rows = {"All causes": totals} | dict(zip(CODES, counts, strict=True))
            rows |= {chapter: counts[chapters == chapter].sum(axis=0) for chapter in ("II", "IX")}
            lines += [
                ",".join([str(year), sex, code, *(str(n or "-") for n in row)]) for code, row in rows.items()
            ]
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "synthetic-certificates.csv"
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
    return [path]
