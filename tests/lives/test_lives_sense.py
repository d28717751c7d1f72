"""The sense checks' statistics: they fire on the fault, and stay quiet on sound data."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import stats

from graduant.actuarial import sense_checks as signs
from graduant.actuarial.errors import InputError
from graduant.actuarial.reporting_delay import share_reported
from graduant.config.quality import Quality
from graduant.tasks.sources.lives_sense import judged


def failing(suite, findings):
    sound = {name: signs.Finding(0.0, "") for name in ("records_unexplained", "cells_unexplained")}
    results = judged(suite, "test", findings | sound, Quality())
    return set(results.filter(pl.col("status") != "passed")["rule"])


def test_the_limits_are_the_exact_ones():
    assert stats.poisson.sf(29, 10 * signs.least_excess(30, 10)) == approx(0.001)
    share = stats.binomtest(30, 50, alternative="greater").proportion_ci(0.999).low
    assert signs.least_ratio(30, 100, 20, 400) == approx(4 * share / (1 - share))


def cells(slope=0.1, male=0.45, missing_from=200):
    rng = np.random.default_rng(1)
    grid = pl.DataFrame({"sex": ["female", "male"]}).join(pl.DataFrame({"age": range(50, 100)}), how="cross")
    ages = grid["age"].to_numpy()
    hazard = np.exp(-4.2 + slope * (ages - 70) + male * (grid["sex"] == "male").to_numpy())
    return grid.with_columns(
        exposure=5000.0, deaths=rng.poisson(5000 * hazard * np.where(ages < missing_from, 1, 0.4))
    )


@pytest.mark.parametrize(
    ("fault", "rules"),
    [
        ({}, set()),
        ({"slope": 0.01}, {"hazard_rises"}),
        ({"missing_from": 95}, {"hazard_never_falls"}),
        ({"male": -0.45}, {"sex_gap_usual"}),
        ({"male": 1.5}, {"sex_gap_usual"}),
    ],
)
def test_mortality_by_age_and_sex(fault, rules):
    assert failing("exposure", signs.age_signs(cells(**fault))) == rules


def test_the_slope_is_that_of_a_poisson_regression():
    import statsmodels.api as sm

    ages = cells().group_by("age").agg(pl.col("deaths", "exposure").sum())
    design = sm.add_constant(ages["age"].to_numpy())
    fit = sm.GLM(
        ages["deaths"].to_numpy(), design, sm.families.Poisson(), exposure=ages["exposure"].to_numpy()
    ).fit()
    assert signs.age_signs(cells())["hazard_slope"].limit == approx(fit.params[1] + 3.09 * fit.bse[1])


@pytest.mark.parametrize(("count", "rules"), [(36, set()), (30, {"seasons_balanced"})])
def test_winter_peaks_are_no_fault_but_part_years_are(count, rules):
    months = pl.date_range(date(2010, 1, 1), date(2019, 1, 1), "1mo", eager=True)[:count]
    deaths = np.random.default_rng(2).poisson(500 * (1 + 0.15 * np.cos(np.arange(count) * np.pi / 6)))
    frame = pl.DataFrame({"month": months, "deaths": deaths, "expected": 500.0, "exposure": 1.0})
    assert failing("exposure", signs.monthly_signs(frame)) == rules


@pytest.mark.parametrize(
    ("heap", "rules"),
    [
        (pl.lit(0), set()),
        (60 * (pl.col("date") == date(2012, 3, 5)), {"deaths_on_one_date"}),
        (6 * (pl.col("date").dt.day() == 28), {"deaths_on_one_day_of_month"}),
    ],
)
def test_heaps_of_deaths(heap, rules):
    days = pl.date_range(date(2010, 1, 1), date(2014, 12, 31), eager=True)
    deaths = pl.DataFrame({"date": days, "count": np.random.default_rng(3).poisson(4, len(days))})
    assert failing("lives_sense", signs.death_heaps(deaths.with_columns(pl.col("count") + heap))) == rules


def test_a_heap_of_births_in_july_and_quarantine_that_favours_deaths():
    days = pl.date_range(date(2001, 1, 1), date(2001, 12, 31), eager=True)
    births = pl.DataFrame(
        {
            "month": days.dt.month(),
            "day": days.dt.day(),
            "count": 30 + 90 * (days == date(2001, 7, 1)).cast(int),
        }
    )
    findings = signs.birth_heaps(births) | {
        "quarantined_deaths": signs.commoner_on_death("", 40, 1000, 45, 9000)
    }
    assert failing("lives_sense", findings) == {"births_on_one_day", "quarantine_even"}
    assert "1 July" in findings["births_on_one_day"].text


def test_the_share_reported_allows_for_deaths_not_yet_seen():
    rng = np.random.default_rng(4)
    delays, time_left = rng.integers(0, 300, 60_000), rng.integers(0, 400, 60_000)
    seen = delays <= time_left
    assert np.mean(delays[seen] < 150) > 0.6
    assert share_reported(delays[seen], time_left[seen]) == approx(np.arange(1, 301) / 300, abs=0.01)
    with pytest.raises(InputError, match="Only 5 deaths"):
        share_reported(delays[:5], delays[:5])


def test_a_period_that_runs_years_past_the_last_death():
    months = pl.date_range(date(2010, 1, 1), date(2019, 12, 1), "1mo", eager=True)
    frame = pl.DataFrame({"month": months, "deaths": [50] * 72 + [0] * 48, "expected": 30.0, "exposure": 1.0})
    assert "last 48 months is 0%" in signs.monthly_signs(frame)["late_deaths"].text
