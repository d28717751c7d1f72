import importlib
import os
import subprocess
import sys
import threading
import time

import httpx
import psutil
import pytest

from graduant.actuarial.errors import GateError, InputError
from graduant.flows.engine import server as servers
from graduant.flows.engine.branches import Branch, Threads, note, worker_count
from graduant.flows.engine.executors import Executor
from graduant.flows.engine.process import one_import_at_a_time
from graduant.flows.what_if import linked_request
from graduant.warehouse.home import Home


def started(threads, *works):
    branches = [Branch(work) for work in works]
    for branch in branches:
        threads.start(branch)
    return branches


def test_changes_come_in_the_order_asked_and_stop_at_the_first_failure():
    threads, changes, last_has_failed = Threads(2), [], threading.Event()
    shared = Branch(lambda: note(lambda: changes.append("shared")))

    def first():
        assert last_has_failed.wait(60)
        note(lambda: changes.append("first"))
        shared.result()
        raise GateError("first")

    def last():
        shared.result()
        note(lambda: changes.append("last"))
        last_has_failed.set()
        raise GateError("last")

    with threads.running():
        with pytest.raises(GateError, match="first"):
            for branch in started(threads, first, last):
                branch.result()
        threads.settle()
    assert changes == ["first", "shared"]


def test_steps_overlap_up_to_the_number_of_workers():
    threads, busy, most, pair = Threads(2), [], [], threading.Barrier(2)

    def step():
        with threads.turn():
            busy.append(1)
            pair.wait(60)
            time.sleep(0.01)
            most.append(len(busy))
            busy.pop()

    with threads.running():
        for branch in started(threads, *[step] * 6):
            branch.result()
    assert max(most) == 2


@pytest.mark.parametrize(("error", "finished"), [(InputError, ["under way"]), (KeyboardInterrupt, [])])
def test_a_failure_waits_for_the_step_under_way_and_ctrl_c_does_not(error, finished):
    threads, done, begun = Threads(2), [], threading.Event()

    def steps():
        with threads.turn():
            begun.set()
            while not threads._halting:
                time.sleep(0.01)
            time.sleep(0.5)
            done.append("under way")
        with threads.turn():
            done.append("next")

    with pytest.raises(error), threads.running():
        started(threads, steps)
        assert begun.wait(60)
        raise error
    assert done == finished


def test_a_thread_never_gets_a_package_that_another_is_still_loading(tmp_path, monkeypatch):
    (tmp_path / "slow_package").mkdir()
    (tmp_path / "slow_package/__init__.py").write_text("import time\ntime.sleep(0.3)\nREADY = True")
    (tmp_path / "slow_package/part.py").write_text("import sys\nREADY = sys.modules['slow_package'].READY")
    monkeypatch.syspath_prepend(tmp_path)
    with one_import_at_a_time():
        loading = threading.Thread(target=importlib.import_module, args=["slow_package"])
        loading.start()
        while "slow_package" not in sys.modules:
            time.sleep(0.005)
        assert importlib.import_module("slow_package.part").READY
        loading.join()


@pytest.mark.parametrize("given", ["0", "many", "-1"])
def test_a_bad_number_of_workers_is_refused(monkeypatch, given):
    monkeypatch.setenv("GRADUANT_WORKERS", given)
    with pytest.raises(InputError, match="GRADUANT_WORKERS"):
        worker_count()


@pytest.mark.parametrize(
    "change",
    [
        "sources.nation.deaths=other.txt",
        "sources.nation.deaths={pattern: '*.txt'}",
        "sources.nation.deaths=[Deaths_1x1.txt, {path: other.txt}]",
        "sources.nation.deaths=https://registry.invalid/deaths.txt",
        "sources.nation.deaths={query: SELECT 1, database: 'sqlite:///other.db'}",
        "sources.unused={kind: table, path: other.csv}",
        "table.sensitivities={sources.nation.deaths: [other.txt]}",
        "solvency={interest: {path: other.csv}, trend: {models: [lc], ages: [70]}}",
        "solvency={interest: 0.01, trend: {models: [lc], ages: [70]}, scheduler: 'tcp://cluster.invalid:8786'}",
    ],
)
def test_the_form_cannot_name_a_new_place(first, change):
    with pytest.raises(InputError, match="which the form does not allow"):
        linked_request(Home(first.home), "small", None, [change], "an actuary", reason="To see")


