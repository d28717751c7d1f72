"""What of a run's figures may leave the firm, in a report, a release or an audit pack."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from ..actuarial.arrays import Floats
from ..actuarial.studies.levels import AND, LONG_DURATION
from ..config.privacy import FEWEST, holds_individuals

WITHHELD = f"Amounts of fewer than {FEWEST} records are withheld, as are others that would give them away."
_ROUNDINGS = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, np.nan])
_FATES = ("quarantined", "merged", "outside", "used")
_BAND = re.compile(r"(?P<low>\d+)(?:-(?P<high>\d+)|(?P<open>\+))?|under (?P<limit>\d+)")


@dataclass(frozen=True)
class WholeRun:
    """The settings and the other output files beside which a file is released. A report's section has neither."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    rows: Callable[[str], pl.DataFrame | None] = lambda name: None

    @cached_property
    def individual(self) -> list[str]:
        """The sources of individual records."""
        return [
            name for name, source in self.settings.get("sources", {}).items() if holds_individuals(source)
        ]

    @property
    def has_causes_of_members(self) -> bool:
        """Certificates of death are individual too, but their exposures are a registry's."""
        name = (self.settings.get("causes") or {}).get("source")
        return name in self.individual and self.settings["sources"][name]["kind"] != "causes"

    @property
    def is_thin(self) -> pl.Expr:
        """One life's exposure gives its dates. A life adds at most a year to a cell, so five years are five lives."""
        return pl.col("source").is_in(self.individual) & (pl.col("exposure") < FEWEST).fill_null(True)

    @cached_property
    def _thin_cells(self) -> pl.DataFrame | None:
        cells = self.rows("exposure.csv")
        return None if cells is None else cells.filter(self.is_thin)

    def secret_exposure(self, exposure: float | None, levels: Mapping[str, object]) -> float:
        """What a sum of exposure tells beyond exposure.csv: its years in that file's blank cells, or else all of it.

        `levels` say which cells it adds up. One that is None or `all` leaves none out.
        """
        if exposure is None or exposure < FEWEST:
            return exposure or 0.0
        years = self.blank_years(levels)
        return exposure if years is None else years

    def blank_years(self, levels: Mapping[str, object]) -> float | None:
        """The years in the blank cells of exposure.csv at these levels, if that file tells them apart."""
        conditions = [
            _at_level(factor, level) for factor, level in levels.items() if level not in (None, "all")
        ]
        if self._thin_cells is None or any(condition is None for condition in conditions):
            return None
        thin = self._thin_cells.filter(True, *(each for each in conditions if each is not None))
        # After a purge the years of those cells are no longer known, and may be few.
        return float(thin["exposure"].fill_null(1e-9).sum())


def _at_level(factor: str, level: object) -> pl.Expr | None:
    """The cells of exposure.csv at a level, if that file tells them apart."""
    if factor in ("source", "sex"):
        return pl.col(factor) == str(level)
    if factor not in ("age", "year") or not (band := _BAND.fullmatch(str(level))):
        return None
    if band["limit"]:
        return pl.col(factor) < int(band["limit"])
    low = int(band["low"])
    return pl.col(factor) >= low if band["open"] else pl.col(factor).is_between(low, int(band["high"] or low))


def too_few(counts: Sequence[float], hidden: Sequence[bool] | None = None) -> list[bool]:
    """Which parts of a total to withhold: the small ones, then the next smallest until no subtraction helps."""
    chosen = [0 < count < FEWEST for count in counts] if hidden is None else list(hidden)
    for place in sorted(range(len(counts)), key=counts.__getitem__) if any(chosen) else ():
        if sum(count for count, held in zip(counts, chosen, strict=True) if held) >= FEWEST:
            break
        chosen[place] |= counts[place] > 0
    return chosen


def too_few_in_grid(counts: Floats) -> np.ndarray:
    """The same for a two-way table, whose rows and columns each have a total."""
    hidden = (counts > 0) & (counts < FEWEST)
    before = 0
    while hidden.sum() > before:
        before = hidden.sum()
        for lines, held in ((counts, hidden), (counts.T, hidden.T)):
            # A cell that is all of the line across it is that line's total, and hides nothing.
            useful = lines * (((lines > 0).sum(axis=0) > 1) | held | (min(lines.shape) == 1))
            for place in np.flatnonzero(held.any(axis=1)):
                held[place] = too_few(useful[place].tolist(), held[place].tolist())
                # One that is withheld alone follows from its total, however large it is.
                others = np.where(held[place] | (useful[place] == 0), np.inf, useful[place])
                held[place, others.argmin()] |= held[place].sum() == 1 and others.min() < np.inf
    return hidden


