"""The report's sections on the finished table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..config.table import Annuity, Assurance, FirstOrder, Values
from ..config.table import Table as TableSettings
from ..warehouse.steps import Result
from ..warehouse.store import Stored
from .blocks import Block, Chart, Details, Heading, Headline, Section, Table, Text, Verdict

if TYPE_CHECKING:
    import polars as pl

HEADLINE_AGE = 65
MOST_CURVES = 6
OUTLIVING = 0.01
_LIVED = ("life_expectancy", "curtate_life_expectancy")


def _whole(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows of no risk group where there are some; otherwise all."""
    whole = rows.filter(rows["group"].is_null())
    return whole if whole.height else rows


def _in_year(rows: pl.DataFrame, year: int | None) -> pl.DataFrame:
    return rows.filter(rows["year"].is_null() | (rows["year"] == (year or 0)))


def _curves(rows: pl.DataFrame) -> list[tuple[str, pl.DataFrame]]:
    parts: dict[Any, pl.DataFrame] = rows.partition_by("sex", "group", as_dict=True)
    return [(", ".join(filter(None, key)), part) for key, part in parts.items()][:MOST_CURVES]


def without_empty(rows: pl.DataFrame, *columns: str) -> pl.DataFrame:
    """Drop those of the columns that say nothing."""
    return rows.drop(name for name in columns if rows[name].null_count() == rows.height)


def _recipe(settings: TableSettings, base: str, table: pl.DataFrame) -> str:
    years = (
        f"the years {table['year'].min()}-{table['year'].max()}" if table["year"].count() else "every year"
    )
    words = [
        f"The table rests on {base}, and covers ages {table['age'].min()}-{table['age'].max()} in {years}."
    ]
    if not table["year"].count():
        words.append("It allows for no future improvement.")
    if trend := settings.projection:
        scale = trend.scale if isinstance(trend.scale, str | None) else " and ".join(trend.scale.values())
        how = (
            f"in proportion to the hazards of the population model {trend.model}"
            if trend.model
            else f"by the scale {scale}"
            if scale
            else f"by {trend.rate:.2%} a year"
        )
        since = trend.base_year or "the portfolio's own years"
        words.append(f"From {since} it improves {how}.")
        words += ["Ages that the projection lacks follow its nearest age."] * (trend.rate is None)
    if factor := settings.multiplier:
        each = factor.items() if isinstance(factor, dict) else [("", factor)]
        words.append(f"Its hazards are multiplied by {' and '.join(f'{v:g} {k}'.strip() for k, v in each)}.")
    return " ".join([*words, "Its second-order rates, the best estimate, are in table.csv."])


def table_section(
    table: Stored,
    select: Stored,
    closed: Result,
    ratings: Stored | None,
    settings: TableSettings,
    base: str,
    year: int | None,
    notes: Sequence[str],
) -> Section:
    rows, attention = table.frame(), list(notes)
    blocks: list[Block] = [Text(_recipe(settings, base, rows)), *(Verdict(note, "warn") for note in notes)]
    blocks += _closure(closed, year)
    if settings.closure is None and (extended := closed.frame("joins").drop_nulls("closure")).height:
        attention.append(
            f"The study names no closure, so the rates above age {extended['join_age'].min()} follow "
            f"{extended['closure'][0]}. Choose one under table.closure."
        )
    if rows["year"].n_unique() > 1:
        blocks.append(_improvements(rows, year))
    if ratings:
        rated = ratings.frame()
        formats = dict.fromkeys(["deaths", "actual", "expected", "deaths_outside"], ",.0f")
        formats |= dict.fromkeys(["ratio", "credibility", "factor"], ".1%")
        labels = {"ratio": "A/E", "factor": "Factor on the hazard", "weight": "By"}
        blocks += [
            Heading("The portfolio's experience"),
            Table("Against the closed table", rated, formats, labels),
        ]
        attention += [
            f"{row['deaths_outside']:,.0f} {row['sex']} deaths of the portfolio lie outside the table's ages or years, "
            "and take no part in its A/E."
            for row in rated.iter_rows(named=True)
            if row["deaths_outside"] > 0.05 * row["deaths"]
        ]
    if (chosen := select.frame()).height:
        blocks += [Heading("Selection"), _selection(rows, chosen, year)]
    return Section("table", "The finished table", blocks, attention=attention)


