"""Amounts that are withheld from a release cannot be worked out from those that are shown."""

from itertools import combinations

import numpy as np
import polars as pl
from scipy.linalg import null_space

from graduant.reports.disclosure import FEWEST, releasable

SEXES = {"female": [0], "male": [1], None: [0, 1]}


def ratios(deaths):
    """Rows by amounts of a table of deaths by sex and level; `cells` marks those that a row adds up."""
    deaths, rows = np.array(deaths), []
    levels = {("f", name): [place] for place, name in enumerate("abcde"[: deaths.shape[1]])}
    for (factor, level), places in (levels | {("all", "all"): range(deaths.shape[1])}).items():
        for sex, sexes in SEXES.items():
            cells = np.zeros_like(deaths)
            cells[np.ix_(sexes, places)] = 1
            rows.append((factor, level, sex, "amounts", (cells * deaths).sum(), cells.ravel().tolist()))
    return pl.DataFrame(rows, ["factor", "level", "sex", "basis", "deaths", "cells"], orient="row")


def shown_levels(rows):
    shown = releasable("actual_expected.csv", rows).filter(factor="f")
    return dict(shown.group_by("sex").agg(pl.col("level").str.join()).rows())


def test_the_next_smallest_amounts_are_withheld_with_a_small_one():
    rows = ratios([[1, 40, 9, 30, 70], [50, 6, 20, 0, 80]])
    assert shown_levels(ratios([[1, 40, 9, 30, 70], [50, 6, 20, 2, 80]])) == {
        "female": "bce",
        "male": "bce",
        None: "abcde",
    }
    # Only women die at d, so its row of both sexes would give back the one death at a.
    assert shown_levels(rows) == {None: "abcde"}
    assert shown_levels(rows.filter(pl.col("level") != "d")) == {"female": "be", "male": "be", None: "abce"}


def test_no_linear_combination_gives_the_amount_of_a_few_deaths():
    drawn = np.random.default_rng(1).choice([0, 0, 0, 1, 3, 9, 40], (100, 2, 4))
    for deaths in [np.array([[0, 0, 9, 0], [0, 0, 3, 40]]), *drawn]:
        shown, counts = releasable("actual_expected.csv", ratios(deaths)), deaths.ravel()
        # A cell without deaths is known to have no amount.
        unknown = null_space(np.vstack([*shown["cells"].to_list(), np.diag(counts == 0)]).astype(float))
        few = np.flatnonzero((counts > 0) & (counts < FEWEST))
        for cells in (list(each) for size in range(1, FEWEST) for each in combinations(few, size)):
            assert counts[cells].sum() >= FEWEST or np.linalg.norm(unknown[cells].sum(axis=0)) > 1e-6, deaths
