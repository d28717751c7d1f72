"""States that are only seen at visits must not pass for exact moves."""

import numpy as np
import polars as pl
import pytest

RATES = {"well": 0.3, "ill": 0.8}
YEARS = 6


def histories(random, *, visits, exact_moves):
    rows = []
    for life in range(150):
        moves = [(0.0, "well")]
        while (time := moves[-1][0] + random.exponential(1 / RATES[moves[-1][1]])) < YEARS:
            moves.append((time, "ill" if moves[-1][1] == "well" else "well"))
        seen = [
            (visit, next(state for at, state in reversed(moves) if at <= visit)) for visit in visits(random)
        ]
        rows += [(life, time, state) for time, state in sorted({*seen, *(moves if exact_moves else [])})]
    return pl.DataFrame(rows, ["id", "years", "state"], orient="row")


@pytest.mark.parametrize(
    ("visits", "exact_moves"),
    [
        (lambda random: np.arange(YEARS + 1.0), False),
        (lambda random: [0.0, *random.uniform(0, YEARS, 6)], False),
        (lambda random: [0.0, 2.0], False),
        (lambda random: np.arange(YEARS + 1.0), True),
        (lambda random: [float(YEARS)], True),
    ],
    ids=["yearly visits", "irregular visits", "two visits", "exact moves among yearly rows", "exact moves"],
)
def test_a_panel_is_named_on_the_first_page(run_study, tmp_path, visits, exact_moves):
    histories(np.random.default_rng(5), visits=visits, exact_moves=exact_moves).write_csv(tmp_path / "v.csv")
    source = {"kind": "histories", "path": "v.csv", "columns": {"id": "id", "time": "years", "to": "state"}}
    transitions = {"onset": {"from": "well", "to": "ill"}, "recovery": {"from": "ill", "to": "well"}}
    block = {"source": "v", "clock": "time", "states": list(RATES), "transitions": transitions}
    study = {"name": "visits", "sources": {"v": source}, "states": block, "quality": {"quarantine_limit": 1}}
    attention = run_study(study, folder=tmp_path, check=True, options=["--direct"]).record["attention"]
    assert any("visits and not moves" in note for note in attention) != exact_moves
