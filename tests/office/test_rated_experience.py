"""From an experience study to a table: ratings, the GLM as a rating, and graduations of grouped cells."""

import json
import math

import numpy as np
import polars as pl
import pytest
from pytest import approx

TABLES = {"by": "smoker", "tables": {"no": "nonsmokers", "yes": "smokers"}}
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


def test_grouped_experience_adopts_the_glm_as_its_rating(run_office, office, cells):
    study = office.study(cells, glm=["smoker", "plan"])
    study["portfolio"]["reference"] = {"source": TABLES, "projection": {"rate": 0.01, "base_year": 2016}}
    study = rated(study, by=["smoker", "plan"], method="glm")
    run = run_office(study)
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


def test_the_scheme_shows_its_ratings_as_ratios(run_office, shared):
    folder = shared / "jobs/scheme-basis"
    run = run_office(folder / "study.yaml", "solvency=null")
    rows = run.csv("actual_expected.csv").filter(factor="member_type", basis="amounts").drop_nulls("sex")
    found = {f"{sex} {level}": ratio for sex, level, ratio in rows.select("sex", "level", "ratio").rows()}
    assert found == approx(json.loads((folder / "expected.json").read_bytes())["factor"], rel=2e-4)
