"""What a table is built on, and the years that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from ...config.base import Sex
from ...config.classes import ByFactor, values_in
from ...config.closures import Kannisto
from ...config.loading import suggest
from ...config.portfolio import Portfolio, PortfolioLaw
from ...config.table import Table
from ...tasks.step import Stored
from ...tasks.table.layers import USUAL_FINAL_AGE, BaseInputs, ClosureCounts
from ..engine.run import Run, once
from ..population.cells import fitted_sexes, gated_cells
from ..portfolio.offset import fitted_rates, fitted_years, projected_models
from ..portfolio.stage import portfolio_rates
from ..sources.frames import SEXES, Span, by_sex, sexes_in, span_of
from ..sources.lives import portfolio_cells
from ..sources.reference import reference_rates
from .years import Coverage, settle_years


@dataclass(frozen=True)
class Base:
    """The model or the reference table that the finished table rests on."""

    kind: Literal["population", "portfolio", "reference"]
    name: str | None
    """The model's name; None for a reference table, or for the portfolio's own choice."""


@dataclass(frozen=True)
class Rates:
    """A base, and the years of the table (None if it is static). `base_year` is the last that is not projected."""

    base: BaseInputs
    years: Span | None
    valuation_year: int | None
    base_year: int | None
    description: str

    @property
    def ultimate(self) -> list[Stored]:
        """The frames of the base's own ultimate rates."""
        return _ultimate(self.base)


def table_block(run: Run) -> Table:
    """The study's table block, or the defaults."""
    return run.study.table or Table()


def table_base(run: Run) -> Base:
    """The base that the study names, or the only one that it can mean."""
    block = table_block(run)
    population = run.study.population
    portfolio = run.study.portfolio
    of_population = list(population.candidates()) if population else []
    of_portfolio = list(portfolio.models) if portfolio else []
    if block.reference is not None:
        return Base("reference", None)
    if block.model is None:
        if of_portfolio and block.experience is None:
            return Base("portfolio", None)
        if len(of_population) == 1:
            return Base("population", of_population[0])
        fix = f"Set model to one of {', '.join(of_population)}." if of_population else None
        raise run.refuse(
            "table", f"the table has no base. {fix or 'Add a model to the study, or name a reference.'}"
        )
    if block.model in of_population and block.model in of_portfolio:
        raise run.refuse(
            "table.model", f"both population and portfolio have a model {block.model!r}. Rename one."
        )
    if block.model not in (names := of_population + of_portfolio):
        fix = suggest(block.model, names) if names else "Add it under population.models or portfolio.models."
        raise run.refuse("table.model", f"there is no model {block.model!r}. {fix}")
    return Base("population" if block.model in of_population else "portfolio", block.model)


def base_law(run: Run) -> PortfolioLaw | None:
    """The settings of the base, if it is a law fitted to the portfolio's lifetimes."""
    base = table_base(run)
    portfolio = run.study.portfolio
    if base.kind != "portfolio" or portfolio is None:
        return None

    model = portfolio.models[portfolio_rates(run, base.name, key="table.model").name]
    return model if isinstance(model, PortfolioLaw) else None


@once
def closure_counts(run: Run) -> ClosureCounts | None:
    """The population's deaths and exposure at the closure's ages, where it is fitted to those."""
    closure = table_block(run).closure
    population = run.study.population
    if not isinstance(closure, Kannisto) or not closure.needs_counts or population is None:
        return None

    base = table_base(run)
    projection = table_block(run).projection
    name = base.name if base.kind == "population" else projection and projection.model
    source, key = population.candidates().get(name or "", (population.source, ""))
    model = population.models.get(key)
    years = (model and model.years) or population.years
    ages = closure.fit_ages or (80, 95)
    cells = gated_cells(run, source, "table.closure", fitted_sexes(run), ages, years, export=False)
    return ClosureCounts(cells, population.weights_of(key or None).years)


@once
def base_rates(run: Run) -> Rates:
    """The base, with every default year settled."""
    block = table_block(run)
    base, description = _base_inputs(run)
    coverage = _coverage(run, base, description)
    settled = settle_years(run, block, coverage)
    if settled.years and coverage.own and coverage.own[1] < settled.years[1] and block.projection is None:
        base = _carried_on(run, settled.years[1])
    return Rates(base, settled.years, settled.valuation_year, settled.base_year, description)


def observed_years(run: Run) -> Span | None:
    """The portfolio's years, where the table rests on them or is rated by them."""
    return span_of([portfolio_cells(run, ())], "year") if uses_portfolio(run) else None


def uses_portfolio(run: Run) -> bool:
    """Whether the table rests on the portfolio's deaths, or is rated by them."""
    return table_base(run).kind == "portfolio" or table_block(run).experience is not None


