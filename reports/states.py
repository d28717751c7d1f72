"""The report on a multiple-state model."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from ..config.states import Policy, Transition
from ..warehouse.steps import Result
from ..warehouse.store import Stored
from .blocks import Block, Details, Heading, Headline, Section, Table, Text, Verdict
from .cause_deaths import spread
from .charts import Band, Line, Mark, Points, chart

AXES = {"age": "Age", "time": "Years since entry"}
MOST_CHARTS = 4
FEW_LIVES = 10


def _tidy(rows: pl.DataFrame) -> pl.DataFrame:
    """Without the columns that hold nothing, such as the group of a study that has none."""
    return rows.select(column for column in rows if column.null_count() < rows.height)


def _of(group: str | None) -> str:
    return f", {group}" if group else ""


def _verdict(test: dict[str, Any], law: str | None) -> Block:
    who = f" for {test['group']}" if test["group"] else ""
    if test["p"] is None:
        return Verdict(f"There are too few bands with events to test the law {law}{who}.", "warn")
    degrees = "degree" if test["degrees"] == 1 else "degrees"
    figures = f"{test['statistic']:,.1f} on {test['degrees']:g} {degrees} of freedom, p {test['p']:.3f}"
    if test["test"] == "law":
        fits = test["p"] >= 0.05
        text = f"The law {law} {'fits' if fits else 'does not fit'} the bands{who} (chi-squared {figures})."
        return Verdict(text, "pass" if fits else "warn")
    finding = "matters, so a Markov model would be wrong" if test["p"] < 0.05 else "has no clear effect"
    return Text(f"Duration in the state {finding}{who} (likelihood ratio {figures}).")


def intensities_section(
    results: dict[str, Result], transitions: dict[str, Transition], clock: str, notes: Stored
) -> Section:
    cells = pl.concat(result.frame("cells") for result in results.values())
    overall = cells.filter(pl.col("duration").is_null())
    totals = overall.group_by("transition", "group", maintain_order=True).agg(pl.sum("events", "exposure"))
    totals = totals.with_columns(
        rate=pl.when(pl.col("exposure") > 0).then(pl.col("events") / pl.col("exposure"))
    )
    formats = {"exposure": ",.1f", "expected": ",.1f"} | dict.fromkeys(["rate", "lower", "upper"], ".5f")
    blocks: list[Block] = [
        *map(Text, notes.json()),
        Table("Moves, and years at risk of them", _tidy(totals), formats),
    ]
    attention = []
    for name, result in results.items():
        transition, own = transitions[name], overall.filter(transition=name)
        blocks.append(Heading(f"{name}: from {transition.from_} to {transition.to}"))
        if "failure" in result:
            attention.append(f"The transition {name} cannot be fitted. {result.json('failure')}")
            blocks.append(Verdict(attention[-1], "fail"))
        elif not own["events"].sum():
            attention.append(
                f"Nobody makes the transition {name}, so its intensity is zero. Check states.codes."
            )
            blocks.append(Verdict(attention[-1], "warn"))
        else:
            blocks += [_verdict(test, transition.law) for test in result.json("tests")]
        if own["events"].sum():
            blocks.append(_intensity_chart(name, own, clock, transition.law))
        tables = [Table("Occurrence over exposure", _tidy(result.frame("cells").drop("transition")), formats)]
        if "coefficients" in result and (terms := result.frame("coefficients")).height:
            caption = "Estimates; a term in_state is the log of the factor from that duration on"
            tables.insert(
                0, Table(caption if transition.durations else "Estimates", _tidy(terms.drop("name")))
            )
        blocks.append(Details(f"Figures for {name}", tables))
    return Section("states", "Transition intensities", blocks, attention=attention)


def _intensity_chart(name: str, cells: pl.DataFrame, clock: str, law: str | None) -> Block:
    marks: list[Mark] = []
    cells = cells.filter(pl.col("exposure") > 0).with_columns(middle=(pl.col("start") + pl.col("end")) / 2)
    for colour, own in enumerate(cells.partition_by("group")[:8]):
        seen, group = own.filter(pl.col("events") > 0), own["group"][0]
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


def occupancy_section(found: Result, state: str, clock: str) -> Section:
    rows = found.frame("occupancy")
    observed, start = rows.filter(method="aalen_johansen"), rows["time"][0]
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
    tables = []
    for caption, frame, across, value in (
        ("Aalen-Johansen's probabilities", observed, "state", "probability"),
        ("The model's probabilities", rows.filter(method="kolmogorov"), "state", "probability"),
        ("Moves expected so far of one life", found.frame("incidence"), "transition", "expected"),
    ):
        if frame.height:
            wide = spread(frame, across, ["group", "time"], value)
            tables.append(
                Table(caption, _tidy(wide), dict.fromkeys(wide.columns[2:], ".4f"), {"time": AXES[clock]})
            )
    return Section("states", "Occupancy", [*blocks, Details("Figures", tables)], attention=attention)


def policy_section(
    valued: Result, policy: Policy, cells: list[Stored], clock: str, by_duration: bool
) -> Section:
    summary, values = valued.frame("summary"), valued.frame("values")
    name, (start, end) = summary["policy"][0], policy.term
    terms = [
        *(f"{amount:,.10g} a year while {state}" for state, amount in policy.annuities.items()),
        *(f"{amount:,.10g} on {move}" for move, amount in policy.lump_sums.items()),
        *(f"{amount:,.10g} if {state} at the end" for state, amount in policy.maturity.items()),
    ]
    text = f"From {clock} {start:g} to {end:g}, at {policy.interest:.2%}, the policy pays {'; '.join(terms)}."
    text += f" An annuity starts after {policy.deferred:g} years in its state." if policy.deferred else ""
    text += (
        " Each value is for a life that has just entered the state." if by_duration or policy.deferred else ""
    )
    labels = {"benefits": "Value of benefits", "premiums": "Value of premiums", "premium": "Yearly premium"}
    shown = summary.drop("policy").with_columns(pl.col("value").round(6) + 0.0)
    blocks: list[Block] = [
        Text(text),
        Table("At issue", _tidy(shown), dict.fromkeys(shown.columns[2:], ",.4f"), labels),
    ]
    exposed = pl.concat(stored.frame() for stored in cells).filter(pl.col("exposure") > 0)
    reach = exposed.group_by("group", "transition").agg(pl.min("start"), pl.max("end"))
    low, high = reach["start"].to_numpy().max(), reach["end"].to_numpy().min()
    attention = []
    if start < low or end > high:
        attention.append(
            f"The policy {name} runs beyond {low:g}-{high:g}, where every transition is observed; "
            "laws are extrapolated."
        )
        blocks.append(Verdict(attention[0], "warn"))
    values = values.filter(pl.col("value").abs().max().over("state") > 0)
    for own in values.partition_by("group")[:MOST_CHARTS]:
        lines = [Line(part["state"][0], part["time"], part["value"]) for part in own.partition_by("state")]
        reading = "The reserve to hold for a life in each state: future benefits less future premiums."
        blocks.append(
            chart(
                f"Policy values{_of(own['group'][0])}", reading, lines, x=AXES[clock], y="Value", levels=[0]
            )
        )
    if values.height:
        wide = spread(values, "state", ["group", "time"], "value")
        table = Table(
            "Policy values", _tidy(wide), dict.fromkeys(wide.columns[2:], ",.4f"), {"time": AXES[clock]}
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
