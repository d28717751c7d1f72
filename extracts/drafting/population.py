"""The block that fits a model to a source of registry counts."""

from __future__ import annotations

from typing import Any

import polars as pl

from .drafts import Draft
from .projection import draft_projection

FITTED_AGES = (50, 95)
FITTED_YEARS = 50


def population_block(name: str, source: Draft) -> Draft:
    block = Draft({"source": name})
    cells = source.facts.get("cells")
    if cells is None:
        block.comments += [
            "Once the source can be read:",
            "ages: [50, 95]",
            "models: {lee_carter: {model: lee_carter}}",
        ]
        return block
    if cells["sex"].n_unique() == 1:
        block.settings["sexes"] = [cells["sex"][0]]
    fitted = _fitted_cells(cells)
    years = [] if fitted is None else _last_whole_years(fitted)
    if fitted is None or len(years) < 10:
        block.comments.append(
            "A population model needs several ages and some ten whole years, so none is fitted."
        )
        return block
    ages: list[Any] = [fitted["age"].min(), (fitted["age"] + fitted["width"]).to_numpy().max().item() - 1]
    held = f"the files have ages {cells['age'].min()} to {cells['age'].max()}"
    block.guess("ages", ages, f"{held}.")
    block.guess(
        "years", [years[0], years[-1]], f"the files have {cells['year'].min()} to {cells['year'].max()}."
    )
    block.settings["models"] = {"lee_carter": {"model": "lee_carter"}}
    draft_projection(block, fitted.filter(pl.col("year").is_in(years)))
    block.facts["closable"] = ages[0] <= 80 and ages[1] >= 95
    return block


def _fitted_cells(cells: pl.DataFrame) -> pl.DataFrame | None:
    """Single ages, or else closed age groups: those of adults, if they are enough."""
    for rows, fewest in ((cells.filter(pl.col("width") == 1), 10), (cells.drop_nulls("width"), 4)):
        adult = rows.filter(pl.col("age").is_between(*FITTED_AGES))
        for chosen in (adult, rows):
            if chosen["age"].n_unique() >= fewest:
                return chosen
    return None


def _last_whole_years(cells: pl.DataFrame) -> list[int]:
    """The latest run of years in which every cell has deaths and exposure."""
    sound = (pl.col("deaths") >= 0) & (pl.col("exposure") > 0)
    whole = cells.filter(sound).group_by("year").len().filter(len=cells.n_unique(["sex", "age"]))
    years = sorted(whole["year"])[-FITTED_YEARS:]
    return [year for back, year in enumerate(reversed(years)) if year == years[-1] - back][::-1]
