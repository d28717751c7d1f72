"""The population block, through the command line."""

import html
import json
import re

import numpy as np
import polars as pl
import pytest
import yaml
from pydantic import ValidationError

from graduant.actuarial.finishing.closures import close
from graduant.actuarial.population.models import MODELS, fit_population
from graduant.actuarial.population.weights import cell_weights
from graduant.actuarial.projection import improvements as rules
from graduant.actuarial.projection.assumptions import Assumptions, Damping
from graduant.actuarial.projection.forecast import project
from graduant.actuarial.projection.straightening import Straightening
from graduant.config.population import Population
from graduant.reports.layout import charts
from graduant.reports.layout.blocks import Chart
from graduant.tasks.population.projection import Projecting
from graduant.tasks.saving import restored, saved
from graduant.warehouse.store import to_json

STUDY = """
name: two-countries
synthetic: true
sources:
  home: {kind: population, path: home.csv}
  leader: {kind: population, path: leader.csv}
  scale: {kind: table, path: scale.csv, holds: improvement}
  goal: {kind: table, path: goal.csv}
population:
  source: home
  sexes: [male]
  weights: {years: {2020: 0}}
  models:
    lc: {model: lee_carter}
    joint:
      model: stratified_lee_carter
      strata: [leader]
      projection: {method: scale, source: scale}
    aimed: {model: cbd, ages: [65, 84], projection: {method: goal_table, source: goal, goal_year: 2040}}
    hopeless: {model: m7, ages: [60, 61]}
  projection:
    last_year: 2060
    simulations: 200
    damping: {half_time: 50, start: 2015, lag: 8, reference: leader}
    straightening: {years: 10}
  comparison:
    ages: [60, 70]
    interest: 0.02
    closure: {method: flat, final_age: 110}
    backtest: {origins: [2005, 2010], horizon: 5, simulations: 100}
"""
LC_ONLY = [f"population.models.{name}=null" for name in ("joint", "aimed", "hopeless")]


@pytest.fixture(scope="module")
def home(truth):
    return truth.drawn()


@pytest.fixture(scope="module")
def folder(tmp_path_factory, truth, home):
    folder = tmp_path_factory.mktemp("population")
    home.to_frame().write_csv(folder / "home.csv")
    truth.drawn(truth.log_mu - 0.15, seed=9).to_frame().write_csv(folder / "leader.csv")
    pl.DataFrame({"age": truth.ages, "improvement": 0.015}).write_csv(folder / "scale.csv")
    pl.DataFrame({"age": truth.ages, "q": 0.4 * np.exp(truth.a)}).write_csv(folder / "goal.csv")
    return folder


@pytest.fixture(scope="module")
def study(run_study, folder):
    return run_study(STUDY, folder=folder)


@pytest.fixture
def undrawn(monkeypatch):
    """Charts are most of a run's time, and `study` draws every kind."""
    for kind in ("chart", "heat_map"):
        monkeypatch.setattr(charts, kind, lambda title, reading, *_, **__: Chart(title, reading, ""))


def text(outcome):
    return html.unescape(outcome.report)


def test_the_uk_comparison_reaches_the_reference(run_study, shared, reference, undrawn):
    quicker = "population.comparison.backtest=false", "population.projection.simulations=100"
    outcome = run_study(shared / "studies" / "uk-models.yaml", *quicker)
    known, models = reference["GBR_NP male, ages 50-90, 1961-2013"], outcome.csv("models.csv")
    assert models.height == 8
    for row in models.iter_rows(named=True):
        own = known[row["name"]]
        assert row["converged"]
        assert row["deviance"] == pytest.approx(own["deviance"], rel=1e-6)
        assert row["parameters"] == pytest.approx(
            own.get("parameters") or own["effective_dimension"], rel=1e-6
        )
    beta = outcome.csv("coefficients.csv").filter(name="lee_carter", term="beta[70]")
    assert beta["estimate"][0] == pytest.approx(known["lee_carter"]["beta_70"], rel=1e-6)
    annuities = outcome.csv("model_values.csv")["annuity"]
    assert len(annuities) == 8
    assert re.search(
        rf"Dearest annuity of 8 models .* \+{annuities.max() / annuities.min() - 1:.1%}", outcome.stdout
    )
    assert "m7 has the lowest BIC" in text(outcome)
    # Its cohort effects speed up to a pace that the data never had, and add four years to e65.
    (hasty,) = [note for note in outcome.record["attention"] if "The projection is" in note]
    assert "renshaw_haberman, males, mortality from age 65 improves by 3.8%" in hasty and "faster" in hasty
    assert all(f"Deviance residuals of {name}, males" in text(outcome) for name in models["name"])


def test_uk_population_gives_the_known_annuity_and_capital(run_study, shared, undrawn):
    outcome = run_study(
        shared / "studies" / "uk-population.yaml", "population.comparison.backtest.simulations=100"
    )
    row = outcome.csv("capital.csv").row(0, named=True)
    assert [row[key] for key in ("risk", "model", "sex", "age", "failed")] == ["trend", "lc", "male", 70, 0]
    assert row["best_estimate"] == pytest.approx(13.9713, abs=5e-5)
    assert row["capital"] == pytest.approx(0.0246, abs=3 * 0.0004)
    assert row["standard_error"] == pytest.approx(0.0004, rel=0.5)
    assert "How the estimate settles" in outcome.report
    # Improvements sped up after each origin, by more than the random walk allows.
    assert any("Its trend capital may be too low" in note for note in outcome.record["attention"])


