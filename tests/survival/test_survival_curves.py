"""Kaplan-Meier and its kin, the smoothed hazard, and Cox's model."""

import json

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.errors import FitError
from graduant.actuarial.lives import Lives
from graduant.actuarial.survival.cox import fit_cox
from graduant.actuarial.survival.curves import smoothed_hazard, starting_age, survival_curve

CENTENARIANS = """98.184 100.117 1; 96.161 100.533 1; 100.476 100.648 1; 95.290 100.684 1; 96.993 100.873 1;
    94.948 100.947 0; 97.954 100.996 1; 97.062 101.270 1; 95.342 101.341 0; 99.496 101.645 1; 96.353 102.351 0;
    98.099 103.203 1; 97.289 103.288 0"""


def spells(rows, **others):
    frame = pl.DataFrame(np.array(rows, float), schema=["entry_age", "exit_age", "died"], orient="row")
    return Lives.from_frame(frame.with_columns(pl.Series(name, values) for name, values in others.items()))


def test_the_worked_kaplan_meier_curve():
    curve = survival_curve(spells([row.split() for row in CENTENARIANS.split(";")]), from_age=100)
    assert curve["kaplan_meier"].gather([0, 1, -1]).to_list() == pytest.approx(
        [0.91667, 0.84028, 0.16369], abs=5e-6
    )
    assert ((curve["lower"] > 0) & (curve["lower"] < curve["kaplan_meier"]) & (curve["upper"] < 1)).all()


def test_a_death_on_the_day_of_entry_beside_one_survivor_halves_the_curve():
    curve = survival_curve(spells([(70, 70 + 0.5 / 365.242, 1), (69, 72, 0)]), from_age=69)
    assert curve["kaplan_meier"].to_list() == [0.5]


def test_a_life_that_enters_as_another_dies_is_not_in_that_risk_set():
    curve = survival_curve(spells([(60, 65, 1), (60, 70, 0), (65, 70, 0)]), from_age=60)
    assert curve.select("at_risk", "kaplan_meier").row(0) == (2, 0.5)


def test_a_curve_that_reaches_zero_has_no_interval_and_ends_with_the_data():
    curve = survival_curve(
        spells([(60, 61, 1), (60, 62, 1)], amount=[0.1, 0.7]), ages=[60, 62, 63], amounts=True
    )
    assert curve.select("age", "kaplan_meier", "lower").rows() == [(60, 1, 1), (62, 0, None)]


def test_a_lone_early_death_does_not_start_the_curve():
    lives = spells([(50, 50.5, 1), *[(60, 70, 0)] * 40, (60, 65, 1)])
    assert starting_age(lives) == 60
    assert survival_curve(lives)["kaplan_meier"].to_list() == pytest.approx([40 / 41])


def test_whole_amounts_weigh_as_repeated_lives_do(pensioners):
    frame = pensioners.frame.with_columns(amount=pl.int_range(pl.len()) % 4)
    repeated = Lives.from_frame(frame[np.repeat(np.arange(frame.height), frame["amount"])])
    weighted, plain = (
        survival_curve(Lives.from_frame(frame), from_age=62, amounts=True),
        survival_curve(repeated, from_age=62),
    )
    for column in ("kaplan_meier", "nelson_aalen"):
        assert weighted[column].to_numpy() == pytest.approx(plain[column].to_numpy())


@pytest.mark.parametrize("amounts", [False, True])
def test_intervals_cover_the_true_survival_and_hazard(simulate, amounts):
    ages, survival, hazard = np.array([60.0, 75, 90]), [], []
    mu = np.exp(-10 + 0.1 * ages)
    alive = np.exp(-(mu[1:] - np.exp(-10 + 6.2)) / 0.1)
    for seed in range(100):
        lives = simulate(lambda age, *_: np.exp(-10 + 0.1 * age), 4_000, seed)
        curve = survival_curve(lives, from_age=62, ages=ages, amounts=amounts)
        survival.append(pl.Series(alive).is_between(curve["lower"], curve["upper"]).mean())
        smooth = smoothed_hazard(lives, ages=ages[1:], amounts=amounts)
        hazard.append(pl.Series(mu[1:]).is_between(smooth["lower"], smooth["upper"]).mean())
    assert 0.9 <= np.mean(survival) <= 0.99
    assert 0.9 <= np.mean(hazard) <= 0.99


def test_the_smoothed_hazard_is_unbiased_at_the_ends_of_the_data():
    # Deaths at the quantiles of a Gompertz law leave no noise to hide a bias.
    start, shares = np.exp(-10 + 0.1 * 70), (np.arange(50_000) + 0.5) / 50_000
    ages = 100 + 10 * np.log(start - 0.1 * np.log(shares))
    lives = spells(np.column_stack([np.full(len(ages), 70), np.minimum(ages, 90), ages < 90]))
    smooth = smoothed_hazard(lives, bandwidth=5)
    assert smooth["age"].to_list() == list(range(70, 91))
    assert smooth["hazard"].to_numpy() == pytest.approx(
        np.exp(-10 + 0.1 * smooth["age"].to_numpy()), rel=2e-3
    )


def test_cox_with_heavy_ties_agrees_with_statsmodels(pensioners):
    from statsmodels.duration.hazard_regression import PHReg

    frame = pensioners.frame[:1_500].with_columns(pl.col("entry_age").floor(), pl.col("exit_age").ceil())
    ours = fit_cox(Lives.from_frame(frame), "sex + log(amount)")
    matrix = np.column_stack([frame["sex"] == "male", frame["amount"].log()])
    # statsmodels counts a life as at risk at its very age of entry.
    entry = frame["entry_age"].to_numpy() + 0.5
    theirs = PHReg(frame["exit_age"].to_numpy(), matrix, frame["died"].to_numpy(), entry, ties="efron").fit()
    assert ours.estimates == pytest.approx(theirs.params, abs=1e-7)
    assert ours.covariance == pytest.approx(theirs.cov_params(), rel=1e-4)
    assert ours.log_likelihood == pytest.approx(theirs.llf)


def test_cox_on_sundsvall_agrees_with_r(shared):
    frame = pl.read_csv(shared / "data/lives/oldmort.csv", columns=["enter", "exit", "event", "sex"])
    lives = Lives.from_frame(
        frame.to_pandas().rename(columns={"enter": "entry_age", "exit": "exit_age", "event": "died"})
    )
    known = json.loads((shared / "reference/lives.json").read_text())["oldmort"]["cox_efron"]
    row = fit_cox(lives, "sex").coefficients().row(0, named=True)
    assert (row["estimate"], row["standard_error"]) == pytest.approx((known["male"], known["se"]), abs=1e-7)
    # cox.zph(transform = "identity") of R's survival 3.5-3.
    assert row["proportional_p_value"] == pytest.approx(0.0289391, abs=1e-6)


def test_cox_says_why_it_cannot_be_trusted(pensioners):
    west = pl.col("region") == "west"
    lives = Lives.from_frame(
        pensioners.frame.with_columns(copy="sex", died=pl.col("died") & ~(west & (pl.col("sex") == "male")))
    )
    with pytest.raises(FitError, match="collinear"):
        fit_cox(lives, "sex + copy")
    with pytest.raises(FitError, match="without limit"):
        fit_cox(lives, "sex * region")
