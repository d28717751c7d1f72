import math
from datetime import date

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.errors import InputError
from graduant.actuarial.solvency.standard_formula import standard_formula
from graduant.actuarial.solvency.valuation import Book
from graduant.config.regimes import regime_on
from graduant.config.solvency import StandardFormula
from graduant.tasks.solvency.valuation import regime_of

TIME = 2024.37


def regime(day=date(2024, 12, 31), **settings):
    return regime_of(regime_on(day, StandardFormula(**settings)))


def on_q(change):
    return lambda mu, age, t: -math.log1p(-change(-math.expm1(-mu), t))


def shocks(start=0):
    return {
        "mortality": on_q(lambda q, t: q * (1.15 if t > start else 1)),
        "longevity": on_q(lambda q, t: q * (0.8 if t > start else 1)),
        "catastrophe": on_q(lambda q, t: q + 0.0015 * (start < t < start + 1)),
    }


def life_capital(mortality, longevity, catastrophe):
    squares = mortality**2 + longevity**2 + catastrophe**2
    return math.sqrt(squares - 0.5 * mortality * longevity + 0.5 * mortality * catastrophe)


@pytest.fixture(scope="module")
def book(select_tables, mixed_policies):
    return Book(mixed_policies(40, seed=3), select_tables, time=TIME, interest=0.03)


@pytest.mark.parametrize("year", [0, 1, 7])
def test_each_shock_counts_only_where_the_provision_rises(book, select_tables, mixed_policies, plain, year):
    def values(change=None):
        return plain(select_tables, TIME, lambda t: 1.03**-t, change).values(mixed_policies(40, seed=3))

    found, before = standard_formula(book, regime()), values()
    expected = {}
    for name in shocks():
        rises = values(shocks()[name]) > before * (1 + 1e-12)
        assert 0 < rises.sum() < len(rises)
        expected[name] = (values(shocks(year)[name]) - before)[rises].sum() * 1.03**year
    row = found.run_off.row(year, named=True)
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-4)
    assert row["life"] == pytest.approx(life_capital(**expected), rel=1e-4)
    if year == 0:
        assert found.capital == pytest.approx(life_capital(**expected), rel=1e-4)


@pytest.mark.parametrize(
    ("day", "rate", "taper"), [(date(2027, 1, 29), 0.06, 1.0), (date(2027, 1, 30), 0.0475, 0.96)]
)
def test_the_risk_margin_follows_the_regime_in_force(book, day, rate, taper):
    found = standard_formula(book, regime(day))
    terms = [
        max(taper**t, 0.5) * capital / 1.03 ** (t + 1) for t, capital in enumerate(found.run_off["life"])
    ]
    assert found.risk_margin == pytest.approx(rate * sum(terms), rel=1e-12)


def test_supplied_modules_join_by_their_correlations(tables):
    book = Book(
        pl.DataFrame({"sex": ["male"], "age": 70.0, "amount": 100.0}), tables, time=TIME, interest=0.03
    )
    alone = standard_formula(book, regime())
    found = standard_formula(book, regime(), {"expense": 40.0, "market": 90.0})
    life = math.sqrt(alone.capital**2 + 40**2 + 2 * 0.25 * 40 * alone.capital)
    assert found.life_capital == pytest.approx(life)
    assert found.capital == pytest.approx(math.sqrt(life**2 + 90**2 + 2 * 0.25 * 90 * life))
    assert (
        found.risk_margin
        == standard_formula(book, regime(), {"expense": 40.0}).risk_margin
        > alone.risk_margin
    )
    with pytest.raises(InputError, match="No amount can be supplied for longevity"):
        standard_formula(book, regime(), {"longevity": 1.0})


def test_a_study_replaces_constants_and_so_confirms_them():
    found = regime_on(date(2030, 1, 1), StandardFormula(taper=0.9, longevity=-0.25))
    assert (found.name, found.taper, found.longevity, found.mortality) == (
        "solvency_ii_2027",
        0.9,
        -0.25,
        0.15,
    )
    assert "taper" not in found.unconfirmed and "taper_floor" in found.unconfirmed
    assert np.linalg.eigvalsh(regime_of(found).life.matrix)[0] > 0
    with pytest.raises(InputError, match="no regime was in force"):
        regime_on(date(2015, 12, 31), StandardFormula())
