"""The multinomial logit against statsmodels and known parameters."""

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.causes.logit import factor_effects, fit_causes, nested_test
from graduant.actuarial.causes.rates import CauseExperience
from graduant.actuarial.errors import FitError, InputError

CAUSES, TRENDS = ["heart", "cancer", "other"], np.array([-0.05, 0.02, 0.0])
SMOKING = np.array([0.7, 1.1, 0.0])


def cells(lives=400, seed=0, smoking=(None,), open_group=False):
    """Deaths among `lives` who enter each five-year group, with the exposure that gives back that number."""
    generator, rows = np.random.default_rng(seed), []
    for smoker in smoking:
        for year in range(2001, 2007):
            for age in (60, 65, 70, 75)[: 3 + open_group]:
                odds = np.exp(-3 + 0.06 * (age - 60) + TRENDS * (year - 2000) + SMOKING * (smoker == "yes"))
                if age == 75:
                    deaths, exposure = generator.poisson(odds * lives), lives
                else:
                    deaths = generator.multinomial(lives, np.append(odds, 1) / (1 + odds.sum()))[:3]
                    exposure = 5 * (lives - deaths.sum() / 2)
                width = None if age == 75 else 5
                rows += [
                    (smoker, year, age, width, c, d, float(exposure))
                    for c, d in zip(CAUSES, deaths, strict=True)
                ]
    return pl.DataFrame(rows, ["smoker", "year", "age", "width", "cause", "deaths", "exposure"], orient="row")


def experience(frame):
    return CauseExperience.from_frame(frame, ["smoker"] if frame["smoker"].count() else [])


def test_the_grouped_fit_equals_mnlogit_on_the_individuals():
    from statsmodels.discrete.discrete_model import MNLogit

    data = experience(cells())
    counts = np.dstack([data.trials - data.deaths.sum(axis=-1), data.deaths]).round().astype(int)
    year, age, outcome = np.repeat(np.indices(counts.shape).reshape(3, -1), counts.ravel(), axis=1)
    peer = MNLogit(outcome, np.column_stack([np.eye(3)[age], year + 1])).fit(disp=0, tol=1e-12)
    fit = fit_causes(data, "0 + cause:age + cause:t")
    ours = {term: (estimate, error) for term, estimate, error in fit.coefficients().rows()}
    terms = [
        f"cause[{cause}]:{x}" for x in ("age[60-64]", "age[65-69]", "age[70-74]", "t") for cause in CAUSES
    ]
    assert [ours[term][0] for term in terms] == pytest.approx(peer.params.ravel(), abs=1e-8)
    assert [ours[term][1] for term in terms] == pytest.approx(peer.bse.ravel(), rel=1e-5)
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-7)
    assert fit_causes(data).log_likelihood == pytest.approx(peer.llf, abs=1e-7)
    flat = MNLogit(outcome, np.eye(3)[age]).fit(disp=0, tol=1e-12)
    test = nested_test(fit_causes(data, "cause * age"), fit)
    assert (test["statistic"], test["degrees_of_freedom"]) == (pytest.approx(2 * (peer.llf - flat.llf)), 3)


def test_least_squares_and_its_f_tests_equal_statsmodels():
    from statsmodels.formula.api import ols
    from statsmodels.stats.anova import anova_lm

    frame = cells()
    odds = frame.with_columns(
        y=(pl.col("deaths") / (400 - pl.sum("deaths").over("year", "age"))).log(), t=pl.col("year") - 2000
    )
    peers = [
        ols(f"y ~ cause + C(age) + np.log(t){more}", odds.to_pandas()).fit()
        for more in ("", " + cause:np.log(t)")
    ]
    fit = fit_causes(experience(frame), "cause + age + log(t) + cause:log(t)", "least_squares")
    assert fit.residuals()["residual"].to_numpy() == pytest.approx(peers[1].resid.to_numpy(), abs=1e-10)
    assert fit.coefficients().filter(term="age[70-74]")["standard_error"].item() == pytest.approx(
        peers[1].bse["C(age)[T.70]"]
    )
    assert fit.r_squared == pytest.approx(peers[1].rsquared)
    last, table = fit.term_tests().row(-1, named=True), anova_lm(*peers)
    assert (last["statistic"], last["p_value"]) == pytest.approx((table["F"][1], table["Pr(>F)"][1]))


