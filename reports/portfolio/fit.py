"""A portfolio's candidate models, the chosen one in full, and Cox's model as a check."""

from __future__ import annotations

from typing import Any

import polars as pl

from ...config.graduation import GraduationSettings
from ...config.portfolio import FinancialTest, PortfolioLaw
from ...config.privacy import FEWEST
from ...tasks.portfolio.comparison import ComparedFits
from ...tasks.portfolio.diagnostics import CoxCheck, JudgedFit
from ...tasks.portfolio.fit import Choice, PortfolioFit
from ...tasks.step import Failure
from ...warehouse.store import Stored
from ..layout.blocks import Block, Details, Heading, Headline, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Band, Line, Mark, Points, chart
from .calendar_time import spline_chart
from .diagnostics import HAZARD, series
from .words import model_in_words, readings

# So many tests are run that some fail at 5% by chance; only failures as clear as this reach the first page.
CLEAR = 0.001
FAULTS = {
    "chi-squared": "residuals are too large",
    "standardised deviations": "residuals do not spread as normal ones do",
    "signs": "too many residuals have one sign",
    "runs": "residuals of one sign come in clumps",
    "lag-1 autocorrelation": "neighbouring residuals are too alike",
    "von Neumann": "residuals drift",
    "Cox-Stuart": "residuals have a trend",
}
AXES = {
    "age": "Age (years)",
    "year": "Calendar year",
    "duration": "Years since entry",
    "amount decile": "Decile of amount (10 is the largest)",
}
LABELS = {
    **{"aic": "AIC", "aicc": "AICc", "bic": "BIC", "hqic": "HQIC", "log_likelihood": "Log-likelihood"},
    **{"p_value": "p", "f_statistic": "F", "f_p_value": "p of F", "failed": "Tests failed", "basis": "By"},
    **{"behind": "Behind the best", "proportional_p_value": "p of a constant ratio"},
    **{"median_by_lives": "Median A/E, lives", "median_by_amounts": "Median A/E, amounts"},
}
FORMATS = {
    **dict.fromkeys(
        ("log_likelihood", "aic", "aicc", "bic", "hqic", "behind", "statistic", "f_statistic"), ",.2f"
    ),
    **dict.fromkeys(("median_by_lives", "median_by_amounts"), ".1%"),
    **dict.fromkeys(("p_value", "f_p_value", "proportional_p_value"), ".4f"),
    **dict.fromkeys(("parameters", "degrees"), ".4g"),
}
CRITERIA = ("aic", "aicc", "bic", "hqic")
RANKING = (
    "rank",
    "name",
    "model",
    "parameters",
    "behind",
    "tests",
    "failed",
    "median_by_lives",
    "median_by_amounts",
)


def _table(caption: str, rows: pl.DataFrame, **formats: str) -> ReportTable:
    """Without the columns that are blank throughout."""
    filled = rows.select(column.name for column in rows if column.null_count() < rows.height)
    if "sex" in filled.columns:
        filled = filled.with_columns(filled["sex"].fill_null("both"))
    return ReportTable(caption, filled, FORMATS | formats, LABELS)


