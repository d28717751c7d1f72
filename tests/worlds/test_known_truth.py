"""A seeded part of benchmarks/worlds.py, and what the first page says where a recipe cannot give the truth."""

import importlib
import re
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def sweep():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
        module = importlib.import_module("worlds")
        with module.without_charts():
            yield module


def runs(sweep, folder, shape, recipes, replications, plain=False):
    return [
        outcome
        for replication in range(replications)
        for outcome in sweep.outcomes(
            shape, folder / str(replication), replication, replications, 40_000, recipes, plain
        )
    ]


def stated_effect(note):
    """The share of the best estimate by which a note says that it would move."""
    direction, share = re.search(
        r"(raise|lower) the best estimate by about [\d,]+ \(([\d.]+)%\)", note
    ).groups()
    return float(share) / 100 * (1 if direction == "raise" else -1)


def test_every_recipe_gives_the_truth_on_a_closed_book(sweep, tmp_path):
    """Its old ages are seen only in late years, so that improvement is easily counted twice."""
    outcomes = runs(sweep, tmp_path, "closed", sweep.RECIPES, 2)
    for recipe in sweep.RECIPES:
        own = [outcome for outcome in outcomes if outcome.recipe == recipe]
        # One run of a law has a standard deviation of over 1% here. Counting twice would give 6% or more.
        assert sum(outcome.error for outcome in own) / 2 == pytest.approx(0, abs=0.015), recipe
    assert [outcome.notes for outcome in outcomes] == [[]] * len(outcomes)


def test_a_law_gives_the_truth_on_every_shape_at_once(sweep, tmp_path):
    (outcome,) = runs(sweep, tmp_path, "all together", ["law"], 1)
    # Two and a half standard deviations of one run.
    assert outcome.error == pytest.approx(0, abs=0.02)
    assert outcome.notes == []


@pytest.mark.parametrize(
    ("shape", "recipe", "cure"),
    [
        ("by amount", "rated table", "table.experience.weight: amounts"),
        ("selection", "rated table", "table.selection"),
    ],
)
def test_a_plain_recipe_is_told_its_error_and_the_cure(sweep, tmp_path, shape, recipe, cure):
    plain, advised = runs(sweep, tmp_path, shape, [recipe], 1, plain=True)
    notes = [note for note in plain.notes if note.startswith("The table misses")]
    assert cure in notes[0]
    cured = (1 + advised.error) / (1 + plain.error) - 1
    assert abs(cured) > 0.01
    assert sum(map(stated_effect, notes)) == pytest.approx(cured, rel=0.3)
    assert advised.notes == []


def test_a_table_that_never_improves_is_judged_by_its_rates(sweep, run_study, tmp_path):
    """Here a projection is set, but by a graduation, which holds its rates constant."""
    world = sweep.SHAPES["mature"]
    world.write(tmp_path, seed=0, lives=8000)
    study = sweep.study("law", world)
    study["population"]["models"]["lc"] = {"model": "gompertz"}
    study["solvency"] = {key: study["solvency"][key] for key in ("interest", "valuation")}
    run = run_study(study, folder=tmp_path, options=["--direct"])
    (note,) = (note for note in run.record["attention"] if "never improve" in note)
    # The world improves by some 2% a year, twice what the note tries.
    best_estimate = next(line["value"] for line in run.record["headlines"] if line["key"] == "best_estimate")
    shortfall = sweep.true_best_estimate(tmp_path / "members.csv") / best_estimate - 1
    assert 0.25 * shortfall < stated_effect(note) < shortfall
    assert set(run.csv("table_check.csv")["factor"]) >= {
        "all",
        "age",
        "year",
        "duration",
        "sex",
        "amount_band",
    }
