"""The simulation of the error in whichever layer of the table was estimated from the portfolio."""

from __future__ import annotations

from ...tasks.solvency.mis_estimation import LevelJob, MisEstimationJob, RatingJob
from ...tasks.solvency.valuation import Pools
from ..engine.run import Run
from ..portfolio.stage import portfolio_rates
from ..table.base import base_rates, closure_counts, table_base, table_block
from ..table.classes import table_classes
from ..table.finish import table_ratings
from ..table.reserve import valuation_inputs


def estimated_name(run: Run) -> str:
    """What capital.csv calls the estimate: the portfolio's model, or the rating."""
    base = table_base(run)
    return portfolio_rates(run, base.name).name if base.kind == "portfolio" else "experience rating"


def level_job(run: Run, pools: Pools) -> LevelJob:
    """For a table that rests on the portfolio's fit, or is rated by its experience."""
    table = table_block(run)
    if table.experience and (ratings := table_ratings(run)):
        return RatingJob(pools, table_classes(run), ratings, table.experience, run.study.seed)
    fit = base_rates(run).base.fit
    assert fit
    return MisEstimationJob(
        valuation_inputs(run),
        pools,
        fit,
        table.age_rating,
        table.closure,
        closure_counts(run),
        projected=table.projection is not None,
        base_year=table.projection and table.projection.base_year,
        seed=run.study.seed,
    )
