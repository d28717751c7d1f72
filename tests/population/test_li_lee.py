"""Li-Lee against outside figures, known truth and its own definition."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

from graduant.actuarial import (
    Damping,
    Experience,
    FitError,
    InputError,
    TrendRisk,
    backtest,
    cell_weights,
    close,
    fit_population,
    project,
)
from graduant.actuarial.projection.coherent import System, estimated
from graduant.actuarial.solvency.li_lee_year import LiLeeNextYear

OTHER = {"male": "female", "female": "male"}


class World:
    """Synthetic: a country that deviates from a group ten times its size, with known parameters for each sex."""

    ages = np.arange(60, 90)
    years = np.arange(1975, 2020)

    def __init__(self, phi=0.7):
        rng = np.random.default_rng(5)
        errors = rng.multivariate_normal(np.zeros(4), 0.01 * (np.eye(4) + 1), len(self.years))
        indices = np.zeros((4, len(self.years)))
        for year in range(1, len(self.years)):
            indices[:, year] = [-0.1, 0, -0.08, 0] + indices[:, year - 1] * [1, phi, 1, phi] + errors[year]
        trend, deviation = np.linspace(0.25, 0.1, 30), np.linspace(0.35, -0.25, 30)
        self.country, self.group, self.mu = {}, {}, {}
        for sex, (common, own), level in zip(OTHER, indices.reshape(2, 2, -1), (-4.2, -4.7), strict=True):
            group_mu = np.exp(level + 0.1 * (self.ages[:, None] - 60) + np.outer(trend, common))
            self.mu[sex] = group_mu * np.exp(0.1 + np.outer(deviation, own))
            self.country[sex] = self._drawn(rng, self.mu[sex], 2e5, sex)
            self.group[sex] = self._drawn(rng, group_mu, 2e6, sex)
        self.indices = indices

    def _drawn(self, rng, mu, exposure, sex):
        return Experience(
            self.ages, self.years, rng.poisson(mu * exposure), np.full(mu.shape, exposure), sex=sex
        )

    def options(self, sex="male", group="source"):
        if group == "sex":
            return {"group": "sex", "other_sex": self.country[OTHER[sex]]}
        if group == "alone":
            return {"group": self.group[sex]}
        if group == "late":
            return {"group": self.group[sex].subset(years=(1975, 2017))}
        other = {"other_sex": self.country[OTHER[sex]], "other_group": self.group[OTHER[sex]]}
        return {"group": self.group[sex], **other}

    def fit(self, sex="male", group="source", **more):
        return fit_population(self.country[sex], "li_lee", **self.options(sex, group), **more)


@pytest.fixture(scope="module")
def world():
    return World()


@pytest.fixture(scope="module")
def belgium(shared, hmd):
    rows = pl.read_csv(shared / "data/europe/europe14_1970_2018.csv.gz", infer_schema_length=None)
    europe = rows.group_by("sex", "age", "year").agg(pl.sum("deaths", "exposure"))

    def country(sex, years):
        cells = Experience.from_frame(rows.filter(country="BE"), sex=sex).to_frame()
        latest = hmd("BEL", sex, (0, 90), (2019, 2019)).to_frame()
        return Experience.from_frame(pl.concat([cells, latest])).subset(years=years)

    def fit(sex, years):
        group, other_group = (Experience.from_frame(europe, sex=each) for each in (sex, OTHER[sex]))
        other_sex = country(OTHER[sex], years)
        return fit_population(
            country(sex, years), "li_lee", group=group, other_sex=other_sex, other_group=other_group
        )

    return fit


@pytest.mark.parametrize(
    ("sex", "phi", "variances"),
    [("male", 0.869899, (0.030048, 0.027954)), ("female", 0.945798, (0.046908, 0.032007))],
)
def test_belgium_has_the_time_series_of_multimomos_example(belgium, effect, sex, phi, variances):
    fit = belgium(sex, (1988, 2018))
    indices = project(fit, 2030).period
    assert indices.persistence == pytest.approx(phi, abs=3e-6)
    assert indices.covariance.diagonal() == pytest.approx(variances, abs=1e-6)
    assert [np.sum(effect(fit, name) ** 2) for name in ("group_beta", "beta")] == pytest.approx([1, 1])


@pytest.mark.parametrize(("sex", "at_65"), [("male", 20.36), ("female", 23.13)])
def test_belgium_has_the_life_expectancies_of_the_2020_standard(belgium, shared, sex, at_65):
    fit = belgium(sex, (1988, 2019))
    assert "no data for 2019" in fit.notes[0]
    table = close(project(fit, 2181).table(), estimator="least_squares", fit_ages=(80, 90))
    assert table.life_expectancy(65, 2020) == pytest.approx(at_65, abs=0.005)
    published = pl.read_csv(shared / "reference/iabe2020.csv").filter(what="cohort_e", sex=sex)
    found = [table.life_expectancy(age, year) for age, year in published.select("age", "year").rows()]
    assert found == pytest.approx(published["value"].to_list(), abs=0.12)


def test_a_diverging_deviation_is_refused_with_a_first_year_that_works(belgium):
    with pytest.raises(FitError, match=r"phi is 1\.0\d+.*from (\d{4})") as failure:
        project(belgium("male", (1970, 2018)), 2030)
    first_year = int(str(failure.value).split(" from ")[-1][:4])
    assert project(belgium("male", (first_year, 2018)), 2030).period.persistence < 1


def system_of(values):
    return System(values, np.array([False, True] * 2), [0, 1], [2, 3])


def test_the_true_rates_and_time_series_are_found(world):
    fit = world.fit()
    assert np.abs(np.log(fit.mu / world.mu["male"])).mean() < 0.006
    assert fit.dispersion == pytest.approx(1, abs=0.15)
    found = project(fit, 2030).period.regressions
    true = estimated(system_of(world.indices), np.ones(45))
    assert found.slopes == pytest.approx(true.slopes, abs=0.03)


def test_the_joint_regressions_maximise_the_likelihood(world):
    values = world.indices

    def log_determinant(point):
        slopes = np.array([1, point[4], 1, point[5]])
        residuals = values[:, 1:] - point[:4, None] - slopes[:, None] * values[:, :-1]
        return np.linalg.slogdet(residuals @ residuals.T)[1]

    best = minimize(log_determinant, np.zeros(6), method="BFGS", jac="3-point").x
    found = estimated(system_of(values), np.ones(45))
    assert [*found.constants, *found.slopes[1::2]] == pytest.approx(best, abs=1e-5)
    assert abs(np.polyfit(values[1, :-1], values[1, 1:], 1)[0] - found.slopes[1]) > 1e-3


def test_a_gap_is_passed_over_as_a_random_walk_passes_over_it(world):
    walk = System(world.indices[:1], np.array([False]), [0], [])
    for weight in (0, 0.3):
        weights = np.where(np.isin(np.arange(45), [20, 41, 42, 43]), weight, 1)
        assert estimated(walk, weights).constants == pytest.approx(world.indices[0, -1] / 44)


def test_after_years_without_weight_the_added_year_still_moves_the_drift(world):
    weights = cell_weights(world.country["male"], years={2018: 0, 2019: 0})
    next_year = LiLeeNextYear(project(world.fit(group="alone", weights=weights), 2050))
    drawn = next_year.draw_year(4, np.random.default_rng(2))
    refits = [next_year.refitted_to(drawn, version) for version in range(4)]
    drifts = [refit.period.drift[0] for refit in refits]
    assert np.polyfit(drawn.indices[:, 0], drifts, 1)[0] == pytest.approx(1 / 45, rel=0.35)
    # A batch takes the deviation's return over the gap from the expected year's phi.
    batched = np.concatenate(list(next_year.hazards_of(drawn, 30)))
    assert batched == pytest.approx(np.array([refit.mu[:, 45:75] for refit in refits]), rel=5e-3)


def test_the_sexes_as_a_group_improve_alike_in_the_long_run(world):
    men, women = (project(world.fit(sex, "sex"), 2300).mu for sex in OTHER)
    assert men[:, -1] / women[:, -1] == pytest.approx(men[:, -50] / women[:, -50], rel=1e-4)


def test_simulations_have_the_process_covariance_and_the_sexes_share_one_future(world):
    weights = cell_weights(world.country["male"], years={2018: 0, 2019: 0.4})
    men, women = (project(world.fit(sex, weights=weights), 2030, errors="process").period for sex in OTHER)
    paths, theirs = (each.simulate(20_000, np.random.default_rng(1), "process") for each in (men, women))
    assert paths.mean(axis=0) == pytest.approx(men.central, abs=0.015)
    for step in (43, 45, 55):
        assert np.cov(paths[..., step].T) == pytest.approx(men.process_covariance()[step], rel=0.06)
    errors = men.system_covariance
    correlation = errors[0, 2] / np.sqrt(errors[0, 0] * errors[2, 2])
    assert np.corrcoef(paths[:, 0, -1], theirs[:, 0, -1])[0, 1] == pytest.approx(correlation, abs=0.02)


def test_years_without_weight_have_no_effect_on_the_projection(world):
    weights = cell_weights(world.country["male"], years={2018: 0, 2019: 0})
    shorter = fit_population(world.country["male"].subset(years=(1975, 2017)), "li_lee", **world.options())
    expected = project(shorter, 2050).mu
    assert project(world.fit(weights=weights), 2050).mu == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("group", "settings", "tolerance"),
    [
        ("alone", {}, 1e-4),
        ("late", {"damping": Damping(30), "jump_off": "observed"}, 1e-4),
        # In a batch the other sex takes its drawn indices, and is not refitted.
        ("source", {"drift_years": (1985, 2019)}, 2e-3),
        ("sex", {}, 5e-3),
    ],
)
def test_batched_one_year_refits_equal_fits_from_nothing(world, group, settings, tolerance):
    next_year = LiLeeNextYear(project(world.fit(group=group), 2050, **settings))
    drawn = next_year.draw_year(4, np.random.default_rng(2), every_population=True)
    refits = [next_year.refitted_to(drawn, version) for version in range(4)]
    if group == "sex":
        # The other sex's deaths are what the group's leave, so give the batch the change that those imply.
        changes = [np.diff(refit.period.system.values[2])[-1] for refit in refits]
        drawn.indices[:, 2] = next_year.projection.period.system.values[2, -1] + changes
    batched = np.concatenate(list(next_year.hazards_of(drawn, 30)))
    one_by_one = np.array([refit.mu[:, 45:75] for refit in refits])
    assert np.log(batched)[..., 0].std(axis=0).mean() > 0.01
    assert batched == pytest.approx(one_by_one, rel=tolerance)


def test_trend_capital_centres_on_the_best_estimate_and_is_less_over_one_year(world):
    projections = [project(world.fit(sex), 2080) for sex in OTHER]
    one_year, run_off = (
        TrendRisk(projections, interest=0.01, ages=[65], horizon=horizon).capital(1000)
        for horizon in ("one_year", "run_off")
    )
    assert one_year["failed"].sum() == 0
    assert (
        (one_year["mean"] - one_year["best_estimate"]).abs() < 0.12 * one_year["standard_deviation"]
    ).all()
    assert ((one_year["capital"] > 0.01) & (one_year["capital"] < run_off["capital"])).all()


def test_a_year_as_expected_leaves_the_projection_of_the_sexes_where_it_was(hmd):
    women, men = (hmd("AUT", sex, (50, 95), (1985, 2019)) for sex in ("female", "male"))
    projection = project(fit_population(women, "li_lee", group="sex", other_sex=men), 2060)
    assert LiLeeNextYear(projection).reference.mu == pytest.approx(projection.mu, rel=0.005)


def test_a_backtest_sees_nothing_of_the_groups_later_years(world):
    options = world.options()
    changed = replace(options["group"], deaths=options["group"].deaths * np.where(world.years > 2005, 2, 1))
    first, second = (
        backtest(world.country["male"], "li_lee", origins=[2005], simulations=100, **given).scores
        for given in (options, options | {"group": changed})
    )
    assert first.height == 10 and first.equals(second)


def test_a_bootstrap_and_mean_rates(world):
    fit = world.fit()
    plain = project(fit, 2040, errors="process")
    paths = plain.simulate(4000, seed=1)[..., -1]
    assert project(fit, 2040, rates="mean").mu[:, -1] == pytest.approx(paths.mean(axis=0), rel=0.008)
    spread = np.log(project(fit, 2040, bootstrap=5).simulate(400, seed=1)[..., -1]).std(axis=0)
    assert (spread > np.log(paths).std(axis=0)).all()


def test_refusals(world):
    men = world.country["male"]
    with pytest.raises(InputError, match="same ages"):
        fit_population(men, "li_lee", group=world.group["male"].subset(ages=(60, 80)))
    with pytest.raises(InputError, match="fitted from 1975"):
        fit_population(men, "li_lee", group=world.group["male"].subset(years=(1980, 2019)))
    with pytest.raises(InputError, match="other_sex"):
        fit_population(men, "li_lee", group="sex")
    with pytest.raises(InputError, match="random_walk"):
        project(world.fit(), 2030, method="arima")
    with pytest.raises(FitError, match="10 yearly changes"):
        project(fit_population(men.subset(years=(2012, 2019)), "li_lee", **world.options()), 2030)
    assert "cannot include it" in fit_population(world.group["male"], "li_lee", group=men).notes[0]
