"""The best estimate of the study's policies, on the finished table or on a changed copy of it."""

from __future__ import annotations

from collections.abc import Sequence

from ...config.solvency import Solvency, Valuation
from ...config.valuation.benefits import Benefit, LapseTable
from ...tasks.portfolio.experience import Products
from ...tasks.solvency.terms import lapse_schedule
from ...tasks.solvency.valuation import BookInputs, revalue_book, total_book
from ...tasks.sources.curves import experienced_lapse_rates, gather_schedules, read_lapse_rates
from ...tasks.sources.lives_exposure import InForce
from ...tasks.step import Stored
from ...tasks.table.basis import StoredBasis
from ..engine.run import Run, once
from ..portfolio.experience import policy_year_rates
from ..sources.curves import price_indices, solvency_interest
from ..sources.lives import lives_in_force
from ..sources.lives_checks import sources_of
from .finish import published_basis


def valuation_time(run: Run) -> float:
    """The end of the valuation date, as a decimal year."""
    return valued_lives(run).summary.json()["time"]


def best_estimate(run: Run, basis: StoredBasis, label: str) -> float:
    """The best estimate of the study's policies on a changed copy of the table."""
    return best_estimates(run, [basis], label)[0]


def best_estimates(run: Run, bases: Sequence[StoredBasis], label: str) -> list[float]:
    """The same for several, such as the scenarios'. They keep the table's classes and final ages."""
    result = run.step(
        revalue_book, f"Value the portfolio under {label}", valuing=valuation_inputs(run), bases=bases
    )
    return run.accepted("solvency.valuation", result).best_estimates.json()


def table_reserve(run: Run) -> float | None:
    """The best estimate of the study's policies on the second-order table; None without any."""
    if run.study.solvency is None or run.study.solvency.valuation is None:
        return None
    result = run.step(total_book, "Value the portfolio under the table as set", valuing=valuation_inputs(run))
    return run.accepted("solvency.valuation", result).best_estimate.json()


def valued_lives(run: Run) -> InForce:
    settings = run.block(Solvency).valuation
    assert settings
    return lives_in_force(run, valued_sources(run, settings), settings.date, "solvency.valuation")


@once
def valuation_inputs(run: Run) -> BookInputs:
    settings = run.block(Solvency).valuation
    assert settings
    return BookInputs(
        valued_lives(run),
        published_basis(run),
        settings,
        solvency_interest(run),
        valuation_schedules(run),
        amount_multipliers(run),
    )


def amount_multipliers(run: Run) -> dict[str, float]:
    """Those of the valued sources, where they are not 1."""
    settings = run.block(Solvency).valuation
    assert settings
    sources = sources_of(run, valued_sources(run, settings), "solvency.valuation.source")
    return {name: each.amount_multiplier for name, each in sources.items() if each.amount_multiplier != 1}


@once
def valuation_schedules(run: Run) -> Stored | None:
    """Each year's indexed increases and each policy year's lapse rates; None if every rate is flat."""
    settings = run.block(Solvency).valuation
    assert settings
    rises = {rise.title: rise for each in settings.benefits.values() for rise in each.indexed.values()}
    lapses = {
        lapse_schedule(key): rates
        for key, benefit in settings.benefits.items()
        if (rates := _lapse_rates(run, key, benefit))
    }
    if not rises and not lapses:
        return None
    return run.inline(
        gather_schedules, "Gather the yearly rates", rises=rises, inflation=price_indices(run), lapses=lapses
    ).rates


def _lapse_rates(run: Run, place: str, benefit: Benefit) -> list[float] | Stored[list[float]] | None:
    """By policy year, for the benefit at this place in the valuation; None for a flat rate."""
    key = f"solvency.valuation.{place}.lapse"
    given = benefit.lapse
    if isinstance(given, LapseTable):
        return run.step(
            read_lapse_rates, "Read the lapse rates", file=run.file(given.path), settings=given
        ).rates
    if isinstance(given, str):
        experience = policy_year_rates(run, key, _lapsing_products(run))
        found = run.inline(
            experienced_lapse_rates, "Take the portfolio's lapse rates", policy_years=experience
        )
        return run.accepted(key, found).rates
    return given if isinstance(given, list) else None


def _lapsing_products(run: Run) -> Products | None:
    """Those that take the portfolio's rates, if others do not. Annuities would dilute the rates of cover."""
    settings = run.block(Solvency).valuation
    assert settings
    if all(benefit.lapse == "portfolio" for benefit in settings.benefits.values()):
        return None
    return Products(
        named={code: benefit.lapse == "portfolio" for code, benefit in settings.products.items()},
        others=settings.benefit is not None and settings.benefit.lapse == "portfolio",
    )


def valued_sources(run: Run, valuation: Valuation) -> list[str]:
    given = valuation.source or (run.study.portfolio and run.study.portfolio.source)
    if not given:
        raise run.refuse(
            "solvency.valuation", "say whose policies to value: add `source`, naming a lives source."
        )
    return [given] if isinstance(given, str) else given
