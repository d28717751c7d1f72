"""The report on one population model's fit."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl
from scipy.special import chdtrc

from ...actuarial.population.graduated import GRADUATIONS
from ...actuarial.population.models import MODELS
from ...config.population_models import PopulationModel
from ...tasks.population.fit import UNGROUPED, FittedModel
from ..layout.blocks import Block, Chart, Details, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Band, Line, Mark, Points, chart, heat_map
from ..layout.words import people

GROUPS = (
    "In the charts and in coefficients.csv a group stands at its first age. The projection and the table have single "
    "ages, on straight lines in log mu between the groups' middles; an open group is left to the closure."
)
# The level of mortality by age is left to the chart of fitted rates.
LEVELS = ("alpha", "group_alpha", "q0")
# What each effect is, and what it is measured in.
EFFECTS = {
    "beta": ("Response of each age to the trend", "Change in the log rate for a unit of trend"),
    "group_beta": ("Response of each age to the group's trend", "Change in the log rate for a unit of trend"),
    "group_kappa": ("The group's period index", "Level of mortality, as an index"),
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
    "group_beta": ("Age", "The further from zero, the faster that age changes in the group."),
    "L": ("Age", "The yearly rate at which q falls; at or under zero it never does."),
    "A": ("Age", "The share of the first year's q that never goes."),
    "C": ("Age", "The power of time: above 1 the fall speeds up."),
    "cohort_loading": ("Age", "How strongly each age carries its cohort's effect."),
    "gamma": ("Year of birth", "Above zero, a generation dies faster than its ages and years explain."),
}
BY_AGE = ("Age", "The estimate for each age.")
BY_YEAR = ("Year", "The estimate for each year.")
# The labels of an effect are ages if they lie below this, and otherwise years.
FIRST_YEAR = 1000


@section("reports.population.fit_section")
def fit_section(
    name: str, fits: Mapping[str, FittedModel], settings: PopulationModel, with_indices: bool
) -> Section:
    """Residuals, fitted rates and estimates by sex. Period indices are left to their fans unless `with_indices`."""
    cells = {sex: fit.cells.frame() for sex, fit in fits.items()}
    rows = {sex: fit.models.frame().row(0, named=True) for sex, fit in fits.items()}
    first = next(iter(cells.values()))
    fitted = next(iter(fits.values())).ages.json()
    ages = f"ages {fitted['ages'].replace('-', ' to ')}"
    ages = f"{fitted['groups']} age groups over the {ages}" if fitted["groups"] else ages
    ranges = f"{ages} in {first['year'][0]} to {first['year'][-1]}"
    blocks: list[Block] = [Text(_described(settings, ranges))]
    if fitted["groups"]:
        blocks.append(Text(GROUPS))
    for sex, row in rows.items():
        if not fitted["ungrouped"]:
            blocks.append(_dispersion(sex, row, cells[sex]))
        blocks += [Text(f"{people(sex).capitalize()}: {row['note']}")] if row["note"] else []
        blocks.append(_residuals(name, sex, cells[sex]))
    terms = pl.concat([fit.coefficients.frame() for fit in fits.values()])
    # A graduation's rates are drawn with its tests.
    more = [] if settings.model in GRADUATIONS else [_rates(name, cells)]
    if more := [*more, *_estimates(name, terms, with_indices)]:
        blocks.append(Details("Fitted rates and estimates", more))
    noted = rows.items() if MODELS[settings.model].notes_are_warnings else ()
    warnings = {sex: (row["note"] or "").removesuffix(UNGROUPED).strip() for sex, row in noted}
    attention = [f"In {name}, {people(sex)}, {warning}" for sex, warning in warnings.items() if warning]
    return Section("fit", f"Population model {name}", blocks, attention=attention)


def effect_labels(effect: str, name: str) -> tuple[str, str]:
    """The title of an effect's chart under the model of this name, and the label of its axis."""
    title, unit = EFFECTS.get(effect, ("Parameter", f"{effect} (no unit)"))
    return f"{title} ({effect}) under {name}", unit


def _described(settings: PopulationModel, ranges: str) -> str:
    options = settings.options() | settings.model_dump(include={"group", "strata"})
    formula = MODELS[settings.model].in_words(options)
    # The formula itself shows the scale.
    shown = ("link", "exposure") if "{}" in MODELS[settings.model].formula_with(options) else ()
    given = {key: value for key, value in options.items() if key not in shown}
    given |= {"clip_cohorts": settings.clip_cohorts} if settings.clip_cohorts else {}
    listed = "; ".join(f"{key}: {value}" for key, value in given.items())
    symbols = ", for the age x and the year t" * ("=" in formula)
    return f"{formula}{symbols}. Fitted to {ranges}{f', with {listed}' if listed else ''}."


def _dispersion(sex: str, row: dict, cells: pl.DataFrame) -> Block:
    weights = cells["weight"]
    counts = f"{(weights > 0).sum():,} of {len(weights):,} cells have weight"
    counts += f", {partial:,} of them under 1" if (partial := ((weights > 0) & (weights < 1)).sum()) else ""
    if not row["dispersion"]:
        return Text(f"{people(sex).capitalize()}: {counts}. The model leaves no residual freedom to test.")
    chance = chdtrc(row["deviance"] / row["dispersion"], row["deviance"]) >= 0.05
    reading = (
        "which chance explains"
        if chance
        else "more than chance explains: the model misses something, as most do on a large population"
    )
    finding = f"the deviance is {row['dispersion']:.2f} times its degrees of freedom, {reading}"
    text = f"{people(sex).capitalize()}: {finding}. {counts}."
    return Verdict(text, "pass" if chance else "warn")


def _residuals(name: str, sex: str, cells: pl.DataFrame) -> Chart:
    ages, years = cells["age"].unique().sort(), cells["year"].unique().sort()
    title = f"Deviance residuals of {name}, {people(sex)}"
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
            rows = rows.filter(pl.col("year") == year)
            label = f"{sex}, {year}"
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
        by_age = rows["at"][0] < FIRST_YEAR
        if effect in LEVELS or not (by_age or effect in AXES or with_indices):
            continue
        marks: list[Mark] = []
        for colour, ((sex,), own) in enumerate(rows.group_by("sex", maintain_order=True)):
            estimate = own["estimate"].to_numpy()
            spread = 1.96 * own["standard_error"].to_numpy()
            marks += [Band(None, own["at"], estimate - spread, estimate + spread, colour)]
            marks += [Line(str(sex), own["at"], estimate, colour)]
        axis, reading = AXES.get(str(effect), BY_AGE if by_age else BY_YEAR)
        reading += " Bands are 95% intervals." if rows["standard_error"].count() else ""
        title, unit = effect_labels(str(effect), name)
        blocks.append(chart(title, reading, marks, x=axis, y=unit))
    single = terms.filter(~is_series).select("sex", "term", "estimate", "standard_error")
    return [*blocks, ReportTable(f"Coefficients of {name}", single)] if single.height else blocks
