"""Premiums, expenses, lapses and pension terms, all together, against the plain loop."""

import math
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.errors import InputError
from graduant.actuarial.solvency.idiosyncratic import IdiosyncraticRisk
from graduant.actuarial.solvency.points import Buckets, Singles
from graduant.actuarial.solvency.revaluation import Revaluation
from graduant.actuarial.solvency.standard_formula import standard_formula
from graduant.actuarial.solvency.valuation import Book
from graduant.config.regimes import regime_on
from graduant.config.solvency import StandardFormula
from graduant.tasks.solvency.valuation import regime_of

TIME = 2024.37


def flat(t):
    return 1.03**-t


def regime(**settings):
    return regime_of(regime_on(date(2024, 12, 31), StandardFormula(**settings)))


@pytest.fixture(scope="module")
def valued(select_tables, schedules):
    def value(policies, tables=select_tables):
        return Book(policies, tables, time=TIME, interest=0.03, schedules=schedules)

    return value


def test_every_term_in_combination_agrees_with_the_plain_loop(valued, select_tables, full_policies, plain):
    policies = full_policies(260)
    book = valued(policies)
    assert {type(points) for points in book.points} == {Buckets, Singles}
    flows = [plain(select_tables, TIME, flat).flows(policy) for policy in policies.to_dicts()]
    net = np.array([sum(worth for *_, worth in own) for own in flows])
    gross = np.array([sum(abs(worth) for *_, worth in own) for own in flows])
    assert (net < 0).any()
    assert np.all(np.abs(book.values - net) < 1e-5 * gross)
    assert book.best_estimate == pytest.approx(net.sum(), rel=1e-6)

    found = book.cash_flows()
    expected = {name: np.zeros(book.years) for name in found.columns[1:]}
    for kind, start, paid, worth in (flow for own in flows for flow in own):
        expected[kind][int(start + 1e-9)] += abs(paid)
        expected["present_value"][int(start + 1e-9)] += worth
    for name, yearly in expected.items():
        assert found[name].to_numpy() == pytest.approx(yearly, abs=1e-5 * yearly.max()), name


def test_crowded_buckets_carry_every_term_that_they_may(valued, tables, full_policies, plain):
    """Thirty policies of one kind and a few weeks of age, so that survival is truly interpolated."""
    ages = {"age": np.linspace(61.01, 61.2, 30), "sex": "male", "frequency": 12, "timing": "advance"}
    common = ages | {"duration": 20.0, "escalation": 0.0, "expense": 50.0, "expense_inflation": 0.03}
    pensions = pl.DataFrame(common).with_columns(
        benefit=pl.lit("annuity"), amount=900.0, deferred=65 - pl.col("age"), term=math.inf, guarantee=5.0,
        spouse_share=0.5, revaluation=0.02, escalation_schedule=pl.lit("prices"),
    )  # fmt: skip
    cover = pl.DataFrame(common).with_columns(
        benefit=pl.lit("cover"), amount=1e5, deferred=0.0, term=pl.Series(np.linspace(3, 19, 30)), premium=4000.0,
        spouse_share=0.0, premium_expense=0.1, lapse_schedule=pl.lit("select lapses"),
    )  # fmt: skip
    for policies in (pensions, cover):
        book = valued(policies, tables)
        assert [type(points) for points in book.points] == [Buckets]
        assert book.values == pytest.approx(plain(tables, TIME, flat).values(policies), rel=1e-5)


@pytest.mark.parametrize(("kind", "size"), [("annuity", -0.2), ("cover", 0.2)])
def test_pooled_revaluation_holds_every_term(valued, tables, full_policies, plain, kind, size):
    policies = full_policies(120, seed=1).filter(benefit=kind)
    book = valued(policies, tables)
    pooled = Revaluation.of(book)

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
    assert abs(expected / book.best_estimate - 1) > 0.01
    assert pooled.values(changes)[0] == pytest.approx(expected, rel=1e-5)


