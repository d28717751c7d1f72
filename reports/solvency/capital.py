"""The report on simulated capital, its aggregation, and all the capital side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from ...actuarial.solvency.quantiles import simulations_needed
from ...config.solvency import Aggregation
from ...tasks.solvency.capital import Aggregated, MeasuredTail
from ...warehouse.store import Stored
from ..disclosure import reportable
from ..layout.blocks import Block, Details, Headline, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Band, Bars, Line, Mark, chart
from ..layout.words import money
from .words import MONEY, UNITS, counted, in_words, indented, matrix_table

ABOUT = {
    "trend": (
        "Over one year, each simulation draws next year's rates and deaths, fits the model again with that year "
        "added, estimates its time series again, projects and values. Over the run-off, it draws the whole future "
        "path. A portfolio keeps its own table, which moves in proportion to the population's rates."
    ),
    "mis_estimation": (
        "Each simulation draws the parameters of the portfolio's model from the normal distribution of their "
        "estimator, and values the portfolio again. It takes the model's form as right. The "
        "error is permanent, so this one figure serves for one year and for the run-off."
    ),
    "idiosyncratic": (
        "Each simulation draws the date of death of every life and spouse on the best-estimate table, and that of "
        "any lapse. Over one year it adds the survivors' reserves to that year's payments; over the run-off it makes "
        "every payment to the end."
    ),
}
INDEPENDENT = (
    "No correlations are given, so the risks are taken as independent. If they are not, the total is wrong."
)
MOST_PATHS = 6
# In standard deviations. Beyond this, the gap from the best estimate to the mean is a tenth of the capital.
OFF_CENTRE = 0.25


def _subject(row: Mapping[str, Any]) -> str:
    return "portfolio" if row["age"] is None else f"{row['sex']} {row['age']}"


def _name(row: Mapping[str, Any]) -> str:
    over = "run-off" if row["risk"].endswith("_run_off") else "one year" * (row["risk"] != "mis_estimation")
    return ", ".join(filter(None, [row["model"], over, _subject(row)]))


def _as_shown(rows: pl.DataFrame) -> tuple[pl.DataFrame, bool]:
    """The rows, and whether their capital is in money: so it is unless every best estimate is above zero."""
    if not rows["capital"].has_nulls():
        return rows, False
    in_money = rows.with_columns(
        capital="amount",
        standard_error="amount_standard_error",
        cte_capital=pl.col("cte") - pl.col("best_estimate"),
        cte_standard_error="cte_amount_standard_error",
        normal_capital=pl.col("normal_quantile") - pl.col("best_estimate"),
    )
    return in_money, True


@section("reports.capital.risk_section")
def risk_section(risk: str, results: Sequence[MeasuredTail], concentration: Stored | None) -> Section:
    rows = pl.concat([result.capital.frame() for result in results])
    title = f"{in_words(risk)} risk"
    level, cte_level, count = rows.select("level", "cte_level", "simulations").row(0)
    attention = _doubts(title, rows, results)
    passed = Verdict(
        f"All {count:,} simulations succeeded. They centre on the best estimate, and are enough for this level.",
        "pass",
    )
    blocks: list[Block] = [Text(ABOUT[risk]), *([Verdict(note, "warn") for note in attention] or [passed])]
    blocks.append(
        Text(
            f"VaR capital is the rise in value that only {100 * (1 - level):.4g}% of the simulations exceed, and CTE "
            f"capital the mean rise in the worst {100 * (1 - cte_level):.4g}%. Standard errors are those of simulating."
        )
    )
    facts = results[0].facts.json()
    if annuity := facts.get("annuity"):
        blocks.append(Text(_specimens(annuity, facts.get("interest"))))
    if (correlation := facts.get("sex_correlation")) is not None:
        blocks.append(Text(f"The errors of men and of women have a correlation of {correlation:.2f}."))
    if small := facts.get("small_lives"):
        blocks.append(
            Text(
                f"The {facts.get('large_lives'):,} largest lives are simulated one by one. The total of the other "
                f"{small:,} is nearly normal, and is drawn with its calculated mean, variance and skewness."
            )
        )
    portfolio = rows.filter(pl.col("age").is_null())
    specimens = rows.filter(pl.col("age").is_not_null())
    for own, caption, form in ((portfolio, "The portfolio", MONEY), (specimens, "Specimen annuities", ".4f")):
        if own.height:
            blocks += [*_measures(own, caption, form), *_model_risk(own)]
    leading, in_money = _as_shown(portfolio if portfolio.height else specimens)
    blocks.append(_settling(pl.concat([result.settling.frame() for result in results]), level, in_money))
    if concentration:
        blocks += _concentration(reportable("concentration.csv", concentration.frame()))
    headlines = [_headline(risk, row, in_money) for row in leading.head(MOST_PATHS).to_dicts()]
    return Section("capital", title, blocks, headlines, attention)


def _headline(risk: str, row: Mapping[str, Any], in_money: bool) -> Headline:
    parts = ["capital", row["risk"], row["model"], row["sex"], row["age"], "amount" if in_money else None]
    key = ".".join(str(part) for part in parts if part is not None)
    return Headline(
        key, f"{in_words(risk)} capital ({_name(row)})", row["capital"], MONEY if in_money else ".2%"
    )


def _doubts(title: str, rows: pl.DataFrame, results: Sequence[MeasuredTail]) -> list[str]:
    count = rows["simulations"][0]
    level = max(rows["level"][0], rows["cte_level"][0])
    notes = []
    if count < (needed := simulations_needed(level)):
        notes.append(
            f"{title} rests on {count:,} simulations, too few for the {100 * level:g}% level: "
            f"the figure and its standard error are unreliable. Run at least {needed:,}."
        )
    for result in results:
        worst = result.capital.frame().sort("failed").row(-1, named=True)
        if worst["failed"]:
            notes.append(
                f"{worst['failed']:,} of {count:,} simulations of {title.lower()} failed ({_name(worst)}). The capital "
                "is measured on the rest, and is too low if the failures lay in the tail."
            )
    notes += dict.fromkeys(note for result in results for note in _reach(result))
    shift = (pl.col("mean") - pl.col("best_estimate")) / pl.col("standard_deviation")
    for row in rows.filter(shift.abs() > OFF_CENTRE + 3 / count**0.5).head(MOST_PATHS).to_dicts():
        gap = row["mean"] - row["best_estimate"]
        size = f"{gap:+,.0f}" if row["capital"] is None else f"{gap / row['best_estimate']:+.2%}"
        notes.append(
            f"The simulations of {title.lower()} ({_name(row)}) centre {size} from the best estimate, and the "
            "capital includes that shift. The model's estimates are unstable or skewed."
        )
    return notes


def _specimens(terms: Mapping[str, Any], interest: float | None) -> str:
    often = f"{counted(terms['frequency'], 'time', 'times')} a year in {terms['timing']}"
    paid = "continuously" if terms["timing"] == "continuous" else often
    rising = f" and rising by {terms['escalation']:.2%} a year" if terms["escalation"] else ""
    basis = "on the yield curve" if interest is None else f"at {interest:.2%}"
    return (
        f"Specimens are annuities of 1 a year, paid {paid}{rising}. They are valued {basis} and on the "
        "population's rates, on 1 January after the last fitted year."
    )


def _reach(result: MeasuredTail) -> list[str]:
    """Settings of the population block that change what a trend capital covers."""
    facts = result.facts.json()
    row = result.capital.frame().row(0, named=True)
    notes = []
    if (errors := facts.get("errors", "both")) != "both":
        notes.append(
            f"The trend risk of {row['model']} holds {errors} error only, as its projection's `errors` "
            "says, and so is too low for a capital requirement."
        )
    if (years := facts.get("down_weighted")) and row["horizon"] == "one_year":
        notes.append(
            f"{row['model']} gives less than full weight to its last {counted(years, 'year', 'years')}, "
            "so the simulated year also reveals the trend that was hidden. That raises the one-year capital."
        )
    if (
        row["horizon"] == "one_year"
        and (facts.get("valued_in") or 0) > (last := facts.get("fitted_to", 0)) + 1
    ):
        notes.append(
            f"{row['model']} is fitted up to {last}, so its one-year trend risk is that of the year {last + 1}, "
            "and not of the year after the valuation. Fit later years if there are any."
        )
    return notes


def _measures(rows: pl.DataFrame, caption: str, form: str) -> list[Block]:
    level, cte_level = (f"{100 * rows[name][0]:g}%" for name in ("level", "cte_level"))
    labels = [name for name in ("model", "horizon", "sex", "age") if rows[name].null_count() < rows.height]
    rows, in_money = _as_shown(rows)
    share = MONEY if in_money else ".3%"
    rows = rows.with_columns(pl.col("horizon").replace({"one_year": "one\u00a0year", "run_off": "run-off"}))
    values = ["best_estimate", "quantile", "sample_quantile", "cte"]
    shares = ["capital", "standard_error", "cte_capital", "cte_standard_error"]
    return [
        ReportTable(
            f"{caption}: value at risk at {level} and tail expectation at {cte_level}, over the best estimate",
            rows.select(*labels, *shares, "failed"),
            dict.fromkeys(shares, share),
            {"capital": "VaR capital", "cte_capital": "CTE capital", "cte_standard_error": "Standard error"},
        ),
        ReportTable(
            f"{caption}: the values behind them",
            rows.select(*labels, *values),
            dict.fromkeys(values, form),
            {"quantile": "Harrell-Davis quantile", "cte": "CTE"},
        ),
        ReportTable(
            f"{caption}: the shape of the simulated values, and the capital if they were normal with the same mean "
            "and standard deviation. A normal distribution has no skewness and no excess kurtosis",
            rows.select(
                *labels, "skewness", "excess_kurtosis", "normal_quantile", "normal_capital", "capital"
            ),
            {"skewness": ".2f", "excess_kurtosis": ".2f", "normal_quantile": form}
            | dict.fromkeys(("normal_capital", "capital"), share),
            {"capital": "Simulated capital"},
        ),
    ]


def _model_risk(rows: pl.DataFrame) -> list[Block]:
    """The widest disagreement between the models, on any one subject."""
    rows, in_money = _as_shown(rows)
    form = MONEY if in_money else ".2%"
    parts = [part for part in rows.partition_by("risk", "sex", "age") if part.height > 1]
    if not parts:
        return []
    widest = (
        max(parts, key=lambda part: max(part["capital"]) - min(part["capital"])).sort("capital").to_dicts()
    )
    low, high = widest[0], widest[-1]
    return [
        Text(
            f"The choice of model moves this capital from {low['capital']:{form}} ({_name(low)}) to "
            f"{high['capital']:{form}} ({_name(high)}). That gap is model risk, which no one simulation holds."
        )
    ]


def _settling(paths: pl.DataFrame, level: float, in_money: bool) -> Block:
    marks: list[Mark] = []
    if in_money:
        # The specimens' capital is still a share, and needs another axis.
        paths = paths.filter(pl.col("age").is_null())
    ordered = paths.sort("age", nulls_last=False, maintain_order=True)
    for colour, path in enumerate(ordered.partition_by("risk", "model", "sex", "age")[:MOST_PATHS]):
        x, y, error = (path[name].to_numpy() for name in ("simulations", "capital", "standard_error"))
        marks += [
            Band(None, x, y - 2 * error, y + 2 * error, colour),
            Line(_name(path.row(0, named=True)), x, y, colour),
        ]
    return chart(
        "How the estimate settles",
        "The capital as the simulations accumulate, with two standard errors either side. It has settled when "
        "the line is level and the band is narrow enough for your purpose.",
        marks,
        x="Simulations",
        y=f"VaR capital at {100 * level:g}%, {UNITS if in_money else 'of the best estimate'}",
        percent_y=not in_money,
    )


def _concentration(rows: pl.DataFrame) -> list[Block]:
    rows = rows.drop_nulls("share")
    if rows.is_empty():
        return []
    names = {"annuity": "Yearly pensions", "cover": "Sums assured", "best_estimate": "Best estimate"}
    largest = rows.filter(decile=1).to_dicts()
    said = [
        f"{names[row['measure']]}: the largest tenth of the lives holds {row['share']:.1%}, and the Gini coefficient "
        f"is {row['gini']:.3f}."
        for row in largest
    ]
    shares = rows.pivot("measure", index="decile", values="share")
    return [
        Text(" ".join(["The more the amounts lie with a few lives, the greater this risk.", *said])),
        ReportTable(
            "Share of each tenth of the lives, largest first", shares, dict.fromkeys(names, ".1%"), names
        ),
    ]


@section("reports.capital.aggregation_section")
def aggregation_section(total: Aggregated, settings: Aggregation) -> Section:
    modules = total.modules.frame()
    row = total.capital.frame().row(0, named=True)
    apart = float(modules.filter(pl.col("diversification").is_null())["amount"].sum())
    horizon = "one year" if settings.horizon == "one_year" else "the run-off"
    precision = f"The simulation error of the total is {row['amount_standard_error']:,.0f}."
    if row["capital"] is not None:
        precision = (
            f"The total is {row['capital']:.2%} of the best estimate, with a simulation error of "
            f"{row['standard_error']:.3%}."
        )
    blocks: list[Block] = [
        Text(
            f"Over {horizon}, the risks add up to {money(apart)} when taken one by one, and to {money(row['amount'])} "
            f"together, so diversification saves {money(apart - row['amount'])}. {precision} The risks' "
            "contributions add up to the total."
        ),
        ReportTable(
            "Capital by module",
            modules.select(
                indented(modules), "basis", "amount", "capital", "diversification", "contribution"
            ),
            dict.fromkeys(("amount", "diversification", "contribution"), MONEY) | {"capital": ".2%"},
            {"basis": "From", "amount": "Capital", "capital": "Of the best estimate"},
        ),
    ]
    if settings.judgements:
        stated = [
            (name, f"{each.amount:,.0f}" if each.capital is None else f"{each.capital:.2%}", each.reason)
            for name, each in settings.judgements.items()
        ]
        rows = pl.DataFrame(stated, schema=["risk", "capital", "reason"], orient="row")
        blocks.append(ReportTable("Stated judgements, not computed", rows))
    matrices = [matrix_table(name, module) for name, module in settings.modules.items()]
    blocks.append(Details("Correlations", matrices) if matrices else Verdict(INDEPENDENT, "warn"))
    return Section("capital", "Aggregation", blocks)


@section("reports.capital.comparison_section")
def comparison_section(capitals: Sequence[Stored]) -> Section:
    rows = pl.concat([stored.frame() for stored in capitals], how="diagonal_relaxed")
    rows = rows.filter(pl.col("age").is_null(), ~pl.col("risk").str.starts_with("standard_formula_"))
    names = [in_words(risk) for risk in rows["risk"]]
    twice = [names.count(name) > 1 for name in names]
    labels = [
        f"{name} ({model})" if again else name
        for name, model, again in zip(names, rows["model"], twice, strict=True)
    ]
    blocks: list[Block] = [
        ReportTable(
            f"Capital on a best estimate of {rows['best_estimate'][0]:,.0f}",
            rows.select(pl.Series("risk", names), "model", "amount", "capital", "standard_error"),
            {"amount": MONEY, "capital": ".2%", "standard_error": ".3%"},
            {"model": "Model or regime", "amount": "Capital", "capital": "Of the best estimate"},
        )
    ]
    in_money = rows["capital"].has_nulls()
    if "amount_standard_error" in rows.columns:
        blocks.append(
            Text(
                "The standard formula is a prescribed shock, the same for every portfolio. A simulated figure covers "
                "only its own risk and takes its model as right: basis and model risk are in the aggregate only "
                "where the study states them as judgements."
            )
        )
    if rows.height > 1:
        reading = "Each bar is one measure of capital. They overlap in what they cover, so they are not to be added."
        bars = [Bars(None, labels, rows["amount" if in_money else "capital"])]
        blocks.append(
            chart(
                "Capital side by side",
                reading,
                bars,
                x="Measure",
                y=f"Capital, {UNITS if in_money else 'of the best estimate'}",
                percent_y=not in_money,
            )
        )
    headlines = [
        Headline(
            "capital.aggregate",
            "Simulated capital in all" + ("" if in_money else f" ({row['capital']:.2%})"),
            row["amount"],
            MONEY,
        )
        for row in rows.filter(risk="aggregate").to_dicts()
    ]
    return Section("capital", "Capital side by side", blocks, headlines)
