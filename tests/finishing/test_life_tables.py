import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.integrate import quad

from graduant.actuarial.contingencies import annuity_value, assurance_value
from graduant.actuarial.errors import InputError
from graduant.actuarial.finishing.values import cohort_life_table, outliving, period_life_table, table_values
from graduant.actuarial.interest import YieldCurve, discount
from graduant.actuarial.life_tables import abridged, life_table, observed_life_table
from graduant.actuarial.table import MortalityTable

AGES, YEARS = np.arange(60, 121), np.arange(2020, 2091)


def closed(mu, years=None):
    mu = np.array(mu, dtype=float)
    mu[-1] = np.inf
    return MortalityTable(AGES, years, mu, "male")


@pytest.fixture
def improving():
    return closed(np.exp(-10 + 0.1 * AGES[:, None] - 0.015 * (YEARS - 2020)), YEARS)


def test_constant_hazard_has_closed_forms():
    mu, i, n = 0.04, 0.03, 60
    table, delta, r = closed(np.full(61, mu)), np.log1p(i), np.exp(-mu) / (1 + i)
    assert table.life_expectancy(60) == pytest.approx(-np.expm1(-mu * n) / mu)
    assert table.life_expectancy(60, curtate=True) == pytest.approx(np.exp(-mu * np.arange(1, n + 1)).sum())
    assert table.annuity(60, interest=i) == pytest.approx((1 - r**n) / (mu + delta))
    assert table.annuity(60, interest=i, timing="advance", term=20) == pytest.approx((1 - r**20) / (1 - r))
    assert table.annuity(60, interest=i, timing="arrears", term=20) == pytest.approx(
        r * (1 - r**20) / (1 - r)
    )
    monthly = table.annuity(60, interest=i, timing="advance", frequency=12, term=20, deferred=5)
    assert monthly == pytest.approx(r**5 * (1 - r**20) / (1 - r ** (1 / 12)) / 12)
    rising = table.annuity(60, interest=i, timing="advance", term=20, escalation=0.02)
    assert rising == pytest.approx((1 - (1.02 * r) ** 20) / (1 - 1.02 * r))
    assert table.assurance(60, interest=i, term=20, immediate=True) == pytest.approx(
        mu / (mu + delta) * (1 - r**20)
    )
    cover = -np.expm1(-mu) / (1 + i) * (1 - r**20) / (1 - r)
    assert table.assurance(60, interest=i, term=20) == pytest.approx(cover)
    assert table.assurance(60, interest=i, term=20, endowment=True) == pytest.approx(cover + r**20)


@pytest.mark.parametrize("term", [None, 15, 200])
def test_assurances_and_annuities_obey_the_premium_conversion(improving, term):
    terms = {"age": 65, "year": 2025, "interest": 0.025, "term": term}
    due, continuous = improving.annuity(**terms, timing="advance"), improving.annuity(**terms)
    assert improving.assurance(**terms, endowment=True) == pytest.approx(1 - 0.025 / 1.025 * due)
    assert improving.assurance(**terms, endowment=True, immediate=True) == pytest.approx(
        1 - np.log(1.025) * continuous
    )


def test_a_continuous_annuity_on_a_yield_curve_is_its_integral(improving):
    curve = YieldCurve(np.array([1.0, 5, 20, 80]), np.array([-0.002, 0.01, 0.025, 0.03]))
    mu = [np.exp(-10 + 0.1 * (70 + k) - 0.015 * (5 + k)) for k in range(50)]
    total = sum(
        quad(lambda s, k=k: np.exp(-sum(mu[:k]) - mu[k] * s) * discount(curve, k + s), 0, 1)[0]
        for k in range(50)
    )
    assert improving.annuity(70, 2025, interest=curve) == pytest.approx(total, rel=1e-10)
    assert discount(curve, [5, 20]) == pytest.approx([1.01**-5, 1.025**-20])


def test_a_batch_of_paths_is_valued_like_each_alone():
    mu = np.random.default_rng(1).uniform(0.01, 0.3, (3, 2, 40))
    assert annuity_value(mu, 0.02, timing="arrears", frequency=4)[2, 1] == pytest.approx(
        annuity_value(mu[2, 1], 0.02, timing="arrears", frequency=4)
    )
    assert assurance_value(mu, 0.02)[1, 0] == pytest.approx(assurance_value(mu[1, 0], 0.02))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda t: t.annuity(60, 2060, interest=0.01), "covers years 2020-2090"),
        (lambda t: t.annuity(50, 2020, interest=0.01), "covers ages 60-120"),
        (lambda t: t.annuity(60, interest=0.01), "which year"),
        (lambda t: t.annuity(60, 2020, interest=3), "Write 1% as 0.01"),
        (lambda t: t.annuity(60, 2020, interest=0.01, frequency=12), "continuous"),
        (lambda t: t.annuity(60, 2020, interest=0.01, deferred=10, term=-5), "negative"),
        (
            lambda t: t.annuity(60, 2020, interest=YieldCurve(np.array([30.0]), np.array([0.02]))),
            "ends at 30",
        ),
        (lambda t: t.life_expectancy(65.5, 2020), "whole numbers"),
        (lambda t: t.life_expectancy(65, 2020.5), "whole numbers"),
        (lambda t: MortalityTable(AGES[:5], None, t.mu[:5, 0]).life_expectancy(60), "Close the table"),
        (lambda t: MortalityTable.from_frame(t.to_frame().slice(1)), "age 60 in 2020"),
    ],
)
def test_what_cannot_be_valued_is_refused(improving, ask, message):
    with pytest.raises(InputError, match=message):
        ask(improving)


