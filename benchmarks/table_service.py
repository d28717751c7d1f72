"""Read every XTbML table that pymort ships, and compare each reading with pymort's and with the table's metadata.

A refused table is read again with each setting that its refusal advises. Takes about three minutes.
"""

from __future__ import annotations

import math
import re
import sys
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl
import pymort

from graduant.actuarial.errors import InputError
from graduant.config.quality import Quality
from graduant.config.reference import TableLayout
from graduant.expectations.checking import check
from graduant.expectations.reference import KEY, reference_checks
from graduant.extracts.sources.reference import read_reference
from graduant.extracts.sources.reference_rows import combined
from graduant.extracts.tables.read import TableRead

FOLDER = Path(pymort.__file__).parent / "table_xml"
OTHER_CONTENT = re.compile("Claim|Termination|Premium|Remarriage|Disability Recovery")
# What a user would write on reading each piece of advice.
ADVICE: dict[str, dict[str, Any]] = {
    "Set `sex`": {"sex": "female"},
    "set `holds: change`": {"holds": "change"},
    "Set `holds` to trend": {"holds": "trend"},
    "Set `first_year`": {"first_year": 2004},
    "leave its age out with `labels`": {"labels": {"age": {20: None}}},
}


@dataclass
class Sweep:
    outcomes: dict[int, str] = field(default_factory=dict)
    doubts: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    """The cautions and the failed rules of each table."""
    figures: int = 0
    checks: list[pl.DataFrame] = field(default_factory=list)

    def judge(self) -> None:
        """Run the suite once, on the figures of all the tables."""
        checked = check("reference", pl.concat(self.checks), Quality(), key=["table", *KEY])
        for number, rule, status in (
            checked.failures.select("table", "rule", "status").unique().sort(pl.all()).rows()
        ):
            self.doubts[number].append(rule)
            if status == "blocked":
                self.outcomes[number] = "refused: not rates"


def sweep(numbers: list[int]) -> Sweep:
    result = Sweep()
    for number in numbers:
        result.outcomes[number] = _outcome(number, result)
    result.judge()
    return result


def _outcome(number: int, result: Sweep) -> str:
    text = (FOLDER / f"t{number}.xml").read_text(encoding="utf-8-sig")
    try:
        _read(number, text, {}, result)
    except InputError as refusal:
        return _after_refusal(number, text, str(refusal), {}, result)
    except AssertionError as difference:
        return f"MISREAD: {difference}"
    return "read"


def _after_refusal(number: int, text: str, refusal: str, given: dict[str, Any], result: Sweep) -> str:
    if OTHER_CONTENT.search(_tag(text, "ContentType")):
        return "refused: not mortality"
    if "no multiplier will make them rates" in refusal:
        return "refused: not rates"
    single = [place for place, table in enumerate(text.split("<Table>")[1:], 1) if _has_single_ages(table)]
    if not single or "abridged" in refusal:
        return "refused: not by single ages"
    if "is more than at the age before" in refusal:
        return "refused: a misprint, which is named"
    advised = [settings for advice, settings in ADVICE.items() if advice in refusal]
    choices = [{"tables": [place]} for place in single] if "with `tables`" in refusal else advised
    if not choices or any(choice.items() <= given.items() for choice in choices):
        return f"ADVICE FAILS: {refusal}"
    for choice in choices:
        try:
            _read(number, text, given | choice, result)
        except InputError as second:
            return _after_refusal(number, text, str(second), given | choice, result)
    return "read as its refusal advises"


def _tag(text: str, name: str) -> str:
    found = re.search(rf"<{name}\b[^>]*>([^<]*)", text)
    return found[1] if found else ""


def _has_single_ages(table: str) -> bool:
    steps = re.findall(r"<Increment>(\d+)", table)
    return set(steps) <= {"0", "1"} and "Month" not in table.partition("<Values")[0]


