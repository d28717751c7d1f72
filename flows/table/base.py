"""What a table is built on, and the years that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from ...config.closures import Kannisto
from ...config.loading import suggest
from ...config.portfolio import PortfolioLaw
from ...config.table import Table, for_sex
from ...tasks.step import Stored
from ...tasks.table.finish import SEXES, USUAL_FINAL_AGE, ClosureCounts, Improvements
from ..engine.run import Run, once
from ..population.candidates import population_fit, population_projection
from ..portfolio.stage import portfolio_basis
from ..sources.counts import counts_exposure
from ..sources.lives import portfolio_lives
from ..sources.reference import reference_improvements, reference_rates


@dataclass(frozen=True)
class Base:
    """The model or the reference table that the finished table rests on."""

    kind: Literal["population", "portfolio", "reference"]
    name: str | None
    """The model's name; None for a reference table, or for the portfolio's own choice."""


@dataclass(frozen=True)
class Rates:
    """A base's frames for each sex, and the years of the table (None if it is static).

    `built_years` also take in those that a portfolio is rated on. `base_year` is the last that is not projected.
    """

    frames: dict[str, list[Stored]]
    years: tuple[int, int] | None
    built_years: tuple[int, int] | None
    valuation_year: int | None
    base_year: int | None
    description: str


def table_block(run: Run) -> Table:
    """The study's table block, or the defaults."""
    return run.study.table or Table()


def table_base(run: Run) -> Base:
    """The base that the study names, or the only one that it can mean."""
    block, population, portfolio = table_block(run), run.study.population, run.study.portfolio
    of_population = list(population.candidates()) if population else []
    of_portfolio = list(portfolio.models) if portfolio else []
    if block.reference is not None:
        return Base("reference", None)
    if block.model is None:
        if of_portfolio and block.experience is None:
            return Base("portfolio", None)
        if len(of_population) == 1:
            return Base("population", of_population[0])
        mend = f"Set model to one of {', '.join(of_population)}." if of_population else None
        raise run.refuse(
            "table", f"the table has no base. {mend or 'Add a model to the study, or name a reference.'}"
        )
    if block.model in of_population and block.model in of_portfolio:
        raise run.refuse(
            "table.model", f"both population and portfolio have a model {block.model!r}. Rename one."
        )
    if block.model not in (names := of_population + of_portfolio):
        mend = suggest(block.model, names) if names else "Add it under population.models or portfolio.models."
        raise run.refuse("table.model", f"there is no model {block.model!r}. {mend}")
    return Base("population" if block.model in of_population else "portfolio", block.model)


def base_law(run: Run) -> PortfolioLaw | None:
    """The settings of the base, if it is a law fitted to the portfolio's lifetimes."""
    base, portfolio = table_base(run), run.study.portfolio
    if base.kind != "portfolio" or portfolio is None:
        return None

    model = portfolio.models[portfolio_basis(run, base.name, key="table.model").name]
    return model if isinstance(model, PortfolioLaw) else None


@once
def closure_counts(run: Run) -> ClosureCounts | None:
    """The population's deaths and exposure at the closure's ages, where it is fitted to those."""
    closure, population = table_block(run).closure, run.study.population
    if not isinstance(closure, Kannisto) or not closure.needs_counts or population is None:
        return None

    base, projection = table_base(run), table_block(run).projection
    name = base.name if base.kind == "population" else projection and projection.model
    source, key = population.candidates().get(name or "", (population.source, ""))
    model = population.models.get(key)
    weights = model.weights if model and model.weights is not None else population.weights
    years = (model and model.years) or population.years
    cells = counts_exposure(
        run,
        source,
        "table.closure",
        sexes=list(population.sexes),
        ages=closure.fit_ages or (80, 95),
        years=years,
    )
    return ClosureCounts(cells, weights.years)


def portfolio_cells(run: Run) -> Stored:
    """The portfolio's deaths and exposure by sex, age and year."""
    return portfolio_lives(run).cells


def by_sex(run: Run, read: Any, sources: str | dict[Any, str], key: str) -> dict[str, Stored]:
    """The frame of each sex that a source, or a source for each sex, has rows for."""
    found = {}
    for sex in SEXES:
        if (name := for_sex(sources, sex)) is not None:
            stored = read(run, name, key if isinstance(sources, str) else f"{key}.{sex}")
            if {sex, None} & set(values_of(stored, "sex")):
                found[sex] = stored
            elif not isinstance(sources, str):
                raise run.refuse(f"{key}.{sex}", f"the source {name!r} has nothing for {sex}s. Name another.")
    return found


def values_of(stored: Stored, name: str) -> list[Any]:
    return stored.scan().select(name).unique().collect()[name].to_list()


def span_of(frames: list[Stored], name: str) -> tuple[int, int] | None:
    """The range of ages or years that all the frames have; None for the years of static tables."""
    found = [[value for value in values_of(stored, name) if value is not None] for stored in frames]
    return (max(map(min, filter(None, found))), min(map(max, filter(None, found)))) if any(found) else None


def _fitted(run: Run, model: str, key: str) -> dict[str, Stored]:
    sexes = run.study.population.sexes if run.study.population else SEXES
    return {sex: population_fit(run, model, sex, key).rates for sex in sexes}


def _projected(run: Run, model: str, key: str, last_year: int) -> dict[str, Stored]:
    fitted = _fitted(run, model, key)
    last_year = max(last_year, (span_of(list(fitted.values()), "year") or (0, 0))[1])
    return {sex: population_projection(run, model, sex, last_year, key).rates for sex in fitted}


