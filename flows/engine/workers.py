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
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache
from typing import Self, TypeAlias

from ...actuarial.arrays import Floats
from ...actuarial.solvency.blocks import Simulation, keep_memory

Block: TypeAlias = "tuple[int, Floats, float]"
"""A block's index, its values, and the seconds that they took."""

# Starting a process costs about a second, so less work than this is done here.
WORTH_SHARING = 3.0


def packed(simulation: Simulation) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(simulation)


@lru_cache(maxsize=1)
def _unpacked(package: bytes) -> Simulation:
    from threadpoolctl import threadpool_limits

    keep_memory()
    # A threaded BLAS would round its sums differently.
    threadpool_limits(1)
    return pickle.loads(package)


def compute_block(package: bytes, index: int, size: int) -> Block:
    """Even this process computes from the package, so that every process sees the same layout in memory."""
    simulation, start = _unpacked(package), time.perf_counter()
    return index, simulation.block(index, size), time.perf_counter() - start


_held: dict[str, bytes] = {}


def _compute_held(name: str, package: bytes | None, index: int, size: int) -> Block | None:
    """A worker keeps its package, which takes longer to send than some blocks do to compute. None asks for it."""
    if package is not None:
        _held.clear()
        _held[name] = package
    return compute_block(_held[name], index, size) if name in _held else None


class LocalCores:
    """This process, and for long work one more for each further core."""

    def __init__(self, cores: int | None = None) -> None:
        self.cores, self._pool = cores, None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
        _unpacked.cache_clear()

    def compute(self, package: bytes, sizes: Mapping[int, int]) -> Iterator[Block]:
        """The blocks of these indices and sizes, as each is finished."""
        waiting = list(sizes.items())
        while waiting:
            block = compute_block(package, *waiting.pop(0))
            yield block
            if (
                len(waiting) > 1
                and (self._pool or block[2] * len(waiting) > WORTH_SHARING)
                and self._others()
            ):
                yield from self._shared(package, waiting)
                return

    def _others(self) -> int:
        if self.cores is None:
            from dask.system import CPU_COUNT  # It respects a container's limit.

            # Windows allows a pool no more.
            self.cores = min(CPU_COUNT, 61)
        return 0 if multiprocessing.current_process().daemon else self.cores - 1

    def _shared(self, package: bytes, waiting: list[tuple[int, int]]) -> Iterator[Block]:
        others = min(self._others(), len(waiting) - 1)
        pool = self._pool = self._pool or ProcessPoolExecutor(
            self._others(), multiprocessing.get_context("spawn"), _follow_parent
        )
        left, count = deque(waiting), len(waiting)
        finished: queue.SimpleQueue[Block | Exception] = queue.SimpleQueue()

        name = uuid.uuid4().hex

        def sent(index: int, size: int) -> Block:
            given = None
            while (done := pool.submit(_compute_held, name, given, index, size).result()) is None:
                given = package
            return done

        def work(elsewhere: bool) -> None:
            while True:
                try:
                    block = left.popleft()
                except IndexError:
                    return
                try:
                    finished.put(sent(*block) if elsewhere else compute_block(package, *block))
                except Exception as error:
                    if not elsewhere:
                        finished.put(error)
                        return
                    # A worker was killed, or none can start: the block is the same when done here.
                    left.appendleft(block)
                    elsewhere = False

        for elsewhere in [False, *[True] * others]:
            # Daemons, so that Ctrl-C does not wait for a long block.
            threading.Thread(target=work, args=[elsewhere], daemon=True).start()
        try:
            for _ in range(count):
                if isinstance(block := finished.get(), Exception):
                    raise block
                yield block
        finally:
            left.clear()


def _follow_parent() -> None:
    """A worker ends quietly on Ctrl-C, and with its parent however that ends."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
