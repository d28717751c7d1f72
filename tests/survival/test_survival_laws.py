"""Each law against its formula written out afresh: integrals, derivatives, recovery and coverage."""

import json
import os
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import integrate, interpolate, stats

from graduant.actuarial.errors import FitError, InputError
from graduant.actuarial.lives import Lives
from graduant.actuarial.survival import fitting, likelihood
from graduant.actuarial.survival.fit import SurvivalFit
from graduant.actuarial.survival.fitting import fit_law
from graduant.actuarial.survival.jets import integrated_curve
from graduant.actuarial.survival.laws import LAWS
from graduant.actuarial.survival.model import Placed

REPLICATIONS = int(os.environ.get("GRADUANT_TEST_REPLICATIONS", "30"))
LINE = {"intercept": -10.5, "sex[male]": 0.4, "age": 0.11}
MAKEHAM, BEARD = {"makeham": -4.0}, {"beard": 0.7}
TIME = {"trend": -0.03, "season_cos": 0.15, "season_sin": -0.1}
CHILDHOOD = dict(zip("ABCDEF", np.log([0.08, 0.3, 0.3, 0.04, 6, 22]), strict=True))
CASES = {
    "constant": ("constant", {}, {"intercept": -3, "sex[male]": 0.4}),
    "gompertz": ("gompertz", {}, LINE),
    "makeham": ("makeham", {}, LINE | MAKEHAM),
    "perks": ("perks", {}, LINE),
    "beard": ("beard", {}, LINE | BEARD),
    "makeham_perks": ("makeham_perks", {}, LINE | MAKEHAM),
    "makeham_beard": ("makeham_beard", {}, LINE | MAKEHAM | BEARD),
    "gm(0,3)": ("gm", {"s": 3}, LINE | {"intercept": -12, "age": 0.17, "age^2": -5e-4}),
    "gm(2,2)": ("gm", {"r": 2}, LINE | {"added": 0.05, "added:age": -4e-4}),
    "lgm(1,2)": ("lgm", {"r": 1}, LINE | {"added": 0.02}),
    "hermite": (
        "hermite",
        {"span": (45, 100)},
        {"young_level": -4.5, "sex[male]": 0.6, "young_slope": 0.03, "old_level": -0.8, "old_slope": 0.05},
    ),
    "heligman_pollard": (
        "heligman_pollard",
        {},
        {"intercept": -8, "sex[male]": 0.4, "age": 0.08} | {f"log_{k}": v for k, v in CHILDHOOD.items()},
    ),
    "slope, trend and steps": (
        "makeham_beard",
        {"slope": "sex", "trend": True, "selection": 2},
        LINE
        | {"age:sex[male]": -0.004, "trend": -0.03, "duration[0]": -0.5, "duration[1]": -0.2}
        | MAKEHAM
        | BEARD,
    ),
    "season and fading": (
        "perks",
        {"trend": True, "season": True, "selection": 3, "selection_shape": "fading"},
        LINE | TIME | {"selection": -0.5},
    ),
    "hermite with slope and trend": (
        "hermite",
        {"span": (45, 100), "slope": "sex", "trend": True},
        {"young_level": -4.5, "sex[male]": 0.6, "young_slope": 0.03, "old_level": -0.8, "old_slope": 0.05}
        | {"age:sex[male]": -0.02, "trend": -0.03},
    ),
}


def written_out(law, coefficients):
    """The hazard as the manual states it."""

    def c(term):
        return coefficients.get(term, 0.0)

    def hermite(x, male):
        levels = [c("young_level") + c("sex[male]") * male, c("old_level")]
        slopes = [c("young_slope") + c("age:sex[male]") * male, c("old_slope")]
        inside = interpolate.CubicHermiteSpline([45, 100], levels, slopes)(np.clip(x, 45, 100))
        return inside + slopes[0] * np.minimum(x - 45, 0) + slopes[1] * np.maximum(x - 100, 0)

    def hazard(age, male, time, duration):
        x, gone = np.floor(age) if law == "heligman_pollard" else age, np.minimum(duration / 3, 1)
        eta = c("trend") * (time - 2000) + c("selection") * (2 * gone**3 - 3 * gone**2 + 1)
        eta += c("season_cos") * np.cos(2 * np.pi * time) + c("season_sin") * np.sin(2 * np.pi * time)
        eta += np.select([duration < 1, duration < 2], [c("duration[0]"), c("duration[1]")])
        if law == "hermite":
            return np.exp(eta + np.where(male, hermite(x, 1), hermite(x, 0)))
        g = np.exp(
            eta
            + c("intercept")
            + c("age") * x
            + c("age^2") * x**2
            + male * (c("sex[male]") + c("age:sex[male]") * x)
        )
        if law == "heligman_pollard":
            a, b, power, d, e, f = (np.exp(c(f"log_{letter}")) for letter in "ABCDEF")
            hump = d * np.exp(-e * np.log(np.maximum(x, 1e-9) / f) ** 2)
            return np.log1p(a ** ((x + b) ** power) + hump + g)
        if law in ("gm", "lgm"):
            total = c("added") + c("added:age") * x + g
            return total if law == "gm" else total / (1 + total)
        constant = np.exp(c("makeham")) if "makeham" in law else 0
        return (constant + g) / (1 + np.exp(c("beard")) * g * ("beard" in law or "perks" in law))

    return hazard


