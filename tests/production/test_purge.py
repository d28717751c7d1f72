import hashlib
import json
import shutil
import threading
import zipfile
from datetime import date, timedelta
from types import SimpleNamespace

import duckdb
import numpy as np
import polars as pl
import pytest
import xlsxwriter
import yaml

from graduant.warehouse import lineage
from graduant.warehouse.home import Home
from graduant.warehouse.runs import RunRecord

NAME, MEMBER, PENSION = "Zzyzxenko", "QX-771942", 73519.37
COLUMNS = ["id", "surname", "sex", "birth_date", "entry_date", "exit_date", "status", "amount"]
CORRECTION = {"where": {"id": MEMBER}, "set": {"entry_date": "2004-03-04"}, "reason": "Keyed wrongly"}


def members(*, planted):
    """Synthetic pensioners, and perhaps one more, who dies alone at the highest age."""
    random, rows = np.random.default_rng(1), []
    for number in range(300):
        born = date(1925, 1, 1) + timedelta(int(random.integers(6000)))
        died = date(2005, 1, 1) + timedelta(int(random.exponential(5000)) + 30)
        ending = (died, "dead") if died.year < 2016 else (None, "alive")
        rows.append(
            (str(1000 + number), f"Name{number}", "M", born, date(2005, 1, 1), *ending, 900.0 + number)
        )
    if planted:
        rows.append(
            (MEMBER, NAME, "M", date(1912, 5, 6), date(2005, 3, 3), date(2010, 7, 8), "dead", PENSION)
        )
    return pl.DataFrame(rows, COLUMNS, orient="row")


def study(path, **source):
    source = {"kind": "lives", "path": path, "columns": {name: name for name in COLUMNS}} | source
    return {
        "name": "scheme",
        "synthetic": True,
        "sources": {"admin": source | {"died": ["dead"], "extract_date": "2015-12-31"}},
        "portfolio": {
            "source": "admin",
            "period": ["2006-01-01", "2014-12-31"],
            "models": {"g": {"law": "gompertz"}},
        },
    }


def holding(folder, *texts):
    """The files in which a text stands as bytes, in a Parquet cell, or in a row of the warehouse."""
    found = []
    for path in (path for path in folder.rglob("*") if path.is_file()):
        content = path.read_bytes()
        if content.startswith(b"PAR1"):
            content += pl.read_parquet(content).write_ndjson().encode()
        elif path.suffix == ".duckdb":
            with duckdb.connect(path, read_only=True) as connection:
                for schema, table in connection.sql(
                    "SELECT schema_name, table_name FROM duckdb_tables()"
                ).fetchall():
                    content += str(connection.sql(f'FROM {schema}."{table}"').fetchall()).encode()
        if any(str(text).lower().encode() in content.lower() for text in texts):
            found.append(path.relative_to(folder).parts[0])
    return sorted(set(found))


@pytest.fixture(scope="module", autouse=True)
def undrawn():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
        yield


@pytest.fixture(scope="module")
def years(graduant, tmp_path_factory):
    """Last year's extract with the member, behind v1, and this year's without, behind v2, which is in force."""
    folder = tmp_path_factory.mktemp("years")
    hashes = []
    for number, (name, changes) in enumerate({"old": {"corrections": [CORRECTION]}, "new": {}}.items(), 1):
        members(planted=name == "old").write_csv(folder / f"{name}.csv")
        hashes.append(hashlib.sha256((folder / f"{name}.csv").read_bytes()).hexdigest())
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(study(f"{name}.csv", **changes)))
        for command in [
            ("run", folder / f"{name}.yaml", "--direct", "--by", "preparer"),
            ("publish", "latest", "--reason", "Yearly", "--by", "preparer"),
            (
                "approve",
                f"scheme/v{number}",
                "--reason",
                "Seen",
                "--effective",
                f"202{number}-01-01",
                "--by",
                "chief",
            ),
        ]:
            graduant(*command, "--home", folder / "home")
    return SimpleNamespace(folder=folder, old=hashes[0], new=hashes[1])


@pytest.fixture
def home(years, tmp_path):
    return shutil.copytree(years.folder / "home", tmp_path / "home")


def contents(home):
    return {path: path.read_bytes() for path in home.rglob("*") if path.is_file() and path.suffix != ".lock"}