def _closure(closed: Result, year: int | None) -> list[Block]:
    import polars as pl

    from ..actuarial.finishing.measures import cell_measures
    from .charts import Line, Points, chart

    rows, joins, key = closed.frame("table"), closed.frame("joins"), ["sex", "group"]
    cells = rows.join(joins, on=key, nulls_equal=True).with_columns(
        version=pl.lit(""), duration=pl.lit(None, pl.Int64)
    )
    step = pl.col("join_step").drop_nulls()
    steps = cell_measures(cells, None).group_by("sex").agg(step=step.sort_by(step.abs()).last().exp() - 1)
    grouped, joins = joins["group"].count() > 0, _whole(joins)
    listing = joins.join(steps, on="sex", how="left", maintain_order="left")
    listing = listing.with_columns(pl.col("closure").fill_null("none needed"), pl.col("step").round(4) + 0.0)
    before, marks = dict(_curves(_whole(_in_year(closed.frame("unclosed"), year)))), []
    for place, (label, part) in enumerate(_curves(_whole(_in_year(rows, year)))):
        marks.append(Line(label, part["age"], part["mu"], place))
        replaced = before.get(label, part.clear()).filter(pl.col("age") > joins["join_age"][place])
        marks.append(Points(None, replaced["age"], replaced["mu"], place))
    reading = (
        "The closure starts at the dotted line; points are the rates that it replaced."
        if joins["closure"].count()
        else "The base's own rates run to the final age."
    )
    some = " These are the whole portfolio's rates; each risk group is closed in the same way." * grouped
    return [
        chart(
            f"The closed hazard{f' in {year}' if rows['year'].count() else ''}, before any adjustment",
            reading + some,
            marks,
            x="Age",
            y="Hazard a year (log scale)",
            log_y=True,
            dividers=joins.drop_nulls("closure")["join_age"].unique().sort().to_list(),
        ),
        Table(
            "The closure. Its step is the jump in the hazard at the join, beyond the rise with age, at its worst",
            without_empty(listing, "group", "fitted_from", "fitted_to", "step"),
            {"step": "+.2%"},
        ),
    ]


def _improvements(rows: pl.DataFrame, year: int | None) -> Chart:
    import polars as pl

    from .charts import Line, chart

    rows = _whole(rows).filter(pl.col("q") < 1)
    ages = [age for age in (HEADLINE_AGE, 80, 95) if age in rows["age"]] or [rows["age"].min()]
    marks = [
        Line(f"{label}, {age}", part.filter(age=age)["year"], part.filter(age=age)["q"], place)
        for place, (label, part) in enumerate(_curves(rows)[:2])
        for age in ages
    ]
    return chart(
        "Death probabilities through the table's years",
        "A straight line is a constant rate of improvement. The dotted line marks the year of the values.",
        marks,
        x="Year",
        y="q (log scale)",
        log_y=True,
        dividers=[year] if year else [],
    )


def _selection(ultimate: pl.DataFrame, select: pl.DataFrame, year: int | None) -> Table:
    import polars as pl

    select = _whole(_in_year(select, year))
    age = _nearest(select["age"])
    rows = select.filter(age=age).join(
        ultimate.select("sex", "group", "age", "year", ultimate="q"),
        on=["sex", "group", "age", "year"],
        nulls_equal=True,
        maintain_order="left",
    )
    shown = rows.select("sex", "group", "duration", "q", "ultimate", factor=pl.col("q") / pl.col("ultimate"))
    return Table(
        f"Select rates at attained age {age}, by completed years since entry. All are in table_select.csv",
        without_empty(shown, "group"),
        {"q": ".6f", "ultimate": ".6f", "factor": ".2%"},
        {"q": "Select q", "ultimate": "Ultimate q"},
    )


def _nearest(ages: pl.Series) -> int:
    return min(sorted(set(ages.drop_nulls())), key=lambda age: abs(age - HEADLINE_AGE))


