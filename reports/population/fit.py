"""The report on one population model's fit."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl
from scipy.special import chdtrc

from ...config.population_models import PopulationModel
from ...tasks.population.fit import FittedModel
from ..layout.blocks import Block, Chart, Details, Section, Table, Text, Verdict, section
from ..layout.charts import Band, Line, Mark, Points, chart, heat_map

# In the names that the charts and coefficients.csv give the effects. {} is what the formula gives.
LEE_CARTER, CBD = "{} = alpha(x) + beta(x) kappa(t)", "{} = kappa1(t) + kappa2(t) (x - mean x)"
FORMULAS = {
    "lee_carter": f"Lee-Carter: {LEE_CARTER}",
    "smoothed_lee_carter": f"Lee-Carter with P-splines across ages: {LEE_CARTER}",
    "stratified_lee_carter": f"Stratified Lee-Carter: {LEE_CARTER} + delta(group)",
    "renshaw_haberman": f"Renshaw-Haberman: {LEE_CARTER} + gamma(t - x)",
    "apc": "Age-period-cohort: {} = alpha(x) + kappa(t) + gamma(t - x)",
    "apci": "Age-period-cohort with improvements: {} = alpha(x) + beta(x) (t - mean t) + kappa(t) + gamma(t - x)",
    "cbd": f"Cairns-Blake-Dowd: {CBD}",
    "m6": f"M6: {CBD} + gamma(t - x)",
    "m7": f"M7: {CBD} + kappa3(t) ((x - mean x)² - var x) + gamma(t - x)",
    "logit_glm": "A binomial regression of logit q on the age x and the time t",
    "yearly_law": "A law of mortality fitted to each year",
    "nolfi": "Nolfi: q = q0(x) (A(x) + (1 - A(x)) exp(-L(x) (t - t0)^C(x))) from the first year t0",
}
# The level of mortality by age is left to the chart of fitted rates.
LEVELS = ("alpha", "q0")
# What each effect is, and what it is measured in.
EFFECTS = {
    "beta": ("Response of each age to the trend", "Change in the log rate for a unit of trend"),
    "gamma": ("Cohort effects", "Added to the log rate (or odds)"),
    "cohort_loading": ("Response of each age to its cohort", "Factor on the cohort effect"),
    "kappa": ("Period index", "Level of mortality, as an index"),
    "kappa1": ("Level of mortality", "Log rate (or odds) at the middle age"),
    "kappa2": ("Slope by age", "Rise in the log rate (or odds) a year of age"),
    "kappa3": ("Curvature by age", "Factor on the squared age"),
    "intercept": ("Level of the law", "Logarithm at age 0"),
    "age": ("Slope of the law", "Rise in the logarithm a year of age"),
    "L": ("Rate of improvement", "Fall in log q a year"),
    "A": ("Floor of q", "Share of the first year's q"),
    "C": ("Power of time", "Exponent"),
    "s1": ("Yearly factor on q", "Factor"),
    "s2": ("Yearly factor on the rate of improvement", "Factor"),
}
AXES = {
    "beta": ("Age", "The further from zero, the faster that age changes over the years."),
    "L": ("Age", "The yearly rate at which q falls; at or under zero it never does."),
    "A": ("Age", "The share of the first year's q that never goes."),
    "C": ("Age", "The power of time: above 1 the fall speeds up."),
    "cohort_loading": ("Age", "How strongly each age carries its cohort's effect."),
    "gamma": ("Year of birth", "Above zero, a generation dies faster than its ages and years explain."),
}
BY_YEAR = ("Year", "The estimate for each year.")


@section("reports.population.fit_section")
def fit_section(
    name: str, fits: Mapping[str, FittedModel], settings: PopulationModel, with_indices: bool
) -> Section:
    """Residuals, fitted rates and estimates by sex. Period indices are left to their fans unless `with_indices`."""
    cells = {sex: fit.cells.frame() for sex, fit in fits.items()}
    rows = {sex: fit.models.frame().row(0, named=True) for sex, fit in fits.items()}
    first, model = next(iter(cells.values())), settings.model
    ranges = f"ages {first['age'][0]} to {first['age'][-1]} in {first['year'][0]} to {first['year'][-1]}"
    blocks: list[Block] = [Text(_described(settings, ranges))]
    for sex, row in rows.items():
        blocks.append(_dispersion(sex, row, cells[sex]))
        blocks += [Text(f"{sex.title()}s: {row['note']}")] if row["note"] else []
        blocks.append(_residuals(name, sex, cells[sex]))
    terms = pl.concat([fit.coefficients.frame() for fit in fits.values()])
    # A graduation's rates are drawn with its tests.
    more = [_rates(name, cells)] if model in FORMULAS else []
    if more := [*more, *_estimates(name, terms, with_indices)]:
        blocks.append(Details("Fitted rates and estimates", more))
    # Its only note says that the trend is poorly determined, which matters to all that is built on it.
    noted = rows.items() if model == "renshaw_haberman" else ()
    attention = [f"In {name}, {sex}s, {row['note']}" for sex, row in noted if row["note"]]
    return Section("fit", f"Population model {name}", blocks, attention=attention)


def effect_labels(effect: str, name: str) -> tuple[str, str]:
    """The title of an effect's chart under the model of this name, and the label of its axis."""
    title, unit = EFFECTS.get(effect, ("Parameter", f"{effect} (no unit)"))
    return f"{title} ({effect}) under {name}", unit


