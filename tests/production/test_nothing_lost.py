import hashlib
import json
import multiprocessing
import sys

import duckdb
import pytest

# Kills its own process, as SIGKILL does, just before or after a function's call.
KILL = """
import os, signal, {module}
owner, real = {module}{owner}, {module}{owner}.{name}
def dying(*given, **named):
    if not ({when}):
        return real(*given, **named)
    if {after}:
        real(*given, **named)
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
setattr(owner, "{name}", dying)
import graduant.flows.engine.ledger
graduant.flows.engine.ledger.FLUSH_SECONDS = 0
"""


def killing(module, name, *, owner="", when="True", after=False):
    return KILL.format(module=module, owner=owner, name=name, when=when, after=after)


def at_step(name):
    return killing(
        "graduant.flows.engine.ledger",
        "record",
        owner=".Ledger",
        when=f"given[1].step.name.startswith({name!r})",
    )


COMMAND = """
import io, sys, traceback
from graduant.cli.main import main
sys.stdout, sys.stderr = io.StringIO(), io.StringIO()
try:
    exec(before, {})
    main(arguments)
except Exception:
    traceback.print_exc()
finally:
    pipe.send((sys.stdout.getvalue(), sys.stderr.getvalue()))
"""


@pytest.fixture
def start():
    """A real process of the command line, after some Python of the test's own. All are ended afterwards."""
    if sys.platform == "linux":
        # Each would otherwise spend longer on its imports than on its work.
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["graduant.cli.summary", "great_expectations", "matplotlib.figure"])
    else:
        context = multiprocessing.get_context("spawn")
    processes = []

    def started(*arguments, before=""):
        ours, theirs = context.Pipe(duplex=False)
        names = {"arguments": list(map(str, arguments)), "before": before, "pipe": theirs}
        processes.append(context.Process(target=exec, args=(COMMAND, names)))
        processes[-1].start()
        theirs.close()
        return processes[-1], ours

    yield started
    for process in processes:
        process.kill()
        process.join()


def ended(started):
    """The exit status, the output and the messages. A killed process leaves no text."""
    process, pipe = started
    assert pipe.poll(300)
    try:
        output, messages = pipe.recv()
    except EOFError:
        output = messages = ""
    process.join(300)
    assert "Traceback" not in messages
    return process.exitcode, output, messages


def killed(started):
    status, _, messages = ended(started)
    return status not in (0, 1, 2, 3, None) and not messages


def test_a_run_killed_at_each_stage_leaves_a_sound_home_and_resumes(first, study, start, graduant, tmp_path):
    home = tmp_path / "new"
    deaths = [
        killing("graduant.warehouse.store", "flush_to_disk"),
        *map(at_step, ["counts.", "population.", "projection.", "table.close", "reports.table", "exports."]),
        killing("graduant.warehouse.runs", "save", after=True),
    ]
    for death in deaths:
        assert killed(start("run", study, "--home", home, "--direct", before=death)), death
        assert graduant("audit", "verify", "--home", home, "--json").json["counts"]["runs"] == 0
    resumed = graduant("run", study, "--home", home, "--direct", "--json").json
    assert resumed["steps_computed"] == 0 and resumed["outputs"] == first.record["outputs"]
    assert list((home / "scratch").iterdir()) == []


@pytest.mark.parametrize(
    ("death", "versions"),
    [
        (killing("graduant.warehouse.publishing", "flush_to_disk"), 1),
        (killing("graduant.warehouse.log", "append", after=True), 1),
        (killing("graduant.warehouse.home", "_note_head", owner=".Home"), 2),
        (killing("graduant.warehouse.disk", "move", when="given[0].is_dir()"), 2),
    ],
    ids=["writing", "logging", "logged", "moving"],
)
def test_a_killed_publication_is_whole_or_absent(home, at_home, start, death, versions):
    assert killed(start("publish", "latest", "--reason", "Next", "--home", home, before=death))
    assert not (home / "releases/small/v2").exists()
    assert at_home("audit", "verify", "--json").json["counts"]["releases"] == versions
    assert at_home("publish", "latest", "--reason", "Again", "--json").json["version"] == versions + 1