def _interest(settings: Values) -> str:
    return (
        "on the yield curve"
        if isinstance(settings.interest, dict)
        else f"at {(settings.interest or 0) * 100:g}%"
    )


def _terms(benefit: Annuity | Assurance) -> str:
    span = f"for {benefit.term} years" if benefit.term else "for life"
    if isinstance(benefit, Assurance):
        when = "on death" if benefit.immediate else "at the end of the year of death"
        return f"1 {when}, with cover {span}{', or on survival' if benefit.endowment else ''}"
    often = "yearly" if benefit.frequency == 1 else f"{benefit.frequency} times a year"
    words = [
        "1 a year",
        "continuously" if benefit.timing == "continuous" else f"{often} in {benefit.timing}",
        span,
    ]
    words += [f"deferred {benefit.deferred} years"] * bool(benefit.deferred)
    words += [f"rising {benefit.escalation * 100:g}% a year"] * bool(benefit.escalation)
    return ", ".join(words)


def _measure(name: str) -> str:
    return name.replace("_", " ").capitalize() if name in (*_LIVED, "best_estimate") else name


def values_section(values: Stored, settings: Values) -> Section:
    rows = values.frame()
    day = f"1 January {settings.year}" if "cohort" in rows["basis"] else "any day"
    benefits = {**settings.annuities, **settings.assurances}
    blocks: list[Block] = [
        Text(
            f"Values at exact ages on {day}, {_interest(settings)}. Period values keep one year's rates for ever; "
            "cohort values follow a life through the table's years. "
            + " ".join(f"The column {name} values {_terms(benefit)}." for name, benefit in benefits.items())
        )
    ]
    measures = {
        name: f"measure {place}" for place, name in enumerate(rows["measure"].unique(maintain_order=True))
    }
    labels = {column: _measure(name) for name, column in measures.items()}
    formats = {column: ".2f" if name in _LIVED else ".4f" for name, column in measures.items()}
    for (version, select), part in rows.partition_by("version", "select", as_dict=True).items():
        wide = part.with_columns(part["measure"].replace_strict(measures)).pivot(
            "measure", index=["sex", "group", "basis", "age"], values="value"
        )
        title = f"{str(version).replace('_', '-').capitalize()} rates, {'just selected' if select else 'ultimate'}"
        table = Table(title, without_empty(_whole(wide), "group"), formats, labels)
        blocks.append(table if len(blocks) == 1 else Details(title, [table]))
        if 0 < (groups := wide.drop_nulls("group")).height < wide.height:
            groups = groups.filter(basis=groups["basis"][-1], age=_nearest(groups["age"]))
            caption = "By risk group, at one age. values.csv has every age"
            blocks.append(Details(f"{title}, by risk group", [Table(caption, groups, formats, labels)]))
    main = _whole(rows.filter(version="second_order", select=False))
    shown = main.filter(age=_nearest(main["age"]))
    attention = []
    if (worst := main.sort("outliving", maintain_order=True).row(-1, named=True))["outliving"] > OUTLIVING:
        note = (
            f"Of the {worst['sex']}s aged {worst['age']}, {worst['outliving']:.0%} outlive the table's last year. "
            "Their cohort values hold that year's rates from then on, and so leave out any later improvement."
        )
        blocks.append(
            Verdict(f"{note} Raise table.last_year, or see the column outliving of values.csv.", "warn")
        )
        attention = [note]
    return Section("table", "Life expectancies and values", blocks, _headlines(shown, settings), attention)


def _headlines(rows: pl.DataFrame, settings: Values) -> list[Headline]:
    last, annuity = rows["basis"][-1], next(iter(settings.annuities), None)
    lines = []
    for row in rows.iter_rows(named=True) if rows.select("sex", "group").n_unique() <= 4 else ():
        who = [*filter(None, (row["sex"], row["group"]))]
        key, life = ".".join([*who, str(row["age"])]), f"{', '.join(who)}, at {row['age']}"
        if row["measure"] == "life_expectancy":
            label = f"{row['basis'].capitalize()} life expectancy, {life}"
            lines.append(Headline(f"life_expectancy.{row['basis']}.{key}", label, row["value"], unit="years"))
        elif row["measure"] == annuity and row["basis"] == last:
            lines.append(
                Headline(f"annuity.{key}", f"Annuity {_interest(settings)}, {life}", row["value"], ",.4f")
            )
    return lines


