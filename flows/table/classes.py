"""The classes of the table, and the portfolio's cells in them."""

from __future__ import annotations

from collections.abc import Sequence

from ...actuarial.basis.classes import Classification
from ...actuarial.studies.levels import CLOCKS
from ...config.classes import named_levels
from ...tasks.step import Stored
from ...tasks.table.basis import define_classes, split_by_class, sum_by_class
from ..engine.run import Run, once
from ..sources.experience import by_policy_year, check_factors, experience_cells, is_clock
from ..sources.grouped import grouped_cells, grouped_source
from ..sources.lives import portfolio_lives
from .base import base_rates, table_block, uses_portfolio


def stated_levels(run: Run) -> dict[str, list[str]]:
    """The factors by which the table block states its settings, each with the levels that it names."""
    block = table_block(run)
    return named_levels(block.reference, block.age_rating, block.multiplier)


def class_factors(run: Run) -> dict[str, str]:
    """Those factors and the rated ones, each with a study key that goes by it."""
    block = table_block(run)
    settings = {"multiplier": block.multiplier, "age_rating": block.age_rating, "reference": block.reference}
    stated = {factor: f"table.{key}" for key, setting in settings.items() for factor in named_levels(setting)}
    return stated | dict.fromkeys(block.experience.by if block.experience else (), "table.experience.by")


def check_class_factors(run: Run) -> None:
    """Refuse a factor that cannot put a life in a class, or that the portfolio lacks."""
    experience = table_block(run).experience
    rated_by = experience.by if experience else []
    if "sex" in rated_by:
        raise run.refuse(
            "table.experience.by", "each sex is always rated on its own. Remove it from the list."
        )
    for name, key in class_factors(run).items():
        changes_with_time = is_clock(run, name) if run.study.portfolio else name in CLOCKS
        if name == "amount" or changes_with_time:
            fix = (
                "Use amount_band." if name == "amount" else "Use `fade`, `selection` or a fitted law for it."
            )
            raise run.refuse(
                key, f"a class is a level of a factor that a life keeps, which {name} is not. {fix}"
            )
        if run.study.portfolio and uses_portfolio(run):
            check_factors(run, [name], key)


def _bands(run: Run, names: Sequence[str]) -> dict[str, list[float]]:
    given = run.study.portfolio.bands if run.study.portfolio else {}
    return {name: given[name] for name in names if name in given}


@once
def table_classes(run: Run) -> Stored:
    """The table's `Classification`, as JSON."""
    base = base_rates(run).base
    experience = table_block(run).experience
    rated_by = experience.by if experience else []
    observed = None
    if rated_by:
        observed = grouped_cells(run) if grouped_source(run) else portfolio_lives(run).spells
    defined = run.inline(
        define_classes,
        "Define the table's classes",
        fit=base.fit,
        sexes=base.sexes,
        stated=stated_levels(run),
        rated_by=rated_by,
        observed=observed,
        may_borrow=bool(experience and experience.full_credibility),
        bands=_bands(run, table_block(run).factors),
    )
    return run.accepted("table", defined).classes


@once
def class_cells(run: Run, also: Sequence[str] = ()) -> Stored:
    """The portfolio's cells for `Basis.expected`: by source, sex, group, the factors `also`, duration, age and year.

    They hold deaths and exposure, and with amounts deaths_amount, exposure_amount and exposure_square.
    """
    classes = table_classes(run)
    label = "Split the exposure by the table's classes" + "".join(f", {name}" for name in also)
    bands = _bands(run, also)
    if grouped_source(run) or by_policy_year(run):
        factors = Classification.from_json(classes.json()).factors
        cells = experience_cells(run, ["source", *factors, *also], banded=False)
        result = run.step(sum_by_class, label, cells=cells, classes=classes, also=also, bands=bands)
    else:
        lives = portfolio_lives(run)
        result = run.step(
            split_by_class,
            label,
            spells=lives.spells,
            clock=lives.clock,
            classes=classes,
            also=also,
            bands=bands,
        )
    return run.accepted("table", result).cells
