"""Steps from the files of individual records to accepted records, each with its life."""

from __future__ import annotations

from contextlib import nullcontext
from datetime import date
from typing import TypedDict

import polars as pl

from ...config.lives import Deduplication, LivesSource, PostcodeClasses
from ...config.privacy import FEWEST
from ...config.quality import Quality
from ...expectations.checking import check
from ...expectations.validator import loading_meanwhile
from ...extracts.sources.joined_records import JOINED_WITH, JoinSummary
from ...extracts.sources.lives import one_spelling
from ...extracts.sources.postcodes import postcode_classes, read_postcode_classes
from ...extracts.sources.staging import AppliedCorrection
from ...warehouse.exposure import TERM_TIMES
from ...warehouse.linking import LinkPass, SharedValues, link
from ...warehouse.snapshots import SeriesSummary
from ...warehouse.workspace import Workspace, parquet
from ..step import OptionalOut, Out, Result, Stored, SuiteResult, scratch, step
from .lives_files import RecordsFile, SourceFiles, delivered, scan, sink

KEY = ["file", "row"]
_IDENTITY = ("id", "client_id", "national_id", "postcode", "surname", "forename")
_MOST_CODES = 50
_LARGE_BYTES = 10_000_000


class Totals(TypedDict):
    rows: int
    deaths: int
    amount: float


def totals(records: pl.LazyFrame) -> Totals:
    """Rows, deaths and amount. Amounts are summed in one piece, as a stream's sum varies in its last digit."""
    wanted = [name for name in ("died", "amount") if name in records.collect_schema()]
    rows = records.select(wanted).collect()
    amount = float(rows["amount"].fill_null(0).to_numpy().sum()) if "amount" in wanted else 0.0
    return {"rows": rows.height, "deaths": int(rows["died"].sum()), "amount": amount}


class StatusCount(TypedDict):
    code: str
    read_as: str
    records: int


class RecordsSummary(TypedDict):
    files: list[RecordsFile]
    corrections: list[AppliedCorrection]
    statuses: list[StatusCount]
    by_ages: bool
    read: Totals
    blank_exits: int
    planned_exits: int
    extract_date: str | None
    series: SeriesSummary | None
    join: JoinSummary | None


class ReadLives(Result):
    records: Out[pl.DataFrame]
    summary: Out[RecordsSummary]
    terms: OptionalOut[pl.DataFrame]


@step("lives.read_lives")
def read_lives(files: SourceFiles, name: str, source: LivesSource, last_day: date | None) -> ReadLives:
    """`records` and, for snapshots, `terms` hold personal data. They stay in the home, and are never exported."""
    is_large = sum(file.path.stat().st_size for found in files for file in found) > _LARGE_BYTES
    with loading_meanwhile() if is_large else nullcontext():
        read = delivered(files, name, source, last_day)
    records = scan(read.records)
    in_force = pl.col("in_force")
    blank = in_force
    if source.columns.exit_date:
        blank &= pl.col("exit_date").is_null() & pl.col("exit_date_readable")
    counts = records.select(
        blank_exits=blank.sum(),
        planned_exits=(in_force & ~blank & pl.col("exit_date").is_not_null()).sum()
        if source.columns.exit_date
        else 0,
        extract_date=pl.col("extract_date").max() if source.has_extract_date else None,
    )
    blank_exits, planned_exits, extract_date = counts.collect(engine="streaming").row(0)
    summary: RecordsSummary = {
        "files": read.files,
        "corrections": read.corrections,
        "statuses": _statuses(records, are_causes=source.died is None) if source.columns.status else [],
        "by_ages": source.by_ages,
        "read": totals(records),
        "blank_exits": blank_exits,
        "planned_exits": planned_exits,
        "extract_date": extract_date and extract_date.isoformat(),
        "series": read.series,
        "join": read.join,
    }
    return ReadLives(records=read.records, summary=summary, terms=read.terms)