def first_order_section(
    versions: Mapping[str, Stored], settings: FirstOrder, year: int | None, errors: Sequence[Stored]
) -> Section:
    import polars as pl

    from .charts import Line, chart

    rows = versions["second_order"].frame()
    rows = rows.with_columns(loading=versions["first_order"].frame()["q"] / pl.col("q") - 1).filter(
        pl.col("q") < 1
    )
    lives = "the stated lives" if settings.lives else "the last whole year's initial exposure"
    ages = f" at ages {settings.ages[0]}-{settings.ages[1]}" if settings.ages else ""
    way = (
        "lowered, so that deaths stay above"
        if settings.cover == "annuity"
        else "raised, so that deaths stay below"
    )
    blocks: list[Block] = [
        Text(
            f"The first-order rates in table_first_order.csv are {way} those that they expect with a probability of "
            f"{settings.level * 100:g}% in any one year, among {lives}{ages}. The loading covers random fluctuation "
            "only, not the error of the level or of the trend."
        ),
        chart(
            f"The loading{f' in {year}' if rows['year'].count() else ''}",
            "It is largest where the fewest deaths are expected. Ages without lives keep the nearest loading.",
            [
                Line(label, part["age"], part["loading"])
                for label, part in _curves(_whole(_in_year(rows, year)))
            ],
            x="Age",
            y="Change in q",
            percent_y=True,
            levels=[0],
        ),
    ]
    if errors:
        table = pl.concat(error.frame() for error in errors)
        blocks += [
            Table(
                "The one-year prediction error of the model's sum of q over ages, as standard deviations",
                table,
                dict.fromkeys(["sum_of_q", "residual", "parameter", "total"], ".5f"),
            ),
            Text(
                "The residual part is chance among these lives, and shrinks as they grow in number. The parameter "
                "part is the spread of next year's rates themselves, and does not."
            ),
        ]
    return Section("table", "First-order rates", blocks)


def sensitivity_section(rows: Stored, settings: Values) -> Section:
    import polars as pl

    every = rows.frame()
    failed, found = every.drop_nulls("failure"), every.filter(pl.col("failure").is_null())
    blocks: list[Block] = []
    if found.height:
        main = _whole(found.filter(version="second_order", select=False))
        wanted = pl.col("measure").is_in(["life_expectancy", *list(settings.annuities)[:1]])
        main = main.filter(
            wanted, pl.col("basis") == pl.last("basis").over("sensitivity"), age=_nearest(main["age"])
        )
        shown = pl.concat([main, found.filter(measure="best_estimate")])
        shown = shown.sort(
            pl.col("sensitivity").cast(pl.Enum(found["sensitivity"].unique(maintain_order=True))),
            maintain_order=True,
        )
        shown = shown.with_columns(pl.Series("measure", map(_measure, shown["measure"])))
        blocks.append(
            Table(
                f"Each change on its own, at age {main['age'].max()} on the same day. See also sensitivities.csv",
                without_empty(shown.drop("version", "select", "age", "failure"), "group"),
                {"central": ",.3f", "value": ",.3f", "change": "+,.3f", "relative_change": "+.2%"},
                {"relative_change": "In %"},
            )
        )
    moved = found.group_by("sensitivity", maintain_order=True).agg(pl.col("change").abs().max())
    blocks += [
        Verdict(f"{label} changes none of the values. Check that the table uses this key.", "warn")
        for label in moved.filter(change=0)["sensitivity"]
    ]
    notes = [
        f"The sensitivity {label} failed. {why}"
        for label, why in failed.select("sensitivity", "failure").rows()
    ]
    return Section(
        "table", "Sensitivities", [*blocks, *(Verdict(note, "fail") for note in notes)], attention=notes
    )
