"""From typed records to the facts that the quality rules test and the times that exposures use."""

from __future__ import annotations

import math
from datetime import date, timedelta
from typing import Any, TypedDict

import polars as pl

from ...actuarial.age_bases import MEAN_EXCESS
from ...actuarial.errors import InputError
from ...config.dates import parse_date
from ...config.lives import Correction, LivesSource, Value
from ..columns.sexes import sex_of
from .lives import bare_code, one_spelling

YEAR = 365.242
_OLDEST = 150
_IN_A_YEAR = {"years": 1, "months": 12, "days": YEAR}
_DEFAULT_BIRTHS = [
    date(1800, 1, 1),
    date(1899, 12, 30),
    date(1899, 12, 31),
    date(1900, 1, 1),
    date(1901, 1, 1),
]
# An older one is a stand-in date, such as 1900-01-01.
_OLDEST_SPOUSE = 115
_DUMMY_NAME = (
    r"(?i)^(?:unknown|not ?known|no ?name|dummy|test|tester|testing|sample|anon|anonymous|deceased|deleted"
    r"|duplicate|do not use|tb[ac]|x{2,}|z{3,}|[^\pL]+)$"
)


def _as(value: Value, field: str, kind: pl.DataType, where: str) -> Any:
    """A value from the study, in the type of the field that it is for."""
    if value is None:
        return None
    text = str(value).strip()
    try:
        if kind == pl.Date:
            return parse_date(text)
        if kind.is_numeric():
            return pl.Series([text]).cast(kind).item()
    except (ValueError, pl.exceptions.InvalidOperationError):
        needed = "a date such as 1938-03-14" if kind == pl.Date else "a number"
        raise InputError(f"{where}: {field} must be {needed}.") from None
    if field == "sex" and (text := sex_of(text)) not in ("male", "female"):
        raise InputError(f"{where}: sex must be male or female.")
    return text


def _chosen(correction: Correction, schema: pl.Schema, where: str) -> pl.Expr:
    tests = []
    for field, given in correction.where.items():
        values = [
            _as(v, field, schema[field], where) for v in (given if isinstance(given, list) else [given])
        ]
        column = pl.col(field)
        known = [value for value in values if value is not None]
        if schema[field] == pl.String:
            column = column.str.to_lowercase()
            known = [text.lower() for text in known]
        test = column.is_in(pl.Series(known, dtype=schema[field]).implode()).fill_null(False)
        tests.append(test | column.is_null() if None in values else test)
    return pl.all_horizontal(tests)


class AppliedCorrection(TypedDict):
    fields: list[str]
    rows: int
    reason: str


def corrected(
    records: pl.LazyFrame, name: str, source: LivesSource
) -> tuple[pl.LazyFrame, list[AppliedCorrection]]:
    """Apply the source's corrections in order, and say how many records each one touched."""
    schema = records.collect_schema()
    applied: list[AppliedCorrection] = []
    for number, correction in enumerate(source.corrections, 1):
        where = f"sources.{name}.corrections, number {number}"
        chosen = _chosen(correction, schema, where)
        rows, files = records.filter(chosen).select(pl.len(), pl.col("file").n_unique()).collect().row(0)
        if not rows:
            raise InputError(f"{where}: no record matches its `where`. Correct it, or remove the correction.")
        if files > 1 and "row" in correction.where and "file" not in correction.where:
            raise InputError(f"{where}: several files have that row. Add `file` to its `where`.")
        changes = {}
        for field, value in correction.set.items():
            new = pl.lit(_as(value, field, schema[field], where), schema[field])
            changes[field] = pl.when(chosen).then(new).otherwise(field)
            if f"{field}_readable" in schema:
                changes[f"{field}_readable"] = pl.col(f"{field}_readable") | chosen
        records = records.with_columns(**changes)
        applied.append({"fields": list(correction.set), "rows": rows, "reason": correction.reason})
    return records, applied


def status_facts(source: LivesSource) -> dict[str, pl.Expr]:
    """Whether the status means death, and whether it means anything."""
    if not source.columns.status:
        return {"died": pl.lit(False)}
    code = bare_code(pl.col("status").fill_null(""))

    def among(codes: list[str]) -> pl.Expr:
        return code.is_in(
            pl.select(bare_code(pl.lit(pl.Series(codes, dtype=pl.String)))).to_series().implode()
        )

    died = among(source.died) if source.died is not None else (code != "") & ~among(source.alive or [])
    return {
        "died": died,
        "status_known": died | (code != "" if source.alive is None else among(source.alive)),
    }


