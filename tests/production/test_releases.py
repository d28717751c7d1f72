import hashlib
import json
import zipfile
from datetime import UTC, datetime, timedelta
from xml.etree import ElementTree

import fastexcel
import polars as pl
import pytest
from pymort import MortXML

from graduant.reports.release.xtbml import content_type
from graduant.warehouse.releases import folder_name

TODAY = datetime.now(UTC).date()


def day(offset):
    return str(TODAY + timedelta(offset))


@pytest.fixture
def approve(at_home):
    def command(release, *options, by="approver", expect=0):
        return at_home("approve", release, "--reason", "Reviewed", "--by", by, *options, expect=expect)

    return command


def in_force(at_home, on):
    return [row["release"] for row in at_home("tables", "--on", on, "--json").json]


def test_the_manifest_holds_the_hash_of_every_file(first):
    folder = first.home / "releases/small/v1"
    manifest = json.loads((folder / "manifest.json").read_bytes())
    files = {
        path.relative_to(folder).as_posix(): path
        for path in folder.rglob("*.*")
        if path.name != "manifest.json"
    }
    assert manifest["files"] == {
        name: hashlib.sha256(path.read_bytes()).hexdigest() for name, path in files.items()
    }
    assert (manifest["run"], manifest["synthetic"], manifest["log_head"]["sequence"]) == (
        first.record["id"],
        True,
        1,
    )
    assert not any(path.stat().st_mode & 0o222 for path in files.values())


def test_every_format_holds_the_same_rates(first, at_home, tmp_path):
    folder, table = first.home / "releases/small/v1", first.csv("table.csv")
    assert pl.read_parquet(folder / "table.parquet")["q"].to_list() == table["q"].to_list()
    sheet = fastexcel.read_excel(folder / "table.xlsx").load_sheet("1 male", header_row=2).to_polars()
    assert sheet["2030"].to_list() == pytest.approx(table.filter(year=2030)["q"].to_list(), rel=1e-15)
    (period,) = (folder / "xtbml").iterdir()
    at_home("export", "small/v1", "--cohort", 1950, "--out", tmp_path / "xml")
    for path, line in [
        (period, table.filter(year=int(period.stem[-4:]))),
        (tmp_path / "xml/male-cohort-1950.xml", table.filter(pl.col("year") - pl.col("age") == 1950)),
    ]:
        read = MortXML.from_path(path)
        assert read.Tables[0].Values["vals"].to_dict() == dict(line.select("age", "q").iter_rows())
        assert "synthetic" in read.ContentClassification.TableName
        coded = {tag.tag: (tag.get("tc"), tag.text) for tag in ElementTree.parse(path).iterfind(".//*[@tc]")}
        assert (coded["ContentType"], coded["Nation"]) == (("84", "Population Mortality"), ("0", "Unknown"))
    assert "covers 2000-" in at_home("export", "small/v1", "--year", 1900, "--out", tmp_path, expect=2).stderr


@pytest.mark.parametrize(
    ("valuation", "kind"),
    [
        ({}, "Annuitant Mortality"),
        ({"benefit": {"kind": "cover"}}, "Insured Lives Mortality"),
        ({"products": {"pension": {}, "term": {"kind": "cover"}}}, "Life Table"),
    ],
)
def test_xtbml_says_whose_mortality_a_portfolio_has(valuation, kind):
    assert content_type({"portfolio": {"source": "book"}, "solvency": {"valuation": valuation}}) == kind


def test_a_release_is_the_reference_table_of_another_study(first, home, run_study):
    for file in ("table.csv", "table.parquet"):
        source = {"kind": "table", "path": str(home / "releases/small/v1" / file)}
        study = {"name": "other", "sources": {"old": source}, "table": {"reference": "old"}}
        other = run_study(study, home=home, options=["--direct"]).csv("table.csv")
        assert other["q"].to_list() == pytest.approx(first.csv("table.csv")["q"].to_list(), rel=1e-14)


def test_hostile_names_stay_text_and_stay_inside_the_releases(study, home, at_home):
    name, reason = "../../=cmd|' <b>&\x01{x}", '=HYPERLINK("x")'
    at_home("run", study, "--set", f"name={json.dumps(name)}", "--direct")
    published = at_home("publish", "latest", "--reason", reason, "--json").json
    folder = home / "releases" / published["release"]
    assert folder.resolve().parent.parent == (home / "releases").resolve() and published["table"] == name
    with zipfile.ZipFile(folder / "table.xlsx") as book:
        assert not any(b"<f>" in book.read(part) for part in book.namelist())
    assert reason in fastexcel.read_excel(folder / "table.xlsx").load_sheet(0).to_polars().to_series(1)
    (xml,) = (folder / "xtbml").iterdir()
    assert MortXML.from_path(xml).ContentClassification.TableName.startswith(name.replace("\x01", " "))
    assert at_home("sql", "SELECT study FROM runs ORDER BY started_at", "--json").json[-1] == {"study": name}
    at_home("audit", "verify")


