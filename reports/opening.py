"""The opening pages, for whoever signs. They are made of a run's record and exported files, which outlast a purge."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import polars as pl

from ..actuarial.studies.levels import AND, CLOCKS, band_names
from ..warehouse.runs import RunRecord
from ..warehouse.store import Store
from .disclosure import reportable
from .layout.blocks import Block, ReportTable, figure, shown, to_html
from .layout.contents import Entry
from .layout.drawings import Interval, RatioRow, intervals
from .layout.words import money, people, with_dates_in_words
from .table.exploring import FINISHED
from .table.finish import headline_age, whole

WATERFALL_STEP = "reports.change.waterfall_section"
MOST_RATIOS = 18
RECENT_YEARS = 9
# A level with an interval this wide says nothing, and would flatten the others.
WIDEST_INTERVAL = 1.0
_SPECIMEN = re.compile(r"\.(fe)?male\.\d+")
_LIVED = "life_expectancy"


def is_money(headline: Mapping[str, Any]) -> bool:
    """Elsewhere, whole numbers are counts."""
    return headline["chapter"] in ("capital", "change") and headline["format"].endswith(",.0f")


@dataclass(frozen=True)
class Opening:
    """`summary` has the sections that steps drew for these pages."""

    record: RunRecord
    results: Store
    summary: Sequence[Entry]

    @cached_property
    def conclusion(self) -> list[str]:
        """The answer in a few sentences. A run that was stopped has none."""
        if self.record.status != "done":
            return []
        return [*self._reserve_in_words(), *self._ratios_in_words(), *self._expectancy_in_words()]

    def parts(self, most_rows: int) -> list[tuple[str, str]]:
        """Each part's title and HTML."""

        def drawn(title: str, blocks: Sequence[Block]) -> tuple[str, str]:
            return title, to_html(
                [replace(b, limit=most_rows) if isinstance(b, ReportTable) else b for b in blocks]
            )

        parts = [
            *((entry.title, entry.html) for entry in self.summary if entry.step != WATERFALL_STEP),
            drawn(f"Actual against expected {self._exits}", self._ratio_chart(min(most_rows, MOST_RATIOS))),
            drawn("Life expectancy", self._expectancies),
            drawn("Reserve and capital" if self._reserve else "Capital", self._capital),
            *((entry.title, entry.html) for entry in self.summary if entry.step == WATERFALL_STEP),
            drawn("Sensitivities", self._sensitivities),
            drawn("Other results" if self.conclusion else "Results", self._others),
        ]
        return [(title, html) for title, html in parts if html.strip()]

    def _rows(self, name: str) -> pl.DataFrame | None:
        rows = self.record.rows(name, self.results)
        return rows.frame() if rows else None

    def _money(self, amount: float, digits: int = 3) -> str:
        return money(amount, self.record.settings.get("currency"), digits)

    @cached_property
    def _headlines(self) -> dict[str, dict[str, Any]]:
        return {line["key"]: line for line in self.record.headlines}

    @property
    def _reserve(self) -> dict[str, Any] | None:
        return self._headlines.get("best_estimate")

    def _reserve_in_words(self) -> Iterator[str]:
        if (reserve := self._reserve) is None:
            return
        name, comma, caveat = with_dates_in_words(reserve["label"]).partition(", ")
        subject = f"{name[0].lower()}{name[1:]}{comma}{caveat}{comma.strip()}"
        text = f"The {subject} is {self._money(reserve['value'], 4)}"
        interest = self.record.settings["solvency"]["interest"]
        if isinstance(interest, int | float):
            text += f" at {100 * interest:.4g}% interest"
        elif isinstance(interest, dict):
            text += " on the yield curve"
        if (change := self._headlines.get("change.best_estimate")) and change["value"]:
            direction = "more" if change["value"] > 0 else "less"
            text += f", {self._money(abs(change['value']))} {direction} than in {self.record.last_release}"
        yield f"{text}."
        measures = {
            "capital.standard_formula": "on the standard formula",
            "capital.aggregate": "as simulated",
        }
        capitals = [
            f"{self._money(self._headlines[key]['value'])} {how}"
            for key, how in measures.items()
            if key in self._headlines
        ]
        if capitals:
            yield f"The capital for the risks modelled is {', and '.join(capitals)}."

    @cached_property
    def _capital(self) -> list[Block]:
        reserve = self._reserve["value"] if self._reserve else None
        rows = []
        for line in (line for line in self.record.headlines if line["chapter"] == "capital"):
            label = re.sub(r" \([\d.]+%\)$", "", with_dates_in_words(line["label"]))
            amount = line["value"] if is_money(line) else None
            of_book = line["key"].startswith("capital.") and not _SPECIMEN.search(line["key"])
            if amount is None and of_book and reserve:
                amount = line["value"] * reserve
            if amount is None:
                rows.append((label, figure(line), None))
            elif line is self._reserve:
                rows.append((label, self._money(amount, 4), None))
            else:
                rows.append((label, self._money(amount), amount / reserve if reserve else None))
        if not rows:
            return []
        listing = pl.DataFrame(
            rows, {"figure": pl.String, "value": pl.String, "share": pl.Float64}, orient="row"
        )
        # With premiums, a best estimate can be too near zero to measure capital by.
        shares = listing["share"].drop_nulls()
        if shares.is_empty() or not shares.is_between(0, 1).all():
            listing = listing.drop("share")
        caption = "The measures of capital overlap, and are not to be added" if len(rows) > 3 else ""
        return [
            ReportTable(
                caption, listing, {"share": ".1%"}, {"share": "Of the best estimate"}, figures=["value"]
            )
        ]

    @cached_property
    def _ratios(self) -> dict[str, pl.DataFrame]:
        """A/E on the first expected basis and on the finished table: factor, label, basis, ratio and its interval."""
        found = {}
        measured = self._rows("actual_expected.csv")
        if measured is not None and measured.height:
            rows = reportable("actual_expected.csv", measured)
            name = rows["reference"][0] if "reference" in rows.columns else "the reference table"
            rows = rows.filter(reference=name) if "reference" in rows.columns else rows
            sexes = rows.filter(pl.col("sex").is_not_null(), factor="all")
            label = pl.col("label" if "label" in rows.columns else "level")
            found[name] = pl.concat(
                [
                    rows.filter(pl.col("sex").is_null()).with_columns(label=label),
                    sexes.with_columns(factor=pl.lit("sex"), label="sex"),
                ]
            )
        if (checked := self._rows("table_check.csv")) is not None:
            bands = pl.when(factor="amount_band").then(pl.col("level").replace(self._amount_bands()))
            found[FINISHED] = reportable("table_check.csv", checked).with_columns(
                label=bands.otherwise("level")
            )
        known = {name: rows.drop_nulls(["ratio", "lower", "upper"]) for name, rows in found.items()}
        return {name: rows for name, rows in known.items() if "all" in rows["factor"]}

    @property
    def _of_portfolio(self) -> bool:
        return self.record.settings.get("portfolio") is not None

    def _amount_bands(self) -> dict[str, str]:
        basis = self._rows("basis.csv")
        limits = None if basis is None else basis["amount_limits"][0]
        names = band_names([float(limit) for limit in limits.split()]) if limits else []
        return {str(number): name for number, name in enumerate(names, 1)}

    def _ratios_in_words(self) -> Iterator[str]:
        # A population's model gives back its deaths in all, so that says nothing.
        for name, rows in self._ratios.items() if self._of_portfolio else ():
            totals = [
                f"{row['ratio']:.0%} by {row['basis']} ({row['lower']:.0%} to {row['upper']:.0%})"
                for row in rows.filter(factor="all").iter_rows(named=True)
            ]
            yield f"A/E on {name} is {' and '.join(totals)}."

    @property
    def _exits(self) -> str:
        return "exits" if (self.record.settings.get("portfolio") or {}).get("decrement") else "deaths"

    def _ratio_chart(self, most_rows: int) -> list[Block]:
        if not self._ratios:
            return []
        sizes = [
            f"{line['value']:,.0f} {words}"
            for key, words in (("lives", "lives"), ("deaths", self._exits), ("exposure", "years of exposure"))
            if (line := self._headlines.get(f"portfolio.{key}"))
        ]
        title = "A/E with 95% intervals" + (f": {', '.join(sizes)}" if sizes else "")
        panels = {
            f"On {name}": _ratio_rows(rows if self._of_portfolio else _recent(rows), most_rows)
            for name, rows in self._ratios.items()
        }
        reading = (
            "Where a line does not cross 100%, chance is unlikely to explain the gap. Thin levels are left out, "
            "and an arrow runs off the scale."
        )
        return [intervals(title, reading, panels)]

    @cached_property
    def _values(self) -> pl.DataFrame | None:
        rows = self._rows("values.csv")
        return None if rows is None else _leading(rows)

    def _expectancy_in_words(self) -> Iterator[str]:
        if self._values is None or self._values["group"].count():
            return
        rows = self._values.filter(measure=_LIVED, basis=self._values["basis"][-1])
        if rows.height:
            basis, age = rows.select("basis", "age").row(0)
            years = " and ".join(
                f"{value:.1f} years for {people(sex)}" for sex, value in rows["sex", "value"].rows()
            )
            yield f"{basis.capitalize()} life expectancy at {age}{self._day()} is {years}."

    def _day(self) -> str:
        year = None if self._values is None else self._values["year"][0]
        return f" on 1 January {year}" if year else ""

    @cached_property
    def _expectancies(self) -> list[Block]:
        if (rows := self._values) is None:
            return []
        annuity = _first_annuity(rows)
        lived = rows.filter(measure=_LIVED).with_columns(column="basis")
        paid = rows.filter(measure=annuity, basis=rows["basis"][-1]).with_columns(column=pl.lit("annuity"))
        wide = (
            pl.concat([lived, paid]).with_columns(lives=_who()).pivot("column", index="lives", values="value")
        )
        named = next(
            (line["label"] for key, line in self._headlines.items() if key.startswith("annuity.")), ""
        )
        labels = {
            "period": "Period, years",
            "cohort": "Cohort, years",
            "annuity": named.partition(", ")[0] or f"The annuity {annuity}",
        }
        caption = f"At age {rows['age'][0]}{self._day() or ', in any year'}"
        return [ReportTable(caption, wide, {"period": ".1f", "cohort": ".1f", "annuity": ".2f"}, labels)]

    @cached_property
    def _sensitivities(self) -> list[Block]:
        """One row for each, with the change in the best estimate and in each sex's life expectancy."""
        if (rows := self._rows("sensitivities.csv")) is None:
            return []
        found = rows.filter(pl.col("failure").is_null())
        values = _leading(found.drop_nulls("age"))
        changes: dict[str, dict[str, str]] = {name: {} for name in rows["sensitivity"]}
        for row in found.filter(measure="best_estimate").iter_rows(named=True):
            amount = self._money(abs(row["change"]))
            changes[row["sensitivity"]] = {
                "Best estimate": f"{'+' if row['change'] > 0 else '-'}{amount}" if row["change"] else "0",
                "In %": shown(row["relative_change"], "+.1%"),
            }
        caption = "The change that each makes on its own"
        if values is not None:
            values = values.filter(pl.col("basis") == pl.last("basis").over("sensitivity"))
            values = values.filter(pl.col("group").eq_missing(pl.first("group").over("sex")))
            annuity = _first_annuity(values)
            # The best estimate already shows what an annuity would.
            measures = [_LIVED] if any(changes.values()) else [_LIVED, annuity]
            for row in values.filter(pl.col("measure").is_in(measures)).with_columns(who=_who()).to_dicts():
                if row["measure"] == _LIVED:
                    changes[row["sensitivity"]][f"{row['who']}: years of life"] = shown(row["change"], "+.2f")
                else:
                    changes[row["sensitivity"]][f"{row['who']}: annuity"] = shown(
                        row["relative_change"], "+.1%"
                    )
            caption += f", with life expectancies at age {values['age'][0]}"
        listing = pl.DataFrame(
            [{"sensitivity": name if own else f"{name} (failed)"} | own for name, own in changes.items()],
            infer_schema_length=None,
        )
        labels = {name: name for name in listing.columns[1:]}
        return [ReportTable(caption, listing, labels=labels, figures=list(labels))]

    @cached_property
    def _others(self) -> list[Block]:
        """The headlines that no other part shows. Those of the evidence stand in where there is no table."""
        chapters = ["table", "change", "scenarios", "states"]
        if self._values is None:
            chapters += ["projection", *(() if self._ratios else ("fit", "data"))]
        told = ["table_check."]
        if self._values is not None:
            told += [f"{_LIVED}.period.", f"{_LIVED}.cohort.", "annuity."]
        if any(entry.step == WATERFALL_STEP for entry in self.summary):
            told += ["change.best_estimate", f"change.{_LIVED}."]
        rows = [
            (line["label"], self._rounded(line))
            for chapter in chapters
            for line in self.record.headlines
            if line["chapter"] == chapter and not line["key"].startswith(tuple(told))
        ]
        return [
            ReportTable("", pl.DataFrame(rows, ["figure", "value"], orient="row"), figures=["value"])
        ] * bool(rows)

    def _rounded(self, line: Mapping[str, Any]) -> str:
        if is_money(line):
            return self._money(line["value"])
        is_expectancy = line["key"].startswith(_LIVED) and line["unit"] == "years"
        return figure({**line, "format": ".1f"} if is_expectancy else line)


