"""Signs that a source's records are successive snapshots of the same benefits, which would be added together."""

from __future__ import annotations

from ...actuarial.sense_checks import Finding, Findings
from ...warehouse.workspace import Workspace

_FEWEST = 10


def repeated_snapshots(work: Workspace, fields: list[str]) -> Findings:
    """Judge the view `accepted`. Rows of one id are joined into a life, which does no harm without amounts."""
    if "id" in fields and "amount" in fields:
        return _repeated_benefits(work, fields)
    if "id" not in fields and "entry_date" in fields:
        return _look_alikes(work)
    return {}


def _repeated_benefits(work: Workspace, fields: list[str]) -> Findings:
    product = ", product" if "product" in fields else ""
    repeats, in_other_extracts, records = work.row(f"""
        SELECT sum(listed - 1), sum(CASE WHEN dates_differ THEN listed - 1 ELSE 0 END), sum(listed)
        FROM (
            SELECT count(*) AS listed, min(cutoff) < max(cutoff) AS dates_differ
            FROM accepted WHERE id IS NOT NULL GROUP BY hash(ltrim(upper(id), '0'), born, start{product})
        )""")
    if not records:
        return {}
    text = "{:,} of the {:,} records repeat the id and the entry of another{}, and their amounts are added together."
    return {
        "in_other_extracts": Finding(
            in_other_extracts / records if in_other_extracts >= _FEWEST else 0.0,
            text.format(in_other_extracts, records, " with another extract date"),
        ),
        "repeated_benefits": Finding(
            repeats / records if repeats >= _FEWEST else 0.0, text.format(repeats, records, "")
        ),
    }


def _look_alikes(work: Workspace) -> Findings:
    """Without ids, strangers share a sex, a birth and an entry by chance: about as often as they nearly do."""
    work.run("CREATE TABLE alike AS SELECT sex, born, start, count(*) AS listed FROM accepted GROUP BY ALL")
    twins, records = work.row("SELECT coalesce(sum(listed) FILTER (listed > 1), 0), sum(listed) FROM alike")
    if twins < 2 * _FEWEST:
        return {}
    near_misses = [
        work.row(f"""
            SELECT coalesce(sum(listed), 0) FROM alike
            WHERE (sex, born + {born}, start + {start}) IN (SELECT (sex, born, start) FROM alike)""")[0]
        for born, start in ((1, 0), (1, 1), (365, 0), (365, 365))
    ]
    text = f"{twins:,} of the {records:,} records share their sex, birth and entry with another, and all are counted."
    return {"look_alikes": Finding(max(twins - max(near_misses), 0) / records, text)}
