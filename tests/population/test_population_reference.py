"""National data against figures computed elsewhere."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from graduant.actuarial.errors import FitError
from graduant.actuarial.finishing.closures import close
from graduant.actuarial.population.models import fit_population
from graduant.actuarial.projection.forecast import project
from graduant.actuarial.projection.time_series import fit_arima

UK, ICELAND = "GBR_NP male, ages 50-90, 1961-2013", "ISL female, ages 30-95, 1980-2019"
MODELS = {
    "lee_carter": {"model": "lee_carter"},
    "cbd_log": {"model": "cbd"},
    "cbd_logit": {"model": "cbd", "link": "logit"},
    **{name: {"model": name, "clip_cohorts": 3} for name in ("apc", "m6", "m7", "renshaw_haberman")},
}


@pytest.fixture(scope="module")
def uk(hmd):
    return hmd("GBR_NP", "male", (50, 90), (1961, 2013))


@pytest.mark.parametrize("name", MODELS)
def test_uk_fits_agree_with_stmomo(uk, reference, name):
    fit, known = fit_population(uk, **MODELS[name]), reference[UK][name]
    assert fit.converged
    assert fit.deviance == pytest.approx(known["deviance"], rel=1e-6)
    assert fit.parameters == known["parameters"]
    assert (fit.expected / fit.exposure)[70 - 50, 1986 - 1961] == pytest.approx(
        known["fitted_age_70"]["1986"], rel=1e-6
    )


def test_lee_carter_parameters_and_their_time_series(uk, reference, effect):
    fit, known = fit_population(uk), reference[UK]["lee_carter"]
    k, series = effect(fit, "kappa"), project(fit, 2038).time_series().row(0, named=True)
    ours = (
        effect(fit, "alpha")[20],
        effect(fit, "beta")[20],
        k[0],
        k[-1],
        series["drift"],
        series["volatility"] ** 2,
    )
    names = "alpha_70", "beta_70", "kappa_first", "kappa_last", "drift", "innovation_variance"
    assert ours == pytest.approx([known[name] for name in names], rel=1e-6)

    # R's optimiser stops earlier on this flat likelihood, so the coefficients agree less closely than it does.
    arima, known = fit_arima(k, (1, 1, 1)), known["arima_111_with_drift"]
    assert arima.log_likelihood == pytest.approx(known["log_likelihood"], rel=1e-6)
    assert (*arima.fitted.ar, *arima.fitted.ma, arima.drift) == pytest.approx(
        list(known["coefficients"].values()), abs=1e-3
    )
    assert project(fit, 2038, method="arima", order=(1, 1, 1)).period.central[0, -1] == pytest.approx(
        known["kappa_2038"], rel=1e-5
    )


def test_arima_finds_the_higher_of_two_maxima(uk, effect):
    k = effect(fit_population(uk), "kappa")
    found = fit_arima(k, (2, 1, 1))
    # A search from zero ends at the other, three units lower.
    assert (
        found.log_likelihood > replace(found, free=np.zeros(3)).updated(k, found.weights).log_likelihood + 2
    )
    grid = product(np.linspace(-2, 2, 7), repeat=3)
    assert found.log_likelihood > max(replace(found, free=np.array(free)).log_likelihood for free in grid)


def test_the_joint_random_walk_of_cbd(uk, reference):
    walk, known = project(fit_population(uk, "cbd"), 2020).period, reference[UK]["cbd_log"]
    assert walk.drift == pytest.approx(known["drift"], rel=1e-6)
    assert walk.covariance == pytest.approx(np.array(known["innovation_covariance"]), rel=1e-6)


def test_p_splines_agree_with_mortalitysmooth(uk, reference):
    known = reference[UK]["pspline_2d"]
    fit = fit_population(uk, "pspline", intervals=known["intervals"], lambdas=known["lambdas"])
    ours = fit.deviance, fit.parameters, np.log(fit.mu[20, 1990 - 1961])
    assert ours == pytest.approx(
        [known["deviance"], known["effective_dimension"], known["log_mu_age_70_1990"]], rel=1e-6
    )
    known = reference[UK]["pspline_1d_age_70"]
    fit = fit_population(
        uk.subset(ages=(70, 70)), "pspline", intervals=known["intervals"], lambdas=known["lambda"]
    )
    ours = fit.deviance, fit.parameters, np.log(fit.mu[0, -1])
    assert ours == pytest.approx(
        [known["deviance"], known["effective_dimension"], known["log_mu_2013"]], rel=1e-6
    )


def test_a_law_each_year(hmd, reference, effect):
    fit = fit_population(hmd("GBR_NP", "male", (40, 90), (1999, 2001)), "yearly_law")
    ours = effect(fit, "intercept")[1], effect(fit, "age")[1]
    assert ours == pytest.approx(reference[UK]["gompertz_ages_40_90_year_2000"]["poisson"], rel=1e-6)


def test_iceland_is_fitted_with_its_empty_cells(hmd, reference):
    data, known = hmd("ISL", "female", (30, 95), (1980, 2019)), reference[ICELAND]
    fit = fit_population(data)
    assert (data.deaths == 0).sum() == known["zero_death_cells"]
    assert fit.used.all()
    assert fit.parameters == known["lee_carter"]["parameters"]
    assert fit.mu[40, 19] == pytest.approx(known["lee_carter"]["fitted_age_70"]["1999"], rel=1e-6)
    assert fit.deviance == pytest.approx(known["lee_carter"]["deviance"], rel=1e-6)
    assert (
        f"{known['zero_death_cells']} cells with no deaths" in fit_population(data, estimator="svd").notes[0]
    )


@pytest.mark.parametrize(
    ("sex", "expectancy", "annuity", "nolfi"),
    [("male", 19.13, 17.01, 18.84), ("female", 23.07, 20.20, 22.68)],
)
def test_swiss_cohort_values(hmd, sex, expectancy, annuity, nolfi):
    data = hmd("CHE", sex, (0, 93), (1912, 2010))

    def table(**model):
        projection = project(fit_population(data, **model), 2075, volatility_years=(1960, 2010), rates="mean")
        return close(projection.table(), "denuit_goderniaux")

    lee_carter = table(exposure="initial")
    assert lee_carter.life_expectancy(65, 2010, curtate=True) == pytest.approx(expectancy, abs=0.005)
    assert lee_carter.annuity(65, 2010, interest=0.01, timing="arrears") == pytest.approx(annuity, abs=0.005)
    # This figure is only given as approximate.
    adapted = table(model="nolfi", variant="adapted_2")
    assert adapted.life_expectancy(65, 2010, curtate=True) == pytest.approx(nolfi, abs=0.01)


@pytest.mark.parametrize("sex", ["male", "female"])
@pytest.mark.parametrize("country", ["AUT", "BEL", "CHE", "CZE", "GBR_NP", "ISL"])
def test_renshaw_haberman_converges_on_every_population(hmd, effect, country, sex):
    data = hmd(country, sex, (55, 89), (1965, None))
    held = fit_population(data, "renshaw_haberman", clip_cohorts=3, cohort_trend=False)
    free = fit_population(data, "renshaw_haberman", clip_cohorts=3)
    assert held.converged
    assert free.converged
    assert free.deviance < held.deviance < fit_population(data, clip_cohorts=3).deviance
    assert free.parameters == held.parameters + 1
    g = effect(held, "gamma")
    assert np.polyfit(np.arange(len(g)), g, 1) == pytest.approx([0, 0], abs=1e-9)
    # At a maximum, fitted and actual deaths agree at every age and in every cohort.
    gaps = np.where(free.used, data.deaths - free.expected, 0)
    cohorts = np.bincount((np.arange(len(data.years)) - np.arange(35)[:, None] + 34).ravel(), gaps.ravel())
    assert np.abs([*gaps.sum(axis=1), *cohorts]).max() < 1e-3


def test_opposed_trends_are_pointed_out(hmd):
    fit = fit_population(hmd("AUT", "female", (55, 89), (1965, None)), "renshaw_haberman", clip_cohorts=3)
    assert "a trend in the cohort effects makes up the difference" in fit.notes[0]


def test_a_fit_that_does_not_converge_says_so_and_gives_no_table(hmd):
    data = hmd("ISL", "male", (55, 89), (1965, None))
    fit = fit_population(data, "renshaw_haberman", clip_cohorts=3, cohort_loading="free", cohort_trend=False)
    assert "NOT CONVERGED" in repr(fit)
    with pytest.raises(FitError, match=r"did not converge.*cohort_loading: one"):
        project(fit, 2050)


def test_belgiums_missing_years_are_left_out(hmd):
    fit = fit_population(hmd("BEL", "male", (50, 80), (1900, 1930)))
    k = fit.surface.period[0]
    assert fit.surface.years[np.isnan(k)].tolist() == [1914, 1915, 1916, 1917, 1918]
    assert project(fit, 1940).period.drift[0] == pytest.approx((k[-1] - k[0]) / 30)


def test_two_differences_with_a_constant_give_the_reserve_of_r(hmd):
    fit = fit_population(hmd("GBRTENW", "male", (50, 104), (1961, 2014)))
    projection = project(fit, 2070, method="arima", order=(0, 2, 1), constant=True)
    assert close(projection.table(), "flat").annuity(70, 2015, interest=0.01) == pytest.approx(
        15.14, abs=0.005
    )


@pytest.mark.parametrize(("sex", "on_log_q", "on_q"), [("male", 17.07, 16.45), ("female", 21.67, 20.43)])
def test_the_swiss_marginal_nolfi_model_on_either_scale(hmd, sex, on_log_q, on_q):
    swiss = hmd("CHE", sex, (0, 92), (1912, 2010))
    for scale, known in (("log_q", on_log_q), ("q", on_q)):
        fit = fit_population(swiss, "nolfi", variant="marginal", scale=scale)
        table = close(project(fit, 2075).table(), "denuit_goderniaux")
        assert table.life_expectancy(65, 2010, curtate=True) == pytest.approx(known, abs=0.005)


def test_the_first_adapted_nolfi_model_with_the_swiss_examples_drift(hmd):
    fit = fit_population(hmd("CHE", "male", (0, 93), (1912, 2010)), "nolfi", variant="adapted_1")
    table = close(project(fit, 2110, drift_years=(1930, 2010)).table(), "denuit_goderniaux")
    assert table.life_expectancy(30, 2010, curtate=True) == pytest.approx(55.7, abs=0.1)
