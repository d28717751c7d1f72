"""Exposure by policy year: central, or by the annual method of the Society of Actuaries' studies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from ..arrays import Bools, Floats, Ints
from ..errors import InputError
from .cells import POLICY_YEAR, ExposureKind, compacted, described, numbered

DAYS_A_YEAR = 365.242
_MOMENT = 1e-4  # In days. An exit at the start of an anniversary ends the policy year before it.
_QUARTERS = 4
# The last lapse rate holds for good, so it should rest on at least this many lapses: an error of about a fifth.
LASTING_LAPSES = 25


@dataclass(frozen=True, eq=False)
class Policies:
    """Spells from `start` to `stop` of policies that were `issued`, all in days since 1970.

    `issue_age` is exact, or else the mean exact age that a whole age stands for.
    """

    issued: Ints
    issue_age: Floats
    start: Floats
    stop: Floats
    died: Bools
    amount: Floats | None = None


def calendar_year(days: Floats | Ints) -> Ints:
    dates = np.floor(days).astype(np.int64).astype("datetime64[D]")
    return dates.astype("datetime64[Y]").astype(np.int64) + 1970


def anniversary(days: Ints, year: Ints | int) -> Ints:
    """The anniversary of each day in a calendar year. In a common year, 29 February falls on the 28th."""
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    day_of_month = days - _first_day(months)
    later = months + (year - calendar_year(days)) * 12
    return np.minimum(_first_day(later) + day_of_month, _first_day(later + 1) - 1)


def _first_day(period: np.ndarray) -> Ints:
    return period.astype("datetime64[D]").astype(np.int64)


def _new_year(year: int) -> int:
    return int(_first_day(np.array(year - 1970, "datetime64[Y]")))


def exact_age(born: Ints, day: Ints) -> Floats:
    """Whole years to the last birthday, and the share of the way to the next."""
    year = calendar_year(day)
    year -= anniversary(born, year) > day
    last = anniversary(born, year)
    coming = anniversary(born, year + 1)
    return year - calendar_year(born) + (day - last) / (coming - last)


def policy_year_cells(policies: Policies, classes: pl.DataFrame, kind: ExposureKind) -> pl.DataFrame:
    """Cells by class, issue age, policy year and calendar year. `classes` has a row a spell.

    No row is made for each year of each policy. A calendar year holds the end of one policy year and the start
    of the next, so two sums over the policies in force give all its cells.
    """
    distinct, class_of = numbered(classes)
    issue_days, issue_day_of = _issue_days(policies.issued)
    cohorts, cohort_of = _cohorts(class_of, policies.issue_age, calendar_year(issue_days)[issue_day_of])
    first, last = calendar_year(np.array([policies.start.min(), policies.stop.max() - _MOMENT]))
    parts = []
    for year in range(first, last + 1):
        in_force = np.flatnonzero((policies.start < _new_year(year + 1)) & (policies.stop > _new_year(year)))
        pieces = _pieces(policies, in_force, issue_days, issue_day_of[in_force], year, kind)
        cohort = cohort_of[in_force]
        amount = None if policies.amount is None else policies.amount[in_force]
        for years_earlier, (exposure, dead) in zip((1, 0), pieces, strict=True):
            sums = _sums(cohort, cohorts.height, exposure, dead, amount)
            duration = year - years_earlier - pl.col("issue year")
            part = cohorts.with_columns(year=pl.lit(year, pl.Int64), duration=duration, **sums)
            parts.append(part.filter(pl.col("exposure") > 0))
    cells = pl.concat(parts)
    places = cells.select(pl.col("issue age").add(pl.col("duration") + 0.5).alias("age"), "year", "duration")
    measures = cells.drop("the class", "issue age", "issue year", "year", "duration")
    return described(distinct[cells["the class"]].hstack(places).hstack(measures), POLICY_YEAR, kind)


def _issue_days(issued: Ints) -> tuple[Ints, Ints]:
    """Calendar arithmetic is slow, so it is done once for each day on which policies were issued."""
    first = issued.min()
    days, places = compacted(issued - first)
    return days + first, places


def _cohorts(class_of: Ints, issue_age: Floats, issue_year: Ints) -> tuple[pl.DataFrame, Ints]:
    """Groups of spells that are always in the same cell on the same side of their anniversaries.

    Half a year of issue age shares its age last and nearest birthday, and is taken at its middle. A whole or a
    half age stays as it is.
    """
    halves = issue_age * 2
    quarter = (np.floor(halves) + np.ceil(halves)).astype(np.int64)
    first_year = issue_year.min()
    axes = (class_of, quarter, issue_year - first_year)
    shape = [int(axis.max()) + 1 for axis in axes]
    used, cohort_of = compacted(np.asarray(np.ravel_multi_index(axes, shape)))
    classes, quarters, years = np.unravel_index(used, shape)
    cohorts = {"the class": classes, "issue age": quarters / _QUARTERS, "issue year": years + first_year}
    return pl.DataFrame(cohorts), cohort_of


def _pieces(
    policies: Policies, rows: Ints, issue_days: Ints, issue_day_of: Ints, year: int, kind: ExposureKind
) -> list[tuple[Floats, Ints]]:
    """Before and after the year's anniversary: each spell's exposure, and the places of the deaths."""
    previous, current, following = (anniversary(issue_days, year + step).astype(float) for step in (-1, 0, 1))
    stop = policies.stop[rows]
    opens = np.maximum(policies.start[rows], _new_year(year))
    closes = np.minimum(stop, _new_year(year + 1))
    cut = np.clip(current[issue_day_of], opens, closes)
    before = cut - opens
    after = closes - cut
    dead = np.flatnonzero(policies.died[rows] & (stop == closes))
    dead_before = dead[after[dead] == 0]
    dead_after = dead[after[dead] > 0]
    if kind == "central":
        return [(before / DAYS_A_YEAR, dead_before), (after / DAYS_A_YEAR, dead_after)]
    # A death is exposed to its next anniversary, and all that exposure counts in the year of the death.
    before[dead_before] += current[issue_day_of[dead_before]] - stop[dead_before]
    after[dead_after] += following[issue_day_of[dead_after]] - stop[dead_after]
    return [
        (before / (current - previous)[issue_day_of], dead_before),
        (after / (following - current)[issue_day_of], dead_after),
    ]


def _sums(
    cohort: Ints, size: int, exposure: Floats, dead: Ints, amount: Floats | None
) -> dict[str, np.ndarray]:
    sums = {
        "deaths": np.bincount(cohort[dead], minlength=size).astype(float),
        "exposure": np.bincount(cohort, exposure, size).astype(float),
    }
    if amount is None:
        return sums
    by_amounts = exposure * amount
    return sums | {
        "deaths_amount": np.bincount(cohort[dead], amount[dead], size).astype(float),
        "exposure_amount": np.bincount(cohort, by_amounts, size).astype(float),
        "exposure_square": np.bincount(cohort, by_amounts * amount, size).astype(float),
    }


def lasting_lapse_rates(policy_years: pl.DataFrame) -> list[float]:
    """The crude rate of each policy year. The last years are pooled until they hold `LASTING_LAPSES`."""
    rows = policy_years.filter(pl.col("exposure") > 0).sort("policy_year")
    later = pl.col("deaths").cum_sum(reverse=True)
    last = rows.filter(later >= LASTING_LAPSES).select(pl.max("policy_year")).item()
    if last is None:
        raise InputError(
            f"the experience has fewer than {LASTING_LAPSES} lapses, too few for rates of its own. Give the rates."
        )
    # The mean is by exposure, whether that is initial or central.
    mean = (pl.col("q") * pl.col("exposure")).sum() / pl.col("exposure").sum()
    pooled = rows.group_by(pl.col("policy_year").clip(upper_bound=last), maintain_order=True).agg(q=mean)
    years = pooled["policy_year"].to_numpy()
    # A year that nobody was observed in takes the rate of the next.
    rates = pooled["q"].to_numpy()[years.searchsorted(np.arange(1, years[-1] + 1))]
    return rates.clip(0, 1).tolist()
