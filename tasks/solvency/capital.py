"""Simulate capital in blocks, measure its tail, and add the risks up."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Protocol, TypedDict

import polars as pl

from ...actuarial.arrays import Floats
from ...actuarial.errors import FitError, InputError
from ...actuarial.solvency.aggregation import Module, aggregate_modules
from ...actuarial.solvency.blocks import Simulation, gathered
from ...actuarial.solvency.idiosyncratic import LifetimeRisk
from ...actuarial.solvency.quantiles import Subject, capital_rows, settling
from ...actuarial.solvency.small_lives import SmallLives, Split, split_lives
from ...actuarial.solvency.trend import TrendRefits, TrendRisk
from ...config.closures import ClosureSettings
from ...config.solvency import Aggregation, Correlated, Horizon, Judgement, Specimen
from ..population.projection import ProjectedModel, load_projection
from ..sources.curves import interest_of
from ..step import Failure, Out, Result, Stored, fallible, step
from ..table.layers import ClosureCounts, built_closure
from .valuation import BookInputs, Pools, book_of, load_pools, module_of, share_of, stated_rows

LEADING = ("risk", "model", "sex", "age", "best_estimate", "quantile", "capital", "standard_error", "amount")
# These were added later, and so come last: the others keep their places.
TRAILING = (
    *("skewness", "excess_kurtosis", "normal_quantile", "normal_capital"),
    *("amount_standard_error", "cte_amount_standard_error"),
)


class SimulationJob(Protocol):
    """All that decides a simulation, besides how many times it is run."""

    def build(self) -> Simulation: ...


@dataclass(frozen=True)
class TrendJob:
    projections: Mapping[str, ProjectedModel]
    closure: ClosureSettings
    counts: ClosureCounts | None
    horizon: Horizon
    ages: Sequence[int]
    annuity: Specimen
    interest: float | Stored
    pools: Pools | None
    sex_correlation: float | None
    seed: int

    def build(self) -> TrendRisk:
        return TrendRisk(
            [load_projection(result) for result in self.projections.values()],
            interest=interest_of(self.interest),
            ages=self.ages,
            closures=[built_closure(self.closure, sex, self.counts) for sex in self.projections],
            horizon=self.horizon,
            annuity=self.annuity.model_dump(),
            portfolio=self.pools and load_pools(self.pools),
            sex_correlation=self.sex_correlation,
            seed=self.seed,
        )

    @property
    def refits(self) -> RefitJob | None:
        if self.horizon != "one_year":
            return None
        return RefitJob(self.projections, self.sex_correlation, self.pools is not None, self.seed)


@dataclass(frozen=True)
class RefitJob:
    """The first stage of one-year trend risk. It knows nothing of what is valued, so a what-if can reuse it."""

    projections: Mapping[str, ProjectedModel]
    sex_correlation: float | None
    of_portfolio: bool
    seed: int

    def build(self) -> TrendRefits:
        projections = [load_projection(result) for result in self.projections.values()]
        return TrendRefits(projections, self.sex_correlation, self.of_portfolio, self.seed)


class SplitLives(Result):
    """The rows of the book that are simulated, their number of lives, and the total of the others, if any."""

    rows: Out[pl.DataFrame]
    lives: Out[int]
    small: Out[dict[str, Any] | None]


@step("capital.split_lives")
def split_book(valuing: BookInputs) -> SplitLives:
    """Which lives of a large book are simulated one by one."""
    book = book_of(valuing)
    split = split_lives(book)
    return SplitLives(
        rows=pl.DataFrame({"row": split.rows if split else []}, schema={"row": pl.Int64}),
        lives=book.policies["life"].n_unique() - (split.small.lives if split else 0),
        small=asdict(split.small) if split else None,
    )


@dataclass(frozen=True)
class IdiosyncraticJob:
    valuing: BookInputs
    split: SplitLives | None
    seed: int

    def build(self) -> Simulation:
        split = None
        if self.split and (small := self.split.small.json()):
            split = Split(self.split.rows.frame()["row"].to_numpy(), SmallLives(**small))
        return LifetimeRisk(book_of(self.valuing), split, self.seed)


class SimulationFacts(TypedDict, total=False):
    """What a simulation settled for itself."""

    sex_correlation: float | None
    errors: str
    annuity: dict[str, Any] | None
    interest: float | None
    fitted_to: int
    valued_in: int | None
    down_weighted: int
    large_lives: int
    small_lives: int


class BlockAbout(TypedDict):
    subjects: Sequence[tuple[str | None, str | None, int | None, float]]
    additive: bool
    facts: SimulationFacts


class SimulatedBlock(Result):
    values: Out[pl.DataFrame]
    about: Out[BlockAbout]


def block_outputs(simulation: Simulation, values: Floats) -> SimulatedBlock:
    """A block as it is stored, wherever it was computed."""

    about: BlockAbout = {
        "subjects": simulation.subjects,
        "additive": simulation.additive,
        "facts": SimulationFacts(**simulation.facts),
    }
    return SimulatedBlock(values=pl.DataFrame(values, orient="row"), about=about)


@step("capital.simulate_block")
def simulate_block(job: SimulationJob, index: int, size: int, earlier: Stored | None) -> SimulatedBlock:
    """One block on its own. A run builds the simulation once for all its blocks, and records the same.

    `earlier` is the block's first stage, if it has one.
    """
    simulation = job.build()
    if earlier is None:
        return block_outputs(simulation, simulation.block(index, size))
    return block_outputs(simulation, simulation.block_from(index, earlier.frame().to_numpy(order="c")))


@step("capital.refit_block")
def refit_block(job: SimulationJob, index: int, size: int, earlier: Stored | None) -> SimulatedBlock:
    """The same for the first stage of one-year trend risk."""
    return simulate_block.compute(job, index, size, earlier)


def risk_name(risk: str, horizon: str | None) -> str:
    return f"{risk}_run_off" if horizon == "run_off" else risk


class MeasuredTail(Result):
    capital: Out[pl.DataFrame]
    settling: Out[pl.DataFrame]
    facts: Out[SimulationFacts]


@step("capital.measure_tail")
def measure_tail(
    blocks: Sequence[SimulatedBlock], risk: str, model: str | None, level: float, cte_level: float
) -> MeasuredTail | Failure:
    """`capital` has the rows of capital.csv; `settling` the same capital after more and more simulations."""
    about = blocks[0].about.json()
    subjects = [Subject(*subject) for subject in about["subjects"]]
    values = gathered([block.values.frame().to_numpy() for block in blocks], about["additive"])
    try:
        rows = capital_rows(subjects, values, level, cte_level)
    except FitError as error:
        return Failure(failure=str(error))
    rows = rows.with_columns(
        risk=pl.Series([risk_name(risk, subject.horizon) for subject in subjects]),
        model=pl.lit(model, pl.String),
        amount=pl.col("quantile") - pl.col("best_estimate"),
        level=level,
        cte_level=cte_level,
    )
    paths = [
        rows[place].select(LEADING[:4]).join(settling(column, subject.best_estimate, level), how="cross")
        for place, (subject, column) in enumerate(zip(subjects, values.T, strict=True))
    ]
    return MeasuredTail(
        capital=rows.select(*LEADING, pl.exclude(*LEADING, *TRAILING), *TRAILING),
        settling=pl.concat(paths),
        facts=about["facts"],
    )


def modules_of(settings: Aggregation, simulated: Sequence[str]) -> dict[str, Module]:
    """The study's modules, or one in which every risk is independent."""
    modules = settings.modules or {"total": Correlated(risks=[*simulated, *settings.judgements])}
    return {name: module_of(module) for name, module in modules.items()}


