"""Shock years, convergence and the wandering drift in whole studies, on synthetic counts with a known trend."""

import html

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.experience import Experience
from graduant.reports.layout import charts

AGES, YEARS = np.arange(55, 96), np.arange(1990, 2023)
EXCESS = {2020: 0.16, 2021: 0.12, 2022: 0.11}
STUDY = """
name: pandemic
synthetic: true
sources:
  nation: {kind: population, path: counts.csv}
population:
  source: nation
  sexes: [male]
  models: {lc: {model: lee_carter}}
  projection: {simulations: 100}
  comparison: {backtest: false}
table: {model: lc, closure: {method: kannisto}}
solvency:
  interest: 0.02
  trend: {models: [lc], ages: [65], simulations: 500}
"""
LISTED = "population.shocks.years=[2020, 2021, 2022]"


def trend(age, year):
    return np.exp(-10.5 + 0.1 * age - 0.018 * (year - 2000))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shocks")
    exposure = np.full((len(AGES), len(YEARS)), 1e6)
    mu = trend(AGES[:, None], YEARS) * [1 + EXCESS.get(year, 0) for year in YEARS]
    deaths = np.random.default_rng(1).poisson(exposure * mu)
    Experience(AGES, YEARS, deaths, exposure, sex="male").to_frame().write_csv(folder / "counts.csv")
    return folder


@pytest.fixture
def run(run_study, folder, monkeypatch):
    monkeypatch.setattr(charts, "_image", lambda axes: "")

    def changed(*changes, expect=0):
        return run_study(
            STUDY, *changes, folder=folder, home=folder / "home", options=["--direct"], expect=expect
        )

    return changed


@pytest.fixture(scope="module")
def untreated(run_study, folder):
    return run_study(STUDY, folder=folder, home=folder / "home")


def notes(outcome):
    return [note for note in outcome.record["attention"] if "far off" in note]


def figures(outcome):
    expectancy = outcome.csv("model_values.csv").filter(age=65)["cohort_expectancy"].item()
    return [expectancy, outcome.csv("capital.csv")["capital"].item()]


def at_age(outcome, age, column="mu"):
    return dict(outcome.csv("table.csv").filter(age=age).select("year", column).rows())


def test_untreated_shock_years_are_named_with_the_results_both_ways(untreated, run):
    weighted = run("population.weights.years={2020: 0, 2021: 0, 2022: 0}")
    (kept_e, kept_capital), (e, capital) = figures(untreated), figures(weighted)
    (note,) = notes(untreated)
    assert "Mortality in 2020-2022" in note and "jump-off, drift and volatility" in note
    assert (
        f"{e:.2f} instead of {kept_e:.2f}" in note and f"{capital:.2%} instead of {kept_capital:.2%}" in note
    )
    assert "2020-2022" in untreated.stdout and notes(weighted) == []
    found = dict(untreated.csv("shock_years.csv").select("year", "excess").rows())
    assert found == pytest.approx(EXCESS, abs=0.005)
    both = untreated.csv("shock_comparison.csv").select("value", "other_value").rows()
    assert both == [(kept_e, e), (kept_capital, capital)]


def test_excluded_years_leave_the_true_trend(untreated, run):
    excluded = run(LISTED)
    assert [at_age(excluded, 75)[year] for year in (2021, 2040)] == pytest.approx(
        trend(75, np.array([2021, 2040])), rel=0.01
    )
    assert notes(excluded) == []
    assert excluded.csv("shock_comparison.csv")["other_value"].to_list() == figures(untreated)


def test_a_fading_overlay_reaches_the_table(run):
    faded = run(
        LISTED,
        "population.shocks.treatment=fade",
        "population.shocks.lasting=0.2",
        "population.shocks.compare=false",
    )
    years = np.array([2020, 2022, 2023, 2024, 2040])
    excess = [1.16, *1.11 ** np.array([1, 0.6, 0.4, 0.2])]
    assert [at_age(faded, 75)[year] for year in years] == pytest.approx(trend(75, years) * excess, rel=0.01)
    assert "20% lasts" in faded.report and not (faded.out / "shock_comparison.csv").exists()


def test_years_kept_on_purpose_leave_the_first_page(untreated, run):
    kept = run(LISTED, "population.shocks.treatment=keep")
    assert notes(kept) == [] and figures(kept) == figures(untreated)