def _read(number: int, text: str, settings: dict[str, Any], result: Sweep) -> None:
    read = read_reference(FOLDER / f"t{number}.xml", f"t{number}.xml", TableLayout(**settings))
    rows = combined([read])
    _compare(read, text, settings)
    result.figures += read.rows.height
    result.doubts[number] += [caution.split(",")[0].split(".")[0] for caution in read.cautions]
    result.checks.append(reference_checks(rows).with_columns(table=pl.lit(number)))


def _compare(read: TableRead, text: str, settings: dict[str, Any]) -> None:
    """Every figure must stand where pymort's parse and the table's own axes put it, for the sex of its name."""
    with warnings.catch_warnings(action="ignore"):
        document = pymort.MortXML(text)
    name = document.ContentClassification.TableName
    tables = [
        document.Tables[place - 1] for place in settings.get("tables", range(1, len(document.Tables) + 1))
    ]
    theirs = {}
    for table in tables:
        theirs |= _cells(table, tables, name, settings)
    left_out = settings.get("labels", {}).get("age", {})
    theirs = {cell: value for cell, value in theirs.items() if cell[0] not in left_out}
    ours = {(age, year, duration): value for _, age, year, duration, value, _ in read.rows.rows()}
    assert ours == theirs, f"{read.name} differs from pymort"
    words = set(re.findall("[a-z]+", name.lower()))
    sexes = [sex for sex in ("male", "female") if {sex, f"{sex}s"} & words]
    if sexes and "sex" not in settings:
        expected = None if len(sexes) > 1 or {"blend", "blended", "unisex"} & words else sexes[0]
        assert set(read.rows["sex"]) == {expected}, f"{read.name} is not read for the sex of {name!r}"


def _cells(
    table: Any, tables: list[Any], name: str, settings: dict[str, Any]
) -> dict[tuple[Any, ...], float]:
    """By attained age, year and completed years since entry."""
    axes = [axis.AxisName for axis in table.MetaData.AxisDefs]
    values = {key: value for key, value in table.Values["vals"].items() if not math.isnan(value)}
    is_first_of_two = table is tables[0] and len(tables) > 1
    if table.Values.index.nlevels == 1:
        is_select = is_first_of_two and (
            "Duration" in axes or "Select Age" in table.MetaData.TableDescription
        )
        # The printed last column of these tables is by age at entry, 15 years before.
        shift = 15 if "Manulife Extensions" in name else 0
        return {(age + shift, None, 0 if is_select else None): value for age, value in values.items()}
    first = min(second for _, second in table.Values.index)
    if "Year" in axes:
        start = settings.get("first_year", first)
        return {(age, year - first + start, None): value for (age, year), value in values.items()}
    if first > 1:
        return {(age, None, None): value for (age, _), value in values.items()}
    by_attained_age = bool(re.search("^AM92|^92 Series", name))
    return {
        (age + (0 if by_attained_age else duration - first), None, duration - first): value
        for (age, duration), value in values.items()
    }


def main() -> None:
    numbers = [int(number) for number in sys.argv[1:]] or sorted(
        int(f.stem[1:]) for f in FOLDER.glob("t*.xml")
    )
    result = sweep(numbers)
    print(f"{len(numbers):,} files; {result.figures:,} figures equal pymort's")
    for outcome, count in Counter(result.outcomes.values()).most_common():
        examples = [number for number, each in result.outcomes.items() if each == outcome]
        print(f"{count:6,} {outcome} {examples if count <= 12 else ''}")
    doubted = {
        n: doubts for n, doubts in result.doubts.items() if doubts and result.outcomes[n].startswith("read")
    }
    print(f"{len(doubted):6,} of those read have a caution or a warning")
    for doubt in sorted({doubt for doubts in doubted.values() for doubt in doubts}):
        print(f"       {doubt}: {[number for number, doubts in doubted.items() if doubt in doubts]}")


if __name__ == "__main__":
    main()
