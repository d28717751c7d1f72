"""The report on the best estimate, the standard formula and the equivalent reserve."""

from __future__ import annotations

import datetime

import polars as pl

from ...config.privacy import FEWEST
from ...config.regimes import RegimeSettings, default_regime
from ...config.solvency import Benefit, Correlated, Valuation
from ...tasks.solvency.valuation import StandardFormulaCapital, Valued
from ...tasks.sources.lives_exposure import STILL_IN_FORCE, InForceSummary
from ...warehouse.store import Stored
from ..disclosure import WITHHELD, reportable
from ..layout.blocks import Block, Details, Headline, Section, Table, Text, Verdict, section
from ..layout.charts import Line, chart

MONEY = ",.0f"
USUAL_EXITS = 0.05
UNITS = "in the extract's currency"


def in_words(name: str) -> str:
    text = name.replace("mis_estimation", "mis-estimation").replace("non_life", "non-life")
    text = text.replace("_run_off", ", run-off").replace("standard_formula_", "standard formula: ")
    return text[:1].upper() + text[1:].replace("_", " ")


def counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def indented(modules: pl.DataFrame) -> pl.Series:
    """The names of nested modules, each set in by its depth."""
    rows = modules.select("name", "depth").rows()
    return pl.Series("module", ["\u00a0" * 4 * depth + in_words(name) for name, depth in rows])


def matrix_table(name: str, module: Correlated) -> Block:
    if module.correlations is None:
        return Text(f"Within {name}, the risks are taken as independent.")
    columns = {
        f"column {place}": column for place, column in enumerate(zip(*module.correlations, strict=True))
    }
    labels = dict(zip(columns, module.risks, strict=True))
    rows = pl.DataFrame({"risk": module.risks} | columns)
    return Table(f"Correlations within {name}", rows, dict.fromkeys(columns, "g"), labels)


def _some_years(rows: pl.DataFrame, size: str) -> pl.DataFrame:
    """The first ten years and then every fifth, while there is anything to show, in the columns that have any."""
    rows = rows.select(column for column in rows if column.name == "year" or column.sum())
    return rows.filter((pl.col("year") <= 10) | (pl.col("year") % 5 == 0), pl.col(size) > 1e-5 * pl.max(size))


def _interest(interest: float | Stored) -> str:
    if not isinstance(interest, Stored):
        return f"{interest:.2%} a year"
    curve = interest.frame()
    rows = curve[sorted({0, min(curve["term"].search_sorted(10), curve.height - 1), curve.height - 1})]
    points = ", ".join(f"{rate:.2%} at term {term:g}" for term, rate in rows.select("term", "rate").rows())
    return f"the yield curve's spot rates ({points})"


def _terms(benefit: Benefit) -> str:
    def given(value: float | str | None, form: str = "g") -> str:
        return f"each record's {value}" if isinstance(value, str) else format(value, form)

    often = {1: "year", 2: "half-year", 3: "four months", 4: "quarter", 6: "two months", 12: "month"}
    period = often[benefit.frequency]
    annuity = benefit.kind == "annuity"
    parts = [
        f"an annuity, each {period} in {benefit.timing}"
        if annuity
        else f"cover, paid after the {period} of death"
    ]
    parts += [f"from age {given(benefit.from_age)}"] if benefit.from_age is not None else []
    parts += [f"to age {given(benefit.to_age)}"] if benefit.to_age is not None else []
    parts += [f"until {given(benefit.term)} years from entry"] if benefit.term is not None else []
    parts += [f"rising by {given(benefit.escalation, '.2%')} a year"] if benefit.escalation else []
    parts += [f"with {given(benefit.spouse_share, '.1%')} to a spouse"] if benefit.spouse_share else []
    return ", ".join(parts)


