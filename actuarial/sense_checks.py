"""Signs that a portfolio's data is wrong as a whole, though each record looks sound.

Each figure is judged at its 99.9% confidence limit on the innocent side, so that chance seldom raises an alarm.
"""

from __future__ import annotations

import calendar
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl
from scipy.special import betaincinv, gammaincinv

from .arrays import Floats, Ints

_TAIL, _Z = 0.001, 3.09
_YEAR = 365.25
_ADULT, _USUAL_GAP = 50, 10.0


@dataclass(frozen=True)
class Finding:
    """`limit` is what a rule tests; `text` says what was seen."""

    limit: float
    text: str


Findings = dict[str, Finding]


def least_excess(seen: float, expected: float) -> float:
    """The lower limit of a Poisson count over its expectation."""

    return float(gammaincinv(seen, _TAIL) / expected) if seen else 0.0


def least_ratio(seen: float, size: float, others: float, others_size: float) -> float:
    """The lower limit of one Poisson rate over another."""

    if not seen:
        return 0.0
    share = betaincinv(seen, others + 1, _TAIL)
    return float(share / (1 - share) * others_size / size)


def greatest_ratio(seen: float, size: float, others: float, others_size: float) -> float:
    inverse = least_ratio(others, others_size, seen, size)
    return 1 / inverse if inverse else np.inf


def commoner_on_death(what: str, among_deaths: int, deaths: int, among_others: int, others: int) -> Finding:
    return Finding(
        least_ratio(among_deaths, deaths, among_others, others),
        f"{among_deaths / deaths:.1%} of deaths and {among_others / others:.1%} of other records {what}.",
    )


def birth_heaps(births: pl.DataFrame) -> Findings:
    """From the `count` of births on each `month` and `day`."""
    total = float(births["count"].sum())
    first = (pl.col("month") == 1) & (pl.col("day") == 1)
    on_first = float(births.filter(first)["count"].sum())
    found = {
        "births_on_1_january": Finding(
            least_excess(on_first, max(total / _YEAR, 1)),
            f"{on_first:,.0f} births ({on_first / total:.1%}) fall on 1 January, against {1 / _YEAR:.1%} by chance.",
        )
    }
    if (rest := births.filter(~first).sort("count", descending=True, maintain_order=True)).height:
        month, day, count = rest.select("month", "day", "count").row(0)
        expected = (total - on_first) / (_YEAR - 1)
        # In a small file, the commonest birthday may be one person's.
        name = f", {day} {calendar.month_name[month]}," if count >= 10 else ""
        found["births_on_one_day"] = Finding(
            least_excess(count, max(expected, 1)),
            f"The commonest other birthday{name} has {count:,} births, against {expected:,.1f} on an average day.",
        )
    return found


def death_heaps(deaths: pl.DataFrame) -> Findings:
    """From the `count` of deaths on each `date`."""
    days = deaths["date"].cast(pl.Int32).to_numpy()
    daily = np.bincount(days - days.min(), deaths["count"].to_numpy())
    peak = int(daily.argmax())
    around = daily[max(peak - 45, 0) : peak + 46]
    usual = (around.sum() - daily[peak]) / max(len(around) - 1, 45)
    when = f", {deaths.filter(days == days.min() + peak)['date'][0]}," if daily[peak] >= 10 else ""
    by_day = deaths.group_by(day=pl.col("date").dt.day()).agg(pl.col("count").sum()).sort("count", "day")
    day, count = by_day.row(-1)
    return {
        "deaths_on_one_date": Finding(
            least_excess(daily[peak], max(usual, 1)),
            f"The commonest date of death{when} has {daily[peak]:,.0f}, against {usual:,.1f} on the days around it.",
        ),
        "deaths_on_one_day_of_month": Finding(
            least_excess(count, max(daily.sum() * 12 / _YEAR, 1)),
            f"{count / daily.sum():.1%} of deaths fall on the commonest day of the month, day {day}, against "
            f"{12 / _YEAR:.1%} by chance.",
        ),
    }


def expected_by_month(months: pl.DataFrame, cells: pl.DataFrame) -> pl.DataFrame:
    """Add the deaths `expected` at the portfolio's own rates by sex and age, so that ageing makes no trend."""
    rate = (pl.col("deaths").sum() / pl.col("exposure").sum()).over("sex", "age")
    years = cells.select("year", expected=pl.col("exposure") * rate.fill_nan(0))
    yearly = years.group_by("year").agg(pl.col("expected").sum())
    months = months.with_columns(year=pl.col("month").dt.year().cast(pl.Int64))
    share = pl.col("exposure") / pl.col("exposure").sum().over("year")
    joined = months.join(yearly, on="year", how="left", maintain_order="left")
    # Rounded, as the last digits of a grouped sum depend on the number of threads.
    return joined.select(
        "month", "deaths", "exposure", expected=(pl.col("expected").fill_null(0) * share).round(6)
    )


