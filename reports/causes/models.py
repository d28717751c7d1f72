"""The report on the models of causes of death, their projection and the effects of other factors."""

from __future__ import annotations

import numpy as np
import polars as pl
from scipy.special import ndtri

from ...actuarial.arrays import Floats
from ...config.causes import OBSERVED, CauseModel
from ...tasks.causes.models import CauseEffects, FailedCauses, FittedCauses, ProjectedCauses
from ...tasks.step import Failure, among
from ...warehouse.store import Stored
from ..layout.blocks import Block, Details, ReportTable, Section, Text, Verdict, section, spread
from ..layout.charts import Line, Points, chart
from ..layout.words import people

# A model whose life expectancy is on average further than this from the observed one is pointed out. No trend
# follows each year's epidemics and luck, so single years may be further.
CLOSE_YEARS = 0.2
TEST_FORMATS = {"statistic": ",.2f", "p_value": ".4f"}
TEST_LABELS = {"p_value": "p"}


def with_verdicts(tests: pl.DataFrame, found: str, absent: str) -> pl.DataFrame:
    return tests.with_columns(
        verdict=pl.when(pl.col("p_value") < 0.05).then(pl.lit(found)).otherwise(pl.lit(absent))
    )


@section("reports.cause_models.models_section")
def models_section(
    fits: dict[str, FittedCauses | FailedCauses],
    models: dict[str, CauseModel],
    pairs: Stored | None,
    basis: str,
) -> Section:
    blocks: list[Block] = [
        Text(
            "Each model gives the log odds of dying of a cause against surviving the age group. The open age group "
            "has no survivors, so the same terms are fitted to its log hazards. The decrement tables and scenarios "
            f"rest on {'the observed rates' if basis == OBSERVED else basis}; the "
            f"{'' if basis == OBSERVED else 'other '}models are shown for comparison."
        )
    ]
    attention = []
    sound = among(fits, FittedCauses)
    for name, fit in fits.items():
        verdict = _accuracy(name, fit, models[name])
        blocks.append(verdict)
        if verdict.status == "fail" or (name == basis and verdict.status == "warn"):
            attention.append(f"Causes of death: {verdict.text}")
    if not sound:
        return Section("scenarios", "Models of the causes", blocks, attention=attention)
    listing = pl.concat(fit.models.frame() for fit in sound.values()).drop("converged", "log_likelihood")
    formats = {"deviance": ",.1f", "aic": ",.1f", "dispersion": ".2f"}
    blocks.append(ReportTable("Fits, all judged by the same likelihood", listing, formats, {"aic": "AIC"}))
    main = basis if basis in sound else next(iter(sound))
    dispersion = float(np.nanmax(np.append(sound[main].models.frame()["dispersion"].to_numpy(), 0)))
    if dispersion > 1.5:
        blocks.append(
            Verdict(
                f"Deaths scatter about {main} with up to {dispersion:.1f} times the variance that chance explains. Its "
                "standard errors are too small, and its tests too ready to find an effect.",
                "warn",
            )
        )
    blocks += _expectancies(sound)
    if pairs is not None and (nested := pairs.frame()).height:
        blocks.append(
            ReportTable(
                "Nested models",
                with_verdicts(nested, "fits better", "no clear gain"),
                TEST_FORMATS,
                TEST_LABELS,
            )
        )
    for name, fit in sound.items():
        # One chart a method is enough to judge by; the files hold the residuals of every model.
        charted = name == main or (
            name == next(n for n in sound if models[n].method == models[name].method)
            and models[name].method != models[main].method
        )
        blocks.append(
            Details(f"Tests and residuals of {name}", _diagnostics(name, fit, models[name], charted))
        )
    return Section("scenarios", "Models of the causes", blocks, attention=attention)


