"""What else asks the basis: scenarios, the comparison with a release, `audit trace` and `diff`."""

import math

import polars as pl
import pytest

RELEASED = """
portfolio:
  source: scheme
  period: [2010-01-01, 2018-12-31]
  cells_by: [kind, duration]
table:
  reference: standard
  projection: {rate: 0.03, base_year: 2010}
  experience: {weight: amounts, by: [kind], full_credibility: 100}
  selection: {factors: [0.5, 0.7]}
"""
NAMED = "name=released"


@pytest.fixture(scope="module")
def released(study, graduant):
    run = study(RELEASED, NAMED)
    graduant("publish", "latest", "--reason", "A test", "--home", run.home)
    return run


@pytest.fixture(scope="module")
def later(study, released):
    return study(RELEASED, NAMED, "portfolio.period.1=2019-12-31", "portfolio.revaluation=0.02")


def test_a_scenario_adds_the_same_to_select_rates(study):
    blocks = """
table: {reference: standard, selection: {factors: [0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4]}}
causes: {source: certificates, basis: observed, models: {}, presets: [pandemic]}
"""
    run = study(blocks, "solvency.valuation.benefit={kind: cover, term: 18}", "solvency.standard_formula={}")
    catastrophe = run.csv("capital.csv").filter(risk="standard_formula_catastrophe")["amount"][0]
    assert run.csv("scenario_values.csv").filter(scenario="pandemic")["change"][0] == pytest.approx(
        catastrophe
    )


def test_a_release_is_judged_on_its_classes_its_select_rates_and_its_amounts(released, later):
    """The kind `late` joins in 2019. The release has no class for it, so it takes its sex's select rates."""
    cells = later.csv("exposure_by.csv").filter(year=2019, sex="male")
    cells = cells.with_columns(
        group=pl.when(pl.col("kind") != "late").then("kind=" + pl.col("kind")),
        duration=pl.when(pl.col("duration") < 2).then("duration"),
    )
    rates = pl.concat([released.csv("table.csv"), released.csv("table_select.csv")], how="diagonal")
    both = cells.join(rates, on=["sex", "group", "age", "year", "duration"], nulls_equal=True)
    row = later.csv("last_release.csv").row(
        by_predicate=pl.col("new") & (pl.col("sex") == "male"), named=True
    )
    assert row["expected"] == pytest.approx((both["mu"] * both["exposure"]).sum())
    by_amounts = cells["deaths_amount"].sum() / (both["mu"] * both["exposure_amount"]).sum()
    assert (row["weight"], row["ratio"]) == ("amounts", pytest.approx(by_amounts))
    assert any("deaths by amounts (scheme, male)" in note for note in later.record["attention"])


def test_policies_of_a_level_that_was_never_rated_are_counted(released, members):
    late = members.filter(pl.col("death").is_infinite(), kind="late").height
    start = f"{late:,} policies in force are of a level that the rating never observed"
    assert any(note.startswith(start) for note in released.record["attention"])


def test_trace_lists_the_layers_of_a_rate(released, graduant, folder):
    cell = ["--sex", "male", "--age", 80, "--year", 2030, "--group", "kind=ill", "--home", released.home]
    found = graduant("audit", "trace", "released/v1", "--file", "table_select.csv", *cell, "--json").json
    layers = {row["layer"]: row for row in found["layers"] if row["duration"] == 0}
    assert list(layers) == ["base", "projection", "closure", "rating", "selection"]
    assert layers["selection"]["mu"] == found["rows"][0]["mu"]
    stated = pl.read_csv(released.home / "releases/released/v1/basis.csv").filter(sex="male", kind="ill")
    assert layers["rating"]["factor"] == pytest.approx(stated["factor"][0])
    assert math.expm1(-layers["projection"]["mu"]) / math.expm1(-layers["base"]["mu"]) == pytest.approx(
        0.97**20
    )
    assert "Hazard after it" in graduant("audit", "trace", "released/v1", *cell).stdout


def test_diff_calls_a_revaluation_an_assumption(study, released, later, graduant):
    """So is another file of standard rates."""
    more_data = study(RELEASED, NAMED, "portfolio.period.1=2019-12-31", "sources.standard.path=heavy.csv")
    found = graduant("diff", more_data.record["id"], later.record["id"], "--home", later.home, "--json").json
    reserve = found["attribution"]["measures"][-1]
    assert reserve["effects"]["data"] == 0
    assert reserve["effects"]["assumptions"] == pytest.approx(later.best_estimate - more_data.best_estimate)
    assert reserve["total"] != 0
