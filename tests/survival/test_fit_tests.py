from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from graduant.actuarial import fit_tests
from graduant.actuarial.errors import InputError

# Macdonald, Richards and Currie (2018).
RESIDUALS = np.fromstring(
    """-0.598 1.884 0.501 1.559 -1.303 -0.918 0.576 -0.405 -1.645 0.847 -1.023 0.981 -2.319 -2.331 1.010 1.193
    0.301 0.488 0.760 -1.852 0.797 0.868 -0.367 0.265 -0.336 -0.594 -1.102 -0.607 0.330 -0.691 0.764 0.963 2.032
    0.224 -1.070 0.141 0.163 -2.039 -2.578 1.883 -0.076 -1.096 -1.345 1.073""",
    sep=" ",
)
# Binder (2014).
SERIES = [1, 2, 5, 7, 1, 5, 8, 9, 4, 5, 7, 8, 3, 3, 5, 6, 8]


def test_the_battery_gives_the_published_figures():
    found = {row["test"]: row for row in fit_tests.residual_tests(RESIDUALS).to_dicts()}
    assert found["chi-squared"]["statistic"] == pytest.approx(62.27, abs=0.005)
    assert found["chi-squared"]["p_value"] == pytest.approx(0.036, abs=5e-4)
    assert found["standardised deviations"]["statistic"] == pytest.approx(5.909, abs=5e-4)
    assert found["standardised deviations"]["p_value"] == pytest.approx(0.315, abs=5e-4)
    assert (found["signs"]["statistic"], round(found["signs"]["p_value"], 4)) == (23, 0.6742)
    assert (found["runs"]["statistic"], round(found["runs"]["p_value"], 4)) == (24, 0.6825)
    assert found["lag-1 autocorrelation"]["statistic"] == pytest.approx(-0.064, abs=5e-4)
    assert [name for name, row in found.items() if not row["passed"]] == ["chi-squared"]


def test_trend_tests_give_the_published_figures():
    ratio = fit_tests.von_neumann(SERIES)
    assert (ratio.statistic, ratio.critical) == pytest.approx((1.3855, 1.2246), abs=5e-5)
    assert fit_tests.cox_stuart(SERIES).statistic == pytest.approx(0.280, abs=5e-4)


@pytest.mark.parametrize("test", [fit_tests.von_neumann, fit_tests.cox_stuart])
def test_trend_tests_find_a_trend_either_way_and_none_in_a_constant(test):
    assert test(np.arange(30)).passed is False
    assert test(-np.arange(30)).passed is False
    assert test(np.ones(30)).passed is not False


def test_runs_match_a_count_of_every_arrangement():
    arrangements = [np.where(np.isin(np.arange(9), chosen), 1, -1) for chosen in combinations(range(9), 4)]
    counts = np.array([1 + np.count_nonzero(np.diff(signs)) for signs in arrangements])
    for signs, count in zip(arrangements, counts, strict=True):
        assert fit_tests.runs(signs).p_value == pytest.approx(np.mean(counts <= count))


def test_signs_fail_in_both_tails():
    assert fit_tests.signs(np.ones(12)).passed is False
    assert fit_tests.signs(-np.ones(12)).passed is False


def test_residuals_square_to_the_poisson_deviance_with_zero_deaths_kept():
    actual, expected = np.array([0, 3, 12]), np.array([1.5, 3.0, 7.0])
    deviance = 2 * (stats.poisson.logpmf(actual, actual) - stats.poisson.logpmf(actual, expected))
    assert fit_tests.deviance_residuals(actual, expected) == pytest.approx([-1, 0, 1] * np.sqrt(deviance))


def test_thin_cells_are_pooled_and_a_thin_tail_joins_the_last_pool():
    pooled = fit_tests.pooled_residuals(range(60, 66), [1, 2, 3, 9, 1, 0], [1, 2, 3, 8, 2, 1])
    assert pooled.drop("residual").rows() == [(60, 62, 6, 6), (63, 65, 10, 11)]


def test_criteria_and_nested_tests_agree_with_statsmodels():
    from statsmodels.regression.linear_model import OLS
    from statsmodels.tools import eval_measures

    for name, value in fit_tests.information_criteria(-120.5, 4, 50).items():
        assert value == pytest.approx(getattr(eval_measures, name)(-120.5, 50, 4))
    x = np.vander(np.linspace(-1, 1, len(RESIDUALS)), 4, increasing=True)
    small, large = OLS(RESIDUALS, x[:, :2]).fit(), OLS(RESIDUALS, x).fit()
    f = fit_tests.f_test(small.ssr, large.ssr, 2, large.df_resid)
    ratio = fit_tests.likelihood_ratio(small.llf, large.llf, 2)
    assert (f.statistic, f.p_value, f.degrees) == pytest.approx(large.compare_f_test(small))
    assert (ratio.statistic, ratio.p_value, ratio.degrees) == pytest.approx(large.compare_lr_test(small))
    with pytest.raises(InputError, match="not nested"):
        fit_tests.likelihood_ratio(large.llf, small.llf, 2)


def test_resampled_ratios_are_binomial_when_every_life_expects_the_same():
    died = np.arange(5000) < 500
    ratios = fit_tests.resampled_ratios(died, np.full(5000, 0.125), seed=1, resamples=4000)
    assert np.quantile(ratios, [0.1, 0.5, 0.9]) == pytest.approx(
        stats.binom.ppf([0.1, 0.5, 0.9], 1000, 0.1) / 125, abs=0.009
    )


def test_a_missing_residual_is_refused():
    with pytest.raises(InputError, match="none missing"):
        fit_tests.residual_tests([0.1, np.nan, 0.3, 0.2])
