"""Kolmogorov's and Thiele's equations against closed forms."""

import numpy as np
import pytest
from scipy.integrate import dblquad, quad
from scipy.linalg import expm

from graduant.actuarial.errors import FitError, InputError
from graduant.actuarial.interest import YieldCurve
from graduant.actuarial.states.intensities import Intensity
from graduant.actuarial.states.model import Payments, StateModel
from graduant.actuarial.table import MortalityTable

STATES = ["active", "disabled", "dead"]
GENERATOR = np.array([[-0.06, 0.05, 0.01], [0.4, -0.45, 0.05], [0, 0, 0]])
COVER = Payments({"active": 300}, {"disabled": 1000}, {"death": 5000, "inception": 200}, {"active": 700})


def disability(recovery=0.4, inception=0.05, death=0.01, disabled_death=0.05):
    moves = {
        "inception": ("active", "disabled", inception),
        "recovery": ("disabled", "active", recovery),
        "death": ("active", "dead", death),
        "disabled_death": ("disabled", "dead", disabled_death),
    }
    return StateModel(STATES, moves)


def by_duration(*rates, durations=(0, 1)):
    return Intensity.banded([0, 100], rates, durations)


def test_kolmogorov_equals_the_matrix_exponential():
    found = disability().occupancy([40, 41, 50.5, 70], "disabled")["probability"].to_numpy().reshape(4, 3)
    assert found == pytest.approx(np.array([expm(GENERATOR * t)[1] for t in (0, 1, 10.5, 30)]), abs=1e-10)


def test_kolmogorov_with_a_gompertz_law():
    model = StateModel(["alive", "dead"], {"death": ("alive", "dead", lambda x: np.exp(-10 + 0.1 * x))})
    assert -np.log(model.occupancy([60, 70])["probability"][2]) == pytest.approx(0.314714, abs=1e-6)


@pytest.mark.parametrize("interest", [0.03, YieldCurve(np.array([1, 5, 40]), np.array([0.01, 0.02, 0.035]))])
def test_two_state_thiele_equals_the_annuity_and_the_assurance(interest):
    mu = np.exp(-10 + 0.1 * np.arange(60, 90))
    table = MortalityTable(np.arange(60, 90), None, mu)
    model = StateModel(
        ["alive", "dead"], {"death": ("alive", "dead", Intensity.banded(np.arange(60, 91), mu))}
    )

    def value(**payments):
        return model.policy_values(Payments(**payments), [60, 90], interest)["value"][0]

    assert value(annuities={"alive": 1}) == pytest.approx(
        table.annuity(60, interest=interest, term=30), abs=1e-9
    )
    endowment = table.assurance(60, interest=interest, term=30, immediate=True, endowment=True)
    assert value(lump_sums={"death": 1}, maturity={"alive": 1}) == pytest.approx(endowment, abs=1e-9)


def test_a_disability_policy_equals_its_discounted_cash_flows():
    rate, force = np.array([-300 + 0.01 * 5000 + 0.05 * 200, 1000, 0]), np.log(1.03)
    growth = GENERATOR - force * np.eye(3)
    exact = np.linalg.solve(growth, (expm(growth * 25) - np.eye(3)) @ rate) + expm(growth * 25) @ [700, 0, 0]
    assert disability().policy_values(COVER, [40, 65], 0.03)["value"][:3].to_numpy() == pytest.approx(
        exact, abs=1e-6
    )


def test_the_duration_grid_equals_the_markov_solution_when_duration_has_no_effect():
    markov, semi = disability(), disability(by_duration(0.4, 0.4))
    assert not semi.is_markov
    p, q = (model.occupancy([40, 45, 50])["probability"].to_numpy() for model in (markov, semi))
    assert q == pytest.approx(p, abs=1e-6)
    v, w = (model.policy_values(COVER, [40, 45, 50], 0.03)["value"].to_numpy() for model in (markov, semi))
    assert w == pytest.approx(v, abs=0.01)


def staying(years):
    return np.exp(-0.8 * min(years, 0.3) - 0.1 * max(years - 0.3, 0))


def test_semi_markov_occupancy_and_a_deferred_annuity_equal_their_integrals():
    model = disability(0, disabled_death=by_duration(0.8, 0.1, durations=(0, 0.3)))
    disabled = quad(lambda s: np.exp(-0.06 * s) * 0.05 * staying(10 - s), 0, 10, points=[9.7])[0]
    found = model.occupancy([0, 10]).filter(time=10)["probability"]
    assert (found[1], found.sum()) == (pytest.approx(disabled, rel=1e-4), pytest.approx(1))
    exact = dblquad(
        lambda u, s: np.exp(-0.06 * s) * 0.05 * staying(u) * 1.03 ** -(s + u), 0, 9.5, 0.5, lambda s: 10 - s
    )[0]
    value = model.policy_values(Payments(annuities={"disabled": 1}, deferred=0.5), [0, 10], 0.03)["value"][0]
    assert value == pytest.approx(exact, rel=1e-4)


def test_short_sickness_with_a_deferred_period_of_weeks():
    onset, recovery, wait = 0.3, 25, 4 / 52
    model = disability(recovery, onset, 0, 0)
    sick = quad(lambda t: onset / (onset + recovery) * -np.expm1(-(onset + recovery) * t), 0, 2 - wait)[0]
    value = model.policy_values(Payments(annuities={"disabled": 1}, deferred=wait), [0, 2], 0)["value"][0]
    assert value == pytest.approx(np.exp(-recovery * wait) * sick, rel=1e-3)


def test_an_unknown_intensity_is_never_taken_as_zero():
    gap = Intensity.banded([40, 45, 50, 55], [0.4, np.nan, 0.4])
    found = disability(gap).occupancy([40, 45, 46, 55]).filter(state="active")["probability"]
    assert found.is_null().to_list() == [False, False, True, True]
    assert not disability(gap, inception=0).occupancy([40, 55])["probability"].has_nulls()
    with pytest.raises(FitError, match="recovery is not known from 45"):
        disability(gap).policy_values(COVER, [40, 55], 0.03)


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="negative"):
        disability(-0.1).occupancy([0, 1])
    with pytest.raises(InputError, match="no state 'sick'"):
        disability().policy_values(Payments(annuities={"sick": 1}), [0, 1], 0.03)
    with pytest.raises(InputError, match="rising"):
        disability().occupancy([5, 1])