def draw(simulate, case, seed, count=5_000):
    law, options, truth = CASES[case]
    design = (
        {"ages": (0, 95), "young": 0.3, "years": 3}
        if law == "heligman_pollard"
        else {"ages": (25, 102), "years": 5}
    )
    lives = simulate(written_out(law, truth), count, seed, **design)
    return lives, fit_law(lives, law, level="sex", **options)


@pytest.fixture(scope="module", params=CASES)
def fitted(request, simulate):
    return request.param, *draw(simulate, request.param, seed=0, count=20_000)


def test_every_law_has_a_case():
    assert {law for law, _, _ in CASES.values()} == set(LAWS)


def test_the_true_parameters_are_recovered(fitted):
    case, _, fit = fitted
    truth = CASES[case][2]
    assert set(fit.terms) == set(truth)
    errors = (fit.estimates - [truth[term] for term in fit.terms]) / np.sqrt(np.diag(fit.covariance))
    assert np.abs(errors).max() < 3.5


def test_hazard_and_integral_follow_the_formula(fitted):
    case, _, fit = fitted
    hazard = written_out(CASES[case][0], dict(zip(fit.terms, fit.estimates, strict=True)))
    youngest = 0.2 if case == "heligman_pollard" else 38.2
    for start, length, sex in [(youngest, 9.5, "male"), (70.3, 0.5 / 365, "female"), (91.6, 13.1, "male")]:
        along = lambda s: hazard(start + s, sex == "male", 2010.4 + s, 0.3 + s)  # noqa: B023, E731
        kinks = [s for s in (*(np.arange(15) + 1 - start % 1), 0.7, 1.7, 2.7) if s < length]
        exact = integrate.quad(along, 0, length, points=kinks, limit=200, epsabs=0, epsrel=1e-10)[0]
        state = {"sex": sex, "year": 2010.4, "duration": 0.3}
        assert fit.hazard(start, **state) == pytest.approx(along(0.0), rel=1e-10)
        assert fit.integrated_hazard(start, start + length, **state) == pytest.approx(exact, rel=2e-7)


def test_derivatives_agree_with_differences(fitted):
    _, lives, fit = fitted
    function = likelihood.Likelihood(Placed(fit.model, lives), lives.spans()[:1_500])
    errors = np.sqrt(np.diag(fit.parameter_covariance))
    at = fit.parameters + fit.root @ np.ones(len(errors))
    here = function(at)
    for k, nudge in enumerate(1e-4 * np.diag(errors)):
        above, below = function(at + nudge), function(at - nudge)
        assert (above.value - below.value) / 2e-4 == pytest.approx(
            here.gradient[k] * errors[k], rel=1e-5, abs=1e-6
        )
        curvature = (below.gradient - above.gradient) * errors / 2e-4
        assert curvature == pytest.approx(here.information[k] * errors * errors[k], rel=1e-5, abs=1e-6)


def test_the_reported_likelihood_is_that_of_the_estimates(fitted):
    case, lives, fit = fitted
    hazard, dead = written_out(CASES[case][0], dict(zip(fit.terms, fit.estimates, strict=True))), lives.dead
    male = (lives.frame["sex"] == "male").to_numpy()[dead]
    clocks = (lives.clock(clock, dead, lives.exit[dead]) for clock in ("year", "duration"))
    direct = np.log(hazard(lives.exit[dead], male, *clocks)).sum() - fit.expected(lives).sum()
    assert fit.log_likelihood == pytest.approx(direct, abs=1e-5)


def test_a_saved_fit_gives_the_same_table(fitted):
    fit = fitted[2]
    again = SurvivalFit.from_json(json.loads(json.dumps(fit.to_json())))
    assert np.array_equal(again.table(sex="male").mu, fit.table(sex="male").mu)


