from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.errors import InputError
from graduant.actuarial.finishing.closures import Flat, Kannisto
from graduant.actuarial.graduation.objective import Objective
from graduant.actuarial.graduation.smoother import Smoother
from graduant.actuarial.graduation.splines import spline_axis
from graduant.actuarial.population.models import fit_population
from graduant.actuarial.population.weights import cell_weights
from graduant.actuarial.projection.assumptions import Damping
from graduant.actuarial.projection.forecast import project
from graduant.actuarial.projection.improvements import Constant
from graduant.actuarial.projection.straightening import Straightening
from graduant.actuarial.solvency.one_year import NextYear
from graduant.actuarial.solvency.revaluation import Revaluation
from graduant.actuarial.solvency.trend import TrendRefits, TrendRisk, closed_or_failed, correlation_of_changes
from graduant.actuarial.solvency.valuation import Book

LAST = 2085


def with_year(data, deaths):
    return replace(
        data,
        years=np.arange(1990, 2021),
        deaths=np.column_stack([data.deaths, deaths]),
        exposure=np.column_stack([data.exposure, data.exposure[:, -1]]),
    )


def batched(projection, count=200):
    """A batch of refits, and the places of its two most extreme years and of an ordinary one."""
    year = NextYear(projection)
    deaths = year.draw_deaths(count, np.random.default_rng(0))
    order = deaths.sum(axis=1).argsort()
    return year, deaths, np.concatenate(list(year.hazards(deaths, LAST - 2019))), order[[0, count // 2, -1]]


@pytest.mark.parametrize(
    ("model", "options", "settings"),
    [
        ("lee_carter", {}, {}),
        ("lee_carter", {"exposure": "initial"}, {"jump_off": "observed", "damping": Damping(30, 2019)}),
        ("lee_carter", {}, {"method": "arima", "order": (0, 1, 1)}),
        ("smoothed_lee_carter", {"smooth": "a_and_b", "lambdas": [1e3, 1e6]}, {}),
        ("apc", {}, {}),
        ("apci", {}, {"damping": Damping(30, 2019)}),
        ("cbd", {}, {"method": "arima", "order": (1, 1, 0)}),
        ("cbd", {"link": "logit"}, {}),
        ("m6", {}, {}),
        ("m7", {}, {}),
    ],
)
def test_a_batched_refit_equals_a_cold_fit(nation, model, options, settings):
    data = nation().as_kind("initial" if {"link", "exposure"} & options.keys() else "central")
    year, deaths, mu, chosen = batched(project(fit_population(data, model, **options), LAST, **settings))
    assert year.refits is not None and np.isfinite(mu).all()
    for place in chosen:
        cold = project(fit_population(with_year(data, deaths[place]), model, **options), LAST, **settings)
        assert mu[place] == pytest.approx(cold.mu[:, 30:], rel=1e-5)


@pytest.mark.parametrize("order", [(2, 1, 0), (1, 1, 1), (0, 2, 2)])
def test_arima_with_several_coefficients_is_estimated_again(nation, order):
    def projected(data):
        fit = fit_population(data, weights=cell_weights(data, years={2000: 0, 2010: 0.5}))
        return project(fit, LAST, method="arima", order=order)

    _, deaths, mu, chosen = batched(projected(nation()), 4)
    cold = projected(with_year(nation(), deaths[chosen[0]]))
    assert mu[chosen[0]] == pytest.approx(cold.mu[:, 30:], rel=1e-4)


def test_weights_and_windows_carry_over_to_the_refit(nation):
    data, years = nation(), {2005: 0.0, 2018: 0.5}
    fit = fit_population(data, "apc", weights=cell_weights(data, years=years), clip_cohorts=3)
    _, deaths, mu, chosen = batched(project(fit, LAST, drift_years=(2000, 2019)))
    longer = with_year(data, deaths[chosen[0]])
    weights = cell_weights(
        longer, years=years, cohorts=dict.fromkeys([1901, 1902, 1903, 1957, 1958, 1959, 1960], 0)
    )
    cold = project(fit_population(longer, "apc", weights=weights), LAST, drift_years=(2000, 2020))
    assert mu[chosen[0]] == pytest.approx(cold.mu[:, 30:], rel=1e-5)


def test_clipped_cohorts_stay_out_after_years_of_less_weight(nation):
    weights = cell_weights(nation(), years={2018: 0.25, 2019: 0.5})
    year = NextYear(project(fit_population(nation(), "apc", weights=weights, clip_cohorts=2), 2021))
    assert year.weights[:, -1].tolist() == [0] * 3 + [1] * 27


@pytest.mark.parametrize("ages", [None, (62, 85)])
def test_a_refit_carries_on_the_straightening_that_has_begun(nation, ages):
    projection = project(fit_population(nation(lives=3000.0)), LAST, straightening=Straightening(10, ages))
    year, deaths, mu, chosen = batched(projection, 20)
    (low, high), shares = np.subtract(projection.straightened[0], 60), np.minimum(np.arange(1, 67) / 10, 1)
    for place in chosen:
        plain = project(fit_population(with_year(nation(lives=3000.0), deaths[place])), LAST)
        b, x = plain.surface.loadings[low : high + 1, 0], np.arange(high - low + 1)
        slope = np.polyfit(x, b, 1)[0] if ages else (b[-1] - b[0]) / x[-1]
        expected = plain.mu[:, 30:].copy()
        move = b.mean() + slope * (x - x.mean()) - b
        expected[low : high + 1] *= np.exp(np.outer(move, shares * plain.period.central[0, 30:]))
        assert mu[place] == pytest.approx(expected, rel=1e-5)
        assert year.refitted(deaths[place]).mu[:, 30:] == pytest.approx(expected, rel=1e-9)


def test_a_p_spline_refit_equals_a_cold_fit_on_the_same_knots(nation):
    data = nation()
    _, deaths, mu, chosen = batched(
        project(fit_population(data, "pspline", intervals=[5, 6], lambdas=[50, 200]), LAST)
    )
    smoother = Smoother(spline_axis(data.ages, 5), spline_axis(data.years, 6, last=LAST))
    for place in chosen:
        longer = with_year(data, deaths[place])
        grids = (np.pad(cells, ((0, 0), (0, LAST - 2020))) for cells in (longer.deaths, longer.exposure))
        assert mu[place] == pytest.approx(
            np.exp(smoother.fit(Objective(*grids), (50, 200)).eta[:, 30:]), rel=1e-5
        )


def test_any_other_model_is_refitted_one_by_one(nation):
    year, deaths, mu, _ = batched(project(fit_population(nation(), estimator="svd"), LAST, rates="mean"), 3)
    cold = project(fit_population(with_year(nation(), deaths[1]), estimator="svd"), LAST, rates="mean")
    assert year.refits is None and mu[1] == pytest.approx(cold.mu[:, 30:], rel=1e-12)


@pytest.mark.parametrize("settings", [{"jump_off": "observed"}, {"rates": "mean"}])
def test_stored_refits_give_the_values_of_the_whole_simulation(nation, settings):
    """The women's are made in batches. With `rates: mean`, the men's are made one by one and not stored."""
    projections = [
        project(fit_population(nation("male"), "cbd"), LAST, **settings),
        project(fit_population(nation("female"), "apc"), LAST),
    ]
    risk = TrendRisk(projections, interest=0.02, ages=[85], sex_correlation=0.5, seed=3)
    refits = TrendRefits(projections, 0.5, False, 3).block(1, 3)
    assert np.array_equal(risk.block_from(1, refits), risk.block(1, 3))


def test_a_refit_without_an_estimate_fails_and_the_rest_stand(nation):
    data = nation(lives=1000.0)
    year = NextYear(project(fit_population(data, "apc"), LAST))
    deaths = year.draw_deaths(3, np.random.default_rng(0))
    deaths[:, 0] = 0, 1, 40  # The new cohort's only cell.
    mu = np.concatenate(list(year.hazards(deaths, LAST - 2019)))
    assert np.isnan(mu[0]).all()
    for place in (1, 2):
        cold = project(fit_population(with_year(data, deaths[place]), "apc"), LAST)
        assert mu[place] == pytest.approx(cold.mu[:, 30:], rel=1e-4)


def test_rates_that_cannot_be_closed_fail_alone():
    ages = np.arange(70, 96)
    mu = np.exp(-10 + 0.09 * ages)[:, None] * np.ones((5, 1, 2))
    mu[3] = mu[3, ::-1]
    assert np.isnan(closed_or_failed(Kannisto(), mu, ages, None)).any(axis=(1, 2)).tolist() == [0, 0, 0, 1, 0]


def test_next_years_deaths_hold_process_parameter_and_poisson_error(nation):
    fit = fit_population(nation())
    k, b = fit.surface.period[0], fit.surface.loadings[0, 0]
    spread = b**2 * np.diff(k).var(ddof=1) * (1 + 1 / 29)
    mean = 20_000 * fit.mu[0, -1] * np.exp(b * np.diff(k).mean() + spread / 2)
    deaths = NextYear(project(fit, 2021)).draw_deaths(40_000, np.random.default_rng(1))[:, 0]
    assert deaths.mean() == pytest.approx(mean, rel=1e-3)
    assert deaths.var() == pytest.approx(mean + mean**2 * np.expm1(spread), rel=0.02)


def test_run_off_risk_matches_the_delta_method(nation):
    projection = project(fit_population(nation()), LAST)
    surface, closing = projection.fit.surface, Flat(final_age=110)

    def annuity(shift):
        mu = projection.mu * np.exp(surface.loadings * np.append(np.zeros(30), shift))
        return closing.close(replace(projection.table(), mu=mu)).annuity(70, 2020, interest=0.02)

    steps = np.triu(np.ones((66, 66)))
    slopes = np.array([(annuity(1e-3 * step) - annuity(0 * step)) / 1e-3 for step in steps[:41]])
    variance = np.diff(surface.period[0]).var(ddof=1) * ((slopes**2).sum() + slopes.sum() ** 2 / 29)
    risk = TrendRisk(projection, interest=0.02, ages=[70], closures=[closing], horizon="run_off")
    assert risk.subjects[0].best_estimate == pytest.approx(annuity(np.zeros(66)), rel=1e-12)
    assert risk.values(5000).var() == pytest.approx(variance, rel=0.06)


@pytest.mark.parametrize("horizon", ["one_year", "run_off"])
def test_a_portfolio_of_specimens_is_worth_their_sum_in_every_run(nation, horizon):
    projections = [project(fit_population(nation(sex)), LAST) for sex in ("male", "female")]
    closing = Flat(final_age=110)
    tables = {(each.fit.experience.sex, None): closing.close(each.table()) for each in projections}
    policies = pl.DataFrame({"sex": ["male", "female"], "age": [65, 80], "amount": [2.0, 3.0]})
    portfolio = Revaluation.of(Book(policies, tables, time=2020.0, interest=0.02))
    settings = {"interest": 0.02, "closures": [closing] * 2, "horizon": horizon, "portfolio": portfolio}
    monthly = {"ages": [65, 80], "annuity": {"timing": "advance", "frequency": 12}}
    values = TrendRisk(projections, **settings, **monthly).values(600)
    assert values[:, 4] == pytest.approx(2 * values[:, 0] + 3 * values[:, 3], rel=1e-6)


@pytest.mark.parametrize(
    ("horizon", "given", "men", "women"),
    [
        ("run_off", 0.0, {}, {}),
        ("run_off", 0.7, {}, {}),
        ("run_off", 0.7, {"bootstrap": 20}, {"bootstrap": 19}),  # As if a refit had failed.
        ("run_off", 0.7, {"method": "arima", "order": (1, 1, 0)}, {}),
        ("one_year", 0.7, {"method": "arima", "order": (1, 1, 0)}, {"method": "arima", "order": (0, 1, 1)}),
    ],
)
def test_the_sexes_move_together_as_asked(nation, horizon, given, men, women):
    projections = [
        project(fit_population(nation(sex, lives=1e6)), 2060, **settings)
        for sex, settings in (("male", men), ("female", women))
    ]
    risk = TrendRisk(
        projections, interest=0.02, ages=[80], closures="flat", horizon=horizon, sex_correlation=given
    )
    assert np.corrcoef(risk.values(600).T)[0, 1] == pytest.approx(given, abs=0.1)


def test_a_simulation_states_what_narrows_or_widens_it(nation):
    fit = fit_population(nation(), weights=cell_weights(nation(), years={2018: 0, 2019: 0.5}))
    facts = TrendRisk(project(fit, LAST, errors="parameter"), interest=0.02, ages=[70]).facts
    assert (facts["errors"], facts["down_weighted"]) == ("parameter", 2)


def test_the_sexes_correlation_is_estimated_from_their_rates(nation, tables):
    projections = [project(fit_population(nation(sex, lives=1e7)), LAST) for sex in ("male", "female")]
    policies = pl.DataFrame({"sex": ["male"], "age": 70, "amount": 1.0, "spouse_share": 0.5})
    portfolio = Revaluation.of(Book(policies, tables, time=2020.5, interest=0.02))
    indices = np.corrcoef([np.diff(each.fit.surface.period[0]) for each in projections])[0, 1]
    risk = TrendRisk(projections, interest=0.02, closures="flat", portfolio=portfolio)
    assert risk.facts["sex_correlation"] == pytest.approx(indices, abs=0.03)
    assert (risk.facts["fitted_to"], risk.facts["valued_in"]) == (2019, 2020)
    groups = {sex: nation(sex) for sex in ("male", "female")}
    joint = [
        fit_population(groups[sex], "stratified_lee_carter", strata=groups | {sex: None}) for sex in groups
    ]
    assert correlation_of_changes(*joint) == 1
    with pytest.raises(InputError, match="Fit the population for both sexes"):
        TrendRisk(projections[0], interest=0.02, portfolio=portfolio)


@pytest.mark.parametrize(
    ("last_year", "settings", "age", "cause"),
    [
        (LAST, {}, 55, "specimen age 55"),
        (2040, {}, 70, "on to 2069"),
        (LAST, {"method": Constant()}, 70, "no measure"),
    ],
)
def test_what_has_no_trend_risk_is_refused(nation, last_year, settings, age, cause):
    with pytest.raises(InputError, match=cause):
        TrendRisk(project(fit_population(nation()), last_year, **settings), interest=0.01, ages=[age])
