"""A large book's small lives, whose total is drawn from its moments."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from graduant.actuarial.solvency import small_lives
from graduant.actuarial.solvency.idiosyncratic import IdiosyncraticRisk
from graduant.actuarial.solvency.moments import central_moments
from graduant.actuarial.solvency.outcomes import MonthlyBook
from graduant.actuarial.solvency.valuation import Book
from graduant.actuarial.table import MortalityTable

TIME = 2024.37


def moments_of(book, rows=None):
    monthly = MonthlyBook(book, rows)
    starts = range(0, monthly.lives, 2000)
    return np.concatenate(
        [central_moments(each) for start in starts for each in monthly.outcomes(start, 2000)]
    )


def test_a_lifes_moments_are_those_of_its_simulated_values(select_tables, full_policies, schedules):
    """Each life has pensions with a spouse, and cover that lapses."""
    policies = full_policies(36, seed=3).with_columns(life=pl.int_range(pl.len()) % 3, amount=1000.0)
    policies = policies.with_columns(
        age=80.3 + 5 * pl.col("life"),
        sex=pl.lit("male"),
        duration=pl.col("life") * 1.2,
        spouse_age=77.9,
        spouse_amount=None,
        deferred=pl.col("deferred").clip(0, 3),
        premium=pl.when(benefit="cover").then(400.0).otherwise(0.0),
        term=pl.col("term").clip(0, 20),
    )
    for _, own in policies.group_by("life"):
        book = Book(own, select_tables, time=TIME, interest=0.03, schedules=schedules)
        gaps = IdiosyncraticRisk(book, seed=2).values(400_000) - book.best_estimate
        powers = gaps[..., None] ** np.array([2, 3, 4])
        errors = powers.std(axis=0) / np.sqrt(len(gaps))
        (exact,) = moments_of(book)
        assert np.all(np.abs(powers.mean(axis=0) - exact) < 4 * errors)
        assert np.all(errors[:, ::2] < 0.025 * exact[:, ::2])


def test_pools_of_like_lives_keep_the_moments_of_them_all(tables, full_policies, schedules, monkeypatch):
    monkeypatch.setattr(small_lives, "FEW_LIVES", 0)
    monkeypatch.setattr(small_lives, "MOST_KURTOSIS", 1.0)
    rng = np.random.default_rng(1)
    kinds = full_policies(40, seed=2).filter(pl.col("age").is_between(60, 90))
    life = np.sort(rng.integers(4000, size=5500))
    scale = pl.Series(rng.lognormal(0, 0.5, len(life)))
    policies = kinds[rng.integers(kinds.height, size=len(life))].with_columns(
        pl.col("amount", "premium", "spouse_amount") * scale,
        life=life,
        sex=pl.lit("female"),
        age=78 + rng.random(4000)[life],
        spouse_age=None,
    )
    book = Book(policies, tables, time=TIME, interest=0.03, schedules=schedules)
    split = small_lives.split_lives(book)
    others = np.setdiff1d(np.arange(len(life)), split.rows)
    assert not set(life[others]) & set(life[split.rows]) and split.small.lives == len(set(life[others]))
    exact = moments_of(book, others).sum(axis=0)
    assert split.small.variances == pytest.approx(exact[:, 0], rel=3e-3)
    assert split.small.third_moments == pytest.approx(exact[:, 1], rel=0.01)
    assert split.small.mean == pytest.approx(book.values[others].sum())


def one_year_cover(lives, q):
    table = MortalityTable(np.arange(60, 71), None, np.append(np.full(10, -np.log1p(-q)), np.inf), None)
    policies = {"sex": "male", "age": np.full(lives, 60.5), "amount": 1.0, "benefit": "cover", "term": 1.0}
    return Book(pl.DataFrame(policies), table, time=2025.0, interest=0.0)


def test_the_quantile_is_the_binomials_where_there_are_just_enough_deaths():
    split = small_lives.split_lives(one_year_cover(13_000, 0.01))
    assert split.small.lives == 11_000
    drawn = split.small.draws(np.random.default_rng(0), 2_000_000)
    deaths = stats.binom(11_000, 0.01)
    # Half way between two counts, where a continuous distribution should meet a discrete one.
    for count in (deaths.ppf(0.005), deaths.ppf(0.995)):
        beyond = min(deaths.cdf(count), deaths.sf(count))
        assert (drawn < count + 0.5).mean(axis=0) == pytest.approx(deaths.cdf(count), abs=0.03 * beyond)
    assert abs(stats.norm(110, deaths.std()).sf(count + 0.5) / beyond - 1) > 0.1


def test_the_large_and_the_small_lives_make_up_the_book():
    risk = IdiosyncraticRisk(one_year_cover(30_000, 0.01))
    assert risk.facts == {"large_lives": 2000, "small_lives": 28_000}
    values = risk.values(10_000)
    assert values.mean(axis=0) == pytest.approx(300, abs=0.6)
    assert values.var(axis=0) == pytest.approx(297, rel=0.045)


@pytest.mark.parametrize(("lives", "q"), [(10_000, 0.2), (20_000, 0.002)])
def test_few_lives_or_few_deaths_are_all_simulated(lives, q):
    assert small_lives.split_lives(one_year_cover(lives, q)) is None


def test_a_life_whose_policies_name_different_spouses_is_simulated(tables):
    policies = pl.DataFrame({"life": [0, *range(12_000)], "sex": "male", "age": 95.5, "spouse_share": 0.5})
    policies = policies.with_columns(
        amount=1.0 + pl.col("life"), spouse_age=pl.when(pl.int_range(pl.len()) == 0).then(90.5)
    )
    split = small_lives.split_lives(Book(policies, tables, time=TIME, interest=0.03))
    assert split.rows.tolist() == [0, 1, *range(10_002, 12_001)]
