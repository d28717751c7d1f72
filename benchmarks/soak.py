"""Kill runs, publications and purges at random moments, race them, and check after each that nothing is lost.

    python benchmarks/soak.py [KILLS [RACES [SEED]]]

It needs POSIX. Each command is a process of its own, forked from one that has done the imports. Its study is a tiny
synthetic one, run without Prefect and without charts.
"""

import contextlib
import io
import multiprocessing
import os
import random
import resource
import shutil
import signal
import sys
import tempfile
from collections import Counter
from datetime import date, timedelta
from pathlib import Path

from graduant.flows.engine.process import prepare

prepare()

import polars as pl  # noqa: E402

from graduant.cli.main import main  # noqa: E402
from graduant.reports.layout import charts  # noqa: E402
from graduant.warehouse.home import Home  # noqa: E402
from graduant.warehouse.verifying import verify  # noqa: E402

NAME, MEMBER = "Zzyzxenko", "QX-771942"
STUDY = """\
name: soak
synthetic: true
sources:
  admin:
    kind: lives
    path: {extract}.csv
    columns: {{id: id, surname: surname, birth_date: born, entry_date: entered, death_date: died}}
    sex: male
    extract_date: 2015-12-31
portfolio: {{source: admin, period: [2006-01-01, 2014-12-31], models: {{g: {{law: gompertz}}}}}}
"""
# The member is in the first extract and the third.
COMMANDS = {
    "run": ["run", "third.yaml", "--direct"],
    "publish": ["publish", "soak/v1", "--reason", "Again"],
    "purge": ["purge", "--member", MEMBER, "--reason", "Erasure"],
    "verify": ["audit", "verify"],
}
KILLS_A_HOME = 8
WARM = [
    "__main__",
    "graduant.cli.summary",
    "graduant.flows.purging",
    "great_expectations",
    "matplotlib.figure",
    "scipy.stats",
]
PROCESSES = multiprocessing.get_context("forkserver")


def write_studies(folder):
    chance, rows = random.Random(0), []
    for number in range(200):
        born = date(1925, 1, 1) + timedelta(chance.randrange(6000))
        died = date(2005, 2, 1) + timedelta(int(chance.expovariate(1 / 5000)))
        rows.append(
            (str(number), f"Name{number}", born, date(2005, 1, 1), died if died.year < 2016 else None)
        )
    member = (MEMBER, NAME, date(1931, 5, 6), date(2005, 1, 1), None)
    for extract, records in {"first": [member, *rows], "second": rows, "third": [*rows, member]}.items():
        columns = ["id", "surname", "born", "entered", "died"]
        pl.DataFrame(records, columns, orient="row").write_csv(folder / f"{extract}.csv")
        (folder / f"{extract}.yaml").write_text(STUDY.format(extract=extract), encoding="utf-8")


def command(folder, arguments, lifetime, spent):
    """In the child. Its clock is its CPU time, so a busy machine does not crowd the kills into its start."""
    charts._image = lambda axes: ""
    # Nothing handles this signal, so it ends the process on the spot, as SIGKILL does.
    signal.setitimer(signal.ITIMER_PROF, lifetime)
    said = io.StringIO()
    try:
        with contextlib.chdir(folder), contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            main([*arguments, "--home", "home"])
    except SystemExit as end:
        signal.setitimer(signal.ITIMER_PROF, 0)
        spent.value = sum(resource.getrusage(resource.RUSAGE_SELF)[:2])
        if end.code:
            print(said.getvalue(), file=sys.stderr)
        raise


def start(folder, arguments, lifetime=0):
    spent = PROCESSES.RawValue("d")
    process = PROCESSES.Process(target=command, args=(folder, arguments, lifetime, spent))
    process.start()
    return process, spent


def finish(folder, arguments):
    """The CPU seconds of a command that is left in peace."""
    process, spent = start(folder, arguments)
    process.join()
    assert process.exitcode == 0, arguments
    return spent.value