@section("reports.portfolio_fit.comparison_section")
def comparison_section(compared: ComparedFits, choice: Stored[Choice]) -> Section:
    rows = compared.comparison.frame()
    made = choice.json()
    name = made["name"]
    criterion = LABELS[made["criterion"]]
    fitted = rows.filter("converged")
    attention = [
        f"The portfolio's model {row[0]} failed. {row[1]}"
        for row in rows.filter(converged=False).select("name", "note").rows()
    ]
    blocks: list[Block] = [Verdict(failure, "fail") for failure in attention]
    headlines = []
    if made["stands"]:
        own = fitted.filter("chosen").row(0, named=True)
        text = f"The chosen model is {name}: {made['why']}."
        trailing = (own["behind"] or 0) > 2
        if trailing:
            text += f" Its {criterion} is {own['behind']:,.1f} behind that of {fitted['name'][0]}."
            attention.append(text)
        blocks.insert(0, Verdict(text, "warn" if trailing else "pass"))
        if (value := own[made["criterion"]]) is not None:
            headlines.append(
                Headline(
                    f"portfolio.{made['criterion']}",
                    f"{criterion} of the chosen model, {name}",
                    value,
                    ",.1f",
                )
            )
    elif fitted.height:
        attention.append(f"No model is chosen: {name} is {made['why']}, and it failed.")
        blocks.append(Verdict(attention[-1], "fail"))
    if fitted.height:
        blocks += [
            Text(
                "Every likelihood is that of the same individual lifetimes, so laws and graduations can be ranked "
                f"together. A lower {criterion} is better; a gap under 2 means little, and one over 10 is decisive."
            ),
            _table(f"The candidates, ranked by {criterion}", fitted.select(*RANKING), parameters=".3g"),
            _table("Their information criteria", fitted.select("name", "log_likelihood", *CRITERIA)),
        ]
    if compared.nested:
        nested = compared.nested.frame()
        words = nested["fuller_needed"].replace_strict(
            {True: "the fuller model is needed", False: "the simpler will do"}
        )
        caption = (
            "Likelihood-ratio tests of nested models at 5%. On a boundary, p allows for a parameter that cannot "
            "pass zero. F allows for overdispersion by age"
        )
        blocks.append(_table(caption, nested.drop("fuller_needed").with_columns(verdict=words)))
    for other in fitted.filter(chosen=False)["name"]:
        assert compared.coefficients and compared.tests
        coefficients = compared.coefficients.frame().filter(name=other).drop("name")
        tests = compared.tests.frame().filter(name=other).drop("name")
        notes = [Verdict(note, "warn") for note in fitted.filter(name=other)["note"].drop_nulls()]
        failed = tests.filter(passed=False)
        judged = (
            _tests("The tests that it fails, at 5%; portfolio_tests.csv has all", failed)
            if failed.height
            else Verdict("It fails no test of the residuals.", "pass")
        )
        blocks.append(
            Details(f"Coefficients and tests of {other}", [*notes, *_coefficients(coefficients), judged])
        )
    return Section("fit", "The portfolio's candidate models", blocks, headlines, attention)


def _coefficients(rows: pl.DataFrame) -> list[Block]:
    return [_table("Coefficients, with 95% intervals", rows)] if rows.height else []


def verdict_of(test: dict[str, Any]) -> str:
    if test["passed"] is None:
        return "too few cells to say"
    tails = " (p is near 0 or 1)" if test["test"] == "signs" else ""
    return "passes" if test["passed"] else f"fails: {FAULTS[test['test']]}{tails}"


def _tests(caption: str, tests: pl.DataFrame) -> ReportTable:
    verdicts = pl.Series([verdict_of(test) for test in tests.iter_rows(named=True)])
    return _table(caption, tests.drop("passed").with_columns(verdict=verdicts))


@section("reports.portfolio_fit.chosen_section")
def chosen_section(
    name: str,
    settings: PortfolioLaw | GraduationSettings,
    fit: PortfolioFit,
    judged: JudgedFit,
    curves: Stored,
    financial: FinancialTest,
) -> Section:
    notes = fit.summary.json()["notes"]
    hazards, tests = judged.hazards.frame(), judged.tests.frame()
    misfits, warnings = _misfits(name, tests)
    money, losses = _financial(name, judged.financial.frame(), financial)
    blocks: list[Block] = [
        Text(model_in_words(settings)),
        *(Verdict(note, "warn") for note in notes),
        *_coefficients(fit.coefficients.frame()),
        *map(Text, readings(fit.fit)),
        *spline_chart(fit.fit),
        _hazard_chart(hazards),
        _survival_chart(hazards, curves.frame().filter(factor="sex", basis="lives")),
        Heading("Residuals"),
        *misfits,
        *_residual_charts(judged.residuals.frame()),
        Details("Every test", [_tests("Tests of the residuals, at 5%", tests)]),
        Heading("Financial test"),
        *money,
    ]
    attention = [*(f"{name}: {note}" for note in notes), *warnings, *losses]
    return Section("fit", f"The chosen model: {name}", blocks, attention=attention)


