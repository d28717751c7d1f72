"""Li-Lee: a group's Lee-Carter trend, and a population's own deviation from it, which dies away."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import polars as pl

from ..arrays import Bools, Floats
from ..errors import FitError, InputError
from ..experience import Experience
from . import lee_carter
from .cells import Cells
from .description import population_model
from .family import period_effect, surfaces
from .fit import Estimate, coefficient_frame
from .solver import Effect, Problem, Solution, Term
from .surface import AgePeriodCohort
from .weights import year_weights

Group = Experience | Literal["sex"]
INDICES = ("group_kappa", "kappa")
# Two publishers' exposures for one country differ by less than this.
EXPOSURE_SLACK = 1.05


@dataclass(frozen=True, eq=False, kw_only=True)
class LiLee(AgePeriodCohort):
    """The indices are the group's and the population's own. `level` adds both alphas; `group_level` is the group's.

    `other_sex` is the same model of the other sex, whose time series are estimated jointly with these.
    """

    group_level: Floats
    sexes_are_group: bool
    other_sex: LiLee | None = None

    def group_hazards(self, index: Floats) -> Floats:
        """The group's hazards [..., age] at values of its index."""
        return np.exp(self.group_level + self.loadings[:, 0] * index[..., None])


@dataclass(frozen=True, eq=False)
class Stages:
    """The fit to the group, and then that to the population with the group's rates as its offset.

    `filling` [year, year] takes the group's index, with 0 where it has none, to every year of the population.
    """

    common: Solution
    deviation: Solution
    filling: Floats

    @property
    def converged(self) -> bool:
        return self.common.converged and self.deviation.converged

    def surface(self, sexes_are_group: bool) -> LiLee:
        common = _surface(self.common)
        own = _surface(self.deviation)
        group_index = np.nan_to_num(common.period[0]) @ self.filling
        group_index[np.isnan(own.period[0])] = np.nan
        return LiLee(
            ages=own.ages,
            years=own.years,
            scale="log_mu",
            period=np.array([group_index, own.period[0]]),
            index_names=INDICES,
            level=common.level + own.level,
            loadings=np.hstack([common.loadings, own.loadings]),
            group_level=common.level,
            sexes_are_group=sexes_are_group,
        )


@population_model(
    "Li-Lee",
    "{} = group_alpha(x) + group_beta(x) group_kappa(t) + alpha(x) + beta(x) kappa(t)",
    age_groups=True,
)
def li_lee(
    experience: Experience,
    weights: Floats,
    *,
    group: Group,
    other_sex: Experience | None = None,
    other_group: Experience | None = None,
) -> Estimate:
    """Two Poisson Lee-Carter fits, each with sum b^2 = 1 and sum k = 0 (Li and Lee, 2005).

    `group` holds the summed deaths and exposure of the group, this population included, or is "sex" for the sum
    of this population and its `other_sex`. With `other_sex` and its `other_group`, the time series of both sexes
    are estimated jointly, as in the Belgian and Dutch standards.
    """
    sexes_are_group = isinstance(group, str)
    group, other_group = groups_of(experience, group, other_sex, other_group)
    stages = fit_stages(experience, group, weights)
    surface = stages.surface(sexes_are_group)
    converged = stages.converged
    if other_sex and other_group:
        other = fit_stages(aligned(other_sex, experience), other_group, weights)
        surface = replace(surface, other_sex=other.surface(sexes_are_group))
        converged &= other.converged
    notes = _notes(experience, group, weights)
    if not converged:
        notes.append(f"The solver reached no maximum for {_stuck_stage(stages)}.")
    # The population's deaths decide the group's b and k only in proportion to their number.
    share = min(stages.deviation.problem.deaths.sum() / stages.common.problem.deaths.sum(), 1.0)
    parameters = stages.deviation.dimension() + share * (stages.common.dimension() - len(surface.ages))
    return Estimate(surface, parameters, partial(_coefficients, stages, surface), converged, tuple(notes))


def fit_stages(experience: Experience, group: Experience, weights: Floats) -> Stages:
    """`group` is on the ages and years of `experience`, with missing cells where it has no data."""
    cells = Cells([group], weights, "log_mu")
    cells.require_deaths("age")
    common = _unit_length_fit(cells, lee_carter.starting_values(cells, poisson=True))
    fitted = _surface(common)
    filling = _filling(np.isfinite(fitted.period[0]), year_weights(weights))
    group_rates = np.exp(fitted.level[:, None] + fitted.loadings * (np.nan_to_num(fitted.period) @ filling))
    central = experience.as_kind("central")
    cells = Cells([replace(central, exposure=central.exposure * group_rates)], weights, "log_mu")
    cells.require_deaths("age")
    return Stages(common, _unit_length_fit(cells, _singular_start(cells)), filling)


def aligned(other: Experience, experience: Experience) -> Experience:
    """Another population's central exposure on the years of this one; missing in those that it lacks."""
    same_ages = np.array_equal(other.ages, experience.ages) and np.array_equal(other.spans, experience.spans)
    if not same_ages:
        raise InputError(
            f"Li-Lee needs the same ages or age groups throughout, but the group or the other sex has "
            f"{other.age_range} in {len(other.ages)} rows, and the population {experience.age_range} in "
            f"{len(experience.ages)}. Fit ages that all have, or ungroup them."
        )
    if experience.years[0] not in other.years:
        raise InputError(
            f"The population is fitted from {experience.years[0]}, but its group or its other sex has the years "
            f"{other.years[0]}-{other.years[-1]}. Start the fit in one of those."
        )
    other = other.as_kind("central")
    deaths, exposure = np.full((2, *experience.deaths.shape), np.nan)
    wanted = np.isin(experience.years, other.years)
    held = np.isin(other.years, experience.years)
    deaths[:, wanted] = other.deaths[:, held]
    exposure[:, wanted] = other.exposure[:, held]
    return replace(other, years=experience.years, deaths=deaths, exposure=exposure)