def _by_status(records: pl.LazyFrame, source: LivesSource) -> dict[str, pl.Expr]:
    """The same facts, worked out once for each different status."""
    if not source.columns.status:
        return status_facts(source)
    status = pl.col("status").fill_null("")
    facts = records.select(status.unique()).with_columns(**status_facts(source)).collect(engine="streaming")
    return {fact: status.is_in(facts.filter(fact)["status"].implode()) for fact in facts.columns[1:]}


def _by_ages(records: pl.LazyFrame, source: LivesSource) -> pl.LazyFrame:
    excess = MEAN_EXCESS[source.entry_age_basis or "exact"]
    start = pl.col("entry_age") / _IN_A_YEAR[source.age_unit] + excess
    if source.columns.time_observed:
        stop = start + pl.col("time_observed") / _IN_A_YEAR[source.time_unit or source.age_unit]
    else:
        stop = pl.col("exit_age") / _IN_A_YEAR[source.age_unit] + excess
    # Rounded, so that one life's exit and another's entry at the same age stay a tie.
    start, stop = start.round(11), stop.round(11)
    return records.with_columns(
        years_observed=stop - start,
        last_age=stop,
        in_force=False,
        born=0.0,
        entered=start,
        start=start,
        stop=stop + (pl.col("died") & (stop == start)) * (0.5 / YEAR),
        cutoff=pl.lit(None, pl.Float64),
    )


def _fits_basis(source: LivesSource) -> pl.Expr:
    """Whether the entry age is one that its basis allows. A blank or negative one is left to other rules."""
    age = pl.col("entry_age")
    fits = age <= _OLDEST
    if source.entry_age_basis != "exact":
        fits &= age % 1 == 0
    if source.entry_age_basis == "next":
        fits &= age != 0
    return fits.fill_null(True)


def _implied_birth(source: LivesSource) -> pl.Expr:
    """The day of birth that gives the issue age, so that whole years of age end on anniversaries."""
    age = pl.col("entry_age") + MEAN_EXCESS[source.entry_age_basis or "exact"]
    age = pl.when(age.is_between(0, _OLDEST + 1)).then(age)
    years_before = pl.col("entry_date").dt.offset_by(pl.format("-{}y", age.floor().cast(pl.Int32)))
    return years_before.cast(pl.Int32) - (age % 1 * YEAR).round()


def _default_births(records: pl.LazyFrame) -> pl.Series:
    """The dates that systems write for an unknown birth, unless births around them are about as common."""
    born = pl.col("birth_date")
    early = records.select(born).filter(born < date(1903, 1, 1)).collect(engine="streaming")
    near = {day: early.filter((born - day).abs() <= timedelta(days=365)) for day in _DEFAULT_BIRTHS}
    heaped = [day for day, births in near.items() if 5 * births.filter(born == day).height > births.height]
    return pl.Series(heaped, dtype=pl.Date)


def _repeated(records: pl.LazyFrame) -> pl.Expr:
    """Further copies of one benefit, whose amounts would be added together.

    Where successive extracts are stacked by mistake, the copy's amount may have risen.
    """
    present = records.collect_schema()
    benefit = [name for name in ("id", "birth_date", "entry_date", "entry_age", "product") if name in present]
    extract = [name for name in ("file", "extract_date") if name in present]
    keys = {"benefit": benefit, "amount": [*benefit, "amount"], "extract": [*benefit, *extract]}
    ids = (
        records.drop_nulls("id").select("record", bare_code(pl.col("id")).hash()).collect(engine="streaming")
    )
    if ids["id"].n_unique() == ids.height:
        return pl.lit(False)
    recurring = pl.col("record").is_in(ids.filter(pl.col("id").is_duplicated())["record"].implode())
    known = records.filter(recurring).with_columns(bare_code(pl.col("id")))
    hashes = known.select("record", **{name: pl.struct(fields).hash() for name, fields in keys.items()})
    first = {name: pl.col(name).is_first_distinct() for name in keys}
    shared = hashes.collect(engine="streaming").filter(pl.col("benefit").is_duplicated())
    later = shared.filter(~first["amount"] | (first["extract"] & ~first["benefit"]))
    return pl.col("record").is_in(later["record"].implode())


