import doctest
import functools
import re
import runpy
import shlex
import shutil
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot

from graduant import actuarial, api
from graduant.config.loading import StudyFile, parse_changes
from graduant.config.schema import json_schema
from graduant.extracts.synthetic import examples, office, pensioners, population
from graduant.extracts.synthetic.lifetimes import standard_q
from graduant.reports.layout import charts
from graduant.reports.layout.blocks import Chart

ROOT = Path(__file__).parents[2]
PAGES = {
    path.relative_to(ROOT).as_posix(): path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
PUBLIC = {name: getattr(module, name) for module in (actuarial, api) for name in module.__all__}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page, *languages):
    return [
        found for found in FENCE.findall(PAGES[page].read_text(encoding="utf-8")) if found[0] in languages
    ]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "yaml")])
def test_yaml_examples_are_valid(page, tmp_path):
    for _, text in blocks(page, "yaml"):
        (tmp_path / "study.yaml").write_text(text, encoding="utf-8")
        given = StudyFile.read(tmp_path / "study.yaml").settings
        # A fragment may waive rules of sources that it does not show.
        named = [waiver.get("source", "any") for waiver in given.get("quality", {}).get("waivers", [])]
        frame = {
            "name": "fragment",
            "sources": {name: {"kind": "table", "path": "x.csv"} for name in ["any", *named]},
        }
        assert StudyFile(Path(page), frame | given).validate().model_fields_set >= set(given)


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    """One folder and home for all the examples, so that they reuse each other's steps. The demo draws the charts."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("desk"))
        for kind in ("chart", "heat_map"):
            patch.setattr(charts, kind, lambda title, reading, *_, **__: Chart(title, reading, ""))
        yield folder
    pyplot.close("all")


@pytest.fixture(scope="module")
def follow(desk, graduant):
    """Type a page's commands, once, and give the result of each run among them."""

    @functools.cache
    def typed(page):
        results = []
        for _, text in blocks(page, "sh"):
            for line in text.splitlines():
                words = shlex.split(line)[1:]
                runs = words[0] in ("demo", "check", "run", "rerun")
                graduant(*words, *["--direct"] * runs)
                results += [api.load()] if runs else []
                if words[0] == "init":
                    Path("study.yaml").write_text(blocks(page, "yaml")[0][1], encoding="utf-8")
        return results

    return typed


