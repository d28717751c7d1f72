"""The report on individual records: what was read, sense checks, changes and deduplication."""

from __future__ import annotations

import re

import polars as pl

from ...extracts.drafting.field_names import speaks_of_death
from ...tasks.sources.lives import LinkSummary, RecordsSummary, StatusCount
from ...tasks.sources.lives_changes import ExtractChanges
from ...tasks.sources.lives_sense import SenseChecked
from ...warehouse.linking import SharedValues
from ...warehouse.store import Stored
from ..layout.blocks import MINOR, Block, Details, Note, ReportTable, Section, Text, Verdict, section
from ..layout.charts import Bars, chart

# The sense checks whose failure can double an answer.
_DECISIVE = (
    *("deaths_found", "survivors_observed", "some_survive", "some_die"),
    *("extracts_not_stacked", "benefits_not_repeated", "lives_not_repeated"),
)


def words(name: str) -> str:
    return name.replace("_", " ")


def _in_brief(notes: list[str]) -> str:
    """A file's notes as one paragraph, in which the columns of one date order share a sentence."""
    orders: dict[str, list[str]] = {}
    others = []
    for note in notes:
        if found := re.fullmatch(r"The dates in (.+) (are written [^']+)", note):
            orders.setdefault(found[2], []).append(found[1])
        else:
            others.append(note)
    return " ".join([*(f"The dates in {', '.join(names)} {how}" for how, names in orders.items()), *others])


def _what_was_read(read: RecordsSummary) -> str:
    said = [f"{read['read']['rows']:,} records were read, of which {read['read']['deaths']:,} are deaths."]
    if read["by_ages"] or read["series"]:
        return said[0]
    if read["extract_date"]:
        said.append(f"The extract runs to the end of {read['extract_date']}.")
    else:
        said.append("No extract date is given, so the records are taken as complete for the whole period.")
    if read["blank_exits"]:
        said.append(f"{read['blank_exits']:,} blank exits are in force.")
    if read["planned_exits"]:
        said.append(f"{read['planned_exits']:,} exits are planned for a later date, and so are in force.")
    return " ".join(said)


def _doubtful_statuses(
    name: str, statuses: list[StatusCount], *, lists_alive: bool, lists_died: bool
) -> list[str]:
    """Codes that neither list names, and that seem to mean the other thing."""
    doubts = []
    for status in statuses:
        seen = f"The source {name}: {status['records']:,} records have the status {status['code']}, which is"
        sounds_fatal = speaks_of_death(status["code"])
        if status["read_as"] == "not a death" and sounds_fatal and not lists_alive:
            doubts.append(
                f"{seen} not counted as a death. Add it to `died`, or list the other codes under `alive`."
            )
        # A cause is coded with figures; a word may well be another kind of exit.
        elif status["read_as"] == "death" and not (
            sounds_fatal or lists_died or re.search(r"\d", status["code"])
        ):
            doubts.append(f"{seen} counted as a death. If it is none, add it to `alive`.")
    return doubts


@section("reports.lives.source_section")
def source_section(
    name: str, summary: Stored[RecordsSummary], lists_alive: bool, lists_died: bool
) -> Section:
    read = summary.json()
    files = pl.DataFrame([{key: file[key] for key in ("file", "rows", "sha256")} for file in read["files"]])
    blocks: list[Block] = [
        Text(_what_was_read(read)),
        ReportTable("Files", files, labels={"sha256": "SHA-256"}),
    ]
    blocks += [Text(f"{file['file']}: {_in_brief(file['notes'])}") for file in read["files"] if file["notes"]]
    if lists_alive and not lists_died:
        blocks.append(Text("Every status code that is not listed under `alive` is counted as a death."))
    if read["statuses"]:
        blocks.append(ReportTable("Status codes, and how they were read", pl.DataFrame(read["statuses"])))
    attention = _doubtful_statuses(name, read["statuses"], lists_alive=lists_alive, lists_died=lists_died)
    blocks += [Verdict(line, "warn") for line in attention]
    if corrections := read["corrections"]:
        rows = pl.DataFrame(corrections).with_columns(pl.col("fields").list.join(", "))
        blocks.append(ReportTable("Corrections declared in the study; the raw copy is unchanged", rows))
        attention.append(f"The study makes {rows['rows'].sum():,} corrections to records of {name}.")
    return Section("data", f"Records of {name}", blocks, attention=attention)


