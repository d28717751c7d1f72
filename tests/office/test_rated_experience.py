"""From an experience study to a table: ratings, the GLM as a rating, and graduations of grouped cells."""

import math
from collections import defaultdict
from datetime import date

import numpy as np
import polars as pl
import pytest
from pytest import approx

TABLES = {"by": "smoker", "tables": {"no": "nonsmokers", "yes": "smokers"}}
CLOSES = date(2022, 1, 1)
CLASS = ["sex", "smoker", "plan"]


def rated(study, **experience):
    table = {
        "reference": TABLES,
        "projection": {"rate": 0.01, "base_year": 2016},
        "experience": experience,
        "closure": {"method": "flat", "final_age": 100},
    }
    return study | {"table": table}


@pytest.fixture(scope="module")
def cells(office):
    return office.grouped()


def test_a_rating_and_its_ratios_are_measured_on_the_same_projected_table(run_office, office):
    study = rated(office.study(reference=None), weight="amounts", by=["plan"], full_credibility=500)
    run = run_office(study)
    pieces = office.pieces()
    q = -(-pieces["expected"] / pieces["exposure"]).exp() + 1
    improved = -(1 - q * 0.99 ** (pieces["year"] - 2016)).log() * pieces["exposure"] * pieces["amount"]
    shown = run.csv("actual_expected.csv").filter(basis="amounts")
    assert shown.filter(pl.col("sex").is_null(), factor="all")["expected"].item() == approx(improved.sum())
    for stated in run.csv("basis.csv").iter_rows(named=True):
        row = shown.filter(factor="plan", level=stated["plan"], sex=stated["sex"]).row(0, named=True)
        assert (row["ratio"], row["credibility"]) == approx(
            (stated["ratio"], stated["credibility"]), rel=1e-9
        )
    assert "Actual against expected on the table before rating" in run.report


def test_a_rated_table_has_the_cautions_of_a_reference(run_office, office, cells, tmp_path):
    by_age = cells.select(*CLASS, "deaths", "exposure", age=pl.col("entry_age") + pl.col("policy_year") - 1)
    by_age.write_csv(office.write(tmp_path) / "experience.csv")
    study = rated(office.study(by_age, reference=None))
    del study["table"]["projection"]
    changes = ["sources.office.entry_age_basis=last", "sources.smokers.age_basis=null"]
    notes = " ".join(run_office(study, *changes, folder=tmp_path).record["attention"])
    assert "State sources.smokers.age_basis: last" in notes and "lighter mortality twice" in notes


def test_grouped_experience_adopts_the_glm_as_its_rating(run_office, office, cells):
    study = office.study(cells, glm=["smoker", "plan"])
    study["portfolio"]["reference"] = {"source": TABLES, "projection": {"rate": 0.01, "base_year": 2016}}
    study = rated(study, by=["smoker", "plan"], method="glm")
    study["table"]["first_order"] = {"level": 0.6, "ages": [55, 70]}
    run = run_office(study)
    assert run.csv("table_first_order.csv").height == run.csv("table.csv").height
    effects = {row[:2]: row[2] for row in run.csv("glm.csv").select("factor", "level", "effect").rows()}
    basis = run.csv("basis.csv")
    assert basis.height == 8
    for stated in basis.iter_rows(named=True):
        product = effects["base", "base"] * math.prod(effects[name, stated[name]] for name in CLASS)
        assert stated["factor"] == approx(product, rel=1e-7)
    # Leverages add up to the number of parameters.
    assert basis["credibility"].sum() == approx(4)
    own = basis.filter(sex="male", smoker="yes", plan="B").row(0, named=True)
    mu = run.csv("table.csv").filter(sex="male", group=own["group"], age=70, year=2016)["mu"].item()
    assert mu == approx(-math.log1p(-office.q("male", "yes", 50, 21)) * own["factor"])
    on_table, on_reference = (
        run.csv(name)["expected"][0] for name in ("table_actual_expected.csv", "actual_expected.csv")
    )
    assert on_table == approx(on_reference)


