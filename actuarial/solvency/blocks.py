"""Simulations in fixed blocks, each with its own seed, so that no result depends on who computes which."""

from __future__ import annotations

import hashlib
from typing import Any, ClassVar

import numpy as np
import polars as pl

from ..arrays import Floats
from ..errors import InputError
from .quantiles import Subject, capital_rows

BLOCK = 1000
LIVES_A_BLOCK = 2000


class Simulation:
    """Holds arrays and settings only, so that it can be sent to another process."""

    subjects: list[Subject]
    additive: ClassVar[bool] = False
    """Whether the blocks share out the lives, and so add up. Otherwise they share out the simulations."""

    @property
    def facts(self) -> dict[str, Any]:
        """What the simulation settled for itself, and a report should state."""
        return {}

    def block(self, index: int, size: int) -> Floats:
        """A row for each simulation, and a column for each subject. NaN marks a failed simulation."""
        raise NotImplementedError

    def block_from(self, index: int, earlier: Floats) -> Floats:
        """The same, for a simulation whose first stage is stored: `earlier` is that stage's block."""
        raise NotImplementedError

    def values(self, count: int) -> Floats:
        """All blocks for `count` simulations, in this process."""
        if count < 2:
            raise InputError("Ask for at least two simulations.")
        keep_memory()
        blocks = [self.block(index, size) for index, size in enumerate(self.sizes(count))]
        return gathered(blocks, self.additive)

    def sizes(self, count: int) -> list[int]:
        """The number of simulations in each block."""
        return block_sizes(count)

    def capital(
        self, simulations: int = 10_000, *, level: float = 0.995, cte_level: float = 0.99
    ) -> pl.DataFrame:
        """One row for each subject: its value at risk and tail expectation, with their standard errors."""

        return capital_rows(self.subjects, self.values(simulations), level, cte_level)


def keep_memory() -> None:
    """Once a large array has been freed, glibc keeps smaller ones for reuse, which saves a quarter of the time."""
    np.empty(30 << 20, dtype=np.uint8)


def generator(seed: int, stream: str, block: int) -> np.random.Generator:
    """The block's own generator: the study's seed, spawned by the name of the risk and then by block."""
    name = int.from_bytes(hashlib.sha256(stream.encode()).digest()[:4], "big")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(name, block)))


def block_sizes(count: int, size: int = BLOCK) -> list[int]:
    """Full blocks, and one shorter for the remainder."""
    return [min(size, count - start) for start in range(0, count, size)]


def life_blocks(lives: int, simulations: int) -> list[int]:
    """Each block of lives takes part in every simulation."""
    return [simulations] * len(block_sizes(lives, LIVES_A_BLOCK))


def gathered(blocks: list[Floats], additive: bool) -> Floats:
    """The values of all simulations, from every block in order."""
    return np.sum(blocks, axis=0) if additive else np.concatenate(blocks)
