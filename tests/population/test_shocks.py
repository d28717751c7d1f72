"""Finding shock years, and the overlay that lets them fade."""

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.errors import InputError
from graduant.actuarial.experience import Experience
from graduant.actuarial.population.models import fit_population
from graduant.actuarial.population.weights import cell_weights
from graduant.actuarial.projection.forecast import project
from graduant.actuarial.projection.outliers import find_outliers
from graduant.actuarial.projection.shocks import Overlay, crude_shocks, find_shocks
from graduant.actuarial.projection.time_series import fit_arima
from graduant.actuarial.solvency.trend import TrendRisk

PANDEMIC = {2018: 0.16, 2019: 0.12, 2020: 0.11}


def shocked(truth, excess, by_age=1.0):
    added = np.array([np.log1p(excess.get(year, 0)) for year in truth.years])
    return truth.log_mu + np.reshape(by_age, (-1, 1)) * added


def without(experience, years, model="lee_carter"):
    return fit_population(experience, model, weights=cell_weights(experience, years=dict.fromkeys(years, 0)))


def years_of(shocks):
    return [shock.year for shock in shocks]


def test_the_uk_pandemic_is_found_and_measured_as_r_does(hmd):
    fit = fit_population(hmd("GBR_NP", "male", (50, 95), (1971, 2022)))
    assert years_of(find_shocks(fit)) == [2020, 2021, 2022]
    index = fit.surface.period[0]
    plain = fit_arima(index, (0, 1, 0))
    treated = fit_arima(index, (0, 1, 0), weights=1.0 * (fit.surface.years < 2020))
    assert (plain.drift, treated.drift) == pytest.approx((-0.7308, -0.813171), abs=5e-5)
    # R divides the squares by all 51 changes.
    squares = [each.variance * each.fitted.freedom / 51 for each in (plain, treated)]
    assert squares == pytest.approx([1.592, 0.679562], rel=3e-4)
    gaps = index[-3:] - treated.process().expected(index, np.asarray(treated.drift))[-3:]
    assert gaps == pytest.approx([6.6269, 5.4787, 4.2027], abs=1e-3)


@pytest.mark.parametrize("model", ["lee_carter", "cbd", "apc", "logit_glm"])
@pytest.mark.parametrize(
    "excess",
    [PANDEMIC, {2020: 0.2}, {1981: 0.25}, {1995: 0.2, 1996: 0.25, 2010: 0.2}, {2003: -0.2}, {}],
    ids=lambda excess: "-".join(map(str, excess)) or "none",
)
def test_planted_shocks_are_found_whichever_years_they_are(truth, model, excess):
    found = find_shocks(fit_population(truth.drawn(shocked(truth, excess)), model))
    # The year after a shock joins it on weaker evidence.
    assert set(years_of(found)) <= {*excess, *(year + 1 for year in excess)}
    assert {shock.year: shock.excess for shock in found if shock.year in excess} == pytest.approx(
        excess, abs=0.06
    )


def test_a_shock_to_the_slope_alone_is_found_in_the_second_index(truth):
    tilted = truth.drawn(shocked(truth, {2000: 0.3}, by_age=(76 - truth.ages) / 16))
    assert years_of(find_shocks(fit_population(tilted, "cbd"))) == [2000]


def test_years_without_weight_are_not_searched(truth):
    experience = truth.drawn(shocked(truth, dict.fromkeys(PANDEMIC, 0.25)))
    assert find_shocks(without(experience, PANDEMIC)) == []
    assert years_of(find_shocks(without(experience, [2018]))) == [2019, 2020]


def test_a_lasting_shift_long_ago_is_no_shock(truth):
    assert crude_shocks(truth.drawn(truth.log_mu - 0.3 * (truth.years >= 2000))) == []


