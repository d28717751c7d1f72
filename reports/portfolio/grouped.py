"""The graduations of grouped experience, side by side."""

from __future__ import annotations

from ...tasks.portfolio.fit import Choice
from ...tasks.step import Stored
from ..layout.blocks import Block, ReportTable, Section, Text, Verdict, section


@section("reports.portfolio_fit.graduations_section")
def graduations_section(ranking: Stored, choice: Stored[Choice]) -> Section:
    rows = ranking.frame()
    made = choice.json()
    attention = [
        f"The portfolio's model {name} failed. {note}"
        for name, note in rows.filter(converged=False).select("name", "note").rows()
    ]
    fitted = rows.filter("converged")
    blocks: list[Block] = [Verdict(failure, "fail") for failure in attention]
    if made["stands"]:
        blocks.append(Verdict(f"The chosen model is {made['name']}: {made['why']}.", "pass"))
    blocks += [
        Text(
            "Each sex is graduated on its own, with all its factors and policy years together. Every likelihood is "
            "the Poisson one of the same cells by age and year."
        ),
        ReportTable(
            "The candidates",
            fitted.select("rank", "name", "parameters", "log_likelihood", made["criterion"], "behind"),
            {"parameters": ".3g", "log_likelihood": ",.1f", made["criterion"]: ",.1f", "behind": ",.1f"},
            {made["criterion"]: made["criterion"].upper()},
        ),
        *(
            Verdict(f"{name}: {note}", "warn")
            for name, note in fitted.select("name", "note").drop_nulls().rows()
        ),
    ]
    return Section("fit", "The portfolio's candidate models", blocks, attention=attention)