def _accuracy(name: str, fit: FittedCauses | FailedCauses, model: CauseModel) -> Verdict:
    title = f"{name} ({model.formula}, by {model.method.replace('_', ' ')})"
    if isinstance(fit, FailedCauses):
        return Verdict(f"The model {title} failed. {fit.failure.json()}", "fail")
    rows = fit.expectancies.frame().drop_nulls("difference")
    if rows.is_empty():
        return Verdict(
            f"The model {title} cannot be compared with an observed life expectancy: some ages lack data.",
            "warn",
        )
    gaps = rows.filter(pl.col("age") == pl.min("age"))["difference"].abs().to_numpy()
    if gaps.mean() <= CLOSE_YEARS and gaps.max() <= 3 * CLOSE_YEARS:
        return Verdict(
            f"The model {title} is {gaps.mean():.2f} years from the observed life expectancy at age "
            f"{rows['age'].min()} on average, and {gaps.max():.2f} at most.",
            "pass",
        )
    least = f"between {gaps.min():.2f} and" if gaps.min() > CLOSE_YEARS else "up to"
    return Verdict(
        f"The model {title} misses the observed life expectancy at age {rows['age'].min()} by {least} "
        f"{gaps.max():.2f} years.",
        "warn",
    )


def _expectancies(fits: dict[str, FittedCauses]) -> list[Block]:
    rows = pl.concat(fit.expectancies.frame().with_columns(name=pl.lit(name)) for name, fit in fits.items())
    first = rows.filter(pl.col("age") == pl.min("age"))
    wide = spread(first, "name", ["sex", "year", "observed"], "fitted")
    caption = f"Life expectancy at age {first['age'][0]}, in years; cause_fits.csv has the other ages"
    table = ReportTable(caption, wide, dict.fromkeys(wide.columns[2:], ".2f"))
    blocks: list[Block] = [Details("Observed and fitted life expectancy", [table])]
    if first["year"].n_unique() > 1 and first["observed"].count():
        marks = []
        for colour, own in enumerate(first.partition_by("sex")):
            lines = own.partition_by("name")
            who = people(own["sex"][0])
            marks.append(Points(f"observed, {who}", lines[0]["year"], lines[0]["observed"], colour))
            marks += [
                Line(f"{line['name'][0]}, {who}", line["year"], line["fitted"], colour) for line in lines
            ]
        title = f"Observed and fitted life expectancy at age {first['age'][0]}"
        blocks.insert(
            0, chart(title, "A sound model's line runs through the points.", marks, x="Year", y="Years")
        )
    return blocks


def _diagnostics(name: str, fit: FittedCauses, model: CauseModel, charted: bool) -> list[Block]:
    summary = fit.summary.json()
    residuals = fit.residuals.frame()
    tests = with_verdicts(fit.tests.frame().drop("name"), "needed", "not shown to be needed")
    blocks: list[Block] = [
        ReportTable("Each term, tested after those above it", tests, TEST_FORMATS, TEST_LABELS)
    ]
    if summary["left_out"]:
        blocks.append(
            Text(
                f"{summary['left_out']:,} cells without deaths have no log odds. Least squares leaves them out, "
                "which biases small rates upwards."
            )
        )
    if unbounded := fit.coefficients.frame()["estimate"].null_count():
        blocks.append(
            Verdict(
                f"{unbounded} terms have no finite estimate, because a class of cells has no deaths. "
                "Its fitted rate is zero.",
                "warn",
            )
        )
    if charted:
        marks = [
            Points(part["cause"][0], part["predictor"], part["residual"])
            for part in residuals.partition_by("cause")
        ]
        blocks.append(
            chart(
                f"Residuals of {name}",
                "The points should scatter evenly about zero; a cause that bends away needs another term.",
                marks,
                x="Fitted log odds",
                y="Deviance residual" if model.method == "likelihood" else "Observed less fitted log odds",
                levels=[0],
            )
        )
    if summary["r_squared"]:
        shares = ", ".join(f"{share:.4f} for {people(sex)}" for sex, share in summary["r_squared"])
        blocks.append(
            Text(f"R squared, the share of the variance of the log odds that is explained: {shares}.")
        )
        blocks.append(_quantile_plot(name, residuals["residual"].drop_nulls().drop_nans().to_numpy()))
    if summary["fixed"]:
        blocks.append(ReportTable("Fixed at zero, for want of any deaths", pl.DataFrame(summary["fixed"])))
    return blocks


