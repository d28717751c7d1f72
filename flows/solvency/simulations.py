"""Run simulations block by block. Each finished block is a step, so a run that was stopped carries on."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

from ...actuarial.errors import FitError, InputError
from ...actuarial.solvency.blocks import Simulation
from ...tasks.solvency.capital import (
    MeasuredTail,
    RefitJob,
    SimulatedBlock,
    SimulationJob,
    block_outputs,
    measure_tail,
    refit_block,
    simulate_block,
)
from ...tasks.step import Failure, Stored
from ..engine.run import Run
from ..engine.workers import LocalCores, Order, packed

if TYPE_CHECKING:
    from ..engine.cluster import Cluster


@dataclass(frozen=True, eq=False)
class SimulationPlan:
    """A simulation, the number of runs in each of its blocks, and the study key that asks for it."""

    title: str
    key: str
    risk: str
    model: str | None
    job: SimulationJob
    sizes: list[int]
    refits: RefitJob | None = None
    """Its first stage, whose blocks are stored apart."""


class _Blocks:
    """The blocks of one stage of a plan: None where one is still to be computed."""

    def __init__(
        self, run: Run, plan: SimulationPlan, job: SimulationJob, earlier: Sequence[Stored | None] = ()
    ) -> None:
        self.run = run
        refitting = job is plan.refits
        self.step = refit_block if refitting else simulate_block
        self.title = f"Refit for {plan.title}" if refitting else f"Simulate {plan.title}"
        self.job = job
        self.orders = [Order(place, *pair) for place, pair in enumerate(zip_longest(plan.sizes, earlier))]
        self.found = [
            run.lookup(self.step, self._label(order), **self._arguments(order)) for order in self.orders
        ]

    def _label(self, order: Order) -> str:
        return f"{self.title}, block {order.place + 1}"

    def _arguments(self, order: Order) -> dict[str, Any]:
        return {"job": self.job, "index": order.place, "size": order.size, "earlier": order.earlier}

    @property
    def unfinished(self) -> bool:
        return any(block is None for block in self.found)

    @property
    def results(self) -> list[SimulatedBlock]:
        return [block for block in self.found if block]

    def finish(self, simulation: Simulation, computer: LocalCores | Cluster) -> None:
        missing = [order for order in self.orders if self.found[order.place] is None]
        label = f"{self.title}, in blocks"
        self.run.progress(label, len(self.results), len(self.orders))
        for done, (place, values, seconds) in enumerate(
            computer.compute(packed(simulation), missing), len(self.results) + 1
        ):
            order = self.orders[place]
            outputs = block_outputs(simulation, values)
            self.found[place] = self.run.record(
                self.step, self._label(order), outputs, seconds, **self._arguments(order)
            )
            self.run.progress(label, done, len(self.orders))


def scheduler_of(run: Run) -> str | None:
    return run.scheduler or (run.study.solvency and run.study.solvency.scheduler)


def simulate(run: Run, plans: Sequence[SimulationPlan], level: float, cte_level: float) -> list[MeasuredTail]:
    """Each plan's `capital` and `settling`."""
    found = zip(plans, simulated_blocks(run, plans), strict=True)
    return [_measured(run, plan, blocks, level, cte_level) for plan, blocks in found]


def simulated_blocks(run: Run, plans: Sequence[SimulationPlan]) -> list[list[SimulatedBlock]]:
    """Each plan's blocks. Every simulation is set up, and so checked, before any is run."""
    first = {plan: _Blocks(run, plan, plan.refits or plan.job) for plan in plans}
    with ExitStack() as stack:
        computer = cache(lambda: stack.enter_context(_computer(run)))
        built = {plan: _built(run, plan, plan.job) for plan in plans if first[plan].unfinished}
        last = {}
        for plan, blocks in first.items():
            if plan.refits:
                if blocks.unfinished:
                    blocks.finish(_built(run, plan, plan.refits), computer())
                blocks = _Blocks(run, plan, plan.job, [block.values for block in blocks.results])
            if blocks.unfinished and plan not in built:
                built[plan] = _built(run, plan, plan.job)
            last[plan] = blocks
        for plan, blocks in last.items():
            if blocks.unfinished:
                blocks.finish(built.pop(plan), computer())
    return [blocks.results for blocks in last.values()]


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


def _built(run: Run, plan: SimulationPlan, job: SimulationJob) -> Simulation:
    try:
        return job.build()
    except InputError as error:
        raise run.refuse(plan.key, f"{plan.title}: {error}") from None
    except FitError as error:
        raise FitError(f"{plan.key}: {plan.title}: {error}") from None


def _computer(run: Run) -> LocalCores | Cluster:
    if (address := scheduler_of(run)) is None:
        return LocalCores()
    from ..engine.cluster import Cluster

    return Cluster(address)