def test_after_an_erasure_nothing_holds_the_member_and_all_else_goes_on(years, home, at_home, tmp_path):
    assert holding(home, NAME) == ["raw", "results"]
    assert holding(home, MEMBER) == ["raw", "results", "warehouse.duckdb"]
    released = contents(home / "releases")
    traced = at_home("audit", "trace", "scheme/v1", "--file", "exposure.csv", "--json").json
    head = at_home("audit", "verify", "--json").json["head"]

    done = at_home("purge", "--member", MEMBER.lower(), "--reason", "Request 17", "--by", "officer", "--json")
    assert years.old in [item["sha256"] for item in done.json["inputs"]]
    assert done.json["unrepeatable_releases"] == ["scheme/v1"] and MEMBER not in done.output
    assert holding(home, NAME, MEMBER, PENSION, "1912-05-06", "2004-03-04") == []
    entry = Home(home).entries()[-1]
    assert (entry.action, entry.actor, entry.facts["reason"]) == ("purge", "officer", "Request 17")
    assert years.old in entry.facts["inputs"]

    assert at_home("audit", "verify", "--head", head, "--json").json["notes"][0].startswith("The approval")
    assert contents(home / "releases") == released
    again = at_home("audit", "trace", "scheme/v1", "--file", "exposure.csv", "--json").json
    assert (again["steps"], again["inputs"]) == (traced["steps"], traced["inputs"])
    for version in ("v1", "v2"):
        at_home("audit", "pack", f"scheme/{version}", "--out", tmp_path / f"{version}.zip")
        with zipfile.ZipFile(tmp_path / f"{version}.zip") as pack:
            (source,) = pl.read_csv(pack.read("sources.csv")).filter(sha256=years.old).to_dicts()
        assert source["purged"] and source["bytes"] == (years.folder / "old.csv").stat().st_size
    assert "Request 17" in at_home("show", "scheme/v1", "--out", tmp_path / "out").stdout
    assert (tmp_path / "out/exposure.csv").read_bytes() == (
        home / "releases/scheme/v1/exposure.csv"
    ).read_bytes()
    assert at_home("sql", "SELECT count(DISTINCT run) AS runs FROM rates", "--json").json == [{"runs": 2}]
    assert "cannot be repeated" in at_home("diff", "scheme/v1", "scheme/v2").stdout
    assert [run["inputs_purged"] for run in at_home("runs", "--json").json] == [False, True]

    for command, status in [(("rerun", "scheme/v1"), 2), (("publish", "scheme/v1", "--reason", "Again"), 1)]:
        message = at_home(*command, expect=status).stderr
        assert "old.csv" in message and "by officer (Request 17)" in message
    # The release in force only compared its extract with the purged one.
    repeated = at_home("rerun", "scheme/v2", "--direct", "--json").json["agreement"]
    verdicts = {file["file"]: file["verdict"] for file in repeated["files"]}
    assert repeated["verdict"] == verdicts["table.csv"] == verdicts["last_release.csv"] == "identical"
    assert {name for name, verdict in verdicts.items() if verdict != "identical"} == {"quality.csv"}
    later = at_home("run", years.folder / "new.yaml", "--direct", "--json").json
    assert any("nothing is compared with it" in note for note in later["attention"])
    at_home("publish", "latest", "--reason", "Next")
    at_home("audit", "verify")
    assert holding(home, NAME, MEMBER) == []


def test_a_dry_run_and_a_refusal_change_nothing(years, home, at_home):
    before = contents(home)
    planned = at_home("purge", years.old[:8], "--dry-run", "--json").json
    assert "column 'id' holds the id" in at_home("purge", "--member", MEMBER, "--dry-run").stdout
    for arguments, status, words in [
        ((years.new, years.old), 1, "scheme/v2, which is in force"),
        (("--member", "01007"), 1, "--even-in-force"),
        (("0" * 64,), 2, "not the SHA-256"),
        ((years.old[:3],), 2, "first 8"),
        ((years.old, "--before", "2020-01-01"), 2, "in one way"),
        ((), 2, "in one way"),
        (("--member", "Request"), 2, "may not hold the member's id"),
        (("--member", "900"), 0, "No stored input holds that id"),
        (("--before", "2020-01-01"), 0, "Nothing was removed"),
    ]:
        assert words in at_home("purge", *arguments, "--reason", "Request 17", expect=status).output
    assert "--reason" in at_home("purge", years.old, expect=2).stderr
    assert contents(home) == before
    assert at_home("purge", years.old, "--reason", "Old", "--json").json == planned | {"dry_run": False}
    assert "Nothing was removed" in at_home("purge", years.old, "--reason", "Twice").stdout