def summed(parts: Sequence[Experience]) -> Experience:
    """The deaths and central exposure of several populations together, in the years of the first."""
    parts = [aligned(part, parts[0]) for part in parts]
    return replace(
        parts[0],
        deaths=np.sum([part.deaths for part in parts], axis=0),
        exposure=np.sum([part.exposure for part in parts], axis=0),
    )


def groups_of(
    experience: Experience, group: Group, other_sex: Experience | None, other_group: Experience | None
) -> tuple[Experience, Experience | None]:
    """The group of this sex and that of the other, on the population's years."""
    if isinstance(group, Experience):
        if (other_sex is None) != (other_group is None):
            raise InputError("`other_sex` and `other_group` go together. Give both, or neither.")
        return aligned(group, experience), other_group and aligned(other_group, experience)
    if group != "sex" or other_sex is None or other_group is not None:
        raise InputError(
            '`group` is an experience, or else "sex" with `other_sex` and without `other_group`.'
        )
    both = summed([experience, other_sex])
    return both, both


def _filling(known: Bools, weights: Floats) -> Floats:
    """Straight lines between the years that the group has, and its mean change after the last of full weight."""
    years, unit = np.arange(len(known)), np.eye(len(known))
    filling = np.array([np.interp(years, years[known], row[known]) for row in unit])
    trusted = years[known & (weights == weights[known].max())]
    first, last = (trusted if len(trusted) > 1 else years[known])[[0, -1]]
    later = years > years[known][-1]
    mean_change = (unit[last] - unit[first]) / (last - first)
    filling[:, later] = unit[last][:, None] + np.outer(mean_change, years[later] - last)
    return filling


def _singular_start(cells: Cells) -> lee_carter.Parameters:
    """The first singular vectors of the crude deviations, each age scaled by its precision.

    A deviation's b changes sign, so regressions that start from a flat b may never find it.
    """
    crude, precision = cells.rough()
    weights = cells.crossed("age", "year", precision)
    pulls = cells.crossed("age", "year", precision * crude)
    a = pulls.sum(axis=1) / weights.sum(axis=1)
    scale = np.sqrt(weights.mean(axis=1))
    left, sizes, right = np.linalg.svd((pulls - weights * a[:, None]) / scale[:, None], full_matrices=False)
    if not sizes[0] > 1e-8:
        raise FitError("The population does not deviate from its group's trend. Fit lee_carter instead.")
    return a, left[:, 0] / scale, sizes[0] * right[0]


def _unit_length_fit(cells: Cells, start: lee_carter.Parameters) -> Solution:
    """Lee-Carter with sum b^2 = 1 and a positive sum of b.

    The solver keeps linear constraints, so b moves in the plane that touches the unit sphere at its start. It
    starts again from the rescaled answer until that no longer moves, which also gives the right standard errors.
    """
    a, b, k = start
    for _ in range(4):
        length = np.linalg.norm(b) * (-1 if b.sum() < 0 else 1)
        level = Effect("alpha", "age", a + b * k.mean())
        loading = Effect("beta", "age", b / length, b[None] / length)
        index = period_effect(cells, "kappa", 0, (k - k.mean()) * length)
        solution = Problem(cells, [Term(level), Term(index, loading)]).solve()
        a, b, k = (solution.values(effect) for effect in (level, loading, index))
        if solution.converged and abs(b @ b - 1) < 1e-9 and b.sum() >= 0:
            return solution
    return replace(solution, converged=False)  # pyright: ignore[reportPossiblyUnboundVariable]


def _surface(solution: Solution) -> AgePeriodCohort:
    return surfaces(solution.problem, solution.theta[None], 0)[0]


def _stuck_stage(stages: Stages) -> str:
    if not stages.common.converged:
        return "the group"
    return "the other sex" if stages.deviation.converged else "the deviation from the group"


def _notes(experience: Experience, group: Experience, weights: Floats) -> list[str]:
    notes = []
    lacking = experience.years[weights.any(axis=0) & ~group.observed.any(axis=0)]
    if lacking.size:
        years = f"{lacking[0]}" if lacking.size == 1 else f"{lacking.size} years from {lacking[0]} on"
        notes.append(f"The group has no data for {years}, so its index is carried on by its mean change.")
    both = group.observed & experience.observed
    if experience.as_kind("central").exposure[both].sum() > EXPOSURE_SLACK * group.exposure[both].sum():
        notes.append("The group has less exposure than the population, and so cannot include it.")
    return notes


def _coefficients(stages: Stages, surface: LiLee) -> pl.DataFrame:
    """The deviation's standard errors take the group's rates as known. A year that the group lacks has none."""
    rows = []
    for prefix, solution in (("group_", stages.common), ("", stages.deviation)):
        errors = solution.standard_errors() if solution.converged else {}
        for effect in sorted(solution.problem.slots, key=lambda effect: effect.name):
            labels = solution.problem.cells.levels[effect.axis]
            rows.append((prefix + effect.name, labels, solution.values(effect), errors.get(effect)))
        if prefix:
            filled = np.isfinite(surface.period[0]) & ~np.isin(surface.years, rows[-1][1])
            rows.append((INDICES[0], surface.years[filled], surface.period[0, filled], None))
    return coefficient_frame(rows)