def test_a_failed_candidate_is_reported_and_the_others_go_on(study):
    models = study.csv("models.csv")
    assert dict(models.select("name", "converged").rows()) == {
        "lc": True,
        "joint": True,
        "aimed": True,
        "hopeless": False,
    }
    assert models.filter(name="hopeless")["deviance"][0] is None
    assert any(
        "hopeless, males, failed" in note and "do not identify" in note for note in study.record["attention"]
    )
    assert "hopeless" not in study.csv("coefficients.csv")["name"]
    # Only models of the same ages are ranked together.
    ranking = study.csv("model_ranking.csv")
    assert ranking.filter(pl.col("bic_gap") == 0)["ages"].to_list() == ["60-84", "65-84"]


def test_the_study_gives_what_the_library_gives(study, home):
    fit = fit_population(home, weights=cell_weights(home, years={2020: 0}))
    settings = {"damping": Damping(50, 2015, 8), "straightening": Straightening(10)}
    rows = study.csv("projection.csv").filter(name="lc")
    assert rows["mu"].to_numpy() == pytest.approx(project(fit, 2060, **settings).mu.ravel())
    later = rows.filter(pl.col("year") >= 2020)
    assert (later["q_lower"] < later["q"]).all()
    assert (later["q"] < later["q_upper"]).all()
    values = study.csv("model_values.csv").filter(name="lc", age=70)
    for variant, dropped in (("as_set", {}), *((f"without_{key}", {key: None}) for key in settings)):
        table = close(project(fit, 2080, **settings | dropped).table(), "flat", final_age=110)
        row = values.filter(variant=variant).row(0, named=True)
        assert row["annuity"] == pytest.approx(table.annuity(70, 2021, interest=0.02))
        assert row["cohort_expectancy"] == pytest.approx(table.life_expectancy(70, 2021))


def test_scales_goals_and_strata_come_from_sources(study, truth):
    rows = study.csv("projection.csv")
    q = rows.filter(name="joint", age=70).filter(pl.col("year") >= 2019)["q"].to_numpy()
    assert q[1:] / q[:-1] == pytest.approx(0.985)
    assert rows.filter(name="aimed", year=2040)["q"].to_numpy() == pytest.approx(0.4 * np.exp(truth.a[5:]))
    assert study.csv("coefficients.csv").filter(term="delta[leader]")["estimate"][0] == pytest.approx(
        -0.15, abs=0.005
    )
    assert set(study.csv("exposure.csv")["source"]) == {"home", "leader"}


def test_the_report_shows_each_part(study):
    trends = study.csv("reference_trends.csv")
    target = trends.filter(population="leader", year=2019)["life_expectancy"][0]
    reached = trends.filter(pl.col("life_expectancy") >= target, population="home")["year"].min()
    assert 2025 < reached < 2035
    assert set(study.csv("backtest.csv").select("name", "origin").rows()) == {
        (name, origin) for name in ("lc", "joint", "aimed") for origin in (2005, 2010)
    }
    for phrase in (
        f"home reaches it in {reached}",
        "From 2023 the trend is damped, to half in 50 years",
        "less weight in the trend: 2020 (0)",
        "beta becomes a straight line over 10 years",
        "What each adjustment changes",
        "Projected by a goal table",
        "Tests of trend",
        "Cairns-Blake-Dowd: log mu = kappa1(t)",
        "Backtests, the smallest error first",
        "Years lived from 65 to 85 under lc",
    ):
        assert phrase in text(study)


def test_a_changed_projection_refits_nothing_and_other_populations_fan_out(run_study, study, folder, undrawn):
    changes = "population.projection={method: constant}", "population.other_sources=[leader]"
    again = run_study(
        STUDY,
        *LC_ONLY,
        *changes,
        "population.comparison.backtest=false",
        folder=folder,
        home=study.home,
        options=["--direct"],
    )
    fits = {
        step["label"]: step["reused"]
        for step in again.record["steps"]
        if step["step"] == "population.fit_model"
    }
    assert fits == {"Fit lc, male": True, "Fit leader:lc, male": False}
    assert again.csv("models.csv").select("source", "name").rows() == [
        ("home", "lc"),
        ("leader", "leader:lc"),
    ]


def test_an_index_differenced_once_too_often_is_pointed_out(run_study, study, folder, undrawn):
    changes = *LC_ONLY, "population.projection={method: arima, order: [0, 2, 1], simulations: 100}"
    changes += ("population.comparison.backtest=false",)
    again = run_study(STUDY, *changes, folder=folder, home=study.home, options=["--direct"])
    assert float(again.csv("time_series.csv")["ma"][0].lstrip("'")) < -0.99
    noted = [any("unit circle" in note for note in run.record["attention"]) for run in (study, again)]
    assert noted == [False, True]