def _described(settings: PopulationModel, ranges: str) -> str:
    given = settings.options() | ({"clip_cohorts": settings.clip_cohorts} if settings.clip_cohorts else {})
    link, initial = given.pop("link", "log"), given.pop("exposure", None) == "initial"
    formula = FORMULAS.get(settings.model, f"A graduation by {settings.model}")
    if given.get("cohort_loading") == "free":
        formula = formula.replace("gamma", "cohort_loading(x) gamma")
    if str(given.get("variant")).startswith("adapted"):
        s1, s2 = (
            "" if given["variant"] == without else index
            for without, index in (("adapted_1", "s1(t) "), ("adapted_2", "s2(t) "))
        )
        formula = f"Nolfi, adapted: q = {s1}q0(x) exp(-{s2}L(x) (t - t0)) from the first year t0"
    formula = formula.format("logit q" if link == "logit" else "log q" if initial else "log mu")
    listed = "; ".join(f"{key}: {value}" for key, value in given.items())
    symbols = ", for the age x and the year t" * ("=" in formula)
    return f"{formula}{symbols}. Fitted to {ranges}{f', with {listed}' if listed else ''}."


def _dispersion(sex: str, row: dict, cells: pl.DataFrame) -> Block:
    weights = cells["weight"]
    counts = f"{(weights > 0).sum():,} of {len(weights):,} cells have weight"
    counts += f", {partial:,} of them under 1" if (partial := ((weights > 0) & (weights < 1)).sum()) else ""
    if not row["dispersion"]:
        return Text(f"{sex.title()}s: {counts}. The model leaves no residual freedom to test.")
    chance = chdtrc(row["deviance"] / row["dispersion"], row["deviance"]) >= 0.05
    reading = (
        "which chance explains"
        if chance
        else "more than chance explains: the model misses something, as most do on a large population"
    )
    text = f"{sex.title()}s: the deviance is {row['dispersion']:.2f} times its degrees of freedom, {reading}. {counts}."
    return Verdict(text, "pass" if chance else "warn")


def _residuals(name: str, sex: str, cells: pl.DataFrame) -> Chart:
    ages, years = cells["age"].unique().sort(), cells["year"].unique().sort()
    title = f"Deviance residuals of {name}, {sex}s"
    if min(len(ages), len(years)) == 1:
        axis = "age" if len(years) == 1 else "year"
        reading = (
            "Points above zero had more deaths than fitted. Most should lie within 2, without a pattern."
        )
        points = [Points(None, cells[axis], cells["residual"].to_numpy())]
        return chart(title, reading, points, x=axis.title(), y="Deviance residual", levels=(-2, 0, 2))
    return heat_map(
        title,
        "Red cells had more deaths than fitted, and grey ones have no weight. A good fit looks like noise: "
        "diagonals are missed cohorts, columns missed years.",
        cells["residual"].to_numpy().reshape(len(ages), len(years)),
        columns=years,
        rows=ages,
        x="Year",
        y="Age",
        scale="Deviance residual",
    )


def _rates(name: str, cells: Mapping[str, pl.DataFrame]) -> Chart:

    marks: list[Mark] = []
    axis = "age"
    for colour, (sex, rows) in enumerate(cells.items()):
        label = sex
        if rows["age"].n_unique() == 1:
            axis = "year"
        else:
            year = rows.filter(pl.col("weight") == pl.col("weight").max())["year"].max()
            rows, label = rows.filter(pl.col("year") == year), f"{sex}, {year}"
        seen = rows.filter(pl.col("observed") > 0)
        marks += [
            Points(None, seen[axis], seen["observed"], colour),
            Line(label, rows[axis], rows["fitted"], colour),
        ]
    reading = "Points are observed and lines are fitted. A cell without deaths has no point."
    return chart(f"Rates of {name}", reading, marks, x=axis.title(), y="Hazard a year", log_y=True)


def _estimates(name: str, terms: pl.DataFrame, with_indices: bool) -> list[Block]:
    parts = pl.col("term").str.extract_groups(r"^(?<effect>.+)\[(?<at>-?\d+)\]$")
    terms = terms.with_columns(parts.alias("parts")).unnest("parts").with_columns(pl.col("at").cast(pl.Int64))
    is_series = pl.col("at").is_not_null() & (pl.col("at").n_unique().over("effect") > 1)
    blocks: list[Block] = []
    for (effect,), rows in terms.filter(is_series).group_by("effect", maintain_order=True):
        if effect in LEVELS or not (effect in AXES or with_indices):
            continue
        marks: list[Mark] = []
        for colour, ((sex,), own) in enumerate(rows.group_by("sex", maintain_order=True)):
            estimate, spread = own["estimate"].to_numpy(), 1.96 * own["standard_error"].to_numpy()
            marks += [Band(None, own["at"], estimate - spread, estimate + spread, colour)]
            marks += [Line(str(sex), own["at"], estimate, colour)]
        axis, reading = AXES.get(str(effect), BY_YEAR)
        reading += " Bands are 95% intervals." if rows["standard_error"].count() else ""
        title, unit = effect_labels(str(effect), name)
        blocks.append(chart(title, reading, marks, x=axis, y=unit))
    single = terms.filter(~is_series).select("sex", "term", "estimate", "standard_error")
    return [*blocks, Table(f"Coefficients of {name}", single)] if single.height else blocks
