"""A spline in calendar time, and late reporting without report dates."""

import datetime
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.integrate import quad

from graduant.actuarial import FitError, InputError, Lives, fit_law
from graduant.actuarial.survival.fit import SurvivalFit
from graduant.actuarial.survival.likelihood import Likelihood
from graduant.actuarial.survival.model import Placed

START, END = 2015, 2023
CALM = {"table_years": (2015, 2018)}


def hazard(age):
    return np.exp(-10.5 + 0.1 * age)


def pandemic(time):
    """A cubic bump from 2019 to 2023, which yearly knots can follow exactly."""
    distance = np.abs(time - 2021)
    return np.exp((np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 8)


def simulated(count, by_time=np.ones_like, mean_delay=0.0, seed=0):
    """Synthetic lives from 2015 to an extract at the end of 2022. A death not yet reported is seen as alive."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(70, 90, count)
    edges = np.linspace(0, END - START, 2001)
    middles = (edges[1:] + edges[:-1]) / 2
    integrated = np.r_[0, np.cumsum(np.exp(0.1 * middles) * by_time(START + middles) * np.diff(edges))]
    lived = np.interp(rng.exponential(size=count) / hazard(entry), integrated, edges, right=np.inf)
    died = lived + rng.exponential(mean_delay, count) < END - START
    lived = np.where(died, lived, END - START)
    spells = {"entry_age": entry, "exit_age": entry + lived, "died": died, "entry_time": float(START)}
    return pl.DataFrame(spells | {"years_to_extract": END - START - lived, "sex": "male"})


@pytest.fixture(scope="module")
def shocked():
    return Lives.from_frame(simulated(15_000, pandemic))


@pytest.fixture(scope="module")
def spline(shocked):
    return fit_law(shocked, time_spline=CALM)


def test_sundsvall_has_the_likelihood_that_r_finds(shared):
    rows = pl.read_csv(shared / "data/lives/oldmort.csv", infer_schema_length=None)
    spells = rows.select(
        "sex",
        entry_age="enter",
        exit_age="exit",
        died="event",
        entry_time=pl.col("birthdate") + pl.col("enter"),
    )
    fit = fit_law(
        Lives.from_frame(spells), level="sex", time_spline={"knot_years": 2, "table_years": (1860, 1879)}
    )
    assert len(fit.terms) == 15
    assert fit.log_likelihood == pytest.approx(-7264.80, abs=0.005)
    assert fit.estimates[fit.terms.index("age")] == pytest.approx(0.09599, abs=5e-6)


def test_the_table_is_that_of_the_years_named_and_the_spline_follows_the_shock(shocked, spline):
    true_cell = quad(hazard, 85, 86)[0]
    assert spline.table().hazard(85) == pytest.approx(true_cell, rel=0.03)
    assert fit_law(shocked).table().hazard(85) > 1.08 * true_cell
    yearly = fit_law(shocked, time_spline=CALM | {"knot_years": 1})
    times = np.array([2016.5, 2019, 2020, 2021, 2022])
    level, error = yearly.level_by_time(times)
    assert np.all(np.abs(level - np.log(pandemic(times))) < 3 * error) and error.max() < 0.06
    assert spline.expected(shocked).sum() == pytest.approx(shocked.deaths)


def test_the_tables_level_is_the_mean_of_the_spline(spline):
    mean = quad(lambda time: np.log(spline.hazard(80, year=time)), 2015, 2019)[0] / 4
    assert np.log(spline.hazard(80)) == pytest.approx(mean, abs=1e-6)
    assert SurvivalFit.from_json(spline.to_json()).hazard(80) == spline.hazard(80)


def test_the_knots_are_those_of_the_lowest_bic(shocked, spline):
    fits = [fit_law(shocked, time_spline=CALM | {"knot_years": years}) for years in (3, 2, 1.5, 1)]
    best = min(fits, key=lambda fit: np.log(fit.deaths) * len(fit.terms) - 2 * fit.log_likelihood)
    assert spline.model.spline == best.model.spline
    calm = fit_law(Lives.from_frame(simulated(5_000)), time_spline=CALM)
    assert calm.model.spline.intervals == 1 < spline.model.spline.intervals


def test_the_spline_is_never_extrapolated(shocked, spline):
    with pytest.raises(InputError, match="never extrapolated"):
        spline.hazard(80, year=2024)
    with pytest.raises(InputError, match="2015-2022"):
        fit_law(shocked, time_spline={"table_years": (2020, 2023)})


def test_late_reporting_is_measured_and_kept_out_of_the_table():
    lives = Lives.from_frame(simulated(30_000, mean_delay=0.3))
    fit = fit_law(lives, late_reporting=True)
    term = fit.coefficients().filter(term="late_reporting").row(0, named=True)
    assert term["lower"] < -np.log(0.3) < term["upper"]
    assert fit.hazard(85) == pytest.approx(hazard(85), rel=0.025)
    assert fit.hazard(85) > 1.03 * fit_law(lives).hazard(85)
    assert fit.expected(lives).sum() == pytest.approx(lives.deaths)


@pytest.mark.parametrize(("pace", "message"), [(0.1, "no shortfall"), (-0.15, "told from a trend")])
def test_what_is_not_late_reporting_is_not_taken_for_it(pace, message):
    rows = simulated(3_000, lambda time: np.exp(pace * (time - START)))
    rows = rows.with_columns(pl.col("years_to_extract") + 0.5)
    with pytest.raises(FitError, match=message):
        fit_law(Lives.from_frame(rows), late_reporting=True)


def test_the_derivatives_hold_for_a_law_with_a_term_of_its_own(spline):
    lives = Lives.from_frame(simulated(200))
    model = replace(spline.model, name="makeham", late_reporting=True)
    likelihood = Likelihood(Placed(model, lives), lives.spans())
    at = np.r_[-2.0, 0.1, -5, np.linspace(-0.2, 0.2, len(model.spline.terms)), 1.5]
    pairs = [(likelihood(at + step), likelihood(at - step)) for step in 1e-5 * np.eye(len(at))]
    here = likelihood(at)
    assert here.gradient == pytest.approx([(up.value - down.value) / 2e-5 for up, down in pairs], abs=1e-4)
    assert here.information == pytest.approx(
        np.array([(down.gradient - up.gradient) / 2e-5 for up, down in pairs]), abs=1e-3
    )


STUDY = """
name: calendar-time
synthetic: true
sources:
  members:
    kind: lives
    path: members.csv
    columns: {sex: sex, birth_date: born, entry_date: entered, exit_date: left, status: died}
    died: [1]
    extract_date: 2022-12-31
portfolio:
  source: members
  financial_test: {resamples: 100}
  models:
    free: {law: gompertz, time_spline: {table_years: [2015, 2018], knot_years: 1}, late_reporting: true}
table:
  projection: {rate: 0.02, base_year: 2015}
solvency:
  interest: 0.02
  valuation: {date: 2022-12-31}
  mis_estimation: {simulations: 200}
"""


def test_a_study_with_a_shock_late_reports_and_a_projection_gives_the_true_table(run_study, tmp_path):
    def by_time(time):
        return pandemic(time) * 0.98 ** (time - 2015.5)

    def day(years):
        return pl.lit(datetime.date(START, 1, 1)) + pl.duration(days=(years * 365.242).floor())

    records = simulated(12_000, by_time, mean_delay=0.25).select(
        "sex",
        born=day(-pl.col("entry_age")),
        entered=datetime.date(START, 1, 1),
        left=pl.when("died").then(day(pl.col("exit_age") - pl.col("entry_age"))),
        died=pl.col("died").cast(pl.Int8),
        amount=1000,
    )
    records.write_csv(tmp_path / "members.csv")
    outcome = run_study(STUDY, "sources.members.columns.amount=amount", folder=tmp_path, options=["--direct"])
    mu = outcome.csv("table.csv").filter(age=85, year=2023)["mu"].item()
    assert mu == pytest.approx(quad(hazard, 85, 86)[0] * 0.98**8, rel=0.03)
    assert "Mortality in calendar time" in outcome.report and "months late on average" in outcome.report
    assert outcome.csv("capital.csv")["capital"].item() > 0
