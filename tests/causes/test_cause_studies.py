"""Studies of causes through the command line."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from graduant.extracts.synthetic import causes, population
from graduant.reports.causes.deaths import deaths_section
from graduant.reports.causes.models import projection_section

CZECH = [
    "causes.projection.to=2012",
    "causes.dependence={copulas: [frank, gaussian], tau: [0.3], causes: [neoplasms]}",
    "causes.remove=[external]",
    "causes.correspondence={factor: age, groups: {preventable: [C33-C34, K70, S00-T98], amenable: [I10-I15, I60-I69]}}",
]


# The studies in the fixtures go through Prefect, so their variations need not.
DIRECT = ["--direct"]


@pytest.fixture(scope="module")
def czech(run_study, shared):
    files = [
        f"{{path: ../data/causes/czechia/{year}{letter}.csv, year: {year}, sex: {sex}}}"
        for year in range(2003, 2007)
        for letter, sex in (("m", "male"), ("z", "female"))
    ]
    return run_study(
        shared / "studies/czech-causes.yaml", f"sources.certificates.files=[{', '.join(files)}]", *CZECH
    )


def test_czech_figures(czech):
    deaths = czech.csv("cause_deaths.csv").filter(sex="male", year=2003)
    assert (deaths["deaths"].sum(), deaths.filter(cause="circulatory")["deaths"].sum()) == (55_880, 26_110)
    rows = czech.csv("scenarios.csv").filter(sex="male", year=2003, age=0)
    found = dict(rows.select("scenario", "life_expectancy").rows())
    assert found == pytest.approx({"central": 72.03, "no_neoplasms": 75.78, "climate": 69.56}, abs=0.005)


def test_the_default_model_keeps_life_expectancy_and_the_additive_one_does_not(czech):
    gaps = czech.csv("cause_fits.csv").filter(age=0).with_columns(pl.col("difference").abs())
    default, additive = (gaps.filter(name=f"causes.{name}")["difference"] for name in ("logit", "additive"))
    assert len(default) == 8 and default.max() < 0.2 and additive.min() > 1
    assert f"by between {additive.min():.2f} and {additive.max():.2f} years" in czech.report


def test_the_czech_study_reaches_every_method(czech):
    gains = dict(czech.csv("cause_dependence.csv").filter(sex="male", age=0).select("copula", "gain").rows())
    deleted = czech.csv("cause_elimination.csv").filter(sex="male", year=2006, age=0, cause="neoplasms")
    assert gains["independence"] == pytest.approx(deleted["gain"].item(), abs=0.03)
    assert max(gains["frank"], gains["gaussian"]) < gains["independence"]
    assert czech.csv("cause_effects.csv").filter(level="male", cause="external")["lower"].item() > 2
    assert czech.csv("decrements.csv").filter(cause="external")["partial_crude"].max() == 0
    assert czech.csv("cause_projection.csv").filter("projected")["year"].unique().sort().to_list() == [
        *range(2007, 2013)
    ]
    assert set(czech.csv("cause_correspondence.csv").filter(kind="cause")["label"]) == {
        "preventable",
        "amenable",
        "other",
    }
    for title in (
        "Projection by cause",
        "Dependent causes",
        "Correspondence of causes with age",
        "Partial crude",
    ):
        assert title in czech.report


def test_the_cdc_export_counts_each_death_once(run_study, shared):
    columns = {"cause": "Injury Mechanism & All Other Leading Causes", "age": "Ten-Year Age Groups"}
    source = {
        "kind": "causes",
        "path": str(shared / "data/causes/cdc_wonder_usa_1999-2020.txt"),
        "columns": columns,
    }
    block = {
        "source": "wonder",
        "groups": {"firearm": ["Firearm"], "disease": ["Non-Injury: *"], "other": ["*"]},
    }
    study = run_study(
        {"name": "cdc", "sources": {"wonder": source}, "causes": block | {"models": {}}}, options=DIRECT
    )
    exposure = study.csv("exposure.csv")
    assert (exposure["deaths"].sum(), exposure["exposure"].sum()) == (926_061, 2_185_588_402)
    assert study.csv("cause_deaths.csv").filter(year=1999, age=1, cause="firearm")["deaths"].item() == 65
    assert not [note for note in study.record["attention"] if "years wide" in note]
    assert study.csv("scenarios.csv").select("sex", "age", "to_age").unique().rows() == [("total", 1, 25)]


NATION = """
name: nation
sources:
  nation: {kind: population, deaths: Deaths_1x1.txt, exposures: Exposures_1x1.txt}
  certificates: {kind: causes, path: synthetic-certificates.csv}
