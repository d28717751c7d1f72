"""The report on a multiple-state model."""

from __future__ import annotations

import numpy as np
import polars as pl

from ...config.states import Policy, Transition
from ...tasks.states.model import (
    FailedIntensity,
    FittedIntensity,
    IntensityTest,
    StateOccupancy,
    ValuedPolicy,
)
from ...warehouse.store import Stored
from ..disclosure import FEWEST, reportable
from ..layout.blocks import (
    Block,
    Details,
    Heading,
    Headline,
    ReportTable,
    Section,
    Text,
    Verdict,
    section,
    spread,
)
from ..layout.charts import Band, Line, Mark, Points, chart
from ..layout.words import p_words

AXES = {"age": "Age", "time": "Years since entry"}
MOST_CHARTS = 4
FEW_LIVES = 10
MOST_TIMES = 12
FORMATS = {"exposure": ",.1f", "expected": ",.1f"} | dict.fromkeys(["rate", "lower", "upper"], ",.5f")
LABELS = {"events": "Moves", "exposure": "Years at risk", "rate": "Moves a year", "duration": "From duration"}


def _tidy(rows: pl.DataFrame) -> pl.DataFrame:
    """Without the columns that hold nothing, such as the group of a study that has none."""
    return rows.select(column for column in rows if column.null_count() < rows.height)


def _of(group: str | None) -> str:
    return f", {group}" if group else ""


def _thinned(wide: pl.DataFrame) -> pl.DataFrame:
    """A long table by time at every fifth step, and its end. The exported files have them all."""
    step = pl.int_range(pl.len()).over("group")
    count = pl.len().over("group")
    return _tidy(wide.filter((count <= MOST_TIMES) | (step % 5 == 0) | (step == count - 1)))


def _undrawn(rows: pl.DataFrame, file: str) -> list[Block]:
    many = rows["group"].n_unique() > MOST_CHARTS
    return [Text(f"Only the first {MOST_CHARTS} groups are drawn; {file} has them all.")] * many


def _verdict(test: IntensityTest, law: str | None) -> Block:
    who = f" for {test['group']}" if test["group"] else ""
    if test["p"] is None:
        return Verdict(f"There are too few bands with events to test the law {law}{who}.", "warn")
    degrees = "degree" if test["degrees"] == 1 else "degrees"
    figures = f"{test['statistic']:,.1f} on {test['degrees']:g} {degrees} of freedom, {p_words(test['p'])}"
    if test["test"] == "law":
        fits = test["p"] >= 0.05
        text = f"The law {law} {'fits' if fits else 'does not fit'} the bands{who} (chi-squared {figures})."
        return Verdict(text, "pass" if fits else "warn")
    finding = "matters, so a Markov model would be wrong" if test["p"] < 0.05 else "has no clear effect"
    return Text(f"Duration in the state {finding}{who} (likelihood ratio {figures}).")


def _totals(cells: pl.DataFrame, *by: str) -> pl.DataFrame:
    totals = cells.group_by(by, maintain_order=True).agg(pl.sum("events", "exposure"))
    rate = pl.when(pl.col("exposure") > 0).then(pl.col("events") / pl.col("exposure"))
    return _tidy(totals.with_columns(rate=rate))


@section("reports.states.intensities_section")
def intensities_section(
    results: dict[str, FittedIntensity | FailedIntensity],
    transitions: dict[str, Transition],
    clock: str,
    notes: Stored[list[str]],
) -> Section:
    cells = pl.concat(result.cells.frame() for result in results.values())
    overall = cells.filter(pl.col("duration").is_null())
    blocks: list[Block] = [
        *map(Text, notes.json()),
        ReportTable(
            "Moves, and years at risk of them", _totals(overall, "transition", "group"), FORMATS, LABELS
        ),
    ]
    attention = []
    for name, result in results.items():
        transition = transitions[name]
        own = overall.filter(transition=name)
        blocks.append(Heading(f"{name}: from {transition.from_} to {transition.to}"))
        if isinstance(result, FailedIntensity):
            attention.append(f"The transition {name} cannot be fitted. {result.failure.json()}")
            blocks.append(Verdict(attention[-1], "fail"))
        elif not own["events"].sum():
            attention.append(
                f"Nobody makes the transition {name}, so its intensity is zero. Check states.codes."
            )
            blocks.append(Verdict(attention[-1], "warn"))
        else:
            blocks += [_verdict(test, transition.law) for test in result.tests.json()]
            of_law = [test["p"] for test in result.tests.json() if test["test"] == "law"]
            if any(p is not None and p < 0.001 for p in of_law):
                attention.append(f"The law {transition.law} clearly misfits the transition {name}.")
        if own["events"].sum():
            blocks.append(_intensity_chart(name, own, clock, transition.law))
        seen = (
            result.cells.frame().drop("transition").filter((pl.col("exposure") > 0) | (pl.col("events") > 0))
        )
        caption = "Occurrence over exposure, with 95% intervals"
        if (staged := seen.drop_nulls("duration")).height:
            totals = _totals(staged.sort("group", "duration"), "group", "duration")
            blocks.append(
                ReportTable(f"By the years already spent {transition.from_}", totals, FORMATS, LABELS)
            )
            caption += "; a row without a duration is for all of them"
        shown = reportable("intensities.csv", seen)
        if shown["exposure"].null_count():
            caption += f"; under {FEWEST} years at risk are withheld, as they can give one life's dates"
        tables = [ReportTable(caption, _tidy(shown), FORMATS, LABELS)]
        if isinstance(result, FittedIntensity) and (terms := result.coefficients.frame()).height:
            caption = "Estimates; a term in_state is the log of the factor from that duration on"
            tables.insert(
                0, ReportTable(caption if transition.durations else "Estimates", _tidy(terms.drop("name")))
            )
        blocks.append(Details(f"Figures for {name}", tables))
    moves = Headline("states.moves", "Moves observed between states", float(overall["events"].sum()), ",.0f")
    return Section("states", "Transition intensities", blocks, [moves], attention)


