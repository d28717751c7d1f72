"""Print what `graduant diff` found."""

from __future__ import annotations

import json
from typing import Any

from ..reports.layout.blocks import shown
from .terminal import say, table


def show_difference(found: dict[str, Any]) -> None:
    say(
        f"From run {found['runs'][0]} to run {found['runs'][1]}{' (synthetic data)' if found['synthetic'] else ''}"
    )
    for kind, spelt in (("inputs", lambda sha256: sha256[:16]), ("settings", _setting)):
        say("" if found[kind] else f"\nThe {kind} are the same.")
        if found[kind]:
            rows = [
                [row["name"], *("–" if row[k] is None else spelt(row[k]) for k in ("before", "after"))]
                for row in found[kind]
            ]
            table([kind.capitalize(), "Before", "After"], rows)
    if found["code_changed"]:
        versions = "".join(f" {name}: {old} to {new}." for name, (old, new) in found["versions"].items())
        say("", f"The code or its libraries changed.{versions}")
    if found["rates"]:
        say("")
        table(
            ["Rates", "Cells", "Changed", "Mean change in q", "Largest", "At"],
            map(_rates, found["rates"]),
            right=[2, 3, 4],
        )
    if moved := [line for line in found["figures"] if line["before"] != line["after"]]:
        say("")
        rows = [
            (
                line["label"]
                + f" (before: {line['label_before']})" * (line["label_before"] != line["label"]),
                *(shown(line[when], line["format"]) for when in ("before", "after")),
            )
            for line in moved
        ]
        table(["Figure, as each run gave it", "Before", "After"], rows, right=[1, 2])
    if found["attribution"]:
        _attribution(found["attribution"])
    else:
        say("", found["note"])


def _setting(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _rates(row: dict[str, Any]) -> list[str]:
    cell = (
        ", ".join(filter(None, [f"age {row['at_age']}", str(row["in_year"] or "")]))
        if row["largest_change"]
        else ""
    )
    return [
        ", ".join(filter(None, [row["sex"], row["group"]])),
        f"{row['cells_before']:,} to {row['cells_after']:,}",
        f"{row['cells_changed']:,}",
        shown(row["mean_change"], "+.2%"),
        shown(row["largest_change"], "+.2%"),
        cell,
    ]


def _attribution(bridge: dict[str, Any]) -> None:
    measures = bridge["measures"]
    day = f" on 1 January {bridge['year']}" if bridge["year"] else ""
    say("", f"Step by step, with cohort values at age {bridge['age']}{day}. The annuity is continuous.")
    forms = [",.0f" if measure["measure"] == "best_estimate" else ".4f" for measure in measures]
    lines = [("before", "", [m["before"] for m in measures])]
    lines += [
        (f"  {cause}", "+", [m["effects"][cause] for m in measures]) for cause in measures[0]["effects"]
    ]
    lines += [
        ("total change", "+", [m["total"] for m in measures]),
        ("after", "", [m["after"] for m in measures]),
    ]
    header = [m["measure"].replace("_", " ").replace(".", ", ").capitalize() for m in measures]
    rows = [
        [name, *(format(v, sign + form) for v, form in zip(values, forms, strict=True))]
        for name, sign, values in lines
    ]
    table(["", *header], rows, right=range(1, len(header) + 1))
