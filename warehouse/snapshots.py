"""From the rows of a series of snapshots and their exits to one record a benefit, with the history of its terms."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import TypedDict

import polars as pl

from ..actuarial.errors import InputError
from ..config.lives import EXIT_FIELDS, LivesSource
from ..extracts.questions import Questions
from ..extracts.sources.lives import bare_code
from ..extracts.sources.snapshots import term_fields
from ..extracts.sources.staging import YEAR, status_facts
from .exposure import TERM_TIMES, date_of
from .workspace import Workspace, parquet

_DAYS_A_MONTH = YEAR / 12
_PLACE = ("record", "file", "row")


class SeriesSummary(TypedDict):
    """`entrant_exits` are those of lives that never reached a snapshot. The three last counts were left out."""

    dates: list[str]
    from_entry: bool
    entrants: int
    entrant_exits: int
    entrant_exits_expected: float
    backdated: int
    exits_before: int
    exits_after: int
    exits_unknown: int


@dataclass(frozen=True)
class Assembled:
    """`records` are as a single extract on the last day would list them, each with its latest terms.

    `terms` has a row for each stretch in which a record's amount and factors stand still: record, the
    `TERM_TIMES` (null where the record's own limit holds), and those fields.
    """

    records: pl.LazyFrame
    terms: pl.LazyFrame
    summary: SeriesSummary


def assemble(
    work: Workspace, rows: pl.LazyFrame, name: str, source: LivesSource, *, from_entry: bool
) -> Assembled:
    """`rows` are the typed rows of all the files. Those from the file of exits have no `extract_date`."""
    lines = work.folder / "lines.parquet"
    _lines(rows, source).sink_parquet(lines, compression="lz4")
    work.run(f"CREATE VIEW lines AS FROM {parquet(lines)}")
    _refuse_unplaced(work, rows, source)
    work.transform("snapshots_runs")
    days = [date_of(day) for day in work.frame("SELECT day FROM series ORDER BY day")["day"]]
    questions = Questions()
    with questions.collecting():
        _refuse_gaps(days, name, source)
    with questions.collecting():
        _refuse_copies(work, rows)
    questions.refuse()
    work.transform("snapshots_exits", from_entry=from_entry)
    if not source.exits or source.exits.unknown_ids == "refuse":
        _refuse_unknown_ids(work, rows, name)

    followed = work.frame("FROM followed ORDER BY run").with_row_index("record").cast({"record": pl.Int64})
    stretches = work.frame("FROM terms ORDER BY run, until NULLS LAST").lazy()
    terms = stretches.join(followed.lazy().select("run", "record"), on="run", maintain_order="left").join(
        rows.select(*_with_flags(rows, term_fields(source)), line="record"), on="line", maintain_order="left"
    )
    times = dict(zip(TERM_TIMES, ("since", "until", "dated"), strict=True))
    return Assembled(
        records=_records(rows, followed.lazy(), terms, source, days[-1]),
        terms=terms.select(
            "record",
            *(pl.col(column).cast(pl.Float64).alias(time) for time, column in times.items()),
            *term_fields(source),
        ),
        summary=_summary(work, days, from_entry),
    )


def as_observed(records: pl.LazyFrame) -> pl.LazyFrame:
    """Cut staged records to the time that the snapshots vouch for."""
    # An end date in a snapshot that falls before the next one explains why the record is gone.
    unexplained = pl.col("in_force") | (pl.col("stop") > pl.col("gone by") + 1)
    vanished = (pl.col("vanished at").is_not_null() & unexplained).fill_null(False)
    stop = pl.when(vanished).then(pl.max_horizontal("vanished at", "start")).otherwise("stop")
    observed = records.with_columns(
        start=pl.when(pl.col("start").is_not_null()).then(pl.max_horizontal("start", "observed from")),
        stop=stop,
        in_force=pl.col("in_force") & ~vanished,
        last_age=pl.when(vanished).then((stop - pl.col("born")) / YEAR).otherwise("last_age"),
        **{"has vanished": vanished},
    )
    return observed.drop("vanished at", "gone by", "observed from")


def _day(rows: pl.LazyFrame, field: str) -> pl.Expr:
    return pl.col(field).cast(pl.Int32) if field in rows.collect_schema() else pl.lit(None, pl.Int32)


def _with_flags(rows: pl.LazyFrame, fields: list[str] | tuple[str, ...]) -> list[str]:
    """Those of the fields that the rows have, with the columns that say whether their cells could be read."""
    present = rows.collect_schema()
    return [name for field in fields for name in (field, f"{field}_readable") if name in present]


def _lines(rows: pl.LazyFrame, source: LivesSource) -> pl.LazyFrame:
    """What `snapshots_runs.sql` needs to know of each row."""
    present = rows.collect_schema()
    snapshot_day = _day(rows, "extract_date")
    left = _day(rows, "exit_date")
    died = _day(rows, "death_date")
    exit_day = pl.min_horizontal(left, died)
    death = status_facts(source)["died"] | (died == exit_day).fill_null(False)
    garbled = ~pl.all_horizontal(pl.lit(True), pl.col("^(exit|death)_date_readable$"))
    has_ended = (exit_day <= snapshot_day).fill_null(False) | (death & exit_day.is_null())
    in_snapshot = pl.col("in snapshot")
    return rows.select(
        line="record",
        person=bare_code(pl.col("id")),
        in_snapshot=in_snapshot,
        snapshot_day=snapshot_day,
        present=in_snapshot & ~has_ended,
        ends=has_ended | death | (~in_snapshot & (exit_day.is_not_null() | garbled)),
        exit_day=exit_day,
        death=death,
        entry_day=_day(rows, "entry_date"),
        joined_day=pl.max_horizontal(_day(rows, "entry_date"), _day(rows, "transfer_date")),
        birth_day=pl.col("entry_age") if source.by_issue_age else _day(rows, "birth_date"),
        sex="sex",
        product=pl.col("product") if "product" in present else pl.lit(None, pl.String),
        terms=pl.struct(pl.lit(0).alias("no terms"), *_with_flags(rows, term_fields(source))).hash(),
    )


def _place(rows: pl.LazyFrame, line: int) -> str:
    file, row = rows.filter(record=line).select("file", "row").collect().row(0)
    return f"{file}, row {row}"


def _refuse_unplaced(work: Workspace, rows: pl.LazyFrame, source: LivesSource) -> None:
    faults = {
        "person IS NULL": (
            f"the column {source.columns.id!r} is blank, so the record cannot be followed through the snapshots"
        ),
        "in_snapshot AND snapshot_day IS NULL": (
            f"the column {source.columns.extract_date!r} holds no date, so the row belongs to no snapshot"
        ),
    }
    questions = Questions()
    for test, problem in faults.items():
        line, count = work.row(f"SELECT min(line), count(*) FROM lines WHERE {test}")
        if count:
            questions.add(f"{_place(rows, line)}: {problem}{_among(count)}. Fill it in, or delete the row.")
    questions.refuse()


def _among(count: int) -> str:
    return f" ({count:,} such rows)" if count > 1 else ""


def _refuse_gaps(days: list[date], name: str, source: LivesSource) -> None:
    if len(days) < 2:
        raise InputError(
            f"sources.{name}.snapshots: the only snapshot is that of {days[0]}, and observation starts the day "
            "after the first. Add the others, or read a single extract with `path`."
        )
    if source.snapshot_spacing == "uneven":
        return
    gaps = [(later - earlier).days for earlier, later in pairwise(days)]
    in_months = min(gaps) > _DAYS_A_MONTH * 2 / 3
    steps = [round(gap / _DAYS_A_MONTH) for gap in gaps] if in_months else gaps
    counts = Counter(steps)
    usual = min(counts, key=lambda step: (-counts[step], step))
    missing = [
        f"between {earlier} and {later}"
        for (earlier, later), step in zip(pairwise(days), steps, strict=True)
        if step >= 1.5 * usual
    ]
    if missing:
        unit = ("month" if in_months else "day") + "s" * (usual > 1)
        raise InputError(
            f"sources.{name}.snapshots: a snapshot is missing {', and '.join(missing[:5])}; the others are {usual} "
            f"{unit} apart. Add it, or set `snapshot_spacing: uneven` if none was taken."
        )


def _refuse_copies(work: Workspace, rows: pl.LazyFrame) -> None:
    line, first, count = work.row(
        "SELECT min(line), arg_min(copy_of, line), count(*) FROM sightings WHERE copy_of IS NOT NULL"
    )
    if count:
        raise InputError(
            f"{_place(rows, line)}: repeats the id, entry date and product of {_place(rows, first)}, in the same "
            f"snapshot{_among(count)}. Remove the copy. If they are separate benefits, map as columns.id a number "
            "that each has to itself, and the member's number as columns.client_id."
        )


def _refuse_unknown_ids(work: Workspace, rows: pl.LazyFrame, name: str) -> None:
    line, count = work.row("SELECT min(line), count(*) FROM unmatched WHERE kind = 'unknown'")
    if count:
        raise InputError(
            f"{_place(rows, line)}: this exit's id is in no snapshot, and the row does not show that the life "
            f"joined after the last snapshot before it{_among(count)}. Correct the id. If such lives left before a "
            f"snapshot could list them, set `sources.{name}.exits.unknown_ids: leave_out`."
        )


def _records(
    rows: pl.LazyFrame, followed: pl.LazyFrame, terms: pl.LazyFrame, source: LivesSource, last_day: date
) -> pl.LazyFrame:
    """The details of each record's last sighting, the terms of its last stretch, and its exit."""
    present = rows.collect_schema()
    term_columns = _with_flags(rows, term_fields(source))
    exit_columns = _with_flags(rows, EXIT_FIELDS)
    compared = [field for field in ("sex", "birth_date") if field in present]
    last_sightings = rows.drop("in snapshot", "file", "row", *term_columns).rename({"record": "last_line"})
    exits = rows.select(
        pl.col("record").alias("exit_line"), pl.col(*exit_columns, *compared).name.suffix(" at exit")
    )
    records = (
        followed.join(last_sightings, on="last_line", maintain_order="left")
        .join(_latest_terms(terms, term_columns), on="record", maintain_order="left")
        .join(exits, on="exit_line", how="left", maintain_order="left")
    )
    has_exit = pl.col("exit_line").is_not_null()
    same_life = [(pl.col(field) == pl.col(f"{field} at exit")).fill_null(True) for field in compared]
    # A message should lead to the row with the fault, and an exit's row can stand for only one record.
    details = [field for field in ("sex", "birth_date", "entry_date", "entry_age") if field in present]
    sound = pl.all_horizontal(pl.col(details).is_not_null())
    shown_line = pl.coalesce(
        "faulty_line", pl.when(sound & ~pl.col("several")).then("exit_line"), "last_line"
    )
    records = records.with_columns(
        *(pl.when(has_exit).then(f"{name} at exit").otherwise(name).alias(name) for name in exit_columns),
        shown_line.alias("shown_line"),
        pl.lit(last_day).alias("extract_date"),
        pl.all_horizontal("steady", *same_life).alias("details steady"),
        pl.col("exit_fits").alias("exit fits snapshots"),
        pl.col("observed_from").cast(pl.Float64).alias("observed from"),
        pl.col("vanished_at").cast(pl.Float64).alias("vanished at"),
        pl.col("gone_by").cast(pl.Float64).alias("gone by"),
    )
    if "entry_date" not in present:
        records = records.with_columns(entry_date=pl.col("first_day").cast(pl.Int32).cast(pl.Date))
    places = rows.select("file", "row", shown_line="record")
    records = records.join(places, on="shown_line", maintain_order="left")
    working = [*followed.collect_schema(), "faulty_line", "shown_line"]
    return records.select(*_PLACE, pl.exclude(*_PLACE, *working, "^.* at exit$"))


def _latest_terms(terms: pl.LazyFrame, columns: list[str]) -> pl.LazyFrame:
    """Each record's last terms, with what the quality rules must know of its earlier ones."""
    flags = [name for name in columns if name.endswith("_readable")]
    sound = pl.all_horizontal(pl.lit(True), *flags)
    earlier = {}
    if "amount" in columns:
        superseded = pl.col("amount").filter(pl.col("until").is_not_null())
        earlier["earlier amounts given"] = superseded.is_not_null().all()
        earlier["lowest earlier amount"] = superseded.min()
        sound &= (pl.col("amount") >= 0).fill_null(False)
    return (
        terms.with_columns(faulty_line=pl.when(~sound).then("line"))
        .group_by("record")
        .agg(
            *(pl.col(name).all() if name in flags else pl.col(name).last() for name in columns),
            pl.col("faulty_line").min(),
            **earlier,
        )
    )


def _summary(work: Workspace, days: list[date], from_entry: bool) -> SeriesSummary:
    left_out = dict(work.frame("SELECT kind, count(*) FROM unmatched WHERE NOT is_copy GROUP BY ALL").rows())
    # Before their first snapshot, entrants would leave about as fast as they do in the interval after it.
    entrants, days_before, days_after, exits_after = work.row("""
        SELECT count(*), sum(greatest(first_day + 1 - joined_day, 0)),
               sum(greatest(least(next_day, exit_day, gone_by) - first_day, 0)) FILTER (next_day IS NOT NULL),
               count(*) FILTER (exit_day <= next_day)
        FROM runs LEFT JOIN endings USING (run) JOIN series ON day = first_day
        WHERE coalesce(joined_day > day_before, day_before IS NOT NULL)""")
    late_exits = work.row(
        "SELECT count(*) FROM exits WHERE exit_day > series_end() AND snapshot_day IS NULL"
    )[0]
    return {
        "dates": [day.isoformat() for day in days],
        "from_entry": from_entry,
        "entrants": entrants,
        "entrant_exits": left_out.get("entrant", 0),
        "entrant_exits_expected": float(exits_after * days_before / days_after) if days_after else 0.0,
        "backdated": work.row("SELECT count(*) FROM followed WHERE backdated")[0],
        "exits_before": left_out.get("before", 0),
        "exits_after": late_exits,
        "exits_unknown": left_out.get("unknown", 0),
    }