@section("reports.valuation.valuation_section")
def valuation_section(
    valued: Valued, in_force: Stored[InForceSummary], settings: Valuation, interest: float | Stored
) -> Section:
    summary, found, flows = valued.summary.json(), in_force.json(), valued.cash_flows.frame()
    benefits = dict(settings.products)
    if settings.benefit or not benefits:
        benefits["any other" if benefits else "all"] = settings.benefit or Benefit()
    terms = pl.DataFrame({"product": list(benefits), "terms": [_terms(each) for each in benefits.values()]})
    attention = []
    if found["quarantined"]:
        shown_amount = found["quarantined"] >= FEWEST and found["quarantined_amount"]
        amount = f", with amounts of {shown_amount:,.0f}," if shown_amount else ""
        attention.append(
            f"{found['quarantined']:,} quarantined records that look in force{amount} are not in the best estimate."
        )
    if found["just_left"] > USUAL_EXITS * found["records"]:
        attention.append(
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
            summary["young"],
            f"on a life below the table's first age, {summary['first_age']}, and valued at that age's rates.",
        ),
    ):
        if count:
            attention.append(f"{counted(count, 'policy in force is', 'policies in force are')} {note}")
    if summary["static"]:
        attention.append("The portfolio is valued on a table without future improvements.")
    names = {"annuities": "Annuities", "spouses": "Spouses' annuities", "claims": "Claims on death"}
    shown = flows.filter(
        pl.col("present_value").reverse().cum_sum().reverse() > 1e-5 * summary["best_estimate"]
    )
    marks = [Line(label, shown["year"], shown[name]) for name, label in names.items() if flows[name].sum()]
    spouses = f" A husband is {settings.age_gap} years older than his wife." if flows["spouses"].sum() else ""
    parts = reportable("best_estimate.csv", valued.parts.frame())
    blocks: list[Block] = [
        Text(
            f"The best estimate at the end of {settings.date} is {summary['best_estimate']:,.0f}: the expected "
            f"benefits of {counted(summary['policies'], 'policy', 'policies')} on "
            f"{counted(summary['lives'], 'life', 'lives')}, on the finished table and "
            f"discounted at {_interest(interest)}. It holds no premiums, expenses or lapses.{spouses}"
        ),
        *(Verdict(note, "warn") for note in attention),
        Table("The terms valued", terms),
        Table(
            "Best estimate by benefit, product and sex",
            parts,
            {"amount": MONEY, "best_estimate": MONEY},
            {"amount": "Yearly pension or sum assured"},
        ),
        *[Text(WITHHELD)] * parts["amount"].has_nulls(),
        chart(
            "Expected payments",
            "What the policies in force are expected to pay in each year, before discounting.",
            marks,
            x="Year after the valuation",
            y=f"Payments a year, {UNITS}",
        ),
        Details(
            "Cash flows by year",
            [
                Table(
                    "Expected payments; cash_flows.csv has every year",
                    _some_years(flows, "present_value"),
                    dict.fromkeys(flows.columns[1:], MONEY),
                )
            ],
        ),
    ]
    headline = Headline("best_estimate", f"Best estimate at {settings.date}", summary["best_estimate"], MONEY)
    return Section("capital", "Best estimate", blocks, [headline], attention)


def _constants(keys: list[str]) -> str:
    return ", ".join(f"the {key} correlations" if key in ("life", "basic") else key for key in keys)


@section("reports.valuation.standard_formula_section")
def standard_formula_section(
    result: StandardFormulaCapital, regime: RegimeSettings, date: datetime.date
) -> Section:
    summary, modules, run_off = result.summary.json(), result.modules.frame(), result.run_off.frame()
    total = modules["capital"][0]
    beyond_life = modules.filter(module="basic").height > 1
    if not beyond_life:
        modules = modules[1:].with_columns(pl.col("depth") - 1)
    rows = modules.select(
        indented(modules),
        "policies",
        "capital",
        (pl.col("capital") / summary["best_estimate"]).alias("share"),
        "diversification",
    )
    attention = []
    if unconfirmed := [key for key in regime.unconfirmed if beyond_life or key != "basic"]:
        attention.append(
            f"These constants of {regime.name} have not been confirmed against the legal text: "
            f"{_constants(unconfirmed)}."
        )
    if regime.replaced:
        attention.append(
            f"The study replaces these constants of {regime.name}: {_constants(regime.replaced)}."
        )
    if date < regime.applies_from or (regime.by_default and default_regime(date) != regime.name):
        attention.append(f"The regime {regime.name} is not the one in force on {date}.")
    taper = (
        f", with year t counting max({regime.taper:g}^t, {regime.taper_floor:g})" if regime.taper < 1 else ""
    )
    blocks: list[Block] = [
        Text(
            f"{regime.title}, from {regime.applies_from}. Death probabilities change for good by "
            f"{100 * regime.mortality:+g}% (mortality) and {100 * regime.longevity:+g}% (longevity), and rise by "
            f"{regime.catastrophe:g} for 12 months (catastrophe). Each shock counts only for the policies whose "
            "provision it raises. Any other module's amount was supplied in the study; those not listed count as zero."
        ),
        *(Verdict(note, "warn") for note in attention),
        Table(
            "Capital by module",
            rows,
            {"capital": MONEY, "share": ".2%", "diversification": MONEY},
            {"policies": "Policies shocked", "share": "Of the best estimate"},
        ),
        Text(
            f"The risk margin is {summary['risk_margin']:,.0f}, and covers life risk only. It is "
            f"{regime.cost_of_capital:.2%} a year on the life capital of each future year, discounted{taper}."
        ),
        Details(
            "The risk margin by year, and the correlations",
            [
                Table(
                    "Capital at each anniversary; risk_margin.csv has every year",
                    _some_years(run_off, "best_estimate"),
                    dict.fromkeys(run_off.columns[1:], MONEY),
                ),
                matrix_table("life", regime.life),
                *([matrix_table("basic", regime.basic)] if beyond_life else []),
            ],
        ),
    ]
    scope = "" if beyond_life else ", life risk"
    headlines = [
        Headline("capital.standard_formula", f"Standard-formula capital{scope}", total, MONEY),
        Headline("risk_margin", "Risk margin, life risk only", summary["risk_margin"], MONEY),
    ]
    return Section("capital", "Standard formula", blocks, headlines, attention)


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
        Table(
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
