"""From the figures of a source's files to cells of deaths and exposure."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from ...actuarial.errors import InputError
from ...config.counts import Conversion, CountsCorrection, Measure
from ...config.files import as_list
from ..figures.labels import ALL_AGES, UNKNOWN_AGE
from .counts import WORDS, CountsRead, check_one_country, when_counted

NO_END = 999
"""Where an open group ends, so that it can be compared with the others."""
_YEAR = ["measure", "sex", "year", "side"]
_CELL = [*_YEAR, "age", "end"]
_DATES = {"01-01": "start_of_year", "06-30": "mid_year", "07-01": "mid_year", "12-31": "end_of_year"}
# What the checks need to know of a cell is the worst of the figures that it was made from.
_EVIDENCE = [
    pl.col("copies", "sexes_gap", "ages_gap", "declared_missing").max(),
    pl.col("lowest_figure").min(),
]


class Assembly:
    """`cells` has a row for each sex, age group and year. `notes` say what was done to get them."""

    def __init__(self, source: str, files: list[CountsRead], settings: Conversion) -> None:
        check_one_country(files)
        self.source = source
        self.files = files
        self.settings = settings
        self.notes: list[str] = []
        self.cautions: list[str] = []
        self.corrected: list[int] = []
        """How many figures each correction changed."""
        rows = pl.concat(file.rows.with_columns(measure=pl.lit(file.measure)) for file in files)
        rows = rows.with_columns(
            end=(pl.col("age") + pl.col("width")).fill_null(NO_END),
            place=pl.format("{} row {}", "file", "row"),
            declared_missing=pl.lit(False),
        ).drop("width", "file", "row")
        for number, correction in enumerate(settings.corrections, 1):
            rows = self._corrected(rows, correction, number)
        rows = self._unknown_spread(_with_evidence(self._without_subtotals(rows)))
        if settings.death_age == "reached_in_year":
            rows = self._by_last_birthday(rows, "deaths", "death_age")
        self.cells = self._joined(self._shared_years(self._census(rows)))

    def _names(self, measure: str) -> str:
        names = [file.name for file in self.files if file.measure == measure]
        return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")

    def _corrected(self, rows: pl.DataFrame, correction: CountsCorrection, number: int) -> pl.DataFrame:
        asked = {axis: as_list(values) for axis, values in correction.where if values is not None}
        changed = 0
        for measure, value in correction.set.items():
            held = rows.filter(pl.col("measure") == measure, pl.col("age") >= 0)
            within = pl.all_horizontal(True, *(pl.col(axis).is_in(values) for axis, values in asked.items()))
            # A cell that the file lacks can be filled in, if its sex, age and year are each known.
            grid = held.select("measure", "sex").unique(maintain_order=True)
            years = pl.int_range(held["year"].min(), held["year"].max() + 1, eager=True).to_frame("year")  # pyright: ignore
            for axis in (held.select("age", "end").unique("age", keep="last", maintain_order=True), years):
                grid = grid.join(axis, how="cross")
            absent = grid.filter(within).join(held, on=["sex", "age", "year"], how="anti")
            found = held.filter(within).unique(_CELL, keep="first", maintain_order=True)
            cells = pl.concat([found, absent], how="diagonal")
            if cells.is_empty():
                raise InputError(
                    f"Correction {number} of the source {self.source} matches no cell of {self._names(measure)}. "
                    "Correct its `where`, or remove it."
                )
            cells = cells.with_columns(
                value=pl.lit(value, pl.Float64),
                declared_missing=pl.lit(value is None),
                place=pl.lit(f"correction {number}"),
            )
            rows = pl.concat(
                [rows.filter(~(within & (pl.col("measure") == measure) & (pl.col("age") >= 0))), cells]
            )
            changed += cells.height
        self.corrected.append(changed)
        return rows

    def _without_subtotals(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Where age groups overlap, keep the finest that cover the ages."""
        groups = rows.filter(pl.col("age") >= 0).unique(_CELL, maintain_order=True).sort(*_CELL)
        overlaps = (pl.col("age") < pl.col("end").cum_max().shift()).any().over(_YEAR)
        dropped = []
        for year in groups.filter(overlaps).partition_by(_YEAR):
            known = year.drop_nulls("value")
            kept = _finest(list(zip(known["age"], known["end"], strict=True)))
            if kept is None:
                clash = known.filter(pl.col("age") < pl.col("end").cum_max().shift())
                raise InputError(
                    f"{clash['place'][0]}: the age group that starts at {clash['age'][0]} overlaps another of "
                    f"{clash['year'][0]}, and neither is a sum of finer groups. Leave one out with `where`."
                )
            dropped.append(
                year.filter(~pl.Series([pair in kept for pair in year.select("age", "end").rows()]))
            )
        if not dropped:
            return rows
        self.notes.append("Age groups that overlap finer ones were left out as subtotals.")
        return rows.join(pl.concat(dropped), on=_CELL, how="anti", nulls_equal=True, maintain_order="left")

    def _unknown_spread(self, rows: pl.DataFrame) -> pl.DataFrame:
        value = pl.col("value")
        known = pl.col("age") >= 0
        is_unknown = (pl.col("age") == UNKNOWN_AGE) & (pl.col("measure") != "rate") & (value > 0)
        for measure, total in (
            rows.filter(is_unknown).group_by("measure").agg(value.sum()).sort("measure").rows()
        ):
            self.notes.append(
                f"{total:,.0f} {WORDS[measure]} of unknown age were spread over the ages of their sex and year, "
                "in proportion to the known ones."
            )
        share = (value.filter(is_unknown).sum() / value.filter(known).sum()).over(_YEAR)
        return rows.with_columns(value * (1 + pl.when(share.is_finite()).then(share).otherwise(0))).filter(
            known
        )

    def _by_last_birthday(self, rows: pl.DataFrame, measure: Measure, key: str) -> pl.DataFrame:
        """Those who reach x in the year live, and die, at age x - 1 or x, about half at each."""
        figures = rows.filter(measure=measure)
        if (wide := figures.filter(pl.col("end") - pl.col("age") > 1, pl.col("end") != NO_END)).height:
            raise InputError(f"{wide['place'][0]}: `{key}: reached_in_year` needs single ages. Remove it.")
        is_open = pl.col("end") == NO_END
        age = pl.col("age")
        lower = figures.filter(age > 0).with_columns(
            age=age - 1,
            end=pl.when(is_open).then(NO_END).otherwise(age),
            value=pl.when(is_open).then("value").otherwise(pl.col("value") / 2),
        )
        upper = figures.filter(~is_open).with_columns(
            pl.when(age > 0).then(pl.col("value") / 2).otherwise("value")
        )
        halves = pl.concat([upper, lower]).group_by(*_YEAR, "age", maintain_order=True)
        whole = pl.when(pl.col("value").count() == 2).then(pl.col("value").sum())
        moved = halves.agg(pl.col("end").max(), whole, pl.col("place").first(), *_EVIDENCE)
        self.notes.append(
            f"{WORDS[measure].capitalize()} by age reached in the year were moved to age last birthday: half of "
            "those at each age above 0 go to the age below."
        )
        return pl.concat([rows.filter(pl.col("measure") != measure), moved], how="diagonal")

    def _census(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Give each population count to the years that it opens and closes."""
        counts = rows.filter(measure="population")
        rest = rows.filter(pl.col("measure") != "population")
        if (signed := rest.filter(pl.col("side").is_in(["+", "-"]))).height:
            raise InputError(
                f"{signed['place'][0]}: a year with a sign marks a population count at a change of border. "
                "Give this file under `population`."
            )
        if counts.is_empty():
            return rest
        date = self._population_date(counts)
        if self.settings.population_age == "reached_in_year" and date == "mid_year":
            counts = self._by_last_birthday(counts, "population", "population_age")
        elif self.settings.population_age == "reached_in_year" and date == "start_of_year":
            self.notes.append("On 1 January, those who reach an age in the year are still a year younger.")
            counts = counts.filter(pl.col("end") > 1).with_columns(
                age=(pl.col("age") - 1).clip(0), end=pl.col("end") - (pl.col("end") != NO_END).cast(pl.Int64)
            )
        if date == "mid_year":
            self.notes.append("Exposure is the mid-year population.")
            return pl.concat([rest, counts.with_columns(measure=pl.lit("exposure"))], how="diagonal")
        opened = pl.col("year") + int(date == "end_of_year")
        side = pl.col("side")
        self.notes.append(
            "Exposure is the mean of the population counts at the start and the end of each year."
        )
        if borders := counts.filter(side == "+")["year"].unique().sort().to_list():
            self.notes.append(
                f"The territory or its coverage changed in {', '.join(map(str, borders))}: the count marked - closes "
                "the year before, and the count marked + opens the year."
            )
        opening = counts.filter(side.ne_missing("-")).with_columns(measure=pl.lit("opening"), year=opened)
        closing = counts.filter(side.ne_missing("+")).with_columns(measure=pl.lit("closing"), year=opened - 1)
        return pl.concat([rest, opening, closing])

    def _population_date(self, counts: pl.DataFrame) -> str:
        """Dated labels must agree with the study. A title gives way to it, with a caution."""
        files = [file for file in self.files if file.measure == "population"]
        labelled = {_DATES[side] for side in counts["side"].unique() if side in _DATES}
        labelled |= {"start_of_year" for file in files if file.hmd}
        titled = {file.counted_at for file in files if file.counted_at}
        given = self.settings.population_date
        dates = (labelled | {given} if given else labelled) or titled
        if len(dates) != 1:
            stated = " and ".join(sorted(labelled or titled))
            fault = f"is counted at {stated}" if dates else "does not say when it was counted"
            raise InputError(when_counted(self._names("population"), fault))
        date = min(dates)
        if titled - dates:
            self.cautions.append(
                f"{self._names('population')}: it says that it is counted at {min(titled - dates)}, but was read as "
                f"counted at {date}. Check `population_date`."
            )
        elif not (given or labelled):
            self.notes.append(f"{self._names('population')}: it says that it is counted at {date}.")
        return date

    def _shared_years(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The years and sexes that every measure has."""
        year = pl.col("year")
        spans = rows.group_by("measure").agg(first=year.min(), last=year.max(), sexes=pl.col("sex").unique())
        sexes = set.intersection(*map(set, spans["sexes"].to_list()))
        shared = rows.filter(
            year.is_between(spans["first"].max(), spans["last"].min()), pl.col("sex").is_in(sexes)
        )
        if shared.is_empty():
            raise InputError(
                f"The files of the source {self.source} have no sex and year in common: {self.coverage}. Give files "
                "for the same years; a year's exposure needs the population at both its start and its end."
            )
        if shared.height < rows.height and (len(spans) == 2 or spans["last"].max() - spans["last"].min() > 1):  # pyright: ignore
            self.notes.append(
                f"Only the sexes and years that all the files have can be used: {self.coverage}."
            )
        return shared

    @property
    def coverage(self) -> str:
        spans = []
        for measure in dict.fromkeys(file.measure for file in self.files):
            rows = pl.concat(file.rows for file in self.files if file.measure == measure)
            sexes = " and ".join(f"{sex}s" for sex in ("male", "female") if sex in rows["sex"])
            sexes = sexes or "both sexes together"
            spans.append(f"{self._names(measure)} has {sexes} in {rows['year'].min()}-{rows['year'].max()}")
        return "; ".join(spans)

    def _joined(self, rows: pl.DataFrame) -> pl.DataFrame:
        measures = rows["measure"].unique(maintain_order=True).to_list()
        rows = in_common_groups(rows, ["sex", "year"])
        if (merged := rows.filter(pl.col("measure") == "rate", pl.len().over(*_YEAR, "from") > 1)).height:
            raise InputError(
                f"{merged['place'][0]}: rates cannot be added up into the wider age groups of the other file. "
                "Give both in the same groups."
            )
        if rows.filter(pl.col("end") - pl.col("age") < pl.col("to") - pl.col("from")).height:
            self.notes.append("The files group ages differently, so the finer groups were added up.")
        cell = ["sex", "year", "from", "to"]
        figures = rows.group_by(*cell, "measure", maintain_order=True).agg(
            covering_sum("value"), pl.col("place").first(), *_EVIDENCE
        )
        each = {name: pl.col("value").filter(pl.col("measure") == name).first() for name in measures}
        cells = figures.group_by(cell, maintain_order=True).agg(
            pl.col("place").unique(maintain_order=True).str.join(" and "), *_EVIDENCE, **each
        )
        if "opening" in measures:
            cells = cells.with_columns(exposure=(pl.col("opening") + pl.col("closing")) / 2)
        if "rate" in measures:
            cells = self._from_rates(cells, "deaths" if "deaths" in measures else "exposure")
        else:
            self._check_order(cells)
        width = pl.when(pl.col("to") != NO_END).then(pl.col("to") - pl.col("from"))
        return cells.select(
            pl.lit(self.source).alias("source"),
            "sex",
            pl.col("from").alias("age"),
            width.alias("width"),
            "year",
            "deaths",
            "exposure",
            pl.lit(self.settings.exposure_kind).alias("kind"),
            *("place", "copies", "lowest_figure", "sexes_gap", "ages_gap", "declared_missing"),
        ).sort("sex", "age", "year")

    def _from_rates(self, cells: pl.DataFrame, given: Measure) -> pl.DataFrame:
        rate, known = pl.col("rate"), pl.col(given)
        if (usual := cells["rate"].median()) is not None and usual > 1:  # pyright: ignore[reportOperatorIssue]
            raise InputError(
                f"{self._names('rate')}: most of its rates are above 1. If they are per thousand, give the file as "
                "{path: ..., multiplier: 0.001}."
            )
        if given == "deaths":
            self.notes.append("Exposure is deaths over the rate, and so is unknown in a cell without deaths.")
            return cells.with_columns(exposure=pl.when(rate > 0).then(known / rate))
        self.notes.append("Deaths are the rate times the exposure, and so carry the rounding of the rates.")
        return cells.with_columns(deaths=pl.when(known == 0).then(0.0).otherwise(rate * known))

    def _check_order(self, cells: pl.DataFrame) -> None:
        """Only at extreme ages can a year's deaths reach its exposure."""
        both = cells.filter(
            pl.col("deaths") >= 0, pl.col("exposure") >= 0, pl.col("deaths") + pl.col("exposure") > 0
        )
        deaths, exposure = both["deaths"].sum(), both["exposure"].sum()
        if deaths >= exposure and (both["deaths"] >= both["exposure"]).sum() > both.height / 2:
            other = next(file.measure for file in self.files if file.measure != "deaths")
            raise InputError(
                f"{self._names('deaths')} gives {deaths:,.0f} deaths, but {self._names(other)} gives only "
                f"{exposure:,.0f} years of exposure. If the two are swapped or the same, name the right ones; if one "
                "is in thousands, give it as {path: ..., multiplier: 1000}."
            )


def _finest(groups: list[tuple[int, int]]) -> set[tuple[int, int]] | None:
    """The most groups that follow one another from the lowest age to the highest, if any do."""
    if not groups:
        return set()
    chains: dict[int, list[tuple[int, int]]] = {groups[0][0]: []}
    for start, end in groups:
        if start in chains and len(chains[start]) >= len(chains.get(end, [])):
            chains[end] = [*chains[start], (start, end)]
    chain = chains.get(max(end for _, end in groups))
    return None if chain is None else set(chain)


def _with_evidence(rows: pl.DataFrame) -> pl.DataFrame:
    """Compare the figures with the file's own totals, and then drop those totals and any repeats."""
    value, sex, age = pl.col("value"), pl.col("sex"), pl.col("age")
    repeats = pl.col("place").head(2).str.join(" and ")
    rows = rows.group_by(_CELL, maintain_order=True).agg(
        value.first(), repeats, pl.col("declared_missing").first(), copies=pl.len(), lowest_figure=value.min()
    )
    male, female, total = (value.filter(sex == name).first() for name in ("male", "female", "total"))
    by_age = value.filter(age != ALL_AGES)
    # Each figure may be rounded, and the oldest ages may be left out.
    ages_gap = (value.filter(age == ALL_AGES).first() / by_age.sum() - 1).abs()
    complete = (pl.col("end").max() == NO_END) & (age.filter(age >= 0).min() == 0)
    adds = pl.col("measure") != "rate"
    # A corrected figure overrules the file's totals.
    as_read = ~(pl.col("place").str.contains(r"^correction \d+$") & (sex != "total")).any()
    rows = rows.with_columns(
        sexes_gap=pl.when(adds & as_read)
        .then((male + female - total).abs().round(6))
        .over("measure", "year", "side", "age"),
        ages_gap=pl.when(adds & as_read & complete).then(ages_gap).over(_YEAR).fill_nan(None),
    )
    # The sum of the sexes is kept only where a file has nothing finer.
    has_sexes = ((sex != "total") & value.is_not_null()).any().over("measure")
    return rows.filter((sex != "total") | ~has_sexes.all(), age != ALL_AGES)


def in_common_groups(rows: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Add `from` and `to`: the narrowest age groups that no row with the same `by` straddles."""
    starts = (pl.col("age") >= pl.col("end").cum_max().shift()).fill_null(True)
    rows = rows.sort(*by, "age", maintain_order=True).with_columns(block=starts.cum_sum().over(by))
    ends = {"from": pl.col("age").min().over(*by, "block"), "to": pl.col("end").max().over(*by, "block")}
    return rows.with_columns(**ends).drop("block")


def covering_sum(column: str) -> pl.Expr:
    """The sum over a common group, or null where its rows leave some of its ages uncounted."""
    counted = (pl.col("end") - pl.col("age")).filter(pl.col(column).is_not_null()).sum()
    return (
        pl.when(counted == (pl.col("to") - pl.col("from")).first()).then(pl.col(column).sum()).alias(column)
    )
