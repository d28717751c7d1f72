"""A portfolio's experience without a model: survival curves, and actual against expected."""

from __future__ import annotations

import polars as pl

from ...actuarial.survival.ratios import full_credibility
from ...config.portfolio import Reference
from ...config.privacy import FEWEST
from ...warehouse.store import Stored
from ..disclosure import reportable
from ..layout.blocks import Block, Details, Headline, Section, Table, Text, Verdict, section
from ..layout.charts import Band, Line, Mark, Points, chart
from ..sources.lives import words

MOST_CURVES = 8
WIDEST = 5
HAZARD = "Deaths per year lived"


def series(rows: pl.DataFrame, column: str) -> list[tuple[str, pl.DataFrame]]:
    """The rows of each value of a column, in order."""
    return [(key[0], part) for key, part in rows.group_by(column, maintain_order=True)]


@section("reports.portfolio_experience.curves_section")
def curves_section(curves: Stored, bandwidth: float) -> Section:
    blocks: list[Block] = [
        Text(
            "These estimates assume no law of mortality. A life counts from the age at which it came under "
            "observation, so each curve is conditional on reaching its starting age."
        )
    ]
    for factor, rows in series(curves.frame(), "factor"):
        if factor == "sex":
            blocks += _curves(factor, rows, bandwidth)
        elif factor != "all":
            blocks.append(
                Details(f"By {words(factor)}, both sexes together", _curves(words(factor), rows, bandwidth))
            )
    return Section("fit", "The portfolio's survival, without a model", blocks)


def _curves(factor: str, rows: pl.DataFrame, bandwidth: float) -> list[Block]:
    levels = series(rows, "level")
    few = len(levels) <= 2
    survival: list[Mark] = []
    hazard: list[Mark] = []
    for colour, (level, own) in enumerate(levels[:MOST_CURVES]):
        for basis, curve in series(own if few else own.filter(basis="lives"), "basis"):
            label = f"{factor} {level}" if level.isdecimal() else level
            label += "" if basis == "lives" else ", by amounts"
            for marks, column, ends in ((survival, "kaplan_meier", ""), (hazard, "hazard", "hazard_")):
                known = curve.drop_nulls(column)
                if column == "hazard":  # At the ends of the data a few deaths can swing it a hundredfold.
                    known = known.filter(known["hazard_upper"] < WIDEST * known["hazard_lower"])
                if known.height:
                    marks.append(Line(label, known["age"], known[column], colour))
                if known.height and few and basis == "lives":
                    marks.append(
                        Band(None, known["age"], known[f"{ends}lower"], known[f"{ends}upper"], colour)
                    )
    bands = " Bands are 95% intervals." if few else ""
    bands += (
        f" The first {MOST_CURVES} of {len(levels)} levels are drawn." if len(levels) > MOST_CURVES else ""
    )
    blocks: list[Block] = [
        chart(
            f"Kaplan-Meier survival by {factor}",
            f"The share still alive at each age; a higher curve means longer lives.{bands}",
            survival,
            x="Age (years)",
            y="Surviving",
            percent_y=True,
        )
    ]
    if hazard:
        reading = (
            f"Smoothed over {bandwidth:g} years either side, where deaths are enough. Parallel lines "
            f"mean a constant ratio of hazards.{bands}"
        )
        blocks.append(
            chart(f"Smoothed hazard by {factor}", reading, hazard, x="Age (years)", y=HAZARD, log_y=True)
        )
    estimates = ("kaplan_meier", "lower", "upper", "fleming_harrington", "nelson_aalen")
    decades = rows.filter(rows["age"] % 10 == 0, rows["age"] > rows["from_age"]).drop_nulls("kaplan_meier")
    table = Table(
        f"Survival by {factor} at every tenth age; survival_curves.csv has every age",
        decades.select("level", "basis", "from_age", "age", "at_risk", *estimates),
        dict.fromkeys(estimates, ".4f"),
        {
            "level": factor.capitalize(),
            "basis": "By",
            "kaplan_meier": "Kaplan-Meier",
            "fleming_harrington": "Fleming-Harrington",
            "nelson_aalen": "Nelson-Aalen H",
        },
    )
    return [*blocks, table] if decades.height else blocks