def test_select_rates_apply_for_their_period_and_survive_a_frame():
    rows = pd.DataFrame(
        {"age": [60, 61, 62, 60, 61], "q": [0.1, 0.2, 1, 0.05, 0.1], "duration": [None] * 3 + [0, 0]}
    )
    table = MortalityTable.from_frame(rows)
    again = MortalityTable.from_frame(pl.concat([table.to_frame(), table.select_frame()], how="diagonal"))
    assert again.life_expectancy(60, curtate=True, duration=0) == pytest.approx(0.95 + 0.95 * 0.8)
    assert again.life_expectancy(60, curtate=True, duration=1) == pytest.approx(0.9 + 0.9 * 0.8)
    assert table.to_frame().row(-1, named=True) | {"sex": 0} == {
        "sex": 0,
        "age": 62,
        "year": None,
        "mu": None,
        "q": 1,
    }


def test_a_life_table_by_hand():
    table = life_table([0, 1, 5], [0.02, 0.001, 0.1], radix=1)
    q0, q1 = 0.02 / (1 + 0.9 * 0.02), 0.004 / 1.002
    lived = [1 - 0.9 * q0, 4 * (1 - q0) * (1 - q1 / 2), (1 - q0) * (1 - q1) / 0.1]
    assert table["q"].to_list() == pytest.approx([q0, q1, 1])
    assert table["L"].to_list() == pytest.approx(lived)
    assert table["e"].to_list() == pytest.approx([sum(lived), sum(lived[1:]) / (1 - q0), 10])


def test_a_high_rate_in_a_wide_group_leaves_nobody_negative():
    table = life_table([85, 90, 95, 100], [0.2, 0.6, 0.6, 0.7])
    assert table["q"].max() == table["q"][1] == 1
    assert table["l"].to_list()[2:] == [0, 0]
    assert table["e"][0] == pytest.approx(5 * (1 - 1 / 3) + 2.5 / 3)


def test_the_open_group_moves_down_and_takes_in_the_ages_above():
    ages, deaths, exposure = [100, 101, 102, 103, 104], [10, 4, 0, 1, 0], [20, 8, 0, 2, 1]
    table = observed_life_table(ages, deaths, exposure)
    assert table["age"].to_list() == [100, 101, 102]
    assert table["m"][-1] == pytest.approx(1 / 3)
    assert observed_life_table(ages, deaths, exposure, open_age=101)["m"].to_list() == pytest.approx(
        [0.5, 5 / 11]
    )
    with pytest.raises(InputError, match="missing at age 101"):
        observed_life_table(ages, [10, np.nan, 0, 1, 0], exposure)


def test_life_tables_agree_with_the_table_they_come_from(improving):
    period, cohort = period_life_table(improving, 2030), cohort_life_table(improving, 1955)
    assert period["q"].to_numpy() == pytest.approx(improving.q[:, 10])
    assert cohort["age"][0] == 65
    assert cohort["q"][3] == pytest.approx(improving.q[8, 3])
    assert cohort["e"][0] == pytest.approx(improving.life_expectancy(65, 2020))
    assert cohort["e"][0] > period_life_table(improving, 2020)["e"][5]
    groups = abridged(period)
    assert groups["e"].to_list() == pytest.approx(period["e"].to_list()[::5])
    closed_groups = groups.head(-1)
    n, m, a = (closed_groups[name].to_numpy() for name in ("width", "m", "a"))
    assert closed_groups["q"].to_numpy() == pytest.approx(n * m / (1 + (1 - a) * n * m))


def test_a_cohort_that_outlives_the_table_is_flagged():
    short = closed(np.tile([0.1, 0.05], (61, 1)), np.array([2020, 2021]))
    rows = table_values(short, 2020, [60], 0.0, {}, {}).filter(basis="cohort", measure="life_expectancy")
    assert rows["value"][0] == pytest.approx(
        -np.expm1(-0.1) / 0.1 + np.exp(-0.1) * -np.expm1(-0.05 * 59) / 0.05
    )
    assert rows["outliving"][0] == pytest.approx(np.exp(-0.15))
    assert outliving(short, 118, 2020) == 0


def test_the_databases_own_life_expectancies(shared):
    def males(name, column):
        rows = pd.read_csv(shared / "data/hmd/GBR_NP_2018" / name, sep=r"\s+", skiprows=2, na_values=".")
        return rows[rows["Year"] == 2016][column].to_numpy()

    ours, theirs = life_table(np.arange(111), males("Mx_1x1.txt", "Male"))["e"], males("mltper_1x1.txt", "ex")
    assert (theirs[0], theirs[65]) == (79.18, 18.60)
    assert (ours[0], ours[65]) == pytest.approx((79.18, 18.60), abs=0.02)
