"""A synthetic scheme whose members die at known shares of a standard table, and less so with a larger pension."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import polars as pl

from ...actuarial.arrays import Floats
from .lifetimes import END, FINAL_AGE, FIRST_YEAR, dates, death_times, standard_q, standard_table

BASE_YEAR = 2013
IMPROVEMENT = 0.015
FACTORS = {"Pensioner": 0.95, "Dependant": 1.05, "Ill-health": 1.6}
"""On the hazard, at a pension of `USUAL_PENSION`. It goes with the pension to the power of `AMOUNT_EFFECT`."""
USUAL_PENSION = 6_000
AMOUNT_EFFECT = -0.2
_AGES = np.arange(20, FINAL_AGE + 1)


def members(seed: int, count: int = 20_000) -> pl.DataFrame:
    """Those of `count` pensioners since 1985 who were alive in `FIRST_YEAR`, or joined later."""
    rng = np.random.default_rng(seed)
    male = rng.random(count) < 0.55
    kind = rng.choice(len(FACTORS), count, p=[0.72, 0.16, 0.12])
    entry = rng.uniform(1985, END, count)
    born = entry - rng.uniform(56, 68, count)
    pension = np.round(USUAL_PENSION * rng.lognormal(0, 0.8, count), 2)
    factor = np.array(list(FACTORS.values()))[kind] * (pension / USUAL_PENSION) ** AMOUNT_EFFECT

    def hazard(time: float) -> Floats:
        q = standard_q(male, np.floor(time - born)) * (1 - IMPROVEMENT) ** (int(time) - BASE_YEAR)
        return -np.log1p(-q) * factor

    # Who had died before the records begin need only be plausible: nothing is measured on it.
    earlier = hazard(FIRST_YEAR) * -np.expm1(-0.1 * np.maximum(FIRST_YEAR - entry, 0)) / 0.1
    rows = {
        "Member": [f"S{number:06}" for number in range(1, count + 1)],
        "Sex": np.where(male, "M", "F"),
        "Born": dates(born),
        "Commenced": dates(entry),
        "Died": dates(death_times(rng, entry, hazard)),
        "Pension": pension,
        "Member Type": np.array(list(FACTORS))[kind],
    }
    return pl.DataFrame(rows).filter(rng.exponential(size=count) > earlier)


def write(folder: Path, seed: int) -> None:
    """Write members.csv and standard.csv."""
    folder.mkdir(parents=True, exist_ok=True)
    members(seed).write_csv(folder / "members.csv", float_precision=2)
    standard_table(_AGES).write_csv(folder / "standard.csv", float_precision=8)


def write_submission(folder: Path, seed: int) -> None:
    """Write members.csv, and submitted.csv: a table that fits the number of deaths, and so not their amounts."""
    folder.mkdir(parents=True, exist_ok=True)
    members(seed).write_csv(folder / "members.csv", float_precision=2)
    by_lives = 1 - (1 - pl.col("q")) ** 1.02
    standard_table(_AGES).with_columns(q=by_lives).write_csv(folder / "submitted.csv", float_precision=8)
