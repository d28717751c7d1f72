"""Aalen-Johansen and the intensities against counting, closed forms and statsmodels."""

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.errors import FitError, InputError
from graduant.actuarial.states.histories import Histories, aalen_johansen
from graduant.actuarial.states.intensities import fit_transition

STATES = ["well", "ill", "dead"]
MOVES = {
    "onset": ("well", "ill"),
    "cure": ("ill", "well"),
    "death": ("well", "dead"),
    "fatal": ("ill", "dead"),
}


def histories(*rows):
    return Histories.from_frame(
        pl.DataFrame(rows, ["life", "from", "to", "start", "stop"], orient="row"), STATES, MOVES
    )


def wandering(lives, end, seed=0):
    """Histories in whole years, so that many moves tie, within a life and between lives."""
    generator, rows = np.random.default_rng(seed), []
    for life in range(lives):
        state, time = "well", 0
        while state != "dead":
            stop = time + int(generator.poisson(1.5))
            to = "dead" if generator.random() < 0.15 else "ill" if state == "well" else "well"
            rows.append((life, state, to if stop <= end else None, time, min(stop, end)))
            state, time = (to, stop) if stop <= end else ("dead", end)
    return rows


def test_without_censoring_aalen_johansen_counts_the_lives_even_when_moves_tie():
    rows = wandering(300, 6)
    found = aalen_johansen(histories(*rows), range(7))
    for time in range(7):
        where = dict.fromkeys(range(300), "well") | {
            life: to for life, _, to, _, stop in rows if to and stop <= time
        }
        shares = [list(where.values()).count(state) / 300 for state in STATES]
        assert found.occupancy.filter(time=time)["probability"].to_list() == pytest.approx(shares)
    onsets = sum(row[2] == "ill" for row in rows) / 300
    assert found.incidence.filter(time=6, transition="onset")["expected"].item() == pytest.approx(onsets)


def test_with_two_states_it_is_kaplan_meier_with_greenwood_s_error():
    entries = [
        98.184,
        96.161,
        100.476,
        95.29,
        96.993,
        94.948,
        97.954,
        97.062,
        95.342,
        99.496,
        96.353,
        98.099,
        97.289,
    ]
    exits = [
        100.117,
        100.533,
        100.648,
        100.684,
        100.873,
        100.947,
        100.996,
        101.27,
        101.341,
        101.645,
        102.351,
        103.203,
        103.288,
    ]
    ends = ["dead" if died == "1" else None for died in "1111101101010"]
    spells = histories(*zip(range(13), ["well"] * 13, ends, entries, exits, strict=True))
    alive = aalen_johansen(spells, [100, 100.2, 100.6, 104]).occupancy.filter(state="well")
    assert alive["probability"].to_list() == pytest.approx([1, 0.91667, 0.84028, 0.16369], abs=1e-5)
    assert alive["standard_error"][2] == pytest.approx((11 / 12) ** 2 * np.sqrt(2 / (12 * 11)))


def test_risk_sets_at_the_moment_of_a_move():
    def survival(*rows):
        return (
            aalen_johansen(histories(*rows), [0, 9])
            .occupancy.filter(time=9, state="well")["probability"]
            .item()
        )

    assert survival((1, "well", "dead", 0, 5), (2, "well", None, 0, 5), (3, "well", None, 5, 9)) == 0.5
    assert survival((1, "well", "dead", 3, 3), (2, "well", None, 0, 9)) == 0.5
    assert survival((1, "well", "dead", 3, 3), (2, "well", None, 0, 3), (2, "well", None, 3, 9)) == 0.5


def test_occurrence_over_exposure_by_band_and_duration():
    spells = histories(
        (1, "well", "ill", 40, 44), (1, "ill", "well", 44, 47), (1, "well", None, 47, 50),
        (2, "well", "ill", 41, 45), (2, "ill", "well", 45, 45.5), (2, "well", "ill", 45.5, 49),
        (2, "ill", "well", 49, 49.25),
        (3, "ill", None, 42, 46),
    )  # fmt: skip
    onset = fit_transition(spells, "onset", [40, 45, 50]).cells
    assert onset.select("events", "exposure", "rate").rows() == [(2, 8, 0.25), (1, 6.5, 1 / 6.5)]
    assert onset.select("lower", "upper").row(0) == pytest.approx((0.2422 / 8, 7.2247 / 8), abs=1e-5)
    cure = fit_transition(spells, "cure", [40, 50], [0, 1])
    # The third life's duration is unknown, so its four years count only in the row for all durations.
    assert cure.cells.select("duration", "events", "exposure").rows() == [
        (None, 3, 7.75),
        (0, 2, 1.75),
        (1, 1, 2),
    ]
    assert cure.intensity.rate(np.array([45.0]))[0] == pytest.approx([2 / 1.75, 1 / 2])
    assert fit_transition(spells, "onset", [44, 48]).cells.select("events", "exposure").row(0) == (1, 4.5)


def test_duration_factors_equal_a_poisson_glm():
    import statsmodels.api as sm

    fit = fit_transition(histories(*wandering(500, 12)), "cure", [0, 4, 8, 12], [0, 1, 2])
    cells = fit.cells.drop_nulls("duration")
    x = np.column_stack([np.repeat(np.eye(3), 3, axis=0), np.tile(np.eye(3), (3, 1))[:, 1:]])
    peer = sm.GLM(
        cells["events"].to_numpy(), x, sm.families.Poisson(), exposure=cells["exposure"].to_numpy()
    ).fit(tol=1e-12)
    assert fit.coefficients["estimate"].to_numpy() == pytest.approx(peer.params[3:], abs=1e-8)
    assert fit.coefficients["standard_error"].to_numpy() == pytest.approx(peer.bse[3:], rel=1e-5)


def test_a_law_with_durations_equals_the_crude_rates_when_it_is_constant():
    spells = histories(
        *(
            (life, origin, to, 2 * start + life % 2, 2 * stop + life % 2)
            for life, origin, to, start, stop in wandering(200, 12)
        )
    )
    law, bands = (fit_transition(spells, "cure", [0, 30], [0, 3], name) for name in ("constant", None))
    assert law.intensity.rate(np.array([5.0])) == pytest.approx(
        bands.intensity.rate(np.array([5.0])), rel=1e-3
    )


def test_a_duration_that_is_only_the_clock_again_is_refused():
    spells = histories(*((life, "well", "dead", 0, 0.1 + life / 10) for life in range(40)))
    with pytest.raises(FitError, match="told apart"):
        fit_transition(spells, "death", [0, 2, 5], [0, 2])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, "dead", "well", 0, 1)], "not allowed"),
        ([(1, "well", "gone", 0, 1)], "not listed"),
        ([(1, "well", None, 2, 1)], "stop before"),
        ([(1, "well", "ill", 0, 2), (1, "ill", None, 1, 3)], "Row 2 .* before the life's last spell"),
        ([(1, "well", "ill", 0, 2), (1, "well", None, 2, 3)], "another state"),
    ],
)
def test_an_impossible_frame_is_refused(rows, message):
    with pytest.raises(InputError, match=message):
        histories(*rows)
