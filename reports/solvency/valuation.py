"""The report on the best estimate and the equivalent reserve."""

from __future__ import annotations

import polars as pl

from ...config.privacy import FEWEST
from ...config.solvency import Valuation
from ...tasks.solvency.valuation import BookSummary, Valued
from ...tasks.sources.lives_exposure import STILL_IN_FORCE, InForceSummary
from ...warehouse.store import Stored
from ..disclosure import WITHHELD, reportable
from ..layout.blocks import Block, Details, Headline, Note, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Line, chart
from .terms import schedule_blocks, terms_table
from .words import MONEY, UNITS, counted, in_words, some_years

USUAL_EXITS = 0.05
FLOWS = {
    "annuities": "Annuities",
    "spouses": "Spouses' annuities",
    "claims": "Claims on death",
    "expenses": "Expenses",
    "premiums": "Premiums",
}
# Level premiums seldom fall this far short of the claims still to come, but monthly ones taken as yearly do.
LEAST_PREMIUMS = 0.2
# No book keeps losing this share of its policies every year, but 0.5 may have been written for 0.5%.
HIGH_LAPSES = 0.4


def _interest(interest: float | Stored) -> str:
    if not isinstance(interest, Stored):
        return f"{interest:.2%} a year"
    curve = interest.frame()
    rows = curve[sorted({0, min(curve["term"].search_sorted(10), curve.height - 1), curve.height - 1})]
    points = ", ".join(f"{rate:.2%} at term {term:g}" for term, rate in rows.select("term", "rate").rows())
    return f"the yield curve's spot rates ({points})"


@section("reports.valuation.valuation_section")
def valuation_section(
    valued: Valued,
    in_force: Stored[InForceSummary],
    settings: Valuation,
    interest: float | Stored,
    schedules: Stored | None,
) -> Section:
    summary = valued.summary.json()
    parts = reportable("best_estimate.csv", valued.parts.frame())
    notes = _cash_flow_notes(summary, settings)
    attention = _record_notes(summary, in_force.json(), settings)
    # Without its premiums, the value of cover is no best estimate.
    name = "Value of claims" if summary["without_premium"] == summary["policies"] else "Best estimate"
    if name == "Value of claims" and summary["present_values"]["expenses"]:
        name += " and expenses"
    blocks: list[Block] = [
        Text(
            f"The {name.lower()} at the end of {settings.date} is {summary['best_estimate']:,.0f}: the expected "
            f"cash flows of {counted(summary['policies'], 'policy', 'policies')} on "
            f"{counted(summary['lives'], 'life', 'lives')}, on the finished table and "
            f"discounted at {_interest(interest)}.{_left_out(settings)}{_spouses(summary, settings)}"
        ),
        *(Verdict(text, "warn") for text in (*attention, *(note.text for note in notes))),
        terms_table(settings),
        *schedule_blocks(schedules, summary["years"]),
        *_present_values(summary, name),
        ReportTable(
            f"{name} by benefit, product and sex",
            parts,
            {"amount": MONEY, "best_estimate": MONEY},
            {"amount": "Yearly pension or sum assured", "best_estimate": name},
        ),
        *[Text(WITHHELD)] * parts["amount"].has_nulls(),
        *_cash_flows(valued.cash_flows.frame()),
    ]
    label = f"{name} at {settings.date}"
    if 0 < summary["without_premium"] < summary["policies"]:
        label += ", with cover at its value of claims"
    headline = Headline("best_estimate", label, summary["best_estimate"], MONEY)
    return Section("capital", name, blocks, [headline], [*attention, *notes])


def _left_out(settings: Valuation) -> str:
    benefits = settings.benefits.values()
    given = {
        "premiums": any(benefit.premium is not None for benefit in benefits),
        "expenses": any(benefit.expenses for benefit in benefits),
        "lapses": any(benefit.lapse for benefit in benefits),
    }
    *others, last = [name for name, present in given.items() if not present] or [""]
    return last and f" It holds no {', '.join(others)}{' or ' if others else ''}{last}."


def _spouses(summary: BookSummary, settings: Valuation) -> str:
    if not summary["present_values"]["spouses"]:
        return ""
    usual = f"husband is {settings.age_gap} years older than his wife."
    if not summary["dated_spouses"]:
        return f" A {usual}"
    return f" The extract gives the spouse's date of birth for {summary['dated_spouses']:,}; for any other, a {usual}"


