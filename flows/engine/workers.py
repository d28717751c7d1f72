"""Compute blocks of a simulation on this machine's cores. A worker is sent arrays and settings, and nothing else."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import queue
import signal
import threading
import time
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple, Self, TypeAlias

import polars as pl

from ...actuarial.arrays import Floats
from ...actuarial.solvency.blocks import Simulation, keep_memory
from ...warehouse.store import Stored
from .branches import WORKERS, worker_count
from .process import THREAD_VARIABLES

Block: TypeAlias = "tuple[int, Floats, float]"
"""A block's index, its values, and the seconds that they took."""
Work: TypeAlias = "tuple[int, int, Floats | None]"
"""A block's index and size, and the values of its earlier stage, if it has one."""

# Starting a process costs about a second, so less work than this is shared among threads.
WORTH_A_PROCESS = 5.0


class Order(NamedTuple):
    """A block to compute. Its earlier stage is read only when its turn comes."""

    place: int
    size: int
    earlier: Stored[pl.DataFrame] | None = None

    def work(self) -> Work:
        return self.place, self.size, self.earlier and self.earlier.frame().to_numpy(order="c")


def packed(simulation: Simulation) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(simulation)


_own = threading.local()


def _unpacked(package: bytes) -> Simulation:
    """Each thread keeps a copy of the latest, so a simulation need not be safe to share."""
    if getattr(_own, "package", None) != package:
        keep_memory()
        _own.simulation = pickle.loads(package)
        _own.package = package
    return _own.simulation


def compute_block(package: bytes, index: int, size: int, earlier: Floats | None = None) -> Block:
    """Even this process computes from the package, so that every process sees the same layout in memory."""
    simulation = _unpacked(package)
    start = time.perf_counter()
    values = simulation.block(index, size) if earlier is None else simulation.block_from(index, earlier)
    return index, values, time.perf_counter() - start


def single_threaded() -> None:
    """A threaded BLAS would round its sums differently."""
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)


_held: dict[str, bytes] = {}


def _compute_held(name: str, package: bytes | None, work: Work) -> Block | None:
    """A worker keeps its package, which takes longer to send than some blocks do to compute. None asks for it."""
    if package is not None:
        single_threaded()
        _held.clear()
        _held[name] = package
    return compute_block(_held[name], *work) if name in _held else None


class LocalCores:
    """A thread for each core. In long work, all but one of them hand their blocks to another process."""

    def __init__(self, cores: int | None = None) -> None:
        self.cores = cores
        self._pool: ProcessPoolExecutor | None = None
        self._starting = threading.Lock()

    def __enter__(self) -> Self:
        if any(os.environ.get(variable, "1") != "1" for variable in THREAD_VARIABLES):
            single_threaded()
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def compute(self, package: bytes, orders: Sequence[Order]) -> Iterator[Block]:
        """These blocks, as each is finished."""
        left = deque(orders)
        finished: queue.SimpleQueue[Block | BaseException] = queue.SimpleQueue()
        name = uuid.uuid4().hex
        long = threading.Event()

        def sent(work: Work) -> Block:
            given = None
            while (done := self._processes().submit(_compute_held, name, given, work).result()) is None:
                given = package
            return done

        def take_turns(may_send: bool) -> None:
            while (order := _next(left)) is not None:
                sending = may_send and long.is_set()
                start = time.thread_time()
                try:
                    finished.put(sent(order.work()) if sending else compute_block(package, *order.work()))
                except BaseException as error:
                    if not sending:
                        finished.put(error)
                        return
                    # A worker was killed, or none can start: the block is the same when done here.
                    left.appendleft(order)
                    may_send = False
                if (time.thread_time() - start) * len(left) > WORTH_A_PROCESS:
                    long.set()

        def add_threads(places: range) -> None:
            for place in places:
                may_send = place > 0 and not multiprocessing.current_process().daemon
                # Daemons, so that Ctrl-C does not wait for a long block.
                threading.Thread(target=take_turns, args=[may_send], daemon=True).start()

        threads = min(self.cores or worker_count(), len(orders))
        add_threads(range(threads))
        try:
            for _ in orders:
                if isinstance(block := finished.get(), BaseException):
                    raise block
                if long.is_set() and threads < self._all_cores():
                    add_threads(range(threads, self._all_cores()))
                    threads = self._all_cores()
                yield block
        finally:
            left.clear()

    def _all_cores(self) -> int:
        """Threads use no more than a few of a large machine's cores, but processes use them all."""
        if self.cores or os.environ.get(WORKERS):
            return self.cores or worker_count()
        from dask.system import CPU_COUNT  # It respects a container's limit.

        # Windows allows a pool no more.
        return min(CPU_COUNT, 61)

    def _processes(self) -> ProcessPoolExecutor:
        with self._starting:
            if self._pool is None:
                spawn = multiprocessing.get_context("spawn")
                self._pool = ProcessPoolExecutor(self._all_cores() - 1, spawn, _follow_parent)
            return self._pool


def _next(left: deque[Order]) -> Order | None:
    try:
        return left.popleft()
    except IndexError:
        return None


def _follow_parent() -> None:
    """A worker ends quietly on Ctrl-C, and with its parent however that ends."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
