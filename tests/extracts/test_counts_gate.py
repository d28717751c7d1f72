"""Registry counts through the command line: the suite, corrections, the warehouse and the report."""

from functools import partial

import duckdb
import numpy as np
import polars as pl
import pytest

from graduant.extracts.synthetic import population

CLEAN = population.cells(7).filter(pl.col("age").is_between(55, 84), pl.col("year") >= 2015)


def at(age, year, sex="male"):
    return (pl.col("sex") == sex) & (pl.col("age") == age) & (pl.col("year") == year)


def changed(rows, column, where, value):
    return rows.with_columns(pl.when(where).then(value).otherwise(column).alias(column))


def study(source=None, **block):
    return {
        "name": "gate",
        "sources": {"nation": {"kind": "population", "path": "cells.csv", **(source or {})}},
        "population": {"source": "nation", **block},
    }


@pytest.fixture(scope="module")
def run_study(run_study):
    """Reading and checking are the same without Prefect, through which other tests take counts."""
    return partial(run_study, options=["--direct"])


@pytest.fixture(scope="module")
def flawed(tmp_path_factory):
    """One planted fault for each rule, in a year of its own."""
    totals = (
        CLEAN.group_by("age", "year")
        .agg(pl.col("deaths", "exposure").sum())
        .with_columns(sex=pl.lit("total"))
    )
    rows = changed(CLEAN, "deaths", at(70, 2016), -3.0)
    rows = changed(rows, "exposure", at(71, 2017), 0.0)
    rows = changed(rows, "deaths", at(75, 2021), pl.col("deaths") * 3)
    rows = changed(rows, "exposure", at(60, 2022), pl.col("exposure") * 1.4)
    totals = totals.filter(pl.col("year").is_in([2015, 2020]))
    totals = changed(totals, "deaths", at(74, 2020, "total"), pl.col("deaths") + 0.03)
    totals = changed(totals, "deaths", at(74, 2015, "total"), pl.col("deaths") + 0.02)
    rows = pl.concat([rows.filter(~at(72, 2018)), rows.filter(at(73, 2019)), totals], how="diagonal")
    folder = tmp_path_factory.mktemp("flawed")
    rows.write_csv(folder / "cells.csv")
    return folder


@pytest.fixture(scope="module")
def check(run_study, flawed):
    """Check the flawed file, which one home loads once."""
    return partial(run_study, folder=flawed, home=flawed / "home", check=True)


def test_each_fault_is_found_by_its_rule_and_blocks(check, flawed):
    run = check(study(), expect=1)
    found = {
        rule: (set(cells.select("age", "year").rows()), cells["status"][0])
        for (rule,), cells in run.csv("flagged_cells.csv").group_by("rule")
    }
    assert found == {
        "nothing_negative": ({(70, 2016)}, "blocked"),
        "no_deaths_without_exposure": ({(71, 2017)}, "blocked"),
        "complete_grid": ({(72, 2018)}, "blocked"),
        "no_duplicate_cell": ({(73, 2019)}, "blocked"),
        "sexes_add_to_total": ({(74, 2020)}, "blocked"),
        "no_jump_between_years": ({(75, 2021), (75, 2022)}, "warned"),
        "no_jump_between_ages": ({(75, 2021), (76, 2021)}, "warned"),
        "no_jump_in_exposure": ({(60, 2022), (61, 2023)}, "warned"),
    }
    line = next(
        n for n, text in enumerate((flawed / "cells.csv").read_text().splitlines(), 1) if ",-3.0," in text
    )
    assert f"sex male, age 70, year 2016, at cells.csv row {line}" in run.report
    assert not (run.out / "exposure.csv").exists()


@pytest.mark.parametrize("scope", [{"years": [2021, 2024]}, {"sexes": ["female"], "ages": [55, 73]}])
def test_faults_outside_the_study_do_not_block(check, scope):
    assert "outside the study" in check(study(**scope)).report


def test_corrections_and_waivers_open_the_gate_and_are_reported(run_study, flawed):
    corrections = [
        {
            "where": {"sex": "male", "age": age, "year": year},
            "set": change,
            "reason": f"<b>Erratum</b> {year}",
        }
        for age, year, change in [
            (70, 2016, {"deaths": 2500}),
            (71, 2017, {"exposure": None}),
            (72, 2018, {"deaths": 3000, "exposure": 110000}),
            (73, 2019, {"deaths": 3100, "exposure": 100000}),
        ]
    ]
    settings = study({"corrections": corrections})
    settings["quality"] = {"waivers": [{"rule": "counts.sexes_add_to_total", "reason": "Rounded"}]}
    run = run_study(settings, folder=flawed, check=True)
    cells = run.csv("exposure.csv")
    assert cells.height == CLEAN.height
    assert cells.filter(at(70, 2016))["deaths"].item() == 2500
    assert cells.filter(at(71, 2017))["exposure"].item() is None
    assert cells.filter(at(72, 2018)).select("deaths", "exposure").row(0) == (3000, 110000)
    assert "&lt;b&gt;Erratum&lt;/b&gt; 2018" in run.report
    assert "The study corrects 6 of the figures" in run.output
    with duckdb.connect(run.home / "warehouse.duckdb", read_only=True) as warehouse:
        loaded = warehouse.execute(
            "SELECT count(*), sum(deaths) FROM loaded.counts WHERE source = 'nation'"
        ).fetchone()
    assert loaded == (CLEAN.height, cells["deaths"].sum())