@pytest.mark.parametrize(
    ("changes", "status", "message"),
    [
        ([*LC_ONLY, "population.models.lc.years=[2020, 2020]"], 1, "Every population fit failed"),
        (["population.weights.years.2022=0"], 2, "A weight is given for the year 2022"),
        (["population.models.aimed.ages=[65, 90]"], 2, "population.models.aimed: Ages 65-90 are not within"),
        (["population.projection.damping.reference=leeder"], 2, "Did you mean 'leader'"),
        (["population.models.lc.estimater=svd"], 2, "Did you mean 'estimator'"),
    ],
)
def test_refusals_name_their_cause(run_study, study, folder, undrawn, changes, status, message):
    outcome = run_study(STUDY, *changes, folder=folder, home=study.home, expect=status, options=["--direct"])
    assert message in " ".join(outcome.output.split())


def block(models, **others):
    return Population.model_validate({"source": "home", "models": yaml.safe_load(models), **others})


def test_each_model_takes_the_projection_keys_that_apply_to_it():
    shared = {"method": "arima", "order": [1, 1, 0], "straightening": {}, "damping": {"half_time": 50}}
    population = block(
        """
        lc: {model: lee_carter}
        cbd: {model: cbd, projection: {damping: null}}
        spline: {model: pspline}
        rule: {model: apc, projection: {method: long_term_rate, rate: 0.015}}
        """,
        projection=shared,
    )
    found = {key: Projecting(population.projection_of(key)).assumptions("male") for key in population.models}
    assert found["lc"] == Assumptions(
        method="arima", order=(1, 1, 0), straightening=Straightening(), damping=Damping(50)
    )
    assert found["cbd"] == Assumptions(method="arima", order=(1, 1, 0))
    assert found["spline"] == Assumptions(damping=Damping(50))
    assert isinstance(found["rule"].method, rules.LongTermRate)
    assert (found["rule"].method.rate, found["rule"].damping) == (0.015, None)


def test_a_shared_drift_window_allows_a_model_without_a_drift():
    models = "{lc: {model: lee_carter}, twice: {model: cbd, projection: {method: arima, order: [0, 2, 1]}}}"
    population = block(models, projection={"drift_years": [1990, 2000]})
    assert Projecting(population.projection_of("lc")).assumptions("male").drift_years == (1990, 2000)
    assert Projecting(population.projection_of("twice")).assumptions("male").order == (0, 2, 1)


@pytest.mark.parametrize(
    ("models", "others", "message"),
    [
        ("m: {model: cbd}", {"projection": {"straightening": {}}}, "no model takes projection.straightening"),
        ("m: {model: pspline}", {"projection": {"method": "arima"}}, "no model takes projection.method"),
        ("m: {model: cbd, projection: {order: [1, 1, 0]}}", {}, "does not use order"),
        ("m: {model: nolfi, projection: {method: arima}}", {}, "cannot be projected by arima"),
        ("m: {model: cbd}", {"projection": {"method": "scale"}}, "needs source"),
        ("m: {model: lee_carter, total_deaths: {2020: 5}}", {}, "those of one sex"),
        ("m: {model: pspline}", {"projection": {"bootstrap": 10}}, "no model takes projection.bootstrap"),
        ("m: {model: cbd}", {"projection": {"damping": {"reference": "home"}}}, "its own reference"),
        (
            "m: {model: lee_carter, total_deaths: {2020: 5}}",
            {"sexes": ["male"], "weights": {"years": {2020: 0.5}}},
            "only a total",
        ),
        ("m: {model: cbd}", {"sexes": ["male", "male"]}, "listed twice"),
        ("{}", {"weights": {"years": {2020: 0}}}, "weights needs a model"),
    ],
)
def test_settings_that_would_be_ignored_are_refused(models, others, message):
    with pytest.raises(ValidationError, match=message):
        block(models, **others)


@pytest.mark.parametrize(
    "model", sorted(set(MODELS) - {"stratified_lee_carter", "li_lee", "heligman_pollard"})
)
def test_every_model_goes_from_its_settings_through_the_store_to_a_projection(truth, model):
    # The laws need their exact form, and Renshaw-Haberman is not identified where b is constant.
    b = truth.b[:, None] if model == "renshaw_haberman" else 1 / 25
    g = np.exp(0.1 * (truth.ages[:, None] - 95) + b * truth.k)
    data = truth.exact((5e-3 * ("makeham" in model) + g) / (1 + 2 * ("beard" in model) * g)).subset(
        years=(2013, 2020)
    )
    needed = ", projection: {rate: 0.01}" if model == "penalised_apci" else ""
    population = block(f"m: {{model: {model}{needed}}}")
    fit = fit_population(data, model, **population.models["m"].options())
    again = restored(json.loads(to_json(saved(fit))))
    projecting = Projecting(population.projection_of("m"))
    assert projecting.of(again, 2025).mu == pytest.approx(projecting.of(fit, 2025).mu, rel=1e-12)
    assert again.coefficients.equals(fit.coefficients)
