"""The report on age groups that were split into single ages."""

from __future__ import annotations

import polars as pl

from ...warehouse.store import Stored
from ..layout.blocks import Block, Section, Text, section
from ..layout.charts import Line, Mark, Points, chart
from ..layout.words import people


@section("reports.population.ungrouping_section")
def ungrouping_section(source: str, grouped: Stored, single: Stored, last_age: int) -> Section:
    groups, ages = grouped.frame(), single.frame()
    how = (
        "In each year the exposure, and then the deaths, of each age group were shared among its ages along a smooth "
        "curve, by the penalised composite link model. Every group keeps its totals, and age 0 stays apart. The "
        "result is in ungrouped.csv."
    )
    blocks: list[Block] = [Text(how)]
    attention = []
    open_age = groups.filter(pl.col("width").is_null())["age"].min()
    if isinstance(open_age, int) and ages["age"][-1] >= open_age:
        attention.append(
            f"The rates of {source} from age {open_age} on come from one open group, taken to end at {last_age}. "
            "Their rise with age is extrapolated from younger ages, and is not observed."
        )
    latest = pl.col("year") == groups["year"].max()
    rate = (pl.col("deaths") / pl.col("exposure")).alias("rate")
    marks: list[Mark] = []
    for colour, ((sex,), own) in enumerate(ages.filter(latest).group_by("sex", maintain_order=True)):
        line = own.filter(pl.col("deaths") > 0).select("age", rate)
        points = groups.filter(latest, pl.col("deaths") > 0, sex=sex).drop_nulls("width")
        points = points.select(pl.col("age") + (pl.col("width") - 1) / 2, rate)
        marks.append(Line(people(sex), line["age"], line["rate"], colour))
        marks.append(Points(None, points["age"], points["rate"], colour))
    reading = (
        "Points are the rates of the closed groups, at their middle ages. Lines are those of the single ages."
    )
    title = f"Death rates of {source} in {groups['year'].max()}"
    blocks.append(chart(title, reading, marks, x="Age", y="Deaths a year of exposure", log_y=True))
    return Section("data", f"Single ages of {source}", blocks, attention=attention)
