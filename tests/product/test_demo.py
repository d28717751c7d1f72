"""The demo as a new user meets it: from a wheel, outside the checkout, and in a browser."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import polars as pl
import pytest

from graduant.extracts.synthetic import scheme

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet"]
ALONE = ["--no-deps", "--no-index", "--no-build-isolation"]
PACKAGES = [
    "actuarial",
    "api",
    "cli",
    "config",
    "expectations",
    "extracts",
    "flows",
    "reports",
    "tasks",
    "warehouse",
]


def package_files(root):
    found = [path for name in PACKAGES for path in (root / name).rglob("*") if path.is_file()]
    return {path.relative_to(root).as_posix() for path in found if "__pycache__" not in path.parts}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy, since a build leaves files behind."""
    left_out = shutil.ignore_patterns(".*", "__pycache__", "build", "*.egg-info", "graduant-*", "venv")
    return shutil.copytree(ROOT, tmp_path_factory.mktemp("source") / "any-name", ignore=left_out)


@pytest.fixture(scope="module")
def installed(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([*PIP, "wheel", *ALONE, "--wheel-dir", folder, source], check=True)
    subprocess.run(
        [*PIP, "install", *ALONE, "--no-compile", "--target", folder / "site", *folder.glob("*.whl")],
        check=True,
    )
    return folder / "site"


@pytest.fixture(scope="module")
def demo(installed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    code = f"import graduant.cli.main as m; assert m.__file__.startswith({str(installed)!r}); m.main()"
    environment = os.environ | {"PYTHONPATH": str(installed)}
    done = subprocess.run(
        [sys.executable, "-c", code, "demo"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    done.home, done.folder, done.out = (
        folder / "graduant-home",
        folder / "graduant-demo",
        folder / "graduant-demo/results",
    )
    return done


def test_the_wheel_holds_every_module_and_data_file_and_one_name(installed):
    assert package_files(installed / "graduant") == package_files(ROOT)
    assert {path.name for path in installed.iterdir() if path.suffix != ".dist-info"} <= {
        "graduant",
        "bin",
        "Scripts",
    }
    assert not (installed / "graduant/tests").exists()


def test_a_git_address_installs_the_same(source, tmp_path):
    if shutil.which("git") is None:
        pytest.skip("git is not installed")
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (
        ["init", "-q"],
        ["add", *PACKAGES, "*.py", "py.typed", "pyproject.toml", "README.md"],
        ["commit", "-qm", "Copy"],
    ):
        subprocess.run([*git, *command], check=True)
    subprocess.run(
        [*PIP, "install", *ALONE, "--no-compile", "--target", tmp_path, f"git+{source.as_uri()}"], check=True
    )
    assert package_files(tmp_path / "graduant") == package_files(ROOT)


def test_the_demo_publishes_shows_progress_and_is_quiet(demo, graduant):
    assert "(synthetic data)" in demo.stdout and "Published as synthetic-scheme/v1" in demo.stdout
    assert demo.stdout.splitlines()[-1] == f"Report: {demo.out / 'report.html'}"
    progress = demo.stderr.splitlines()
    stages = [line.partition(":")[0] for line in progress if re.search(r": done after [\d.]+ s$", line)]
    assert sorted(stages) == sorted(
        ["Population", "Portfolio", "Table", "Causes", "Solvency", "Shock years", "Report and files"]
    )
    assert [line for line in progress if not re.search(r"(\.\.\.|\d of [\d,]+|\d s)$", line)] == []
    contract = ["exposure", "quarantine", "models", "coefficients", "table", "capital", "scenarios"]
    assert all(pl.read_csv(demo.out / f"{name}.csv", infer_schema=False).height for name in contract)
    graduant("audit", "verify", "--home", demo.home)
    for name in [*contract, "quality"]:
        counted = graduant(
            "sql",
            f"SELECT count(*) AS n FROM {name.replace('table', 'rates')}",
            "--json",
            "--home",
            demo.home,
        )
        assert counted.json == [{"n": pl.read_csv(demo.out / f"{name}.csv", infer_schema=False).height}]


def test_the_demo_finds_the_true_parameters_behind_the_flaws(demo):
    terms = pl.read_csv(demo.out / "coefficients.csv").filter(name="by_pension")
    truth = {"age": scheme.TRUTH["age"], "trend": scheme.TRUTH["trend"], "sex[male]": scheme.TRUTH["male"]}
    for term, value in (truth | {"region[south]": -scheme.TRUTH["north"]}).items():
        row = terms.row(by_predicate=pl.col("term") == term, named=True)
        assert abs(row["estimate"] - value) < 3 * row["standard_error"]


def test_no_personal_data_leaves_the_stores(demo, graduant, tmp_path):
    graduant("audit", "pack", "synthetic-scheme/v1", "--home", demo.home, "--out", tmp_path / "pack.zip")
    with zipfile.ZipFile(tmp_path / "pack.zip") as pack:
        texts = [
            pack.read(name).decode() for name in pack.namelist() if not name.endswith((".parquet", ".xlsx"))
        ]
    texts += [demo.stdout, demo.stderr, graduant("sql", "FROM steps", "--csv", "--home", demo.home).stdout]
    text = re.sub(r"base64,[\w+/=]+|<script>.*?</script>", "", "\n".join(texts), flags=re.DOTALL)
    records = pl.read_csv(demo.folder / "synthetic" / scheme.SOURCE["path"], infer_schema=False)
    words = set(re.findall(r"\w+", text)) | set(re.findall(r"\b[A-Z\d]{2,4} \d[A-Z]{2}\b", text))
    assert "synthetic" in words
    for field in ("national_id", "surname", "postcode"):
        assert not (set(records[scheme.HEADERS[field]]) - {"UNKNOWN", "TEST"}) & words


def test_the_report_in_a_browser(demo, browse):
    tab = browse(demo.out / "report.html")
    page = tab.page
    chapters = page.locator("h2").all_inner_texts()
    assert chapters[:4] == ["Explore", "Table", "Capital", "Causes and scenarios"]
    assert chapters[-1] == "Provenance" and "Appendix: Data" in chapters
    opening = page.inner_text(".opening")
    assert re.search(
        r"The best estimate at 31 December 2019 is GBP \d\.\d{3} billion at 2% interest\.", opening
    )
    assert all(words in opening for words in ["Synthetic data", "The basis", "capital", "needs attention"])
    readings = page.locator("figure .reading").all_inner_texts()
    assert len(readings) == page.locator("figure").count() > 15 and all(readings)
    assert page.inner_text(".arithmetic").startswith("base ")
    tab.assert_sound()
    assert tab.pages() <= 12
    assert tab.pages(only=".opening") == 2


def test_hostile_names_stay_text_in_a_browser(demo, browse, run_study):
    name = "</title></pre><img src=x onerror=alert(1)><script>alert(2)</script>{{ 7 * 7 }}$\\x$" + "w" * 90
    files = {
        key: f"synthetic/{file}_1x1.txt" for key, file in [("deaths", "Deaths"), ("exposures", "Exposures")]
    }
    files = {key: str(demo.folder / file) for key, file in files.items()}
    population = {"source": name, "sexes": ["male"], "ages": [60, 95], "years": [2005, 2019]}
    study = {
        "name": name,
        "description": name,
        "sources": {name: {"kind": "population", **files}},
        "population": population | {"models": {name: {"model": "lee_carter"}}},
        "table": {},
        "reasons": {"table": name},
    }
    outcome = run_study(json.dumps(study), options=["--by", name, "--reason", name])
    tab = browse(outcome.out / "report.html")
    page = tab.page
    assert page.title().startswith(name) and page.inner_text("h1") == name
    assert page.locator("main script, img:not([src^='data:'])").count() == 0
    tab.assert_sound()