def blurred_ratios(ratios: Floats, deaths: Floats, expected_deaths: Floats) -> tuple[Floats, Floats]:
    """Ratios by amounts for tables that overlap, each with the step to which it is rounded; NaN if it is withheld.

    Among every pair of factors, some difference of cells would hold one death. So a step is worth at least two
    deaths of the cell's mean amount, which is small beside the ratio's interval, and no difference tells an amount.
    """
    with np.errstate(divide="ignore"):
        steps = _ROUNDINGS[np.searchsorted(_ROUNDINGS[:-1], 2 / expected_deaths)]
    steps[deaths < FEWEST] = np.nan
    return np.round(ratios / steps) * steps, steps


def without_few(rows: pl.DataFrame, count: str, *amounts: str) -> pl.DataFrame:
    """Rows that are the parts of one total, with their amounts blank where `count` is too small."""
    return _blank(rows, pl.lit(pl.Series(too_few(rows[count].to_list()), dtype=pl.Boolean)), *amounts)


def _blank(rows: pl.DataFrame, where: pl.Expr, *columns: str) -> pl.DataFrame:
    return rows.with_columns(
        pl.when(where).then(None).otherwise(name).alias(name) for name in columns if name in rows.columns
    )


def _reconciliation(rows: pl.DataFrame) -> pl.DataFrame:
    for counts in rows.filter(measure="rows").iter_rows(named=True):
        hidden = [fate for fate, few in zip(_FATES, too_few([counts[f] for f in _FATES]), strict=True) if few]
        own = (pl.col("source") == counts["source"]) & (pl.col("measure") == "amount")
        rows = _blank(rows, own, *hidden, *["read"] * (counts["read"] < FEWEST))
    return rows


def _secret_rows(rows: pl.DataFrame, secrets: Sequence[float], total: Sequence[str]) -> pl.Expr:
    """The rows whose secret years are few, and as many more as keep them from being taken from their `total`."""
    numbered = (
        rows.select(total).with_row_index("place").with_columns(secret=pl.Series(secrets, dtype=pl.Float64))
    )
    places = [
        place
        for part in numbered.partition_by(total)
        for place in part["place"].filter(too_few(part["secret"].to_list()))
    ]
    return pl.int_range(pl.len()).is_in(places)


def _exposure(rows: pl.DataFrame, run: WholeRun) -> pl.DataFrame:
    return _blank(rows, run.is_thin, "exposure")


def _hazards(rows: pl.DataFrame, run: WholeRun) -> pl.DataFrame:
    """A crude hazard gives the exposure back, and so does a fitted one beside the expected deaths."""
    secrets = [
        run.secret_exposure(exposure, {"sex": sex, "age": int(age)})
        for sex, age, exposure in rows.select("sex", "age", "exposure").rows()
    ]
    figures = [name for name in rows.columns if name.startswith(("exposure", "crude", "fitted"))]
    return _blank(rows, _secret_rows(rows, secrets, ["name", "sex"]), *figures)


def _graduations(rows: pl.DataFrame, run: WholeRun) -> pl.DataFrame:
    """Grouped experience is graduated on the cells of exposure.csv, perhaps pooled or times an offset."""
    of_portfolio = (run.settings.get("portfolio") or {}).get("models") or {}
    secrets = [
        (name in of_portfolio and run.blank_years({"sex": sex, "age": int(age), "year": year})) or 0.0
        for name, sex, age, year in rows.select("name", "sex", "age", "year").rows()
    ]
    return _blank(rows, _secret_rows(rows, secrets, ["name", "sex"]), "exposure", "expected")


def _cause_deaths(rows: pl.DataFrame, run: WholeRun) -> pl.DataFrame:
    if not run.has_causes_of_members:
        return rows
    divided = (run.settings["causes"].get("factors") or [None])[0]
    secrets = []
    for cell in rows.iter_rows(named=True):
        age = int(cell["age"])
        ages = f"{age}-{age + int(cell['width']) - 1}" if cell["width"] else f"{age}+"
        levels = {"sex": None if cell["sex"] == "total" else cell["sex"], "year": cell["year"], "age": ages}
        secrets.append(run.secret_exposure(cell["exposure"], {divided: "some"} if divided else levels))
    return _blank(rows, _secret_rows(rows, secrets, ["cause", "sex", "year"]), "exposure")


