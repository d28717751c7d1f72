"""The table's projection and the population's shocks, which the portfolio's fit and the table must share."""

from __future__ import annotations

from ...config.graduation import GraduationSettings
from ...config.portfolio import PortfolioLaw
from ...config.projection import Converge
from ...config.table import TableProjection
from ...tasks.population.projection import ProjectedModel
from ...tasks.portfolio.offset import ProjectionInputs, build_offset, measure_shocks
from ...tasks.step import Stored
from ..engine.run import Run, once
from ..population.candidates import population_fit, population_projection
from ..population.cells import served_sexes
from ..sources.frames import SEXES, Span, by_sex, span_of
from ..sources.lives import portfolio_cells
from ..sources.reference import reference_improvements


def fit_offset(run: Run, model: PortfolioLaw | GraduationSettings) -> Stored | None:
    """The offset of a candidate, if `table.projection` improves the portfolio's fit and the records are dated."""
    table = run.study.table
    if table is None or table.projection is None or not rests_on_fit(run):
        return None
    if (observed := span_of([portfolio_cells(run, ())], "year")) is None:
        return None
    own_trend = model.trend if isinstance(model, PortfolioLaw) else model.calendar_or("pooled") != "pooled"
    shocks = shocks_of(run, table.projection.model)
    if own_trend and table.projection.rate is not None and not (shocks or table.projection.converge):
        return None  # The fit's own trend holds all that one rate could tell it.
    built = run.inline(
        build_offset,
        "Take the projection as the offset" + (" of a fit with a trend" if own_trend else ""),
        projection=projection_inputs(
            run, table.projection, max(observed[1], table.projection.base_year or 0)
        ),
        shocks=shocks,
        own_trend=own_trend,
    )
    return run.accepted("table.projection", built).offset


def rests_on_fit(run: Run) -> bool:
    """Whether the table's base is one of the portfolio's models."""
    table, portfolio = run.study.table, run.study.portfolio
    if portfolio is None or not portfolio.models:
        return False
    if table is None:
        return True
    if table.model is not None:
        return table.model in portfolio.models
    return table.reference is None and table.experience is None


def projection_inputs(run: Run, settings: TableProjection, last_year: int) -> ProjectionInputs:
    """What `table.projection` needs to improve a base up to this year."""
    frames: dict[str, Stored] = {}
    if settings.model is not None:
        projected = projected_models(
            run, settings.model, "table.projection.model", last_year, settings.converge
        )
        frames = {sex: each.rates for sex, each in projected.items()}
    elif settings.scale is not None:
        frames = by_sex(run, reference_improvements, settings.scale, "table.projection.scale")
    cells = portfolio_cells(run, ()) if rests_on_fit(run) else None
    return ProjectionInputs(frames, settings.rate, settings.base_year, cells, settings.converge)


def fitted_rates(run: Run, model: str, key: str) -> dict[str, Stored]:
    """A population model's rates in its fitted years, by sex."""
    sexes = served_sexes(run) if run.study.population else SEXES
    return {sex: population_fit(run, model, sex, key).rates for sex in sexes}


def fitted_years(run: Run, model: str, key: str) -> Span | None:
    return span_of(fitted_rates(run, model, key).values(), "year")


def projected_models(
    run: Run, model: str, key: str, last_year: int = 0, converge: Converge | None = None
) -> dict[str, ProjectedModel]:
    """A population model carried on to `last_year`, or to the end of its fit if that is later."""
    last_year = max(last_year, (fitted_years(run, model, key) or (0, 0))[1])
    return {
        sex: population_projection(run, model, sex, last_year, key, converge)
        for sex in fitted_rates(run, model, key)
    }


@once
def shocks_of(run: Run, model: str | None) -> Stored | None:
    """The population's excess over a model's rates, if any year has one.

    A table that follows no population model still honours the years that the study's population down-weights.
    """
    followed = model is not None
    model = model or _model_with_weights(run)
    if model is None or fitted_years(run, model, "table") is None:
        return None
    projections = projected_models(run, model, "table")
    shocks = run.inline(
        measure_shocks, f"Measure the excess deaths over {model}", projections=projections, followed=followed
    ).shocks
    return shocks if shocks.frame().height else None


def _model_with_weights(run: Run) -> str | None:
    population = run.study.population
    if population is None:
        return None
    return next((key for key in population.models if population.weights_of(key).years), None)
