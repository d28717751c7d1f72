"""What `graduant diff` found, as tables for the terminal and as a page."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import polars as pl

from .change import Attribution, measure_in_words, moving_causes, waterfall_of
from .layout.blocks import Block, ReportTable, Text, shown, templates, to_html

_LONGEST = 1000


def difference_page(
    found: Mapping[str, Any], study: str, ends: tuple[str, str], currency: str | None
) -> bytes:
    """One offline HTML file. `ends` name the two runs or releases."""
    attribution: Attribution | None = found["attribution"]
    effects: list[Block] = [Text(found["note"] or "")]
    if attribution:
        # The best estimate comes last in the measures, and first for a reader.
        measures = sorted(attribution["measures"], key=lambda measure: measure["measure"] != "best_estimate")
        moved = [measure for measure in measures if moving_causes(measure)]
        effects = [waterfall_of(measure, attribution, ends, currency) for measure in moved]
        effects = [*(effects or [Text("None of these values has changed.")]), *steps_taken(attribution)]
    parts = {"The effect of each cause": effects, "What changed": causes(found), "Results": results(found)}
    return (
        templates()
        .get_template("difference.html")
        .render(
            study=study,
            ends=ends,
            synthetic=found["synthetic"],
            parts=[(title, to_html(blocks)) for title, blocks in parts.items() if blocks],
        )
        .encode(errors="replace")
    )


def _table(header: Sequence[str], rows: Sequence[Sequence[str]], figures: slice = slice(0)) -> ReportTable:
    listing = pl.DataFrame(rows, [str(place) for place in range(len(header))], orient="row")
    labels = dict(zip(listing.columns, header, strict=True))
    return ReportTable("", listing, labels=labels, limit=_LONGEST, figures=listing.columns[figures])


def causes(found: Mapping[str, Any]) -> list[Text | ReportTable]:
    """The inputs, settings and code that differ."""
    spellings: dict[str, Callable[[Any], str]] = {
        "inputs": lambda sha256: sha256[:16],
        "settings": lambda value: json.dumps(value, ensure_ascii=False),
    }
    blocks: list[Text | ReportTable] = []
    for kind, spelt in spellings.items():
        rows = [
            [row["name"], *("–" if row[when] is None else spelt(row[when]) for when in ("before", "after"))]
            for row in found[kind]
        ]
        header = [kind.capitalize(), "Before", "After"]
        blocks.append(_table(header, rows) if rows else Text(f"The {kind} are the same."))
    if found["code_changed"]:
        versions = "".join(f" {name}: {old} to {new}." for name, (old, new) in found["versions"].items())
        blocks.append(Text(f"The code or its libraries changed.{versions}"))
    return blocks


def results(found: Mapping[str, Any]) -> list[ReportTable]:
    """The rates and the headline figures that differ."""
    tables = []
    if found["rates"]:
        header = ["Rates", "Cells", "Changed", "Mean change in q", "Largest", "At"]
        tables.append(_table(header, list(map(_rates, found["rates"])), slice(2, 5)))
    figures = [
        [
            line["label"] + f" (before: {line['label_before']})" * (line["label_before"] != line["label"]),
            *(shown(line[when], line["format"]) for when in ("before", "after")),
        ]
        for line in found["figures"]
        if line["before"] != line["after"]
    ]
    if figures:
        tables.append(_table(["Figure, as each run gave it", "Before", "After"], figures, slice(1, None)))
    return tables


def _rates(row: Mapping[str, Any]) -> list[str]:
    cell = ", ".join(filter(None, [f"age {row['at_age']}", str(row["in_year"] or "")]))
    return [
        ", ".join(filter(None, [row["sex"], row["group"]])),
        f"{row['cells_before']:,} to {row['cells_after']:,}",
        f"{row['cells_changed']:,}",
        shown(row["mean_change"], "+.2%"),
        shown(row["largest_change"], "+.2%"),
        cell if row["largest_change"] else "",
    ]


def steps_taken(attribution: Attribution) -> list[Text | ReportTable]:
    """Every measure, cause by cause."""
    measures = attribution["measures"]
    forms = [",.0f" if measure["measure"] == "best_estimate" else ".4f" for measure in measures]
    lines = [
        ("before", "", [m["before"] for m in measures]),
        *((f"  {cause}", "+", [m["effects"][cause] for m in measures]) for cause in measures[0]["effects"]),
        ("total change", "+", [m["total"] for m in measures]),
        ("after", "", [m["after"] for m in measures]),
    ]
    rows = [
        [name, *(format(value, sign + form) for value, form in zip(values, forms, strict=True))]
        for name, sign, values in lines
    ]
    day = f" on 1 January {attribution['year']}" if attribution["year"] else ""
    return [
        Text(
            f"Step by step, with cohort values at age {attribution['age']}{day}. The annuity is continuous."
        ),
        _table(["Cause", *(measure_in_words(m["measure"]) for m in measures)], rows, slice(1, None)),
    ]
