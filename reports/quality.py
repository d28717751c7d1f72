"""The results of a quality suite, in words."""

from __future__ import annotations

from typing import Any

from ..expectations.rules import built_in
from ..warehouse.store import Stored
from .layout.blocks import Block, Details, Note, ReportTable, Section, Verdict, section

_OUTCOMES = {
    "passed": "passed",
    "waived": "failures waived",
    "warned": "warning",
    "quarantined": "rows quarantined",
    "blocked": "blocks the run",
}


def _finding(rule: dict[str, Any], *, examples: bool = True) -> str:
    where = f" ({rule['examples']})" if examples and rule["examples"] else ""
    count = f"{rule['failed']:,} of {rule['checked']:,} rows" if rule["failed"] else "the data as a whole"
    return f"{rule['reason'].rstrip('.')}: {count}{where}."


def _with_stake(finding: str, rule: dict[str, Any]) -> str | Note:
    declared = built_in(rule["suite"]).rules.get(rule["rule"])
    return Note(finding, declared.stake) if declared and declared.stake else finding


def blocking_message(quality: Stored, subject: str) -> str | None:
    blocked = [rule for rule in quality.frame().iter_rows(named=True) if rule["status"] == "blocked"]
    if not blocked:
        return None
    first = blocked[0]
    others = ", ".join(rule["rule"] for rule in blocked[1:])
    fix = first["mend"] or "Correct the data, or waive the rule with a reason under quality.waivers."
    also = f" Also blocking: {others}." if others else ""
    return f"The rule {first['suite']}.{first['rule']} blocks {subject}. {_finding(first)} {fix}{also}"


@section("reports.quality.quality_section")
def quality_section(quality: Stored, subject: str, chapter: str) -> Section:
    results = quality.frame()
    blocks: list[Block] = []
    attention: list[str | Note] = []
    for rule in results.iter_rows(named=True):
        if rule["status"] == "passed":
            continue
        notes = [_finding(rule)]
        if rule["outside"]:
            some = "All" if rule["outside"] == rule["failed"] else f"{rule['outside']:,}"
            notes.append(f"{some} of them lie outside the study and have no effect on it.")
        if rule["waived"]:
            notes.append(f"{rule['waived']:,} are waived: {rule['waiver']}")
        if rule["status"] == "quarantined":
            notes.append("They are left out, and listed in quarantine.csv.")
        if rule["status"] != "waived" and (rule["failed"] > rule["outside"] or not rule["failed"]):
            notes.append(rule["mend"] or "")
            finding = f"{subject[:1].upper()}{subject[1:]}: {_finding(rule, examples=False)}"
            if rule["status"] == "warned":
                attention.append(_with_stake(finding, rule))
            # For member records, the reconciliation gives one total.
            elif rule["status"] == "quarantined" and not rule["suite"].startswith("lives"):
                attention.append(f"{finding} They are left out.")
        blocks.append(Verdict(" ".join(notes), "fail" if rule["status"] == "blocked" else "warn"))
    idle = (results["checked"] == 0) & (results["status"] == "passed")
    if not blocks:
        applied = " that apply" if idle.any() else ""
        blocks.append(Verdict(f"All {(~idle).sum()} rules{applied} hold.", "pass"))
    outcome = results["status"].replace(_OUTCOMES).set(idle, "nothing to check")
    listing = results.select("rule", "description", "action", "checked", "failed", outcome=outcome)
    table = ReportTable(f"The suite {results['suite'][0]}", listing, labels={"action": "On failure"})
    return Section(
        chapter, f"Checks of {subject}", [*blocks, Details("Every rule", [table])], attention=attention
    )


@section("reports.quality.other_sources_section")
def other_sources_section(findings: dict[str, str | None]) -> Section:
    """`findings` has the fault, if any, in each source that no block's checks have read."""
    sound = [
        Verdict(f"No block uses the source {name}. It was read, and nothing in it would stop a run.", "pass")
        for name, fault in findings.items()
        if fault is None
    ]
    attention = [f"No block uses the source {name}. {fault}" for name, fault in findings.items() if fault]
    blocks = [*(Verdict(line, "warn") for line in attention), *sound]
    return Section("data", "Other sources", blocks, attention=attention)
