"""The report on the standard formula and the risk margin."""

from __future__ import annotations

import datetime
from collections.abc import Collection

import polars as pl

from ...config.regimes import RegimeSettings, default_regime
from ...tasks.solvency.valuation import MarginSummary, StandardFormulaCapital, share_of
from ..layout.blocks import Block, Details, Headline, ReportTable, Section, Text, Verdict, section
from ..layout.words import money
from .words import MONEY, in_words, indented, matrix_table, some_years


def _constants(keys: list[str]) -> str:
    return ", ".join(f"the {key} correlations" if key in ("life", "basic") else key for key in keys)


@section("reports.valuation.standard_formula_section")
def standard_formula_section(
    result: StandardFormulaCapital, regime: RegimeSettings, date: datetime.date
) -> Section:
    summary = result.summary.json()
    modules = result.modules.frame()
    run_off = result.run_off.frame()
    total = modules["capital"][0]
    beyond_life = modules.filter(module="basic").height > 1
    if not beyond_life:
        modules = modules[1:].with_columns(pl.col("depth") - 1)
    rows = modules.select(
        indented(modules),
        "policies",
        "capital",
        share_of(pl.col("capital"), summary["best_estimate"]).alias("share"),
        "diversification",
    )
    attention = _cautions(regime, date)
    taper = (
        f", with year t counting max({regime.taper:g}^t, {regime.taper_floor:g})" if regime.taper < 1 else ""
    )
    blocks: list[Block] = [
        Text(
            f"{regime.title}, from {regime.applies_from}. Death probabilities change permanently by "
            f"{100 * regime.mortality:+g}% (mortality) and {100 * regime.longevity:+g}% (longevity), and rise by "
            f"{regime.catastrophe:g} for 12 months (catastrophe). Each shock counts only for the policies whose "
            "provision it raises. A module without a count of policies was supplied in the study, and one that is "
            "not listed counts as zero."
        ),
        *_other_shocks(regime, summary, modules.drop_nulls("policies")["name"].to_list()),
        *(Verdict(note, "warn") for note in attention),
        ReportTable(
            "Capital by module",
            rows,
            {"capital": MONEY, "share": ".2%", "diversification": MONEY},
            {"policies": "Policies shocked", "share": "Of the best estimate"},
        ),
        Text(
            f"The risk margin is {money(summary['risk_margin'])}, and covers life risk only. It is "
            f"{regime.cost_of_capital:.2%} a year on the life capital of each future year, discounted{taper}."
        ),
        Details(
            "The risk margin by year, and the correlations",
            [
                ReportTable(
                    "Capital at each anniversary; risk_margin.csv has every year",
                    some_years(run_off, pl.col("best_estimate").abs() + pl.col("life")),
                    dict.fromkeys(run_off.columns[1:], MONEY),
                ),
                matrix_table("life", regime.life),
                *([matrix_table("basic", regime.basic)] if beyond_life else []),
            ],
        ),
    ]
    scope = "" if beyond_life else ", life risk"
    headlines = [
        Headline(
            "capital.standard_formula", f"Standard-formula capital{scope} ({regime.name})", total, MONEY
        ),
        Headline(
            "risk_margin", f"Risk margin, life risk only ({regime.name})", summary["risk_margin"], MONEY
        ),
    ]
    return Section("capital", "Standard formula", blocks, headlines, attention)


def _cautions(regime: RegimeSettings, date: datetime.date) -> list[str]:
    notes = []
    if regime.unconfirmed:
        notes.append(
            f"These constants of {regime.name} have not been confirmed against the legal text: "
            f"{_constants(regime.unconfirmed)}."
        )
    if regime.replaced:
        notes.append(f"The study replaces these constants of {regime.name}: {_constants(regime.replaced)}.")
    if date < regime.applies_from or (regime.by_default and default_regime(date) != regime.name):
        notes.append(f"The regime {regime.name} is not the one in force on {date}.")
    return notes


def _other_shocks(regime: RegimeSettings, summary: MarginSummary, computed: Collection[str]) -> list[Block]:
    """What was done for each module that only some books have."""
    limit = f"{100 * regime.lapse_down_limit:g} points"
    texts = {
        "expense": f"Expenses rise by {100 * regime.expense:g}%, and per-policy expense inflation by "
        f"{100 * regime.expense_inflation:g} percentage point a year.",
        "revision": f"Revisable annuities rise by {100 * regime.revision:g}%.",
        "lapse": f"Lapse risk is the largest loss of three: rates changed by {100 * regime.lapse_up:+g}% (to at most "
        f"100%), rates changed by {100 * regime.lapse_down:+g}% (by at most {limit}), and "
        f"{100 * regime.mass_lapse:g}% of the policies lapsing at once.",
    }
    said = [text for name, text in texts.items() if name in computed]
    blocks: list[Block] = [Text(" ".join(said))] if said else []
    if "lapse" in computed:
        losses = summary["lapse_shocks"]
        rows = pl.DataFrame({"shock": [in_words(name) for name in losses], "loss": list(losses.values())})
        blocks.append(ReportTable("The shocks to lapses", rows, {"loss": MONEY}))
    return blocks
