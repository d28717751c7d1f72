"""Synthetic histories of an income-protection portfolio, drawn from known intensities."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import polars as pl

from ...actuarial.arrays import Floats

RETIREMENT = 65.0
# Gompertz laws (intercept, slope); recovery falls with the years disabled instead.
INCEPTION, DEATH, DISABLED_DEATH = (-5.5, 0.045), (-10.0, 0.09), (-6.0, 0.05)
DURATIONS, RECOVERY = (0.0, 0.5, 2.0), (1.2, 0.4, 0.08)


def _gompertz_age(age: Floats, law: tuple[float, float], generator: np.random.Generator) -> Floats:
    intercept, slope = law
    return (
        np.log(np.exp(slope * age) + slope * np.exp(-intercept) * generator.exponential(size=len(age)))
        / slope
    )


def histories(seed: int, lives: int = 5000) -> pl.DataFrame:
    """Columns policy, from, to and age. A blank `from` is an entry, and a blank `to` the end of observation."""
    generator = np.random.default_rng([seed, 11])
    policy = np.arange(1, lives + 1)
    age = generator.uniform(25, 60, lives)
    end = np.minimum(age + generator.uniform(5, 20, lives), RETIREMENT)
    state = "active"
    rows = [
        pl.DataFrame(
            {"policy": policy, "from": None, "to": state, "age": age},
            {"policy": pl.Int64, "from": pl.String, "to": pl.String, "age": pl.Float64},
        )
    ]
    knots = np.array([*DURATIONS, 1e4])
    while len(policy):
        if state == "active":
            other = "disabled"
            move = _gompertz_age(age, INCEPTION, generator)
            death = _gompertz_age(age, DEATH, generator)
        else:
            hazards = np.append(0, np.cumsum(np.diff(knots) * RECOVERY))
            other = "active"
            move = age + np.interp(generator.exponential(size=len(age)), hazards, knots)
            death = _gompertz_age(age, DISABLED_DEATH, generator)
        outcome, age = np.argmin([move, death, end], axis=0), np.min([move, death, end], axis=0)
        to = pl.Series([other, "dead", None]).gather(outcome)
        rows.append(pl.DataFrame({"policy": policy, "from": state, "to": to, "age": age}))
        policy = policy[outcome == 0]
        age = age[outcome == 0]
        end = end[outcome == 0]
        state = other
    return pl.concat(rows).sort("policy", maintain_order=True).with_columns(pl.col("age").round(4))


def write(folder: Path, seed: int) -> list[Path]:
    """Write synthetic-disability.csv."""
    folder.mkdir(parents=True, exist_ok=True)
    histories(seed).write_csv(path := folder / "synthetic-disability.csv")
    return [path]
