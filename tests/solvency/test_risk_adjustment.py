"""The joint run-off, against exact moments on each of a few known sets of hazards."""

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pytest
from scipy.stats import binom, norm

from graduant.actuarial.solvency.idiosyncratic import IdiosyncraticRisk
from graduant.actuarial.solvency.risk_adjustment import RunOffRisk, adjustment_at, level_of
from graduant.actuarial.solvency.valuation import Book
from graduant.actuarial.table import MortalityTable

TIME = 2024.37


@dataclass
class InTurn:
    """A risk whose simulations take these changes, by age and year, one after another."""

    book: Book
    changes: list

    def portfolio_changes(self, index, size):
        ages, years = self.book.basis.ages[:, None], self.book.basis.years
        grids = np.stack([change(ages, years) + 0 * ages * years for change in self.changes], axis=-1)
        return dict.fromkeys(
            range(len(self.book.basis.groups)), grids[..., np.arange(size) % len(self.changes)]
        )


def test_lives_die_on_the_simulated_hazards(select_tables, full_policies, schedules, plain):
    policies = full_policies(50, seed=6)
    policies = policies.with_columns(pl.col("premium", "spouse_amount", "amount") * 1000 / pl.col("amount"))
    book = Book(policies, select_tables, time=TIME, interest=0.03, schedules=schedules)

    def trend(ages, years):
        return np.exp(-0.03 * np.minimum(years - 2024, 30)) * (1 + 0.3 * np.cos(2.0 * years)) - 1

    def level(ages, years):
        return 2.2 - ages / 100

    def moved(table):
        ages = table.ages[:, None]
        by = (1 + trend(ages, table.years)) * (1 + level(ages, table.years))
        return replace(table, mu=table.mu * by, select_mu=table.select_mu * by[..., None])

    tables = {key: moved(table) for key, table in select_tables.items()}
    values = RunOffRisk(book, {"trend": InTurn(book, [trend]), "level": InTurn(book, [level])}).values(3000)[
        :, 0
    ]
    expected = plain(tables, TIME, lambda t: 1.03**-t).values(policies).sum()
    error = values.std() / math.sqrt(len(values))
    assert abs(values.mean() - expected) < 3.5 * error < abs(book.best_estimate - expected) / 4
    direct = IdiosyncraticRisk(Book(policies, tables, time=TIME, interest=0.03, schedules=schedules))
    assert values.std() == pytest.approx(direct.values(20_000)[:, 1].std(), rel=0.045)


def test_the_quantile_is_that_of_the_exact_mixture_of_binomials():
    table = MortalityTable(np.arange(60, 63), None, np.array([0.1, 0.1, np.inf]), "male")
    lives = {"sex": "male", "age": np.full(400, 60.0), "amount": 1.0, "benefit": "cover", "term": 1.0}
    book = Book(pl.DataFrame(lives), table, time=2025.0, interest=0.0)
    factors = [0.8, 0.8, 0.8, 2.0]
    risk = InTurn(book, [lambda ages, years, by=by: by - 1 for by in factors])
    total, level, idiosyncratic = RunOffRisk(book, {"level": risk}).values(8000).T

    chances = -np.expm1(-0.1 * np.array(factors))
    for start, chance in ((0, chances[0]), (3, chances[3])):
        assert total[start::4].var() == pytest.approx(400 * chance * (1 - chance), rel=0.1)
        assert level[start::4] == pytest.approx(400 * chance, rel=1e-3)
    assert idiosyncratic.mean() == pytest.approx(book.best_estimate, abs=0.25)
    deaths = np.arange(401)
    exact = binom.cdf(deaths[:, None], 400, chances).mean(axis=1)
    found = adjustment_at(total, 0.9)
    assert found.amount == pytest.approx(deaths[exact.searchsorted(0.9)] - 400 * chances.mean(), abs=0.7)
    assert found.amount > 1.2 * norm.ppf(0.9) * total.std()
    implied = level_of(total, 70.5 - total.mean())
    assert implied.level == pytest.approx(exact[70], abs=3 * implied.level_standard_error)


def test_a_lifes_policies_die_together_and_a_failed_draw_is_marked(tables):
    policies = pl.DataFrame({"sex": "male", "age": 75.2, "amount": 1.0, "life": [7, 7, 7]})
    books = [Book(rows, tables, time=TIME, interest=0.03) for rows in (policies, policies[:1])]
    three, one = (
        RunOffRisk(book, {"level": InTurn(book, [lambda *_: 0.3, lambda *_: np.nan])}).values(200)[:, 0]
        for book in books
    )
    assert three[::2] == pytest.approx(3 * one[::2]) and np.isnan(three[1::2]).all()


def test_the_stated_error_is_the_spread_of_the_estimate():
    found = [adjustment_at(values, 0.75) for values in np.random.default_rng(0).normal(size=(150, 2000))]
    amounts = np.array([each.amount for each in found])
    assert amounts.mean() == pytest.approx(norm.ppf(0.75), abs=0.006)
    assert np.mean([each.amount_standard_error for each in found]) == pytest.approx(amounts.std(), rel=0.2)
