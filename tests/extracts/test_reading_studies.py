"""Whole studies on synthetic files, whose answers are known from the files' own laws."""

import datetime
import math

import numpy as np
import polars as pl
import pytest

from .published import q, text

AGES = range(50, 121)


@pytest.fixture
def run(run_study, tmp_path, monkeypatch):
    monkeypatch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
    return lambda study, *changes, **more: run_study(
        study, *changes, folder=tmp_path, options=["--direct"], **more
    )


def of_generation(age, born):
    return 1 if age == AGES[-1] else q(age, 0.98 ** (born - 1950))


def test_a_generation_table_gives_ae_and_the_reserve_of_each_generation(run, tmp_path):
    born = range(1920, 1971)
    rows = [
        ["Males"],
        ["", "Year of birth"],
        ["Age", *born],
        *([a, *(of_generation(a, b) for b in born)] for a in AGES),
    ]
    (tmp_path / "table.csv").write_text(text(rows))
    # Those born on 1 January stay within their generation's cells.
    rng = np.random.default_rng(5)
    lives, expected, reserve = [], 0.0, 0.0
    for year in rng.integers(1930, 1955, 3000).tolist():
        hazards = [-math.log1p(-of_generation(age, year)) for age in range(2015 - year, 2020 - year)]
        lived = np.interp(rng.exponential(), np.cumsum([0, *hazards]), range(6))
        expected += np.interp(lived, range(6), np.cumsum([0, *hazards]))
        died = (
            datetime.date(2015, 1, 1) + datetime.timedelta(max(int(lived * 365.2), 1)) if lived < 5 else None
        )
        lives.append({"born": f"{year}-01-01", "entered": "2015-01-01", "died": died, "pension": 1})
        alive = np.cumprod([1 - of_generation(age, year) for age in range(2020 - year, 121)])
        reserve += (died is None) * float(alive @ 1.02 ** -np.arange(1, len(alive) + 1))
    pl.DataFrame(lives, infer_schema_length=None).with_row_index("id").write_csv(tmp_path / "lives.csv")
    outcome = run("""
name: generations
sources:
  table: {kind: table, path: table.csv, holds: q}
  book:
    kind: lives
    path: lives.csv
    sex: male
    columns: {id: id, birth_date: born, entry_date: entered, death_date: died, amount: pension}
    extract_date: 2019-12-31
portfolio: {source: book, reference: table}
table: {reference: table}
solvency:
  interest: 0.02
  valuation: {source: book, date: 2019-12-31, benefit: {timing: arrears, frequency: 1}}
""")
    found = {line["key"]: line["value"] for line in outcome.record["headlines"]}
    deaths = sum(life["died"] is not None for life in lives)
    assert found["actual_to_expected.lives.male"] == pytest.approx(deaths / expected, rel=1e-3)
    assert found["best_estimate"] == pytest.approx(reserve, rel=1e-3)


def test_a_closed_last_age_gives_life_expectancy_to_that_age(run, tmp_path):
    hazards = {age: math.exp(-10.5 + 0.1 * (age + 0.5)) for age in range(60, 85)}
    rows = [["M", age, 2019, 1e5 * hazard, 1e5] for age, hazard in hazards.items()]
    (tmp_path / "counts.csv").write_text(text([["sex,age,year,deaths,exposure"], *rows]))
    study = "name: t\nsources: {nation: {kind: population, path: counts.csv}}\ntable: {life_tables: {source: nation}}"
    record = run(study).record
    ages = np.linspace(65, 85, 2001)
    survival = np.exp(-(np.exp(-10.5 + 0.1 * ages) - math.exp(-10.5 + 6.5)) / 0.1)
    (line,) = record["headlines"]
    assert "(to age 85)" in line["label"] and line["value"] == pytest.approx(
        np.trapezoid(survival, ages), abs=0.01
    )
    assert "only the years lived before age 85" in record["attention"][0]


def test_factors_block_a_study_that_takes_them_for_rates(run, tmp_path):
    (tmp_path / "t.csv").write_text(text([["age,qx"], *([age, 0.8] for age in range(20, 100))]))
    outcome = run("name: t\nsources: {t: {kind: table, path: t.csv}}\ntable: {reference: t}", expect=1)
    assert "reference.rates_are_not_factors blocks" in " ".join(outcome.output.split())
