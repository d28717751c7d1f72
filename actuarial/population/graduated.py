"""Graduations of counts as population models. A surface with a penalty across years projects by it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..experience import Experience
from ..graduation.graduate import Calendar, graduate
from ..graduation.methods import METHODS
from .description import Model
from .fit import Estimate, coefficient_frame
from .surface import Surface


@dataclass(frozen=True, eq=False, kw_only=True)
class GraduatedSurface(Surface):
    """The predictor on a grid that starts at the first fitted year, and the settings that give it again."""

    grid: Floats
    method: str
    settings: dict[str, Any]
    draw: Callable[[np.random.Generator, int], Floats] | None = None

    @property
    def extrapolates(self) -> bool:
        return (
            METHODS[self.method].penalised and self.settings["calendar"] == "smooth" and len(self.years) > 1
        )

    def predictor(self, years: Ints, period: Floats, cohort: Floats | None, clock: Floats) -> Floats:
        return _between(self.grid, clock - self.years[0])

    def extended(self, experience: Experience, weights: Floats, last_year: int) -> Surface:
        found = graduate(experience, self.method, weights=weights, last_year=last_year, **self.settings)
        return replace(self, grid=self.from_hazard(found.mu), draw=found.draw)

    def draw_errors(self, clock: Floats, count: int, rng: np.random.Generator) -> Floats | None:
        if self.draw is None:
            return None
        return _between(self.from_hazard(np.exp(self.draw(rng, count))) - self.grid, clock - self.years[0])

    def from_hazard(self, mu: Floats) -> Floats:
        """The predictor that stands for these hazards."""
        return np.log(np.expm1(mu) if self.scale == "logit_q" else mu)


def _between(grid: Floats, columns: Floats) -> Floats:
    """Columns at fractional places, as a damped clock asks for."""
    before, after = np.floor(columns).astype(int), np.ceil(columns).astype(int)
    return grid[..., before] + (columns - before) * (grid[..., after] - grid[..., before])


def _model(method: str) -> Model:
    described = METHODS[method]

    def model(
        experience: Experience, weights: Floats, calendar: Calendar | None = None, **options: Any
    ) -> Estimate:
        calendar = calendar or ("smooth" if described.family == "smoother" else "separate")
        found = graduate(experience, method, calendar=calendar, weights=weights, **options)
        settings = {**options, "calendar": calendar}
        rows = found.coefficients.select(
            pl.when(pl.col("year").is_null())
            .then("term")
            .otherwise(pl.format("{}[{}]", "term", "year"))
            .alias("term"),
            "estimate",
            "standard_error",
        )
        if found.lambdas and calendar != "separate":
            axes = [axis for axis, size in zip(("age", "year"), found.mu.shape, strict=True) if size > 1]
            chosen = zip(axes, found.lambdas, strict=True)
            rows = pl.concat(
                [rows, coefficient_frame((f"lambda_{axis}", None, value, None) for axis, value in chosen)]
            )
            # The projection keeps the smoothing that the data alone chose.
            settings = {
                key: value for key, value in settings.items() if key not in ("criterion", "dimension")
            }
            settings["lambdas"] = list(found.lambdas)
        surface = GraduatedSurface(
            ages=experience.ages,
            years=found.experience.years,
            scale="logit_q" if options.get("estimator") == "binomial" else "log_mu",
            period=np.zeros((0, len(found.experience.years))),
            grid=found.mu,
            method=method,
            settings=settings,
        )
        first = experience.years[0]
        last = experience.years[-1]
        middle = found.experience.years[0]
        pooled = calendar == "pooled" and last > first
        pooling = [f"The years {first}-{last} are pooled, and stand for {middle}."] if pooled else []
        return Estimate(
            replace(surface, grid=surface.from_hazard(surface.grid)),
            found.parameters,
            rows,
            notes=(*found.notes, *pooling),
            pooled=found.experience if pooling else None,
        )

    return Model(model, described.title, described.formula, described.age_groups and "closed")


GRADUATIONS = {method: _model(method) for method in METHODS}
