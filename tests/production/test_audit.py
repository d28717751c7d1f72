import hashlib
import json
import shutil
import subprocess
import zipfile
from dataclasses import astuple, replace

import duckdb
import polars as pl
import pytest

from graduant.warehouse import lineage, log
from graduant.warehouse.home import Home


def alter(home, statement):
    with duckdb.connect(home / "warehouse.duckdb") as connection:
        connection.execute(statement)


def overwrite(path):
    path.chmod(0o644)
    path.write_bytes(path.read_bytes() + b" ")


@pytest.fixture
def signed(graduant, at_home, tmp_path):
    graduant("keys", "new", tmp_path / "a.key")
    at_home("keys", "trust", tmp_path / "a.key.pub", "--holder", "approver", "--reason", "Appointed")
    at_home("approve", "small/v1", "--reason", "Reviewed", "--by", "approver", "--key", tmp_path / "a.key")


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("UPDATE audit_log SET actor = 'other' WHERE sequence = 2", "Entry 2 of the audit log was edited"),
        (
            "UPDATE audit_log SET details = 'no JSON' WHERE sequence = 1",
            "Entry 1 of the audit log was edited",
        ),
        ("DELETE FROM audit_log WHERE sequence = 3", "Entry 3 of the audit log is missing"),
        ("UPDATE audit_log SET sequence = 7 - sequence WHERE sequence > 2", "edited or moved"),
        ("DELETE FROM audit_log WHERE sequence = 4", "cut off"),
        ("DELETE FROM audit_log", "cut off"),
        ("UPDATE run_records SET record = replace(record, '0.01', '0.02')", "record of run"),
        ("DELETE FROM run_records", "record of run"),
        ("UPDATE steps SET outputs = '{}' WHERE step = 'table.close_table'", "table.close_table"),
        ("UPDATE steps SET definition = replace(definition, '110', '111')", "table.close_table"),
        ("DELETE FROM steps WHERE step = 'table.close_table'", "is missing"),
        ('UPDATE loaded."table" SET q = q * 1.000001 WHERE age = 70', "loaded.table"),
        ("DELETE FROM loaded.exposure", "loaded.exposure"),
    ],
)
def test_verify_finds_an_altered_warehouse(home, at_home, signed, statement, words):
    alter(home, statement)
    assert words in at_home("audit", "verify", expect=1).stdout


@pytest.mark.parametrize("damage", [overwrite, lambda path: path.unlink()])
@pytest.mark.parametrize(
    "place", ["raw/*/*", "results/*/*", "releases/small/v1/table.csv", "releases/*/*/manifest.json"]
)
def test_verify_finds_an_altered_or_missing_file(home, at_home, place, damage):
    path = next(home.glob(place))
    path.chmod(0o644)
    damage(path)
    faults = at_home("audit", "verify", "--json", expect=1).json["faults"]
    assert any(path.stem in fault for fault in faults)


def test_releases_show_a_cut_tail_when_every_other_trace_is_gone(home, at_home):
    (home / "log-head.txt").unlink()
    alter(home, "DELETE FROM audit_log; DELETE FROM run_records")
    assert "after an entry that the log no longer holds" in at_home("audit", "verify", expect=1).stdout


def test_a_cut_tail_stays_visible_and_stops_publishing(home, at_home, study, signed):
    alter(home, "DELETE FROM audit_log WHERE sequence = 4")
    at_home("run", study, "--direct")
    assert "cut off" in at_home("audit", "verify", expect=1).stdout
    assert "audit verify" in at_home("publish", "latest", "--reason", "Next", expect=1).stderr


def test_a_rehashed_log_fails_on_its_signature_and_on_a_noted_head(home, at_home, signed):
    head = at_home("audit", "verify", "--json").json["head"]
    at_home("audit", "verify", "--head", head)
    last = Home(home).entries()[-1]
    forged = replace(last, details=last.details.replace("Reviewed", "Forged"))
    forged = replace(forged, hash=forged.expected_hash())
    with Home(home).write() as connection:
        connection.execute(
            "INSERT OR REPLACE INTO audit_log VALUES (?, ?, ?, ?, ?, ?, ?, ?)", astuple(forged)
        )
    (home / "log-head.txt").unlink()
    assert log.chain_faults(Home(home).entries()) == []
    faults = at_home("audit", "verify", "--head", head, "--json", expect=1).json["faults"]
    assert len(faults) == 2 and "rewritten" in faults[0] and "not genuine" in faults[1]


