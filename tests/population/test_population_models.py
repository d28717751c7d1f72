"""Each model against known parameters, and each estimator against its definition."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import binom, poisson

from graduant.actuarial.errors import FitError, InputError
from graduant.actuarial.graduation.splines import spline_axis
from graduant.actuarial.population.bootstrap import bootstrap, draw_deaths
from graduant.actuarial.population.models import MODELS, fit_population
from graduant.actuarial.population.weights import cell_weights

ESTIMATORS = ("likelihood", "svd", "sum_and_regress", "weighted_least_squares")


def without_polynomial(values, degree):
    steps = np.arange(len(values)) - len(values) / 2
    return values - np.polyval(np.polyfit(steps, values, degree), steps)


def family(truth, model):
    """The true effects of a model, meeting its constraints, and their predictor."""
    rng, x, t = np.random.default_rng(5), truth.ages - truth.ages.mean(), truth.years - truth.years.mean()
    born = truth.years - truth.ages[:, None]
    degree = {"apci": 2, "m7": 2}.get(model, 1)
    g = without_polynomial(rng.normal(0, 0.05, np.ptp(born) + 1), degree)
    cohorts, k = g[born - born.min()], truth.k / 25
    if model == "renshaw_haberman":
        return {"alpha": truth.a, "beta": truth.b, "kappa": truth.k, "gamma": g}, truth.log_mu + cohorts
    if model == "apc":
        return {"alpha": truth.a, "kappa": k, "gamma": g}, truth.a[:, None] + k + cohorts
    if model == "apci":
        effects = {"alpha": truth.a, "beta": -truth.b / 2, "kappa": without_polynomial(k, 1), "gamma": g}
        return effects, truth.a[:, None] + np.outer(effects["beta"], t) + effects["kappa"] + cohorts
    effects = {"kappa1": k - 3.4, "kappa2": 0.1 + rng.normal(0, 0.002, len(t))}
    predictor = effects["kappa1"] + np.outer(x, effects["kappa2"])
    if model == "m7":
        effects["kappa3"] = rng.normal(0, 3e-4, len(t))
        predictor += np.outer(x**2 - x.var(), effects["kappa3"])
    return (effects, predictor) if model == "cbd" else (effects | {"gamma": g}, predictor + cohorts)


@pytest.mark.parametrize("link", ["log", "logit"])
@pytest.mark.parametrize("model", ["renshaw_haberman", "apc", "apci", "cbd", "m6", "m7"])
def test_the_family_recovers_its_parameters(truth, effect, model, link):
    effects, predictor = family(truth, model)
    exact = truth.exact(np.exp(predictor)) if link == "log" else truth.exact(expit(predictor), kind="initial")
    fit = fit_population(exact, model, link=link)
    for name, values in effects.items():
        assert effect(fit, name) == pytest.approx(values, abs=1e-6)


@pytest.mark.parametrize("model", ["lee_carter", "renshaw_haberman", "apc", "m7"])
def test_standard_errors_measure_the_distance_from_the_truth(truth, effect, model):
    plain = {"alpha": truth.a, "beta": truth.b, "kappa": truth.k}, truth.log_mu
    effects, predictor = plain if model == "lee_carter" else family(truth, model)
    options = {"cohort_trend": False} if model == "renshaw_haberman" else {}
    fits = [fit_population(truth.drawn(predictor, seed=seed), model, **options) for seed in range(40)]
    for name, values in effects.items():
        scores = [(effect(fit, name) - values) / effect(fit, name, "standard_error") for fit in fits]
        assert np.mean(np.square(scores)) ** 0.5 == pytest.approx(1, abs=0.2), name


def test_a_free_cohort_loading_is_recovered(truth, effect):
    g, born = family(truth, "renshaw_haberman")[0]["gamma"] * 25, truth.years - truth.ages[:, None]
    c = np.linspace(0.7, 1.3, 25) / 25
    exact = truth.exact(np.exp(truth.log_mu + c[:, None] * g[born - born.min()]))
    fit = fit_population(exact, "renshaw_haberman", cohort_loading="free", cohort_trend=False)
    assert effect(fit, "cohort_loading") == pytest.approx(c, abs=1e-7)
    assert effect(fit, "gamma") == pytest.approx(g, abs=1e-5)


@pytest.mark.parametrize("options", [*({"estimator": each} for each in ESTIMATORS), {"match_deaths": True}])
def test_every_lee_carter_estimator_recovers_the_truth(truth, effect, options):
    fit = fit_population(truth.exact(np.exp(truth.log_mu)), **options)
    for name, values in (("alpha", truth.a), ("beta", truth.b), ("kappa", truth.k)):
        assert effect(fit, name) == pytest.approx(values, abs=1e-7)
    assert fit.parameters == 2 * 25 + 40 - 2


def test_the_estimators_meet_their_definitions_on_noisy_data(truth, effect):
    data = truth.drawn(exposure=5000)
    logs = np.log(data.rates)
    centred = logs - logs.mean(axis=1, keepdims=True)
    sizes = np.linalg.svd(centred, compute_uv=False)
    svd = fit_population(data, estimator="svd")
    assert np.sum((np.log(svd.mu) - logs) ** 2) == pytest.approx(np.sum(sizes[1:] ** 2))
    # Equal weights under 1 take the iterative path, which must end in the same place.
    assert fit_population(data, estimator="svd", weights=np.full(logs.shape, 0.5)).mu == pytest.approx(svd.mu)

    summed, k = fit_population(data, estimator="sum_and_regress"), centred.sum(axis=0)
    assert effect(summed, "kappa") == pytest.approx(k)
    assert effect(summed, "beta") == pytest.approx(centred @ k / (k @ k))

    weighted = fit_population(data, estimator="weighted_least_squares")
    pull = data.deaths * (logs - np.log(weighted.mu))
    normal = [*pull.sum(axis=1), *(pull @ effect(weighted, "kappa")), *(effect(weighted, "beta") @ pull)]
    assert np.abs(normal).max() < 1e-5

    matched = fit_population(data, estimator="svd", match_deaths=True)
    assert matched.expected.sum(axis=0) == pytest.approx(data.deaths.sum(axis=0))
    assert effect(matched, "beta") == pytest.approx(effect(svd, "beta"))


@pytest.mark.parametrize("exposure", ["central", "initial"])
def test_a_year_with_only_a_total_gets_its_index(truth, effect, exposure):
    whole = truth.exact(np.exp(truth.log_mu), kind=exposure).as_kind("central")
    data = replace(whole, deaths=np.where(truth.years == 2020, np.nan, whole.deaths))
    fit = fit_population(data, exposure=exposure, total_deaths={2020: whole.deaths[:, -1].sum()})
    assert effect(fit, "kappa") == pytest.approx(truth.k, abs=1e-6)
    assert f"{np.expm1((truth.k[-1] - truth.k[-2]) / 25):+.1%} against 2019" in fit.notes[0]
    with pytest.raises(FitError, match="covers the fitted ages"):
        fit_population(data, exposure=exposure, total_deaths={2020: whole.deaths[:, -1].sum() / 3})


def test_cbd_by_least_squares_is_a_line_through_each_years_logits(truth, effect):
    data = truth.drawn()
    q = data.deaths / (data.exposure + data.deaths / 2)
    slope, level = np.polyfit(truth.ages - 72, np.log(q / (1 - q)), 1)
    fit = fit_population(data, "cbd", link="logit", estimator="least_squares")
    assert (effect(fit, "kappa1"), effect(fit, "kappa2")) == (pytest.approx(level), pytest.approx(slope))


def test_likelihoods_agree_with_scipy(truth, lee_carter):
    data = lee_carter.experience
    assert lee_carter.log_likelihood == pytest.approx(poisson.logpmf(data.deaths, lee_carter.expected).sum())
    fit = fit_population(replace(data, kind="initial"), "cbd", link="logit")
    at_fit, saturated = (
        binom.logpmf(data.deaths, 1e5, each / 1e5).sum() for each in (fit.expected, data.deaths)
    )
    assert (fit.log_likelihood, fit.deviance) == pytest.approx((at_fit, 2 * (saturated - at_fit)))


def test_the_logit_glm_recovers_its_coefficients(truth):
    x, t = truth.ages[:, None], truth.years - 1980
    known = {"x": 0.1, "t": -0.06, "x:t": 9e-4, "I(x ** 2):t": -4e-6}
    q = expit(-10.5 + 0.1 * x - 0.06 * t + 9e-4 * x * t - 4e-6 * x**2 * t)
    fit = fit_population(truth.exact(q, kind="initial"), "logit_glm", formula="x + t + x:t + I(x**2):t")
    assert sorted(fit.coefficients["estimate"]) == pytest.approx(sorted([-10.5, *known.values()]), rel=1e-6)


def test_smoothing_brings_b_nearer_the_truth_and_ends_in_a_line(truth, effect):
    data = truth.drawn(exposure=3000)
    plain, smooth = fit_population(data), fit_population(data, "smoothed_lee_carter", smooth="a_and_b")
    errors = [np.linalg.norm(effect(fit, "beta") - truth.b) for fit in (plain, smooth)]
    assert errors[1] < 0.7 * errors[0]
    stiff = fit_population(data, "smoothed_lee_carter", lambdas=1e13)
    assert np.abs(np.diff(effect(stiff, "beta"), 2)).max() < 1e-7
    assert stiff.parameters == pytest.approx(25 + 2 + 40 - 2, abs=1e-3)


def test_strata_share_a_trend_and_differ_by_a_constant(truth, effect):
    first, second = (truth.exact(np.exp(truth.log_mu + shift)) for shift in (0, -0.4))
    fits = [
        fit_population(first, "stratified_lee_carter", strata={"north": None, "south": second}),
        fit_population(second, "stratified_lee_carter", strata={"north": first, "south": None}),
    ]
    assert effect(fits[1], "delta") == pytest.approx([0, -0.4], abs=1e-8)
    assert effect(fits[1], "kappa") == pytest.approx(truth.k, abs=1e-7)
    assert fits[1].mu == pytest.approx(second.rates)
    assert fits[0].parameters + fits[1].parameters == pytest.approx(2 * 25 + 40 - 2 + 1)


def test_a_yearly_law_recovers_its_terms_even_at_a_boundary(truth, effect):
    short = replace(truth.drawn().subset(years=(2017, 2020)), deaths=np.ones((25, 4)))
    level, constant = np.array([-10.5, -10.6, -10.7, -10.8]), np.array([2e-3, 1e-3, 0, -1e-3])
    mu = constant + np.exp(level + 0.1 * truth.ages[:, None])
    fit = fit_population(replace(short, deaths=1e5 * mu), "yearly_law", law="makeham")
    assert effect(fit, "makeham_constant") == pytest.approx([2e-3, 1e-3, 0, 0], abs=1e-7)
    assert effect(fit, "intercept")[:3] == pytest.approx(level[:3], abs=1e-4)


NOLFI = {
    "generalised": {},
    "marginal": {"A": 0.2},
    "extrapolation": {"C": 1.2},
    "combined": {"A": 0.2, "C": 1.2},
}


@pytest.mark.parametrize("variant", ["original", *NOLFI])
def test_nolfi_recovers_its_parameters(truth, effect, variant):
    shape, elapsed = NOLFI.get(variant, {}), truth.years - 1981
    rate = np.log(2) / truth.ages if variant == "original" else np.linspace(0.03, 0.015, 25)
    floor, base = shape.get("A", 0), np.exp(truth.a)
    q = base[:, None] * (floor + (1 - floor) * np.exp(-np.outer(rate, elapsed ** shape.get("C", 1))))
    fit = fit_population(truth.exact(q, kind="initial"), "nolfi", variant=variant)
    for name, value in {"q0": base, "L": rate, **shape}.items():
        assert effect(fit, name) == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("variant", ["adapted_1", "adapted_2", "adapted_3"])
def test_nolfis_adaptations_recover_their_indices(truth, effect, variant):
    rate, elapsed, rng = np.linspace(0.03, 0.005, 25), (truth.years - 1981)[1:], np.random.default_rng(3)

    def unseen(weights):
        """Noise that a regression through the origin does not see, so that L stays as it is."""
        noise = rng.normal(0, 0.05, 39)
        return noise - weights @ noise / weights.sum()

    s1 = np.exp(unseen(elapsed) * (variant != "adapted_1"))
    s2 = 1 + unseen(elapsed**2) * (variant != "adapted_2")
    q = np.exp(truth.a)[:, None] * np.hstack([np.ones((25, 1)), s1 * np.exp(-np.outer(rate, s2 * elapsed))])
    data = truth.exact(q, kind="initial")
    for options in ({}, {"survival_years": 1, "survival_ages": [62, 80]}):
        fit = fit_population(data, "nolfi", variant=variant, **options)
        assert effect(fit, "L") == pytest.approx(rate)
        for name in fit.surface.index_names:
            assert effect(fit, name)[-39:] == pytest.approx({"s1": s1, "s2": s2}[name], rel=1e-6)


def test_matching_survival_gives_a_cohort_its_observed_survival(truth, effect):
    data = truth.drawn()
    fit = fit_population(data, "nolfi", variant="adapted_2", survival_years=5, survival_ages=[65])
    rows, columns = np.arange(5, 10), np.arange(35, 40)
    q = effect(fit, "s1")[-1] * effect(fit, "q0")[rows] * np.exp(-effect(fit, "L")[rows] * columns)
    assert np.prod(1 - q) == pytest.approx(np.prod(1 - data.as_kind("initial").rates[rows, columns]))


def test_nolfi_names_the_ages_that_never_improve(truth):
    q = np.exp(truth.a[:, None] + np.outer(np.where(truth.ages == 84, 0.01, -0.01), np.arange(40)))
    assert "L is not positive at age 84," in fit_population(truth.exact(q, kind="initial"), "nolfi").notes[0]


@pytest.mark.parametrize("model", ["lee_carter", "m7", "logit_glm", "smoothed_lee_carter"])
def test_a_weight_acts_as_that_share_of_the_data(truth, model):
    data = truth.drawn()
    weights = cell_weights(data, years={2000: 0.25}, cohorts={1930: 0.5}, cells=[((60, 64), (1990, 1991), 0)])
    assert (weights[70 - 60, 2000 - 1981], weights[0, 9], weights[5, 9]) == (0.125, 0, 1)
    scaled = replace(data, deaths=data.deaths * weights, exposure=data.exposure * weights)
    options = {"lambdas": 1e6} if model == "smoothed_lee_carter" else {}
    weighted, plain = (
        fit_population(data, model, weights=weights, **options),
        fit_population(scaled, model, **options),
    )
    assert weighted.mu == pytest.approx(plain.mu, rel=1e-7)
    assert weighted.deviance == pytest.approx(plain.deviance)


def test_pooled_years_stand_for_their_middle(truth):
    data = truth.drawn().subset(years=(2016, 2020))
    fit = fit_population(data, "gompertz", calendar="pooled")
    assert fit.table().years.tolist() == [2018]
    assert fit.expected.sum() == pytest.approx(data.deaths.sum())


@pytest.mark.parametrize(
    "options", [{"model": "lee_carter"}, {"model": "m7", "link": "logit", "clip_cohorts": 2}]
)
def test_batched_refits_equal_cold_fits(truth, options):
    fit = fit_population(truth.drawn(exposure=5000), **options)
    deaths = draw_deaths(fit, 3, np.random.default_rng(0))
    held = fit.experience.as_kind("initial" if "link" in options else "central")
    for drawn, surface in zip(
        deaths, MODELS[fit.model](held, fit.weights, **fit.options).refit(deaths), strict=True
    ):
        cold = fit_population(replace(held, deaths=drawn), **options).surface
        assert surface.fitted_predictor() == pytest.approx(cold.fitted_predictor(), abs=1e-5)


def test_the_bootstrap_scatters_as_the_standard_errors_say(lee_carter, effect):
    found = bootstrap(lee_carter, 1000, seed=4)
    assert found.failed == 0
    for name, values in (
        ("beta", [s.loadings[:, 0] for s in found.surfaces]),
        ("kappa", [s.period[0] for s in found.surfaces]),
    ):
        assert np.std(values, axis=0) == pytest.approx(effect(lee_carter, name, "standard_error"), rel=0.1)


def test_refusals(truth):
    data = truth.drawn()
    with pytest.raises(InputError, match="Did you mean lee_carter"):
        fit_population(data, "leecarter")
    with pytest.raises(InputError, match="does not use `cohort_trend`"):
        fit_population(data, "apc", cohort_trend=False)
    with pytest.raises(InputError, match="needs single years of age"):
        fit_population(replace(data, ages=np.arange(0, 125, 5), widths=np.full(25, 5.0)), "apc")
    with pytest.raises(InputError, match="the year 2022, outside"):
        cell_weights(data, years={2022: 0})
    with pytest.raises(FitError, match="The age 60 has no deaths"):
        fit_population(replace(data, deaths=data.deaths * (truth.ages > 60)[:, None]))
    with pytest.raises(FitError, match="exceed initial exposure at age 84 in 1981"):
        fit_population(
            replace(data, deaths=np.where(truth.ages[:, None] == 84, 3e5, data.deaths)), "cbd", link="logit"
        )
    with pytest.raises(FitError, match="do not identify"):
        fit_population(data.subset(ages=(60, 61)), "m7")


def test_smoothed_apc_is_the_penalised_glm_and_comes_closer_to_a_smooth_truth(truth, effect):
    born = truth.years - truth.ages[:, None]
    log_mu = (truth.a + 0.1 * np.sin(truth.ages / 6))[:, None] + truth.k / 25 + 0.05 * np.sin(born / 5)
    data = truth.drawn(log_mu, exposure=3000)
    fit, plain = (fit_population(data, model) for model in ("smoothed_apc", "apc"))
    assert fit.parameters < plain.parameters - 15
    assert np.abs(np.log(fit.mu) - log_mu).mean() < np.abs(np.log(plain.mu) - log_mu).mean()
    # At the maximum, each spline's share of the residual deaths balances its share of the penalty.
    axis = spline_axis(truth.ages)
    coefficients = np.linalg.lstsq(axis.basis, effect(fit, "alpha"))[0]
    weight = fit.coefficients.filter(term="lambda_alpha")["estimate"].item()
    pull = weight * axis.differences.T @ axis.differences @ coefficients
    assert (data.deaths - fit.expected).sum(axis=1) @ axis.basis == pytest.approx(pull, abs=1e-4)
