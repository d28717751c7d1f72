import glob
import http.server
import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile
import threading
import time
import zipfile
from contextlib import closing
from datetime import date, timedelta
from pathlib import Path

import polars as pl
import pytest

SECRET = "s3cret-Of-The-Test"
ROWS = [
    (
        number,
        "MF"[number % 2],
        date(1930, 1, 1) + timedelta(37 * number),
        date(2005, 1, 1) + timedelta(3 * number),
        date(2010, 1, 1) + timedelta(5 * number) if number % 3 == 0 else None,
        "dead" if number % 3 == 0 else "alive",
        1000 + number / 8,
    )
    for number in range(120)
]
NAMES = ["id", "sex", "birth_date", "entry_date", "exit_date", "status", "amount"]
CSV = pl.DataFrame(ROWS, NAMES, orient="row").write_csv().encode()
TABLE = """CREATE TABLE members (
    id int, sex text, birth_date date, entry_date date, exit_date date, status text, amount numeric)"""
QUERY = "SELECT * FROM members WHERE status LIKE '%' AND ':x' <> '' ORDER BY id"


def study(path):
    source = {"kind": "lives", "path": path, "columns": {name: name for name in NAMES}, "died": ["dead"]}
    return {
        "name": "remote",
        "sources": {"admin": source | {"extract_date": "2015-12-31"}},
        "portfolio": {"source": "admin", "period": ["2006-01-01", "2014-12-31"]},
    }