def test_a_shock_year_that_the_list_omits_is_named(run):
    (note,) = notes(run("population.shocks.years=[2020]", "solvency=null"))
    assert "2021-2022" in note and "[2020, 2021, 2022]" in note


@pytest.mark.parametrize(
    ("changes", "title"),
    [
        (
            ["population.projection.method=wandering_drift", "population.projection.converge={rate: 0.01}"],
            "wandering drift",
        ),
        (
            ["population.models.lc={model: penalised_apci}", "population.projection.rate=0.01"],
            "style of the CMI model",
        ),
    ],
)
def test_the_table_converges_to_the_long_term_rate_and_has_trend_capital(run, changes, title):
    outcome = run(LISTED, "population.shocks.compare=false", *changes)
    mu = at_age(outcome, 65)
    assert mu[2020] == pytest.approx(trend(65, 2020), rel=0.01)
    assert 1 - mu[2071] / mu[2070] == pytest.approx(0.01, abs=1e-4)
    assert outcome.csv("capital.csv")["capital"].item() > 0
    assert title in outcome.report and "Improvements under lc, males" in html.unescape(outcome.report)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("population.shocks={treatment: fade}", "needs the years"),
        ("population.shocks={years: [2020], lasting: 0.5}", "applies to treatment: fade"),
        ("population.models.lc={model: penalised_apci}", "needs rate"),
        ("population.projection.converge={rate: 0.01, from_year: 2010}", "or later"),
    ],
)
def test_settings_that_cannot_act_are_refused(run, change, message):
    assert message in " ".join(run(change, expect=2).output.split())


SCALED = """
name: scaled
synthetic: true
sources:
  base: {kind: table, path: base.csv}
  scale: {kind: table, path: scale.csv, holds: improvement}
table:
  reference: base
  projection: {scale: scale, base_year: 2019}
"""


def test_a_published_scale_rebuilds_the_table_in_another_study(untreated, run_study, tmp_path):
    table = untreated.csv("table.csv").filter(pl.col("year") >= 2019).select("sex", "age", "year", "q")
    table.filter(year=2019).drop("year").write_csv(tmp_path / "base.csv")
    (tmp_path / "scale.csv").write_bytes((untreated.out / "improvement_scale.csv").read_bytes())
    rebuilt = run_study(SCALED, folder=tmp_path, options=["--direct"]).csv("table.csv")
    both = table.join(rebuilt, on=["sex", "age", "year"])
    assert both.height > 3000 and both["q_right"].to_numpy() == pytest.approx(both["q"].to_numpy(), rel=1e-9)


def test_an_imported_scale_converges_in_the_table(run_study, tmp_path):
    ages = np.arange(55, 111)
    pl.DataFrame({"sex": "male", "age": ages, "q": -np.expm1(-trend(ages, 2019))}).write_csv(
        tmp_path / "base.csv"
    )
    cells = pl.DataFrame({"age": ages}).join(pl.DataFrame({"year": range(2015, 2031)}), how="cross")
    cells.with_columns(improvement=0.03 - 0.0003 * (pl.col("age") - 55)).write_csv(tmp_path / "scale.csv")
    converge = "table.projection.converge={from_year: 2022, rate: {60: 0.012, 100: 0.002}}"
    outcome = run_study(SCALED, converge, folder=tmp_path, options=["--direct"])
    q = at_age(outcome, 80, "q")
    found = [1 - q[year] / q[year - 1] for year in (2022, 2032, 2042, 2070)]
    # In 2032 age 80 has converged by period, and its cohort is halfway from age 70's rate to that of age 90.
    assert found == pytest.approx([0.0225, 0.007 / 2 + (0.0255 + 0.0045) / 4, 0.007, 0.007])
    assert "After 2022, improvements converge" in outcome.report


def test_a_reference_table_follows_a_model_that_converges(run, folder):
    ages = np.arange(55, 111)
    base = pl.DataFrame({"sex": "male", "age": ages, "q": -np.expm1(-0.8 * trend(ages, 2019))})
    base.write_csv(folder / "base.csv")
    table = "{reference: base, projection: {model: lc, base_year: 2019, converge: {from_year: 2019, rate: 0.005}}}"
    changes = ["sources.base={kind: table, path: base.csv}", f"table={table}", "solvency=null"]
    mu = at_age(run(LISTED, "population.shocks.compare=false", *changes), 60)
    assert [1 - mu[year] / mu[year - 1] for year in (2020, 2045)] == pytest.approx([0.0176, 0.005], abs=5e-4)