causes:
  source: certificates
  exposures: nation
  sexes: [male]
  years: [2015, 2024]
  models: {trend: {}, flat: {formula: cause * age}}
  projection: {to: 2026}
  presets: all
  scenarios:
    twice: {preset: explosion, each: true}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    place = tmp_path_factory.mktemp("nation")
    population.write(place, 3)
    causes.write(place, 3)
    return place


@pytest.fixture(scope="module")
def nation(run_study, folder):
    return run_study(NATION, folder=folder)


@pytest.fixture(scope="module")
def varied(run_study, folder, nation):
    return partial(run_study, NATION, folder=folder, home=nation.home, options=DIRECT)


def test_the_model_recovers_the_synthetic_shares(nation):
    rates = nation.csv("decrements.csv").filter(year=2026, age=75)
    true = dict(
        zip(causes.CODES, causes.true_shares("male", 2026)[list(causes.STARTS).index(75)], strict=True)
    )
    found = rates.filter(cause="circulatory")["m"].item() / rates["m"].sum()
    assert found == pytest.approx(true["I20-I25"] + true["I60-I69"], abs=0.01)
    pair = nation.csv("cause_tests.csv").drop_nulls("against")
    assert pair.select("name", "against", "degrees_of_freedom").rows() == [
        ("causes.trend", "causes.flat", 14)
    ]
    assert (nation.csv("quality.csv").filter(suite="causes")["status"] == "passed").all()


def test_the_presets_act_on_modelled_odds(nation):
    table = nation.csv("decrements.csv").filter(pl.col("age") >= 65, year=2024)
    crude, m = (table[name].to_numpy().reshape(-1, 7) for name in ("crude", "m"))
    odds = crude[:-1].sum(axis=1) / (1 - crude[:-1].sum(axis=1)) * 1.15
    alive = np.cumprod(np.append(1, 1 / (1 + odds)))
    years = 2.5 * (alive[:-1] + alive[1:]).sum() + alive[-1] / (1.15 * m[-1].sum())
    found = {
        name: rest
        for name, *rest in nation.csv("scenarios.csv")
        .filter(year=2024, age=65)
        .select("scenario", "life_expectancy", "change")
        .rows()
    }
    assert found["mortality_up"][0] == pytest.approx(years)
    assert (
        found["twice"][1]
        == pytest.approx(2 * found["explosion"][1])
        == pytest.approx(2 * found["pandemic"][1])
    )
    assert found["mortality_down"][1] > 0 > found["climate"][1] and len(found) == 8
    headlines = {line["key"]: line["value"] for line in nation.record["headlines"]}
    changes = nation.csv("scenarios.csv").filter(pl.col("age") == pl.min("age"), year=2024)["change"]
    assert abs(headlines["scenarios.largest_change"]) == changes.abs().max()
    assert "illustrations, not calibrations" in nation.report


