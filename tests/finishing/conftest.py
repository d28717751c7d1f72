import numpy as np
import pandas as pd
import pytest

from graduant.actuarial.experience import Experience


@pytest.fixture(scope="session")
def registry(shared):
    """One sex of a country's counts at ages 0-100, read without the product's reader."""

    def read(country, sex):
        deaths, exposure = (
            pd.read_csv(shared / "data/hmd" / country / name, sep=r"\s+", skiprows=2)
            for name in ("Deaths_1x1.txt", "Exposures_1x1.txt")
        )
        cells = (rows[sex.capitalize()].to_numpy().reshape(-1, 111).T[:101] for rows in (deaths, exposure))
        return Experience(np.arange(101), deaths["Year"].unique(), *cells, sex=sex)

    return read