def _intensity_chart(name: str, cells: pl.DataFrame, clock: str, law: str | None) -> Block:
    marks: list[Mark] = []
    cells = cells.filter(pl.col("exposure") > 0).with_columns(middle=(pl.col("start") + pl.col("end")) / 2)
    for colour, own in enumerate(cells.partition_by("group")[:8]):
        seen = own.filter(pl.col("events") > 0)
        group = own["group"][0]
        marks.append(
            Points(group or "crude", seen["middle"], seen["rate"], colour, seen["lower"], seen["upper"])
        )
        if law and own["expected"].count():
            marks.append(
                Line(None if group else law, own["middle"], own["expected"] / own["exposure"], colour)
            )
    reading = "Points are crude rates with 95% intervals; bands without a move are left out."
    reading += " The line is the fitted rate of the same lives." if law else ""
    return chart(f"The intensity of {name}", reading, marks, x=AXES[clock], y="Moves a year", log_y=True)


@section("reports.states.occupancy_section")
def occupancy_section(found: StateOccupancy, state: str, clock: str) -> Section:
    rows = found.occupancy.frame()
    observed = rows.filter(method="aalen_johansen")
    start = rows["time"][0]
    blocks: list[Block] = [
        Text(
            f"Where a life that is {state} at {clock} {start:.4g} will be. Aalen-Johansen's estimate assumes no shape "
            "for the intensities; Kolmogorov's equations use the fitted ones. They part where the fit is poor, or "
            "where duration matters and the lives observed are newer to their states than this life would be."
        )
    ]
    attention = []
    if (fewest := observed.filter(time=start, state=state)["at_risk"].to_numpy().min()) < FEW_LIVES:
        attention.append(
            f"The occupancy probabilities start from only {fewest} lives at risk, so early moves weigh heavily. Set "
            "states.start.at later."
        )
        blocks.append(Verdict(attention[0], "warn"))
    if (unknown := rows.filter(pl.col("probability").is_null())).height:
        blocks.append(
            Verdict(
                f"The model gives no probabilities from {unknown['time'].min():.4g} on, because a state that can be "
                "reached has no exposure in a band. Widen the bands, or fit a law.",
                "warn",
            )
        )
    for own in rows.partition_by("group")[:MOST_CHARTS]:
        marks: list[Mark] = []
        for colour, part in enumerate(own.partition_by("state")):
            seen, fitted = part.filter(method="aalen_johansen"), part.filter(method="kolmogorov")
            margin = 1.96 * seen["standard_error"]
            low, high = (seen["probability"] - margin).clip(0, 1), (seen["probability"] + margin).clip(0, 1)
            marks += [
                Band(None, seen["time"], low, high, colour),
                Points(part["state"][0], seen["time"], seen["probability"], colour),
            ]
            if fitted.height:
                marks.append(Line(None, fitted["time"], fitted["probability"], colour))
        reading = (
            "Points are Aalen-Johansen's estimates, with 95% bands; lines come from the fitted intensities."
        )
        title = f"Occupancy probabilities{_of(own['group'][0])}"
        blocks.append(chart(title, reading, marks, x=AXES[clock], y="Probability", percent_y=True))
    blocks += _undrawn(rows, "occupancy.csv")
    tables = []
    for caption, frame, across, value in (
        ("Aalen-Johansen's probabilities", observed, "state", "probability"),
        ("The model's probabilities", rows.filter(method="kolmogorov"), "state", "probability"),
        ("Moves expected so far of one life", found.incidence.frame(), "transition", "expected"),
    ):
        if frame.height:
            wide = spread(frame, across, ["group", "time"], value)
            tables.append(
                ReportTable(
                    caption, _thinned(wide), dict.fromkeys(wide.columns[2:], ".4f"), {"time": AXES[clock]}
                )
            )
    return Section("states", "Occupancy", [*blocks, Details("Figures", tables)], attention=attention)


