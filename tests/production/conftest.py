import shutil

import pytest

from graduant.extracts.synthetic import population

STUDY = """\
name: small
synthetic: true
sources:
  nation: {kind: population, deaths: Deaths_1x1.txt, exposures: Exposures_1x1.txt}
population:
  source: nation
  sexes: [male]
  ages: [60, 95]
  years: [2000, 2015]
  models:
    lc: {model: lee_carter}
  comparison: {backtest: false}
table:
  closure: {method: flat, final_age: 110}
  values: {interest: 0.01}
reasons:
  table.closure: Few lives reach these ages.
"""


@pytest.fixture(scope="session")
def nation(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nation")
    population.write(folder, 1)
    (folder / "study.yaml").write_text(STUDY, encoding="utf-8")
    return folder


@pytest.fixture
def study(nation, tmp_path):
    """A copy of the small study and its files, free to be changed."""
    return shutil.copytree(nation, tmp_path / "inputs") / "study.yaml"


@pytest.fixture(scope="session")
def first(nation, run_study, graduant):
    """The small study's first run, published as small/v1. Its home is only to be read."""
    outcome = run_study(nation / "study.yaml", options=["--by", "preparer"])
    graduant("publish", outcome.record["id"], "--reason", "First", "--by", "preparer", "--home", outcome.home)
    return outcome


@pytest.fixture
def home(first, tmp_path):
    return shutil.copytree(first.home, tmp_path / "home")


@pytest.fixture
def at_home(graduant, home):
    return lambda *arguments, expect=0: graduant(*arguments, "--home", home, expect=expect)
