"""The Human Mortality Database's files, as the population benchmarks need them."""

from __future__ import annotations

import pandas as pd
from harness import real_data

from graduant.actuarial.experience import Experience


def hmd(country: str, sex: str, ages: tuple[int, int], years: tuple[int, int | None]) -> Experience:
    """One sex of a country; without a last year, to the end of its files."""

    def read(name: str) -> pd.DataFrame:
        path = real_data() / "hmd" / country / f"{name}_1x1.txt"
        rows = pd.read_csv(path, skiprows=2, sep=r"\s+", na_values=".", dtype={"Age": str})
        cells = rows.assign(Age=rows["Age"].str.rstrip("+").astype(int))
        return cells.pivot(index="Age", columns="Year", values=sex.title()).loc[slice(*ages), slice(*years)]

    deaths, exposure = read("Deaths"), read("Exposures")
    return Experience(deaths.index, deaths.columns, deaths.to_numpy(), exposure.to_numpy(), sex=sex)
