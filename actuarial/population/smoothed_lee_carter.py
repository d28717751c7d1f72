"""Lee-Carter with P-splines for b, or for a and b, so that neighbouring ages move together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from ..arrays import Floats
from ..experience import Experience
from . import lee_carter
from .cells import Cells
from .description import population_model
from .fit import Estimate
from .likelihood import Link, scale_of
from .smoothing import Criterion, smoothed
from .solver import Problem


@population_model("Lee-Carter with P-splines across ages", lee_carter.FORMULA, age_groups="closed")
def smoothed_lee_carter(
    experience: Experience,
    weights: Floats,
    *,
    link: Link = "log",
    smooth: Literal["b", "a_and_b"] = "b",
    intervals: int | None = None,
    lambdas: float | Sequence[float] | None = None,
    criterion: Criterion = "bic",
) -> Estimate:
    """Cubic B-splines with a second-order penalty. `lambdas` is one number for b, or [a, b]; else it is chosen."""
    cells = Cells([experience], weights, scale_of(link))
    cells.require_deaths("age")
    names = ["beta"] if smooth == "b" else ["alpha", "beta"]
    plain = Problem(cells, lee_carter.terms(cells, lee_carter.starting_values(cells))).solve()
    return smoothed(plain, names, intervals, lambdas, criterion)