@pytest.mark.parametrize(("basis", "kind"), [(None, "central"), ("last", "initial")])
def test_a_graduation_of_grouped_cells_recovers_the_law_behind_them(run_office, tmp_path, basis, kind):
    """The cells hold their expected deaths, and improve by the 2% a year that the table goes on with."""

    def hazard(age, year):
        return np.exp(-11 + 0.1 * age) * math.expm1(0.1) / 0.1 * 0.98 ** (year - 2020)

    cells = pl.DataFrame({"age": range(40, 76)}).join(pl.DataFrame({"year": range(2016, 2021)}), how="cross")
    mu = hazard(cells["age"].to_numpy() + (0.5 if basis else 0), cells["year"].to_numpy())
    cells = cells.with_columns(exposure=1e5, deaths=1e5 * (mu if kind == "central" else -np.expm1(-mu)))
    cells.write_csv(tmp_path / "experience.csv")
    source = {
        "kind": "experience",
        "path": "experience.csv",
        "columns": {name: name for name in cells.columns},
    }
    source |= {"sex": "male", "entry_age_basis": basis, "exposure_kind": kind}
    models = {"flat": {"model": "constant"}, "gompertz": {"model": "gompertz"}}
    study = {
        "name": "grouped",
        "sources": {"cells": source},
        "portfolio": {"source": "cells", "models": models},
    }
    run = run_office(study | {"table": {"projection": {"rate": 0.02}}}, folder=tmp_path)
    assert run.csv("models.csv").filter("chosen")["name"].to_list() == ["gompertz"]
    table = run.csv("table.csv").filter(pl.col("age").is_between(45, 70), year=2025)
    assert table["mu"].to_numpy() == approx(hazard(table["age"].to_numpy(), 2025), rel=3e-3)
    assert "Tests of the graduation gompertz" in run.report


def value_by_months(policies, hazard):
    """Pensions of `amount`, monthly in advance at 3% from 2022, with half to a spouse of the same age."""
    times = np.arange(12 * 70) / 12
    total = 0.0
    for policy in policies.iter_rows(named=True):
        durations = (CLOSES - policy["entry_date"]).days / 365.242 + times + 1 / 24
        ages, years = policy["entry_age"] + durations, 2022 + np.floor(times)
        spouse = policy | {"sex": "male" if policy["sex"] == "female" else "female", "smoker": "no"}
        own, other = (
            np.exp(-np.cumsum(np.r_[0, hazard(life, ages, years, since)[:-1]]) / 12) * (ages - 1 / 24 <= 100)
            for life, since in ((policy, durations), (spouse, 99))
        )
        total += policy["amount"] / 12 * (own + 0.5 * other * (1 - own)) @ 1.03**-times
    return total


def test_every_layer_together_against_plain_arithmetic(run_office, office):
    """Policy years, select tables by class, an age rating, improvements, a rating by bands, and spouses."""
    study = rated(
        office.study(reference=None, bands={"entry_year": [2013]}), weight="amounts", by=["entry_year"]
    )
    study["table"] |= {"age_rating": {"by": "plan", "values": {"A": 0, "B": 3}}, "multiplier": 1.1}
    study["table"]["closure"]["join_age"] = 95
    valuation = {"date": office.period[1], "benefit": {"spouse_share": 0.5}, "age_gap": 0}
    study["solvency"] = {"interest": 0.03, "valuation": valuation | {"spouse_class": {"smoker": "no"}}}
    run = run_office(study)

    def unrated(life, ages, years, durations):
        ages = np.minimum(np.floor(ages), 95)
        select = np.where(durations < office.select_years, 0.5 + (np.floor(durations) + 1) / 18, 1)
        level = 0.085 * (ages + 3 * (life["plan"] == "B")) + 0.3 * (life["sex"] == "male")
        q = -np.expm1(-np.exp(level - 8.2 + 0.6 * (life["smoker"] == "yes")) * select)
        return -np.log1p(-q * 0.99 ** (years - 2016))

    def rated_class(life):
        return life["sex"], "2013+" if life["entry_date"].year >= 2013 else "under 2013"

    sums = defaultdict(lambda: np.zeros(2))
    for piece in office.pieces().iter_rows(named=True):
        duration = piece["policy_year"] - 1
        mu = unrated(piece, piece["entry_age"] + duration, piece["year"], duration)
        sums[rated_class(piece)] += piece["amount"] * np.array([piece["deaths"], mu * piece["exposure"]])
    factors = {key: actual / expected for key, (actual, expected) in sums.items()}
    stated = {row[:2]: row[2] for row in run.csv("basis.csv")["sex", "entry_year", "factor"].rows()}
    assert stated == approx(factors, rel=1e-5)
    shown = run.csv("actual_expected.csv").filter(factor="entry_year", basis="amounts").drop_nulls("sex")
    assert {row[:2]: row[2] for row in shown["sex", "level", "ratio"].rows()} == approx(stated)
    value = value_by_months(
        office.policies.filter(status="Active"),
        lambda life, *clocks: 1.1 * factors[rated_class(life)] * unrated(life, *clocks),
    )
    assert run.csv("best_estimate.csv")["best_estimate"].sum() == approx(value, rel=2e-4)
