"""From deaths by published label to deaths by group, counting each death once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from ..arrays import Floats, Ints
from ..errors import InputError
from .codes import POSITIONS, CauseGroups, icd10, read_labels


class CodeTree:
    """The labels of one table, each under the narrowest other label that covers it."""

    def __init__(self, labels: Sequence[str], *, subtotals: bool) -> None:
        self.labels = list(labels)
        self.covered = read_labels(labels)
        self.parent = np.full(len(labels), -1)
        self.own = list(self.covered)
        coded = {at: covered for at, covered in enumerate(self.covered) if covered is not None}
        self.widest_first = sorted(coded, key=lambda at: -len(coded[at])) if subtotals else []
        owner = np.full(POSITIONS, -1)
        for at in self.widest_first:
            above = owner[coded[at]]
            if above.min() != above.max():
                rival = next(k for k in np.unique(above) if k >= 0 and not np.isin(coded[at], coded[k]).all())
                raise InputError(
                    f"The causes {labels[at]!r} and {labels[rival]!r} overlap, and neither lies inside the "
                    "other, so some deaths would count twice. List one of them under `ignore` in the source."
                )
            self.parent[at] = above[0]
            owner[coded[at]] = at
        for at in set(self.parent) - {-1}:
            left = coded[at][owner[coded[at]] == at]
            self.own[at] = left if left.size else coded[at]

    def own_deaths(self, stated: Floats) -> Floats:
        """Each label's deaths less those of the labels under it. Labels by cells; NaN where there is no row."""
        below = np.zeros(stated.shape)
        for at in reversed(self.widest_first):
            if self.parent[at] >= 0:
                below[self.parent[at]] += np.where(np.isnan(stated[at]), below[at], stated[at])
        own = np.nan_to_num(stated - below)
        return np.where(np.abs(own) < 1e-9, 0, own)

    def within(self, chapter: str) -> Ints:
        """The labels that lie inside a chapter."""
        codes = icd10(chapter)
        assert codes is not None
        inside = [c is not None and codes[0] <= c[0] and c[-1] <= codes[-1] for c in self.covered]
        return np.flatnonzero(inside)


def group_deaths(
    rows: pl.DataFrame, keys: list[str], groups: CauseGroups, ill_defined: CauseGroups, *, subtotals: bool
) -> pl.DataFrame:
    """The deaths that belong to each label alone, from rows of `keys` (with year), code and deaths.

    Adds `cause`; `ill_defined`; and `mapping`: mapped, unmapped (counted with the rest), too_wide (it spans
    several groups) or second_axis (an injury that the table also counts under its external cause).
    """
    parts = []
    trees = {}
    for table in rows.partition_by("year", "sex"):
        cells = table.select(keys).unique(maintain_order=True).with_row_index("cell")
        table = table.join(cells, on=keys, nulls_equal=True).group_by("code", "cell").agg(pl.sum("deaths"))
        labels = tuple(table["code"].unique().sort())
        if labels not in trees:
            tree = CodeTree(labels, subtotals=subtotals)
            trees[labels] = tree, _mapped(tree, groups, ill_defined), tree.within("XIX"), tree.within("XX")
        tree, mapped, injuries, external = trees[labels]
        stated = np.full((len(labels), cells.height), np.nan)
        stated[table["code"].rank("dense").to_numpy() - 1, table["cell"].to_numpy()] = table[
            "deaths"
        ].to_numpy()
        own = tree.own_deaths(stated)
        if subtotals and 0 < own[injuries].sum() <= 2 * own[external].sum():
            mapped = mapped.with_columns(mapped["mapping"].clone().scatter(injuries, "second_axis"))
        label, cell = np.nonzero(own)
        parts.append(cells[cell].drop("cell").hstack(mapped[label]).with_columns(deaths=own[label, cell]))
    return pl.concat(parts)


def _mapped(tree: CodeTree, groups: CauseGroups, ill_defined: CauseGroups) -> pl.DataFrame:
    rows = []
    for label, own in zip(tree.labels, tree.own, strict=True):
        found = groups.groups_of(label, own)
        mapping = "mapped" if len(found) == 1 else "too_wide" if found else "unmapped"
        vague = ill_defined.groups_of(label, own) == ill_defined.names[:1]
        rows.append((label, found[0] if len(found) == 1 else groups.rest, mapping, vague))
    return pl.DataFrame(rows, ["code", "cause", "mapping", "ill_defined"], orient="row")


def series_breaks(deaths: pl.DataFrame) -> pl.DataFrame:
    """For each sex, cause and year, how far the cause's odds among deaths jump beyond their usual change.

    `jump` is a ratio less one, and is zero unless it lies four standard errors out: of chance, or, in a
    series of seven years or more, of the series' own scatter if that is larger.
    """
    series = ["sex", "cause"]
    yearly = deaths.drop_nulls("year").group_by(*series, "year").agg(pl.sum("deaths")).sort(*series, "year")
    # Half a death keeps the logarithm finite in a year when a cause vanishes, which is the plainest break.
    own = pl.col("deaths") + 0.5
    others = pl.sum("deaths").over("sex", "year") - pl.col("deaths") + 0.5
    yearly = yearly.with_columns(odds=(own / others).log(), variance=1 / own + 1 / others)
    change = pl.col("odds").diff()
    count = pl.len() - 1
    excess = change - pl.when(count >= 3).then(change.median()).otherwise(0)
    scatter = pl.when(count >= 6).then(1.4826 * excess.abs().median()).otherwise(0)
    noise = pl.max_horizontal((pl.col("variance") + pl.col("variance").shift()).sqrt(), scatter)
    jump = pl.when(excess.abs() > 4 * noise).then(excess.exp() - 1).otherwise(0.0)
    return yearly.select(*series, "year", "deaths", jump=jump.over(series))
