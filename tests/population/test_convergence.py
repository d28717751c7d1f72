"""Convergence to a long-term rate, the penalised APCI, and the wandering drift."""

import xml.etree.ElementTree as ElementTree

import numpy as np
import pytest
from scipy.linalg import null_space, toeplitz

from graduant.actuarial.errors import InputError
from graduant.actuarial.population.models import fit_population
from graduant.actuarial.population.weights import cell_weights
from graduant.actuarial.projection.assumptions import Assumptions
from graduant.actuarial.projection.backtest import backtest
from graduant.actuarial.projection.convergence import CmiStyle, Convergence
from graduant.actuarial.projection.forecast import project
from graduant.actuarial.projection.wandering import Wander
from graduant.actuarial.solvency.trend import TrendRisk


def improvements(projection):
    q = -np.expm1(-projection.mu)
    return dict(zip(projection.years[1:], (1 - q[:, 1:] / q[:, :-1]).T, strict=True))


def test_scale_mp_is_rebuilt_from_its_year_2016(shared):
    axes = ElementTree.parse(shared / "data/tables/t3610.xml").findall(".//Values/Axis")
    published = {
        int(axis.attrib["t"]): {int(y.attrib["t"]): float(y.text) for y in axis.iter("Y")} for axis in axes
    }
    ages = np.array(sorted(published))
    rule = Convergence(rate={62: 0.0135, 80: 0.011, 95: 0.004, 115: 0})
    rebuilt = rule.after(ages, np.array([published[age][2016] for age in ages]), np.arange(1, 61))
    own = np.array([[published[age][min(year, 2036)] for year in range(2017, 2077)] for age in ages])
    assert np.abs(rebuilt - own)[(ages >= 45) & (ages <= 95)].max() < 1e-4


def test_a_model_converges_from_its_own_pace_to_the_long_term_rate(lee_carter):
    own = improvements(project(lee_carter, 2070))
    converged = improvements(project(lee_carter, 2070, converge=Convergence(rate={60: 0.01, 84: 0.004})))
    long_term = np.linspace(0.01, 0.004, 25)
    assert all(converged[year] == pytest.approx(own[year]) for year in (2000, 2021, 2022))
    assert all(converged[year] == pytest.approx(long_term) for year in (2042, 2070))
    # Ten years on, age 74 has converged by period. Its cohort is halfway from age 64's pace to the rate of age 84.
    assert converged[2032][14] == pytest.approx(long_term[14] / 2 + (own[2022][4] + 0.004) / 4)


@pytest.mark.parametrize("last_year", [2021, 2050])
def test_convergence_from_the_last_fitted_year_starts_at_the_drift_and_not_at_its_chance(
    lee_carter, last_year
):
    own = improvements(project(lee_carter, 2022))
    rule = Convergence(rate=0.01, from_year=2020)
    converged = improvements(project(lee_carter, last_year, converge=rule))
    assert converged[2021] == pytest.approx(
        rule.after(lee_carter.surface.ages, own[2022], np.array([1]))[:, 0]
    )
    with pytest.raises(InputError, match="2020 or later"):
        project(lee_carter, last_year, converge=Convergence(rate=0.01, from_year=2019)).table()


def test_a_converged_projection_keeps_its_models_errors(lee_carter):
    plain, converged = project(lee_carter, 2050), project(lee_carter, 2050, converge=Convergence(rate=0))
    assert converged.simulate(5) / converged.mu == pytest.approx(plain.simulate(5) / plain.mu)


def test_the_penalised_apci_is_the_constrained_minimum(truth):
    """Against plain penalised IRLS on the dense design, with a year left out."""
    experience = truth.drawn().subset((60, 71), (2001, 2020))
    weights = cell_weights(experience, years={2020: 0})
    powers = {"alpha": 4, "beta": 6, "kappa": 4, "gamma": 5}
    fit = fit_population(experience, "penalised_apci", weights=weights, smoothing=powers)
    age, year = np.indices((12, 20)).reshape(2, -1)
    by_age = np.eye(12)[age]
    design = np.hstack(
        [by_age, by_age * (year - 9.5)[:, None], np.eye(20)[year], np.eye(31)[year - age + 11]]
    )
    penalty, constraints = np.zeros((75, 75)), np.zeros((5, 75))
    for start, size, order, power in zip(
        (0, 12, 24, 44), (12, 12, 20, 31), (3, 3, 2, 3), powers.values(), strict=True
    ):
        differences = np.diff(np.eye(size), order, axis=0)
        penalty[start : start + size, start : start + size] = 10.0**power * differences.T @ differences
    constraints[:2, 24:43], constraints[2:, 44:74] = (
        np.vander(np.arange(19), 2).T,
        np.vander(np.arange(30), 3).T,
    )
    free = null_space(constraints)
    design, penalty = design @ free, free.T @ penalty @ free
    log_mu = np.log(experience.rates).ravel()
    for _ in range(10):
        expected = experience.exposure.ravel() * np.exp(log_mu)
        working = log_mu + experience.deaths.ravel() / expected - 1
        weighted = design.T * (weights.ravel() * expected)
        log_mu = design @ np.linalg.solve(weighted @ design + penalty, weighted @ working)
    assert np.log(fit.mu).ravel() == pytest.approx(log_mu, abs=1e-7)


