"""A synthetic nation whose mortality follows a known Lee-Carter model, in the Human Mortality Database's layout."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from ...actuarial.arrays import Floats

AGES = np.arange(111)
"""The last is the open group."""
YEARS = np.arange(1975, 2025)
BIRTHS = 150_000
DRIFT = {"male": -1.7, "female": -1.5}
VOLATILITY = 1.6
_SENESCENCE = {"male": (-10.15, 0.098), "female": (-11.35, 0.107)}
_ACCIDENTS = {"male": 7e-4, "female": 2e-4}


@dataclass(frozen=True)
class Truth:
    """log mu = a + b k, by `AGES` and `YEARS`, with sum b = 1 and sum k = 0."""

    a: Floats
    b: Floats
    k: Floats

    @property
    def mu(self) -> Floats:
        return np.exp(self.a[:, None] + np.outer(self.b, self.k))


def truth(sex: str, seed: int) -> Truth:
    """The true parameters. The index is a random walk with `DRIFT` and `VOLATILITY`, whose steps the sexes share."""
    level, slope = _SENESCENCE[sex]
    infancy = 7e-3 * np.exp(-2.8 * AGES) + 4e-4 * np.exp(-0.15 * AGES) + 1e-4
    accidents = _ACCIDENTS[sex] * np.exp(-4 * np.log((AGES + 0.5) / 24) ** 2)
    senescence = 1 / (1 + np.exp(-level - slope * AGES))
    b = (1 + 1.2 * np.exp(-AGES / 15) + 0.4 * np.exp(-(((AGES - 68) / 14) ** 2))) / (
        1 + np.exp((AGES - 92) / 6)
    )
    k = np.cumsum(DRIFT[sex] + VOLATILITY * np.random.default_rng([seed, 0]).standard_normal(len(YEARS)))
    return Truth(np.log(infancy + accidents + senescence), b / b.sum(), k - k.mean())


def cells(seed: int) -> pl.DataFrame:
    """sex, age, year, deaths and exposure, exactly as `write` writes them."""
    frames = []
    for number, sex in enumerate(DRIFT, 1):
        mu = truth(sex, seed).mu
        # Each cohort starts from its births and thins by the true rates; a baby boom peaks in 1960.
        born = BIRTHS * (1 + 0.2 * np.exp(-(((YEARS - AGES[:, None] - 1960) / 10) ** 2)))
        alive = np.ones(mu.shape)
        alive[1:, 0] = np.exp(-np.cumsum(mu[:-1, 0]))
        for year in range(1, len(YEARS)):
            alive[1:, year] = (alive * np.exp(-mu))[:-1, year - 1]
        lived = -np.expm1(-mu) / mu
        lived[-1] = 1 / mu[-1]
        exposure = np.round(born * alive * lived, 2)
        deaths = np.random.default_rng([seed, number]).poisson(mu * exposure).astype(float)
        axes = {"sex": sex, "age": np.repeat(AGES, len(YEARS)), "year": np.tile(YEARS, len(AGES))}
        frames.append(pl.DataFrame(axes | {"deaths": deaths.ravel(), "exposure": exposure.ravel()}))
    return pl.concat(frames)


def write(folder: Path, seed: int) -> list[Path]:
    """Write Deaths_1x1.txt and Exposures_1x1.txt."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = cells(seed)
    paths = []
    for column, name, title in (
        ("deaths", "Deaths", "Deaths"),
        ("exposure", "Exposures", "Exposure to risk"),
    ):
        lines = [
            f"Synthetic nation, {title} (period 1x1), \tSynthetic data from Graduant, seed {seed}",
            "",
            f"{'Year':>6}{'Age':>13}{'Female':>19}{'Male':>16}{'Total':>16}",
        ]
        wide = rows.pivot("sex", index=["year", "age"], values=column).sort("year", "age")
        for year, age, female, male in wide.select("year", "age", "female", "male").rows():
            label = f"{age}+" if age == AGES[-1] else f"{age} "
            lines.append(f"{year:>6}{label:>13}{female:>20.2f}{male:>16.2f}{female + male:>16.2f}")
        paths.append(folder / f"{name}_1x1.txt")
        paths[-1].write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
    return paths
