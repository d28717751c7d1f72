"""Whole studies against known truth: every shape of book, on every recipe of the manual.

    python benchmarks/worlds.py [--replications 10] [--shapes closed,selection] [--keep runs.jsonl]

Each world is run twice where its shape calls for settings of its own: as the manual advises for that shape, and on
the plain recipe, which knows nothing of it. With --keep, a sweep that was stopped carries on.
"""

# ruff: noqa: E402
import argparse
import itertools
import json
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from unittest import mock

from graduant.flows.engine.process import prepare

# Before the numerical libraries load.
prepare()

import numpy as np
import polars as pl
from harness import show
from truth import true_best_estimate

from graduant.config.loading import StudyFile
from graduant.extracts.synthetic import worlds
from graduant.extracts.synthetic.worlds import World
from graduant.flows.engine.executors import Executor
from graduant.flows.engine.ledger import Watcher
from graduant.flows.study import Request, carry_out
from graduant.reports.layout.blocks import Chart
from graduant.warehouse.home import Home

PANDEMIC = (2020, 2021, 2022)
SHAPES = {
    "mature": World(),
    "closed": World("closed"),
    "growing": World("growing"),
    "late scheme": World(late_scheme=True),
    "selection": World("growing", selection=True),
    "by amount": World(by_amount=True),
    "several benefits": World(several_benefits=True),
    "late reports": World(late_reports=True),
    "shock years": World(shock_years=PANDEMIC),
    "ends in a shock": World("closed", shock_years=(2023, 2024)),
    "all together": World("growing", True, True, True, True, True, PANDEMIC),
}
# The notes that name a cause: the table's own check, and the search for shock years.
EXPLANATIONS = "^The table misses|is far off the population's trend"
RECIPES = ("law", "law with trend", "graduation", "rated table", "rated population")
SOURCES = {
    "nation": {"kind": "population", "path": "nation.csv"},
    "standard": {"kind": "table", "path": "standard.csv"},
    "scale": {"kind": "table", "path": "scale.csv"},
}
MEMBERS = {
    "kind": "lives",
    "path": "members.csv",
    "columns": {
        "id": "benefit",
        "client_id": "member",
        "sex": "sex",
        "birth_date": "born",
        "entry_date": "commenced",
        "death_date": "died",
        "report_date": "reported",
        "amount": "pension",
    },
    "factors": {"scheme": "scheme"},
    "extract_date": "2024-12-31",
}


def study(recipe, known):
    """A recipe, with the settings that the manual advises for what is `known` of the world."""
    factors = ["scheme"] * known.late_scheme + ["amount_band"] * known.by_amount
    portfolio = {"source": "members", "period": ["2010-01-01", "2024-12-31"]}
    portfolio["amount_bands"] = list(worlds.AMOUNT_LIMITS)
    if known.late_reports:
        portfolio["late_reporting"] = {"method": "scale"}
    # The worlds' hazards never level off, which Kannisto's curve could not follow.
    table = {"closure": {"method": "gompertz_makeham"}}
    if recipe.startswith("rated"):
        table["experience"] = {"by": factors} if factors else {}
        if known.selection:
            table["selection"] = {"factors": list(worlds.SELECT_FACTORS)}
    else:
        law = {"law": "gompertz", "level": " + ".join(["sex", *factors]), "trend": recipe == "law with trend"}
        if known.selection:
            law["selection"] = len(worlds.SELECT_FACTORS)
        portfolio["models"] = {"fit": {"model": "pspline"} if recipe == "graduation" else law}
        portfolio |= {"cox": False, "financial_test": {"resamples": 1000}}
        table["projection"] = {"model": "lc"}
    solvency = {"interest": 0.02, "valuation": {"date": "2024-12-31"}}
    solvency |= {"mis_estimation": {"simulations": 1000}, "level": 0.95, "cte_level": 0.95}
    settings = {
        "name": "world",
        "synthetic": True,
        "portfolio": portfolio,
        "table": table,
        "solvency": solvency,
    }
    sources = {"members": MEMBERS}
    if recipe == "rated table":
        del table["closure"]
        table["reference"] = "standard"
        table["projection"] = {"scale": "scale", "base_year": worlds.STANDARD_YEAR}
        sources |= {name: SOURCES[name] for name in ("standard", "scale")}
    # A rated table needs a population only to measure a shock.
    if recipe != "rated table" or known.shock_years:
        sources["nation"] = SOURCES["nation"]
        settings["population"] = {
            "source": "nation",
            "models": {"lc": {"model": "lee_carter"}},
            "comparison": {"backtest": False},
        }
    if known.shock_years:
        settings["population"]["weights"] = {"years": dict.fromkeys(known.shock_years, 0)}
    return settings | {"sources": sources}


def represents(recipe, known, world):
    """Whether the true mortality is among those that the recipe can give."""
    if known != world:
        return False
    has_classes = world.late_scheme or world.selection or world.by_amount
    return not (recipe == "graduation" and has_classes)


@dataclass
class Outcome:
    """One run: its error as a share of the truth, and the first page's notes about the fit and the table."""

    shape: str
    recipe: str
    advised: bool
    represents: bool
    replication: int
    error: float
    covered: bool
    notes: list[str]


