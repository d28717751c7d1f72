"""The IFRS 17 risk adjustment."""

from __future__ import annotations

from ...actuarial.solvency.blocks import block_sizes
from ...config.solvency import RiskAdjustment
from ...reports.solvency.risk_adjustment import risk_adjustment_section
from ...tasks.solvency.risk_adjustment import RunOffJob, adjust_for_risk
from ...tasks.step import Stored
from ..engine.run import Run
from .simulations import SimulationPlan, simulated_blocks

KEY = "solvency.risk_adjustment"


def report_risk_adjustment(
    run: Run, settings: RiskAdjustment, job: RunOffJob, run_off: Stored | None
) -> None:
    """`run_off` is the standard formula's capital by year, if the study has it."""
    plan = SimulationPlan(
        "the joint run-off", KEY, "risk_adjustment", None, job, block_sizes(settings.simulations)
    )
    result = run.step(
        adjust_for_risk,
        "Find the risk adjustment",
        job=job,
        blocks=simulated_blocks(run, [plan])[0],
        settings=settings,
        run_off=run_off if settings.cost_of_capital else None,
    )
    adjusted = run.accepted(KEY, result)
    run.export("risk_adjustment.csv", adjusted.row)
    run.section(risk_adjustment_section, "Report on the risk adjustment", result=adjusted, settings=settings)