class Aggregated(Result):
    capital: Out[pl.DataFrame]
    modules: Out[pl.DataFrame]


@step("capital.aggregate_capital")
@fallible
def aggregate_capital(simulated: Mapping[str, Stored], settings: Aggregation) -> Aggregated:
    """`simulated` holds each risk's rows of capital.csv. The total's error takes theirs as independent."""
    rows = {
        risk: stored.frame()
        .filter(pl.col("age").is_null(), pl.col("horizon").fill_null(settings.horizon) == settings.horizon)
        .row(0, named=True)
        for risk, stored in simulated.items()
    }
    reserve = next(iter(rows.values()))["best_estimate"]
    amounts = {risk: max(row["amount"], 0.0) for risk, row in rows.items()}
    amounts |= {name: _judged(name, judgement, reserve) for name, judgement in settings.judgements.items()}
    modules = aggregate_modules(amounts, modules_of(settings, list(simulated)))
    shares = dict(modules.select("name", "contribution").rows())
    errors = [
        shares[risk] / amounts[risk] * rows[risk]["amount_standard_error"] for risk in rows if amounts[risk]
    ]
    error = pl.lit(math.hypot(*errors))
    total = stated_rows({"aggregate": modules["capital"][0]}, None, settings.horizon, reserve)
    bases = {risk: row["model"] or "simulation" for risk, row in rows.items()}
    bases |= dict.fromkeys(settings.judgements, "judgement")
    return Aggregated(
        capital=total.with_columns(standard_error=share_of(error, reserve), amount_standard_error=error),
        modules=modules.rename({"capital": "amount"}).with_columns(
            capital=share_of(pl.col("amount"), reserve),
            basis=pl.col("name").replace_strict(bases, default=None),
        ),
    )


def _judged(name: str, judgement: Judgement, best_estimate: float) -> float:
    if judgement.capital is None:
        return judgement.amount or 0.0
    if not best_estimate > 0:
        raise InputError(
            f"the best estimate is {best_estimate:,.0f}, so {name} cannot be a share of it. Give its `amount`."
        )
    return judgement.capital * best_estimate