def on_q(change):
    return lambda mu, age, t: -math.log1p(-change(-math.expm1(-mu), t))


@pytest.mark.parametrize("year", [0, 3])
def test_the_whole_life_module_now_and_later(valued, select_tables, full_policies, plain, year):
    policies = full_policies(45, seed=3)
    rows = policies.to_dicts()

    def values(**shock):
        return plain(select_tables, TIME, flat, **shock).values(policies)

    def from_then(start, kinds, **shock):
        oracle = plain(select_tables, TIME, flat, **shock)
        return np.array(
            [sum(w for kind, t, _, w in oracle.flows(p) if t >= start and kind in kinds) for p in rows]
        )

    def shocks(start):
        return {
            "mortality": {"change": on_q(lambda q, t: q * (1.15 if t > start else 1))},
            "longevity": {"change": on_q(lambda q, t: q * (0.8 if t > start else 1))},
            "catastrophe": {"change": on_q(lambda q, t: q + 0.0015 * (start < t < start + 1))},
            "lapse_up": {"lapse": lambda w, t: min(1.5 * w, 1) if t >= start else w},
            "lapse_down": {"lapse": lambda w, t: max(0.5 * w, w - 0.2) if t >= start else w},
        }

    before, expected = values(), {}
    for name, shock in shocks(0).items():
        now = values(**shock) - before
        later = values(**shocks(year)[name]) - before if year else now
        expected[name] = max(later[now > 1e-9].sum(), 0)
    everything = ("claims", "premiums", "expenses")
    expected["mass_lapse"] = -0.4 * from_then(year, everything)[before < 0].sum()
    dearer = from_then(year, ["expenses"], inflation=lambda rate, t: rate + 0.01 * (t > year))
    expected["expense"] = (1.1 * dearer - from_then(year, ["expenses"])).sum()
    expected["revision"] = 0.03 * from_then(year, ["annuities", "spouses"])[policies["revisable"]].sum()
    lapses = {name: expected.pop(name) for name in ("lapse_up", "lapse_down", "mass_lapse")}
    expected["lapse"] = max(lapses.values())
    expected = {name: amount * 1.03**year for name, amount in expected.items()}

    found = standard_formula(valued(policies), regime())
    row = found.run_off.row(year, named=True)
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-5)
    amounts = np.array([expected.get(name, 0) for name in regime().life.risks])
    assert row["life"] == pytest.approx(math.sqrt(amounts @ regime().life.matrix @ amounts), rel=1e-5)
    if year == 0:
        assert min(lapses.values()) > 0
        assert found.lapse_shocks == pytest.approx(lapses, rel=1e-5)
        assert found.life_capital == pytest.approx(row["life"], rel=1e-9)


def test_a_lapse_rate_shocked_to_100_per_cent_runs_off_soundly(valued, select_tables, plain):
    terms = {
        "benefit": "cover",
        "amount": 1e5,
        "premium": 9000.0,
        "term": 9.0,
        "frequency": 1,
        "duration": 2.0,
    }
    policy = terms | {"sex": "male", "age": 50.2, "deferred": 0, "spouse_share": 0}
    policy |= {"lapse_schedule": "select lapses"}
    found = standard_formula(valued(pl.DataFrame([policy])), regime(mass_lapse=0)).run_off
    for year in (0, 1, 2, 5):
        shocked = plain(
            select_tables, TIME, flat, lapse=lambda w, t, y=year: min(1.5 * w, 1) if t >= y else w
        )
        loss = shocked.value(policy) - plain(select_tables, TIME, flat).value(policy)
        assert found["lapse"][year] == pytest.approx(loss * 1.03**year, rel=1e-9)