# Heligman-Pollard needs many more lives, so it and the time effects join only a longer run.
@pytest.mark.parametrize("case", list(CASES)[: 11 if REPLICATIONS < 100 else None])
def test_intervals_cover_about_95_percent_of_the_time(simulate, case):
    truth, covered = CASES[case][2], []
    for seed in range(REPLICATIONS):
        rows = draw(simulate, case, seed + 1, 20_000 if case == "heligman_pollard" else 5_000)[
            1
        ].coefficients()
        covered.append(
            pl.Series([truth[term] for term in rows["term"]], dtype=pl.Float64).is_between(
                rows["lower"], rows["upper"]
            )
        )
    share = np.mean(covered)
    print(f"{case}: {share:.3f}, by term {np.mean(covered, axis=0).round(3)}")
    # The terms of one fit miss together, so the replications are the independent trials.
    low, high = np.array(stats.binom.interval(0.99, REPLICATIONS, 0.95)) / REPLICATIONS
    assert low <= share <= high


def test_the_worked_gompertz_integral():
    value = integrated_curve(np.array([-10 + 0.1 * 60]), np.array([0.1]), np.array([10.0]), False).value
    assert value == pytest.approx(0.314714, abs=5e-7)


@pytest.mark.parametrize("logistic", [False, True])
@pytest.mark.parametrize("slope", [0, 1e-12, -9e-6, 1.1e-5, -0.2])
def test_integrals_hold_as_the_slope_passes_zero(slope, logistic):
    jet = integrated_curve(np.array([-1.0]), np.array([slope]), np.array([7.0]), logistic)
    s = np.linspace(0, 7, 2001)
    f = np.exp(slope * s - 1) / (1 + logistic * np.exp(slope * s - 1))
    bend = f * (1 - f) * (1 - 2 * f) if logistic else f
    assert jet.value == pytest.approx(integrate.simpson(f, x=s), rel=1e-10)
    assert jet.second[1, 1] == pytest.approx(integrate.simpson(s * s * bend, x=s), rel=1e-5)


def test_a_table_holds_the_hazard_integrated_over_each_cell(simulate):
    fit = draw(simulate, "slope, trend and steps", 0)[1]
    table = fit.table((60, 110), (2015, 2030), sex="male")
    for duration in (None, 0, 1):
        exact = fit.integrated_hazard(80, 81, year=2020, duration=duration, sex="male")
        assert table.hazard(80, 2020, duration) == pytest.approx(exact, rel=1e-12)
    assert table.hazard(80, 2020, 0) < table.hazard(80, 2020, 2) == table.hazard(80, 2020)


def test_cutting_spells_in_two_changes_nothing(pensioners):
    frame = pensioners.frame.with_row_index("life")
    half = (pl.col("exit_age") - pl.col("entry_age")) / 2
    later = frame.with_columns(pl.col("entry_age", "entry_time", "entry_duration") + half)
    cut = Lives.from_frame(pl.concat([later, frame.with_columns(exit_age=later["entry_age"], died=False)]))
    whole, parts = (fit_law(x, "perks", level="sex", trend=True, selection=1) for x in (pensioners, cut))
    assert parts.lives == whole.lives
    assert parts.estimates == pytest.approx(whole.estimates, rel=1e-7)
    assert parts.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-6)


def test_the_shortcuts_for_large_portfolios_change_nothing(pensioners, monkeypatch):
    plain = fit_law(pensioners, "perks", level="sex * region")
    monkeypatch.setattr(fitting, "SAMPLE_DEATHS", 200)
    monkeypatch.setattr(likelihood, "KEPT", 0)
    sampled = fit_law(pensioners, "perks", level="sex * region")
    assert sampled.estimates == pytest.approx(plain.estimates, abs=1e-6)
    assert sampled.covariance == pytest.approx(plain.covariance, rel=1e-3, abs=1e-8)


@pytest.mark.parametrize(("law", "truth"), [("makeham", {"makeham": -4.5}), ("beard", BEARD)])
def test_pensioners_need_no_starting_values(simulate, law, truth):
    lives = simulate(written_out(law, LINE | truth), 20_000, seed=3, ages=(60, 95), years=5)
    row = fit_law(lives, law, level="sex").coefficients().row(-1, named=True)
    assert abs(row["estimate"] - truth[law]) < 3 * row["standard_error"] < 1.5


def test_the_units_of_a_number_do_not_matter(pensioners):
    small, large = (fit_law(pensioners, level=f"sex + I(amount * {unit})") for unit in (1e-9, 1e6))
    assert small.estimates[2] == pytest.approx(large.estimates[2] * 1e15, rel=1e-6)


def changed(lives, **columns):
    return Lives.from_frame(lives.frame.with_columns(**columns))


