"""Simulations in fixed blocks, each with its own seed, so that no result depends on who computes which."""

from __future__ import annotations

import hashlib
from typing import Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import Floats


class Simulation(Protocol):
    """Arrays and settings only, so that it can be sent to another process."""

    @property
    def blocks(self) -> int: ...

    def block(self, index: int) -> Floats:
        """A row for each simulation in the block, and a column for each thing valued."""
        ...

    def gather(self, blocks: list[Floats]) -> Floats:
        """The values of all simulations, from every block in order."""
        ...


def generator(seed: int, stream: str, block: int) -> np.random.Generator:
    """The block's own generator: the study's seed, spawned by the name of the risk and then by block."""
    name = int.from_bytes(hashlib.sha256(stream.encode()).digest()[:4], "big")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(name, block)))


def block_sizes(simulations: int, size: int) -> list[int]:
    """Full blocks, and one shorter for the remainder."""
    return [min(size, simulations - start) for start in range(0, simulations, size)]


def simulate(simulation: Simulation) -> Floats:
    """Compute every block in this process. A threaded BLAS would round sums differently, so it gets one."""
    with threadpool_limits(1):
        return simulation.gather([simulation.block(index) for index in range(simulation.blocks)])