def _by_dates(records: pl.LazyFrame, source: LivesSource, last_day: date | None) -> pl.LazyFrame:
    present = set(records.collect_schema())

    def day(field: str) -> pl.Expr:
        return pl.col(field).cast(pl.Int32).cast(pl.Float64) if field in present else pl.lit(None, pl.Float64)

    born = _implied_birth(source) if source.by_issue_age else day("birth_date")
    entry, extract = day("entry_date"), day("extract_date")
    left = day("exit_date")
    death = day("death_date")
    coded = pl.col("died")
    # Someone who left alive and died later is an ordinary exit.
    died = coded | (death.is_not_null() & ~(left < death).fill_null(False))
    ended = pl.when(died).then(death.fill_null(left)).otherwise(left)
    cutoff = extract + 1
    in_force = ~died & (ended.is_null() | (ended >= cutoff).fill_null(False))
    stop = pl.when(in_force).then(cutoff.fill_null(math.inf)).otherwise(ended + 0.5 * died)
    # Without an extract date, nobody is known to be alive after the period.
    horizon = pl.lit(last_day, pl.Date).cast(pl.Int32) + 1
    last_seen = pl.when(died | cutoff.is_not_null()).then(stop).otherwise(pl.min_horizontal(stop, horizon))
    readable = pl.all_horizontal(pl.col("^(exit|death)_date_readable$"))
    facts = {
        "died": died,
        "in_force": in_force,
        "born": born,
        "entered": entry,
        "start": pl.when(entry.is_not_null()).then(pl.max_horizontal(entry, day("transfer_date"))),
        "stop": stop,
        "cutoff": cutoff,
        "death_dated": ~died | ended.is_not_null() | ~readable,
        "days_from_entry_to_exit": ended - entry,
        "last_age": pl.when(readable & last_seen.is_finite()).then((last_seen - born) / YEAR),
    }
    if "birth_date" in present:
        facts["days_from_birth_to_entry"] = entry - born
        facts["default_birth_date"] = (
            pl.col("birth_date").is_in(_default_births(records).implode()).fill_null(False)
        )
    if "extract_date" in present:
        facts["days_from_birth_to_extract"] = extract - born
        facts["days_from_entry_to_extract"] = extract - entry
        facts["days_from_death_to_extract"] = pl.when(died).then(extract - ended)
    if "status" in present:
        # A blank status is harmless where the dates say what happened.
        facts["status_known"] = pl.col("status_known") | (
            pl.col("status").is_null() & (in_force | ("death_date" in present))
        )
    if "death_date" in present:
        by_status = (coded == died) if "status" in present else pl.lit(True)
        facts["death_fields_agree"] = by_status & (left == death).fill_null(True)
    if "report_date" in present:
        reported = day("report_date")
        in_time = (reported >= ended) & (reported < cutoff).fill_null(True)
        facts["report_date_fits"] = ~died | in_time.fill_null(False)
        facts["reported"] = pl.when(died & in_time).then(reported)
    if "spouse_birth_date" in present:
        spouse_born = day("spouse_birth_date")
        living = (pl.coalesce(cutoff, horizon, entry) - spouse_born).is_between(0, _OLDEST_SPOUSE * YEAR)
        fits = pl.col("spouse_birth_date_readable") & living.fill_null(True)
        facts["spouse date fits"] = fits | ~in_force
        facts["spouse born"] = pl.when(fits).then(spouse_born)
    return records.with_columns(**facts)


def staged(records: pl.LazyFrame, source: LivesSource, last_day: date | None) -> pl.LazyFrame:
    """Add `died`, `in_force`, the times (`born`, `entered`, `start`, `stop`, `cutoff`) and the facts to test.

    Times are days since 1970, or ages for records given by ages. Without an extract date, a record in force
    never stops, and its age is judged on `last_day`.
    """
    present = set(records.collect_schema())
    records = records.with_columns(
        *(
            one_spelling(records, field)
            for field in (*source.categories, "product", "status", "cause")
            if field in present
        ),
        **_by_status(records, source),
    )
    if names := [field for field in ("surname", "forename") if field in present]:
        dummy = pl.any_horizontal(pl.col(names).str.contains(_DUMMY_NAME).fill_null(False))
        records = records.with_columns(dummy_name=dummy)
    if {"id", "amount"} <= present:
        records = records.with_columns(repeated=_repeated(records))
    if source.numbers:
        readable = pl.all_horizontal(f"{name}_readable" for name in source.numbers)
        records = records.with_columns(covariates_readable=readable)
    if source.entry_age_basis and source.age_unit == "years":
        records = records.with_columns(entry_age_fits_basis=_fits_basis(source))
    return _by_ages(records, source) if source.by_ages else _by_dates(records, source, last_day)