def sense_verdicts(quality: Stored, subject: str) -> tuple[list[Block], list[Note]]:
    """A verdict for each sense check with what was seen, and a line of attention for each failure."""
    failed: list[Block] = []
    passed: list[Block] = []
    attention = []
    for rule in quality.frame().iter_rows(named=True):
        if rule["status"] == "passed":
            passed.append(Verdict(f"{rule['description'] or words(rule['rule'])} {rule['examples']}", "pass"))
            continue
        seen = f"{rule['reason'].rstrip('.')}. {rule['examples']}"
        if rule["status"] == "waived":
            failed.append(Verdict(f"{seen} Waived: {rule['waiver']}", "warn"))
        else:
            failed.append(
                Verdict(f"{seen} {rule['mend'] or ''}", "fail" if rule["status"] == "blocked" else "warn")
            )
            attention.append(Note(f"{subject}: {seen}", 1.0 if rule["rule"] in _DECISIVE else MINOR))
    if passed and not failed:
        failed.append(Verdict("No sense check finds a fault.", "pass"))
    return [*failed, *([Details(f"Checks passed: {len(passed)}", passed)] if passed else [])], attention


def blocking_sense_check(quality: Stored, subject: str) -> str | None:
    for rule in quality.frame().filter(status="blocked").iter_rows(named=True):
        return (
            f"The rule {rule['suite']}.{rule['rule']} blocks {subject}. {rule['reason'].rstrip('.')}. "
            f"{rule['examples']} {rule['mend'] or 'Correct the data, or waive the rule under quality.waivers.'}"
        )
    return None


@section("reports.lives.sense_section")
def sense_section(name: str, sense: SenseChecked) -> Section:
    blocks, attention = sense_verdicts(sense.quality, f"The source {name}")
    if (
        sense.quality.frame()
        .filter(pl.col("rule").str.starts_with("births"), pl.col("status") != "passed")
        .height
    ):
        births = sense.births.frame()
        day = births.select(pl.date(2000, "month", "day").dt.ordinal_day()).to_series()
        blocks.append(
            chart(
                f"Births of {name} by day of the year",
                "Sound dates are level, but for a dip on 29 February. "
                "A spike marks a day that stands in for unknown ones.",
                [Bars(None, day, births["count"])],
                x="Day of the year (1 is 1 January)",
                y="Records",
            )
        )
    values = sense.commonest.frame().with_columns(pl.col("field").str.replace_all("_", " "))
    commonest = ReportTable(
        "The five commonest values of each field. Personal and rare values are withheld; look them up by row",
        values if values["file"].n_unique() > 1 else values.drop("file"),
        labels={"row": "First in row"},
        limit=500,
    )
    return Section(
        "data",
        f"Sense checks of {name}",
        [*blocks, Details("Commonest values", [commonest])],
        attention=attention,
    )


@section("reports.lives.changes_section")
def changes_section(name: str, summary: Stored[ExtractChanges]) -> Section:
    found = summary.json()
    title = f"{name} against its previous extract"
    earlier = ", ".join(found["previous_files"])
    if "previous" not in found or "current" not in found:
        problem = (
            f"The previous extract of {name} cannot be read with today's settings, so it was not compared."
        )
        return Section("data", title, [Verdict(problem, "warn")], attention=[problem])
    rows = pl.DataFrame(
        [{"extract": "previous", **found["previous"]}, {"extract": "current", **found["current"]}]
    )
    rows = rows if rows["amount"].sum() else rows.drop("amount")
    if found["matched_by"] and "new_life" in found and "new_death" in found:
        text = (
            f"Records are matched by {words(found['matched_by'])}. New ones: {found['new_life']:,}. New deaths: "
            f"{found['new_death']:,}. Other changes are listed by row in extract_changes.csv."
        )
    else:
        text = "The source maps no id, so only totals can be compared."
    table = ReportTable(
        f"Totals as read, before corrections. The previous extract was {earlier}", rows, {"amount": ",.0f"}
    )
    return Section("data", title, [table, Text(text)])


def _shared(entry: SharedValues) -> str:
    return (
        f"{entry['records']:,} records have a {words(entry['field'])} that more than {entry['most']:,} people "
        f"share ({entry['values']:,} such value{'s' * (entry['values'] > 1)}). It was taken for a dummy or an "
        "administrator's, and joined nobody."
    )


@section("reports.lives.deduplication_section")
def deduplication_section(subject: str, summary: Stored[LinkSummary]) -> Section:
    linked = summary.json()
    title = f"Deduplication of {subject}"
    if not linked["passes"]:
        text = (
            "No key applies, so each record counts as a life. If people hold several records, standard errors "
            "are too small. Map an id, or forename, surname and postcode, or list portfolio.deduplicate.keys."
        )
        return Section("data", title, [Text(text)])
    passes = pl.DataFrame(linked["passes"]).with_columns(
        pl.col("key").list.join(" + ").str.replace_all("_", " ")
    )
    text = (
        "Each pass joins records that share its key, the sex and, where given, the birth date. Different national "
        "ids or forenames keep a match apart, as for twins. duplicates.csv lists the rows that were joined."
    )
    table = ReportTable(
        "Passes, strictest first", passes, labels={"joined": "Joined to another", "kept_apart": "Kept apart"}
    )
    return Section(
        "data", title, [Text(text), table, *(Verdict(_shared(e), "warn") for e in linked["shared"])]
    )
