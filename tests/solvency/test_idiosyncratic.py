import numpy as np
import polars as pl
import pytest

from graduant.actuarial.solvency.idiosyncratic import IdiosyncraticRisk
from graduant.actuarial.solvency.lifetimes import ExitSampler
from graduant.actuarial.solvency.valuation import Book

TIME = 2024.37


def exact_variances(oracle, p):
    """One policy's variance over one year and over the run-off, from every pair of months of death."""
    member, spouse = (np.array(alive[:1000]) for alive in oracle.lives(p | {"frequency": 12}))
    spouse = spouse if p["spouse_share"] else np.array([1.0, 0.0])
    own, other = (-np.diff(np.append(alive, 0))[alive > 0] for alive in (member, spouse))
    step, paid = 12 // p["frequency"], np.zeros(1300)
    for k, t, amount in oracle.payments(p):
        paid[k * step : (k + 1) * step if p["benefit"] == "cover" else None] += amount * oracle.discount(t)
    mine, theirs = paid[: len(own), None], paid[None, : len(other)]
    value, chance = mine + p["spouse_share"] * np.maximum(theirs - mine, 0), np.outer(own, other)
    mean = (chance * value).sum()
    known = (
        np.minimum(np.arange(len(own)), 12)[:, None] * 13 + np.minimum(np.arange(len(other)), 12)
    ).ravel()
    mass, worth = (np.bincount(known, each.ravel()) for each in (chance, chance * value))
    return (worth[mass > 0] ** 2 / mass[mass > 0]).sum() - mean**2, (chance * value**2).sum() - mean**2


@pytest.mark.parametrize("part", ["cover", "single", "married"])
def test_the_variance_is_the_exact_sum_of_each_lifes(select_tables, mixed_policies, plain, part):
    policies = mixed_policies(150, seed=4).with_columns(amount=1000.0)
    kind = pl.when(pl.col("spouse_share") > 0).then(pl.lit("married")).otherwise("benefit")
    policies = policies.filter(kind == part.replace("single", "annuity"))
    oracle = plain(select_tables, TIME, lambda t: 1.03**-t)
    variances = np.sum([exact_variances(oracle, p) for p in policies.to_dicts()], axis=0)
    book = Book(policies, select_tables, time=TIME, interest=0.03)
    values = IdiosyncraticRisk(book, seed=1).values(100_000)
    errors = ((values - values.mean(axis=0)) ** 2).std(axis=0) / np.sqrt(len(values))
    assert np.all(np.abs(values.var(axis=0) - variances) < 3.5 * errors) and np.all(errors < 0.01 * variances)
    assert np.all(np.abs(values.mean(axis=0) - book.best_estimate) < 3.5 * np.sqrt(variances / len(values)))


def test_a_lifes_policies_die_together(tables):
    def spread(lives):
        policies = pl.DataFrame({"sex": "male", "age": 75.2, "amount": 1.0, "life": lives})
        return IdiosyncraticRisk(Book(policies, tables, time=TIME, interest=0.03)).values(20_000).var(axis=0)

    assert spread([7, 7, 7]) == pytest.approx(9 * spread([7]), rel=1e-9)
    assert spread([1, 2, 3]) == pytest.approx(3 * spread([7]), rel=0.15)


def test_blocks_of_lives_add_up_and_are_independent(tables):
    policies = pl.DataFrame({"sex": "female", "age": np.full(4000, 95.5), "amount": 1.0})
    book = Book(policies, tables, time=TIME, interest=0.03)
    risk = IdiosyncraticRisk(book)
    first, second = risk.block(0, 400), risk.block(1, 400)
    assert np.array_equal(risk.values(400), first + second)
    assert (first + second).mean(axis=0) == pytest.approx(book.best_estimate, rel=3e-3)
    assert abs(np.corrcoef(first[:, 1], second[:, 1])[0, 1]) < 0.17


def test_the_guided_search_is_the_plain_inversion():
    rng = np.random.default_rng(5)
    hazard = np.cumsum(rng.exponential(np.array([[1e-5], [0.01], [3.0]]), (3, 600)), axis=1)
    hazard[:, 0] = 0
    uniform = rng.integers(2**32, size=(3, 20_000), dtype=np.uint32)
    found = ExitSampler(np.exp(-hazard), 1000).last_dates(uniform, slice(0, 3)) % 600
    for life in range(3):
        target = -np.log1p(-(uniform[life] + 0.5) / 2**32)
        assert np.array_equal(found[life], np.searchsorted(hazard[life], target) - 1)
