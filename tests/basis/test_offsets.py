"""A fit beside a projection, and years of excess deaths on both sides of every ratio."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

from graduant.actuarial.basis.projection import ProjectionLayer
from graduant.actuarial.experience import Experience
from graduant.actuarial.graduation.graduate import graduate
from graduant.actuarial.lives import Lives
from graduant.actuarial.survival.fitted_portfolio import GraduatedPart
from graduant.actuarial.survival.fitting import fit_law
from graduant.actuarial.survival.offset import Offset
from graduant.actuarial.table import MortalityTable

BLOCKS = """
population:
  source: nation
  models: {lc: {model: lee_carter}}
  weights: {years: {2020: 0, 2021: 0, 2022: 0}}
portfolio:
  source: scheme
  cox: false
  financial_test: {resamples: 100}
  models: {a: {law: gompertz, level: sex + kind}}
table:
  projection: {model: lc}
"""
UNWEIGHTED = "population.weights=null"
ENDS_IN_SHOCK = "portfolio.period=[2010-01-01, 2021-12-31]"
RATED = [
    "portfolio.models=null",
    "portfolio.financial_test=null",
    "table={model: lc, experience: {by: [kind]}}",
]


@pytest.fixture(scope="module")
def law(study):
    return study(BLOCKS, stages=["portfolio"])


def test_a_closed_book_gets_its_true_slope_and_a_late_group_its_true_level(law, true_best_estimate):
    terms = {
        term: rest for term, *rest in law.csv("coefficients.csv")["term", "estimate", "standard_error"].rows()
    }
    # Fitted without time, these come out near 0.085 and -0.15.
    assert terms["age"][0] == pytest.approx(0.105, abs=2.5 * terms["age"][1])
    late = terms["kind[late]"][0] - terms["kind[normal]"][0]
    assert late == pytest.approx(0, abs=0.07)
    assert law.best_estimate == pytest.approx(true_best_estimate, rel=0.02)


def test_the_fit_is_judged_with_its_offset(law):
    by_year = law.csv("portfolio_residuals.csv").filter(dimension="year")
    assert by_year["expected"].sum() == pytest.approx(by_year["actual"].sum(), rel=1e-6)
    assert by_year["residual"].abs().max() < 3


def test_the_table_has_the_excess_in_its_years_alone(law):
    rates = law.csv("table_layers.csv").filter(pl.col("group").is_null(), sex="male", age=80)
    factors = dict(rates.select("year", pl.col("shock") / pl.col("closure")).rows())
    assert [factors[year] for year in range(2019, 2026)] == pytest.approx(
        [1, 1.2, 1.2, 1.2, 1, 1, 1], abs=1e-3
    )
    assert "Unusual years" in law.report


@pytest.mark.parametrize(
    ("changes", "tolerance"),
    [
        ([UNWEIGHTED], 1e-4),
        (["table.projection.base_year=2012"], 1e-4),
        (["portfolio.models.a.trend=true"], 0.008),
    ],
)
def test_the_reserve_does_not_depend_on_how_the_same_truth_is_stated(study, law, changes, tolerance):
    assert study(BLOCKS, *changes).best_estimate == pytest.approx(law.best_estimate, rel=tolerance)


@pytest.mark.parametrize("projection", ["{rate: 0.029}", "{scale: scale}"])
def test_improvements_in_q_leave_the_last_observed_year_where_the_model_does(study, law, projection):
    """The same improvement in a high q is a greater one in the hazard, so later years part, as do the oldest ill."""
    usual = pl.col("group").ne_missing("kind=ill") | (pl.col("age") <= 82)
    last = (pl.col("year") == 2024) & pl.col("age").is_between(78, 88) & usual
    found = study(BLOCKS, f"table.projection={projection}").csv("table.csv").filter(last)["mu"]
    assert found.to_numpy() == pytest.approx(law.csv("table.csv").filter(last)["mu"].to_numpy(), rel=0.015)


def test_a_stated_rate_leaves_out_the_excess_however_the_population_treats_it(study):
    rate = "table.projection={rate: 0.029}"
    fading = study(BLOCKS, rate, UNWEIGHTED, "population.shocks={years: [2020, 2021, 2022], treatment: fade}")
    assert fading.best_estimate == pytest.approx(study(BLOCKS, rate).best_estimate, rel=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        ["portfolio.models.a={model: gompertz}"],
        ["portfolio.models.a.trend=true", ENDS_IN_SHOCK, UNWEIGHTED],
        [*RATED, ENDS_IN_SHOCK],
    ],
)
def test_other_recipes_find_the_truth_though_the_period_may_end_in_a_shock(
    study, true_best_estimate, changes
):
    """The faults were 5% and more. Chance is about 1%."""
    assert study(BLOCKS, *changes).best_estimate == pytest.approx(true_best_estimate, rel=0.025)


def test_a_law_with_an_offset_is_the_poisson_regression_with_it():
    rng, count = np.random.default_rng(0), 4000
    ages, years = np.arange(60, 90), np.arange(2010, 2020)
    offset = Offset(["male"], ages, years, rng.uniform(0.5, 2, (1, len(ages), len(years))))
    age, time = rng.uniform(60, 84, count), rng.uniform(2010, 2015, count)
    length, died, group = rng.uniform(0.1, 5, count), rng.random(count) < 0.3, rng.choice(["a", "b"], count)
    spells = {"entry_age": age, "exit_age": age + length, "entry_time": time, "died": died, "group": group}
    fit = fit_law(
        Lives.from_frame(pl.DataFrame(spells | {"sex": "male"})), "constant", level="group", offset=offset
    )

    def factor(elapsed):
        return offset.factors[
            0, (age[:, None] + elapsed).astype(int) - 60, (time[:, None] + elapsed).astype(int) - 2010
        ]

    exposure = factor(length[:, None] * (np.arange(500) + 0.5) / 500).mean(axis=1) * length
    design = np.column_stack([np.ones(count), group == "b"])
    peer = sm.GLM(died * 1.0, design, sm.families.Poisson(), exposure=exposure).fit()
    assert fit.estimates == pytest.approx(peer.params, abs=1e-4)
    at_death = np.log(factor(length[:, None])[:, 0] / exposure) @ died
    assert fit.log_likelihood == pytest.approx(peer.llf + at_death, abs=0.05)


def test_a_scale_that_starts_after_the_portfolio_is_carried_back_at_its_first_pace():
    ages, years = np.arange(60, 70), np.arange(2000, 2020)
    observed = Experience(ages, years, np.full((10, 20), 1e-3), np.ones((10, 20)), sex="male")
    scale = pl.DataFrame({"age": 60, "year": range(2011, 2030), "improvement": 0.02})
    factors = ProjectionLayer({"male": scale}, 2015, {"male": observed}).offset(own_trend=False).factors
    assert factors[0, 0] == pytest.approx(0.98 ** (years - 2015.0), rel=1e-3)


def test_a_fit_with_its_own_trend_joins_by_a_level_without_the_last_years_shock():
    ages, years, future = np.arange(60, 70), np.arange(2010, 2021), np.arange(2010, 2031)
    true = np.outer(
        np.exp(0.1 * ages - 10), np.exp(-0.02 * (future - 2010)) * np.where(future == 2020, 1.3, 1)
    )
    observed = Experience(ages, years, 1e4 * true[:, :11], np.full((10, 11), 1e4), sex="male")
    layer = ProjectionLayer({"male": MortalityTable(ages, future, 2 * true)}, None, {"male": observed})
    offset = layer.offset(own_trend=True)
    adjusted = Experience(ages, years, observed.deaths, observed.exposure * offset.factors[0], sex="male")
    fitted = graduate(adjusted, "polynomial", degree=(1, 1)).table()
    assert layer.apply(fitted, future, offset).mu == pytest.approx(true, rel=1e-6)


def test_curves_fitted_year_by_year_hand_over_at_their_trend():
    ages, years = np.arange(60, 90), np.arange(2010, 2025)
    true = np.outer(np.exp(0.1 * ages - 10), np.exp(-0.02 * (years - 2010)))
    deaths = 1e3 * true * np.where(years == 2024, 1.2, 1)
    graduation = graduate(
        Experience(ages, years, deaths, np.full(true.shape, 1e3)), "gompertz", calendar="separate"
    )
    part = GraduatedPart.of(graduation, year_by_year=True)
    assert np.all(part.on_final_level().mu[:, -1] / true[:, -1] < 1.06)
    assert np.all(np.linalg.norm(part.root, axis=1) < 0.6 * graduation.log_mu_se[:, -1])