def test_deaths_without_chance_have_only_their_real_shocks(truth):
    steady = truth.a[:, None] - 0.02 * (truth.years - 2000)
    assert find_shocks(fit_population(truth.exact(np.exp(steady)))) == []
    raised = truth.exact(np.exp(steady) * np.where(truth.years == 2020, 1.1, 1))
    (shock,) = find_shocks(fit_population(raised))
    assert (shock.year, shock.excess) == (2020, pytest.approx(0.1, abs=1e-4))


def test_sound_series_seldom_have_an_outlier():
    rng = np.random.default_rng(0)
    flagged = []
    for walk, noise in [(1, 0), (1, 1), (0, 1)] * 40:
        series = walk * rng.normal(-1, 1, 40).cumsum() + noise * rng.normal(size=40)
        flagged.append(len(find_outliers(np.arange(40), series[None]).years) > 0)
    assert np.mean(flagged) <= 0.05


@pytest.fixture(scope="module")
def steady(truth):
    """Exact deaths on a straight trend, whose last three years have an excess that rises with age."""
    years = np.arange(1981, 2071)
    trend = truth.a[:, None] - 0.02 * (years - 2000)
    excess = np.outer(np.linspace(0.5, 1.5, len(truth.ages)), [0.16, 0.12, 0.08])
    observed = trend[:, :40] + np.hstack([np.zeros((len(truth.ages), 37)), excess])
    return without(truth.exact(np.exp(observed), exposure=1e9), PANDEMIC), trend, excess


@pytest.mark.parametrize(("fade", "lasting"), [(0.5, 0), (0.8, 0.25)])
def test_the_overlay_recovers_the_excess_and_fades_it(steady, fade, lasting):
    fit, trend, excess = steady
    added = np.log(project(fit, 2070, overlay=Overlay(tuple(PANDEMIC), fade, lasting)).mu) - trend
    left = lasting + (1 - lasting) * fade ** np.arange(1, 51)
    expected = np.hstack([np.zeros((25, 37)), excess, np.outer(excess[:, -1], left)])
    assert added == pytest.approx(expected, abs=1e-4)


def test_the_overlay_ends_where_later_years_are_fitted(truth):
    experience = truth.drawn(shocked(truth, {2010: 0.2}))
    fit = without(experience, [2010])
    ratio = project(fit, 2030, overlay=Overlay((2010,), lasting=0.5)).mu / project(fit, 2030).mu
    assert np.flatnonzero((ratio != 1).any(axis=0)).tolist() == [2010 - 1981]
    assert ratio[:, 2010 - 1981].mean() == pytest.approx(1.2, abs=0.04)


def test_an_overlay_on_years_that_are_in_the_trend_is_refused(lee_carter):
    with pytest.raises(InputError, match="2020 is also in the trend"):
        project(lee_carter, 2030, overlay=Overlay((2020,))).table()


@pytest.mark.parametrize("horizon", ["one_year", "run_off"])
def test_capital_is_centred_on_the_overlaid_best_estimate(truth, horizon):
    fit = without(truth.drawn(shocked(truth, PANDEMIC)), PANDEMIC)
    risks = [
        TrendRisk(project(fit, 2080, overlay=overlay), interest=0.01, ages=[70], horizon=horizon)
        for overlay in (None, Overlay(tuple(PANDEMIC), lasting=1))
    ]
    plain, overlaid = (risk.subjects[0].best_estimate for risk in risks)
    assert overlaid < 0.98 * plain
    moves = [risk.block(0, 100)[:, 0] / risk.subjects[0].best_estimate - 1 for risk in risks]
    assert moves[1] == pytest.approx(moves[0], abs=0.15 * np.abs(moves[0]).max())


def test_europe_before_the_pandemic_is_seldom_flagged(shared):
    rows = pl.read_csv(shared / "data/europe/europe14_1970_2018.csv.gz", infer_schema_length=None)
    populations = rows.filter(pl.col("age") >= 50).partition_by("country", "sex")
    flagged = [
        bool(find_shocks(fit_population(Experience.from_frame(each.drop("country"))))) for each in populations
    ]
    assert len(flagged) == 28 and sum(flagged) <= 1