def _ultimate(base: BaseInputs) -> list[Stored]:
    return [frames[0] for frames in base.frames.values()]


def _coverage(run: Run, base: BaseInputs, description: str) -> Coverage:
    kind = table_base(run).kind
    own = span_of(_ultimate(base), "year")
    observed = observed_years(run)
    youngest = min((span_of([rates], "age") or (0, 0))[0] for rates in _ultimate(base))
    shared_youngest = (span_of(_ultimate(base), "age") or (0, 0))[0]
    return Coverage(
        description=description,
        is_reference=kind == "reference",
        goes_on=kind == "population" or (own is not None and base_law(run) is not None),
        youngest=youngest if isinstance(base.choice, ByFactor) else shared_youngest,
        own=own,
        observed=observed,
        data_end=_data_end(run, [observed, None if kind == "reference" else own]),
    )


def _data_end(run: Run, spans: list[Span | None]) -> int | None:
    """The last year of the data behind the table, or else the year of the study's valuation."""
    projection = table_block(run).projection
    solvency = run.study.solvency
    if projection and projection.model:
        spans = [*spans, fitted_years(run, projection.model, "table.projection.model")]
    valued = solvency.valuation.date.year if solvency and solvency.valuation else None
    return max((span[1] for span in spans if span), default=valued)


def _carried_on(run: Run, last_year: int) -> BaseInputs:
    """A base by year, on its own trend until `last_year`."""
    base, description = _base_inputs(run, last_year)
    years = span_of(_ultimate(base), "year")
    if years and years[1] < last_year:
        raise run.refuse(
            "table.last_year", f"{description} ends in {years[1]}. Add table.projection to go on."
        )
    return base


def _base_inputs(run: Run, last_year: int | None = None) -> tuple[BaseInputs, str]:
    """The base's rates in its own years, or to `last_year` if it can be carried on, and what it is in words."""
    base = table_base(run)
    if base.kind == "reference":
        return _reference_base(run)
    if base.kind == "portfolio":
        return _portfolio_base(run, base.name, last_year)
    assert base.name
    rates = fitted_rates(run, base.name, "table.model")
    if last_year is not None:
        rates = {
            sex: each.rates
            for sex, each in projected_models(run, base.name, "table.model", last_year).items()
        }
    together = ", fitted to both sexes together" if fitted_sexes(run) == ["total"] else ""
    return _for_each_sex(rates), f"the population model {base.name}{together}"


def _for_each_sex(rates: dict[str, Stored]) -> BaseInputs:
    sexes: list[Sex] = [sex for sex in SEXES if sex in rates]
    return BaseInputs({sex: [rates[sex]] for sex in sexes}, {sex: sex for sex in sexes}, sexes)


def _reference_base(run: Run) -> tuple[BaseInputs, str]:
    reference = table_block(run).reference
    assert reference
    names = list(dict.fromkeys(values_in(reference)))
    description = f"the reference table {' and '.join(names)}"
    if not isinstance(reference, ByFactor):
        return _for_each_sex(by_sex(run, reference_rates, reference, "table.reference")), description
    frames = {name: [reference_rates(run, name, "table.reference")] for name in names}
    sexes = [sex for sex in SEXES if any(sex in sexes_in(rates) for (rates,) in frames.values())]
    return BaseInputs(frames, reference, sexes), description


def _portfolio_base(run: Run, name: str | None, last_year: int | None) -> tuple[BaseInputs, str]:
    fitted = portfolio_rates(run, name, key="table.model")
    model = run.block(Portfolio).models[fitted.name]
    if isinstance(model, PortfolioLaw):
        block = table_block(run)
        years = span_of([fitted.rates], "year")
        if years is not None:
            years = (min(years[0], block.first_year or years[0]), max(years[1], last_year or 0))
        ages = _ages_of_law(block, span_of([fitted.rates], "age") or (0, 0))
        fitted = portfolio_rates(run, name, ages=ages, years=years, key="table.model")
    base = BaseInputs(
        frames={"fit": [fitted.rates, fitted.select]},
        choice="fit",
        sexes=sexes_in(fitted.rates),
        fit=fitted.fit,
    )
    return base, f"the portfolio's model {fitted.name}"


def _ages_of_law(block: Table, observed: Span) -> Span:
    """A law runs on to the end of life, or as far as the closure needs it."""
    youngest = observed[0] if block.first_age is None else min(observed[0], block.first_age)
    if block.closure is None:
        return youngest, USUAL_FINAL_AGE - 1
    fit_ages = getattr(block.closure, "fit_ages", None) or (0, 0)
    return youngest, max(observed[1], block.closure.join_age or 0, fit_ages[1])
