import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logit

from graduant.actuarial.errors import FitError, InputError
from graduant.actuarial.experience import Experience
from graduant.actuarial.finishing.closures import CLOSURES, close, closure
from graduant.actuarial.table import MortalityTable

AGES, ALL = np.arange(50, 101), np.arange(50, 120)
NEEDS = {"modified_gompertz_makeham": {"deceleration": 0.02}}


def table(mu, sex="male", years=None):
    return MortalityTable(AGES[: len(mu)], years, mu, sex)


def noisy(*shape, seed=0):
    return np.exp(-10.6 + 0.1 * AGES[:, None] + np.random.default_rng(seed).normal(0, 0.03, shape))


def poisson_slope(x, deaths, exposure):
    def misfit(p):
        mu = expit(p[0] + p[1] * x)
        return (exposure * mu - deaths * np.log(mu)).sum()

    return minimize(misfit, [-1, 0.1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}).x[1]


@pytest.mark.parametrize(
    ("method", "truth"),
    [
        ("kannisto", expit(-11 + 0.11 * ALL)),
        ("denuit_goderniaux", -np.log1p(-np.exp(-0.0011 * (130 - ALL) ** 2))),
        ("gompertz_makeham", 0.004 + np.exp(-11 + 0.105 * ALL)),
        (
            "modified_gompertz_makeham",
            0.004 + np.exp(-11 + 0.105 * np.minimum(ALL, 85 + np.log1p(0.02 * np.abs(ALL - 85)) / 0.02)),
        ),
    ],
)
def test_a_closure_continues_its_own_law(method, truth):
    closed = close(table(truth[: len(AGES)]), method, **NEEDS.get(method, {}))
    assert closed.mu[: len(ALL), 0] == pytest.approx(truth, rel=1e-8)


@pytest.mark.parametrize("method", CLOSURES)
def test_a_batch_closes_like_each_table_alone(method):
    mu, years = noisy(4, 51, 3), np.arange(2000, 2003)
    way = closure(method, **NEEDS.get(method, {}))
    batch, alone, kept = way.apply(mu, AGES, years), way.close(table(mu[2], years=years)), way.join(AGES) - 49
    assert batch[2] == pytest.approx(alone.mu, rel=1e-8)
    assert np.array_equal(alone.mu[:kept], mu[2, :kept])
    assert alone.ages[-1] == way.final_age
    assert np.all(alone.q[-1] == 1) and np.all(alone.q[:-1] < 1)
    assert np.all(np.diff(alone.q[kept:], axis=0) >= 0)
    assert way.close(alone).mu[:kept] == pytest.approx(alone.mu[:kept])


def test_a_years_closed_rates_are_the_same_bits_whichever_year_the_table_starts_in():
    mu, years = noisy(51, 40), np.arange(2000, 2040)
    whole = close(table(mu, years=years)).mu
    for first in range(1, 40):
        assert np.array_equal(close(table(mu[:, first:], years=years[first:])).mu, whole[:, first:])


def test_kannistos_slope_from_rates_is_the_poisson_estimate_on_their_own_survivors():
    mu = noisy(51, 1)[:, 0]
    x, rates = np.arange(-8, 8), mu[30:46]
    lived = np.exp(rates - rates.cumsum()) * -np.expm1(-rates) / rates
    slope = np.diff(logit(close(table(mu)).mu[45:-1, 0]))
    assert slope == pytest.approx(poisson_slope(x, lived * rates, lived), rel=1e-6)


def test_flat_holds_the_last_hazard():
    mu = noisy(51, 1)
    assert np.all(close(table(mu), "flat").mu[50:-1] == mu[50])
    assert np.all(close(table(mu), "flat", join_age=90, final_age=95).mu[40:-1] == mu[40])


@pytest.mark.parametrize(("sex", "target"), [("male", 1.0), ("female", 0.8)])
def test_coale_kisker_is_quadratic_through_its_target(sex, target):
    log_mu = np.log(close(table(np.exp(-10.5 + 0.1 * AGES), sex), "coale_kisker").mu[34:61, 0])
    assert (log_mu[0], log_mu[1] - log_mu[0], log_mu[-1]) == pytest.approx((-2.1, 0.1, np.log(target)))
    assert np.diff(log_mu, 3) == pytest.approx(0, abs=1e-12)