def _decrements(rows: pl.DataFrame, run: WholeRun) -> pl.DataFrame:
    """A life table of crude rates gives back every exposure in it."""
    cells = run.rows("cause_deaths.csv") if run.has_causes_of_members else None
    if cells is None:
        return rows
    secret = set(_cause_deaths(cells, run).filter(pl.col("exposure").is_null()).select("sex", "year").rows())
    in_secret_table = pl.Series(
        [table in secret for table in rows.select("sex", "year").rows()], dtype=pl.Boolean
    )
    return rows.remove(in_secret_table, basis="observed")


def _intensities(rows: pl.DataFrame, _: WholeRun) -> pl.DataFrame:
    """A band's durations add up to its row without one."""
    rows = rows.with_columns(whole=pl.col("duration").is_null())
    total = [name for name in ("group", "transition", "start", "whole") if name in rows.columns]
    secret = _secret_rows(rows, rows["exposure"].fill_null(0).to_list(), total)
    return _blank(rows, secret, "exposure", "rate", "lower", "upper", "expected").drop("whole")


def _concentration(rows: pl.DataFrame, _: WholeRun) -> pl.DataFrame:
    """A tenth's share of the total is the amount of its lives."""
    few = pl.col("lives") < 10 * FEWEST if "lives" in rows.columns else pl.lit(True)
    return _blank(rows, few, "share")


def _experience_study(rows: pl.DataFrame, run: WholeRun) -> pl.DataFrame:
    """Each reference measures the same deaths, and so withholds the same rows."""
    if "reference" not in rows.columns:
        return _ratios(rows)
    kept = pl.concat(_without_overlaps(part, _ratios(part)) for part in rows.partition_by("reference"))
    secrets = [
        run.secret_exposure(row["exposure"], _levels_of(row)) if row["basis"] == "lives" else 0.0
        for row in kept.iter_rows(named=True)
    ]
    # One sex's exposure is that of both less the other's.
    marked = kept.with_columns(secret=_secret_rows(kept, secrets, ["reference", "factor", "sex"]))
    secret = pl.col("secret").any().over("reference", "factor", "level") & (pl.col("basis") == "lives")
    return _blank(marked, secret, "exposure").drop("secret")


def _levels_of(row: Mapping[str, Any]) -> Mapping[str, object]:
    return {"sex": row["sex"]} | dict(
        zip(row["factor"].split(AND), str(row["level"]).split(AND), strict=False)
    )


def _without_overlaps(rows: pl.DataFrame, kept: pl.DataFrame) -> pl.DataFrame:
    """Where one factor divides another's levels further, a withheld row is the one less the rest of the other.

    That is so for a pair and its two factors, and for durations beside policy years or a shorter select period.
    """
    factor = pl.col("factor")
    by_sex = pl.col("sex").is_not_null()
    withheld = rows.join(kept, on=["factor", "level", "sex", "basis"], how="anti", nulls_equal=True)
    long_durations = rows.filter(factor == "duration", pl.col("level") == str(LONG_DURATION)).height
    durations_overlap = long_durations or "policy_year" in rows["factor"]
    for of_sexes in (by_sex, ~by_sex):
        touched = set(withheld.filter(of_sexes)["factor"])
        overlapping = [name for name in touched if AND in name]
        if durations_overlap and touched & {"duration", "policy_year"}:
            overlapping.append("duration")
        kept = kept.remove(of_sexes, factor.is_in(overlapping), basis="amounts")
    return kept


def _ratios(rows: pl.DataFrame) -> pl.DataFrame:
    """Levels add up to a total, and so do the sexes. Even without a death, one life's amount shows in `expected`."""
    amounts = rows.with_row_index("place").filter(basis="amounts")
    amounts = amounts.with_columns(hidden=pl.col("deaths") < FEWEST)
    level = ("factor", "level")
    hidden = pl.col("hidden")
    before = -1
    while amounts["hidden"].sum() > before and amounts.height:
        before = amounts["hidden"].sum()
        amounts = amounts.with_columns(
            hidden=hidden.any().over(level) & (hidden | pl.col("sex").is_not_null())
        )
        amounts = pl.concat(
            part.with_columns(hidden=pl.Series(too_few(part["deaths"].to_list(), part["hidden"].to_list())))
            for part in amounts.partition_by("factor", "sex")
        )
    for also in (pl.col("sex").is_not_null(), pl.lit(True)):
        amounts = amounts.with_columns(hidden=hidden | also & pl.col("factor").is_in(_leaking(amounts)))
    return rows.remove(pl.int_range(pl.len()).is_in(amounts.filter(hidden)["place"].to_list()))