@pytest.fixture(scope="module")
def from_file(run_study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("file")
    (folder / "members.csv").write_bytes(CSV)
    cells = run_study(study("members.csv"), folder=folder, options=["--direct"]).csv("exposure.csv")
    assert cells["deaths"].sum() == 40
    return cells


def assert_secret_is_nowhere(outcome):
    files = [path for folder in (outcome.home, outcome.out) for path in folder.rglob("*") if path.is_file()]
    assert SECRET not in outcome.output and not any(SECRET.encode() in path.read_bytes() for path in files)


@pytest.fixture
def web():
    """Answers as `script` says, one entry a request, and then with the file."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.tokens.append(self.headers["Authorization"])
            act = server.script.pop(0) if server.script else 200
            if act == "slow":
                time.sleep(1.5)
                return
            self.send_response(200 if act == "cut" else act)
            self.send_header("Content-Length", len(CSV))
            self.end_headers()
            self.wfile.write(CSV[:2000] if act == "cut" else CSV)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.script, server.tokens = [], []
        server.source = {
            "url": f"http://127.0.0.1:{server.server_port}/members.csv",
            "timeout": 1,
            "retry_delay": 0,
        }
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_passing_faults_are_retried_and_the_snapshot_serves_a_rerun(
    web, run_study, graduant, from_file, monkeypatch
):
    monkeypatch.setenv("ADMIN_TOKEN", SECRET)
    web.script = [503, "slow", "cut"]
    outcome = run_study(study(web.source | {"token_env": "ADMIN_TOKEN", "retries": 6}))
    assert outcome.csv("exposure.csv").equals(from_file)
    assert not web.script and set(web.tokens) == {f"Bearer {SECRET}"}
    assert_secret_is_nowhere(outcome)
    web.script = [404]
    assert "results are identical" in graduant("rerun", "latest", "--home", outcome.home, "--direct").stdout
    assert web.script == [404]


def test_a_token_in_an_address_stays_in_the_home(web, run_study, graduant, tmp_path):
    url = web.source["url"].replace("//", f"//{SECRET}@") + f"?token={SECRET}"
    outcome = run_study(study(web.source | {"url": url, "timeout": 30}), options=["--direct", "--json"])
    said = [outcome.output]
    for command in [
        ("publish", "latest", "--reason", "First"),
        ("audit", "trace", "remote/v1", "--file", "exposure.csv"),
        ("audit", "pack", "remote/v1", "--out", tmp_path / "pack.zip"),
        ("show", "latest"),
    ]:
        said.append(graduant(*command, "--home", outcome.home).output)
    with zipfile.ZipFile(tmp_path / "pack.zip") as pack:
        files = [*map(pack.read, pack.namelist()), *(path.read_bytes() for path in outcome.out.iterdir())]
    assert not any(SECRET.encode() in content for content in [*files, *map(str.encode, said)])
    assert list(outcome.record["inputs"]) == [web.source["url"] + "?(withheld)"]


@pytest.mark.parametrize(("status", "requests"), [(404, 1), (503, 3)])
def test_only_passing_faults_are_retried_and_not_for_ever(web, run_study, status, requests):
    web.script = [status] * 9
    refused = run_study(study(web.source | {"retries": 2, "timeout": 30}), expect=2)
    assert f"members.csv answered {status}" in refused.stderr and len(web.tokens) == requests


def test_a_query_on_sqlite(run_study, tmp_path, from_file):
    with closing(sqlite3.connect(tmp_path / "admin.db")) as connection, connection:
        connection.execute(TABLE)
        connection.executemany(
            "INSERT INTO members VALUES (?, ?, ?, ?, ?, ?, ?)",
            [[str(v) if isinstance(v, date) else v for v in row] for row in ROWS],
        )
    source = {"database": "sqlite:///admin.db", "query": QUERY}
    assert run_study(study(source), folder=tmp_path).csv("exposure.csv").equals(from_file)
    for query, words in [("SELECT * FROM nobody", "no such table"), ("DELETE FROM members", "readonly")]:
        assert words in run_study(study(source | {"query": query}), folder=tmp_path, expect=2).stderr


@pytest.fixture(scope="module")
def postgres():
    initdb = shutil.which("initdb") or max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default=None)  # noqa: PTH207
    if initdb is None:
        pytest.skip("PostgreSQL is not installed")
    # The server refuses to run as root, and its own user cannot enter pytest's folders.
    user = "postgres" if hasattr(os, "geteuid") and os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as name, socket.socket() as probe:
        folder = Path(name)
        (folder / "password").write_text(SECRET)
        if user:
            shutil.chown(folder, user)
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()

        def call(program, *arguments):
            command = [Path(initdb).with_name(program), "-D", folder / "data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        call("initdb", "--no-sync", "-U", "actuary", "-A", "scram-sha-256", "--pwfile", folder / "password")
        call("pg_ctl", "-w", "-l", folder / "log", "-o", f"-h 127.0.0.1 -p {port} -k {folder}", "start")
        try:
            import pg8000.dbapi

            with closing(
                pg8000.dbapi.connect("actuary", "127.0.0.1", "postgres", port, SECRET)
            ) as connection:
                connection.cursor().execute(TABLE)
                connection.cursor().executemany(
                    "INSERT INTO members VALUES (%s, %s, %s, %s, %s, %s, %s)", ROWS
                )
                connection.commit()
            yield f"127.0.0.1:{port}/postgres"
        finally:
            call("pg_ctl", "-m", "immediate", "stop")


def test_a_query_on_postgresql_keeps_its_secret(postgres, run_study, from_file, monkeypatch):
    monkeypatch.setenv("ADMIN_URL", f"postgresql://actuary:{SECRET}@{postgres}")
    outcome = run_study(study({"database_env": "ADMIN_URL", "query": QUERY}))
    assert outcome.csv("exposure.csv").equals(from_file)
    assert_secret_is_nowhere(outcome)


@pytest.mark.parametrize(
    ("password", "query", "words"),
    [
        (f"{SECRET}!", QUERY, "password authentication failed"),
        (SECRET, "SELECT * FROM nobody", "does not exist"),
        (SECRET, "SELECT * FROM members FOR UPDATE", "read-only"),
        (SECRET, "SELECT CAST(status AS int) FROM members", "a value cannot be converted"),
        ("", QUERY, "ADMIN_PASSWORD, which is not set"),
    ],
)
def test_a_refused_query_says_why(postgres, run_study, monkeypatch, password, query, words):
    monkeypatch.setenv("ADMIN_PASSWORD", password)
    source = {
        "database": f"postgresql://actuary@{postgres}",
        "password_env": "ADMIN_PASSWORD",
        "query": query,
    }
    refused = run_study(study(source), expect=2)
    assert words in refused.stderr
    assert_secret_is_nowhere(refused)


def test_a_password_in_the_study_is_refused(run_study):
    refused = run_study(
        study({"database": f"postgresql://actuary:{SECRET}@127.0.0.1/x", "query": QUERY}), expect=2
    )
    assert "password_env" in refused.stderr
    assert_secret_is_nowhere(refused)
