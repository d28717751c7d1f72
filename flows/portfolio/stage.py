"""The portfolio block: from checked lives to a chosen fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

from ...actuarial.errors import FitError
from ...config.loading import suggest
from ...config.portfolio import Portfolio, PortfolioLaw
from ...reports.portfolio.diagnostics import curves_section
from ...reports.portfolio.fit import chosen_section, comparison_section, cox_section
from ...tasks.portfolio import diagnostics as checks
from ...tasks.portfolio import fit as fitting
from ...tasks.portfolio.comparison import compare_fits
from ...tasks.portfolio.diagnostics import CoxCheck
from ...tasks.portfolio.fit import PortfolioFit, RankedCandidates, TabulatedFit
from ...tasks.step import Failure, Refusal, Result, Stored, among
from ..engine.run import Run, once
from ..sources.experience import is_clock
from ..sources.grouped import check_grouped, grouped_cells, grouped_source
from ..sources.lives import lives_preflight, portfolio_lives
from ..sources.lives_checks import check_cells_by, sources_of
from .experience import experience_preflight, experience_quality, experience_study
from .grouped import grouped_fits, report_graduations
from .offset import fit_offset

R = TypeVar("R", bound=Result)
Range = tuple[int, int]


@dataclass(frozen=True)
class FittedRates:
    """A fit as tables, not yet closed.

    `rates`: sex, group, age, year (null without a trend), mu, q. The group null is the whole portfolio.
    `select`: the same and duration. `fit`: JSON for `tasks.portfolio.fit.load_portfolio_fit`.
    """

    name: str
    rates: Stored
    select: Stored
    fit: Stored


def portfolio_preflight(run: Run) -> None:
    """Refuse what the sources cannot serve, before any file is read."""
    block = _block(run)
    _named(run)
    if grouped := grouped_source(run):
        check_grouped(run, grouped)
    else:
        lives_preflight(run)
        _check_models(run, block)
    experience_preflight(run)
    _check_decrement(run, block)


def _check_decrement(run: Run, block: Portfolio) -> None:
    """Rates of lapse must never be taken for rates of death."""
    study = run.study
    table = run.study.table
    if not block.decrement:
        return
    elsewhere = table and (table.reference or (table.model and table.model not in block.models))
    users = {
        "table.experience": table and table.experience,
        "table": (table or study.solvency) and block.models and not elsewhere,
        "causes": study.causes and study.causes.source in block.sources,
        "states": study.states and study.states.source in block.sources,
    }
    for key, uses_deaths in users.items():
        if uses_deaths:
            raise run.refuse(
                "portfolio.decrement",
                f"{key} needs the portfolio's deaths, but it counts {' and '.join(block.decrement)} instead. "
                "Study that decrement in a study of its own.",
            )


def _check_late_reporting(run: Run, block: Portfolio, key: str) -> None:
    if block.late_reporting:
        raise run.refuse(key, "portfolio.late_reporting allows for late reports already. Remove one of them.")
    for name, source in sources_of(run, block.sources, "portfolio.source").items():
        if not source.has_extract_date:
            raise run.refuse(key, f"this needs an extract_date, which the source {name} lacks. Add it.")


def _check_models(run: Run, block: Portfolio) -> None:
    sources = sources_of(run, block.sources, "portfolio.source").values()
    undated = any(source.by_ages for source in sources)
    formulas = {"portfolio.cox": block.cox or None}
    for name, model in block.models.items():
        key = f"portfolio.models.{name}"
        if isinstance(model, PortfolioLaw):
            formulas |= {f"{key}.level": model.level, f"{key}.slope": model.slope}
            dated = next((each for each in ("trend", "season", "time_spline") if getattr(model, each)), None)
            if model.late_reporting:
                _check_late_reporting(run, block, f"{key}.late_reporting")
        else:
            dated = None if model.calendar_or("pooled") == "pooled" else "calendar"
        if dated and undated:
            raise run.refuse(
                f"{key}.{dated}",
                "records given by ages have no calendar time. Map their dates, or remove this.",
            )
    always = {"sex", "source"} | ({"amount"} if any(source.columns.amount for source in sources) else set())
    for key, formula in formulas.items():
        if formula:
            read = run.inline(fitting.formula_needs, f"Read the formula {formula}", formula=formula)
            names = run.accepted(key, read).columns.json()
            if "policy_year" in names and is_clock(run, "policy_year"):
                raise run.refuse(
                    key, "the policy year changes within a spell. Give a law `selection` instead."
                )
            check_cells_by(run, block, [name for name in names if name not in always], key)


def portfolio_quality(run: Run) -> None:
    """Read and gate the records, and the reference table."""
    portfolio_preflight(run)
    if grouped_source(run):
        grouped_cells(run)
    else:
        portfolio_lives(run)
    experience_quality(run)


def portfolio_stage(run: Run) -> None:
    block = _block(run)
    if grouped_source(run):
        grouped_cells(run)
        experience_study(run)
        chosen = report_graduations(run, _ranked(run)) if block.models else None
    else:
        if block.models:
            # The table waits for these, and for nothing else here.
            run.start(_fits, run)
        experience = run.start(experience_study, run)
        curves = _curves(run)
        experience.result()
        chosen = _models(run, curves) if block.models else None
        _cox(run, chosen)
    # A fit that cannot be tabulated has said so in the report, and nothing here rests on it.
    if chosen and run.study.table is None and isinstance(_tabulated(run, chosen), TabulatedFit):
        fitted = portfolio_rates(run)
        run.export("table.csv", fitted.rates)
        if getattr(block.models[chosen], "selection", None):
            run.export("table_select.csv", fitted.select)


def _curves(run: Run) -> Stored:
    settings = _block(run).curves
    estimated = run.step(
        checks.estimate_curves,
        "Estimate survival curves",
        spells=portfolio_lives(run).spells,
        by=_spell_factors(run),
        settings=settings,
    )
    curves = run.accepted("portfolio", estimated).curves
    run.export("survival_curves.csv", curves)
    run.section(curves_section, "Report on the survival curves", curves=curves, bandwidth=settings.bandwidth)
    return curves


def _spell_factors(run: Run) -> list[str]:
    """Those of `by` that a whole spell has one level of. Pairs and bands are for actual against expected."""
    block = _block(run)
    single = [name for name in block.by if isinstance(name, str)]
    return [name for name in single if name not in block.bands and not is_clock(run, name)]


@once
def portfolio_rates(
    run: Run,
    model: str | None = None,
    *,
    ages: Range | None = None,
    years: Range | None = None,
    key: str = "portfolio.model",
) -> FittedRates:
    """A candidate's tables, by default the chosen one's, on the ages and years observed unless others are given.

    A law is extrapolated; a graduation gives what it has. `key` is the study key that names the model.
    """
    block = _block(run)
    if not block.models:
        raise run.refuse("portfolio", "there is no model to take rates from. Add one under models.")
    if model is not None and model not in block.models:
        raise run.refuse(key, f"the portfolio has no model {model!r}. {suggest(model, block.models)}")
    name: str = model or _ranked(run).choice.json()["name"]
    fit = _stands(_fits(run)[name], name).fit
    tables = _stands(run.unrefused(f"portfolio.models.{name}", _tabulated(run, name, ages, years)), name)
    if name == _ranked(run).choice.json()["name"]:
        run.export("risk_groups.csv", tables.groups)
    return FittedRates(name, tables.rates, tables.select, fit)


def _block(run: Run) -> Portfolio:
    if run.study.portfolio is None:
        raise run.refuse("portfolio", "this needs a portfolio block that names a lives source. Add one.")
    return run.study.portfolio


def _stands(result: R | Failure, name: str) -> R:
    if isinstance(result, Failure):
        raise FitError(f"The portfolio's model {name} cannot be used. {result.failure.json()}")
    return result


@once
def _fits(run: Run) -> dict[str, PortfolioFit | Failure]:
    if grouped_source(run):
        return grouped_fits(run)
    models = _block(run).models
    lives = portfolio_lives(run)
    laws: dict[str, dict[str, Any]] = {}
    graduations: dict[str, dict[str, Any]] = {}
    for name, model in models.items():
        arguments = {"spells": lives.spells, "settings": model, "offset": fit_offset(run, model)}
        if isinstance(model, PortfolioLaw):
            laws[name] = arguments
        else:
            graduations[name] = arguments | {"cells": lives.cells}
    fits = run.map(fitting.fit_lifetimes, laws, label="Fit {}".format)
    fits |= run.map(fitting.graduate_counts, graduations, label="Graduate {}".format)
    return {name: run.unrefused(f"portfolio.models.{name}", fits[name]) for name in models}


def _tabulated(
    run: Run, name: str, ages: Range | None = None, years: Range | None = None
) -> TabulatedFit | Failure | Refusal:
    return run.inline(
        fitting.tabulate_fit,
        f"Tabulate {name}",
        fit=_stands(_fits(run)[name], name).fit,
        ages=ages,
        years=years,
    )


def _named(run: Run) -> tuple[str, str] | None:
    """The candidate that the study names, and the key. The table's counts, as the record must say what was used."""
    block = _block(run)
    table = run.study.table
    names = {"table.model": table and table.model, "portfolio.model": block.model}
    given = [(name, key) for key, name in names.items() if name and name in block.models]
    if len({name for name, _ in given}) > 1:
        raise run.refuse(
            "portfolio.model", f"table.model names another candidate, {given[0][0]}. Remove one of them."
        )
    return given[0] if given else None