def holds_name(home):
    for path in filter(Path.is_file, home.rglob("*")):
        content = path.read_bytes()
        # The draft of a killed run may be cut short.
        with contextlib.suppress(pl.exceptions.PolarsError):
            content += pl.read_parquet(content).write_ndjson().encode() if content[:4] == b"PAR1" else b""
        if NAME.encode() in content:
            return True
    return False


def checked(folder, before):
    """The log's new entries, once the home is found sound, with all that it held, and with no purge half done."""
    home = Home(folder / "home")
    assert verify(home).faults == []
    entries = home.entries()
    assert entries[: len(before)] == before, "the log lost an entry"
    assert not any(home.pending.glob("*")), "something is left pending"
    added = [entry.action for entry in entries[len(before) :]]
    if "purge" in added and "run" not in added[added.index("purge") :]:
        assert not holds_name(home.folder), "a logged purge left the name behind"
    return added


def renew(folder):
    shutil.rmtree(folder / "home")
    shutil.copytree(folder / "start", folder / "home")


def table_of(folder):
    return Home(folder / "home").run("latest").outputs["table.csv"]


def kill(folder, count, seconds, chance, table):
    """Several kills fall on one home. After some of those series a run is let finish, and must give the right table."""
    tally = Counter()
    while tally.total() < count:
        renew(folder)
        kinds = ["run", "publish", "purge"]
        for _ in range(min(KILLS_A_HOME, count - tally.total())):
            kind, before = chance.choice(kinds), Home(folder / "home").entries()
            process, _ = start(folder, COMMANDS[kind], chance.uniform(0.001, seconds[kind]))
            process.join()
            assert process.exitcode in (0, -signal.SIGPROF), kind
            added = checked(folder, before)
            assert process.exitcode or added, f"a finished {kind} is not in the log"
            if process.exitcode:
                tally[kind, "after" if added else "before"] += 1
            if "purge" in added:
                kinds.remove("purge")
        if chance.random() < 0.3 or tally.total() >= count:
            before = Home(folder / "home").entries()
            finish(folder, COMMANDS["run"])
            assert checked(folder, before) == ["run"] and table_of(folder) == table
    return tally


def race(folder, chance, table):
    """Three commands at once, of which one is a purge. All must succeed, and all that write must be logged."""
    renew(folder)
    before = Home(folder / "home").entries()
    kinds = ["purge", *chance.choices(["run", "publish", "verify"], k=2)]
    chance.shuffle(kinds)
    processes = [start(folder, COMMANDS[kind]) for kind in kinds]
    for process, _ in processes:
        process.join()
    assert [process.exitcode for process, _ in processes] == [0] * len(kinds), kinds
    added = checked(folder, before)
    assert sorted(added) == sorted(kind.replace("publish", "propose") for kind in kinds if kind != "verify")
    assert "run" not in kinds or table_of(folder) == table


def soak(kills=200, races=20, seed=1):
    # A killed process leaves its semaphores to be cleared, which is no news here.
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"
    PROCESSES.set_forkserver_preload(WARM)
    chance = random.Random(seed)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_studies(folder)
        for arguments in (["run", "first.yaml", "--direct"], ["run", "second.yaml", "--direct"]):
            finish(folder, arguments)
        finish(folder, ["publish", "latest", "--reason", "First"])
        shutil.copytree(folder / "home", folder / "start")
        seconds = {"run": finish(folder, COMMANDS["run"])}
        table = table_of(folder)
        seconds |= {kind: finish(folder, COMMANDS[kind]) for kind in ("publish", "purge")}
        tally = kill(folder, kills, seconds, chance, table)
        for kind, whole in seconds.items():
            before, after = tally[kind, "before"], tally[kind, "after"]
            print(
                f"{kind} ({whole:.1f} CPU s): killed {before} times before its log entry and {after} after",
                flush=True,
            )
        for _ in range(races):
            race(folder, chance, table)
    print(f"{tally.total()} kills and {races} races: nothing was lost.")


if __name__ == "__main__":
    soak(*map(int, sys.argv[1:]))