def _unprojected(run: Run, last_year: int | None = None) -> tuple[dict[str, list[Stored]], str]:
    """The base's rates in its own years, or to `last_year` if it can be carried on, and what it is in words."""
    block, base = table_block(run), table_base(run)
    if base.kind == "reference":
        assert block.reference
        found = by_sex(run, reference_rates, block.reference, "table.reference")
        names = (
            block.reference if isinstance(block.reference, str) else " and ".join(block.reference.values())
        )
        return {sex: [stored] for sex, stored in found.items()}, f"the reference table {names}"
    if base.kind == "population":
        assert base.name
        arguments = (run, base.name, "table.model")
        found = _fitted(*arguments) if last_year is None else _projected(*arguments, last_year)
        return {sex: [stored] for sex, stored in found.items()}, f"the population model {base.name}"

    basis = portfolio_basis(run, base.name, key="table.model")
    if base_law(run):
        (low, high), years = span_of([basis.rates], "age") or (0, 0), span_of([basis.rates], "year")
        if block.closure is None:
            high = USUAL_FINAL_AGE - 1
        else:
            high = max(
                high, block.closure.join_age or 0, (getattr(block.closure, "fit_ages", None) or (0, 0))[1]
            )
        years = years and (min(years[0], block.first_year or years[0]), max(years[1], last_year or 0))
        low = min(low, low if block.first_age is None else block.first_age)
        basis = portfolio_basis(run, base.name, ages=(low, high), years=years, key="table.model")
    sexes = [sex for sex in SEXES if {sex, None} & set(values_of(basis.rates, "sex"))]
    return {sex: [basis.rates, basis.select] for sex in sexes}, f"the portfolio's model {basis.name}"


def observed_years(run: Run) -> tuple[int, int] | None:
    """The portfolio's years, where the table rests on them or is rated by them."""
    used = table_base(run).kind == "portfolio" or table_block(run).experience is not None
    return span_of([portfolio_cells(run)], "year") if used else None


def _data_end(run: Run, own: tuple[int, int] | None, observed: tuple[int, int] | None) -> int | None:
    """The last year of the data behind the table, or else the year of the study's valuation."""
    projection, solvency = table_block(run).projection, run.study.solvency
    spans = [observed, None if table_base(run).kind == "reference" else own]
    if projection and projection.model:
        spans.append(span_of(list(_fitted(run, projection.model, "table.projection.model").values()), "year"))
    valued = solvency.valuation.date.year if solvency and solvency.valuation else None
    return max((span[1] for span in spans if span), default=valued)


@once
def base_rates(run: Run) -> Rates:
    """The base, with every default year settled."""
    block, kind, projection = table_block(run), table_base(run).kind, table_block(run).projection
    frames, description = _unprojected(run)
    ultimate = [each[0] for each in frames.values()]
    own, observed = span_of(ultimate, "year"), observed_years(run)
    given = projection.base_year if projection else None
    if projection and given is None and (kind == "reference" or observed is None):
        raise run.refuse(
            "table.projection", "the year in which the base rates hold is not known. Add base_year."
        )
    if own and given and not own[0] <= given <= own[1]:
        raise run.refuse(
            "table.projection.base_year",
            f"{description} has rates for the years {own[0]}-{own[1]}. Choose one of them.",
        )
    if own is None and projection is None and not (block.first_year or block.last_year):
        return Rates(frames, None, None, block.values.year, None, description)
    known = own or [*(observed or ()), *([given] if given else [])]
    if not known and not (block.first_year and block.last_year):
        raise run.refuse(
            "table",
            f"{description} is the same in every year. Give both first_year and last_year, or neither.",
        )
    first = block.first_year or min(known)
    end, solvency = _data_end(run, own, observed), run.study.solvency
    year = block.values.year or max(end + 1 if end else given or first, first)
    carried = own is not None and projection is None and base_law(run) is not None
    if projection or carried or kind == "population":
        start = max(year, solvency.valuation.date.year + 1 if solvency and solvency.valuation else year)
        final = block.closure.last_age if block.closure else USUAL_FINAL_AGE
        youngest = (span_of(ultimate, "age") or (0, 0))[0] if block.first_age is None else block.first_age
        last = block.last_year or start + max(final - youngest, 0)
    else:
        last = block.last_year or (own[1] if own else year)
    if first > last:
        raise run.refuse(
            "table", f"it would end in {last}, before it starts in {first}. Change first_year or last_year."
        )
    if block.values.year and not first <= year <= last:
        raise run.refuse(
            "table.values.year", f"the table covers the years {first}-{last}. Choose one of them."
        )
    # The portfolio is rated on all its years, though the table may start after them.
    built = (first, last)
    if block.experience and observed:
        built = (min(first, max(observed[0], own[0] if own else 0)), last)
    if own and own[1] < last and projection is None:
        frames = _unprojected(run, last)[0]
        if (reach := (span_of([each[0] for each in frames.values()], "year") or own)[1]) < last:
            raise run.refuse(
                "table.last_year", f"{description} ends in {reach}. Add table.projection to go on."
            )
    base_year = given or (own[1] if own and kind != "reference" else observed[1] if observed else first)
    return Rates(frames, (first, last), built, min(year, last), base_year, description)


def table_trend(run: Run, last_year: int) -> Improvements | None:
    """What `table.projection` lays on the base."""
    if (projection := table_block(run).projection) is None:
        return None
    frames = {}
    if projection.model is not None:
        frames = _projected(run, projection.model, "table.projection.model", last_year)
    elif projection.scale is not None:
        frames = by_sex(run, reference_improvements, projection.scale, "table.projection.scale")
    cells = portfolio_cells(run) if projection.base_year is None else None
    return Improvements(frames, projection.rate, projection.base_year, cells)
