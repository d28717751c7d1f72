"""The report's section on a population's graduation."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from ...tasks.population.fit import UNGROUPED
from ...tasks.population.graduation import JudgedGraduation
from ..layout.blocks import Block, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Band, Line, Mark, Points, chart
from ..layout.words import people
from ..portfolio.fit import verdict_of


@section("reports.graduation.graduation_section")
def graduation_section(name: str, judged: Mapping[str, JudgedGraduation], ungrouped: bool) -> Section:
    """`judged` holds each sex's graduated cells and tests."""
    tests = pl.concat(result.tests.frame() for result in judged.values())
    year = tests["year"].max()
    latest = pl.lit(True) if year is None else pl.col("year") == pl.max("year").over("sex")
    blocks: list[Block] = [Verdict(UNGROUPED, "warn")] if ungrouped else []
    marks: list[Mark] = []
    along = "age"
    for colour, (sex, result) in enumerate(judged.items()):
        cells = result.cells.frame().filter(pl.col("weight") > 0).filter(latest)
        along = "year" if cells["age"].n_unique() == 1 else "age"
        crude = cells.filter(pl.col("deaths") > 0)
        marks += [
            Band(None, cells[along], cells["mu_lower"], cells["mu_upper"], colour),
            Line(sex, cells[along], cells["mu"], colour),
            Points(None, crude[along], crude["deaths"] / crude["exposure"], colour),
        ]
        blocks += _verdicts(sex, result)
    when = "" if year is None else f" in {year}"
    reading = "Points are crude rates; the band is the graduation's 95% interval. Cells without deaths have no point."
    blocks.append(
        chart(
            f"The graduation{when}",
            reading,
            marks,
            x=along.title(),
            y="Hazard a year",
            log_y=True,
        )
    )
    failing = (~pl.col("passed")).sum().over("sex", "test").alias("years_failed")
    rows = tests.with_columns(failing).filter(latest)
    verdicts = [verdict_of(test) for test in rows.iter_rows(named=True)]
    shown = rows.select(
        "sex", "test", "statistic", "degrees", "p_value", pl.Series("verdict", verdicts), "years_failed"
    )
    blocks.append(
        ReportTable(
            f"Tests of the residuals by {along}{when}, at 5%. Every year is in graduation_tests.csv",
            shown if tests["year"].n_unique() > 1 else shown.drop("years_failed"),
            {"statistic": ",.2f", "degrees": ".1f", "p_value": ".4f"},
            {"p_value": "p", "years_failed": f"Fails in, of {tests['year'].n_unique()} years"},
        )
    )
    return Section("fit", f"Tests of the graduation {name}", blocks)


def _verdicts(sex: str, result: JudgedGraduation) -> list[Block]:
    tests = result.tests.frame().drop_nulls("passed")
    summary = result.summary.json()
    failed = tests.filter(passed=False)
    who = f"{people(sex).capitalize()}"
    if tests.is_empty():
        return [Text(f"{who}: too few cells expect deaths for any test.")]
    count = f"{failed.height} of {tests.height} tests fail, where about one in twenty would by chance"
    blocks: list[Block] = [
        Verdict(f"{who}: {count}.", "pass" if failed.height <= 0.1 * tests.height else "warn")
    ]
    if summary["dispersion"] is not None and summary["by"]:
        blocks.append(
            Text(
                f"{who}: the {summary['by'].title()} dispersion is {summary['dispersion']:.4f}. The standard "
                "errors and the band allow for it. The tests do not, so chi-squared fails when it is well above 1."
            )
        )
    return blocks
