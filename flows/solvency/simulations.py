"""Run simulations block by block. Each finished block is a step, so a run that was stopped carries on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...actuarial.errors import FitError, InputError
from ...actuarial.solvency.blocks import Simulation
from ...tasks.solvency.capital import (
    MeasuredTail,
    SimulatedBlock,
    SimulationJob,
    block_outputs,
    measure_tail,
    simulate_block,
)
from ...tasks.step import Failure
from ..engine.run import Run
from ..engine.workers import LocalCores, packed

if TYPE_CHECKING:
    from ..engine.cluster import Cluster


@dataclass(frozen=True)
class SimulationPlan:
    """A simulation, the number of runs in each of its blocks, and the study key that asks for it."""

    title: str
    key: str
    risk: str
    model: str | None
    job: SimulationJob
    sizes: list[int]

    def label(self, index: int) -> str:
        return f"Simulate {self.title}, block {index + 1}"


def scheduler_of(run: Run) -> str | None:
    return run.scheduler or (run.study.solvency and run.study.solvency.scheduler)


def simulate(run: Run, plans: Sequence[SimulationPlan], level: float, cte_level: float) -> list[MeasuredTail]:
    """Each plan's `capital` and `settling`."""
    found = zip(plans, simulated_blocks(run, plans), strict=True)
    return [_measured(run, plan, blocks, level, cte_level) for plan, blocks in found]


def simulated_blocks(run: Run, plans: Sequence[SimulationPlan]) -> list[list[SimulatedBlock]]:
    """Each plan's blocks. Every simulation is set up, and so checked, before any is run."""
    found = [
        {
            index: run.lookup(simulate_block, plan.label(index), job=plan.job, index=index, size=size)
            for index, size in enumerate(plan.sizes)
        }
        for plan in plans
    ]
    unfinished = [
        (plan, blocks, _built(run, plan))
        for plan, blocks in zip(plans, found, strict=True)
        if None in blocks.values()
    ]
    if unfinished:
        with _computer(run) as computer:
            for plan, blocks, simulation in unfinished:
                _finish(run, plan, blocks, simulation, computer)
    return [[block for block in blocks.values() if block] for blocks in found]


def _measured(
    run: Run, plan: SimulationPlan, blocks: list[SimulatedBlock], level: float, cte_level: float
) -> MeasuredTail:
    result = run.step(
        measure_tail,
        f"Measure {plan.title}",
        blocks=blocks,
        risk=plan.risk,
        model=plan.model,
        level=level,
        cte_level=cte_level,
    )
    if isinstance(result, Failure):
        raise FitError(f"{plan.key}: {plan.title}: {result.failure.json()}")
    return result


def _built(run: Run, plan: SimulationPlan) -> Simulation:
    try:
        return plan.job.build()
    except InputError as error:
        raise run.refuse(plan.key, f"{plan.title}: {error}") from None
    except FitError as error:
        raise FitError(f"{plan.key}: {plan.title}: {error}") from None


def _computer(run: Run) -> LocalCores | Cluster:
    if (address := scheduler_of(run)) is None:
        return LocalCores()
    from ..engine.cluster import Cluster

    return Cluster(address)


def _finish(
    run: Run,
    plan: SimulationPlan,
    blocks: dict[int, SimulatedBlock | None],
    simulation: Simulation,
    computer: LocalCores | Cluster,
) -> None:
    missing = {index: plan.sizes[index] for index, block in blocks.items() if block is None}
    label, kept = f"Simulate {plan.title}, in blocks", len(blocks) - len(missing)
    run.progress(label, kept, len(blocks))
    for done, (index, values, seconds) in enumerate(computer.compute(packed(simulation), missing), kept + 1):
        outputs = block_outputs(simulation, values)
        blocks[index] = run.record(
            simulate_block,
            plan.label(index),
            outputs,
            seconds,
            job=plan.job,
            index=index,
            size=missing[index],
        )
        run.progress(label, done, len(blocks))