def _record_notes(summary: BookSummary, found: InForceSummary, settings: Valuation) -> list[str]:
    notes = []
    if found["quarantined"]:
        shown_amount = found["quarantined"] >= FEWEST and found["quarantined_amount"]
        amount = f", with amounts of {shown_amount:,.0f}," if shown_amount else ""
        notes.append(
            f"{found['quarantined']:,} quarantined records that look in force{amount} are not in the best estimate."
        )
    if found["just_left"] > USUAL_EXITS * found["records"]:
        notes.append(
            f"{found['just_left']:,} records leave alive in the week to {settings.date}, and are not in the best "
            f"estimate. {STILL_IN_FORCE}"
        )
    for count, note in (
        (summary["expired"], "past the end of the term, and valued at nothing."),
        (
            summary["past_exit"],
            "valued beyond a later exit date in the extract. If that is the maturity, end the benefit "
            "with `term` or `to_age`.",
        ),
        (summary["without_amount"], "for an amount of zero."),
        (
            summary["unclassed"],
            "of a level that the rating never observed, and valued on the table of the whole sex. Check its spelling.",
        ),
        (
            summary["young"],
            f"on a life below the table's first age, {summary['first_age']}, and valued at that age's rates.",
        ),
    ):
        if count:
            notes.append(f"{counted(count, 'policy in force is', 'policies in force are')} {note}")
    return notes


def _cash_flow_notes(summary: BookSummary, settings: Valuation) -> list[Note]:
    """Figures that are possible, but more likely to be in the wrong unit."""
    notes = []
    premiums = -summary["present_values"]["premiums"]
    claims = summary["present_values"]["claims"]
    if not summary["without_premium"] and 0 < premiums < LEAST_PREMIUMS * claims:
        text = (
            f"The premiums are worth only {premiums / claims:.0%} of the claims. They are taken as yearly; if the "
            "extract has monthly ones, add `premium_multiplier: 12`."
        )
        notes.append(Note(text, stake=1.0))
    for key, benefit in settings.benefits.items():
        if isinstance(benefit.lapse, float) and benefit.lapse >= HIGH_LAPSES:
            text = f"Under {key}, {benefit.lapse:.0%} of the policies lapse every year. Write 0.5% as 0.005."
            notes.append(Note(text, stake=1.0))
    return notes


def _present_values(summary: BookSummary, name: str) -> list[Block]:
    values = {label: summary["present_values"][flow] for flow, label in FLOWS.items()}
    values = {label: value for label, value in values.items() if value}
    if len(values) < 2:
        return []
    values[name] = summary["best_estimate"]
    rows = pl.DataFrame({"cash_flow": list(values), "present_value": list(values.values())})
    return [ReportTable("What makes it up", rows, {"present_value": MONEY})]


def _cash_flows(flows: pl.DataFrame) -> list[Block]:
    size = pl.col("present_value").abs()
    shown = flows.filter(size.cum_sum(reverse=True) > 1e-5 * size.sum())
    marks = [Line(label, shown["year"], shown[flow]) for flow, label in FLOWS.items() if flows[flow].sum()]
    yearly = some_years(flows.select("year", *FLOWS, "present_value"), size)
    return [
        chart(
            "Expected payments",
            "What the policies in force are expected to pay, or to bring in, in each year, before discounting.",
            marks,
            x="Year after the valuation",
            y=f"Payments a year, {UNITS}",
        ),
        Details(
            "Cash flows by year",
            [
                ReportTable(
                    "Expected payments; cash_flows.csv has every year",
                    yearly,
                    dict.fromkeys(flows.columns[1:], MONEY),
                )
            ],
        ),
    ]


@section("reports.valuation.equivalent_section")
def equivalent_section(equivalents: Stored) -> Section:
    rows = equivalents.frame()
    attention = [
        f"No percentage of {table} gives the {sex}s' reserve on the basis {basis}."
        for sex, table, basis in rows.filter(pl.col("factor").is_null())
        .select("sex", "table", "basis")
        .rows()
    ]
    blocks = [
        Text(
            "The percentage of the published table's death probabilities that gives the same reserve, by the sex of "
            "the policyholder. Spouses take the same percentage of their own table. The published table is used as "
            "it stands, so if it has no improvements, the percentage allows for them too. A stressed reserve is the "
            "best estimate raised by that risk's capital."
        ),
        *(Verdict(note, "warn") for note in attention),
        ReportTable(
            "Equivalent percentages",
            rows.with_columns(basis=pl.Series([in_words(name) for name in rows["basis"]])),
            {"reserve": MONEY, "factor": ".1%"},
            {"factor": "Percentage of the table"},
        ),
    ]
    central = rows.filter(basis="best_estimate").drop_nulls("factor").select("sex", "table", "factor")
    headlines = [
        Headline(f"equivalent_reserve.{sex}", f"Equivalent percentage of {table}, {sex}", factor, ".1%")
        for sex, table, factor in central.rows()
    ]
    return Section("capital", "Equivalent reserve", blocks, headlines, attention)
