"""Steps that judge individual records as a whole: sense checks and the reconciliation."""

from __future__ import annotations

from typing import Any

import polars as pl

from ...actuarial import sense_checks as signs
from ...actuarial.sense_checks import Finding, Findings
from ...config.lives import IDENTIFYING
from ...config.privacy import FEWEST
from ...config.quality import Quality
from ...expectations.checking import check
from ...expectations.rules import rules_of
from ...expectations.validator import columns_of
from ...warehouse.exposure import Clock, open_file
from ...warehouse.workspace import MEGABYTES, Workspace, parquet, quoted
from ..step import OptionalOut, Out, Stored, SuiteResult, scratch, step
from .lives import LinkSummary, RecordsSummary, Totals
from .lives_exposure import Observed, SpellsSummary
from .lives_repeats import repeated_snapshots

FATES = ("quarantined", "merged", "outside", "used")
_ENOUGH_AGES = 100
_ENOUGH_LIVES = 10
_NEVER_SHOWN = (*IDENTIFYING, "id", "client_id")


def judged(suite: str, name: str, findings: Findings, quality: Quality) -> pl.DataFrame:
    """Run a suite on one row of findings. Each rule's `examples` says what was seen."""
    row = pl.DataFrame([{"source": name} | {column: found.limit for column, found in findings.items()}])
    results = check(suite, row, quality, key=["source"], source=name).results
    texts = {
        label: " ".join(findings[column].text for column in columns_of(rule) if column in findings)
        for label, rule in rules_of(suite, quality).items()
    }
    return results.with_columns(examples=pl.col("rule").replace_strict(texts))


class SenseChecked(SuiteResult):
    commonest: Out[pl.DataFrame]
    births: Out[pl.DataFrame]


