import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.errors import InputError
from graduant.actuarial.interest import YieldCurve
from graduant.actuarial.solvency.equivalent import equivalent_percentages
from graduant.actuarial.solvency.revaluation import Revaluation
from graduant.actuarial.solvency.valuation import Book
from graduant.actuarial.table import MortalityTable

TIME = 2024.37


def flat(t):
    return 1.03**-t


def constant(mu, sex):
    return MortalityTable(np.arange(0, 151), None, np.append(np.full(150, mu), np.inf), sex)


def one(**terms):
    return pl.DataFrame([{"sex": "male", "age": 10.3, "amount": 1.0} | terms])


@pytest.mark.parametrize("frequency", [1, 12])
def test_closed_forms_under_constant_hazards(frequency):
    tables = {("male", None): constant(0.2, "male"), ("female", None): constant(0.25, "female")}

    def value(**terms):
        return Book(one(frequency=frequency, **terms), tables, time=TIME, interest=0.03).best_estimate

    def due(mu):
        return 1 / frequency / (1 - (math.exp(-mu) / 1.03) ** (1 / frequency))

    year = math.exp(-0.2) / 1.03
    whole_life = -math.expm1(-0.2 / frequency) * 1.03 ** (-1 / frequency) * frequency * due(0.2)
    assert value() == pytest.approx(due(0.2), rel=1e-10)
    assert value(timing="arrears") == pytest.approx(due(0.2) - 1 / frequency, rel=1e-10)
    assert value(deferred=5.0, term=7.0) == pytest.approx(due(0.2) * year**5 * (1 - year**7), rel=1e-10)
    assert value(escalation=0.02) == pytest.approx(due(0.2) * (1 - year) / (1 - 1.02 * year), rel=1e-10)
    assert value(spouse_share=0.6) == pytest.approx(due(0.2) + 0.6 * (due(0.25) - due(0.45)), rel=1e-10)
    assert value(benefit="cover") == pytest.approx(whole_life, rel=1e-10)
    assert value(benefit="cover", term=10.0) == pytest.approx(whole_life * (1 - year**10), rel=1e-10)


@pytest.mark.parametrize("time", [TIME, 2025.0])
def test_every_policy_agrees_with_the_plain_loop(select_tables, mixed_policies, plain, time):
    policies = mixed_policies(240)
    curve = YieldCurve(np.array([1.0, 10, 100]), np.array([0.01, 0.03, 0.02]))

    def discount(t):
        return math.exp(
            -np.interp(t, [0, 1, 10, 100], [0, math.log(1.01), 10 * math.log(1.03), 100 * math.log(1.02)])
        )

    book = Book(policies, select_tables, time=time, interest=curve)
    expected = plain(select_tables, time, discount).values(policies)
    assert book.values == pytest.approx(expected, rel=1e-5)
    assert book.cash_flows()["present_value"].sum() == pytest.approx(expected.sum(), rel=1e-6)


def test_whole_ages_on_new_years_day_match_the_tables_own_annuities(tables):
    ages = [30, 65, 109, 110]
    policies = pl.DataFrame({"sex": "female", "age": ages, "amount": 1.0})
    expected = [
        tables["female", None].annuity(x, 2025, interest=0.03, timing="advance", frequency=12) for x in ages
    ]
    assert Book(policies, tables, time=2025.0, interest=0.03).values == pytest.approx(expected, rel=1e-10)


def test_cash_flows_pay_each_sum_assured_once_and_pensions_to_survivors(tables):
    cover = Book(one(age=70.6, benefit="cover", amount=500.0), tables, time=TIME, interest=0.03).cash_flows()
    assert cover["claims"].sum() == pytest.approx(500)
    pension = Book(one(age=70, frequency=1, escalation=0.1), tables, time=2025.0, interest=0.03).cash_flows()
    survival = np.exp(-tables["male", None].path(70, 2025)[:2].cumsum())
    assert pension["annuities"][:3].to_list() == pytest.approx([1, 1.1 * survival[0], 1.21 * survival[1]])


