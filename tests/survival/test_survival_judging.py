"""Actual against expected, residuals, nested models and risk groups."""

import json

import numpy as np
import polars as pl
import pytest
from scipy import stats

from graduant.actuarial.errors import InputError
from graduant.actuarial.lives import Lives
from graduant.actuarial.survival import diagnostics
from graduant.actuarial.survival.comparison import Form, Standing, nested_tests
from graduant.actuarial.survival.fitted_portfolio import FittedPortfolio, LawPart
from graduant.actuarial.survival.fitting import fit_law
from graduant.actuarial.survival.ratios import actual_to_expected, buhlmann_straub, full_credibility
from graduant.actuarial.survival.tally import DECILE, EXPOSURE, tally
from graduant.actuarial.table import MortalityTable

AGES = np.arange(55, 111)
TABLE = MortalityTable(AGES, None, np.exp(-10 + 0.1 * AGES))


def counted(fit, lives):
    return tally(lives, lambda _, own: fit.integrator(own))


def test_expected_deaths_follow_age_year_and_select_rates_by_hand():
    mu = np.array([[0.01, 0.02], [0.03, 0.04]])
    table = MortalityTable(np.array([60, 61]), np.array([2010, 2011]), mu, select_mu=mu[..., None] / 2)
    spell = {
        "entry_age": 60.5,
        "exit_age": 61.75,
        "died": True,
        "entry_time": 2010.25,
        "entry_duration": 0.75,
    }
    rows = actual_to_expected(Lives.from_frame(pl.DataFrame(spell | {"amount": 100})), table)
    expected = 0.25 * 0.005 + 0.25 * 0.01 + 0.25 * 0.03 + 0.5 * 0.04
    assert rows.filter(factor="all")["expected"].to_list() == pytest.approx([expected, 100 * expected])
    by_year = rows.filter(factor="year", basis="lives")
    assert by_year.select("level", "actual").rows() == [("2010", 0), ("2011", 1)]
    assert by_year["expected"][1] == pytest.approx(0.02)
    # The exact interval for one death is 0.0253 to 5.572.
    assert (by_year["lower"][1], by_year["upper"][1]) == pytest.approx(
        (0.0253 / 0.02, 5.572 / 0.02), rel=1e-3
    )


def test_every_division_adds_up_to_the_whole(pensioners):
    rows = actual_to_expected(pensioners, TABLE, by=["region"])
    sums = rows.drop_nulls("sex").group_by("factor", "basis").agg(pl.sum("actual", "expected"))
    assert set(sums["factor"]) == {"all", "age", "year", "duration", "region"}
    for basis, weights in (("lives", np.ones(len(pensioners))), ("amounts", pensioners.amount)):
        own = sums.filter(basis=basis)
        assert own["actual"].to_numpy() == pytest.approx(weights @ pensioners.died)
        assert own["expected"].to_numpy() == pytest.approx(
            rows.filter(factor="all", basis=basis)["expected"][0]
        )


def test_ratio_intervals_cover_the_truth_by_lives_and_by_amounts(simulate):
    covered = []
    for seed in range(100):
        lives = simulate(lambda age, *_: 0.8 * np.exp(-10 + 0.1 * np.floor(age)), 1_500, seed, years=4)
        bare = Lives(lives.frame.drop("entry_time", "entry_duration"))
        rows = actual_to_expected(bare, TABLE).filter(factor="all").drop_nulls("sex").sort("basis")
        covered.append((rows["lower"] <= 0.8) & (rows["upper"] >= 0.8))
    by_basis = np.reshape(covered, (-1, 2, 2)).mean(axis=(0, 2))
    assert np.all((by_basis >= 0.91) & (by_basis <= 0.99))


def test_limited_fluctuation_credibility(pensioners):
    assert full_credibility() == pytest.approx(1082, abs=0.5)
    assert full_credibility(0.03, 0.9) == pytest.approx(3007, abs=1)
    lives, amounts = actual_to_expected(pensioners, TABLE).filter(factor="all", sex="female").to_dicts()
    credibility = np.sqrt(lives["deaths"] / 1082.2)
    assert lives["credible_ratio"] == pytest.approx(credibility * lives["ratio"] + 1 - credibility, rel=1e-4)
    # Lognormal amounts with a log standard deviation of 1 count as e times fewer deaths.
    assert amounts["credibility"] == pytest.approx(credibility / np.sqrt(np.e), rel=0.15)