@pytest.fixture(scope="module")
def smooth(truth):
    born = truth.years - truth.ages[:, None]
    log_mu = truth.log_mu - 0.1 * np.tanh((born - 1945) / 8)
    return fit_population(truth.drawn(log_mu), "penalised_apci")


def test_the_cmi_style_starts_from_the_fitted_improvements_and_ends_in_the_tapered_rate(smooth):
    by_period, by_cohort = smooth.surface.improvements(2020)
    assert by_period + by_cohort == pytest.approx(np.log(smooth.mu[:, -2] / smooth.mu[:, -1]))
    rule = CmiStyle(rate=0.015, taper=(80, 90), period_years=10, cohort_years={60: 20, 70: 10})
    falls = -np.diff(np.log(project(smooth, 2070, method=rule).mu))[:, 39:]
    assert falls[:, -1] == pytest.approx([0.015] * 21 + [0.0135, 0.012, 0.0105, 0.009])
    # After five years the period part at 75 is halfway, and so is the cohort that was 70.
    assert falls[15, 4] == pytest.approx((by_period[15] + 0.015) / 2 + by_cohort[10] / 2)


def test_the_cmi_style_takes_its_capital_from_the_plain_apci(smooth):
    styled = project(smooth, 2080, method=CmiStyle(rate=0.015))
    plain = project(fit_population(smooth.experience, "apci"), 2080)
    risks = [TrendRisk(each, interest=0.01, ages=[70]) for each in (styled, plain)]
    moves = [risk.block(0, 50)[:, 0] / risk.subjects[0].best_estimate - 1 for risk in risks]
    assert moves[0].std() > 0.002
    assert moves[0] == pytest.approx(moves[1], abs=0.15 * np.abs(moves[1]).max())


def test_the_cmi_style_needs_its_own_model(lee_carter):
    with pytest.raises(InputError, match="penalised_apci"):
        project(lee_carter, 2050, method=CmiStyle(rate=0.01)).table()


@pytest.mark.parametrize("wander", [Wander(), Wander(0.8, 1.5, 2)])
def test_the_wandering_drift_is_the_best_linear_forecast_of_its_parts(lee_carter, wander):
    changes = np.diff(lee_carter.surface.period[0])
    known, lags = len(changes), np.arange(len(changes) + 15)
    covariance = np.eye(len(lags)) + wander.size**2 * toeplitz(wander.persistence**lags)
    covariance += wander.noise * toeplitz(np.r_[2, -1, np.zeros(len(lags) - 2)])
    precision = np.linalg.inv(covariance[:known, :known])
    drift = precision.sum(axis=0) @ changes / precision.sum()
    variance = (changes - drift) @ precision @ (changes - drift) / (known - 1)
    gain = covariance[known:, :known] @ precision
    unlearnt = 1 - gain.sum(axis=1)
    errors = covariance[known:, known:] - gain @ covariance[:known, known:]
    errors += np.outer(unlearnt, unlearnt) / precision.sum()

    period = project(lee_carter, 2035, method="wandering_drift", wander=wander).period
    assert np.diff(period.central[0])[known:] == pytest.approx(drift + gain @ (changes - drift))
    last = period.simulate(20_000, np.random.default_rng(0))[:, 0, -1]
    assert last.var() == pytest.approx(variance * errors.sum(), rel=0.03)


def test_one_year_refits_of_a_wandering_drift_equal_fits_from_nothing(lee_carter):
    next_year = (
        TrendRisk(project(lee_carter, 2080, method="wandering_drift"), interest=0, ages=[70])
        .futures[0]
        .next_year
    )
    deaths = next_year.draw_deaths(3, np.random.default_rng(0))
    batched = np.concatenate(list(next_year.hazards(deaths, 30)))
    assert batched == pytest.approx(
        np.array([next_year.refitted(each).mu[:, 40:70] for each in deaths]), rel=1e-3
    )


def test_the_wandering_drift_covers_held_out_countries_better_than_the_random_walk(hmd):
    def measured(method):
        tests = [
            backtest(
                hmd(country, sex, (50, 90), (1960, 2018)),
                origins=[1990, 1999, 2008],
                assumptions=Assumptions(method=method),
            )
            for country in ("BEL", "CZE", "ISL")
            for sex in ("male", "female")
        ]
        return np.mean(
            [test.scores.select("expectancy_covered", "expectancy_score").mean().row(0) for test in tests],
            axis=0,
        )

    (held, score), (walk_held, walk_score) = measured("wandering_drift"), measured("random_walk")
    assert held >= 0.8 and held > walk_held and score < walk_score
