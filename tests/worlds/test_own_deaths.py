"""The search for misses, on cells whose deaths are drawn from a known multiple of the expected ones."""

import itertools

import numpy as np
import polars as pl
import pytest
from scipy.stats import chi2

from graduant.actuarial.basis.own_deaths import OwnDeaths

PENSIONS = {"small": 1000.0, "large": 9000.0}
GRID = pl.DataFrame(
    list(itertools.product(["male", "female"], range(60, 95), range(2015, 2025), range(7), PENSIONS)),
    schema=["sex", "age", "year", "duration", "band"],
    orient="row",
).with_columns(
    exposure=pl.lit(30.0),
    expected=30 * (-10.5 + 0.09 * pl.col("age")).exp(),
    pension=pl.col("band").replace_strict(PENSIONS),
)


def own_deaths(true_factor=1.0, seed=0):
    means = GRID.select(pl.col("expected") * true_factor).to_series()
    pension = pl.col("pension")
    cells = GRID.with_columns(deaths=np.random.default_rng(seed).poisson(means)).with_columns(
        deaths_amount=pl.col("deaths") * pension,
        exposure_amount=pl.col("exposure") * pension,
        expected_amount=pl.col("expected") * pension,
        expected_square=pl.col("expected") * pension**2,
    )
    return OwnDeaths(cells, ["band"])


def test_a_sound_table_seldom_raises_an_alarm():
    assert sum(bool(own_deaths(seed=seed).misses()) for seed in range(60)) <= 3


def test_the_ratios_and_their_intervals_are_poissons():
    own = own_deaths(1.1)
    cells = own.cells.filter(pl.col("age").is_between(70, 74))
    deaths = cells["deaths"].sum()
    expected = cells["expected"].sum()
    rows = own.ratios().filter(factor="age", level="70-74")
    by_lives = rows.filter(basis="lives").select("ratio", "lower", "upper").row(0)
    exact = [deaths, chi2.ppf(0.025, 2 * deaths) / 2, chi2.ppf(0.975, 2 * deaths + 2) / 2]
    assert by_lives == pytest.approx(np.array(exact) / expected, rel=1e-4)
    by_amounts = rows.filter(basis="amounts")["ratio"].item()
    assert by_amounts == pytest.approx(cells["deaths_amount"].sum() / cells["expected_amount"].sum())


@pytest.mark.parametrize(
    ("true_factor", "factor", "trend", "lasting"),
    [
        (pl.lit(1.2), "all", False, 1.2),
        ((0.015 * (pl.col("age") - 86)).exp(), "age", True, None),
        ((-0.04 * (pl.col("year") - 2019.5)).exp(), "year", True, np.exp(-0.04 * 4.5)),
        (pl.when(year=2020).then(1.45).otherwise(0.95), "year", False, 0.95),
        (pl.when(pl.col("year").is_between(2020, 2022)).then(1.12).otherwise(0.95), "year", False, 0.95),
        (pl.when(duration=0).then(0.4).otherwise(1.1), "duration", False, 1.1),
        (pl.when(band="large").then(0.8).otherwise(1.2), "band", False, 1.2**0.1 * 0.8**0.9),
    ],
)
def test_a_planted_miss_is_found_once_and_carried_forward_as_it_would_last(
    true_factor, factor, trend, lasting
):
    (miss,) = own_deaths(true_factor).misses()
    assert (miss.factor, miss.trend) == (factor, trend)
    corrections = miss.correction
    if lasting is None:
        assert np.polyfit(corrections["age"], corrections["factor"].log(), 1)[0] == pytest.approx(
            0.015, abs=0.004
        )
    else:
        assert corrections["factor"].dot(corrections["share"]) == pytest.approx(lasting, rel=0.04)


def test_cells_without_a_rate_take_no_part():
    cells = own_deaths().cells
    own = OwnDeaths(cells.with_columns(expected=pl.when(pl.col("age") < 90).then("expected")))
    assert own.deaths_outside == cells.filter(pl.col("age") >= 90)["deaths"].sum()
    assert own.misses() == []
