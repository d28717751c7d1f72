"""A synthetic life office's term policies, which claim at known shares of a select table."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import polars as pl

from ...actuarial.arrays import Bools, Floats, Ints
from .lifetimes import END, FINAL_AGE, FIRST_YEAR, dates, death_times, standard_q, standard_table

TERM = 20
SELECTION = (0.55, 0.75, 0.9)
"""The table's factors on q in the first policy years."""
FACTORS = {"NS": 0.85, "SM": 1.7}
"""The true hazard over the table's."""
LAPSES = (0.12, 0.08, 0.05)
"""By policy year, at its end. The last holds for all later years."""


def _select_q(male: Bools, issue_age: Ints, completed: Floats) -> Floats:
    factor = np.array([*SELECTION, 1.0])[np.clip(completed, 0, len(SELECTION)).astype(np.int64)]
    return standard_q(male, issue_age + completed) * factor


def policies(seed: int, count: int = 30_000) -> pl.DataFrame:
    """Those of `count` policies issued since 2006 that were in force in `FIRST_YEAR`, or were issued later."""
    rng = np.random.default_rng(seed)
    male = rng.random(count) < 0.55
    smoker = rng.random(count) < 0.22
    issued = rng.uniform(END - TERM + 1, END, count)
    issue_age = rng.integers(40, 71, count)
    assured = rng.choice([50_000, 100_000, 250_000, 500_000], count, p=[0.3, 0.4, 0.22, 0.08])
    factor = np.where(smoker, FACTORS["SM"], FACTORS["NS"])

    def hazard(time: float) -> Floats:
        return -np.log1p(-_select_q(male, issue_age, np.floor(time - issued))) * factor

    rates = np.array([*LAPSES, *[LAPSES[-1]] * (TERM - len(LAPSES))])
    years_kept = 1 + np.searchsorted(1 - np.cumprod(1 - rates), rng.random(count))
    # A day late, so that no anniversary is rounded past the date of the extract.
    lapse = issued + years_kept + 1 / 365
    death = death_times(rng, issued, hazard)
    status = np.where(np.minimum(death, lapse) >= END, "In force", np.where(death < lapse, "Death", "Lapse"))
    anniversary = dates(issued).dt.offset_by(pl.Series([f"{years}y" for years in years_kept]))
    rows = {
        "Policy": [f"T{number:06}" for number in range(1, count + 1)],
        "Sex": np.where(male, "M", "F"),
        "Smoker": np.where(smoker, "SM", "NS"),
        "Issued": dates(issued),
        "Issue Age": issue_age,
        "Sum Assured": assured,
        "Premium": np.round(60 + 1.1 * assured * factor * standard_q(male, issue_age + 9), 2),
        "Status": status,
        "Ended": anniversary.zip_with(
            pl.Series(status == "Lapse"), dates(np.where(status == "Death", death, END))
        ),
    }
    return pl.DataFrame(rows).filter(lapse > FIRST_YEAR)


def write(folder: Path, seed: int) -> None:
    """Write policies.csv, and select.csv by attained age nearest birthday and policy year."""
    folder.mkdir(parents=True, exist_ok=True)
    policies(seed).write_csv(folder / "policies.csv", float_precision=2)
    ultimate = standard_table(np.arange(20, FINAL_AGE + 1))
    select = [
        ultimate.filter(pl.col("age") <= 80).with_columns(pl.col("q") * factor, duration=pl.lit(str(year)))
        for year, factor in enumerate(SELECTION, 1)
    ]
    rows = pl.concat([*select, ultimate.with_columns(duration=pl.lit("ultimate"))])
    rows.select("sex", "age", "duration", "q").write_csv(folder / "select.csv", float_precision=8)