@once
def _ranked(run: Run) -> RankedCandidates:
    block, named = _block(run), _named(run)
    return run.inline(
        fitting.rank_candidates,
        "Rank the candidates",
        fits=_fits(run),
        criterion=block.criterion,
        named=named,
    )


def _models(run: Run, curves: Stored) -> str | None:
    """Judge, compare and report the candidates. The answer is the chosen one, if its fit stands."""
    block = _block(run)
    fits = _fits(run)
    ranked = _ranked(run)
    shared = {
        "spells": portfolio_lives(run).spells,
        "by": _spell_factors(run),
        "financial": block.financial_test,
        "seed": run.study.seed,
    }
    calls = {name: shared | {"fit": fit.fit} for name, fit in among(fits, PortfolioFit).items()}
    judged = {
        name: _stands(run.unrefused(f"portfolio.models.{name}", result), name)
        for name, result in run.map(checks.judge_fit, calls, label="Test the fit of {}".format).items()
    }
    kinds = {name: fitting.law_of(model) for name, model in block.models.items()}
    compared = run.inline(
        compare_fits,
        "Compare the candidates",
        ranking=ranked.ranking,
        kinds=kinds,
        fits=fits,
        judged=judged,
    )
    run.export("models.csv", compared.models)
    run.export("coefficients.csv", compared.coefficients)
    run.export("portfolio_comparison.csv", compared.comparison)
    run.export("portfolio_nested.csv", compared.nested)
    run.export("portfolio_tests.csv", compared.tests)
    run.export("portfolio_financial.csv", compared.financial)
    run.export("portfolio_residuals.csv", compared.residuals)
    run.export("portfolio_hazards.csv", compared.hazards)
    run.section(comparison_section, "Report on the candidates", compared=compared, choice=ranked.choice)
    choice = ranked.choice.json()
    name = choice["name"]
    fit = fits[name]
    if isinstance(fit, Failure) and not judged:
        raise FitError(f"Every portfolio fit failed. {name}: {fit.failure.json()}")
    if isinstance(fit, Failure):
        return None
    run.section(
        chosen_section,
        f"Report on the model {name}",
        name=name,
        settings=block.models[name],
        fit=fit,
        judged=judged[name],
        curves=curves,
        financial=block.financial_test,
    )
    return name


def _cox(run: Run, chosen: str | None) -> None:
    block = _block(run)
    model = block.models[chosen] if chosen else None
    formula = block.cox
    if formula is None and isinstance(model, PortfolioLaw) and model.level:
        formula = f"sex + {model.level}" if model.by_sex else model.level
    if not formula:
        return
    cox = run.step(
        checks.fit_cox_check, "Fit Cox's model", spells=portfolio_lives(run).spells, formula=formula
    )
    cox = run.unrefused("portfolio.cox", cox)
    if isinstance(cox, CoxCheck):
        run.export("cox.csv", cox.coefficients)
    # A factor's effect on the level is one hazard ratio only where it neither fades nor has a slope of its own.
    alike = (
        isinstance(model, PortfolioLaw)
        and model.level == formula
        and not model.slope
        and model.law != "hermite"
    )
    law = _stands(_fits(run)[chosen], chosen).coefficients if chosen and alike else None
    proportional = (
        isinstance(model, PortfolioLaw) and model.law in ("constant", "gompertz", "gm") and not model.r
    )
    run.section(
        cox_section, "Report on Cox's model", formula=formula, cox=cox, law=law, proportional=proportional
    )
