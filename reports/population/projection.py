"""The report on one population model's projection: its assumptions and its fan charts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from ...tasks.population.comparison import BesideReference, CatchingUp
from ...tasks.population.projection import Forecast, ForecastSummary
from ...tasks.step import Failure, Result, among
from ..layout.blocks import Block, Chart, Details, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Band, Line, Mark, Points, chart
from ..layout.words import people
from .fit import effect_labels
from .improvements import convergence_words, improvement_map

BANDS = (("p025", "p975"), ("p100", "p900"), ("p250", "p750"))
FAN = "From dark to light, the bands hold 50%, 80% and 95% of the paths."
ERRORS = {"both": "process and parameter error", "process": "process error", "parameter": "parameter error"}
# Half a point a year moves a cohort's life expectancy at 65 by most of a year.
PACE_MARGIN = 0.005
SERIES_FORMATS: dict[str, str] = dict.fromkeys(("drift", "drift_error", "volatility"), ".4g")
SERIES_LABELS = {
    "drift": "Drift a year",
    "drift_error": "Its standard error",
    "ar": "AR terms",
    "ma": "MA terms",
}


@section("reports.projection.projection_section")
def projection_section(name: str, forecasts: Mapping[str, Forecast | Failure]) -> Section:
    """What was assumed, what went wrong, and fans of q, of the years lived and of the indices."""
    failures = _failures(f"The projection of {name}", forecasts)
    good = among(forecasts, Forecast)
    blocks: list[Block] = [Verdict(text, "fail") for text in failures]
    if not good:
        return Section("projection", f"Projection of {name}", blocks, attention=failures)
    summaries = {sex: result.summary.json() for sex, result in good.items()}
    lived = {sex: result.years_lived.frame() for sex, result in good.items()}
    blocks += _once_if_alike({sex: _assumptions(summary) for sex, summary in summaries.items()})
    doubts = [text for sex in good for text in _doubts(f"{name}, {people(sex)}", summaries[sex], lived[sex])]
    blocks += [Verdict(text, "warn") for text in doubts]
    for pace in (_pace(f"{name}, {people(sex)}", told) for sex, told in summaries.items() if told["paces"]):
        blocks.append(pace)
        doubts += [pace.text] if pace.status == "warn" else []
    blocks += [_crossing(sex, summary) for sex, summary in summaries.items()]
    series = pl.concat([result.time_series.frame() for result in good.values()])
    if series.height:
        blocks.append(_series_table(f"Time series of {name}", series.drop("source", "name")))
    summary = next(iter(summaries.values()))
    low, high = summary["lived_ages"]
    marks = [mark for colour, (sex, rows) in enumerate(lived.items()) for mark in _fan(sex, rows, colour)]
    blocks.append(
        _chart(
            f"Years lived from {low} to {high} under {name}",
            "Each year's period life expectancy, cut off where the fitted ages end. Points are observed.",
            marks,
            summary,
            y="Years",
        )
    )
    blocks.append(_more_charts(name, good, summary))
    return Section("projection", f"Projection of {name}", blocks, attention=[*failures, *doubts])


def _once_if_alike(texts: Mapping[str, str]) -> list[Text]:
    if len(set(texts.values())) == 1:
        return [Text(next(iter(texts.values())))]
    return [Text(f"{people(sex).capitalize()}: {text}") for sex, text in texts.items()]


def _more_charts(name: str, forecasts: Mapping[str, Forecast], summary: ForecastSummary) -> Details:
    charts = []
    for sex, result in forecasts.items():
        charts.append(_rates(name, sex, result.q.frame(), result.summary.json()))
        charts += improvement_map(f"Improvements under {name}, {people(sex)}", result.projection.frame())
    charts += _indices(name, {sex: result.indices.frame() for sex, result in forecasts.items()}, summary)
    return Details("Death probabilities, improvements and indices", charts)


@section("reports.projection.reference_section")
def reference_section(name: str, results: Mapping[str, BesideReference | Failure]) -> Section:
    """A damped trend beside that of the population that it trails."""
    failures = _failures(f"The comparison of {name} with its reference population", results)
    blocks: list[Block] = [Verdict(text, "fail") for text in failures]
    good = among(results, BesideReference)
    marks, series = [], []
    for colour, (sex, result) in enumerate(good.items()):
        told = result.summary.json()
        at_ages = result.catching_up.frame().filter(pl.col("age").is_in(told["ages"]))
        sentences = [
            _catching_up(told, *row)
            for row in at_ages.select("age", "reference_expectancy", "reached_in").rows()
        ]
        lag = f"Its damping lags by {told['lag']} years. Every age is in catching_up.csv."
        blocks.append(Text(" ".join([f"{people(sex).capitalize()}:", *sentences, lag])))
        for (population,), rows in result.trends.frame().group_by("population", maintain_order=True):
            marks.append(Line(f"{population}, {sex}", rows["year"], rows["life_expectancy"], colour))
        series.append(result.time_series.frame().insert_column(1, pl.lit(sex).alias("sex")))
    if good:
        told = next(reversed(good.values())).summary.json()
        reading = "The same model in both populations. The horizontal distance between two lines is the lag."
        title = f"Period life expectancy at {told['age']}"
        blocks.append(chart(title, reading, marks, x="Year", y="Years", dividers=[told["base_year"]]))
        blocks += [_series_table("Both populations' trends", pl.concat(series))] if series[0].height else []
    return Section("projection", f"{name} and its reference population", blocks, attention=failures)


def _catching_up(told: CatchingUp, age: int, expectancy: float, reached: int | None) -> str:
    own, other = told["populations"]
    year = told["base_year"]
    if reached is None:
        outcome = f"does not reach it by {told['last_year']}"
    elif reached <= year:
        outcome = "has reached it already"
    else:
        outcome = f"reaches it in {reached}, {reached - year} years later"
    present = f"the period life expectancy of {other} at {age or 'birth'} is {expectancy:.2f} years"
    return f"In {year} {present}; {own} {outcome}."


def _failures(what: str, results: Mapping[str, Result]) -> list[str]:
    return [
        f"{what}, {people(sex)}, failed. {each.failure.json()}"
        for sex, each in among(results, Failure).items()
    ]


def _assumptions(told: ForecastSummary) -> str:
    parts = [f"Projected by {told['title']}, from the {told['jump_off']} rates of {told['base_year']}."]
    if told["kept_fitted"]:
        parts.append(
            f"At {told['kept_fitted']} ages without deaths or weight in that year, the fitted rate is kept."
        )
    for what, window in (("drift", told["drift_years"]), ("volatility", told["volatility_years"])):
        if window:
            parts.append(f"The {what} is that of {window[0]} to {window[1]}.")
    if down := told["down_weighted"]:
        listed = ", ".join(f"{year} ({weight:g})" for year, weight in down[:12]) + ", ..." * (len(down) > 12)
        parts.append(f"These years have less weight in the trend: {listed}.")
    if told["damping"]:
        parts.append("From {} the trend is damped, to half in {:g} years.".format(*told["damping"]))
    if told["straightening"]:
        parts.append(
            "At ages {} to {}, beta becomes a straight line over {} years.".format(*told["straightening"])
        )
    if told["converge"]:
        parts.append(convergence_words(told["converge"]))
    if told["rates"] == "mean":
        parts.append("The central rates are means under process error.")
    return " ".join([*parts, _fan_words(told)])


def _fan_words(told: ForecastSummary) -> str:
    if not told["simulations"]:
        return "The method has no measure of its error, so there is no fan."
    errors = ERRORS[told["errors"] if told["indexed"] else "parameter"]
    refits = f", over {told['bootstrap']:,} bootstrap refits" if told["bootstrap"] else ""
    fans = f"The fans show {errors} in {told['simulations']:,} paths{refits}."
    if told["errors_from"]:
        return f"{fans} They and any trend capital are those of {told['errors_from']} by a random walk, in proportion."
    if told["converge"]:
        return f"{fans} They and any trend capital are the model's own, in proportion, whatever the long-term rate."
    return fans


def _doubts(who: str, told: ForecastSummary, lived: pl.DataFrame) -> list[str]:
    doubts = []
    if told["strays"]:
        doubts.append(f"Under {who}, q leaves (0, 1) on {told['strays']:,} of {told['simulations']:,} paths.")
    if told["unit_root"]:
        doubts.append(
            f"Under {who}, the ARIMA fit has a root near the unit circle, so its fan and capital may be much too "
            "narrow. Choose a lower order, or leave it out."
        )
    if told["accelerates"]:
        doubts.append(
            f"Under {who}, the ARIMA model has two differences and a constant, so the yearly improvement changes by "
            "the same amount every year, without end. Check the later years, or remove `constant`."
        )
    if told["failed_refits"]:
        doubts.append(
            f"Under {who}, {told['failed_refits']:,} of {told['bootstrap']:,} bootstrap refits failed."
        )
    if (ratio := told["misfit"]) is not None:
        doubts.append(
            f"Under {who}, the projection starts from rates that miss the data: from age {told['lived_ages'][0]}, the "
            f"deaths of the last three years were {ratio:.0%} of those fitted. Fit recent "
            "years only, or set jump_off: observed."
        )
    start = lived["central"][told["base_year"] - lived["year"][0]]
    end = lived["central"][-1]
    if end < start - 0.01:
        doubts.append(
            f"Under {who}, mortality rises: the years lived from {told['lived_ages'][0]} fall from {start:.1f} in "
            f"{told['base_year']} to {end:.1f} in {lived['year'][-1]}."
        )
    return doubts


def _pace(who: str, told: ForecastSummary) -> Verdict:
    """Cohort effects and penalties can project a pace that no fitted stretch has shown."""
    assert told["paces"]
    past, ahead, years = told["paces"]
    text = (
        f"Under {who}, mortality from age {told['lived_ages'][0]} improves by {ahead:.1%} a year over the next "
        f"{years} years. Over all the fitted years, their last 20 and their last 10, the observed paces range from "
        f"{min(past):.1%} to {max(past):.1%}."
    )
    if min(past) - PACE_MARGIN <= ahead <= max(past) + PACE_MARGIN:
        return Verdict(f"{text} Its pace is within half a point of that range.", "pass")
    side = "faster" if ahead > max(past) else "slower"
    cause = ", perhaps by straightening" if told["straightening"] else ""
    return Verdict(
        f"{text} The projection is {side} than any of them{cause}: do not reserve on it unexamined.", "warn"
    )


def _crossing(sex: str, told: ForecastSummary) -> Verdict:
    if told["crossing"] is None:
        return Verdict(
            f"{people(sex).capitalize()}: no adult age overtakes the next in the projection.", "pass"
        )
    year, age = told["crossing"]
    return Verdict(
        f"{people(sex).capitalize()}: ages cross, first in {year}, when q at {age} falls below q at {age - 1}.",
        "warn",
    )


def _series_table(caption: str, rows: pl.DataFrame) -> ReportTable:

    def short(terms: str) -> str:
        return ", ".join(f"{float(term):.3f}" for term in terms.split())

    walk = (pl.col("p") + pl.col("q") == 0) & (pl.col("d") == 1)
    model = pl.when(walk).then(pl.lit("random walk")).otherwise(pl.format("ARIMA({},{},{})", "p", "d", "q"))
    # Without differences the constant is a level, and with two there is none.
    drifts = pl.when(pl.col("d") == 1).then(pl.col("drift", "drift_error"))
    rows = rows.with_columns(pl.col("ar", "ma").map_elements(short, pl.String), drifts, p=model)
    unused = [name for name in ("ar", "ma") if not rows[name].count()]
    return ReportTable(
        caption, rows.drop("d", "q", *unused).rename({"p": "model"}), SERIES_FORMATS, SERIES_LABELS
    )


def _fan(label: str, rows: pl.DataFrame, colour: int) -> list[Mark]:
    spread = rows.drop_nulls("p025")
    seen = rows.filter(pl.col("observed") > 0)
    marks: list[Mark] = [Band(None, spread["year"], spread[low], spread[high], colour) for low, high in BANDS]
    return [
        *marks,
        Points(None, seen["year"], seen["observed"], colour),
        Line(label, rows["year"], rows["central"], colour),
    ]


def _chart(title: str, reading: str, marks: list[Mark], told: ForecastSummary, **axes: Any) -> Chart:
    reading = f"{reading} {FAN}" if told["simulations"] else reading
    return chart(title, reading, marks, x="Year", dividers=[told["last_fitted"]], **axes)


def _rates(name: str, sex: str, q: pl.DataFrame, told: ForecastSummary) -> Chart:
    low, high = q["age"][0], q["age"][-1]
    ages = [age for age in (25, 45, 65, 85) if low <= age <= high]
    ages = ages if len(ages) > 1 else sorted({low, high})
    marks = [
        mark for n, age in enumerate(ages) for mark in _fan(f"age {age}", q.filter(pl.col("age") == age), n)
    ]
    noise = ", and so also carry the chance in a year's deaths, which the bands leave out"
    reading = f"Points are observed{noise if told['simulations'] else ''}."
    return _chart(
        f"q under {name}, {people(sex)}",
        reading,
        marks,
        told,
        y="Probability of dying in the year",
        log_y=True,
    )


def _indices(name: str, fans: Mapping[str, pl.DataFrame], told: ForecastSummary) -> list[Chart]:
    charts = []
    for index in next(iter(fans.values()))["index"].unique(maintain_order=True):
        own = {sex: rows.filter(pl.col("index") == index) for sex, rows in fans.items()}
        marks = [mark for colour, (sex, rows) in enumerate(own.items()) for mark in _fan(sex, rows, colour)]
        reading = "The fitted index, and after the dotted line its forecast."
        title, unit = effect_labels(index, name)
        charts.append(_chart(title, reading, marks, told, y=unit))
    return charts
