import numpy as np
import polars as pl
import pytest
from scipy import stats

from graduant.actuarial.errors import FitError, InputError
from graduant.actuarial.solvency.aggregation import Module, aggregate, aggregate_modules
from graduant.actuarial.solvency.idiosyncratic import concentration
from graduant.actuarial.solvency.quantiles import (
    Subject,
    capital_rows,
    harrell_davis,
    settling,
    tail_expectation,
)
from graduant.reports.solvency.capital import risk_section
from graduant.tasks.solvency.capital import SimulatedBlock, measure_tail
from graduant.warehouse.store import Store


@pytest.mark.parametrize(("count", "level"), [(50, 0.5), (1000, 0.995), (3000, 0.99)])
def test_harrell_davis_matches_scipy(count, level):
    values = np.random.default_rng(count).lognormal(size=count)
    expected = stats.mstats.hdquantiles(values, [level])[0], stats.mstats.hdquantiles_sd(values, [level])[0]
    assert harrell_davis(values, level) == pytest.approx(expected, rel=1e-9)


def test_tail_expectation_and_both_errors_match_their_scatter():
    samples = np.random.default_rng(0).normal(size=(200, 5000))
    cte, error = np.array([tail_expectation(sample, 0.99) for sample in samples]).T
    assert cte[0] == pytest.approx(np.sort(samples[0])[-50:].mean())
    assert cte.mean() == pytest.approx(stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01, abs=0.015)
    assert error.mean() == pytest.approx(cte.std(), rel=0.15)
    quantile, error = np.array([harrell_davis(sample, 0.995) for sample in samples]).T
    assert error.mean() == pytest.approx(quantile.std(), rel=0.15)


def test_failures_are_counted_and_too_many_stop_the_measure():
    values, subjects = (
        np.random.default_rng(1).normal(10, 1, (1000, 1)),
        [Subject("one_year", None, None, 10.0)],
    )
    values[:20] = np.nan
    row = capital_rows(subjects, values, 0.995, 0.99).row(0, named=True)
    assert (row["simulations"], row["failed"]) == (1000, 20)
    assert row["sample_quantile"] == np.nanquantile(values, 0.995)
    assert settling(values[:, 0], 10.0, 0.995).row(-1) == pytest.approx(
        (980, row["capital"], row["standard_error"])
    )
    values[20] = np.nan
    with pytest.raises(FitError, match="21 of 1,000 simulations failed"):
        capital_rows(subjects, values, 0.995, 0.99)


def test_failures_and_a_shifted_centre_reach_the_first_page(tmp_path):
    store, values = Store(tmp_path), np.random.default_rng(0).normal(10.5, 1, 5000)
    values[:7] = np.nan

    about = {"subjects": [["one_year", "male", 70, 10.0]], "additive": False}
    about["facts"] = {"errors": "parameter", "down_weighted": 3, "fitted_to": 2013, "valued_in": 2020}
    block = SimulatedBlock(values=pl.DataFrame(values), about=about).stored_in(store, tmp_path)
    measured = measure_tail.compute([block], "trend", "lc", 0.995, 0.99).stored_in(store, tmp_path)
    failed, errors, hidden, stale, shifted = risk_section.draw("trend", [measured], None).attention
    assert "parameter error only" in errors and "last 3 years" in hidden and "the year 2014" in stale
    assert failed.startswith("7 of 5,000 simulations") and "centre +4.9" in shifted


def test_the_published_aggregation():
    assert aggregate([0.0468, 0.05, 0.003], [[1, 0.2, 0], [0.2, 1, 0], [0, 0, 1]]) == pytest.approx(
        0.07506824, abs=5e-9
    )


def test_a_singular_matrix_is_valid():
    assert aggregate([1, 2, 3], np.ones((3, 3))) == pytest.approx(6)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1, 0.2, 0], [0.3, 1, 0], [0, 0, 1]], "symmetric"),
        ([[1, 0, 0], [0, 0.9, 0], [0, 0, 1]], "diagonal"),
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "semi-definite"),
        ([[1, 20, 0], [20, 1, 0], [0, 0, 1]], "between -1 and 1"),
        ([[1], [0.2, 1], [0, 0, 1]], "3 rows of 3"),
    ],
)
def test_an_invalid_matrix_is_refused(matrix, cause):
    with pytest.raises(InputError, match=cause):
        aggregate([1, 2, 3], matrix)


def test_nested_modules_show_diversification_and_contributions():
    modules = {"all": Module(["inner", "c"], [[1, 0.5], [0.5, 1]]), "inner": Module(["a", "b"])}
    rows = {row["name"]: row for row in aggregate_modules({"a": 3, "b": 4, "c": 3}, modules).to_dicts()}
    assert (rows["inner"]["capital"], rows["all"]["capital"]) == pytest.approx((5, 7))
    assert (rows["inner"]["diversification"], rows["all"]["diversification"]) == pytest.approx((2, 1))
    nudged = aggregate_modules({"a": 3 + 3e-6, "b": 4, "c": 3}, modules)["capital"][0]
    assert rows["a"]["contribution"] == pytest.approx((nudged - 7) / 1e-6, rel=1e-4)
    assert sum(rows[name]["contribution"] for name in "abc") == pytest.approx(7)


@pytest.mark.parametrize(
    ("modules", "cause"),
    [
        ({"all": ["a"]}, "b is in no module"),
        ({"all": ["a", "b", "m"], "m": ["a"]}, "counted twice"),
        ({"all": ["a", "b", "x"]}, "called x"),
        ({"m": ["a", "n"], "n": ["b", "m"]}, "without a circle"),
        ({"m": ["a"], "n": ["b"]}, "one total"),
    ],
)
def test_modules_must_hold_each_risk_once(modules, cause):
    with pytest.raises(InputError, match=cause):
        aggregate_modules({"a": 1, "b": 2}, {name: Module(risks) for name, risks in modules.items()})


def test_concentration_matches_its_definitions():
    amounts = np.random.default_rng(2).lognormal(size=500)
    deciles, gini = concentration(amounts)
    assert gini == pytest.approx(np.abs(amounts[:, None] - amounts).mean() / 2 / amounts.mean())
    expected = np.sort(amounts)[::-1].reshape(10, 50).sum(axis=1) / amounts.sum()
    assert deciles["share"].to_numpy() == pytest.approx(expected)


def test_the_shape_of_the_values_and_their_normal_approximation():
    values = np.random.default_rng(4).gamma(9, size=20_000)
    row = capital_rows([Subject(None, None, None, 9.0)], values[:, None], 0.995, 0.99).row(0, named=True)
    assert row["skewness"] == pytest.approx(stats.skew(values))
    assert row["excess_kurtosis"] == pytest.approx(stats.kurtosis(values))
    normal = stats.norm(values.mean(), values.std(ddof=1)).ppf(0.995)
    assert (row["normal_quantile"], row["normal_capital"]) == pytest.approx((normal, normal / 9 - 1))
    assert row["normal_capital"] < row["capital"]