def outcomes(shape, folder, replication, replications, lives, recipes=RECIPES, plain=True):
    """Run the recipes on one replication of a shape. They share a home, and so the reading of the files."""
    world = SHAPES[shape]
    # Shapes that shared their seeds would share their luck.
    world.write(folder, list(SHAPES).index(shape), lives, replication, replications)
    truth = true_best_estimate(folder / "members.csv", selection=world.selection, by_amount=world.by_amount)
    home = Home(folder / "home", create=True)
    unknown = World(world.book, several_benefits=world.several_benefits)
    for recipe in recipes:
        studies = {json.dumps(study(recipe, known)): known for known in (unknown, world)[not plain :]}
        for known in studies.values():
            source = StudyFile(folder / "study.yaml", study(recipe, known))
            record = carry_out(Request(source, "sweep"), home, Executor(), Watcher())
            assert record.status == "done", record.message
            estimate = next(line["value"] for line in record.headlines if line["key"] == "best_estimate")
            low, high = np.quantile(simulated_reserves(record, home), [0.05, 0.95])
            yield Outcome(
                shape,
                recipe,
                known == world,
                represents(recipe, known, world),
                replication,
                estimate / truth - 1,
                bool(low <= truth <= high),
                notes_on_the_basis(record, home),
            )


def simulated_reserves(record, home):
    blocks = [step["outputs"]["values"] for step in record.steps if step["step"] == "capital.simulate_block"]
    return np.concatenate([home.results.get("values", block).frame().to_numpy().ravel() for block in blocks])


def notes_on_the_basis(record, home):
    sections = [home.results.get("section", sha256).json() for sha256 in record.sections]
    return [
        note
        for each in sections
        if each["chapter"] in ("fit", "projection", "table")
        for note in each["attention"]
    ]


@contextmanager
def without_charts():
    """Drawing would take a third of the sweep's time."""
    with ExitStack() as patches:
        for module in [
            module for name, module in sys.modules.items() if name.startswith("graduant.reports.")
        ]:
            for drawing in {"chart", "heat_map"} & set(vars(module)):
                patches.enter_context(mock.patch.object(module, drawing, lambda *_, **__: Chart("", "", "")))
        yield


def sweep(shapes, replications, lives, keep):
    kept = (
        [json.loads(line) for line in keep.read_text(encoding="utf-8").splitlines()] if keep.exists() else []
    )
    done = {(row["shape"], row["replication"]) for row in kept}
    for shape, replication in itertools.product(shapes, range(replications)):
        if (shape, replication) in done:
            continue
        with tempfile.TemporaryDirectory() as folder, without_charts():
            # The plain recipes miss by far more than chance, so fewer runs show it.
            plain = replication % 3 == 0
            found = outcomes(shape, Path(folder), replication, replications, lives, plain=plain)
            rows = [asdict(outcome) for outcome in found]
        with keep.open("a", encoding="utf-8") as file:
            file.writelines(f"{json.dumps(row)}\n" for row in rows)
        kept += rows
    return pl.DataFrame(kept, infer_schema_length=None).filter(pl.col("shape").is_in(shapes))


def print_errors(runs):
    """The mean error and one run's standard deviation, in per cent; in brackets if the recipe cannot be right."""
    print(
        f"| Shape | {' | '.join(recipe.capitalize() for recipe in RECIPES)} |\n|---|{'---|' * len(RECIPES)}"
    )
    for (shape,), own in runs.group_by("shape", maintain_order=True):
        cells = dict.fromkeys(RECIPES, "")
        for (recipe,), rows in own.group_by("recipe"):
            errors = 100 * rows["error"].to_numpy()
            text = f"{errors.mean():+.2f} ± {errors.std(ddof=1):.1f}"
            cells[recipe] = text if rows["represents"].all() else f"({text})"
        print(f"| {shape.capitalize()} | {' | '.join(cells.values())} |")


def print_targets(runs):
    sound = runs.filter("represents")
    means = sound.group_by("shape", "recipe").agg(pl.mean("error"))["error"].abs()
    quiet = (sound["notes"].list.len() == 0).mean()
    wrong = runs.filter(~pl.col("represents"), pl.col("error").abs() > 0.02)
    told = pl.col("notes").list.eval(pl.element().str.contains(EXPLANATIONS)).list.any()
    print(
        f"{runs.height:,} runs, {sound.height:,} of them sound; their mean error is {sound['error'].mean():+.2%}"
    )
    show("Largest mean error of a shape and recipe, %", 100 * means.max(), f"of {len(means)}", at_most=0.5)
    show("Sound runs without a note on the fit or the table", quiet, f"of {sound.height}", at_least=0.9)
    show("Their 90% intervals that hold the truth", sound["covered"].mean(), "the target is 0.85 to 0.95")
    if wrong.height:
        share = wrong.select(told.mean()).item()
        show("Errors over 2% that the first page explains", share, f"of {wrong.height}", at_least=0.9)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--replications", type=int, default=10)
    parser.add_argument("--lives", type=int, default=40_000)
    parser.add_argument("--shapes", default=",".join(SHAPES))
    parser.add_argument("--keep", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        keep = given.keep or Path(folder, "runs.jsonl")
        runs = sweep(given.shapes.split(","), given.replications, given.lives, keep)
    print("As the manual advises:")
    print_errors(runs.filter("advised"))
    print("On the plain recipe:")
    print_errors(runs.filter(~pl.col("advised")))
    print_targets(runs)


if __name__ == "__main__":
    main()