def test_eliminating_a_modelled_cause_leaves_the_other_hazards_alone(nation):
    table = nation.csv("decrements.csv").filter(
        pl.col("age") >= 65, pl.col("cause") != "neoplasms", year=2024
    )
    m = table["m"].to_numpy().reshape(-1, 6).sum(axis=1)
    alive = np.cumprod(np.append(1, 1 - 5 * m[:-1] / (1 + 2.5 * m[:-1])))
    found = nation.csv("cause_elimination.csv").filter(year=2024, age=65, cause="neoplasms")[
        "life_expectancy"
    ]
    assert found.item() == pytest.approx(2.5 * (alive[:-1] + alive[1:]).sum() + alive[-1] / m[-1])


def test_a_projection_that_runs_away_is_flagged(nation):
    assert not any("years off" in note for note in nation.record["attention"])
    rows = pl.DataFrame({"sex": "male", "year": [2020, 2021], "age": 65, "life_expectancy": [18.0, 16.5]})
    table = rows.with_columns(cause=pl.lit("other"), eventual=1.0, projected=pl.col("year") > 2020)
    projected = SimpleNamespace(
        table=SimpleNamespace(frame=lambda: table), expectancies=SimpleNamespace(frame=lambda: rows)
    )
    assert (
        "takes 1.5 years off the life expectancy of males"
        in projection_section.draw(projected, "logit").attention[0]
    )


def test_a_very_wide_adult_age_group_is_flagged():
    cells = pl.DataFrame({"sex": "male", "year": 2020, "age": [0, 40, 85], "width": [40, 45, None]})
    cells = cells.with_columns(cause=pl.lit("other"), deaths=1.0, check=pl.lit("total"), value=0.0)
    stored = SimpleNamespace(frame=lambda: cells)
    (note,) = deaths_section.draw(stored, stored, stored, []).attention
    assert "The age group 40-84" in note


def test_a_changed_scenario_refits_nothing(varied):
    again = varied("causes.scenarios.twice.add=0.003")
    computed = [step["label"] for step in again.record["steps"] if not step["reused"]]
    assert "Run the scenarios" in computed and not [
        label for label in computed if label.startswith(("Fit", "Read", "Check"))
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("causes.ages=[62]", "no age group starts at 62"),
        ("causes.years=[1990, 2024]", "have 2010-2024"),
        ("causes.basis=best", "basis must be one of observed, trend, flat"),
        ("causes.remove=[cancer]", "names the cause 'cancer'"),
        ("causes.groups={heart: [IX]}", "the scenario pandemic names the cause 'circulatory'"),
        ("causes.models.flat.formula=cause * smoker", "not divided by smoker"),
        ("causes.projection.to=2020", "already reach 2024"),
        ("causes.exposures=null", "rates need exposures"),
        (
            "causes.scenarios.twice={factors: {all: {62: 2}}}",
            "causes.scenarios.twice: No age group starts at 62",
        ),
        ("causes.scenarios.twice={add: 0.01, years: 3}", "remove years"),
    ],
)
def test_bad_settings_are_refused(varied, change, message):
    assert message in " ".join(varied(change, expect=2).output.split())


def test_deaths_of_another_population_block_the_run(varied, folder):
    text = (folder / "synthetic-certificates.csv").read_text()
    (folder / "swapped.csv").write_text(
        text.replace(",male,", ",x,").replace(",female,", ",male,").replace(",x,", ",female,")
    )
    blocked = varied("sources.certificates.path=swapped.csv", check=True, expect=1)
    assert "causes.years_match_registry" in blocked.output


PORTFOLIO = """
name: annuitants
sources:
  lives:
    kind: lives
    path: lives.csv
    columns: {sex: sex, birth_date: born, entry_date: entered, exit_date: left, status: status, cause: cause,
      amount: pension}
    factors: [smoker]
    died: [dead]
    extract_date: 2019-12-31
  flat: {kind: table, path: flat.csv}
portfolio: {source: lives}
table: {reference: flat, sensitivities: {table.multiplier: [0.8]}}
solvency:
  interest: 0.02
  valuation: {date: 2019-12-31}
causes:
  source: lives
  factors: [smoker]
  pool_years: true
  basis: observed
  models: {}
  scenarios:
    lighter: {factors: {all: 0.8}}
    cure: {factors: {neoplasms: 0}}
    brief_cure: {factors: {neoplasms: 0}, years: 5}
"""