@pytest.mark.parametrize("kind", ["annuity", "cover"])
@pytest.mark.parametrize("size", [-0.2, 0.2])
def test_pooled_revaluation_stays_within_1e_5_of_the_plain_loop(tables, mixed_policies, plain, kind, size):
    policies = mixed_policies(120, seed=1).filter(benefit=kind)
    pooled = Revaluation.of(Book(policies, tables, time=TIME, interest=0.03))

    def change(sex, ages, years):
        return size * (1 if sex == "male" else 0.5) * (1.3 - ages / 200) + 0.02 * np.cos(years * 2.0)

    moved = {
        key: replace(table, mu=table.mu * (1 + change(key[0], table.ages[:, None], table.years)))
        for key, table in tables.items()
    }
    changes = {
        t: change(pooled.groups[t][0], pooled.ages[:, None], pooled.years)[..., None] for t in pooled.tables
    }
    expected = plain(moved, TIME, flat).values(policies).sum()
    assert abs(expected / pooled.best_estimate - 1) > 0.01
    assert pooled.values(changes)[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("terms", [{"benefit": "cover", "term": 6.5}, {"spouse_share": 0.5, "frequency": 4}])
def test_select_hazards_move_in_the_same_proportion_as_ultimate_ones(tables, plain, terms):
    def on(change):
        moved = {key: t.mu * (1 + change(t.ages[:, None], t.years)) for key, t in tables.items()}
        factors = np.linspace(0.4, 0.9, 5)
        return {
            key: replace(tables[key], mu=mu, select_mu=mu[..., None] * factors) for key, mu in moved.items()
        }

    def change(ages, years):
        return 0.02 + 0.01 * np.cos(years * 2.0 + ages)

    lives = {"sex": "male", "age": [60.2, 60.9, 75.5, 75.6], "duration": [0.0, 1.3, 4.8, 9.0], "amount": 1.0}
    book = Book(pl.DataFrame(lives | terms), on(lambda *_: 0), time=TIME, interest=0.03)
    pooled = Revaluation.of(book)
    found = pooled.values(dict.fromkeys(pooled.tables, change(pooled.ages[:, None], pooled.years)[..., None]))
    expected = plain(on(change), TIME, flat).values(book.policies).sum()
    assert found[0] - book.best_estimate == pytest.approx(expected - book.best_estimate, rel=2e-3)


def test_changed_tables_are_valued_as_new_books_would_be(select_tables, full_policies, schedules):
    def book(tables):
        return Book(full_policies(60), tables, time=TIME, interest=0.03, schedules=schedules)

    def scaled(factor):
        return {
            k: replace(t, mu=t.mu * factor, select_mu=t.select_mu / factor) for k, t in select_tables.items()
        }

    changed = [scaled(0.3), scaled(4.0)]
    found = book(select_tables).best_estimates_on(changed)
    assert found == pytest.approx([book(each).best_estimate for each in changed], rel=1e-11)
    with pytest.raises(InputError, match="must keep the book's groups"):
        book(select_tables).best_estimates_on([{("male", None): select_tables["male", None]}])


def test_the_pools_do_not_grow_with_the_lives(tables):
    def pools(count):
        policies = pl.DataFrame({"sex": "male", "age": np.linspace(60, 70, count), "amount": 1.0})
        return len(Revaluation.of(Book(policies, tables, time=TIME, interest=0.03)).worth)

    assert pools(50_000) == pytest.approx(pools(500), rel=0.02)


def test_equivalent_percentage_recovers_a_known_one(tables, mixed_policies, plain):
    policies = mixed_policies(30, seed=2).filter(benefit="annuity")
    reserves = [
        plain(tables, TIME, flat, lambda mu, x, t, by=by: -math.log1p(by * math.expm1(-mu)))
        .values(policies)
        .sum()
        for by in (0.83, 1.4)
    ]
    found = equivalent_percentages(Book(policies, tables, time=TIME, interest=0.03), [*reserves, 1e12])
    assert found == [pytest.approx(0.83, rel=1e-4), pytest.approx(1.4, rel=1e-4), None]


@pytest.mark.parametrize(
    ("terms", "settings", "cause"),
    [
        ({"age": 110.5}, {}, "older than the table"),
        ({"age": 29.0}, {}, "life is younger than the table"),
        ({"age": 31.0, "spouse_share": 0.5}, {}, "spouse is younger than the table"),
        ({"amount": None}, {}, "amount is missing"),
        ({"frequency": 5}, {}, "frequency"),
        ({"spouse_share": 50}, {}, "Write 50% as 0.5"),
        ({"age": 40.0}, {"time": 2060.0}, "last_year to 2129"),
        ({}, {"time": 2010.0}, "covers the years 2020-2110"),
        ({}, {"interest": YieldCurve(np.array([30.0]), np.array([0.02]))}, "curve ends at 30 years"),
    ],
)
def test_what_cannot_be_valued_is_refused(tables, terms, settings, cause):
    with pytest.raises(InputError, match=cause):
        Book(one(**{"age": 60.0} | terms), tables, **{"time": TIME, "interest": 0.03} | settings)


def test_young_lives_may_take_the_first_ages_rates(tables):
    book = Book(
        one(age=25, frequency=1, term=3.0), tables, time=2025.0, interest=0.0, young_lives="first_age"
    )
    mu = tables["male", None].hazard(30, [2025, 2026])
    assert book.best_estimate == pytest.approx(1 + np.exp(-mu.cumsum()).sum(), rel=1e-12)
