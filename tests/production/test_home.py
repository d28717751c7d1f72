"""A home that is damaged, read-only, shared or busy."""

import os
import shutil
import stat
import sys
import threading
from pathlib import Path

import duckdb
import pytest
from filelock import FileLock

from graduant.reports import outputs
from graduant.warehouse import database, disk, querying
from graduant.warehouse.home import Home

posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX's rights or folders")


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:5000],
        lambda content: content[: len(content) // 2],
        lambda content: content[:20_000] + bytes(len(content) - 20_000),
        lambda content: content[:300_000] + b"\xff" * (len(content) - 300_000),
    ],
    ids=["empty", "header", "half", "zeroed", "overwritten"],
)
def test_a_damaged_warehouse_stops_every_command_and_says_how_to_restore(home, at_home, study, damage):
    path = home / "warehouse.duckdb"
    path.write_bytes(damaged := damage(path.read_bytes()))
    for command in [("audit", "verify"), ("sql", "FROM runs, rates"), ("run", study, "--direct")]:
        message = at_home(*command, expect=1).stderr
        assert "restore the whole home" in message and "Upgrade" not in message
    assert path.read_bytes() == damaged


def test_a_file_that_ends_early_on_windows_is_damage_in_any_language():
    said = (
        'IO Error: Could not read file "w.duckdb" (error in ReadFile(location: 9, nr_bytes: 8)): Dateiende.'
    )
    assert database.is_damage(duckdb.IOException(said))
    assert not database.is_damage(duckdb.IOException('IO Error: Cannot open file "corrupt.duckdb"'))


def test_a_write_ahead_log_left_by_a_restore_is_named(first, home, at_home):
    at_home("setup", "--one-person", "--reason", "After the backup")
    path = home / "warehouse.duckdb"
    with duckdb.connect(path) as connection:
        connection.execute("CREATE TABLE unfinished AS SELECT 1 AS one")
        connection.execute("PRAGMA disable_checkpoint_on_shutdown")
    for name in (path.name, "log-head.txt"):
        shutil.copyfile(first.home / name, home / name)
    message = at_home("runs", expect=1).stderr
    assert "warehouse.duckdb.wal" in message and "move it out" in message and "Upgrade" not in message
    database.write_ahead_log(path).unlink()
    at_home("audit", "verify")


@pytest.fixture
def read_only(home):
    for path in [*home.rglob("*"), home]:
        path.chmod(0o555 if path.is_dir() else 0o444)
    yield home
    for path in [home, *home.rglob("*")]:
        path.chmod(0o755)


@posix
def test_a_read_only_home_is_verified_queried_and_packed_whatever_its_format(
    graduant, read_only, tmp_path, monkeypatch
):
    # Root may write anywhere, so the answer is taken from the mode, and the files show that it was obeyed.
    access = os.access
    monkeypatch.setattr(
        os, "access", lambda path, how: access(path, how) and bool(how << 6 & Path(path).stat().st_mode)
    )
    before = {path: path.stat().st_mtime_ns for path in [read_only, *read_only.rglob("*")]}
    assert graduant("audit", "verify", "--json", "--home", read_only).json["sound"]
    graduant("audit", "pack", "small/v1", "--out", tmp_path / "pack.zip", "--home", read_only)
    graduant("show", "latest", "--out", tmp_path / "out", "--home", read_only)
    for command in [("withdraw", "small/v1"), ("publish", "latest"), ("purge", "--unused")]:
        assert "read-only" in graduant(*command, "--reason", "No", "--home", read_only, expect=2).stderr
    migrations = shutil.copytree(database.MIGRATIONS, tmp_path / "migrations")
    (migrations / "0999_later.sql").write_text("CREATE VIEW later AS SELECT count(*) AS runs FROM runs")
    monkeypatch.setattr(database, "MIGRATIONS", migrations)
    assert graduant("sql", "FROM later", "--json", "--home", read_only).json == [{"runs": 1}]
    assert {path: path.stat().st_mtime_ns for path in [read_only, *read_only.rglob("*")]} == before


@posix
@pytest.mark.parametrize(("umask", "shut_out"), [(0o022, 0o077), (0o002, 0o007)])
def test_a_new_home_keeps_its_personal_data_from_others(tmp_path, umask, shut_out):
    (tmp_path / "made beforehand").mkdir(0o755)
    before = os.umask(umask)
    try:
        homes = [Home(tmp_path / name, create=True) for name in ("new", "made beforehand")]
        with homes[1].scratch() as scratch:
            stored = homes[1].raw.put("extract", b"personal", scratch)
        outputs.put({"table.csv": b""}, tmp_path / "out")
    finally:
        os.umask(before)
    kept = [homes[1].folder / name for name in ("raw", "results", "scratch", "warehouse.duckdb")]
    for path in [homes[0].folder, stored.location, *kept]:
        assert path.stat().st_mode & 0o666 == 0o666 & ~shut_out, path
    assert stat.S_IMODE((tmp_path / "out/table.csv").stat().st_mode) == 0o666 & ~umask


def test_outputs_are_not_drafted_in_a_private_folder(tmp_path, monkeypatch):
    """On Windows, the files of a folder made with mode 700 are for their owner alone, wherever they are moved."""
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: (modes.append(mode), mkdir(path, mode)))
    outputs.put({"table.csv": b""}, tmp_path / "out")
    assert modes == [0o777, 0o777] and [path.name for path in (tmp_path / "out").iterdir()] == ["table.csv"]


def test_every_rename_into_the_home_is_followed_by_a_sync_of_its_folder(home, at_home, tmp_path, monkeypatch):
    events, replace = [], Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda old, new: (events.append(("renamed", new.parent)), replace(old, new))
    )
    monkeypatch.setattr(disk, "flush_folder", lambda folder: events.append(("synced", folder)))
    Home(home).raw.put("extract", b"new", tmp_path)
    at_home("publish", "latest", "--reason", "Next")
    at_home("purge", "--unused", "--reason", "Tidying")
    renames = [place for place, (kind, _) in enumerate(events) if kind == "renamed"]
    assert len(renames) == 5 and all(events[place + 1] == ("synced", events[place][1]) for place in renames)


def test_a_long_query_holds_up_no_other_command(home, at_home, monkeypatch):
    running, finish, answer = threading.Event(), threading.Event(), querying._answer
    monkeypatch.setattr(
        querying, "_answer", lambda *given: (running.set(), finish.wait(60), answer(*given))[-1]
    )
    rows = []
    query = threading.Thread(
        target=lambda: rows.extend(querying.select(Home(home), "FROM release_events").rows())
    )
    query.start()
    assert running.wait(60)
    try:
        with FileLock(home / "warehouse.lock", timeout=0):
            pass
        at_home("withdraw", "small/v1", "--reason", "Meanwhile")
    finally:
        finish.set()
        query.join()
    assert len(rows) == 1