def true_reserve(escalation):
    """The synthetic pensions, monthly in advance at 4%, on the hazards that their deaths were drawn from."""
    rows = pensioners.members(examples.SEED).filter(pl.col("Died").is_null())
    age = (date(2025, 1, 1) - rows["Born"]).dt.total_days().to_numpy() / 365.242
    pension = rows["Pension"].to_numpy()
    male = (rows["Sex"] == "M").to_numpy()
    factor = rows["Member Type"].replace_strict(pensioners.FACTORS).to_numpy()
    factor = factor * (pension / pensioners.USUAL_PENSION) ** pensioners.AMOUNT_EFFECT
    total = 0.0
    alive = np.ones(len(age))
    for month in range(65 * 12):
        total += pension @ alive / 12 * (1 + escalation) ** (month // 12) / 1.04 ** (month / 12)
        q = standard_q(male, np.floor(age + (month + 0.5) / 12))
        alive *= (1 - np.where(q < 1, q * 0.985 ** (12 + month // 12), 1)) ** (factor / 12)
    return total


def sensitivity(result):
    return result.frame("sensitivities").filter(measure="best_estimate").row(0, named=True)


@pytest.mark.parametrize("name", examples.GUIDES)
def test_a_guide_quotes_its_study(name):
    study = StudyFile.read(ROOT / f"config/guides/{name}.yaml").settings
    quoted = {}
    for _, text in blocks(f"docs/guides/{name}.md", "yaml"):
        quoted |= parse_changes([f"quoted={text}"])["quoted"]
    assert quoted and quoted == {key: study[key] for key in quoted}


def test_the_pension_guide_gives_the_true_reserve(follow):
    (basis,) = follow("docs/guides/pension-scheme.md")
    truth = true_reserve(0.025)
    assert basis.headlines["best_estimate"] == pytest.approx(truth, rel=0.01)
    assert sensitivity(basis)["value"] < 0.95 * truth
    assert not [note for note in basis.attention if "misses" in note]


def test_the_life_office_guide_finds_the_true_rates(follow):
    deaths, lapses = follow("docs/guides/life-office.md")
    ratios = deaths.frame("actual_expected").filter(pl.col("sex").is_null(), factor="smoker", basis="lives")
    assert ratios.height == 2
    for level, lower, upper in ratios.select("level", "lower", "upper").rows():
        assert lower < office.FACTORS[level] < upper
    assert lapses.frame("policy_years")["q"][:3].to_list() == pytest.approx(office.LAPSES, rel=0.08)
    smokers = deaths.table("male", smoker="SM")
    assert smokers.hazard(50, duration=0) / smokers.hazard(50) == pytest.approx(0.55, abs=0.005)


def test_the_national_guide_finds_the_true_table(follow):
    (result,) = follow("docs/guides/national-table.md")
    assert set(result.frame("model_ranking").filter(bic_gap=0)["name"]) == {"lee_carter"}
    for sex in ("male", "female"):
        truth = population.truth(sex, examples.SEED).mu[50:96, -1]
        assert result.table(sex).hazard(np.arange(50, 96), 2024) == pytest.approx(truth, rel=0.03)
    assert len(list(Path("tables").glob("*.xml"))) == 4


def test_the_regulators_guide_finds_the_light_reserve(follow):
    result, repeated = follow("docs/guides/regulator.md")
    whole = result.frame("actual_expected").filter(pl.col("sex").is_null(), factor="all")
    lives, amounts = whole.sort("basis", descending=True).rows(named=True)
    assert lives["lower"] < 1 < lives["upper"] and amounts["upper"] < 0.95
    assert sensitivity(result)["relative_change"] < -0.05
    assert 0 < result.frame("capital").filter(risk="mis_estimation")["capital"].item() < 0.03
    assert repeated.headlines == result.headlines

    shutil.unpack_archive("pack.zip", "pack")
    (folder,) = Path("pack").rglob("release")
    released = api.load(folder, home="nowhere")
    assert released.id == result.id and released.frame("table").equals(result.frame("table"))
    assert "policy_values" in set(result.names) - set(released.names)
    (folder / "table.parquet").write_bytes((folder / "table_layers.parquet").read_bytes())
    with pytest.raises(actuarial.GateError, match="not what the manifest lists"):
        released.table("male")


def test_the_tutorial_gives_the_true_reserve_and_an_approved_release(follow, graduant, desk):
    pensioners.write(desk, examples.SEED)
    checked, first, what_if = follow("docs/tutorial.md")
    assert checked.status == "checked"
    assert first.headlines["best_estimate"] == pytest.approx(true_reserve(0), rel=0.01)
    assert [row["state"] for row in graduant("tables", "annuitants", "--json").json] == ["approved"]
    reserve = graduant("diff", "annuitants/v1", what_if.id, "--json").json["attribution"]["measures"][-1]
    assert [reserve["before"], reserve["after"]] == [
        run.headlines["best_estimate"] for run in (first, what_if)
    ]
    effects = reserve["effects"]
    assert effects["projection"] > 0 > effects["interest"]
    assert effects["projection"] + effects["interest"] == pytest.approx(reserve["total"], rel=1e-9)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, desk):
    names = {}
    for _, text in blocks(page, "python"):
        exec(compile(text, page, "exec"), names)
    assert any(getattr(value, "__module__", "").startswith("graduant") for value in names.values())


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_of_a_public_name_runs(name, desk):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert outcome.attempted >= 2 and not outcome.failed


def test_every_block_has_an_example():
    shown = runpy.run_path(ROOT / "docs/write_study_reference.py")["examples"]()
    assert set(json_schema()["$defs"]) - set(shown) == set(), "add them to docs/study_examples.yaml"


def test_every_page_is_on_the_site():
    listed = re.findall(r"\S+\.md$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), re.MULTILINE)
    assert {f"docs/{name}" for name in listed} == set(PAGES) - {"README.md"} | {"docs/index.md"}


def test_the_study_reference_is_that_of_the_schema(graduant):
    written = runpy.run_path(ROOT / "docs/write_study_reference.py")["page"]()
    assert PAGES["docs/study.md"].read_text(encoding="utf-8") == written, "run docs/write_study_reference.py"
    blocks = graduant("schema").json["$defs"].values()
    assert [
        key for block in blocks for key, field in block["properties"].items() if "description" not in field
    ] == []


def test_editors_accept_the_studies_that_ship():
    import jsonschema

    studies = [
        ROOT / "config/demo.yaml",
        *ROOT.glob("config/examples/*.yaml"),
        *ROOT.glob("config/guides/*.yaml"),
    ]
    validator = jsonschema.Draft202012Validator(json_schema())
    assert len(studies) > 3 and not validator.is_valid({"name": "x", "sorces": {}})
    for path in studies:
        validator.validate(StudyFile.read(path).settings)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    text = FENCE.sub("", PAGES[page].read_text(encoding="utf-8"))
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"`[^`]*`", "x", text)):
        file, _, anchor = target.partition("#")
        path = PAGES[page].parent / file if file else PAGES[page]
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}, (
                target
            )
