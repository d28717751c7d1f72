"""Project a fitted population model."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from ..config.projection import PopulationProjection
from .population import fallible, load_fit
from .saving import restored, saved
from .step import Outputs, Result, Stored, step

if TYPE_CHECKING:
    from ..actuarial.projection.assumptions import Assumptions
    from ..actuarial.projection.forecast import Projection
    from ..actuarial.projection.improvements import Improvement


@dataclass(frozen=True)
class Projecting:
    """All that decides a projection besides the fit. `reference` is the scale or goal table that it names."""

    settings: PopulationProjection
    reference: Stored | None = None

    def assumptions(self, sex: str | None) -> Assumptions:
        """The settings as the mathematics takes them."""
        from ..actuarial.projection.assumptions import Assumptions, Damping
        from ..actuarial.projection.straightening import Straightening

        given = self.settings
        values = {field.name: getattr(given, field.name) for field in fields(Assumptions)}
        if damping := given.damping:
            values["damping"] = Damping(damping.half_time, damping.start, damping.lag)
        if straightening := given.straightening:
            values["straightening"] = Straightening(straightening.years, straightening.ages)
        # Without a method, a graduation of one year, which has no trend, keeps its rates.
        values["method"] = None if given.method == "trend" else self._rule(sex) or given.method
        return Assumptions(**values)

    def _rule(self, sex: str | None) -> Improvement | None:
        import polars as pl

        from ..actuarial.errors import InputError
        from ..actuarial.projection import improvements as rules
        from ..actuarial.table import MortalityTable

        given, base = self.settings, self.settings.base_year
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
                    raise InputError(f"The scale {given.source!r} has no rates for {sex}s. Add them to it.")
                return rules.ImprovementScale(base_year=base, rates=rows.select("age", "year", "improvement"))
        return None

    def of(self, fit: Stored, last_year: int) -> Projection:
        """The projection of a stored fit."""
        from ..actuarial.projection.forecast import project

        fitted = restored(fit.json())
        return project(fitted, last_year, self.assumptions(fitted.experience.sex))


def load_projection(result: Result) -> Projection:
    """The projection that `project_model` stored, ready to be simulated."""
    from ..actuarial.projection.forecast import project

    return project(load_fit(result), *restored(result.json("assumptions")))


@step
@fallible
def project_model(fit: Stored, projecting: Projecting, last_year: int) -> Outputs:
    """`rates` holds sex, age, year, mu and q in the fitted and the projected years, not closed."""
    projection = projecting.of(fit, last_year)
    return {
        "rates": projection.table().to_frame(),
        "fit": fit,
        "assumptions": saved([last_year, projection.assumptions]),
    }
