"""Li-Lee a year on: the population and its group both gain a year of deaths, and both stages are refitted."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, tiles
from ..errors import FitError
from ..experience import Experience
from ..population.li_lee import LiLee, aligned, fit_stages, groups_of
from ..population.models import fit_population
from ..projection.coherent import CoherentIndices, joint_regressions
from ..projection.forecast import Projection
from .deviation_refits import DeviationRefits, LeeCarters, joined
from .one_year import REFIT_BATCH, NextYear, latest_exposure, with_next_year
from .refits import FamilyRefits

# In the units of the indices, whose yearly changes are some tenths.
TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class DrawnYear:
    """The system's indices [version, series], and deaths [version, age] for each population, by its option's name.

    The population itself is under `own`.
    """

    indices: Floats
    deaths: dict[str, Floats]


class LiLeeNextYear(NextYear):
    """Draws next year's indices jointly, and the deaths of every population from them.

    In a batch, the other sex's indices gain their drawn values and are not refitted: they only weight the
    regressions of this sex. A group that ends before the population gains the same year as it does.
    """

    def __init__(self, projection: Projection) -> None:
        options, experience = projection.fit.options, projection.fit.experience
        other_sex = options.get("other_sex")
        group, other_group = groups_of(experience, options["group"], other_sex, options.get("other_group"))
        self.populations: dict[str, Experience] = {"own": experience.as_kind("central"), "group": group}
        if other_sex and other_group:
            self.populations |= {"other_sex": aligned(other_sex, experience), "other_group": other_group}
        self.stages: tuple[FamilyRefits, DeviationRefits] | None = None
        super().__init__(projection)

    @property
    def _surface(self) -> LiLee:
        assert isinstance(self.projection.surface, LiLee)
        return self.projection.surface

    @property
    def _indices(self) -> CoherentIndices:
        assert isinstance(self.short.period, CoherentIndices)
        return self.short.period

    def _prepare_batches(self) -> None:
        expected = self._year(self._indices.system_central[None, :, -1], None)
        own, group = (
            with_next_year(self.populations[name], expected.deaths[name][0]) for name in ("own", "group")
        )
        stages = fit_stages(own, group, self.weights)
        if stages.converged:
            self.stages = FamilyRefits(stages.common), DeviationRefits(stages.deviation, own.exposure)
            self.filling = stages.filling
            self.reference = self.refitted_to(expected, 0)

    def draw_year(self, count: int, rng: np.random.Generator, every_population: bool = False) -> DrawnYear:
        """Only the deaths that the refits will use are drawn, unless `every_population`."""
        normals = self._indices.normals(count, rng, self.projection.assumptions.errors)
        indices = self._indices.system_paths(normals)[..., -1]
        return self._year(indices, rng, every_population or self.stages is None)

    def _year(self, indices: Floats, rng: np.random.Generator | None, every: bool = True) -> DrawnYear:
        """The deaths at these indices: drawn, or without a generator those expected."""
        surface = self._surface
        system = self._indices.system
        central = self._indices.system_central[system.own, -1]
        moved = (indices[:, system.own] - central) @ surface.loadings.T
        # The projection's own rates hold any jump-off.
        rates = {"own": np.exp(self.short.predictor(self._indices.central)[:, -1] + moved)}
        rates["group"] = surface.group_hazards(indices[:, system.own[0]])
        other = surface.other_sex
        if other and every and not surface.sexes_are_group:
            rates["other_sex"] = np.exp(other.level + indices[:, system.other] @ other.loadings.T)
            rates["other_group"] = other.group_hazards(indices[:, system.other[0]])
        deaths = {name: latest_exposure(self.populations[name]) * rate for name, rate in rates.items()}
        if surface.sexes_are_group:
            # The two deviations need not cancel. If the sexes' own rates made up the group's deaths, its refitted
            # index would absorb what is left of them, and every simulation would count that twice.
            deaths["other_sex"] = np.maximum(deaths.pop("group") - deaths["own"], 0)
        if rng:
            deaths = {name: rng.poisson(expected).astype(float) for name, expected in deaths.items()}
        if surface.sexes_are_group:
            deaths["group"] = deaths["own"] + deaths["other_sex"]
        return DrawnYear(indices, deaths)

    def refitted_to(self, year: DrawnYear, version: int) -> Projection:
        """One version from nothing: the ordinary fit of every population, and the ordinary projection."""
        longer = {
            name: with_next_year(self.populations[name], each[version]) for name, each in year.deaths.items()
        }
        own = longer.pop("own")
        options = longer | {"group": "sex"} if self._surface.sexes_are_group else longer
        fit = fit_population(own, "li_lee", weights=self.weights, **options)  # pyright: ignore[reportArgumentType]
        return Projection(fit, int(self.projection.years[-1]), self.assumptions, self.projection)

    def simulations(self, count: int, rng: np.random.Generator, years: int) -> Iterator[Floats]:
        return self.hazards_of(self.draw_year(count, rng), years)

    def draw_refits(self, count: int, rng: np.random.Generator) -> Floats:
        return self._rows_of(self.draw_year(count, rng))

    def hazards_of(self, year: DrawnYear, years: int) -> Iterator[Floats]:
        """Projected hazards [version, age, year] from the added year on. A version whose refit fails is NaN."""
        if self.stages is None:
            return (self._alone(year, version, years)[None] for version in range(len(year.indices)))
        return self.refitted_hazards(self._rows_of(year), years)

    @property
    def refit_size(self) -> int:
        return sum(self._sizes) if self.stages else 0

    @property
    def _sizes(self) -> list[int]:
        """After convergence and deaths come the level and both loadings by age, and what they multiply by year."""
        return [1, self._deaths_kept, 3 * len(self.exposure), 3 * (len(self.projection.years) - self.known)]

    def _rows_of(self, year: DrawnYear) -> Floats:
        years = len(self.projection.years) - self.known
        refits = []
        for batch in tiles(len(year.indices), REFIT_BATCH):
            deaths = year.deaths["own"][batch]
            columns, fitted, converged = self._refit(deaths, year.deaths["group"][batch])
            rows, settled = self._forecast_indices(fitted, year.indices[batch], converged, years)
            factors = (each.reshape(len(deaths), -1) for each in (columns, rows))
            refits.append(np.column_stack([converged & settled, deaths[:, : self._deaths_kept], *factors]))
        return np.concatenate(refits)

    def refitted_hazards(self, refits: Floats, years: int) -> Iterator[Floats]:
        for part in self._tiles(len(refits), years):
            converged, deaths, columns, rows = np.split(refits[part], np.cumsum(self._sizes)[:-1], axis=1)
            predictor = columns.reshape(len(rows), -1, 3) @ rows.reshape(len(rows), 3, -1)[..., :years]
            yield self._as_hazards(predictor, deaths, converged[:, 0] > 0)

    def _alone(self, year: DrawnYear, version: int, years: int) -> Floats:
        try:
            return self.refitted_to(year, version).mu[:, self.known : self.known + years]
        except FitError:
            return np.full((len(self.exposure), years), np.nan)

    def _refit(self, deaths: Floats, group_deaths: Floats) -> tuple[Floats, Floats, np.ndarray]:
        """The level and both loadings [version, age, 3], both indices [version, 2, year], and which converged."""
        assert self.stages
        common, deviation = self.stages
        theta, group_converged = common.solve(group_deaths)
        group = LeeCarters.of(common.grid, theta)
        group.k = group.k @ self.filling
        own, converged = deviation.solve(deaths, group)
        columns, rows = joined(group, own)
        return columns, rows[:, 1:], group_converged & converged

    def _forecast_indices(
        self, fitted: Floats, drawn: Floats, converged: np.ndarray, years: int
    ) -> tuple[Floats, np.ndarray]:
        """Ones and both indices [version, 3, year] from the added year on, and which regressions settled."""
        reference = self.reference.period
        assert isinstance(reference, CoherentIndices)
        system = reference.system
        values = np.empty((len(drawn), *system.values.shape))
        values[..., :-1] = self._indices.system.values
        values[..., -1] = drawn
        values[:, system.own] = fitted
        values[~converged] = system.values
        changes = system.changes(reference.drift_weights, reference.regressions.slopes)
        found = joint_regressions(
            values, system.reverts, changes, reference.regressions.covariance, TOLERANCE
        )
        theta, constant = found.constants[:, system.own].T[..., None]
        phi = np.clip(found.slopes[:, system.own[1], None], -1, 1)
        steps = np.arange(years)
        powers = phi**steps
        rows = np.ones((len(drawn), 3, years))
        rows[:, 1] = fitted[:, 0, -1:] + theta * (
            steps - self.reference.lost[self.known : self.known + years]
        )
        rows[:, 2] = fitted[:, 1, -1:] * powers + constant * (powers.cumsum(axis=1) - powers)
        return rows, found.settled