def _statuses(records: pl.LazyFrame, *, are_causes: bool) -> list[StatusCount]:
    """A column of very many codes is the wrong column, and may hold anything: it is not shown.

    Causes of death are many, and the commonest are shown once the code for the living has been found among them.
    """
    meaning = (
        pl.when(~pl.col("status_known"))
        .then(pl.lit("unknown"))
        .when("died")
        .then(pl.lit("death"))
        .otherwise(pl.lit("not a death"))
    )
    codes = records.group_by(code=pl.col("status").fill_null("(blank)"), read_as=meaning).len("records")
    found = codes.head(_MOST_CODES + 1).collect(engine="streaming")
    if found.height > _MOST_CODES and are_causes and not records.select(pl.all("died")).collect().item():
        common = codes.filter(pl.col("records") >= FEWEST).sort("records", "code", descending=True)
        found = common.head(_MOST_CODES).collect(engine="streaming")
    if found.height > _MOST_CODES:
        return []
    return [StatusCount(**row) for row in found.sort("read_as", "code").to_dicts()]


class CheckedLives(SuiteResult):
    quarantine: Out[pl.DataFrame]
    warnings: Out[pl.DataFrame]
    rejected: Out[pl.DataFrame]


@step("lives.check_lives")
def check_lives(records: Stored, name: str, quality: Quality) -> CheckedLives:
    others = [JOINED_WITH] if JOINED_WITH in records.scan().collect_schema() else []
    key = [*KEY, *others]
    checked = check("lives", records.scan(), quality, key=key, source=name)
    rejected = records.scan().join(checked.quarantine.lazy(), on=key, how="semi")
    flagged = checked.failures.filter(pl.col("status") != "quarantined").sort(*key, maintain_order=True)
    place = [pl.lit(name).alias("source"), "row", "reason", "file"]
    other_rows = [pl.col(column).alias("joined_with") for column in others]
    return CheckedLives(
        quality=checked.results,
        quarantine=checked.quarantine.select(*place, *other_rows),
        warnings=flagged.select(*place, "status", *other_rows),
        rejected=rejected.select("record").collect(engine="streaming").sort("record"),
    )


class LinkSummary(TypedDict):
    passes: list[LinkPass]
    shared: list[SharedValues]
    quarantined: dict[str, Totals]
    quarantined_in_force: dict[str, Totals]


class LinkedLives(SuiteResult):
    links: Out[pl.DataFrame]
    dropped: Out[pl.DataFrame]
    quarantine: Out[pl.DataFrame]
    duplicates: Out[pl.DataFrame]
    summary: Out[LinkSummary]


@step("lives.link_lives")
def link_lives(
    records: dict[str, Stored],
    rejected: dict[str, Stored],
    keys: list[tuple[str, ...]],
    settings: Deduplication,
    by_ages: bool,
    quality: Quality,
) -> LinkedLives:
    """`links` has the records that were joined; `dropped`, all that are quarantined, by their numbers here."""
    everything, firsts = _together(records)
    refused = pl.concat([rejected[name].frame() + first for name, first in firsts.items()])
    with Workspace(scratch(), parallel=True) as work:
        work.table("rejected", refused)
        blanks = ", ".join(f"NULL::VARCHAR AS {field}" for field in _IDENTITY)
        parts = [f"(SELECT {blanks}, NULL::BOOLEAN AS dummy_name LIMIT 0)"] + [
            f"SELECT COLUMNS(lambda c: c IN {(*_IDENTITY, 'dummy_name', 'born', 'sex', 'entered', 'stop', 'died')}), "
            f"record + {firsts[name]} AS record, '{number}' AS source FROM {parquet(stored.path)}"
            for number, (name, stored) in enumerate(records.items())
        ]
        work.run(f"""
            CREATE VIEW accepted AS FROM ({" UNION ALL BY NAME ".join(parts)})
            ANTI JOIN rejected USING (record)""")
        links = link(work, keys, settings, by_ages)
    joined = everything.select("record", "source", *KEY).join(links.records.lazy(), on="record")
    read = everything.select(pl.len()).collect().item()
    checked = check(
        "lives_merged",
        joined.collect(engine="streaming").sort("record"),
        quality,
        key=["source", *KEY],
        source=" + ".join(records),
        earlier=(refused.height, read),
    )
    places = checked.quarantine.lazy()
    quarantined = joined.join(places, on=["source", *KEY]).collect(engine="streaming").sort("record")
    dropped = pl.concat([refused, quarantined.select("record")]).sort("record")
    lost = everything.filter(pl.col("record").is_in(dropped["record"].implode()))
    return LinkedLives(
        links=links.records.filter(~pl.col("conflict")).select(
            "record", life=pl.col("life") + read, entered="entered"
        ),
        dropped=dropped,
        quality=checked.results,
        quarantine=quarantined.select("source", "row", "reason", "file"),
        duplicates=_duplicates(joined),
        summary={
            "passes": links.passes,
            "shared": links.shared,
            "quarantined": {name: totals(lost.filter(source=name)) for name in records},
            "quarantined_in_force": {name: totals(lost.filter("in_force", source=name)) for name in records},
        },
    )