def test_an_altered_result_is_never_reused_or_published(first, home, at_home, study):
    sha256 = first.record["outputs"]["table.csv"]["csv"]
    overwrite(home / "results" / sha256[:2] / sha256)
    assert "altered" in at_home("publish", "latest", "--reason", "Next", expect=1).stderr
    assert not (home / "releases/small/v2").exists()
    (home / "results" / sha256[:2] / sha256).unlink()
    at_home("run", study, "--direct")
    at_home("audit", "verify")


def test_a_rate_is_traced_to_its_settings_and_inputs(first, at_home, nation):
    cell = ("--sex", "male", "--age", 70, "--year", 2030)
    found = at_home("audit", "trace", "small/v1", *cell, "--json").json
    assert [row["q"] for row in found["rows"]] == first.csv("table.csv").filter(age=70, year=2030)[
        "q"
    ].to_list()
    hashes = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in nation.glob("*.txt")}
    assert {file["name"]: file["sha256"] for file in found["inputs"]} == hashes
    steps = {step["step"]: step for step in found["steps"]}
    assert steps["table.close_table"]["settings"]["closure"]["final_age"] == 110
    assert not any(name.startswith(("reports.", "table_values.")) for name in steps)
    assert first.record["code"] in at_home("audit", "trace", "small/v1", *cell).stdout
    assert "60 to 110" in at_home("audit", "trace", "small/v1", "--age", 20, expect=2).stderr


def test_a_trace_shows_settings_that_travel_beside_a_stored_file():
    table = {"$file": "0" * 64, "name": "table"}
    valuing = {"$settings": "BookInputs", "values": {"table": table, "parts": [table], "interest": 0}}
    assert lineage._plain({"valuing": valuing, "cells": table}) == {"valuing": {"interest": 0}}


def test_a_trace_passes_over_a_sensitivity_that_gave_the_same_bytes():
    chain = {"close": [], "check": ["close"], "close a variant": [], "check a variant": ["close a variant"]}
    found = {key: lineage.Link(key, key, key, {}, [], after, {"table": "1"}) for key, after in chain.items()}
    assert lineage._source(found, {"$file": "1", "name": "table"}) == "check"


def test_the_pack_is_checked_with_common_tools_alone(first, at_home, signed, tmp_path):
    if not (shutil.which("sha256sum") and shutil.which("openssl")):
        pytest.skip("sha256sum or openssl is not installed")
    at_home("audit", "pack", "small/v1", "--out", tmp_path / "pack.zip")
    folder = tmp_path / "pack"
    with zipfile.ZipFile(tmp_path / "pack.zip") as archive:
        archive.extractall(folder)
        listed = {line.split("  ")[1] for line in (folder / "SHA256SUMS").read_text().splitlines()}
        assert listed == set(archive.namelist()) - {"SHA256SUMS"}
    guide = (folder / "README.txt").read_text(encoding="utf-8")
    commands = [
        line.split() for line in guide.splitlines() if line.startswith(("    sha256sum", "    openssl"))
    ]
    assert [subprocess.run(command, cwd=folder, capture_output=True).returncode for command in commands] == [
        0,
        0,
    ]
    sources = pl.read_csv(folder / "sources.csv")
    assert sources["source"].to_list() == ["nation"] * 2 and sources["rows"].min() >= 111 * 50
    reasons = dict(pl.read_csv(folder / "assumptions.csv").select("key", "reason").iter_rows())
    assert reasons["table.closure.final_age"] == "Few lives reach these ages."
    assert f"numpy=={first.record['versions']['numpy']}\n" in (folder / "requirements.txt").read_text()
    for entry in map(json.loads, (folder / "log.jsonl").read_text().splitlines()):
        assert hashlib.sha256(json.dumps(entry[:-1], separators=(",", ":")).encode()).hexdigest() == entry[-1]
    overwrite(folder / "approval/statement.json")
    assert all(subprocess.run(command, cwd=folder, capture_output=True).returncode for command in commands)
