"""What of a run's figures may leave the firm, in a report, a release or an audit pack."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import polars as pl

from ..actuarial.studies.levels import AND, LONG_DURATION
from ..config.privacy import FEWEST

WITHHELD = f"Amounts of fewer than {FEWEST} records are withheld, as are others that would give them away."
_FATES = ("quarantined", "merged", "outside", "used")


def too_few(counts: Sequence[float], hidden: Sequence[bool] | None = None) -> list[bool]:
    """Which parts of a total to withhold: the small ones, then the next smallest until no subtraction helps."""
    chosen = [0 < count < FEWEST for count in counts] if hidden is None else list(hidden)
    for place in sorted(range(len(counts)), key=counts.__getitem__) if any(chosen) else ():
        if sum(count for count, held in zip(counts, chosen, strict=True) if held) >= FEWEST:
            break
        chosen[place] |= counts[place] > 0
    return chosen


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


def _experience_study(rows: pl.DataFrame) -> pl.DataFrame:
    """Each reference measures the same deaths, and so withholds the same rows."""
    if "reference" not in rows.columns:
        return _ratios(rows)
    kept = pl.concat(_without_overlaps(part, _ratios(part)) for part in rows.partition_by("reference"))
    return _blank(kept, (pl.col("basis") == "lives") & (pl.col("exposure") < FEWEST), "exposure")


def _without_overlaps(rows: pl.DataFrame, kept: pl.DataFrame) -> pl.DataFrame:
    """Where one factor divides another's levels further, a withheld row is the one less the rest of the other.

    That is so for a pair and its two factors, and for durations beside policy years or a shorter select period.
    """
    factor, by_sex = pl.col("factor"), pl.col("sex").is_not_null()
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
    amounts, level = amounts.with_columns(hidden=pl.col("deaths") < FEWEST), ("factor", "level")
    hidden, before = pl.col("hidden"), -1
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


def releasable(name: str, rows: pl.DataFrame, individual: Collection[str] = ()) -> pl.DataFrame | None:
    """The file without what describes an individual: `rows` itself if nothing does, and None if all does.

    `individual` names the sources of individual records.
    """
    # Exclusions are evidence, and give no more than a row's number and the rule that it broke.
    if ("row" in rows.columns and name != "quarantine.csv") or name == "exposure_by.csv":
        return None
    # The amount of a cell with one life, or one death, is that person's pension.
    kept = rows.drop("deaths_amount", "exposure_amount", strict=False)
    if name == "exposure.csv":
        # One life's exposure gives its dates. A life adds at most a year to a cell, so five years are five lives.
        thin = pl.col("source").is_in(list(individual)) & (pl.col("exposure") < FEWEST)
        kept = _blank(kept, thin, "exposure")
    elif name in ("actual_expected.csv", "table_actual_expected.csv"):
        kept = _experience_study(kept)
    elif name == "policy_years.csv":
        kept = _blank(kept, pl.col("exposure") < FEWEST, "exposure", "q")
    elif name == "glm.csv":
        # These sums are in actual_expected.csv, as far as they can be shown.
        kept = _blank(kept, pl.col("basis") == "amounts", "actual", "expected")
    elif name == "reconciliation.csv":
        kept = _reconciliation(kept)
    elif name == "best_estimate.csv":
        kept = without_few(kept, "policies", "amount", "best_estimate")
    return rows if kept.equals(rows) else kept


def reportable(name: str, rows: pl.DataFrame) -> pl.DataFrame:
    """The same for a file that a report shows, since the report goes into every release."""
    kept = releasable(name, rows)
    return rows.clear() if kept is None else kept
