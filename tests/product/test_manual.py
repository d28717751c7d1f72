import re
import runpy
import shlex
from pathlib import Path

import pytest

from graduant.config.loading import StudyFile
from graduant.config.schema import json_schema
from graduant.extracts.synthetic import scheme

ROOT = Path(__file__).parents[2]
PAGES = {
    path.relative_to(ROOT).as_posix(): path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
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


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for _, text in blocks(page, "python"):
        exec(compile(text, page, "exec"), names)
    assert any(getattr(value, "__module__", "").startswith("graduant") for value in names.values())


def test_the_tutorial_ends_in_an_approved_release(graduant, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scheme.write(tmp_path, 3, 6000).rename("members.csv")
    for language, text in blocks("docs/tutorial.md", "sh", "yaml"):
        if language == "yaml":
            Path("study.yaml").write_text(text, encoding="utf-8")
        for line in text.splitlines() if language == "sh" else []:
            graduant(*shlex.split(line)[1:])
    assert [row["state"] for row in graduant("tables", "--json").json] == ["approved"]
    measures = graduant("diff", "annuitants/v1", "latest", "--json").json["attribution"]["measures"]
    reserve = measures[-1]
    stored = graduant(
        "sql",
        "SELECT value FROM headlines JOIN runs USING (run) WHERE key = 'best_estimate' ORDER BY started_at",
        "--json",
    )
    assert [reserve["before"], reserve["after"]] == [row["value"] for row in stored.json]
    assert reserve["effects"]["projection"] > 0 > reserve["effects"]["interest"]
    assert reserve["effects"]["projection"] + reserve["effects"]["interest"] == pytest.approx(
        reserve["total"], rel=1e-9
    )


def test_the_study_reference_is_that_of_the_schema(graduant):
    written = runpy.run_path(ROOT / "docs/write_study_reference.py")["page"]()
    assert PAGES["docs/study.md"].read_text(encoding="utf-8") == written, "run docs/write_study_reference.py"
    blocks = graduant("schema").json["$defs"].values()
    assert [
        key for block in blocks for key, field in block["properties"].items() if "description" not in field
    ] == []


def test_editors_accept_the_studies_that_ship():
    import jsonschema

    studies = [ROOT / "config/demo.yaml", *ROOT.glob("config/examples/*.yaml")]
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