def _lightest_end(
    deaths: Floats, expected: Floats, spans: Iterable[int], end: str, against: int
) -> Finding | None:
    """The run of months, from the start of the arrays, that is most surely lighter than those that follow."""
    found = []
    for n in spans:
        own = slice(n)
        rest = slice(n, n + against)
        sums = deaths[own].sum(), expected[own].sum(), deaths[rest].sum(), expected[rest].sum()
        if min(sums[1:]) > 0:
            ratio = sums[0] / sums[1] / (sums[2] / sums[3])
            months = "month" if n == 1 else f"{n} months"
            text = f"Mortality in the {end} {months} is {ratio:.0%} of that in the months next to it."
            found.append(Finding(greatest_ratio(*sums), text))
    return min(found, key=lambda finding: finding.limit, default=None)


def monthly_signs(months: pl.DataFrame) -> Findings:
    """From the `deaths`, `expected` and `exposure` of each `month`, in order."""
    deaths, expected, exposure = (months[name].to_numpy() for name in ("deaths", "expected", "exposure"))
    count = len(deaths)
    seasons = np.bincount(months["month"].dt.month().to_numpy() - 1, exposure, 12) / exposure.sum()
    busiest = max(float(np.roll(seasons, shift)[:6].sum()) for shift in range(12))
    # Over longer spans improvement would look like a shortfall, so those count only if they have no deaths.
    recent = [*range(1, min(13, count - 5)), int(np.argmax(deaths[::-1] > 0))]
    found = {
        "early_deaths": _lightest_end(deaths, expected, range(3, count - 11), "first", 36),
        "late_deaths": _lightest_end(deaths[::-1], expected[::-1], recent, "last", 24),
        "busiest_half_year": Finding(
            busiest, f"The busiest six months of the calendar hold {busiest:.1%} of the exposure."
        ),
    }
    return {name: finding for name, finding in found.items() if finding}


def _by_age(cells: pl.DataFrame) -> tuple[Floats, Floats]:
    ages = cells["age"].to_numpy()
    return _sums(ages, cells["deaths"].to_numpy(), 81), _sums(ages, cells["exposure"].to_numpy(), 81)


def _sums(places: Ints, values: Floats, size: int = 0) -> Floats:
    return np.bincount(places, values, size).astype(np.float64)


def _slope(deaths: Floats, exposure: Floats) -> Finding | None:
    """The Gompertz slope, at which the mean age of expected deaths is that of the actual ones."""
    from scipy.optimize import brentq

    ages = np.flatnonzero(exposure)
    deaths, exposure = deaths[ages], exposure[ages]
    if np.count_nonzero(deaths) < 5:
        return None
    spread = ages - np.average(ages, weights=deaths)

    def moment(slope: float, power: int = 1) -> float:
        return float(np.average(spread**power, weights=exposure * np.exp(slope * spread)))

    if moment(-1) * moment(1) > 0:
        return None
    slope = float(brentq(moment, -1, 1))  # pyright: ignore[reportArgumentType]
    error = (deaths.sum() * moment(slope, 2)) ** -0.5
    return Finding(
        slope + _Z * error,
        f"From age {_ADULT}, the crude log hazard changes by {slope:.3f} a year (standard error {error:.3f}).",
    )


def _steepest_fall(deaths: Floats, exposure: Floats) -> Finding | None:
    bands = np.arange(len(deaths)) // 5
    deaths, exposure = _sums(bands, deaths), _sums(bands, exposure)
    seen = np.flatnonzero(exposure)
    found = [
        Finding(
            greatest_ratio(deaths[band], exposure[band], deaths[before], exposure[before]),
            f"At ages {5 * band} to {5 * band + 4}, the crude hazard is "
            f"{deaths[band] / exposure[band] / (deaths[before] / exposure[before]):.0%} of that at the ages before.",
        )
        for before, band in pairwise(seen)
        if deaths[before]
    ]
    return min(found, key=lambda finding: finding.limit, default=None)


def _sex_gap(cells: pl.DataFrame) -> Finding | None:
    survival = {}
    variance = 0.0
    for sex in ("female", "male"):
        deaths, exposure = (values[60:80] for values in _by_age(cells.filter(sex=sex)))
        if exposure.min() == 0 or deaths.sum() < 20:
            return None
        survival[sex] = 100 * float(np.exp(-np.sum(deaths / exposure)))
        variance += survival[sex] ** 2 * np.sum(deaths / exposure**2)
    gap = survival["female"] - survival["male"]
    reach = _Z * variance**0.5
    return Finding(
        float(np.clip(_USUAL_GAP, gap - reach, gap + reach)),
        f"From 60 to 80, {survival['female']:.1f}% of women and {survival['male']:.1f}% of men survive: a gap "
        f"of {gap:.1f} points (standard error {variance**0.5:.1f}).",
    )


def age_signs(cells: pl.DataFrame) -> Findings:
    """From exposure cells with sex, age, deaths and exposure."""
    adults = _by_age(cells.filter(pl.col("age") >= _ADULT))
    found = {
        "hazard_slope": _slope(*adults),
        "hazard_step": _steepest_fall(*adults),
        "sex_gap": _sex_gap(cells),
    }
    return {name: finding for name, finding in found.items() if finding}