DIED, WEST, MALE = pl.col("died"), pl.col("region") == "west", pl.col("sex") == "male"


@pytest.mark.parametrize(
    ("columns", "settings", "reason"),
    [
        ({"died": False}, {}, "no deaths to fit"),
        ({"died": DIED & (DIED.cum_sum() < 8)}, {}, "Too few deaths: there are 7"),
        ({"died": DIED & ~WEST}, {"level": "region"}, "no deaths with region 'west'"),
        (
            {"died": DIED & ~(WEST & MALE)},
            {"level": "sex * region"},
            r"sex\[male\]:region\[west\] grows without limit",
        ),
        ({"copy": pl.col("sex")}, {"level": "sex + copy"}, r"sex\[male\] and copy\[male\] are collinear"),
        ({"copy": pl.col("sex")}, {"level": "sex + copy", "law": "beard"}, "are collinear"),
        ({"one": 3.0}, {"level": "one"}, "intercept and one are collinear"),
        ({"entry_duration": 5.0}, {"selection": 1}, r"No life is observed with duration\[0\]"),
        (
            {"died": DIED & (pl.col("entry_duration") > 1)},
            {"selection": 1},
            r"duration\[0\] grows without limit",
        ),
        (
            {"birth_year": (pl.col("entry_time") - pl.col("entry_age")).floor()},
            {"level": "birth_year", "trend": True},
            "birth year plus age",
        ),
        (
            {"died": DIED & (pl.col("exit_age") > 72)},
            {"law": "makeham"},
            "makeham parameter is at its boundary.*law gompertz",
        ),
        (
            {"died": DIED | (pl.col("exit_age") > 95)},
            {"law": "beard"},
            "beard parameter is at its boundary.*law gompertz",
        ),
        (
            {"died": DIED & (pl.col("exit_age") > 72)},
            {"law": "gm", "r": 1},
            "did not converge.*falling to zero",
        ),
        ({}, {"law": "heligman_pollard"}, "no deaths at ages under 1"),
    ],
)
def test_a_fit_that_cannot_be_trusted_says_why(pensioners, columns, settings, reason):
    with pytest.raises(FitError, match=reason):
        fit_law(changed(pensioners, **columns), **settings)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"law": "weibull"}, "no law 'weibull'"),
        ({"r": 1}, "does not take r"),
        ({"level": "exit_age"}, "known only once a life has left"),
        ({"level": "sex * age"}, "under slope"),
        ({"level": "0 + sex"}, "keeps its intercept"),
        ({"law": "constant", "slope": "sex"}, "no slope"),
        ({"selection_shape": "fading"}, "needs a select period"),
    ],
)
def test_wrong_settings_are_refused(pensioners, settings, reason):
    with pytest.raises(InputError, match=reason):
        fit_law(pensioners, **settings)


def test_draws_follow_the_covariance_unless_a_logarithm_is_too_vague(simulate):
    fit = draw(simulate, "makeham", 0)[1]
    draws = fit.draws(np.random.default_rng(0), 50_000)
    assert np.cov(np.linalg.solve(fit.root, draws.T)) == pytest.approx(np.eye(4), abs=0.03)
    assert fit.root @ fit.root.T == pytest.approx(fit.parameter_covariance)
    with pytest.raises(FitError, match="overstate"):
        replace(fit, parameter_covariance=fit.parameter_covariance * 1e4).draws(np.random.default_rng(0), 1)


def test_a_law_is_not_extrapolated_below_zero(simulate):
    fit = draw(simulate, "lgm(1,2)", 0)[1]
    with pytest.raises(FitError, match="negative or without bound at age 0"):
        replace(fit, parameters=fit.parameters * [1, 1, 1, -0.01]).table((0, 100), sex="male")


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ({"exit_age": [61.0, 59.0]}, "1 of 2 spells have an exit before the entry; the first is row 2"),
        ({"exit_age": [61.0, None]}, "no exit_age"),
        ({"exit_age": [61.0, 60.0]}, "death at the instant of entry"),
        ({"exit_age": [732, 900]}, "ages are in years"),
        ({"died": [1, 2]}, "other than true, false"),
        ({"died": [True, None]}, "other than true, false"),
        ({"died": ["no", "yes"]}, "must hold numbers"),
        ({"amount": [1, -1]}, "negative amount"),
    ],
)
def test_faulty_spells_are_refused(columns, reason):
    with pytest.raises(InputError, match=reason):
        Lives.from_frame(
            pl.DataFrame({"entry_age": [60, 60], "exit_age": [61, 62], "died": [0, 1]} | columns)
        )
