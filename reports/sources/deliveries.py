"""The report on how a series of snapshots, or a join of files, became records."""

from __future__ import annotations

import polars as pl

from ...extracts.sources.joined_records import JoinSummary
from ...tasks.sources.lives import RecordsSummary
from ...warehouse.snapshots import SeriesSummary
from ...warehouse.store import Stored
from ..layout.blocks import MINOR, Block, Details, Note, ReportTable, Section, Text, Verdict, section

# With so many early exits to be expected, none at all happens once in twenty times.
_EXITS_MISSED = 3.0


@section("reports.deliveries.snapshots_section")
def snapshots_section(
    name: str, summary: Stored[RecordsSummary], quality: Stored, has_entry_dates: bool
) -> Section:
    read = summary.json()
    series = read["series"]
    assert series is not None
    dates = series["dates"]
    text = (
        f"{len(dates)} snapshots run from {dates[0]} to {dates[-1]}, and observation starts the day after the first. "
        "Each benefit is one record, however many snapshots list it. Its amount and factors hold from one snapshot "
        "to the next, and are never added across them."
    )
    deaths = max(read["read"]["deaths"], 1)
    notes = [*_vanished(name, quality, deaths), *_exits_left_out(name, series, deaths)]
    if not has_entry_dates:
        no_durations = (
            "has no entry dates, so durations and years of entry count from each life's first snapshot."
        )
        notes.append(Note(f"The source {name} {no_durations}", MINOR))
    blocks: list[Block] = [
        Text(text),
        Text(_entrants(series)),
        *(Verdict(note.text, "warn") for note in notes),
    ]
    return Section("data", f"Snapshots of {name}", blocks, attention=notes)


def _entrants(series: SeriesSummary) -> str:
    said = [f"{series['entrants']:,} lives first appear in a later snapshot."]
    if series["from_entry"]:
        said.append(
            f"They are observed from their entry dates, and so are {series['entrant_exits']:,} more who joined and "
            "left between two snapshots."
        )
    else:
        said.append(
            "They are observed from that snapshot, and not from entry, since those who left before it are not "
            f"known in full. {series['entrant_exits']:,} such exits are left out."
        )
    if series["backdated"]:
        said.append(
            f"{series['backdated']:,} records are missing from a snapshot that follows their entry date, and are "
            "observed only from the one that lists them."
        )
    if series["exits_before"]:
        said.append(f"{series['exits_before']:,} exits are not after the first snapshot, and are left out.")
    return " ".join(said)


def _vanished(name: str, quality: Stored, deaths: int) -> list[Note]:
    failed = quality.frame().filter(rule="no_life_vanishes", status="warned")["failed"]
    return [
        Note(
            f"The source {name}: {count:,} lives vanish from the snapshots without an exit, and are taken to leave "
            f"alive half-way to the next. If they died, there are {count / deaths:.0%} more deaths.",
            count / deaths,
        )
        for count in failed
    ]


def _exits_left_out(name: str, series: SeriesSummary, deaths: int) -> list[Note]:
    notes = []
    if count := series["exits_unknown"]:
        notes.append(Note(f"The source {name}: {count:,} exits of unknown ids are left out.", count / deaths))
    if count := series["exits_after"]:
        text = f"{count:,} exits fall after the last snapshot, of {series['dates'][-1]}, and are left out."
        notes.append(Note(f"The source {name}: {text} Add any later snapshot.", MINOR))
    expected = series["entrant_exits_expected"]
    if series["from_entry"] and not series["entrant_exits"] and expected > _EXITS_MISSED:
        text = (
            f"no exit is of a life that joined and left between two snapshots, where about {expected:.0f} would be "
            "expected. If the file leaves them out, mortality is too light: set `exits.entrants: from_snapshot`."
        )
        notes.append(Note(f"The source {name}: {text}", expected / deaths))
    return notes


@section("reports.deliveries.join_section")
def join_section(name: str, summary: Stored[RecordsSummary]) -> Section:
    read = summary.json()
    joined = read["join"]
    assert joined is not None
    tables = pl.DataFrame(joined["tables"], schema_overrides={"used": pl.Int64}).drop("gives_records")
    text = (
        f"The query makes {read['read']['rows']:,} records from the stored copies of the files. A record is named by "
        "the row that it has to itself, and quarantine.csv gives its rows in the other files too."
    )
    notes = _join_notes(name, joined, read["read"]["rows"])
    blocks = [
        Text(" ".join([text, *joined["notes"]])),
        ReportTable("The tables of the query", tables, labels={"used": "Rows that a record names"}),
        *(Verdict(note.text, "warn") for note in notes),
        Details("The query", [Text(joined["query"])]),
    ]
    return Section("data", f"Join of {name}", blocks, attention=notes)


def _join_notes(name: str, joined: JoinSummary, records: int) -> list[Note]:
    if not joined["traced"]:
        text = (
            "its query has a form that cannot be followed back to the files. Messages name rows of its result, and "
            "a join that multiplies rows is not refused."
        )
        return [Note(f"The source {name}: {text}", MINOR)]
    notes = []
    for table in joined["tables"]:
        unused = table["rows"] - (table["used"] or 0)
        if table["gives_records"] and unused:
            text = f"{unused:,} of the {table['rows']:,} rows of {table['file']} make no record of their own"
            notes.append(
                Note(
                    f"The source {name}: {text}. The query filters, sums or fails to match them.",
                    unused / table["rows"],
                )
            )
    if count := joined["shared_amounts"]:
        text = f"{count:,} records take their amount from the same row as another of their id, and add to it."
        notes.append(
            Note(f"The source {name}: {text} Check that the join does not multiply rows.", count / records)
        )
    return notes
