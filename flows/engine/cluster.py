"""Compute blocks of a simulation on a Dask cluster: as Prefect tasks inside a flow, and as plain ones outside."""

from __future__ import annotations

import logging
import os
import queue
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack
from typing import Any, Self

from ...actuarial.errors import InputError
from ...warehouse.steps import code_hash
from .workers import Block, Order, Work, compute_block, single_threaded

CONNECT_SECONDS = 10
# How long a cluster may be without any worker, at the start or after losing them all.
WORKER_SECONDS = 120.0
# A task costs about 0.15 s, so quick blocks travel together.
TASK_SECONDS = 2.0


def compute_blocks(package: bytes, works: list[Work], code: str) -> list[Block]:
    """On a worker. One that joined late with other code is caught here."""
    if code_hash() != code:
        raise InputError(
            "A Dask worker has another version of Graduant, of Python or of a library than this run, so its "
            "results could differ. Install the same environment on every worker."
        )
    single_threaded()
    return [compute_block(package, *work) for work in works]


def _reaches(api_url: str) -> bool:
    """On a worker, which records its tasks with the Prefect server."""
    from prefect import get_client
    from prefect.settings import PREFECT_API_URL, temporary_settings

    with temporary_settings({PREFECT_API_URL: api_url}), get_client(sync_client=True) as client:
        return client.api_healthcheck() is None


def _in_flow() -> bool:
    context = sys.modules.get("prefect.context")
    return context is not None and context.FlowRunContext.get() is not None


def _simulate() -> None:
    """Stands in for the study's flow in what Prefect sends to a worker. The real one holds the warehouse."""


class Cluster:
    """A scheduler that is already running. The blocks of a lost worker are computed again by another."""

    client: Any

    def __init__(self, address: str) -> None:
        self.address = address
        self.in_flow = _in_flow()
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        from distributed import Client

        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        options: dict[str, Any] = {"timeout": CONNECT_SECONDS, "set_as_default": False}
        with ExitStack() as stack:
            try:
                if self.in_flow:
                    from prefect_dask.task_runners import DaskTaskRunner

                    self.runner = stack.enter_context(
                        DaskTaskRunner(address=self.address, client_kwargs=options)
                    )
                    self.client = self.runner.client
                else:
                    self.client = stack.enter_context(Client(self.address, **options))
            except (OSError, ValueError, TypeError, RuntimeError):
                raise InputError(
                    f"No Dask scheduler answers at {self.address}. Start one with `dask scheduler`, correct the "
                    "address, or leave it out to use this machine's cores."
                ) from None
            self._check_workers()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _check_workers(self) -> None:
        try:
            self.client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise self._without_workers() from None
        try:
            self.client.run(compute_blocks, b"", [], code_hash())
        except (ImportError, AttributeError):
            raise InputError(
                f"Graduant is not installed on the workers of {self.address}. Install this version there."
            ) from None
        if self.in_flow and not all(self.client.run(_reaches, os.environ["PREFECT_API_URL"]).values()):
            raise InputError(
                f"The workers of {self.address} cannot reach the Prefect server. Set PREFECT_API_URL to one that "
                "they can reach, such as that of `graduant serve --host`, or run with --direct."
            )

    def _without_workers(self) -> InputError:
        return InputError(
            f"The Dask scheduler at {self.address} has had no worker for {WORKER_SECONDS:g} seconds. Start some with "
            "`dask worker`, and run again: finished blocks are kept."
        )

    def _submit(self, package: bytes, orders: list[Order]) -> Any:
        arguments = {"package": package, "works": [order.work() for order in orders], "code": code_hash()}
        if not self.in_flow:
            return self.client.submit(compute_blocks, pure=False, **arguments)
        from prefect import Flow, Task
        from prefect.cache_policies import NO_CACHE
        from prefect.context import FlowRunContext

        task = Task(
            compute_blocks, name="capital.simulate_block", cache_policy=NO_CACHE, persist_result=False
        )
        context = FlowRunContext.get()
        assert context and context.flow
        with context.model_copy(update={"flow": Flow(_simulate, name=context.flow.name), "parameters": {}}):
            return self.runner.submit(task, arguments).wrapped_future

    def compute(self, package: bytes, orders: Sequence[Order]) -> Iterator[Block]:
        """These blocks, as each is finished."""
        from distributed import KilledWorker
        from distributed.client import ClosedClientError

        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        waiting = list(orders)
        running = set()
        together = 1
        last_worker = time.monotonic()
        try:
            while waiting or running:
                if threads := sum(self.client.nthreads().values()):
                    last_worker = time.monotonic()
                elif time.monotonic() - last_worker > WORKER_SECONDS:
                    raise self._without_workers()
                while waiting and len(running) < 2 * threads:
                    count = max(min(together, len(waiting) // (2 * threads)), 1)
                    running.add(future := self._submit(package, waiting[:count]))
                    future.add_done_callback(finished.put)
                    del waiting[:count]
                try:
                    running.remove(future := finished.get(timeout=2))
                except queue.Empty:
                    continue
                blocks = future.result().result() if self.in_flow else future.result()
                together = int(TASK_SECONDS / max(blocks[0][2], 1e-3))
                yield from blocks
        except (KilledWorker, CancelledError, OSError, ClosedClientError) as error:
            raise InputError(
                f"The Dask cluster at {self.address} failed ({type(error).__name__}). Check the scheduler and the "
                "workers' memory, and run again: finished blocks are kept."
            ) from None