def test_a_supplied_amount_takes_precedence_and_runs_off_with_the_outgo(valued, full_policies):
    book = valued(full_policies(45, seed=3).filter(benefit="cover").with_columns(pl.col("premium") * 9))
    assert book.best_estimate < 0
    nothing = dict.fromkeys(("mortality", "longevity", "catastrophe"), 0)
    found = standard_formula(book, regime(**nothing), {"lapse": 1000.0, "expense": 0.0})
    assert found.capital == pytest.approx(1000)
    outgo = book.present_values["claims"] + book.present_values["expenses"]
    assert found.run_off["life"][4] == pytest.approx(1000 * outgo[4:].sum() / outgo.sum() * 1.03**4)


def exact_moments(oracle, p):
    """A cover's mean, and its variances over one year and the run-off, from every period of death or of lapse."""
    f, alive, in_force = p["frequency"], oracle.lives(p)[0], oracle.in_force(p)
    running = {k: (expenses - premium) * flat(k / f) for k, premium, expenses in oracle.running(p)}
    so_far, ends = 0.0, []
    for k, t, claim in oracle.payments(p):
        so_far += running.get(k, 0)
        ends.append((k < f, in_force[k] * (alive[k] - alive[k + 1]), so_far + claim * flat(t)))
        ends.append((k < f, alive[k + 1] * (in_force[k] - in_force[k + 1]), so_far))
    ends.append((False, 1 - sum(chance for _, chance, _ in ends), so_far))
    early, chance, value = map(np.array, zip(*ends, strict=True))
    mean = chance @ value
    known = np.where(early, value, chance[~early] @ value[~early] / chance[~early].sum())
    return chance @ known**2 - mean**2, chance @ value**2 - mean**2


def test_simulated_lapses_give_the_exact_variance(valued, select_tables, full_policies, plain):
    policies = full_policies(150, seed=4).filter(pl.col("age") > 60, benefit="cover")
    policies = policies.with_columns(premium=pl.col("premium") / pl.col("amount") * 1000, amount=1000.0)
    oracle = plain(select_tables, TIME, flat)
    variances = np.sum([exact_moments(oracle, p) for p in policies.to_dicts()], axis=0)
    book = valued(policies)
    values = IdiosyncraticRisk(book, seed=1).values(100_000)
    errors = ((values - values.mean(axis=0)) ** 2).std(axis=0) / np.sqrt(len(values))
    assert np.all(np.abs(values.var(axis=0) - variances) < 3.5 * errors) and np.all(errors < 0.01 * variances)


def test_simulated_lives_centre_on_the_best_estimate_with_every_term(valued, full_policies):
    policies = full_policies(120, seed=5).with_columns(life=pl.int_range(120))
    scale = 1000 / pl.col("amount")
    book = valued(policies.with_columns(pl.col("premium", "spouse_amount", "amount") * scale))
    values = IdiosyncraticRisk(book, seed=2).values(80_000)
    errors = values.std(axis=0) / np.sqrt(len(values))
    assert np.all(np.abs(values.mean(axis=0) - book.best_estimate) < 3.5 * errors)
    assert np.all(errors < 2e-4 * book.best_estimate)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"benefit": "cover", "lapse": 6.0}, "Write 6% as 0.06"),
        ({"benefit": "cover", "premium": -1.0}, "premium is negative"),
        ({"benefit": "cover", "lapse_schedule": "select lapses"}, "duration is missing"),
        ({"escalation_schedule": "wages"}, "no schedule 'wages'"),
        ({"escalation_schedule": "prices", "escalation": 0.01}, "both a rate and a schedule"),
        ({"escalation_schedule": "select lapses"}, "has a rate outside"),
        ({"lapse": 0.05}, "an annuity lapses"),
        ({"guarantee": 60.0}, "Give it in years"),
        ({"spouse_share": 0.5, "spouse_age": 21.0}, "spouse is younger than the table"),
        ({"spouse_amount": 10.0, "amount": 0.0}, "the member has none"),
    ],
)
def test_bad_terms_are_refused(valued, terms, cause):
    with pytest.raises(InputError, match=cause):
        valued(pl.DataFrame([{"sex": "male", "age": 60.0, "amount": 1.0} | terms]))