def test_the_form_needs_a_reason_and_a_run_of_its_own_study(first):
    home = Home(first.home)
    with pytest.raises(InputError, match="needs its reason"):
        linked_request(home, "small", None, ["seed=2"], "an actuary", reason=" ")
    with pytest.raises(InputError, match="no finished run"):
        linked_request(home, "other", None, ["seed=2"], "an actuary", reason="To see")
    with pytest.raises(InputError, match="this deployment serves other"):
        linked_request(home, "other", "small/v1", [], "an actuary")


def test_the_form_repeats_a_run_and_one_worker_gives_the_same_record(first, study, home, monkeypatch):
    from graduant.flows import scheduled

    monkeypatch.setenv("GRADUANT_WORKERS", "1")
    monkeypatch.setattr(scheduled, "PrefectExecutor", Executor)
    monkeypatch.setattr(scheduled, "publish_artifacts", lambda *_: None)
    state = scheduled.scheduled_study.fn(str(study), str(home), run="small/v1")
    assert state.is_completed() and state.message.endswith("The results are identical.")
    then, now = Home(home).run("small/v1"), Home(home).run("latest")
    assert (now.parent, now.actor, now.steps_reused) == (then.id, "prefect", 0)
    assert (now.steps, now.sections, list(now.outputs)) == (then.steps, then.sections, list(then.outputs))


def test_a_gate_cuts_the_record_at_the_same_place_on_any_number_of_workers(run_study, study, monkeypatch):
    """The table reads its own source while the population's is being stopped."""
    study.with_name("rates.csv").write_text("age,q\n" + "".join(f"{x},{x / 200}\n" for x in range(60, 111)))
    changes = [
        "sources.published={kind: table, path: rates.csv, sex: male}",
        "table={reference: published}",
        "quality.rules.counts.few={expect: column_values_to_be_between, action: block}",
        "quality.rules.counts.few.arguments={column: deaths, max_value: 1}",
        "reasons=null",
    ]
    records = []
    for workers in ("1", "4"):
        monkeypatch.setenv("GRADUANT_WORKERS", workers)
        record = run_study(study, *changes, expect=1, options=["--direct"]).record
        records.append([record[key] for key in ("message", "steps", "sections", "inputs", "outputs")])
    assert records[0] == records[1] and "rates.csv" not in records[0][3]


def test_a_server_starts_by_prefects_command_when_its_internals_have_changed(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nif any('server_process' in part for part in sys.orig_argv):\n"
        "    sys.modules['prefect.server.api.server'] = None"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(servers, "_started", {})
    server = servers.temporary()
    try:
        server.wait()
        assert "its own command" in server.log.read_text()
        flow = httpx.post(f"{server.api_url}/flows/", json={"name": "kept"}, timeout=60)
        assert flow.raise_for_status().json()["name"] == "kept"
        children = psutil.Process(server.process.pid).children(recursive=True)
    finally:
        server.process.communicate(timeout=60)
    assert children and not any(child.is_running() for child in children)
    assert not server.log.parent.exists()


INTERRUPTED_IN_A_QUERY = """
import threading, duckdb
from graduant.flows.engine.branches import Branch, Threads
from graduant.flows.engine.process import prepare
prepare()
begun = threading.Event()
def queries():
    connection = duckdb.connect()
    while True:
        connection.execute("SELECT sum(range) FROM range(100000)")
        begun.set()
threads = Threads(2)
try:
    with threads.running():
        threads.start(Branch(queries))
        begun.wait()
        raise KeyboardInterrupt
except KeyboardInterrupt:
    raise SystemExit(130)
"""


def test_ctrl_c_ends_the_process_cleanly_while_a_step_is_inside_duckdb():
    command = [sys.executable, "-P", "-c", INTERRUPTED_IN_A_QUERY]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert (ended.returncode, ended.stderr) == (130, "")
