"""Each model and law is described once, and the manual's steps are enough to add one."""

import html
import inspect
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.graduation.methods import METHODS
from graduant.actuarial.population.graduated import GRADUATIONS
from graduant.actuarial.population.models import MODELS
from graduant.actuarial.survival.fitting import fit_law
from graduant.actuarial.survival.laws import LAWS
from graduant.config import graduation, population_models, portfolio
from graduant.extracts.synthetic import population

ROOT = Path(__file__).parents[2]
# A study names these populations, and the stage reads them; the function is given their experience.
POPULATIONS = {"strata", "group"}
GIVEN_BY_THE_STAGE = {"other_sex", "other_group", "last_year"}


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}


def by_name(kinds):
    return {name: kind for kind in kinds for name in get_args(kind.model_fields["model"].annotation)}


POPULATION_SETTINGS = by_name(get_args(get_args(population_models.PopulationModel)[0]))
GRADUATION_SETTINGS = by_name(graduation.GRADUATIONS)


def test_a_study_offers_every_model_graduation_and_law():
    assert set(POPULATION_SETTINGS) == set(MODELS)
    assert set(GRADUATION_SETTINGS) == set(METHODS)
    assert set(get_args(portfolio.Law.model_fields["law"].annotation)) == set(LAWS)


@pytest.mark.parametrize("name", sorted(set(MODELS) - set(GRADUATIONS)))
def test_a_models_keys_defaults_and_choices_are_those_of_its_function(name):
    shared = {"model", *population_models.Candidate.model_fields}
    fields = {key: each for key, each in POPULATION_SETTINGS[name].model_fields.items() if key not in shared}
    taken = keywords(MODELS[name].fit)
    assert set(fields) == set(taken) - GIVEN_BY_THE_STAGE
    hints = get_type_hints(MODELS[name].fit)
    for key in set(fields) - POPULATIONS:
        assert fields[key].default == taken[key], key
        if get_origin(hints[key]) is Literal:
            assert get_args(fields[key].annotation) == get_args(hints[key]), key


@pytest.mark.parametrize("name", METHODS)
def test_a_graduations_keys_and_defaults_are_those_of_its_function(name):
    method, fields = METHODS[name], GRADUATION_SETTINGS[name].model_fields
    assert set(fields) - {"model", "calendar"} == set(method.options) - GIVEN_BY_THE_STAGE
    defaults = keywords(method.curve) | {"estimator": "poisson", "dispersion": "none", "link": method.link}
    for key in set(method.options) - GIVEN_BY_THE_STAGE:
        assert fields[key].default == defaults[key], key


def test_a_laws_keys_and_defaults_are_those_of_its_function():
    fields, taken = portfolio.Law.model_fields, keywords(fit_law)
    # A basis to fit beside comes from the study's table.
    assert set(fields) - {"law"} == set(taken) - {"offset"}
    # A key that is left at None is not passed on.
    assert {
        key: each.default for key, each in fields.items() if key != "law" and each.default is not None
    } == {key: taken[key] for key in fields if key != "law" and fields[key].default is not None}
    assert {option for law in LAWS.values() for option in law().options} <= set(fields)


def extended_copy(folder):
    """The package, with the model and the law of the manual added by its steps."""
    package = folder / "graduant"
    shutil.copytree(ROOT, package, ignore=shutil.ignore_patterns(".*", "tests", "docs", "benchmarks"))
    manual = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    function, settings, law = map(textwrap.dedent, re.findall(r"```py\n(.*?) *```", manual, re.DOTALL))
    model_line, law_line = re.findall(r'`("\w+": \w+,)`', manual)

    def insert(file, anchor, before="", after=""):
        text = (package / file).read_text(encoding="utf-8")
        assert text.count(anchor) == 1
        (package / file).write_text(text.replace(anchor, before + anchor + after), encoding="utf-8")

    (package / "actuarial/population/age_period.py").write_text(function, encoding="utf-8")
    imported = "from .age_period import age_period\n"
    insert("actuarial/population/models.py", "MODELS: dict[str, Model] = {", imported, model_line)
    insert("config/population_models.py", "PopulationModel = Annotated[", settings, "AgePeriod |")
    insert("actuarial/survival/laws.py", "LAWS: dict[str, Callable[..., Law]] = {", law, law_line)


STUDY = """
name: extended
synthetic: true
sources:
  nation: {kind: population, path: counts.csv}
  members:
    kind: lives
    path: members.csv
    columns: {sex: sex, entry_age: entry_age, exit_age: exit_age, status: died}
    died: [1]
population:
  source: nation
  sexes: [male]
  ages: [60, 95]
  years: [2000, 2019]
  models: {small: {model: age_period}}
  comparison: {backtest: false}
portfolio:
  source: members
  models: {power: {law: weibull}}
table:
  model: power
  projection: {model: small, base_year: 2019}
"""


def test_a_model_and_a_law_added_by_the_manual_are_named_and_projected(tmp_path):
    extended_copy(tmp_path)
    population.cells(1).filter(pl.col("age") < 100).write_csv(tmp_path / "counts.csv")
    # Weibull lifetimes from age 60, with a hazard of 0.06 (x / 80)^8.
    integrated = np.random.default_rng(1).exponential(size=3000)
    died_at = 80 * ((60 / 80) ** 9 + integrated * 9 / (0.06 * 80)) ** (1 / 9)
    members = pl.DataFrame({"sex": "male", "entry_age": 60.0, "exit_age": died_at, "died": 1})
    members.write_csv(tmp_path / "members.csv")
    (tmp_path / "study.yaml").write_text(STUDY, encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "-m", "graduant", "run", "study.yaml", "--direct", "--home", "home", "--out", "out"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr

    report = html.unescape((tmp_path / "out/report.html").read_text(encoding="utf-8"))
    assert "Age-period: log mu = alpha(x) + kappa(t)" in report
    assert "Period index (kappa) under small" in report and "a random walk with drift" in report
    assert "Weibull's law, fitted to the individual lifetimes" in report and "(x / 80)^power" in report
    drift = pl.read_csv(tmp_path / "out/time_series.csv")["drift"].item()
    at_80 = pl.read_csv(tmp_path / "out/table.csv").filter(age=80)
    mu = dict(at_80.select("year", "mu").rows())
    assert mu[2019] == pytest.approx(0.06 * (80.5 / 80) ** 8, rel=0.06)
    assert drift < -0.005 and mu[2029] / mu[2019] == pytest.approx(np.exp(10 * drift), rel=0.01)
