import json

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import expit

from graduant.actuarial.errors import FitError, InputError
from graduant.actuarial.experience import Experience
from graduant.actuarial.graduation.adherence import graduation_tests
from graduant.actuarial.graduation.graduate import graduate
from graduant.actuarial.graduation.local import average_weights
from graduant.actuarial.graduation.splines import spline_axis, whittaker

AGES, YEARS = np.arange(50, 91), np.arange(2000, 2012)


def counts(mu, ages=AGES, exposure=5000.0, seed=None):
    """Deaths at their expectation, or drawn around it."""
    mu = np.asarray(mu).reshape(len(ages), -1)
    exposure = np.full(mu.shape, exposure)
    deaths = exposure * mu if seed is None else np.random.default_rng(seed).poisson(exposure * mu)
    return Experience(ages, YEARS[: mu.shape[1]], deaths, exposure)


WAVY = np.exp(-10 + 0.095 * AGES + 0.15 * np.sin(AGES / 4))
CURVE = counts(WAVY, seed=1)
SURFACE = counts(WAVY[:, None] * np.exp(-0.02 * np.arange(12) + 0.05 * np.sin(np.arange(12) / 2)), seed=2)


def terms(fit):
    return fit.coefficients["estimate"].to_numpy()


def differences(size, order=2):
    return np.diff(np.eye(size), order, axis=0)


def dense_fit(design, penalty, data):
    """Penalised Poisson regression with the whole design matrix: log mu, its covariance root, and the measures."""
    deaths, exposure = data.deaths.ravel(), data.exposure.ravel()
    eta = np.log((deaths + 1) / exposure)
    for _ in range(12):
        weights = exposure * np.exp(eta)
        normal = design.T @ (design * weights[:, None])
        theta = np.linalg.solve(normal + penalty, design.T @ (weights * eta + deaths - weights))
        eta = design @ theta
    inverse = np.linalg.inv(normal + penalty)
    deviance = 2 * (deaths * np.log(deaths / weights) - deaths + weights).sum()
    roots = np.linalg.eigvalsh(penalty)
    reml = (
        deviance
        + theta @ penalty @ theta
        - np.linalg.slogdet(inverse)[1]
        - np.log(roots[2:].clip(1e-300)).sum()
    )
    dimension = np.trace(inverse @ normal)
    scores = {
        "aic": deviance + 2 * dimension,
        "bic": deviance + np.log(len(deaths)) * dimension,
        "reml": reml,
    }
    return eta, np.sqrt(((design @ inverse) * design).sum(axis=1)), dimension, scores


@pytest.fixture(scope="module")
def uk(shared, registry):
    known = json.loads((shared / "reference/population.json").read_bytes())
    return registry("GBR_NP", "male"), known["GBR_NP male, ages 50-90, 1961-2013"]


def test_psplines_agree_with_mortalitysmooth(uk):
    data, known = uk
    fit = graduate(data.subset((50, 90), (1961, 2013)), "pspline", intervals=(8, 10), lambdas=(2000, 4000))
    wanted = [known["pspline_2d"][key] for key in ("deviance", "effective_dimension", "log_mu_age_70_1990")]
    assert [fit.deviance, fit.parameters, np.log(fit.mu[20, 29])] == pytest.approx(wanted, rel=1e-6)
    fit = graduate(data.subset((70, 70), (1961, 2013)), "pspline", intervals=17, lambdas=10_000)
    wanted = [known["pspline_1d_age_70"][key] for key in ("deviance", "effective_dimension", "log_mu_2013")]
    assert [fit.deviance, fit.parameters, np.log(fit.mu[0, -1])] == pytest.approx(wanted, rel=1e-6)


def test_gompertz_agrees_with_r(uk):
    data, known = uk[0].subset((40, 90), (2000, 2000)), uk[1]["gompertz_ages_40_90_year_2000"]
    assert terms(graduate(data, "gompertz", estimator="least_squares")) == pytest.approx(
        known["least_squares"], rel=1e-6
    )
    fit = graduate(data, "gompertz", dispersion="pearson")
    assert [*terms(fit), fit.dispersion] == pytest.approx(
        [*known["poisson"], known["pearson_dispersion"]], rel=1e-6
    )


def test_heligman_pollard_follows_a_real_year(uk):
    data = uk[0].subset((0, 90), (1990, 1990))
    fit = graduate(data, "heligman_pollard")
    assert np.abs(np.log(fit.mu / data.rates)).mean() < 0.1
    assert 17 < terms(fit)[5] < 30


