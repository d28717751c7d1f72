import numpy as np
import pandas as pd
import polars as pl
import pytest

from graduant.actuarial.experience import Experience
from graduant.extracts.synthetic import population

SOURCES = """
name: finishing
sources:
  nation: {kind: population, deaths: Deaths_1x1.txt, exposures: Exposures_1x1.txt}
  scheme:
    kind: lives
    path: scheme.csv
    columns: {id: id, sex: sex, birth_date: born, entry_date: entered, exit_date: left, status: status,
              amount: pension}
    factors: [region]
    died: [dead]
    extract_date: 2019-12-31
  standard: {kind: table, path: standard.csv}
"""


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


@pytest.fixture(scope="session")
def standard_q():
    return lambda age, sex: -np.expm1(-np.exp(-11 + 0.105 * age + 0.4 * (sex == "male")))


@pytest.fixture(scope="module")
def study(run_study, skip_stages, tmp_path_factory, standard_q):
    """Run blocks on synthetic sources. The runs share a home, so each computes only what it changes."""
    folder, rng, count = tmp_path_factory.mktemp("finishing"), np.random.default_rng(0), 8000
    population.write(folder, 0)
    (folder / "curve.csv").write_text("term,rate\n1,0.02\n80,0.03\n", encoding="utf-8")
    rows = [
        (sex, age, standard_q(age, sex) if age < 115 else 1)
        for sex in ("male", "female")
        for age in range(50, 116)
    ]
    pl.DataFrame(rows, ["sex", "age", "q"], orient="row").write_csv(folder / "standard.csv")
    sex, region, age = (
        rng.choice(["male", "female"], count),
        rng.choice(["n", "s"], count),
        rng.uniform(60, 95, count),
    )
    hazard = 0.8 * np.exp(
        -11 + 0.105 * (age - 0.5) + 0.4 * (sex == "male") + np.where(region == "n", 0.2, -0.2)
    )
    days = (365.242 * np.log1p(0.105 * rng.exponential(size=count) / hazard) / 0.105).astype(int)
    start = np.datetime64("2015-01-01")
    lives = {
        "id": np.arange(count),
        "sex": sex,
        "region": region,
        "pension": rng.lognormal(8, 0.5, count).round(2),
    }
    lives |= {
        "born": start - (365.242 * age).astype(int),
        "entered": np.full(count, start),
        "left": start + days,
    }
    dead = pl.col("left").dt.year() < 2020
    pl.DataFrame(lives).with_columns(
        left=pl.when(dead).then("left"), status=pl.when(dead).then(pl.lit("dead")).otherwise(pl.lit("alive"))
    ).write_csv(folder / "scheme.csv")

    def run(blocks, *changes, expect=0, stages=(), options=("--direct",)):
        """The table calls for the fits that it needs, so earlier stages run only where their files are read."""
        with pytest.MonkeyPatch.context() as patch:
            skip_stages(patch, *({"population", "portfolio"} - set(stages)))
            if "--direct" in options:
                patch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
            places = {"folder": folder, "home": folder / "home"}
            return run_study(SOURCES + blocks, *changes, expect=expect, options=options, **places)

    return run
