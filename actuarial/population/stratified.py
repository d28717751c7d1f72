"""Stratified Lee-Carter: groups share a, b and k, and differ by a constant."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from ..arrays import Floats
from ..errors import FitError, InputError
from ..experience import Experience
from . import lee_carter
from .cells import Cells
from .description import population_model
from .family import estimate
from .fit import Estimate
from .likelihood import Link, scale_of
from .solver import Effect, Problem, Term


@population_model("Stratified Lee-Carter", lee_carter.FORMULA + " + delta(group)", age_groups=True)
def stratified_lee_carter(
    experience: Experience, weights: Floats, *, strata: Mapping[str, Experience | None], link: Link = "log"
) -> Estimate:
    """a_x + b_x k_t + d_w, with d = 0 for the first of `strata`.

    `strata` names every group, with None in the place of `experience`, whose surface is returned. Its
    number of parameters is its own cells' share of the joint fit's.
    """
    names = list(strata)
    own = [place for place, group in enumerate(strata.values()) if group is None]
    if len(own) != 1 or len(names) < 2:
        raise InputError(
            "`strata` must name at least two groups, with None for the one that is being fitted."
        )
    groups = [group or experience for group in strata.values()]
    for name, group in zip(names, groups, strict=True):
        if not (
            np.array_equal(group.ages, experience.ages) and np.array_equal(group.years, experience.years)
        ):
            raise InputError(
                f"The stratum {name!r} has other ages or years. Fit a range that all strata have."
            )
        if not np.nansum(weights * group.deaths) > 0:
            raise FitError(f"The stratum {name!r} has no deaths in cells with weight. Leave it out.")
    cells = Cells(groups, weights, scale_of(link))
    cells.require_deaths("age")
    shifts = Term(Effect("delta", "group", constraints=np.eye(1, len(groups))))
    solution = Problem(cells, [*lee_carter.terms(cells, lee_carter.starting_values(cells)), shifts]).solve()
    note = (
        f"Fitted jointly to {', '.join(names)}, with {solution.dimension():.0f} parameters in all; the "
        f"deviance and the dimension are the share of {names[own[0]]}."
    )
    result = estimate(solution, notes=[note], group=own[0])
    labels = {f"delta[{place}]": f"delta[{name}]" for place, name in enumerate(names)}
    return replace(result, terms=result.coefficients.with_columns(pl.col("term").replace(labels)))