@pytest.mark.parametrize(
    ("estimator", "dispersion"),
    [
        ("poisson", "pearson"),
        ("poisson", "deviance"),
        ("binomial", "none"),
        ("weighted_least_squares", "none"),
    ],
)
def test_polynomials_agree_with_statsmodels(estimator, dispersion):
    import statsmodels.api as sm

    deaths, exposure, design = CURVE.deaths[:, 0], CURVE.exposure[:, 0], np.vander(AGES, 3, increasing=True)
    if estimator == "poisson":
        model = sm.GLM(deaths, design, sm.families.Poisson(), exposure=exposure)
        theirs = model.fit(scale={"pearson": "X2", "deviance": "dev"}[dispersion], tol=1e-12)
    elif estimator == "binomial":
        theirs = sm.GLM(
            np.column_stack([deaths, exposure - deaths / 2]), design, sm.families.Binomial()
        ).fit()
    else:
        theirs = sm.WLS(np.log(deaths / exposure), design, deaths).fit()
    ours = graduate(CURVE, "polynomial", estimator=estimator, dispersion=dispersion)
    assert terms(ours) == pytest.approx(theirs.params, rel=1e-6)
    assert ours.coefficients["standard_error"].to_numpy() == pytest.approx(theirs.bse, rel=1e-5)
    if estimator == "binomial":
        assert (ours.deviance, ours.log_likelihood) == pytest.approx((theirs.deviance, theirs.llf))


G = np.exp(-10 + 0.1 * AGES)
GM = 0.002 - 1e-5 * AGES + np.exp(-11 + 0.12 * AGES - 1e-4 * AGES**2)


@pytest.mark.parametrize("estimator", ["poisson", "least_squares", "weighted_least_squares"])
@pytest.mark.parametrize(
    ("law", "options", "mu", "true"),
    [
        ("constant", {}, np.full(41, 0.02), [np.log(0.02)]),
        ("makeham", {}, np.exp(-6) + G, [-10, 0.1, -6]),
        ("perks", {}, expit(np.log(G)), [-10, 0.1]),
        ("beard", {}, G / (1 + np.exp(0.5) * G), [-10, 0.1, 0.5]),
        ("makeham_perks", {}, (np.exp(-6) + G) / (1 + G), [-10, 0.1, -6]),
        ("makeham_beard", {}, (np.exp(-6) + G) / (1 + np.exp(0.5) * G), [-10, 0.1, -6, 0.5]),
        ("gm", {"r": 2, "s": 3}, GM, [0.002, -1e-5, -11, 0.12, -1e-4]),
        ("lgm", {"r": 1}, (0.003 + G) / (1.003 + G), [0.003, -10, 0.1]),
    ],
)
def test_laws_recover_their_parameters(law, options, mu, true, estimator):
    assert terms(graduate(counts(mu), law, estimator=estimator, **options)) == pytest.approx(true, rel=1e-5)


def test_heligman_pollard_recovers_its_parameters():
    x, true = np.arange(91), [0.0006, 0.01, 0.1, 0.0008, 9, 21, 4e-5, 1.1]
    a, b, c, d, e, f, g, h = true
    odds = a ** ((x + b) ** c) + d * np.exp(-e * np.log(np.maximum(x, 1e-9) / f) ** 2) + g * h**x
    assert terms(graduate(counts(np.log1p(odds), x, 1e5), "heligman_pollard")) == pytest.approx(
        true, rel=1e-5
    )


@pytest.mark.parametrize("order", [1, 2, 4])
def test_classical_whittaker_is_its_matrix_formula(order):
    y, w, d = np.log(CURVE.rates[:, 0]), CURVE.deaths[:, 0], differences(41, order)
    wanted = np.linalg.solve(np.diag(w) + 50 * d.T @ d, w * y)
    assert whittaker(y, 50, order, w) == pytest.approx(wanted)
    fit = graduate(CURVE, "whittaker", estimator="weighted_least_squares", order=order, lambdas=50)
    assert np.log(fit.mu[:, 0]) == pytest.approx(wanted)


@pytest.mark.parametrize("model", ["pspline", "whittaker", "bspline"])
def test_surfaces_agree_with_the_full_kronecker_design(model):
    data = SURFACE.subset((50, 74))
    down, across = (
        np.eye(len(x)) if model == "whittaker" else spline_axis(x, n).basis
        for x, n in ((data.ages, 5), (YEARS, 3))
    )
    m, n = down.shape[1], across.shape[1]
    by_age, by_year = np.kron(differences(m, 3), np.eye(n)), np.kron(np.eye(m), differences(n))
    penalty = (30 * by_age.T @ by_age + 700 * by_year.T @ by_year) * (model != "bspline")
    options = {} if model == "whittaker" else {"intervals": (5, 3)}
    options |= {} if model == "bspline" else {"order": (3, 2), "lambdas": (30, 700)}
    fit, (eta, errors, dimension, _) = (
        graduate(data, model, **options),
        dense_fit(np.kron(down, across), penalty, data),
    )
    assert np.log(fit.mu).ravel() == pytest.approx(eta)
    assert fit.log_mu_se.ravel() == pytest.approx(errors)
    assert fit.parameters == pytest.approx(dimension)
    assert fit.draw(np.random.default_rng(0), 4000).std(axis=0) == pytest.approx(fit.log_mu_se, rel=0.06)