def test_by_age_the_inputs_in_force_stay_unless_told(years, home, at_home):
    by_age = ("purge", "--before", "2999-01-01", "--reason", "Retention")
    found = at_home(*by_age, "--json").json
    assert [[item["name"] for item in found[key]] for key in ("inputs", "protected")] == [
        ["old.csv"],
        ["new.csv"],
    ]
    assert holding(home, NAME, MEMBER) == [] and holding(home, "Name299")
    at_home(*by_age, expect=1)
    at_home(*by_age, "--even-in-force")
    # Many results of the two runs had the same bytes, and went only with the second.
    assert holding(home, "Name299") == []
    assert Home(home).entries()[-1].facts["in_force"] == ["scheme/v2"]
    at_home("audit", "verify")
    at_home("audit", "trace", "scheme/v2")
    assert at_home("run", years.folder / "old.yaml", "--direct", "--json").json["last_release"] == "scheme/v2"
    at_home("audit", "verify")


def test_an_erased_extract_that_comes_back_is_announced_and_can_be_purged_again(years, home, at_home):
    at_home("purge", "--member", MEMBER, "--reason", "Request 17")
    notes = at_home("run", years.folder / "old.yaml", "--direct", "--json").json["attention"]
    assert any("old.csv was purged" in note and "stored again" in note for note in notes)
    at_home("audit", "verify")
    at_home("purge", "--member", MEMBER, "--reason", "Request 17, again")
    assert holding(home, NAME, MEMBER) == []
    at_home("audit", "verify")


def test_a_purge_makes_good_an_extract_deleted_by_hand(years, home, at_home):
    (home / "raw" / years.old[:2] / years.old).unlink()
    assert f"graduant purge {years.old[:16]}" in at_home("audit", "verify", expect=1).stdout
    at_home("purge", years.old[:16], "--reason", "Deleted by hand")
    at_home("audit", "verify")
    assert holding(home, NAME) == []


def test_the_file_of_a_refused_run_is_cleared_and_logged(years, home, at_home, tmp_path):
    (tmp_path / "bad.csv").write_text("surname,sex\nVoynichova,F\n")
    (tmp_path / "bad.yaml").write_text(yaml.safe_dump(study("bad.csv")))
    held = {path.name for path in home.glob("r[ae]*/??/*")}
    at_home("run", tmp_path / "bad.yaml", "--direct", expect=2)
    assert holding(home, "Voynichova") == ["raw"] and "purge --unused" in at_home("audit", "verify").stdout
    at_home("purge", "--unused", "--reason", "Tidying")
    assert {path.name for path in home.glob("r[ae]*/??/*")} == held
    assert hashlib.sha256((tmp_path / "bad.csv").read_bytes()).hexdigest() in Home(home).entries()[-1].details
    assert "purge --unused" not in at_home("audit", "verify").stdout


def test_a_member_is_found_in_a_column_and_a_sheet_that_no_study_maps(home, at_home, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        members(planted=False).write_excel(book, "Members")
        pl.DataFrame({"Widow of": ["AB 12 34 56 C"], "Known as": ["Voynichova"]}).write_excel(book, "Spouses")
    (tmp_path / "book.yaml").write_text(yaml.safe_dump(study("book.xlsx") | {"name": "book"}))
    at_home("check", tmp_path / "book.yaml", "--direct")
    (found,) = at_home("purge", "--member", "ab 12 34 56 c", "--dry-run", "--json").json["inputs"]
    assert (found["name"], found["why"]) == ("book.xlsx", "column 'Widow of' of sheet 'Spouses' holds the id")


@pytest.mark.parametrize("delivery", ["snapshots", "join"])
def test_a_member_is_erased_from_records_that_came_in_several_files(graduant, tmp_path, delivery):
    everyone = members(planted=True)
    settings = study(None)
    source = settings["sources"]["admin"]
    if delivery == "join":
        everyone.select("id", "surname", "sex", "birth_date").write_csv(tmp_path / "people.csv")
        everyone.drop("surname", "sex", "birth_date").write_csv(tmp_path / "benefits.csv", separator=";")
        files = {"people": "people.csv", "benefits": {"path": "benefits.csv", "format": {"delimiter": ";"}}}
        source["path"] = {"files": files, "query": "SELECT * FROM people JOIN benefits USING (id)"}
        expected = {"people.csv", "benefits.csv"}
    else:
        for year in (2005, 2010, 2015):
            alive = everyone.filter((pl.col("exit_date").dt.year() > year).fill_null(True))
            alive.drop("exit_date", "status").write_csv(tmp_path / f"in-{year}-12-31.csv")
        exits = everyone.filter(pl.col("exit_date").dt.year() > 2005).select("id", "exit_date", "status")
        exits.write_csv(tmp_path / "exits.csv")
        source |= {"snapshots": "in-*.csv", "exits": "exits.csv", "extract_date": "file_name"}
        expected = {"in-2005-12-31.csv", "exits.csv"}
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(settings))
    home = tmp_path / "home"
    graduant("check", tmp_path / "study.yaml", "--direct", "--home", home)
    assert holding(home, NAME) == ["raw", "results"]
    found = graduant("purge", "--member", MEMBER, "--reason", "Request 17", "--json", "--home", home).json
    assert {item["name"] for item in found["inputs"]} == expected and found["still_in"] == []
    assert holding(home, NAME, MEMBER, PENSION, "1912-05-06") == []
    graduant("audit", "verify", "--home", home)


