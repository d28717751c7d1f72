"""The Poisson GLM of factors, on cells whose truth is known."""

import itertools

import numpy as np
import polars as pl
import pytest
from pytest import approx

from graduant.actuarial.errors import FitError, InputError
from graduant.actuarial.studies.glm import fit_factors

# Cells without noise are fitted exactly, which statsmodels remarks on.
pytestmark = pytest.mark.filterwarnings("ignore:Perfect separation")

REGIONS = {"east": 1.0, "north": 1.25, "south": 0.8}
PLANS = {"A": 1.0, "B": 1.5}


@pytest.fixture(scope="module")
def cells():
    """The north mostly has plan B, so that its own A/E overstates its effect."""
    expected = [400.0, 100.0, 20.0, 200.0, 150.0, 30.0]
    rows = [
        (*levels, 0.9 * REGIONS[levels[0]] * PLANS[levels[1]]) for levels in itertools.product(REGIONS, PLANS)
    ]
    frame = pl.DataFrame(rows, ["region", "plan", "truth"], orient="row").with_columns(
        expected=pl.Series(expected)
    )
    return frame.with_columns(deaths=pl.col("truth") * pl.col("expected"))


def by_level(fitted, column="effect"):
    return dict(fitted.effects.select("level", column).rows())


def test_effects_are_freed_of_the_mix_that_distorts_one_way_ratios(cells):
    fitted = fit_factors(cells, ["region", "plan"])
    assert by_level(fitted) == approx({"base": 0.9} | REGIONS | PLANS)
    assert by_level(fitted, "one_way")["north"] > 1.6
    assert fitted.fitted == approx(cells["truth"].to_numpy())


def test_one_factor_alone_has_its_ratios_and_the_error_of_two_counts(cells):
    fitted = fit_factors(cells, ["plan"])
    plan = fitted.effects.row(2, named=True)
    deaths = cells.group_by("plan").agg(pl.sum("deaths"))["deaths"]
    assert plan["effect"] == approx(plan["one_way"])
    assert np.log(plan["upper"] / plan["effect"]) == approx(1.959964 * np.sqrt((1 / deaths).sum()))


def test_intervals_by_amounts_cover_the_truth_though_the_amounts_are_unequal(cells):
    generator, sizes, shares = np.random.default_rng(3), np.array([1e4, 2e5]), np.array([0.8, 0.2])
    expected = cells["expected"].to_numpy()[:, None] * shares
    known = cells.with_columns(expected_amount=expected @ sizes, expected_square=expected @ sizes**2)
    covered = []
    for _ in range(200):
        claims = generator.poisson(expected * cells["truth"].to_numpy()[:, None])
        drawn = known.with_columns(deaths=claims.sum(axis=1), deaths_amount=claims @ sizes)
        plan = fit_factors(drawn, ["region", "plan"], weight="amounts").effects.row(-1, named=True)
        covered.append(plan["lower"] < 1.5 < plan["upper"])
    assert 0.91 < np.mean(covered) < 0.99


def test_a_level_without_deaths_has_no_interval_and_leaves_the_others_alone(cells):
    fitted = fit_factors(
        cells.with_columns(pl.col("deaths") * (pl.col("region") != "south")), ["region", "plan"]
    )
    assert by_level(fitted) == approx({"base": 0.9} | REGIONS | PLANS | {"south": 0})
    assert by_level(fitted, "upper")["south"] is None


def test_factors_that_say_the_same_are_refused(cells):
    with pytest.raises(InputError, match="The effect of copy cannot be told"):
        fit_factors(cells.with_columns(copy="plan"), ["plan", "copy"])


def test_an_effect_without_a_finite_estimate_fails():
    cells = pl.DataFrame({"a": ["x", "x", "y"], "b": ["u", "v", "v"], "deaths": [5.0, 0, 5], "expected": 5.0})
    with pytest.raises(FitError, match="Too few deaths"):
        fit_factors(cells, ["a", "b"])
