"""The shipped examples, and tables with known figures, on real data.

The examples run on one sex, with only their table's model. GRADUANT_TEST_EXAMPLES=whole runs them as written.
"""

import json
import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.special import logit

import graduant.config
from graduant.actuarial.finishing.closures import close
from graduant.actuarial.population.models import fit_population
from graduant.actuarial.projection.forecast import project
from graduant.config.loading import StudyFile

EXAMPLES = Path(graduant.config.__file__).with_name("examples")


@pytest.fixture
def example(run_study, shared, monkeypatch):
    monkeypatch.setattr("graduant.reports.layout.charts._image", lambda axes: "")

    def in_shared(files):
        if isinstance(files, list):
            return [file | {"path": in_shared(file["path"])} for file in files]
        return str(shared / "data" / ("" if "europe" in files else "hmd") / files.removeprefix("data/"))

    def run(name, sex, *changes):
        path = EXAMPLES / f"{name}.yaml"
        study, sets = StudyFile.read(path).validate(), list(changes)
        for source, settings in study.sources.items():
            for key in ("deaths", "exposures", "path") if settings.kind == "population" else ():
                if given := StudyFile.read(path).settings["sources"][source].get(key):
                    sets.append(f"sources.{source}.{key}={json.dumps(in_shared(given))}")
        if os.environ.get("GRADUANT_TEST_EXAMPLES") != "whole":
            kept = {key: value for key, value in study.table.sensitivities.items() if key != "table.model"}
            sets += [
                f"population.models.{key}=null" for key in study.population.models if key != study.table.model
            ]
            sets += [f"population.sexes=[{sex}]", f"table.sensitivities={json.dumps(kept)}"]
            sets += ["population.comparison.backtest=false", "population.projection.simulations=100"]
        outcome = run_study(path, *sets, options=["--direct"])
        assert outcome.csv("models.csv")["converged"].all()
        assert outcome.csv("sensitivities.csv")["failure"].is_null().all()
        return lambda file: outcome.csv(file).filter(sex=sex)

    return run


def effects(rows_of, measure):
    return rows_of("sensitivities.csv").filter(
        version="second_order", select=False, basis="cohort", age=65, measure=measure
    )


def test_the_swiss_example_reaches_the_known_figure(example):
    rows_of = example("switzerland", "male")
    assert effects(rows_of, "curtate_life_expectancy")["central"][0] == pytest.approx(18.84, abs=0.005)
    second, first = (
        rows_of(name).filter(pl.col("age") < 130)["q"] for name in ("table.csv", "table_first_order.csv")
    )
    assert (first < second).all()


def test_the_uk_example_plays_the_pandemic_down(example):
    change = dict(effects(example("uk", "male"), "life_expectancy")["sensitivity", "change"].rows())
    assert change["pandemic at full weight"] < change["pandemic at a quarter"] < 0


def test_the_czech_example_is_a_damped_select_table(example, shared):
    factors = shared / "data/tables/Germany_Annuities_DAV2004R_Select.csv"
    rows_of = example("czech", "female", f"sources.dav_selection.path={factors}")
    table, select = rows_of("table.csv"), rows_of("table_select.csv").filter(age=65, year=2030)
    assert (table["year"].min(), table["year"].max(), table["age"].max()) == (2012, 2060, 120)
    assert (select["q"] / table.filter(age=65, year=2030)["q"][0]).to_list() == pytest.approx(
        [0.712823] + [0.79823] * 4
    )
    slopes = np.diff(logit(table["mu"].to_numpy().reshape(121, -1)[90:120]), axis=0)
    assert np.ptp(slopes, axis=0).max() < 1e-9
    assert np.diff(slopes[0])[-1] / np.diff(slopes[0])[0] == pytest.approx(102 / 149)
    with_line, without = (
        rows_of("model_values.csv").filter(variant=variant, age=65)["annuity"].item()
        for variant in ("as_set", "without_straightening")
    )
    assert 0 < abs(with_line / without - 1) < 0.01
    assert rows_of("catching_up.csv").filter(age=0)["reached_in"].item() == pytest.approx(2023, abs=1)
    change = dict(effects(rows_of, "annuity")["sensitivity", "change"].rows())
    assert (
        change["population.projection.damping.half_time = 50"]
        < 0
        < change["population.projection.damping.half_time = 200"]
    )


def test_the_belgian_example_comes_close_to_the_standard(example):
    rows_of = example("belgium", "male", "solvency=null")
    assert effects(rows_of, "life_expectancy")["central"][0] == pytest.approx(20.38, abs=0.03)


def test_the_annuity_of_uk_males(registry):
    uk = project(fit_population(registry("GBR_NP", "male").subset((50, 100), (1961, 2013))), 2085)
    assert close(uk.table(), "flat").annuity(70, 2014, interest=0.01) == pytest.approx(13.9713, abs=5e-5)


@pytest.mark.parametrize(("sex", "known"), [("male", (19.13, 17.01)), ("female", (23.07, 20.20))])
def test_the_swiss_lee_carter_values(registry, sex, known):
    fit = fit_population(registry("CHE", sex).subset((0, 93), (1912, 2010)), exposure="initial")
    swiss = close(
        project(fit, 2075, rates="mean", volatility_years=(1960, 2010)).table(), "denuit_goderniaux"
    )
    found = (
        swiss.life_expectancy(65, 2010, curtate=True),
        swiss.annuity(65, 2010, interest=0.01, timing="arrears"),
    )
    assert found == pytest.approx(known, abs=0.005)


def test_published_tables_as_a_base(run_study, shared):
    tables = shared / "data/tables"
    dav = {
        "kind": "table",
        "path": str(tables / "Germany_Annuities_DAV2004R.csv"),
        "heading": ["Aggregattafel", "2. Ordnung"],
    }
    trend = {
        "path": str(tables / "Germany_Annuities_DAV2004R_Trends.csv"),
        "heading": ["Starttrend", "2. Ordnung"],
    }
    study = {
        "name": "dav",
        "sources": {"dav": dav, "trend": {"kind": "table", "holds": "trend", **trend}},
        "table": {"reference": "dav", "projection": {"scale": "trend", "base_year": 1999}, "last_year": 2020},
    }
    q = run_study(study).csv("table.csv").filter(sex="male", age=0)["q"]
    assert q[0] == pytest.approx(0.004076)
    assert np.log(q[0] / q[21]) / 21 == pytest.approx(0.03045921)
    select = run_study(
        {
            "name": "s",
            "sources": {"s": {"kind": "table", "path": str(tables / "t2360.xml")}},
            "table": {"reference": "s"},
        }
    )
    lived = select.csv("values.csv").filter(measure="life_expectancy", age=65, sex="male")
    assert lived["select"].to_list() == [False, True] and lived["value"][1] > lived["value"][0]


def test_the_databases_life_expectancies_from_a_study(run_study, shared):
    folder = shared / "data/hmd/GBR_NP_2018"
    source = {
        "kind": "population",
        "rates": str(folder / "Mx_1x1.txt"),
        "exposures": str(folder / "Exposures_1x1.txt"),
    }
    run = run_study(
        {"name": "e", "sources": {"uk": source}, "table": {"life_tables": {"source": "uk", "years": [2016]}}}
    )
    found = {line["key"]: line["value"] for line in run.record["headlines"]}
    assert [found[f"life_expectancy.observed.male.{age}"] for age in (0, 65)] == pytest.approx(
        [79.18, 18.60], abs=0.02
    )
