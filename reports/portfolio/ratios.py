"""Actual against expected: on each basis, and on several side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from ...actuarial.age_bases import in_words
from ...actuarial.studies.levels import AND
from ...actuarial.survival.ratios import full_credibility
from ...config.expected import Credibility, Reference
from ...config.privacy import FEWEST
from ...tasks.portfolio.experience import ClassBasis
from ...tasks.step import Stored
from ..disclosure import reportable
from ..layout.blocks import (
    Block,
    Details,
    Headline,
    Note,
    ReportTable,
    Section,
    Text,
    Verdict,
    section,
    spread,
)
from ..layout.charts import Line, Mark, Points, chart
from ..sources.lives import words
from .diagnostics import series

_SHARES = (
    "ratio",
    "lower",
    "upper",
    "credibility",
    "credible_ratio",
    "buhlmann_straub",
    "buhlmann_straub_ratio",
)
_AXES = {"age": "Age band (years)", "year": "Calendar year", "policy_year": "Policy year"}
_MOST_COLUMNS = 12
_MOST_STATED = 10
_AT_STAKE = 0.05  # Half a year of age, or a select rate, moves A/E by at least this much.


@section("reports.portfolio_experience.ratios_section")
def ratios_section(
    ratios: Stored,
    classes: Stored[list[ClassBasis]],
    settings: Reference,
    first: bool,
    decrement: Sequence[str] | None,
    cautions: Sequence[str],
) -> Section:
    """The headlines of the `first` reference keep their keys when others are added."""
    rows = reportable("actual_expected.csv", ratios.frame())
    blocks: list[Block] = [
        *_statement(classes.json(), settings),
        *(Verdict(text, "warn") for text in cautions),
    ]
    blocks += ratio_blocks(ratios, settings.credibility, decrement)
    headlines = []
    for row in rows.filter(factor="all").drop_nulls(["sex", "ratio"]).iter_rows(named=True):
        sex, basis = row["sex"], row["basis"]
        own = dict.fromkeys(each["table"] or "" for each in classes.json() if each["levels"]["sex"] == sex)
        title = settings.name or " and ".join(own) or settings.title
        key = f"actual_to_expected.{basis}.{sex}" + ("" if first else f".{settings.title}")
        headlines.append(
            Headline(key, f"Actual over expected on {title}, {sex}, by {basis}", row["ratio"], ".1%")
        )
    return Section(
        "fit",
        f"Actual against expected on {settings.title}",
        blocks,
        headlines,
        [Note(text, _AT_STAKE) for text in cautions],
    )


@section("reports.portfolio_experience.expected_basis_section")
def expected_basis_section(classes: Stored[list[ClassBasis]], settings: Reference) -> Section:
    """For the opening pages of a study that makes no table of its own."""
    blocks = _statement(classes.json(), settings)
    short = [
        replace(each, caption="", limit=_MOST_STATED) if isinstance(each, ReportTable) else each
        for each in blocks
    ]
    return Section("summary", "The expected basis", short)


def _statement(classes: list[ClassBasis], settings: Reference) -> list[Block]:
    """The basis in one sentence, or in one for each class."""
    said = {
        ", ".join(
            level if factor == "sex" else f"{words(factor)} {level}"
            for factor, level in each["levels"].items()
        ): _in_words(each, settings)
        for each in classes
    }
    if len(set(said.values())) == 1:
        return [Text(f"Expected deaths follow {next(iter(said.values()))}.")]
    return [
        ReportTable(
            "The basis of each class", pl.DataFrame({"class": list(said), "basis": list(said.values())})
        )
    ]


def _in_words(basis: ClassBasis, settings: Reference) -> str:
    text = (
        basis["table"]
        or f"the rates {', '.join(f'{q * 100:g}%' for q in settings.rates or [])} by policy year"
    )
    if basis["multiplier"] != 1:
        text = f"{basis['multiplier'] * 100:g}% of {text}"
    if basis["age_basis"] != "exact":
        text += f" by {in_words(basis['age_basis'])}"
    if years := basis["age_rating"]:
        text += f", rated {abs(years)} year{'s' * (abs(years) > 1)} {'older' if years > 0 else 'younger'}"
    if projection := settings.projection:
        pace = basis["scale"] or f"{(projection.rate or 0) * 100:g}% a year"
        text += f", improved from {projection.base_year} by {pace}"
    return text + (f" as of {settings.year}" if settings.year else "")


def ratio_blocks(
    ratios: Stored, standard: Credibility, decrement: Sequence[str] | None = None
) -> list[Block]:
    """The verdicts, tables and charts of one basis."""
    rows = reportable("actual_expected.csv", ratios.frame())
    blocks: list[Block] = [
        Text(
            f"A ratio is fully credible at {full_credibility(standard.tolerance, standard.probability):,.0f} deaths "
            f"(within {standard.tolerance * 100:.2g}%, with probability {standard.probability:.0%}); with fewer, the "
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
    totals = rows.filter(factor="all")
    blocks += _verdicts(totals, decrement)
    blocks += _ratio_tables("In all", totals.drop("label", "buhlmann_straub", "buhlmann_straub_ratio"))
    for factor, own in series(rows.filter(pl.col("factor") != "all"), "factor"):
        if factor in _AXES:
            blocks.append(_ratio_chart(factor, own))
        if AND in factor:
            blocks += _two_way(factor, own)
        blocks.append(
            Details(f"Figures by {_subject(factor)}", _ratio_tables(_subject(factor).capitalize(), own))
        )
    return blocks


def _subject(factor: str) -> str:
    return words(factor).replace(AND, " and ")


def _verdicts(totals: pl.DataFrame, decrement: Sequence[str] | None) -> list[Block]:
    verdicts: list[Block] = []
    subject = f"{' or '.join(decrement)} experience" if decrement else "mortality"
    for row in totals.drop_nulls(["sex", "ratio"]).iter_rows(named=True):
        agrees = row["lower"] <= 1 <= row["upper"]
        finding = "consistent with" if agrees else "lighter than" if row["ratio"] < 1 else "heavier than"
        interval = f"{row['ratio']:.1%}, 95% interval {row['lower']:.1%} to {row['upper']:.1%}"
        text = f"{row['sex'].capitalize()} {subject} by {row['basis']} is {finding} the table: {interval}."
        verdicts.append(Verdict(text, "pass" if agrees else "warn"))
    return verdicts


def _ratio_tables(subject: str, rows: pl.DataFrame) -> list[Block]:
    shown = [name for name in ("label", "sex", "actual", "expected", *_SHARES) if name in rows.columns]
    return [
        ReportTable(
            f"{subject}, by {basis}",
            own.select(shown).with_columns(pl.col("sex").fill_null("both")),
            dict.fromkeys(_SHARES, ".1%")
            | {"actual": ",.0f", "expected": ",.1f" if basis == "lives" else ",.0f"},
            {
                "label": "Level",
                "buhlmann_straub": "B-S weight",
                "buhlmann_straub_ratio": "B-S ratio",
            },
        )
        for basis, own in series(rows, "basis")
    ]


def _two_way(factor: str, rows: pl.DataFrame) -> list[Block]:
    """A grid of ratios, with the factor of fewer levels across the top."""
    names = factor.split(AND)
    both = rows.filter(pl.col("sex").is_null(), basis="lives").drop_nulls("ratio")
    parts = both["label"].str.splitn(AND, 2).struct.unnest().rename({"field_0": "first", "field_1": "second"})
    entries = [f"{ratio:.0%} ({deaths:,})" for ratio, deaths in both.select("ratio", "deaths").rows()]
    across, down = sorted(("first", "second"), key=lambda part: parts[part].n_unique())
    if not 0 < parts[across].n_unique() <= _MOST_COLUMNS:
        return []
    grid = spread(parts.with_columns(entry=pl.Series(entries)), across, [down], "entry")
    caption = f"Actual over expected by {_subject(factor)}, by lives, with the deaths in brackets"
    return [ReportTable(caption, grid, labels={down: words(names[down == "second"]).capitalize()})]


def _ratio_chart(factor: str, rows: pl.DataFrame) -> Block:
    # The interval of a cell that expects next to no deaths would flatten the rest.
    both = rows.filter(rows["sex"].is_null(), rows["upper"] - rows["lower"] < 3 * rows["ratio"].clip(1))
    numbers = factor != "age" and rows["level"].str.contains(r"^\d+$").all()
    marks: list[Mark] = []
    for basis, own in series(both, "basis"):
        x = own["level"].cast(int) if numbers else own["level"].to_list()
        points = Points("By lives", x, own["ratio"], low=own["lower"], high=own["upper"])
        marks.append(points if basis == "lives" else Line("By amounts", x, own["ratio"]))
    return chart(
        f"Actual over expected by {words(factor)}",
        "Both sexes, with 95% intervals; the thinnest cells are left out. A slope means that no one "
        "percentage of the table fits.",
        marks,
        x=_AXES[factor],
        y="Actual over expected",
        percent_y=True,
        levels=[1],
    )


@section("reports.portfolio_experience.side_by_side_section")
def side_by_side_section(ratios: Mapping[str, Stored]) -> Section:
    rows = pl.concat(reportable("actual_expected.csv", each.frame()) for each in ratios.values())
    formats = {f"{title} ": ".1%" for title in ratios} | {"actual": ",.0f"}
    labels = {f"{title} ": title for title in ratios} | {"label": "Level", "basis": "By"}

    def table(caption: str, own: pl.DataFrame, *index: str) -> ReportTable:
        # Sums in another order may differ in their last digit, and must still share a row.
        own = own.with_columns(pl.col("actual").first().over(index))
        return ReportTable(caption, spread(own, "reference", [*index, "actual"], "ratio"), formats, labels)

    totals = rows.filter(factor="all").with_columns(pl.col("sex").fill_null("both"))
    blocks: list[Block] = [
        Text(
            "The same deaths are measured against each basis. The best has ratios near 100% at every level."
        ),
        table("Actual over expected in all", totals, "basis", "sex"),
    ]
    for factor, own in series(rows.filter(pl.col("factor") != "all", pl.col("sex").is_null()), "factor"):
        shown = table(f"Actual over expected by {_subject(factor)}, both sexes", own, "basis", "label")
        blocks.append(shown if factor == "age" else Details(f"By {_subject(factor)}", [shown]))
    return Section("fit", "Actual against expected on the bases side by side", blocks)
