"""Project a fitted population model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypedDict

import polars as pl

from ...actuarial.errors import InputError
from ...actuarial.population.fit import PopulationFit
from ...actuarial.projection import improvements as rules
from ...actuarial.projection.assumptions import Assumptions, Damping
from ...actuarial.projection.convergence import CmiStyle, Convergence
from ...actuarial.projection.fans import fans, old_age
from ...actuarial.projection.forecast import Projection, project
from ...actuarial.projection.improvements import Improvement
from ...actuarial.projection.shocks import Overlay
from ...actuarial.projection.straightening import Straightening
from ...actuarial.projection.values import first_crossing, misfit, paces
from ...actuarial.projection.wandering import Wander
from ...actuarial.table import MortalityTable
from ...config.projection import PopulationProjection
from ..saving import Saved, restored, saved
from ..step import Out, Result, Stored, fallible, step
from .fit import FitLabel, load_fit, rates_of

USUAL_HORIZON = 50


@dataclass(frozen=True)
class Projecting:
    """All that decides a projection besides the fit. `reference` is the scale or goal table that it names."""

    settings: PopulationProjection
    reference: Stored | None = None
    overlay: Overlay | None = None

    def assumptions(self, sex: str | None) -> Assumptions:
        """The settings as the mathematics takes them."""
        given = self.settings
        values: dict[str, Any] = {
            field.name: getattr(given, field.name, None) for field in fields(Assumptions)
        }
        values["overlay"] = self.overlay
        values["wander"] = given.wander and Wander(**dict(given.wander))
        values["converge"] = given.converge and Convergence(**dict(given.converge))
        if damping := given.damping:
            values["damping"] = Damping(damping.half_time, damping.start, damping.lag)
        if straightening := given.straightening:
            values["straightening"] = Straightening(straightening.years, straightening.ages)
        # Without a method, a graduation of one year, which has no trend, keeps its rates.
        values["method"] = None if given.method == "trend" else self._rule(sex) or given.method
        return Assumptions(**values)

    def _rule(self, sex: str | None) -> Improvement | None:
        given = self.settings
        base = self.settings.base_year
        match given.method:
            case "constant":
                return rules.Constant(base_year=base)
            case "exponential":
                return rules.Exponential(base_year=base, rate=given.rate, trend_years=given.trend_years)
            case "reduction_factors":
                return rules.ReductionFactors(base_year=base, floor=given.floor, fall=given.fall)
            case "long_term_rate":
                assert given.rate is not None
                return rules.LongTermRate(
                    base_year=base,
                    rate=given.rate,
                    convergence_years=given.convergence_years,
                    trend_years=given.trend_years,
                )
            case "cmi_style":
                assert given.rate is not None
                return CmiStyle(
                    base_year=base,
                    rate=given.rate,
                    taper=given.taper,
                    period_years=given.period_years,
                    cohort_years=given.cohort_years,
                )
            case "goal_table":
                assert self.reference and given.goal_year
                goal = MortalityTable.from_frame(self.reference.frame(), sex=sex, name=str(given.source))
                return rules.GoalTable(
                    base_year=base, table=goal, year=given.goal_year, trend_years=given.trend_years
                )
            case "scale":
                assert self.reference
                rows = self.reference.frame().filter((pl.col("sex") == sex) | pl.col("sex").is_null())
                if rows.is_empty():
                    raise InputError(
                        f"The scale {given.source!r} has no rates for the sex {sex}. Add them to it."
                    )
                return rules.ImprovementScale(base_year=base, rates=rows.select("age", "year", "improvement"))
        return None

    def of(self, fit: PopulationFit, last_year: int | None, **changes: Any) -> Projection:
        """The projection of a fit, by default for `USUAL_HORIZON` years."""
        last_year = last_year or int(fit.surface.years[-1]) + USUAL_HORIZON
        return project(fit, last_year, self.assumptions(fit.experience.sex), **changes)


class ProjectedModel(Result):
    rates: Out[pl.DataFrame]
    fit: Out[Saved]
    assumptions: Out[Saved]


def load_projection(result: ProjectedModel) -> Projection:
    """The projection that `project_model` stored, ready to be simulated."""
    return project(load_fit(result.fit), *restored(result.assumptions.json()))


@step("projection.project_model")
@fallible
def project_model(fit: Stored, projecting: Projecting, last_year: int) -> ProjectedModel:
    """`rates` holds sex, age, year, mu and q in the fitted and the projected years, not closed."""
    projection = projecting.of(restored(fit.json()), last_year)
    return ProjectedModel(
        rates=rates_of(projection.table()), fit=fit, assumptions=saved([last_year, projection.assumptions])
    )


class ConvergenceSummary(TypedDict):
    """`rate` is points by age, of which a flat rate has one."""

    from_year: int
    rate: list[tuple[int, float]]
    period_years: int
    cohort_years: int


def convergence_summary(converge: Convergence, from_year: int) -> ConvergenceSummary:
    rate = converge.rate
    return {
        "from_year": from_year,
        "rate": sorted(rate.items()) if isinstance(rate, Mapping) else [(0, rate)],
        "period_years": converge.period_years,
        "cohort_years": converge.cohort_years,
    }


class ForecastSummary(TypedDict):
    """What the report says of a projection."""

    title: str
    base_year: int
    last_fitted: int
    lived_ages: list[int]
    down_weighted: list[tuple[int, float]]
    kept_fitted: int
    indexed: bool
    errors: str
    bootstrap: int
    rates: str
    jump_off: str
    drift_years: tuple[int, int] | None
    volatility_years: tuple[int, int] | None
    damping: tuple[int, float] | None
    straightening: tuple[int, int, int] | None
    converge: ConvergenceSummary | None
    errors_from: str | None
    simulations: int
    strays: int
    failed_refits: int
    unit_root: bool
    accelerates: bool
    crossing: tuple[int, int] | None
    misfit: float | None
    paces: tuple[list[float], float, int] | None


class Forecast(Result):
    projection: Out[pl.DataFrame]
    time_series: Out[pl.DataFrame]
    q: Out[pl.DataFrame]
    years_lived: Out[pl.DataFrame]
    indices: Out[pl.DataFrame]
    summary: Out[ForecastSummary]


@step("projection.forecast_model")
@fallible
def forecast_model(
    fit: Stored, projecting: Projecting, last_year: int | None, simulations: int, seed: int, subject: FitLabel
) -> Forecast:
    """The rows of projection.csv and time_series.csv, the frames of `Fans`, and a `summary` for the report."""
    projection = projecting.of(restored(fit.json()), last_year)
    found = fans(projection, simulations, seed=subject.generator(seed))
    given = projection.assumptions
    fitted = projection.fit.surface.years
    single_ages = projection.fit.single_ages.ages
    twice_differenced = given.order is not None and given.order[1] == 2
    risk_model = projection.risk_model
    # A rule of improvement or a long-term rate is the study's own choice of pace.
    own_pace = isinstance(projection.method, str) and not given.converge
    models = projection.period.models if projection.period else ()
    limits = found.q.select(q_lower="p025", q_upper="p975")
    rows = projection.table().to_frame().hstack(limits).with_columns(projected=pl.col("year") > fitted[-1])
    summary: ForecastSummary = {
        "title": projection.title,
        "base_year": projection.base_year,
        "last_fitted": fitted[-1],
        "lived_ages": [old_age(single_ages), single_ages[-1] + 1],
        "down_weighted": [(year, w) for year, w in zip(fitted, projection.weights, strict=True) if w < 1],
        "kept_fitted": projection.kept_fitted,
        "indexed": risk_model.period is not None,
        "errors": given.errors,
        "bootstrap": given.bootstrap,
        "rates": given.rates,
        "jump_off": given.jump_off,
        # With two differences there is no drift for the report to date.
        "drift_years": None if twice_differenced and not given.constant else given.drift_years,
        "volatility_years": given.volatility_years,
        "damping": given.damping and (given.damping.first_year(int(fitted[-1])), given.damping.half_time),
        "straightening": given.straightening
        and projection.straightened
        and (*projection.straightened[0], given.straightening.years),
        "converge": given.converge
        and convergence_summary(given.converge, projection.converges_from(given.converge)),
        "errors_from": None if risk_model.fit is projection.fit else risk_model.fit.model,
        "simulations": found.simulations,
        "strays": found.strays,
        "failed_refits": projection.failed_refits,
        "unit_root": given.method == "arima" and any(model.near_unit_root for model in models),
        "accelerates": twice_differenced and bool(given.constant),
        "crossing": first_crossing(projection),
        "misfit": misfit(projection, old_age(projection.ages)),
        "paces": paces(risk_model, old_age(projection.ages)) if own_pace else None,
    }
    return Forecast(
        projection=subject.labelled(rows),
        time_series=subject.labelled(projection.time_series()),
        q=found.q,
        years_lived=found.years_lived,
        indices=found.indices,
        summary=summary,
    )