def _hazard_chart(hazards: pl.DataFrame) -> Block:

    marks: list[Mark] = []
    for colour, (sex, rows) in enumerate(series(hazards, "sex")):
        # The crude hazard of a few lives would give their dates.
        seen = rows.filter(rows["deaths"] > 0, rows["exposure"] >= FEWEST)
        # One or two deaths have an interval that would flatten the rest.
        many = seen["deaths"] >= 3
        low, high = (seen[end].zip_with(many, seen["crude"]) for end in ("crude_lower", "crude_upper"))
        marks += [
            Band(
                None,
                rows["age"] + 0.5,
                rows["fitted_lower"].clip(rows["fitted"] / 20),
                rows["fitted_upper"].clip(None, rows["fitted"] * 20),
                colour,
            ),
            Points(f"{sex}, crude", seen["age"] + 0.5, seen["crude"], colour, low, high),
            Line(f"{sex}, fitted", rows["age"] + 0.5, rows["fitted"], colour),
        ]
    return chart(
        "Crude against fitted hazard",
        "Bars (from three deaths) and bands are 95% intervals; most bars should cross their line. "
        f"Ages without deaths, or with under {FEWEST} years of exposure, have no point.",
        marks,
        x=AXES["age"],
        y=HAZARD,
        log_y=True,
    )


def _survival_chart(hazards: pl.DataFrame, curves: pl.DataFrame) -> Block:

    marks: list[Mark] = []
    for colour, (sex, rows) in enumerate(series(hazards, "sex")):
        curve = curves.filter(level=sex).drop_nulls("kaplan_meier")
        start = curve["from_age"][0]
        rows = rows.filter(rows["age"] >= start)
        marks += [
            Points(
                f"{sex}, Kaplan-Meier",
                curve["age"],
                curve["kaplan_meier"],
                colour,
                curve["lower"],
                curve["upper"],
            ),
            Line(
                f"{sex}, fitted", [start, *(rows["age"] + 1)], [1, *(-rows["fitted"].cum_sum()).exp()], colour
            ),
        ]
    return chart(
        "Kaplan-Meier against the fitted curve",
        "The line is the model's survival for the lives at risk at each age. It should stay within the 95% bars.",
        marks,
        x=AXES["age"],
        y="Surviving",
        percent_y=True,
    )


def _misfits(name: str, tests: pl.DataFrame) -> tuple[list[Block], list[str]]:
    blocks: list[Block] = []
    clear = []
    for dimension, rows in series(tests.drop_nulls("passed"), "dimension"):
        failed = rows.filter(passed=False)
        if failed.is_empty():
            count = "the test passes" if rows.height == 1 else f"all {rows.height} tests pass"
            blocks.append(Verdict(f"By {dimension}, {count}.", "pass"))
            continue
        serious = bool(((failed["p_value"] < CLEAR) | (failed["p_value"] > 1 - CLEAR)).any())
        faults = "; ".join(FAULTS[test] for test in failed["test"].unique(maintain_order=True))
        blocks.append(
            Verdict(
                f"By {dimension}, {failed.height} of {rows.height} tests fail: {faults}.",
                "fail" if serious else "warn",
            )
        )
        clear += [dimension] * serious
    blocks.append(
        Text(
            f"Of these {tests['passed'].count()} tests, one in twenty would fail by chance even if the model were true."
        )
    )
    return blocks, [f"The chosen model {name} clearly misfits by {' and by '.join(clear)}."] if clear else []