def test_buhlmann_straub_finds_the_bayesian_weights_of_a_gamma_mixture():
    rng = np.random.default_rng(0)
    expected, truth = rng.uniform(10, 200, 20_000), rng.gamma(50, 0.9 / 50, 20_000)
    actual = rng.poisson(expected * truth)
    credibility, estimates = buhlmann_straub(actual / expected, expected)
    assert credibility == pytest.approx(expected / (expected + 50 / 0.9), rel=0.03)
    assert estimates == pytest.approx((actual + 50) / (expected + 50 / 0.9), rel=0.02)
    assert buhlmann_straub(np.array([0.9, 0.91]), np.array([50.0, 50]))[0].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (MortalityTable(AGES[:30], None, TABLE.mu[:30]), "covers ages 55-84"),
        (MortalityTable(AGES, None, np.where(AGES < 95, 0.1, np.inf)), "where the table has q = 1"),
        (MortalityTable(AGES, None, TABLE.mu, "male"), "no table for the sex 'female'"),
    ],
)
def test_a_table_that_does_not_serve_the_lives_is_refused(pensioners, table, reason):
    with pytest.raises(InputError, match=reason):
        actual_to_expected(pensioners, table)


def test_a_true_model_fails_about_one_test_in_twenty(simulate, gompertz):
    frames = []
    for seed in range(30):
        lives = simulate(gompertz, 3_000, seed)
        frames.append(diagnostics.goodness_of_fit(fit_law(lives, level="sex"), lives, by=["region"]))
    tests = pl.concat(frames)
    assert set(tests["dimension"]) == {"age", "year", "duration", DECILE, "region"}
    assert 0.02 < 1 - tests["passed"].mean() < 0.08
    squares = tests.filter(test="chi-squared")
    assert squares["statistic"].sum() / squares["degrees"].sum() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize(
    ("dimension", "effect"),
    [
        ("age", lambda age, time, duration: 0.003 * (age - 80) ** 2),
        ("year", lambda age, time, duration: -0.2 * (time - 2012)),
        ("duration", lambda age, time, duration: -1.2 * (duration < 2)),
    ],
)
def test_a_missing_effect_shows_in_its_own_dimension(simulate, gompertz, dimension, effect):
    lives = simulate(
        lambda age, male, *clocks: gompertz(age, male) * np.exp(effect(age, *clocks)), 8_000, 0, years=5
    )
    tests = diagnostics.goodness_of_fit(fit_law(lives, level="sex"), lives).filter(test="chi-squared")
    assert tests.sort("p_value").row(0, named=True)["dimension"] == dimension
    assert tests["p_value"].min() < 1e-4


def test_the_financial_test_exposes_a_model_that_ignores_wealth(pensioners):
    frame = pensioners.frame.with_columns(
        died=pl.col("died") & ((pl.col("amount") < 8_000) | (pl.col("region") != "west"))
    )
    lives = Lives.from_frame(frame.with_columns(rich=pl.col("amount") >= 8_000))
    blind, seeing = (
        diagnostics.financial_test(counted(fit_law(lives, level=level), lives), resamples=1_000)
        for level in ("sex", "sex + rich")
    )
    assert blind["passed"].to_list() == [True, False]
    assert blind["median"].to_list() == pytest.approx(blind["ratio"].to_list(), abs=0.02)
    assert seeing["passed"].all()


def test_deciles_hold_a_tenth_of_the_lives_and_no_blanks(pensioners):
    frame = pensioners.frame.with_columns(
        exit_age=pl.col("entry_age") + 1, amount=pl.when(pl.col("region") != "west").then("amount")
    )
    lives = Lives.from_frame(frame)
    labels, sums = counted(fit_law(lives), lives).by(DECILE)
    assert labels == list(range(1, 11))
    assert sums[EXPOSURE].sum(axis=0) == pytest.approx(frame["amount"].count() / 10, rel=0.1)


def form(law, terms=(), by_sex=False, r=None, s=None):
    return Form("lifetimes", law, r, s, list(terms), by_sex)


