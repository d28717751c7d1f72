"""Show actual against expected on the table that the portfolio rates."""

from __future__ import annotations

from dataclasses import replace

from ...config.expected import Credibility
from ...config.portfolio import Portfolio
from ...reports.table.experience import unrated_section
from ...tasks.table.experience import measure_unrated
from ..engine.run import Run
from ..portfolio.experience import breakdown, factors_in
from ..sources.experience import is_clock
from .base import table_block
from .classes import class_cells
from .finish import unrated_basis


def report_unrated(run: Run) -> None:
    experience = table_block(run).experience
    basis = unrated_basis(run)
    if experience is None or basis is None:
        return
    portfolio = run.block(Portfolio)
    shown = breakdown(run, table_block(run).factors)
    # The rating's cells know neither the age at entry nor a life's own amount.
    unknown = {"entry_age", "amount"}
    by = [each for each in shown.by if not unknown & set(factors_in([each]))]
    also = [name for name in factors_in(by) if name not in ("sex", "source") and not is_clock(run, name)]
    credibility = (
        Credibility.of_deaths(experience.full_credibility) if experience.full_credibility else Credibility()
    )
    measured = run.step(
        measure_unrated,
        "Measure actual against expected on the table",
        basis=basis,
        cells=class_cells(run, also) if also else class_cells(run),
        breakdown=replace(shown, by=by),
        credibility=credibility,
    )
    ratios = run.accepted("table.experience", measured).ratios
    run.export("table_actual_expected.csv", ratios)
    if not portfolio.references:
        run.export("actual_expected.csv", ratios)
    run.section(
        unrated_section, "Report on the table against the deaths", ratios=ratios, credibility=credibility
    )