def _residual_charts(residuals: pl.DataFrame) -> list[Block]:

    charts: list[Block] = []
    for dimension, rows in series(residuals, "dimension"):
        if dimension in AXES and rows.height > 1:
            by_sex = rows.drop_nulls("sex")
            parts = series(by_sex if by_sex.height else rows, "sex")
            drawn = chart(
                f"Deviance residuals by {dimension}",
                "Above zero, more died than the model expects. About 19 in 20 should lie between the "
                "lines, without a pattern.",
                [Points(sex, own["position"], own["residual"]) for sex, own in parts],
                x=AXES[dimension],
                y="Residual (standard deviations)",
                levels=[-1.96, 0, 1.96],
            )
            charts.append(drawn)
    return charts


def _financial(name: str, rows: pl.DataFrame, settings: FinancialTest) -> tuple[list[Block], list[str]]:
    blocks: list[Block] = []
    attention = []
    for row in rows.iter_rows(named=True):
        text = f"By {row['basis']}, actual deaths are {row['ratio']:.1%} of those that {name} expects"
        if row["passed"]:
            blocks.append(Verdict(f"{text}, which chance can explain.", "pass"))
            continue
        effect = (
            "annuity reserves would be too low" if row["ratio"] < 1 else "death cover would be underpriced"
        )
        fix = " Add a factor such as amount_band to the level." if row["basis"] == "amounts" else ""
        attention.append(f"{text}, which chance cannot explain: {effect}.{fix}")
        blocks.append(Verdict(attention[-1], "fail"))
    caption = (
        f"Actual over expected in the data, and its median and central 95% in {settings.resamples:,} resamples of "
        f"{settings.lives:,} lives"
    )
    shares = dict.fromkeys(("ratio", "median", "lower", "upper"), ".1%")
    return [*blocks, _table(caption, rows.drop("passed"), **shares)], attention


@section("reports.portfolio_fit.cox_section")
def cox_section(formula: str, cox: CoxCheck | Failure, law: Stored | None, proportional: bool) -> Section:
    """`law` holds the chosen model's coefficients, which are log hazard ratios too if it is `proportional`."""
    title = "Cox's model as a check"
    if isinstance(cox, Failure):
        return Section(
            "fit", title, [Verdict(f"Cox's model of {formula} failed. {cox.failure.json()}", "warn")]
        )
    rows = cox.coefficients.frame()
    blocks: list[Block] = [
        Text(
            f"Cox's model of {formula} leaves the curve by age free, so its estimates do not depend on the law."
        )
    ]
    if law is not None:
        theirs = law.frame().select("term", chosen_model="estimate")
        rows = rows.join(theirs, on="term", how="left", maintain_order="left")
        apart = ", ".join(rows.filter(~rows["chosen_model"].is_between(rows["lower"], rows["upper"]))["term"])
        if not proportional:
            blocks.append(
                Text("The chosen law's effects are not hazard ratios, and so are usually a little larger.")
            )
        elif apart:
            doubt = "A trend or selection can shift an effect; otherwise doubt the law."
            blocks.append(
                Verdict(f"The chosen model lies outside Cox's 95% interval for {apart}. {doubt}", "warn")
            )
        else:
            blocks.append(
                Verdict("Each of the chosen model's risk factors lies within Cox's 95% interval.", "pass")
            )
    drifting = rows.filter(rows["proportional_p_value"] < 0.05)["term"]
    text = (
        f"The effect of {', '.join(drifting)} changes with age, at 5%. A term under slope, or the law "
        "hermite, allows for that."
        if len(drifting)
        else "No effect changes with age by more than chance can explain, at 5%."
    )
    blocks += [
        Verdict(text, "warn" if len(drifting) else "pass"),
        _table("Estimates are log hazard ratios, with 95% intervals", rows),
    ]
    return Section("fit", title, blocks)