def _quantile_plot(name: str, residuals: Floats) -> Block:
    standardised = np.sort(residuals) / (residuals.std() or 1)
    normal = ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    return chart(
        f"Normal quantile plot of the residuals of {name}",
        "The F tests and standard errors take the residuals as normal, and then the points follow the line. Ends that "
        "bend away from it usually come from cells with few deaths, which a fit by likelihood allows for.",
        [Points(None, normal, standardised), Line(None, normal[[0, -1]], normal[[0, -1]])],
        x="Quantile of the normal distribution",
        y="Residual, in standard deviations",
    )


@section("reports.cause_models.projection_section")
def projection_section(projected: ProjectedCauses, name: str) -> Section:
    table, expectancies = projected.table.frame(), projected.expectancies.frame()
    observed = table.filter(~pl.col("projected"))["year"].unique().sort()
    first = observed[0]
    last = observed[-1]
    end = table["year"].to_numpy().max()
    outlook = table.filter(pl.col("age") == expectancies["age"].min())
    blocks: list[Block] = [
        Text(
            f"The terms in time of {name}, fitted to {first}-{last}, are carried on to {end}. A cause that has been "
            "rising comes to dominate such a projection, so it is apt to be heavier than one of all causes together."
        )
    ]
    attention = []
    if end - last > 2 * len(observed):
        attention.append(
            f"The projection by cause runs {end - last} years from only {len(observed)} years of deaths."
        )
    youngest = expectancies.filter(pl.col("age") == pl.min("age"), pl.col("year").is_in([last, end])).sort(
        "year"
    )
    falls = youngest.group_by("sex").agg(
        fall=pl.col("life_expectancy").first() - pl.col("life_expectancy").last()
    )
    attention += [
        f"The projection by cause takes {fall:.1f} years off the life expectancy of {people(sex)} by {end}. A trend "
        "in few deaths may be chance: use fewer groups of causes, or fewer terms in t."
        for sex, fall in falls.filter(pl.col("fall") > 1).sort("sex").rows()
    ]
    blocks += [Verdict(note, "warn") for note in attention]
    for own in outlook.partition_by("sex"):
        lines = [Line(part["cause"][0], part["year"], part["eventual"]) for part in own.partition_by("cause")]
        title = f"The chance of dying of each cause, {people(own['sex'][0])} aged {own['age'][0]}"
        reading = "Each year's rates are taken to hold for life. Right of the dotted line they are projected."
        blocks.append(
            chart(title, reading, lines, x="Year", y="Probability", percent_y=True, dividers=[last])
        )
    shown = expectancies.filter(
        pl.col("year").is_in([last, end]) | ((pl.col("year") % 10 == 0) & (pl.col("year") > last))
    )
    wide = spread(
        shown.with_columns(at=pl.format("At age {}", "age")), "at", ["sex", "year"], "life_expectancy"
    )
    blocks.append(
        ReportTable("Period life expectancy in years", wide, dict.fromkeys(wide.columns[2:], ".2f"))
    )
    return Section("scenarios", "Projection by cause", blocks, attention=attention)


@section("reports.cause_models.effects_section")
def effects_section(effects: CauseEffects | Failure) -> Section:
    title = "Effects of other factors on each cause"
    if isinstance(effects, Failure):
        return Section(
            "scenarios", title, [Verdict(f"They could not be fitted. {effects.failure.json()}", "warn")]
        )
    ratios = effects.ratios.frame()
    verdict = (
        pl.when(pl.col("lower") > 1)
        .then(pl.lit("higher"))
        .when(pl.col("upper") < 1)
        .then(pl.lit("lower"))
        .when(pl.col("odds_ratio").is_null())
        .then(pl.lit("too few deaths"))
        .otherwise(pl.lit("no clear difference"))
    )
    blocks = [
        Text(
            "Odds ratios compare each level with the reference at the same age, year and other factors, "
            "below the open age group."
        ),
        ReportTable(
            "Does the factor matter?",
            with_verdicts(effects.tests.frame(), "it matters", "no clear effect"),
            TEST_FORMATS,
            TEST_LABELS,
        ),
        ReportTable(
            "Odds of dying of each cause, with 95% intervals",
            ratios.with_columns(verdict=verdict),
            dict.fromkeys(["odds_ratio", "lower", "upper"], ".2f"),
        ),
    ]
    return Section("scenarios", title, blocks)
