"""The best estimate of the study's policies, on the finished table or on a changed copy of it."""

from __future__ import annotations

from dataclasses import replace

from ...config.solvency import Solvency, Valuation
from ...tasks.solvency.valuation import (
    BookInputs,
    total_book,
)
from ...tasks.sources.lives_exposure import InForce
from ...tasks.step import Stored
from ..engine.run import Run, once
from ..portfolio.stage import portfolio_basis
from ..sources.curves import solvency_interest
from ..sources.lives import lives_in_force
from .base import table_base
from .finish import finished_select, finished_table, table_versions


def valuation_table(run: Run) -> Stored | None:
    """The table that the portfolio is valued on; None if the study values none."""
    return finished_table(run) if run.study.solvency and run.study.solvency.valuation else None


def valuation_time(run: Run) -> float:
    """The end of the valuation date, as a decimal year."""
    return valued_lives(run).summary.json()["time"]


def best_estimate(run: Run, table: Stored, basis: str) -> float | None:
    """The portfolio's best estimate on a changed copy of `valuation_table`; None if the study values none.

    Select rates keep their ratio to the ultimate ones.
    """
    if (own := valuation_table(run)) is None:
        return None
    valuing = replace(valuation_inputs(run), changed=None if table.sha256 == own.sha256 else table)
    result = run.step(total_book, f"Value the portfolio under {basis}", valuing=valuing)
    return run.accepted("solvency.valuation", result).best_estimate.json()


def table_reserve(run: Run) -> float | None:
    """The best estimate of the study's policies on the second-order table; None without any."""
    if run.study.solvency is None or run.study.solvency.valuation is None:
        return None
    return best_estimate(run, table_versions(run)["second_order"].table, "the table as set")


def valued_lives(run: Run) -> InForce:
    settings = run.block(Solvency).valuation
    assert settings
    return lives_in_force(run, valued_sources(run, settings), settings.date, "solvency.valuation")


def base_fit(run: Run) -> tuple[str, Stored] | None:
    """The name and the fit of the portfolio's model, if the table rests on one."""
    if (base := table_base(run)).kind != "portfolio":
        return None

    basis = portfolio_basis(run, base.name)
    return basis.name, basis.fit


@once
def valuation_inputs(run: Run) -> BookInputs:
    settings, fit = run.block(Solvency).valuation, base_fit(run)
    assert settings
    return BookInputs(
        valued_lives(run),
        finished_table(run),
        finished_select(run),
        fit and fit[1],
        settings,
        solvency_interest(run),
    )


def valued_sources(run: Run, valuation: Valuation) -> list[str]:
    given = valuation.source or (run.study.portfolio and run.study.portfolio.source)
    if not given:
        raise run.refuse(
            "solvency.valuation", "say whose policies to value: add `source`, naming a lives source."
        )
    return [given] if isinstance(given, str) else given