@pytest.fixture(scope="module")
def annuitants(tmp_path_factory):
    """Lives who die of cancer at a constant rate, doubled for smokers, or of heart disease by Gompertz's law."""
    generator, count, place = np.random.default_rng(5), 2000, tmp_path_factory.mktemp("lives")
    age, smoker = generator.integers(60, 95, count) + 0.5, generator.random(count) < 0.4
    cancer = generator.exponential(1 / (0.015 * (1 + smoker)))
    heart = np.log(1 + 0.1 * generator.exponential(size=count) / np.exp(-11 + 0.1 * age)) / 0.1
    start, lived = np.datetime64("2010-01-01"), np.minimum(cancer, heart)
    frame = pl.DataFrame(
        {
            "sex": generator.choice(["M", "F"], count),
            "born": start - (age * 365.242).astype(int),
            "entered": np.full(count, start),
            "left": start + (np.minimum(lived, 20) * 365.242).astype(int),
            "status": np.where(lived < 9.99, "dead", "alive"),
            "cause": np.where(cancer < heart, "C34.9", "I21"),
            "pension": 1000,
            "smoker": np.where(smoker, "yes", "no"),
        }
    )
    frame = frame.with_columns(pl.when(status="dead").then(name).alias(name) for name in ("left", "cause"))
    frame.write_csv(place / "lives.csv")
    pl.DataFrame({"age": range(60, 107), "q": [0.1] * 46 + [1.0]}).write_csv(place / "flat.csv")
    return place, frame


def test_a_portfolio_s_own_causes_and_their_effect_on_its_best_estimate(run_study, annuitants):
    place, frame = annuitants
    study = run_study(PORTFOLIO, folder=place, options=DIRECT)
    cells = study.csv("cause_deaths.csv")
    assert cells.filter(cause="neoplasms")["deaths"].sum() == frame.filter(cause="C34.9").height
    assert cells.filter(cause="other")["exposure"].sum() == pytest.approx(
        study.csv("exposure.csv")["exposure"].sum()
    )
    cancer = (
        cells.filter(cause="neoplasms").group_by("smoker").agg(rate=pl.sum("deaths") / pl.sum("exposure"))
    )
    others, smokers = cancer.sort("smoker")["rate"]
    # Over five years, odds against survival rise a little faster than the hazard.
    odds = study.csv("cause_effects.csv").filter(factor="smoker", cause="neoplasms")["odds_ratio"].item()
    assert 1 < odds / (smokers / others) < 1.1
    values = dict(study.csv("scenario_values.csv").select("scenario", "best_estimate").rows())
    assert values["cure"] > values["brief_cure"] > values["central"]
    lighter = study.csv("sensitivities.csv").filter(measure="best_estimate")["value"].item()
    headlines = {line["key"]: line["value"] for line in study.record["headlines"]}
    assert (values["central"], values["lighter"]) == pytest.approx(
        (headlines["best_estimate"], lighter), rel=1e-9
    )
    changes = [
        f"table.selection.factors={[0.5] * 14}",
        "table.sensitivities=null",
        "causes.scenarios={same: {factors: {all: 1}}}",
    ]
    selected = run_study(PORTFOLIO, *changes, folder=place, home=study.home, options=DIRECT)
    central, same = selected.csv("scenario_values.csv")["best_estimate"]
    assert same == pytest.approx(central, rel=1e-9) and central > values["central"]


def test_least_squares_reports_r_squared_and_a_quantile_plot(varied):
    report = varied("causes.models.flat.method=least_squares").report
    assert "of the log odds that is explained: 0.9" in report
    assert "Normal quantile plot of the residuals of flat" in report
