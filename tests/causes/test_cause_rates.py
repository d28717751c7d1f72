"""Decrements, scenarios, copulas and correspondence analysis against closed forms."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.integrate import quad, solve_ivp

from graduant.actuarial.causes.copulas import copula, eliminate_cause
from graduant.actuarial.causes.correspondence import correspondence_analysis
from graduant.actuarial.causes.decrements import decrement_table, dependent_rates, independent_rates
from graduant.actuarial.causes.rates import CauseExperience, CauseRates
from graduant.actuarial.causes.scenarios import Scenario
from graduant.actuarial.errors import InputError
from graduant.actuarial.life_tables import life_table
from graduant.actuarial.table import MortalityTable

AGES = np.array([0, 1, *range(5, 90, 5)])
M = np.column_stack([2e-5 * np.exp(0.1 * AGES), 1e-4 * np.exp(0.06 * AGES), np.full(len(AGES), 6e-4)])
COPULAS = [
    ("independence", 0),
    ("clayton", 0.3),
    ("clayton", 0.9),
    ("frank", 0.5),
    ("frank", 0.9),
    ("gaussian", 0.4),
]


def rates_of(m, ages=AGES, modelled=False):
    frame = pl.DataFrame(
        {"age": np.repeat(ages, 3), "cause": ["heart", "cancer", "accident"] * len(ages), "m": np.ravel(m)}
    )
    return CauseRates.from_frame(frame, modelled=modelled)


RATES = rates_of(M)


def expectancy(m, age=0):
    return life_table(AGES, m.sum(axis=1)).filter(age=age)["e"].item()


def test_probabilities_of_one_age_group():
    row = decrement_table(RATES, remove=["cancer"]).filter(age=70, cause="heart").row(0, named=True)
    heart, cancer, accident = M[list(AGES).index(70)]
    m = heart + cancer + accident
    p = 1 - 5 * m / (1 + 2.5 * m)
    assert row["crude"] == pytest.approx(5 * heart / (1 + 2.5 * m), rel=1e-12)
    assert row["net"] == pytest.approx(1 - p ** (heart / m), rel=1e-12)
    assert row["deleted"] == pytest.approx(1 - p ** (1 - heart / m), rel=1e-12)
    assert row["partial_crude"] == pytest.approx(
        heart / (m - cancer) * (1 - p ** (1 - cancer / m)), rel=1e-12
    )


def test_the_causes_add_up_to_the_life_table():
    table, whole = decrement_table(RATES), life_table(AGES, M.sum(axis=1))
    assert table.group_by("age", maintain_order=True).agg(pl.sum("d"))["d"].to_numpy() == pytest.approx(
        whole["d"].to_numpy()
    )
    assert table.filter(age=40)["eventual"].sum() == pytest.approx(1)
    assert RATES.life_expectancy([65])["life_expectancy"][0] == pytest.approx(expectancy(M, 65))


def test_uniform_decrements_follow_the_textbook_polynomial():
    a, b, c = 0.1, 0.2, 0.3
    assert dependent_rates([a, b, c], "uniform")[0] == pytest.approx(a * (1 - (b + c) / 2 + b * c / 3))


@pytest.mark.parametrize("assumption", ["constant", "uniform"])
def test_dependent_and_independent_rates_are_inverses(assumption):
    alone = np.random.default_rng(1).uniform(0, 0.7, (50, 4))
    together = dependent_rates(alone, assumption)
    assert together.sum(axis=1) == pytest.approx(1 - (1 - alone).prod(axis=1))
    assert independent_rates(together, assumption) == pytest.approx(alone, abs=1e-10)


def test_a_high_rate_in_a_wide_group_keeps_probabilities_sound():
    table = decrement_table(rates_of([[0.2, 0.2, 0.2], [0.3, 0.3, 0.3]], np.array([90, 95])))
    assert table.filter(age=90)["crude"].sum() == pytest.approx(1)
    assert table["l"].min() >= 0


def test_a_frame_with_a_repeated_or_unexposed_cell_is_refused():
    cell = {"age": [0, 0], "cause": ["a", "b"], "deaths": [1, 1], "exposure": [9, 9]}
    for change, message in [
        ({"cause": ["a", "a"]}, "several rows"),
        ({"exposure": [0, 0]}, "without exposure"),
    ]:
        with pytest.raises(InputError, match=message):
            CauseExperience.from_frame(pl.DataFrame(cell | change))


def shocked(scenario, age=0, rates=RATES):
    return scenario.life_expectancy(rates, [age])["life_expectancy"].item()


def test_factors_act_by_cause_age_and_duration():
    m = M.copy()
    m[AGES >= 60, 0] *= 2
    assert shocked(Scenario({"heart": {60: 2}})) == pytest.approx(expectancy(m))
    m = M.copy()
    m[(AGES >= 40) & (AGES < 70)] *= 1.5
    assert shocked(Scenario({"all": 1.5}, years=30), 40) == pytest.approx(expectancy(m, 40))


def test_a_shock_that_ends_in_the_open_group():
    m = M[-1].sum()
    years = (1 - np.exp(-2 * m * 3)) / (2 * m) + np.exp(-2 * m * 3) / m
    assert shocked(Scenario({"all": 2}, years=3), 85) == pytest.approx(years)


def test_on_a_model_a_factor_multiplies_the_odds():
    model = replace(RATES, modelled=True)
    after = Scenario({"heart": 1.6}).shocked(model)
    odds = [(rates.crude / (1 - rates.q[..., None] + 1e-300))[0, :-1] for rates in (model, after)]
    assert odds[1] / odds[0] == pytest.approx(np.tile([1.6, 1, 1], (len(AGES) - 1, 1)))


def test_a_catastrophe_adds_to_one_interval_only():
    q = life_table(AGES, M.sum(axis=1)).filter(age=40)["q"].item() + 0.0015
    assert shocked(Scenario(add=0.0015, add_to=["heart"]), 40) == pytest.approx(
        5 * (1 - q / 2) + (1 - q) * expectancy(M, 45)
    )
    pair = Scenario(add=0.0015, add_to=["cancer", "accident"])
    assert pair.added(RATES)[0, 9] == pytest.approx([0, *(0.0015 * M[9, 1:] / M[9, 1:].sum())])
    assert pair.added(rates_of(M * [1, 0, 0]))[0, 9] == pytest.approx([0, 0.00075, 0.00075])
    assert replace(pair, each=True).added(RATES)[0, 9] == pytest.approx([0, 0.0015, 0.0015])


def test_immortality_is_refused():
    with pytest.raises(InputError, match="every cause"):
        shocked(Scenario({"all": 0}))


def test_a_table_is_shocked_from_the_valuation_date_for_the_scenario_s_years():
    table = MortalityTable(np.arange(60, 101), None, np.append(np.full(40, 0.02), np.inf))
    after = Scenario({"heart": 2}, years=2).on_table(table, RATES, 2020.5)
    rise = M[list(AGES).index(70), 0] / M[list(AGES).index(70)].sum()
    assert after.hazard(72, [2020, 2021, 2022, 2023]) == pytest.approx(
        0.02 * (1 + rise * np.array([1, 1, 0.5, 0]))
    )
    struck = Scenario(add=0.0015).on_table(table, RATES, 2020.0)
    assert struck.q[12, :2] - table.q[12] == pytest.approx([0.0015, 0])
    assert np.isinf(after.mu[-1]).all()


def test_the_independence_copula_gives_back_the_net_rates():
    crude = -np.log1p(-RATES.q[0, :-1, None]) * RATES.shares[0, :-1]
    net = -np.expm1(-np.diff(copula("independence", 0).net(crude), axis=0, prepend=0))
    assert net.ravel() == pytest.approx(decrement_table(RATES)["net"].drop_nulls().to_numpy(), rel=1e-10)


@pytest.mark.parametrize(("family", "tau"), COPULAS)
def test_any_copula_gives_back_all_cause_survival_when_nothing_changes(family, tau):
    joined, crude = copula(family, tau), -np.log1p(-RATES.q[0, :-1, None]) * RATES.shares[0, :-1]
    assert np.exp(-joined.joint(joined.net(crude))) == pytest.approx(
        np.cumprod(1 - RATES.q[0, :-1]), abs=1e-9
    )
    same = eliminate_cause(RATES, "heart", factor=1, family=family, tau=tau, ages=[0, 65])
    assert same["gain"].abs().max() < 1e-6


def partial_derivative(family, tau):
    """dC/du of the two-dimensional copula, from its textbook form."""
    if family == "gaussian":
        rho = np.sin(np.pi * tau / 2)
        return lambda u, v: stats.norm.cdf(
            (stats.norm.ppf(v) - rho * stats.norm.ppf(u)) / np.sqrt(1 - rho**2)
        )
    theta = copula(family, tau).theta
    if family == "clayton":
        return lambda u, v: u ** (-theta - 1) * (u**-theta + v**-theta - 1) ** (-1 / theta - 1)
    return lambda u, v: (
        np.exp(-theta * u)
        * np.expm1(-theta * v)
        / (np.expm1(-theta) + np.expm1(-theta * u) * np.expm1(-theta * v))
    )


@pytest.mark.parametrize(("family", "tolerance"), [("clayton", 1e-5), ("frank", 1e-5), ("gaussian", 2e-4)])
def test_known_net_survival_is_recovered_from_the_crude_rates_that_it_implies(family, tolerance):
    slope, times = partial_derivative(family, 0.4), np.linspace(1e-7, 1, 201)

    def dying(t, _):
        u, v = np.exp(-0.5 * t), np.exp(-(t**2))
        return [slope(u, v) * 0.5 * u, slope(v, u) * 2 * t * v]

    dead = solve_ivp(dying, (times[0], 1), [0, 0], t_eval=times, rtol=1e-9, atol=1e-12).y.T
    shares = np.diff(dead, axis=0) / np.diff(dead.sum(axis=1))[:, None]
    net = copula(family, 0.4).net(-np.diff(np.log1p(-dead.sum(axis=1)))[:, None] * shares)
    assert net[-1] == pytest.approx([0.5, 1], abs=tolerance)


def test_frank_s_parameter_gives_the_tau_asked_for():
    theta = copula("frank", 0.5).theta
    ratio = quad(
        lambda t: np.log(np.expm1(-theta * t) / np.expm1(-theta)) * np.expm1(theta * t) / theta, 0, 1
    )[0]
    assert 1 + 4 * ratio == pytest.approx(0.5, abs=1e-7)


def test_dependence_shrinks_the_gain_from_eliminating_a_cause():
    gains = [
        eliminate_cause(RATES, "cancer", family="frank", tau=tau)["gain"].item() for tau in (0, 0.2, 0.6)
    ]
    assert gains[0] == pytest.approx(expectancy(M * [1, 0, 1]) - expectancy(M), abs=0.02)
    assert gains[0] > gains[1] > gains[2] > 0


def test_correspondence_analysis_keeps_chi_squared_and_the_distances_between_profiles():
    counts = np.array([[120.0, 60, 20], [80, 90, 50], [30, 70, 110]])
    frame = pl.DataFrame(
        {"cause": np.repeat(list("abc"), 3), "school": list("xyz") * 3, "deaths": counts.ravel()}
    )
    found = correspondence_analysis(frame, "school")
    assert found.chi_squared == pytest.approx(stats.chi2_contingency(counts).statistic)
    points = found.points.filter(kind="cause").select("axis_1", "axis_2").to_numpy()
    profiles = counts / counts.sum(axis=1, keepdims=True)
    distance = ((profiles[0] - profiles[2]) ** 2 * counts.sum() / counts.sum(axis=0)).sum()
    assert ((points[0] - points[2]) ** 2).sum() == pytest.approx(distance)