@section("reports.states.policy_section")
def policy_section(
    valued: ValuedPolicy, policy: Policy, cells: list[Stored], clock: str, transitions: dict[str, Transition]
) -> Section:
    summary = valued.summary.frame()
    values = valued.values.frame()
    name = summary["policy"][0]
    money = ",.2f" if summary["benefits"].abs().to_numpy().max() >= 100 else ",.4f"
    labels = {"benefits": "Value of benefits", "premiums": "Value of premiums", "premium": "Yearly premium"}
    shown = summary.drop("policy").with_columns(pl.col("value").round(6) + 0.0)
    blocks: list[Block] = [
        Text(_policy_in_words(policy, summary["state"][0], clock, transitions)),
        ReportTable("At issue", _tidy(shown), dict.fromkeys(shown.columns[2:], money), labels),
    ]
    attention = _beyond_the_data(name, policy, cells, transitions)
    blocks += [Verdict(note, "warn") for note in attention]
    values = values.filter(pl.col("value").abs().max().over("state") > 0)
    for own in values.partition_by("group")[:MOST_CHARTS]:
        lines = [Line(part["state"][0], part["time"], part["value"]) for part in own.partition_by("state")]
        reading = "The reserve to hold for a life in each state: future benefits less future premiums."
        unit = "Value, in the currency of the benefits"
        blocks.append(
            chart(f"Policy values{_of(own['group'][0])}", reading, lines, x=AXES[clock], y=unit, levels=[0])
        )
    blocks += _undrawn(values, "state_policy_values.csv")
    if values.height:
        values = values.with_columns(pl.col("value").round(6) + 0.0)
        wide = spread(values, "state", ["group", "time"], "value")
        table = ReportTable(
            "Policy values", _thinned(wide), dict.fromkeys(wide.columns[2:], money), {"time": AXES[clock]}
        )
        blocks.append(Details("Values through the term", [table]))
    headlines = [
        Headline(
            f"net_premium.{name}{f'.{group}' if group else ''}",
            f"Yearly net premium of {name}{_of(group)}",
            premium,
        )
        for group, premium in summary.select("group", "net_premium").head(2).rows()
        if premium is not None and np.isfinite(premium)
    ]
    return Section("states", f"The policy {name}", blocks, headlines, attention)


def _policy_in_words(policy: Policy, first_state: str, clock: str, transitions: dict[str, Transition]) -> str:
    start, end = policy.term
    benefits = [
        *(f"{amount:,.10g} a year while {state}" for state, amount in policy.annuities.items()),
        *(f"{amount:,.10g} on {move}" for move, amount in policy.lump_sums.items()),
        *(f"{amount:,.10g} if {state} at the end" for state, amount in policy.maturity.items()),
    ]
    sentences = [
        f"From {clock} {start:g} to {end:g}, at {policy.interest:.2%}, the policy pays {'; '.join(benefits)}."
    ]
    if policy.deferred:
        sentences.append(f"An annuity starts after {policy.deferred:g} years in its state.")
    if policy.premiums is None:
        sentences.append(f"It costs the net premium, paid while {first_state}.")
    else:
        paid = [f"{amount:,.10g} a year while {state}" for state, amount in policy.premiums.items()]
        sentences.append(f"It costs {'; '.join(paid) or 'nothing'}.")
    if policy.deferred or any(transition.durations for transition in transitions.values()):
        sentences.append("Each value is for a life that has just entered the state.")
    return " ".join(sentences)


def _beyond_the_data(
    name: str, policy: Policy, cells: list[Stored], transitions: dict[str, Transition]
) -> list[str]:
    """Where the policy rests on intensities that were not observed."""
    start, end = policy.term
    exposed = pl.concat(stored.frame() for stored in cells).filter(pl.col("exposure") > 0)
    reach = exposed.group_by("group", "transition").agg(pl.min("start"), pl.max("end"))
    low, high = reach["start"].to_numpy().max(), reach["end"].to_numpy().min()
    attention = []
    if start < low or end > high:
        attention.append(
            f"The policy {name} runs beyond {low:g}-{high:g}, where every transition is observed; "
            "laws are extrapolated."
        )
    banded = [move for move, transition in transitions.items() if not transition.law]
    empty = exposed.filter(
        pl.col("transition").is_in(banded),
        pl.col("duration").is_null(),
        pl.col("start") < end,
        pl.col("end") > start,
        events=0,
    )
    for (move,), bands in empty.group_by("transition", maintain_order=True):
        spans = ", ".join(
            f"{a:g}-{b:g}" for a, b in bands.select("start", "end").unique().sort("start").head(6).rows()
        )
        attention.append(
            f"The policy {name} takes the intensity of {move} as zero in {spans}, where no such move was seen"
            f"{' in some group' if bands['group'][0] else ''}. Widen the bands, or fit a law."
        )
    return attention