@step("lives_sense.sense_check")
def sense_check(
    records: Stored,
    rejected: Stored,
    name: str,
    fields: list[str],
    has_deaths: bool,
    ages_unstated: bool,
    read: Totals,
    quarantined: Totals,
    quality: Quality,
) -> SenseChecked:
    findings: Findings = {}
    deaths = int(read["deaths"])
    others = int(read["rows"] - read["deaths"])
    if has_deaths:
        findings["deaths"] = Finding(deaths, f"{deaths:,} records are deaths.")
    # Half the usual memory, since the lives are observed at the same time.
    with Workspace(scratch(), megabytes=MEGABYTES // 2) as work:
        work.run(f"""
            CREATE VIEW records AS FROM {parquet(records.path)};
            CREATE VIEW accepted AS FROM records ANTI JOIN {parquet(rejected.path)} USING (record)""")
        commonest = pl.concat(_commonest(work, field) for field in fields)
        births = pl.DataFrame(schema=["month", "day", "count"])
        if "birth_date" in fields:
            births = work.frame("""
                SELECT month(birth_date) AS month, day(birth_date) AS day, count(*) AS count
                FROM accepted GROUP BY ALL ORDER BY ALL""")
            findings |= signs.birth_heaps(births) if births.height else {}
        if ages_unstated:
            findings |= _whole_entry_ages(work)
        findings |= repeated_snapshots(work, fields)
        if "entry_age" not in fields or "entry_date" in fields:
            dates = work.frame("""
                SELECT DATE '1970-01-01' + floor(stop)::INTEGER AS date, count(*) AS count
                FROM accepted WHERE died GROUP BY ALL ORDER BY ALL""")
            findings |= signs.death_heaps(dates) if dates.height else {}
        if deaths and others:
            lost = int(quarantined["deaths"]), int(quarantined["rows"] - quarantined["deaths"])
            findings["quarantined_deaths"] = signs.commoner_on_death(
                "are quarantined", lost[0], deaths, lost[1], others
            )
            findings |= _changed_on_death(work, fields, deaths, others)
            findings |= _survivors_without_time(work)
    firsts = (
        records.scan()
        .filter(pl.col("record").is_in(commonest["record"].implode()))
        .select("record", "file", "row")
    )
    commonest = commonest.join(firsts.collect(engine="streaming"), on="record", maintain_order="left").drop(
        "record"
    )
    return SenseChecked(
        quality=judged("lives_sense", name, findings, quality), commonest=commonest, births=births
    )


def _survivors_without_time(work: Workspace) -> Findings:
    timeless, survivors, records = work.row("""
        SELECT count(*) FILTER (NOT died AND NOT in_force AND stop = entered), count(*) FILTER (NOT died), count(*)
        FROM accepted""")
    if survivors < _ENOUGH_LIVES:
        return {}
    text = f"{timeless:,} of the {records:,} records leave alive as they enter"
    text += ": that is every survivor, so everyone observed died." if timeless == survivors else "."
    return {"survivors_without_time": Finding(timeless / survivors, text)}


def _deaths_among_lives(summary: SpellsSummary, has_deaths: bool) -> Findings:
    deaths, lives = summary["deaths"], summary["lives"]
    if lives < _ENOUGH_LIVES or not has_deaths:
        return {}
    text = f"{deaths:,} of the {lives:,} lives observed die."
    return {"share_dying": Finding(deaths / lives, text), "deaths_observed": Finding(deaths, text)}


def _whole_entry_ages(work: Workspace) -> Findings:
    whole, records = work.row("SELECT count(*) FILTER (entry_age % 1 = 0), count(*) FROM accepted")
    if records < _ENOUGH_AGES:
        return {}
    text = f"{whole:,} of the {records:,} entry ages are whole numbers."
    return {"whole_entry_ages": Finding(whole / records, text)}


def _commonest(work: Workspace, field: str) -> pl.DataFrame:
    column = quoted(field)
    shown = f"count(*) >= {FEWEST} AND {field not in _NEVER_SHOWN}"
    if field == "birth_date":
        shown += " AND dayofyear(birth_date) = 1"
    value = (
        f"CASE WHEN {column} IS NULL THEN '(blank)' WHEN {shown} THEN {column}::VARCHAR ELSE '(withheld)' END"
    )
    found = work.frame(f"""
        SELECT {value}, count(*), min(record) FROM records
        GROUP BY {column} HAVING count(*) > 1 ORDER BY 2 DESC, 3 LIMIT 5""")
    return found.select(field=pl.lit(field), value=pl.nth(0), records=pl.nth(1), record=pl.nth(2))


def _changed_on_death(work: Workspace, fields: list[str], deaths: int, others: int) -> Findings:
    def compare(what: str, test: str) -> Finding:
        counts = work.row(
            f"SELECT count(*) FILTER (died), count(*) FILTER (NOT died) FROM records WHERE {test}"
        )
        return signs.commoner_on_death(what, counts[0], deaths, counts[1], others)

    findings = {}
    if "amount" in fields:
        findings["zero_amounts_on_death"] = compare("have a zero or blank amount", "coalesce(amount, 0) = 0")
    if "postcode" in fields:
        usual = "SELECT postcode FROM records WHERE died AND postcode IS NOT NULL GROUP BY 1 ORDER BY count(*) DESC, 1"
        findings["postcodes_replaced_on_death"] = max(
            compare("share the postcode that is commonest among deaths", f"postcode = ({usual} LIMIT 1)"),
            compare("have no postcode", "postcode IS NULL"),
            key=lambda finding: finding.limit,
        )
    return findings


def _reconciliation(
    read: dict[str, Stored[RecordsSummary]], linked: Stored[LinkSummary], fates: pl.DataFrame
) -> pl.DataFrame:
    """What was read and quarantined was counted at those steps, so the sums can fail."""
    rows = []
    for name, summary in read.items():
        own = fates.filter(source=name)
        for measure in ("rows", "deaths", "amount"):
            fate = pl.col("death_fate" if measure == "deaths" else "fate")
            rows.append(
                {
                    "source": name,
                    "measure": measure,
                    "read": float(summary.json()["read"][measure]),
                    "quarantined": float(linked.json()["quarantined"][name][measure]),
                }
                | {kind: float(own.filter(fate == kind)[measure].sum()) for kind in FATES[1:]}
            )
    return pl.DataFrame(rows).filter((pl.col("measure") != "amount") | (pl.col("read") != 0))


def _gap(*pairs: tuple[Any, Any]) -> float:
    return max(abs(one - other) / max(abs(one), 1) for one, other in pairs)


class CheckedExposure(SuiteResult):
    reconciliation: Out[pl.DataFrame]
    months: OptionalOut[pl.DataFrame]


@step("lives_sense.check_exposure")
def check_exposure(
    observed: Observed,
    cells: Stored,
    read: dict[str, Stored[RecordsSummary]],
    linked: Stored[LinkSummary],
    quality: Quality,
) -> CheckedExposure:
    summary = observed.summary.json()
    frame = cells.frame()
    accounts = _reconciliation(read, linked, observed.fates.frame())
    used = {measure: accounts.filter(measure=measure)["used"].sum() for measure in ("rows", "deaths")}
    of_deaths = not summary["decrement"]
    if not of_deaths:
        # The deaths that were read are not the exits that are counted.
        accounts = accounts.remove(measure="deaths")
    records = _gap(
        *accounts.select("read", pl.sum_horizontal(FATES).alias("parts")).rows(),
        (used["rows"], summary["lives"]),
        (used["deaths"], summary["deaths"]),
    )
    totals = [name for name in ("deaths", "exposure", "deaths_amount", "exposure_amount") if name in frame]
    split = _gap(*((summary[name], frame[name].sum()) for name in totals))
    findings = {
        "records_unexplained": Finding(
            records, "Every row, death and amount was traced." if records < 1e-9 else ""
        ),
        "cells_unexplained": Finding(
            split,
            f"The cells hold {frame['deaths'].sum():,} deaths and {frame['exposure'].sum():,.3f} years.",
        ),
    }
    if of_deaths:
        findings |= signs.age_signs(frame)
        # A file without a single death has its own rule, or is declared to be so.
        findings |= _deaths_among_lives(summary, any(each.json()["read"]["deaths"] for each in read.values()))
    months = None
    if of_deaths and not summary["by_ages"]:
        with Workspace(scratch()) as work:
            Clock(**observed.clock.json()).install(work)
            open_file(work, "spells", observed.spells.path)
            work.transform("lives_months")
            months = signs.expected_by_month(work.frame("FROM months ORDER BY month"), frame)
        findings |= signs.monthly_signs(months)
    return CheckedExposure(
        reconciliation=accounts,
        months=months,
        quality=judged("exposure", " + ".join(read), findings, quality),
    )
