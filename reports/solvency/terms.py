"""The terms that were valued, in words, and the yearly rates that they follow."""

from __future__ import annotations

import polars as pl

from ...config.solvency import Valuation
from ...config.valuation.benefits import Benefit, Indexed, LapseTable, Rise, Tranche
from ...warehouse.store import Stored
from ..layout.blocks import Block, ReportTable, Text
from ..layout.charts import Line, chart
from .words import counted

PERIODS = {1: "year", 2: "half-year", 3: "four months", 4: "quarter", 6: "two months", 12: "month"}


def terms_table(settings: Valuation) -> ReportTable:
    rows = []
    for key, benefit in settings.benefits.items():
        product = (
            key.removeprefix("products.") if key != "benefit" else "any other" if settings.products else "all"
        )
        rows.append((product, ", ".join([*_benefit(benefit), *_running(benefit)])))
        for name, tranche in benefit.tranches.items():
            amount = f"each record's {tranche.amount}" if tranche.amount else "the rest of the amount"
            rows.append((f"{product}: {name}", ", ".join([amount, *_ages(tranche), *_rises(tranche)])))
    return ReportTable("The terms valued", pl.DataFrame(rows, schema=["product", "terms"], orient="row"))


def _given(value: float | str, form: str = "g") -> str:
    return f"each record's {value}" if isinstance(value, str) else format(value, form)


def _ages(terms: Benefit | Tranche) -> list[str]:
    ages = {"from": terms.from_age, "to": terms.to_age}
    return [f"{word} age {_given(age)}" for word, age in ages.items() if age is not None]


def _rise(rise: Rise) -> str:
    return (
        f"with the index ({rise.title})" if isinstance(rise, Indexed) else f"by {_given(rise, '.2%')} a year"
    )


def _rises(terms: Benefit | Tranche) -> list[str]:
    # A tranche's zero is worth saying, since it overrides the pension's rate.
    rises = {"rising": terms.escalation, "revalued in deferment": terms.revaluation}
    stated = isinstance(terms, Tranche)
    return [f"{word} {_rise(rise)}" for word, rise in rises.items() if rise is not None and (rise or stated)]


def _benefit(benefit: Benefit) -> list[str]:
    period = PERIODS[benefit.frequency]
    if benefit.kind == "annuity":
        parts = [f"an annuity, each {period} in {benefit.timing}", *_ages(benefit)]
    else:
        parts = [f"cover, paid after the {period} of death", *_ages(benefit)]
    if benefit.term is not None:
        parts.append(f"until {_given(benefit.term)} years from entry")
    parts += _rises(benefit)
    if benefit.guarantee:
        parts.append(f"guaranteed for {_given(benefit.guarantee)} years")
    if benefit.spouse_amount:
        share = _given(benefit.spouse_share, ".1%")
        parts.append(f"with {_given(benefit.spouse_amount)} to a spouse, or where that is blank {share}")
    elif benefit.spouse_share:
        parts.append(f"with {_given(benefit.spouse_share, '.1%')} to a spouse")
    if benefit.revisable:
        parts.append("revisable")
    return parts


def _running(benefit: Benefit) -> list[str]:
    parts = []
    if benefit.premium is not None:
        times = f" times {benefit.premium_multiplier:g}" if benefit.premium_multiplier != 1 else ""
        parts.append(f"for {_given(benefit.premium, ',.2f')}{times} a year")
    if (expenses := benefit.expenses) and expenses.per_policy:
        parts.append(
            f"costing {_given(expenses.per_policy, ',.2f')} a year with inflation of {expenses.inflation:.2%}"
        )
    if expenses and expenses.premium_share:
        parts.append(f"costing {_given(expenses.premium_share, '.1%')} of each premium")
    if isinstance(benefit.lapse, list | LapseTable):
        parts.append("lapsing by policy year")
    elif isinstance(benefit.lapse, str):
        parts.append("lapsing by policy year as the portfolio has done")
    elif benefit.lapse:
        parts.append(f"lapsing at {benefit.lapse:.2%} a year")
    return parts


def schedule_blocks(schedules: Stored | None, years: int) -> list[Block]:
    """A chart of the increases that follow inflation, and one of the lapse rates. The book runs for `years`."""
    if schedules is None:
        return []
    rates = schedules.frame()
    blocks: list[Block] = []
    if (increases := rates.filter(kind="increase")).height:
        reading = "Each year's rise is the forward inflation of that year, within its floor and cap."
        blocks.append(
            _chart(
                "Increases", reading, increases.filter(pl.col("year") <= years), "Year after the valuation"
            )
        )
        text = "Floors and caps act on this one path of inflation, so their value as options is not included."
        ends = increases.group_by("schedule").agg(pl.max("year"))["year"]
        if short := [end for end in ends if 1 < end < years]:
            text += f" A curve ends after {counted(min(short), 'year', 'years')}, and its last rise holds from then on."
        blocks.append(Text(text))
    if (lapses := rates.filter(kind="lapse")).height:
        reading = "The last rate of each holds for all later policy years. They are in schedules.csv."
        blocks.append(_chart("Lapse rates", reading, lapses, "Policy year"))
    return blocks


def _chart(title: str, reading: str, rates: pl.DataFrame, x: str) -> Block:
    lines = []
    for (name,), rows in rates.partition_by("schedule", as_dict=True).items():
        # The last rate is drawn a year further, so that a lone one shows too.
        years = [*rows["year"], rows["year"][-1] + 1]
        lines.append(Line(str(name), years, [*rows["rate"], rows["rate"][-1]], steps=True))
    return chart(title, reading, lines, x=x, y="Rate a year", percent_y=True)
