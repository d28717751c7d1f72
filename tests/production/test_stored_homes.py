"""A home stored by any release opens whole in every later one."""

import shutil
from pathlib import Path

import polars as pl
import pytest

from graduant.warehouse import database
from graduant.warehouse.home import Home

HOMES = sorted(Path(__file__).with_name("homes").glob("*.tar.xz"))


@pytest.fixture(params=HOMES, ids=lambda path: path.name)
def home(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path, filter="data")
    return tmp_path / "home"


def test_the_present_format_has_a_stored_home():
    assert f"format-{len(list(database.MIGRATIONS.glob('*.sql')))}.tar.xz" in [path.name for path in HOMES]


def test_a_stored_home_verifies_and_goes_on(at_home, tmp_path):
    counts = at_home("audit", "verify", "--json").json["counts"]
    assert (counts["runs"], counts["releases"]) == (2, 2)
    assert [row["state"] for row in at_home("tables", "--json").json] == ["superseded", "withdrawn"]
    assert [row["release"] for row in at_home("tables", "--on", "2020-06-30", "--json").json] == ["kept/v1"]
    assert (
        len(at_home("audit", "trace", "kept/v1", "--age", 70, "--year", 2030, "--json").json["inputs"]) == 2
    )
    assert at_home("sql", "SELECT count(DISTINCT run) AS runs FROM rates", "--json").json == [{"runs": 2}]
    at_home("show", "kept/v1", "--out", tmp_path / "out")
    at_home("audit", "pack", "kept/v1", "--out", tmp_path / "pack.zip")
    # A correction may change a later version's other figures, but its study must still run.
    again = at_home("rerun", "kept/v1", "--direct", "--json", expect=None).json
    agreeing = {file["file"] for file in again["agreement"]["files"] if file["verdict"] != "different"}
    assert again["status"] == "done"
    assert agreeing >= {"quality.csv", "exposure.csv", "projection.csv", "survival_curves.csv", "cox.csv"}
    # The fit now takes the table's projection as its offset. Without one, it is the stored fit.
    plain = ("--set", "table.projection=null", "--set", "solvency=null", "--reason", "No offset")
    at_home("rerun", "kept/v1", "--direct", *plain, "--out", tmp_path / "plain")
    then, now = (pl.read_csv(tmp_path / folder / "portfolio_hazards.csv") for folder in ("out", "plain"))
    assert now["fitted"].to_list() == pytest.approx(then["fitted"].to_list(), rel=1e-6)
    assert at_home("publish", "latest", "--reason", "Next", "--json").json["version"] == 3
    at_home("audit", "verify")


def test_a_stored_home_can_be_purged(home, at_home, tmp_path):
    (extract,) = at_home(
        "sql", "SELECT DISTINCT sha256 FROM inputs WHERE name LIKE '%scheme%'", "--json"
    ).json
    member = pl.read_csv(Home(home).raw.get("", extract["sha256"]).path, infer_schema=False)["Benefit No"][7]
    found = at_home("purge", "--member", member, "--reason", "Request 17", "--json").json
    assert [item["sha256"] for item in found["inputs"]] == [extract["sha256"]]
    tables = [pl.read_parquet(path) for path in home.glob("results/*/*") if path.read_bytes()[:4] == b"PAR1"]
    assert tables and not any(
        {"id", "born", "entry_age", "exposure_amount"} & set(rows.columns) for rows in tables
    )
    at_home("audit", "verify")
    at_home("audit", "trace", "kept/v1", "--age", 70, "--year", 2030)
    at_home("audit", "pack", "kept/v1", "--out", tmp_path / "pack.zip")
    at_home("export", "kept/v1", "--year", 2030, "--out", tmp_path / "xml")
    assert "Request 17" in at_home("rerun", "kept/v1", expect=2).stderr


def test_a_later_migration_is_applied_whole_or_not_at_all(home, at_home, tmp_path, monkeypatch):
    migrations = shutil.copytree(database.MIGRATIONS, tmp_path / "migrations")
    monkeypatch.setattr(database, "MIGRATIONS", migrations)
    (migrations / "0999_later.sql").write_text(
        "CREATE TABLE later AS SELECT 1 AS one; SELECT error('stopped');"
    )
    with pytest.raises(Exception, match="stopped"):
        at_home("runs")
    (migrations / "0999_later.sql").unlink()
    at_home("sql", "FROM later", expect=2)
    (migrations / f"{len(list(migrations.iterdir())) + 1:04}_later.sql").write_text(
        "CREATE TABLE later AS SELECT 1 AS one;"
    )
    assert at_home("sql", "FROM later", "--json").json == [{"one": 1}]
    at_home("audit", "verify")
