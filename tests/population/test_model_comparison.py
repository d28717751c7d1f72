"""Rankings, tests of trend and backtests, on data whose true model is known."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.errors import InputError
from graduant.actuarial.population.comparison import compare_fits, trend_tests
from graduant.actuarial.population.models import fit_population
from graduant.actuarial.population.weights import cell_weights
from graduant.actuarial.projection.assumptions import Assumptions
from graduant.actuarial.projection.backtest import backtest, summarised
from graduant.actuarial.projection.forecast import project
from graduant.actuarial.projection.improvements import Constant


def test_the_true_model_has_the_lowest_bic_on_the_shared_cells(lee_carter):
    data = lee_carter.experience
    fits = {
        "logit": fit_population(data, "cbd", link="logit"),
        "cohorts": fit_population(data, "renshaw_haberman", clip_cohorts=3, cohort_trend=False),
        "true": lee_carter,
    }
    ranking = compare_fits(fits)
    assert ranking["name"].to_list() == ["true", "cohorts", "logit"]
    assert ranking["cells"].to_list() == [25 * 40 - 12] * 3
    shared = fits["cohorts"].used
    deaths, expected = data.deaths[shared], (fits["logit"].mu * data.exposure)[shared]
    deviance = 2 * np.sum(deaths * np.log(deaths / expected) - deaths + expected)
    assert ranking["bic"][2] == pytest.approx(deviance + 80 * np.log(988))
    with pytest.raises(InputError, match="other ages, years or deaths"):
        compare_fits({"all": lee_carter, "some": fit_population(data.subset(ages=(60, 70)))})


def test_trend_tests_see_a_changing_drift_and_a_missed_trend(truth, lee_carter):
    def rejected(fit, series):
        rows = trend_tests(fit).filter(series=series)
        return (rows["rejected"] / rows["tested"]).to_list()

    assert rejected(lee_carter, "kappa") == [0, 0]
    assert max(rejected(lee_carter, "residuals")) <= 0.2
    speeding = truth.drawn(truth.a[:, None] - np.outer(truth.b, 0.02 * np.arange(40) ** 2))
    assert rejected(fit_population(speeding), "kappa") == [1, 1]
    assert (
        min(rejected(fit_population(lee_carter.experience, "nolfi", variant="original"), "residuals")) > 0.6
    )


def test_scores_are_those_of_a_fit_that_never_saw_the_later_years(truth):
    data = truth.drawn()
    weights = cell_weights(data, years={2012: 0})
    windows = Assumptions(drift_years=(1995, 2020))
    found = backtest(
        data, "apc", origins=[1990, 2010], horizon=3, clip_cohorts=2, weights=weights, assumptions=windows
    )
    assert "drift_years start in 1995" in found.failures[1990]
    assert found.scores["year"].to_list() == [2011, 2013]
    early = fit_population(data.subset(years=(1981, 2010)), "apc", clip_cohorts=2)
    forecast, observed = project(early, 2013, drift_years=(1995, 2010)).mu[:, -1], data.rates[:, 2013 - 1981]
    errors, last = np.log(forecast / observed), found.scores.row(-1, named=True)
    assert (last["bias"], last["rmse"]) == pytest.approx((errors.mean(), np.sqrt(np.mean(errors**2))))
    lived = [np.exp(mu - np.cumsum(mu)) @ (-np.expm1(-mu) / mu) for mu in (forecast[5:], observed[5:])]
    assert last["expectancy_error"] == pytest.approx(lived[0] - lived[1])


def test_the_true_models_intervals_cover_as_stated_and_a_wrong_ones_do_not(synthetic):
    def total(model, seeds):
        worlds = [
            synthetic(seed).drawn(exposure=1e6, seed=seed).subset(ages=(62, 69)) for seed in range(seeds)
        ]
        tests = [backtest(world, model, horizon=3, level=0.8, simulations=200) for world in worlds]
        return summarised(pl.concat([each.scores for each in tests])).row(0, named=True)

    right = total("lee_carter", 60)
    assert right["coverage"] == pytest.approx(0.8, abs=0.06)
    assert right["expectancy_covered"] == pytest.approx(0.8, abs=0.06)
    assert abs(right["bias"]) < 0.01
    # A regression on time has no process error.
    assert total("logit_glm", 4)["coverage"] < 0.5


def test_empty_cells_are_counted_and_a_rule_has_no_coverage(truth):
    data = truth.drawn()
    deaths = data.deaths.copy()
    deaths[0, -1] = 0
    found = backtest(replace(data, deaths=deaths), origins=[2019], assumptions=Assumptions(method=Constant()))
    row = found.scores.row(0, named=True)
    assert (row["cells"], row["without_deaths"], row["coverage"]) == (25, 1, None)
    assert row["rmse"] < 0.2
    with pytest.raises(InputError, match="origin 2020"):
        backtest(data, origins=[2020])
