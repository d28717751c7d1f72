"""A/E by every factor and every pair of factors, for the report's reader to choose among.

The report goes into every release, so it holds no cells to add up in the browser, and no sum of amounts.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import polars as pl

from ...actuarial.arrays import Floats, Ints
from ...actuarial.studies.cells import POLICY_YEAR, STRETCH, compacted
from ...actuarial.studies.levels import CLOCKS, ENTRY_AGE, band_names
from ...actuarial.survival.ratios import poisson_interval
from ...config.privacy import FEWEST
from ...tasks.portfolio.experience import Breakdown
from ..disclosure import blurred_ratios, too_few, too_few_in_grid
from ..layout.blocks import Block, Explorer, Section, Text

MOST_LEVELS = 40
MOST_FACTORS = 12
_SUMS = ("deaths", "expected", "exposure", "deaths_amount", "expected_amount", "expected_square")
_TITLES = {"year": "Calendar year", "entry_age": "Age at entry", "duration": "Whole years since entry"}


@dataclass(frozen=True)
class _Factor:
    title: str
    levels: list[str]
    places: Ints


def explorer_of_ratios(
    bases: Mapping[str, pl.DataFrame], factors: Sequence[str], breakdown: Breakdown, *, individual: bool
) -> Section:
    """`bases` has cells with expected deaths. They are divided by those of the `factors` that they have."""
    figures = [
        {"name": name} | _figures(cells, factors, breakdown, individual) for name, cells in bases.items()
    ]
    blocks: list[Block] = [Explorer("ratios", {"bases": figures})]
    if individual:
        text = f"Cells with under {FEWEST} years of exposure are withheld, as are others that would give them away."
        if any(each["amounts"] for each in figures):
            text += " A ratio by amounts is rounded so that it tells no one's amount: the fewer the deaths, the more."
        blocks.append(Text(text))
    return Section("explore", "A/E by any factors", blocks)


def _figures(
    cells: pl.DataFrame, names: Sequence[str], breakdown: Breakdown, individual: bool
) -> dict[str, Any]:
    """`tables` go by the places of their factors, such as `0,2`, and list the cells row by row."""
    factors = _factors(cells, names, breakdown)
    columns = {name: cells[name].fill_null(0).to_numpy() for name in _SUMS if name in cells.columns}
    factors, columns = _merged(factors, columns)
    undivided = np.zeros(len(columns["deaths"]), np.int64)
    amounts = "expected_square" in columns and bool(columns["expected_square"].any())
    tables = {}
    for size in (0, 1, 2):
        for chosen in combinations(range(len(factors)), size):
            shape = [len(factors[place].levels) for place in chosen] + [1] * (2 - size)
            codes = [factors[place].places for place in chosen] + [undivided] * (2 - size)
            place = codes[0] * shape[1] + codes[1]
            sums = _added(columns, place, shape[0] * shape[1])
            withheld = too_few_in_grid(sums["exposure"].reshape(shape)).ravel() & individual
            if individual and size == 2:
                # Divided by the table's rates, exact expected deaths would give the exposure of a few lives.
                sums["expected"] = sums["expected"].round(1)
            tables[",".join(map(str, chosen))] = _cells(sums, withheld, amounts)
    listed = [{"title": factor.title, "levels": factor.levels} for factor in factors]
    return {"factors": listed, "amounts": amounts, "tables": tables}


def _added(columns: Mapping[str, Floats], places: Ints, count: int) -> dict[str, Floats]:
    return {name: np.bincount(places, own, count).astype(float) for name, own in columns.items()}


def _merged(factors: list[_Factor], columns: Mapping[str, Floats]) -> tuple[list[_Factor], dict[str, Floats]]:
    """One cell for all that share every level, which leaves far fewer to add up for each pair."""
    places = np.zeros(len(columns["deaths"]), np.int64)
    for factor in factors:
        places = compacted(places * len(factor.levels) + factor.places)[1]
    examples = np.zeros(places.max() + 1, np.int64)
    examples[places] = np.arange(len(places))
    merged = [replace(factor, places=factor.places[examples]) for factor in factors]
    return merged, _added(columns, places, len(examples))


def _factors(cells: pl.DataFrame, names: Sequence[str], breakdown: Breakdown) -> list[_Factor]:
    by_policy_year = cells[STRETCH][0] == POLICY_YEAR
    clocks = ["age", *["year"] * ("year" in cells.columns)]
    if "duration" in cells.columns:
        clocks.append("policy_year" if by_policy_year else "duration")
        clocks += ["entry_age"] * (by_policy_year or ENTRY_AGE in cells.columns)
    carried = [
        name
        for name in ("sex", *names)
        if name in cells.columns and name not in CLOCKS[:3] and cells[name].n_unique() <= MOST_LEVELS
    ]
    found = []
    for name in dict.fromkeys([clocks[0], *carried[: MOST_FACTORS - len(clocks)], *clocks]):
        levels, places = breakdown.levels.of(cells, name)
        if name == "amount_band" and breakdown.amount_limits:
            bands = {str(n): band for n, band in enumerate(band_names(breakdown.amount_limits), 1)}
            levels = [bands.get(level, level) for level in levels]
        if name in ("age", "entry_age") and name not in breakdown.levels.bands and name not in carried:
            levels, places = _with_thin_ends_joined(levels, places, cells["exposure"].to_numpy())
        elif name in carried:
            levels, places = _with_thin_levels_joined(levels, places, cells["exposure"].to_numpy())
        if len(levels) > 1:
            found.append(_Factor(_TITLES.get(name, name.replace("_", " ").capitalize()), levels, places))
    return found


def _with_thin_levels_joined(levels: list[str], places: Ints, exposure: Floats) -> tuple[list[str], Ints]:
    """One stray record would otherwise have whole rows and columns withheld."""
    thin = np.array(too_few(np.bincount(places, exposure, len(levels)).tolist()))
    if not thin.any():
        return levels, places
    names = np.array(levels, object)
    codes = np.where(thin, (~thin).sum(), (~thin).cumsum() - 1)
    return [*names[~thin], " + ".join(names[thin])], codes[places]


def _with_thin_ends_joined(bands: list[str], places: Ints, exposure: Floats) -> tuple[list[str], Ints]:
    """A thin band at either end would be withheld, and another with it."""
    years = np.bincount(places, exposure, len(bands))
    first = int((years.cumsum() >= FEWEST).argmax())
    last = max(len(bands) - 1 - int((years[::-1].cumsum() >= FEWEST).argmax()), first)
    ends = [band.split("-") for band in bands[first : last + 1]]
    ends[0][0] = bands[0].split("-")[0]
    ends[-1][1] = bands[-1].split("-")[1]
    return ["-".join(pair) for pair in ends], places.clip(first, last) - first


def _cells(sums: Mapping[str, Floats], withheld: np.ndarray, amounts: bool) -> list[Any]:
    """For each cell, 0 if it is empty and 1 if it is withheld.

    Otherwise it is a list: the deaths and expected deaths; the ratio by lives and the ends of its interval, in
    thousandths; and, where they may be shown, the same by amounts and the step to which that ratio is rounded.
    """
    deaths, expected = sums["deaths"], sums["expected"]
    with np.errstate(divide="ignore", invalid="ignore"):
        figures = [deaths / expected, *(end / expected for end in poisson_interval(deaths))]
        if amounts:
            ratios, steps = blurred_ratios(sums["deaths_amount"] / sums["expected_amount"], deaths, expected)
            # Rounded, since it follows from the amounts; the interval must tell no more than the ratio does.
            counts = sums["expected_amount"] ** 2 / sums["expected_square"]
            effective = np.array([float(f"{count:.2g}") for count in counts])
            figures += [ratios, *(end / effective for end in poisson_interval(ratios * effective)), steps]
    thousandths = np.round(np.column_stack(figures) * 1000)
    cells: list[Any] = []
    for place, row in enumerate(thousandths):
        if withheld[place] or not (expected[place] > 0 or deaths[place] >= 0.5):
            cells.append(int(withheld[place]))
        else:
            known = row if np.isfinite(row).all() else row[:3] if expected[place] > 0 else ()
            cells.append([round(deaths[place]), round(expected[place], 1), *map(int, known)])
    return cells