def test_wrong_units_and_totals_are_warned_of_and_initial_exposure_is_checked(run_study, tmp_path):
    rows = CLEAN.filter(year=2020, sex="male").with_columns(
        pl.col("exposure") * 20, pl.col("age").cast(pl.String)
    )
    rows = changed(rows, "age", pl.col("age") == "84", pl.lit("84+"))
    rows = changed(rows, "age", pl.col("age") == "55", pl.lit("0-55"))
    rows = changed(rows, "exposure", pl.col("age") == "84+", 10.0)
    total = rows.head(1).with_columns(
        age=pl.lit("All ages"), deaths=rows["deaths"].sum() * 1.01, exposure=None
    )
    pl.concat([total, rows], how="vertical_relaxed").write_csv(tmp_path / "cells.csv")
    run = run_study(
        study({"exposure_kind": "initial"}, sexes=["male"]), folder=tmp_path, check=True, expect=1
    )
    failed = dict(run.csv("quality.csv").filter(pl.col("status") != "passed").select("rule", "status").rows())
    assert failed == {
        "deaths_within_initial_exposure": "blocked",
        "ages_add_to_total": "warned",
        "plausible_level": "warned",
    }


def test_years_with_different_open_groups_share_the_coarsest(run_study, tmp_path):
    label = pl.min_horizontal("age", pl.when(pl.col("year") < 2020).then(80).otherwise(84))
    rows = CLEAN.group_by("sex", "year", age=label).agg(pl.col("deaths", "exposure").sum())
    plus = pl.when(pl.col("age") == pl.col("age").max().over("year")).then(pl.lit("+")).otherwise(pl.lit(""))
    rows.with_columns(age=pl.format("{}{}", "age", plus)).write_csv(tmp_path / "cells.csv")
    run = run_study(study(), folder=tmp_path, check=True)
    cells = run.csv("exposure.csv")
    assert cells.filter(pl.col("width").is_null())["age"].unique().to_list() == [80]
    assert cells["deaths"].sum() == CLEAN["deaths"].sum()
    again = partial(run_study, folder=tmp_path, home=run.home, check=True)
    assert again(study(years=[2020, 2024], ages=[55, 83])).csv("exposure.csv")["age"].max() == 83
    refused = again(study(ages=[55, 83]), expect=2)
    assert "cut through the age group 80+" in refused.output


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            study(ages=[50, 80]),
            "population.ages: ages 50-80 are needed, but the source nation has ages 55-84",
        ),
        (study(years=[2015, 2030]), "has years 2015-2024 (cells.csv has males and females in 2015-2024"),
        (study({"path": "cels.csv"}), "the file cels.csv does not exist"),
        (
            study({"path": {"path": "cells.csv", "multipler": 2}}),
            "path.multipler: unknown key. Did you mean 'multiplier'",
        ),
        (study({"sex": "male"}), "the source nation has no females"),
    ],
)
def test_bad_input_gets_one_message_and_no_run(check, settings, message):
    run = check(settings, expect=2)
    assert message in " ".join(run.output.split())
    assert not run.out.exists()


def test_the_synthetic_nation_reads_back_and_passes_every_rule(run_study, tmp_path):
    population.write(tmp_path, 7)
    source = {"path": None, "deaths": "Deaths_1x1.txt", "exposures": "Exposures_1x1.txt"}
    run = run_study(study(source), folder=tmp_path, check=True)
    assert set(run.csv("quality.csv")["status"]) == {"passed"}
    written, cells = population.cells(7), run.csv("exposure.csv")
    assert cells.select(written.columns).equals(written)
    male = cells.filter(sex="male")
    expected = population.truth("male", 7).mu.ravel() * male["exposure"].to_numpy()
    residuals = ((male["deaths"].to_numpy() - expected) / np.sqrt(expected))[expected > 20]
    assert abs(residuals.mean()) < 0.05
    assert residuals.std() == pytest.approx(1, abs=0.04)


def test_belgium_blocks_on_its_missing_years(run_study, shared, tmp_path):
    files = {"deaths": "Deaths_1x1.txt", "exposures": "Exposures_1x1.txt"}
    source = {"path": None} | {key: str(shared / "data/hmd/BEL" / name) for key, name in files.items()}
    run = run_study(study(source, years=[1910, 1920], ages=[50, 90]), check=True, expect=1, home=tmp_path)
    assert run.csv("flagged_cells.csv").filter(rule="complete_grid").height == 2 * 41 * 5


def test_swedens_long_tables_keep_every_death(run_study, shared):
    deaths, people = (shared / "data/offices" / name for name in ("swedeaths.csv", "swepop.csv"))
    source = {"path": None, "deaths": str(deaths), "population": str(people), "population_date": "mid_year"}
    cells = run_study(study(source | {"open_age": 100}), check=True).csv("exposure.csv").filter(sex="female")
    assert cells["deaths"].sum() == pl.read_csv(deaths).filter(sex="women")["deaths"].sum()
    assert cells["exposure"].sum() == pl.read_csv(people).filter(sex="women")["pop"].sum()