def _leaking(amounts: pl.DataFrame) -> list[str]:
    """The factors in which a sex's total, less the levels where only that sex dies, leaves too few deaths."""
    sex, deaths = pl.col("sex"), pl.col("deaths")
    # The withheld levels of both sexes are known only by their sum, and so count as one.
    shown = pl.when((sex.is_null() & ~pl.col("hidden")).any().over("factor", "level")).then("level")
    cells = amounts.with_columns(shown=shown).filter(sex.is_not_null(), deaths > 0)
    cells = cells.filter(deaths.sum().over("factor", "sex") >= FEWEST).filter("hidden")
    left = (
        cells.filter(sex.n_unique().over("factor", "shown") > 1).group_by("factor", "sex").agg(deaths.sum())
    )
    return left.filter(deaths < FEWEST)["factor"].to_list()


def _table_check(rows: pl.DataFrame, _: WholeRun) -> pl.DataFrame:
    few = (pl.col("basis") == "amounts") & pl.col("deaths").is_between(1, FEWEST - 1)
    return _blank(rows, few, "ratio", "lower", "upper")


Rule = Callable[[pl.DataFrame, WholeRun], pl.DataFrame | None]
# A line for each record, or cells fine enough to single one out.
_NEVER = "duplicates exposure_by extract_changes flagged_rows policy_values"
# Fitted rates, estimates, tests, totals and counts. Exclusions give only a row's number and the rule that it broke.
_AS_THEY_ARE = """
    aggregation backtest basis capital cash_flows catching_up cause_codes cause_correspondence
    cause_dependence cause_effects cause_elimination cause_fits cause_projection cause_residuals cause_tests
    coefficients cox equivalent_reserves flagged_cells graduation_tests improvement_scale
    incidence last_release li_lee life_tables model_ranking model_values models occupancy portfolio_comparison
    portfolio_financial portfolio_nested portfolio_residuals portfolio_tests prediction_error projection
    quality quarantine reference_trends risk_adjustment risk_groups risk_margin scenario_causes
    scenario_values scenarios schedules sensitivities shock_comparison shock_years state_policies
    state_policy_values survival_curves table table_first_order table_first_order_select table_flags
    table_layers table_select time_series trend_tests ungrouped values yield_curve
"""
# What a release holds of each output file. One that is not listed here is withheld.
RULES: dict[str, Rule] = {
    **{f"{name}.csv": lambda rows, _: None for name in _NEVER.split()},
    **{f"{name}.csv": lambda rows, _: rows for name in _AS_THEY_ARE.split()},
    "actual_expected.csv": _experience_study,
    "best_estimate.csv": lambda rows, _: without_few(rows, "policies", "amount", "best_estimate"),
    "cause_deaths.csv": _cause_deaths,
    "concentration.csv": _concentration,
    "decrements.csv": _decrements,
    "exposure.csv": _exposure,
    # These sums are in actual_expected.csv, as far as they can be shown.
    "glm.csv": lambda rows, _: _blank(rows, pl.col("basis") == "amounts", "actual", "expected"),
    "graduations.csv": _graduations,
    "intensities.csv": _intensities,
    "policy_years.csv": lambda rows, _: without_few(rows, "exposure", "exposure", "q"),
    "portfolio_hazards.csv": _hazards,
    "reconciliation.csv": lambda rows, _: _reconciliation(rows),
    "table_actual_expected.csv": _experience_study,
    "table_check.csv": _table_check,
}


def describes_records(name: str) -> bool:
    return name.removesuffix(".csv") in _NEVER.split()


def releasable(name: str, rows: pl.DataFrame, run: WholeRun | None = None) -> pl.DataFrame | None:
    """The file without what describes an individual: `rows` itself if nothing does, and None if all does."""
    # A file that gains a line for each record is no longer the file that was classified.
    if name not in RULES or ("row" in rows.columns and name != "quarantine.csv"):
        return None
    # The amount of a cell with one life, or one death, is that person's pension.
    kept = RULES[name](rows.drop("deaths_amount", "exposure_amount", strict=False), run or WholeRun())
    return rows if kept is not None and kept.equals(rows) else kept


def reportable(name: str, rows: pl.DataFrame) -> pl.DataFrame:
    """The same for a file that a report shows, since the report goes into every release."""
    kept = releasable(name, rows)
    return rows.clear() if kept is None else kept