@pytest.mark.parametrize(
    ("death", "purged"),
    [
        (killing("graduant.warehouse.log", "append", after=True), False),
        (killing("graduant.warehouse.home", "_note_head", owner=".Home"), True),
        (killing("graduant.warehouse.sweeping", "delete_files", after=True), True),
        (killing("graduant.warehouse.sweeping", "move"), True),
        (killing("graduant.warehouse.sweeping", "move", after=True), True),
    ],
    ids=["logging", "logged", "deleting", "copied", "replaced"],
)
def test_a_killed_purge_is_absent_or_finished_by_the_next_command(home, at_home, start, death, purged):
    assert killed(start("purge", "--before", "2999-01-01", "--reason", "Old", "--home", home, before=death))
    assert at_home("runs", "--json").json[0]["inputs_purged"] == purged
    assert (
        len(list(home.glob("raw/*/*"))) == (1 if purged else 3) and list((home / "pending").iterdir()) == []
    )
    at_home("audit", "verify")


@pytest.mark.skipif(sys.platform == "win32", reason="the size of files is limited through POSIX")
@pytest.mark.parametrize("moment", ["from the start", "at the log"])
def test_a_full_disk_leaves_no_partial_release(home, at_home, start, moment):
    limit = "resource.setrlimit(resource.RLIMIT_FSIZE, ({0}, {0}))"
    before = (
        "import resource, graduant.warehouse.log as log; real = log.append\n"
        + {
            "from the start": limit.format(20_000),
            "at the log": f"log.append = lambda *given, **named: ({limit.format(10)}, real(*given, **named))[1]",
        }[moment]
    )
    status, _, message = ended(start("publish", "latest", "--reason", "Next", "--home", home, before=before))
    assert status == 2 and "disk is full" in message
    assert [path.name for path in (home / "releases/small").iterdir()] == ["v1"]
    assert at_home("audit", "verify", "--json").json["counts"]["releases"] == 1
    assert list((home / "pending").iterdir()) == []


def test_two_runs_and_two_publishes_at_once_all_finish(study, home, at_home, start):
    commands = [("run", study, "--direct", "--set", f"table.values.interest={rate}") for rate in (0.02, 0.03)]
    commands += [("publish", "small/v1", "--reason", "At once")] * 2
    processes = [start(*command, "--home", home, "--json") for command in commands]
    results = list(map(ended, processes))
    assert [status for status, *_ in results] == [0] * 4, results
    assert {json.loads(output)["version"] for _, output, _ in results[2:]} == {2, 3}
    counts = at_home("audit", "verify", "--json").json["counts"]
    assert (counts["runs"], counts["releases"]) == (3, 3)


@pytest.mark.parametrize("read_only", [False, True])
def test_a_warehouse_held_by_another_program_is_named_as_such(home, start, read_only):
    with duckdb.connect(home / "warehouse.duckdb", read_only=read_only):
        status, _, message = ended(start("withdraw", "small/v1", "--reason", "Wrong", "--home", home))
    assert status == 2 and "held open by another program" in message


def test_a_home_of_a_newer_version_is_refused_untouched(home, at_home, study):
    def contents():
        return {
            path: hashlib.sha256(path.read_bytes()).digest()
            for path in home.rglob("*")
            if path.is_file() and path.suffix != ".lock"
        }

    with duckdb.connect(home / "warehouse.duckdb") as connection:
        connection.execute("INSERT INTO schema_migrations VALUES (999, 'future')")
    before = contents()
    for command in [("run", study), ("runs",), ("audit", "verify"), ("publish", "latest", "--reason", "No")]:
        assert "newer version" in at_home(*command, expect=2).stderr
    assert contents() == before


def test_a_home_clears_away_only_its_own_working_folders(graduant, tmp_path):
    kept = [tmp_path / name / "notes" for name in ("scratch", "pending")]
    left = [tmp_path / "scratch" / ("a" * 12), tmp_path / "pending" / ("a" * 16)]
    for folder in kept + left:
        folder.mkdir(parents=True)
    graduant("setup", "--one-person", "--reason", "Sole practitioner", "--home", tmp_path)
    assert [folder for folder in kept + left if folder.exists()] == kept


def test_a_lost_or_damaged_warehouse_is_not_replaced(home, at_home, study):
    (home / "warehouse.duckdb").write_bytes(b"not a database" * 1000)
    assert "backup" in at_home("run", study, expect=1).stderr
    (home / "warehouse.duckdb").unlink()
    assert "backup" in at_home("run", study, expect=2).stderr