@pytest.mark.parametrize(("made_id", "asked"), [("people.id", "77"), ("'A/' || people.id", "a/77")])
def test_joined_files_that_know_a_member_by_other_keys_go_too(graduant, tmp_path, made_id, asked):
    everyone = members(planted=True).with_columns(pl.col("id").replace(MEMBER, "77"))
    everyone = everyone.with_row_index("benefit", 5000).with_columns(plan=pl.lit("P"))
    tables = {
        "people": everyone.select("id", "surname", "sex", "birth_date"),
        "benefits": everyone.select("entry_date", "amount", "plan", person="id", id="benefit"),
        "moves": everyone.select("benefit", "exit_date", "status").filter(status="dead"),
        "plans": pl.DataFrame({"plan": ["P"], "title": ["Pension"]}),
    }
    for name, rows in tables.items():
        rows.write_csv(tmp_path / f"{name}.csv")
    query = f"""
        SELECT {made_id} AS id, surname, sex, birth_date, entry_date, amount, exit_date, title,
            coalesce(status, 'alive') AS status
        FROM people JOIN benefits ON person = people.id JOIN plans USING (plan)
        LEFT JOIN moves ON moves.benefit = benefits.id
    """
    settings = study({"files": {name: f"{name}.csv" for name in tables}, "query": query})
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(settings))
    home = tmp_path / "home"
    graduant("check", tmp_path / "study.yaml", "--direct", "--home", home)
    found = graduant("purge", "--member", asked, "--reason", "Request 17", "--json", "--home", home).json
    assert {item["name"] for item in found["inputs"]} == {"people.csv", "benefits.csv", "moves.csv"}
    assert holding(home, NAME, PENSION, "1912-05-06") == []
    graduant("audit", "verify", "--home", home)


def test_an_id_in_free_text_is_pointed_out(at_home):
    at_home("withdraw", "scheme/v1", "--reason", f"{MEMBER} was keyed wrongly")
    said = at_home("purge", "--member", MEMBER, "--dry-run").stdout
    assert "the id stays in free text, which is not rewritten: entry 8 of the log." in said


def test_a_purge_waits_for_a_command_at_work(years, home, at_home):
    with Home(home).scratch():
        purging = threading.Thread(target=at_home, args=("purge", years.old, "--reason", "Old"))
        purging.start()
        purging.join(1)
        assert purging.is_alive() and Home(home).entries()[-1].action != "purge"
    purging.join()
    assert holding(home, NAME) == []


def test_a_purge_excuses_no_later_change_to_a_record(home, at_home):
    at_home("purge", "--member", MEMBER, "--reason", "Request 17")
    with duckdb.connect(home / "warehouse.duckdb") as connection:
        connection.execute("UPDATE run_records SET record = replace(record, 'Keyed wrongly', 'Checked')")
        connection.execute("UPDATE steps SET definition = replace(definition, 'Keyed wrongly', 'Checked')")
    faults = at_home("audit", "verify", expect=1).stdout
    assert "record of run" in faults and "record of the step" in faults


def test_what_holds_records_follows_from_the_lineage_whatever_the_steps_are_called():
    takes = {
        "joined": ["extract", "lookup"],
        "grouped": ["joined"],
        "classes": ["lookup"],
        "rates": ["classes"],
        "handed values": [],
    }
    record = RunRecord("", "", "", "", "", {}, "", {}, inputs={"": [{"name": "", "sha256": "extract"}]})
    record.steps = [
        {"fingerprint": name, "outputs": {"rows": name}} for name in [*takes, "of unknown definition"]
    ]
    definitions = {
        name: json.dumps({"arguments": {"a": [{"$file": f} for f in files]}}) for name, files in takes.items()
    }
    assert lineage.descendants(record, definitions, {"extract"}) == {
        "joined",
        "grouped",
        "handed values",
        "of unknown definition",
    }