@pytest.mark.parametrize("criterion", ["aic", "bic", "reml"])
def test_the_smoothing_chosen_minimises_its_criterion(criterion):
    basis, d = spline_axis(AGES, 12).basis, differences(15)
    best = minimize_scalar(lambda p: dense_fit(basis, 10**p * d.T @ d, CURVE)[3][criterion], bounds=(0, 4))
    fit = graduate(CURVE, "pspline", intervals=12, criterion=criterion)
    assert np.log10(fit.lambdas[0]) == pytest.approx(best.x, abs=0.02)


def test_smoothing_reaches_a_dimension_and_allows_for_dispersion():
    assert graduate(SURFACE, "pspline", calendar="smooth", dimension=14).parameters == pytest.approx(14)
    # Counting every life nine times adds no information, which only the dispersion can tell.
    copied = Experience(AGES, YEARS[:1], 9 * CURVE.deaths, 9 * CURVE.exposure)
    once, nine = (graduate(data, "whittaker", dispersion="pearson") for data in (CURVE, copied))
    assert nine.dispersion == pytest.approx(9 * once.dispersion, rel=0.02)
    assert nine.log_mu_se == pytest.approx(once.log_mu_se, rel=0.02)
    assert graduate(copied, "whittaker").parameters > 2 * nine.parameters


def test_a_penalty_projects_a_plane_as_a_plane():
    def plane(years):
        return -10 + 0.1 * AGES[:, None] - 0.02 * np.arange(years)

    fit = graduate(counts(np.exp(plane(12))), "pspline", lambdas=(10, 10), last_year=2030)
    assert np.log(fit.mu) == pytest.approx(plane(31))
    assert np.all(np.diff(fit.log_mu_se[:, 12:]) > 0)


def test_moving_averages_have_their_published_weights():
    spencer = np.array([-3, -6, -5, 3, 21, 46, 67, 74, 67, 46, 21, 3, -5, -6, -3]) / 320
    assert average_weights("spencer_15") == pytest.approx(spencer)
    assert average_weights("spencer_21")[:11] * 350 == pytest.approx(
        [-1, -3, -5, -5, -2, 6, 18, 33, 47, 57, 60]
    )
    assert average_weights("henderson", 5) * 286 == pytest.approx([-21, 84, 160, 84, -21])
    fit, q = graduate(CURVE, "moving_average", formula="spencer_15"), -np.expm1(-CURVE.rates[:, 0])
    assert fit.table().q[7:-7, 0] == pytest.approx(np.convolve(q, spencer, "valid"))


def test_van_broekhoven_is_a_savitzky_golay_filter():
    from scipy.signal import savgol_filter

    wanted = savgol_filter(np.log(CURVE.rates[:, 0]), 11, 2, mode="interp")
    assert np.log(graduate(CURVE, "van_broekhoven").mu[:, 0]) == pytest.approx(wanted)


def test_the_tests_of_fit_pass_a_true_model_and_fail_a_wrong_one():
    data = counts(np.tile(G[:, None], 12), seed=5)
    true = graduation_tests(graduate(data, "gompertz", calendar="separate"))
    assert true.height == 60 and (~true["passed"]).sum() <= 6
    assert set(true.filter(test="chi-squared")["degrees"]) == {41 - 2}
    straight = graduate(CURVE, "gompertz")
    wrong = {row["test"]: row for row in graduation_tests(straight).to_dicts()}
    assert wrong["chi-squared"]["statistic"] == pytest.approx(straight.deviance)
    assert not any(wrong[test]["passed"] for test in ("chi-squared", "runs", "lag-1 autocorrelation"))


def test_cells_without_deaths_are_fitted_as_they_are_or_counted():
    thin = counts(G, exposure=20.0, seed=4)
    empty = int((thin.deaths == 0).sum())
    assert empty > 5
    assert graduate(thin, "pspline").expected.sum() == pytest.approx(thin.deaths.sum())
    assert (
        graduate(thin, "gompertz", estimator="least_squares")
        .notes[0]
        .startswith(f"{empty} cells without deaths")
    )


@pytest.mark.parametrize(
    ("data", "model", "options", "error", "message"),
    [
        (counts(G - 0.002), "makeham", {}, FitError, "term makeham of makeham is at its boundary"),
        (counts(G * (AGES == 60)), "pspline", {}, FitError, "Too few deaths"),
        (counts(G * (AGES > 70)), "bspline", {}, FitError, "too few|did not converge"),
        (counts(10 * G), "gompertz", {"estimator": "binomial"}, FitError, "exceed the initial exposure"),
        (CURVE, "heligman_pollard", {}, InputError, "childhood"),
        (CURVE, "gompertz", {"lambdas": 3}, InputError, "does not take lambdas"),
        (CURVE, "pspline", {"dimension": 30}, InputError, "out of reach"),
        (counts(G[::5], AGES[::5]), "pspline", {}, InputError, "single years of age"),
    ],
)
def test_a_graduation_that_cannot_be_trusted_is_refused(data, model, options, error, message):
    with pytest.raises(error, match=message):
        graduate(data, model, **options)
