"""Simulate the run-off with every risk at once, and read the IFRS 17 risk adjustment from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Literal, TypedDict

import numpy as np
import polars as pl
from scipy.special import ndtri

from ...actuarial.solvency.quantiles import require_enough_successes
from ...actuarial.solvency.risk_adjustment import RunOffRisk, adjustment_at, excess_at, level_of
from ...actuarial.solvency.standard_formula import anniversary_factors
from ...config.solvency import RiskAdjustment
from ..step import Out, Result, Stored, fallible, step
from .capital import SimulatedBlock, TrendJob
from .mis_estimation import LevelJob
from .valuation import BookInputs, Pools, book_of, load_pools

SHOWN_LEVELS = (0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.925, 0.95, 0.975, 0.99, 0.995)


@dataclass(frozen=True)
class RunOffJob:
    valuing: BookInputs
    pools: Pools
    trend: TrendJob | None
    level: LevelJob | None
    seed: int

    @property
    def risks(self) -> dict[str, TrendJob | LevelJob]:
        """Those that move the hazards."""
        return {name: job for name, job in (("trend", self.trend), ("level", self.level)) if job}

    def build(self) -> RunOffRisk:
        risks = {name: job.build() for name, job in self.risks.items()}
        return RunOffRisk(book_of(self.valuing), risks, pooled=load_pools(self.pools), seed=self.seed)


class AdjustmentSummary(TypedDict):
    """The row of risk_adjustment.csv; and the `assumptions` of the book, whose risk is not simulated."""

    method: Literal["quantile", "cost_of_capital"]
    amount: float
    level: float
    amount_standard_error: float | None
    level_standard_error: float | None
    best_estimate: float
    mean: float
    standard_deviation: float
    simulations: int
    failed: int
    assumptions: list[str]


class Adjusted(Result):
    summary: Out[AdjustmentSummary]
    row: Out[pl.DataFrame]
    parts: Out[pl.DataFrame]
    by_level: Out[pl.DataFrame]


@step("risk_adjustment.adjust_for_risk")
@fallible
def adjust_for_risk(
    job: RunOffJob, blocks: Sequence[SimulatedBlock], settings: RiskAdjustment, run_off: Stored | None
) -> Adjusted:
    """`run_off` is the standard formula's life capital by year, for an adjustment by cost of capital."""
    every = np.concatenate([block.values.frame().to_numpy() for block in blocks])
    kept = every[~np.isnan(every).any(axis=1)]
    require_enough_successes(len(every) - len(kept), len(every))
    total = kept[:, 0]
    book = book_of(job.valuing)
    if settings.level is not None:
        found = adjustment_at(total, settings.level)
    else:
        assert run_off and settings.cost_of_capital
        capital = run_off.frame()["life"].to_numpy() @ anniversary_factors(book)[1:]
        found = level_of(total, settings.cost_of_capital * float(capital))

    assumed = {
        "lapse rates": any(any(points.terms.lapse) for points in book.points),
        "expenses": book.present_values["expenses"].any(),
    }
    spread = float(total.std(ddof=1))
    summary = AdjustmentSummary(
        method="cost_of_capital" if settings.level is None else "quantile",
        **asdict(found),
        best_estimate=book.best_estimate,
        mean=float(total.mean()),
        standard_deviation=spread,
        simulations=len(every),
        failed=len(every) - len(kept),
        assumptions=[name for name, present in assumed.items() if present],
    )
    risks = [*job.risks, "idiosyncratic"]
    row = pl.DataFrame([summary]).drop("assumptions").with_columns(risks=pl.lit(" ".join(risks)))
    columns = [*kept[:, 1:].T, total]
    level = min(found.level, 1 - 1 / len(total))
    parts = {
        "risk": [*risks, "together"],
        "amount": [excess_at(column, level) for column in columns],
        "standard_deviation": [float(column.std(ddof=1)) for column in columns],
    }
    by_level = {
        "level": SHOWN_LEVELS,
        "amount": [excess_at(total, level) for level in SHOWN_LEVELS],
        "normal_amount": spread * ndtri(SHOWN_LEVELS),
    }
    return Adjusted(
        summary=summary,
        row=row.cast({"amount_standard_error": pl.Float64, "level_standard_error": pl.Float64}),
        parts=pl.DataFrame(parts),
        by_level=pl.DataFrame(by_level),
    )
