"""The projection of a drafted population block, and its treatment of shock years."""

from __future__ import annotations

from contextlib import suppress

import polars as pl

from ...actuarial.errors import GraduantError
from ...actuarial.experience import Experience
from ...actuarial.population.models import fit_population
from ...actuarial.population.weights import cell_weights
from ...actuarial.projection.shocks import find_shocks
from .drafts import Draft

PANDEMIC = (2020, 2021, 2022)


def draft_projection(block: Draft, cells: pl.DataFrame) -> None:
    """`cells` are those that the block fits."""
    if shocks := _shock_years(cells):
        block.guess(
            "shocks",
            {"years": shocks, "treatment": "exclude"},
            "mortality in these years is far off the trend, so they are left out of it. Write fade to let their "
            "excess fade in the table, or keep if it is lasting. The report shows the results both ways.",
        )
    elif pandemic := [year for year in PANDEMIC if year in cells["year"]]:
        block.comments += [
            "The pandemic does not stand out from chance here. To leave it out of the trend all the same:",
            f"shocks: {{years: {pandemic}}}",
        ]
    block.settings["projection"] = {"method": "wandering_drift"}
    block.remarks["projection"] = (
        "Recommended: in backtests its intervals hold more often than the random walk's."
    )


def _shock_years(cells: pl.DataFrame) -> list[int]:
    """Those of Lee-Carter in either sex. Leaving some out can reveal more, which a run would then name."""
    found: set[int] = set()
    # Counts that cannot be fitted are for the quality rules to explain.
    with suppress(GraduantError):
        sexes = [Experience.from_frame(rows) for rows in cells.partition_by("sex")]
        while more := {year for experience in sexes for year in _further_shocks(experience, found)}:
            found |= more
    return sorted(found)


def _further_shocks(experience: Experience, left_out: set[int]) -> list[int]:
    fit = fit_population(experience, weights=cell_weights(experience, years=dict.fromkeys(left_out, 0)))
    return [shock.year for shock in find_shocks(fit)]