def test_blending_ends_on_the_curve():
    rates = table(noisy(51, 1))
    plain, blended = (close(rates, "denuit_goderniaux", blend=n).q[:, 0] for n in (0, 5))
    theta = np.log(plain[36]) / 44**2
    assert blended[35] == pytest.approx(np.exp(theta * 45**2))
    assert np.log(blended[31]) == pytest.approx(0.8 * np.log(plain[31]) + 0.2 * theta * 49**2)
    assert np.array_equal(np.delete(blended, np.s_[31:36]), np.delete(plain, np.s_[31:36]))


def test_kannistos_slope_is_the_poisson_estimate_from_observed_deaths():
    x, exposure = np.arange(80, 96), np.linspace(9000, 400, 16)
    deaths = np.random.default_rng(3).poisson(exposure * expit(-11 + 0.11 * x))
    rates = table(noisy(51, 2), years=np.array([2000, 2001]))
    closed = close(
        rates, slope="constant", observed=Experience(x, np.array([2000]), deaths, exposure), join_age=90
    )
    assert np.diff(logit(closed.mu[40:-1]), axis=0) == pytest.approx(
        poisson_slope(x - 88, deaths, exposure), rel=1e-6
    )


@pytest.mark.parametrize(("half_time", "elapsed"), [(None, 3), (2, 2 / 3 + 2 / 4 + 2 / 5)])
def test_kannistos_slope_is_projected_and_damped(half_time, elapsed):
    x, past = np.arange(80, 96), np.arange(2000, 2010)
    slopes = np.where(past == 2005, 0.3, 0.1 + 0.002 * (past - 2000))
    exposure = np.full((16, 10), 1000.0)
    observed = Experience(x, past, exposure * expit(-1.5 + slopes * (x[:, None] - 88)), exposure)
    options = {
        "slope": "projected",
        "half_time": half_time,
        "observed": observed,
        "year_weights": 1.0 * (past != 2005),
    }
    closed = close(table(noisy(51, 13), years=np.arange(2000, 2013)), **options)
    found = logit(closed.mu[60]) - logit(closed.mu[59])
    assert (found[3], found[12]) == pytest.approx((0.106, 0.118 + 0.002 * elapsed))


def test_the_usual_ages_move_down_with_a_short_table():
    truth = expit(-11 + 0.11 * ALL)
    assert close(table(truth[:26])).mu[:-1, 0] == pytest.approx(truth)


@pytest.mark.parametrize(
    ("mu", "options", "error", "message"),
    [
        (np.linspace(0.5, 0.1, 51), {}, FitError, "does not rise"),
        (np.exp(-9 + 0.1 * AGES), {}, FitError, "younger age|does not fit"),
        (noisy(51, 1), {"join_age": 105}, InputError, "cover ages 50-100"),
        (noisy(51, 1), {"fit_ages": (90, 105)}, InputError, "cover 50-100"),
        (noisy(51, 1), {"method": "flat", "fit_ages": (80, 90)}, InputError, "does not take fit_ages"),
        (noisy(51, 1), {"method": "coale_kisker", "target_hazard": 0.05}, InputError, "must lie above"),
        (noisy(51, 1), {"method": "denuit_goderniaux", "final_age": 135}, InputError, "omega"),
    ],
)
def test_a_closure_that_cannot_be_trusted_is_refused(mu, options, error, message):
    with pytest.raises(error, match=message):
        close(table(mu), **options)


def test_kannisto_by_least_squares_is_each_years_line_and_is_not_anchored():
    mu = noisy(51, 3)[:41]
    closed = close(table(mu, years=[2020, 2021, 2022]), estimator="least_squares", fit_ages=(80, 90))
    slopes, levels = np.polyfit(np.arange(80, 91), logit(mu[30:]), 1)
    assert closed.mu[41:-1] == pytest.approx(expit(levels + slopes * np.arange(91, 120)[:, None]))
    assert np.array_equal(closed.mu[:41], mu)