def test_different_names_never_share_a_folder():
    names = ["uk", "UK", "uk ", "u/k", "u\\k", "u-k", "..", ".", "con", "Česko", "x" * 200, "x" * 199]
    folders = [folder_name(name) for name in names]
    assert len({folder.lower() for folder in folders}) == len(names) and "con" not in folders
    assert all(
        folder.replace("-", "").isalnum() and folder.isascii() and len(folder) < 80 for folder in folders
    )


def test_the_approver_differs_from_the_preparer_unless_one_person_keeps_the_home(at_home, approve):
    assert "someone else" in approve("small/v1", by=" Preparer", expect=1).stderr
    at_home("publish", "latest", "--reason", "Again", "--by", "colleague")
    assert "someone else" in approve("small/v2", by="preparer", expect=1).stderr
    at_home("setup", "--one-person", "--reason", "Sole practitioner")
    assert "only a claim" in approve("small/v1", by="preparer").stdout
    assert "only a claim" in at_home("audit", "verify").stdout


def test_which_release_was_in_force(at_home, approve):
    for _ in range(2):
        at_home("publish", "latest", "--reason", "Next", "--by", "preparer")
    assert in_force(at_home, day(0)) == []
    approve("small/v1", "--effective", day(-100))
    assert "cannot on" in approve("small/v2", "--effective", day(-101), expect=2).stderr
    approve("small/v2", "--effective", day(-10))
    approve("small/v3", "--effective", day(30))
    expected = {
        -101: [],
        -100: ["small/v1"],
        -11: ["small/v1"],
        -10: ["small/v2"],
        29: ["small/v2"],
        30: ["small/v3"],
    }
    assert {offset: in_force(at_home, day(offset)) for offset in expected} == expected
    at_home("withdraw", "small/v3", "--reason", "Too soon")
    assert in_force(at_home, day(40)) == ["small/v2"]
    at_home("withdraw", "small/v2", "--reason", "Wrong", "--by", "chief")
    assert (in_force(at_home, day(-1)), in_force(at_home, day(2))) == (["small/v2"], [])
    listed = at_home("tables", "small", "--json").json
    assert [row["state"] for row in listed] == ["superseded", "withdrawn", "withdrawn"]
    history = [(event["action"], event["by"], event["reason"]) for event in listed[0]["history"]]
    assert history == [
        ("propose", "preparer", "First"),
        ("approve", "approver", "Reviewed"),
        ("supersede", "approver", "Reviewed"),
    ]
    assert "withdrawn" in approve("small/v2", expect=1).stderr
    at_home("audit", "verify")


def test_signed_approvals_need_a_key_trusted_for_that_name(graduant, at_home, approve, tmp_path, monkeypatch):
    key, other = tmp_path / "a.key", tmp_path / "b.key"
    monkeypatch.setenv("GRADUANT_KEY_PASSWORD", "a long phrase")
    for path in (key, other):
        graduant("keys", "new", path)
    assert "never overwritten" in graduant("keys", "new", key, expect=2).stderr
    assert "does not trust" in approve("small/v1", "--key", key, expect=1).stderr
    trusted = at_home(
        "keys", "trust", f"{key}.pub", "--holder", "approver", "--reason", "Appointed", "--json"
    ).json
    assert "must be signed" in approve("small/v1", expect=1).stderr
    assert "does not trust" in approve("small/v1", "--key", key, by="another", expect=1).stderr
    at_home("setup", "--require-signatures", "--reason", "Policy")
    assert "must be signed" in approve("small/v1", by="another", expect=1).stderr
    with monkeypatch.context() as patch:
        patch.setenv("GRADUANT_KEY_PASSWORD", "wrong")
        assert "password" in approve("small/v1", "--key", key, expect=2).stderr
    approve("small/v1", "--key", key)
    at_home("keys", "revoke", trusted["key"][:8], "--reason", "Left")
    assert at_home("keys", "list", "--json").json == []
    assert "claim" not in at_home("audit", "verify", "--trusted-key", f"{key}.pub").stdout
    assert "any of the keys" in at_home("audit", "verify", "--trusted-key", f"{other}.pub", expect=1).stdout