@section("reports.portfolio_experience.ratios_section")
def ratios_section(ratios: Stored, settings: Reference) -> Section:
    rows, standard = reportable("actual_expected.csv", ratios.frame()), settings.credibility
    names = settings.source if isinstance(settings.source, str) else " and ".join(settings.source.values())
    blocks: list[Block] = [
        Text(
            f"Expected deaths follow {names}{f' as of {settings.year}' if settings.year else ''}. A ratio is fully "
            f"credible at {full_credibility(standard.tolerance, standard.probability):,.0f} deaths (within "
            f"{standard.tolerance:.0%}, with probability {standard.probability:.0%}); with fewer, the "
            "ratio has less weight, and the credible ratio is drawn towards the table. Bühlmann-Straub (B-S) "
            "draws each level of a factor towards the others instead. Lower and upper are the ends of a 95% interval."
        )
    ]
    if "amounts" in ratios.frame()["basis"]:
        blocks.append(
            Text(
                f"Unequal amounts count as fewer deaths. Rows by amounts are withheld where under {FEWEST} died, as "
                "are others that would give them away."
            )
        )
    totals, headlines = rows.filter(factor="all"), []
    for row in totals.drop_nulls(["sex", "ratio"]).iter_rows(named=True):
        sex, basis = row["sex"], row["basis"]
        agrees = row["lower"] <= 1 <= row["upper"]
        finding = "consistent with" if agrees else "lighter than" if row["ratio"] < 1 else "heavier than"
        interval = f"{row['ratio']:.1%}, 95% interval {row['lower']:.1%} to {row['upper']:.1%}"
        blocks.append(
            Verdict(
                f"{sex.capitalize()} mortality by {basis} is {finding} the table: {interval}.",
                "pass" if agrees else "warn",
            )
        )
        label = f"Actual over expected on {settings.source_of(sex)}, {sex}, by {basis}"
        headlines.append(Headline(f"actual_to_expected.{basis}.{sex}", label, row["ratio"], ".1%"))
    blocks += _ratio_tables("In all", totals.drop("level", "buhlmann_straub", "buhlmann_straub_ratio"))
    for factor, own in series(rows.filter(rows["factor"] != "all"), "factor"):
        blocks += [_ratio_chart(factor, own)] if factor in ("age", "year") else []
        blocks.append(Details(f"Figures by {words(factor)}", _ratio_tables(words(factor).capitalize(), own)))
    return Section("fit", f"Actual against expected on {names}", blocks, headlines)


def _ratio_tables(subject: str, rows: pl.DataFrame) -> list[Block]:
    shares = (
        "ratio",
        "lower",
        "upper",
        "credibility",
        "credible_ratio",
        "buhlmann_straub",
        "buhlmann_straub_ratio",
    )
    return [
        Table(
            f"{subject}, by {basis}",
            own.drop("factor", "deaths", "basis").with_columns(own["sex"].fill_null("both")),
            dict.fromkeys(shares, ".1%")
            | {"actual": ",.0f", "expected": ",.1f" if basis == "lives" else ",.0f"},
            {"credibility": "Weight", "buhlmann_straub": "B-S weight", "buhlmann_straub_ratio": "B-S ratio"},
        )
        for basis, own in series(rows, "basis")
    ]


def _ratio_chart(factor: str, rows: pl.DataFrame) -> Block:
    # The interval of a cell that expects next to no deaths would flatten the rest.
    both = rows.filter(rows["sex"].is_null(), rows["upper"] - rows["lower"] < 3 * rows["ratio"].clip(1))
    marks: list[Mark] = []
    for basis, own in series(both, "basis"):
        x = own["level"].cast(int) if factor == "year" else own["level"].to_list()
        points = Points("By lives", x, own["ratio"], low=own["lower"], high=own["upper"])
        marks.append(points if basis == "lives" else Line("By amounts", x, own["ratio"]))
    return chart(
        f"Actual over expected by {factor}",
        "Both sexes, with 95% intervals; the thinnest cells are left out. A slope means that no one "
        "percentage of the table fits.",
        marks,
        x="Age band (years)" if factor == "age" else "Calendar year",
        y="Actual over expected",
        percent_y=True,
        levels=[1],
    )