def _leading(values: pl.DataFrame) -> pl.DataFrame | None:
    """Best-estimate ultimate values at the headline age, of the whole sexes where the table has them."""
    rows = whole(values.filter(version="second_order", select=False)) if values.height else values
    return rows.filter(age=headline_age(rows["age"])) if rows.height else None


def _first_annuity(values: pl.DataFrame) -> str:
    """Or else the first assurance."""
    return next((name for name in values["measure"] if not name.endswith(_LIVED)), "")


def _who() -> pl.Expr:
    sexes = pl.col("sex").replace_strict({"male": "Males", "female": "Females"}, default="Both sexes")
    return pl.concat_str(sexes, "group", separator=", ", ignore_nulls=True)


def _recent(rows: pl.DataFrame) -> pl.DataFrame:
    """A population's model fits each age over all its years, so the last years show more of how it does."""
    years = rows.filter(factor="year").tail(RECENT_YEARS)
    return pl.concat([rows.filter(pl.col("factor").is_in(["all", "sex"])), years]) if years.height else rows


def _ratio_rows(rows: pl.DataFrame, most: int) -> list[RatioRow]:
    """The total, and then each factor that there is room for: sex, one class, age, and the other classes."""
    classes = [name for name in rows["factor"] if AND not in name and name not in ("all", "sex", *CLOCKS)]
    classes = sorted(dict.fromkeys(classes), key=lambda name: name == "amount_band")
    shown_rows: list[RatioRow] = []
    for factor in dict.fromkeys(["all", "sex", *classes[:1], "age", *classes, "year"]):
        levels: dict[str, dict[str, Interval]] = {}
        for row in rows.filter(factor=factor).iter_rows(named=True):
            if factor == "all" or row["upper"] - row["lower"] < WIDEST_INTERVAL * max(row["ratio"], 1):
                interval = Interval(row["ratio"], row["lower"], row["upper"])
                levels.setdefault(row["label"], {})[row["basis"]] = interval
        if factor == "all" or 1 < len(levels) <= most - len(shown_rows):
            shown_rows += [
                RatioRow(_level_in_words(factor, label), own, opens=place == 0)
                for place, (label, own) in enumerate(levels.items())
            ]
    return shown_rows


def _level_in_words(factor: str, label: str) -> str:
    if factor in ("all", "sex"):
        return label.capitalize() + "s" * (label in ("male", "female"))
    if factor == "amount_band" and not label.isdigit():
        return label.replace(" to under ", " to ").capitalize()
    return f"{factor.replace('_', ' ').capitalize()} {label}"
