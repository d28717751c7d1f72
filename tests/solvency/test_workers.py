"""Blocks in other processes."""

import multiprocessing
import socket

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.errors import InputError
from graduant.actuarial.solvency.idiosyncratic import IdiosyncraticRisk
from graduant.actuarial.solvency.valuation import Book
from graduant.flows.engine import cluster as clusters
from graduant.flows.engine import workers


def test_other_processes_give_the_same_bits_and_a_lost_one_costs_nothing(tables, monkeypatch):
    policies = pl.DataFrame({"sex": "male", "age": np.linspace(100, 105, 8000), "amount": 1.0})
    risk = IdiosyncraticRisk(Book(policies, tables, time=2024.5, interest=0.02))
    orders = [workers.Order(place, 50) for place in range(4)] * 3
    expected = [risk.block(place, 50) for place in range(4)]
    monkeypatch.setattr(workers, "WORTH_A_PROCESS", 0)
    others = set(multiprocessing.active_children())
    with workers.LocalCores(2) as cores:
        shared = list(cores.compute(workers.packed(risk), orders))
        (worker,) = set(multiprocessing.active_children()) - others
        worker.kill()
        alone = list(cores.compute(workers.packed(risk), orders))
    assert len(shared) == len(alone) == len(orders)
    assert all(np.array_equal(values, expected[place]) for place, values, _ in shared + alone)


def test_a_silent_scheduler_and_a_worker_with_other_code_are_refused(monkeypatch):
    monkeypatch.setattr(clusters, "CONNECT_SECONDS", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(InputError, match="No Dask scheduler answers"), clusters.Cluster(address):
            pass
    with pytest.raises(InputError, match="another version"):
        clusters.compute_blocks(b"", [], "other code")
