"""The report's sections on what is read off the finished table: its values and their sensitivities."""

from __future__ import annotations

import polars as pl

from ...config.table import Annuity, Assurance, Values
from ...warehouse.store import Stored
from ..layout.blocks import Block, Details, Headline, Note, ReportTable, Section, Text, Verdict, section
from .finish import headline_age, whole, without_empty

OUTLIVING = 0.01
_LIVED = ("life_expectancy", "curtate_life_expectancy")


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


@section("reports.table_values.values_section")
def values_section(
    values: Stored, settings: Values, of_reference: bool = False, open_years: tuple[int, int] | None = None
) -> Section:
    """A reference table has no data to date it. With `open_years`, nothing in the study chooses among its years."""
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
        table = ReportTable(title, without_empty(whole(wide), "group"), formats, labels)
        blocks.append(table if len(blocks) == 1 else Details(title, [table]))
        if 0 < (groups := wide.drop_nulls("group")).height < wide.height:
            groups = groups.filter(basis=groups["basis"][-1], age=headline_age(groups["age"]))
            caption = "By risk group, at one age. values.csv has every age"
            blocks.append(Details(f"{title}, by risk group", [ReportTable(caption, groups, formats, labels)]))
    main = whole(rows.filter(version="second_order", select=False))
    shown = main.filter(age=headline_age(main["age"]))
    attention: list[str | Note] = []
    if open_years:
        note = (
            f"The table has the years {open_years[0]}-{open_years[1]}, and the study does not say which to value in, "
            f"so the values are for {settings.year}. Choose one with table.values.year."
        )
        blocks.append(Verdict(note, "warn"))
        attention.append(Note(note, stake=0.05))
    if (worst := main.sort("outliving", maintain_order=True).row(-1, named=True))["outliving"] > OUTLIVING:
        note = (
            f"Of the {worst['sex']}s aged {worst['age']}, {worst['outliving']:.0%} outlive the table's last year. "
            "Their cohort values hold that year's rates from then on, and so leave out any later improvement."
        )
        blocks.append(
            Verdict(f"{note} Project the table further, or see the column outliving of values.csv.", "warn")
        )
        attention.append(note)
    when = f" in {settings.year}" if of_reference and "cohort" in rows["basis"] else ""
    headlines = _headlines(shown, settings, when)
    return Section("table", "Life expectancies and values", blocks, headlines, attention)


def _headlines(rows: pl.DataFrame, settings: Values, when: str) -> list[Headline]:
    last = rows["basis"][-1]
    annuity = next(iter(settings.annuities), None)
    lines = []
    for row in rows.iter_rows(named=True) if rows.select("sex", "group").n_unique() <= 4 else ():
        who = [*filter(None, (row["sex"], row["group"]))]
        key = ".".join([*who, str(row["age"])])
        life = f"{', '.join(who)}, at {row['age']}{when}"
        if row["measure"] == "life_expectancy":
            label = f"{row['basis'].capitalize()} life expectancy, {life}"
            lines.append(Headline(f"life_expectancy.{row['basis']}.{key}", label, row["value"], unit="years"))
        elif row["measure"] == annuity and row["basis"] == last:
            lines.append(
                Headline(f"annuity.{key}", f"Annuity {_interest(settings)}, {life}", row["value"], ",.4f")
            )
    return lines


@section("reports.table_values.sensitivity_section")
def sensitivity_section(rows: Stored, settings: Values) -> Section:
    every = rows.frame()
    failed = every.drop_nulls("failure")
    found = every.filter(pl.col("failure").is_null())
    blocks: list[Block] = []
    if found.height:
        main = whole(found.filter(version="second_order", select=False))
        wanted = pl.col("measure").is_in(["life_expectancy", *list(settings.annuities)[:1]])
        main = main.filter(
            wanted, pl.col("basis") == pl.last("basis").over("sensitivity"), age=headline_age(main["age"])
        )
        shown = pl.concat([main, found.filter(measure="best_estimate")])
        shown = shown.sort(
            pl.col("sensitivity").cast(pl.Enum(found["sensitivity"].unique(maintain_order=True))),
            maintain_order=True,
        )
        shown = shown.with_columns(pl.Series("measure", map(_measure, shown["measure"])))
        blocks.append(
            ReportTable(
                f"Each change on its own, at age {main['age'].max()} on the same day. See also sensitivities.csv",
                without_empty(shown.drop("version", "select", "age", "failure"), "group"),
                {"central": ",.3f", "value": ",.3f", "change": "+z,.3f", "relative_change": "+z.2%"},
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
