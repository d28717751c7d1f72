"""Projections against their formulas."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

from graduant.actuarial.errors import FitError, InputError
from graduant.actuarial.population.models import fit_population
from graduant.actuarial.population.weights import cell_weights
from graduant.actuarial.projection import improvements as rules
from graduant.actuarial.projection.assumptions import Damping
from graduant.actuarial.projection.fans import fans
from graduant.actuarial.projection.forecast import project
from graduant.actuarial.projection.straightening import Straightening
from graduant.actuarial.projection.time_series import fit_arima
from graduant.actuarial.projection.values import first_crossing, misfit, paces
from graduant.actuarial.table import MortalityTable

H, N = np.arange(1, 31), 39


@pytest.fixture(scope="module")
def parts(lee_carter):
    surface = lee_carter.surface
    return surface.level, surface.loadings[:, 0], surface.period[0]


def test_the_central_path_and_mean_rates(lee_carter, parts):
    a, b, k = parts
    steps = np.diff(k)
    central = np.exp(a[:, None] + np.outer(b, k[-1] + H * steps.mean()))
    assert project(lee_carter, 2050).mu == pytest.approx(np.hstack([lee_carter.mu, central]))
    mean = central * np.exp(np.outer(b**2, H) * steps.var(ddof=1) / 2)
    assert project(lee_carter, 2050, rates="mean").mu[:, 40:] == pytest.approx(mean, rel=1e-10)
    assert project(lee_carter, 2020).mu == pytest.approx(lee_carter.mu)


def test_drift_and_volatility_have_their_own_windows(lee_carter, parts):
    steps = np.diff(parts[2])
    walk = project(lee_carter, 2030, drift_years=(2000, 2020), volatility_years=(1981, 2000)).period
    assert (walk.drift[0], walk.covariance[0, 0]) == pytest.approx(
        (steps[19:].mean(), steps[:19].var(ddof=1))
    )


@pytest.mark.parametrize(
    ("settings", "multiple"),
    [
        ({"errors": "process"}, H),
        ({"errors": "parameter"}, H**2 / N),
        ({}, H + H**2 / N),
        # The mean of an inverse Wishart on n - 1 degrees is the sum of squares over n - 3.
        ({"bayesian": True}, (H + H**2 / N) * (N - 1) / (N - 3)),
    ],
)
def test_simulated_variances_match_the_formulas(lee_carter, parts, settings, multiple):
    _, b, k = parts
    projection = project(lee_carter, 2050, **settings)
    given = projection.assumptions
    paths = projection.period.simulate(60_000, np.random.default_rng(1), given.errors, given.bayesian)[:, 0]
    variance = np.diff(k).var(ddof=1) * multiple
    assert paths[:, 40:].var(axis=0) == pytest.approx(variance, rel=0.025)
    assert paths[:, :40].var(axis=0) == pytest.approx(0, abs=1e-18)
    assert np.log(projection.simulate(2000)[:, 0, -1]).var() == pytest.approx(
        b[0] ** 2 * variance[-1], rel=0.1
    )


def test_several_indices_are_simulated_jointly(truth):
    fit = fit_population(truth.drawn(), "cbd")
    paths = project(fit, 2030).period.simulate(40_000, np.random.default_rng(1))
    assert np.cov(paths[..., -1].T) == pytest.approx(
        np.cov(np.diff(fit.surface.period)) * (10 + 100 / N), rel=0.03
    )


def test_arima_agrees_with_statsmodels(lee_carter, parts):
    from statsmodels.tsa.arima.model import ARIMA

    projection = project(lee_carter, 2050, method="arima", order=(1, 1, 1), errors="process")
    ours = projection.period.models[0]
    terms = [ours.drift, *ours.fitted.ar, *ours.fitted.ma]
    theirs = ARIMA(parts[2], order=(1, 1, 1), trend="t").filter([*terms, ours.variance]).get_forecast(30)
    assert projection.period.central[0, 40:] == pytest.approx(theirs.predicted_mean, abs=1e-4)
    paths = projection.period.simulate(40_000, np.random.default_rng(1), "process")
    assert paths[:, 0, 40:].var(axis=0) == pytest.approx(theirs.var_pred_mean, rel=0.03)
    assert (
        (projection.period.simulate(5000, np.random.default_rng(1))[:, 0, -1]).var()
        > 1.3 * theirs.var_pred_mean[-1]
    )


def test_aicc_finds_a_strong_autoregression():
    shocks, changes = np.random.default_rng(2).normal(size=120), [0.0]
    for shock in shocks:
        changes.append(0.7 * changes[-1] + shock)
    found = fit_arima(np.cumsum(np.array(changes) - 1))
    assert found.order == (1, 1, 0)
    # This one has the lower AICc, by a root that undoes the differencing.
    rival = fit_arima(found.values, (2, 1, 1))
    assert rival.aicc < found.aicc and rival.fitted.ma[0] < -0.99
    assert found.fitted.ar[0] == pytest.approx(0.7, abs=0.15)


def test_cohort_effects_continue_by_arima(truth):
    born = truth.years - truth.ages[:, None]
    wave = 0.05 * np.sin(np.arange(64) / 4)
    fit = fit_population(truth.drawn(truth.log_mu + wave[born - born.min()]), "apc", clip_cohorts=3)
    projection, g = project(fit, 2030, cohort_order=(0, 1, 0)), fit.surface.cohort[3:-3]
    later = g[-1] + np.diff(g).mean() * np.arange(1, 14)
    assert projection.cohort.central[0, -13:] == pytest.approx(later)
    k = projection.period.central[0]
    assert np.log(projection.mu[0, -1]) == pytest.approx(fit.surface.level[0] + k[-1] + later[-1])


@pytest.fixture(scope="module")
def pandemic(truth):
    return truth.drawn(truth.log_mu + 0.3 * (truth.years == 2020))


@pytest.mark.parametrize("model", ["lee_carter", "cbd", "logit_glm"])
def test_a_year_of_weight_zero_is_as_if_never_seen(pandemic, model):
    weighted = project(fit_population(pandemic, model, weights=cell_weights(pandemic, years={2020: 0})), 2040)
    shorter = project(fit_population(pandemic.subset(years=(1981, 2019)), model), 2040)
    assert weighted.mu == pytest.approx(shorter.mu, rel=1e-7)
    np.testing.assert_allclose(weighted.simulate(50), shorter.simulate(50), rtol=1e-5)


def test_cohorts_are_clipped_from_the_last_year_with_weight(pandemic):
    weights = cell_weights(pandemic, years={1981: 0, 2019: 0, 2020: 0})
    weighted = project(fit_population(pandemic, "apc", weights=weights, clip_cohorts=2), 2040)
    shorter = project(fit_population(pandemic.subset(years=(1982, 2018)), "apc", clip_cohorts=2), 2040)
    assert weighted.mu[:, 37:] == pytest.approx(shorter.mu[:, 36:], rel=1e-6)


@pytest.mark.parametrize("weight", [0.1, 0.5, 1.0])
def test_a_year_of_less_weight_counts_less_in_drift_volatility_and_jump_off(pandemic, weight):
    fit = fit_population(pandemic, weights=cell_weights(pandemic, years={2020: weight}))
    k, walk = fit.surface.period[0], project(fit, 2021).period
    steps, weights = np.diff(k), np.append(np.ones(N - 1), weight)
    drift = np.average(steps, weights=weights)
    assert walk.drift[0] == pytest.approx(drift)
    assert walk.covariance[0, 0] == pytest.approx(weights @ (steps - drift) ** 2 / (weights.sum() - 1))
    assert walk.central[0, -1] == pytest.approx(k[-2] + 2 * drift + weight * (steps[-1] - drift))


def test_observed_jump_off_keeps_the_fitted_trend(lee_carter):
    fitted, observed = project(lee_carter, 2030).mu, project(lee_carter, 2030, jump_off="observed").mu
    assert observed[:, 40:] == pytest.approx(
        fitted[:, 40:] * (lee_carter.experience.rates / lee_carter.mu)[:, -1:]
    )


def test_an_observed_jump_off_keeps_the_fitted_rate_where_nobody_died(truth):
    data = truth.drawn()
    data.deaths[0, -1] = 0
    fit = fit_population(data)
    observed = project(fit, 2030, jump_off="observed")
    assert observed.kept_fitted == 1
    assert observed.mu[0] == pytest.approx(project(fit, 2030).mu[0])


def test_a_damped_trend_with_a_lag(lee_carter, parts):
    k, damping = parts[2], Damping(half_time=20, start=2015, lag=12)
    path = project(lee_carter, 2050, damping=damping).period.central[0]
    assert np.diff(path)[39:] == pytest.approx(np.diff(k).mean() / (1 + np.maximum(2020 + H - 2027, 0) / 20))


def test_a_models_own_trend_is_damped_too(truth):
    fit = fit_population(truth.drawn(), "nolfi")
    q = project(fit, 2050, damping=Damping(half_time=20)).table().q
    assert -np.diff(np.log(q))[:, 39:] == pytest.approx(np.outer(fit.surface.rate, 1 / (1 + H / 20)))


@pytest.mark.parametrize("ages", [None, (62, 82)])
def test_straightening_keeps_the_sum_and_stops_ages_crossing(truth, ages):
    jagged = truth.b + 0.002 * (-1) ** truth.ages * (abs(truth.ages - 72) < 8)
    fit = fit_population(truth.exact(np.exp(truth.a[:, None] + np.outer(jagged / jagged.sum(), truth.k))))
    plain, straight = project(fit, 2100), project(fit, 2100, straightening=Straightening(20, ages))
    b = (np.log(straight.mu) - fit.surface.level[:, None]) / straight.period.central[0]
    low, high = np.subtract(straight.straightened[0], 60)
    assert b.sum(axis=0) == pytest.approx(1)
    assert np.diff(b[low : high + 1, 59:], 2, axis=0) == pytest.approx(0, abs=1e-12)
    assert b[:, 49] == pytest.approx((b[:, 39] + b[:, 59]) / 2)
    year, age = first_crossing(plain)
    assert plain.table().hazard(age, year) < plain.table().hazard(age - 1, year)
    assert (np.diff(plain.mu[:, 39 : year - 1981], axis=0) > 0).all()
    assert first_crossing(straight) is None


def test_a_penalty_continues_a_plane_and_widens_its_fan(truth):
    def plane(years):
        return -10.5 + 0.1 * truth.ages[:, None] - 0.02 * (years - 2000)

    fit = fit_population(
        truth.exact(np.exp(plane(truth.years))), "pspline", intervals=[4, 6], lambdas=[100, 100]
    )
    projection = project(fit, 2040)
    assert np.log(projection.mu) == pytest.approx(plane(projection.years), abs=1e-6)
    spread = np.log(projection.simulate(300))[:, 12].std(axis=0)
    assert spread[-1] > 3 * spread[45] > 9 * spread[20]
    with pytest.raises(InputError, match="Remove `bootstrap`"):
        project(fit, 2040, bootstrap=10)


def test_the_bootstrap_adds_the_error_of_the_fit(truth, effect):
    fit = fit_population(truth.drawn(exposure=2000))
    b, k = fit.surface.loadings[:, 0], fit.surface.period[0]
    paths = np.log(project(fit, 2021, bootstrap=600, errors="parameter").simulate(600))
    # The variances of a, b and k at the middle age are nearly independent.
    errors = {name: effect(fit, name, "standard_error") for name in ("alpha", "beta", "kappa")}
    variance = (
        errors["alpha"][12] ** 2 + (k[-1] * errors["beta"][12]) ** 2 + (b[12] * errors["kappa"][-1]) ** 2
    )
    assert paths[:, 12, 39].var() == pytest.approx(variance, rel=0.3)


def test_fans_hold_the_normal_quantiles(lee_carter, parts):
    _, b, k = parts
    projection = project(lee_carter, 2050)
    found = fans(projection, 5000)
    last, spread = found.q.filter(age=60, year=2050), b[0] * np.sqrt(np.diff(k).var(ddof=1) * (30 + 900 / N))
    for column, level in (("p025", 0.025), ("p250", 0.25), ("p900", 0.9)):
        distance = np.log(-np.log1p(-last[column][0]) / projection.mu[0, -1]) / spread
        assert distance == pytest.approx(norm.ppf(level), abs=0.1)
    assert found.q.filter(pl.col("year") <= 2020)["p025"].null_count() == 25 * 40
    mu = projection.mu[5:, -1]
    lived = np.exp(-np.cumsum(mu) + mu) @ (-np.expm1(-mu) / mu)
    assert found.years_lived["central"][-1] == pytest.approx(lived)


def test_a_straight_trend_is_set_beside_the_observed_one(truth, lee_carter):
    log_q = truth.a[:, None] - 0.01 * np.arange(40) - 0.02 * np.maximum(np.arange(40) - 25, 0)
    fit = fit_population(truth.exact(np.exp(log_q), kind="initial"), "nolfi")
    past, ahead, _ = paces(project(fit, 2050), 65)
    assert past[2] == pytest.approx(0.03, abs=0.001) and ahead < 0.016
    fitted = fit.expected[5:, -3:].sum()
    assert misfit(project(fit, 2050), 65) == pytest.approx(1e5 * np.exp(log_q[5:, -3:]).sum() / fitted)
    assert (
        misfit(project(fit, 2050, jump_off="observed"), 65) is misfit(project(lee_carter, 2050), 65) is None
    )


def factors(fit, rule, **settings):
    q = project(fit, 2050, method=rule, **settings).table().q
    return q[:, 40:] / q[:, 39:40]


def test_reduction_factors(lee_carter, truth):
    assert factors(lee_carter, rules.Constant()) == pytest.approx(1)
    assert factors(lee_carter, rules.Exponential(rate={60: 0.02, 84: 0.008}))[12] == pytest.approx(
        np.exp(-0.014 * H)
    )
    trend = np.polyfit(np.arange(10), np.log(lee_carter.table().q[0, -10:]), 1)[0]
    assert factors(lee_carter, rules.Exponential())[0] == pytest.approx(np.exp(trend * H))
    # At age 70 the floor is 0.13 + 0.87 / 5, and the fall 0.55 - 0.26 / 5.
    assert factors(lee_carter, rules.ReductionFactors())[10, 19] == pytest.approx(0.304 + 0.696 * 0.502)


def test_a_scale_by_year_runs_on_with_its_last_rates(lee_carter, truth):
    rows = [(int(age), year, rate) for age in truth.ages for year, rate in ((2021, 0.01), (2022, 0.02))]
    scale = pl.DataFrame(rows, schema=["age", "year", "improvement"], orient="row")
    assert factors(lee_carter, rules.ImprovementScale(rates=scale))[3] == pytest.approx(
        0.99 * 0.98 ** (H - 1)
    )
    with pytest.raises(InputError, match="no rate for year 2020"):
        factors(lee_carter, rules.ImprovementScale(rates=scale, base_year=2019))


def test_a_goal_table_is_met_in_its_year_from_the_recent_trend(lee_carter, truth):
    goal = MortalityTable(truth.ages, None, 0.5 * lee_carter.mu[:, -1])
    projection = project(lee_carter, 2050, method=rules.GoalTable(table=goal, year=2045))
    assert projection.mu[:, -6:] == pytest.approx(np.tile(goal.mu, 6))
    yearly = np.diff(np.log(projection.table().q[0, 39:65]))
    trend = np.polyfit(np.arange(10), np.log(lee_carter.table().q[0, -10:]), 1)[0]
    assert yearly == pytest.approx(trend + (yearly[0] - trend) * H[:25])


def test_improvements_blend_into_a_long_term_rate(truth):
    fit = fit_population(
        truth.exact(np.exp(truth.a)[:, None] * 0.97 ** np.arange(40), kind="initial"), "nolfi"
    )
    q = project(fit, 2050, method=rules.LongTermRate(rate=0.01, convergence_years=10)).table().q[0]
    assert 1 - q[40:] / q[39:-1] == pytest.approx(np.maximum(0.03 - 0.002 * H, 0.01))


def test_mean_rates_of_a_multiplier_are_its_central_rates(truth):
    fit = fit_population(truth.drawn(), "nolfi", variant="adapted_2")
    assert project(fit, 2100, rates="mean").mu == pytest.approx(project(fit, 2100).mu)


def test_a_forecast_that_leaves_the_unit_interval_is_refused(truth):
    rising = truth.exact(np.exp(truth.a[:, None] + 0.01 * np.arange(40)), kind="initial")
    with pytest.raises(FitError, match=r"leaves \(0, 1\) in 2201 at age 84"):
        project(fit_population(replace(rising, deaths=rising.deaths * 1.001), "nolfi"), 2250).table()


def test_settings_that_cannot_act_are_refused(lee_carter, truth):
    with pytest.raises(InputError, match="does not use `order`"):
        project(lee_carter, 2030, order=(1, 1, 0))
    with pytest.raises(InputError, match="no cohort effects"):
        project(lee_carter, 2030, cohort_order=(1, 1, 0))
    with pytest.raises(InputError, match="no Lee-Carter b"):
        project(fit_population(truth.drawn(), "cbd"), 2030, straightening=Straightening())
    with pytest.raises(InputError, match="window 1970-2000"):
        project(lee_carter, 2030, drift_years=(1970, 2000))
    with pytest.raises(FitError, match="at least 3 years"):
        project(fit_population(truth.drawn().subset(years=(2019, 2020))), 2030)
