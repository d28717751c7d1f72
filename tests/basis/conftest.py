"""A synthetic closed scheme and its nation, whose true mortality is known."""

import numpy as np
import polars as pl
import pytest

SOURCES = """
name: basis
synthetic: true
sources:
  nation: {kind: population, path: nation.csv}
  scheme: &records
    kind: lives
    path: scheme.csv
    columns: {id: id, national_id: person, sex: sex, birth_date: born, entry_date: entered, exit_date: left,
              status: status, amount: pension}
    factors: [kind]
    died: [dead]
    extract_date: 2024-12-31
  topup: {<<: *records, path: topup.csv}
  standard: {kind: table, path: standard.csv}
  heavy: {kind: table, path: heavy.csv}
  scale: {kind: table, path: scale.csv, holds: improvement}
  certificates: {kind: causes, path: causes.csv}
solvency: {interest: 0.02, valuation: {date: 2024-12-31, source: scheme}}
"""
PACE = 0.03
SHOCK_YEARS = (2020, 2021, 2022)
KINDS = {"normal": 1.0, "late": 1.0, "ill": 1.6}


def true_hazard(age, time, male, factor=1.0):
    shock = np.where(np.isin(np.floor(time), SHOCK_YEARS), 1.2, 1)
    return factor * shock * np.exp(-11.3 + 0.105 * age + 0.4 * male - PACE * (time - 2017))


def as_dates(times):
    return np.datetime64("2010-01-01") + np.round((times - 2010) * 365.25).astype(int)


@pytest.fixture(scope="session")
def members():
    """Aged 62-77 in 2010, so that old ages are seen only in late years. The kind `late` is observed from 2019."""
    rng, count = np.random.default_rng(7), 24_000
    born = 2010 - rng.uniform(62, 77, count)
    male = rng.random(count) < 0.5
    kind = rng.choice(list(KINDS), count, p=[0.5, 0.35, 0.15])
    factor = np.array([KINDS[each] for each in kind])
    entered = np.where(kind == "late", 2019.0, 2010.0)
    months = 2010 + (np.arange(180) + 0.5) / 12
    hazards = true_hazard(months - born[:, None], months, male[:, None], factor[:, None]) / 12
    hazards *= months > entered[:, None]
    reached = np.cumsum(hazards, axis=1) > rng.exponential(size=count)[:, None]
    death = np.where(
        reached[:, -1], months[reached.argmax(axis=1)] + rng.uniform(-0.4, 0.4, count) / 12, np.inf
    )
    pension = rng.lognormal(8.5, 0.5, count).round()
    columns = {"born": born, "male": male, "kind": kind, "factor": factor, "entered": entered, "death": death}
    return pl.DataFrame(columns | {"pension": pension})


@pytest.fixture(scope="session")
def true_best_estimate(members):
    """Monthly pensions in advance at 2%, by plain arithmetic."""
    alive = members.filter(pl.col("death").is_infinite())
    born, male, factor = (alive[name].to_numpy()[:, None] for name in ("born", "male", "factor"))
    months = 2025 + (np.arange(12 * 45) + 0.5) / 12
    hazards = true_hazard(months - born, months, male, factor) / 12
    surviving = np.exp(hazards - np.cumsum(hazards, axis=1))
    return float(alive["pension"].to_numpy() @ surviving @ 1.02 ** (-np.arange(len(months)) / 12) / 12)


def write_records(members, folder):
    dead = members["death"].is_finite().to_numpy()
    records = pl.DataFrame(
        {
            "id": np.arange(members.height),
            "person": [f"N{number:06}" for number in range(members.height)],
            "sex": np.where(members["male"], "male", "female"),
            "born": as_dates(members["born"].to_numpy()),
            "entered": as_dates(members["entered"].to_numpy()),
            "left": as_dates(np.where(dead, members["death"], 2010)),
            "status": np.where(dead, "dead", "alive"),
            "kind": members["kind"],
            "pension": members["pension"],
        }
    ).with_columns(left=pl.when(status="dead").then("left"))
    records.write_csv(folder / "scheme.csv")
    records.gather_every(3).with_columns(pl.col("pension") / 4).write_csv(folder / "topup.csv")


def write_tables(folder):
    male, age, year = (axis.ravel() for axis in np.meshgrid([1, 0], range(55, 106), range(2005, 2025)))
    sex = np.where(male, "male", "female")
    deaths = 1e5 * true_hazard(age + 0.5, year + 0.5, male, 1.15)
    pl.DataFrame({"sex": sex, "age": age, "year": year, "deaths": deaths, "exposure": 1e5}).write_csv(
        folder / "nation.csv"
    )
    male, age = (axis.ravel() for axis in np.meshgrid([1, 0], range(50, 121)))
    for name, factor in {"standard": 1.25, "heavy": 2.0}.items():
        q = np.where(age < 120, -np.expm1(-true_hazard(age + 0.5, 2010.5, male, factor)), 1)
        pl.DataFrame({"sex": np.where(male, "male", "female"), "age": age, "q": q}).write_csv(
            folder / f"{name}.csv"
        )
    pl.DataFrame({"age": range(50, 121), "improvement": -np.expm1(-PACE)}).write_csv(folder / "scale.csv")
    causes = [
        (
            sex,
            2024,
            f"{age}-{age + 4}" if age < 90 else "90+",
            cause,
            round(30 * np.exp(0.09 * (age - 50))),
            1e4,
        )
        for sex in ("male", "female")
        for age in range(50, 95, 5)
        for cause in ("I21", "C34", "J18", "X59")
    ]
    pl.DataFrame(causes, ["sex", "year", "age", "cause", "deaths", "exposure"], orient="row").write_csv(
        folder / "causes.csv"
    )


@pytest.fixture(scope="session")
def folder(members, tmp_path_factory):
    place = tmp_path_factory.mktemp("basis")
    write_records(members, place)
    write_tables(place)
    return place


@pytest.fixture(scope="session")
def study(run_study, skip_stages, folder):
    """Run blocks in one home, without charts. Earlier stages do only what the table asks of them, unless listed."""

    def run(blocks, *changes, expect=0, stages=()):
        with pytest.MonkeyPatch.context() as patch:
            skip_stages(patch, *({"population", "portfolio"} - set(stages)))
            patch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
            places = {"folder": folder, "home": folder / "home"}
            outcome = run_study(SOURCES + blocks, *changes, expect=expect, options=["--direct"], **places)
        if not expect:
            outcome.best_estimate = outcome.csv("best_estimate.csv")["best_estimate"].sum()
        return outcome

    return run
