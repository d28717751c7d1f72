"""Age groups that deaths by cause and exposures can share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from ..errors import InputError

OPEN = 1000
"""Where an open group ends, so that groups can be compared as numbers."""
END = (pl.col("age") + pl.col("width")).fill_null(OPEN).alias("end")
LOWEST_OPEN = 80
ABRIDGED = [0, 1, *range(5, 100, 5)]


def finest(groups: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """Of groups (start, end) that may overlap, the most that cover every age covered, each once.

    So 0-4 beside 0 and 1-4 is a subtotal, but 0 beside only 0-4 is a detail.
    """
    best: list[tuple[int, int, list[tuple[int, int]]]] = [(0, 0, [])]
    for start, end in sorted(groups, key=lambda group: group[::-1]):
        years, count, chosen = max(choice for choice in best if not choice[2] or choice[2][-1][1] <= start)
        best.append((years + end - start, count + 1, [*chosen, (start, end)]))
    years, _, chosen = max(best)
    if years < len({age for start, end in groups for age in range(start, end)}):
        start, end = next(g for g in sorted(groups) if g not in chosen and _crosses(g, chosen))
        raise InputError(
            f"The ages {start} to {'the top' if end == OPEN else end - 1} overlap another age group of the deaths "
            "by cause, and neither lies inside the other. Delete one."
        )
    return chosen


def _crosses(group: tuple[int, int], chosen: list[tuple[int, int]]) -> bool:
    return any(not any(start <= age < end for start, end in chosen) for age in range(*group))


def without_subtotals(rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows without the age groups that repeat others; and, by sex, year and age, how many deaths such a
    group has beyond the groups inside it (`value`). Rows with no age stay."""
    kept, excess = [], []
    for table in rows.partition_by("sex", "year"):
        sums = (
            table.drop_nulls("age")
            .group_by("age", END, coded=pl.col("code").is_not_null())
            .agg(pl.sum("deaths"))
        )
        deaths = {(start, end): count for start, end, _, count in sums.filter("coded").rows()}
        chosen = finest(list(deaths))
        for start, end in sorted(set(deaths) - set(chosen)):
            if inside := [deaths[group] for group in chosen if start <= group[0] and group[1] <= end]:
                excess.append((*table.select("sex", "year").row(0), start, deaths[start, end] - sum(inside)))
        # An age at which no cause is listed may still have a total and an exposure.
        bare = sums.filter(~pl.col("coded")).select("age", "end").rows()
        chosen += finest([(a, b) for a, b in bare if not any(a < end and start < b for start, end in chosen)])
        keys = [start * (OPEN + 1) + end for start, end in chosen]
        kept.append(table.filter((pl.col("age") * (OPEN + 1) + END).is_in(keys).fill_null(True)))
    schema = {"sex": pl.String, "year": pl.Int64, "age": pl.Int64, "value": pl.Float64}
    return pl.concat(kept), pl.DataFrame(excess, schema, orient="row")


def shared_limits(
    deaths: pl.DataFrame,
    exposures: pl.DataFrame,
    asked: Sequence[int] | None,
    age_range: tuple[int, int] | None = None,
    *,
    records: bool,
) -> list[int]:
    """The ages at which groups start, and last where the top group ends. No published group is ever split."""
    groups = pl.concat(frame.drop_nulls("age").select("age", END) for frame in (deaths, exposures)).unique()
    # A table covers the ages that it lists; records list only the ages at which somebody died.
    covered = (exposures if records else deaths).drop_nulls("age").select("age", END)
    low, high = int(covered["age"].to_numpy().min()), int(covered["end"].to_numpy().max())
    starts, ends = groups["age"].to_numpy(), groups["end"].to_numpy()
    free = [age for age in range(low, min(high, 150) + 1) if not np.any((starts < age) & (age < ends))]
    if age_range:
        low, high = _edges(age_range, free, covered)
    if low not in free or (high != OPEN and high not in free):
        raise InputError(
            f"The deaths by cause run from age {low} to {'the top' if high == OPEN else high - 1}, which cuts an age "
            "group of the exposures. Use exposures in finer groups, or set `open_age` if the last group is open."
        )
    free = [age for age in free if low <= age < high]
    if asked is None:
        listed = ABRIDGED if records else starts
        return [*(age for age in free if age == low or age in listed), high]
    return [*_checked_starts(asked, free), high]


def _checked_starts(asked: Sequence[int], free: list[int]) -> Sequence[int]:
    if wrong := [age for age in asked if age not in free]:
        raise InputError(
            f"causes.age_groups: no group of both the deaths and the exposures starts at {wrong[0]}. Choose from "
            f"{_spans(free)}."
        )
    return asked


def _edges(age_range: tuple[int, int], free: list[int], covered: pl.DataFrame) -> tuple[int, int]:
    """Where the first group starts and the last ends. A last age within an open group takes all of it."""
    first, last = age_range
    top_start, top_end = covered.select(pl.max("age"), pl.max("end")).row(0)
    end = OPEN if top_end == OPEN and last >= top_start else last + 1
    if first not in free or (end != OPEN and end not in free):
        raise InputError(
            f"causes.age_range: the ages {first}-{last} do not start and end with groups of both the deaths and the "
            f"exposures. Groups start at {_spans(free)}."
        )
    return first, end


def _spans(ages: list[int]) -> str:
    single = len(ages) > 3 and ages[-1] - ages[0] == len(ages) - 1
    return f"{ages[0]} to {ages[-1]}" if single else ", ".join(map(str, ages))


def lower_open_age(limits: list[int], deaths: pl.DataFrame) -> list[int]:
    """Start the open group low enough to have deaths in each sex and year, but not below 80."""
    oldest = (
        deaths.filter(pl.col("deaths") > 0).group_by("sex", "year").agg(pl.max("age"))["age"].drop_nulls()
    )
    if limits[-1] != OPEN or oldest.is_empty():
        return limits
    reach = max(int(oldest.to_numpy().min()), LOWEST_OPEN, limits[0])
    return [*(age for age in limits[:-1] if age <= reach), OPEN]


def regrouped(rows: pl.DataFrame, limits: list[int]) -> pl.DataFrame:
    """The rows that lie within the limits, with `age` set to their group's start and `covers` to their years."""
    inside = rows.filter(pl.col("age") >= limits[0], pl.col("age") < limits[-1])
    group = np.searchsorted(limits, inside["age"].to_numpy(), side="right") - 1
    return inside.with_columns(covers=END - pl.col("age"), age=pl.Series(np.array(limits)[group]))
