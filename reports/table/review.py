"""The report on the finished table as a whole: against the portfolio's own deaths, and how it improves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import polars as pl

from ...actuarial.basis.own_deaths import ALL
from ...tasks.table.review import PACE_YEARS, CheckedAgainstDeaths, MissSummary
from ..disclosure import reportable
from ..layout.blocks import (
    Block,
    Chart,
    Details,
    Headline,
    Note,
    ReportTable,
    Section,
    Text,
    Verdict,
    section,
)
from ..layout.charts import Points, chart

# A miss reaches the first page if it moves the best estimate by this share.
MATERIAL = 0.005
# Without a valuation, the share by which an annuity moves for each share of the hazard.
USUAL_ELASTICITY = 0.3
# A table whose hazards fall by less than this a year does not improve. The second shows what that is worth.
LEAST_PACE = 0.001
TRIED_PACE = 0.01
_TITLE = "The table against the portfolio's deaths"
_AXES = {"age": "Age", "year": "Calendar year", "duration": "Whole years since entry"}


@section("reports.review.own_deaths_section")
def own_deaths_section(
    checked: CheckedAgainstDeaths,
    best_estimates: Sequence[float],
    cures: Sequence[str],
    left_out: Sequence[str],
) -> Section:
    """`best_estimates` are those on the table and then after allowing for each miss in turn, if there is a valuation.

    `cures` has the advice for each miss. `left_out` names the factors that have too many levels to be checked.
    """
    if checked.ratios is None:
        text = "The table has no rate at the ages and in the years of the portfolio, so its deaths cannot check it."
        return Section("table", _TITLE, [Verdict(text, "warn")], attention=[text])
    rows = reportable("table_check.csv", checked.ratios.frame())
    summary = checked.summary.json()
    totals = dict(rows.filter(factor=ALL).select("basis", "ratio").drop_nulls().rows())
    overall = " and ".join(f"{ratio:.1%} by {weight}" for weight, ratio in totals.items())
    blocks: list[Block] = [
        Text(
            f"On the finished table, the portfolio's actual over expected deaths (A/E) are {overall}. Each life "
            "is taken in its class, at its age, year and duration."
        )
    ]
    if summary["deaths_outside"]:
        blocks.append(
            Text(f"The table has no rate for {summary['deaths_outside']:,.0f} deaths, which take no part.")
        )
    if left_out:
        blocks.append(Text(f"These factors have too many levels to be checked here: {', '.join(left_out)}."))
    attention = []
    for place, miss in enumerate(summary["misses"]):
        effect, stake = _effect(miss, best_estimates[place : place + 2], best_estimates[:1])
        text = f"{_finding(miss, overall)} {effect} {cures[place]}"
        blocks.append(Verdict(text, "fail" if stake >= MATERIAL else "warn"))
        if stake >= MATERIAL:
            attention.append(Note(text, stake))
    if not summary["misses"]:
        factors = ", ".join(rows.filter(pl.col("factor") != ALL)["factor"].unique(maintain_order=True))
        blocks.append(
            Verdict(
                f"Chance can explain the differences, in all{f' and by {factors}' if factors else ''}.",
                "pass",
            )
        )
    blocks += _charts(rows)
    formats = {"ratio": ".1%", "lower": ".1%", "upper": ".1%", "deaths": ",.0f", "expected_deaths": ",.0f"}
    caption = "A/E with its 95% interval. Thin levels are joined; table_check.csv has the same rows"
    blocks.append(Details("Figures", [ReportTable(caption, rows, formats, {"ratio": "A/E", "basis": "By"})]))
    headlines = [
        Headline(f"table_check.{weight}", f"A/E on the finished table, by {weight}", ratio, ".1%")
        for weight, ratio in totals.items()
    ]
    return Section("table", _TITLE, blocks, headlines, attention)


def _finding(miss: MissSummary, overall: str) -> str:
    factor, ratios = miss["factor"], miss["ratios"]
    if factor == ALL:
        return f"The table misses the portfolio's own deaths: A/E is {overall}."
    levels = list(ratios)
    ends = (
        (levels[0], levels[-1])
        if miss["trend"]
        else (min(levels, key=ratios.__getitem__), max(levels, key=ratios.__getitem__))
    )
    first, last = (f"{ratios[level]:.0%} at {factor} {level}" for level in ends)
    return (
        f"The table misses the portfolio's own deaths by {factor}: A/E by {miss['weight']} goes from {first} to "
        f"{last}. In all it is {overall}."
    )


def _effect(miss: MissSummary, pair: Sequence[float], on_table: Sequence[float]) -> tuple[str, float]:
    """What allowing for a miss would do, in words and as a share of the answer."""
    if not pair:
        change = miss["hazard_change"]
        words = f"Allowing for this would {'raise' if change > 0 else 'lower'} the hazards by about {abs(change):.1%}."
        return words, miss["hazard_size"] * USUAL_ELASTICITY
    words, share = _moved(pair[1] - pair[0], on_table[0])
    return f"Allowing for this would {words}.", share


def _moved(change: float, best_estimate: float) -> tuple[str, float]:
    """A change in the best estimate, in words and as a share. With premiums, it can exceed the best estimate."""
    rounded = float(f"{abs(change):.2g}")
    words = f"{'raise' if change > 0 else 'lower'} the best estimate by about {rounded:,.0f}"
    if abs(change) >= abs(best_estimate):
        return words, 1.0
    share = abs(change / best_estimate)
    return f"{words} ({share:.1%})", share


def _charts(rows: pl.DataFrame) -> list[Chart]:
    timed = pl.col("factor").is_in(list(_AXES))
    charts = [
        _chart(str(factor), _AXES[str(factor)], own)
        for (factor,), own in rows.filter(timed).group_by("factor", maintain_order=True)
    ]
    named = pl.when(factor=ALL).then("level").otherwise(pl.format("{} {}", "factor", "level"))
    return [*charts, _chart("class", "Class", rows.filter(~timed).with_columns(level=named))]


def _chart(subject: str, axis: str, rows: pl.DataFrame) -> Chart:
    marks = [
        Points(f"By {weight}", own["level"].to_list(), own["ratio"], low=own["lower"], high=own["upper"])
        for (weight,), own in rows.drop_nulls("ratio").group_by("basis", maintain_order=True)
    ]
    reading = "With 95% intervals. On a sound table the points scatter about 100%, without a slope."
    return chart(
        f"A/E on the finished table, by {subject}",
        reading,
        marks,
        x=axis,
        y="A/E",
        percent_y=True,
        levels=[1],
    )


@section("reports.review.no_improvement_section")
def no_improvement_section(
    paces: Mapping[str, float], year: int | None, best_estimates: Sequence[float], cure: str
) -> Section:
    """For a table that does not improve. `best_estimates` are those on it and with `TRIED_PACE` more, if any."""
    slow = {sex: pace for sex, pace in paces.items() if pace < LEAST_PACE}
    whose = "" if len(slow) == len(paces) else f" for {next(iter(slow))}s"
    if (worst := min(slow.values())) < -LEAST_PACE:
        text = f"The table's mortality{whose} rises by {-worst:.1%} a year in the {PACE_YEARS} years from {year}."
    else:
        text = f"The table allows for no future improvement{whose}: its rates never improve."
    note: str | Note = f"{text} {cure}"
    if best_estimates:
        words, share = _moved(best_estimates[1] - best_estimates[0], best_estimates[0])
        note = Note(f"{text} Improvement of {TRIED_PACE:.0%} a year would {words}. {cure}", share)
    shown = note.text if isinstance(note, Note) else note
    return Section("table", "The table's improvement", [Verdict(shown, "warn")], attention=[note])
