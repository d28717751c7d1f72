import numpy as np
import polars as pl
import pytest

from graduant.actuarial.finishing.closures import Flat, Kannisto
from graduant.actuarial.lives import Lives
from graduant.actuarial.solvency.mis_estimation import MisEstimationRisk
from graduant.actuarial.solvency.valuation import Book
from graduant.actuarial.survival.fitted_portfolio import FittedPortfolio, LawPart
from graduant.actuarial.survival.fitting import fit_law
from graduant.actuarial.table import MortalityTable

YEARS = np.arange(2020, 2086)


@pytest.fixture(scope="module")
def lives():
    """Synthetic Gompertz lifetimes, observed for five years."""
    rng, count = np.random.default_rng(0), 20_000
    entry, male, start = rng.uniform(60, 92, count), rng.random(count) < 0.5, rng.uniform(2008, 2015, count)
    death = np.log(np.exp(0.1 * entry) + 0.1 * np.exp(10.8 - 0.4 * male) * rng.exponential(size=count)) / 0.1
    end = np.minimum(death, entry + 5)
    columns = {"entry_age": entry, "exit_age": end, "died": death < entry + 5, "entry_duration": 0.0}
    columns |= {
        "sex": np.where(male, "male", "female"),
        "entry_time": start,
        "exit_time": start + end - entry,
    }
    return Lives.from_frame(pl.DataFrame(columns))


@pytest.mark.parametrize(
    ("options", "closure", "top"),
    [({}, None, 119), ({"trend": True}, Kannisto(), 96), ({"selection": 2}, None, 119)],
)
def test_mis_estimation_matches_the_delta_method(lives, options, closure, top):
    dated = "trend" in options
    law = fit_law(lives, "gompertz", level="sex", **options)
    fit = FittedPortfolio([LawPart.of(law, lives)], lives.ages, lives.years if dated else None)
    rng, ages, years = np.random.default_rng(1), np.arange(60, top + 1), YEARS if dated else None
    policies = pl.DataFrame(
        {
            "sex": rng.choice(["male", "female"], 60),
            "age": rng.choice([66, 81], 60) + rng.random(60),
            "amount": rng.lognormal(8, 1, 60),
            "spouse_share": 0.5,
            "duration": rng.uniform(0, 1, 60),
        }
    )

    def book(parameters):
        """From nothing: new tables, closed, and every policy valued on them."""
        mu, *select = (fit.hazards(ages, years, parameters, d) for d in (None, *range(fit.select_period)))
        layers = np.stack(select, axis=-1) if select else [None, None]
        tables = {
            key: (closure or Flat()).close(MortalityTable(ages, years, own, key[0], select_mu=layer))
            for key, own, layer in zip(fit.keys, mu, layers, strict=True)
        }
        return Book(policies, tables, time=2020.3, interest=0.02)

    closures = closure and {"male": closure, "female": closure}
    risk = MisEstimationRisk(book(fit.estimates), fit, closures=closures, ages=(60, top))
    steps = 0.01 * np.linalg.cholesky(fit.covariance).T
    slopes = [(book(fit.estimates + step).best_estimate - risk.pooled.best_estimate) / 0.01 for step in steps]
    assert risk.values(4000).std() == pytest.approx(np.linalg.norm(slopes), rel=0.04)
    drawn = fit.draws(rng, 2)
    expected = [book(parameters).best_estimate for parameters in drawn]
    assert risk.values_at(drawn) == pytest.approx(expected, rel=1e-4 if fit.select_period else 1e-5)


def test_a_law_without_a_trend_is_closed_on_a_populations_slope(lives, nation):
    fit = FittedPortfolio([LawPart.of(fit_law(lives, "gompertz", level="sex"), lives)], lives.ages, None)
    ages, closure = np.arange(60, 91), Kannisto(slope="constant", observed=nation())

    def book(parameters):
        table = MortalityTable(ages, YEARS, fit.hazards(ages, YEARS, parameters)[0], fit.keys[0][0])
        policy = pl.DataFrame({"sex": [table.sex], "age": 85.0, "amount": 1.0})
        return Book(policy, closure.close(table), time=2020.3, interest=0.02)

    risk = MisEstimationRisk(book(fit.estimates), fit, closures={fit.keys[0][0]: closure}, ages=(60, 90))
    drawn = fit.draws(np.random.default_rng(1), 2)
    assert risk.values_at(drawn) == pytest.approx([book(each).best_estimate for each in drawn], rel=1e-5)