def _together(
    records: dict[str, Stored], terms: dict[str, Stored] | None = None
) -> tuple[pl.LazyFrame, dict[str, int]]:
    """The sources one after another, tagged and numbered throughout, and each one's first number."""
    frames = []
    firsts = {}
    first = 0
    for name, stored in records.items():
        rows = stored.scan()
        if terms and name in terms:
            stretches = terms[name].scan()
            latest = stretches.drop("record").collect_schema().names()
            rows = stretches.join(rows.drop(latest, strict=False), on="record", maintain_order="left")
        frames.append(rows.with_columns(pl.col("record") + first, source=pl.lit(name)))
        firsts[name] = first
        first += stored.scan().select(pl.len()).collect().item()
    return pl.concat(frames, how="diagonal"), firsts


def _duplicates(joined: pl.LazyFrame) -> pl.DataFrame:
    """Which rows were taken for one life, so that a user can look them up in the extract."""
    rows = joined.collect(engine="streaming").sort("life", "record")
    return rows.select("source", "row", pl.col("life").rank("dense"), "file", quarantined="conflict")


class Members(Result):
    members: Out[pl.DataFrame]


@step("lives.gather_members")
def gather_members(
    records: dict[str, Stored],
    terms: dict[str, Stored],
    links: Stored,
    dropped: Stored,
    categories: list[str],
    covariates: list[str],
    lookup: tuple[Stored, PostcodeClasses] | None,
) -> Members:
    """The accepted records with their lives and risk factors, and without what identifies a person.

    A record of a source with `terms` has a row for each stretch of them.
    """
    rows, _ = _together(records, terms)
    present = rows.collect_schema()
    rows = rows.filter(~pl.col("record").is_in(dropped.frame()["record"].implode()))
    texts = [name for name in ("status", "cause", "product", *categories) if name in present]
    if len(records) > 1:
        rows = rows.with_columns(one_spelling(rows, name) for name in texts)
    if lookup:
        file, settings = lookup
        postcodes = rows.select("postcode").unique().collect(engine="streaming").to_series()
        classes = postcode_classes(postcodes, read_postcode_classes(file.path, file.name, settings))
        rows = rows.join(classes.lazy(), on="postcode", how="left", maintain_order="left")
        texts.append("postcode_class")
    exit_day = pl.col("exit_date").cast(pl.Int32) if "exit_date" in present else pl.lit(None, pl.Int32)
    lives = links.scan().rename({"entered": "first entered"})
    members = rows.join(lives, on="record", how="left", maintain_order="left").select(
        "record",
        pl.col("life").fill_null(pl.col("record")),
        pl.col("life").is_not_null().alias("merged"),
        pl.coalesce("first entered", "entered").alias("entered"),
        pl.col("entered").alias("own entry"),
        pl.when("in_force").then(exit_day).alias("planned exit"),
        *("source", "row", "sex", "born", "start", "stop", "cutoff", "died", "in_force"),
        *(name for name in ("amount", "reported", "spouse born", *TERM_TIMES) if name in present),
        *texts,
        *covariates,
    )
    return Members(members=sink(members, "members"))