def test_the_open_group_is_a_poisson_model_of_hazards():
    import statsmodels.api as sm

    frame = cells(open_group=True)
    own = frame.filter(age=75, cause="heart")
    peer = sm.GLM(
        own["deaths"].to_numpy(),
        sm.add_constant(np.arange(1, 7)),
        sm.families.Poisson(),
        exposure=own["exposure"].to_numpy(),
    ).fit()
    projected = fit_causes(experience(frame)).rates([2010]).to_frame().filter(age=75, cause="heart")
    assert projected["m"].item() == pytest.approx(np.exp(peer.params @ [1, 10]))


def test_a_projection_recovers_the_true_odds():
    rates = fit_causes(experience(cells(lives=40_000_000_000))).rates([2020])
    odds = rates.crude[0, 1] / (1 - rates.q[0, 1])
    assert odds == pytest.approx(np.exp(-2.7 + 20 * TRENDS), rel=0.001)


def test_a_cause_without_deaths_at_an_age_is_fixed_at_zero():
    frame = cells().with_columns(deaths=pl.when(age=60, cause="cancer").then(0).otherwise("deaths"))
    fit = fit_causes(experience(frame))
    assert fit.parameters == 11 and not fit.possible[0, 1]
    assert (fit.rates([2030]).m[0, 0] > 0).tolist() == [True, False, True]
    assert fit.residuals()["fitted"].sum() == pytest.approx(frame["deaths"].sum())


def test_a_trend_that_the_deaths_do_not_settle_is_not_projected():
    new_cause = pl.when(pl.col("year") < 2006, cause="cancer").then(0).otherwise("deaths")
    fit = fit_causes(experience(cells().with_columns(deaths=new_cause)))
    assert fit.coefficients().filter(term="cause[cancer]:t")["estimate"].item() is None
    for unsettled in (fit, fit_causes(experience(cells().filter(year=2001)))):
        with pytest.raises(FitError, match="do not settle a trend"):
            unsettled.rates([2010])
    with pytest.raises(FitError, match="level for each year"):
        fit_causes(experience(cells()), "cause * age + C(year)").rates([2010])


def test_models_that_are_not_nested_are_not_tested():
    data = experience(cells())
    assert nested_test(fit_causes(data, "cause * age + log(t)"), fit_causes(data)) is None


def test_a_factor_s_effect_on_each_cause_is_recovered():
    ratios, tests = factor_effects(experience(cells(20_000, smoking=("no", "yes"))), ["smoker"])
    assert ratios["odds_ratio"].to_numpy() == pytest.approx(np.exp(SMOKING), rel=0.03)
    assert (ratios["lower"] < np.exp(SMOKING)).all() and (ratios["upper"] > np.exp(SMOKING)).all()
    assert tests.select("degrees_of_freedom", pl.col("p_value") < 1e-9).row(0) == (3, True)


def test_a_level_without_deaths_from_a_cause_has_no_odds_ratio():
    frame = cells(smoking=("no", "yes")).with_columns(
        deaths=pl.when(smoker="no", cause="cancer").then(0).otherwise("deaths")
    )
    ratios, _ = factor_effects(experience(frame), ["smoker"])
    assert ratios["odds_ratio"].is_null().to_list() == [False, True, False]


def test_a_formula_is_never_run_as_code():
    with pytest.raises(InputError, match="cannot hold"):
        fit_causes(experience(cells()), "cause + open('x')")