@pytest.mark.parametrize(
    ("simpler", "fuller", "nested", "boundary"),
    [
        (form("gompertz"), form("makeham"), True, True),
        (form("gompertz"), form("gm", r=1), True, False),
        (form("gompertz"), form("beard"), True, True),
        (form("perks"), form("beard"), True, False),
        (form("makeham_perks"), form("makeham_beard"), True, False),
        (form("gompertz", ["sex[male]", "age:sex[male]", "a"]), form("gompertz", ["a"], True), True, False),
        (form("gompertz"), form("perks", ["a"]), False, None),
        (form("gm", r=1), form("makeham_beard"), False, None),
        (form("gompertz", ["a"]), form("makeham", ["b"]), False, None),
        (form("gompertz", by_sex=True), form("makeham_beard", ["sex[male]"]), False, None),
    ],
)
def test_which_models_are_nested(simpler, fuller, nested, boundary):
    rows = nested_tests({"a": Standing(simpler, -102, 3, 2.0, 40), "b": Standing(fuller, -100, 4, 2.0, 40)})
    assert rows.height == nested
    if nested:
        assert rows["p_value"][0] == pytest.approx(stats.chi2.sf(4, 1) / (1 + boundary))
        assert rows["f_p_value"][0] == pytest.approx(stats.f.sf(2, 1, 40))


@pytest.fixture(scope="module")
def basis(pensioners):
    fit = fit_law(pensioners, "perks", level="sex + region + log(amount)", trend=True, selection=1)
    made = FittedPortfolio([LawPart.of(fit, pensioners, 4)], pensioners.ages, pensioners.years)
    return FittedPortfolio.from_json(json.loads(json.dumps(made.to_json())))


def test_each_life_finds_the_table_of_its_own_group(basis, pensioners):
    groups, part = basis.classes.group_of(pensioners.frame), basis.laws[0]
    assert groups.value_counts()["count"].to_numpy() == pytest.approx(len(pensioners) / 12, rel=0.15)
    life, limits = pensioners.frame.row(7, named=True), part.groups.classes[1].limits
    amount = part.groups.classes[1].values[int(np.sum(life["amount"] >= np.array(limits)))]
    own = part.fit.table(sex=life["sex"], region=life["region"], amount=amount)
    table = basis.tables()[life["sex"], groups[7]]
    assert table.mu == pytest.approx(own.mu)
    assert table.select_mu == pytest.approx(own.select_mu)
    with pytest.raises(InputError, match="no class for region 'south'"):
        basis.classes.group_of(pensioners.frame.with_columns(region=pl.lit("south")))


def test_the_whole_portfolios_table_expects_the_deaths_that_there_were(basis, pensioners):
    tables = {sex: table for (sex, group), table in basis.tables().items() if group is None}
    ratios = actual_to_expected(pensioners, tables).filter(factor="all", basis="lives")["ratio"]
    assert ratios.to_numpy() == pytest.approx(1, abs=0.01)


def test_drawn_hazards_scatter_as_the_delta_method_says(basis):
    ages, year = np.array([65, 80, 95]), [int(basis.laws[0].fit.model.central_year)]
    draws = basis.draws(np.random.default_rng(0), 4_000)
    drawn = basis.hazards(ages, year, draws)
    assert drawn[5] == pytest.approx(basis.hazards(ages, year, draws[5]))
    scatter = np.log(drawn[:, basis.keys.index(("male", None)), :, 0]).std(axis=0)
    assert scatter == pytest.approx(basis.laws[0].log_errors("male", ages), rel=0.05)


def test_classes_too_coarse_for_the_large_amounts_are_reported(pensioners):
    spared = (pl.col("amount") > 5_000) & (pl.col("region") != "west")
    lives = Lives.from_frame(pensioners.frame.with_columns(died=pl.col("died") & ~spared))
    fit = fit_law(lives, level="log(amount)")
    assert "Raise classes" in LawPart.of(fit, lives, 2).cautions(lives)[0]
    assert LawPart.of(fit, lives, 50).cautions(lives) == []


def test_a_fit_with_too_many_groups_stands_but_has_no_table(pensioners):
    lives = Lives.from_frame(pensioners.frame.with_columns(score=pl.col("amount").reverse()))
    part = LawPart.of(fit_law(lives, level="log(amount) + log(score)"), lives, 30)
    assert "900 risk groups" in part.cautions(lives)[0]
    with pytest.raises(InputError, match="900 risk groups"):
        FittedPortfolio([part], lives.ages, None).rates()
