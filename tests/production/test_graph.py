import importlib
import sys
import threading
import time

import pytest

from graduant.actuarial.errors import GateError, InputError
from graduant.flows.engine.branches import Branch, Threads, note, worker_count
from graduant.flows.engine.process import one_import_at_a_time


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
